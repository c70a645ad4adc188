"""The `nbd` backend: a store on a Network Block Device export, over TCP or a Unix socket."""

import errno
import socket
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, NamedTuple
from urllib.parse import quote, unquote, urlsplit

from pydantic import AfterValidator, Field, ValidationInfo

from backends.devices import Backend, Device
from backends.devices.lease import LONGEST_TERM, LeasedDevice
from backends.devices.nbd_connection import NbdConnection
from backends.devices.reopening import ReopeningDevice
from backends.errors import DeviceError, StoreLocked
from backends.options import Duration

_PORT = 10809
_HANDSHAKE_TIMEOUT = 10


class _Target(NamedTuple):
    address: str | tuple[str, int]
    export: str


def _parse_uri(uri: str) -> _Target:
    """Parse a URI of the form in the NBD project's *The NBD URI specification*."""
    parts = urlsplit(uri)
    export = unquote(parts.path.removeprefix("/"))
    if parts.scheme == "nbd" and parts.hostname and not parts.query:
        return _Target((parts.hostname, _PORT if parts.port is None else parts.port), export)
    key, _, path = parts.query.partition("=")
    if parts.scheme == "nbd+unix" and key == "socket" and path and "&" not in path:
        return _Target(unquote(path), export)
    if parts.scheme.startswith("nbds"):
        raise ValueError("NBD over TLS is not supported; use a tunnel or a Unix socket")
    raise ValueError(
        f"{uri!r} is not an NBD URI; write nbd://HOST:PORT/EXPORT or nbd+unix:///EXPORT?socket=PATH"
    )


def _resolve_socket_path(uri: str, info: ValidationInfo) -> str:
    address = _parse_uri(uri).address
    if isinstance(address, tuple):
        return uri
    path = (info.context or {}).get("base", Path()) / address
    return f"{uri.partition('?')[0]}?socket={quote(str(path))}"


class NbdBackend(Backend):
    """The options of `type: nbd`. The export is guarded by a lease, since NBD has no locks."""

    uri: Annotated[str, AfterValidator(_resolve_socket_path)]
    timeout: Annotated[Duration, Field(gt=0, le=86400)] = 60
    """How long the server may take over one request before it is treated as lost."""
    lease: Annotated[Duration, Field(ge=0.1, le=LONGEST_TERM)] = 5
    """How long a silent holder keeps the export, and so how long a start after a crash waits."""

    def open(self) -> Sequence[Device]:
        return self._open(writable=True)

    def open_to_read(self) -> Sequence[Device]:
        return self._open(writable=False)

    def _open(self, writable: bool) -> Sequence[Device]:
        export = ReopeningDevice(partial(self._dial, writable), self.uri)
        try:
            return [LeasedDevice(export, self.lease, writable)]
        except OSError as error:
            raise self._open_error(error) from error

    def _dial(self, writable: bool) -> Device:
        address, export = _parse_uri(self.uri)
        try:
            link = _connect(address, min(self.timeout, _HANDSHAKE_TIMEOUT))
            return NbdConnection(link, export, self.uri, self.timeout, writable)
        except (OSError, UnicodeError) as error:
            raise self._open_error(error) from error

    def _open_error(self, error: Exception) -> DeviceError:
        """Return the error to raise. A busy server is `StoreLocked`, lest it seem absent."""
        cause = getattr(error, "strerror", None) or error
        if getattr(error, "errno", None) in (errno.EBUSY, errno.EAGAIN):
            return StoreLocked(
                f"{self.uri} seems to be in use by another process: {cause}. Stop that process; "
                "if there is none, restart the server."
            )
        return DeviceError(f"{self.uri} could not be opened: {cause}.")


def _connect(address: str | tuple[str, int], timeout: float) -> socket.socket:
    if isinstance(address, tuple):
        link = socket.create_connection(address, timeout)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        return link
    link = socket.socket(socket.AF_UNIX)
    try:
        link.settimeout(timeout)
        link.connect(address)
    except OSError:
        link.close()
        raise
    return link
