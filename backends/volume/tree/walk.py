"""Reading a committed tree straight from the disks. Every call blocks."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import repeat
from operator import lt
from typing import NamedTuple

from backends.errors import Damaged, DeviceError
from backends.volume.mirror.disks import Disks
from backends.volume.page import NOWHERE, Node, block_of, matches
from backends.volume.space.extents import Extent
from backends.volume.space.runs import Run
from backends.volume.tree.btree import BEYOND_EVERY_KEY, Record

ExtentFinder = Callable[[bytes, bytes], Extent | None]
"""Returns the extent that a record's key and value refer to, or None."""


def read_block(disks: Disks, pointer: bytes) -> bytes:
    return disks.read(block_of(pointer), 1, partial(matches, pointer))


class Page(NamedTuple):
    """A page that `walk` has reached, with the range of keys that it covers."""

    pointer: bytes
    low: bytes
    high: bytes
    """The page's keys satisfy `low <= key < high`."""
    node: Node | DeviceError
    """The decoded page, or the error from reading it."""
    depth: int = 0

    @property
    def run(self) -> Run:
        return Run(block_of(self.pointer), 1)

    @property
    def records(self) -> list[Record]:
        if isinstance(self.node, Node) and self.node.leaf:
            return list(zip(self.node.keys, self.node.values, strict=True))
        return []


def walk(
    read: Callable[[bytes], bytes],
    tree: bytes,
    low: bytes = b"",
    high: bytes = BEYOND_EVERY_KEY,
    wanted: Callable[[bytes, bytes, bytes], bool] = lambda pointer, low, high: True,
) -> Iterator[Page]:
    """Yield every reachable page, reading each pointer with `read`. Leaves come in key order.

    A page that is not `wanted` is skipped, with its whole subtree.
    """
    waiting = [] if tree == NOWHERE else [(tree, low, high, 0)]
    while waiting:
        pointer, low, high, depth = waiting.pop()
        if not wanted(pointer, low, high):
            continue
        try:
            node = Node.decode(read(pointer))
            if not in_order(node, low, high):
                raise Damaged(f"The keys in block {block_of(pointer)} are out of order.")
        except DeviceError as error:
            yield Page(pointer, low, high, error, depth)
            continue
        yield Page(pointer, low, high, node, depth)
        if not node.leaf:
            edges = [low, *node.keys[1:], high]
            waiting += reversed(list(zip(node.values, edges, edges[1:], repeat(depth + 1))))


def in_order(node: Node, low: bytes, high: bytes) -> bool:
    keys = [*(node.keys if node.leaf else node.keys[1:]), high]
    return low <= keys[0] and all(map(lt, keys, keys[1:]))


def sound_pages(disks: Disks, tree: bytes, prefix: bytes = b"") -> Iterator[Page]:
    """Yield each page that may have keys with `prefix`. Raise `DeviceError` if one is bad."""

    def wanted(pointer: bytes, low: bytes, high: bytes) -> bool:
        return low[: len(prefix)] <= prefix < high

    for page in walk(partial(read_block, disks), tree, wanted=wanted):
        if isinstance(page.node, DeviceError):
            raise page.node
        yield page


def read_node_now(disks: Disks, pointer: bytes) -> Node | None:
    """Return a page if it can be read without waiting, or else None."""
    page = disks.read_now(block_of(pointer), 1, partial(matches, pointer))
    return Node.decode(page) if page else None


def read_nodes(disks: Disks, pointers: list[bytes]) -> dict[bytes, Node]:
    """Read the first page, and as many of the rest as can be read, since they are read-ahead."""
    nodes = {pointers[0]: Node.decode(read_block(disks, pointers[0]))}
    with suppress(DeviceError):
        for pointer in pointers[1:]:
            nodes[pointer] = Node.decode(read_block(disks, pointer))
    return nodes
