"""Sharing the event loop among clients that keep it busy.

`sleep(0)` gives every busy task a step in each pass of the loop, so a pass grows with their number.
Here one of them runs in each pass: the one that has lately had least. Now and then it is the
one that has waited longest, or newcomers could keep the others out for as long as they came.
"""

import asyncio
import bisect
import itertools
import time
from collections import OrderedDict
from weakref import WeakKeyDictionary

SLICE = 0.002
"""For how many seconds work may go on before the loop looks for input again."""

_CREDIT = 2 * SLICE
"""How far behind the busy tasks a quiet one is counted, and so how long it may go first."""

_FOR_THE_OLDEST = 4
"""One turn in so many goes by the order of arrival."""


class _Turns:
    def __init__(self) -> None:
        self.since: float | None = None
        """When the present slice began, if there is one."""
        self._waiting: OrderedDict[tuple[float, int], tuple[asyncio.Future[None], object]]
        self._waiting = OrderedDict()
        self._ranks: list[tuple[float, int]] = []
        """The keys of `_waiting`, sorted: the time that a task has used, and when it came."""
        self._order = itertools.count()
        self._given = itertools.count(1)
        self._used: WeakKeyDictionary[object, float] = WeakKeyDictionary()
        self._most_used = 0.0

    @property
    def slice(self) -> float:
        """Shorter in a crowd, so that a newcomer does not wait long for all to have had one."""
        return min(SLICE, _CREDIT / (len(self._waiting) + 1))

    def begin(self, task: object = None) -> None:
        self.since = time.monotonic()
        asyncio.get_running_loop().call_soon(self._end, task)

    async def wait(self, behind: bool) -> None:
        task, turn = asyncio.current_task(), asyncio.get_running_loop().create_future()
        least = self._most_used + (SLICE if behind else -_CREDIT)
        used = self._used[task] = max(self._used.get(task, 0), least)
        bisect.insort(self._ranks, rank := (used, next(self._order)))
        self._waiting[rank] = turn, task
        await turn
        self.since = time.monotonic()

    def _end(self, task: object) -> None:
        """This runs straight after the step of the task that was admitted."""
        if task and self.since:
            self._used[task] += time.monotonic() - self.since
        self.since = None
        while self._waiting and self.since is None:
            turn, task = self._next()
            if not turn.cancelled():
                turn.set_result(None)
                self.begin(task)

    def _next(self) -> tuple[asyncio.Future[None], object]:
        least = self._ranks[0]
        self._most_used = max(self._most_used, least[0])
        rank = least if next(self._given) % _FOR_THE_OLDEST else next(iter(self._waiting))
        del self._ranks[bisect.bisect_left(self._ranks, rank)]
        return self._waiting.pop(rank)


_of_loop: WeakKeyDictionary[asyncio.AbstractEventLoop, _Turns] = WeakKeyDictionary()


async def take_turn(*, behind: bool = False) -> None:
    """Call this before each piece of a long job. It returns at once while the slice lasts.

    A task that is known to have much to do goes `behind`, even though it has had nothing yet.
    """
    loop = asyncio.get_running_loop()
    turns = _of_loop.get(loop) or _of_loop.setdefault(loop, _Turns())
    if turns.since is None:
        turns.begin()
    elif time.monotonic() - turns.since > turns.slice:
        await turns.wait(behind)
