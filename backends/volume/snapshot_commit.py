"""Adding snapshots to the snapshot table and removing them, each in one commit."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Callable, Collection, Iterator
from contextlib import asynccontextmanager
from functools import partial
from itertools import chain as chained
from itertools import pairwise

import structlog

from backends.errors import DeviceError, InUse
from backends.volume.commit import Write
from backends.volume.reserve import GROWING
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
    load_table,
    read_used,
    used_by,
)
from backends.volume.space.runs import Run, RunSet, each_block, total
from backends.volume.tree.walk import read_block
from backends.volume.volume import Volume

log = structlog.get_logger()


class SnapshotCommitter:
    """Changes the snapshot table, one change at a time. Its lock also guards block list reads."""

    def __init__(self, volume: Volume) -> None:
        self._volume, self._blocks, self._reserve = volume, volume.blocks, volume.reserve
        self._read = partial(read_block, volume.disks)
        self._lock = asyncio.Lock()
        volume.reserve.evict_snapshot = self.evict_snapshot

    async def records(self) -> tuple[SnapshotRecord, ...]:
        """Return the records of the snapshots that are on stable storage."""
        async with self._lock:
            return self._reserve.snapshot_table.records

    @asynccontextmanager
    async def protect(self, record: SnapshotRecord) -> AsyncIterator[None]:
        """Protect a snapshot from eviction and removal, until the context ends."""
        async with self._lock:
            self._reserve.snapshot_table.require(record)
            self._reserve.snapshots_in_use[record.epoch] += 1
        try:
            yield
        finally:
            self._reserve.snapshots_in_use -= Counter([record.epoch])

    async def take(
        self, kind: SnapshotKind, taken: int, choose_name: Callable[[], str]
    ) -> SnapshotRecord:
        """Take a snapshot. `choose_name` is called under the lock, and may raise to refuse."""
        find_space = self._reserve.space_finder(GROWING)
        while True:
            async with self._lock:
                name = choose_name()
                at_limit = len(self._reserve.snapshot_table.records) >= MOST_SNAPSHOTS
                if not at_limit and not (needed := await self._commit_snapshot(kind, name, taken)):
                    return self._reserve.snapshot_table.records[-1]
            if not at_limit:
                await find_space(needed)
            elif not await self.evict_snapshot(
                lambda: len(self._reserve.snapshot_table.records) >= MOST_SNAPSHOTS
            ):
                raise InUse(f"A store may have {MOST_SNAPSHOTS} snapshots; remove one first.")

    async def remove(self, removing: Collection[SnapshotRecord]) -> None:
        """Remove snapshots, and free the blocks that only they kept. Raise `InUse` if protected."""
        async with self._lock:
            for record in removing:
                if record.epoch in self._reserve.snapshots_in_use:
                    raise InUse(f"A restore is using the snapshot {record.name}; try again later.")
            await self._remove(removing)

    async def evict_snapshot(self, still_short: Callable[[], bool]) -> bool:
        """If `still_short()`, evict the oldest automatic snapshot. Return True if worth a retry."""
        async with self._lock:
            if not still_short():
                return True
            if oldest := self._reserve.evictable_snapshots[:1]:
                log.warning("an automatic snapshot has given way", snapshot=oldest[0].name)
                await self._remove(oldest)
            return bool(oldest)

    async def sizes(self) -> dict[SnapshotRecord, int]:
        """Return, for each snapshot, the number of blocks that removing only it would free."""
        async with self._lock:
            records, root = self._reserve.snapshot_table.records, self._volume.root
            dead = [*self._blocks.kept.pairs(), *self._blocks.retired()]

            def count() -> dict[SnapshotRecord, int]:
                lists, unused = [self._used(record, root) for record in records], RunSet(dead)
                sizes = dict.fromkeys(records, 0)
                for index, run in _unshared(lists):
                    sizes[records[index]] += total(unused.inside(run))
                return sizes

            return await self._volume.background(count)

    async def evictable_blocks(self) -> int:
        """Return the number of blocks that removing every evictable snapshot would free."""
        async with self._lock:
            staying = [
                r
                for r in self._reserve.snapshot_table.records
                if r not in self._reserve.evictable_snapshots
            ]
            held = (await self._table_of(staying)).held
            return sum(total(held.outside(run)) for run in self._blocks.kept)

    def _used(self, record: SnapshotRecord, root: Root) -> RunSet:
        try:
            return read_used(self._read, record, root)[0]
        except DeviceError:
            return used_by(self._read, record.tree, self._volume.extent_of)[0]

    async def _table_of(self, records: list[SnapshotRecord]) -> SnapshotTable:
        old, root = self._reserve.snapshot_table, self._volume.root

        gather = partial(load_table, self._read, records, old.table, root, self._volume.extent_of)
        try:
            return await self._volume.background(gather)
        except DeviceError:  # A damaged snapshot's blocks are unknown, so release nothing.
            return SnapshotTable(tuple(records), old.table, old.held, old.named)

    async def _remove(self, removing: Collection[SnapshotRecord]) -> None:
        self._volume.require_writable()
        epochs = {record.epoch for record in removing}
        while epochs & {record.epoch for record in self._reserve.snapshot_table.records}:
            old = self._reserve.snapshot_table  # A repair may yet replace it.
            rest = await self._table_of([r for r in old.records if r.epoch not in epochs])
            for last_chance in False, True:
                if self._reserve.snapshot_table is not old or not await self._commit_table(rest):
                    break
                if last_chance:
                    raise self._reserve.full_error()
                await self._volume.settle()
            await self._volume.displace_older_root()

    async def _commit_snapshot(self, kind: SnapshotKind, name: str, taken: int) -> int:
        """Snapshot the next commit. Return 0, or the free blocks needed if there are too few."""

        def amend(root: Root, writes: list[Write]) -> Root | int:
            old, used = self._reserve.snapshot_table, self._blocks.used()
            record = SnapshotRecord(
                root.epoch, root.next_id, taken, root.tree, bytes(16), kind, name
            )
            runs = encode_used(used)
            needed = chain_length(runs) + chain_length(encode_table([*old.records, record]))
            if (needed := needed + self._reserve.floor(GROWING)) > self._blocks.free.blocks:
                return needed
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
        old = self._reserve.snapshot_table

        def amend(root: Root, writes: list[Write]) -> Root | int:
            needed = chain_length(encode_table(new_table.records))
            if needed > self._blocks.free.blocks or self._reserve.snapshot_table is not old:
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

        committing = asyncio.ensure_future(self._volume.commit(step))
        try:
            await asyncio.shield(committing)
        finally:  # Even if cancelled, keep the lock until the commit succeeds or fails.
            await asyncio.gather(committing, return_exceptions=True)
        return lacking

    def _write_table(
        self, root: Root, writes: list[Write], new_table: SnapshotTable, grown: bool
    ) -> Root:
        blocks, reserve, old = self._blocks, self._reserve, self._reserve.snapshot_table
        pointer, table = self._write_chain(encode_table(new_table.records), writes)
        reserve.snapshot_table = new = SnapshotTable(
            new_table.records, RunSet(table), new_table.held, new_table.named
        )
        blocks.hold(new.table)
        blocks.hold(new.held)
        if grown:  # The new set includes the old, so no block is freed.
            blocks.forget(old.held)
        blocks.retire(root.epoch, [], [old.table] if grown else [old.table, old.held])

        def undo() -> None:
            reserve.snapshot_table = old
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


def _unshared(sets: list[RunSet]) -> Iterator[tuple[int, Run]]:
    """Yield each run that is in exactly one of the sets, as (that set's index, run)."""
    toggles: dict[int, int] = {}
    for index, each in enumerate(sets):
        for edge in each.edges:
            toggles[edge] = toggles.get(edge, 0) ^ 1 << index
    inside = 0
    for start, end in pairwise(sorted(toggles)):
        inside ^= toggles[start]
        if inside.bit_count() == 1:
            yield inside.bit_length() - 1, Run(start, end - start)
