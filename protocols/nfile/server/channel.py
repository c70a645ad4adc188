"""What the server's data channels share (section 4). Each has a task, so that none blocks another.

Input and output are named from the user's side: an input channel is one on which we send.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from typing import Any

from protocols.lispm.errors import Refusal
from protocols.lispm.openings import Opening
from protocols.nfile.codec.tokens import Keyword, show
from protocols.nfile.server.data_connection import DataConnection
from protocols.nfile.server.responder import Responder
from protocols.nfile.token_stream import TokenStream
from protocols.trace import Direction

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]


class Channel(ABC):
    def __init__(
        self, handle: bytes, connection: DataConnection, responder: Responder, spawn: Spawn
    ) -> None:
        self.handle = handle
        self.connection = connection
        self.opening: Opening | None = None
        self.cut_off: Opening | None = None
        """The data stream opening that a resynchronization ended, which may yet be sent a CLOSE."""
        self.error: Exception | None = None
        """The asynchronous error that is outstanding (section 10.3)."""
        self._restartable = False
        self._responder = responder
        self._spawn = spawn
        self._changed = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    @property
    def active(self) -> bool:
        return self.opening is not None

    @abstractmethod
    def is_safe(self) -> bool:
        """Whether nothing is left on it of any earlier transfer."""

    def require_free(self) -> None:
        if self.active:
            raise Refusal("BUG", f"The channel {show(self.handle)} is in use")
        if self.connection.broken:
            raise Refusal("NET", f"The data connection of {show(self.handle)} is broken")
        if not self.is_safe():
            raise Refusal("BUG", f"The channel {show(self.handle)} must be resynchronized first")
        self.cut_off = None

    def require_no_error(self) -> None:
        if self.error:
            raise Refusal("EPC", f"An error is pending on the channel: {self.error}")

    def resume(self) -> None:
        if not self.error:
            raise Refusal("BUG", "No asynchronous error is outstanding on the channel")
        if not self._restartable:
            raise Refusal("BUG", f"The error is not restartable: {self.error}")
        self.error = None
        self.notify()

    def notify(self) -> None:
        """Have everything that waits on this channel look again."""
        self._changed.set()
        self._changed.clear()

    def close(self) -> None:
        if self._task:
            self._task.cancel()
            self._task = None

    async def _until(self, condition: Callable[[], object]) -> None:
        while not condition():
            await self._changed.wait()

    def _fail(self, error: Exception, wire: TokenStream, *, restartable: bool) -> None:
        self.error, self._restartable = error, restartable
        description = self._responder.describe(error, restartable=restartable)
        self._responder.send(Keyword("ASYNC-ERROR"), self.handle, *description, wire=wire)
        self.notify()

    def _trace(self, direction: Direction, what: str, *values: object) -> None:
        if (client := self._responder.client).traced:
            client.trace(direction, f"on {show(self.handle)}: {what.format(*map(show, values))}")
