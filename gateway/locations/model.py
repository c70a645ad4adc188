"""A file as any world might describe it."""

import hashlib
from collections.abc import AsyncGenerator, Hashable, Iterable, Mapping
from contextlib import aclosing
from dataclasses import dataclass, field, fields
from typing import Any

from backends.model import SECTOR, DataKind, Kind
from backends.names import fold
from gateway.locations.permissions import Permissions

Path = tuple[str, ...]
"""Names from a location's root, as that location spells them."""
Content = AsyncGenerator[bytes, None]

SMALL = 64 * 1024
"""A file of up to this size is moved in one piece, among many others."""
ITS_LENGTH = "its.length"
"""The property of a file that ITS counted in bytes, and whose data is here as whole words."""


@dataclass
class Traits:
    """Attributes, named as in `Header`. None is unknown, or when setting, left alone."""

    modified: int | None = None
    mode: int | None = None
    """Unix permission bits. They are only ever remembered, and open nothing in the store."""
    created: int | None = None
    accessed: int | None = None
    author: str | None = None
    data_kind: DataKind | None = None
    byte_size: int | None = None
    access: Permissions | None = None
    archive: bool | None = None
    protected: bool | None = None
    contiguous: bool | None = None
    temporary: bool | None = None
    owner: str | None = None
    """This and the next two are `user:NAME` or `group:NAME`, or "" for no one."""
    supervisor: str | None = None
    creator: str | None = None
    partition: str | None = None
    reserved: int | None = None
    creation_name: str | None = None
    static_id: int | None = None
    audit_id: int | None = None
    defaults: Permissions | None = None
    default_archive: bool | None = None
    keep_versions: int | None = None
    read_password: str | None = field(default=None, repr=False)
    write_password: str | None = field(default=None, repr=False)
    properties: Mapping[str, str | None] | None = None

    def known(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def notable(self, name: str) -> bool:
        """Whether the trait is other than what a new file would have anyway."""
        value = getattr(self, name)
        if name == "modified":
            return value is not None
        return bool(value) and value not in _ORDINARY.get(name, ())


TRAITS = tuple(trait.name for trait in fields(Traits))

_ORDINARY: dict[str, tuple[object, ...]] = {
    "byte_size": (8,),
    "mode": (0o644,),
    "access": (Permissions(),),
    "defaults": (Permissions(),),
}


@dataclass(slots=True)
class Item:
    """One version of one name."""

    path: Path
    kind: Kind | None = Kind.FILE
    """None for what no other world has, such as a socket."""
    bits: int | None = None
    """The length, if the location tells it without being read."""
    traits: Traits = field(default_factory=Traits)
    version: int = 0
    """A number; or 0 for the newest, -1 for the one before, and so on."""
    target: str = ""
    """For a link, a path with `/` between names. For an external redirector, its text."""
    deleted: bool = False
    transient: bool = False
    identity: Hashable = None
    """If the file has several names, what they have in common."""
    blocks: int | None = None
    """The length in 512-byte blocks, from a listing that tells no more."""
    former_name: str | None = None
    """What it was called before a copy had to rename it."""
    numbered: bool = False
    """Whether its version was once spelt in its name."""
    origin: "Item | None" = None
    """What its location has, if a copy is taking it under another name or version."""

    @property
    def stored(self) -> "Item":
        return self.origin or self

    @property
    def name(self) -> str:
        return self.path[-1] if self.path else ""

    @property
    def live(self) -> bool:
        return not (self.deleted or self.transient)

    @property
    def size(self) -> int | None:
        return None if self.bits is None else (self.bits + 7) >> 3

    @property
    def rough_size(self) -> int:
        return self.size or (self.blocks or 0) * SECTOR

    @property
    def spare_bits(self) -> int:
        """How much of the last octet is not part of the file."""
        return -(self.bits or 0) % 8

    @property
    def small(self) -> bool:
        return self.bits is not None and self.bits <= SMALL * 8


async def first_part(content: Content) -> bytes:
    """All of the content if it is no more than `SMALL`, and otherwise more than that of it."""
    data = b""
    async for chunk in content:
        data += chunk
        if len(data) > SMALL:
            break
    return data


async def digest_of(content: Content) -> str:
    digest = hashlib.sha256()
    async with aclosing(content):
        async for chunk in content:
            digest.update(chunk)
    return digest.hexdigest()


def newest(versions: list[Item]) -> Item | None:
    """What a name means, given its versions from the oldest."""
    for item in reversed(versions):
        if item.live:
            return item
    return None


def by_name(items: Iterable[Item]) -> dict[str, list[Item]]:
    """Each name's versions from the oldest, and then its transient."""
    names: dict[str, list[Item]] = {}
    for item in items:
        names.setdefault(item.name, []).append(item)
    # What was deleted may have been spelt in another case than what now has its name.
    if hidden := [name for name, versions in names.items() if not newest(versions)]:
        holders = {fold(name): name for name, versions in names.items() if newest(versions)}
        for name in hidden:
            if (holder := holders.setdefault(fold(name), name)) != name:
                names[holder] += names.pop(name)
    for versions in names.values():
        if len(versions) > 1:
            versions.sort(key=lambda item: (item.transient, item.version))
    return names


def resolve(directory: Path, target: str) -> Path:
    """Where a link in `directory` points, going by its text alone."""
    names = [] if target.startswith("/") else list(directory)
    for name in target.split("/"):
        if name == "..":
            del names[-1:]
        elif name not in ("", "."):
            names.append(name)
    return tuple(names)
