"""What a client's paths mean in the store."""

import posixpath
from collections.abc import AsyncGenerator
from contextlib import suppress
from dataclasses import dataclass, replace

from backends import Account, Attributes, Entry, Kind, Ref, Session, Store, errors
from backends.names import fold
from backends.turns import take_turn
from protocols.sftp.filesystem.handles import OpenFiles
from protocols.sftp.filesystem.hidden_files import VERSIONS, find_hidden, hidden_in

_MOST_LINKS = 16


@dataclass(frozen=True)
class Place:
    """A name in a directory, whether or not anything has it."""

    directory: Entry
    name: str
    """As the store is to be given it."""
    shown: str
    """The whole path as the client would write it, without links."""
    entry: Entry | None
    hidden: bool = False
    """Whether it is a VERSIONS directory, or in one."""
    slash: bool = False
    """Whether the path ended in a slash, and so can only mean a directory."""

    @property
    def found(self) -> Entry:
        if not self.entry:
            raise errors.NotFound(f"{self.shown} does not exist.", self.shown)
        return self.entry

    @property
    def path(self) -> str:
        """For making or changing what is there."""
        if self.hidden:
            raise errors.AccessDenied(f"What is in {VERSIONS} can only be read and removed.")
        return posixpath.join(self.directory.path, self.name)

    @property
    def ref(self) -> Ref:
        """For reading or removing what is there."""
        return self.found.ref if self.hidden else Ref(self.found.path, follow=False)


class Names:
    """One account's view, with case ignored. Relative paths start at its home."""

    def __init__(
        self, store: Store, session: Session, account: Account, open_files: OpenFiles
    ) -> None:
        self.session = session
        self.account = account
        self.open_files = open_files
        self._store = store
        self._home = ""

    async def absolute(self, path: bytes) -> str:
        text = text_of(path)
        if not self._home and not text.startswith("/"):
            with suppress(errors.StoreError):
                self._home = (await self.session.stat(self.account.home)).path
        return posixpath.join(self._home or self.account.home, text)

    async def locate(self, path: bytes, follow: bool = True) -> Place:
        """Where a path leads. Without `follow`, a link at its end is itself what is meant."""
        text = await self.absolute(path)
        place = await self._walk(text, follow)
        if not text.endswith("/"):
            return place
        if place.entry and place.entry.header.kind is Kind.FILE:
            raise errors.NotDirectory(f"{place.shown} is not a directory.", place.shown)
        return replace(place, slash=True)

    async def find(self, path: bytes, follow: bool = True) -> Entry:
        """What is there. It takes one step if the path is the store's own for it."""
        if not self.open_files.uploads:
            with suppress(errors.StoreError):
                found = await self.session.stat(
                    Ref(text := await self.absolute(path), follow=False)
                )
                if (
                    found.path == text
                    and found.header.kind < Kind.LINK
                    and self._is_plain(text, found)
                ):
                    return found
        return (await self.locate(path, follow)).found

    async def listing(self, place: Place) -> AsyncGenerator[tuple[str, Entry], None]:
        """Each entry under the name that the client knows it by, with those still arriving."""
        if place.hidden and place.name == VERSIONS:
            async for found in hidden_in(self.session, place.directory.path):
                yield found
            return
        directory = place.found
        new = {fold(e.name): e for e in self.open_files.arriving(self.session, directory)}
        async for entry in self.session.list(place.path):
            entry = new.pop(fold(entry.name), entry) if new else entry
            yield await self._name_of(directory, entry), entry
        for entry in new.values():
            yield await self._name_of(directory, entry), entry

    async def settle(
        self, place: Place, coming: Entry | None = None, *, moving: bool = False
    ) -> tuple[Place, Attributes | None]:
        """Where to put a new entry, or one that is `coming`, and what to set for finding it."""
        return place, None

    async def vacated(self, place: Place) -> None:
        """Told when a name has been removed or renamed."""

    async def _name_of(self, directory: Entry, entry: Entry) -> str:
        return entry.name

    async def _look_up(self, directory: Entry, name: str) -> Entry | None:
        return await self._any_case(self.session, directory, name)

    def _spelled(self, asked: str, entry: Entry | None) -> tuple[str, str]:
        """A name as the store is to be given it, and as the client is to be shown it."""
        return asked, entry.name if entry else asked

    def _is_plain(self, path: str, found: Entry) -> bool:
        """Whether what the store finds at a path is surely what the client means."""
        return True

    async def _any_case(self, session: Session, directory: Entry, name: str) -> Entry | None:
        for entry in self.open_files.arriving(self.session, directory, name):
            if fold(entry.name) == fold(name):
                return entry
        try:
            return await session.stat(Ref(posixpath.join(directory.path, name), follow=False))
        except errors.NotFound:
            return None

    async def _walk(self, path: str, follow: bool) -> Place:
        ahead, links = self._split(path), 0
        here, shown = await self._start(ahead)
        while ahead or shown:
            if not ahead:  # The path ended at a directory, which is now found in its parent.
                ahead = [shown.rpartition("/")[2], ".."]
            if (asked := ahead.pop()) == "..":
                here = await self.session.stat(posixpath.dirname(here.path))
                shown = shown.rpartition("/")[0]
                continue
            if ahead or links:
                await take_turn()
            entry = await self._look_up(here, asked)
            name, spelling = self._spelled(asked, entry)
            place = Place(here, name, f"{shown}/{spelling}", entry)
            if not entry and asked == VERSIONS:
                if ahead[-1:] != [".."]:
                    return await self._hidden(place, ahead)
                ahead.pop()
            elif entry and entry.header.kind >= Kind.LINK and (ahead or follow):
                if (links := links + 1) > _MOST_LINKS:
                    raise errors.LinkLoop(f"{path} leads round in a circle of links.", path)
                ahead += self._split(target := _target(entry))
                if target.startswith("/"):
                    here, shown = await self.session.stat("/"), ""
            elif not ahead:
                return place
            else:
                here, shown = _passable(place), place.shown
        return Place(here, "", "/", here)

    async def _start(self, ahead: list[str]) -> tuple[Entry, str]:
        """Take all but the last name in one step if that is sure, and else begin at the root."""
        parent = "/" + "/".join(reversed(ahead[1:]))
        with suppress(errors.StoreError):
            found = await self.session.stat(parent)
            if found.header.kind is Kind.DIRECTORY and self._is_plain(parent, found):
                del ahead[1:]
                return found, found.path.rstrip("/")
        return await self.session.stat("/"), ""

    async def _hidden(self, place: Place, ahead: list[str]) -> Place:
        directory = place.directory
        if not ahead:
            return replace(place, entry=replace(directory, path=place.path), hidden=True)
        shown = "/".join([place.shown, *reversed(ahead)])
        entry = None if ahead[1:] else await find_hidden(self.session, directory.path, ahead[0])
        return Place(directory, ahead[0], shown, entry, hidden=True)

    def _split(self, path: str) -> list[str]:
        """The names in a path, last first."""
        names = [name for name in reversed(path.split("/")) if name not in ("", ".")]
        if len(names) > 4 * (depth := self._store.options.path_depth):
            raise errors.BadName(f"A path may be {depth} names deep.", path[:200])
        return names


def text_of(path: bytes) -> str:
    try:
        return path.decode()
    except UnicodeDecodeError:
        raise errors.BadName(f"{path[:80]!r} is not UTF-8, as names must be.") from None


def _target(link: Entry) -> str:
    target = link.header.target
    if link.header.kind is Kind.EXTERNAL:
        raise errors.Redirected(f"{link.path} is elsewhere, at {target}.", link.path, target)
    return target


def _passable(place: Place) -> Entry:
    if not place.entry:
        raise errors.DirectoryNotFound(f"The directory {place.shown} does not exist.", place.shown)
    if place.entry.header.kind is not Kind.DIRECTORY:
        raise errors.NotDirectory(f"{place.shown} is not a directory.", place.shown)
    return place.entry
