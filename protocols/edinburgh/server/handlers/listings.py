"""The commands that give information: Datime, FREE, Finfo, Ninfo and the DIRECTORY pseudo-file."""

import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from backends import Entry, Flag, Header, Kind, Order
from backends.errors import DeviceError, StoreError
from backends.names import fold
from protocols.edinburgh.codec.commands import BLOCK
from protocols.edinburgh.codec.names import OWNERS
from protocols.edinburgh.codec.syntax import Request, inert
from protocols.edinburgh.errors import Code, Refusal
from protocols.edinburgh.info import DirectoryInfo, FileInfo, format_date
from protocols.edinburgh.permissions import Permissions
from protocols.edinburgh.server.connection import NULL, Connection
from protocols.edinburgh.server.handlers.logons import allocations
from protocols.edinburgh.server.namespaces import Location, relative_version
from protocols.edinburgh.server.roster import Cursor, Roster, User

PSEUDO_FILE_ROOM = 32 * 1024 * 1024
"""The memory for all the DIRECTORY files that are open or being made. One alone may exceed it."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LONGEST_TARGET = 80


async def datime_1977(connection: Connection, request: Request) -> bytes:
    request.number("userno", 0)
    return connection.syntax.text(format_date(_wall_clock(connection, time.time_ns()), " "))


async def general(connection: Connection, request: Request) -> bytes:
    connection.user(request)
    if request.number("gap", 0) or request.number("case", 0):
        raise Refusal(Code.NOT_IMPLEMENTED)  # The paper describes only case 0, Datime.
    return connection.syntax.text(format_date(_wall_clock(connection, time.time_ns())))


async def free(connection: Connection, request: Request) -> bytes:
    account = connection.user(request).session.account
    space = connection.site.store.space(
        request["partition"] or (account.partition if account else "A")
    )
    sectors, largest = space.free // BLOCK, space.largest_extent // BLOCK
    text = f"{sectors} sectors in {space.free_extents} extents (largest {largest})"
    return connection.syntax.text(text)


async def finfo(connection: Connection, request: Request) -> bytes:
    """Each request carries on from the last, so a whole listing takes linear time."""
    user, names = connection.user(request), connection.dialect.names
    number, default = request.number("file-number", 0), user.home
    if names.hierarchic:
        default = user.directory
    path = await names.directory(user.session, default, request["ownername"])
    directory = await user.session.stat(path)
    if not number:
        return connection.syntax.text(str(await _summary(connection, user, directory)))
    state, cursor = (directory.header.id, user.session.revision(directory)), user.cursor
    reached, after = 0, None
    if cursor and (cursor.directory, cursor.revision) == state and cursor.number < number:
        reached, after = cursor.number, cursor.entry
    async with aclosing(_relevant(connection, user, path, Order.NEWEST_FIRST, after)) as entries:
        async for entry in entries:
            if (reached := reached + 1) == number:
                user.cursor = Cursor(*state, number, entry)
                return connection.syntax.text((await _info(connection, user, entry)).finfo())
    return NULL


async def ninfo(connection: Connection, request: Request) -> bytes:
    user = connection.user(request)
    location = await connection.locate(user, request["filename"])
    entry = await user.session.stat(location.ref if location.shown else location.directory)
    return connection.syntax.text((await _info(connection, user, entry)).finfo())


class PseudoFile:
    """The text of DIRECTORY, as it was when opened."""

    def __init__(self, roster: Roster) -> None:
        self.size = 0
        self.text = b""
        self._roster = roster

    def admit(self, line: str) -> str:
        """Take room for a line, unless the other listings have it all."""
        if self._roster.pseudo_file_bytes - self.size >= PSEUDO_FILE_ROOM:
            raise Refusal(Code.TRY_AGAIN_LATER)
        self._roster.pseudo_file_bytes += len(line) + 1
        self.size += len(line) + 1
        return f"{line}\n"

    async def read(self, offset: int, count: int) -> bytes:
        return self.text[offset : offset + count]

    async def abort(self) -> None:
        self._roster.pseudo_file_bytes -= self.size
        self.size, self.text = 0, b""


async def open_pseudo_file(connection: Connection, user: User, location: Location) -> PseudoFile:
    if connection.roster.pseudo_file_bytes >= PSEUDO_FILE_ROOM:
        raise Refusal(Code.TRY_AGAIN_LATER)
    file, variant = PseudoFile(connection.roster), location.shown.partition(":")[2]
    usage, dated = [], []
    try:
        if variant in ("U", "E"):
            directory = await user.session.stat(location.directory)
            owner = connection.site.store.accounts.by_id(directory.header.owner)
            usage = [
                file.admit(str(await _summary(connection, user, directory))),
                file.admit("Allocations: {} initial, {} subsequent".format(*allocations(owner))),
            ]
        if variant != "U":
            async for entry in _relevant(connection, user, location.directory, Order.NEWEST_FIRST):
                info = await _info(connection, user, entry)
                line = file.admit(info.directory_line() if variant else info.name)
                dated.append((entry.header.modified, line))
    except BaseException:
        await file.abort()
        raise
    dated.sort(key=(lambda row: -row[0]) if variant == "D" else (lambda row: row[1]))
    file.text = "".join([*usage, *(line for _, line in dated)]).encode()
    return file


def _wall_clock(connection: Connection, nanoseconds: int) -> datetime:
    return (_EPOCH + timedelta(seconds=nanoseconds // 10**9)).astimezone(connection.site.timezone)


async def _relevant(
    connection: Connection, user: User, directory: str, order: Order, after: Entry | None = None
) -> AsyncGenerator[Entry, None]:
    """The entries that the user may see. In a flat world a link stands for the file it leads to."""
    hierarchic = connection.dialect.names.hierarchic
    listing = user.session.list(directory, order, after=after, versions=hierarchic, transient=True)
    async with aclosing(listing) as entries:
        async for entry in entries:
            if connection.roster.is_shut(entry.header, user):
                continue
            if hierarchic or entry.header.kind is Kind.FILE:
                yield entry
            elif entry.header.kind is Kind.LINK and (target := await _file_at(user, entry.path)):
                flags = target.flags & ~Flag.TEMPORARY
                yield replace(entry, header=replace(target, flags=flags))


def _extents(header: Header) -> int:
    """A contiguous file is one extent to its user, wherever the store has put it."""
    return 1 if Flag.CONTIGUOUS in header.flags else header.extents


async def _file_at(user: User, path: str) -> Header | None:
    try:
        header = (await user.session.stat(path)).header
    except DeviceError:
        raise
    except StoreError:
        return None
    return header if header.kind is Kind.FILE else None


async def _info(connection: Connection, user: User, entry: Entry) -> FileInfo:
    header, names = entry.header, connection.dialect.names
    target = header.target[:_LONGEST_TARGET]
    if header.kind is Kind.LINK:
        target = (target[1:] if target.startswith("/") else f"/{target}").replace("/", ":")
    return FileInfo(
        await names.shown(user.session, entry) if entry.name else "",
        Permissions.of(header.access, header.flags),
        _wall_clock(connection, header.modified),
        header.blocks,
        _extents(header),
        version=await relative_version(connection.site.store, entry) if names.hierarchic else 0,
        directory=header.kind is Kind.DIRECTORY,
        redirector=inert(target) if header.kind in (Kind.LINK, Kind.EXTERNAL) else None,
        external=header.kind is Kind.EXTERNAL,
        contiguous=Flag.CONTIGUOUS in header.flags,
        transient=entry.transient,
    )


async def _summary(connection: Connection, user: User, directory: Entry) -> DirectoryInfo:
    store, header, names = connection.site.store, directory.header, connection.dialect.names
    files = extents = blocks = 0
    async for entry in _relevant(connection, user, directory.path, Order.NAME):
        files += 1
        extents += _extents(entry.header)
        blocks += entry.header.blocks
    owner = store.accounts.by_id(header.owner)
    resident = next((a for a in store.accounts if fold(a.home) == fold(directory.path)), owner)
    if names.hierarchic or not resident:
        name = await names.shown(user.session, directory) if directory.name else ":"
    else:
        name = await user.session.shown_owner(resident, OWNERS)
    number = sum(a.partition == header.partition and a.id <= header.owner for a in store.accounts)
    quota = store.usage(owner).quota if owner else None
    return DirectoryInfo(
        name,
        ord(header.partition) - ord("A") + 1,
        number,
        _wall_clock(connection, time.time_ns()),
        files,
        extents,
        blocks,
        store.space().total // BLOCK if quota is None else quota,
    )
