"""The one limiter of concurrency for file operations."""

import asyncio
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import TypeVar

from backends.errors import NoRoom
from gateway.locations.base import Location
from gateway.locations.errors import FAILURES

T = TypeVar("T")
Job = Callable[[], Awaitable[object]]

_WIDE_SERVER, _WIDE_HERE = 32, 128
"""The widths from which it pays to start jobs in waves, with a server and without one."""
_PAUSES = (0.02, 0.1, 0.5, 2.0)
"""The seconds that a step waits before each further try, when no other step is in its way."""


class TaskPool:
    """Runs as many jobs at once as all its locations allow, and no more than `most`.

    A wide pool holds jobs back until it has a *wave*, half its width, and starts them together, so
    that their requests are batched.
    """

    def __init__(self, *locations: Location, most: int = sys.maxsize) -> None:
        allowed = min(each.features.concurrency for each in locations)
        self.width = min(most, allowed)
        self._locations = locations
        wide = _WIDE_HERE if all(each.features.local for each in locations) else _WIDE_SERVER
        self._wave = allowed // 2 if wide <= allowed <= most else 1
        self._waiting: list[tuple[Job, int]] = []
        self._jobs = 0
        self._room = asyncio.Event()
        self._most_steps = sys.maxsize
        self._steps = self._begun = 0
        self._freed = asyncio.Event()
        self._patient = True

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Allow `start`, and wait for every job at the end. A job that raises cancels the rest.

        A lack of room only stops more from starting, since those under way may have theirs.
        """
        self._no_room: NoRoom | None = None
        failure: BaseException | None = None
        try:
            async with asyncio.TaskGroup() as self._tasks:
                yield
                await self._launch()
        except* FAILURES as errors:
            # Before Python 3.11.4, an error that is raised within `except*` is grouped again.
            failure = errors.exceptions[0]
        if failure := failure or self._no_room:
            raise failure

    async def start(self, job: Job, files: int = 1) -> None:
        """Begin a job, which counts once for each of its `files`. Only single files wait."""
        if self.width == 1:
            await job()
            return
        self._waiting.append((job, files))
        if len(self._waiting) >= self._wave or files > 1:
            await self._launch()

    async def drain(self, leaving: int = 0) -> None:
        """Wait for the jobs that have been started, until at most `leaving` files are left."""
        await self._launch()
        await self._wait_for(leaving)

    async def retrying(self, step: Callable[[], Awaitable[T]]) -> T:
        """Run a step that opens files. On "too many open files", lower the concurrency and retry.

        The step must be done whole or leave nothing. One that is refused though it ran alone
        waits a little: another client may have a file open, or a job that is finding its length.
        Once such a wait has been in vain, later steps do not wait.
        """
        pauses = iter(_PAUSES)
        while True:
            while self._steps >= self._most_steps:
                self._freed.clear()
                await self._freed.wait()
            self._steps += 1
            self._begun += 1
            first, number = self._steps == 1, self._begun
            try:
                return await step()
            except FAILURES as error:
                if not any(each.is_crowding(error) for each in self._locations):
                    raise
                self._most_steps = max(min(self._most_steps, self._steps - 1), 1)
                if first and number == self._begun:
                    if not self._patient or (pause := next(pauses, None)) is None:
                        self._patient = False
                        raise
                    await asyncio.sleep(pause)
            finally:
                self._steps -= 1
                self._freed.set()

    async def _launch(self) -> None:
        jobs, self._waiting = self._waiting, []
        count = sum(files for _, files in jobs)
        await self._wait_for(max(self.width - count, 0))
        if self._no_room:
            await self._wait_for(0)
            raise self._no_room
        self._jobs += count
        for job in jobs:
            self._tasks.create_task(self._run(*job))

    async def _run(self, job: Job, files: int) -> None:
        try:
            await job()
        except NoRoom as error:
            self._no_room = self._no_room or error
        finally:
            self._jobs -= files
            if self._jobs <= self.width // 2:
                self._room.set()

    async def _wait_for(self, jobs: int) -> None:
        while self._jobs > jobs:
            self._room.clear()
            await self._room.wait()
