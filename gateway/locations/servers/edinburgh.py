"""An Edinburgh filestore as a location. A path is an owner and a name, or in 1988 any depth."""

from collections.abc import AsyncIterator, Awaitable
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta, tzinfo
from typing import cast

from backends.access import Access
from backends.model import SECTOR, Flag, IfExists, Kind, Removal
from gateway.locations.base import Location
from gateway.locations.errors import FAILURES, LocationError, Missing
from gateway.locations.features import SECOND, edinburgh_features
from gateway.locations.limits import collect_listing
from gateway.locations.model import Content, Item, Metadata, Path, by_name
from gateway.locations.permissions import Permissions
from gateway.locations.servers.finfo import stable_listing
from gateway.locations.servers.logon_pool import LogonPool
from gateway.locations.url import Server
from protocols.edinburgh.client import (
    Client1977,
    Client1983,
    Client1988,
    Code,
    FileInfo,
    FilestoreClient,
    FilestoreError,
)
from protocols.edinburgh.client import Permissions as Letters
from protocols.edinburgh.codec import names
from protocols.edinburgh.errors import Refusal

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NOT_FOUND_CODES = (Code.FILE_DOES_NOT_EXIST, Code.UNKNOWN_OWNER)
_ROOT = "..:" * 32
"""1988 has no name for the root, but it is its own parent."""
_ANY_NAME = "FSGATE"
_LONGEST_TARGET = 80
"""Finfo may have cut short a redirector's text that is this long."""
_LONGEST_REDIRECTION = 240
"""A refusal may have cut short a redirector's text that is this long."""


def _permissions(letters: Letters) -> Permissions | None:
    """Convert permission letters. Return None if a level has more than the level above it."""
    try:
        return Permissions(letters.applied(Access())[0])
    except Refusal:
        return None


async def _error_code(request: Awaitable[object]) -> int | None:
    """Await a request. Return the filestore's error code, or None if the request succeeds."""
    try:
        await request
    except FilestoreError as error:
        return error.code
    return None


class Filestore(Location):
    """The 1977 and 1983 filestores, which have only owners and their files."""

    def __init__(self, server: Server, timezone: tzinfo) -> None:
        self._server = server
        self._timezone = timezone
        self._year = int(server.scheme[-4:])
        self._kind, self._rules = {
            1977: (Client1977, names.FILES_1977),
            1983: (Client1983, names.FILES_1983),
            1988: (Client1988, names.FILES_1988),
        }[self._year]
        self.features = edinburgh_features(self._year, self._rules)
        self._pool = LogonPool(self._log_on, self.features.concurrency)

    def show(self, path: Path) -> str:
        return self._server.url(path)

    async def find(self, path: Path, follow: bool = False) -> list[Item]:
        if not path:
            return [Item(path, Kind.DIRECTORY)]
        try:
            if len(path) == 1:
                await self.entries(path)
                return [Item(path, Kind.DIRECTORY)]
            return await self._find_in_listing(path) if len(path) == 2 else []
        except Missing:
            return []

    async def namesakes(self, path: Path) -> list[Item]:
        return [] if await self._is_vacant(path) else await self.find(path)

    async def is_directory(self, path: Path) -> bool:
        """Test for an owner by opening any file: the error code tells whether the owner exists."""
        if len(path) > 1:
            return False
        if path and await self._is_not_found((*path, _ANY_NAME)):
            return True
        return await super().is_directory(path)

    async def entries(self, directory: Path) -> list[Item]:
        return await self._listing(directory)

    async def read(self, item: Item) -> Content:
        size = 0
        async with self._client() as client, aclosing(client.download(self._name(item))) as chunks:
            async for chunk in chunks:
                size += len(chunk)
                yield chunk
        if self._year == 1977 and item.metadata.contiguous and size < (item.blocks or 0) * SECTOR:
            async with aclosing(self._trailing_sectors(item, size)) as sectors:
                async for sector in sectors:
                    yield sector

    async def write(self, item: Item, content: Content, if_exists: IfExists) -> Item:
        item, opened = replace(item, version=0), False

        async def once_opened() -> Content:
            nonlocal opened
            opened = True
            async for chunk in content:
                yield chunk

        # Openw replaces whatever it finds, and the caller's listing may be hours old.
        if if_exists is IfExists.ERROR:
            if not (error := await self._open_error(item.path)):
                raise LocationError(f"{self.show(item.path)} already exists.")
            if self.is_crowding(error):  # That does not say whether the file is there.
                raise error
        try:
            async with self._client() as client, aclosing(once_opened()) as chunks:
                await client.upload(self._name(item), chunks)
        except FAILURES:
            await content.aclose()  # It may hold a connection for which another upload is waiting.
            with suppress(*FAILURES):
                for transient in await self._transients(item) if opened else ():
                    await self.remove(transient)
            raise
        return item

    async def describe(self, item: Item, metadata: Metadata) -> None:
        letters = Letters.of(
            (metadata.access or Permissions()).classes,
            Flag.ARCHIVE if metadata.archive else Flag.NONE,
        )
        text = letters.archive if metadata.archive is not None else ""
        if metadata.access:
            middle = letters.password if self._year == 1977 else ""
            text = letters.owner + middle + letters.public + text
        if text:
            async with self._client() as client:
                await client.permit(self._name(item), text)

    async def remove(self, item: Item, how: Removal = Removal.VERSION) -> None:
        if how is Removal.SOFT:
            self.refuse("soft deletion")
        if not item.transient and not item.version:
            for other in await self._transients(item):
                await self.remove(other)  # Delete takes a name's transient file first.
        async with self._client() as client:
            await client.delete(self._name(item))

    async def _rename(self, item: Item, path: Path) -> None:
        if await self._transients(item):
            raise LocationError(
                f"{self.show(item.path)} has a transient file, which the filestore would rename "
                "instead; remove that with `rm --transient`."
            )
        new_name = self._new_name(item, path)
        async with self._client() as client:
            await client.rename(self._name(item), new_name)

    async def close(self) -> None:
        await self._pool.close()

    def cannot_hold(self, item: Item) -> list[str]:
        lost = super().cannot_hold(item)
        if access := item.metadata.access:
            letters = Letters.of(access.classes, Flag.NONE)
            letters = letters if self._year == 1977 else replace(letters, password="")
            said = _permissions(letters)
            lost += [] if said and access.is_equivalent(said) else ["access"]
        return lost

    def is_crowding(self, error: BaseException) -> bool:
        return isinstance(error, FilestoreError) and error.code == Code.TOO_MANY_TRANSACTIONS

    def is_denial(self, error: BaseException) -> bool:
        return isinstance(error, FilestoreError) and error.code == Code.NO_AUTHORITY

    def can_rename(self, old: Path, new: Path) -> bool:
        return self._year == 1988 or old[0].upper() == new[0].upper()

    async def _listing(self, directory: Path, key: str | None = None) -> list[Item]:
        """List a directory, or only the entries whose name has this `key`."""

        async def once() -> list[Item]:
            async with self._client(exclusive=True) as client:
                items = await collect_listing(
                    client.listing(self._directory(directory)),
                    lambda info: self._item((*directory, info.name), info),
                    self.show(directory),
                )
            items = [item for item in items if item.name not in ("", ".", "..")]
            return [item for item in items if key in (None, self.features.key(item.name))]

        items = await (once() if self._year == 1977 else stable_listing(once, self.show(directory)))
        for versions in by_name(items).values():
            if len(duplicates := [item for item in versions if item.live and not item.version]) > 1:
                await self._mark_transient(duplicates)
        return items

    async def _find_in_listing(self, path: Path) -> list[Item]:
        """Return a name's listed versions, with exact lengths if the dialect gives them."""
        if not self._rules.is_legal(self._spelling(path[-1])):
            return []
        try:
            found = await self._listing(path[:-1], self.features.key(self._spelling(path[-1])))
        except FilestoreError as error:
            if error.code != Code.NO_AUTHORITY:
                raise
            found = [Item(path)]  # A file can be open to those who may not list its directory.
        for item in found:
            if item.live and item.kind is Kind.FILE:
                try:
                    item.bits = await self._bits(item)
                except Missing:
                    item.transient = True
                except FilestoreError:
                    pass
        return next(iter(by_name(found).values()), [])

    async def _is_vacant(self, path: Path) -> bool:
        return len(path) == 2 and await self._is_not_found(path)

    async def _is_not_found(self, path: Path) -> bool:
        """Return whether opening the path fails with "file does not exist"."""
        error = await self._open_error(path)
        return error is not None and error.code == Code.FILE_DOES_NOT_EXIST

    async def _open_error(self, path: Path) -> FilestoreError | None:
        """Open a file and close it. Return the filestore's refusal, if there is one."""
        name = self._name(Item(path))
        async with self._client() as client:
            assert isinstance(client, Client1977 | Client1983)
            try:
                opened = await client.openr(name)
                await client.close(opened if isinstance(opened, int) else opened.xno)
            except FilestoreError as error:
                return error
        return None

    async def _trailing_sectors(self, item: Item, start: int) -> Content:
        """Yield a contiguous file's sectors past its sequential data, unless they are all zeros."""
        first, skip = divmod(start, SECTOR)
        numbers = range(first, item.blocks or 0)
        async with self._client() as client:
            assert isinstance(client, Client1977)
            xno = await client.openda(self._name(item), "R")

            async def sector(number: int) -> bytes:
                return (await client.readda(xno, number))[skip if number == first else 0 :]

            for number in numbers:
                if any(await sector(number)):
                    for each in numbers:
                        yield await sector(each)
                    break
            await client.close(xno)

    async def _bits(self, item: Item) -> int | None:
        async with self._client() as client:
            if not isinstance(client, Client1983):
                return None
            opened = await client.openr(self._name(item))
            await client.close(opened.xno)
            return 8 * opened.size

    async def _mark_transient(self, duplicates: list[Item]) -> None:
        """Mark which entries of one name are transient, which a listing after 1977 does not show.

        The real file is the one with the length that Openr reports. Entries come newest first.
        """
        blocks = None
        with suppress(FilestoreError, Missing):
            blocks = -(-(await self._bits(duplicates[0]) or 0) // (8 * SECTOR))
        real = next(
            (item for item in reversed(duplicates) if item.blocks == blocks), duplicates[-1]
        )
        for item in duplicates:
            item.transient = item is not real

    async def _transients(self, item: Item) -> list[Item]:
        if item.kind is not Kind.FILE:
            return []
        return [other for other in await self.find(item.path) if other.transient]

    def _item(self, path: Path, info: FileInfo) -> Item:
        when = info.modified.replace(tzinfo=self._timezone)
        metadata = Metadata((when - _EPOCH) // timedelta(seconds=1) * SECOND)
        metadata.archive = info.permissions.archive == "A"
        metadata.contiguous = info.contiguous or None
        metadata.access = _permissions(info.permissions)
        item = Item(
            path, Kind.DIRECTORY if info.directory else Kind.FILE, None, metadata, info.version
        )
        item.transient, item.blocks = info.transient, info.blocks
        if (target := info.redirector) is not None:
            item.kind, item.target = Kind.EXTERNAL if info.external else Kind.LINK, target
            if not info.external:
                steps = [self._rules.unspell(name) for name in target.split(":")]
                item.target = "/".join(steps[1:] if target.startswith(":") else ["", *steps])
            if len(target) >= _LONGEST_TARGET:
                item.kind = None
        return item

    def _spelling(self, name: str) -> str:
        """Return a name in the filestore's spelling. A URL may have any case, and `.` for `:`."""
        return name.upper().replace(".", self._rules.dot)

    def _legal_spelling(self, name: str) -> str:
        if not self._rules.is_legal(shown := self._spelling(name)):
            raise LocationError(f"{name!r} cannot be a name in {self.features.name}.")
        return shown

    def _directory(self, path: Path) -> str:
        if len(path) != 1 or not names.OWNERS.is_legal(path[0].upper()):
            raise LocationError(f"A path in {self.features.name} is /OWNER or /OWNER/NAME.")
        return path[0].upper()

    def _name(self, item: Item) -> str:
        separator = "." if self._year == 1977 else ":"
        return self._directory(item.path[:-1]) + separator + self._legal_spelling(item.name)

    def _new_name(self, item: Item, path: Path) -> str:
        self._directory(path[:-1])
        return self._legal_spelling(path[-1])

    async def _log_on(self) -> FilestoreClient:
        server = self._server
        try:
            client = await self._kind.connect(server.host, server.port)
            try:
                if server.user:
                    await client.logon(server.user, server.password or "")
            except BaseException:
                client.stream.abort()
                raise
        except FAILURES as error:
            raise server.unreachable(error) from None
        return client

    @asynccontextmanager
    async def _client(self, exclusive: bool = False) -> AsyncIterator[FilestoreClient]:
        """Yield a logon. Drop its connection if an error may have left a request unfinished."""
        async with self._pool.use(exclusive) as client:
            try:
                yield client
            except FilestoreError as error:
                if error.code in _NOT_FOUND_CODES:
                    raise Missing(str(error)) from None
                raise
            except LocationError:  # From the content; the upload has closed cleanly.
                raise
            except BaseException:
                client.stream.abort()
                raise


class Filestore1988(Filestore):
    """The 1988 filestore, which adds directories, versions, redirectors and settable dates."""

    async def find(self, path: Path, follow: bool = False) -> list[Item]:
        if not path:
            return [Item(path, Kind.DIRECTORY)]
        try:
            if len(path) == 1:  # An ownername leads to a home, wherever that is.
                with suppress(Missing):
                    async with self._client() as client:
                        await cast(Client1988, client).finfo(self._directory(path), 1)
                    return [(await self._versions(path) or [Item(path, Kind.DIRECTORY)])[-1]]
            if follow and all(map(self._rules.is_legal, path)):
                return await self._versions(path)
            return await self._find_in_listing(path)
        except Missing:
            return []

    async def _is_vacant(self, path: Path) -> bool:
        """Return whether nothing has this name, not even a dangling link.

        Ninfo follows links, so it misses a dangling one, which Openw would write through. Rename
        does not follow them. The new name given to Rename is the directory's own, which is taken,
        so Rename must fail, and its error code says whether the old name exists.
        """
        if len(path) < 2:
            return False
        name, directory = self._name(Item(path)), self._name(Item(path[:-1]))
        directory += "" if path[2:] else ":"
        async with self._client() as logon:
            client = cast(Client1988, logon)
            return (
                await _error_code(client.ninfo(name)) == Code.FILE_DOES_NOT_EXIST
                and await _error_code(client.ninfo(directory)) is None
                and await _error_code(client.rename(name, directory)) == Code.FILE_DOES_NOT_EXIST
            )

    async def is_directory(self, path: Path) -> bool:
        return await Location.is_directory(self, path)

    async def redirection(self, path: Path) -> tuple[str, Path] | None:
        """Read a redirector from the error for passing through it; a listing may truncate it."""
        try:
            async with self._client() as client:
                await cast(Client1988, client).finfo(self._directory(path), 1)
        except Missing:
            pass
        except FilestoreError as error:
            if found := error.redirection:
                if len(found[0]) >= _LONGEST_REDIRECTION:
                    raise LocationError(
                        f"The redirector in {self.show(path)} is too long."
                    ) from None
                return found[0], tuple(filter(None, found[1]))
        return None

    async def make(self, item: Item) -> Item:
        if item.kind is not Kind.DIRECTORY:
            return await super().make(item)
        async with self._client() as client:
            await cast(Client1988, client).credir(self._name(item))
        return item

    async def describe(self, item: Item, metadata: Metadata) -> None:
        if metadata.modified is not None and (when := self._wall_clock(metadata.modified)):
            async with self._client() as client:
                await cast(Client1988, client).dchange(self._name(item), when)
        await super().describe(item, metadata)

    def cannot_hold(self, item: Item) -> list[str]:
        modified = item.metadata.modified
        undated = modified is not None and not self._wall_clock(modified)
        return super().cannot_hold(item) + (["modified"] if undated else [])

    async def _displace(self, item: Item, path: Path) -> None:
        if sum(other.live for other in await self.find(path)) > 1:
            raise LocationError(
                f"{self.show(path)} has several versions, and 1988 renames only to a name with "
                "none; use `copy --overwrite`."
            )
        await super()._displace(item, path)

    async def _versions(self, path: Path) -> list[Item]:
        found: list[Item] = []
        with suppress(Missing):
            while len(found) < 256 and (not found or found[0].kind is Kind.FILE):
                item = Item(path, version=-len(found))
                async with self._client() as client:
                    info = await cast(Client1988, client).ninfo(self._name(item))
                found.insert(0, replace(self._item(path, info), version=item.version))
                if found[0].kind is Kind.FILE:
                    with suppress(FilestoreError):
                        found[0].bits = await self._bits(item)
        return found

    def _wall_clock(self, modified: int) -> datetime | None:
        when = (_EPOCH + timedelta(seconds=modified // SECOND)).astimezone(self._timezone)
        return when if 1970 <= when.year <= 2069 else None

    def _spelling(self, name: str) -> str:
        return name

    def _directory(self, path: Path) -> str:
        return "".join(f"{self._legal_spelling(name)}:" for name in path) or _ROOT

    def _name(self, item: Item) -> str:
        name = self._directory(item.path[:-1]) + self._legal_spelling(item.name)
        return f"{name};{item.version}" if item.version < 0 else name

    def _new_name(self, item: Item, path: Path) -> str:
        return self._name(Item(path))
