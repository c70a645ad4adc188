"""File names: validation, comparison, numbering, and the interface for a protocol's spelling."""

import json
import unicodedata
from contextlib import suppress
from typing import Protocol

from backends.errors import BadName

LONGEST_NAME = 255
FORMER_NAME = "copy.former-name"
"""The property of a file that a copy had to rename: [name given, name wanted], as JSON."""


class Spelling(Protocol):
    """The naming rules of one world (a protocol's view of the store), used to choose aliases."""

    @property
    def world(self) -> str:
        """The short key under which this world's aliases are stored. It must never change."""

    def spell(self, name: str, temporary: bool) -> str | None:
        """Return the stored name as this world writes it, or None if it needs an alias."""

    def unspell(self, shown: str) -> str:
        """Return the stored name that this world means by `shown`: the inverse of `spell`."""

    def alias(self, name: str, temporary: bool, number: int) -> str:
        """Return a legal alias for `name`. Number 1 is the plain one; each other must differ."""


def fold(name: str) -> str:
    """Return the form in which names are compared, which ignores case and Unicode normal form."""
    if name.isascii():
        return name.lower()
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", name).casefold())


def check_name(name: str) -> None:
    """Raise `BadName` unless `name` can be one component of a path."""
    if name in ("", ".", "..") or "/" in name or "\0" in name:
        raise BadName(f"{name!r} cannot be a name.")
    if not name.isascii() and any(map(_is_unassigned, name)):
        raise BadName(f"{name!r} holds something that is not a Unicode character.")
    if len(name.encode()) > LONGEST_NAME:
        raise BadName(f"A name may be {LONGEST_NAME} bytes long, and {name[:40]!r}... is longer.")


def join(directory: str, name: str) -> str:
    """Return the path of `name` in `directory`. Raise `BadName` if `name` is not valid."""
    check_name(name)
    return f"{directory.rstrip('/')}/{name}"


def numbered(name: str, number: int) -> str:
    """Return `name` with `~number` before its extension, cut to fit. Number 1 adds nothing."""
    stem, dot, extension = name.rpartition(".")
    if not stem.strip(".") or len(extension) > 16:
        stem, dot, extension = name, "", ""
    tail = (f"~{number}" if number > 1 else "") + dot + extension
    stem = stem[:LONGEST_NAME]
    while len((stem + tail).encode(errors="surrogatepass")) >= LONGEST_NAME:
        stem = stem[:-1]
    return stem + tail


def former_name(record: str | None, name: str) -> str | None:
    """Return the wanted name in a FORMER_NAME property, or None if the file was since renamed."""
    if record:
        with suppress(ValueError, TypeError, RecursionError):
            given, wanted = json.loads(record)
            if given == name and isinstance(wanted, str):
                return wanted
    return None


def _is_unassigned(character: str) -> bool:
    # A later Unicode might give an unassigned character a case, and so move its file's key.
    # The blocks kept for symbols and ideographs are safe.
    if 0x1F000 <= ord(character) < 0x40000:
        return False
    return unicodedata.category(character) in ("Cn", "Cs")
