"""Logged-on users, and the state that all of a site's Edinburgh listeners share."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from ipaddress import IPv6Address, ip_address

import structlog

from backends import Entry, Flag, Header, Session
from backends.errors import StoreError
from backends.names import fold
from protocols.edinburgh.configuration import Edinburgh, NamedClient
from protocols.site import Service, Site

log = structlog.get_logger()


@dataclass(frozen=True, slots=True)
class FinfoCursor:
    """The entry that Finfo last returned, and its directory's revision at the time."""

    directory: int
    revision: int
    number: int
    entry: Entry


@dataclass(eq=False)
class User:
    """One logon on a connection, or the connection's anonymous user zero."""

    session: Session
    name: str
    token: int | None = None
    """The account's ID, or None if the user is anonymous."""
    home: str | None = None
    directory: str | None = None
    """The default directory."""
    cursor: FinfoCursor | None = None
    transactions: int = 0
    since: float = 0
    last_used: float = 0
    """When a request last gave this user's number."""
    last_transaction: float = 0
    """When one of this user's transactions was last opened or used, or 0 if none has been."""

    def end_transaction(self) -> None:
        self.transactions -= 1


class SharedState(Service):
    """Site-wide state: logon counts, files being written, pseudo-file memory and named clients."""

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.creating: set[str] = set()
        """The case-folded paths of the files that are being written."""
        self.pseudo_file_bytes = 0
        self._logons: Counter[int] = Counter()
        self._visible_owners: set[int] = set()
        """The owners whose temporary files are visible to others."""
        self._cleanup_locks: defaultdict[int, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def count_logon(self, token: int) -> None:
        """Count a logon, after waiting for the last logoff to finish deleting temporary files."""
        async with self._cleanup_locks[token]:
            self._logons[token] += 1
            self._visible_owners.add(token)

    async def count_logoff(self, token: int, session: Session | None) -> None:
        """Count a logoff. At an account's last, delete its temporary files if given a session."""
        self._logons[token] -= 1
        if not self._logons[token]:
            self._visible_owners.discard(token)
        async with self._cleanup_locks[token]:
            if session and not self._logons[token]:
                try:
                    await session.drop_temporaries()
                except StoreError as error:
                    log.warning("temporary files kept", cause=str(error))

    def show_temporaries(self, token: int) -> None:
        """Show an absent owner's temporary files, so that a user who made one can still use it."""
        self._visible_owners.add(token)

    def is_hidden_temporary(self, header: Header, user: User) -> bool:
        """Return True for a temporary file that is hidden from `user` while its owner is away."""
        if Flag.TEMPORARY not in header.flags or header.owner in self._visible_owners:
            return False
        account = user.session.account
        is_alias = account and header.owner in account.groups
        return not is_alias and self.site.store.accounts.by_id(header.owner) is not None

    def client_settings(self, name: str) -> NamedClient | None:
        return self.site.section(Edinburgh).clients.get(name)

    def client_name_at(self, source: str) -> str | None:
        """Return the name that the configuration gives to clients at this address, or None."""
        with suppress(ValueError):
            address = ip_address(source)
            if isinstance(address, IPv6Address):
                address = address.ipv4_mapped or address
            clients = self.site.section(Edinburgh).clients
            return next((name for name, c in clients.items() if c.address == address), None)
        return None

    def is_protected(self, name: str) -> bool:
        settings = self.client_settings(name)
        return not settings or settings.protected

    @contextmanager
    def mark_creating(self, path: str) -> Iterator[None]:
        self.creating.add(fold(path))
        try:
            yield
        finally:
            self.creating.discard(fold(path))
