"""The `unix` transport: Unix sockets, even at paths longer than an address's 100 or so bytes."""

import asyncio
import errno
import os
import secrets
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from protocols.stream import Stream
from protocols.transports import BACKLOG, Arrival, ArrivalCallback, Transport

_MAX_ADDRESS = 100


class UnixTransport(Transport):
    """Accepts connections on a Unix socket, and removes its file on `close`."""

    def __init__(self, path: Path, arrived: ArrivalCallback) -> None:
        super().__init__(arrived)
        self._path = path

    def __str__(self) -> str:
        return f"unix:{self._path}"

    async def open(self) -> None:
        self._bound = BoundSocket(self._path)
        self._server = await asyncio.get_running_loop().create_unix_server(
            lambda: Stream(self._connected), sock=self._bound.socket, backlog=BACKLOG
        )

    async def close(self) -> None:
        self._bound.unlink()
        self._server.close()

    def _connected(self, stream: Stream) -> None:
        self._arrived(Arrival(stream, str(self._path), str(self)))


class BoundSocket:
    """A listening socket and its file. It replaces a stale socket file, but nothing else."""

    def __init__(self, path: Path, *, private: bool = False) -> None:
        if os.path.lexists(path) and not path.is_socket():
            raise OSError(errno.EEXIST, "something that is not a socket is there", str(path))
        if is_listening(path):
            raise OSError(errno.EADDRINUSE, "it is already in use", str(path))
        self._path = path
        self.socket = socket.socket(socket.AF_UNIX)
        name = f".{secrets.token_hex(6)}.sock"
        with ExitStack() as on_failure:
            on_failure.callback(self.socket.close)
            with _short_path(path.parent, _MAX_ADDRESS - len(name) - 1) as directory:
                self.socket.bind(os.path.join(directory, name))
            temporary = path.with_name(name)
            on_failure.callback(temporary.unlink)
            if private:
                temporary.chmod(0o600)  # No one can connect until it listens.
            self.socket.listen()
            self._identity = temporary.stat()
            temporary.replace(path)
            on_failure.pop_all()

    def unlink(self) -> None:
        with suppress(OSError):
            if os.path.samestat(self._path.stat(), self._identity):
                self._path.unlink()


def connect(path: Path) -> socket.socket | None:
    """Return a socket connected to `path`, or None if nothing listens there."""
    connection = socket.socket(socket.AF_UNIX)
    try:
        with _short_path(path, _MAX_ADDRESS) as address:
            connection.connect(address)
    except OSError as error:
        connection.close()
        if error.errno in (errno.ENOENT, errno.ECONNREFUSED, errno.ENOTSOCK, errno.ENOTDIR):
            return None
        raise OSError(error.errno, error.strerror, str(path)) from None
    return connection


def is_listening(path: Path) -> bool:
    if connection := connect(path):
        connection.close()
    return connection is not None


@contextmanager
def _short_path(path: Path, longest: int) -> Iterator[str]:
    if len(os.fsencode(path)) <= longest:
        yield str(path)
        return
    import tempfile  # It is slow to import, and every command comes here.

    with tempfile.TemporaryDirectory(dir="/tmp") as directory:  # $TMPDIR may be long too.
        link = Path(directory, "s")
        link.symlink_to(path.absolute())
        yield str(link)
