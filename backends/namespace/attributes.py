"""What a new file inherits, which attributes are valid, and who may change them."""

import time
from collections.abc import Container
from contextlib import suppress
from dataclasses import replace
from typing import Any

from backends.access import Access, Privilege, Right
from backends.accounts.caller import CONTROL, MODIFY, Caller
from backends.accounts.passwords import HASH
from backends.catalog.catalog import Catalog
from backends.errors import AccessDenied, BadValue, DeleteProtected, NoRoom, ReadOnly
from backends.model import BLANK, DONT_REAP, Attributes, DataKind, Flag, Header, Kind, altered
from backends.names import CONVERSION, MOST_VERSIONS
from backends.volume.reserve import GROWING, OPTIONAL

MOST_GRANTS = 256
LONGEST_TEXT = 4096
"""The most characters in an author, a link's target, or a property's name or value."""
MOST_PROPERTY_TEXT = 32 * 1024

_ACCESS_DATE_RESOLUTION = 20 * 60 * 10**9
"""How out of date a file's access date may be (*The New Filestores*, section 2.1.2)."""
_NOT_INHERITED = DONT_REAP, CONVERSION
_ADMINISTRATIVE = {"owner", "supervisor", "creator", "partition"}
_DESCRIPTIVE = {"data_kind", "byte_size", "created", "modified", "accessed", "author"}
_SECURITY_FIELDS = {*_ADMINISTRATIVE, "read_password", "write_password"}
_PARTS_OF_ACCESS = {"owner", "password", "local", "world", "groups"}
_DIRECTORY_ONLY = {"defaults", "default_flags", "keep_versions"}
_FILE_ONLY = {"reserved", "read_password", "write_password"}

_TEMPORARY_AND_PROTECTED = Flag.TEMPORARY | Flag.DONT_DELETE

_TOKEN, _TIME = range(-(2**31), 2**31), range(-(2**63), 2**63)
_RANGES = {
    **dict.fromkeys(("owner", "supervisor", "creator", "static_id", "audit_id"), _TOKEN),
    **dict.fromkeys(("created", "modified", "accessed"), _TIME),
    **dict.fromkeys(("flags", "default_flags"), range(16)),
    "data_kind": range(len(DataKind)),
    "byte_size": range(1, 17),
    "reserved": range(2**48),
    "keep_versions": range(MOST_VERSIONS + 1),
}


def inherit(
    id: int, kind: Kind, name: str, directory: Header, previous: Header | None, by: tuple[int, str]
) -> Header:
    """Return a new header. The benefactor is `previous`, else the directory (1988, 2.1.3)."""
    now, (creator, author) = time.time_ns(), by
    benefactor = previous or directory
    access = previous.access if previous else directory.defaults or Access()
    flags = previous.flags if previous else directory.default_flags
    header = altered(
        BLANK,
        id=id,
        kind=kind,
        owner=benefactor.owner,
        access=access,
        supervisor=benefactor.supervisor,
        creator=previous.creator if previous else creator,
        partition=benefactor.partition,
        flags=Flag.ARCHIVE if Flag.ARCHIVE in flags else Flag.NONE,
        content=id,
        created=now,
        modified=now,
        accessed=now,
        author=author,
        creation_name=name,
    )
    if kind is Kind.DIRECTORY:
        return altered(
            header,
            access=replace(access, owner=Right.FREE),
            defaults=access,
            default_flags=directory.default_flags,
            keep_versions=directory.keep_versions,
        )
    if previous:
        return altered(
            header,
            static_id=previous.static_id,
            audit_id=previous.audit_id,
            read_password=previous.read_password,
            write_password=previous.write_password,
            properties={k: v for k, v in previous.properties.items() if k not in _NOT_INHERITED},
        )
    return header


def applied(header: Header, attributes: Attributes | None) -> Header:
    changes = _changes(header, attributes) if attributes else None
    return altered(header, **changes) if changes else header


def with_conversion(header: Header, source: Header = BLANK) -> Header:
    """Return a header whose data has changed, with the conversion record of that data's source."""
    return applied(header, Attributes(properties={CONVERSION: source.properties.get(CONVERSION)}))


def merged(first: Attributes | None, second: Attributes, inherited: Container[str]) -> Attributes:
    """Combine two sets of changes. A property's removal is kept only if it is in `inherited`."""
    if not first:
        return second
    given = {name: value for name, value in vars(second).items() if value is not None}
    if first.properties and second.properties is not None:
        both = {**first.properties, **second.properties}
        given["properties"] = {k: v for k, v in both.items() if v is not None or k in inherited}
    return altered(first, **given)


def keep_concurrent_changes(header: Header, then: Header, now: Header) -> Header:
    """Merge into a writer's `header` what others changed, from `then` to `now`, while it was open.

    A security field or flag takes its value from `now` if the writer only repeats the old one.
    Repeating a value needs no right, so it must not undo another caller's change. Each class of
    access is merged by itself, as are the grants and each flag. A new version takes only the flag
    that it inherits.
    """
    access = _where_repeated(header.access, then.access, now.access, _PARTS_OF_ACCESS)
    others = _where_repeated(header, then, now, _SECURITY_FIELDS)
    carried = ~Flag.TEMPORARY if header.id == now.id else Flag.ARCHIVE
    repeated = carried & ~(header.flags ^ then.flags)
    flags = header.flags & ~repeated | now.flags & repeated
    return altered(header, access=replace(header.access, **access), flags=flags, **others)


def _where_repeated(given: object, then: object, now: object, names: set[str]) -> dict[str, Any]:
    """Return the value `now` of each named field that is the same in `given` as it was `then`."""
    return {n: getattr(now, n) for n in names if getattr(given, n) == getattr(then, n)}


def require_settable(
    catalog: Catalog, caller: Caller, header: Header, attributes: Attributes, path: str, own: bool
) -> dict[str, Any]:
    """Return the fields that change. Raise unless they are valid and the caller may set them.

    With `own`, the caller is writing the file, and may set its dates, author, data kind and byte
    size.
    """
    changes = _changes(header, attributes)
    _require_valid(catalog, header, changes, path)
    if (
        "flags" in changes
        and changes["flags"] & _TEMPORARY_AND_PROTECTED == _TEMPORARY_AND_PROTECTED
    ):
        raise DeleteProtected(f"{path} cannot be both temporary and not to be deleted.", path)
    if changes.keys() & _ADMINISTRATIVE and not caller.privileges & Privilege.ADMIN:
        raise AccessDenied(f"Only an administrator may change who owns {path}, or where.", path)
    if changes.keys() - _DESCRIPTIVE:
        caller.require(header, CONTROL, path)
    elif changes and not own:
        caller.require(header, CONTROL | MODIFY, path)
    return changes


def require_valid(catalog: Catalog, header: Header, attributes: Attributes, path: str) -> None:
    _require_valid(catalog, header, _changes(header, attributes), path)


def adds_few_bytes(attributes: Attributes) -> bool:
    """Return True if these attributes can add no more than a few bytes to a header."""
    a = attributes
    texts = a.author, a.creation_name, a.read_password, a.write_password
    grants = (access.groups for access in (a.access, a.defaults) if access)
    properties = (value is not None for value in (a.properties or {}).values())
    return not any([*texts, *grants, *properties])


async def update_access_date(catalog: Catalog, seen: Header) -> None:
    """Record that a file is being read, unless its date is recent or the store cannot take it."""

    def operation() -> None:
        if header := catalog.find_header(seen.id):
            catalog.save_header(header, altered(header, accessed=time.time_ns()))

    stale = abs(time.time_ns() - seen.accessed) > _ACCESS_DATE_RESOLUTION  # Clocks get set back.
    if stale and catalog.volume.reserve.has_room(GROWING):
        with suppress(NoRoom, ReadOnly):
            await catalog.change(operation, OPTIONAL, wait=False)


def is_text(value: object) -> bool:
    """Return True if `value` is a string that the store can keep as an attribute."""
    if not isinstance(value, str) or len(value) > LONGEST_TEXT:
        return False
    return value.isascii() or not any("\ud800" <= c <= "\udfff" for c in value)


def _changes(header: Header, attributes: Attributes) -> dict[str, Any]:
    given = {name: value for name, value in vars(attributes).items() if value is not None}
    if "properties" in given:
        merged = {**header.properties, **given["properties"]}
        given["properties"] = {key: value for key, value in merged.items() if value is not None}
    return {name: value for name, value in given.items() if value != getattr(header, name)}


def _require_valid(catalog: Catalog, header: Header, changes: dict[str, Any], path: str) -> None:
    for name, value in changes.items():
        if problem := _problem(catalog, header, name, value):
            raise BadValue(f"The {name.replace('_', ' ')} of {path} {problem}.", path)


def _problem(catalog: Catalog, header: Header, name: str, value: Any) -> str | None:
    if name in (_FILE_ONLY if header.kind is not Kind.FILE else ()) or name in (
        _DIRECTORY_ONLY if header.kind is not Kind.DIRECTORY else ()
    ):
        return "cannot be set on this kind of entry"
    if name == "flags" and Flag.TEMPORARY & value and (header.kind or header.references > 1):
        return "may be temporary only for a plain file with one name"
    if name in _RANGES:
        valid = _RANGES[name]
        ok = isinstance(value, int) and valid.start <= value < valid.stop
        return None if ok else f"must be from {valid.start} to {valid.stop - 1}"
    if name in ("access", "defaults"):
        classes = (value.owner, value.password, value.local, value.world)
        ok = all(0 <= r < 256 for r in (*classes, *(grant.rights for grant in value.groups)))
        ok = ok and all(_TOKEN.start <= grant.token < _TOKEN.stop for grant in value.groups)
        return None if ok and len(value.groups) <= MOST_GRANTS else "has too much in it"
    if name == "partition":
        return None if value in catalog.ledger.partitions else "must be one that the store has"
    if name.endswith("_password"):
        return None if not value or HASH.fullmatch(value) else "must be given as a hash"
    texts = [*value, *value.values()] if name == "properties" else [value]
    ok = all(map(is_text, texts)) and sum(map(len, texts)) <= MOST_PROPERTY_TEXT
    return None if ok else "is too long, or is not text"
