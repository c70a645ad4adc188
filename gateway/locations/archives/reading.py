"""An existing archive as a read-only location. No member's name is ever used as a host path."""

import asyncio
import os
import stat
from dataclasses import replace
from typing import Self

from backends.model import IfExists, Kind, Removal
from gateway.locations import limits
from gateway.locations.archives.members import Damaged, Format, Member, MemberTree
from gateway.locations.errors import Excessive, LocationError
from gateway.locations.model import Content, Item, Metadata, Path


class Archive(MemberTree):
    """An existing tar or zip file. `load` indexes it, and `faults` lists damage and refusals."""

    def __init__(self, format: Format, file: str) -> None:
        super().__init__(format, file)
        self.features = replace(self.features, versions=True, version_numbers=True, concurrency=512)
        self._refused: list[tuple[str, str]] = []
        self._damage: list[tuple[str, str]] = []

    async def load(self, limited: bool = True) -> Self:
        try:
            await self._load(limited)
        except BaseException:
            await self.close()
            raise
        return self

    def faults(self, listing: bool) -> list[tuple[str, str]]:
        return self._damage + (self._refused if listing else [])

    async def write(self, item: Item, content: Content, if_exists: IfExists) -> Item:
        raise self._unchangeable()

    async def make(self, item: Item) -> Item:
        raise self._unchangeable()

    async def describe(self, item: Item, metadata: Metadata) -> None:
        raise self._unchangeable()

    async def remove(self, item: Item, how: Removal = Removal.VERSION) -> None:
        raise self._unchangeable()

    async def require_removable(self, item: Item) -> None:
        raise self._unchangeable()

    def _unchangeable(self) -> LocationError:
        return LocationError(f"{self._file} cannot be changed; copy to a new archive.")

    async def _load(self, limited: bool) -> None:
        if not stat.S_ISREG((status := os.stat(self._file)).st_mode):
            raise LocationError(f"{self._file} is not an ordinary file.")
        file = self._stack.enter_context(open(self._file, "rb"))  # noqa: SIM115
        most = limits.MAX_EXPANDED + limits.MAX_RATIO * status.st_size if limited else 2**80
        size = limits.Budget(most, f"{self._file}, when expanded,", "bytes")
        members = limits.Budget(limits.MAX_IN_TREE if limited else 2**80, self._file, "members")
        last = None
        errors: tuple[type[Exception], ...] = (*self._format.errors, Damaged)
        try:
            for last in self._format.members(file, self._stack, size.spend):
                known = len(self._names)
                try:
                    size.spend(self._add_member(last).size or 0)
                except Excessive:
                    raise
                except LocationError as error:
                    size.spend(max(last.size, 0))  # Skipping it still expands it.
                    self._refused.append(
                        (f"{self.show(())} member {last.name[:300]!r}", str(error))
                    )
                members.spend(max(last.weight, len(self._names) - known))
                await asyncio.sleep(0)
        except errors as error:
            cause = str(error).rstrip(".") or "it is cut short"
            if not last:
                kind = self._format.name
                raise LocationError(f"{self._file} cannot be read as {kind}: {cause}.") from None
            text = f"The archive is damaged ({cause}), so members may be wrong, or missing after"
            self._damage.append((self.show(()), f"{text} {last.name[:300]!r}."))

    def _add_member(self, member: Member) -> Item:
        path = _path_of(member.name)
        item = Item(path, member.kind, None, Metadata(member.modified, member.mode))
        opener = member.open
        if member.kind is Kind.LINK:
            item.target, item.metadata.mode = member.target, None
        elif member.kind is Kind.FILE and member.target:
            first = self._names.get(_path_of(member.target), [Item((), None)])[-1]
            if first.kind is Kind.LINK:
                item.kind, item.target, item.metadata.mode = Kind.LINK, first.target, None
            elif first.kind is Kind.FILE:
                item.identity = first.identity = first.identity or (first.path, first.version)
                item.bits, opener = first.bits, self._openers[first.path, first.version]
            else:
                raise LocationError(f"It is another name for {member.target!r}, which is no file.")
        elif member.kind is Kind.FILE:
            item.bits = 8 * member.size
        for depth in range(1, len(path)):
            above = self._names.get(path[:depth]) or [self._add(Item(path[:depth], Kind.DIRECTORY))]
            if above[-1].kind is not Kind.DIRECTORY:
                raise LocationError(
                    f"It is within {'/'.join(path[:depth])!r}, which is no directory."
                )
        earlier = self._names.get(path)
        if not earlier or Kind.DIRECTORY not in (earlier[-1].kind, item.kind):
            return self._add(item, opener)
        if earlier[-1].kind is not item.kind:
            raise LocationError("Its name is both a directory's and something else's.")
        earlier[-1].metadata = item.metadata
        return item


def _path_of(name: str) -> Path:
    """Return a member's path. As in tar and unzip, a leading / means the archive's top."""
    path = tuple(part for part in name.split("/") if part not in ("", "."))
    if ".." in path:
        raise LocationError("It leads outside the archive, and is refused.")
    limits.require_shallow(path)
    return path
