"""Unix sockets at paths of any length. An address itself holds only about 100 bytes."""

import errno
import os
import secrets
import socket
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_LONGEST = 100


class BoundSocket:
    """A listening socket and its file. It replaces one that a dead process left, and no other."""

    def __init__(self, path: Path, *, private: bool = False) -> None:
        if os.path.lexists(path) and not path.is_socket():
            raise OSError(errno.EEXIST, "something that is not a socket is there", str(path))
        if answers(path):
            raise OSError(errno.EADDRINUSE, "it is already in use", str(path))
        self._path = path
        self.socket = socket.socket(socket.AF_UNIX)
        name = f".{secrets.token_hex(6)}.sock"
        with ExitStack() as on_failure:
            on_failure.callback(self.socket.close)
            with _short(path.parent, _LONGEST - len(name) - 1) as directory:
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
    """A connection, or None if nothing listens there."""
    connection = socket.socket(socket.AF_UNIX)
    try:
        with _short(path, _LONGEST) as address:
            connection.connect(address)
    except OSError as error:
        connection.close()
        if error.errno in (errno.ENOENT, errno.ECONNREFUSED, errno.ENOTSOCK, errno.ENOTDIR):
            return None
        raise OSError(error.errno, error.strerror, str(path)) from None
    return connection


def answers(path: Path) -> bool:
    if connection := connect(path):
        connection.close()
    return connection is not None


@contextmanager
def _short(path: Path, longest: int) -> Iterator[str]:
    if len(os.fsencode(path)) <= longest:
        yield str(path)
        return
    with tempfile.TemporaryDirectory(dir="/tmp") as directory:  # $TMPDIR may be long too.
        link = Path(directory, "s")
        link.symlink_to(path.absolute())
        yield str(link)
