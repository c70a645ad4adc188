"""Bit strings over a stream of octets."""

import socket
import struct
from collections.abc import AsyncIterator
from contextlib import suppress

from bitarray import bitarray

from protocols.smfs.bits import bits_of
from protocols.stream import Stream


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


def reset(stream: Stream) -> None:
    """Break a connection off. In SMFS an orderly close would mean that the data is all there."""
    if sock := stream.transport.get_extra_info("socket"):
        with suppress(OSError, ValueError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    stream.abort()
