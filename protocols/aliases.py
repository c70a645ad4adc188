"""Naming rules for each world (a protocol's view of the store), and aliases for illegal names."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class NameRules:
    """A `Spelling` that is built from a description of the names that one world allows.

    To make an alias, illegal characters become the separator, the name is cut to length keeping
    its extension, and it gets a leading X where it would start illegally or be reserved.
    """

    world: str
    length: int
    characters: str
    """The legal characters, as the inside of a regular expression's brackets."""
    first: str
    """The characters that may start a name, in the same form."""
    separator: str
    """What an illegal character becomes. It may be empty."""
    dot: str = "."
    """How the world writes a stored dot. If not ".", a name with this character needs an alias."""
    upper: bool = True
    """Whether the world shows names in upper case."""
    temporary_length: int = 0
    """The longest `$` name, in a world where those are temporary files."""
    temporary_first: str = ""
    """The characters that may follow the `$`, if not every legal one."""
    reserved: Callable[[str], bool] = lambda shown: False

    def is_legal(self, shown: str) -> bool:
        """Whether a client of this world could send `shown` as a name."""
        if self.temporary_length and shown.startswith("$"):
            return len(shown) <= self.temporary_length and bool(self._temporary.fullmatch(shown))
        return len(shown) <= self.length and bool(self._permanent.fullmatch(shown))

    def spell(self, name: str, temporary: bool) -> str | None:
        if not name.isascii() or (self.dot != "." and self.dot in name):
            return None
        shown = self._cased(name).replace(".", self.dot)
        if self.temporary_length and shown.startswith("$") != temporary:
            return None
        return shown if self.is_legal(shown) and not self.reserved(shown) else None

    def unspell(self, shown: str) -> str:
        return shown.replace(self.dot, ".")

    def alias(self, name: str, temporary: bool, number: int) -> str:
        temporary = temporary and bool(self.temporary_length)
        stem, _, extension = name.removeprefix("$" if temporary else "").rpartition(".")
        if not stem:
            stem, extension = name.removeprefix("$" if temporary else ""), ""
        stem, extension = self._to_legal(stem), self._to_legal(extension)
        sign, length = ("$", self.temporary_length) if temporary else ("", self.length)
        digits = str(number) if number > 1 else ""
        room = length - len(sign) - len(digits)
        dot = self._to_legal(".")
        tail = (dot + extension)[: room // 2] if extension and dot else ""
        if len(stem) + len(dot) + len(extension) <= room and tail:
            tail = dot + extension
        for lead in ("", "X"):
            shown = sign + (lead + stem)[: room - len(tail)] + digits + tail
            wrong_kind = bool(self.temporary_length) and shown.startswith("$") != temporary
            if self.is_legal(shown) and not self.reserved(shown) and not wrong_kind:
                break
        return shown

    @cached_property
    def _permanent(self) -> re.Pattern[str]:
        return re.compile(f"[{self.first}][{self.characters}]*")

    @cached_property
    def _temporary(self) -> re.Pattern[str]:
        start = f"[{self.temporary_first}]" if self.temporary_first else ""
        return re.compile(rf"\${start}[{self.characters}]*")

    def _cased(self, text: str) -> str:
        return text.upper() if self.upper else text

    def _to_legal(self, text: str) -> str:
        """Convert `text` to this world's characters. An accented letter loses its accent."""
        if not text.isascii():
            apart = unicodedata.normalize("NFD", text)
            text = "".join(c for c in apart if not unicodedata.combining(c))
        spelt = self._cased(text).replace(".", self.dot)
        return re.sub(f"[^{self.characters}]", self.separator, spelt)
