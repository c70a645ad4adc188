"""An output channel, on which the server receives file data. `output_states` has its states."""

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

_ABORT_TIMEOUT = 0.5
"""Seconds of silence after which the server assumes that an aborted transfer has no EOF."""
_REFUSAL_TIMEOUT = 5
"""Seconds of silence to wait for an EOF after a refused FINISH or FILEPOS consumed one."""

_WRITING = State.RECEIVING, State.ENDING
_EOF_RECEIVED = State.AT_EOF, State.ENDED
_SEEKING = State.SEEKING, State.SEEKING_IN_VAIN


class OutputChannel(Channel):
    """Writes incoming data to the bound opening, and matches each EOF to its command."""

    state = State.FREE
    stray_commands: Collection[tuple[str, bytes]] = ()
    """(command, direct file identifier) pairs. Receiving one shows that the user believes the
    channel is bound when it is not.
    """
    refused_bindings = 0
    """How many bindings in a row have been refused because the channel is unsafe."""
    _claimed_eofs = 0  # EOFs still to be read that belong to commands already answered.
    _pending_seek: tuple[int, int] | None = None  # FILEPOS: (EOFs until it applies, offset).
    _received = 0  # Octets received in this stretch, that is, since the last EOF.
    _after_refusal = False  # Whether a FINISH or FILEPOS of this opening has been refused.
    _awaited = False  # Whether a command is waiting for this stretch's EOF.
    _awaiting_input = False  # Whether all received input has been handled.
    _pending_resync: tuple[bytes, asyncio.Future[list[object]]] | None = None
    _after_mark = False

    def is_safe(self) -> bool:
        return self.state is State.FREE

    def require_free(self) -> None:
        self.refused_bindings += self.state is State.UNSAFE
        super().require_free()

    def bind(self, opening: Opening) -> None:
        self.opening, self.stray_commands = opening, ()
        self._claimed_eofs, self._pending_seek = 0, None
        self._received, self._after_refusal = 0, False
        self.transition(Event.OPEN)

    def binding_failed(self) -> None:
        """Record that a command failed to bind the channel. Its data may already have been sent."""
        self.interrupted_opening, wire = None, self.connection.wire
        untouched = self.state is State.FREE and not (wire and wire.pending)
        if not untouched and self.state is not State.UNSAFE:
            self.transition(Event.REFUSAL)

    def unbind(self, event: Event = Event.CLOSE) -> None:
        self.opening, self.error = None, None
        self.transition(event)

    def transition(self, event: Event, *, refused: bool = False) -> None:
        """Apply `event` to the state machine, and start the receiving task if it is needed."""
        if event is Event.FINISH:
            self._claimed_eofs += self.state is State.RECEIVING
            self._after_refusal |= refused
        self.state, self.refused_bindings = TRANSITIONS[self.state].get(event, self.state), 0
        if self._should_read() and not self._task:
            self._task = self._spawn(self._receive())
        self.wake_waiters()

    def abandon(self) -> None:
        """Close the data connection, because the EOF count is lost even for queued commands."""
        self.connection.close()
        self.transition(Event.FAULT)

    def suspend(self, error: NoRoom) -> None:
        """Send a restartable "no room" error, and stop writing until CONTINUE."""
        self._fail(error, self._responder.control, restartable=True)

    def require_unclosed(self) -> None:
        self.require_no_error()
        if self.state in (State.ENDING, State.ENDED):
            raise Refusal("BUG", "After a CLOSE that was refused, only CLOSE may follow")

    async def wait_for_eof(self) -> None:
        def whole() -> bool:
            if self.state is State.ENDED:  # Any data that has followed must first be noticed.
                wire = self.connection.wire
                return not wire or wire.broken or (self._awaiting_input and not wire.pending)
            return self.state is State.AT_EOF

        await self._wait(whole)

    async def seek(self, opening: Opening, position: int) -> None:
        """Move to `position` at the next EOF. Wait for it if the file is short or a seek is due."""
        self.require_unclosed()
        offset = position * opening.width
        await self._wait(
            lambda: self.state is State.AT_EOF or (not self._pending_seek and offset <= opening.end)
        )
        if self.state is State.AT_EOF:
            opening.position = opening.offset_of(position)
        else:
            self._pending_seek = self._claimed_eofs + 1, offset
        self.transition(Event.FINISH)

    async def discard(self) -> None:
        """After a close-abort, wait until the channel is known to be free or unsafe."""
        if not await self._wait_or_idle(lambda: self.state is not State.DISCARDING, _ABORT_TIMEOUT):
            self.transition(Event.FAULT)

    def resynchronize(self, identifier: bytes) -> asyncio.Future[list[object]]:
        """Discard input up to a mark and `identifier`. Return a future for their arrival."""
        self._fail_resync(Refusal("MSC", "A later resynchronization has taken this one's place"))
        self._pending_resync = identifier, asyncio.get_running_loop().create_future()
        self.stray_commands = ()
        self.unbind(Event.RESYNC)
        return self._pending_resync[1]

    def close(self) -> None:
        super().close()
        self._fail_resync(Refusal("NET", "The data connection was closed"))

    def _fail_resync(self, error: Refusal) -> None:
        if self._pending_resync:
            self._pending_resync[1].set_exception(error)
            self._pending_resync = None

    async def _wait(self, condition: Callable[[], object]) -> None:
        opening = self.opening
        assert opening

        def lost() -> bool:
            return self.state is State.FAILED or opening.aborting

        def settled() -> object:
            return condition() or self.error or lost()

        self._awaited = True
        try:
            if self._after_refusal and not await self._wait_or_idle(settled, _REFUSAL_TIMEOUT):
                reason = "No EOF came; each FINISH and FILEPOS uses up one, even if it is refused"
                await self._fail_transfer(Refusal("BUG", reason))
            await self._wait_until(settled)
        finally:
            self._awaited = False
        self.require_no_error()
        if lost():
            raise Refusal("MSC", "The transfer was aborted before its EOF", opening.entry.path)

    async def _wait_or_idle(self, condition: Callable[[], object], seconds: float) -> bool:
        """Wait for `condition`. Return False if the user sends nothing for `seconds`."""
        while not condition():
            before = self.connection.wire and self.connection.wire.stream.received
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._wait_until(condition)
            wire = self.connection.wire
            silent = not wire or (self._awaiting_input and wire.stream.received == before)
            if silent and not condition():
                return False
        return True

    def _should_read(self) -> bool:
        if self.state in (State.FAILED, State.UNSAFE):  # Read on, or the user would block.
            wire = self.connection.wire
            at_mark = wire and wire.events and wire.events[0] is MARK
            return not (at_mark or self.connection.broken)
        return self.state not in (State.FREE, State.AT_EOF)

    async def _receive(self) -> None:
        try:
            wire = await self.connection.established()
            while True:
                if not self._should_read():
                    await self._wait_until(self._should_read)
                if not wire.events:
                    await self._fill(wire)
                elif self.state in _SEEKING:
                    self._seek_identifier(wire)
                elif wire.events[0] is MARK:
                    self.transition(Event.FAULT)  # The command that explains it is on its way.
                else:
                    await self._handle_event(wire)
        except OSError as cause:
            self.connection.close()
            error = Refusal("NET", f"The data connection failed: {cause}")
            self._fail_resync(error)
            if self.state not in _EOF_RECEIVED:
                await self._fail_transfer(error)
            self._task = None
            self.wake_waiters()

    async def _fill(self, wire: TokenStream) -> None:
        """Wait for input. A timeout is an error only in mid-token, or while a command waits."""
        input_due = self.opening and (self._awaited or wire.in_transmission)
        self._awaiting_input = not wire.pending
        if self.state is State.ENDED:
            self.wake_waiters()
        try:
            await wire.fill()
        except TimeoutError:
            if input_due and self.state in _WRITING and not self.error:
                raise TimeoutError("the rest of the data did not come in time") from None
        finally:
            self._awaiting_input = False

    def _seek_identifier(self, wire: TokenStream) -> None:
        assert self._pending_resync
        identifier, found = self._pending_resync
        event = wire.events.popleft()
        if self._after_mark and isinstance(event, bytes) and event == identifier:
            self._trace("request", "mark {}", identifier)
            self._pending_resync = None
            self.transition(Event.IDENTIFIER)
            found.set_result([])
        self._after_mark = event is MARK

    async def _handle_event(self, wire: TokenStream) -> None:
        event, opening = wire.events.popleft(), self.opening
        if isinstance(event, Keyword) and event == EOF:
            self._end_stretch()
        elif not opening or self.state is State.FAILED:
            return
        elif self.state is State.ENDED:
            await self._fail_transfer(Refusal("BUG", "Data came after the EOF of a CLOSE"))
        elif not isinstance(event, memoryview):
            await self._fail_transfer(Refusal("BUG", "Only data and EOF may come on this channel"))
        else:
            await self._write(opening, wire.join_data(event))

    def _end_stretch(self) -> None:
        if self.state in _WRITING:
            self._trace("request", "{} octets, EOF", self._received)
        self._received = 0
        if not self._claimed_eofs:
            self.transition(Event.EOF)
            return
        self._claimed_eofs -= 1
        if self._pending_seek and self.opening:
            before, offset = self._pending_seek
            self._pending_seek = (before - 1, offset) if before > 1 else None
            if not self._pending_seek:
                self.opening.position = offset
        self.wake_waiters()

    async def _write(self, opening: Opening, data: bytes) -> None:
        def wanted() -> bool:
            return self.opening is opening and self.state in _WRITING

        while wanted():
            if self.error:
                await self._wait_until(lambda: not (self.error and wanted()))
                continue
            try:
                await opening.write(data)
            except StoreError as error:
                if wanted() and isinstance(error, NoRoom):
                    self.suspend(error)
                elif wanted():
                    await self._fail_transfer(error)
            else:
                self._received += len(data)
                self.wake_waiters()
                return

    async def _fail_transfer(self, error: Exception) -> None:
        """Fail the transfer permanently. A data stream opening is close-aborted at once."""
        opening = self.opening if self.state is not State.FAILED else None
        self.transition(Event.FAULT)
        if opening:
            self._fail(error, self._responder.control, restartable=False)
            if not opening.direct:
                await opening.abort()
