"""Finding blocks for the pages that a repair writes, if need be in automatic snapshots.

A page that is given a snapshot's block waits in the scan's cache. Only when the whole repair is
known to fit is that snapshot evicted, and the page written. Every call blocks.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice

from backends.errors import StoreFull
from backends.maintenance.damage_scan import DamageScan
from backends.volume.eviction import Demand, eviction_order
from backends.volume.page import block_of, pointer_to
from backends.volume.root import FIRST_BLOCK
from backends.volume.snapshot_table import SnapshotRecord, chain_length, encode_table
from backends.volume.space.blockset import BlockSet
from backends.volume.space.runs import Run, each_block


class RepairSpace:
    """Hands out the free blocks, and then those of each automatic snapshot in turn."""

    def __init__(self, scan: DamageScan, snapshots: Sequence[SnapshotRecord]) -> None:
        self._scan = scan
        self._kept = BlockSet()
        self._evictable = {record: BlockSet() for record in eviction_order(snapshots, Demand())}
        self._supply = self._unkept_blocks()
        self._found: list[int] = []
        """The blocks drawn from `_supply`, of which the first `_allocated` are in use."""
        self._table_blocks = iter(range(count := 2 * chain_length(encode_table(snapshots))))
        """The first blocks are set aside for two tables: one for an eviction, and the final one."""
        self._allocated = count
        self._waiting: list[bytes] = []

    def keep(self, runs: Iterable[Run], snapshot: SnapshotRecord | None = None) -> None:
        """Never write these blocks, unless they are kept only for snapshots that are evicted."""
        kept = self._evictable.get(snapshot, self._kept) if snapshot else self._kept
        for run in runs:
            kept.add(run)

    def allocate(self) -> int:
        self._allocated += 1
        return self._block(self._allocated - 1)

    def write(self, page: bytes, block: int | None = None) -> int:
        """Write a page to an allocated block, by default a new one. Return the block."""
        block = block or self.allocate()
        self._scan.keep_page(pointer := pointer_to(block, page), page)
        if self._holders(block):
            self._waiting.append(pointer)
        else:
            self._scan.disks.write(block, page)
        return block

    def write_table_page(self, page: bytes) -> int:
        if self._holders(block := self._block(next(self._table_blocks))):
            raise _no_room()
        return self.write(page, block)

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """If the work in this context runs out of room, take back the blocks that it was given."""
        allocated, waiting = self._allocated, len(self._waiting)
        try:
            yield
        except StoreFull:
            self._allocated, self._waiting = allocated, self._waiting[:waiting]
            raise

    def to_evict(self) -> set[SnapshotRecord]:
        """Return the snapshots that no root may have by the time `write_waiting` is called."""
        return {record for at in self._waiting for record in self._holders(block_of(at))}

    def write_waiting(self) -> None:
        for pointer in self._waiting:
            self._scan.disks.write(block_of(pointer), self._scan.read_page(pointer))

    def _holders(self, block: int) -> list[SnapshotRecord]:
        return [record for record, kept in self._evictable.items() if kept.count(Run(block, 1))]

    def _block(self, index: int) -> int:
        self._scan.check_cancelled()
        self._found += islice(self._supply, max(index + 1 - len(self._found), 0))
        if index >= len(self._found):
            raise _no_room()
        return self._found[index]

    def _unkept_blocks(self) -> Iterator[int]:
        for evicted in range(len(self._evictable) + 1):
            staying = [self._kept, *list(self._evictable.values())[evicted:]]
            taken = BlockSet(chain.from_iterable(kept.runs() for kept in staying))
            for block in each_block(taken.gaps(FIRST_BLOCK, self._scan.disks.blocks)):
                if not self._kept.add(Run(block, 1)):
                    yield block


def _no_room() -> StoreFull:
    return StoreFull("The store has no room for a new tree; raise its `size` to repair it.")
