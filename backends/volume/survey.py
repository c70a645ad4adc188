"""Reading a committed tree straight from the disks, and the free list that spares us from it.

Every call blocks.
"""

import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import starmap
from operator import lt
from typing import NamedTuple

from backends.errors import Damaged, DeviceError
from backends.volume.btree import Record
from backends.volume.disks import Disks
from backends.volume.extents import WINDOW_BLOCKS, Extent
from backends.volume.page import BLOCK, NOWHERE, Node, block_of, matches, pointer_to
from backends.volume.root import FIRST_BLOCK, Root
from backends.volume.space import Run, gaps

ExtentFinder = Callable[[bytes, bytes], Extent | None]
"""Says which data, if any, a record's key and value refer to."""

BEYOND_EVERY_KEY = b"\xff" * BLOCK

_LIST_HEAD = struct.Struct(">16sI")
_LIST_RUN = struct.Struct(">QQ")
RUNS_PER_BLOCK = (BLOCK - _LIST_HEAD.size) // _LIST_RUN.size


def read_block(disks: Disks, pointer: bytes) -> bytes:
    return disks.read(block_of(pointer), 1, partial(matches, pointer))


class Page(NamedTuple):
    pointer: bytes
    low: bytes
    high: bytes
    """Its keys lie from `low` up to, and not including, this."""
    node: Node | DeviceError
    """What it holds, or why that is not known."""

    @property
    def run(self) -> Run:
        return Run(block_of(self.pointer), 1)

    @property
    def records(self) -> list[Record]:
        if isinstance(self.node, Node) and self.node.leaf:
            return list(zip(self.node.keys, self.node.values, strict=True))
        return []


def walk(
    read: Callable[[bytes], bytes], tree: bytes, low: bytes = b"", high: bytes = BEYOND_EVERY_KEY
) -> Iterator[Page]:
    """Every page that can be reached, given a way to read a pointer. Leaves come in key order."""
    waiting = [] if tree == NOWHERE else [(tree, low, high)]
    while waiting:
        pointer, low, high = waiting.pop()
        try:
            node = Node.decode(read(pointer))
            if not in_order(node, low, high):
                raise Damaged(f"The keys in block {block_of(pointer)} are out of order.")
        except DeviceError as error:
            yield Page(pointer, low, high, error)
            continue
        yield Page(pointer, low, high, node)
        if not node.leaf:
            edges = [low, *node.keys[1:], high]
            waiting += reversed(list(zip(node.values, edges, edges[1:], strict=False)))


def in_order(node: Node, low: bytes, high: bytes) -> bool:
    keys = [*(node.keys if node.leaf else node.keys[1:]), high]
    return low <= keys[0] and all(map(lt, keys, keys[1:]))


def sound_pages(disks: Disks, tree: bytes) -> Iterator[Page]:
    """Every page, or an error at the first that cannot be read."""
    for page in walk(partial(read_block, disks), tree):
        if isinstance(page.node, DeviceError):
            raise page.node
        yield page


def work_out_free_space(disks: Disks, root: Root, extent_of: ExtentFinder) -> list[Run]:
    """Whatever the root does not need, as *The New Filestores* does it (section 2.1.4)."""
    used = []
    for page in sound_pages(disks, root.tree):
        used.append(page.run)
        used += [extent.run for record in page.records if (extent := extent_of(*record))]
    return gaps(used, FIRST_BLOCK, root.blocks)


def spread(disks: Disks, root: Root, extent_of: ExtentFinder) -> None:
    """Give every device a good copy of all that the root needs, as far as any has one."""

    def read(pointer: bytes) -> bytes:
        return disks.scrub(block_of(pointer), 1, partial(matches, pointer), mend=True)[0]

    for page in walk(read, root.tree):
        if isinstance(page.node, DeviceError) and not isinstance(page.node, Damaged):
            raise page.node
        for extent in filter(None, starmap(extent_of, page.records)):
            try:
                disks.scrub(extent.start, extent.length, extent.holds, mend=True)
            except Damaged:
                for part in windows_of(extent):
                    with suppress(Damaged):
                        disks.scrub(part.start, part.length, part.holds, mend=True)
    with suppress(Damaged):
        read_free_list(read, root)


def windows_of(extent: Extent) -> list[Extent]:
    """The extent, cut into the parts that have a checksum each."""
    numbers = range(extent.first // WINDOW_BLOCKS, (extent.end - 1) // WINDOW_BLOCKS + 1)
    return [extent.within(number, number + 1) for number in numbers]


def encode_free_list(runs: list[Run], blocks: list[int]) -> tuple[bytes, list[tuple[int, bytes]]]:
    """Chain the runs through the blocks. Return the chain's pointer, and what to write."""
    pointer, pages = NOWHERE, []
    for n, block in enumerate(blocks):
        share = runs[n * RUNS_PER_BLOCK : (n + 1) * RUNS_PER_BLOCK]
        page = _LIST_HEAD.pack(pointer, len(share)) + b"".join(_LIST_RUN.pack(*r) for r in share)
        pages.append((block, page.ljust(BLOCK, b"\0")))
        pointer = pointer_to(*pages[-1])
    return pointer, pages


def read_free_list(read: Callable[[bytes], bytes], root: Root) -> tuple[list[Run], list[int]]:
    """The free runs that a clean stop left, and the blocks that the list itself is in."""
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
