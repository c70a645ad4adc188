"""The options of a copy: what to overwrite, convert and leave out."""

from dataclasses import dataclass

from gateway.convert.text import TextFormat
from gateway.operations.filters import Filters


@dataclass(frozen=True, slots=True)
class Options:
    overwrite: bool = False
    dry_run: bool = False
    modes: bool = False
    """Whether a Unix mode becomes access."""
    text: tuple[TextFormat, TextFormat] | None = None
    """The source's form and the destination's, as far as they have been named."""
    exact: bool = False
    """Whether owners, and soft-deleted and transient files, go too."""
    new_version: bool = False
    """Whether a file that is different is followed by a new version, and not replaced."""
    keep_binary: bool = False
    """Whether a file that is not text goes unconverted, instead of failing."""
    words: tuple[str, str] | None = None
    """The source's and the destination's form for 36-bit words."""
    from_versions: tuple[str, ...] = ()
    """This and the next are styles of spelling versions in names."""
    to_versions: str | None = None
    filters: Filters | None = None
