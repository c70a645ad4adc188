"""An output channel: the server receives a file's data on it, as `output_states` directs."""

import asyncio
from collections.abc import Callable, Collection
from contextlib import suppress

from backends.errors import NoRoom, StoreError
from protocols.lispm.errors import Refusal
from protocols.lispm.openings import Opening
from protocols.nfile.codec.byte_stream_with_mark import MARK
from protocols.nfile.codec.tokens import Keyword
from protocols.nfile.server.channel import Channel
from protocols.nfile.server.output_states import TRANSITIONS, Event, State
from protocols.nfile.token_stream import EOF, TokenStream

_AFTER_ABORT = 0.5
"""The seconds of silence after which an aborted transfer is taken to have no EOF."""
_AFTER_REFUSAL = 5
"""The same, for a user who may be counting on the EOF that a refused command has used up."""

_WRITING = State.RECEIVING, State.ENDING
_WHOLE = State.AT_EOF, State.ENDED
_SEEKING = State.SEEKING, State.SEEKING_IN_VAIN


class OutputChannel(Channel):
    state = State.FREE
    strays: Collection[tuple[str, bytes]] = ()
    """Commands, each with a direct file identifier, that would show that the user takes the
    channel to be bound when it is not."""
    ignored = 0
    """How many bindings in a row have been refused because it is unsafe."""
    _claimed = 0  # EOFs still to be read that belong to commands already answered.
    _jump: tuple[int, int] | None = None  # How many of those lead up to a FILEPOS, and its offset.
    _received = 0  # Octets in this stretch.
    _after_refusal = False  # Whether a FINISH or FILEPOS of this opening has been refused.
    _awaited = False  # Whether a command is waiting for this stretch's EOF.
    _starved = False  # Whether all that has arrived has been dealt with.
    _sought: tuple[bytes, asyncio.Future[list[object]]] | None = None
    _marked = False

    def is_safe(self) -> bool:
        return self.state is State.FREE

    def require_free(self) -> None:
        self.ignored += self.state is State.UNSAFE
        super().require_free()

    def bind(self, opening: Opening) -> None:
        self.opening, self.strays = opening, ()
        self._claimed, self._jump, self._received, self._after_refusal = 0, None, 0, False
        self.meet(Event.OPEN)

    def not_bound(self) -> None:
        """A command failed to bind the channel, and its data may have been sent ahead."""
        self.cut_off, wire = None, self.connection.wire
        untouched = self.state is State.FREE and not (wire and wire.pending)
        if not untouched and self.state is not State.UNSAFE:
            self.meet(Event.REFUSAL)

    def unbind(self, event: Event = Event.CLOSE) -> None:
        self.opening, self.error = None, None
        self.meet(event)

    def meet(self, event: Event, *, refused: bool = False) -> None:
        if event is Event.FINISH:
            self._claimed += self.state is State.RECEIVING
            self._after_refusal |= refused
        self.state, self.ignored = TRANSITIONS[self.state].get(event, self.state), 0
        if self._reading() and not self._task:
            self._task = self._spawn(self._receive())
        self.notify()

    def abandon(self) -> None:
        """The count of EOFs is lost even for commands that are waiting, so carry no more data."""
        self.connection.close()
        self.meet(Event.FAULT)

    def suspend(self, error: NoRoom) -> None:
        """Tell the user that there is no room, and go no further until CONTINUE."""
        self._fail(error, self._responder.control, restartable=True)

    def require_unclosed(self) -> None:
        self.require_no_error()
        if self.state in (State.ENDING, State.ENDED):
            raise Refusal("BUG", "After a CLOSE that was refused, only CLOSE may follow")

    async def wait_for_eof(self) -> None:
        def whole() -> bool:
            if self.state is State.ENDED:  # Any data that has followed must first be noticed.
                wire = self.connection.wire
                return not wire or wire.broken or (self._starved and not wire.pending)
            return self.state is State.AT_EOF

        await self._wait(whole)

    async def seek(self, opening: Opening, position: int) -> None:
        """Go to `position` at the next EOF, for which this waits only if the file is too short."""
        self.require_unclosed()
        offset = position * opening.width
        await self._wait(
            lambda: self.state is State.AT_EOF or (not self._jump and offset <= opening.end)
        )
        if self.state is State.AT_EOF:
            opening.position = opening.offset_of(position)
        else:
            self._jump = self._claimed + 1, offset
        self.meet(Event.FINISH)

    async def discard(self) -> None:
        """After a close-abort, wait until the channel is known to be free or unsafe."""
        if not await self._unless_silent(lambda: self.state is not State.DISCARDING, _AFTER_ABORT):
            self.meet(Event.FAULT)

    def resynchronize(self, identifier: bytes) -> asyncio.Future[list[object]]:
        """Discard everything up to a mark and `identifier`. The future says when they have come."""
        self._give_up(Refusal("MSC", "A later resynchronization has taken this one's place"))
        self._sought = identifier, asyncio.get_running_loop().create_future()
        self.strays = ()
        self.unbind(Event.RESYNC)
        return self._sought[1]

    def close(self) -> None:
        super().close()
        self._give_up(Refusal("NET", "The data connection was closed"))

    def _give_up(self, error: Refusal) -> None:
        if self._sought:
            self._sought[1].set_exception(error)
            self._sought = None

    async def _wait(self, condition: Callable[[], object]) -> None:
        opening = self.opening
        assert opening

        def lost() -> bool:
            return self.state is State.FAILED or opening.doomed

        def settled() -> object:
            return condition() or self.error or lost()

        self._awaited = True
        try:
            if self._after_refusal and not await self._unless_silent(settled, _AFTER_REFUSAL):
                reason = "No EOF came; each FINISH and FILEPOS uses up one, even if it is refused"
                await self._break_off(Refusal("BUG", reason))
            await self._until(settled)
        finally:
            self._awaited = False
        self.require_no_error()
        if lost():
            raise Refusal("MSC", "The transfer was aborted before its EOF", opening.entry.path)

    async def _unless_silent(self, condition: Callable[[], object], seconds: float) -> bool:
        """Wait for `condition`. False if the user has meanwhile sent nothing for so long."""
        while not condition():
            before = self.connection.wire and self.connection.wire.stream.received
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._until(condition)
            wire = self.connection.wire
            silent = not wire or (self._starved and wire.stream.received == before)
            if silent and not condition():
                return False
        return True

    def _reading(self) -> bool:
        if self.state in (State.FAILED, State.UNSAFE):  # So that the user is not left blocked.
            wire = self.connection.wire
            at_mark = wire and wire.events and wire.events[0] is MARK
            return not (at_mark or self.connection.broken)
        return self.state not in (State.FREE, State.AT_EOF)

    async def _receive(self) -> None:
        try:
            wire = await self.connection.established()
            while True:
                if not self._reading():
                    await self._until(self._reading)
                if not wire.events:
                    await self._fill(wire)
                elif self.state in _SEEKING:
                    self._seek_identifier(wire)
                elif wire.events[0] is MARK:
                    self.meet(Event.FAULT)  # The command that explains it is on its way.
                else:
                    await self._take(wire)
        except OSError as cause:
            self.connection.close()
            error = Refusal("NET", f"The data connection failed: {cause}")
            self._give_up(error)
            if self.state not in _WHOLE:
                await self._break_off(error)
            self._task = None
            self.notify()

    async def _fill(self, wire: TokenStream) -> None:
        """Wait for input. Only a transfer that is under way can be said to have stalled."""
        under_way = self.opening and (self._received or self._awaited or wire.in_transmission)
        self._starved = not wire.pending
        if self.state is State.ENDED:
            self.notify()
        try:
            await wire.fill()
        except TimeoutError:
            if under_way and self.state in _WRITING and not self.error:
                raise
        finally:
            self._starved = False

    def _seek_identifier(self, wire: TokenStream) -> None:
        assert self._sought
        identifier, found = self._sought
        event = wire.events.popleft()
        if self._marked and isinstance(event, bytes) and event == identifier:
            self._trace("request", "mark {}", identifier)
            self._sought = None
            self.meet(Event.IDENTIFIER)
            found.set_result([])
        self._marked = event is MARK

    async def _take(self, wire: TokenStream) -> None:
        event, opening = wire.events.popleft(), self.opening
        if isinstance(event, Keyword) and event == EOF:
            self._end_stretch()
        elif not opening or self.state is State.FAILED:
            return
        elif self.state is State.ENDED:
            await self._break_off(Refusal("BUG", "Data came after the EOF of a CLOSE"))
        elif not isinstance(event, memoryview):
            await self._break_off(Refusal("BUG", "Only data and EOF may come on this channel"))
        else:
            await self._write(opening, wire.gather(event))

    def _end_stretch(self) -> None:
        if self.state in _WRITING:
            self._trace("request", "{} octets, EOF", self._received)
        self._received = 0
        if not self._claimed:
            self.meet(Event.EOF)
            return
        self._claimed -= 1
        if self._jump and self.opening:
            before, offset = self._jump
            self._jump = (before - 1, offset) if before > 1 else None
            if not self._jump:
                self.opening.position = offset
        self.notify()

    async def _write(self, opening: Opening, data: bytes) -> None:
        def wanted() -> bool:
            return self.opening is opening and self.state in _WRITING

        while wanted():
            if self.error:
                await self._until(lambda: not (self.error and wanted()))
                continue
            try:
                await opening.write(data)
            except StoreError as error:
                if wanted() and isinstance(error, NoRoom):
                    self.suspend(error)
                elif wanted():
                    await self._break_off(error)
            else:
                self._received += len(data)
                self.notify()
                return

    async def _break_off(self, error: Exception) -> None:
        """End a transfer for good. A data stream's file is let go at once, as it was."""
        opening = self.opening if self.state is not State.FAILED else None
        self.meet(Event.FAULT)
        if opening:
            self._fail(error, self._responder.control, restartable=False)
            if not opening.direct:
                await opening.abort()
