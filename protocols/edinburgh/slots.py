"""The limits that a directory had in its day, for listeners with `period_limits`."""

from contextlib import aclosing
from dataclasses import dataclass

from backends import Kind
from backends.names import fold
from protocols.edinburgh.codec.commands import BLOCK
from protocols.edinburgh.connection import Connection
from protocols.edinburgh.errors import Code, Refusal
from protocols.edinburgh.transactions import Guard

_FILES_1977 = 63
_EXTENTS_1977 = 192
_ROOM_1983 = 500


@dataclass
class _Slots:
    files: int = 0
    extents: int = 0
    subsequent: int = 0
    """Extents other than a file's first, which in 1977 alone take a slot."""


async def require_file_slot(connection: Connection, directory: str) -> None:
    """Raise unless there is room for the file that has just been opened in `directory`."""
    slots = await _count(connection, directory)
    if connection.dialect.year == 1977:
        full = slots.files > _FILES_1977
    else:
        full = 4 * slots.files + slots.extents > _ROOM_1983
    if full:
        raise Refusal(Code.NO_SLOT_FOR_FILE)


def extent_guard(connection: Connection, directory: str, initial: int) -> Guard:
    """To outgrow its initial allocation of so many blocks, a file needs a free extent slot."""
    extended = False

    async def guard(size: int) -> None:
        nonlocal extended
        if extended or size <= initial * BLOCK:
            return
        slots = await _count(connection, directory)
        if connection.dialect.year == 1977:
            extended = slots.subsequent < _EXTENTS_1977
        else:
            extended = 4 * slots.files + slots.extents < _ROOM_1983
        if not extended:
            raise Refusal(Code.NO_SLOT_FOR_EXTENT)

    return guard


async def _count(connection: Connection, directory: str) -> _Slots:
    session = connection.site.store.administrator()
    home = fold((await session.stat(directory)).path)
    writing = sum(path.rpartition("/")[0] == home for path in connection.roster.creating)
    slots = _Slots(writing, writing)
    async with aclosing(session.list(directory, transient=True)) as entries:
        async for entry in entries:
            if entry.header.kind is Kind.FILE:
                slots.files += 1
                slots.extents += entry.header.extents
                slots.subsequent += max(entry.header.extents - 1, 0)
            if slots.files > _ROOM_1983:
                break
    return slots
