"""An output channel: the server receives a file's data on it."""

import asyncio
from collections.abc import Callable

from backends.devices import Buffer
from backends.errors import NoRoom, StoreError
from protocols.lispm.errors import Refusal
from protocols.lispm.openings import Opening
from protocols.nfile.codec.byte_stream_with_mark import MARK
from protocols.nfile.codec.tokens import Keyword
from protocols.nfile.server.channel import Channel
from protocols.nfile.token_stream import EOF, TokenStream

_SMALL_TOKEN = 8 * 1024


class OutputChannel(Channel):
    """Data comes in stretches, each ended by an EOF that one command then makes use of."""

    _ended = False  # Whether this stretch's EOF has come.
    _received = 0  # Octets in this stretch.
    _next_position: int | None = None  # Where the next stretch goes, after a FILEPOS.
    _stale = 0  # Stretches of aborted transfers that are still to be discarded.
    _refused = False  # Whether a command that wanted this stretch's EOF has failed.
    _may_go_on = 0  # How many refusals were of FINISH or FILEPOS, which a stretch may follow.
    _doubtful = False  # Whether an EOF before any data may be one repeated for the last file.
    _awaited = False  # Whether a command is waiting for this stretch's EOF.
    _sought: tuple[bytes, asyncio.Future[list[object]]] | None = None
    _marked = False

    def bind(self, opening: Opening) -> None:
        self.opening = opening
        self.carry_on(doubtful=self._doubtful)

    def carry_on(self, *, doubtful: bool = False) -> None:
        """Accept the next stretch."""
        self._refused, self._may_go_on, self._doubtful = False, 0, doubtful
        self._ended, self._received = False, 0
        self._wake()

    def unbind(self, *, aborted: bool = False) -> None:
        """Free the channel. Whatever remains of an aborted transfer will be discarded."""
        if aborted:
            self._stale += (not self._ended) + (self._next_position is not None) + self._may_go_on
        self._refused, self._may_go_on, self._doubtful = False, 0, self._refused
        self.opening, self.error, self._next_position = None, None, None
        self.notify()

    def suspend(self, error: NoRoom) -> None:
        """Tell the user that there is no room, and go no further until CONTINUE."""
        self._fail(error, self._responder.control, restartable=True)

    async def wait_for_eof(self) -> None:
        await self._wait(self._at_eof)

    def refused(self, *, may_go_on: bool) -> None:
        """A command did not make use of its EOF, which therefore stands.

        The user may yet send it again, or if it `may_go_on`, more data. Neither must be
        left for the next file.
        """
        self._refused = True
        self._may_go_on += may_go_on
        self.notify()

    async def seek(self, opening: Opening, position: int) -> None:
        """Go to `position` at the next EOF, for which this waits only if the file is too short."""
        offset = position * opening.width

        def decided() -> bool:
            if self._ended:
                return self._at_eof()
            return self._next_position is None and offset <= opening.end

        try:
            await self._wait(decided)
        except Refusal:
            self.refused(may_go_on=True)
            raise
        if not self._ended:
            self._next_position = offset
            return
        self.carry_on()
        opening.position = opening.offset_of(position)

    def resynchronize(self, identifier: bytes) -> asyncio.Future[list[object]]:
        """Discard everything up to a mark and `identifier`. The future says when they have come."""
        self.unbind()
        self._give_up(Refusal("MSC", "A later resynchronization has taken this one's place"))
        self.unsafe, self._stale, self._doubtful = True, 0, False
        self._sought = identifier, asyncio.get_running_loop().create_future()
        self._wake()
        return self._sought[1]

    def close(self) -> None:
        super().close()
        self._give_up(Refusal("NET", "The data connection was closed"))

    def _give_up(self, error: Refusal) -> None:
        if self._sought:
            self._sought[1].set_exception(error)
            self._sought = None

    def _wake(self) -> None:
        self._task = self._task or self._spawn(self._receive())
        self.notify()

    async def _wait(self, condition: Callable[[], object]) -> None:
        opening = self.opening
        assert opening
        self._awaited = True
        try:
            await self._until(lambda: condition() or self.error or self.unsafe or opening.doomed)
        finally:
            self._awaited = False
        self.require_no_error()
        if opening.doomed or not condition():
            raise Refusal("MSC", "The transfer was aborted before its EOF", opening.entry.path)

    def _at_eof(self) -> bool:
        """After a refusal, what has arrived since the EOF must be looked at first."""
        wire = self.connection.wire
        unread = wire and not wire.broken and (wire.events or wire.stream.buffered)
        return self._ended and not (self._refused and unread)

    def _reading(self) -> bool:
        if self._sought or self.unsafe:
            return self._sought is not None
        return self._stale > 0 or (self.opening is not None and (not self._ended or self._refused))

    async def _receive(self) -> None:
        try:
            wire = await self.connection.established()
            while True:
                if not self._reading():
                    await self._until(self._reading)
                if not wire.events:
                    await self._fill(wire)
                    if not wire.events:
                        self.notify()
                elif self._sought:
                    self._seek_identifier(wire)
                elif wire.events[0] is MARK:
                    self.unsafe = True  # The command that explains it is on its way.
                    self.notify()
                elif self._ended and self._refused and not self._stale:
                    self._after_refusal(wire)
                else:
                    await self._take(wire)
        except OSError as cause:
            self.connection.close()
            error = Refusal("NET", f"The data connection failed: {cause}")
            self._task = None
            self._give_up(error)
            await self._break_off(error)

    async def _fill(self, wire: TokenStream) -> None:
        """Wait for input. Only a transfer that is under way can be said to have stalled."""
        under_way = self.opening and (self._received or self._awaited or wire.in_transmission)
        try:
            await wire.fill()
        except TimeoutError:
            if under_way and self.opening and not (self.error or self._ended):
                raise

    def _seek_identifier(self, wire: TokenStream) -> None:
        assert self._sought
        identifier, found = self._sought
        event = wire.events.popleft()
        if self._marked and isinstance(event, bytes) and event == identifier:
            self._trace("request", "mark {}", identifier)
            self._sought, self.unsafe = None, False
            found.set_result([])
        self._marked = event is MARK

    def _after_refusal(self, wire: TokenStream) -> None:
        if isinstance(wire.events[0], Keyword) and wire.events[0] == EOF:
            wire.events.popleft()
        elif self._may_go_on or self._doubtful:
            self._ended = False
        else:
            self._refused = False
        self._may_go_on = max(self._may_go_on - 1, 0)
        self.notify()

    async def _take(self, wire: TokenStream) -> None:
        events, opening = wire.events, self.opening
        event = events.popleft()
        if isinstance(event, Keyword) and event == EOF:
            self._end_stretch()
        elif self._stale or self.error or not opening:
            return
        elif not isinstance(event, memoryview):
            await self._break_off(Refusal("BUG", "Only data and EOF may come on this channel"))
        elif len(event) >= _SMALL_TOKEN or not events:
            await self._write(opening, event)
        else:
            data = bytearray(event)
            while events and isinstance(more := events[0], memoryview) and len(more) < _SMALL_TOKEN:
                data += more
                events.popleft()
            await self._write(opening, data)

    def _end_stretch(self) -> None:
        if self._stale or not self.opening:
            self._stale -= 1
            return
        self._trace("request", "{} octets, EOF", self._received)
        self._received = 0
        if self._next_position is None:
            self._ended = True
            self._refused |= self._doubtful
        else:
            self.opening.position, self._next_position = self._next_position, None
        self.notify()

    async def _write(self, opening: Opening, data: Buffer) -> None:
        self._doubtful = False
        while self.opening is opening:
            try:
                await opening.write(data)
            except StoreError as error:
                if self.opening is not opening:
                    return
                if not isinstance(error, NoRoom):
                    await self._break_off(error)
                    return
                self.suspend(error)
                await self._until(lambda: not self.error)
            else:
                self._received += len(data)
                self.notify()
                return

    async def _break_off(self, error: Exception) -> None:
        """End a transfer for good. A data stream's file is let go at once, as it was."""
        if (opening := self.opening) and not self._ended:
            self._fail(error, self._responder.control, restartable=False)
            if not opening.direct:
                await opening.abort()
