"""Sending and receiving NFILE tokens on one connection, for both client and server.

The layers are token lists (section 11), over Byte Stream with Mark (section 12), over a `Stream`.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Iterator
from typing import TypeAlias

from backends.devices import Buffer
from backends.turns import take_turn
from protocols.nfile.codec.byte_stream_with_mark import (
    MARK,
    MARK_RECORD,
    MAX_RECORD,
    Mark,
    RecordReader,
    frame,
)
from protocols.nfile.codec.tokens import (
    Decoded,
    Keyword,
    TokenReader,
    data_prefix,
    encode,
    encode_list,
)
from protocols.stream import Stream
from protocols.transports.chaosnet.link import Framing, Link
from protocols.transports.chaosnet.packets import Opcode, Packet

Event: TypeAlias = "Decoded | Mark"

EOF = Keyword("EOF")
RESYNC_DUMMY = b"USER-RESYNC-DUMMY"

_EOF_RECORD = frame(encode(EOF))
_PER_RECORD = MAX_RECORD - len(data_prefix(MAX_RECORD))
_CONTROL_READ_SIZE = 16 * 1024
_STEPS_PER_TURN = 1024
_FIRST_STEPS = 128  # Fewer after a wait for input, since many connections may wake at once.
_MAX_UNSENT = 4096
_NOTHING = memoryview(b"")


class _ChaosFraming(Framing):
    """Converts between Chaosnet packets and records, so that higher layers see only records.

    On Chaosnet there are no records, and a mark is a packet of its own (section 12.1).
    """

    opcodes = (Opcode.DATA, Opcode.MARK, Opcode.EOF)

    def __init__(self) -> None:
        self._records = RecordReader()

    def octets(self, packet: Packet) -> bytes:
        return MARK_RECORD if packet.opcode == Opcode.MARK else frame(super().octets(packet))

    def packets(self, octets: Buffer) -> Iterator[tuple[int, Buffer]]:
        for piece in self._records.feed(bytes(octets)):
            yield (Opcode.MARK, b"") if piece is MARK else (Opcode.DATA, piece)


class TokenStream:
    """A control or data connection, as a queue of decoded events and methods to send tokens.

    Sending never waits and never leaves a record unfinished, so a cancellation is harmless.
    """

    def __init__(
        self, stream: Stream, limit: int, nesting: int, *, data_stream: bool = False
    ) -> None:
        if isinstance(stream, Link):
            stream.framing = _ChaosFraming()
        self.stream = stream
        self.events: deque[Event] = deque()
        """Decoded events that the caller has not yet consumed."""
        self.tokens = TokenReader(limit, nesting, data_stream=data_stream)
        self._data_stream = data_stream
        self._records = RecordReader()
        self._pieces: Iterator[memoryview | Mark] = iter(())
        self._piece: memoryview | Mark | None = None  # The next to be decoded.
        self._steps = _STEPS_PER_TURN
        self._unsent = b""

    @property
    def pending(self) -> bool:
        """Whether any received input, decoded or not, is still to be consumed."""
        return bool(self.events or self._piece is not None or self.stream.buffered)

    @property
    def in_record(self) -> bool:
        return self._records.in_record

    @property
    def in_transmission(self) -> bool:
        """Whether the peer is in the middle of a record, token or list."""
        return self._records.in_record or self.tokens.in_transmission

    @property
    def broken(self) -> bool:
        return self.stream.transport.is_closing()

    async def fill(self, limit: Callable[[], int] | None = None) -> None:
        """Wait for input and decode a bounded amount, which may or may not complete an event.

        `limit` is called after the wait, and returns the memory limit for a transmission.
        """
        if self._piece is None and not self.stream.buffered:
            self._steps = _FIRST_STEPS
        elif self._steps <= 0:
            await take_turn(behind=True)
            self._steps = _STEPS_PER_TURN
        if self._piece is None:
            data = await self.stream.read_some(2**30 if self._data_stream else _CONTROL_READ_SIZE)
            if not data:
                self.flush()
                self.stream.transport.close()
                raise ConnectionResetError("the other end closed the connection")
            self._pieces = self._records.feed(data)
            self._piece = next(self._pieces, None)
        if limit:
            self.tokens.limit = limit()
        while self._piece is not None and self._steps > 0:
            if self.events and not self._data_stream:
                return
            if self._piece is MARK:
                self.tokens.restart()
                self.events.append(MARK)
                rest, self._steps = _NOTHING, self._steps - 1
            else:
                found, rest, self._steps = self.tokens.feed(self._piece, self._steps)
                self.events += found
            self._piece = rest or next(self._pieces, None)

    async def receive(self) -> Event:
        while not self.events:
            await self.fill()
        return self.events.popleft()

    def join_data(self, first: memoryview) -> bytes:
        """Join `first` with the data events queued after it. One copy saves many small writes."""
        pieces = [first]
        while self.events and isinstance(piece := self.events[0], memoryview):
            pieces.append(piece)
            self.events.popleft()
        return b"".join(pieces)

    async def seek_mark(self, identifier: bytes) -> None:
        """Discard everything up to and including a mark that is followed by `identifier`."""
        marked = False
        while (event := await self.receive()) != identifier or not marked:
            marked = event is MARK

    def send_list(self, *values: object, more: bool = False) -> bytes:
        """Send a top-level list, and return its encoded octets.

        With `more`, the lists sent in one pass of the event loop are batched into one write.
        """
        data = frame(encode_list(values))
        first, self._unsent = not self._unsent, self._unsent + data
        if not more or len(self._unsent) > _MAX_UNSENT:
            self.flush()
        elif first:
            asyncio.get_running_loop().call_soon(self.flush)
        return data

    def flush(self) -> None:
        if data := self._unsent:
            self._unsent = b""
            self.stream.write(data)

    def send_marked(self, *identifiers: bytes) -> None:
        """Send a mark before each of these data tokens."""
        self.flush()
        self.stream.write(b"".join(MARK_RECORD + frame(encode(each)) for each in identifiers))

    def send_data(self, data: Buffer, *, eof: bool = False) -> None:
        """Send file data, one token per record, without copying it."""
        parts: list[Buffer] = []
        view = memoryview(data)
        for at in range(0, len(view), _PER_RECORD):
            piece = view[at : at + _PER_RECORD]
            prefix = data_prefix(len(piece))
            parts += ((len(prefix) + len(piece)).to_bytes(2, "big") + prefix, piece)
        if eof:
            parts.append(_EOF_RECORD)
        if parts:
            self.stream.writelines(parts)
