"""A snapshot opened as a read-only volume, which does its I/O through the live volume."""

import asyncio
import copy
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import TypeVar

from backends.errors import DeviceError
from backends.volume.condition import Reason
from backends.volume.reserve import PinnedRoot
from backends.volume.snapshot_table import SnapshotRecord
from backends.volume.volume import Volume

T = TypeVar("T")


class SnapshotVolume(Volume):
    """A read-only view of a snapshot. It holds no blocks, and raises once the snapshot is gone."""

    def __init__(self, present: Volume, record: SnapshotRecord, cache: int) -> None:
        disks = copy.copy(present.disks)
        disks.read_only = True
        super().__init__(disks, record.as_root(present.root), present.extent_of, cache, None)
        message = f"you are looking at its snapshot {record.name}, which cannot be changed."
        self.condition.add(Reason.SNAPSHOT, message)
        self.record, self.maintenance_lock = record, present.maintenance_lock
        self._present = present

    async def close(self) -> None:
        self.closing = True
        self.tree.empty_cache()  # Else its pages would wait for the cycle collector.

    def io(self, work: Callable[[], T]) -> asyncio.Future[T]:
        self._require_available()
        return self._present.io(work)

    def background(
        self, work: Callable[[], T], then: Callable[[], None] = lambda: None
    ) -> asyncio.Future[T]:
        return self._present.background(work, then)

    async def run(self, operation: Callable[[], T]) -> T:
        self._require_available()
        self._present.tree.trim_cache()  # Checking access here reads the present's pages too.
        return await super().run(operation)

    @asynccontextmanager
    async def hold(
        self,
        evictable: bool = False,
        on_hold: Callable[[], None] = lambda: None,
        snapshots: bool = False,
    ) -> AsyncIterator[PinnedRoot]:
        async with self._present.hold(snapshots=True):
            self._require_available()
            yield PinnedRoot(self.root, None, [], 0)

    def _require_available(self) -> None:
        if self.closing or self._present.closing:
            raise DeviceError(f"The snapshot {self.record.name} has been closed.")
        self._present.snapshot_table.require(self.record)
