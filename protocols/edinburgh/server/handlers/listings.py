"""Handlers for Datime, FREE, Finfo and Ninfo, and the text of the DIRECTORY pseudo-file."""

import re
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from backends import Entry, Flag, Header, Kind, Order, Privilege
from backends.access import Authority
from backends.errors import DeviceError, StoreError
from backends.model import sectors
from backends.names import fold
from backends.turns import take_turn
from protocols.edinburgh.codec.commands import BLOCK
from protocols.edinburgh.codec.names import OWNERS
from protocols.edinburgh.codec.syntax import Request, printable_ascii
from protocols.edinburgh.configuration import Edinburgh
from protocols.edinburgh.errors import Code, Refusal
from protocols.edinburgh.info import DirectoryInfo, FileInfo, date_stamp, format_date
from protocols.edinburgh.permissions import Permissions
from protocols.edinburgh.server.connection import NULL, Connection
from protocols.edinburgh.server.handlers import statistics
from protocols.edinburgh.server.handlers.logons import allocations
from protocols.edinburgh.server.namespaces import SPOOL, STATISTICS, Location, relative_version
from protocols.edinburgh.server.pseudo_file import PseudoFile
from protocols.edinburgh.server.users import FinfoCursor, User
from protocols.edinburgh.spooler import PrintJob, Spooler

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
    """Describe a directory's nth file. A cursor resumes the scan, so a listing takes O(n)."""
    user, names = connection.user(request), connection.dialect.names
    number, default = request.number("file-number", 0), user.home
    if names.hierarchic:
        default = user.directory
    path = await connection.directory(user, default, request["ownername"])
    if path in (SPOOL, STATISTICS):
        text = await _special_finfo(connection, user, path, number)
        return connection.syntax.text(text) if text else NULL
    directory = await user.session.stat(path)
    if not number:
        return connection.syntax.text(str(await _summary(connection, user, directory)))
    state, cursor = (directory.header.id, user.session.revision(directory)), user.cursor
    reached, after = 0, None
    if cursor and (cursor.directory, cursor.revision) == state and cursor.number < number:
        reached, after = cursor.number, cursor.entry
    async with aclosing(
        _visible_entries(connection, user, path, Order.NEWEST_FIRST, after)
    ) as entries:
        async for entry in entries:
            if (reached := reached + 1) == number:
                user.cursor = FinfoCursor(*state, number, entry)
                return connection.syntax.text((await _file_info(connection, user, entry)).finfo())
    return NULL


async def ninfo(connection: Connection, request: Request) -> bytes:
    user = connection.user(request)
    location = await connection.locate(user, request["filename"], anywhere=True)
    if not location.in_store:
        return connection.syntax.text((await _special_info(connection, user, location)).finfo())
    entry = await user.session.stat(location.ref if location.shown else location.directory)
    return connection.syntax.text((await _file_info(connection, user, entry)).finfo())


async def open_pseudo_file(connection: Connection, user: User, location: Location) -> PseudoFile:
    """Generate 1977's DIRECTORY pseudo-file, in the variant that `location` names."""
    variant, usage, dated = location.shown.partition(":")[2], [], []
    with PseudoFile(connection.shared) as file:
        if variant in ("U", "E"):
            directory = await user.session.stat(location.directory)
            owner = connection.site.store.accounts.by_id(directory.header.owner)
            usage = [
                file.charge_line(str(await _summary(connection, user, directory))),
                file.charge_line(
                    "Allocations: {} initial, {} subsequent".format(*allocations(owner))
                ),
            ]
        if variant != "U":
            async for entry in _visible_entries(
                connection, user, location.directory, Order.NEWEST_FIRST
            ):
                info = await _file_info(connection, user, entry)
                line = file.charge_line(info.directory_line() if variant else info.name)
                dated.append((entry.header.modified, line))
        dated.sort(key=(lambda row: -row[0]) if variant == "D" else (lambda row: row[1]))
        file.finish([*usage, *(line for _, line in dated)])
    return file


async def _special_finfo(connection: Connection, user: User, path: str, number: int) -> str:
    """Return the Finfo line for the directory `LP` or `$`, or "" past the last file."""
    now, quota = _wall_clock(connection, time.time_ns()), 0
    if path == SPOOL:
        jobs = await _jobs(connection, user)
        infos = [_job_info(connection, job) for job in jobs[number - 1 : number] if number]
        files, blocks = len(jobs), sum(sectors(job.size) for job in jobs)
        quota = connection.site.section(Edinburgh).printer.queue_size // BLOCK
    else:
        names = statistics.names_for(user)
        wanted = names[number - 1 : number] if number else names
        infos = [await _statistics_info(connection, user, name) for name in wanted]
        files, blocks = len(names), sum(info.blocks for info in infos)
    if number:
        return infos[0].finfo() if infos else ""
    return str(DirectoryInfo(path[:-1], 0, 0, now, files, files, blocks, quota))


async def _special_info(connection: Connection, user: User, location: Location) -> FileInfo:
    if not location.shown:
        now, letters = _wall_clock(connection, time.time_ns()), Permissions("R", "", "R", "V")
        return FileInfo(location.directory[:-1], letters, now, 0, 0, directory=True)
    if location.directory == STATISTICS:
        return await _statistics_info(connection, user, location.shown)
    for job in await _jobs(connection, user):
        if _job_name(job) == location.shown.upper():
            return _job_info(connection, job)
    raise Refusal(Code.FILE_DOES_NOT_EXIST)


async def _jobs(connection: Connection, user: User) -> list[PrintJob]:
    """Return the user's own print jobs, or all of them for an administrator, newest first."""
    jobs = (await connection.site.service(Spooler)).jobs() if user.token else []
    if Privilege.ADMIN not in user.session.privileges:
        jobs = [job for job in jobs if job.owner == user.name]
    return sorted(jobs, key=lambda job: job.name, reverse=True)


def _job_name(job: PrintJob) -> str:
    """Return a name made from the job's time, since the name it was sent under is ignored."""
    return "P" + re.sub("[^0-9]", "", job.name)[8:19]


def _job_info(connection: Connection, job: PrintJob) -> FileInfo:
    when = _wall_clock(connection, int(job.queued * 10**9))
    return FileInfo(_job_name(job), Permissions("N", "", "N", "V"), when, sectors(job.size), 1)


async def _statistics_info(connection: Connection, user: User, name: str) -> FileInfo:
    file = await statistics.open_file(connection, user, name)
    blocks, name = sectors(file.size), statistics.canonical_name(name)
    await file.abort()
    letters = Permissions("R", "", "N" if name in statistics.PRIVILEGED else "R", "V")
    return FileInfo(name, letters, _wall_clock(connection, time.time_ns()), blocks, 1)


def _wall_clock(connection: Connection, nanoseconds: int) -> datetime:
    return (_EPOCH + timedelta(seconds=nanoseconds // 10**9)).astimezone(connection.site.timezone)


async def _visible_entries(
    connection: Connection, user: User, directory: str, order: Order, after: Entry | None = None
) -> AsyncGenerator[Entry, None]:
    """Yield the entries that the user may see. Before 1988, a link appears as its target file."""
    hierarchic = connection.dialect.names.hierarchic
    listing = user.session.list(directory, order, after=after, versions=hierarchic, transient=True)
    async with aclosing(listing) as entries:
        async for entry in entries:
            await take_turn()
            if connection.shared.is_hidden_temporary(entry.header, user):
                continue
            if hierarchic or entry.header.kind is Kind.FILE:
                yield entry
            elif entry.header.kind is Kind.LINK and (target := await _file_at(user, entry.path)):
                flags = target.flags & ~Flag.TEMPORARY
                yield replace(entry, header=replace(target, flags=flags))


def _extents(header: Header) -> int:
    """Return the number of extents to show: 1 for a contiguous file, however it is stored."""
    return 1 if Flag.CONTIGUOUS in header.flags else header.extents


async def _file_at(user: User, path: str) -> Header | None:
    try:
        header = (await user.session.stat(path)).header
    except DeviceError:
        raise
    except StoreError:
        return None
    return header if header.kind is Kind.FILE else None


async def _file_info(connection: Connection, user: User, entry: Entry) -> FileInfo:
    header, names = entry.header, connection.dialect.names
    target = header.target[:_LONGEST_TARGET]
    by_last_write = connection.dialect.year == 1977 or header.kind is Kind.DIRECTORY
    if header.kind is Kind.LINK:
        target = (target[1:] if target.startswith("/") else f"/{target}").replace("/", ":")
    return FileInfo(
        await names.listed_name(user.session, entry) if entry.name else "",
        Permissions.of(header.access, header.flags),
        _wall_clock(connection, header.modified if by_last_write else date_stamp(header)),
        header.blocks,
        _extents(header),
        version=await relative_version(connection.site.store, entry) if names.hierarchic else 0,
        directory=header.kind is Kind.DIRECTORY,
        redirector=printable_ascii(target) if header.kind in (Kind.LINK, Kind.EXTERNAL) else None,
        external=header.kind is Kind.EXTERNAL,
        contiguous=Flag.CONTIGUOUS in header.flags,
        transient=entry.transient,
    )


async def _summary(connection: Connection, user: User, directory: Entry) -> DirectoryInfo:
    store, header, names = connection.site.store, directory.header, connection.dialect.names
    files = extents = blocks = temporary = 0
    async for entry in _visible_entries(connection, user, directory.path, Order.NAME):
        files += 1
        extents += _extents(entry.header)
        blocks += entry.header.blocks
        temporary += entry.header.blocks if Flag.TEMPORARY in entry.header.flags else 0
    owner = store.accounts.by_id(header.owner)
    resident = next((a for a in store.accounts if fold(a.home) == fold(directory.path)), owner)
    if names.hierarchic or not resident:
        name = await names.listed_name(user.session, directory) if directory.name else ":"
    else:
        name = await user.session.shown_owner(resident, OWNERS)
    number = sum(a.partition == header.partition and a.id <= header.owner for a in store.accounts)
    quota = store.usage(owner).quota if owner else None
    if await user.session.authority(directory.path) is Authority.OWNER:
        # An owner must be able to see why the quota is full, when the listing does not show it.
        if owner and fold(owner.home) == fold(directory.path):
            blocks = store.usage(owner).blocks + temporary
        else:
            async for entry in user.session.list(directory.path, deleted=True):
                blocks += entry.header.blocks if entry.deleted else 0
                await take_turn()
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
