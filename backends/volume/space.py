"""Free space: runs of blocks, allocated contiguously where possible."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from sortedcontainers import SortedList


class Run(NamedTuple):
    start: int
    length: int


def runs_of(blocks: Iterable[int]) -> list[Run]:
    """The blocks, with neighbours joined."""
    runs: list[Run] = []
    for block in sorted(blocks):
        if runs and sum(runs[-1]) == block:
            runs[-1] = Run(runs[-1].start, runs[-1].length + 1)
        else:
            runs.append(Run(block, 1))
    return runs


def each_block(runs: Iterable[Run]) -> Iterator[int]:
    return chain.from_iterable(range(start, start + length) for start, length in runs)


def gaps(used: Iterable[Run], start: int, end: int) -> list[Run]:
    """The runs between `start` and `end` that `used` leaves."""
    found = []
    for run in sorted(used):
        if min(run.start, end) > start:
            found.append(Run(start, min(run.start, end) - start))
        start = max(start, run.start + run.length)
    return [*found, Run(start, end - start)] if start < end else found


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
