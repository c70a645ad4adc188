"""Token lists over Byte Stream with Mark over a `Stream`: one connection, for either side."""

from collections import deque
from typing import TypeAlias

from backends.devices import Buffer
from protocols.nfile.codec.byte_stream_with_mark import (
    MARK,
    MARK_RECORD,
    MAX_RECORD,
    Mark,
    RecordReader,
    frame,
)
from protocols.nfile.codec.tokens import (
    Found,
    Keyword,
    TokenReader,
    data_prefix,
    encode,
    encode_list,
)
from protocols.stream import Stream

Event: TypeAlias = "Found | Mark"

EOF = Keyword("EOF")
RESYNC_DUMMY = b"USER-RESYNC-DUMMY"

_EOF_RECORD = frame(encode(EOF))
_PER_RECORD = MAX_RECORD - len(data_prefix(MAX_RECORD))
_CONTROL_BITE = 16 * 1024  # Parsed in one go, so it bounds how long other clients wait.


class TokenStream:
    """Sending never waits and never leaves a record unfinished, so a cancellation is harmless."""

    def __init__(
        self, stream: Stream, limit: int, nesting: int, *, data_stream: bool = False
    ) -> None:
        self.stream = stream
        self.events: deque[Event] = deque()
        """What has been decoded and not yet taken."""
        self._bite = 2**30 if data_stream else _CONTROL_BITE
        self._records = RecordReader()
        self._tokens = TokenReader(limit, nesting, data_stream=data_stream)

    @property
    def in_transmission(self) -> bool:
        """Whether the peer has begun something that it has yet to finish."""
        return self._records.in_record or self._tokens.in_transmission

    @property
    def broken(self) -> bool:
        return self.stream.transport.is_closing()

    async def fill(self) -> None:
        """Wait for input and decode it, which may or may not complete an event."""
        data = await self.stream.read_some(self._bite)
        if not data:
            self.stream.transport.close()
            raise ConnectionResetError("the other end closed the connection")
        for piece in self._records.feed(data):
            if piece is MARK:
                self._tokens.restart()
                self.events.append(MARK)
            else:
                self.events += self._tokens.feed(piece)

    async def receive(self) -> Event:
        while not self.events:
            await self.fill()
        return self.events.popleft()

    async def seek_mark(self, identifier: bytes) -> None:
        """Discard everything up to and including a mark that is followed by `identifier`."""
        marked = False
        while (event := await self.receive()) != identifier or not marked:
            marked = event is MARK

    def send_list(self, *values: object) -> bytes:
        """Send a top-level list, and return the octets that carried it."""
        data = frame(encode_list(values))
        self.stream.write(data)
        return data

    def send_marked(self, *identifiers: bytes) -> None:
        """Send a mark before each of these data tokens."""
        self.stream.write(b"".join(MARK_RECORD + frame(encode(each)) for each in identifiers))

    def send_data(self, data: Buffer, *, eof: bool = False) -> None:
        """Send file data, a token to each record, without copying it."""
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
