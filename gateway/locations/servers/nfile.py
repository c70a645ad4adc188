"""An NFILE server, or a similar QFILE one, as a location. Paths use `/` whatever its syntax."""

from dataclasses import replace
from functools import partial
from typing import Any

from backends.model import DataKind, IfExists, Kind, Removal
from gateway.locations.errors import LocationError, Missing
from gateway.locations.features import NFILE, NFILE_LMFS, SECOND
from gateway.locations.limits import collect_listing
from gateway.locations.model import Content, Item, Metadata, Path, by_name, resolve
from gateway.locations.servers.connection_pool import ConnectionPool, PooledServer
from gateway.locations.url import Server
from protocols.errors import ServerRefused
from protocols.nfile.client import FROM_UNIX, TO_UNIX, UNIX_EPOCH, FileInfo, NfileClient
from protocols.qfile.client import QfileClient, Record

Client = NfileClient | QfileClient


class Nfile(PooledServer[Client]):
    """An NFILE server. Text is sent in NFILE's character set, and is in Unix form on this side."""

    features = NFILE

    def __init__(self, server: Server, pool: ConnectionPool[Client] | None = None) -> None:
        """Without a `pool`, connect by TCP."""
        dial = partial(NfileClient.connect, server.host, server.port, server.user, server.password)
        super().__init__(server, pool or ConnectionPool(server, dial))

    async def connect(self) -> None:
        """Log on, and learn from the logon whether the server has versions."""
        async with self._pool.use() as client:
            self.features = NFILE_LMFS if client.syntax.versions else NFILE

    async def find(self, path: Path, follow: bool = False) -> list[Item]:
        if follow:
            path = await self.true_path(path)
        if not path:
            return [Item(path, Kind.DIRECTORY)]
        try:
            async with self._pool.use() as client:
                item_of = partial(_item, client, path[:-1])
                if client.syntax.versions:
                    every = client.directory(client.syntax.quote(_text(path)) + ".*", "DELETED")
                    items = await collect_listing(every, item_of, self.show(path))
                else:
                    items = [item_of(await client.properties(client.syntax.file(_text(path))))]
        except Missing:
            return []
        return next(iter(by_name(items).values()), [])

    async def entries(self, directory: Path) -> list[Item]:
        async with self._pool.use() as client:
            control = ["DELETED"] if client.syntax.versions else []
            listing = client.directory(client.syntax.directory(_text(directory)), *control)
            items = await collect_listing(
                listing, partial(_item, client, directory), self.show(directory)
            )
        return [item for item in items if item.name not in ("", ".", "..")]

    async def read(self, item: Item) -> Content:
        characters = item.metadata.data_kind is DataKind.CHARACTERS
        async with self._pool.use() as client:
            pathname = _pathname(client, item)
            async with await client.open_input(pathname, binary=not characters) as file:
                async for chunk in file:
                    yield chunk.translate(TO_UNIX) if characters else chunk

    async def write(self, item: Item, content: Content, if_exists: IfExists) -> Item:
        characters = item.metadata.data_kind is DataKind.CHARACTERS
        async with self._pool.use() as client:
            async with await client.open_output(
                _pathname(client, item),
                binary=not characters,
                byte_size=None if characters else _byte_size(item),
                if_exists=_if_exists(client, item, if_exists),
                if_does_not_exist="CREATE",
            ) as file:
                async for chunk in content if characters else _unmasked(content, _byte_size(item)):
                    await file.write(chunk.translate(FROM_UNIX) if characters else chunk)
                if properties := self._properties(item.metadata):
                    await file.change_properties(properties)
            return replace(item, version=_parse(client, file.info.truename)[1])

    async def make(self, item: Item) -> Item:
        async with self._pool.use() as client:
            if item.kind is Kind.DIRECTORY:
                await client.create_directory(client.syntax.directory(_text(item.path)))
            elif item.kind is Kind.LINK:
                target = client.syntax.file(_text(resolve(item.path[:-1], item.target)))
                pathname = client.syntax.file(_text(item.path))
                await client.create_link(pathname, target, self._properties(item.metadata))
            else:
                self.refuse("external redirectors")
        return replace(item, version=0)

    async def describe(self, item: Item, metadata: Metadata) -> None:
        if properties := self._properties(metadata):
            async with self._pool.use() as client:
                await client.change_properties(_pathname(client, item), properties)

    async def remove(self, item: Item, how: Removal = Removal.VERSION) -> None:
        async with self._pool.use() as client:
            if how is Removal.SOFT and not client.syntax.versions:
                self.refuse("soft deletion in Unix syntax")
            if not item.deleted:
                await client.delete(_pathname(client, item))

    async def _rename(self, item: Item, path: Path) -> None:
        if not (versions := [other for other in await self.find(item.path) if other.live]):
            raise Missing(f"{self.show(item.path)} does not exist.")
        async with self._pool.use() as client:
            if self.same(path, item.path):
                versions = [replace(item, version=0)]
            for version in versions:
                await client.rename(_pathname(client, version), client.syntax.file(_text(path)))

    async def undelete(self, item: Item) -> None:
        async with self._pool.use() as client:
            await client.change_properties(_pathname(client, item), {"DELETED": False})

    async def expunge(self, directory: Path) -> int | None:
        async with self._pool.use() as client:
            return await client.expunge(client.syntax.directory(_text(directory)))

    def cannot_hold(self, item: Item) -> list[str]:
        lost, metadata = super().cannot_hold(item), item.metadata
        if metadata.modified is not None and "CREATION-DATE" not in self._properties(metadata):
            lost.append("modified")
        if metadata.is_non_default("byte_size") and _byte_size(item) != metadata.byte_size:
            lost.append("byte_size")
        return lost

    def is_crowding(self, error: BaseException) -> bool:
        return isinstance(error, ServerRefused) and getattr(error, "code", None) == "NER"

    def is_denial(self, error: BaseException) -> bool:
        return getattr(error, "code", None) in ("ACC", "ATD", "ATF")

    def incidental(self, item: Item) -> set[str]:
        by_us = (item.metadata.author or "").casefold() == self._server.user.casefold()
        return {"author"} if by_us else set()

    def _properties(self, metadata: Metadata) -> dict[str, object]:
        properties: dict[str, object] = {}
        if (
            metadata.modified is not None
            and (date := metadata.modified // SECOND + UNIX_EPOCH) >= 0
        ):
            properties["CREATION-DATE"] = date
        if metadata.author:
            properties["AUTHOR"] = metadata.author
        if metadata.protected is not None:
            properties["DONT-DELETE"] = metadata.protected
        return properties


def _text(path: Path) -> str:
    if any("/" in name for name in path):
        raise LocationError("An NFILE name cannot have a / in it.")
    return "/" + "/".join(path)


def _pathname(client: Client, item: Item) -> str:
    return client.syntax.file(_text(item.path), max(item.version, 0))


def _parse(client: Client, truename: str) -> tuple[str, int]:
    pathname = client.syntax.parse(truename)
    return pathname.path, max(pathname.version or 0, 0)


def _if_exists(client: Client, item: Item, if_exists: IfExists) -> str:
    if client.syntax.versions and if_exists is IfExists.NEW_VERSION:
        return "ERROR" if item.version > 0 else "NEW-VERSION"
    return if_exists.name


def _byte_size(item: Item) -> int:
    """Return the byte size to send. Bytes over 8 bits take two octets, so an odd length uses 8."""
    size = item.metadata.byte_size or 8
    return 8 if size > 8 and (item.size or 0) % 2 else size


async def _unmasked(content: Content, byte_size: int) -> Content:
    """Yield the content, but raise before an octet with bits that the byte size would drop."""
    step, at = 2 if byte_size > 8 else 1, 0
    async for chunk in content:
        if byte_size % 8 and max(chunk[(at + 1) % step :: step], default=0) >> byte_size % 8:
            raise LocationError(f"It has bits that are outside its bytes of {byte_size} bits.")
        at += len(chunk)
        yield chunk


def _item(client: Client, directory: Path, info: FileInfo | Record) -> Item:
    def typed_property(name: str, kind: type) -> Any:
        value = info.properties.get(name)
        return value if type(value) is kind else None

    path, version = _parse(client, info.truename)
    date = typed_property("CREATION-DATE", int)
    metadata = Metadata(None if date is None else (date - UNIX_EPOCH) * SECOND)
    metadata.author = typed_property("AUTHOR", str)
    metadata.protected = typed_property("DONT-DELETE", bool)
    item = Item((*directory, path.rpartition("/")[2]), metadata=metadata, version=version)
    item.deleted = bool(typed_property("DELETED", bool))
    if target := typed_property("LINK-TO", str):
        try:
            item.kind, item.target = Kind.LINK, _parse(client, target)[0]
        except ValueError:
            item.kind, item.target = Kind.EXTERNAL, target
    elif typed_property("DIRECTORY", bool):
        item.kind = Kind.DIRECTORY
    else:
        characters = typed_property("CHARACTERS", bool)
        length = typed_property("LENGTH-IN-BYTES", int)
        metadata.byte_size = 8 if characters else typed_property("BYTE-SIZE", int) or 8
        if characters is not None or metadata.byte_size != 8:
            metadata.data_kind = DataKind.CHARACTERS if characters else DataKind.BINARY
        if length is not None:
            item.bits = length * (16 if metadata.byte_size > 8 else 8)
    return item
