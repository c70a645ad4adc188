"""The base class of NFILE's data channels: the free and safe checks, and asynchronous errors."""

from abc import abstractmethod

from protocols.lispm.channel import BaseChannel, Spawn
from protocols.lispm.errors import Refusal
from protocols.lispm.openings import Opening
from protocols.nfile.codec.tokens import Keyword, show
from protocols.nfile.server.data_connection import DataConnection
from protocols.nfile.server.responder import Responder
from protocols.nfile.token_stream import TokenStream
from protocols.trace import Direction


class Channel(BaseChannel):
    """One direction of an NFILE data connection, named by its handle.

    This is not an `ABC`, whose slow `isinstance` each command would pay for every channel.
    """

    bad_continue_code = "BUG"

    def __init__(
        self, handle: bytes, connection: DataConnection, responder: Responder, spawn: Spawn
    ) -> None:
        super().__init__(spawn)
        self.handle = handle
        self.connection = connection
        self.interrupted_opening: Opening | None = None
        """The data stream opening that a resynchronization aborted. The user may still CLOSE it."""
        self._responder = responder

    @property
    def active(self) -> bool:
        return self.opening is not None

    @abstractmethod
    def is_safe(self) -> bool:
        """Return True if no data from an earlier transfer remains on the channel."""

    def require_free(self) -> None:
        if self.active:
            raise Refusal("BUG", f"The channel {show(self.handle)} is in use")
        if self.connection.broken:
            raise Refusal("NET", f"The data connection of {show(self.handle)} is broken")
        if not self.is_safe():
            raise Refusal("BUG", f"The channel {show(self.handle)} must be resynchronized first")
        self.interrupted_opening = None

    def require_no_error(self) -> None:
        if self.error:
            raise Refusal("EPC", f"An error is pending on the channel: {self.error}")

    def _fail(self, error: Exception, wire: TokenStream, *, restartable: bool) -> None:
        self.error, self._restartable = error, restartable
        description = self._responder.describe(error, restartable=restartable)
        self._responder.send(Keyword("ASYNC-ERROR"), self.handle, *description, wire=wire)
        self.wake_waiters()

    def _trace(self, direction: Direction, what: str, *values: object) -> None:
        if (client := self._responder.client).traced:
            client.trace(direction, f"on {show(self.handle)}: {what.format(*map(show, values))}")
