"""Bit strings on their way to and from octets. Whole buffers are shifted, and only if need be."""

from collections.abc import AsyncIterator

from bitarray import bitarray

from backends.devices import Buffer
from protocols.stream import Stream


def bits_of(octets: Buffer, start: int = 0, count: int | None = None) -> bitarray:
    """Up to `count` bits from bit `start`. All of a buffer is a view of it, and not a copy."""
    bits = bitarray(buffer=octets, endian="big")
    stop = len(bits) if count is None else start + count
    return bits[start:stop] if start or stop < len(bits) else bits


class Joiner:
    """Joins bit strings end to end, and gives out each octet once it is whole."""

    def __init__(self) -> None:
        self.tail = bitarray()
        """The bits of an octet that is not yet whole."""

    def join(self, bits: bitarray) -> memoryview:
        if self.tail:
            bits = self.tail + bits
        whole = len(bits) // 8
        self.tail = bits[whole * 8 :]
        return memoryview(bits)[:whole]

    def finish(self) -> bytes:
        """The last octet, filled with zeros; or nothing if it would be all filling."""
        last, self.tail = self.tail.tobytes(), bitarray()
        return last


class BitReader:
    """Reads fields and DATA. In a packed stream a field may start in the middle of an octet."""

    def __init__(self, stream: Stream, *, packed: bool) -> None:
        self._stream = stream
        self._packed = packed
        self._spare = bitarray()
        self.owed = 0
        """The bits of the present DATA that are still to come."""

    async def octets(self, count: int) -> bytes:
        octets = await self._stream.read_exactly(count)
        if not self._spare:
            return octets
        bits = self._spare + bits_of(octets)
        self._spare = bits[8 * count :]
        return bits[: 8 * count].tobytes()

    async def data(self) -> AsyncIterator[bitarray]:
        """What is `owed`, as it arrives. An orderly close ends it early."""
        while self.owed:
            bits = self._spare or bits_of(await self._stream.read_some((self.owed + 7) // 8))
            if not bits:
                return
            self._spare = bits[self.owed :] if self._packed else bitarray()
            if len(bits) > self.owed:
                bits = bits[: self.owed]
            self.owed -= len(bits)
            yield bits
