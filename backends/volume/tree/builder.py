"""Writing a whole tree at once, from records in key order. Every call blocks."""

import heapq
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from operator import itemgetter

from backends.errors import Damaged
from backends.volume.page import CAPACITY, LARGEST_RECORD, NOWHERE, OVERHEAD, Node
from backends.volume.tree.btree import Record, Tree
from backends.volume.tree.walk import walk

_CACHED_PAGES = 64


def build(records: Iterable[Record], place: Callable[[bytes], bytes]) -> bytes:
    """Write a tree, and return its pointer. `place` writes one page, and returns its pointer."""
    level = list(_pages(records, True, place))
    while len(level) > 1:
        level = list(_pages(level, False, place))
    return level[0][1] if level else NOWHERE


def amend(
    read: Callable[[bytes], bytes],
    old: bytes,
    records: Callable[[], Iterable[Record]],
    take: Callable[[], int],
) -> tuple[bytes, list[tuple[int, bytes]]] | None:
    """Change the tree `old` to hold `records`. Return its new pointer, and the pages to write.

    `take` allocates a block. Unreadable leaves count as empty. Return None if a branch is
    unreadable, or if no leaf can be read.
    """
    lost, depths = [], set()
    for page in walk(read, old):
        if not isinstance(page.node, Node):
            lost.append(page)
        elif page.node.leaf:
            depths.add(page.depth)
    if not depths or len(depths | {page.depth for page in lost}) > 1:
        return None
    empty = {page.pointer: Node(True, [], []) for page in lost}
    tree = Tree(old, _CACHED_PAGES, lambda at: empty.get(at) or Node.decode(read(at)))
    for page in lost:
        tree.delete(page.low)  # Dirty the lost leaf, so that it is rewritten or dropped.
    had = ((key, False, value) for page in walk(read, old) for key, value in page.records)
    wanted = ((key, True, value) for key, value in records())
    for key, found in groupby(heapq.merge(had, wanted), itemgetter(0)):
        values = {new: value for _, new, value in found}
        if values.get(True) != values.get(False):
            tree.put(key, values[True]) if True in values else tree.delete(key)
            tree.keep()
            tree.trim_cache()
    tree.balance()
    return tree.seal(iter(take, None))[:2]


def _pages(
    records: Iterable[Record], leaf: bool, place: Callable[[bytes], bytes]
) -> Iterator[Record]:
    """Pack the records into pages, and yield each page's first key and pointer."""

    def finish(node: Node) -> Record:
        first = node.keys[0]
        if not leaf:
            node.keys[0] = b""
        return first, place(node.encode())

    node = Node(leaf, [], [])
    for key, value in records:
        size = OVERHEAD + len(key) + len(value)
        if leaf and size > OVERHEAD + LARGEST_RECORD:
            raise Damaged("A record in the store is too large to be one.")
        if node.keys and node.size + size > CAPACITY:
            yield finish(node)
            node = Node(leaf, [], [])
        node.keys.append(key)
        node.values.append(value)
        node.size += size
    if node.keys:
        yield finish(node)
