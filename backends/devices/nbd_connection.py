"""A client of the Network Block Device protocol, after the NBD project's *The NBD protocol*.

It never reconnects on its own. Writes that the server had not flushed may have been lost with the
connection, and a later flush would then report them as safe.
"""

import errno
import itertools
import os
import socket
import threading
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum, IntFlag
from typing import NamedTuple

from construct import (
    Const,
    ConstructError,
    GreedyBytes,
    Int16ub,
    Int32ub,
    Int64ub,
    Prefixed,
    PrefixedArray,
    Struct,
)

from backends.devices import Buffer, Device
from backends.volume.device import require_within
from backends.volume.page import BLOCK


class _Command(IntEnum):
    READ = 0
    WRITE = 1
    DISC = 2
    FLUSH = 3
    TRIM = 4


_CHANGES = _Command.WRITE, _Command.TRIM


class _TransmissionFlag(IntFlag):
    """The transmission flags."""

    READ_ONLY = 2
    SEND_FLUSH = 4
    SEND_FUA = 8
    SEND_TRIM = 32


_GREETING = Struct(Const(b"NBDMAGICIHAVEOPT"), "flags" / Int16ub)
_OPTION = Struct(Const(b"IHAVEOPT"), "option" / Int32ub, "data" / Prefixed(Int32ub, GreedyBytes))
_OPTION_REPLY = Struct(
    Const(0x3E889045565A9, Int64ub), "option" / Int32ub, "kind" / Int32ub, "length" / Int32ub
)
_GO = Struct("name" / Prefixed(Int32ub, GreedyBytes), "wanted" / PrefixedArray(Int16ub, Int16ub))
_EXPORT = Struct("size" / Int64ub, "flags" / Int16ub)
_BLOCK_SIZES = Struct("minimum" / Int32ub, "preferred" / Int32ub, "payload" / Int32ub)
_REQUEST = Struct(
    Const(0x25609513, Int32ub),
    "flags" / Int16ub,
    "command" / Int16ub,
    "cookie" / Int64ub,
    "offset" / Int64ub,
    "length" / Int32ub,
)
_REPLY = Struct(Const(0x67446698, Int32ub), "error" / Int32ub, "cookie" / Int64ub)

_FIXED_NEWSTYLE = _FUA = 1
_OPT_EXPORT_NAME, _OPT_ABORT, _OPT_GO = 1, 2, 7
_INFO_EXPORT, _INFO_BLOCK_SIZE = 0, 3
_REP_ACK, _REP_INFO, _REP_ERROR = 1, 3, 2**31
_REP_UNSUPPORTED = _REP_ERROR + 1
_REFUSALS = {
    _REP_ERROR + 2: "the server's policy forbids it",
    _REP_ERROR + 5: "the server insists on TLS; reach it through a tunnel or a Unix socket",
    _REP_ERROR + 6: "the server has no export of that name",
    _REP_ERROR + 7: "the server is shutting down",
}
_ERRORS = {1: errno.EPERM, 5: errno.EIO, 12: errno.ENOMEM, 28: errno.ENOSPC, 108: errno.ESHUTDOWN}
_BUSY = "the server does not answer, and may be serving another client"
_LARGEST_PAYLOAD = 2**25
_LONGEST_OPTION_REPLY = 2**16


@dataclass
class _Export:
    size: int = 0
    flags: int = 0
    minimum: int = 1
    payload: int = _LARGEST_PAYLOAD


class _Request(NamedTuple):
    command: _Command
    length: int
    reply: Future[bytes]


class NbdConnection(Device):
    """A connection to one export. Threads' requests overlap, so a slow flush delays no read."""

    def __init__(
        self, link: socket.socket, export: str, name: str, timeout: float, writable: bool = True
    ) -> None:
        """Take over a connected socket, whose own time-out governs the handshake."""
        self._link, self._name, self._timeout = link, name, timeout
        self._cookies = itertools.count()
        self._pending: dict[int, _Request] = {}
        self._sending = threading.Lock()
        self._ended: str | None = None
        try:
            self._export = _negotiate(link, export.encode())
            self._require_usable(writable)
        except BaseException:
            link.close()
            raise
        self._step = min(self._export.payload, _LARGEST_PAYLOAD) // BLOCK * BLOCK
        link.settimeout(timeout)
        self._receiver = threading.Thread(target=self._receive, name="nbd", daemon=True)
        self._receiver.start()

    def __str__(self) -> str:
        return self._name

    @property
    def size(self) -> int:
        return self._export.size // BLOCK * BLOCK

    def read(self, offset: int, length: int) -> bytes:
        require_within(self, offset, length)
        end = offset + length
        starts = range(offset, end, self._step)
        return b"".join(
            [self._request(_Command.READ, at, min(self._step, end - at)) for at in starts]
        )

    def write(self, offset: int, data: Buffer) -> None:
        require_within(self, offset, len(data))
        for at in range(0, len(data), self._step):
            part = memoryview(data)[at : at + self._step]
            self._request(_Command.WRITE, offset + at, len(part), part)

    def flush(self) -> None:
        if self._export.flags & _TransmissionFlag.SEND_FLUSH:  # Else every write used FUA.
            self._request(_Command.FLUSH)

    def discard(self, offset: int, length: int) -> bool:
        require_within(self, offset, length)
        if not self._export.flags & _TransmissionFlag.SEND_TRIM:
            return False
        # A trim has no payload, but a server may refuse one that is longer than its largest.
        for at in range(offset, offset + length, self._step):
            self._request(_Command.TRIM, at, min(self._step, offset + length - at))
        return True

    def probe(self) -> None:
        if self._ended:
            raise OSError(self._ended)

    def reconnect(self) -> None:
        """Return if still connected. Otherwise raise: `BlockingIOError` if it is unsafe to redial.

        A write that timed out could otherwise land on top of what the next connection has written.
        """
        if self._ended and self._has_pending_writes() and self._receiver.is_alive():
            raise BlockingIOError(errno.EAGAIN, "the server has yet to answer an earlier write")
        self.probe()

    def close(self) -> None:
        self._disconnect("the connection has been closed")
        self._receiver.join()
        self._link.close()

    def _require_usable(self, writable: bool) -> None:
        export = self._export
        if writable and export.flags & _TransmissionFlag.READ_ONLY:
            fault = "the export is read-only"
        elif writable and not export.flags & (
            _TransmissionFlag.SEND_FLUSH | _TransmissionFlag.SEND_FUA
        ):
            fault = "the server cannot flush, so no write would be known to be safe; enable that"
        elif not export.minimum <= BLOCK <= export.payload:
            fault = f"the server does not take requests of {BLOCK} bytes; lower its block size"
        else:
            return
        self._send(_Command.DISC, 0)
        raise OSError(fault)

    def _request(
        self, command: _Command, offset: int = 0, length: int = 0, data: Buffer = b""
    ) -> bytes:
        reply: Future[bytes] = Future()
        try:
            with self._sending:
                cookie = next(self._cookies)
                self._pending[cookie] = _Request(command, length, reply)
                try:
                    self.probe()
                    self._send(command, cookie, offset, length, data)
                except OSError:
                    self._pending.pop(cookie, None)  # Half a request is never carried out.
                    raise
            reply.exception(self._timeout)
        except TimeoutError:
            raise self._give_up(f"the server did not answer in {self._timeout:g} s") from None
        except OSError as error:
            raise self._give_up(f"the connection was lost ({error.strerror})") from None
        try:
            return reply.result()
        except OSError as error:
            if error.errno == errno.ESHUTDOWN:
                self._disconnect("the server has shut down")
            raise

    def _send(
        self, command: _Command, cookie: int, offset: int = 0, length: int = 0, data: Buffer = b""
    ) -> None:
        forced = command in _CHANGES and not self._export.flags & _TransmissionFlag.SEND_FLUSH
        fields = {"command": command, "cookie": cookie, "offset": offset, "length": length}
        self._link.sendall(_REQUEST.build({"flags": _FUA if forced else 0, **fields}))
        if data:
            self._link.sendall(data)

    def _receive(self) -> None:
        try:
            while True:
                with suppress(TimeoutError):  # `_request` times out its own wait for a reply.
                    self._link.recv(1, socket.MSG_PEEK)
                    self._read_reply()
        except (ConstructError, KeyError):
            self._end("the server broke the NBD protocol")
        except OSError:
            self._end("the connection was lost")
        with self._sending:
            self._fail_all()

    def _read_reply(self) -> None:
        try:
            head = _REPLY.parse(_recv_exactly(self._link, _REPLY.sizeof()))
            command, length, reply = self._pending[head.cookie]
            data = _recv_exactly(
                self._link, length if command is _Command.READ and not head.error else 0
            )
        except TimeoutError:
            raise OSError("the server stopped in the middle of a reply") from None
        del self._pending[head.cookie]
        with suppress(InvalidStateError):  # The request has already been failed.
            if head.error:
                code = _ERRORS.get(head.error, errno.EINVAL)
                reply.set_exception(OSError(code, os.strerror(code)))
            else:
                reply.set_result(data)

    def _has_pending_writes(self) -> bool:
        return any(request.command in _CHANGES for request in self._pending.copy().values())

    def _fail_all(self) -> None:
        for *_, reply in self._pending.copy().values():
            with suppress(InvalidStateError):
                reply.set_exception(OSError(self._ended))

    def _give_up(self, cause: str) -> OSError:
        """Fail all requests, and return the error. Stay connected while a write is unanswered."""
        self._ended = self._ended or cause
        self._fail_all()
        return OSError(self._ended) if self._has_pending_writes() else self._end(cause)

    def _disconnect(self, cause: str) -> None:
        with self._sending:
            if not self._ended:
                self._ended = cause
                with suppress(OSError):
                    self._send(_Command.DISC, next(self._cookies))
        self._end(cause)

    def _end(self, cause: str) -> OSError:
        """Drop the connection, and return an error with the first cause of its ending."""
        self._ended = self._ended or cause
        with suppress(OSError):
            self._link.shutdown(socket.SHUT_RDWR)
        return OSError(self._ended)


def _negotiate(link: socket.socket, name: bytes) -> _Export:
    try:
        fixed = _GREETING.parse(_greeting(link)).flags & _FIXED_NEWSTYLE
        link.sendall(Int32ub.build(fixed))
        if fixed and (export := _go(link, name)):
            return export
        link.sendall(_OPTION.build({"option": _OPT_EXPORT_NAME, "data": name}))
        found = _EXPORT.parse(_recv_exactly(link, _EXPORT.sizeof() + 124))
        return _Export(found.size, found.flags)
    except ConstructError:
        raise OSError("the server does not speak newstyle NBD") from None
    except TimeoutError:
        raise OSError(errno.EBUSY, _BUSY) from None


def _greeting(link: socket.socket) -> bytes:
    """Read the greeting. Raise EBUSY on silence or a hang-up, as from a server at its limit."""
    try:
        return _recv_exactly(link, _GREETING.sizeof())
    except OSError:
        raise OSError(errno.EBUSY, _BUSY) from None


def _go(link: socket.socket, name: bytes) -> _Export | None:
    """Choose the export with NBD_OPT_GO. Return None if the server predates that option."""
    request = _GO.build({"name": name, "wanted": [_INFO_BLOCK_SIZE]})
    link.sendall(_OPTION.build({"option": _OPT_GO, "data": request}))
    export = _Export()
    while True:
        reply = _OPTION_REPLY.parse(_recv_exactly(link, _OPTION_REPLY.sizeof()))
        if reply.option != _OPT_GO or reply.length > _LONGEST_OPTION_REPLY:
            raise ConstructError("not a reply to the option")
        data = _recv_exactly(link, reply.length)
        if reply.kind == _REP_ACK:
            return export
        if reply.kind == _REP_UNSUPPORTED:
            return None
        if reply.kind != _REP_INFO:
            with suppress(OSError):
                link.sendall(_OPTION.build({"option": _OPT_ABORT, "data": b""}))
            said = data[:200].decode(errors="replace")
            raise OSError(_REFUSALS.get(reply.kind, f"the server refused, saying {said!r}"))
        if Int16ub.parse(data) == _INFO_EXPORT:
            found = _EXPORT.parse(data[2:])
            export.size, export.flags = found.size, found.flags
        elif Int16ub.parse(data) == _INFO_BLOCK_SIZE:
            found = _BLOCK_SIZES.parse(data[2:])
            export.minimum, export.payload = found.minimum, found.payload


def _recv_exactly(link: socket.socket, count: int) -> bytes:
    data = bytearray(count)
    rest = memoryview(data)
    while rest:
        if not (received := link.recv_into(rest)):
            raise OSError("the server closed the connection")
        rest = rest[received:]
    return bytes(data)
