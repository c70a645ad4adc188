"""The QFILE server's data connection, and the base class of its two channels."""

import asyncio
from contextlib import suppress

from protocols.lispm.channel import BaseChannel, Spawn
from protocols.lispm.errors import Refusal
from protocols.qfile.codec.messages import Message
from protocols.qfile.server.responder import Responder
from protocols.trace import Direction
from protocols.transports.chaosnet.link import Link


class DataConnection:
    """A data connection, which the server opens by calling the user back at `contact`.

    It has no time-out: a user may pause in mid-file, and Chaosnet's probes find a host that died.
    """

    def __init__(self, responder: Responder, contact: str, spawn: Spawn) -> None:
        self._link: Link | None = None
        self._calling = spawn(self._call(responder, contact))

    @property
    def broken(self) -> bool:
        return self._link.closed if self._link else self._calling.done()

    @property
    def pending(self) -> bool:
        return bool(self._link and self._link.pending)

    async def established(self) -> Link:
        if not self._calling.done():
            await asyncio.wait([self._calling])
        if self._link is None:
            raise ConnectionError("the user did not answer our call")
        return self._link

    def withdraw(self) -> None:
        if self._link:
            self._link.withdraw()

    def close(self) -> None:
        self._calling.cancel()
        if self._link:
            self._link.abort()

    async def _call(self, responder: Responder, contact: str) -> None:
        with suppress(OSError):
            self._link = await responder.control.host.call(responder.control.peer, contact)


class Channel(BaseChannel):
    """One direction of a QFILE data connection, named by its handle."""

    bad_continue_code = "CCC"
    request: Message
    """The command that began the present transfer."""
    out_of_sync = False
    """Whether the count of marks is in doubt, so that the channel may carry no other file."""

    def __init__(
        self, handle: str, connection: DataConnection, responder: Responder, spawn: Spawn
    ) -> None:
        super().__init__(spawn)
        self.handle = handle
        self.connection = connection
        self.active = False
        """Whether a file or a listing is open on the channel."""
        self._responder = responder

    def require_free(self) -> None:
        if self.active:
            raise Refusal("BUG", f"The channel {self.handle} is in use")
        if self.connection.broken:
            raise Refusal("NET", f"The data connection of {self.handle} is broken; connect again")
        if self.out_of_sync:
            raise Refusal("NET", f"{self.handle} is out of step; close all files and try again")

    def require_active(self) -> None:
        if not self.active:
            raise Refusal("CNO", f"Nothing is open on {self.handle}")

    def _fail(self, error: Exception, link: Link, *, restartable: bool) -> None:
        self.error, self._restartable = error, restartable
        self._responder.send_async_mark(link, self.request, error, restartable=restartable)
        self.wake_waiters()

    def _trace(self, direction: Direction, what: str) -> None:
        if (client := self._responder.client).traced:
            client.trace(direction, f"on {self.handle}: {what}")
