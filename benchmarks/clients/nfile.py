"""NFILE (RFC 1037): token lists (section 11.2) in records (section 12.1)."""

import re
from collections.abc import Iterator

from benchmarks.clients.wire import Buffer, Client, Wire, dial
from benchmarks.errors import Failure

_LONG, _TOP_END, _LIST_END = 201, 203, 205
_SHORTEST_LONG = 200
_PER_RECORD = 0xFFFF - 5


def _prefix(length: int) -> bytes:
    return bytes([length]) if length < _SHORTEST_LONG else b"\xc9" + length.to_bytes(4, "little")


def string(text: str) -> bytes:
    return _prefix(len(text)) + text.encode()


def keyword(name: str) -> bytes:
    return b"\xd0" + string(name)


def _record(content: bytes) -> bytes:
    return len(content).to_bytes(2) + content


NIL = b"\xcc\xcd"
_INPUT, _OUTPUT = string("in"), string("out")
_EOF = keyword("EOF")
_OCTETS = b"\xd1" + keyword("BYTE-SIZE") + b"\xce\x08"
_FOR_INPUT, _FOR_OUTPUT, _FOR_PROBE = (keyword(d) + _OCTETS for d in ("INPUT", "OUTPUT", "PROBE"))


def command(name: str, *arguments: bytes) -> bytes:
    """A whole command, in as many records as it takes."""
    tokens = b"\xca%b\x01t%b\xcb" % (keyword(name), b"".join(arguments))
    return b"".join(_record(tokens[at : at + 0xFFFF]) for at in range(0, len(tokens), 0xFFFF))


class Nfile(Client):
    """Names are within the user's home. One data connection serves every transfer."""

    def __init__(self, port: int, user: str, password: str, room: int = 0) -> None:
        super().__init__(Wire(dial(port)))
        self._home = f"/{user}/"
        self._ask("LOGIN", string(user), string(password))
        answer = self._ask("DATA-CONNECTION", _INPUT, _OUTPUT)
        self._data = Wire(dial(int(answer[1 : 1 + answer[0]])), room)

    def __exit__(self, *_: object) -> None:
        self._data.socket.close()
        super().__exit__()

    def read(self, name: str) -> Iterator[memoryview]:
        """This expects, as is usual, that no token is divided between records."""
        self._data.rewind()
        self._ask("OPEN", _INPUT, string(self._home + name), _FOR_INPUT)
        record = self._next_record()
        while record != _EOF:
            if record[0] < _SHORTEST_LONG:
                start, length = 1, record[0]
            elif record[0] == _LONG:
                start, length = 5, int.from_bytes(record[1:5], "little")
            else:
                raise Failure(f"NFILE sent {bytes(record[:200])!r} among the data.")
            yield record[start : start + length]
            record = record[start + length :] or self._next_record()
        self._ask("CLOSE", _INPUT)

    def write(self, name: str, data: bytes, times: int = 1) -> None:
        self._ask("OPEN", _OUTPUT, string(self._home + name), _FOR_OUTPUT)
        parts: list[Buffer] = []
        view = memoryview(data)
        for at in range(0, len(view), _PER_RECORD):
            prefix = _prefix(len(piece := view[at : at + _PER_RECORD]))
            parts += (len(prefix) + len(piece)).to_bytes(2) + prefix, piece
        self._data.send(*parts * times, _record(_EOF))
        self._ask("CLOSE", _OUTPUT)

    def delete(self, name: str) -> None:
        self._ask("DELETE", NIL, string(self._home + name))

    def probe(self, name: str) -> None:
        """This takes a whole path too."""
        path = name if name.startswith("/") else self._home + name
        self._ask("OPEN", NIL, string(path), _FOR_PROBE)

    def directory(self) -> bytes:
        """The home's listing, with every property, as the tokens that were sent."""
        self._ask("DIRECTORY", _INPUT, string(self._home + "*"), NIL, NIL)
        listing = bytearray()
        while not _ends_a_listing(listing):
            listing += self._next_record()
        return bytes(listing)

    def names_in(self, listing: bytes) -> list[str]:
        """Each element of a listing starts with its file's pathname."""
        found = re.findall(rb"(?s)\xcc.%b([ -~]+)\xd0" % self._home.encode(), listing)
        return [name.decode() for name in found]

    def _next_record(self) -> memoryview:
        return self._data.take(int.from_bytes(self._data.take(2)))

    def _ask(self, name: str, *arguments: bytes) -> bytes:
        """Returns the tokens after the response's transaction identifier."""
        head = b"\xca%b\x01t" % keyword(name)
        self._wire.send(command(name, *arguments))
        response = bytes(self._wire.take(int.from_bytes(self._wire.take(2))))
        if not (response.startswith(head) and response[-1] == _TOP_END):
            raise Failure(f"NFILE answered {name} with {response!r}.")
        return response[len(head) : -1]


def _ends_a_listing(tokens: bytearray) -> bool:
    """Parsing would cost as much as serving, and the caller checks every name afterwards."""
    return tokens.endswith(bytes([_LIST_END, _TOP_END]))
