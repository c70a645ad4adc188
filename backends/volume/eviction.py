"""Choosing which automatic snapshots to evict when room is short. Nothing here does any I/O."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from backends.volume.snapshot_table import SnapshotRecord
from backends.volume.space.runs import Run, RunSet, total


class Demand(NamedTuple):
    """Who needs room, which decides the snapshots that may be evicted to make it."""

    account: int | None = None
    """The token of the account whose change it is, or None for the store's own upkeep."""
    later: int = 0
    """How many more blocks the change is known to need, after those that it now asks for."""
    spares_others: bool = False
    """If True, the snapshots of other accounts are never evicted."""


class Eviction(NamedTuple):
    """The name of a snapshot that was evicted, and when that was, in seconds from 1970."""

    name: str
    time: float


def eviction_order(records: Sequence[SnapshotRecord], demand: Demand) -> list[SnapshotRecord]:
    """Return the snapshots that `demand` may evict, of `records`, which are oldest first.

    The account's own come first, and then the periodic ones. Other accounts' come last, starting
    with the account that has most, so that each one's newest undo goes last of all.
    """
    own, periodic, others = [], [], []
    remaining = Counter(record.owner for record in records)
    for record in (record for record in records if record.automatic):
        if record.owner == demand.account:
            own.append(record)
        elif record.owner is None:
            periodic.append(record)
        elif not demand.spares_others:
            others.append((-remaining[record.owner], record))
            remaining[record.owner] -= 1
    return [*own, *periodic, *(record for _, record in sorted(others))]


class SharedBlocks:
    """Which snapshots keep each block, and so what removing any of them would free.

    Within this class a set of snapshots is an integer, with one bit for each.
    """

    def __init__(
        self, records: Sequence[SnapshotRecord], lists: Iterable[RunSet], unused: RunSet
    ) -> None:
        """`lists` has the blocks that each record keeps, and `unused` those the present has not."""
        self._bits = {record: 1 << index for index, record in enumerate(records)}
        everyone, previous = self._mask(records), set[int]()
        toggles = defaultdict[int, int](int)
        for index, runs in enumerate(lists):  # Most edges are the same in one list as in the next.
            edges = set(runs.edges)
            for edge in edges ^ previous:
                toggles[edge] ^= everyone >> index << index
            previous = edges
        self._runs: list[tuple[Run, int]] = []
        self._unused_by_keepers = Counter[int]()
        keepers = 0
        for start, end in pairwise(sorted(toggles)):
            if keepers := keepers ^ toggles[start]:
                self._runs.append((run := Run(start, end - start), keepers))
                self._unused_by_keepers[keepers] += total(unused.inside(run))

    def kept_by(self, records: Iterable[SnapshotRecord]) -> RunSet:
        """Return the blocks that any of these snapshots keeps."""
        mask = self._mask(records)
        return RunSet(run for run, keepers in self._runs if keepers & mask)

    def freed_by(self, records: Iterable[SnapshotRecord]) -> int:
        """Return how many blocks removing all these snapshots would free."""
        staying = ~self._mask(records)
        return sum(n for keepers, n in self._unused_by_keepers.items() if not keepers & staying)

    def victims(
        self, order: list[SnapshotRecord], blocks: int, demand: Demand
    ) -> list[SnapshotRecord]:
        """Return the snapshots to evict to free `blocks`, or [] if the demand cannot be met.

        Each is spared, from last to first in `order`, if the rest would free enough. But the
        account's own are spared only if no other has to go.
        """
        if self.freed_by(order) < blocks + demand.later:
            return []
        going = order.copy()
        for record in reversed(order):
            if record.owner == demand.account != going[-1].owner:
                break
            if self.freed_by(rest := [each for each in going if each is not record]) >= blocks:
                going = rest
        return going

    def _mask(self, records: Iterable[SnapshotRecord]) -> int:
        return sum(self._bits[record] for record in records)
