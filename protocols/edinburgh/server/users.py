"""Users, and what the Edinburgh listeners of one site know of each other's."""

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
class Cursor:
    """The entry that Finfo last reached, and the state of its directory then."""

    directory: int
    revision: int
    number: int
    entry: Entry


@dataclass(eq=False)
class User:
    """A logon, or user zero."""

    session: Session
    name: str
    token: int | None = None
    """The account's, unless the user is anonymous."""
    home: str | None = None
    directory: str | None = None
    """The default directory."""
    cursor: Cursor | None = None
    transactions: int = 0

    def release(self) -> None:
        self.transactions -= 1


class Roster(Service):
    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.creating: set[str] = set()
        """The folded paths of the files that are being written."""
        self.pseudo_file_bytes = 0
        self._logons: Counter[int] = Counter()
        self._present: set[int] = set()
        """The owners whose temporary files are open to others."""
        self._tidying: defaultdict[int, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def arrive(self, token: int) -> None:
        """Count an account's logon, once its last logoff has finished deleting."""
        async with self._tidying[token]:
            self._logons[token] += 1
            self._present.add(token)

    async def leave(self, token: int, session: Session | None) -> None:
        """Count a logoff. At the last, the session, if one is given, deletes temporary files."""
        self._logons[token] -= 1
        if not self._logons[token]:
            self._present.discard(token)
        async with self._tidying[token]:
            if session and not self._logons[token]:
                try:
                    await session.drop_temporaries()
                except StoreError as error:
                    log.warning("temporary files kept", cause=str(error))

    def open_temporaries(self, token: int) -> None:
        """Whoever has the authority to make an absent owner's file temporary may go on using it."""
        self._present.add(token)

    def is_shut(self, header: Header, user: User) -> bool:
        """Whether this is a temporary file that is being kept for an owner who is away."""
        if Flag.TEMPORARY not in header.flags or header.owner in self._present:
            return False
        account = user.session.account
        is_alias = account and header.owner in account.groups
        return not is_alias and self.site.store.accounts.by_id(header.owner) is not None

    def settings(self, name: str) -> NamedClient | None:
        return self.site.section(Edinburgh).clients.get(name)

    def name_at(self, source: str) -> str | None:
        """The name that the configuration gives to clients at an address."""
        with suppress(ValueError):
            address = ip_address(source)
            if isinstance(address, IPv6Address):
                address = address.ipv4_mapped or address
            clients = self.site.section(Edinburgh).clients
            return next((name for name, c in clients.items() if c.address == address), None)
        return None

    def is_protected(self, name: str) -> bool:
        settings = self.settings(name)
        return not settings or settings.protected

    @contextmanager
    def creation(self, path: str) -> Iterator[None]:
        self.creating.add(fold(path))
        try:
            yield
        finally:
            self.creating.discard(fold(path))
