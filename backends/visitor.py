"""`Visitor`: a session that sees only what is published, and can change nothing."""

import math
from collections.abc import AsyncGenerator
from contextlib import suppress
from dataclasses import replace

from backends.access import NOBODY, Access, Right
from backends.errors import AccessDenied, BadName, LinkLoop, NotFound, Redirected, WrongKind
from backends.files.reader import Reader
from backends.model import Entry, Kind, Order, Ref, altered
from backends.namespace.listing import Listing
from backends.session import Session
from backends.turns import take_turn

_UNREACHABLE = AccessDenied, BadName, LinkLoop, NotFound, Redirected, WrongKind


class Visitor(Session):
    """Sees the live files that the world may read, and the directories that lead to them."""

    def __init__(self, anonymous: Session, names_left: float = math.inf) -> None:
        super().__init__(anonymous._paths, anonymous._openings)
        self.names_left = names_left
        """How many more names, open or closed, it may look at. Then its listings are cut short."""
        self._caller.only_reads = True
        self._listing = Listing(self._paths, Order.NAME, False, False, False, unlisted=True)

    async def stat(self, ref: str | Ref) -> Entry:
        """Return the entry. A closed name and an unused one raise the same `AccessDenied`."""
        ref = Ref(ref) if isinstance(ref, str) else ref
        with suppress(*_UNREACHABLE):
            entry = await super().stat(ref)
            newest = await super().stat(Ref(ref.path, follow=ref.follow))
            plain = ".." not in ref.path.split("/")  # `/bob/..` would tell that there is a `bob`.
            if plain and await self._sees(entry) and await self._sees(newest):
                return _anonymous(entry)
        raise AccessDenied(f"Nothing is published at {ref.path}.", ref.path)

    async def versions(self, path: str) -> list[Entry]:
        return [_anonymous(each) for each in await super().versions(path) if await self._sees(each)]

    async def open(self, ref: str | Ref, **_: object) -> Reader:
        """Open a file. The options that would lock it, or set its access date, are ignored."""
        await self.stat(ref)
        return await super().open(ref)

    async def list(
        self, path: str, order: Order = Order.NAME, *, after: Entry | None = None, **_: object
    ) -> AsyncGenerator[Entry, None]:
        """Yield each published name's newest version. Where the world may only pass, no file."""
        async for entry in self._candidates((await self.stat(path)).path, after):
            if await self._sees(entry):
                yield _anonymous(entry)

    async def _candidates(self, path: str, after: Entry | None) -> AsyncGenerator[Entry, None]:
        """Yield a directory's entries, or only its subdirectories if the world may not list it."""
        listable = Right.READ in await self.rights(path)
        async for entry in self._listing.entries(path, "", after):
            self.names_left -= 1
            if self.names_left < 0:
                return
            if listable or entry.header.kind is Kind.DIRECTORY:
                yield entry

    async def _sees(self, entry: Entry) -> bool:
        header = entry.header
        if header.kind is Kind.DIRECTORY and not entry.deleted:
            shared = Right.READ in header.access.world & (header.defaults or Access()).world
            return shared or entry.path == "/" or await self._leads_somewhere(entry)
        if entry.deleted or entry.transient or not self._caller.may(header, Right.READ):
            return False
        with suppress(AccessDenied):  # A link is published only if its target is.
            return header.kind is Kind.FILE or bool(await self.stat(entry.path))
        return False

    async def _leads_somewhere(self, directory: Entry) -> bool:
        """Return True if it would list anything but a link. An empty home names an account."""
        await take_turn()
        with suppress(*_UNREACHABLE):
            async for entry in self._candidates(directory.path, None):
                if entry.header.kind < Kind.LINK and await self._sees(entry):
                    return True
        return False


def _anonymous(entry: Entry) -> Entry:
    """Return the entry without its owner, author and grants, which name accounts."""
    return replace(entry, header=altered(entry.header, owner=NOBODY, author="", access=Access()))
