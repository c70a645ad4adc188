"""Hints of where files are named, so that a diff need not search every directory for them.

A header does not say which directory its file is in. While there are snapshots, a change leaves a
hint for each file and directory that it alters, and for the directories above. A hint may be stale
or missing: whoever uses one must test it.
"""

from collections.abc import Iterable

from backends.catalog import keys
from backends.catalog.records import Slot
from backends.volume.tree.btree import Tree

_REMEMBERED = 20_000


class Places:
    """Its methods are steps of an operation."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._recent: dict[int, Slot] = {}
        self._earlier: dict[int, Slot] = {}

    def saw(self, slot: Slot) -> None:
        self._recent[slot.file] = slot
        if len(self._recent) > _REMEMBERED // 2:
            self._recent, self._earlier = {}, self._recent

    def leave_hints(self, files: Iterable[int]) -> None:
        done = {keys.ROOT}
        for file in files:
            while file not in done and (slot := self._recent.get(file) or self._earlier.get(file)):
                done.add(file)
                self.saw(slot)
                hint = keys.number(slot.directory) + slot.folded
                if self._tree.get(keys.place(file)) != hint:
                    self._tree.put(keys.place(file), hint)
                file = slot.directory

    def forget(self, file: int) -> None:
        self._recent.pop(file, None)
        self._earlier.pop(file, None)
        if self._tree.get(keys.place(file)):
            self._tree.delete(keys.place(file))

    def hint(self, file: int) -> tuple[int, bytes] | None:
        """A directory and a folded name."""
        value = self._tree.get(keys.place(file))
        return (int.from_bytes(value[:8], signed=True), value[8:]) if value else None
