"""Reading a committed tree straight from the disks, and the free list that spares us from it.

Every call blocks.
"""

import struct
from collections.abc import Callable, Iterator
from functools import partial

from backends.errors import Damaged, DeviceError
from backends.volume.disks import Disks
from backends.volume.page import BLOCK, NOWHERE, Node, block_of, matches, pointer_to
from backends.volume.root import ROOT_BLOCKS, Root
from backends.volume.space import Run, gaps

RunFinder = Callable[[bytes, bytes], Run | None]
"""Says which blocks, if any, a record's key and value refer to."""

_LIST_HEAD = struct.Struct(">16sI")
_LIST_RUN = struct.Struct(">QQ")
RUNS_PER_BLOCK = (BLOCK - _LIST_HEAD.size) // _LIST_RUN.size


def read_block(disks: Disks, pointer: bytes) -> bytes:
    return disks.read(block_of(pointer), 1, partial(matches, pointer))


def walk(disks: Disks, tree: bytes) -> Iterator[tuple[int, Node | DeviceError]]:
    """Each page's block, with its node or the reason why not. Leaves come in key order."""
    waiting = [] if tree == NOWHERE else [tree]
    while waiting:
        pointer = waiting.pop()
        try:
            node = Node.decode(read_block(disks, pointer))
        except DeviceError as error:
            yield block_of(pointer), error
            continue
        yield block_of(pointer), node
        if not node.leaf:
            waiting += reversed(node.values)


def work_out_free_space(disks: Disks, root: Root, run_of: RunFinder) -> list[Run]:
    """Whatever the root does not need, as *The New Filestores* does it (section 2.1.4)."""
    used = []
    for block, node in walk(disks, root.tree):
        if isinstance(node, DeviceError):
            raise node
        used.append(Run(block, 1))
        if node.leaf:
            used += filter(None, map(run_of, node.keys, node.values))
    return gaps(used, ROOT_BLOCKS, root.blocks)


def encode_free_list(runs: list[Run], blocks: list[int]) -> tuple[bytes, list[tuple[int, bytes]]]:
    """Chain the runs through the blocks. Return the chain's pointer, and what to write."""
    pointer, pages = NOWHERE, []
    for n, block in enumerate(blocks):
        share = runs[n * RUNS_PER_BLOCK : (n + 1) * RUNS_PER_BLOCK]
        page = _LIST_HEAD.pack(pointer, len(share)) + b"".join(_LIST_RUN.pack(*r) for r in share)
        pages.append((block, page.ljust(BLOCK, b"\0")))
        pointer = pointer_to(*pages[-1])
    return pointer, pages


def read_free_list(disks: Disks, root: Root) -> tuple[list[Run], list[int]]:
    """The free runs that a clean stop left, and the blocks that the list itself is in."""
    runs, blocks, pointer = [], [], root.free_list
    while pointer != NOWHERE:
        blocks.append(block_of(pointer))
        page = read_block(disks, pointer)
        pointer, count = _LIST_HEAD.unpack_from(page)
        body = page[_LIST_HEAD.size :][: min(count, RUNS_PER_BLOCK) * _LIST_RUN.size]
        runs += [Run(*run) for run in _LIST_RUN.iter_unpack(body)]
    end = ROOT_BLOCKS
    for start, length in sorted(runs):
        if start < end or not length or start + length > root.blocks:
            raise Damaged("The store's list of free space is impossible.")
        end = start + length
    return runs, blocks
