"""Resolve a client's paths to entries in the store, following links and seeing open uploads."""

import posixpath
from collections.abc import AsyncGenerator
from contextlib import suppress
from dataclasses import dataclass, replace

from backends import Account, Attributes, Entry, Kind, Ref, Session, Store, errors
from backends.names import fold
from backends.turns import take_turn
from protocols.sftp.filesystem.handles import OpenFiles
from protocols.sftp.filesystem.hidden_files import VERSIONS, find_hidden, list_hidden

_MAX_LINKS = 16


@dataclass(frozen=True)
class ResolvedPath:
    """A resolved path: a name in a directory, and the entry that has it, if there is one."""

    directory: Entry
    name: str
    """The last name, as it is to be passed to the store."""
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
        """The store's path, for creating or changing. Raise `AccessDenied` if it is hidden."""
        if self.hidden:
            raise errors.AccessDenied(f"What is in {VERSIONS} can only be read and removed.")
        return posixpath.join(self.directory.path, self.name)

    @property
    def ref(self) -> Ref:
        """A reference for reading or removing the entry. Raise `NotFound` if there is none."""
        return self.found.ref if self.hidden else Ref(self.found.path, follow=False)


class PathResolver:
    """Resolves one account's paths, ignoring case. Relative paths start at its home."""

    def __init__(
        self, store: Store, session: Session, account: Account, open_files: OpenFiles
    ) -> None:
        self.session = session
        self.account = account
        self.open_files = open_files
        self._store = store
        self._home = ""

    async def absolute(self, path: bytes) -> str:
        text = decode_path(path)
        if not self._home and not text.startswith("/"):
            with suppress(errors.StoreError):
                self._home = (await self.session.stat(self.account.home)).path
        return posixpath.join(self._home or self.account.home, text)

    async def locate(self, path: bytes, follow: bool = True) -> ResolvedPath:
        """Resolve a path. Without `follow`, a link at its end is not followed."""
        text = await self.absolute(path)
        place = await self._walk(text, follow)
        if not text.endswith("/"):
            return place
        if place.entry and place.entry.header.kind is Kind.FILE:
            raise errors.NotDirectory(f"{place.shown} is not a directory.", place.shown)
        return replace(place, slash=True)

    async def find(self, path: bytes, follow: bool = True) -> Entry:
        """Return a path's entry or raise `NotFound`. A canonical path takes one look-up."""
        if not self.open_files.uploads:
            with suppress(errors.StoreError):
                found = await self.session.stat(
                    Ref(text := await self.absolute(path), follow=False)
                )
                if (
                    found.path == text
                    and found.header.kind < Kind.LINK
                    and self._is_unambiguous(text, found)
                ):
                    return found
        return (await self.locate(path, follow)).found

    async def listing(self, place: ResolvedPath) -> AsyncGenerator[tuple[str, Entry], None]:
        """Yield each entry with the client's name for it, including unpublished uploads."""
        if place.hidden and place.name == VERSIONS:
            async for found in list_hidden(self.session, place.directory.path):
                yield found
            return
        directory = place.found
        new = {fold(e.name): e for e in self.open_files.unpublished(self.session, directory)}
        async for entry in self.session.list(place.path):
            entry = new.pop(fold(entry.name), entry) if new else entry
            yield await self._name_of(directory, entry), entry
        for entry in new.values():
            yield await self._name_of(directory, entry), entry

    async def choose_name(
        self, place: ResolvedPath, existing: Entry | None = None, *, moving: bool = False
    ) -> tuple[ResolvedPath, Attributes | None]:
        """Return where to store a new entry, or `existing`, and attributes to record its name."""
        return place, None

    async def name_freed(self, place: ResolvedPath) -> None:
        """Called after a name has been removed or renamed."""

    async def _name_of(self, directory: Entry, entry: Entry) -> str:
        return entry.name

    async def _look_up(self, directory: Entry, name: str) -> Entry | None:
        return await self._find_any_case(self.session, directory, name)

    def _spellings(self, asked: str, entry: Entry | None) -> tuple[str, str]:
        """Return the name to pass to the store, and the name to show the client."""
        return asked, entry.name if entry else asked

    def _is_unambiguous(self, path: str, found: Entry) -> bool:
        """Return True if the store's own look-up of `path` is sure to be what the client means."""
        return True

    async def _find_any_case(self, session: Session, directory: Entry, name: str) -> Entry | None:
        for entry in self.open_files.unpublished(self.session, directory, name):
            if fold(entry.name) == fold(name):
                return entry
        try:
            return await session.stat(Ref(posixpath.join(directory.path, name), follow=False))
        except errors.NotFound:
            return None

    async def _walk(self, path: str, follow: bool) -> ResolvedPath:
        remaining, links = self._split(path), 0
        here, shown = await self._walk_start(remaining)
        while remaining or shown:
            if not remaining:  # The path ended at a directory, which is now found in its parent.
                remaining = [shown.rpartition("/")[2], ".."]
            if (asked := remaining.pop()) == "..":
                here = await self.session.stat(posixpath.dirname(here.path))
                shown = shown.rpartition("/")[0]
                continue
            if remaining or links:
                await take_turn()
            entry = await self._look_up(here, asked)
            name, spelling = self._spellings(asked, entry)
            place = ResolvedPath(here, name, f"{shown}/{spelling}", entry)
            if not entry and asked == VERSIONS:
                if remaining[-1:] != [".."]:
                    return await self._resolve_hidden(place, remaining)
                remaining.pop()
            elif entry and entry.header.kind >= Kind.LINK and (remaining or follow):
                if (links := links + 1) > _MAX_LINKS:
                    raise errors.LinkLoop(f"{path} leads round in a circle of links.", path)
                remaining += self._split(target := _target(entry))
                if target.startswith("/"):
                    here, shown = await self.session.stat("/"), ""
            elif not remaining:
                return place
            else:
                here, shown = _require_directory(place), place.shown
        return ResolvedPath(here, "", "/", here)

    async def _walk_start(self, remaining: list[str]) -> tuple[Entry, str]:
        """Return the directory to walk from: the parent if one look-up is safe, else the root."""
        parent = "/" + "/".join(reversed(remaining[1:]))
        with suppress(errors.StoreError):
            found = await self.session.stat(parent)
            if found.header.kind is Kind.DIRECTORY and self._is_unambiguous(parent, found):
                del remaining[1:]
                return found, found.path.rstrip("/")
        return await self.session.stat("/"), ""

    async def _resolve_hidden(self, place: ResolvedPath, remaining: list[str]) -> ResolvedPath:
        directory = place.directory
        if not remaining:
            return replace(place, entry=replace(directory, path=place.path), hidden=True)
        shown = "/".join([place.shown, *reversed(remaining)])
        entry = (
            None if remaining[1:] else await find_hidden(self.session, directory.path, remaining[0])
        )
        return ResolvedPath(directory, remaining[0], shown, entry, hidden=True)

    def _split(self, path: str) -> list[str]:
        """Return the names in a path, last first."""
        names = [name for name in reversed(path.split("/")) if name not in ("", ".")]
        if len(names) > 4 * (depth := self._store.options.path_depth):
            raise errors.BadName(f"A path may be {depth} names deep.", path[:200])
        return names


def decode_path(path: bytes) -> str:
    try:
        return path.decode()
    except UnicodeDecodeError:
        raise errors.BadName(f"{path[:80]!r} is not UTF-8, as names must be.") from None


def _target(link: Entry) -> str:
    target = link.header.target
    if link.header.kind is Kind.EXTERNAL:
        raise errors.Redirected(f"{link.path} is elsewhere, at {target}.", link.path, target)
    return target


def _require_directory(place: ResolvedPath) -> Entry:
    if not place.entry:
        raise errors.DirectoryNotFound(f"The directory {place.shown} does not exist.", place.shown)
    if place.entry.header.kind is not Kind.DIRECTORY:
        raise errors.NotDirectory(f"{place.shown} is not a directory.", place.shown)
    return place.entry
