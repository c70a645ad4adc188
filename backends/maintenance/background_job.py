"""Running long work in a thread, on the store as it was at one moment, while clients carry on."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from backends.errors import DeviceError
from backends.volume.reserve import Moment
from backends.volume.volume import Volume

T = TypeVar("T")

CLOSED = "The store was closed before that had finished."


class _Stopped(Exception):
    """Unwinds work that is no longer wanted. A `DeviceError` would be taken for damage."""


class Job:
    def __init__(self, volume: Volume, moment: Moment) -> None:
        self.moment = moment
        self._volume = volume
        self._wanted = True

    def proceed(self) -> None:
        """The work calls this often, so as to stop soon after it is cancelled or must give way."""
        if not self._wanted or self._volume.closing or self.moment.lost:
            raise _Stopped

    async def run(self, work: Callable[[], T]) -> T:
        running = self._volume.background(work)
        try:
            result = await asyncio.shield(running)
        except asyncio.CancelledError:
            self._wanted = False
            await asyncio.gather(running, return_exceptions=True)
            raise
        except DeviceError:
            self.proceed()
            raise
        if self.moment.lost:
            raise _Stopped
        return result


async def at_one_moment(
    volume: Volume,
    work: Callable[[Job], Awaitable[T]],
    gives_way: bool = False,
    snapshots: bool = False,
) -> T:
    """If it `gives_way`, a deletion that has no other room makes it start again."""
    while not volume.closing:
        with suppress(_Stopped):
            async with volume.hold(gives_way, snapshots=snapshots) as moment:
                return await work(Job(volume, moment))
    raise DeviceError(CLOSED)
