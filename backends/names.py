"""File names: validation, comparison, numbering, and the interface for a protocol's spelling."""

import json
import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import chain, count, takewhile
from typing import NamedTuple, Protocol

from backends.errors import BadName

LONGEST_NAME = 255
MOST_VERSIONS = 255
CONVERSION = "copy.conversion"
"""The property that says how a copy made a file's data. It lasts only as long as that data."""
FORMER_NAME = "copy.former-name"
"""The property of a file that a copy had to rename: [name given, name wanted], as JSON."""
STAND_IN_NUMBER = re.compile(r"~([2-9]|[1-9][0-9]{1,8})(?![0-9])")
"""What `numbered` adds to a name."""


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


def is_storable(name: str) -> bool:
    try:
        check_name(name)
    except BadName:
        return False
    return True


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


def former_name_record(name: str, wanted: str) -> str | None:
    """Return the FORMER_NAME property for a file stored as `name`, or None if it needs none."""
    return json.dumps([name, wanted]) if name != wanted else None


def stand_in_prefix(name: str) -> str:
    """Return the folded text that begins every numbered form of `name`."""
    pairs = zip(fold(numbered(name, 2)), fold(numbered(name, 10**8)), strict=False)
    return "".join(first for first, _ in takewhile(lambda pair: pair[0] == pair[1], pairs))


class HeldName(NamedTuple):
    """A name in a directory, and the `former_name` that its file remembers."""

    name: str
    former: str | None = None
    live: bool = True
    """False for a soft-deleted version or a transient file."""

    @property
    def wanted(self) -> str:
        """The name that this one stands in for, or else itself.

        A name that could have been stored can have only a numbered form of itself as a stand-in.
        """
        if self.former is None:
            return self.name
        forms = (numbered(self.former, int(n)) for n in STAND_IN_NUMBER.findall(self.name))
        return self.former if self.name in forms or not is_storable(self.former) else self.name


class DirectoryNames:
    """Says which of a directory's names a wanted name means, where `key` makes some names clash.

    A name that clashes with another, as `makefile` does with `Makefile`, is stored under a
    *stand-in*, such as `makefile~2`, which remembers it. If several names mean the same, a live
    one outranks a deleted one, and then a real name outranks a stand-in. An outranked stand-in
    is found by its own name.
    """

    def __init__(self, held: Iterable[HeldName], key: Callable[[str], str] = fold) -> None:
        self._key = key
        self._by_key: dict[str, str] = {}
        self._by_wanted: dict[str, str] = {}
        outranked = []
        for each in sorted(held, key=lambda h: (not h.live, h.wanted != h.name, key(h.name))):
            if key(each.name) not in self._by_key:
                self._by_key[key(each.name)] = each.name
                if self._by_wanted.setdefault(each.wanted, each.name) != each.name:
                    outranked.append(each.name)
        for name in outranked:
            self._by_wanted.setdefault(name, name)

    def find(self, wanted: str, any_case: bool = False) -> str | None:
        """Return the name that means `wanted`; or else, with `any_case`, one that clashes."""
        clashing = self._by_key.get(self._key(wanted)) if any_case else None
        return self._by_wanted.get(wanted, clashing)

    def claim(self, wanted: str, choices: Iterable[str] | None = None) -> str:
        """Return the name that means `wanted`, first giving it a free one if it has none.

        The `choices` of name are by default `wanted` itself, and then its numbered forms.
        """
        if wanted not in self._by_wanted:
            choices = choices or chain([wanted], (numbered(wanted, n) for n in count(2)))
            name = next(name for name in choices if self._key(name) not in self._by_key)
            self._by_key[self._key(name)] = self._by_wanted[wanted] = name
        return self._by_wanted[wanted]


def _is_unassigned(character: str) -> bool:
    # A later Unicode might give an unassigned character a case, and so move its file's key.
    # The blocks kept for symbols and ideographs are safe.
    if 0x1F000 <= ord(character) < 0x40000:
        return False
    return unicodedata.category(character) in ("Cn", "Cs")
