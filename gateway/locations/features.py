"""The features of each kind of location: which names, metadata and structure it can hold."""

import sys
from dataclasses import dataclass, field, replace

from backends.names import LONGEST_NAME, fold
from gateway.locations.model import METADATA_FIELDS
from gateway.locations.naming import LongNames, NamingRules, is_storable

SECOND = 10**9


@dataclass(frozen=True)
class Features:
    """What one kind of location can hold, and its conventions for names, dates and text."""

    name: str
    names: NamingRules
    holds: frozenset[str]
    """The names of the `Metadata` fields and the members of `STRUCTURE` that it supports."""
    ignores_case: bool = True
    can_list: bool = True
    deletes_softly: bool = False
    """Whether a removed file stays until it is expunged."""
    time_resolution: int = 1
    """The precision of its dates, in nanoseconds."""
    concurrency: int = 1
    """How many files may be transferred at once."""
    charset: str | None = None
    lines: str | None = None
    """This and `charset` are its default text format."""
    unix_form: bool = False
    """Whether it keeps NFILE's characters as table 1 of the RFC translates them."""
    lacks: tuple[str, ...] = field(init=False)
    """The names of the `Metadata` fields that it does not hold."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "lacks", tuple(t for t in METADATA_FIELDS if t not in self.holds))

    def key(self, name: str) -> str:
        """Return the key for comparing names: two names with equal keys are the same name."""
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
    """Return whether a zip file may hold the name. Windows would unpack `..\\x` outside."""
    return is_storable(name) and ("\\" not in name or ".." not in name)


STORE = Features(
    "the store",
    LongNames(is_storable),
    STRUCTURE | set(METADATA_FIELDS),
    concurrency=512,
    unix_form=True,
)
HOST = Features(
    "the host",
    LongNames(_is_host_name),
    frozenset({"directory", "link", "hard_link", "modified", "mode", "access"}),
    ignores_case=sys.platform == "darwin",
    concurrency=512,
)
TAR = replace(HOST, name="a tar file", ignores_case=False, concurrency=1)
ZIP = replace(
    TAR,
    name="a zip file",
    names=LongNames(is_zip_name),
    holds=TAR.holds - {"hard_link"},
    time_resolution=SECOND,
)
NFILE = Features(
    "NFILE",
    LongNames(is_storable),
    frozenset({"directory", "link", "modified", "author", "data_kind", "byte_size", "protected"}),
    time_resolution=SECOND,
    concurrency=32,
    charset="nfile",
    lines="lf",
)
NFILE_LMFS = replace(NFILE, holds=NFILE.holds | VERSIONS, deletes_softly=True)


def edinburgh_features(year: int, names: NamingRules) -> Features:
    later = {"directory", "versions", "modified"} if year == 1988 else set()
    holds = frozenset({"access", "archive", *later})
    name, concurrency = f"the {year} filestore", 16 if year == 1988 else 1
    return Features(
        name, names, holds, time_resolution=60 * SECOND, concurrency=concurrency, charset="ascii"
    )


def smfs_features(names: NamingRules) -> Features:
    return Features(
        "SMFS", names, frozenset({"bits"}), can_list=False, charset="ascii", lines="records"
    )
