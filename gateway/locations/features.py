"""What each world can hold."""

import sys
from dataclasses import dataclass, field, replace

from backends.names import LONGEST_NAME, fold
from gateway.locations.model import TRAITS
from gateway.locations.naming import LongNames, Names, is_storable

SECOND = 10**9


@dataclass(frozen=True)
class World:
    name: str
    names: Names
    holds: frozenset[str]
    """Traits, and some of STRUCTURE."""
    ignores_case: bool = True
    lists: bool = True
    deletes_softly: bool = False
    """Whether what is removed stays until it is expunged."""
    tick: int = 1
    """The nanoseconds between one date that it can hold and the next."""
    width: int = 1
    """How many files may be on their way at once."""
    charset: str | None = None
    lines: str | None = None
    """This and `charset` are its custom for text."""
    unix_form: bool = False
    """Whether it keeps NFILE's characters as table 1 of the RFC translates them."""
    lacks: tuple[str, ...] = field(init=False)
    """The traits that it does not hold."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "lacks", tuple(t for t in TRAITS if t not in self.holds))

    def key(self, name: str) -> str:
        """Two names with one key are the same name."""
        return fold(name) if self.ignores_case else name


VERSIONS = frozenset({"versions", "version_numbers"})
STRUCTURE = VERSIONS | {"directory", "link", "redirector", "hard_link", "bits"}


def _is_host_name(name: str) -> bool:
    try:
        size = len(name.encode(sys.getfilesystemencoding(), "surrogateescape"))
    except UnicodeEncodeError:
        return False
    return 0 < size <= LONGEST_NAME and name not in (".", "..") and not {"/", "\0"} & set(name)


def is_zip_name(name: str) -> bool:
    """On Windows, `..\\x` would be unpacked outside."""
    return is_storable(name) and ("\\" not in name or ".." not in name)


STORE = World(
    "the store", LongNames(is_storable), STRUCTURE | set(TRAITS), width=512, unix_form=True
)
HOST = World(
    "the host",
    LongNames(_is_host_name),
    frozenset({"directory", "link", "hard_link", "modified", "mode", "access"}),
    ignores_case=sys.platform == "darwin",
    width=512,
)
TAR = replace(HOST, name="a tar file", ignores_case=False, width=1)
ZIP = replace(
    TAR,
    name="a zip file",
    names=LongNames(is_zip_name),
    holds=TAR.holds - {"hard_link"},
    tick=SECOND,
)
NFILE = World(
    "NFILE",
    LongNames(is_storable),
    frozenset({"directory", "link", "modified", "author", "data_kind", "byte_size", "protected"}),
    tick=SECOND,
    width=32,
    charset="nfile",
    lines="lf",
)
NFILE_LMFS = replace(NFILE, holds=NFILE.holds | VERSIONS, deletes_softly=True)


def edinburgh(year: int, names: Names) -> World:
    later = {"directory", "versions", "modified"} if year == 1988 else set()
    holds = frozenset({"access", "archive", *later})
    name, width = f"the {year} filestore", 16 if year == 1988 else 1
    return World(name, names, holds, tick=60 * SECOND, width=width, charset="ascii")


def smfs(names: Names) -> World:
    return World("SMFS", names, frozenset({"bits"}), lists=False, charset="ascii", lines="records")
