"""Writing a whole tree at once, from records in key order. Every call blocks."""

from collections.abc import Callable, Iterable, Iterator

from backends.errors import Damaged
from backends.volume.btree import Record
from backends.volume.page import CAPACITY, LARGEST_RECORD, NOWHERE, OVERHEAD, Node


def build(records: Iterable[Record], place: Callable[[bytes], bytes]) -> bytes:
    """Return the tree's pointer, given a function that writes a page and returns a pointer."""
    level = list(_pages(records, True, place))
    while len(level) > 1:
        level = list(_pages(level, False, place))
    return level[0][1] if level else NOWHERE


def _pages(
    records: Iterable[Record], leaf: bool, place: Callable[[bytes], bytes]
) -> Iterator[Record]:
    """Fill pages, and give each one's first key and pointer."""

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
