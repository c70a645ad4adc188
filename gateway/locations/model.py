"""`Item` and `Metadata`, which describe a file in the same way at every location."""

import hashlib
from collections.abc import AsyncGenerator, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from backends.model import SECTOR, DataKind, Kind
from backends.names import fold
from gateway.locations.permissions import Permissions

Path = tuple[str, ...]
"""Names from a location's root, as that location spells them."""
Content = AsyncGenerator[bytes, None]

SMALL_FILE_SIZE = 64 * 1024
"""A file of up to this size is moved in one piece, among many others."""
ITS_LENGTH = "its.length"
"""The property with ITS's own byte count, for a file whose data is held here as whole words."""

_HASHED_UNDER_LOCK = 2047


@dataclass
class Metadata:
    """A file's attributes, named as in `Header`. None means unknown or, when setting, unchanged."""

    modified: int | None = None
    mode: int | None = None
    """Unix permission bits. The store only remembers them: they grant no access there."""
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
    also_unnumbered: bool | None = None
    """Whether this version came under two names, as Medley's newest does: `A.~3~` and `A`."""
    conversion: str | None = None
    """How a copy made the content, with the SHA-256 of its source and, last, of the content."""
    properties: Mapping[str, str | None] | None = None

    def known(self) -> dict[str, Any]:
        """Return the fields that are not None, by name."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def is_non_default(self, name: str) -> bool:
        """Return whether the field differs from what a new file would have by default."""
        value = getattr(self, name)
        if name == "modified":
            return value is not None
        return bool(value) and value not in _DEFAULT_VALUES.get(name, ())


METADATA_FIELDS = tuple(trait.name for trait in fields(Metadata))

_DEFAULT_VALUES: dict[str, tuple[object, ...]] = {
    "byte_size": (8,),
    "mode": (0o644,),
    "access": (Permissions(),),
    "defaults": (Permissions(),),
}


@dataclass(slots=True)
class Item:
    """One version of a file, directory or link at a location."""

    path: Path
    kind: Kind | None = Kind.FILE
    """None for a special file that no other location can hold, such as a socket."""
    bits: int | None = None
    """The length in bits, if the location knows it without reading the file."""
    metadata: Metadata = field(default_factory=Metadata)
    version: int = 0
    """A number; or 0 for the newest, -1 for the one before, and so on."""
    target: str = ""
    """For a link, a path with `/` between names. For an external redirector, its text."""
    deleted: bool = False
    transient: bool = False
    identity: Hashable = None
    """A value that all the hard links to one file share. None if the file has one name."""
    blocks: int | None = None
    """The length in 512-byte blocks, where a listing gives nothing more exact."""
    former_name: str | None = None
    """The file's name before a copy had to rename it."""
    numbered: bool = False
    """Whether the version number came from the file's name, as in `a.lisp.~12~`."""
    origin: "Item | None" = None
    """The item as its location has it, if a copy gives it another name, version or target."""
    fingerprint: object = None
    """A value that changes with the content, in the store and on the host. There, reading,
    replacing or removing an item that has one raises `Changed` if the file's is now different."""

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
        """The number of bits in the last octet that are not part of the file."""
        return -(self.bits or 0) % 8

    @property
    def small(self) -> bool:
        return self.bits is not None and self.bits <= SMALL_FILE_SIZE * 8


Names = list[list[Item]]
"""Several names, each as its versions from the oldest."""


async def read_head(content: Content) -> bytes:
    """Read until more than `SMALL_FILE_SIZE` bytes have come, or the content ends. Return them."""
    data = b""
    async for chunk in content:
        data += chunk
        if len(data) > SMALL_FILE_SIZE:
            break
    return data


async def digest_of(content: Content) -> str:
    """Return the content's SHA-256, in hexadecimal."""
    digest = hashlib.sha256()
    async for chunk in content:
        add_to_digest(digest, chunk)
    return digest.hexdigest()


def add_to_digest(digest: "hashlib._Hash", data: bytes) -> None:
    """Hash a small file in pieces too short for hashlib to release the interpreter's lock.

    Otherwise the lock goes to the thread that reads the host and back for every file, which costs
    several times as much as the hashing.
    """
    step = _HASHED_UNDER_LOCK if len(data) <= SMALL_FILE_SIZE else len(data)
    for start in range(0, len(data), step):
        digest.update(data[start : start + step])


def newest(versions: list[Item]) -> Item | None:
    """Return the newest live item, or None. `versions` is ordered from the oldest."""
    for item in reversed(versions):
        if item.live:
            return item
    return None


def latest(versions: list[Item]) -> Item:
    """Return the item that stands for a name: its newest live version, or else its last."""
    return versions[0] if len(versions) == 1 else newest(versions) or versions[-1]


def by_name(items: Iterable[Item]) -> dict[str, list[Item]]:
    """Group items by name. Each list has the versions from the oldest, and then any transient."""
    names: dict[str, list[Item]] = {}
    for item in items:
        names.setdefault(item.name, []).append(item)
    # A deleted file may differ in case from the live file that now has its name.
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
    """Return the path that a link in `directory` points to, without following other links."""
    names = [] if target.startswith("/") else list(directory)
    for name in target.split("/"):
        if name == "..":
            del names[-1:]
        elif name not in ("", "."):
            names.append(name)
    return tuple(names)
