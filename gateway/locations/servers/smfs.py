"""An SMFS server as a location: one flat space of names, which cannot be listed."""

import tempfile
from contextlib import aclosing
from dataclasses import replace

from backends.model import IfExists, Kind, Removal
from gateway.locations.base import Location
from gateway.locations.errors import FAILURES, BadRequest, LocationError
from gateway.locations.features import smfs_features
from gateway.locations.model import SMALL_FILE_SIZE, Content, Item, Path
from gateway.locations.url import Server
from protocols.smfs.client import Code, SmfsClient, SmfsError
from protocols.smfs.names import FILES


class Smfs(Location):
    """An SMFS server. The URL's password is each file's access and modification password."""

    features = smfs_features(FILES)

    def __init__(self, server: Server) -> None:
        if server.option("input") not in (None, "padded", "packed"):
            raise BadRequest("An SMFS URL's input is padded or packed.")
        if server.option("ncp") and not server.host.isdecimal():
            raise BadRequest("With ncp, an SMFS URL's host is an ARPANET host's number, such as 3.")
        self._server = server
        self._password = server.password or None
        self._connected: SmfsClient | None = None

    def show(self, path: Path) -> str:
        return self._server.url(path)

    async def find(self, path: Path, follow: bool = False) -> list[Item]:
        client = await self._client()
        if not path:
            return [Item(path, Kind.DIRECTORY)]
        if len(path) > 1 or FILES.spell(path[0], False) is None:
            return []
        try:
            return [Item(path, bits=await client.length(path[0], password=self._password))]
        except SmfsError as error:
            if error.code == Code.FILE_NOT_FOUND:
                return []
            raise

    async def entries(self, directory: Path) -> list[Item]:
        raise LocationError("SMFS cannot list its files; name them, or use copy --files-from.")

    async def read(self, item: Item) -> Content:
        client = await self._client()
        async with aclosing(client.download(item.name, password=self._password)) as segments:
            async for segment in segments:
                yield segment.data

    async def write(self, item: Item, content: Content, if_exists: IfExists) -> Item:
        if item.bits is None:  # SMFS must be told the length first.
            with tempfile.SpooledTemporaryFile(16 * SMALL_FILE_SIZE) as spool:
                async for chunk in content:
                    spool.write(chunk)

                async def replay() -> Content:
                    spool.seek(0)
                    while chunk := spool.read(SMALL_FILE_SIZE):
                        yield chunk

                bits = item.bits or 8 * spool.tell()  # A conversion sets `bits` when it ends.
                return await self.write(replace(item, bits=bits), replay(), if_exists)
        await (await self._client()).upload(
            item.name,
            content,
            item.bits,
            overwrite=if_exists is IfExists.SUPERSEDE,
            access_password=self._password,
            modification_password=self._password,
        )
        return item

    async def remove(self, item: Item, how: Removal = Removal.VERSION) -> None:
        if how is Removal.SOFT:
            self.refuse("soft deletion")
        await (await self._client()).delete(item.name, password=self._password)

    async def _rename(self, item: Item, path: Path) -> None:
        if len(path) != 1:
            self.refuse("directories")
        await (await self._client()).rename(item.name, path[0], password=self._password)

    async def close(self) -> None:
        if self._connected:
            await self._connected.disconnect()

    async def _client(self) -> SmfsClient:
        server, packed = self._server, self._server.option("input") == "packed"
        try:
            if self._connected:
                pass
            elif daemon := server.option("ncp"):
                host = int(server.host)
                self._connected = await SmfsClient.call(daemon, host, server.port, packed=packed)
            else:
                self._connected = await SmfsClient.connect(server.host, server.port, packed=packed)
            return await self._connected.__aenter__()
        except FAILURES as error:
            raise server.unreachable(error) from None
