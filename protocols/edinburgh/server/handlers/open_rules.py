"""Opening a file to read or write it, under the rules that every such command shares."""

from contextlib import aclosing, suppress
from dataclasses import dataclass, replace

from backends import Attributes, Entry, Flag, Header, IfExists, Kind, Reader, Writer
from backends.access import Authority, Right
from backends.errors import NotFound, WrongKind
from backends.names import fold
from backends.turns import take_turn
from protocols.edinburgh.codec.commands import BLOCK
from protocols.edinburgh.errors import Code, Refusal
from protocols.edinburgh.permissions import Permissions
from protocols.edinburgh.server.connection import Connection
from protocols.edinburgh.server.contiguous import NEVER_SEQUENTIAL, Overwriting, sequential_size
from protocols.edinburgh.server.handlers import statistics
from protocols.edinburgh.server.handlers.listings import open_pseudo_file
from protocols.edinburgh.server.handlers.logons import allocations
from protocols.edinburgh.server.namespaces import STATISTICS, Location, parent
from protocols.edinburgh.server.transactions import Guard, Reading, Writing
from protocols.edinburgh.server.users import User
from protocols.edinburgh.spooler import Spooler

EXCLUSIVE = Right.LINK
"""All that others may do to a file that is being changed in place: delete it."""

FRNV = Permissions("F", "R", "N", "V")

# What a directory held in its day, for listeners with `period_limits`.
_FILES_1977 = 63
_EXTENTS_1977 = 192
_ROOM_1983 = 500


async def for_reading(connection: Connection, user: User, filename: str) -> Reading:
    location = await connection.locate(user, filename, anywhere=True)
    if location.directory == STATISTICS:
        return Reading(user, filename, await statistics.open_file(connection, user, location.shown))
    if location.pseudo:
        return Reading(user, filename, await open_pseudo_file(connection, user, location))
    reader = await user.session.open(location.ref, note_access=True)
    return reading(connection, user, filename, reader)


def reading(connection: Connection, user: User, filename: str, reader: Reader) -> Reading:
    transaction = Reading(user, filename, reader)
    if connection.dialect.year == 1977:
        transaction.size = sequential_size(reader.entry.header)
    return transaction


def require_sequential(connection: Connection, transaction: Reading) -> None:
    """OPENR's file must "have been written sequentially"."""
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
    """Start a new file of about `initial` blocks. `otherwise` is for a new name in 1977."""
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
        transaction = await _start(connection, user, filename, location, old, initial, layers)
    if old and permission:
        writer = transaction.writer
        transaction.after_close = lambda: permit_other_versions(user, writer.entry, given)
    return transaction


async def permit_other_versions(user: User, newest: Entry, given: Permissions) -> None:
    """A dialect without versions permits them all. A deleted one can only become more closed."""
    for entry in await user.session.versions(newest.path):
        await take_turn()
        was = entry.header
        if entry.transient or was.id == newest.header.id:
            continue
        try:
            access, flags = given.applied(was.access, was.flags)
        except Refusal:  # Its other letters are more lenient than those given.
            whole = Permissions.of(*given.applied(newest.header.access, newest.header.flags))
            access, flags = whole.applied(was.access, was.flags)
        if entry.deleted:
            password, world = access.password & was.access.password, access.world & was.access.world
            access = replace(access, password=password, world=world)
        if (access, flags) != (was.access, was.flags):
            await user.session.set_attributes(entry.ref, Attributes(access=access, flags=flags))


async def _start(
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
    async with transaction.undone_on_failure():
        await writer.amend(_attributes(writer.entry.header, location.temporary, *layers))
        if location.shown:
            transaction.ref = location.ref
            transaction.at_end.enter_context(connection.roster.creation(writer.entry.path))
        if connection.options.period_limits:
            await require_file_slot(connection, location.directory)
            owner = connection.site.store.accounts.by_id(writer.entry.header.owner)
            blocks = initial or allocations(owner)[0]
            transaction.guard = _extent_guard(connection, location.directory, blocks)
        # In 1977 any quota at all will do, and later it must cover the initial extent.
        writer.reserve(BLOCK if connection.dialect.year == 1977 else max(initial, 1) * BLOCK)
        await writer.truncate(0)
    return transaction


async def require_may_make_temporary(user: User, location: Location) -> None:
    """Only the logged-on owner may, since it is that owner's last logoff that deletes them."""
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
    return Overwriting(user, filename, writer, connection.site.store.administrator())


async def _open_printer(connection: Connection, user: User, filename: str) -> Writing:
    spooler = await connection.site.service(Spooler)
    writer = await spooler.submit(user.name)
    transaction = Writing(user, filename, writer)
    transaction.keep_unfinished, transaction.must_be_whole = False, True
    transaction.at_end.callback(lambda: spooler.withdraw(writer, queue=transaction.succeeded))

    async def guard(size: int) -> None:
        if user.session.ended:  # The writer is the spooler's, and outlives the logon.
            raise Refusal(Code.NO_AUTHORITY)
        spooler.reserve(writer, size)

    transaction.guard = guard
    return transaction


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


def _extent_guard(connection: Connection, directory: str, initial: int) -> Guard:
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
