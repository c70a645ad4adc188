"""`Policy`: every choice that a copy or a move can be given."""

from dataclasses import dataclass
from enum import Enum, auto

from gateway.convert.text import TextFormat
from gateway.operations.filters import Filters


class Clash(Enum):
    """What to do when a name at the destination holds something different."""

    REFUSE = auto()
    SKIP = auto()
    """Leave whatever has the name, even a directory, without comparing it."""
    OVERWRITE = auto()
    """Replace the version that differs, and update the attributes of those that do not."""
    NEW_VERSION = auto()
    KEEP_BOTH = auto()
    """Take a free name such as `notes~2.txt`, without comparing."""
    SET_ASIDE = auto()
    """First rename what is there to a free name such as `notes.txt.~1~`."""


class Carry(Enum):
    """What goes with a file's content."""

    DESCRIPTION = auto()
    """As ATTRIBUTES, but access and protection are whatever the destination gives a new file."""
    ATTRIBUTES = auto()
    """All attributes but ownership. The copy belongs to the owner of its directory."""
    EVERYTHING = auto()
    """Ownership too, the exact names, and soft-deleted and transient versions, as in a bag."""


@dataclass(frozen=True, slots=True)
class Policy:
    """How to copy or move. By default every byte is kept, and nothing is replaced or removed."""

    clash: Clash = Clash.REFUSE
    carry: Carry = Carry.ATTRIBUTES
    remove_extras: bool = False
    """Whether `Sync` and `Diff` count the versions of a name that only the destination has."""
    newest_first: bool = False
    """Whether a new name's versions go from the newest, where each can be given its number. A copy
    that is cut short then never shows old data, but running it again does not finish it."""
    dry_run: bool = False
    modes: bool = False
    """Whether a Unix mode becomes access."""
    text: tuple[TextFormat, TextFormat] | None = None
    """The source's form and the destination's, as far as they have been named."""
    keep_binary: bool = False
    """Whether a file that is not text goes unconverted, instead of failing."""
    words: tuple[str, str] | None = None
    """The source's and the destination's form for 36-bit words."""
    from_versions: tuple[str, ...] = ()
    """This and the next are styles of spelling versions in names."""
    to_versions: str | None = None
    filters: Filters | None = None

    @property
    def exact(self) -> bool:
        return self.carry is Carry.EVERYTHING
