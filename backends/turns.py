"""Fair sharing of the event loop among busy tasks: long jobs call `take_turn`.

`asyncio.sleep(0)` runs every busy task once in each pass of the loop, so a pass gets longer as
their number grows. `take_turn` runs only one in each pass: the task that has recently used the
least time. Some turns go instead to the task that has waited longest, since otherwise a stream of
new tasks could starve the rest.
"""

import asyncio
import bisect
import itertools
import time
from collections import OrderedDict
from weakref import WeakKeyDictionary

SLICE = 0.002
"""For how many seconds work may go on before the loop looks for input again."""

_HEAD_START = 2 * SLICE
"""The head start, in seconds of use, that a new or idle task has over the busy ones."""

_OLDEST_FIRST_EVERY = 4
"""One turn in this many goes to the task that has waited longest."""


class _Scheduler:
    def __init__(self) -> None:
        self.slice_start: float | None = None
        """When the current time slice began, or None between slices."""
        self._waiting: OrderedDict[tuple[float, int], tuple[asyncio.Future[None], object]]
        self._waiting = OrderedDict()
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

    def begin(self, task: object = None) -> None:
        self.slice_start = time.monotonic()
        asyncio.get_running_loop().call_soon(self._end, task)

    async def wait(self, behind: bool) -> None:
        task, turn = asyncio.current_task(), asyncio.get_running_loop().create_future()
        least = self._most_used + (SLICE if behind else -_HEAD_START)
        used = self._used[task] = max(self._used.get(task, 0), least)
        bisect.insort(self._ranks, rank := (used, next(self._order)))
        self._waiting[rank] = turn, task
        await turn
        self.slice_start = time.monotonic()

    def _end(self, task: object) -> None:
        """Charge the task that has just run for its time, and wake the next one."""
        if task and self.slice_start:
            self._used[task] += time.monotonic() - self.slice_start
        self.slice_start = None
        while self._waiting and self.slice_start is None:
            turn, task = self._next()
            if not turn.cancelled():
                turn.set_result(None)
                self.begin(task)

    def _next(self) -> tuple[asyncio.Future[None], object]:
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
