"""Sequential writing of 1977's contiguous files, which keep all their sectors afterwards."""

from contextlib import suppress

from backends import Entry, Flag, Header, Writer
from backends.errors import AccessDenied, StoreError
from backends.turns import take_turn
from protocols.edinburgh.codec.commands import BLOCK
from protocols.edinburgh.errors import Code, Refusal
from protocols.edinburgh.server.transactions import Writing
from protocols.edinburgh.server.users import User

NEVER_SEQUENTIAL = "filestore-1977.direct-only"
"""The property of a contiguous file that has not yet been written sequentially."""

_SEQUENTIAL = "filestore-1977.sequential"
"""A property, `WRITTEN/SIZE` in bytes. It is ignored once another protocol resizes the file."""
_PIECE = 128 * BLOCK


def sequential_size(header: Header) -> int:
    """Return the number of bytes that a 1977 client gets by reading the file sequentially."""
    written, _, size = header.properties.get(_SEQUENTIAL, "").partition("/")
    if Flag.CONTIGUOUS in header.flags and size == str(header.size) and written.isdecimal():
        return min(int(written), header.size)
    return header.size


class Overwriting(Writing):
    """An OPENW transaction on a contiguous file. Sectors beyond those written keep their data.

    If those sectors are all zeros the file is truncated, so other protocols see only what was
    written.
    """

    def __init__(self, user: User, filename: str, writer: Writer) -> None:
        super().__init__(user, filename, writer)
        self._old: Entry = writer.entry
        self.ref, self.size_check = self._old.ref, self._require_within_allocation

    async def write_next(self, data: bytes) -> None:
        await self.append(data)
        self.finished = len(data) < BLOCK

    async def close(self) -> None:
        try:
            if not self.failure:
                self.writer.describe_content(await self._set_end())
        except StoreError as error:
            self.failure = error
        await super().close()

    async def _require_within_allocation(self, size: int) -> None:
        if size > self._old.header.blocks * BLOCK:
            raise Refusal(Code.BLOCK_NOT_IN_FILE)

    async def _set_end(self) -> dict[str, str | None]:
        """Set the file's final length, and return the properties to store with it."""
        end, allocated = self.position, self._old.header.blocks * BLOCK
        rest_of_sector = bytes(-end % BLOCK)
        if await self._is_blank_from(end + len(rest_of_sector)):
            await self.writer.truncate(end)
            return {NEVER_SEQUENTIAL: None, _SEQUENTIAL: None}
        await self.writer.write_at(end, rest_of_sector)
        await self.writer.truncate(allocated)
        return {NEVER_SEQUENTIAL: None, _SEQUENTIAL: f"{end}/{allocated}"}

    async def _is_blank_from(self, start: int) -> bool:
        with suppress(AccessDenied):
            for offset in range(start, self.writer.size, _PIECE):
                piece = await self.writer.read(offset, _PIECE)
                if piece != bytes(len(piece)):
                    return False
                await take_turn()
            return True
        return False
