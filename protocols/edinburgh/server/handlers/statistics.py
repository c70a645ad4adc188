"""The directory `$`: the 1988 paper's statistics file system, and its files of users and groups.

The paper gives the statistics no format. `UNOS` and `PORTS` are laid out as an Edinburgh note of
October 1984 (SFILES.LAY) says. The rest are our own tables, with comments as in the paper's files.
"""

from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing, suppress
from dataclasses import replace
from datetime import datetime
from ipaddress import ip_address

from backends import Entry, Kind, Privilege, Ref, Right, Session
from backends.errors import (
    AccessDenied,
    DirectoryAccessDenied,
    LinkLoop,
    NotFound,
    Redirected,
    WrongKind,
)
from backends.names import fold
from backends.turns import take_turn
from protocols.edinburgh.codec import user_files
from protocols.edinburgh.codec.commands import BLOCK
from protocols.edinburgh.codec.names import OWNERS
from protocols.edinburgh.codec.syntax import printable_ascii
from protocols.edinburgh.errors import Code, Refusal
from protocols.edinburgh.info import format_date
from protocols.edinburgh.server.connection import Connection
from protocols.edinburgh.server.pseudo_file import PseudoFile
from protocols.edinburgh.server.users import User
from protocols.site import Client

PRIVILEGED = ("$UserIDs", "$GroupIDs")
"""The files that only an administrator may read. Section 5.4 protects them against the world."""

Lines = AsyncGenerator[str, None]


def names_for(user: User) -> list[str]:
    return [name for name in _FILES if name not in PRIVILEGED or _is_admin(user)]


def canonical_name(shown: str) -> str:
    if name := next((name for name in _FILES if fold(name) == fold(shown)), None):
        return name
    raise Refusal(Code.FILE_DOES_NOT_EXIST if shown else Code.NOT_ALLOWED)


async def open_file(connection: Connection, user: User, shown: str) -> PseudoFile:
    if (name := canonical_name(shown)) not in names_for(user):
        raise Refusal(Code.NO_AUTHORITY)
    charged = []
    with PseudoFile(connection.shared) as file:
        async with aclosing(_FILES[name](connection, user)) as lines:
            async for line in lines:
                charged.append(file.charge_line(line))
                await take_turn()
        file.finish(charged)
    return file


async def _users(connection: Connection, user: User) -> Lines:
    yield "! User          Client  Protocol        Open files"
    for client, name, session in _sessions(connection, user):
        if session in client.sessions:
            who, files = _account_name(session), len(session.openings)
            yield printable_ascii(f"{who:15} {name:7} {client.protocol:15} {files}")


async def _clients(connection: Connection, user: User) -> Lines:
    yield "! Client  Protocol        Since            Requests   Received   Sent       From"
    for client, name in _visible_clients(connection, user):
        since = format_date(datetime.fromtimestamp(client.since, connection.site.timezone))
        counts = f"{client.requests:<10} {client.stream.received:<10} {client.stream.sent:<10}"
        yield printable_ascii(f"{name:9} {client.protocol:15} {since}  {counts} {client.peer}")


async def _files(connection: Connection, user: User) -> Lines:
    yield "! User          Client  Mode   Path"
    for _, name, session in _sessions(connection, user):
        for opening in sorted(session.openings, key=lambda opening: opening.entry.path):
            mode = "read" if opening.mode == Right.READ else "write"
            yield printable_ascii(
                f"{_account_name(session):15} {name:7} {mode:6} {opening.entry.path}"
            )


async def _unos(connection: Connection, user: User) -> Lines:
    """Yield `UNOS`: 78 bytes for each logon. Only an administrator sees those of others.

    The fields are user number, our port, station, client's port, user, `!` if privileged, default
    directory, and the times of logon, last use and last use of a transaction.
    """
    for other in _visible_connections(connection, user):
        port, station, far_port = _ether_address(other.client)
        for uno, each in list(other.users.items()):
            if uno and (each is user or _is_admin(user)):
                directory = await _directory_name(connection, each)
                who = f"{each.name:>7}{'!' if _is_admin(each) else ' '}{directory:>7}"
                times = _times(connection, each.since, each.last_used, each.last_transaction)
                yield f"{uno:3}{port:4}  {station:02X}{far_port:3}{who}{times}"


async def _ports(connection: Connection, user: User) -> Lines:
    """Yield `PORTS`: 43 bytes for each client. Only an administrator sees those of others.

    The fields are our port, station, client's port, and the times of attachment and last use.
    """
    for other in _visible_connections(connection, user):
        port, station, far_port = _ether_address(other.client)
        times = _times(connection, other.client.since, other.line.last_used)
        yield f"{port:3}  {station:02X}{far_port:3}{times}"


def _visible_connections(connection: Connection, user: User) -> list[Connection]:
    return list(connection.registry.connections) if _is_admin(user) else [connection]


def _ether_address(client: Client) -> tuple[int, int, int]:
    """Return our port, the station and the client's port, from as much of ours as will fit."""
    try:
        station, far_port = ip_address(client.source).packed[-1], client.peer.rpartition(":")[2]
    except ValueError:  # A serial line or a Unix socket has no address.
        station, far_port = 0, "0"
    return client.number % 1000, station, int(far_port) % 1000


async def _directory_name(connection: Connection, user: User) -> str:
    """Return the ownername of the user's default directory, or else the start of its own name."""
    path, store = user.directory or "", connection.site.store
    if user.directory == user.home:
        return user.name if path else ""
    if owner := next((each for each in store.accounts if fold(each.home) == fold(path)), None):
        return await store.administrator().shown_owner(owner, OWNERS)
    return printable_ascii(path.rpartition("/")[2].removesuffix(":"))[: OWNERS.length].upper()


def _times(connection: Connection, *times: float) -> str:
    """Format each time after two blanks. One that has not yet come is left blank."""
    zone = connection.site.timezone
    return "".join(
        f"  {datetime.fromtimestamp(each, zone):%d/%m/%y %H:%M}" if each else " " * 16
        for each in times
    )


async def _space(connection: Connection, user: User) -> Lines:
    store, own = connection.site.store, user.session.account
    yield "! Partition     Blocks     Free"
    for partition in sorted(store.options.partitions):
        space = store.space(partition)
        yield f"{partition:15} {space.total // BLOCK:<10} {space.free // BLOCK}"
    yield "! Owner         Blocks     Quota      Temporary  Files"
    for account in store.accounts if _is_admin(user) else filter(None, [own]):
        usage = store.usage(account)
        quota = "-" if usage.quota is None else usage.quota
        counts = f"{usage.blocks:<10} {quota:<10} {usage.temporary_blocks:<10} {usage.files}"
        yield printable_ascii(f"{account.name:15} {counts}")
    if own:
        yield "! Not listed    Blocks     Versions"
        async with aclosing(_unlisted(connection, user.session, own.home, "")) as lines:
            async for line in lines:
                yield line


async def _unlisted(connection: Connection, session: Session, directory: str, prefix: str) -> Lines:
    """Yield a line for each name with versions that the dialect cannot list but Delete can free."""
    names = connection.dialect.names
    with suppress(DirectoryAccessDenied, NotFound):
        async for versions in _by_name(session, directory):
            live = [entry for entry in versions if not entry.deleted]
            hidden = [entry for entry in versions if entry.deleted]
            hidden += [] if names.hierarchic else live[1:]
            below = names.hierarchic and live and live[0].header.kind is Kind.DIRECTORY
            if not (hidden or below):
                continue
            path = f"{prefix}:{await names.listed_name(session, versions[0])}"
            if hidden:
                blocks = sum(entry.header.blocks for entry in hidden)
                yield f"{path if prefix else path[1:]:15} {blocks:<10} {len(hidden)}"
            if below:
                async with aclosing(_unlisted(connection, session, live[0].path, path)) as lines:
                    async for line in lines:
                        yield line


async def _by_name(session: Session, directory: str) -> AsyncGenerator[list[Entry], None]:
    versions: list[Entry] = []
    async for entry in session.list(directory, versions=True, deleted=True):
        await take_turn()
        if versions and fold(entry.name) != fold(versions[0].name):
            yield versions
            versions = []
        versions.append(entry)
    if versions:
        yield versions


async def _user_ids(connection: Connection, _: User) -> Lines:
    accounts = connection.site.store.accounts
    last = max((account.id for account in accounts), default=0)
    for line in user_files.user_ids(accounts, await _next_id(connection, "user", last)):
        yield line


async def _group_ids(connection: Connection, _: User) -> Lines:
    accounts = connection.site.store.accounts
    groups = accounts.groups()
    for line in user_files.group_ids(groups, -await _next_id(connection, "group", -groups[-1].id)):
        yield line


async def _user_data(connection: Connection, user: User) -> Lines:
    """Yield `$UserData`. As elsewhere, a user sees only visible homes, and their own full name."""
    own, seen = user.session.account, []
    for account in list(connection.site.store.accounts):
        await take_turn()
        if _is_admin(user) or (own and own.id == account.id):
            seen.append(account)
        else:
            with suppress(AccessDenied, LinkLoop, NotFound, Redirected, WrongKind):
                await user.session.stat(Ref(account.home, follow=False))
                seen.append(replace(account, full_name=""))
    for line in user_files.user_data(seen):
        yield line


async def _next_id(connection: Connection, kind: str, highest: int) -> int:
    """Return the next ID's absolute value. IDs are never reused, so the store records the last."""
    last = await connection.site.store.setting(f"store.last-{kind}")
    return max(int.from_bytes(last or b""), highest) + 1


def _is_admin(user: User) -> bool:
    return Privilege.ADMIN in user.session.privileges


def _account_name(session: Session) -> str:
    return session.account.name if session.account else "-"


def _visible_clients(connection: Connection, user: User) -> list[tuple[Client, str]]:
    """Return clients with their names: the caller's own, or all protocols' for an administrator."""
    if not _is_admin(user):
        return [(connection.client, connection.name)]
    names = {other.client: other.name for other in connection.registry.connections}
    return [(c, names.get(c, f"#{c.number}")) for c in connection.site.clients.values()]


def _sessions(connection: Connection, user: User) -> Iterator[tuple[Client, str, Session]]:
    """Yield the caller's own session, or for an administrator all, including each user zero's."""
    if not _is_admin(user):
        yield connection.client, connection.name, user.session
        return
    zeros = {other.client: [other.users[0].session] for other in connection.registry.connections}
    for client, name in _visible_clients(connection, user):
        for session in [*client.sessions, *zeros.get(client, ())]:
            yield client, name, session


_FILES: dict[str, Callable[[Connection, User], Lines]] = {
    "users": _users,
    "clients": _clients,
    "files": _files,
    "space": _space,
    "$UserIDs": _user_ids,
    "$GroupIDs": _group_ids,
    "$UserData": _user_data,
    "UNOS": _unos,
    "PORTS": _ports,
}
