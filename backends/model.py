"""The store's data types: file headers, directory entries, references and attribute changes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, IntEnum, IntFlag, auto
from types import MappingProxyType
from typing import Final, TypeVar

from backends.access import NOBODY, Access

SECTOR = 512
"""The size in bytes of the protocols' block, which is also the unit of quota."""
MOST_IN_BATCH = 64
"""How many small files may be written, or read, in one operation."""
OLDEST: Final = -(2**31)
"""As a `Ref.version`, this selects the oldest version."""
TRANSIENT: Final = 2**32 - 1
"""As a `Ref.version` with `transient`, this selects the transient file, and never a version."""
DONT_REAP: Final = "DONT-REAP"
"""The property that exempts a version from `Header.keep_versions`. It is not inherited."""

_Record = TypeVar("_Record")


class Kind(IntEnum):
    """What a directory entry names."""

    FILE = 0
    DIRECTORY = 1
    LINK = 2
    """An internal redirector: a path in this store."""
    EXTERNAL = 3
    """An external redirector: text for the client to interpret."""


class DataKind(IntEnum):
    """Whether a file holds characters or binary data."""

    UNKNOWN = 0
    CHARACTERS = 1
    BINARY = 2


class Flag(IntFlag):
    """A file's on/off attributes."""

    NONE = 0
    ARCHIVE = 1
    TEMPORARY = 2
    """Counted against the cap on temporary files, and dropped by `Session.drop_temporaries`."""
    CONTIGUOUS = 4
    DONT_DELETE = 8


class IfExists(Enum):
    """What creating a file does to an existing version of the same name."""

    ERROR = auto()
    SUPERSEDE = auto()
    NEW_VERSION = auto()
    SOFT_DELETE = auto()
    """The file becomes a new version, and the previous version is soft-deleted."""


class Removal(Enum):
    """What `Session.remove` removes."""

    NAME = auto()
    """Removes the newest version and soft-deletes the rest, for worlds without versions."""
    VERSION = auto()
    """Removes the one version."""
    SOFT = auto()
    """Soft-deletes the one version."""


class Order(Enum):
    """The order of a directory listing."""

    NAME = auto()
    """By folded name; within a name, a transient file and then the newest version come first."""
    OLDEST_FIRST = auto()
    NEWEST_FIRST = auto()


def sectors(octets: int) -> int:
    """Return the number of 512-byte blocks needed to hold `octets`."""
    return -(-octets // SECTOR)


@dataclass(frozen=True)
class Header:
    """Everything about a file but its names and data. Times are nanoseconds from 1970, UTC."""

    id: int
    kind: Kind
    owner: int
    access: Access
    supervisor: int = NOBODY
    creator: int = NOBODY
    partition: str = "A"
    flags: Flag = Flag.NONE
    references: int = 1
    """How many directory entries name the file."""
    content: int = 0
    """The ID under which the file's extents are stored in the tree."""
    extents: int = 0
    """How many separate runs of the device hold its data."""
    bits: int = 0
    data_kind: DataKind = DataKind.UNKNOWN
    byte_size: int = 8
    reserved: int = 0
    """512-byte blocks that count against quota even while they hold nothing."""
    created: int = 0
    modified: int = 0
    accessed: int = 0
    author: str = ""
    creation_name: str = ""
    static_id: int = 0
    audit_id: int = 0
    target: str = ""
    """Where a link or an external redirector points."""
    defaults: Access | None = None
    """In a directory, the access that new entries get."""
    default_flags: Flag = Flag.NONE
    keep_versions: int = 0
    """In a directory, how many versions of a name to keep. Zero keeps all."""
    read_password: str = field(default="", repr=False)
    """The hash of the file's own password for reading, if it has one."""
    write_password: str = field(default="", repr=False)
    properties: Mapping[str, str] = field(default_factory=dict)
    rewrite: str = ""
    """A new value each time that the content is changed in place. Empty if it never has been."""

    @property
    def fingerprint(self) -> str:
        """Opaque text that changes whenever the content does, but not with names or attributes."""
        return f"{self.id}.{self.content}.{self.bits}.{self.rewrite}"

    @property
    def size(self) -> int:
        """The length in octets, counting a last partial one."""
        return (self.bits + 7) >> 3

    @property
    def blocks(self) -> int:
        """The 512-byte blocks that the file counts for."""
        return max(sectors(self.size), self.reserved)


BLANK = Header(0, Kind.FILE, NOBODY, Access(), properties=MappingProxyType({}))
"""A header of default values, from which `altered` builds others."""


def altered(record: _Record, **changes: object) -> _Record:
    """Return a changed copy, at a tenth of `dataclasses.replace`'s cost. Writes need several."""
    return from_fields(type(record), record.__dict__ | changes)


def from_fields(kind: type[_Record], fields: dict[str, object]) -> _Record:
    """Make a dataclass whose `__dict__` is `fields` itself, which must have every field."""
    new = object.__new__(kind)
    object.__setattr__(new, "__dict__", fields)
    return new


@dataclass(frozen=True)
class Attributes:
    """Changes to a `Header`. A field left as None stays as it is, or as it would be inherited.

    Owner, supervisor, creator and partition need the admin privilege. The dates, author, data
    kind and byte size need CONTROL or MODIFY, and the rest CONTROL.
    """

    owner: int | None = None
    supervisor: int | None = None
    creator: int | None = None
    partition: str | None = None
    access: Access | None = None
    flags: Flag | None = None
    data_kind: DataKind | None = None
    byte_size: int | None = None
    reserved: int | None = None
    created: int | None = None
    modified: int | None = None
    accessed: int | None = None
    author: str | None = None
    creation_name: str | None = None
    static_id: int | None = None
    audit_id: int | None = None
    defaults: Access | None = None
    default_flags: Flag | None = None
    keep_versions: int | None = None
    read_password: str | None = field(default=None, repr=False)
    """A hash from `Store.hash_password`, or "" for no password."""
    write_password: str | None = field(default=None, repr=False)
    properties: Mapping[str, str | None] | None = None
    """Merged into the file's properties. A value of None removes one."""


@dataclass(frozen=True, slots=True)
class Ref:
    """A path, and which version of that name is meant. The default is the newest."""

    path: str
    version: int = 0
    """A version number; or 0 for the newest, -1 for the one before, and so on; or OLDEST."""
    deleted: bool = False
    """Whether a soft-deleted version may be selected."""
    transient: bool = False
    """Whether the name's transient file is meant, if it has one. See also TRANSIENT."""
    follow: bool = True
    """Whether a link at the end of the path is followed. Remove and rename never follow one."""
    expect: str | None = None
    """The fingerprint that the version must have, or "" if it must not exist. Else `Changed`."""
    expect_newest: str | None = None
    """The same, for the name's newest live version, whichever version is selected."""


@dataclass(frozen=True, slots=True)
class Entry:
    """One version of a name in a directory, and the file that it names."""

    path: str
    """The true path: links resolved, and each name in its stored spelling."""
    header: Header
    version: int = 1
    deleted: bool = False
    transient: bool = False
    serial: int = 0
    """The entry's position in creation order."""
    directory: int = 0
    """The `Header.id` of the directory that holds the entry."""

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def fingerprint(self) -> str:
        """The file's `Header.fingerprint`, for use as `Ref.expect`."""
        return self.header.fingerprint

    @property
    def ref(self) -> Ref:
        """A reference to exactly this entry."""
        version = TRANSIENT if self.transient else self.version
        return Ref(self.path, version, self.deleted, self.transient, follow=False)


@dataclass(frozen=True, slots=True)
class Usage:
    """The space that an owner uses, in 512-byte blocks, including transfers in progress."""

    blocks: int
    temporary_blocks: int
    files: int
    quota: int | None


@dataclass(frozen=True, slots=True)
class Space:
    """The total and free space of a partition or of the whole store, in bytes."""

    total: int
    free: int
    free_extents: int
    largest_extent: int
