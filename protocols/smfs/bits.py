"""Conversion between bit strings and octets. Buffers are shifted whole, and only if unaligned."""

from collections.abc import AsyncIterator

from bitarray import bitarray

from backends.devices import Buffer
from protocols.stream import Stream


def bits_of(octets: Buffer, start: int = 0, count: int | None = None) -> bitarray:
    """Return up to `count` bits from bit `start`. A whole buffer is viewed, not copied."""
    bits = bitarray(buffer=octets, endian="big")
    stop = len(bits) if count is None else start + count
    return bits[start:stop] if start or stop < len(bits) else bits


class BitJoiner:
    """Concatenates bit strings, and returns each octet once it is complete."""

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
        """Return the leftover bits as an octet padded with zeros, or b"" if there are none."""
        last, self.tail = self.tail.tobytes(), bitarray()
        return last


class BitReader:
    """Reads fields and DATA from a stream. If it is packed, a field may start in mid-octet."""

    def __init__(self, stream: Stream, *, packed: bool) -> None:
        self._stream = stream
        self._packed = packed
        self._leftover = bitarray()
        self.remaining = 0
        """The number of bits of the current DATA field that have not yet been read."""

    async def octets(self, count: int) -> bytes:
        octets = await self._stream.read_exactly(count)
        if not self._leftover:
            return octets
        bits = self._leftover + bits_of(octets)
        self._leftover = bits[8 * count :]
        return bits[: 8 * count].tobytes()

    async def data(self) -> AsyncIterator[bitarray]:
        """Yield the `remaining` bits as they arrive. Stop early if the peer closes cleanly."""
        while self.remaining:
            bits = self._leftover or bits_of(
                await self._stream.read_some((self.remaining + 7) // 8)
            )
            if not bits:
                return
            self._leftover = bits[self.remaining :] if self._packed else bitarray()
            if len(bits) > self.remaining:
                bits = bits[: self.remaining]
            self.remaining -= len(bits)
            yield bits
