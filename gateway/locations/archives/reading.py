"""An existing archive as a read-only location. No member's name is ever used as a host path."""

import asyncio
import os
import stat
from dataclasses import replace
from typing import Any, NoReturn, Self

from backends.model import Kind
from gateway.locations import limits
from gateway.locations.archives.members import Format, Member, MemberTree, Scan
from gateway.locations.errors import LocationError, explain
from gateway.locations.model import Item, Metadata, Path


class Archive(MemberTree):
    """An existing tar or zip file. `load` indexes it, and `faults` lists damage and refusals."""

    def __init__(self, format: Format, file: str) -> None:
        super().__init__(format, file)
        self.features = replace(self.features, versions=True, version_numbers=True, concurrency=512)
        self._refused: list[tuple[str, str]] = []
        self._damage: list[tuple[str, str]] = []

    async def load(self, charset: str | None = None, limited: bool = True) -> Self:
        try:
            await asyncio.to_thread(self._load, charset, limited)
        except BaseException:
            await self.close()  # If this was cancelled, the thread fails at its next read.
            raise
        return self

    def faults(self, listing: bool) -> list[tuple[str, str]]:
        return self._damage + (self._refused if listing else [])

    async def _refuse_change(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise LocationError(f"{self._file} cannot be changed; copy to a new archive.")

    write = make = describe = remove = require_removable = _refuse_change

    def _load(self, charset: str | None, limited: bool) -> None:
        if not stat.S_ISREG((status := os.stat(self._file)).st_mode):
            raise LocationError(f"{self._file} is not an ordinary file.")
        file = self._stack.enter_context(open(self._file, "rb"))  # noqa: SIM115
        most = limits.MAX_EXPANDED + limits.MAX_RATIO * status.st_size if limited else 2**80
        size = limits.Budget(most, f"{self._file}, when expanded,", "bytes")
        members = limits.Budget(limits.MAX_IN_TREE if limited else 2**80, self._file, "members")
        scan, member = Scan(file, status.st_size, self._stack, size.spend, charset), None
        try:
            for member in self._format.members(scan):
                known, spent = len(self._names), member.size
                try:
                    spent = self._add_member(member).size or 0
                except LocationError as error:
                    what = f"{self.show(())} member {member.name[:300]!r}"
                    self._refused.append((what, str(error)))
                size.spend(spent)
                members.spend(max(member.weight, len(self._names) - known))
        except OSError as error:
            scan.faults.append(f"It cannot be read to its end: {explain(error)}")
        if scan.faults and not member:
            kind = self._format.name
            raise LocationError(f"{self._file} cannot be read as {kind}. {scan.faults[0]}")
        self._damage = [(self.show(()), fault) for fault in scan.faults]
        self.notices = tuple(f"{self._file}: {notice}" for notice in scan.notices)

    def _add_member(self, member: Member) -> Item:
        path = _path_of(member.name)
        modified = member.modified if abs(member.modified or 0) < 2**63 else None
        item = Item(path, member.kind, None, Metadata(modified, member.mode))
        opener = member.open
        if member.kind is Kind.LINK:
            item.target, item.metadata.mode = member.target, None
        elif member.kind is Kind.FILE and member.target:
            first = self._names.get(_path_of(member.target), [Item((), None)])[-1]
            if first.kind is Kind.FILE:
                first.identity = first.identity or (first.path, first.version)
            elif first.kind is not Kind.LINK:
                raise LocationError(f"It is another name for {member.target!r}, which is no file.")
            item, opener = replace(first, path=path), self._openers.get((first.path, first.version))
        elif member.kind is Kind.FILE:
            item.bits = 8 * member.size
        for depth in range(1, len(path)):
            above = self._names.get(path[:depth]) or [self._add(Item(path[:depth], Kind.DIRECTORY))]
            if above[-1].kind is not Kind.DIRECTORY:
                within = "/".join(path[:depth])
                raise LocationError(f"It is within {within!r}, which is no directory.")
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
