"""What the store accepts as a name, when two are the same, and how a world spells them."""

import json
import unicodedata
from contextlib import suppress
from typing import Protocol

from backends.errors import BadName

LONGEST_NAME = 255
FORMER_NAME = "copy.former-name"
"""This property holds the name that a file was given and the one that was wanted, as JSON."""


class Spelling(Protocol):
    """One world's rules for names. The store uses them to choose and remember aliases."""

    @property
    def world(self) -> str:
        """The short key under which this world's aliases are stored. It must never change."""

    def spell(self, name: str, temporary: bool) -> str | None:
        """The stored name as this world writes it, or None if it needs an alias."""

    def unspell(self, shown: str) -> str:
        """The stored name that this world means by `shown`: the inverse of `spell`."""

    def alias(self, name: str, temporary: bool, number: int) -> str:
        """A legal stand-in for `name`. Number 1 is the plain one; each other must differ."""


def fold(name: str) -> str:
    """The form in which names are compared: without regard to case or Unicode normal form."""
    if name.isascii():
        return name.lower()
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", name).casefold())


def check_name(name: str) -> None:
    """Raise `BadName` unless `name` can be one component of a path."""
    if name in ("", ".", "..") or "/" in name or "\0" in name:
        raise BadName(f"{name!r} cannot be a name.")
    if not name.isascii() and any(map(_unsettled, name)):
        raise BadName(f"{name!r} holds something that is not a Unicode character.")
    if len(name.encode()) > LONGEST_NAME:
        raise BadName(f"A name may be {LONGEST_NAME} bytes long, and {name[:40]!r}... is longer.")


def join(directory: str, name: str) -> str:
    """The path of `name`, which must be a single component, in `directory`."""
    check_name(name)
    return f"{directory.rstrip('/')}/{name}"


def numbered(name: str, number: int) -> str:
    """The name with `~2` and so on before its extension, cut to length. Number 1 adds nothing."""
    stem, dot, extension = name.rpartition(".")
    if not stem.strip(".") or len(extension) > 16:
        stem, dot, extension = name, "", ""
    tail = (f"~{number}" if number > 1 else "") + dot + extension
    stem = stem[:LONGEST_NAME]
    while len((stem + tail).encode(errors="surrogatepass")) >= LONGEST_NAME:
        stem = stem[:-1]
    return stem + tail


def former_name(record: str | None, name: str) -> str | None:
    """The name that a FORMER_NAME property says was wanted, unless the file has been renamed."""
    if record:
        with suppress(ValueError, TypeError, RecursionError):
            given, wanted = json.loads(record)
            if given == name and isinstance(wanted, str):
                return wanted
    return None


def _unsettled(character: str) -> bool:
    # A later Unicode might give an unassigned character a case, and so move its file's key.
    # The blocks kept for symbols and ideographs are safe.
    if 0x1F000 <= ord(character) < 0x40000:
        return False
    return unicodedata.category(character) in ("Cn", "Cs")
