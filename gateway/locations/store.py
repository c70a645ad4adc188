"""The gateway's own store as a location."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import aclosing, suppress
from dataclasses import fields, replace
from functools import lru_cache
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from backends import NOBODY, Access, Grant, Right
from backends.errors import (
    AccessDenied,
    NotFound,
    Redirected,
    StoreError,
    TooManyOpenFiles,
    UnknownAccount,
)
from backends.model import (
    BLANK,
    MOST_IN_BATCH,
    TRANSIENT,
    Attributes,
    Entry,
    Flag,
    Header,
    IfExists,
    Kind,
    Ref,
    Removal,
    altered,
)
from backends.names import (
    CONVERSION,
    FORMER_NAME,
    DirectoryNames,
    fold,
    former_name,
    former_name_record,
)
from backends.revising import revise
from backends.turns import take_turn
from gateway.locations.base import Location, Matched, Verify
from gateway.locations.batcher import Batcher
from gateway.locations.errors import LocationError
from gateway.locations.features import STORE
from gateway.locations.model import (
    METADATA_FIELDS,
    SMALL_FILE_SIZE,
    Content,
    Item,
    Metadata,
    Path,
    read_head,
    resolve,
)
from gateway.locations.permissions import Permissions
from protocols.modes import MODE

if TYPE_CHECKING:
    from backends import Accounts
    from gateway.control.proxies import AnySession

_FLAGS = {
    "archive": Flag.ARCHIVE,
    "protected": Flag.DONT_DELETE,
    "contiguous": Flag.CONTIGUOUS,
    "temporary": Flag.TEMPORARY,
}
_NO_ATTRIBUTES = Attributes()
_NUMBERED = "copy.numbered"
"""The property that marks a version whose number came from its name."""
_ALSO_UNNUMBERED = "copy.also-unnumbered"
_ACCOUNT_FIELDS = ("owner", "supervisor", "creator")
_COMMON_FIELDS = (
    "kind",
    *(
        field.name
        for field in fields(Attributes)
        if field.name not in ("created", "modified", "accessed", "creation_name", "properties")
    ),
)
"""The fields of `Header` in which a directory's files tend to be alike."""
_common_of = attrgetter(*_COMMON_FIELDS)
_PLAIN_FIELDS = {*_COMMON_FIELDS} & {*METADATA_FIELDS} - {*_ACCOUNT_FIELDS, "access", "defaults"}
"""Those that are the same in `Metadata`."""
_FILE_ONLY_FIELDS = ("data_kind", "byte_size", "reserved", "read_password", "write_password")


class StoreLocation(Location):
    """The store, through any user's session. Small reads and writes are batched."""

    features = STORE

    def __init__(self, session: AnySession, accounts: Accounts) -> None:
        self.session = session
        self.accounts = accounts
        self._writes = Batcher(self.write_each)
        self._reads = Batcher[Item, bytes](self.read_each)
        self._common = lru_cache(256)(self._common_metadata)

    def show(self, path: Path) -> str:
        return "store:" + _text(path)

    def is_crowding(self, error: BaseException) -> bool:
        return isinstance(error, TooManyOpenFiles)

    def principal(self, name: str) -> str:
        """Return an account's name as `user:NAME` or `group:NAME`, or raise `UnknownAccount`."""
        qualified = name.startswith(("user:", "group:"))
        token = self._token(name) if qualified else self.accounts.token_of(name)
        if token is None:
            raise UnknownAccount("There is no {} {!r}.".format(*name.split(":", 1)))
        return self.principal_of(token)

    async def entry(self, item: Item) -> Entry:
        return await self.session.stat(replace(_ref(item), expect=None))

    async def stat(self, path: str, follow: bool = False) -> Item:
        """Return the newest version at one of the store's own paths, or raise the store's error."""
        return self._item(await self.session.stat(Ref(path, follow=follow)))

    async def meant(self, path: Path) -> Path:
        """Return a typed path with any stand-ins in it, such as `makefile~2` for `makefile`."""
        names = list(path)
        with suppress(StoreError):  # Whatever uses the path will meet the same error.
            for depth, name in enumerate(path):
                held = await self.session.similar_names(_text(tuple(names[:depth])), name)
                names[depth] = DirectoryNames(each for each in held if each.live).find(name) or name
        return tuple(names)

    async def namesakes(self, path: Path) -> list[Item]:
        held = await self.session.similar_names(_text(path[:-1]), path[-1])
        names = {self.features.key(each.name): each.name for each in held}.values()
        return [item for name in names for item in await self.find((*path[:-1], name))]

    async def require_removable(self, item: Item, thoroughly: bool = False) -> None:
        """A file's rights are tested only `thoroughly`, since `remove` will test them anyway."""
        await super().require_removable(item)
        if thoroughly or item.kind is Kind.DIRECTORY:
            above = await self.session.rights(_text(item.path[:-1]))
            if Right.MODIFY not in above or Right.LINK not in await self.session.rights(_ref(item)):
                raise AccessDenied(f"You may not delete {_text(item.path)}.")

    async def true_path(self, path: Path) -> Path:
        try:
            return resolve((), (await self.session.stat(_text(path))).path)
        except NotFound:
            return (*await self.true_path(path[:-1]), *path[-1:])
        except Redirected as error:
            raise LocationError(
                f"{error} Give that location instead, or try --follow-redirectors."
            ) from None

    async def redirection(self, path: Path) -> tuple[str, Path] | None:
        try:
            await self.session.stat(_text(path))
        except Redirected as error:
            return error.target, error.rest
        except NotFound:
            pass
        return None

    async def find(self, path: Path, follow: bool = False) -> list[Item]:
        if follow:
            path = await self.true_path(path)
        try:
            session, text = self.session, _text(path)
            entries = await session.versions(text) if path else [await session.stat(text)]
        except NotFound:
            return []
        return [self._item(entry) for entry in reversed(entries)]

    async def entries(self, directory: Path) -> list[Item]:
        listing = self.session.list(_text(directory), versions=True, deleted=True, transient=True)
        return [self._item(entry, directory) async for entry in listing]

    async def entries_matching(self, directory: Path, files: list[Item]) -> AsyncIterator[Matched]:
        files, after = sorted(files, key=_folded_name), ""
        while True:
            start = bisect_right(files, fold(after), key=_folded_name)
            expected = {
                f.name: (f.size or 0, f.metadata.modified or 0, _host_properties(f.metadata.mode))
                for f in files[start : start + MOST_IN_BATCH]
            }
            listed = await self.session.list_matching(_text(directory), after, expected)
            contents, others, after = listed
            yield contents, [self._item(entry, directory) for entry in others]
            if not after:
                break

    async def read(self, item: Item) -> Content:
        if item.small:
            yield await self._reads.do(item)
            return
        async with await self.session.open(_ref(item)) as reader, aclosing(reader.chunks()) as data:
            async for chunk in data:
                await take_turn()
                yield bytes(chunk)

    async def write(self, item: Item, content: Content, if_exists: IfExists) -> Item:
        plain = item.live and item.version <= 1
        batched = plain and if_exists is IfExists.ERROR and item.rough_size <= SMALL_FILE_SIZE
        data = await read_head(content) if batched else b""
        # A conversion gives the item its exact length only once the content has been read.
        if len(data) > SMALL_FILE_SIZE or item.spare_bits or not batched:
            return await self._create(item, data, content, if_exists)
        return await self._writes.do((item, data))

    async def read_each(self, items: Sequence[Item]) -> Sequence[bytes]:
        return await self.session.read_files(list(map(_ref, items)))

    async def write_each(self, files: Sequence[tuple[Item, bytes]]) -> Sequence[Item]:
        new = [(_text(i.path), data, self._attributes(i, i.metadata)) for i, data in files]
        for (item, data), made in zip(files, await self.session.create_files(new), strict=True):
            (item.version, item.fingerprint), item.bits = made, 8 * len(data)
        return [item for item, _ in files]

    async def write_verified(
        self, item: Item, content: Content, old: Item | None, verify: Verify
    ) -> Item:
        if_exists = IfExists.SUPERSEDE if old else IfExists.NEW_VERSION
        return await self._create(item, b"", content, if_exists, old, verify)

    async def make(self, item: Item) -> Item:
        path, attributes = _text(item.path), self._attributes(item, item.metadata)
        if item.kind is Kind.DIRECTORY:
            return await self._finish_creating(item, await self.session.mkdir(path, attributes))
        external = item.kind is Kind.EXTERNAL
        entry = await self.session.symlink(path, item.target, attributes, external=external)
        return await self._finish_creating(item, entry)

    async def link(self, existing: Item, item: Item) -> Item:
        version = item.version
        if version <= 0:
            version = max((other.version for other in await self.find(item.path)), default=0) + 1
        entry = await self.session.link(_ref(existing), Ref(_text(item.path), version))
        return await self._finish_creating(item, entry)

    async def describe(self, item: Item, metadata: Metadata) -> None:
        if any(getattr(metadata, name) is not None for name in _FLAGS):  # They share one field.
            await self.update(item, lambda _: metadata)
        else:
            await self.session.set_attributes(_ref(item), self._attributes(item, metadata))

    async def update(self, item: Item, change: Callable[[Item], Metadata]) -> None:
        """Set what `change` makes of the item as it now is, undoing no other change of access."""

        def attributes(now: Entry) -> Attributes:
            return self._attributes(item, change(self._item(now)), now.header)

        await revise(self.session, _ref(item), attributes)

    async def remove(self, item: Item, how: Removal = Removal.VERSION) -> None:
        await self.session.remove(_ref_to_remove(_text(item.path), item, how), how)

    async def remove_each(self, items: list[Item], how: Removal) -> Sequence[Exception | None]:
        names = [_ref_to_remove(item.name, item, how) for item in items]
        with suppress(StoreError):  # Then none was removed, and each must meet its own error.
            return await self.session.remove_files(_text(items[0].path[:-1]), names, how)
        return await super().remove_each(items, how)

    async def sweep(self, directory: Path, removed: Callable[[Path], object]) -> None:
        after = ""
        with suppress(StoreError):  # Each file that is left will meet its own error.
            while True:
                names, after = await self._remove_plain_files(_text(directory), after)
                for name in names:
                    removed((*directory, name))
                if not after:
                    break

    async def rename(self, item: Item, path: Path, overwrite: bool = False) -> None:
        seen = Ref(_text(item.path), expect=_ref(item).expect)
        await self.session.rename(seen, _text(path), overwrite=overwrite)

    async def rename_version(self, item: Item, path: Path) -> None:
        taken = (other.version for other in await self.find(path) if not other.transient)
        number = max(max(taken, default=0) + 1, item.version)
        await self.session.rename(_ref(item), Ref(_text(path), number))

    async def undelete(self, item: Item) -> None:
        if item.transient:
            await self.session.make_accessible(_text(item.path))
        else:
            await self.session.undelete(_ref(item))

    async def expunge(self, directory: Path) -> int:
        return await self.session.expunge(_text(directory))

    async def exchange(self, first: Item, second: Item) -> None:
        await self.session.exchange(_ref(first), _ref(second))

    async def set_length(self, item: Item, bits: int) -> Item:
        async with await self.session.modify(_ref(item)) as writer:
            await writer.set_bits(bits)
        return self._item(writer.entry)

    def cannot_hold(self, item: Item) -> list[str]:
        metadata, lost = item.metadata, []
        for name in _ACCOUNT_FIELDS if metadata.owner is not None else ():
            if self._token(getattr(metadata, name) or "") is None:
                lost.append(name)
        for name, permissions in (("access", metadata.access), ("defaults", metadata.defaults)):
            if permissions and any(self._token(who) is None for who, _ in permissions.grants):
                lost.append(name)
        return lost

    def incidental(self, item: Item) -> set[str]:
        metadata = item.metadata
        by_owner = metadata.author == (metadata.owner or "").partition(":")[2]
        on_arrival = (metadata.created or 0) >= (metadata.modified or 0)
        on_arrival |= item.kind is Kind.DIRECTORY  # Its date changes with each new name.
        given = {name for name, so in (("author", by_owner), ("created", on_arrival)) if so}
        return given | {"also_unnumbered"}

    async def _remove_plain_files(self, directory: str, after: str) -> tuple[Sequence[str], str]:
        return await self.session.remove_plain_files(directory, after)

    async def _create(
        self,
        item: Item,
        head: bytes,
        rest: Content,
        if_exists: IfExists,
        old: Item | None = None,
        verify: Verify | None = None,
    ) -> Item:
        attributes = self._attributes(item, item.metadata)
        if if_exists is not IfExists.ERROR and item.version > 0:  # Do not inherit the mark.
            properties = {_NUMBERED: None, **(attributes.properties or {})}
            attributes = replace(attributes, properties=properties)
        conversion = item.metadata.conversion
        expect = _ref(old).expect if old else None
        ref = Ref(_text(item.path), max(item.version, 0), follow=False, expect=expect)
        creating = self.session.create(ref, if_exists, attributes, size=item.size or 0)
        async with await creating as writer:
            await writer.write(head)
            async for chunk in rest:
                await writer.write(chunk)
            if item.spare_bits:
                await writer.set_bits(8 * writer.size - item.spare_bits)
            if item.metadata.conversion != conversion:  # It is known only at the content's end.
                await writer.amend(Attributes(properties={CONVERSION: item.metadata.conversion}))
            if verify:
                await writer.flush()
                await verify(bytes(chunk) async for chunk in writer.chunks())
            written = await (writer.abandon() if item.transient else writer.close())
        return await self._finish_creating(item, written or writer.entry)

    async def _finish_creating(self, item: Item, entry: Entry) -> Item:
        made = replace(item, bits=entry.header.bits, version=entry.version)
        made.fingerprint = entry.fingerprint
        if item.deleted:
            await self.session.remove(entry.ref, Removal.SOFT)
        return made

    def _item(self, entry: Entry, directory: Path | None = None) -> Item:
        header, name = entry.header, entry.name
        common, former, numbered = self._common(_common_of(header), *header.properties.items())
        metadata = altered(
            common,
            created=header.created,
            modified=header.modified,
            accessed=header.accessed,
            creation_name=header.creation_name,
        )
        return Item(
            (*directory, name) if directory else resolve((), entry.path),
            header.kind,
            header.bits if header.kind is Kind.FILE else None,
            metadata,
            entry.version,
            header.target,
            entry.deleted,
            entry.transient,
            identity=header.id if header.references > 1 else None,
            former_name=former and former_name(former, name),
            numbered=numbered,
            fingerprint=header.fingerprint,
        )

    def _common_metadata(
        self, values: tuple[Any, ...], *stored: tuple[str, str]
    ) -> tuple[Metadata, str | None, bool]:
        """Convert the `_COMMON_FIELDS` and properties, which many files share, so it is cached.

        Also return any FORMER_NAME property, and whether the version's number came from its name.
        """
        header = altered(BLANK, **dict(zip(_COMMON_FIELDS, values, strict=True)))
        given: dict[str, Any] = {name: getattr(header, name) for name in _PLAIN_FIELDS}
        given |= {name: self.principal_of(getattr(header, name)) for name in _ACCOUNT_FIELDS}
        given |= {name: flag in header.flags for name, flag in _FLAGS.items()}
        metadata = Metadata(**given, access=self._permissions(header.access))
        properties = dict(stored)
        with suppress(KeyError, ValueError):
            metadata.mode = int(properties[MODE], 8) & 0o777
            del properties[MODE]
        if header.kind is Kind.FILE:
            metadata.also_unnumbered = properties.pop(_ALSO_UNNUMBERED, None) is not None
            metadata.conversion = properties.pop(CONVERSION, None)
        metadata.properties = properties
        if header.kind is Kind.DIRECTORY:
            metadata.defaults = self._permissions(header.defaults or Access())
            metadata.default_archive = Flag.ARCHIVE in header.default_flags
        else:
            metadata.keep_versions = None
        for name in _FILE_ONLY_FIELDS if header.kind is not Kind.FILE else ():
            setattr(metadata, name, None)
        former, numbered = properties.pop(FORMER_NAME, None), properties.pop(_NUMBERED, None)
        return metadata, former, numbered is not None

    def _attributes(self, item: Item, metadata: Metadata, now: Header | None = None) -> Attributes:
        """Convert metadata. `now` is the file's present header, or None for a new file."""
        flags = now.flags if now else None
        given: dict[str, Any] = {}
        properties = dict(metadata.properties or ())
        for name, value in metadata.known().items():
            if name in _FLAGS:
                if value or flags is not None or name == "archive":  # Else it inherits them all.
                    flags = (flags or Flag.NONE) & ~_FLAGS[name]
                    flags = given["flags"] = flags | _FLAGS[name] if value else flags
            elif name in _ACCOUNT_FIELDS:
                given[name] = self._token(value)
            elif name in ("access", "defaults"):
                given[name] = self._access(value, getattr(now, name, None))
            elif name == "default_archive":
                given["default_flags"] = Flag.ARCHIVE if value else Flag.NONE
            elif name == "mode":
                properties[MODE] = f"{value:o}"
            elif name == "also_unnumbered":
                properties[_ALSO_UNNUMBERED] = "yes" if value else None
            elif name == "conversion":
                properties[CONVERSION] = value
            elif name != "properties":
                given[name] = value
        if item.former_name is not None:
            properties[FORMER_NAME] = former_name_record(item.name, item.former_name)
        if item.numbered:
            properties[_NUMBERED] = "yes"
        return altered(_NO_ATTRIBUTES, **given, properties=properties or None)

    def principal_of(self, token: int) -> str:
        if token == NOBODY:
            return ""
        return ("user:" if token > 0 else "group:") + self.accounts.name_of(token)

    def _token(self, principal: str) -> int | None:
        kind, _, name = principal.partition(":")
        found = self.accounts.find(name) if kind == "user" else self.accounts.find_group(name)
        return found.id if found else None if principal else NOBODY

    def _permissions(self, access: Access) -> Permissions:
        grants = tuple((self.principal_of(grant.token), grant.rights) for grant in access.groups)
        return Permissions(replace(access, groups=()), grants)

    def _access(self, permissions: Permissions, now: Access | None) -> Access:
        """Convert to the store's `Access`, leaving out new grants to accounts that do not exist.

        One that the file has `now` stays, since its account may be newer than `accounts`.
        """
        held = {self.principal_of(each.token): each.token for each in now.groups} if now else {}
        tokens = [(held.get(who) or self._token(who), rights) for who, rights in permissions.grants]
        grants = tuple(Grant(token, rights) for token, rights in tokens if token)
        return replace(permissions.classes, groups=grants) if grants else permissions.classes


def _text(path: Path) -> str:
    return "/" + "/".join(path)


def _folded_name(item: Item) -> str:
    return fold(item.name)


@lru_cache(64)
def _host_properties(mode: int) -> Mapping[str, str]:
    """Return the properties of a file that has come from the host with this mode."""
    return {MODE: f"{mode:o}"}


def _ref(item: Item) -> Ref:
    version = TRANSIENT if item.transient else item.version
    expect = item.fingerprint if isinstance(item.fingerprint, str) else None
    return Ref(_text(item.path), version, item.deleted, item.transient, False, expect)


def _ref_to_remove(path: str, item: Item, how: Removal) -> Ref:
    """To remove a whole name, the item must still be its newest version."""
    ref = _ref(item)
    version = 0 if how is Removal.NAME and item.live else ref.version
    return Ref(path, version, ref.deleted, ref.transient, False, ref.expect)
