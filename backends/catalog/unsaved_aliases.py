"""Alias records that are kept in memory, because the store was full or read-only."""

from functools import partial

from backends.volume.volume import Volume

PendingRecords = dict[bytes, bytes | None]
"""Values by key, which override the tree's. None marks a deleted record."""


class UnsavedAliases:
    """The unsaved alias records, by directory and world. Change them only inside an operation."""

    def __init__(self, volume: Volume) -> None:
        self.refused_at = -1
        """The volume's commit count when the store last had no room for aliases."""
        self._volume = volume
        self._pending: dict[int, dict[bytes, PendingRecords]] = {}
        self._rollbacks = 0

    def directories(self) -> list[int]:
        return list(self._pending)

    def of(self, directory: int) -> dict[bytes, PendingRecords]:
        if self._rollbacks != self._volume.rollbacks:  # A rollback may have removed their names.
            self._rollbacks = self._volume.rollbacks
            self._pending.clear()
        return self._pending.get(directory, {})

    def set(self, directory: int, world: bytes, key: bytes, value: bytes | None) -> None:
        worlds = self._pending[directory] = self.of(directory)
        pending = worlds.setdefault(world, {})
        undo = partial(pending.update, {key: pending[key]}) if key in pending else None
        self._volume.tree.on_undo(undo or partial(pending.pop, key))
        pending[key] = value

    def save(self, directory: int) -> None:
        """Move a directory's unsaved records into the tree."""
        tree = self._volume.tree
        for pending in self.drop(directory).values():
            for key, value in pending.items():
                tree.delete(key) if value is None else tree.put(key, value)

    def drop(self, directory: int) -> dict[bytes, PendingRecords]:
        if worlds := self.of(directory):
            del self._pending[directory]
            self._volume.tree.on_undo(partial(self._pending.update, {directory: worlds}))
        return worlds
