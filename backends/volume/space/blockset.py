"""A sparse bitmap of blocks, which takes one bit per block however scattered they are."""

from collections.abc import Iterable, Iterator

from backends.volume.space.runs import Run

_SPAN = 4096
_FULL = 2**_SPAN - 1


class BlockSet:
    """A set of block numbers. A span that is wholly in or wholly out takes almost no memory."""

    def __init__(self, runs: Iterable[Run] = ()) -> None:
        self._spans: dict[int, int] = {}
        for run in runs:
            self.add(run)

    def __len__(self) -> int:
        return sum(bits.bit_count() for bits in self._spans.values())

    def add(self, run: Run) -> int:
        """Add the run, and return how many of its blocks were in the set already."""
        already = 0
        for span, mask in _masks(run):
            bits = self._spans.get(span, 0)
            already += (bits & mask).bit_count()
            bits |= mask
            self._spans[span] = _FULL if bits == _FULL else bits
        return already

    def count(self, run: Run) -> int:
        """Return how many of the run's blocks are in the set."""
        return sum((self._spans.get(span, 0) & mask).bit_count() for span, mask in _masks(run))

    def runs(self) -> Iterator[Run]:
        """Yield the set's runs in order, with adjacent ones merged."""
        start = end = 0
        for span in sorted(self._spans):
            at, bits = span * _SPAN, self._spans[span]
            while bits:
                zeros = (bits & -bits).bit_length() - 1
                bits >>= zeros
                ones = (bits ^ (bits + 1)).bit_length() - 1
                bits >>= ones
                if at + zeros != end:
                    if end > start:
                        yield Run(start, end - start)
                    start = at + zeros
                at = end = at + zeros + ones
        if end > start:
            yield Run(start, end - start)

    def gaps(self, start: int, end: int) -> Iterator[Run]:
        """Yield the runs between `start` and `end` that are not in the set."""
        for run in self.runs():
            if min(run.start, end) > start:
                yield Run(start, min(run.start, end) - start)
            start = max(start, run.start + run.length)
        if start < end:
            yield Run(start, end - start)


def _masks(run: Run) -> Iterator[tuple[int, int]]:
    at, end = run.start, run.start + run.length
    while at < end:
        span, low = divmod(at, _SPAN)
        count = min(end - at, _SPAN - low)
        yield span, ((1 << count) - 1) << low
        at += count
