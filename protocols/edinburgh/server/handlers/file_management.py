"""Handlers for the commands that create, copy, rename, permit, date and delete a named file."""

from contextlib import aclosing
from dataclasses import replace
from functools import partial

from backends import (
    Access,
    Attributes,
    Directories,
    Entry,
    Flag,
    IfExists,
    Kind,
    Reader,
    Ref,
    Removal,
)
from backends.errors import AlreadyExists, BadName, NoRoom, NotFound
from backends.revising import revise
from protocols.edinburgh.codec.commands import BLOCK
from protocols.edinburgh.codec.syntax import Request
from protocols.edinburgh.errors import Code, Refusal
from protocols.edinburgh.info import parse_date
from protocols.edinburgh.permissions import Permissions
from protocols.edinburgh.server.connection import NULL, Connection
from protocols.edinburgh.server.contiguous import NEVER_SEQUENTIAL, Overwriting
from protocols.edinburgh.server.handlers import open_rules
from protocols.edinburgh.server.namespaces import Location
from protocols.edinburgh.server.transactions import Reading, Writing
from protocols.edinburgh.server.users import User


async def delete(connection: Connection, request: Request) -> bytes:
    """Delete a name's transient file, else its ordinary file, else its soft-deleted versions."""
    user = connection.user(request)
    location = await connection.locate(user, request["filename"])
    ref = replace(location.ref, transient=True)
    try:
        await _stat_visible(connection, user, replace(ref, follow=False))
    except NotFound:
        if location.version or not await _expunge(user, location):
            raise
        return NULL
    hierarchic = connection.dialect.names.hierarchic
    await user.session.remove(ref, Removal.VERSION if hierarchic else Removal.NAME)
    return NULL


async def rename(connection: Connection, request: Request) -> bytes:
    user, newname = connection.user(request), request["newname"]
    permissions = Permissions.parse(request["permission"], 3)
    old = await connection.locate(user, request["filename"])
    with connection.with_culprit(newname):
        new = await connection.dialect.names.rename_target(
            user.session, user.directory, old, newname
        )
        if new.ref.version:
            raise Refusal(Code.INVALID_PARAMETERS)
    ref = replace(old.ref, transient=True, follow=False)
    owner = (await _stat_visible(connection, user, ref)).header.owner

    def changes(directories: Directories) -> None:
        header = directories.stat(ref).header
        access, flags = permissions.applied(header.access, header.flags & ~Flag.TEMPORARY)
        flags |= Flag.TEMPORARY if new.temporary else Flag.NONE
        there = directories.versions(new.ref.path)
        if any(each.transient and each.header.id != header.id for each in there):
            raise Refusal(Code.FILE_ALREADY_EXISTS, newname)  # It too is "already present".
        entry = directories.rename(ref, new.ref, given=Attributes(access=access, flags=flags))
        if request["permission"]:
            open_rules.permit_other_versions(permissions, directories, entry)

    with connection.with_culprit(newname, AlreadyExists, BadName, NoRoom):
        await user.session.atomically(changes)
    if new.temporary:
        connection.shared.show_temporaries(owner)
    return NULL


async def permit(connection: Connection, request: Request) -> bytes:
    """Set a file's permissions. From 1983, a null filename sets the directory's defaults."""
    user, is_1977 = connection.user(request), connection.dialect.year == 1977
    permissions = Permissions.parse(request["permission"], 3 if is_1977 else 2)
    location = await connection.locate(user, request["filename"], nullable=True)
    if location.shown or is_1977:
        await _stat_visible(connection, user, location.ref)

        def changes(directories: Directories) -> None:
            entry = directories.stat(location.ref)
            access, flags = permissions.applied(entry.header.access, entry.header.flags)
            directories.set_attributes(entry.ref, Attributes(access=access, flags=flags))
            if not location.ref.version:
                open_rules.permit_other_versions(permissions, directories, entry)

        await user.session.atomically(changes, freeing=True)
    else:
        await revise(user.session, Ref(location.directory), partial(_with_defaults, permissions))
    return NULL


def _with_defaults(permissions: Permissions, directory: Entry) -> Attributes:
    header = directory.header
    access, flags = permissions.applied(header.defaults or Access(), header.default_flags)
    return Attributes(defaults=access, default_flags=flags)


async def copy(connection: Connection, request: Request) -> bytes:
    """Copy a file. The papers respond before copying; we respond after, to report any error."""
    user, newname = connection.user(request), request["newname"]
    source = await open_rules.for_reading(connection, user, request["filename"])
    connection.register(source)
    try:
        header = source.source.entry.header if isinstance(source.source, Reader) else None
        like = Permissions.of(header.access, header.flags) if header else open_rules.FRNV
        with connection.with_culprit(newname):
            target = await open_rules.for_writing(
                connection, user, newname, request["permission"], otherwise=like
            )
            async with target.abort_on_error():
                if not target.ref and target.keep_unfinished:
                    raise Refusal(Code.INVALID_PARAMETERS)
                await _copy_data(source, target)
            target.keep_unfinished = False
            await target.close()
    finally:
        await source.close()
    return NULL


async def create(connection: Connection, request: Request) -> bytes:
    user, size = connection.user(request), request.number("size")
    permissions = Permissions.parse(request["permission"], 3)
    location = await connection.locate(user, request["filename"])
    if not size:
        raise Refusal(Code.INVALID_PARAMETERS)
    await open_rules.require_may_make_temporary(user, location)
    async with await user.session.create(location.ref, IfExists.ERROR) as writer:
        flags = Flag.CONTIGUOUS | (Flag.TEMPORARY if location.temporary else Flag.NONE)
        access, flags = open_rules.FRNV.applied(writer.entry.header.access, flags)
        access, flags = permissions.applied(access, flags)
        if connection.options.period_limits:
            with connection.shared.mark_creating(writer.entry.path):
                await open_rules.require_file_slot(connection, location.directory)
        properties = {NEVER_SEQUENTIAL: ""}
        await writer.amend(
            Attributes(access=access, flags=flags, reserved=size, properties=properties)
        )
        await writer.truncate(size * BLOCK)
    return NULL


async def credir(connection: Connection, request: Request) -> bytes:
    user = connection.user(request)
    location = await connection.locate(user, request["filename"])
    if location.temporary or location.version:
        raise Refusal(Code.INVALID_PARAMETERS)
    await user.session.mkdir(location.ref.path)
    return NULL


async def dchange(connection: Connection, request: Request) -> bytes:
    user = connection.user(request)
    try:
        when = parse_date(request["date"]).replace(tzinfo=connection.site.timezone)
    except ValueError:
        raise Refusal(Code.INVALID_PARAMETERS, request["date"]) from None
    ref = (await connection.locate(user, request["filename"])).ref
    stamp = int(when.timestamp()) * 10**9
    await user.session.set_attributes(ref, Attributes(created=stamp, modified=stamp))
    return NULL


async def _expunge(user: User, location: Location) -> bool:
    """Remove those of a name's soft-deleted versions that the user may, as no dialect names them.

    Return False if there are none, and raise `Refusal` if none could be removed.
    """

    async def hidden() -> int:
        return sum(entry.deleted for entry in await user.session.versions(location.ref.path))

    if not (before := await hidden()):
        return False
    await user.session.expunge(location.directory, location.name)
    if await hidden() >= before:
        raise Refusal(Code.NO_AUTHORITY)
    return True


async def _stat_visible(connection: Connection, user: User, ref: Ref) -> Entry:
    entry = await user.session.stat(ref)
    if entry.header.kind not in (Kind.FILE, Kind.LINK) and not connection.dialect.names.hierarchic:
        raise Refusal(Code.FILE_DOES_NOT_EXIST)
    return entry


async def _copy_data(source: Reading, target: Writing) -> None:
    await target.reserve(source.size)
    async with aclosing(source.chunks()) as pieces:
        async for piece in pieces:
            await target.append(piece)
    if isinstance(source.source, Reader):
        header = source.source.entry.header
        if source.size == header.size and not isinstance(target, Overwriting):
            await target.writer.set_bits(header.bits)
        kind = Attributes(data_kind=header.data_kind, byte_size=header.byte_size)
        await target.writer.amend(kind)
