"""The owner of the snapshot table, which adds, removes and evicts snapshots, each in one commit."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable
from contextlib import asynccontextmanager
from functools import partial
from itertools import chain as chained
from typing import Protocol, TypeVar

import structlog

from backends.errors import DeviceError, InUse, StoreFull
from backends.volume.commit import Write
from backends.volume.eviction import Demand, Eviction, SharedBlocks, eviction_order
from backends.volume.mirror.disks import Disks
from backends.volume.root import SNAPSHOT_FORMAT, Root
from backends.volume.snapshot_table import (
    MOST_SNAPSHOTS,
    SnapshotKind,
    SnapshotRecord,
    SnapshotTable,
    chain,
    chain_length,
    encode_table,
    encode_used,
    kept_by,
)
from backends.volume.space.allocator import Allocator
from backends.volume.space.runs import Run, RunSet, each_block, total
from backends.volume.threads import run_to_end
from backends.volume.tree.walk import ExtentFinder, read_block

T = TypeVar("T")

log = structlog.get_logger()

_EVICTIONS_REMEMBERED = 100


class Committing(Protocol):
    """What a `SnapshotCommitter` needs of the volume that it belongs to."""

    disks: Disks
    root: Root
    blocks: Allocator
    extent_of: ExtentFinder

    def background(self, work: Callable[[], T]) -> Awaitable[T]: ...
    def on_rollback(self, undo: Callable[[], None]) -> None: ...
    def require_writable(self) -> None: ...
    async def commit(self, amend: Callable[[Root, list[Write]], Root]) -> None: ...
    async def settle(self) -> None: ...
    async def displace_older_root(self) -> None: ...


class SnapshotCommitter:
    """Holds the snapshot table, and makes one change to it at a time.

    Its lock also keeps the snapshots' block lists from being freed while they are read.
    """

    def __init__(self, volume: Committing) -> None:
        self.table = SnapshotTable()
        """The table as of the newest sealed commit. Only this class assigns it."""
        self.in_use: Counter[int] = Counter()
        """Use counts, by epoch, of the snapshots that must not be evicted or removed now."""
        self.evictions: deque[Eviction] = deque(maxlen=_EVICTIONS_REMEMBERED)
        """The latest evictions, oldest first."""
        self._volume, self._blocks = volume, volume.blocks
        self._lock = asyncio.Lock()

    def install(self, table: SnapshotTable) -> None:
        """Adopt a table that is already on the disks, at start-up or after a repair.

        Call it before `Allocator.start_with`, which works out the kept blocks. Any snapshot that
        the new table lacks is recorded as evicted.
        """
        for old, new in (self.table.table, table.table), (self.table.held, table.held):
            self._blocks.forget(old)
            self._blocks.hold(new)
        before, self.table = self.table.records, table
        self._note_evicted(before)

    async def records(self) -> tuple[SnapshotRecord, ...]:
        """Return the records of the snapshots that are on stable storage."""
        async with self._lock:
            return self.table.records

    def evictable(self, demand: Demand) -> list[SnapshotRecord]:
        """Return the snapshots that may now be evicted for a demand, in the order they would go."""
        return eviction_order([r for r in self.table.records if r.epoch not in self.in_use], demand)

    @asynccontextmanager
    async def protect(self, record: SnapshotRecord) -> AsyncIterator[None]:
        """Protect a snapshot from eviction and removal, until the context ends."""
        async with self._lock:
            self.table.require(record)
            self.in_use[record.epoch] += 1
        try:
            yield
        finally:
            self.in_use -= Counter([record.epoch])

    async def take(
        self,
        kind: SnapshotKind,
        taken: int,
        choose_name: Callable[[], str],
        demand: Demand,
        spare_blocks: int,
        spare_records: int,
    ) -> SnapshotRecord | int:
        """Take a snapshot, and return its record, or else the number of free blocks that it needs.

        `choose_name` is called under the lock, and may raise to refuse. If the table is full, an
        automatic snapshot takes the place of its owner's oldest. Raise `InUse` if there is none.
        """
        async with self._lock:
            name = choose_name()
            if len(self.table.records) + spare_records >= MOST_SNAPSHOTS:
                named = kind is SnapshotKind.NAMED
                order = [r for r in self.evictable(demand) if named or r.owner == demand.account]
                if not order:
                    raise InUse(f"A store may have {MOST_SNAPSHOTS} snapshots; remove one first.")
                await self._evict(order[:1])
            needed = await self._commit_snapshot(kind, name, taken, spare_blocks)
            return needed or self.table.records[-1]

    async def remove(self, removing: Collection[SnapshotRecord]) -> None:
        """Remove snapshots, and free the blocks that only they kept. Raise `InUse` if protected."""
        async with self._lock:
            for record in removing:
                if record.epoch in self.in_use:
                    raise InUse(f"A restore is using the snapshot {record.name}; try again later.")
            await self._remove(removing)

    async def make_room(self, demand: Demand, shortfall: Callable[[], int], insist: bool) -> bool:
        """Evict as few snapshots as will free `shortfall()` more blocks, and return True.

        Blocks that only await a commit, or the end of a check or backup, count as freed already.
        If evicting all would not meet the demand, evict none and return False, or with `insist`
        evict the first.
        """
        async with self._lock:
            table, unused = self.table, self._unused()
            blocks = shortfall() - sum(total(table.held.outside(run)) for run in unused)
            if blocks <= 0:
                return True
            if not (order := self.evictable(demand)):
                return False
            shared = await self._shared_blocks(unused)
            victims = await self._volume.background(partial(shared.victims, order, blocks, demand))
            if victims := victims or order[:insist]:
                await self._evict(victims, shared if self.table is table else None)
            return bool(victims)

    async def sizes(self) -> dict[SnapshotRecord, int]:
        """Return, for each snapshot, the number of blocks that removing only it would free."""
        async with self._lock:
            records = self.table.records
            shared = await self._shared_blocks(
                RunSet([*self._blocks.kept, *self._blocks.retired()])
            )
            return await self._volume.background(lambda: {r: shared.freed_by([r]) for r in records})

    async def evictable_blocks(self) -> int:
        """Return the number of blocks that removing every evictable snapshot would free."""
        async with self._lock:
            order = self.evictable(Demand())
            return (await self._shared_blocks(self._unused())).freed_by(order)

    def _unused(self) -> RunSet:
        """Return the blocks that are not free, though neither the tree nor a reader uses them."""
        unused = RunSet(chained(self._blocks.kept.pairs(), self._blocks.waiting_runs()))
        for run in self.table.table:
            unused.remove(run)
        return unused

    async def _shared_blocks(self, unused: RunSet) -> SharedBlocks:
        volume, table, root = self._volume, self.table, self._volume.root

        def blocks_of(record: SnapshotRecord) -> RunSet:
            try:
                return kept_by(partial(read_block, volume.disks), record, root, volume.extent_of)
            except DeviceError:  # A damaged snapshot may need any block that is held for its kind.
                return table.held if record.automatic else table.named

        lists = map(blocks_of, table.records)
        return await volume.background(partial(SharedBlocks, table.records, lists, unused))

    async def _evict(
        self, victims: list[SnapshotRecord], shared: SharedBlocks | None = None
    ) -> None:
        try:
            await self._remove(victims, shared)
        finally:  # The commit goes on even if the caller is cancelled.
            self._note_evicted(victims)

    def _note_evicted(self, records: Iterable[SnapshotRecord]) -> None:
        remaining = {record.epoch for record in self.table.records}
        for record in (record for record in records if record.epoch not in remaining):
            log.info("an automatic snapshot has given way", snapshot=record.name)
            self.evictions.append(Eviction(record.name, time.time()))

    async def _remove(
        self, removing: Collection[SnapshotRecord], shared: SharedBlocks | None = None
    ) -> None:
        """Remove snapshots. Give `shared` if it is known for the current table."""
        self._volume.require_writable()
        epochs = {record.epoch for record in removing}
        while epochs & {record.epoch for record in self.table.records}:
            old = self.table  # A repair may yet replace it.
            shared = shared or await self._shared_blocks(RunSet())
            rest = await self._volume.background(partial(_table_without, old, epochs, shared))
            for last_chance in False, True:
                if self.table is not old or not await self._commit_table(rest):
                    break
                if last_chance:
                    raise StoreFull("The store is too full to remove a snapshot; raise its `size`.")
                await self._volume.settle()
            await self._volume.displace_older_root()
            shared = None

    async def _commit_snapshot(self, kind: SnapshotKind, name: str, taken: int, spare: int) -> int:
        """Snapshot the next commit. Return 0, or the free blocks needed if there are too few."""

        def amend(root: Root, writes: list[Write]) -> Root | int:
            old, used = self.table, self._blocks.used()
            record = SnapshotRecord(
                root.epoch, root.next_id, taken, root.tree, bytes(16), kind, name
            )
            runs = encode_used(used)
            needed = chain_length(runs) + chain_length(encode_table([*old.records, record]))
            if needed + spare > self._blocks.free.blocks:
                return needed + spare
            pointer, own = self._write_chain(runs, writes)
            for run in own:
                used.add(run)
            held = RunSet(chained(old.held.pairs(), used.pairs()))
            named = (
                old.named if record.automatic else RunSet(chained(old.named.pairs(), used.pairs()))
            )
            records = (*old.records, record._replace(used=pointer))
            return self._write_table(
                root, writes, SnapshotTable(records, old.table, held, named), grown=True
            )

        return await self._amend(amend)

    async def _commit_table(self, new_table: SnapshotTable) -> int:
        old = self.table

        def amend(root: Root, writes: list[Write]) -> Root | int:
            needed = chain_length(encode_table(new_table.records))
            if needed > self._blocks.free.blocks or self.table is not old:
                return max(needed, 1)
            return self._write_table(root, writes, new_table, grown=False)

        return await self._amend(amend)

    async def _amend(self, amend: Callable[[Root, list[Write]], Root | int]) -> int:
        """Commit, and return 0 or the blocks that `amend` needs. The shared commit runs anyway."""
        lacking = 0

        def step(root: Root, writes: list[Write]) -> Root:
            nonlocal lacking
            result = amend(root, writes)
            lacking = result if isinstance(result, int) else 0
            return root if isinstance(result, int) else result

        await run_to_end(self._volume.commit(step))  # Keeps the lock until the commit has ended.
        return lacking

    def _write_table(
        self, root: Root, writes: list[Write], new_table: SnapshotTable, grown: bool
    ) -> Root:
        blocks, old = self._blocks, self.table
        pointer, table = self._write_chain(encode_table(new_table.records), writes)
        self.table = new = SnapshotTable(
            new_table.records, RunSet(table), new_table.held, new_table.named
        )
        blocks.hold(new.table)
        blocks.hold(new.held)
        if grown:  # The new set includes the old, so no block is freed.
            blocks.forget(old.held)
        blocks.retire(root.epoch, [], [old.table] if grown else [old.table, old.held])

        def undo() -> None:
            self.table = old
            if grown:
                blocks.hold(old.held)
            blocks.release_hold(new.held)
            blocks.release_hold(new.table)

        self._volume.on_rollback(undo)
        return root._replace(format=SNAPSHOT_FORMAT, snapshots=pointer)

    def _write_chain(self, data: bytes, writes: list[Write]) -> tuple[bytes, list[Run]]:
        """Add a chain of `data` to `writes`. Its blocks become kept, and must then be held."""
        runs = self._blocks.free.allocate(chain_length(data))
        places = each_block(runs)

        def place(page: bytes) -> int:
            writes.append((next(places), page))
            return writes[-1][0]

        for run in runs:
            self._blocks.kept.add(run)
        return chain(data, place), runs


def _table_without(old: SnapshotTable, epochs: set[int], shared: SharedBlocks) -> SnapshotTable:
    records = tuple(record for record in old.records if record.epoch not in epochs)
    named = shared.kept_by(record for record in records if not record.automatic)
    return SnapshotTable(records, old.table, shared.kept_by(records), named)
