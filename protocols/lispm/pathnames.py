"""Parsing and formatting of Unix and LMFS pathnames (section 7.4), and wildcard matching.

A backslash quotes a special character, so every name can be written.
"""

import re
from dataclasses import dataclass
from typing import Final

from backends.model import OLDEST

NEWEST: Final = 0
_VERSION = re.compile(r"[0-9]{1,9}|newest|oldest|\*", re.IGNORECASE)
_NAMED_VERSIONS = {"newest": NEWEST, "oldest": OLDEST, "*": None}

Pattern = tuple[str, ...]
"""One component of a pathname, split at its stars: `a*b` is `("a", "b")`."""
ANY: Final[Pattern] = ("", "")
ANY_DEPTH: Final[Pattern] = ("", "", "")


class BadPathname(ValueError):
    """The text is not a pathname in this syntax."""


@dataclass(frozen=True, slots=True)
class Pathname:
    """A parsed pathname, which may have wildcards."""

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
    """A pathname syntax, which converts between its pathnames and the store's paths."""

    def __init__(self, separator: str, *, versions: bool) -> None:
        self.separator = separator
        self.versions = versions
        """Whether the syntax has versions, and with them soft deletion."""
        special = r"\\*" + (">" if versions else "")
        quotable = special + ("." if versions else "")
        self._lexeme = re.compile(rf"\\([{quotable}])|(.)", re.DOTALL)
        self._needs_quote = re.compile(rf"\\(?=[{quotable}/]|\Z)|[{special[2:]}]")

    def file(self, path: str, version: int = NEWEST) -> str:
        """Return the pathname of the file at a store path."""
        text = self.quote(path)
        if not self.versions or path == "/":
            return text
        return f"{text}.{'newest' if version == NEWEST else 'oldest' if version < 0 else version}"

    def directory(self, path: str) -> str:
        """Return the directory pathname of a store path."""
        return self.quote(path.rstrip("/") + "/")

    def quote(self, path: str) -> str:
        """Return a store path or a name in this syntax, without a version or final separator."""
        return self._needs_quote.sub(_quoted, path).replace("/", self.separator)

    def parse(self, text: str, *, version: bool = True) -> Pathname:
        """Parse a full pathname, or raise `BadPathname`. `version=False` splits off no version."""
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
    """Return True if `name` matches `pattern`. There is no backtracking, so no pattern is slow."""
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
