"""The copy-on-write B+tree, as it is searched and changed in memory.

It does no I/O. An operation that needs a page which is not in memory raises `PageMiss` before it
has changed anything; the volume then fetches the page, and runs the operation again.
"""

from bisect import bisect_left, bisect_right
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TypeVar

from backends.volume.page import (
    BLOCK,
    CAPACITY,
    LARGEST_RECORD,
    NOWHERE,
    OVERHEAD,
    Node,
    block_of,
    pointer_to,
)

T = TypeVar("T")
Record = tuple[bytes, bytes]
_Leaf = tuple[bytes, bytes, Node, list[tuple[Node, int]] | None]
"""A leaf's bounds, its node and, if it may be changed, each branch and index that leads to it."""

BEYOND_EVERY_KEY = b"\xff" * BLOCK

_READ_AHEAD = 16
_RECENT_LEAVES = 8
_UNLIMITED = 2**62
_MOST_SINGLE_DELETES = 8
_EMPTY = Node(True, [], [])


def prefix_end(prefix: bytes) -> bytes:
    """Return the first key after all those that start with `prefix`."""
    kept = prefix.rstrip(b"\xff")
    return kept[:-1] + bytes([kept[-1] + 1])


class PageMiss(Exception):
    """Raised when a page is not in memory. The first pointer is needed; the rest are read-ahead."""

    def __init__(self, tree: "Tree", pointers: list[bytes]) -> None:
        self.tree = tree
        self.pointers = pointers


class Tree:
    """An ordered map from bytes to bytes. Changes can be undone until `keep` is called."""

    def __init__(
        self,
        root: bytes,
        cache_pages: int,
        fetch_now: Callable[[bytes], Node | None] = lambda _: None,
    ) -> None:
        """`fetch_now` returns an uncached page if it can do so without waiting, or else None."""
        self._fetch_now = fetch_now
        self.root: bytes | Node = root
        self.dirty = 0
        """How many pages the next commit writes, at most."""
        self.undone = 0
        """How many undo steps have ever been run."""
        self.unwritten: dict[bytes, Node] = {}
        """The pages of the commit under way, which cannot be fetched yet."""
        self._cache: OrderedDict[bytes, Node] = OrderedDict()
        self._cache_pages = cache_pages
        self.replaced: list[int] = []
        """The blocks of the pages that the next commit replaces or drops."""
        self._undo: list[Callable[[], object]] = []
        self._recent: deque[_Leaf] = deque(maxlen=_RECENT_LEAVES)
        """The leaves last found, newest first. Whatever changes a branch's keys clears this.

        When `_leaf` copies a leaf, the copy's entry hides the original's, and outlasts it.
        """

    def get(self, key: bytes) -> bytes | None:
        leaf = self._leaf(key)[2]
        at = bisect_left(leaf.keys, key)
        return leaf.values[at] if at < len(leaf.keys) and leaf.keys[at] == key else None

    def first(self, prefix: bytes) -> Record | None:
        """Return the first record whose key starts with `prefix`."""
        found = self.with_prefix(prefix, 1)
        return found[0] if found else None

    def with_prefix(self, prefix: bytes, limit: int = _UNLIMITED) -> list[Record]:
        _, high, leaf, _ = self._leaf(prefix)
        keys = leaf.keys
        found: list[Record] = []
        for at in range(bisect_left(keys, prefix), len(keys)):
            if not keys[at].startswith(prefix):
                return found
            found.append((keys[at], leaf.values[at]))
            if len(found) == limit:
                return found
        if high.startswith(prefix):
            found += self.scan(high, prefix_end(prefix), limit - len(found))
        return found

    def scan(
        self, low: bytes, high: bytes, limit: int = _UNLIMITED, back: bool = False
    ) -> list[Record]:
        """Return up to `limit` records with `low <= key < high`, from the high end if `back`."""
        found: list[Record] = []
        self._collect(self._node(self.root), low, high, limit, back, found)
        return found

    def put(self, key: bytes, value: bytes) -> None:
        _require_fit(len(key) + len(value))
        self._set(key, value)

    def delete(self, key: bytes) -> None:
        self._set(key, None)

    def update(self, changes: Mapping[bytes, bytes | None]) -> None:
        """Put many records, or with None delete them. Those in one leaf share its look-up."""
        _require_fit(max([len(k) + len(v) for k, v in changes.items() if v], default=0))
        keys, done = sorted(changes), 0
        while done < len(keys):
            _, high, leaf, path = self._leaf(keys[done], True)
            self._save_for_undo(leaf)
            end = bisect_left(keys, high, done)
            while done < end and leaf.size <= CAPACITY:
                at = bisect_left(leaf.keys, key := keys[done])
                _edit(leaf, at, key, changes[key])
                done += 1
            if leaf.size > CAPACITY:
                self._split(leaf, at, path or [])

    def delete_range(self, low: bytes, high: bytes) -> None:
        """Delete the records with `low <= key < high`, changing only the pages at either end."""
        self._prune(self._mutable_root(), low, high)

    def replace(self, old: Sequence[Record], new: Sequence[Record]) -> None:
        """Replace the adjacent records `old` with `new`, changing as few pages as possible."""
        staying, there = dict(new), set(old) if new else set()
        gone = [key for key, _ in old if key not in staying] if old else []
        if len(gone) > _MOST_SINGLE_DELETES:
            self.delete_range(gone[0], gone[-1] + b"\0")
            there = {record for record in there if not gone[0] < record[0] < gone[-1]}
        else:
            for key in gone:
                self.delete(key)
        for record in new:
            if record not in there:
                self.put(*record)

    @property
    def changed(self) -> bool:
        """Whether there is anything to undo."""
        return bool(self._undo)

    def on_undo(self, step: Callable[[], object]) -> None:
        """Have `step` called if the changes so far are undone."""
        self._undo.append(step)

    def keep(self) -> None:
        """Clear the undo log, so that the changes so far can no longer be undone."""
        self._undo.clear()

    def undo(self, down_to: int = 0) -> None:
        """Undo the changes since `keep`, or since undo step `down_to`, with their dirty pages."""
        while len(self._undo) > down_to:
            self._undo.pop()()
            self.undone += 1
        self._recent.clear()

    def apply_until_miss(self, items: Sequence[T], step: Callable[[T], object]) -> int:
        """Do `step` to each item until one misses a page, and return how many were done.

        Only the first item's miss is raised, so a long job is not begun again for each page.
        """
        for done, item in enumerate(items):
            before = len(self._undo)
            try:
                step(item)
            except PageMiss:
                if not done:
                    raise
                self.undo(before)
                return done
        return len(items)

    def remember(self, pointer: bytes, node: Node) -> None:
        self._cache[pointer] = node

    def cached_at(self, block: int) -> list[bytes]:
        """Return the cached pages that were read from a block. Any thread may call this."""
        return [node.encode() for at, node in self._cache.copy().items() if block_of(at) == block]

    def trim_cache(self) -> None:
        while len(self._cache) > self._cache_pages:
            self._cache.popitem(last=False)

    def empty_cache(self) -> None:
        self._cache.clear()
        self._recent.clear()

    def reset(self, root: bytes) -> None:
        """Discard every change since `root` was committed."""
        self.root, self.dirty, self.unwritten, self.replaced = root, 0, {}, []
        self._recent.clear()

    def balance(self) -> int:
        """Drop empty nodes and merge thin ones. Return how many pages `seal` will write."""
        root = self.root
        if isinstance(root, Node):
            self._balance(root)
        while isinstance(root, Node) and len(root.keys) <= (0 if root.leaf else 1):
            root = root.values[0] if root.values else NOWHERE
        self.root = root
        self.dirty = _count_dirty(root)
        self.keep()
        self._recent.clear()
        return self.dirty

    def seal(self, blocks: Iterator[int]) -> tuple[bytes, list[tuple[int, bytes]], list[int]]:
        """Give each changed node a block. Return the root, the pages, and the blocks replaced."""
        pages: list[tuple[int, bytes]] = []
        self.root = root = self._place(self.root, blocks, pages)
        replaced, self.replaced, self.dirty = self.replaced, [], 0
        self._recent.clear()
        return root, pages, replaced

    def _place(
        self, node: bytes | Node, blocks: Iterator[int], pages: list[tuple[int, bytes]]
    ) -> bytes:
        """Add the changed pages from a node down to `pages`, and return the node's pointer."""
        if not isinstance(node, Node):
            return node
        if not node.leaf:
            place = partial(self._place, blocks=blocks, pages=pages)
            node.values = [place(child) if type(child) is Node else child for child in node.values]
        pages.append((next(blocks), node.encode()))
        pointer = pointer_to(*pages[-1])
        self.unwritten[pointer] = self._cache[pointer] = node
        return pointer

    def _node(self, child: bytes | Node) -> Node:
        if isinstance(child, Node):
            return child
        node = self._cache.get(child)
        if node is not None:
            self._cache.move_to_end(child)
            return node
        node = _EMPTY if child == NOWHERE else self.unwritten.get(child)
        if node is None:
            node = self._fetch_now(child)
            if node is None:
                raise PageMiss(self, [child])
            self._cache[child] = node
        return node

    def _resident(self, child: bytes | Node) -> bool:
        return isinstance(child, Node) or child in self._cache or child in self.unwritten

    def _collect(
        self, node: Node, low: bytes, high: bytes, limit: int, back: bool, found: list[Record]
    ) -> None:
        end = bisect_left(node.keys, high)
        if node.leaf:
            start, room = bisect_left(node.keys, low), limit - len(found)
            start, end = (max(start, end - room), end) if back else (start, min(end, start + room))
            if start < end:
                records = list(zip(node.keys[start:end], node.values[start:end], strict=True))
                found += reversed(records) if back else records
            return
        span = range(bisect_right(node.keys, low) - 1, end)
        for n, at in enumerate(span := span[::-1] if back else span):
            try:
                below = self._node(node.values[at])
            except PageMiss:
                count = limit if limit == _UNLIMITED else min(_READ_AHEAD, limit)
                ahead = (node.values[i] for i in span[n : n + count])
                raise PageMiss(self, [each for each in ahead if not self._resident(each)]) from None
            self._collect(below, low, high, limit, back, found)
            if len(found) >= limit:
                return

    def _make_mutable(self, children: list[bytes | Node], at: int) -> Node:
        """Return `children[at]` as a node that may be changed, copying it on first write."""
        child = children[at]
        if isinstance(child, Node):
            return child
        old = self._node(child)
        if child != NOWHERE:
            self.replaced.append(block_of(child))
            self._cache.pop(child, None)
        self.dirty += 1
        children[at] = node = old.copy()
        self._undo.append(partial(self._undo_mutable, children, at, child, old))
        return node

    def _undo_mutable(
        self, children: list[bytes | Node], at: int, pointer: bytes, old: Node
    ) -> None:
        children[at] = pointer
        self.dirty -= 1
        if pointer != NOWHERE:
            self.replaced.pop()
            self._cache[pointer] = old

    def _mutable_root(self) -> Node:
        if not isinstance(self.root, Node):
            self._undo.append(partial(setattr, self, "root", self.root))
            self.root = self._make_mutable([self.root], 0)
        return self.root

    def _save_for_undo(self, node: Node) -> None:
        """Log an undo step that restores this node, the root and the page counts."""
        before, root, dirty, replaced = node.copy(), self.root, self.dirty, len(self.replaced)

        def restore() -> None:
            node.keys[:], node.values[:], node.size = before.keys, before.values, before.size
            self.root, self.dirty = root, dirty
            del self.replaced[replaced:]

        self._undo.append(restore)
        self._recent.clear()

    def _leaf(self, key: bytes, to_change: bool = False) -> _Leaf:
        """Find the leaf for a key. Successive keys tend to lie in the same few leaves."""
        for recent in self._recent:
            if recent[0] <= key < recent[1] and (not to_change or recent[3] is not None):
                return recent
        node = self._mutable_root() if to_change else self._node(self.root)
        low, high, path = b"", BEYOND_EVERY_KEY, []
        while not node.leaf:
            keys = node.keys
            at = bisect_right(keys, key) - 1
            low, high = keys[at] or low, keys[at + 1] if at + 1 < len(keys) else high
            path.append((node, at))
            node = self._make_mutable(node.values, at) if to_change else self._node(node.values[at])
        self._recent.appendleft(found := (low, high, node, path if to_change else None))
        return found

    def _set(self, key: bytes, value: bytes | None) -> None:
        _, _, leaf, path = self._leaf(key, True)
        at = bisect_left(leaf.keys, key)
        self._undo.append(partial(_edit, leaf, at, key, _edit(leaf, at, key, value)))
        if leaf.size > CAPACITY:
            self._split(leaf, at, path or [])

    def _prune(self, node: Node, low: bytes, high: bytes) -> None:
        self._save_for_undo(node)
        start, end = bisect_left(node.keys, low), bisect_left(node.keys, high)
        if node.leaf:
            del node.keys[start:end], node.values[start:end]
        else:
            first, last = bisect_right(node.keys, low) - 1, end - 1
            for child in node.values[first + 1 : last]:
                self._discard(child)
            del node.keys[first + 1 : last], node.values[first + 1 : last]
            for at in range(first, min(first + 1, last) + 1):
                self._prune(self._make_mutable(node.values, at), low, high)
        node.size = node.measure()

    def _discard(self, child: bytes | Node) -> None:
        node = self._node(child)
        if isinstance(child, Node):
            self.dirty -= 1
        else:
            self.replaced.append(block_of(child))
        for below in () if node.leaf else node.values:
            self._discard(below)

    def _split(self, node: Node, grew_at: int, path: list[tuple[Node, int]]) -> None:
        self._save_for_undo(node)
        # Keys that arrive in order leave full pages behind them, rather than half-full ones.
        cut = grew_at if grew_at == len(node.keys) - 1 else _split_point(node)
        keys, values = node.keys[cut:], node.values[cut:]
        separator = _separator(node.keys[cut - 1], keys[0]) if node.leaf else keys[0]
        if not node.leaf:
            keys[0] = b""
        del node.keys[cut:], node.values[cut:]
        node.size = node.measure()
        self.dirty += 1
        if not path:
            self.root = Node(False, [b""], [node])
            self.dirty += 1
            path.append((self.root, 0))
        parent, at = path.pop()
        self._save_for_undo(parent)
        parent.keys.insert(at + 1, separator)
        parent.values.insert(at + 1, Node(node.leaf, keys, values))
        parent.size += OVERHEAD + len(separator) + len(NOWHERE)
        if parent.size > CAPACITY:
            self._split(parent, at + 1, path)

    def _balance(self, node: Node) -> None:
        if node.leaf:
            return
        count = len(node.keys)
        for at in reversed([i for i, child in enumerate(node.values) if type(child) is Node]):
            child = node.values[at]
            self._balance(child)
            if not child.keys:
                del node.keys[at], node.values[at]
            elif child.size < CAPACITY // 4 and not self._merge(node, at):
                self._merge(node, at - 1)
        if len(node.keys) != count:
            node.keys[:1] = [b""] if node.keys else []
            node.size = node.measure()

    def _merge(self, parent: Node, at: int) -> bool:
        """Join children `at` and `at + 1`, if both are in memory and fit with room to spare."""
        pair = parent.values[at : at + 2] if at >= 0 else []
        if len(pair) < 2 or not all(map(self._resident, pair)):
            return False
        left, right = map(self._node, pair)
        separator = b"" if left.leaf else parent.keys[at + 1]
        if left.size + right.size + len(separator) > CAPACITY * 3 // 4:
            return False
        left, right = self._make_mutable(pair, 0), self._make_mutable(pair, 1)
        if not left.leaf:
            right.keys[0] = separator
        left.keys += right.keys
        left.values += right.values
        left.size = left.measure()
        parent.values[at] = left
        del parent.keys[at + 1], parent.values[at + 1]
        return True


def _require_fit(size: int) -> None:
    if size > LARGEST_RECORD:
        raise ValueError(f"a record of {size} bytes does not fit a page")


def _edit(leaf: Node, at: int, key: bytes, value: bytes | None) -> bytes | None:
    """Set or remove the record at index `at`, and return its old value."""
    old: bytes | None = None
    if at < len(leaf.keys) and leaf.keys[at] == key:
        del leaf.keys[at]
        old = leaf.values.pop(at)
        leaf.size -= OVERHEAD + len(key) + len(old or b"")
    if value is not None:
        leaf.keys.insert(at, key)
        leaf.values.insert(at, value)
        leaf.size += OVERHEAD + len(key) + len(value)
    return old


def _count_dirty(child: bytes | Node) -> int:
    if not isinstance(child, Node):
        return 0
    if child.leaf:
        return 1
    return 1 + sum(_count_dirty(c) for c in child.values if type(c) is Node)


def _split_point(node: Node) -> int:
    """Return an index at which both halves fit. One exists, as no record is over 1/3 of a page."""
    size = 0
    for at, (key, value) in enumerate(zip(node.keys, node.values, strict=True)):
        size += OVERHEAD + len(key) + len(value if node.leaf else NOWHERE)
        if size * 2 > node.size:
            return min(at + 1, len(node.keys) - 1) if size <= CAPACITY else at
    raise AssertionError("a node is smaller than its recorded size")


def _separator(below: bytes, above: bytes) -> bytes:
    """Return the shortest key that is greater than `below` and no greater than `above`."""
    same = next(
        (n for n, (a, b) in enumerate(zip(below, above, strict=False)) if a != b), len(below)
    )
    return above[: same + 1]
