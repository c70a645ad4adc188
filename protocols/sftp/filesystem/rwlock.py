"""A readers-writer lock, which stops a stand-in being renamed while a request uses its path."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager


class ReadWriteLock:
    """A lock that any number of tasks may share, or one may hold exclusively."""

    def __init__(self) -> None:
        self._holders = 0
        self._free = asyncio.Event()
        self._gate = asyncio.Lock()

    @asynccontextmanager
    async def shared(self) -> AsyncIterator[None]:
        async with self._gate:
            pass
        with self._adjust_holders(1):
            yield

    @asynccontextmanager
    async def exclusive(self) -> AsyncIterator[None]:
        """Upgrade a shared hold. That is given up while waiting, so names may move meanwhile."""
        with self._adjust_holders(-1):
            async with self._gate:
                while self._holders:
                    self._free.clear()
                    await self._free.wait()
                yield

    @contextmanager
    def _adjust_holders(self, change: int) -> Iterator[None]:
        self._holders += change
        self._free.set()
        try:
            yield
        finally:
            self._holders -= change
            self._free.set()
