"""Whether two files are the same to whoever uses them, wherever they are kept."""

from collections.abc import Iterable, Sequence

from backends.model import Header, Kind, altered
from backends.volume.space.extents import Extent

_INCIDENTAL = dict.fromkeys(("id", "content", "extents", "references", "accessed"), 0)


def alike(one: Header, other: Header) -> bool:
    """A directory's date only follows its names, which are compared for themselves."""
    ignored = _INCIDENTAL | ({"modified": 0} if one.kind is Kind.DIRECTORY else {})
    return altered(one, **ignored) == altered(other, **ignored)


def same_data(one: Sequence[Extent], other: Sequence[Extent]) -> bool:
    """Judged by the checksums. The same bytes, cut into other pieces, count as different."""
    return one == other or _sums(one) == _sums(other)


def _sums(extents: Iterable[Extent]) -> list[Extent]:
    return [part._replace(start=0) for extent in extents for part in extent.windows()]
