"""Keeping stand-ins where they are, from a request's finding a name until it has used it."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager


class Steady:
    """Any number of requests may hold it at once, or one alone."""

    def __init__(self) -> None:
        self._holders = 0
        self._free = asyncio.Event()
        self._gate = asyncio.Lock()

    @asynccontextmanager
    async def held(self) -> AsyncIterator[None]:
        async with self._gate:
            pass
        with self._counting(1):
            yield

    @asynccontextmanager
    async def alone(self) -> AsyncIterator[None]:
        """For one that holds it already. Names may move while this waits."""
        with self._counting(-1):
            async with self._gate:
                while self._holders:
                    self._free.clear()
                    await self._free.wait()
                yield

    @contextmanager
    def _counting(self, more: int) -> Iterator[None]:
        self._holders += more
        self._free.set()
        try:
            yield
        finally:
            self._holders -= more
            self._free.set()
