"""QFILE, in 16-bit bytes, which fill a packet. A file is read and written as its datagrams."""

from typing import Self

from benchmarks.clients.chaosnet import DATA, EOF, MARK, MOST_DATA, WORDS, Host, Link, contents
from benchmarks.errors import require

_RETURN = b"\x8d"


def packets_of(link: Link, data: bytes) -> list[bytes]:
    """A file and its EOF, to be the next that is sent on the link."""
    pieces = (data[at : at + MOST_DATA] for at in range(0, len(data), MOST_DATA))
    return link.prepare([*((WORDS, piece) for piece in pieces), (EOF, b"")])


class Qfile:
    def __init__(self, port: int, user: str, password: str) -> None:
        self._host, self._home = Host(port), f"/{user}/"
        self._control = self._host.call(b"FILE 1")
        self._command(f" LOGIN {user} {password}")
        self._command(" DATA-CONNECTION IN OUT")
        self.data = self._host.answer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._host.socket:
            self._control.close()

    def read(self, name: str) -> list[bytes]:
        self._command("IN OPEN READ BINARY BYTE-SIZE 16", name)
        datagrams = self.data.take_until(EOF)
        self._command("IN CLOSE")
        self.data.take_until(MARK)
        return datagrams

    def write(self, name: str, datagrams: list[bytes]) -> None:
        """They are from `packets_of`."""
        self._command("OUT OPEN WRITE BINARY BYTE-SIZE 16", name)
        self.data.send(datagrams)
        self.data.send(self.data.prepare([(MARK, b"")]))
        self._command("OUT CLOSE")

    def delete(self, name: str) -> None:
        self._command(" DELETE", name)

    def _command(self, line: str, name: str = "") -> None:
        text = f"T {line}".encode()
        if name:
            text += _RETURN + (self._home + name).encode() + _RETURN
        self._control.send(self._control.prepare([(DATA, text)]))
        reply = contents(self._control.take())
        require(reply.split(b" ")[2] != b"ERROR", f"QFILE answered {reply!r}.")
