"""The server's data channels (section 4), each with a task of its own so that none blocks another.

Input and output are named from the user's side: an input channel is one on which we send.
"""

import asyncio
from collections.abc import AsyncGenerator, Callable, Coroutine
from contextlib import aclosing
from typing import TYPE_CHECKING, Any

from backends.devices import Buffer
from backends.errors import Damaged, NoRoom, StoreError
from protocols.nfile.codes import Refusal
from protocols.nfile.data_connection import DataConnection
from protocols.nfile.opening import Opening
from protocols.nfile.records import MARK, frame
from protocols.nfile.tokens import TOP_BEGIN, TOP_END, Keyword, show
from protocols.nfile.wire import EOF, Wire
from protocols.trace import Direction

if TYPE_CHECKING:
    from protocols.nfile.dialogue import Dialogue

_LIST_BATCH = 32 * 1024
_ELEMENTS_PER_TURN = 256
_SMALL_TOKEN = 8 * 1024
_MOST_UNSENT = 8 * 1024 * 1024


class Channel:
    def __init__(self, dialogue: "Dialogue", handle: bytes, connection: DataConnection) -> None:
        self.handle = handle
        self.connection = connection
        self.opening: Opening | None = None
        self.cut_off: Opening | None = None
        """The data stream opening that a resynchronization ended, which may yet be sent a CLOSE."""
        self.unsafe = False
        self.error: Exception | None = None
        """The asynchronous error that is outstanding (section 10.3)."""
        self._restartable = False
        self._dialogue = dialogue
        self._changed = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    @property
    def active(self) -> bool:
        return self.opening is not None

    def require_free(self) -> None:
        if self.active:
            raise Refusal("BUG", f"The channel {show(self.handle)} is in use")
        if self.connection.broken:
            raise Refusal("NET", f"The data connection of {show(self.handle)} is broken")
        if self.unsafe:
            raise Refusal("BUG", f"The channel {show(self.handle)} must be resynchronized first")
        self.cut_off = None

    def require_no_error(self) -> None:
        if self.error:
            raise Refusal("EPC", f"An error is pending on the channel: {self.error}")

    def resume(self) -> None:
        if not self.error:
            raise Refusal("BUG", "No asynchronous error is outstanding on the channel")
        if not self._restartable:
            raise Refusal("BUG", f"The error is not restartable: {self.error}")
        self.error = None
        self.notify()

    def notify(self) -> None:
        """Have everything that waits on this channel look again."""
        self._changed.set()
        self._changed.clear()

    def close(self) -> None:
        if self._task:
            self._task.cancel()
            self._task = None

    async def _until(self, condition: Callable[[], object]) -> None:
        while not condition():
            await self._changed.wait()

    def _fail(self, error: Exception, wire: Wire, *, restartable: bool) -> None:
        self.error, self._restartable = error, restartable
        description = self._dialogue.describe(error, restartable=restartable)
        self._dialogue.send(Keyword("ASYNC-ERROR"), self.handle, *description, wire=wire)
        self.notify()

    def _trace(self, direction: Direction, what: str, *values: object) -> None:
        if (client := self._dialogue.client).traced:
            client.trace(direction, f"on {show(self.handle)}: {what.format(*map(show, values))}")


class InputChannel(Channel):
    sending = False
    """Whether a transfer has begun whose last octet has not been sent."""
    _identifier: bytes | None = None  # To go after a mark, once the user has connected.

    @property
    def active(self) -> bool:
        return self.sending or self.opening is not None

    def send_file(self, opening: Opening, start: int, end: int, *, eof: bool) -> None:
        self.opening = opening
        self._begin(lambda wire: self._file(wire, opening, start, end, eof))

    def send_list(self, elements: AsyncGenerator[bytes, None]) -> None:
        """Send a top-level list of these embedded ones, as fast as the user takes them."""
        self._begin(lambda wire: self._list(wire, elements))

    def stop(self) -> None:
        """Free the channel. It is unsafe if that leaves a transfer unfinished."""
        self.unsafe |= self.sending
        self.opening, self.error, self.sending = None, None, False
        if self._identifier is None:
            self.close()
        else:
            self._begin(None)

    def resynchronize(self, identifier: bytes) -> None:
        """Stop, and send a mark and `identifier`, without waiting for the user to read them."""
        self._identifier = identifier
        if wire := self.connection.wire:
            self._send_identifier(wire)
            if wire.stream.transport.get_write_buffer_size() > _MOST_UNSENT:
                self.connection.close()
        self.stop()
        self.unsafe = False

    def _send_identifier(self, wire: Wire) -> None:
        if self._identifier is not None:
            self._trace("reply", "mark {}", self._identifier)
            wire.send_marked(self._identifier)
            self._identifier = None

    def _begin(self, transfer: Callable[[Wire], Coroutine[Any, Any, None]] | None) -> None:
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
        self._task = self._dialogue.spawn(run())

    async def _file(self, wire: Wire, opening: Opening, at: int, end: int, eof: bool) -> None:
        # Waiting comes before each write and not after, so that the channel is free by the time
        # the user has the last octet (note 2).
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
                await self._until(lambda: not self.error)
        self._trace("reply", "{} octets, EOF" if eof else "{} octets", length)

    async def _list(self, wire: Wire, elements: AsyncGenerator[bytes, None]) -> None:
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
                    if not count % _ELEMENTS_PER_TURN:
                        await asyncio.sleep(0)
        except StoreError as error:
            # The list is left unended, so that no user can take part of it for the whole.
            self._fail(error, wire, restartable=False)
            self.error, self.unsafe = None, True
            return
        batch.append(TOP_END)
        await wire.stream.drain()
        wire.stream.write(frame(bytes(batch)))
        self._trace("reply", "a list of {} elements", count)


class OutputChannel(Channel):
    """Data comes in stretches, each ended by an EOF that one command then makes use of."""

    _ended = False  # Whether this stretch's EOF has come.
    _received = 0  # Octets in this stretch.
    _next_position: int | None = None  # Where the next stretch goes, after a FILEPOS.
    _stale = 0  # Stretches of aborted transfers that are still to be discarded.
    _awaited = False  # Whether a command is waiting for this stretch's EOF.
    _sought: tuple[bytes, asyncio.Future[list[object]]] | None = None
    _marked = False

    def bind(self, opening: Opening) -> None:
        self.opening = opening
        self.carry_on()

    def carry_on(self) -> None:
        """Accept the next stretch."""
        self._ended, self._received = False, 0
        self._wake()

    def unbind(self) -> None:
        """Free the channel. Whatever remains of the transfer will be discarded."""
        if self.opening and not self._ended:
            self._stale += 1 + (self._next_position is not None)
        self.opening, self.error, self._next_position = None, None, None
        self.notify()

    def suspend(self, error: NoRoom) -> None:
        """Tell the user that there is no room, and go no further until CONTINUE."""
        self._fail(error, self._dialogue.control, restartable=True)

    async def wait_for_eof(self) -> None:
        await self._wait(lambda: self._ended)

    async def seek(self, opening: Opening, position: int) -> None:
        """Go to `position` at the next EOF, for which this waits only if the file is too short."""
        offset = position * opening.width
        await self._wait(
            lambda: self._next_position is None and (self._ended or offset <= opening.end)
        )
        if not self._ended:
            self._next_position = offset
            return
        self.carry_on()
        opening.position = opening.offset_of(position)

    def resynchronize(self, identifier: bytes) -> asyncio.Future[list[object]]:
        """Discard everything up to a mark and `identifier`. The future says when they have come."""
        self.unbind()
        self._give_up(Refusal("MSC", "A later resynchronization has taken this one's place"))
        self.unsafe, self._stale = True, 0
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
        self._task = self._task or self._dialogue.spawn(self._receive())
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

    def _reading(self) -> bool:
        if self._sought or self.unsafe:
            return self._sought is not None
        return self._stale > 0 or (self.opening is not None and not self._ended)

    async def _receive(self) -> None:
        try:
            wire = await self.connection.established()
            while True:
                if not self._reading():
                    await self._until(self._reading)
                if not wire.events:
                    await self._fill(wire)
                elif self._sought:
                    self._seek_identifier(wire)
                elif wire.events[0] is MARK:
                    self.unsafe = True  # The command that explains it is on its way.
                    self.notify()
                else:
                    await self._take(wire)
        except OSError as cause:
            self.connection.close()
            error = Refusal("NET", f"The data connection failed: {cause}")
            self._task = None
            self._give_up(error)
            await self._break_off(error)

    async def _fill(self, wire: Wire) -> None:
        """Wait for input. Only a transfer that is under way can be said to have stalled."""
        under_way = self.opening and (self._received or self._awaited or wire.in_transmission)
        try:
            await wire.fill()
        except TimeoutError:
            if under_way and self.opening and not self.error:
                raise

    def _seek_identifier(self, wire: Wire) -> None:
        assert self._sought
        identifier, found = self._sought
        event = wire.events.popleft()
        if self._marked and isinstance(event, bytes) and event == identifier:
            self._trace("request", "mark {}", identifier)
            self._sought, self.unsafe = None, False
            found.set_result([])
        self._marked = event is MARK

    async def _take(self, wire: Wire) -> None:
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
        else:
            self.opening.position, self._next_position = self._next_position, None
        self.notify()

    async def _write(self, opening: Opening, data: Buffer) -> None:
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
            self._fail(error, self._dialogue.control, restartable=False)
            if not opening.direct:
                await opening.abort()
