"""`Location`, the interface to any tree of files, and `Place`, a path at one location."""

import asyncio
import itertools
import random
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from typing import NoReturn

from backends.errors import Changed
from backends.model import IfExists, Kind, Removal
from gateway.locations.errors import FAILURES, LocationError, Missing
from gateway.locations.features import Features
from gateway.locations.model import ITS_LENGTH, Content, Item, Metadata, Path, newest, resolve

Verify = Callable[[Content], Awaitable[None]]
"""Is given a file as it reads back, and raises if that is not what was written."""
Matched = tuple[dict[str, bytes], list[Item]]
"""Part of a directory: the contents of some files, by name, and the entries of the rest."""

_spare_numbers = itertools.count(random.randrange(10**6))
"""In sequence, so that no two files on their way share a name. Each process starts elsewhere."""


class Location(ABC):
    """A tree of files in some world. A method that fails raises one of `errors.FAILURES`.

    No more than `features.concurrency` tasks use it at once.
    """

    features: Features
    resumable = True
    """Whether what has been written stays, even if `settle` is never reached."""
    notices: tuple[str, ...] = ()
    """What the user should hear about it, though nothing is lost."""
    _spare_name = "FSGATE{:06}"
    """A name that the world can spell, for a file that is on its way."""

    @abstractmethod
    def show(self, path: Path) -> str:
        """The path as a person would give it to a command, without any password."""

    @abstractmethod
    async def find(self, path: Path, follow: bool = False) -> list[Item]:
        """Whatever has this name, oldest first. With `follow`, what a link there leads to."""

    @abstractmethod
    async def entries(self, directory: Path) -> list[Item]:
        """Every version of every name in a directory, in any order."""

    @abstractmethod
    def read(self, item: Item) -> Content:
        """A file's octets."""

    @abstractmethod
    async def write(self, item: Item, content: Content, if_exists: IfExists) -> Item:
        """Make a file, whole or not at all, and return what to `read` it back by.

        The caller has looked at what is there, and asks for NEW_VERSION only of a world with
        versions. A positive `item.version` is free, and is kept if the world allows.
        """

    @abstractmethod
    async def remove(self, item: Item, how: Removal = Removal.VERSION) -> None:
        """Remove a file, a link or an empty directory. `how` matters where there is a choice."""

    async def read_each(self, items: list[Item]) -> Sequence[bytes]:
        """Read up to `MOST_IN_BATCH` small files. Raise if any cannot be read."""
        self.refuse("batches")

    def entries_matching(self, directory: Path, files: list[Item]) -> AsyncIterator[Matched]:
        """List a directory in parts, giving the content of each matching file instead of its entry.

        A file matches if it is small, has one version and one name, and has the spelling, length,
        date and mode of one of the host's `files`.
        """
        self.refuse("matching")

    async def write_each(self, files: list[tuple[Item, bytes]]) -> Sequence[Item | Exception]:
        """Make up to `MOST_IN_BATCH` small files under new names. Return each item, or its error.

        If this raises, none was made.
        """
        self.refuse("batches")

    async def remove_each(self, items: list[Item], how: Removal) -> Sequence[Exception | None]:
        """Remove items of one directory. Return each one's error or None."""
        errors: list[Exception | None] = [None] * len(items)
        for index, item in enumerate(items):
            try:
                await self.remove(item, how)
            except FAILURES as error:
                errors[index] = error
        return errors

    async def sweep(self, directory: Path, removed: Callable[[Path], object]) -> None:  # noqa: B027
        """Remove those files of a directory that can go without being listed, and tell of each.

        The directory is to be removed. What stays, for whatever reason, is left for `remove`.
        """

    async def write_verified(
        self, item: Item, content: Content, old: Item | None, verify: Verify
    ) -> Item:
        """Write a draft and `verify` it, and only then let it replace `old`, or be a new version.

        Raise `Changed`, leaving the file as it is, if `old` is no longer what was seen.
        """
        self.refuse("drafts")

    async def examine(self, item: Item) -> Item:
        """The item with its kind of data and its length, where only reading it can tell them."""
        return item

    async def rename(self, item: Item, path: Path, overwrite: bool = False) -> None:
        """A world whose own rename can replace a file overrides this; any other, `_rename`."""
        there = None if self.same(item.path, path) else newest(await self.namesakes(path))
        if not there:
            return await self._rename(item, path)
        if not overwrite or Kind.DIRECTORY in (there.kind, item.kind):
            raise LocationError(f"{self.show(path)} already exists.")
        return await self._displace(item, path)

    async def rename_version(self, item: Item, path: Path) -> None:
        """Make one version the highest of another name. It keeps its number if it can."""
        self.refuse("renaming of one version")

    async def make(self, item: Item) -> Item:
        """Make a directory or a redirector."""
        self.refuse("directories" if item.kind is Kind.DIRECTORY else "links that can be made")

    async def link(self, existing: Item, item: Item) -> Item:
        """Give a file another name."""
        self.refuse("hard links")

    async def describe(self, item: Item, metadata: Metadata) -> None:
        """Set the metadata that the location holds."""
        self.refuse("attributes")

    async def undelete(self, item: Item) -> None:
        self.refuse("soft deletion")

    async def expunge(self, directory: Path) -> int | None:
        """Remove a directory's soft-deleted files. Return the blocks freed, if that is known."""
        self.refuse("soft deletion")

    async def settle(self) -> None:  # noqa: B027
        """See all changes to stable storage, where they are not there already."""

    async def close(self) -> None:  # noqa: B027
        """Let go of any connection."""

    def cannot_hold(self, item: Item) -> list[str]:
        """What the item would lose here."""
        metadata, features = item.metadata, self.features
        given = (name for name, value in vars(metadata).items() if value or name == "modified")
        lost = [n for n in given if n not in features.metadata and metadata.is_non_default(n)]
        if item.kind is Kind.DIRECTORY and metadata.mode == 0o755 and "mode" in lost:
            lost.remove("mode")
        uncounted = "properties" in lost and ITS_LENGTH in (metadata.properties or ())
        if uncounted or (item.spare_bits and not features.bits):
            lost.append("bits")
        return lost

    def is_crowding(self, error: BaseException) -> bool:
        """Whether this is a refusal to open a file because too many others are open."""
        return False

    def is_denial(self, error: BaseException) -> bool:
        """Whether this is a server's refusal for want of permission."""
        return False

    def faults(self, listing: bool) -> list[tuple[str, str]]:
        """What is wrong with it, and why. Some of that matters only to a `listing`."""
        return []

    def incidental(self, item: Item) -> set[str]:
        """Metadata that the item got merely by arriving here, and that no one would miss."""
        return set()

    async def redirection(self, path: Path) -> tuple[str, Path] | None:
        """The text of the first external redirector on a path, and the names beyond it."""
        for depth in range(1, len(path) + 1) if self.features.can_list else ():
            if not (item := newest(await self.find(path[:depth], follow=True))):
                break
            if item.kind is Kind.EXTERNAL:
                return item.target, path[depth:]
        return None

    def can_rename(self, old: Path, new: Path) -> bool:
        """Whether `rename` reaches so far. If not, a move is a copy and a removal."""
        return True

    async def true_path(self, path: Path) -> Path:
        """The path with the links in it followed, where that can be known."""
        return path

    async def get(self, path: Path, follow: bool = False, version: int = 0) -> Item:
        """One version of a name, which must exist: a number, or 0 for the newest, -1 and so on."""
        found = await self.find(path, follow)
        live = [item for item in found if item.live]
        if version > 0:
            live = [item for item in found if item.version == version]
        elif version:
            del live[version:]
        if not live:
            which = f" in version {version}" if version else ""
            raise Missing(f"{self.show(path)} does not exist{which}.")
        return live[-1]

    async def namesakes(self, path: Path) -> list[Item]:
        """What a new file of this name must reckon with. It may be cheaper than `find`."""
        return await self.find(path)

    async def require_unchanged(self, item: Item, now: Item | None = None) -> None:
        """Raise `Changed` if a listing shows that the item has changed. `now` saves a look-up."""
        now = now or await self.get(item.path, version=item.version)
        lengths = (item.bits, now.bits), (item.blocks, now.blocks)
        resized = any(None not in pair and pair[0] != pair[1] for pair in lengths)
        redated = item.metadata.modified != now.metadata.modified
        if resized or redated or (item.kind, item.target) != (now.kind, now.target):
            raise Changed(f"{self.show(item.path)} has changed meanwhile.")

    async def require_removable(self, item: Item) -> None:
        """Raise if it is known beforehand that the item cannot be removed."""
        if item.metadata.protected:
            raise LocationError(f"{self.show(item.path)} is marked as not to be deleted.")

    def spare_path(self, beside: Path) -> Path:
        """A private path in the same directory, for a file that is on its way."""
        return (*beside[:-1], self._spare_name.format(next(_spare_numbers) % 10**6))

    @asynccontextmanager
    async def aside(self, item: Item, beside: Path) -> AsyncIterator[Item]:
        """Give a server's file a spare name, and its own again unless the block succeeds."""
        moved = replace(item, path=self.spare_path(beside))
        renaming = asyncio.create_task(self._rename(item, moved.path))
        try:
            await asyncio.shield(renaming)
            yield moved
        except BaseException as error:
            await asyncio.wait([renaming])  # A request that has been sent may still take effect.
            try:
                if await self.find(moved.path):
                    await self.rename(moved, item.path)
            except FAILURES:
                error.add_note(f"{self.show(item.path)} may now be called {self.show(moved.path)}.")
            raise

    async def is_directory(self, path: Path) -> bool:
        item = newest(await self.find(path, follow=True))
        return item is not None and item.kind is Kind.DIRECTORY

    async def make_directories(self, item: Item) -> None:
        """Make a directory that is missing, and any above it."""
        above = item.path[:-1]
        if above and not newest(await self.find(above, follow=True)):
            await self.make_directories(replace(item, path=above, metadata=Metadata()))
        await self.make(item)

    async def require_not_link_to(self, item: Item, path: Path) -> None:
        """A link that took the place of its own file would leave nothing but a circle."""
        if item.kind is not Kind.LINK:
            return
        aims = [resolve(item.path[:-1], item.target)]
        with suppress(*FAILURES):
            aims.append(await self.true_path(item.path))
        if any(self.same(aim, path) for aim in aims):
            raise LocationError(f"{self.show(item.path)} is a link to the file it would replace.")

    def is_also(self, other: "Location") -> bool:
        """Whether the two are one tree, though perhaps by separate connections."""
        return self.show(()) == other.show(())

    def same(self, first: Path, second: Path) -> bool:
        return list(map(self.features.key, first)) == list(map(self.features.key, second))

    def refuse(self, what: str) -> NoReturn:
        name = self.features.name
        raise LocationError(f"{name[0].upper()}{name[1:]} has no {what}.")

    async def _rename(self, item: Item, path: Path) -> None:
        """Rename by the world's own command, which replaces nothing."""
        self.refuse("renaming")

    async def _displace(self, item: Item, path: Path) -> None:
        """Rename onto a file, which is removed only once the item has come beside it.

        That shows that the item may be moved, and that the two are not one file by two paths.
        """
        async with self.aside(item, path) as moved:
            if there := newest(await self.find(path)):
                await self.remove(there)
            await self._rename(moved, path)


@dataclass(frozen=True, slots=True)
class Place:
    location: Location
    path: Path

    def __str__(self) -> str:
        return self.location.show(self.path)
