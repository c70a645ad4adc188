"""The connection to an NFILE or QFILE server, which is reopened after it breaks."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Generic, Protocol, TypeVar

from backends.model import Kind
from gateway.locations.base import Location
from gateway.locations.errors import FAILURES, BadRequest, LocationError, Missing
from gateway.locations.model import Path, newest, resolve
from gateway.locations.url import Server
from protocols.errors import ProtocolViolation, ServerRefused

_MAX_LINKS = 16


class _Client(Protocol):
    async def close(self) -> None: ...


ClientT = TypeVar("ClientT", bound=_Client, covariant=True)


class ConnectionPool(Generic[ClientT]):
    """Holds one logged-on client, which all tasks share. It connects on first use."""

    def __init__(self, server: Server, dial: Callable[[], Awaitable[ClientT]]) -> None:
        self._server, self._dial = server, dial
        self._connected: ClientT | None = None
        self._dialling = asyncio.Lock()

    @asynccontextmanager
    async def use(self) -> AsyncIterator[ClientT]:
        """Yield the client. In the block, "file or directory not found" is raised as `Missing`."""
        client = self._connected or await self._connect()
        try:
            yield client
        except ServerRefused as error:
            if getattr(error, "code", None) in ("FNF", "DNF"):
                raise Missing(str(error)) from None
            raise
        except (ConnectionError, EOFError, TimeoutError, ProtocolViolation, asyncio.CancelledError):
            if client is self._connected:  # Any cleaning up will need one that works.
                await self.close()
            raise

    async def close(self) -> None:
        if client := self._connected:
            self._connected = None
            with suppress(*FAILURES):
                await client.close()

    async def _connect(self) -> ClientT:
        async with self._dialling:
            try:
                self._connected = self._connected or await self._dial()
            except BadRequest:
                raise
            except FAILURES as error:
                raise self._server.unreachable(error) from None
            return self._connected


class PooledServer(Location, Generic[ClientT]):
    """A location that is reached by such a connection. Its listings show where each link leads."""

    def __init__(self, server: Server, pool: ConnectionPool[ClientT]) -> None:
        self._server, self._pool = server, pool

    def show(self, path: Path) -> str:
        return self._server.url(path)

    async def true_path(self, path: Path) -> Path:
        for _ in range(_MAX_LINKS):
            item = newest(await self.find(path))
            if not item or item.kind is not Kind.LINK:
                return item.path if item else path
            path = resolve(item.path[:-1], item.target)
        raise LocationError(f"{self.show(path)} leads round in a circle of links.")

    async def close(self) -> None:
        await self._pool.close()
