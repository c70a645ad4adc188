"""A logon to an NFILE or QFILE server, which is made again after it has broken."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Generic, Protocol, TypeVar

from gateway.locations.errors import FAILURES, BadRequest, Missing
from gateway.locations.url import Server
from protocols.errors import ProtocolViolation, ServerRefused


class _Client(Protocol):
    async def close(self) -> None: ...


ClientT = TypeVar("ClientT", bound=_Client, covariant=True)


class Line(Generic[ClientT]):
    def __init__(self, server: Server, dial: Callable[[], Awaitable[ClientT]]) -> None:
        self._server, self._dial = server, dial
        self._connected: ClientT | None = None
        self._dialling = asyncio.Lock()

    @asynccontextmanager
    async def use(self) -> AsyncIterator[ClientT]:
        """The client. Within the block, the codes for what does not exist become `Missing`."""
        async with self._dialling:
            if not (client := self._connected):
                try:
                    client = self._connected = await self._dial()
                except BadRequest:
                    raise
                except FAILURES as error:
                    raise self._server.unreachable(error) from None
        try:
            yield client
        except ServerRefused as error:
            if getattr(error, "code", None) in ("FNF", "DNF"):
                raise Missing(str(error)) from None
            raise
        except (ConnectionError, EOFError, TimeoutError, ProtocolViolation):
            if client is self._connected:
                await self.close()
            raise

    async def close(self) -> None:
        if client := self._connected:
            self._connected = None
            with suppress(*FAILURES):
                await client.close()
