"""Sharing the event loop among clients that keep it busy.

`sleep(0)` gives every busy task a step in each pass of the loop, so a pass grows with their number.
Here one of them runs in each pass: the one that has lately had least.
"""

import asyncio
import heapq
import itertools
import time
from weakref import WeakKeyDictionary

SLICE = 0.002
"""For how many seconds work may go on before the loop looks for input again."""

_CREDIT = 2 * SLICE
"""How far behind the busy tasks a quiet one is counted, and so how long it may go first."""


class _Turns:
    def __init__(self) -> None:
        self.since: float | None = None
        """When the present slice began, if there is one."""
        self._waiting: list[tuple[float, int, asyncio.Future[None], object]] = []
        self._order = itertools.count()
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
        heapq.heappush(self._waiting, (used, next(self._order), turn, task))
        await turn
        self.since = time.monotonic()

    def _end(self, task: object) -> None:
        """This runs straight after the step of the task that was admitted."""
        if task and self.since:
            self._used[task] += time.monotonic() - self.since
        self.since = None
        while self._waiting and self.since is None:
            used, _, turn, task = heapq.heappop(self._waiting)
            if not turn.cancelled():
                self._most_used = max(self._most_used, used)
                turn.set_result(None)
                self.begin(task)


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
