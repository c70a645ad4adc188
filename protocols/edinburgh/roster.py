"""What the Edinburgh listeners of one site know of each other's clients."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import IntFlag
from ipaddress import IPv6Address, ip_address
from typing import TYPE_CHECKING

from backends.names import fold
from protocols.edinburgh.options import Edinburgh, NamedClient
from protocols.site import Service, Site

if TYPE_CHECKING:
    from protocols.edinburgh.connection import Connection


class Watch(IntFlag):
    """What the operator has asked to have logged about a client."""

    NOTHING = 0
    ERRORS = 1
    COMMANDS = 2
    TRANSFERS = 4


class Roster(Service):
    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.connections: list[Connection] = []
        self.logons: Counter[int] = Counter()
        """How many times each account is logged on."""
        self.watches: dict[str, Watch] = {}
        self.creating: set[str] = set()
        """The folded paths of the files that are being written."""
        self.pseudo_file_bytes = 0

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

    def named(self, name: str) -> list["Connection"]:
        """The connections with this name, or this `#number`, the newest last."""
        return [c for c in self.connections if name in (c.name, f"#{c.client.number}")]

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
