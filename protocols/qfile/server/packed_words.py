"""Reading a file of packed 36-bit words as 12-bit bytes, which is how a PDP-10 asks for it."""

from collections.abc import AsyncGenerator

from backends import DataKind, Reader
from backends.devices import Buffer
from protocols.lispm.openings import Opening

_BYTES_AT_ONCE = 4096


class PackedWords(Opening):
    """An opening that presents packed words as 12-bit bytes, with two octets for each byte."""

    @property
    def size(self) -> int:
        return self.file.bits // 12 * 2

    async def chunks(self, start: int, end: int) -> AsyncGenerator[Buffer, None]:
        while start < end:
            first = start // 4  # Three stored octets hold two bytes, which travel as four.
            digits = (await self.file.read(3 * first, 3 * _BYTES_AT_ONCE // 2)).hex() + "0000"
            octets = bytes.fromhex(
                "".join(
                    f"{digits[at + 1 : at + 3]}0{digits[at]}" for at in range(0, len(digits) - 4, 3)
                )
            )
            piece = octets[start - 4 * first : end - 4 * first] or bytes(end - start)
            start += len(piece)
            yield piece


def unpack_if_needed(opening: Opening) -> Opening:
    """Return a `PackedWords` if a file of whole words is read in 12-bit bytes, else `opening`."""
    header = opening.entry.header
    packed = header.byte_size <= 8 and header.data_kind is not DataKind.CHARACTERS
    if isinstance(opening.file, Reader) and opening.byte_size == 12 and packed:
        return PackedWords(**vars(opening)) if not header.bits % 36 else opening
    return opening
