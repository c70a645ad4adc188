"""The ways in which clients arrive: TCP, a Unix socket, a serial line and the ARPANET."""

import asyncio
import socket
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import structlog

from gateway.addresses import TcpAddress, why_not_listening
from gateway.config.models import SerialOptions, TransportOptions
from gateway.unix import BoundSocket
from protocols.stream import Stream

log = structlog.get_logger()

_BACKLOG = 4096
_KEEPALIVE = {"TCP_KEEPIDLE": 120, "TCP_KEEPINTVL": 30, "TCP_KEEPCNT": 6}
"""A client that vanishes without a word lets go of its files in five minutes."""
_REOPEN_AFTER = 1.0


@dataclass(frozen=True)
class Arrival:
    stream: Stream
    peer: str
    source: str
    permanent: bool = False


Arrived = Callable[[Arrival], None]


class Transport(ABC):
    """`str()` says where it listens."""

    def __init__(self, arrived: Arrived) -> None:
        self._arrived = arrived

    @abstractmethod
    async def open(self) -> None:
        """Start taking clients, or raise `OSError`. It may be opened again after `close`."""

    @abstractmethod
    async def close(self) -> None:
        """Take no more clients. Those who have arrived are the listener's to close."""

    def why_not(self, error: OSError) -> str:
        return (error.strerror or str(error)).lower()


class TcpTransport(Transport):
    def __init__(self, address: TcpAddress, arrived: Arrived) -> None:
        super().__init__(arrived)
        self.address = address

    def __str__(self) -> str:
        return str(self.address)

    async def open(self) -> None:
        self._server = await asyncio.get_running_loop().create_server(
            lambda: Stream(self._connected), *self.address, backlog=_BACKLOG
        )
        host, port = self._server.sockets[0].getsockname()[:2]
        self.address = self.address if self.address.port else TcpAddress(host, port)

    async def close(self) -> None:
        self._server.close()

    def why_not(self, error: OSError) -> str:
        return why_not_listening(error)

    def _connected(self, stream: Stream) -> None:
        peer = stream.transport.get_extra_info("peername")
        if not peer:  # It has gone already.
            stream.abort()
            return
        with suppress(OSError):
            connection = stream.transport.get_extra_info("socket")
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name, value in _KEEPALIVE.items():
                if hasattr(socket, name):
                    connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        self._arrived(Arrival(stream, str(TcpAddress(*peer[:2])), peer[0]))


class UnixTransport(Transport):
    def __init__(self, path: Path, arrived: Arrived) -> None:
        super().__init__(arrived)
        self._path = path

    def __str__(self) -> str:
        return f"unix:{self._path}"

    async def open(self) -> None:
        self._bound = BoundSocket(self._path)
        self._server = await asyncio.get_running_loop().create_unix_server(
            lambda: Stream(self._connected), sock=self._bound.socket, backlog=_BACKLOG
        )

    async def close(self) -> None:
        self._bound.unlink()
        self._server.close()

    def _connected(self, stream: Stream) -> None:
        self._arrived(Arrival(stream, str(self._path), str(self)))


class SerialTransport(Transport):
    """One client, who is always there. A line that is unplugged is opened again when it is back."""

    def __init__(self, options: SerialOptions, arrived: Arrived) -> None:
        super().__init__(arrived)
        self._options = options

    def __str__(self) -> str:
        return f"serial:{self._options.device}"

    async def open(self) -> None:
        self._stream = await self._connect()
        self._keeper = asyncio.create_task(self._keep_open())

    async def close(self) -> None:
        """The device is let go at once, so that another listener can have it."""
        self._keeper.cancel()
        await asyncio.wait([self._keeper])
        self._stream.abort()
        await self._stream.wait_closed()

    async def _connect(self) -> Stream:
        import serialx

        options, stream = self._options, Stream()
        try:
            await serialx.create_serial_connection(
                asyncio.get_running_loop(),
                lambda: stream,
                str(options.device),
                options.baud,
                parity=serialx.Parity[options.parity.upper()],
                stopbits=serialx.StopBits(options.stop_bits),
                rtscts=options.rtscts,
            )
        except OSError:
            raise
        except Exception as error:  # termios and serialx have errors of their own.
            raise OSError(f"it is not a serial line that takes these settings ({error})") from None
        self._arrived(Arrival(stream, str(options.device), str(self), permanent=True))
        return stream

    async def _keep_open(self) -> None:
        while True:
            await self._stream.wait_closed()
            log.warning("serial line lost", line=str(self))
            while self._stream.transport.is_closing():
                await asyncio.sleep(_REOPEN_AFTER)
                with suppress(OSError):
                    self._stream = await self._connect()
            log.info("serial line back", line=str(self))


class NcpTransport(Transport):
    def __init__(self, path: Path, number: int, arrived: Arrived) -> None:
        super().__init__(arrived)
        self._path = path
        self._number = number

    def __str__(self) -> str:
        return f"ncp:{self._path}"

    async def open(self) -> None:
        from protocols import ncp

        self._listener = await ncp.listen(self._path, self._number, self._connected)

    async def close(self) -> None:
        await self._listener.close()

    def why_not(self, error: OSError) -> str:
        return f"{super().why_not(error)}; is the NCP daemon running?"

    def _connected(self, stream: Stream, host: int) -> None:
        self._arrived(Arrival(stream, f"ARPANET host {host}", f"ncp:{host}"))


def transport_for(options: TransportOptions, arrived: Arrived) -> Transport:
    if options.tcp:
        return TcpTransport(options.tcp, arrived)
    if options.serial:
        return SerialTransport(options.serial, arrived)
    if options.ncp:
        return NcpTransport(options.ncp, options.ncp_socket, arrived)
    assert options.unix
    return UnixTransport(options.unix, arrived)
