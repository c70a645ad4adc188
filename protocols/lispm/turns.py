"""Sharing the event loop, so that long work keeps no short request waiting."""

import asyncio
from functools import lru_cache
from time import monotonic

_TURN = 0.002


@lru_cache(maxsize=1)
def _queue(_: asyncio.AbstractEventLoop) -> asyncio.Lock:
    return asyncio.Lock()


async def give_way() -> None:
    """Let others run. Those who give way go on one at a time, however many they are."""
    async with _queue(asyncio.get_running_loop()):
        await asyncio.sleep(0)


class Turn:
    """Long work calls `check` between its steps, and so gives way every 2 ms."""

    def __init__(self) -> None:
        self._end = monotonic() + _TURN

    async def check(self) -> None:
        if monotonic() > self._end:
            await give_way()
            self._end = monotonic() + _TURN
