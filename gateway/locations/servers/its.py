"""ITS as a location, through its FILE server. `/DB/HELLO.LISP` is `DSK: DB; HELLO LISP`."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo
from typing import Any

from bitarray import bitarray

from backends.model import DataKind, IfExists, Kind, Removal
from gateway.locations.errors import FAILURES, LocationError, Missing
from gateway.locations.features import SECOND, Features
from gateway.locations.limits import collect_listing
from gateway.locations.model import ITS_LENGTH, Content, Item, Metadata, Path, resolve
from gateway.locations.servers import its_files
from gateway.locations.servers.connection_pool import ConnectionPool, PooledServer
from gateway.locations.servers.its_files import Packing, names_of, pathname, sixbit
from gateway.locations.url import Server
from protocols.lispm.properties import UNIX_EPOCH
from protocols.qfile.client import QfileClient, Record
from protocols.qfile.codec.properties import FIRST_YEAR

ITS = Features(
    "ITS",
    its_files.ItsNames(),
    frozenset({"modified", "author", "data_kind", "byte_size"}),
    directories=True,
    links=True,
    bits=True,
    keeps_case=False,
    supersedes=False,
    describes_later=True,  # Closing a file makes its writer its author.
    time_resolution=SECOND,
    charset="nfile",
    lines="lf",
)

_MAX_FILE_SIZE = 64 * 2**20
"""A file's packing depends on all of its words, so each file is held in memory whole."""
_LAST_YEAR = 1900 + 127
_KINDS = {
    Packing.TEXT: (DataKind.CHARACTERS, 8),
    Packing.HALVES: (DataKind.BINARY, 16),
    Packing.WORDS: (DataKind.BINARY, 8),
    Packing.THIRDS: (DataKind.BINARY, 12),
}


@dataclass(slots=True)
class _ListedFile(Item):
    """A file as ITS lists it, with a byte size and a length in those bytes."""

    byte_size: int = 36
    length: int = 0


@dataclass(slots=True)
class _ExaminedFile(Item):
    """A file whose packing is known, because it has been read or written."""

    packing: Packing = Packing.WORDS
    octets: bytes | None = None


class Its(PooledServer[QfileClient]):
    """An ITS machine. Directories do not nest, and a version is just a numeric second name."""

    features = ITS
    _spare_name = "FSGATE.{:06}"

    def __init__(self, server: Server, pool: ConnectionPool[QfileClient], zone: tzinfo) -> None:
        super().__init__(server, pool)
        self._zone = zone
        self._directories: set[str] = set()

    async def connect(self) -> None:
        await self.entries(())

    async def find(self, path: Path, follow: bool = False) -> list[Item]:
        if follow:
            path = await self.true_path(path)
        if not path:
            return [Item(path, Kind.DIRECTORY)]
        if len(path) == 1:
            return [item for item in await self.entries(()) if self.same(item.path, path)]
        names = names_of(path[-1])
        if len(path) > 2 or not sixbit(path[0]) or not names:
            return []
        try:
            found = await self._list(_pathname(path))
        except Missing:
            return []
        wanted = path[0], its_files.name_of(*names)
        chooses = names[1] in ("<", ">") and "*" not in "".join(wanted)  # A star is no wildcard.
        return [item for item in found if chooses or self.same(item.path, wanted)][:1]

    async def entries(self, directory: Path) -> list[Item]:
        if directory:
            found = await self._list(pathname(_directory(directory), "*", "*"))
            return [item for item in found if self.same(item.path[:-1], directory)]
        found = await self._list(pathname("*", "*", "*"), "DIRECTORIES-ONLY")
        self._directories = {item.path[0] for item in found}
        return [Item(item.path[:1], Kind.DIRECTORY) for item in found]

    async def examine(self, item: Item) -> Item:
        if item.kind is not Kind.FILE:
            return item
        words, size, length = await self._fetch(item.path)
        characters = length if size == 7 else None
        if (
            characters is not None
            and its_files.detect_packing(words, characters) is not Packing.TEXT
        ):
            characters = None  # Decide from the words alone, as after a copy back to ITS.
        packing = (
            item.packing
            if isinstance(item, _ExaminedFile)
            else its_files.detect_packing(words, characters)
        )
        octets = its_files.octets_of(words, packing, characters)
        data_kind, byte_size = _KINDS[packing]
        if len(octets) % 2:  # The file was written to ITS as octets.
            byte_size = 8
        metadata = replace(item.metadata, data_kind=data_kind, byte_size=byte_size)
        if size != 36 and characters is None:  # No packing holds these, so keep them as properties.
            metadata.properties = {"its.byte-size": str(size), ITS_LENGTH: str(length)}
        bits = len(words) if packing is Packing.WORDS else 8 * len(octets)
        return _ExaminedFile(item.path, Kind.FILE, bits, metadata, packing=packing, octets=octets)

    async def read(self, item: Item) -> Content:
        if not isinstance(item, _ExaminedFile) or item.octets is None:
            item = await self.examine(item)
        if isinstance(item, _ExaminedFile) and item.octets:
            yield item.octets

    async def write(self, item: Item, content: Content, if_exists: IfExists) -> Item:
        """Closing a file replaces any of its name, so a new one gets its name by a rename."""
        next_version = _pathname(item.path).endswith(" >")
        if if_exists is not IfExists.ERROR or next_version:
            return await self._write(item, content)
        spare = replace(item, path=self.spare_path(item.path))
        try:
            written = await self._write(spare, content)
            await self._rename(spare, item.path)
        except BaseException:
            with suppress(*FAILURES):
                await self.remove(spare)
            raise
        return replace(written, path=item.path)

    async def _write(self, item: Item, content: Content) -> Item:
        name, gathered = _pathname(item.path), bytearray()
        async for chunk in content:
            gathered += chunk
            _check_size(len(gathered))
        octets, metadata = bytes(gathered), item.metadata
        characters = metadata.data_kind is DataKind.CHARACTERS if metadata.data_kind else None
        bits = 8 * len(octets) - item.spare_bits
        packing = its_files.choose_packing(octets, bits, characters, metadata.byte_size or 8)
        async with self._pool.use() as client:
            if packing is Packing.TEXT:
                data = its_files.to_its(octets)
                opening = client.open_output(name, "RAW", binary=False)
            else:
                data = its_files.pack(its_files.words_of(octets, packing))
                opening = client.open_output(name, byte_size=12)
            async with await opening as file:
                await file.write(data or b"")
        return _ExaminedFile(its_files.path_of(file.info.truename), bits=bits, packing=packing)

    async def make(self, item: Item) -> Item:
        if item.kind is Kind.DIRECTORY:
            async with self._pool.use() as client:
                await client.create_directory(pathname(_directory(item.path)))
            self._directories.add(item.name.upper())
        elif item.kind is Kind.LINK:
            target = _pathname(resolve(item.path[:-1], item.target))
            async with self._pool.use() as client:
                await client.create_link(_pathname(item.path), target)
        else:
            self.refuse("external redirectors")
        return item

    async def describe(self, item: Item, metadata: Metadata) -> None:
        """Set properties through a handle, since a pathname would follow a link to its file."""
        if item.kind is Kind.DIRECTORY or not (properties := self._properties(metadata)):
            return
        options = "INHIBIT-LINKS", "PRESERVE-DATES", "RAW"
        async with (
            self._pool.use() as client,
            await client.open_input(_pathname(item.path), *options, binary=False) as file,
        ):
            await file.change_properties(properties)

    async def remove(self, item: Item, how: Removal = Removal.VERSION) -> None:
        """ITS has no command to remove a directory. It drops the empty ones when it starts."""
        if how is Removal.SOFT:
            self.refuse("soft deletion")
        if item.kind is not Kind.DIRECTORY:
            async with self._pool.use() as client:
                await client.delete(_pathname(item.path))
        elif await self.entries(item.path):
            raise LocationError(f"{self.show(item.path)} is not empty.")

    async def rename(self, item: Item, path: Path, overwrite: bool = False) -> None:
        """Resolve `<` and `>` first, since each step of a replacement changes their meaning."""
        there = await self.find(path)
        await super().rename(item, there[0].path if there else path, overwrite)

    def can_rename(self, old: Path, new: Path) -> bool:
        return len(old) > 1 and self.same(old[:-1], new[:-1])

    def cannot_hold(self, item: Item) -> list[str]:
        lost, metadata = super().cannot_hold(item), item.metadata
        held = {} if item.kind is Kind.DIRECTORY else self._properties(metadata)
        if metadata.modified is not None and "CREATION-DATE" not in held:
            lost.append("modified")
        if metadata.author and held.get("AUTHOR") != metadata.author.upper():
            lost.append("author")
        if (metadata.byte_size or 8) not in (8, 16):
            lost.append("byte_size")
        if item.spare_bits and (item.bits or 0) % 36:
            lost.append("bits")
        return lost

    async def _rename(self, item: Item, path: Path) -> None:
        async with self._pool.use() as client:
            await client.rename(_pathname(item.path), _pathname(path))

    def _properties(self, metadata: Metadata) -> dict[str, object]:
        properties: dict[str, object] = {}
        with suppress(OverflowError, OSError, ValueError):
            if metadata.modified is not None:
                date = datetime.fromtimestamp(metadata.modified // SECOND, self._zone)
                if FIRST_YEAR <= date.year <= _LAST_YEAR:  # To ITS, 26 is 1926 and 126 is 2026.
                    properties["CREATION-DATE"] = f"{date:%m/%d}/{date.year - 1900} {date:%T}"
        if metadata.author is not None:  # An author is a directory, and any other name is no one.
            known = metadata.author.upper() in self._directories
            properties["AUTHOR"] = sixbit(metadata.author) if known else "______"
        return properties

    async def _list(self, pattern: str, *options: str) -> list[Item]:
        async with self._pool.use() as client:
            return await collect_listing(client.directory(pattern, *options), _item, self.show(()))

    async def _fetch(self, path: Path) -> tuple[bitarray, int, int]:
        """Return all of a file's words, with the byte size and the length that ITS lists."""
        listing = await self.get(path)
        if not isinstance(listing, _ListedFile):
            raise LocationError(f"{self.show(path)} is no longer a file.")
        thirds = bytearray()
        async with (
            self._pool.use() as client,
            await client.open_input(_pathname(path), "PRESERVE-DATES", byte_size=12) as file,
        ):
            async for piece in file:
                thirds += piece
                _check_size(len(thirds) * 3 // 4)
        words, size, length = its_files.unpack(bytes(thirds)), listing.byte_size, listing.length
        if len(words) != 36 * -(-length // (36 // size)):
            raise LocationError(f"{self.show(path)} changed while it was being read.")
        return words, size, length


def _check_size(octets: int) -> None:
    if octets > _MAX_FILE_SIZE:
        raise LocationError(f"A file on ITS may have at most {_MAX_FILE_SIZE >> 20} MiB.")


def _directory(path: Path) -> str:
    if len(path) != 1 or not (name := sixbit(path[0])):
        raise LocationError(
            "ITS has one level of directories, whose names have up to six characters."
        )
    return name


def _pathname(path: Path) -> str:
    directory = _directory(path[:-1])
    if not (names := names_of(path[-1])):
        raise LocationError(f"ITS has no name {path[-1]!r}; write one such as HELLO.LISP.")
    return pathname(directory, *names)


def _typed_property(record: Record, name: str, kind: type) -> Any:
    value = record.properties.get(name)
    return value if type(value) is kind else None


def _item(record: Record) -> Item:
    date = _typed_property(record, "CREATION-DATE", int)
    metadata = Metadata(None if date is None else (date - UNIX_EPOCH) * SECOND)
    metadata.author = (_typed_property(record, "AUTHOR", str) or "").replace("\x11", "")
    if not (path := its_files.path_of(record.truename)):
        raise LocationError(f"The server listed {record.truename[:80]!r}, which is no name on ITS.")
    if target := _typed_property(record, "LINK-TO", str):
        return Item(
            path, Kind.LINK, None, metadata, target="/" + "/".join(its_files.path_of(target))
        )
    size = min(_typed_property(record, "BYTE-SIZE", int) or 36, 36)
    length = _typed_property(record, "LENGTH-IN-BYTES", int) or 0
    bits = length * (8 if size == 7 else size)
    return _ListedFile(path, Kind.FILE, bits, metadata, byte_size=size, length=length)
