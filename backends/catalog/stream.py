"""The tree's records as one stream in key order, for those who read or write them all."""

from collections.abc import Iterable, Iterator
from itertools import groupby

from backends.catalog import keys
from backends.catalog.catalog import PART
from backends.catalog.records import decode_extent, is_extent
from backends.volume.btree import Record
from backends.volume.extents import Extent


def extent_of(key: bytes, value: bytes) -> Extent | None:
    return decode_extent(key, value) if is_extent(key) else None


def is_header(key: bytes) -> bool:
    return key[:1] == keys.FILES and key[9:10] == keys.HEADER_PART


def joined(records: Iterable[Record]) -> Iterator[tuple[bytes, bytes | None]]:
    """The records, with each long value made one. It is None if a part is missing."""
    for key, group in groupby(records, lambda r: r[0][:-2] if _is_long(r[0]) else r[0]):
        parts = list(group)
        value = b"".join(part for _, part in parts)
        yield key, value if parts == parted(key, value) else None


def parted(key: bytes, value: bytes) -> list[Record]:
    """The records that hold a value."""
    if not _is_long(key):
        return [(key, value)]
    starts = enumerate(range(0, len(value) + 1, PART))
    return [(key + n.to_bytes(2), value[at : at + PART]) for n, at in starts]


def _is_long(key: bytes) -> bool:
    return key[:1] in (keys.ACCOUNTS, keys.SETTINGS) or is_header(key)
