"""Listing the paths at which two trees differ, without reading shared pages. Every call blocks."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Literal

from backends.catalog import keys, records
from backends.catalog.name_hints import NameHints
from backends.catalog.records import Slot, decode_slot
from backends.errors import Damaged
from backends.maintenance.snapshots.compare import same_data, same_header
from backends.model import Header, Kind
from backends.volume.page import NOWHERE, Node
from backends.volume.space.extents import Extent
from backends.volume.tree.btree import Record, Tree, prefix_end

Path = tuple[bytes, ...]
"""Folded names, from the root down."""
Place = tuple[int, bytes]
"""A directory, and a folded name in it."""

_CACHED_PAGES = 1024
_BATCH = 2000


@dataclass(frozen=True, slots=True)
class Change:
    """A path whose versions, data or attributes differ. A rename is a removal and an addition."""

    kind: Literal["added", "changed", "removed"]
    path: str


def diff_trees(read: Callable[[bytes], bytes], before: bytes, after: bytes) -> list[Change]:
    """Return the changes between two trees in listing order, each directory before its contents."""

    def fetch(pointer: bytes) -> Node:
        return Node.decode(read(pointer))

    old, new = sides = _Side(fetch, before), _Side(fetch, after)
    places, files, contents = set[Place](), set[int](), set[int]()
    for index, (key, value) in _unshared(fetch, before, after):
        number = int.from_bytes(key[1:9], signed=True)
        if key[:1] == keys.SLOTS and number != keys.REGISTER:
            slot = decode_slot(key, value)
            places.add((number, slot.folded))
            sides[index].unshared_places[slot.file].add((number, slot.folded))
        elif key[:1] == keys.FILES:
            (contents if records.is_extent(key) else files).add(number)
    contents -= {h.content for side in sides for file in files if (h := side.header(file))}
    files |= new.files_of(contents)
    altered = {file for file in files if _altered_in_place(old, new, file)}
    for side in sides:
        side.hints, side.sought = [new.name_hints, old.name_hints], altered
    places |= {place for file in altered - {keys.ROOT} for place in new.places_of(file)}
    paths = {
        (*above, name)
        for directory, name in places
        for side in sides
        if (above := side.path_of(directory)) is not None
    }
    found: dict[Path, Change | None] = {
        (): Change("changed", "/") if keys.ROOT in altered else None
    }
    waiting = list(paths)
    while waiting:
        if (path := waiting.pop()) not in found:
            found[path] = _change(old, new, path)
            if old.directory_at(path) != new.directory_at(path):  # Moved, or recreated.
                waiting += [(*path, name) for side in sides for name in side.names_in(path)]
    return [change for path in sorted(found) if (change := found[path])]


class _Side:
    """Cached look-ups in one of the two trees being compared."""

    def __init__(self, fetch: Callable[[bytes], Node], root: bytes) -> None:
        self._tree = Tree(root, _CACHED_PAGES, fetch)
        self.name_hints = NameHints(self._tree)
        self.unshared_places: defaultdict[int, set[Place]] = defaultdict(set)
        """For each file, the places of its directory entries that the other tree lacks."""
        self.hints: list[NameHints] = []
        self.sought: set[int] = set()
        """The files, besides directories, whose places may be asked for."""
        self._paths: dict[int, Path | None] = {keys.ROOT: ()}
        self._directories: dict[Path, tuple[int | None, str]] = {(): (keys.ROOT, "")}

    def header(self, file: int) -> Header | None:
        value = b"".join(part for _, part in self._under(keys.header(file)))
        return records.decode_header(value) if value else None

    def extents(self, header: Header) -> list[Extent]:
        return [records.decode_extent(*r) for r in self._under(keys.extents(header.content))]

    def slots(self, path: Path) -> list[Slot]:
        directory = self.directory_at(path[:-1])
        return self._slots((directory, path[-1])) if directory else []

    def names_in(self, path: Path) -> set[bytes]:
        directory = self.directory_at(path)
        return {key[9:-5] for key, _ in self._scan(keys.slots(directory))} if directory else set()

    def directory_at(self, path: Path) -> int | None:
        return self._directory(path)[0]

    def display_path(self, path: Path, slot: Slot) -> str:
        return f"{self._directory(path[:-1])[1]}/{slot.name}"

    def path_of(self, directory: int) -> Path | None:
        if directory not in self._paths:
            self._paths[directory] = None  # Guards against a cycle, which only damage could make.
            for parent, name in self.places_of(directory):
                if (above := self.path_of(parent)) is not None:
                    self._paths[directory] = (*above, name)
        return self._paths[directory]

    def places_of(self, file: int) -> set[Place]:
        if not (header := self.header(file)):
            return set()
        hinted = filter(None, (places.hint(file) for places in self.hints))
        known = self.unshared_places.get(file, set()) | {
            place for place in hinted if any(slot.file == file for slot in self._slots(place))
        }
        return known if len(known) >= header.references else self._all_places.get(file, known)

    def files_of(self, contents: set[int]) -> set[int]:
        """Return the files with these contents. The numbers match unless exchanged or restored."""
        files = {n for n in contents if (header := self.header(n)) and header.content == n}
        if contents - files:
            values = (
                v for k, v in records.join_values(self._scan(keys.FILES)) if records.is_header(k)
            )
            headers = map(records.decode_header, filter(None, values))
            files |= {header.id for header in headers if header.content in contents}
        return files

    @cached_property
    def _all_places(self) -> dict[int, set[Place]]:
        """The fallback when name hints fail: each file's places, from one scan of all entries."""
        found = defaultdict(set)
        for slot in (decode_slot(*record) for record in self._scan(keys.SLOTS)):
            if slot.directory and (slot.kind is Kind.DIRECTORY or slot.file in self.sought):
                found[slot.file].add((slot.directory, slot.folded))
        return found

    def _directory(self, path: Path) -> tuple[int | None, str]:
        if path not in self._directories:
            slot = next((slot for slot in self.slots(path) if slot.live), None)
            if not slot or slot.kind is not Kind.DIRECTORY:
                return None, ""
            self._directories[path] = slot.file, self.display_path(path, slot)
        return self._directories[path]

    def _slots(self, place: Place) -> list[Slot]:
        return [decode_slot(*record) for record in self._under(keys.name(*place))]

    def _under(self, prefix: bytes) -> list[Record]:
        self._tree.trim_cache()
        return self._tree.with_prefix(prefix)

    def _scan(self, prefix: bytes) -> Iterator[Record]:
        low = prefix
        while found := self._tree.scan(low, prefix_end(prefix), _BATCH):
            self._tree.trim_cache()
            yield from found
            low = found[-1][0] + b"\0"


def _altered_in_place(old: _Side, new: _Side, file: int) -> bool:
    return bool(old.header(file) and new.header(file)) and not _same(old, file, new, file)


def _same(old: _Side, one: int, new: _Side, other: int) -> bool:
    then, now = old.header(one), new.header(other)
    if not then or not now:
        raise Damaged("A directory names a file that is not there; run `fsgate check`.")
    return same_header(then, now) and same_data(old.extents(then), new.extents(now))


def _change(old: _Side, new: _Side, path: Path) -> Change | None:
    then, now = old.slots(path), new.slots(path)
    was, stays = (any(slot.live for slot in slots) for slots in (then, now))
    if then and (not now or was > stays):
        return Change("removed", old.display_path(path, then[0]))
    if now and (not then or stays > was):
        return Change("added", new.display_path(path, now[0]))
    if len(then) == len(now) and all(
        (a.name, a.version, a.deleted) == (b.name, b.version, b.deleted)
        and _same(old, a.file, new, b.file)
        for a, b in zip(then, now, strict=True)
    ):
        return None
    return Change("changed", new.display_path(path, now[0]))


def _unshared(fetch: Callable[[bytes], Node], *roots: bytes) -> Iterator[tuple[int, Record]]:
    """Yield (index of the tree, record) for each record that only one of two trees has."""
    levels = [[] if root == NOWHERE else [root] for root in roots]
    heights = [_height(fetch, level[0]) if level else 0 for level in levels]
    for height in range(max(heights), -1, -1):
        shared = set(levels[0]) & set(levels[1])
        for side, level in enumerate(levels):
            levels[side] = level = [pointer for pointer in level if pointer not in shared]
            if 0 < height <= heights[side]:
                levels[side] = [child for pointer in level for child in fetch(pointer).values]

    def stream(side: int) -> Iterator[tuple[Record, int]]:
        for leaf in map(fetch, levels[side]):
            yield from ((record, side) for record in zip(leaf.keys, leaf.values, strict=True))

    for record, found in groupby(heapq.merge(stream(0), stream(1)), lambda each: each[0]):
        if len(sides := [side for _, side in found]) == 1:
            yield sides[0], record


def _height(fetch: Callable[[bytes], Node], pointer: bytes) -> int:
    node = fetch(pointer)
    return 0 if node.leaf else 1 + _height(fetch, node.values[0])
