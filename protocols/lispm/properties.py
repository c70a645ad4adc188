"""Conversion between file properties (section 7.5) and the store's attributes."""

import posixpath
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeVar

from backends import SECTOR, Access, Attributes, DataKind, Entry, Flag, Header, Kind, Right
from backends.model import DONT_REAP, altered
from protocols.lispm.errors import Refusal
from protocols.lispm.pathnames import Syntax

T = TypeVar("T")

UNIX_EPOCH = 2_208_988_800
"""The Universal Time of 1970. Subtract it from an NFILE date to get a Unix time."""

_SECOND = 10**9
_TYPES = {
    int: "an integer",
    bool: "truth or the empty list",
    str: "a string of at most 16384 characters",
}
_KEYWORD = re.compile(r"[!-`{-~]{1,199}")
_MARKS = ("DONT-DUMP", DONT_REAP, "DONT-SUPERSEDE")
"""The booleans that are stored with the user-defined properties, as "T" when they are true."""
_READ_ONLY = frozenset(
    """
    BLOCK-SIZE GENERATION-RETENTION-COUNT LENGTH LENGTH-IN-BLOCKS LENGTH-IN-BYTES
    INCREMENTAL-DUMP-DATE COMPLETE-DUMP-DATE DATE-LAST-EXPUNGED EXPIRATION-DATE
    AUTO-EXPUNGE-INTERVAL SETTABLE-PROPERTIES LINK-TRANSPARENCIES DEFAULT-LINK-TRANSPARENCIES
    SUPERSEDE-PROTECT NOT-BACKED-UP OFFLINE TEMPORARY DIRECTORY LINK-TO PHYSICAL-VOLUME
    PROTECTION VOLUME-NAME PACK-NUMBER READER DISK-SPACE-DESCRIPTION
    """.split()  # noqa: SIM905
)
"""The properties of RFC 1037 that no client may set."""
_BOOLEANS = ("DELETED", "DIRECTORY", "DONT-DELETE", "TEMPORARY", *_MARKS)


def universal_time(nanoseconds: int) -> int:
    return max(nanoseconds // _SECOND + UNIX_EPOCH, 0)


def _require_type(kind: type[T], value: object) -> T:
    if type(value) is not kind:
        raise Refusal("IPV", f"must be {_TYPES[kind]}")
    return value


def _date(value: object) -> int:
    return (_require_type(int, value) - UNIX_EPOCH) * _SECOND


def _byte_size(value: object, header: Header) -> dict[str, Any]:
    """Set the byte size, and make the file binary if its data kind cannot have that size."""
    if type(value) is not int or not 1 <= value <= 16:
        raise Refusal("IPV", "must be from 1 to 16")
    stays = value <= 8 if header.data_kind is DataKind.CHARACTERS else value == 8
    return {"byte_size": value} | ({} if stays else {"data_kind": DataKind.BINARY})


def _characters(value: object, header: Header) -> dict[str, Any]:
    if not _require_type(bool, value):
        return {"data_kind": DataKind.BINARY}
    return {"byte_size": min(header.byte_size, 8), "data_kind": DataKind.CHARACTERS}


def _dont_delete(value: object, header: Header) -> dict[str, Any]:
    protection = Flag.DONT_DELETE if _require_type(bool, value) else Flag.NONE
    return {"flags": header.flags & ~Flag.DONT_DELETE | protection}


# Where two set the same attribute, the later in this table prevails.
_SETTERS: dict[str, tuple[Kind | None, Callable[[object, Header], dict[str, Any]]]] = {
    "AUTHOR": (None, lambda value, _: {"author": _require_type(str, value)}),
    "MODIFICATION-DATE": (None, lambda value, _: {"modified": _date(value)}),
    "CREATION-DATE": (None, lambda value, _: dict.fromkeys(("created", "modified"), _date(value))),
    "REFERENCE-DATE": (None, lambda value, _: {"accessed": _date(0 if value is False else value)}),
    "DONT-DELETE": (None, _dont_delete),
    "BYTE-SIZE": (Kind.FILE, _byte_size),
    "CHARACTERS": (Kind.FILE, _characters),
    "DEFAULT-GENERATION-RETENTION-COUNT": (
        Kind.DIRECTORY,
        lambda value, _: {"keep_versions": 0 if value is False else _require_type(int, value)},
    ),
}
_NEED_CONTROL = ("DONT-DELETE", "DEFAULT-GENERATION-RETENTION-COUNT")
"""The properties that need the control right to set, and not just the modify right."""
_RESERVED = _READ_ONLY | _SETTERS.keys() | {"DELETED"}


def settable(header: Header, syntax: Syntax, rights: Right) -> list[str]:
    """Return the names of the properties that a user with `rights` may set on this file."""
    names = [name for name, (kind, _) in _SETTERS.items() if kind in (None, header.kind)]
    if Right.CONTROL in rights:
        names += [*_MARKS, *_user_defined(header)]
    else:
        names = [name for name in names if Right.MODIFY in rights and name not in _NEED_CONTROL]
    if syntax.versions and Right.LINK in rights:
        names.append("DELETED")
    return list(dict.fromkeys(names))


def attributes_of(pairs: Mapping[str, object], header: Header) -> Attributes:
    """Return the attribute changes that `pairs` ask for. The caller must handle DELETED."""
    fields: dict[str, Any] = {}
    others: dict[str, str | None] = {}
    if "DELETE-PROTECT" in pairs:  # MIT's other name for DONT-DELETE. It may be stored as a string.
        protect = pairs["DELETE-PROTECT"] is not False
        pairs = {"DONT-DELETE": protect, **pairs, "DELETE-PROTECT": False}
    for name in [*(n for n in _SETTERS if n in pairs), *(n for n in pairs if n not in _SETTERS)]:
        value, (kind, setter) = pairs[name], _SETTERS.get(name, (None, None))
        if not _KEYWORD.fullmatch(name):
            raise Refusal("UKP", f"{name[:80]!r} cannot be the name of a property")
        if kind not in (None, header.kind) or (name in _RESERVED and not setter):
            raise Refusal("CSP", f"{name} cannot be set here")
        try:
            if setter:
                fields |= setter(value, altered(header, **fields))
            elif name in _MARKS:
                others[name] = "T" if value == "T" or _require_type(bool, value) else None
            else:
                others[name] = None if value is False else _require_type(str, value)
        except Refusal as error:
            raise Refusal("IPV", f"{name} {error}") from None
    if (
        pairs.get("CHARACTERS") is True
        and "BYTE-SIZE" in pairs
        and fields["byte_size"] != pairs["BYTE-SIZE"]
    ):
        raise Refusal("IPV", "A character has no more than 8 bits")
    return Attributes(properties=others or None, **fields)


def require_supersedable(entry: Entry) -> None:
    """Raise `Refusal` if the file may be neither replaced nor given a newer version."""
    if "DONT-SUPERSEDE" in entry.header.properties:
        raise Refusal("FAE", f"{entry.path} is marked as not to be superseded", entry.path)


def as_characters(entry: Entry) -> Entry:
    return replace(entry, header=replace(entry.header, data_kind=DataKind.CHARACTERS, byte_size=8))


def properties_of(entry: Entry, syntax: Syntax, extra: bool = True) -> dict[str, object]:
    """Return all of a file's properties. False booleans other than CHARACTERS are left out."""
    header = entry.header
    modified = universal_time(header.modified)
    found: dict[str, object] = {
        "CREATION-DATE": modified,  # Section 8.20.2: it identifies the contents.
        "MODIFICATION-DATE": modified,
        "REFERENCE-DATE": universal_time(header.accessed) or False,  # The empty list is "never".
        "AUTHOR": header.author,
        "LENGTH-IN-BYTES": (header.size + 1) // 2 if header.byte_size > 8 else header.size,
        "BYTE-SIZE": header.byte_size,
        "LENGTH-IN-BLOCKS": header.blocks,
        "BLOCK-SIZE": SECTOR,
    }
    if header.kind is Kind.DIRECTORY:
        found["DIRECTORY"] = True
        if extra and header.keep_versions:
            found["DEFAULT-GENERATION-RETENTION-COUNT"] = header.keep_versions
    elif header.kind is Kind.LINK:
        target = posixpath.join(posixpath.dirname(entry.path), header.target)
        found["LINK-TO"] = syntax.file("/" + posixpath.normpath(target).lstrip("/"))
    elif header.kind is Kind.EXTERNAL:
        found["LINK-TO"] = header.target
    elif header.data_kind is not DataKind.UNKNOWN:
        found["CHARACTERS"] = header.data_kind is DataKind.CHARACTERS
    if entry.deleted or entry.transient:
        found["DELETED"] = True
    if Flag.DONT_DELETE in header.flags:
        found["DONT-DELETE"] = True
    if Flag.TEMPORARY in header.flags:
        found["TEMPORARY"] = True
    if extra:
        found["PROTECTION"] = _protection(header.access)
    if header.properties:
        found |= _user_defined(header)
    return found


def select_properties(known: dict[str, object], wanted: Collection[str]) -> dict[str, object]:
    """Return the `wanted` properties, or all the `known` ones if `wanted` is empty."""
    if not wanted:
        return known
    known = dict.fromkeys(_BOOLEANS, False) | {"LENGTH": known["LENGTH-IN-BYTES"]} | known
    return {name: value for name, value in known.items() if name in wanted}


def _user_defined(header: Header) -> dict[str, object]:
    return {
        name: True if name in _MARKS else value
        for name, value in header.properties.items()
        if name not in _RESERVED and _KEYWORD.fullmatch(name)
    }


@lru_cache(maxsize=64)
def _protection(access: Access) -> str:
    classes = {"owner": access.owner, "password": access.password, "world": access.world}
    return " ".join(
        f"{who}:{','.join(str(right.name).lower() for right in Right(rights)) or 'none'}"
        for who, rights in classes.items()
    )
