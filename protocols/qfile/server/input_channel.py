"""An input channel: the server sends a file or a listing on it, and a mark wherever it stops."""

from collections.abc import AsyncGenerator, Callable, Coroutine
from contextlib import aclosing
from typing import Any

from backends.errors import Damaged, StoreError
from backends.turns import take_turn
from protocols.lispm.errors import Refusal
from protocols.lispm.openings import Opening
from protocols.qfile.codec.messages import Message
from protocols.qfile.codec.words import to_words
from protocols.qfile.server.channel import Channel
from protocols.transports.chaosnet.link import Link
from protocols.transports.chaosnet.packets import MAX_DATA, Opcode

_CHUNK_SIZE = 16 * MAX_DATA

Transfer = Callable[[Link], Coroutine[Any, Any, None]]


class InputChannel(Channel):
    """Sends one file or listing at a time, from a background task."""

    _marks_due = 0  # Marks to send before any more data.
    _eof_queued = False  # Whether an EOF may still be in the send queue, behind its data.

    def send_file(self, request: Message, opening: Opening) -> None:
        self.request, self.opening, self.active = request, opening, True
        self._begin(lambda link: self._stream_file(link, opening))

    def send_text(self, request: Message, pieces: AsyncGenerator[bytes, None]) -> None:
        self.request, self.active = request, True
        self._begin(lambda link: self._stream_text(link, pieces))

    def restart(self, opening: Opening) -> None:
        """Send a mark, and then the file from its new position."""
        self._stop(lambda link: self._stream_file(link, opening))

    def release(self) -> None:
        """Free the channel, and send the mark that follows a CLOSE."""
        self.opening, self.active = None, False
        self._stop(None)

    def _stop(self, then: Transfer | None) -> None:
        if not self._eof_queued:  # Or else part of a file would be followed by its EOF.
            self.connection.withdraw()
        self.error = None
        self._marks_due += 1
        self._begin(then)

    def _begin(self, transfer: Transfer | None) -> None:
        async def run() -> None:
            try:
                link = await self.connection.established()
                while self._marks_due:
                    await link.drain()
                    link.send(Opcode.MARK)
                    self._marks_due -= 1
                    self._trace("reply", "mark")
                self._eof_queued &= link.transport.get_write_buffer_size() > 0
                if transfer:
                    await transfer(link)
            except OSError as cause:
                self.connection.close()
                if self.active:
                    self.error = Refusal("NET", f"The data connection failed: {cause}")
                    self._restartable = False
                if self.opening:
                    await self.opening.abort()

        self.close()
        self._task = self._spawn(run())

    async def _stream_file(self, link: Link, opening: Opening) -> None:
        size, at, unsent = opening.byte_size, opening.position, b""
        length = opening.size - at
        length += -length % opening.width
        end, opcode = at + length, Opcode.WORDS if size else Opcode.DATA
        while at < end:
            try:
                async with aclosing(opening.chunks(at, end)) as chunks:
                    async for chunk in chunks:
                        for start in range(0, len(chunk), _CHUNK_SIZE):
                            unsent += chunk[start : start + _CHUNK_SIZE]
                            whole = len(unsent) - len(unsent) % MAX_DATA
                            await self._send(link, opcode, unsent[:whole], size)
                            unsent = unsent[whole:]
                        at += len(chunk)
            except StoreError as error:
                self._fail(error, link, restartable=not isinstance(error, Damaged))
                await self._wait_until(lambda: not self.error)
        await self._send(link, opcode, unsent, size)
        link.send(Opcode.EOF)
        self._eof_queued = True
        self._trace("reply", f"{length} octets, EOF")

    async def _stream_text(self, link: Link, pieces: AsyncGenerator[bytes, None]) -> None:
        unsent, length = b"", 0
        try:
            async with aclosing(pieces):
                async for piece in pieces:
                    unsent, length = unsent + piece, length + len(piece)
                    whole = len(unsent) - len(unsent) % MAX_DATA
                    await self._send(link, Opcode.DATA, unsent[:whole])
                    unsent = unsent[whole:]
                    await take_turn(behind=True)
        except StoreError as error:
            # No EOF follows, so that the user cannot mistake the listing for complete.
            self._fail(error, link, restartable=False)
            return
        await self._send(link, Opcode.DATA, unsent)
        link.send(Opcode.EOF)
        self._eof_queued = True
        self._trace("reply", f"a listing of {length} octets, EOF")

    async def _send(self, link: Link, opcode: Opcode, data: bytes, size: int | None = None) -> None:
        if data:
            await link.drain()
            link.send(opcode, to_words(data, size) if size else data)
