"""Fair sharing of the event loop among busy tasks: long jobs call `take_turn`.

`asyncio.sleep(0)` runs every busy task once in each pass of the loop, so a pass gets longer as
their number grows. With `take_turn`, the busy tasks together get as much of each pass as all other
work took, and at least one turn. A turn goes to the task that has recently used the least time.
Some go instead to the task that has waited longest, since otherwise a stream of new tasks could
starve the rest.
"""

import asyncio
import bisect
import itertools
import time
from collections import OrderedDict
from collections.abc import Callable
from contextvars import Context, copy_context
from typing import Any
from weakref import WeakKeyDictionary

SLICE = 0.002
"""For how many seconds work may go on before the loop looks for input again."""

_HEAD_START = 2 * SLICE
"""The head start, in seconds of use, that a new or idle task has over the busy ones."""

_OLDEST_FIRST_EVERY = 4
"""One turn in this many goes to the task that has waited longest."""

_LONGEST_SHARE = 8 * SLICE
"""After this many seconds of turns, no more are given in the same pass."""


class _Turn(asyncio.Future[None]):
    """A future that can resume its task at once. An ordinary one does so only in the next pass."""

    def add_done_callback(
        self, wake: Callable[[Any], object], /, *, context: Context | None = None
    ) -> None:
        super().add_done_callback(wake, context=context)
        self._wake, self._task_context = wake, copy_context() if context is None else context

    def run(self) -> None:
        """Run the waiting task until it next waits. Call this from outside any task."""
        self.remove_done_callback(self._wake)
        self.set_result(None)
        self._task_context.run(self._wake, self)


class _Scheduler:
    def __init__(self) -> None:
        self.slice_start: float | None = None
        """When the current time slice began, or None between slices."""
        self._waiting: OrderedDict[tuple[float, int], tuple[_Turn, object]] = OrderedDict()
        self._ranks: list[tuple[float, int]] = []
        """The keys of `_waiting`, sorted. Each is a task's time used, and its arrival number."""
        self._order = itertools.count()
        self._turn_numbers = itertools.count(1)
        self._used: WeakKeyDictionary[object, float] = WeakKeyDictionary()
        self._most_used = 0.0

    @property
    def slice(self) -> float:
        """The slice's length. It shrinks as more tasks wait, so that a round stays short."""
        return min(SLICE, _HEAD_START / (len(self._waiting) + 1))

    def begin(self) -> None:
        """Start a slice for the tasks that run without a turn, and give turns in the next pass."""
        self.slice_start = time.monotonic()
        asyncio.get_running_loop().call_soon(self._give_turns, self.slice_start)

    def wait(self, behind: bool) -> _Turn:
        task, turn = asyncio.current_task(), _Turn()
        least = self._most_used + (SLICE if behind else -_HEAD_START)
        used = self._used[task] = max(self._used.get(task, 0), least)
        bisect.insort(self._ranks, rank := (used, next(self._order)))
        self._waiting[rank] = turn, task
        return turn

    def _give_turns(self, since: float) -> None:
        """Run waiting tasks for as long as other work has run `since`, and charge each its time."""
        now = time.monotonic()
        end, self.slice_start = now + min(now - since, _LONGEST_SHARE), None
        try:
            while self._waiting and (self.slice_start is None or now < end):
                turn, task = self._next()
                if not turn.cancelled():
                    self.slice_start = began = now
                    turn.run()
                    now = time.monotonic()
                    self._used[task] += now - began
        finally:  # After a KeyboardInterrupt, the tasks that clean up still need turns.
            if self.slice_start is not None:
                self.begin()

    def _next(self) -> tuple[_Turn, object]:
        least = self._ranks[0]
        self._most_used = max(self._most_used, least[0])
        rank = (
            least if next(self._turn_numbers) % _OLDEST_FIRST_EVERY else next(iter(self._waiting))
        )
        del self._ranks[bisect.bisect_left(self._ranks, rank)]
        return self._waiting.pop(rank)


_schedulers: WeakKeyDictionary[asyncio.AbstractEventLoop, _Scheduler] = WeakKeyDictionary()


async def take_turn(*, behind: bool = False) -> None:
    """Let other tasks run if the time slice is used up. Call it before each piece of a long job.

    With `behind`, a task that is known to have much to do queues after the others, even if it has
    used no time yet.
    """
    loop = asyncio.get_running_loop()
    scheduler = _schedulers.get(loop) or _schedulers.setdefault(loop, _Scheduler())
    if scheduler.slice_start is None:
        scheduler.begin()
    elif time.monotonic() - scheduler.slice_start > scheduler.slice:
        await scheduler.wait(behind)
