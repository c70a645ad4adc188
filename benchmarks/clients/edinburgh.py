"""The Edinburgh filestores of 1977 and 1983. The 1988 dialect has the wire of 1983."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from benchmarks.clients.wire import Buffer, Client, Wire, dial
from benchmarks.errors import Failure

BLOCK = 512


class Filestore(Client, ABC):
    """The dialects have the same letters, and differ in punctuation and numbers."""

    _comma: bytes
    """What comes between a command's letter and its user or transaction number."""
    _logon: bytes

    def __init__(self, port: int, user: str, password: str, room: int = 0) -> None:
        super().__init__(Wire(dial(port), room))
        self._user = self._ask(self._logon % (user.upper().encode(), password.upper().encode()))

    def open(self, name: str, letter: bytes = b"S") -> bytes:
        """Openr, or with `T` Openw. Returns the transaction number."""
        return self._ask(self._line(letter, self._user, name)).partition(b",")[0]

    def close(self, xno: bytes) -> None:
        self._ask(self._line(b"K", xno))

    def read(self, name: str) -> Iterator[memoryview]:
        """Readsq, one block a request."""
        self._wire.rewind()
        readsq = self._line(b"X", xno := self.open(name))
        while len(block := self._packet(readsq)) == BLOCK:
            yield block
        yield block
        self.close(xno)

    def write(self, name: str, data: bytes) -> None:
        """Writesq, one whole block a request."""
        xno, view = self.open(name, b"T"), memoryview(data)
        for at in range(0, len(data), BLOCK):
            self._writesq(xno, view[at : at + BLOCK])
        self.close(xno)

    def delete(self, name: str) -> None:
        self._ask(self._line(b"D", self._user, name))

    @abstractmethod
    def _writesq(self, xno: bytes, block: memoryview) -> None: ...

    @abstractmethod
    def _number(self, digits: bytes) -> int: ...

    def _line(self, letter: bytes, reference: bytes, parameters: str = "") -> bytes:
        gap = self._comma if parameters else b""
        return b"".join([letter, self._comma, reference, gap, parameters.encode(), b"\n"])

    def _packet(self, request: bytes) -> memoryview:
        return self._wire.take(self._number(self._ask(request) or b"0"))

    def _ask(self, *request: Buffer) -> bytes:
        self._wire.send(*request)
        if (line := self._wire.line()).startswith(b"-"):
            raise Failure(f"The filestore answered {bytes(request[0][:1])!r} with {line!r}.")
        return line


class Filestore1977(Filestore):
    _comma = b","
    _logon = b"L,%b,%b\n"

    def directory(self) -> bytes:
        """The text of DIRECTORY:A, which has a line for each file."""
        return b"".join(map(bytes, self.read("DIRECTORY:A")))

    def _writesq(self, xno: bytes, block: memoryview) -> None:
        self._ask(b"Y,%b,200\n" % xno)
        self._wire.send(block)

    def _number(self, digits: bytes) -> int:
        return int(digits, 16)


class Filestore1983(Filestore):
    _comma = b""
    _logon = b"L0%b,%b\n"

    def readfile(self, name: str) -> Iterator[memoryview]:
        self._wire.rewind()
        blocks, _, pad = self._ask(self._line(b"Z", self._user, name)).partition(b",")
        yield from self._wire.pieces(self._number(blocks) * BLOCK - self._number(pad))

    def datime(self) -> None:
        self._packet(self._line(b"G", self._user))

    def finfo(self, number: int) -> str:
        """The name of a file, counting from the newest as 1; or "" past the last."""
        digits = "".join(chr(ord("0") + int(digit, 16)) for digit in f"{number:x}")
        line = self._packet(self._line(b"F", self._user, f",{digits}"))
        return str(line, "ascii").partition(" ")[0]

    def listing(self) -> list[str]:
        names: list[str] = []
        while name := self.finfo(len(names) + 1):
            names.append(name)
        return names

    def _writesq(self, xno: bytes, block: memoryview) -> None:
        self._ask(b"Y%bP0\n" % xno, block)

    def _number(self, digits: bytes) -> int:
        value = 0
        for digit in digits:
            value = value * 16 + digit - ord("0")
        return value
