"""The `ncp` transport: ARPANET connections, through the `ncpd` daemon of linux-ncp.

The daemon performs the initial connection protocol. An application binds a Unix datagram socket
of its own, and each call and each reply is one datagram.

The daemon frees a connection's number once both directions are closed, and does not say so. It
checks no call against that, and a call made with a freed number is inherited by the next holder:
a WRITE's data is sent to its peer, and a CLOSE destroys it a few seconds later.
"""

import asyncio
import os
import secrets
import socket as sockets
import tempfile
from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum
from pathlib import Path
from typing import cast

import structlog
from bitarray import bitarray
from construct import Const, ConstructError, Int8ub, Int32ub, Struct

from backends.devices import Buffer
from protocols.stream import Stream
from protocols.transports import Arrival, ArrivalCallback, Transport

log = structlog.get_logger()

_BYTE_SIZE = 8
"""The byte size in which we send. A caller may send in a larger one (RFC 217, item 4)."""
_MAX_OCTETS = 178
"""More in one read or write overruns the daemon's packet buffer."""
_WRITE_HIGH_WATER = 4096
_MAX_UNREAD = 4 * 1024 * 1024
_OPEN_TIMEOUT = 60.0
_CLOSE_TIMEOUT = 10.0
_LISTEN_AGAIN = 30.0
_HALF_CLOSE_WAIT = 5.0
"""How long to wait for the second direction to close, before assuming a half-close."""
_LONGEST_STALL = 25.0
"""The longest time-out. A daemon gives a dead program's connection to the next program, whose
command would then be taken for data."""


class _Type(IntEnum):
    """A datagram's first octet."""

    OPEN = 3
    OPENED = 4
    LISTEN = 5
    CALLED = 6
    READ = 7
    DATA = 8
    WRITE = 9
    WRITTEN = 10
    CLOSE = 13
    CLOSED = 14


_OPEN = Struct(Const(_Type.OPEN, Int8ub), "host" / Int8ub, "socket" / Int32ub, "size" / Int8ub)
_LISTEN = Struct(Const(_Type.LISTEN, Int8ub), "socket" / Int32ub, "size" / Int8ub)
_CALLED = Struct(Int8ub, "host" / Int8ub, "socket" / Int32ub, "number" / Int8ub, "size" / Int8ub)
_OPENED = Struct(*_CALLED.subcons, "error" / Int8ub)


class _Daemon(asyncio.DatagramProtocol):
    """Our socket to the daemon. It stays open while it has an `on_open` or a connection."""

    _transport: asyncio.DatagramTransport

    def __init__(self, address: Path, on_open: Callable[[bytes], None]) -> None:
        self.on_open: Callable[[bytes], None] | None = on_open
        """Called with each reply to an OPEN or a LISTEN."""
        self.connections: dict[int, _Connection] = {}
        self.cancelled_writes: set[int] = set()
        """The connection numbers whose cancelled (emptied) write may still wait in the daemon."""
        self.failure: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()
        self._address = address

    @classmethod
    async def reach(cls, path: Path, on_open: Callable[[bytes], None]) -> "_Daemon":
        sock = sockets.socket(sockets.AF_UNIX, sockets.SOCK_DGRAM)
        try:
            sock.connect(str(path))
            daemon = cls(_bind(sock, path.absolute().parent), on_open)
        except OSError as error:
            sock.close()
            cause = error.strerror or error
            raise ConnectionRefusedError(f"ncpd does not answer at {path}: {cause}") from error
        await asyncio.get_running_loop().create_datagram_endpoint(lambda: daemon, sock=sock)
        return daemon

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._address.unlink(missing_ok=True)

    def datagram_received(self, data: bytes, addr: object) -> None:
        if len(data) < 2:
            return
        if data[0] in (_Type.OPENED, _Type.CALLED):
            with suppress(ConstructError):
                (self.on_open or self._refuse_call)(data)
        elif connection := self.connections.get(data[1]):
            connection.reply_received(data[0], data[2:])

    def error_received(self, exc: Exception) -> None:
        if not self.failure.done():
            self.failure.set_result(exc)
            for connection in list(self.connections.values()):
                connection.finish(ConnectionResetError("ncpd has stopped"))
            self.release()

    def send(self, datagram: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.sendto(datagram)

    def attach(self, number: int, stream: Stream, byte_size: int = _BYTE_SIZE) -> bool:
        """Start a connection. Return False if it inherits a call from the number's last holder."""
        if earlier := self.connections.get(number):
            inherits_call = earlier.has_pending_call
            earlier.finish(ConnectionResetError("ncpd dropped the connection"))
            if inherits_call:
                return False
        self.connections[number] = _Connection(self, number, stream, byte_size)
        self.connections[number].start()
        return True

    def detach(self, connection: "_Connection") -> None:
        if self.connections.get(connection.number) is connection:
            del self.connections[connection.number]
        if not self.on_open:
            self.release()

    def release(self) -> None:
        """Take no more connections, and close once the last has ended."""
        self.on_open = None
        if not self.connections:
            self._address.unlink(missing_ok=True)
            self._transport.close()

    def _refuse_call(self, datagram: bytes) -> None:
        if datagram[0] == _Type.CALLED and (call := _CALLED.parse(datagram)).host:
            self.send(bytes([_Type.CLOSE, call.number]))


def _bind(sock: sockets.socket, directory: Path) -> Path:
    """Bind the socket, beside the daemon's if possible, since our /tmp may be private."""
    name = f"fsgate-{secrets.token_hex(4)}"
    try:
        sock.bind(str(address := directory / name))
    except OSError:
        sock.bind(str(address := Path(tempfile.gettempdir(), name)))
    os.chmod(address, 0o666)  # The daemon may be another user. Only it can send to us.
    return address


class _Connection(asyncio.Transport):
    """One full-duplex connection. It always has a read pending, and at most one write.

    The close of each direction gives one pending call an empty reply. After the first empty reply,
    only a read is risked, which does no harm. A second means that the number is free.
    """

    def __init__(self, daemon: _Daemon, number: int, stream: Stream, byte_size: int) -> None:
        super().__init__()
        self.number = number
        self._daemon = daemon
        self._stream = stream
        self._loop = asyncio.get_running_loop()
        self._byte_size = byte_size
        self._odd_bits = bitarray()
        """The bits received that do not yet fill an octet."""
        self._unsent = bytearray()
        self._in_flight = 0
        self._empty_replies = 0
        self._refused = False
        """Whether the pending write got an empty reply."""
        self._held = False
        """Whether writing and closing must wait."""
        self._closing = False
        self._hung_up = False
        self._finished = False
        self._timer: asyncio.TimerHandle | None = None

    @property
    def has_pending_call(self) -> bool:
        return bool(self._in_flight) or self._hung_up

    def start(self) -> None:
        if self.number in self._daemon.cancelled_writes:  # Its reply must not pass for ours.
            self._daemon.cancelled_writes.remove(self.number)
            self._held = True
            self._set_timer(_HALF_CLOSE_WAIT, self._resume)
        self._read(first=True)
        self._stream.connection_made(self)

    def reply_received(self, kind: int, body: bytes) -> None:
        if self._hung_up:
            if kind == _Type.CLOSED:
                self.finish(None)
        elif kind == _Type.DATA:
            self._on_data(body)
        elif kind == _Type.WRITTEN and self._in_flight:
            self._on_written(min(int.from_bytes(body), self._in_flight))
        elif kind == _Type.WRITTEN and not self._empty_replies:
            self._resume()

    def finish(self, error: Exception | None) -> None:
        if not self._finished:
            self._finished = self._closing = self._hung_up = True
            self._cancel_write()
            self._unsent.clear()
            self._cancel_timer()
            self._daemon.detach(self)
            self._stream.connection_lost(error)

    def write(self, data: Buffer) -> None:
        if not self._closing:
            self._unsent += data
            if len(self._unsent) > _WRITE_HIGH_WATER:
                self._stream.pause_writing()
            self._write_next()

    def get_write_buffer_size(self) -> int:
        return len(self._unsent)

    def can_write_eof(self) -> bool:
        return False

    def pause_reading(self) -> None:
        """Reading cannot pause: without a read pending, the daemon does not report a close."""

    def resume_reading(self) -> None:
        """See `pause_reading`."""

    def is_closing(self) -> bool:
        return self._closing

    def close(self) -> None:
        self._closing = True
        if not self._unsent and not self._held:
            self._hang_up()

    def abort(self) -> None:
        self._hang_up()
        self.finish(None)

    def _read(self, first: bool) -> None:
        """Ask for a message. A daemon may deliver one octet for each byte, whatever its size.

        So the first message of larger bytes is kept to one byte, which shows that fault up.
        """
        testing = first and self._byte_size != _BYTE_SIZE
        self._call(_Type.READ, bytes([-(-self._byte_size // 8) if testing else _MAX_OCTETS]))

    def _on_data(self, data: bytes) -> None:
        if not data:
            self._on_empty_reply()
        elif self._stream.buffered > _MAX_UNREAD:
            self.abort()
        elif len(data) * 8 % self._byte_size >= 8:
            log.warning("call dropped: ncpd cuts its data short", byte_size=self._byte_size)
            self.abort()
        if not self._hung_up:
            self._read(first=not (data or self._stream.received))
        if data and not self._hung_up:
            if self._empty_replies:  # It was an empty message, or a write that timed out.
                self._empty_replies = 0
                self._resume()
            self._stream.data_received(self._octets_of(data))

    def _octets_of(self, message: bytes) -> bytes:
        """Join a message's bytes to the bit stream, less its padding, and return whole octets."""
        bits = self._odd_bits
        bits.frombytes(message)
        del bits[len(bits) - len(message) * 8 % self._byte_size :]
        whole = len(bits) // 8 * 8
        self._odd_bits = bits[whole:]
        return bits[:whole].tobytes()

    def _on_empty_reply(self) -> None:
        self._empty_replies += 1
        if self._empty_replies == 1:
            # An empty reply before the peer's first data is more likely a write that it cancelled.
            self._held = self._refused or bool(self._stream.received or not self._stream.sent)
            self._set_timer(_HALF_CLOSE_WAIT, self._half_closed)
        else:
            self._stream.eof_received()
            self.finish(None)

    def _half_closed(self) -> None:
        if not self._refused:
            self._stream.eof_received()
        self._resume()

    def _resume(self) -> None:
        self._held = False
        self._cancel_timer()
        if self._refused:
            self._refused, self._in_flight, self._empty_replies = False, 0, 0
        self._write_next()
        if self._closing:
            self.close()

    def _write_next(self) -> None:
        if self._unsent and not (self._in_flight or self._held or self._hung_up):
            self._in_flight = min(len(self._unsent), _MAX_OCTETS)
            self._call(_Type.WRITE, bytes(self._unsent[: self._in_flight]))

    def _on_written(self, count: int) -> None:
        if not count:  # The peer has closed, or else it allocated no space in time.
            self._refused = True
            self._on_empty_reply()
            return
        del self._unsent[:count]
        self._in_flight = 0
        if len(self._unsent) <= _WRITE_HIGH_WATER:
            self._stream.resume_writing()
        self._write_next()
        if self._closing:
            self.close()

    def _cancel_write(self) -> None:
        """Replace a pending write with an empty one, since it would outlive its connection."""
        if self._in_flight:
            self._in_flight = 0
            self._daemon.cancelled_writes.add(self.number)
            self._call(_Type.WRITE)

    def _hang_up(self) -> None:
        if not self._hung_up:
            self._hung_up = True
            self._cancel_write()
            self._set_timer(_CLOSE_TIMEOUT, lambda: self.finish(None))
            self._call(_Type.CLOSE)

    def _set_timer(self, delay: float, action: Callable[[], None]) -> None:
        self._cancel_timer()
        self._timer = self._loop.call_later(delay, action)

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _call(self, kind: _Type, body: bytes = b"") -> None:
        self._daemon.send(bytes([kind, self.number]) + body)


class NcpTransport(Transport):
    """Accepts calls to one ARPANET socket, and listens again if the daemon is restarted.

    `path` is the daemon's Unix socket. The daemon sends a call to whichever application spoke
    last, so nothing else may use it.
    """

    def __init__(self, path: Path, socket: int, arrived: ArrivalCallback) -> None:
        super().__init__(arrived)
        self._path = path
        self._socket = socket

    def __str__(self) -> str:
        return f"ncp:{self._path}"

    async def open(self) -> None:
        await self._reach()
        self._task = asyncio.create_task(self._keep_listening())

    async def close(self) -> None:
        """Take no more calls. Connections already made carry on until they are closed."""
        self._task.cancel()
        await asyncio.wait([self._task])
        self._daemon.release()

    def explain_error(self, error: OSError) -> str:
        return f"{super().explain_error(error)}; is the NCP daemon running?"

    async def _reach(self) -> None:
        self._daemon = await _Daemon.reach(self._path, self._called)
        self._listen()

    async def _keep_listening(self) -> None:
        while True:
            await asyncio.sleep(_LISTEN_AGAIN)
            self._listen()  # Only by sending do we learn that the daemon has gone.
            if self._daemon.failure.done():
                try:
                    await self._reach()
                except OSError as error:
                    log.warning("cannot listen on the ARPANET", cause=str(error))

    def _listen(self) -> None:
        self._daemon.send(_LISTEN.build({"socket": self._socket, "size": _BYTE_SIZE}))

    def _called(self, datagram: bytes) -> None:
        call = _CALLED.parse(datagram)
        if datagram[0] != _Type.CALLED or not call.host:
            return  # A daemon that goes on listening after a call fails each further listen.
        stream = Stream(lambda s: self._connected(s, call.host))
        stream.longest_stall = _LONGEST_STALL
        wanted = call.socket == self._socket and call.size >= _BYTE_SIZE
        if not (wanted and self._daemon.attach(call.number, stream, call.size)):
            log.warning("call refused", host=call.host, socket=call.socket, byte_size=call.size)
            self._daemon.send(bytes([_Type.CLOSE, call.number]))
        self._listen()

    def _connected(self, stream: Stream, host: int) -> None:
        self._arrived(Arrival(stream, f"ARPANET host {host}", f"ncp:{host}"))


async def connect(path: str | os.PathLike[str], host: int, socket: int) -> Stream:
    """Call `socket` at `host`, through the daemon whose Unix socket is `path`."""
    if not (0 < host < 2**8 and 0 <= socket < 2**32):
        raise ValueError(f"The ARPANET has no host {host} with a socket {socket}.")
    answer: asyncio.Future[Stream | None] = asyncio.get_running_loop().create_future()

    def opened(datagram: bytes) -> None:
        if datagram[0] != _Type.OPENED or answer.done():
            return
        reply = _OPENED.parse(datagram)
        if reply.error:
            answer.set_result(None)
        elif reply.size != _BYTE_SIZE:
            daemon.send(bytes([_Type.CLOSE, reply.number]))
            answer.set_result(None)
        else:
            daemon.attach(reply.number, Stream(answer.set_result))

    daemon = await _Daemon.reach(Path(path), opened)
    try:
        daemon.send(_OPEN.build({"host": host, "socket": socket, "size": _BYTE_SIZE}))
        async with asyncio.timeout(_OPEN_TIMEOUT):
            stream = await answer
    except TimeoutError:
        raise TimeoutError(f"ARPANET host {host} did not answer") from None
    finally:
        daemon.release()
    if not stream:
        raise ConnectionRefusedError(f"ARPANET host {host} refused socket {socket}, or is down")
    return stream
