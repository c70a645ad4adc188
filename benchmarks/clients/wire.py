"""A blocking socket, and the buffer that it receives into."""

import socket
import struct
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Self

from benchmarks.errors import Failure

LOOPBACK = "127.0.0.1"

_SLACK = 256 * 1024
_PATIENCE = 120
_TIMEVAL = struct.pack("ll", _PATIENCE, 0)
_MOST_BUFFERS = 512

Buffer = bytes | memoryview

new_socket: ContextVar[Callable[[], socket.socket]] = ContextVar("new", default=socket.socket)
"""Where `dial` gets its sockets, which may belong to another network namespace."""


def prepared(sock: socket.socket) -> socket.socket:
    """The kernel keeps the time-outs, since Python's would add a poll to every call."""
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, _TIMEVAL)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, _TIMEVAL)
    return sock


def dial(port: int) -> socket.socket:
    sock = prepared(new_socket.get()())
    try:
        sock.connect((LOOPBACK, port))
    except OSError:
        sock.close()
        raise
    return sock


class Wire:
    """Hands out views of its buffer. After `rewind`, `room` bytes and their framing fit in it.

    When the buffer is full it is used again from the start, which spoils the earlier views.
    """

    def __init__(self, sock: socket.socket, room: int = 0) -> None:
        self.socket = sock
        self._buffer = bytearray(b"\xff") * (room + room // 64 + _SLACK)  # Every page is touched.
        self._view = memoryview(self._buffer)
        self._start = self._end = 0

    def send(self, *parts: Buffer) -> None:
        """Send the parts as if they had been joined."""
        for at in range(0, len(parts), _MOST_BUFFERS):
            batch = parts[at : at + _MOST_BUFFERS]
            sent = self.socket.sendmsg(batch)
            for part in batch:
                if sent < len(part):
                    self.socket.sendall(memoryview(part)[max(sent, 0) :])
                sent -= len(part)

    def rewind(self) -> None:
        unread = self._end - self._start
        self._buffer[:unread] = self._buffer[self._start : self._end]
        self._start, self._end = 0, unread

    def line(self) -> bytes:
        while (at := self._buffer.find(b"\n", self._start, self._end)) < 0:
            self._await_more()
        return bytes(self.take(at + 1 - self._start)[:-1])

    def take(self, count: int) -> memoryview:
        while self._end - self._start < count:
            self._await_more()
        self._start += count
        return self._view[self._start - count : self._start]

    def pieces(self, count: int) -> Iterator[memoryview]:
        """So many bytes, as they arrive."""
        while count:
            if self._start == self._end:
                self._await_more()
            piece = self.take(min(count, self._end - self._start))
            count -= len(piece)
            yield piece

    def rest(self) -> Iterator[memoryview]:
        """Everything, up to the end of the connection."""
        while self._start < self._end or self._receive():
            yield self.take(self._end - self._start)

    def _receive(self) -> int:
        if self._end == len(self._buffer):
            self.rewind()
        try:
            count = self.socket.recv_into(self._view[self._end :])
        except BlockingIOError:
            raise Failure(f"The server said nothing for {_PATIENCE} s.") from None
        self._end += count
        return count

    def _await_more(self) -> None:
        if not self._receive():
            raise Failure("The server closed the connection.")


class Client:
    """As a context manager, it hangs up at the end."""

    def __init__(self, wire: Wire) -> None:
        self._wire = wire

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._wire.socket.close()
