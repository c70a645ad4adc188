"""FTP (RFC 959), binary and passive."""

import socket
from collections.abc import Iterator

from benchmarks.clients.wire import Client, Wire, dial
from benchmarks.errors import Failure


class Ftp(Client):
    def __init__(self, control: socket.socket, user: str, password: str, room: int = 0) -> None:
        super().__init__(Wire(control))
        self._data = Wire(control, room)  # It takes each data connection's socket in turn.
        self._reply(b"220")
        self._ask(f"USER {user}", b"331")
        self._ask(f"PASS {password}", b"230")
        self._ask("TYPE I", b"200")

    def read(self, name: str) -> Iterator[memoryview]:
        with self._passive():
            self._data.rewind()
            self._ask(f"RETR {name}", b"1")
            yield from self._data.rest()
        self._reply(b"226")

    def write(self, name: str, data: bytes) -> None:
        with self._passive():
            self._ask(f"STOR {name}", b"1")
            self._data.send(data)
        self._reply(b"226")

    def delete(self, name: str) -> None:
        self._ask(f"DELE {name}", b"250")

    def _passive(self) -> socket.socket:
        *_, high, low = self._ask("PASV", b"227").rpartition(b")")[0].split(b",")
        self._data.socket = dial(int(high) << 8 | int(low))
        return self._data.socket

    def _ask(self, command: str, code: bytes) -> bytes:
        self._wire.send(f"{command}\r\n".encode())
        return self._reply(code)

    def _reply(self, code: bytes) -> bytes:
        if not (line := self._wire.line()).startswith(code):
            raise Failure(f"The FTP server said {line!r}.")
        return line
