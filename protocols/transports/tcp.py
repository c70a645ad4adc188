"""The `tcp` transport, and the parsing of `host:port` addresses in YAML."""

import asyncio
import errno
import os
import re
import socket
from contextlib import suppress
from ipaddress import ip_address
from typing import NamedTuple

from protocols.stream import Stream
from protocols.transports import BACKLOG, Arrival, ArrivalCallback, Transport

CLEARTEXT_WARNING = "passwords and files will cross the network in cleartext"
_ADDRESS = re.compile(r"(?:(?:\[([0-9a-f:.]+(?:%\w+)?)\]|([\w.-]+)):)?(\d{1,9})", re.I | re.A)
_KEEPALIVE = {"TCP_KEEPIDLE": 120, "TCP_KEEPINTVL": 30, "TCP_KEEPCNT": 6}
"""With these, a client that vanishes is dropped, and its files closed, in five minutes."""
_ERROR_HINTS = {
    errno.EADDRINUSE: "it is already in use; stop what is using it, or choose another",
    errno.EACCES: "permission is denied; a port below 1024 needs privilege",
    errno.EADDRNOTAVAIL: "this machine has no such address; choose one that it has",
}


class TcpAddress(NamedTuple):
    """A host and port. `str()` gives the form that `parse_address` reads."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def loopback(self) -> bool:
        """Whether only this machine can reach it."""
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"


def parse_address(value: object) -> TcpAddress:
    """Read `host:port`, `[v6]:port`, or a bare port, which means loopback."""
    match = _ADDRESS.fullmatch(str(value).strip())
    labels = (match[2] or "x").rstrip(".").split(".") if match else []
    if not match or not all(0 < len(label) < 64 for label in labels):
        raise ValueError(
            f'{value!r} is not an address; write a port, or one such as "127.0.0.1:1037",'
            ' "0.0.0.0:1037" or "[::1]:1037"'
        )
    if int(match[3]) > 65535:
        raise ValueError(f"{match[3]} is not a port; choose one up to 65535")
    return TcpAddress(match[1] or match[2] or "127.0.0.1", int(match[3]))


def explain_listen_error(error: OSError) -> str:
    """Return a message with the cause of a failure to listen on an address, and the remedy."""
    if isinstance(error, socket.gaierror):
        return "the host name is unknown; check its spelling"
    if not error.errno:
        return str(error)
    return _ERROR_HINTS.get(error.errno) or os.strerror(error.errno).lower()


class TcpTransport(Transport):
    """Accepts TCP connections. After `open`, `address` has the real port if 0 was given."""

    def __init__(self, address: TcpAddress, arrived: ArrivalCallback) -> None:
        super().__init__(arrived)
        self.address = address

    def __str__(self) -> str:
        return str(self.address)

    async def open(self) -> None:
        self._server = await asyncio.get_running_loop().create_server(
            lambda: Stream(self._connected), *self.address, backlog=BACKLOG
        )
        host, port = self._server.sockets[0].getsockname()[:2]
        self.address = self.address if self.address.port else TcpAddress(host, port)

    async def close(self) -> None:
        self._server.close()

    def explain_error(self, error: OSError) -> str:
        return explain_listen_error(error)

    def _connected(self, stream: Stream) -> None:
        peer = stream.transport.get_extra_info("peername")
        if not peer:  # The client has disconnected already.
            stream.abort()
            return
        with suppress(OSError):
            connection = stream.transport.get_extra_info("socket")
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name, value in _KEEPALIVE.items():
                if hasattr(socket, name):
                    connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        self._arrived(Arrival(stream, str(TcpAddress(*peer[:2])), peer[0]))
