"""Handlers for logging on and off, passwords, and a user's default directory and allocations."""

import time
from contextlib import suppress

from backends import Account, Session, audit
from backends.accounts.users import FILESTORE_PASSWORD
from backends.errors import BadPassword
from protocols.edinburgh.codec.names import OWNERS
from protocols.edinburgh.codec.syntax import Request
from protocols.edinburgh.errors import Code, Refusal
from protocols.edinburgh.server.connection import NULL, Connection
from protocols.edinburgh.server.users import User

ANON = "ANON"

_ALLOCATIONS = "filestore-1977.allocations"


async def logon(connection: Connection, request: Request) -> bytes:
    zero = connection.user(request).session
    connection.free_uno()
    try:
        account = await connection.dialect.names.owner(zero, request["ownername"])
    except Refusal:
        connection.site.store.audit.logon(None, accepted=False)
        raise
    return await _add_user(
        connection, await _authenticate(connection, account, request["password"]), account
    )


async def logon_1977(connection: Connection, request: Request) -> bytes:
    """Log on. ANON always succeeds, anonymously unless an account ANON accepts the password."""
    if request["ownername"] not in ("", ANON):
        return await logon(connection, request)
    store, password = connection.site.store, request["password"]
    connection.free_uno()
    session = store.session(None, source=connection.client.source)
    session.quote(password)
    if account := store.accounts.find(ANON):
        with suppress(BadPassword):
            session = await _authenticate(connection, account, password)
    return await _add_user(connection, session, account)


async def logoff(connection: Connection, request: Request) -> bytes:
    if not request.reference:
        raise Refusal(Code.INVALID_USER)
    if connection.user(request).transactions:
        raise Refusal(Code.BUSY)
    await connection.log_off(request.reference)
    return NULL


async def quote(connection: Connection, request: Request) -> bytes:
    user = _logged_on(connection, request)
    user.session.quote(_checked_password(request["password"]))
    user.cursor = None
    return NULL


async def setdir(connection: Connection, request: Request) -> bytes:
    user = _logged_on(connection, request)
    if ownername := request["ownername"]:
        user.directory = await connection.directory(user, user.directory, ownername)
    else:
        user.directory = user.home
    return NULL


async def pass_1977(connection: Connection, request: Request) -> bytes:
    return await pass_1983(connection, request, request["dpassword"])


async def pass_1983(connection: Connection, request: Request, second: str | None = None) -> bytes:
    """Set the logon password, and 1977's `second`. Logons on this client's own line go on."""
    owner, password = _owner(connection, request), _checked_password(request["password"])
    sessions = connection.user(request).session, *connection.client.sessions
    await connection.site.store.accounts_for(*sessions).set_filestore_password(
        owner.name, password, directory=second and _checked_password(second)
    )
    return NULL


async def pass_1988(connection: Connection, request: Request) -> bytes:
    await _authenticate(connection, _owner(connection, request), request["old-pass"])
    return await pass_1983(connection, request)


async def defall(connection: Connection, request: Request) -> bytes:
    owner = _owner(connection, request)
    initial, subsequent = checked_allocations(request.number("iall", 1), request.number("sall", 1))
    properties = {**owner.properties, _ALLOCATIONS: f"{initial},{subsequent}"}
    await connection.site.store.accounts.update(owner.name, properties=properties)
    return NULL


def allocations(owner: Account | None) -> tuple[int, int]:
    """Return the owner's default initial and subsequent allocations, as set by DEFALL."""
    stored = owner.properties.get(_ALLOCATIONS) if owner else None
    initial, subsequent = map(int, (stored or "1,1").split(","))
    return initial, subsequent


def checked_allocations(initial: int, subsequent: int) -> tuple[int, int]:
    if not 1 <= subsequent <= initial <= 0xFF:
        raise Refusal(Code.INVALID_PARAMETERS)
    return initial, subsequent


async def _authenticate(connection: Connection, account: Account, password: str) -> Session:
    source = connection.client.source
    return await connection.site.store.logon(account.name, password, source=source, filestore=True)


async def _add_user(connection: Connection, session: Session, account: Account | None) -> bytes:
    name = await session.shown_owner(account, OWNERS) if account else ANON
    home = account.home if account else None
    user = User(session, name, session.account.id if session.account else None, home, home)
    user.since = user.last_used = time.time()
    uno = connection.free_uno()
    if user.token is not None:
        await connection.shared.count_logon(user.token)
    connection.users[uno] = user
    connection.client.sessions.append(session)
    return f"{connection.syntax.reference(uno)}\n".encode()


def _logged_on(connection: Connection, request: Request) -> User:
    """Return the request's user. Refuse user zero: it has public authority and no directory."""
    if not request.reference:
        raise Refusal(Code.NO_AUTHORITY)
    return connection.user(request)


def _owner(connection: Connection, request: Request) -> Account:
    if account := connection.user(request).session.account:
        audit.ORIGIN.set((account.name, *audit.ORIGIN.get()[1:]))  # It will change its account.
        return account
    raise Refusal(Code.NO_AUTHORITY)


def _checked_password(text: str) -> str:
    if text and not FILESTORE_PASSWORD.fullmatch(text):
        raise Refusal(Code.INVALID_PARAMETERS, "(password)")
    return text
