"""The client's types for segments: those that it has read, and those that it is to send."""

from collections.abc import AsyncGenerator, AsyncIterable
from dataclasses import dataclass

from bitarray import bitarray

from protocols.smfs.bits import bits_of
from protocols.smfs.codes import MOST_BITS

_CHUNK = 512 * 1024

Content = bytes | AsyncIterable[bytes]


@dataclass(frozen=True, slots=True)
class Segment:
    """Bits read from a file. `data` holds `bits` of them, zero-filled to a whole octet."""

    data: bytes
    bits: int
    end_of_data: bool = False
    """True if the file ended before the segment did."""


def bit_count(bits: int) -> int:
    if not 0 <= bits <= MOST_BITS:
        raise ValueError(f"An SMFS bit count is from 0 to {MOST_BITS:,}, which {bits:,} is not.")
    return bits


class OutgoingSegment:
    """The bits of one segment that is to be sent."""

    def __init__(self, content: Content, bits: int | None) -> None:
        if bits is None:
            if isinstance(content, AsyncIterable):
                raise ValueError("SMFS needs the length in advance: give `bits`.")
            bits = 8 * len(content)
        self.bits = bit_count(bits)
        self._content = content

    async def pieces(self) -> AsyncGenerator[bitarray, None]:
        """Yield the bits, holding back the last piece until the content has ended without error."""
        remaining, held = self.bits, bitarray()
        async for chunk in self._chunks():
            piece = bits_of(chunk, 0, remaining)
            remaining -= len(piece)
            if len(chunk) > piece.nbytes:
                raise ValueError(f"The content is longer than its {self.bits:,} bits.")
            if remaining:
                yield piece
            else:
                held = piece
        if remaining:
            raise ValueError(f"The content is {remaining:,} bits short of its {self.bits:,}.")
        if held:
            yield held

    async def _chunks(self) -> AsyncGenerator[bytes, None]:
        if isinstance(self._content, AsyncIterable):
            async for chunk in self._content:
                if chunk:
                    yield chunk
        else:
            for start in range(0, len(self._content), _CHUNK):
                yield self._content[start : start + _CHUNK]
