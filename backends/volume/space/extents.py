"""Extents: where a file's data lies on the device, and the checksums that guard it.

A file is divided into windows of 64 KiB. Each extent has one checksum for each window that it
touches, so it can be cut at a window's edge without reading anything.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

from xxhash import xxh3_64_digest

from backends.volume.device import Buffer
from backends.volume.page import BLOCK
from backends.volume.space.runs import Run

WINDOW_BLOCKS = 16
WINDOW = WINDOW_BLOCKS * BLOCK
LONGEST_EXTENT = 1024
CHECKSUM_SIZE = 8

_FIRST = attrgetter("first")


def checksums(first: int, data: Buffer) -> bytes:
    """Return a checksum per window for whole blocks of data that start at file block `first`."""
    if 0 < len(data) <= WINDOW - first % WINDOW_BLOCKS * BLOCK:
        return xxh3_64_digest(data)
    view = memoryview(data)
    starts = range(-(first % WINDOW_BLOCKS) * BLOCK, len(view), WINDOW)
    return b"".join([xxh3_64_digest(view[max(at, 0) : at + WINDOW]) for at in starts])


class Extent(NamedTuple):
    """A contiguous run of a file's blocks on the device, with a checksum for each window."""

    first: int
    """The first block, counted in the file."""
    start: int
    """The same block, counted on the device."""
    length: int
    sums: bytes

    @property
    def end(self) -> int:
        return self.first + self.length

    @property
    def run(self) -> Run:
        return Run(self.start, self.length)

    def matches(self, data: Buffer) -> bool:
        return checksums(self.first, data) == self.sums

    def windows(self) -> list["Extent"]:
        """Split the extent into one part for each window, and so for each checksum."""
        if len(self.sums) == CHECKSUM_SIZE:
            return [self]
        numbers = range(self.first // WINDOW_BLOCKS, (self.end - 1) // WINDOW_BLOCKS + 1)
        return [self.within(n, n + 1) for n in numbers]

    def within(self, low: int, high: int) -> "Extent":
        """Return the part in windows `low` up to `high`. The extent must overlap that range."""
        first, end = max(self.first, low * WINDOW_BLOCKS), min(self.end, high * WINDOW_BLOCKS)
        base = self.first // WINDOW_BLOCKS
        sums = self.sums[max(low - base, 0) * CHECKSUM_SIZE : (high - base) * CHECKSUM_SIZE]
        return Extent(first, self.start + first - self.first, end - first, sums)


class ExtentMap:
    """A file's extents in order. Blocks that none covers read as zeros."""

    def __init__(self, extents: Iterable[Extent] = ()) -> None:
        self._extents = list(extents)

    def __iter__(self) -> Iterator[Extent]:
        return iter(self._extents)

    def within(self, low: int, high: int) -> list[Extent]:
        """Return the parts of the extents that lie in windows `low` up to `high`."""
        return [extent.within(low, high) for extent in self._extents[self._span(low, high)]]

    def replace(self, low: int, high: int, extents: Iterable[Extent] = ()) -> list[Extent]:
        """Put `extents` in windows `low` up to `high`, and return the parts that they replace."""
        span, old, new = self._span(low, high), self.within(low, high), list(extents)
        if touched := self._extents[span]:
            if touched[0].first < low * WINDOW_BLOCKS:
                new.insert(0, touched[0].within(0, low))
            if touched[-1].end > high * WINDOW_BLOCKS:
                new.append(touched[-1].within(high, touched[-1].end))
        self._extents[span] = new
        return old

    def block_after(self, window: int) -> int:
        """Return the device block just after the last extent to start before this window, or -1."""
        before = bisect_left(self._extents, window * WINDOW_BLOCKS, key=_FIRST)
        return sum(self._extents[before - 1].run) if before else -1

    def joined(self) -> list[Extent]:
        """Return the extents as a commit records them, with adjacent ones merged."""
        found: list[Extent] = []
        for first, start, length, sums in self._extents:
            last = found[-1] if found else None
            if (
                last
                and (last.end, sum(last.run), first % WINDOW_BLOCKS) == (first, start, 0)
                and last.length + length <= LONGEST_EXTENT
            ):
                found[-1] = Extent(last.first, last.start, last.length + length, last.sums + sums)
            else:
                found.append(Extent(first, start, length, sums))
        return found

    def _span(self, low: int, high: int) -> slice:
        start = bisect_right(self._extents, low * WINDOW_BLOCKS, key=_FIRST)
        if start and self._extents[start - 1].end > low * WINDOW_BLOCKS:
            start -= 1
        return slice(start, bisect_left(self._extents, high * WINDOW_BLOCKS, key=_FIRST))


def count_runs(extents: list[Extent]) -> int:
    """Return how many separate runs of the device the extents cover."""
    return bool(extents) + sum(sum(a.run) != b.start for a, b in pairwise(extents))
