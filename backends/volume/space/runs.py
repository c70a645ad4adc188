"""Runs of consecutive blocks, sets of runs, and the best-fit pool of free blocks."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise, starmap
from operator import sub
from typing import NamedTuple

from sortedcontainers import SortedList


class Run(NamedTuple):
    """A range of consecutive blocks. `sum(run)` is the block just past its end."""

    start: int
    length: int


def runs_of(blocks: Iterable[int]) -> list[Run]:
    """Return the blocks as sorted runs, with adjacent ones merged."""
    runs: list[Run] = []
    for block in sorted(blocks):
        if runs and sum(runs[-1]) == block:
            runs[-1] = Run(runs[-1].start, runs[-1].length + 1)
        else:
            runs.append(Run(block, 1))
    return runs


def each_block(runs: Iterable[Run]) -> Iterator[int]:
    return chain.from_iterable(range(start, start + length) for start, length in runs)


def split_runs(runs: Iterable[Run], longest: int) -> Iterator[Run]:
    for start, length in runs:
        for at in range(start, start + length, longest):
            yield Run(at, min(longest, start + length - at))


def total(runs: Iterable[Run]) -> int:
    return sum(length for _, length in runs)


def gaps(used: Iterable[Run], start: int, end: int) -> list[Run]:
    """Return the runs between `start` and `end` that `used` does not cover."""
    found = []
    for run in sorted(used):
        if min(run.start, end) > start:
            found.append(Run(start, min(run.start, end) - start))
        start = max(start, run.start + run.length)
    return [*found, Run(start, end - start)] if start < end else found


class RunSet:
    """A set of numbers, as the sorted edges at which its runs start and end."""

    __slots__ = ("edges",)

    def __init__(self, runs: Iterable[tuple[int, int]] = ()) -> None:
        """The runs may overlap, and come in any order."""
        edges: list[int] = []
        for start, length in sorted(runs):
            if edges and start <= edges[-1]:
                edges[-1] = max(edges[-1], start + length)
            elif length:
                edges += start, start + length
        self.edges = edges

    def __bool__(self) -> bool:
        return bool(self.edges)

    def __contains__(self, number: int) -> bool:
        return bisect_right(self.edges, number) % 2 == 1

    def __iter__(self) -> Iterator[Run]:
        return starmap(Run, self.pairs())

    @property
    def count(self) -> int:
        return sum(self.edges[1::2]) - sum(self.edges[::2])

    def pairs(self) -> Iterator[tuple[int, int]]:
        """Return the runs as plain tuples, which are much cheaper to make than `Run`s."""
        starts = self.edges[::2]
        return zip(starts, map(sub, self.edges[1::2], starts), strict=True)

    def add(self, run: Run) -> None:
        self._mark(run, 0)

    def remove(self, run: Run) -> None:
        self._mark(run, 1)

    def inside(self, run: Run) -> list[Run]:
        """Return the parts of the run that are in the set."""
        return self._parts(run, 1)

    def outside(self, run: Run) -> list[Run]:
        return self._parts(run, 0)

    def _mark(self, run: Run, parity: int) -> None:
        start, end = run.start, run.start + run.length
        if start < end:
            low, high = bisect_left(self.edges, start), bisect_right(self.edges, end)
            self.edges[low:high] = [start] * (low % 2 == parity) + [end] * (high % 2 == parity)

    def _parts(self, run: Run, parity: int) -> list[Run]:
        start, end = run.start, run.start + run.length
        low, high = bisect_right(self.edges, start), bisect_left(self.edges, end)
        if low >= high:
            return [run] if low % 2 == parity and start < end else []
        parts = [Run(a, b - a) for a, b in pairwise([start, *self.edges[low:high], end])]
        return parts[(low + parity) % 2 :: 2]


class FreeSpace:
    """The free blocks. Best fit leaves the end of the device for last, so an image stays small."""

    def __init__(self, runs: Iterable[Run] = ()) -> None:
        self.blocks = 0
        self._length_at: dict[int, int] = {}
        self._start_before: dict[int, int] = {}
        self._by_length = SortedList()
        for run in runs:
            self.release(run)

    def __len__(self) -> int:
        return len(self._length_at)

    @property
    def largest(self) -> int:
        return self._by_length[-1][0] if self._by_length else 0

    def runs(self) -> list[Run]:
        return [Run(*item) for item in sorted(self._length_at.items())]

    def pairs(self) -> Iterable[tuple[int, int]]:
        """Return the free runs as unsorted tuples, which is much cheaper than `runs`."""
        return self._length_at.items()

    def allocate(self, count: int, after: int = -1) -> list[Run]:
        """Take `count` blocks, from block `after` if they fit there, else in the fewest runs."""
        if count > self.blocks:
            raise ValueError(f"{count} blocks were wanted, and {self.blocks} are free")
        taken = []
        while count:
            start = after
            if self._length_at.get(after, 0) < count:
                fit = self._by_length.bisect_left((count, 0))
                start = self._by_length[min(fit, len(self) - 1)][1]
            length = self._remove(start)
            if length > count:
                self._add(start + count, length - count)
            taken.append(Run(start, min(length, count)))
            count -= taken[-1].length
        return taken

    def release(self, run: Run) -> None:
        start, length = run
        if start + length in self._length_at:
            length += self._remove(start + length)
        if start in self._start_before:
            start = self._start_before[start]
            length += self._remove(start)
        self._add(start, length)

    def _add(self, start: int, length: int) -> None:
        self._length_at[start] = length
        self._start_before[start + length] = start
        self._by_length.add((length, start))
        self.blocks += length

    def _remove(self, start: int) -> int:
        length = self._length_at.pop(start)
        del self._start_before[start + length]
        self._by_length.remove((length, start))
        self.blocks -= length
        return length
