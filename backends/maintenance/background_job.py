"""Running a long, cancellable job in a thread, on a pinned root, while clients keep working."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from backends.errors import DeviceError
from backends.volume.reserve import PinnedRoot
from backends.volume.threads import Progress
from backends.volume.volume import Volume

T = TypeVar("T")

CLOSED = "The store was closed before that had finished."


class _Stopped(Exception):
    """Unwinds a cancelled job. It is not a `DeviceError`, which would be mistaken for damage."""


class Job(Progress):
    """Runs blocking work on one pinned root in a background thread, and lets it be cancelled."""

    def __init__(self, volume: Volume, pinned: PinnedRoot) -> None:
        self.pinned = pinned
        self._volume = volume
        self._wanted = True

    def check_cancelled(self) -> None:
        """Raise if the job is cancelled, the store is closing or the pin is evicted. Call often."""
        if not self._wanted or self._volume.closing or self.pinned.evicted:
            raise _Stopped

    def advance(self, size: int) -> None:
        self.check_cancelled()
        super().advance(size)

    async def run(self, work: Callable[[], T]) -> T:
        running = self._volume.background(work)
        try:
            result = await asyncio.shield(running)
        except asyncio.CancelledError:
            self._wanted = False
            await asyncio.gather(running, return_exceptions=True)
            raise
        except DeviceError:
            self.check_cancelled()
            raise
        if self.pinned.evicted:
            raise _Stopped
        return result


async def run_pinned(
    volume: Volume,
    work: Callable[[Job], Awaitable[T]],
    evictable: bool = False,
    snapshots: bool = False,
) -> T:
    """Pin the root and run `work`. If `evictable`, a deletion short of space restarts it."""
    while not volume.closing:
        with suppress(_Stopped):
            async with volume.hold(evictable, snapshots=snapshots) as pinned:
                return await work(Job(volume, pinned))
    raise DeviceError(CLOSED)
