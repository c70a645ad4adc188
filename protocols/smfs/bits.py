"""Bit strings on their way to and from octets. Whole buffers are shifted, and only if need be."""

from bitarray import bitarray

from backends.devices import Buffer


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
