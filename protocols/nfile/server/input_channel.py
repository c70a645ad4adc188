"""An input channel: the server sends a file or a listing on it."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Coroutine
from contextlib import aclosing
from typing import Any

from backends.errors import Damaged, StoreError
from backends.turns import take_turn
from protocols.lispm.openings import Opening
from protocols.nfile.codec.byte_stream_with_mark import frame
from protocols.nfile.codec.tokens import TOP_BEGIN, TOP_END
from protocols.nfile.server.channel import Channel
from protocols.nfile.token_stream import TokenStream

_LIST_BATCH = 32 * 1024
_MAX_UNREAD_MARKS = 256


class InputChannel(Channel):
    """Sends one file or listing at a time, from a background task."""

    unsafe = False
    sending = False
    """Whether a transfer has begun whose last octet has not been sent."""
    _identifier: bytes | None = None  # Sent after a mark, once the user has connected.
    _unread_marks = 0
    transfer: asyncio.Task[None]
    """The task of the latest transfer."""

    @property
    def active(self) -> bool:
        return self.sending or self.opening is not None

    def is_safe(self) -> bool:
        return not self.unsafe

    def send_file(self, opening: Opening, start: int, end: int, *, eof: bool) -> None:
        self.opening = opening
        self._begin(lambda wire: self._stream_file(wire, opening, start, end, eof))

    def send_list(self, elements: AsyncGenerator[bytes, None]) -> None:
        """Send `elements` as one top-level list, as fast as the user reads them."""
        self._begin(lambda wire: self._stream_list(wire, elements))

    def stop(self) -> None:
        """Free the channel. It is unsafe if that leaves a transfer unfinished."""
        self.unsafe |= self.sending
        self.opening, self.error, self.sending = None, None, False
        if self._identifier is None:
            self.close()
        else:
            self._begin(None)

    def resynchronize(self, identifier: bytes) -> None:
        """Stop any transfer, and send a mark and `identifier` without waiting for the user."""
        self._identifier = identifier
        if wire := self.connection.wire:
            self._send_identifier(wire)
            backed_up = wire.stream.transport.get_write_buffer_size()
            self._unread_marks = self._unread_marks + 1 if backed_up else 0
            if self._unread_marks > _MAX_UNREAD_MARKS:
                self.connection.close()
        self.stop()
        self.unsafe = False

    def _send_identifier(self, wire: TokenStream) -> None:
        if self._identifier is not None:
            self._trace("reply", "mark {}", self._identifier)
            wire.send_marked(self._identifier)
            self._identifier = None

    def _begin(self, transfer: Callable[[TokenStream], Coroutine[Any, Any, None]] | None) -> None:
        async def run() -> None:
            try:
                wire = await self.connection.established()
                self._send_identifier(wire)
                if transfer:
                    await transfer(wire)
            except OSError:
                self.connection.close()
            self.sending, self._task = False, None
            if self.opening and self.opening.direct:
                self.opening = None

        self.close()
        self.sending = transfer is not None
        self._task = self.transfer = self._spawn(run())

    async def _stream_file(
        self, wire: TokenStream, opening: Opening, at: int, end: int, eof: bool
    ) -> None:
        # Drain before each write and not after, so that the channel is free by the time
        # the user has the last octet (RFC 1037, note 2).
        length = end - at
        if not length:
            await wire.stream.drain()
            wire.send_data(b"", eof=eof)
        while at < end:
            try:
                async with aclosing(opening.chunks(at, end)) as chunks:
                    async for chunk in chunks:
                        await wire.stream.drain()
                        at += len(chunk)
                        wire.send_data(chunk, eof=eof and at == end)
            except StoreError as error:
                self._fail(error, wire, restartable=not isinstance(error, Damaged))
                await self._wait_until(lambda: not self.error)
        self._trace("reply", "{} octets, EOF" if eof else "{} octets", length)

    async def _stream_list(self, wire: TokenStream, elements: AsyncGenerator[bytes, None]) -> None:
        batch, count = bytearray([TOP_BEGIN]), 0
        try:
            async with aclosing(elements):
                async for element in elements:
                    batch += element
                    count += 1
                    if len(batch) >= _LIST_BATCH:
                        await wire.stream.drain()
                        wire.stream.write(frame(bytes(batch)))
                        batch.clear()
                    await take_turn(behind=True)
        except StoreError as error:
            # The list is left unterminated, so that the user cannot mistake it for complete.
            self._fail(error, wire, restartable=False)
            self.error, self.unsafe = None, True
            return
        batch.append(TOP_END)
        await wire.stream.drain()
        wire.stream.write(frame(bytes(batch)))
        self._trace("reply", "a list of {} elements", count)
