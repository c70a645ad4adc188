"""TCP addresses, as YAML spells them."""

import errno
import os
import re
import socket
from ipaddress import ip_address
from typing import Annotated, NamedTuple

from pydantic import PlainValidator

_ADDRESS = re.compile(r"(?:(?:\[([0-9a-f:.]+(?:%\w+)?)\]|([\w.-]+)):)?(\d{1,9})", re.I | re.A)
_CURES = {
    errno.EADDRINUSE: "it is already in use; stop what is using it, or choose another",
    errno.EACCES: "permission is denied; a port below 1024 needs privilege",
    errno.EADDRNOTAVAIL: "this machine has no such address; choose one that it has",
}


class TcpAddress(NamedTuple):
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


def why_not_listening(error: OSError) -> str:
    """The cause and cure of a failure to listen on a TCP address."""
    if isinstance(error, socket.gaierror):
        return "the host name is unknown; check its spelling"
    if not error.errno:
        return str(error)
    return _CURES.get(error.errno) or os.strerror(error.errno).lower()


Tcp = Annotated[TcpAddress, PlainValidator(parse_address)]
