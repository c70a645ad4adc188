"""`Stream`, the buffered byte stream that every server and client uses, over any transport."""

import asyncio
import math
import socket
import struct
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import cast
from weakref import WeakSet

from backends.devices import Buffer
from backends.turns import take_turn

_HIGH_WATER = 256 * 1024
_BACKLOG_BYTES = 640
_MAX_UNTHROTTLED = 32
_THROTTLED_HIGH_WATER = 16 * 1024
_unthrottled: WeakSet["Stream"] = WeakSet()
"""The few streams that read far ahead and need not take turns. The rest are throttled, since at
the limit on connections their buffers could otherwise total a GiB."""


class LineTooLong(Exception):
    """No line feed came within the limit. Nothing has been consumed; see `Stream.skip_line`."""


class LimitedReadProtocol(asyncio.BufferedProtocol):
    """Wraps a protocol so that each read is at most `read_size` bytes, not the loop's 256 KiB."""

    def __init__(self, protocol: asyncio.Protocol, ration: int) -> None:
        self.read_size = ration
        self._protocol = protocol
        self._buffer = bytearray()

    def get_buffer(self, sizehint: int) -> bytearray:
        self._buffer = bytearray(self.read_size)
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        data, self._buffer = bytes(memoryview(self._buffer)[:nbytes]), bytearray()
        self._pass_on(data)

    def _pass_on(self, data: bytes) -> None:
        self._protocol.data_received(data)

    def eof_received(self) -> bool | None:
        return self._protocol.eof_received()

    def connection_lost(self, exc: Exception | None) -> None:
        self._protocol.connection_lost(exc)

    def pause_writing(self) -> None:
        self._protocol.pause_writing()

    def resume_writing(self) -> None:
        self._protocol.resume_writing()


class Stream(asyncio.Protocol):
    """Buffered reading and writing over any asyncio transport, with a cheap time-out.

    An orderly end of input is `b""` from `read_some`, and `EOFError` from the reads that need
    more. A reset is a `ConnectionError`. A peer that makes no progress for `patience` seconds is
    a `TimeoutError`. One task may read while others write. A cancelled read loses nothing.
    """

    transport: asyncio.Transport

    def __init__(self, connected: Callable[["Stream"], object] | None = None) -> None:
        self.patience: float | None = None
        self.longest_stall = math.inf
        """The transport's upper bound on time-outs. It does not apply to a patience of None."""
        self.received = 0
        self.sent = 0
        self.shortcut: Callable[[bytes], bytes] | None = None
        """A fast path, called with input while none is buffered and the peer is reading.

        It returns the bytes that it did not handle.
        """
        self._connected = connected
        self._loop = asyncio.get_running_loop()
        self._chunk = b""
        self._start = 0
        self._queue: deque[bytes] = deque()
        self._queued = 0
        self._throttled = False
        self._sent_in_turn = 0
        self._high_water = _HIGH_WATER
        self._paused = False
        self._ended = False
        self._error: BaseException | None = None
        self._read_waiter: asyncio.Future[None] | None = None
        self._deadline: float | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = 0.0
        self._writable = asyncio.Event()
        self._writable.set()
        self._closed = asyncio.Event()

    @classmethod
    async def connect(cls, host: str, port: int) -> "Stream":
        _, stream = await asyncio.get_running_loop().create_connection(cls, host, port)
        return stream

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        if len(_unthrottled) < _MAX_UNTHROTTLED:
            _unthrottled.add(self)
        elif transport.get_extra_info("socket"):
            self._throttled, self._high_water = True, _THROTTLED_HIGH_WATER
            transport.set_protocol(LimitedReadProtocol(self, _THROTTLED_HIGH_WATER))
            self.transport.set_write_buffer_limits(0)  # A few unsent bytes pin a whole buffer.
        if self._connected:
            self._connected(self)

    def data_received(self, data: bytes) -> None:
        self.received += len(data)
        if self.shortcut and not self.buffered and self._writable.is_set():
            data = self.shortcut(data)
            if not data:
                return
        self._queue.append(data)
        self._queued += len(data)
        if self._queued >= self._high_water and not self._paused:
            self._paused = True
            self.transport.pause_reading()
        self._wake()

    def eof_received(self) -> bool:
        self._ended = True
        self._wake()
        return True

    def connection_lost(self, exc: Exception | None) -> None:
        _unthrottled.discard(self)
        if not self._ended:
            self._error = ConnectionResetError(str(exc or "the connection was closed"))
        if self._timer:
            self._timer.cancel()
        self._closed.set()
        self._writable.set()
        self._wake()

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    @property
    def buffered(self) -> int:
        """How many bytes can be read without waiting."""
        return len(self._chunk) - self._start + self._queued

    @property
    def ended(self) -> bool:
        """Whether nothing more can arrive, since the peer has closed or the connection is lost."""
        return self._ended or self._error is not None

    @property
    def backlogged(self) -> bool:
        """Whether more than a request or two is buffered."""
        return self.buffered > _BACKLOG_BYTES

    async def wait_readable(self, patience: float | None) -> bool:
        """Wait up to `patience` seconds, or for ever, for input. Return False at its end."""
        return self._start < len(self._chunk) or await self._refill(patience)

    async def read_some(self, limit: int = 2**30) -> bytes:
        """Return what has arrived, at least one byte and at most `limit`; `b""` at the end."""
        if self._start == len(self._chunk) and not await self._refill(self.patience):
            return b""
        data = self._chunk[self._start : self._start + limit]
        self._start += len(data)
        return data

    async def read_exactly(self, count: int) -> bytes:
        while len(self._chunk) - self._start < count:
            if not await self._refill(self.patience):
                raise EOFError("the connection closed in mid-message")
        self._start += count
        return self._chunk[self._start - count : self._start]

    async def read_line(self, limit: int) -> bytes:
        """Return the next line, of at most `limit` bytes, without its line feed."""
        while (end := self._chunk.find(b"\n", self._start, self._start + limit + 1)) < 0:
            if len(self._chunk) - self._start > limit:
                raise LineTooLong(f"a line is longer than {limit} bytes")
            if not await self._refill(self.patience):
                raise EOFError("the connection closed in mid-line")
        line, self._start = self._chunk[self._start : end], end + 1
        return line

    async def skip_line(self) -> None:
        """Discard input up to and including the next line feed, however far off."""
        while (end := self._chunk.find(b"\n", self._start)) < 0:
            self._start = len(self._chunk)
            if not await self._refill(self.patience):
                raise EOFError("the connection closed in mid-line")
        self._start = end + 1

    def unread(self, data: bytes) -> None:
        """Put bytes back, to be read next."""
        self._chunk, self._start = data + self._chunk[self._start :], 0

    def write(self, data: Buffer) -> None:
        """Queue bytes to be sent. If the connection is closed, drop them; `drain` then raises."""
        if not self.transport.is_closing():
            self.sent += len(data)
            self.transport.write(data)

    def writelines(self, parts: Iterable[Buffer]) -> None:
        if not self.transport.is_closing():
            parts = list(parts)
            self.sent += sum(map(len, parts))
            self.transport.writelines(parts)

    async def drain(self) -> None:
        """Wait until the peer has taken enough for more to be written."""
        while not self._writable.is_set():
            await self._while_sending(self._writable)
        if self._throttled and self.sent - self._sent_in_turn > _THROTTLED_HIGH_WATER:
            self._sent_in_turn = self.sent
            await take_turn(behind=True)
        if self.transport.is_closing():
            raise ConnectionResetError("the connection was closed")

    def write_eof(self) -> None:
        """Half-close, where the transport can."""
        if not self.transport.is_closing() and self.transport.can_write_eof():
            self.transport.write_eof()

    async def close(self) -> None:
        """Send what is queued, if the peer will take it, and close."""
        self.transport.close()
        try:
            while not self._closed.is_set():
                await self._while_sending(self._closed)
        except TimeoutError:
            pass
        finally:
            self.abort()

    def abort(self) -> None:
        """Close at once, dropping what is queued."""
        if not self._closed.is_set():
            self.transport.abort()

    def reset(self) -> None:
        """Abort with a TCP reset, since the peer may take an orderly close to mean success."""
        if not self._closed.is_set() and (sock := self.transport.get_extra_info("socket")):
            with suppress(OSError, ValueError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.abort()

    async def wait_closed(self) -> None:
        await self._closed.wait()

    async def _while_sending(self, event: asyncio.Event) -> None:
        """Wait up to `patience` for `event`. Raise `TimeoutError` if the peer took nothing."""
        taken = self.sent - self.transport.get_write_buffer_size()
        try:
            async with asyncio.timeout_at(self._deadline_for(self.patience)):
                await event.wait()
        except TimeoutError:
            if self.sent - self.transport.get_write_buffer_size() <= taken:
                raise

    async def _refill(self, patience: float | None) -> bool:
        while not self._queue:
            if self._error:
                raise self._error
            if self._ended:
                return False
            self._deadline = self._deadline_for(patience)
            self._arm_timer()
            self._read_waiter = self._loop.create_future()
            await self._read_waiter
        if self._throttled and self.backlogged:
            await take_turn(behind=True)
        data = self._queue.popleft()
        self._queued -= len(data)
        self._chunk, self._start = self._chunk[self._start :] + data, 0
        if self._paused and self._queued < self._high_water:
            self._paused = False
            if not self.transport.is_closing():
                self.transport.resume_reading()
        return True

    def _deadline_for(self, patience: float | None) -> float | None:
        return None if patience is None else self._loop.time() + min(patience, self.longest_stall)

    def _wake(self) -> None:
        if self._read_waiter and not self._read_waiter.done():
            self._read_waiter.set_result(None)

    def _arm_timer(self) -> None:
        # One timer serves many waits: it is moved only when it would fire too late.
        if self._deadline is None or (self._timer and self._timer_due <= self._deadline):
            return
        if self._timer:
            self._timer.cancel()
        self._timer_due = self._deadline
        self._timer = self._loop.call_at(self._deadline, self._on_timer)

    def _on_timer(self) -> None:
        self._timer = None
        if not self._read_waiter or self._read_waiter.done() or self._deadline is None:
            return
        if self._deadline > self._timer_due:
            self._arm_timer()
        else:
            self._read_waiter.set_exception(TimeoutError("the peer sent nothing for too long"))
