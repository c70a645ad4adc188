"""What NFILE's input and output channels share: being free and safe, and reporting errors."""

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
    """It is no `ABC`, whose slow `isinstance` each command would pay for every channel."""

    cannot_continue = "BUG"

    def __init__(
        self, handle: bytes, connection: DataConnection, responder: Responder, spawn: Spawn
    ) -> None:
        super().__init__(spawn)
        self.handle = handle
        self.connection = connection
        self.cut_off: Opening | None = None
        """The data stream opening that a resynchronization ended, which may yet be sent a CLOSE."""
        self._responder = responder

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

    def _fail(self, error: Exception, wire: TokenStream, *, restartable: bool) -> None:
        self.error, self._restartable = error, restartable
        description = self._responder.describe(error, restartable=restartable)
        self._responder.send(Keyword("ASYNC-ERROR"), self.handle, *description, wire=wire)
        self.notify()

    def _trace(self, direction: Direction, what: str, *values: object) -> None:
        if (client := self._responder.client).traced:
            client.trace(direction, f"on {show(self.handle)}: {what.format(*map(show, values))}")
