"""Running a long, cancellable job in a thread, on a pinned root, while clients keep working."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from backends.errors import DeviceError
from backends.volume.reserve import PinnedRoot
from backends.volume.threads import Progress, Stopped
from backends.volume.volume import Volume

T = TypeVar("T")

CLOSED = "The store was closed before that had finished."


class Job(Progress):
    """Runs blocking work on one pinned root in a background thread, and lets it be cancelled."""

    def __init__(self, volume: Volume, pinned: PinnedRoot) -> None:
        self.pinned = pinned
        self._volume = volume

    def check_cancelled(self) -> None:
        """Raise if the job is cancelled, the store is closing or the pin is evicted. Call often."""
        if not self._wanted or self._volume.closing or self.pinned.evicted:
            raise Stopped

    async def run(self, work: Callable[[], T]) -> T:
        try:
            result = await self.wait_for(self._volume.background(work))
        except DeviceError:
            self.check_cancelled()
            raise
        if self.pinned.evicted:
            raise Stopped
        return result


async def run_pinned(
    volume: Volume,
    work: Callable[[Job], Awaitable[T]],
    evictable: bool = False,
    snapshots: bool = False,
) -> T:
    """Pin the root and run `work`. If `evictable`, a deletion short of space restarts it."""
    while not volume.closing:
        with suppress(Stopped):
            async with volume.hold(evictable, snapshots=snapshots) as pinned:
                return await work(Job(volume, pinned))
    raise DeviceError(CLOSED)
