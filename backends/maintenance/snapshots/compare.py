"""Comparing two files' attributes and data, ignoring where in the store they are kept."""

from collections.abc import Iterable, Sequence

from backends.model import Header, Kind, altered
from backends.volume.space.extents import Extent

_INCIDENTAL = dict.fromkeys(("id", "content", "rewrite", "extents", "references", "accessed"), 0)


def same_header(one: Header, other: Header) -> bool:
    """Compare two headers. Ignore a directory's date, which only reflects changes to its names."""
    ignored = _INCIDENTAL | ({"modified": 0} if one.kind is Kind.DIRECTORY else {})
    return altered(one, **ignored) == altered(other, **ignored)


def same_data(one: Sequence[Extent], other: Sequence[Extent]) -> bool:
    """Compare data by its checksums. The same bytes in differently cut extents count as unequal."""
    return one == other or _sums(one) == _sums(other)


def _sums(extents: Iterable[Extent]) -> list[Extent]:
    return [part._replace(start=0) for extent in extents for part in extent.windows()]
