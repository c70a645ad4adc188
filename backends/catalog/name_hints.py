"""Hints of each file's directory and name, so that a snapshot diff need not search for them.

A header does not say which directory its file is in. While there are snapshots, a change writes a
hint for each file and directory that it alters, and for their ancestors. A hint may be stale or
missing, so its user must verify it. Without one, a diff reads every directory's entries once.
"""

from collections.abc import Iterable

from backends.catalog import keys
from backends.catalog.records import Slot
from backends.volume.tree.btree import Tree

_CACHE_SIZE = 20_000


class NameHints:
    """Remembers recently used entries, and writes hints from them. Use it inside an operation."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._recent: dict[int, Slot] = {}
        self._earlier: dict[int, Slot] = {}

    def remember(self, slot: Slot) -> None:
        self._recent[slot.file] = slot
        if len(self._recent) > _CACHE_SIZE // 2:
            self._recent, self._earlier = {}, self._recent

    def write_hints(self, files: Iterable[int]) -> None:
        done = {keys.ROOT}
        for file in files:
            while file not in done and (slot := self._recent.get(file) or self._earlier.get(file)):
                done.add(file)
                self.remember(slot)
                hint = keys.number(slot.directory) + slot.folded
                if self._tree.get(keys.name_hint(file)) != hint:
                    self._tree.put(keys.name_hint(file), hint)
                file = slot.directory

    def path_of(self, slot: Slot) -> str:
        """Return a slot's path. It starts with `...` if a directory has not been used lately."""
        if above := self._recent.get(slot.directory) or self._earlier.get(slot.directory):
            return f"{self.path_of(above)}/{slot.name}"
        return f"/{slot.name}" if slot.directory == keys.ROOT else f".../{slot.name}"

    def forget(self, file: int) -> None:
        self._recent.pop(file, None)
        self._earlier.pop(file, None)
        if self._tree.get(keys.name_hint(file)):
            self._tree.delete(keys.name_hint(file))

    def hint(self, file: int) -> tuple[int, bytes] | None:
        """Return the file's hinted directory and folded name, or None."""
        value = self._tree.get(keys.name_hint(file))
        return (int.from_bytes(value[:8], signed=True), value[8:]) if value else None
