"""The QFILE client's control connection, and its pool of data connections."""

import asyncio
import itertools
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from protocols.errors import ClientError, ProtocolViolation, ServerRefused
from protocols.qfile.codec.messages import BadMessage, Message, decode, encode
from protocols.trace import printable
from protocols.transports.chaosnet.link import Link
from protocols.transports.chaosnet.packets import Opcode, Packet

_handles = itertools.cycle(range(0x10000))
"""Handle numbers, shared by all sessions: an output handle is also a Chaosnet contact name."""


class QfileError(ServerRefused):
    """An error reply, or an asynchronous mark."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(f"{message} ({code})")
        self.code = code
        self.message = message


def message_of(packet: Packet) -> Message:
    try:
        return decode(packet.data)
    except BadMessage:
        raise ProtocolViolation(f"The server sent {packet.data[:80]!r}, not a reply.") from None


def error_of(message: Message) -> QfileError:
    code, _severity, *text = *message.words, "", ""
    return QfileError(code, printable(" ".join(" ".join((*text, *message.lines)).split())))


@dataclass(eq=False)
class DataConnection:
    """The client's end of a data connection, with its input and output handles."""

    link: Link
    input: str
    output: str
    error: asyncio.Future[QfileError] = field(default_factory=asyncio.Future)
    """The error in an asynchronous mark for the output handle, sent on the control connection."""


class Session:
    """The client's connections. Many tasks may send commands; each transfer has its own link."""

    def __init__(self, link: Link, timeout: float | None) -> None:
        self._link = link
        self._timeout = timeout
        self._tids = itertools.cycle(range(1, 10_000))  # Only five characters are significant.
        self._replies: dict[str, asyncio.Future[Message]] = {}
        self._connections: dict[str, DataConnection] = {}
        self._idle: list[DataConnection] = []
        self._failure: Exception | None = None
        self._listener = asyncio.create_task(self._listen())

    async def call(
        self, command: str, handle: str = "", words: Iterable[str] = (), lines: Iterable[str] = ()
    ) -> Message:
        """Send a command and return its reply. Raises `QfileError`."""
        if self._failure:
            raise self._failure
        tid = next(f"T{n}" for n in self._tids if f"T{n}" not in self._replies)
        data = encode(Message(tid, handle, command, (*words,), (*lines,)))
        # ITS refuses CREATE-LINK if its last line is ended, and the others if theirs is not.
        self._link.send(Opcode.DATA, data[:-1] if command == "CREATE-LINK" else data)
        reply = self._replies[tid] = asyncio.Future[Message]()
        async with asyncio.timeout(self._timeout):
            message = await reply
        if message.command == "ERROR":
            raise error_of(message)
        return message

    async def acquire(self) -> DataConnection:
        """Return an idle data connection, which the caller must `release` or `discard`."""
        while self._idle:
            if not (connection := self._idle.pop()).link.closed:
                return connection
            del self._connections[connection.output]
        number = next(_handles)
        handles = f"I{number:04X}", f"O{number:04X}"
        called: asyncio.Future[Link] = asyncio.Future()

        def answer(link: Link) -> None:
            if link.peer != self._link.peer or called.done():
                return link.abort()
            link.patience = self._timeout
            self._connections[handles[1]] = DataConnection(link, *handles)
            return called.set_result(link)

        stop_listening = self._link.host.listen(handles[1], answer)
        try:
            await self.call("DATA-CONNECTION", "", handles)
            either = called, self._listener
            await asyncio.wait(either, timeout=self._timeout, return_when=asyncio.FIRST_COMPLETED)
        finally:
            stop_listening()
        if not called.done():
            raise self._failure or TimeoutError()
        return self._connections[handles[1]]

    def release(self, connection: DataConnection) -> None:
        self._idle.append(connection)

    async def discard(self, connection: DataConnection) -> None:
        """Close a data connection that has no file open, but may still deliver stale packets."""
        try:
            with suppress(QfileError):
                await self.call("UNDATA-CONNECTION", connection.input)
        finally:
            del self._connections[connection.output]
            connection.link.abort()

    def abort(self, error: Exception | None = None) -> None:
        """End the session at once. The server aborts any files that are still open."""
        self._failure = self._failure or error or ConnectionResetError("The session is closed.")
        for reply in self._replies.values():
            if not reply.done():
                reply.set_exception(self._failure)
        self._replies.clear()
        # Abort the control connection first, or the server may take a partial file as complete.
        for link in (self._link, *(each.link for each in self._connections.values())):
            link.abort()

    async def close(self) -> None:
        self.abort()
        await asyncio.wait([self._listener])

    async def _listen(self) -> None:
        try:
            while (packet := await self._link.receive()).opcode != Opcode.EOF:
                self._dispatch(packet)
            self.abort(ConnectionResetError("The server ended the session."))
        except (ClientError, OSError) as error:
            self.abort(error)

    def _dispatch(self, packet: Packet) -> None:
        if packet.opcode == Opcode.ASYNC_MARK:
            mark = message_of(packet)
            connection = self._connections.get(mark.handle)
            if connection and not connection.error.done():
                connection.error.set_result(error_of(mark))
        elif packet.opcode == Opcode.DATA:  # Any other is a notice for a person, such as "down".
            message = message_of(packet)
            if (reply := self._replies.pop(message.tid, None)) is None:
                raise ProtocolViolation(f"The server answered no command with {message}.")
            if not reply.done():
                reply.set_result(message)
