"""The features of each kind of location: which names, metadata and structure it can hold."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from backends.model import Kind
from backends.names import LONGEST_NAME, fold, is_storable
from gateway.locations.model import METADATA_FIELDS
from gateway.locations.naming import LongNames, NamingRules

SECOND = 10**9


@dataclass(frozen=True)
class Features:
    """What one kind of location can hold, and its conventions for names, dates and text."""

    name: str
    names: NamingRules
    metadata: frozenset[str] = frozenset()
    """The names of the `Metadata` fields that it holds."""
    directories: bool = False
    versions: bool = False
    version_numbers: bool = False
    """Whether a version can be given any number, and keeps it."""
    links: bool = False
    redirectors: bool = False
    hard_links: bool = False
    bits: bool = False
    """Whether a length need not be a whole number of octets."""
    ignores_case: bool = True
    keeps_case: bool = True
    remembers_names: bool = False
    """Whether a file that had to be renamed keeps its `former_name`."""
    local: bool = False
    """Whether it is on this computer. If so it shows every change, and its listings are sure to
    end. A server may hide a change, and the `limits` apply to it."""
    drafts: bool = False
    """Whether it has `Location.write_verified`."""
    batches: bool = False
    """Whether it has `Location.read_each` and `Location.write_each`."""
    matches: bool = False
    """Whether it has `Location.entries_matching`."""
    supersedes: bool = True
    """Whether a file that is written over another inherits from it, as one renamed would not."""
    describes_later: bool = False
    """Whether `Location.write` leaves the metadata to `describe`."""
    can_list: bool = True
    rereadable: bool = True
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

    def holds(self, kind: Kind | None) -> bool:
        """Return whether something of this kind can be made there."""
        return (
            kind is Kind.FILE
            or (kind is Kind.DIRECTORY and self.directories)
            or (kind is Kind.LINK and self.links)
            or (kind is Kind.EXTERNAL and self.redirectors)
        )

    @cached_property
    def key(self) -> Callable[[str], str]:
        """Gives the key for comparing names: two names with equal keys are the same name."""
        return fold if self.ignores_case else str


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
    frozenset(METADATA_FIELDS),
    directories=True,
    versions=True,
    version_numbers=True,
    links=True,
    redirectors=True,
    hard_links=True,
    bits=True,
    remembers_names=True,
    local=True,
    drafts=True,
    batches=True,
    matches=True,
    concurrency=512,
    unix_form=True,
)
HOST = Features(
    "the host",
    LongNames(_is_host_name),
    frozenset({"modified", "mode", "access"}),
    directories=True,
    links=True,
    hard_links=True,
    ignores_case=sys.platform == "darwin",
    local=True,
    drafts=True,
    batches=True,
    concurrency=512,
)
TAR = replace(
    HOST, name="a tar file", ignores_case=False, drafts=False, batches=False, concurrency=1
)
ZIP = replace(
    TAR, name="a zip file", names=LongNames(is_zip_name), hard_links=False, time_resolution=SECOND
)
NFILE = Features(
    "NFILE",
    LongNames(is_storable),
    frozenset({"modified", "author", "data_kind", "byte_size", "protected"}),
    directories=True,
    links=True,
    time_resolution=SECOND,
    concurrency=32,
    charset="nfile",
    lines="lf",
)
NFILE_LMFS = replace(NFILE, versions=True, version_numbers=True, deletes_softly=True)


def edinburgh_features(year: int, names: NamingRules) -> Features:
    latest = year == 1988
    return Features(
        f"the {year} filestore",
        names,
        frozenset({"access", "archive", "modified"} if latest else {"access", "archive"}),
        directories=latest,
        versions=latest,
        keeps_case=latest,
        describes_later=True,
        time_resolution=60 * SECOND,
        concurrency=16 if latest else 1,
        charset="ascii",
    )


def smfs_features(names: NamingRules) -> Features:
    return Features(
        "SMFS",
        names,
        bits=True,
        keeps_case=False,
        supersedes=False,
        can_list=False,
        charset="ascii",
        lines="records",
    )
