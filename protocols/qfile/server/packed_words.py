"""36-bit words that are stored end to end, read as a PDP-10 asks for them: 12 bits at a time."""

from collections.abc import AsyncGenerator

from backends import DataKind, Reader
from backends.devices import Buffer
from protocols.lispm.openings import Opening

_BYTES_AT_ONCE = 4096


class PackedWords(Opening):
    """It looks like a file that was written with 12-bit bytes, and so has two octets to each."""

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


def as_asked(opening: Opening) -> Opening:
    """The opening, or its words unpacked if 12-bit bytes are asked of a file that has words."""
    header = opening.entry.header
    packed = header.byte_size <= 8 and header.data_kind is not DataKind.CHARACTERS
    if isinstance(opening.file, Reader) and opening.byte_size == 12 and packed:
        return PackedWords(**vars(opening)) if not header.bits % 36 else opening
    return opening
