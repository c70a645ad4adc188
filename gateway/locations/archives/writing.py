"""A new archive as a location. The file appears whole and verified, or not at all.

Contents are spooled to a temporary file beside it. A header needs a length that may not be known
yet, and a file that fails could not be taken back out of a compressed stream.
"""

import os
import tempfile
import time
from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import IO

from backends.model import IfExists, Kind, Removal
from gateway.locations.archives.members import Format, Member, MemberTree, read_range
from gateway.locations.archives.reading import Archive
from gateway.locations.errors import BadRequest, LocationError
from gateway.locations.features import SECOND
from gateway.locations.host import Host
from gateway.locations.host_draft import Draft, flush_directory
from gateway.locations.limits import require_shallow
from gateway.locations.model import Content, Item, Metadata, Path, digest_of


class NewArchive(MemberTree):
    """Collects members, and writes the archive in `settle`."""

    resumable = False

    def __init__(self, format: Format, file: str) -> None:
        super().__init__(format, file)
        format.check_file_name(file)
        if os.path.lexists(file):
            raise BadRequest(f"{file} exists. An archive is written only once, so give a new name.")
        if not os.path.isdir(directory := os.path.dirname(file)):
            raise LocationError(f"{directory} is not a directory; make it.")
        self._host = Host()

    @cached_property
    def _spool(self) -> IO[bytes]:
        spool = tempfile.TemporaryFile(dir=os.path.dirname(self._file), buffering=0)  # noqa: SIM115
        return self._stack.enter_context(spool)

    async def write(self, item: Item, content: Content, if_exists: IfExists) -> Item:
        self._require_vacant(item.path)
        spool, size = self._spool, 0
        start = spool.seek(0, os.SEEK_END)
        try:
            async for chunk in content:
                size += len(rest := memoryview(chunk))
                while rest:
                    rest = rest[spool.write(rest) :]
        except BaseException:
            spool.truncate(start)
            raise
        made = replace(item, bits=8 * size, identity=None)
        return self._add(made, partial(read_range, spool, start, size))

    async def make(self, item: Item) -> Item:
        if item.kind is Kind.EXTERNAL:
            self.refuse("external redirectors")
        self._require_vacant(item.path)
        return self._add(replace(item))

    async def link(self, existing: Item, item: Item) -> Item:
        self._require_vacant(item.path)
        [first] = self._names[existing.path]
        first.identity = first.identity or first.path
        return self._add(replace(first, path=item.path), self._openers[first.path, 1])

    async def describe(self, item: Item, metadata: Metadata) -> None:
        [held] = self._names[item.path]
        held.metadata = replace(held.metadata, **metadata.known())

    async def remove(self, item: Item, how: Removal = Removal.VERSION) -> None:
        del self._names[item.path]
        self._children[item.path[:-1]].remove(item.path)

    def cannot_hold(self, item: Item) -> list[str]:
        lost, modified = super().cannot_hold(item), item.metadata.modified
        if modified is not None and modified // SECOND not in self._format.dates:
            lost.append("modified")
        return lost + (["access"] if "access" in self._host.cannot_hold(item) else [])

    async def settle(self) -> None:
        items = [self._names[path][0] for path in sorted(self._names) if path]
        files = [item for item in items if item.kind is Kind.FILE]
        digests = {item.path: await digest_of(self.read(item)) for item in files}
        with Draft(self._file) as draft:
            await self._format.pack(draft.file, self._file, self._members(items))
            await self.close()
            draft.file.flush()
            os.fsync(draft.file.fileno())
            await self._verify(draft.name, items, digests)
            # The archive is no more readable than the most private of its files.
            others = all(self._mode(item) & 0o004 for item in files)
            os.chmod(draft.name, 0o666 & ~self._host.umask if others else 0o600)
            draft.publish(supersede=False)
        flush_directory(os.path.dirname(self._file))

    def _members(self, items: list[Item]) -> Iterator[Member]:
        now, firsts = time.time_ns(), dict[Hashable, str]()
        for item in items:
            modified = now if item.metadata.modified is None else item.metadata.modified
            name = "/".join(item.path)
            member = Member(name, item.kind, 0, modified, self._mode(item), item.target)
            first = firsts.setdefault(item.identity, name) if item.identity else name
            if first != name:
                member.target = first
            elif item.kind is Kind.FILE:
                member.size, member.open = item.size or 0, self._openers[item.path, 1]
            yield member

    def _mode(self, item: Item) -> int:
        mode = self._host.mode_for(item.kind, item.metadata)
        if item.kind is Kind.LINK:
            return 0o777
        return (0o644 if item.kind is Kind.FILE else 0o755) if mode is None else mode

    async def _verify(self, file: str, items: list[Item], digests: dict[Path, str]) -> None:
        packed = await Archive(self._format, file).load(limited=False)
        try:
            for item in items:
                found = await packed.find(item.path)
                same = [(each.kind, each.target) for each in found] == [(item.kind, item.target)]
                if same and item.path in digests:
                    same = await digest_of(packed.read(found[0])) == digests[item.path]
                if packed.faults(True) or not same:
                    where = self.show(item.path)
                    raise LocationError(f"{where} did not read back as it was written.")
        finally:
            await packed.close()

    def _require_vacant(self, path: Path) -> None:
        require_shallow(path)
        above = self._names.get(path[:-1])
        if not above or above[-1].kind is not Kind.DIRECTORY:
            raise LocationError(f"{self.show(path[:-1])} is not a directory.")
        if path in self._names:
            raise LocationError(f"{self.show(path)} already exists.")
