"""Encodes and decodes the values of the tree's records. docs/format.md describes them.

Every request runs this code, so it uses `struct`. The tests check it against `construct` layouts.
"""

import json
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache, wraps
from itertools import groupby
from operator import attrgetter
from types import MappingProxyType
from typing import Any, NamedTuple, ParamSpec, TypeVar, get_args, get_origin

from backends.access import Access, Grant, Right
from backends.catalog import keys
from backends.errors import Damaged
from backends.model import BLANK, DataKind, Flag, Header, Kind, from_fields
from backends.volume.space.extents import CHECKSUM_SIZE, WINDOW_BLOCKS, Extent
from backends.volume.tree.btree import Record

P = ParamSpec("P")
T = TypeVar("T")

_HEADER = struct.Struct(">qBBBBc4sqqqIqIQQqqqHH")
_SHARED = struct.Struct(">BBBBc4sqqq")
"""The fields that follow a header's ID, in which a directory's files tend to be alike."""
_SHARED_FIELDS = slice(8, 8 + _SHARED.size)
_OWN_FIELDS = struct.Struct(f">q{_SHARED.size}xIqIQQqqqHH")
_RUNS_AT = struct.calcsize(">qBBBBc4sqqqIq")
_SLOT = struct.Struct(">qqqqB?")
_EXTENT = struct.Struct(">QI")
PART = 1024
"""A long value is kept in numbered parts of this size. The last is shorter, and may be empty."""
USAGE = struct.Struct(">qqq")
"""A usage record: blocks, temporary blocks, and files."""
ALIAS_MARK = struct.Struct(">qq")
"""The last serial that a world has seen, and the last large number that it gave an alias."""

_RARE_FIELDS = {
    **dict.fromkeys(("target", "read_password", "write_password"), str),
    **dict.fromkeys(("keep_versions", "static_id", "audit_id"), int),
}
_rare_values = attrgetter(*_RARE_FIELDS)
_RARE_MEMBERS = {
    **_RARE_FIELDS,
    "groups": list[tuple[int, int]],
    "defaults": tuple[int, int, int, int, list[tuple[int, int]], int],
    "properties": dict[str, str],
}
_REWRITE = "store.rewrite"
"""The property that holds `Header.rewrite`. Earlier releases would refuse a new member."""
_JSON = json.JSONEncoder(separators=(",", ":"), sort_keys=True)
_DECODE_ERRORS = (
    struct.error,
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    OverflowError,
    RecursionError,
)
_KINDS, _DATA_KINDS, _FLAGS = tuple(Kind), tuple(DataKind), tuple(map(Flag, range(16)))


def decoder(decode: Callable[P, T]) -> Callable[P, T]:
    """Make `decode` raise `Damaged` for a record that passed its checksum but is malformed."""

    @wraps(decode)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return decode(*args, **kwargs)
        except _DECODE_ERRORS as error:
            raise Damaged("A record in the store makes no sense; run `fsgate check`.") from error

    return checked


class Slot(NamedTuple):
    """A directory entry as it is stored: one version of one name, and the ID of its file."""

    directory: int
    folded: bytes
    version: int
    name: str
    file: int
    serial: int
    """The entry's position in creation order."""
    named: int
    """The serial at which the entry got this name: later than `serial` if it has been renamed."""
    temp_owner: int
    """For a temporary file, the owner whose last logoff removes it; otherwise 0."""
    kind: Kind
    deleted: bool = False

    @property
    def key(self) -> bytes:
        return keys.slot(self.directory, self.folded, self.version)

    @property
    def transient(self) -> bool:
        return self.version == keys.TRANSIENT

    @property
    def live(self) -> bool:
        return not self.deleted and self.version != keys.TRANSIENT

    def encode(self) -> bytes:
        return _SLOT.pack(*self[4:]) + self.name.encode()


@lru_cache(maxsize=4096)
@decoder
def decode_slot(key: bytes, value: bytes) -> Slot:
    file, serial, named, temp_owner, kind, deleted = _SLOT.unpack_from(value)
    directory = int.from_bytes(key[1:9], signed=True)
    version = keys.TRANSIENT - int.from_bytes(key[-4:])
    name = value[_SLOT.size :].decode()
    return Slot(
        directory, key[9:-5], version, name, file, serial, named, temp_owner, _KINDS[kind], deleted
    )


def encode_header(header: Header) -> bytes:
    h, access = header, header.access
    groups = _grants(access) if access.groups else ()
    defaults = h.defaults and (*_classes(h.defaults), _grants(h.defaults), h.default_flags)
    properties = {**h.properties, _REWRITE: h.rewrite} if h.rewrite else h.properties
    tail = _encode_tail((*_rare_values(h), groups, defaults), *properties.items())
    author, creation_name = h.author.encode(), h.creation_name.encode()
    fixed = _HEADER.pack(
        *(h.id, h.kind, h.flags, h.data_kind, h.byte_size, h.partition.encode(), _classes(access)),
        *(h.owner, h.supervisor, h.creator, h.references, h.content, h.extents, h.bits, h.reserved),
        *(h.created, h.modified, h.accessed, len(author), len(creation_name)),
    )
    return fixed + author + creation_name + tail


@lru_cache(maxsize=64)
def _encode_tail(values: tuple[object, ...], *properties: tuple[str, str]) -> bytes:
    """Encode a header's rare fields. The files of one copy tend to share them, so it is cached."""
    members = zip(_RARE_MEMBERS, (*values, dict(properties)), strict=True)
    rare = {name: value for name, value in members if value}
    return encode_json(rare) if rare else b""


@lru_cache(maxsize=2048)
@decoder
def decode_header(value: bytes) -> Header:
    numbers = _OWN_FIELDS.unpack_from(value)
    author_end = _HEADER.size + numbers[-2]
    names_end = author_end + numbers[-1]
    own = _template(value[_SHARED_FIELDS], value[names_end:]).copy()
    own["id"], own["references"], own["content"], own["extents"], own["bits"] = numbers[:5]
    own["reserved"], own["created"], own["modified"], own["accessed"] = numbers[5:9]
    own["author"] = value[_HEADER.size : author_end].decode()
    own["creation_name"] = value[author_end:names_end].decode()
    return from_fields(Header, own)


@decoder
def decode_header_start(part: bytes) -> Header:
    """Decode a header from its first part alone, without its names or its rare fields."""
    return decode_header(part[: _HEADER.size - 4] + bytes(4))


def in_one_run(key: bytes, value: bytes) -> bytes:
    """Return a record's value as it is once each file's data lies in one run of the device."""
    if is_header(key) and key[10:] == b"\0\0" and value[_RUNS_AT:][:4] > (one := (1).to_bytes(4)):
        return value[:_RUNS_AT] + one + value[_RUNS_AT + 4 :]
    return value


@lru_cache(maxsize=64)
def _template(shared: bytes, tail: bytes) -> dict[str, Any]:
    """Decode the fields that many files have in common. They cost the most, and so are cached."""
    kind, flags, data_kind, byte_size, partition, classes, *accounts = _SHARED.unpack(shared)
    owner, supervisor, creator = accounts
    rare = decode_json(tail, _RARE_MEMBERS) if tail else {}
    access = _access(classes, rare.pop("groups", ()))
    if defaults := rare.get("defaults"):
        rare["defaults"] = _access(bytes(defaults[:4]), defaults[4])
        rare["default_flags"] = Flag(defaults[5])
    if "properties" in rare:
        rare["rewrite"] = rare["properties"].pop(_REWRITE, "")
        rare["properties"] = MappingProxyType(rare["properties"])
    return dict(
        vars(BLANK),
        kind=_KINDS[kind],
        flags=_FLAGS[flags],
        data_kind=_DATA_KINDS[data_kind],
        byte_size=byte_size,
        partition=partition.decode(),
        access=access,
        owner=owner,
        supervisor=supervisor,
        creator=creator,
        **rare,
    )


def encode_extent(extent: Extent) -> bytes:
    return _EXTENT.pack(extent.start, extent.length) + extent.sums


@decoder
def decode_extent(key: bytes, value: bytes) -> Extent:
    first, (start, length) = int.from_bytes(key[10:]), _EXTENT.unpack_from(value)
    windows = (first + length - 1) // WINDOW_BLOCKS - first // WINDOW_BLOCKS + 1
    if not length or len(value) != _EXTENT.size + windows * CHECKSUM_SIZE:
        raise ValueError("an extent has the wrong number of checksums")
    return Extent(first, start, length, value[_EXTENT.size :])


def is_extent(key: bytes) -> bool:
    return key[:1] == keys.FILES and key[9:10] == keys.EXTENT_PART


@decoder
def decode_text(value: bytes) -> str:
    return value.decode()


def encode_json(value: object) -> bytes:
    return _JSON.encode(value).encode()


@decoder
def decode_json(value: bytes, members: Mapping[str, object]) -> dict[str, Any]:
    """Decode a JSON object. Raise `Damaged` unless each member has the type given in `members`."""
    found: dict[str, Any] = json.loads(value)
    if not all(_is_a(member, members[name]) for name, member in found.items()):
        raise ValueError("a member has the wrong type")
    return found


def _is_a(value: Any, kind: Any) -> bool:
    origin, parts = get_origin(kind), get_args(kind)
    if origin is dict:
        return all(_is_a(k, parts[0]) and _is_a(v, parts[1]) for k, v in value.items())
    if origin in (list, tuple) and isinstance(value, list):
        kinds = parts if origin is tuple else parts * len(value)
        return len(kinds) == len(value) and all(map(_is_a, value, kinds))
    if isinstance(value, str):
        value.encode()  # Raises if it is not Unicode.
    in_range = not isinstance(value, int) or -(2**63) <= value < 2**63
    return in_range and isinstance(value, kind)


def _classes(access: Access) -> bytes:
    return bytes((access.owner, access.password, access.local, access.world))


def _grants(access: Access) -> tuple[tuple[int, int], ...]:
    return tuple((grant.token, grant.rights) for grant in access.groups)


def _access(classes: bytes, grants: list[list[int]]) -> Access:
    owner, password, local, world = map(Right, classes)
    groups = tuple(Grant(token, Right(rights)) for token, rights in grants)
    return Access(owner, password, local, world, groups)


def extent_of(key: bytes, value: bytes) -> Extent | None:
    return decode_extent(key, value) if is_extent(key) else None


def is_header(key: bytes) -> bool:
    return key[:1] == keys.FILES and key[9:10] == keys.HEADER_PART


def join_values(records: Iterable[Record]) -> Iterator[tuple[bytes, bytes | None]]:
    """Yield the records with each long value's parts joined, or with None if a part is missing."""
    for key, group in groupby(records, lambda r: r[0][:-2] if _is_long(r[0]) else r[0]):
        parts = list(group)
        if parts[0][0] == key and len(parts) == 1:  # It is of a kind that has no parts.
            yield parts[0]
        else:
            value = parts[0][1] if len(parts) == 1 else b"".join(part for _, part in parts)
            yield key, value if parts == split_value(key, value) else None


def split_value(key: bytes, value: bytes) -> list[Record]:
    """Return the records that store a value: one, or numbered parts for a long-value key."""
    if not _is_long(key):
        return [(key, value)]
    if len(value) < PART:
        return [(key + b"\0\0", value)]
    starts = enumerate(range(0, len(value) + 1, PART))
    return [(key + n.to_bytes(2), value[at : at + PART]) for n, at in starts]


def _is_long(key: bytes) -> bool:
    return is_header(key) or key[:1] in (keys.ACCOUNTS, keys.SETTINGS)
