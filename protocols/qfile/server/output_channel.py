"""An output channel: the server receives a file on it, as data, an EOF and a mark.

Every opening is ended by exactly one mark, and so is each byte size but its last. Counting them
keeps one file's data out of the next. Where the count is in doubt there is no way to
resynchronize, so the data connection is closed.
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

_FOR_STALE_MARK = 5
"""The seconds of silence after which an aborted transfer is taken to have no mark."""
_FOR_NOTICE = 3
"""How long a user of version 0 has to read an asynchronous mark, before it is taken for CFTP."""


class OutputChannel(Channel):
    doubtful = False
    """Whether a refused command may have brought a mark."""
    aborted = False
    """Whether DELETE has come, so that CLOSE is to keep nothing."""
    unheard = False
    """Whether the transfer was given up because the user does not read asynchronous marks."""
    _ended = False  # Whether the EOF has come.
    _marked = False  # Whether a mark has come that no command has yet used.
    _stale = False  # Whether the mark of a transfer that has been closed is still to come.
    _refused = False  # Whether an OPEN has come since the last that succeeded.
    _packets = 0
    _received = 0

    async def make_ready(self) -> None:
        """Before an OPEN, see the last of the transfer before."""
        refused, self._refused = self._refused, True
        self.require_free()
        self.aborted = False
        cleared = await self._unless_silent(lambda: not self._stale, _FOR_STALE_MARK)
        if not cleared or (refused and self.connection.pending):  # It may be that OPEN's data.
            self.connection.close()
        self.require_free()

    def bind(self, request: Message, opening: Opening) -> None:
        self.request, self.opening, self.active = request, opening, True
        self.unheard = self._ended = self._refused = False
        self._received = 0
        self._task = self._task or self._spawn(self._receive())
        self.notify()

    async def abort(self) -> None:
        """Let the file go, as it was. The rest of its data is discarded."""
        self.aborted = True
        self.notify()
        if self.opening:
            await self.opening.abort()

    async def pass_mark(self) -> None:
        """Wait until all before the next mark has been written, and then read on."""
        await self._await_mark()
        self._marked = False
        self.notify()

    async def await_whole_file(self) -> None:
        await self._await_mark()
        self.doubtful |= not self._ended  # The mark may have been meant for something else.
        self.require_eof()

    def require_eof(self) -> None:
        if self.error:
            raise self.error
        if not self._ended:
            raise Refusal("MSC", "The transfer ended with no EOF, so the file was not stored")

    def release(self) -> None:
        self._stale, self._marked = not self._marked, False
        self.opening, self.active, self.error, self.aborted = None, False, None, False
        if self.doubtful:
            self.connection.close()
        self.notify()

    async def _await_mark(self) -> None:
        seconds = self._responder.client.site.limits.request_timeout
        if not await self._unless_silent(lambda: self._marked or self.error, seconds):
            self.doubtful = True
            raise Refusal("NET", "No mark came on the data connection")
        if self.error:
            raise self.error

    async def _unless_silent(self, condition: Callable[[], object], seconds: float) -> bool:
        """Wait for `condition`. False if no packet has meanwhile been read for so long."""
        packets = None
        while not condition() and packets != self._packets:
            packets = self._packets
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._until(condition)
        return bool(condition())

    async def _receive(self) -> None:
        try:
            link = await self.connection.established()
            while True:
                await self._until(lambda: self._stale or (self.active and not self._marked))
                under_way = self.active and self._received
                try:
                    packet = await link.receive_joined()
                except TimeoutError:
                    if under_way and self.active and not self._ended:
                        raise
                else:
                    self._packets += 1
                    await self._take(packet)
        except OSError as cause:
            self.connection.close()
            self._stale = False
            self.notify()
            if self.opening and not self.aborted and (self._restartable or not self.error):
                await self._break_off(Refusal("NET", f"The data connection failed: {cause}"))

    async def _take(self, packet: Packet) -> None:
        opening = self.opening
        if packet.opcode == Opcode.MARK:  # ITS leaves stale data in this and in EOF.
            self._trace("request", "mark")
            self._marked, self._stale = not self._stale, False
            self.notify()
        elif not opening or self.aborted or self.error:
            return
        elif self._ended and packet.opcode != Opcode.EOF:
            self.doubtful = True
            await self._break_off(Refusal("IDO", "Data came between the EOF and the mark"))
        elif packet.opcode == Opcode.EOF:
            self._trace("request", f"{self._received} octets, EOF")
            self._ended = True
        elif packet.opcode != (Opcode.WORDS if opening.byte_size else Opcode.DATA):
            await self._break_off(Refusal("IDO", f"Opcode {packet.opcode:o} is not this file's"))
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
                    await self._break_off(error)
                elif wanted():
                    self._fail(error, self._responder.control, restartable=True)
                    if await self._noticed():
                        await self._until(lambda: not (self.error and wanted()))
                    elif wanted():
                        self._restartable = False
                        await opening.abort()
            else:
                self._received += len(data)
                return

    async def _break_off(self, error: Exception) -> None:
        assert self.opening
        self._fail(error, self._responder.control, restartable=False)
        await self.opening.abort()
        await self._noticed()

    async def _noticed(self) -> bool:
        """Whether the user reads the asynchronous mark. CFTP cannot until its data is taken."""
        opening = self.opening
        if not self._responder.version and not await has_read(self._responder.control, _FOR_NOTICE):
            self.unheard = self.opening is opening and self.error is not None
            return not self.unheard
        return True


async def has_read(link: Link, seconds: float) -> bool:
    """Whether the user reads, within so long, all that has been sent."""
    try:
        async with asyncio.timeout(seconds):
            await link.acknowledged()
    except OSError:
        return False
    return True
