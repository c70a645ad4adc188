"""SMFS (RFC 122, sections VI and VII), with no passwords and no echo."""

import struct
from collections.abc import Iterator, Sequence

from benchmarks.clients.wire import Client, Wire, dial
from benchmarks.errors import Failure

_ALF, _UDF, _RTF, _DLF = 2, 3, 5, 7
_FILENAME_DEFAULTS = 0x2000


class Smfs(Client):
    """SMFS cannot say how long a file is, so this reads only the files that it wrote."""

    def __init__(self, port: int, room: int = 0) -> None:
        super().__init__(Wire(dial(port), room))
        self._segments: dict[str, list[int]] = {}

    def read(self, name: str) -> Iterator[memoryview]:
        """The file, in the segments that it was written in."""
        self._wire.rewind()
        for number, bits in enumerate(self._segments[name]):
            self._ask(_RTF, None if number else name, bits)
            if (count := int.from_bytes(self._wire.take(4))) != bits:
                raise Failure(f"SMFS sent {count} bits for {bits}.")
            yield from self._wire.pieces((bits + 7) // 8)

    def write(self, name: str, data: bytes) -> None:
        self.write_segments(name, [data], 8 * len(data))

    def write_segments(self, name: str, segments: Sequence[bytes], bits: int) -> None:
        """Allocate a file, and append these segments of `bits` each in one series."""
        self._ask(_ALF, name, bits * len(segments))
        for number, segment in enumerate(segments):
            self._ask(_UDF, None if number else name, bits, segment)
        self._segments[name] = [bits] * len(segments)

    def delete(self, name: str) -> None:
        self._ask(_DLF, name)

    def _ask(self, op: int, name: str | None, bits: int | None = None, data: bytes = b"") -> None:
        """With no name, the command continues a series."""
        if name is None:
            command = struct.pack(">BH", op, _FILENAME_DEFAULTS)
        else:
            command = struct.pack(">BHB", op, 0, len(name)) + name.encode()
        self._wire.send(command if bits is None else command + bits.to_bytes(4), data)
        if (code := self._wire.take(1)[0]) != op:
            raise Failure(f"SMFS answered op code {op} with completion code {code}.")
