"""An output channel: the server receives a file on it, as data, an EOF and a mark.

The user sends exactly one mark to end each opening, and one at each change of byte size. Counting
marks keeps one file's data out of the next. QFILE cannot resynchronize, so when the count is in
doubt the channel takes no more files.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from backends.errors import NoRoom, StoreError
from protocols.lispm.errors import Refusal
from protocols.lispm.openings import Opening
from protocols.qfile.codec.messages import Message
from protocols.qfile.codec.words import from_words
from protocols.qfile.server.channel import Channel
from protocols.transports.chaosnet.link import Link
from protocols.transports.chaosnet.packets import Opcode, Packet

_MARK_TIMEOUT = 5
"""Seconds of silence after which the server assumes that an aborted transfer has no mark."""
_ACK_TIMEOUT = 3
"""Seconds that a version 0 user has to read an asynchronous mark, before it is taken for CFTP."""


class OutputChannel(Channel):
    """Writes incoming data to the bound opening, and matches each mark to its command."""

    aborted = False
    """Whether DELETE has aborted the transfer, so that CLOSE must store nothing."""
    error_unread = False
    """Whether the transfer was given up because the user does not read asynchronous marks."""
    _eof_received = False  # Whether this opening's EOF has arrived.
    _mark_received = False  # Whether a mark has come that no command has yet used.
    _stale_mark = False  # Whether a closed transfer's mark is still to come.
    _open_refused = False  # Whether the latest OPEN failed to bind the channel.
    _packets = 0
    _received = 0

    async def prepare_for_open(self) -> None:
        """Before an OPEN, wait for the last transfer's mark. Raise if the channel is not free."""
        refused, self._open_refused = self._open_refused, True
        self.require_free()
        cleared = await self._wait_or_idle(lambda: not self._stale_mark, _MARK_TIMEOUT)
        # Data that is already waiting may have been sent for the refused OPEN.
        self.out_of_sync |= not cleared or (refused and self.connection.pending)
        self.require_free()

    def bind(self, request: Message, opening: Opening) -> None:
        self.request, self.opening, self.active = request, opening, True
        self.error_unread = self._eof_received = self._open_refused = False
        self._received = 0
        self._task = self._task or self._spawn(self._receive())
        self.wake_waiters()

    async def abort(self) -> None:
        """Abort the opening, leaving the file unchanged. The rest of its data is discarded."""
        self.aborted = True
        self.wake_waiters()
        if self.opening:
            await self.opening.abort()

    async def consume_mark(self) -> None:
        """Wait until the data before the next mark has been written, and then resume reading."""
        await self._await_mark()
        self._mark_received = False
        self.wake_waiters()

    async def await_whole_file(self) -> None:
        await self._await_mark()
        self.out_of_sync |= not self._eof_received  # The mark may belong to another command.
        self.require_eof()

    def require_eof(self) -> None:
        if self.error:
            raise self.error
        if not self._eof_received:
            raise Refusal("MSC", "The transfer ended with no EOF, so the file was not stored")

    def release(self) -> None:
        self._stale_mark, self._mark_received = not self._mark_received, False
        self.opening, self.active, self.error, self.aborted = None, False, None, False
        self.wake_waiters()

    async def _await_mark(self) -> None:
        seconds = self._responder.client.site.limits.request_timeout
        if not await self._wait_or_idle(lambda: self._mark_received or self.error, seconds):
            self.out_of_sync = True
            raise Refusal("NET", "No mark came on the data connection")
        if self.error:
            raise self.error

    async def _wait_or_idle(self, condition: Callable[[], object], seconds: float) -> bool:
        """Wait for `condition`. Return False if no packet is read for `seconds`."""
        packets = None
        while not condition() and packets != self._packets:
            packets = self._packets
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._wait_until(condition)
        return bool(condition())

    async def _receive(self) -> None:
        try:
            link = await self.connection.established()
            while True:
                await self._wait_until(
                    lambda: self._stale_mark or (self.active and not self._mark_received)
                )
                packet = await link.receive_joined()
                self._packets += 1
                await self._handle_packet(packet)
        except OSError as cause:
            self.connection.close()
            self._stale_mark = False
            self.wake_waiters()
            if self.opening and not self.aborted and (self._restartable or not self.error):
                await self._fail_transfer(Refusal("NET", f"The data connection failed: {cause}"))

    async def _handle_packet(self, packet: Packet) -> None:
        opening = self.opening
        if packet.opcode == Opcode.MARK:  # ITS leaves stale data in this and in EOF.
            self._trace("request", "mark")
            self._mark_received, self._stale_mark = not self._stale_mark, False
            self.wake_waiters()
        elif not opening or self.aborted or self.error:
            return
        elif self._eof_received and packet.opcode != Opcode.EOF:
            self.out_of_sync = True
            await self._fail_transfer(Refusal("IDO", "Data came between the EOF and the mark"))
        elif packet.opcode == Opcode.EOF:
            self._trace("request", f"{self._received} octets, EOF")
            self._eof_received = True
        elif packet.opcode != (Opcode.WORDS if opening.byte_size else Opcode.DATA):
            await self._fail_transfer(
                Refusal("IDO", f"Opcode {packet.opcode:o} is not this file's")
            )
        elif size := opening.byte_size:
            await self._write(opening, from_words(packet.data, size))
        else:
            await self._write(opening, packet.data)

    async def _write(self, opening: Opening, data: bytes) -> None:
        def wanted() -> bool:
            return self.opening is opening and not self.aborted

        while wanted() and not self.error:
            try:
                await opening.write(data)
            except StoreError as error:
                if wanted() and not isinstance(error, NoRoom):
                    await self._fail_transfer(error)
                elif wanted():
                    self._fail(error, self._responder.control, restartable=True)
                    if await self._user_reads_error():
                        await self._wait_until(lambda: not (self.error and wanted()))
                    elif wanted():
                        self._restartable = False
                        await opening.abort()
            else:
                self._received += len(data)
                return

    async def _fail_transfer(self, error: Exception) -> None:
        assert self.opening
        self._fail(error, self._responder.control, restartable=False)
        await self.opening.abort()
        await self._user_reads_error()

    async def _user_reads_error(self) -> bool:
        """Return True if the user reads the asynchronous mark. CFTP cannot while it is sending."""
        opening = self.opening
        if not self._responder.version and not await has_read(
            self._responder.control, _ACK_TIMEOUT
        ):
            self.error_unread = self.opening is opening and self.error is not None
            return not self.error_unread
        return True


async def has_read(link: Link, seconds: float) -> bool:
    """Return True if the user acknowledges everything sent on `link` within `seconds`."""
    try:
        async with asyncio.timeout(seconds):
            await link.acknowledged()
    except OSError:
        return False
    return True
