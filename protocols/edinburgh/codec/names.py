"""How each dialect spells the names of owners and files."""

import re
from dataclasses import replace

from protocols.aliases import NameRules

PRINTER = "LP"
PSEUDO_FILE = re.compile("DIRECTORY(?::([UADE]))?")

_SLASH = "\N{DIVISION SLASH}"


class _ComponentRules(NameRules):
    """The rules for one component of a 1988 path. A `/` in it is stored as a division slash."""

    def spell(self, name: str, temporary: bool) -> str | None:
        return super().spell(name.replace(_SLASH, "/"), temporary)

    def unspell(self, shown: str) -> str:
        return shown.replace("/", _SLASH)

    def alias(self, name: str, temporary: bool, number: int) -> str:
        return re.sub(" $", ".", super().alias(name, temporary, number))


def _unlistable(shown: str) -> bool:
    """Return True for a name that a listing would garble: Finfo pads, and dots mean a directory."""
    return shown.endswith(" ") or shown in (".", "..")


_PRINTING = r" -+\--9<-~"

OWNERS = NameRules("filestore-owner", 6, "A-Z0-9", "A-Z", "", reserved=PRINTER.__eq__)
FILES_1977 = NameRules(
    "filestore-1977",
    12,
    "A-Z0-9:",
    "A-Z",
    ":",
    dot=":",
    temporary_length=10,
    temporary_first="A-Z",
    reserved=lambda shown: PSEUDO_FILE.fullmatch(shown) is not None,
)
FILES_1983 = NameRules("filestore-1983", 12, "A-Z0-9.", "A-Z", ".", temporary_length=12)
FILES_1988 = _ComponentRules(
    "filestore-1988",
    127,
    _PRINTING,
    _PRINTING,
    ".",
    upper=False,
    temporary_length=127,
    reserved=_unlistable,
)
ROOT_1988 = replace(FILES_1988, reserved=lambda s: _unlistable(s) or s.upper() == PRINTER)
