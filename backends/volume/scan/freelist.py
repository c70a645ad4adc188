"""Finding free space: from the list that a clean stop saved, or from the tree. Calls block."""

import struct
from collections.abc import Callable
from itertools import starmap

from backends.errors import Damaged
from backends.volume.mirror.disks import Disks
from backends.volume.page import BLOCK, NOWHERE, block_of, pointer_to
from backends.volume.root import FIRST_BLOCK, Root
from backends.volume.space.allocator import Allocator
from backends.volume.space.blockset import BlockSet
from backends.volume.space.runs import Run, each_block
from backends.volume.tree.walk import ExtentFinder, sound_pages

_LIST_HEAD = struct.Struct(">16sI")
_LIST_RUN = struct.Struct(">QQ")
RUNS_PER_BLOCK = (BLOCK - _LIST_HEAD.size) // _LIST_RUN.size


def compute_free_space(disks: Disks, root: Root, extent_of: ExtentFinder) -> list[Run]:
    """Return the runs that the tree does not use, as in *The New Filestores* (section 2.1.4)."""
    used = BlockSet()
    for page in sound_pages(disks, root.tree):
        used.add(page.run)
        for extent in filter(None, starmap(extent_of, page.records)):
            used.add(extent.run)
    return list(used.gaps(FIRST_BLOCK, root.blocks))


def encode_free_list(runs: list[Run], blocks: list[int]) -> tuple[bytes, list[tuple[int, bytes]]]:
    """Encode the runs as a linked list in `blocks`. Return its pointer, and the pages to write."""
    pointer, pages = NOWHERE, []
    for n, block in enumerate(blocks):
        share = runs[n * RUNS_PER_BLOCK : (n + 1) * RUNS_PER_BLOCK]
        page = _LIST_HEAD.pack(pointer, len(share)) + b"".join(_LIST_RUN.pack(*r) for r in share)
        pages.append((block, page.ljust(BLOCK, b"\0")))
        pointer = pointer_to(*pages[-1])
    return pointer, pages


def read_free_list(read: Callable[[bytes], bytes], root: Root) -> tuple[list[Run], list[int]]:
    """Return the free runs that a clean stop saved, and the blocks that store the list."""
    runs, blocks, pointer = [], [], root.free_list
    while pointer != NOWHERE:
        blocks.append(block_of(pointer))
        page = read(pointer)
        pointer, count = _LIST_HEAD.unpack_from(page)
        body = page[_LIST_HEAD.size :][: min(count, RUNS_PER_BLOCK) * _LIST_RUN.size]
        runs += [Run(*run) for run in _LIST_RUN.iter_unpack(body)]
    end = FIRST_BLOCK
    for start, length in sorted(runs):
        if start < end or not length or start + length > root.blocks:
            raise Damaged("The store's list of free space is impossible.")
        end = start + length
    return runs, blocks


def allocate_free_list(blocks: Allocator) -> tuple[bytes, list[tuple[int, bytes]]] | None:
    """Like `encode_free_list`, in blocks taken from `blocks`. Return None if it cannot be saved."""
    unused = [*blocks.kept]
    count = (len(blocks.free) + len(unused)) // RUNS_PER_BLOCK + 1
    if blocks.lent or blocks.retired() or count > blocks.free.blocks:
        return None
    places = list(each_block(blocks.free.allocate(count)))
    return encode_free_list(sorted(unused + blocks.free.runs()), places)
