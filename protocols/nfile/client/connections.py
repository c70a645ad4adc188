"""The client's connections: transactions on the control connection, and a pool of channels."""

import asyncio
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from protocols.errors import ProtocolViolation
from protocols.nfile.client.responses import (
    FileInfo,
    NfileError,
    error_of,
    pairs_of,
    text_at,
    value_of,
)
from protocols.nfile.codec.byte_stream_with_mark import MARK
from protocols.nfile.codec.tokens import Keyword, Token, show
from protocols.nfile.token_stream import RESYNC_DUMMY, Event, TokenStream
from protocols.stream import Stream
from protocols.transports.chaosnet.link import Link
from protocols.transports.chaosnet.packets import MAX_DATA

_MEMORY_LIMIT = 16 * 1024 * 1024
_NESTING = 64
_UNSOLICITED = "NOTIFICATION", "ASYNC-ERROR"

Reply = asyncio.Future[list[Token]]


def keywords(names: Iterable[str]) -> list[Keyword]:
    return [Keyword(name.upper()) for name in names]


async def _open_data_stream(control: Stream, identifier: str) -> Stream:
    """Make the data connection that a connection identifier names (section 8.8)."""
    if isinstance(control, Link):
        return await control.host.call(control.peer, identifier[:MAX_DATA])
    port = identifier
    if not (port.isascii() and port.isdigit() and len(port) < 6 and int(port) < 2**16):
        raise ProtocolViolation(f"The server named {port[:80]!r} as a data port.")
    peer = control.transport.get_extra_info("peername")
    return await Stream.connect(peer[0] if isinstance(peer, tuple) else "127.0.0.1", int(port))


@dataclass(eq=False)
class Channel:
    """The client's end of one data channel."""

    handle: bytes
    direction: Literal["input", "output"]
    wire: TokenStream
    busy: bool = False
    unsafe: bool = False
    error: NfileError | None = None
    """The asynchronous error that is outstanding on an output channel."""
    error_arrived: asyncio.Event = field(default_factory=asyncio.Event)
    """Set while `error` is outstanding."""

    def clear_error(self) -> None:
        self.error = None
        self.error_arrived.clear()


class UserSide:
    """The client's control connection and data channels. Many tasks may send commands at once."""

    def __init__(self, stream: Stream, timeout: float | None) -> None:
        self.on_notification: Callable[[str], object] | None = None
        self.index_table: Sequence[str] = ()
        self.channels: dict[bytes, Channel] = {}
        self._wire = TokenStream(stream, _MEMORY_LIMIT, _NESTING)
        self._timeout = timeout
        self._numbers = itertools.count(1)
        self._replies: dict[bytes, Reply] = {}
        self._failure: Exception | None = None
        self._connecting = 0
        self._saturated = False
        self._freed = asyncio.Event()
        self._listener = asyncio.create_task(self._listen())

    def new_identifier(self, prefix: bytes) -> bytes:
        return b"%b%d" % (prefix, next(self._numbers))

    async def call(self, command: str, *arguments: object) -> list[Token]:
        """Send a command, and return what follows the transaction identifier in its response."""
        return await self.wait(self.send(command, *arguments))

    def send(self, command: str, *arguments: object) -> Reply:
        tid = self.new_identifier(b"t")
        self._wire.send_list(Keyword(command), tid, *arguments, more=bool(self._replies))
        return self._expect_reply(tid)

    async def wait(self, reply: Reply) -> list[Token]:
        async with asyncio.timeout(self._timeout):
            return await reply

    async def properties(
        self, handle: bytes | None, pathname: str | None, names: Sequence[str]
    ) -> FileInfo:
        values = await self.call("PROPERTIES", handle, pathname, None, keywords(names))
        if not values or not isinstance(element := values[0], list):
            raise ProtocolViolation("The server's PROPERTIES response has no property list.")
        settable = value_of(values[1]) if len(values) > 1 else ()
        pairs = pairs_of(element[1:], self.index_table)
        return FileInfo(text_at(element, 0), pairs, settable=settable or ())

    async def resynchronize(self) -> None:
        """Resynchronize the control connection (section 9.1)."""
        identifier = self.new_identifier(b"resync-")
        self._wire.send_marked(RESYNC_DUMMY, identifier)
        await self.wait(self._expect_reply(identifier))

    async def acquire(self, direction: Literal["input", "output"]) -> Channel:
        """Return a free and safe channel, which the caller must `release`.

        If the server has no more data connections, or ports for them, wait for one to be released.
        """
        while True:
            for channel in self.channels.values():
                if channel.direction == direction and not (channel.busy or channel.wire.broken):
                    channel.busy = True
                    if channel.unsafe:
                        await self._make_safe(channel)
                    return channel
            if self._failure:
                raise self._failure
            if self._saturated and self._may_come_free():
                async with asyncio.timeout(self._timeout):
                    await self._freed.wait()
                continue
            try:
                await self.add_data_connection()
            except NfileError as error:
                if error.code not in ("NER", "NET") or not self._may_come_free():
                    raise
                self._saturated = True

    def release(self, channel: Channel, *, safe: bool) -> None:
        channel.busy, channel.unsafe = False, not safe
        channel.clear_error()
        self._wake()

    async def add_data_connection(self) -> tuple[bytes, bytes]:
        self._connecting += 1
        try:
            return await self._connect()
        finally:
            self._connecting -= 1
            self._wake()

    async def _connect(self) -> tuple[bytes, bytes]:
        handles = self.new_identifier(b"in"), self.new_identifier(b"out")
        identifier = text_at(await self.call("DATA-CONNECTION", *handles), 0)
        async with asyncio.timeout(self._timeout):
            stream = await _open_data_stream(self._wire.stream, identifier)
        stream.patience = self._timeout
        wire = TokenStream(stream, _MEMORY_LIMIT, _NESTING, data_stream=True)
        self.channels[handles[0]] = Channel(handles[0], "input", wire)
        self.channels[handles[1]] = Channel(handles[1], "output", wire)
        return handles

    async def remove_data_connection(self, input_handle: bytes, output_handle: bytes) -> None:
        await self.call("UNDATA-CONNECTION", input_handle, output_handle)
        self._saturated = False
        del self.channels[input_handle]
        self.channels.pop(output_handle).wire.stream.abort()

    async def close(self) -> None:
        self._listener.cancel()
        self._fail(ConnectionResetError("The NFILE connection is closed."))
        await asyncio.wait([self._listener])

    async def _make_safe(self, channel: Channel) -> None:
        """Resynchronize a data channel (section 9.2)."""
        try:
            if channel.direction == "input":
                values = await self.call("RESYNCHRONIZE-DATA-CHANNEL", channel.handle)
                if not values or not isinstance(values[0], bytes):
                    raise ProtocolViolation("The server gave no identifier to resynchronize by.")
                await channel.wire.seek_mark(values[0])
            else:
                identifier = self.new_identifier(b"resync-")
                reply = self.send("RESYNCHRONIZE-DATA-CHANNEL", channel.handle, identifier)
                channel.wire.send_marked(b"DUMMY-IDENTIFIER", identifier)
                await self.wait(reply)
        except BaseException as error:
            self.release(channel, safe=False)
            if isinstance(error, Exception):
                channel.wire.stream.abort()
            raise
        channel.unsafe = False
        channel.clear_error()

    def _may_come_free(self) -> bool:
        return self._connecting > 0 or not all(c.wire.broken for c in self.channels.values())

    def _wake(self) -> None:
        self._freed.set()
        self._freed.clear()

    def _expect_reply(self, identifier: bytes) -> Reply:
        if self._failure:
            raise self._failure
        reply = self._replies[identifier] = asyncio.get_running_loop().create_future()
        return reply

    async def _listen(self) -> None:
        try:
            while True:
                self._dispatch(await self._wire.receive())
        except Exception as error:
            self._fail(error)

    def _dispatch(self, event: Event) -> None:
        match event:
            case list([Keyword() as name, bytes() as tid, *_]) if name not in _UNSOLICITED:
                self._resolve_reply(tid, error_of(event) if name == "ERROR" else event[2:])
            case [Keyword("NOTIFICATION"), *values]:
                if self.on_notification:
                    self.on_notification(text_at(values, 1))
            case [Keyword("ASYNC-ERROR"), bytes(handle), *_] if isinstance(event, list):
                if channel := self.channels.get(handle):
                    channel.error = error_of(event)
                    channel.error_arrived.set()
            case bytes(identifier):
                self._resolve_reply(identifier, [])
            case _ if event is not MARK:
                raise ProtocolViolation(f"The server sent {show(event)[:80]}, not a response.")

    def _resolve_reply(self, identifier: bytes, answer: list[Token] | Exception) -> None:
        reply = self._replies.pop(identifier, None)
        if reply is None:
            if isinstance(answer, Exception):
                raise answer  # The server could not tell which command it was refusing.
        elif not reply.done():
            if isinstance(answer, Exception):
                reply.set_exception(answer)
            else:
                reply.set_result(answer)

    def _fail(self, error: Exception) -> None:
        self._failure = self._failure or error
        for identifier in list(self._replies):
            self._resolve_reply(identifier, error)
        self._wake()
        self._wire.stream.abort()
        for channel in self.channels.values():
            channel.wire.stream.abort()
