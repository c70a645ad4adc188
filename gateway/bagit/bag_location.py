"""A bag's catalog and contents as a location, so that export and import can use `copy`."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import count

from backends.model import IfExists, Kind, Removal
from gateway.bagit.catalog import Record
from gateway.locations.base import Location, Place
from gateway.locations.features import STORE
from gateway.locations.limits import require_shallow
from gateway.locations.model import Content, Item, Metadata, Path

VERSIONS = "fsgate/versions"
"""The tag directory for the content of the versions that are not in the payload."""


class Bag(Location):
    """A bag as a location. Content is written to `VERSIONS`; export then fills the payload."""

    features = replace(STORE, name="a bag", drafts=False, batches=False, matches=False)

    def __init__(self, directory: Place, shown_as: str) -> None:
        self._backing, self._directory = directory.location, directory.path
        self.digests: dict[str, str] = {}
        """The SHA-256 of each content that has been written."""
        self.names: dict[Path, list[Record]] = {}
        self.files: Mapping[str, Item] = {}
        """When reading a bag, its files by path, as the backing location lists them."""
        self.shown_as = shown_as
        self.children: dict[Path, list[Path]] = defaultdict(list)
        self._numbers, self._links = count(1), count(1)

    def add(self, record: Record) -> None:
        path = record.item.path
        if path and path not in self.names:
            self.children[path[:-1]].append(path)
        self.names.setdefault(path, []).append(record)

    def show(self, path: Path) -> str:
        return "/".join((self.shown_as, "data", *path))

    async def find(self, path: Path, follow: bool = False) -> list[Item]:
        return [record.item for record in self.names.get(path, ())]

    async def entries(self, directory: Path) -> list[Item]:
        return [record.item for path in self.children[directory] for record in self.names[path]]

    def read(self, item: Item) -> Content:
        return self._backing.read(self._backing_item(self._record(item)))

    async def write(self, item: Item, content: Content, if_exists: IfExists) -> Item:
        record, digest = Record(item, f"{VERSIONS}/{next(self._numbers)}"), hashlib.sha256()
        size = 0

        async def digested() -> Content:
            nonlocal size
            async for chunk in content:
                digest.update(chunk)
                size += len(chunk)
                yield chunk

        await self._backing.write(self._backing_item(record), digested(), IfExists.ERROR)
        item.bits = 8 * size - item.spare_bits
        self.digests[record.content] = digest.hexdigest()
        self.add(record)
        return item

    async def make(self, item: Item) -> Item:
        require_shallow(item.path)
        self.add(Record(item))
        return item

    async def link(self, existing: Item, item: Item) -> Item:
        """Record a hard link, but copy the content: not every medium for a bag keeps hard links."""
        existing.identity = item.identity = existing.identity or next(self._links)
        return await self.write(item, self.read(existing), IfExists.ERROR)

    async def describe(self, item: Item, metadata: Metadata) -> None:
        for record in self.names[item.path]:
            if record.item.kind is Kind.DIRECTORY and record.item.live:
                record.item.metadata = metadata

    async def remove(self, item: Item, how: Removal = Removal.VERSION) -> None:
        self.names[item.path].remove(record := self._record(item))
        await self._backing.remove(self._backing_item(record))

    def _record(self, item: Item) -> Record:
        return next(record for record in self.names[item.path] if record.item is item)

    def _backing_item(self, record: Record) -> Item:
        if record.content in self.files:
            return self.files[record.content]
        path, item = (*self._directory, *record.content.split("/")), record.item
        return Item(path, Kind.FILE, item.bits, Metadata(item.metadata.modified))
