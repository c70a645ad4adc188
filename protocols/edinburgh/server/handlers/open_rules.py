"""Opening a file to read or write it, under the rules that every such command shares."""

from contextlib import aclosing, suppress
from dataclasses import dataclass
from functools import partial

from backends import Attributes, Directories, Entry, Flag, Header, IfExists, Kind, Reader, Writer
from backends.access import Authority, Right
from backends.errors import NotFound, WrongKind
from backends.names import fold
from protocols.edinburgh.codec.commands import BLOCK
from protocols.edinburgh.errors import Code, Refusal
from protocols.edinburgh.permissions import Permissions
from protocols.edinburgh.server.connection import Connection
from protocols.edinburgh.server.contiguous import NEVER_SEQUENTIAL, Overwriting, sequential_size
from protocols.edinburgh.server.handlers import statistics
from protocols.edinburgh.server.handlers.listings import open_pseudo_file
from protocols.edinburgh.server.handlers.logons import allocations
from protocols.edinburgh.server.namespaces import STATISTICS, Location, parent
from protocols.edinburgh.server.transactions import Reading, SizeCheck, Writing
from protocols.edinburgh.server.users import User
from protocols.edinburgh.spooler import Spooler

EXCLUSIVE = Right.LINK
"""The rights left to others while a file is being changed in place: only deletion."""

FRNV = Permissions("F", "R", "N", "V")

# A directory's capacity in the original filestores, for listeners with `period_limits`.
_FILES_1977 = 63
_EXTENTS_1977 = 192
_CAPACITY_1983 = 500


async def for_reading(connection: Connection, user: User, filename: str) -> Reading:
    location = await connection.locate(user, filename, anywhere=True)
    if location.directory == STATISTICS:
        return Reading(user, filename, await statistics.open_file(connection, user, location.shown))
    if location.pseudo:
        return Reading(user, filename, await open_pseudo_file(connection, user, location))
    reader = await user.session.open(location.ref, note_access=True)
    return start_reading(connection, user, filename, reader)


def start_reading(connection: Connection, user: User, filename: str, reader: Reader) -> Reading:
    transaction = Reading(user, filename, reader)
    if connection.dialect.year == 1977:
        transaction.size = sequential_size(reader.entry.header)
    return transaction


def require_sequential(connection: Connection, transaction: Reading) -> None:
    """Raise `Refusal` in 1977 unless the file has "been written sequentially", as OPENR needs."""
    if connection.dialect.year == 1977 and isinstance(transaction.source, Reader):
        header = transaction.source.entry.header
        if Flag.CONTIGUOUS in header.flags and NEVER_SEQUENTIAL in header.properties:
            raise Refusal(Code.NOT_ALLOWED)


async def for_writing(
    connection: Connection,
    user: User,
    filename: str,
    permission: str = "",
    initial: int = 0,
    *,
    otherwise: Permissions = FRNV,
) -> Writing:
    """Open a file of about `initial` blocks. `otherwise` is the permission of a new 1977 name."""
    given = Permissions.parse(permission, 3)
    if connection.dialect.names.is_printer(user.directory, filename):
        return await _open_printer(connection, user, filename)
    location = await connection.locate(user, filename, nullable=True)
    old = await _old_file(user, location) if location.shown else None
    if connection.dialect.year == 1977 and old:
        otherwise = Permissions()
        if permission and await user.session.authority(old.ref) < Authority.OWNER:
            raise Refusal(Code.NO_AUTHORITY)
    if connection.dialect.year == 1977 and old and Flag.CONTIGUOUS in old.header.flags:
        transaction = await _overwrite(connection, user, filename, old, given)
    else:
        layers = (otherwise, given) if connection.dialect.year == 1977 else ()
        transaction = await _start_new_file(
            connection, user, filename, location, old, initial, layers
        )
    if old and permission:
        transaction.with_close = partial(permit_other_versions, given)
    return transaction


def permit_other_versions(given: Permissions, directories: Directories, newest: Entry) -> Entry:
    """Apply `given` to a name's other versions, when the client has named none.

    A soft-deleted version never becomes more accessible to others. Return `newest`.
    """
    for entry in directories.versions(newest.path):
        was = entry.header
        if entry.transient or was.id == newest.header.id:
            continue
        try:
            access, flags = given.applied(was.access, was.flags)
        except Refusal:  # This version's other letters are more lenient than those given.
            whole = Permissions.of(*given.applied(newest.header.access, newest.header.flags))
            access, flags = whole.applied(was.access, was.flags)
        if entry.deleted:
            access = access.within(was.access)
        if (access, flags) != (was.access, was.flags):
            directories.set_attributes(entry.ref, Attributes(access=access, flags=flags))
    return newest


async def _start_new_file(
    connection: Connection,
    user: User,
    filename: str,
    location: Location,
    old: Entry | None,
    initial: int,
    layers: tuple[Permissions, ...],
) -> Writing:
    writer = await _create(connection, user, location, old)
    transaction = Writing(user, filename, writer)
    transaction.must_be_whole = old is not None
    async with transaction.abort_on_error():
        await writer.amend(_attributes(writer.entry.header, location.temporary, *layers))
        if location.shown:
            transaction.ref = location.ref
            transaction.cleanup.enter_context(connection.shared.mark_creating(writer.entry.path))
        if connection.options.period_limits:
            await require_file_slot(connection, location.directory)
            owner = connection.site.store.accounts.by_id(writer.entry.header.owner)
            blocks = initial or allocations(owner)[0]
            transaction.size_check = _extent_slot_check(connection, location.directory, blocks)
        # In 1977 any quota at all will do, and later it must cover the initial extent.
        writer.reserve(BLOCK if connection.dialect.year == 1977 else max(initial, 1) * BLOCK)
        await writer.truncate(0)
    return transaction


async def require_may_make_temporary(user: User, location: Location) -> None:
    """Refuse a temporary file to all but the directory's owner, whose last logoff deletes it."""
    if location.temporary:
        directory = await user.session.stat(location.directory)
        if directory.header.owner != user.token:
            raise Refusal(Code.NOT_ALLOWED)


async def _old_file(user: User, location: Location) -> Entry | None:
    with suppress(NotFound):
        return await user.session.stat(location.ref)
    return None


async def _create(
    connection: Connection, user: User, location: Location, old: Entry | None
) -> Writer:
    session, year = user.session, connection.dialect.year
    if location.version:
        raise Refusal(Code.INVALID_PARAMETERS)
    if year > 1977:  # In 1977, F permission is enough to replace a file.
        directory = parent(old) if old else location.directory
        if not await session.rights(directory) & Right.APPEND:
            raise Refusal(Code.NO_AUTHORITY)
    if not (old and year == 1977):
        await require_may_make_temporary(user, location)
    if not location.shown:
        return await session.scratch(location.directory)
    try:
        if_exists = IfExists.NEW_VERSION if year == 1988 else IfExists.SUPERSEDE
        return await session.create(location.ref, if_exists)
    except WrongKind as error:
        raise Refusal(Code.FILE_ALREADY_EXISTS) from error


def _attributes(header: Header, temporary: bool, *layers: Permissions) -> Attributes:
    access, flags = header.access, header.flags | (Flag.TEMPORARY if temporary else Flag.NONE)
    for permissions in layers:
        access, flags = permissions.applied(access, flags)
    return Attributes(access=access, flags=flags)


async def _overwrite(
    connection: Connection, user: User, filename: str, old: Entry, given: Permissions
) -> Writing:
    attributes = _attributes(old.header, False, given)
    writer = await user.session.modify(old.ref, Right.MODIFY, attributes, allow=EXCLUSIVE)
    return Overwriting(user, filename, writer)


async def _open_printer(connection: Connection, user: User, filename: str) -> Writing:
    spooler = await connection.site.service(Spooler)
    writer = await spooler.submit(user.name)
    transaction = Writing(user, filename, writer)
    transaction.keep_unfinished, transaction.must_be_whole = False, True
    transaction.cleanup.callback(lambda: spooler.withdraw(writer, queue=transaction.succeeded))

    async def size_check(size: int) -> None:
        if user.session.ended:  # The writer is the spooler's, and outlives the logon.
            raise Refusal(Code.NO_AUTHORITY)
        spooler.reserve(writer, size)

    transaction.size_check = size_check
    return transaction


@dataclass
class _Slots:
    files: int = 0
    extents: int = 0
    subsequent: int = 0
    """Extents other than a file's first, which in 1977 alone take a slot."""


async def require_file_slot(connection: Connection, directory: str) -> None:
    """Raise `Refusal` unless `directory` has a slot for the file that has just been opened."""
    slots = await _count_slots(connection, directory)
    if connection.dialect.year == 1977:
        full = slots.files > _FILES_1977
    else:
        full = 4 * slots.files + slots.extents > _CAPACITY_1983
    if full:
        raise Refusal(Code.NO_SLOT_FOR_FILE)


def _extent_slot_check(connection: Connection, directory: str, initial: int) -> SizeCheck:
    """Return a check that a file has a free extent slot before it outgrows `initial` blocks."""
    extended = False

    async def size_check(size: int) -> None:
        nonlocal extended
        if extended or size <= initial * BLOCK:
            return
        slots = await _count_slots(connection, directory)
        if connection.dialect.year == 1977:
            extended = slots.subsequent < _EXTENTS_1977
        else:
            extended = 4 * slots.files + slots.extents < _CAPACITY_1983
        if not extended:
            raise Refusal(Code.NO_SLOT_FOR_EXTENT)

    return size_check


async def _count_slots(connection: Connection, directory: str) -> _Slots:
    session = connection.site.store.administrator()
    home = fold((await session.stat(directory)).path)
    writing = sum(path.rpartition("/")[0] == home for path in connection.shared.creating)
    slots = _Slots(writing, writing)
    async with aclosing(session.list(directory, transient=True)) as entries:
        async for entry in entries:
            if entry.header.kind is Kind.FILE:
                slots.files += 1
                slots.extents += entry.header.extents
                slots.subsequent += max(entry.header.extents - 1, 0)
            if slots.files > _CAPACITY_1983:
                break
    return slots
