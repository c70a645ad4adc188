"""A pool of logons to an Edinburgh filestore. It is half-duplex, so each task needs its own."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

from gateway.locations.errors import FAILURES
from protocols.edinburgh.client import FilestoreClient

_LOGOFF_TIMEOUT = 5


class LogonPool:
    """Lends out logons. Extra ones open in the background: a server may refuse or ignore them."""

    def __init__(self, dial: Callable[[], Awaitable[FilestoreClient]], most: int) -> None:
        self._dial, self._most = dial, most
        self._idle: list[FilestoreClient] = []
        self._busy = 0
        self._lock = asyncio.Lock()
        self._freed = asyncio.Event()
        self._adding: asyncio.Task[None] | None = None

    @asynccontextmanager
    async def use(self, exclusive: bool = False) -> AsyncIterator[FilestoreClient]:
        """Yield a logon. With `exclusive`, no other logon is in use during the block."""
        async with self._lock:
            while exclusive and self._busy:
                await self._wait_for_release()
            client = await self._acquire()
            self._busy += 1
            if exclusive:
                try:
                    yield client
                finally:
                    self._release(client)
                return
        try:
            yield client
        finally:
            self._release(client)

    async def close(self) -> None:
        await self._stop_adding()
        clients, self._idle = self._idle, []
        await asyncio.gather(*map(_log_off, clients))

    async def _acquire(self) -> FilestoreClient:
        while True:
            while self._idle:
                client = self._idle.pop()
                if not (client.stream.ended or client.stream.transport.is_closing()):
                    return client
                client.stream.abort()
            if not self._busy:
                await self._stop_adding()
                return await self._dial()
            if self._busy < self._most and not self._adding:
                self._adding = asyncio.create_task(self._add())
            await self._wait_for_release()

    def _release(self, client: FilestoreClient) -> None:
        self._busy -= 1
        self._idle.append(client)
        self._freed.set()

    async def _add(self) -> None:
        try:
            self._idle.append(await self._dial())
        except FAILURES:
            self._most = 1  # Open no more. The existing logons stay in use.
        self._adding = None
        self._freed.set()

    async def _stop_adding(self) -> None:
        if adding := self._adding:
            self._adding = None
            adding.cancel()
            await asyncio.wait([adding])

    async def _wait_for_release(self) -> None:
        self._freed.clear()
        await self._freed.wait()


async def _log_off(client: FilestoreClient) -> None:
    client.stream.patience = _LOGOFF_TIMEOUT
    with suppress(*FAILURES):
        await client.logoff()
    await client.disconnect()
