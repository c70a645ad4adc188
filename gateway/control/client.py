"""A connection to a gateway's control socket, with any number of calls in flight."""

import asyncio
import itertools
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from gateway.control import codec
from gateway.control.codec import OpeningState
from gateway.errors import GatewayError
from protocols.transports import unix

_STOPPED = "The gateway stopped before it had answered; run the command again."
_GARBLED = "The gateway's answer made no sense; if fsgate was upgraded, restart it."


class Connection:
    """The client's end of the control socket, which matches replies to calls by number."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.on_state: dict[int, Callable[[OpeningState], None]] = {}
        """For each open file's handle, a callback that is given its state after each call."""
        self._writer = writer
        self._numbers = itertools.count(1)
        self._waiting: dict[int, asyncio.Future[Any]] = {}
        self._failure: str | None = None
        self._receiver = asyncio.create_task(self._receive(reader))

    @classmethod
    async def open(cls, path: Path) -> Self | None:
        """Connect to the socket. Return None if no gateway is listening there."""
        try:
            connection = unix.connect(path)
        except PermissionError:
            raise GatewayError(f"{path} is another Unix user's; run this as that user.") from None
        if not connection:
            return None
        if os.geteuid() not in (0, path.stat().st_uid):
            connection.close()
            raise GatewayError(f"{path} is another Unix user's; run this as that user.")
        return cls(*await asyncio.open_unix_connection(sock=connection, limit=codec.BUFFER))

    async def close(self) -> None:
        """Disconnect, and wait until the gateway has released whatever was left open."""
        try:
            if not self._writer.is_closing():
                with suppress(OSError):
                    self._writer.write_eof()
            await self._receiver
        finally:
            self._writer.transport.abort()

    async def call(
        self, target: str | int, method: str, /, *arguments: Any, **keywords: Any
    ) -> Any:
        if self._failure:
            raise GatewayError(self._failure)
        number = next(self._numbers)
        message = codec.encode((number, target, method, arguments, keywords))
        if not self._writer.is_closing():
            self._writer.writelines(message)
        answer = self._waiting[number] = asyncio.get_running_loop().create_future()
        try:
            result = await answer
        finally:
            del self._waiting[number]
        if isinstance(result, Exception):
            raise result
        return result

    async def _receive(self, reader: asyncio.StreamReader) -> None:
        try:
            while True:
                self._deliver(*await codec.receive(reader))
        except (EOFError, OSError):
            self._failure = _STOPPED
        except (TypeError, ValueError):
            self._failure = _GARBLED
        for answer in self._waiting.values():
            if not answer.done():
                answer.set_result(GatewayError(self._failure))

    def _deliver(self, number: int, result: object, state: OpeningState | None) -> None:
        if state and (tell := self.on_state.get(state.handle)):
            tell(state)
        answer = self._waiting.get(number)
        if answer and not answer.done():
            answer.set_result(result)
