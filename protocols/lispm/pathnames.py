"""The two pathname syntaxes (section 7.4), and their wildcards.

A backslash quotes a character that would otherwise mean something, so every name can be written.
"""

import re
from dataclasses import dataclass
from typing import Final

from backends.model import OLDEST

NEWEST: Final = 0
_VERSION = re.compile(r"[0-9]{1,9}|newest|oldest|\*", re.IGNORECASE)
_NAMED_VERSIONS = {"newest": NEWEST, "oldest": OLDEST, "*": None}

Pattern = tuple[str, ...]
"""One component of a pathname: the plain text around its stars."""
ANY: Final[Pattern] = ("", "")
ANY_DEPTH: Final[Pattern] = ("", "", "")


class BadPathname(ValueError):
    """The text is not a pathname in this syntax."""


@dataclass(frozen=True, slots=True)
class Pathname:
    directories: tuple[Pattern, ...]
    name: Pattern | None
    """None in a directory pathname."""
    version: int | None = NEWEST
    """A number, NEWEST or OLDEST; or None for all."""

    @property
    def wild(self) -> bool:
        parts = (*self.directories, self.name or ())
        return self.version is None or max(map(len, parts)) > 1

    @property
    def directory(self) -> str:
        """The directory, as a path in the store."""
        return "/" + "/".join(map("*".join, self.directories))

    @property
    def path(self) -> str:
        """The file or directory, as a path in the store."""
        if self.name is None:
            return self.directory
        return "/" + "/".join(map("*".join, (*self.directories, self.name)))


def _quoted(special: re.Match[str]) -> str:
    return "\\" + special[0]


class Syntax:
    """How one kind of host writes the store's paths."""

    def __init__(self, separator: str, *, versions: bool) -> None:
        self.separator = separator
        self.versions = versions
        """Whether it has versions, and with them soft deletion."""
        special = r"\\*" + (">" if versions else "")
        quotable = special + ("." if versions else "")
        self._lexeme = re.compile(rf"\\([{quotable}])|(.)", re.DOTALL)
        self._needs_quote = re.compile(rf"\\(?=[{quotable}/]|\Z)|[{special[2:]}]")

    def file(self, path: str, version: int = NEWEST) -> str:
        """The pathname of the file at a path in the store."""
        text = self.quote(path)
        if not self.versions or path == "/":
            return text
        return f"{text}.{'newest' if version == NEWEST else 'oldest' if version < 0 else version}"

    def directory(self, path: str) -> str:
        """The directory pathname of a path in the store."""
        return self.quote(path.rstrip("/") + "/")

    def quote(self, path: str) -> str:
        """A path or a name in this syntax, with nothing added to its end."""
        return self._needs_quote.sub(_quoted, path).replace("/", self.separator)

    def parse(self, text: str, *, version: bool = True) -> Pathname:
        """Read a full pathname. Without `version`, its last part is all name."""
        if not text.startswith(self.separator):
            raise BadPathname(f"A full pathname starts with {self.separator}")
        if self.separator != "/" and "/" in text:
            raise BadPathname("A name cannot contain /")
        number: int | None = NEWEST
        if self.versions and version:
            text, number = self._split_version(text)
        *directories, name = self._components(text[1:])
        if ("",) in directories:
            raise BadPathname("A directory's name is empty")
        return Pathname(tuple(directories), None if name == ("",) else name, number)

    def _split_version(self, text: str) -> tuple[str, int | None]:
        rest, _, last = text.rpartition(".")
        quoted = (len(rest) - len(rest.rstrip("\\"))) % 2
        nameless = rest.endswith(">") and self._components(rest)[-1] == ("",)
        if quoted or nameless or not last.isascii() or not _VERSION.fullmatch(last):
            return text, NEWEST
        return rest, int(last) if last.isdigit() else _NAMED_VERSIONS[last.lower()]

    def _components(self, text: str) -> list[Pattern]:
        if "\\" not in text:
            return [tuple(part.split("*")) for part in text.split(self.separator)]
        components = [[""]]
        for quoted, plain in self._lexeme.findall(text):
            if plain == self.separator:
                components.append([""])
            elif plain == "*":
                components[-1].append("")
            else:
                components[-1][-1] += quoted or plain
        return [tuple(component) for component in components]


UNIX = Syntax("/", versions=False)
LMFS = Syntax(">", versions=True)


def matches(pattern: Pattern, name: str) -> bool:
    """Whether `name` fits `pattern`. Nothing is tried twice, so no pattern is slow."""
    if len(pattern) == 1:
        return name == pattern[0]
    first, *middle, last = pattern
    at, end = len(first), len(name) - len(last)
    if at > end or not name.startswith(first) or not name.endswith(last):
        return False
    for part in middle:
        if (at := name.find(part, at, end)) < 0:
            return False
        at += len(part)
    return True
