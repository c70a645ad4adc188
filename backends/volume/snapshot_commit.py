"""Adding snapshots to the table and taking them out, each in one commit."""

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
    Kept,
    Shelf,
    Why,
    chain,
    chain_length,
    encode_table,
    encode_used,
    read_used,
    shelf_of,
    used_by,
)
from backends.volume.space.runs import Run, RunSet, each_block, total
from backends.volume.tree.walk import read_block
from backends.volume.volume import Volume

log = structlog.get_logger()


class Keeper:
    """The table changes one step at a time, and whoever has the turn may read its chains."""

    def __init__(self, volume: Volume) -> None:
        self._volume, self._blocks, self._room = volume, volume.blocks, volume.room
        self._read = partial(read_block, volume.disks)
        self._turn = asyncio.Lock()
        volume.room.give_way = self.give_way

    async def records(self) -> tuple[Kept, ...]:
        """Those that are on stable storage."""
        async with self._turn:
            return self._room.shelf.records

    @asynccontextmanager
    async def needing(self, record: Kept) -> AsyncIterator[None]:
        """Keep a snapshot from giving way or being removed, until the context ends."""
        async with self._turn:
            self._room.shelf.require(record)
            self._room.needed[record.epoch] += 1
        try:
            yield
        finally:
            self._room.needed -= Counter([record.epoch])

    async def take(self, why: Why, taken: int, choose_name: Callable[[], str]) -> Kept:
        """`choose_name` sees the table as it is about to be changed, and may refuse by raising."""
        search = self._room.search(GROWING)
        while True:
            async with self._turn:
                name = choose_name()
                crowded = len(self._room.shelf.records) >= MOST_SNAPSHOTS
                if not crowded and not (needed := await self._commit(why, name, taken)):
                    return self._room.shelf.records[-1]
            if not crowded:
                await search(needed)
            elif not await self.give_way(lambda: len(self._room.shelf.records) >= MOST_SNAPSHOTS):
                raise InUse(f"A store may have {MOST_SNAPSHOTS} snapshots; remove one first.")

    async def remove(self, doomed: Collection[Kept]) -> None:
        """On return, what they alone kept is free."""
        async with self._turn:
            for record in doomed:
                if record.epoch in self._room.needed:
                    raise InUse(f"A restore is using the snapshot {record.name}; try again later.")
            await self._remove(doomed)

    async def give_way(self, still_short: Callable[[], bool]) -> bool:
        """Remove the oldest automatic snapshot if need be. Say whether there is hope."""
        async with self._turn:
            if not still_short():
                return True
            if oldest := self._room.yielding[:1]:
                log.warning("an automatic snapshot has given way", snapshot=oldest[0].name)
                await self._remove(oldest)
            return bool(oldest)

    async def sizes(self) -> dict[Kept, int]:
        """How many blocks each snapshot alone keeps from being free."""
        async with self._turn:
            records, root = self._room.shelf.records, self._volume.root
            dead = [*self._blocks.kept.pairs(), *self._blocks.retired()]

            def count() -> dict[Kept, int]:
                lists, unused = [self._used(record, root) for record in records], RunSet(dead)
                sizes = dict.fromkeys(records, 0)
                for index, run in _unshared(lists):
                    sizes[records[index]] += total(unused.inside(run))
                return sizes

            return await self._volume.background(count)

    async def could_yield(self) -> int:
        """The blocks that would be free if every snapshot that may give way did."""
        async with self._turn:
            staying = [r for r in self._room.shelf.records if r not in self._room.yielding]
            held = (await self._shelf_of(staying)).held
            return sum(total(held.outside(run)) for run in self._blocks.kept)

    def _used(self, record: Kept, root: Root) -> RunSet:
        try:
            return read_used(self._read, record, root)[0]
        except DeviceError:
            return used_by(self._read, record.tree, self._volume.extent_of)[0]

    async def _shelf_of(self, records: list[Kept]) -> Shelf:
        old, root = self._room.shelf, self._volume.root

        gather = partial(shelf_of, self._read, records, old.table, root, self._volume.extent_of)
        try:
            return await self._volume.background(gather)
        except DeviceError:  # What a damaged one keeps is not known, so nothing can be let go.
            return Shelf(tuple(records), old.table, old.held, old.named)

    async def _remove(self, doomed: Collection[Kept]) -> None:
        self._volume.require_writable()
        epochs = {record.epoch for record in doomed}
        while epochs & {record.epoch for record in self._room.shelf.records}:
            old = self._room.shelf  # A repair may yet replace it.
            rest = await self._shelf_of([r for r in old.records if r.epoch not in epochs])
            for last_chance in False, True:
                if self._room.shelf is not old or not await self._commit_table(rest):
                    break
                if last_chance:
                    raise self._room.refusal()
                await self._volume.settle()
            await self._volume.displace()

    async def _commit(self, why: Why, name: str, taken: int) -> int:
        """Add the store as it is at the next commit. Return the room that this lacks, if any."""

        def amend(root: Root, writes: list[Write]) -> Root | int:
            old, used = self._room.shelf, self._blocks.used()
            record = Kept(root.epoch, root.next_id, taken, root.tree, bytes(16), why, name)
            runs = encode_used(used)
            needed = chain_length(runs) + chain_length(encode_table([*old.records, record]))
            if (needed := needed + self._room.floor(GROWING)) > self._blocks.free.blocks:
                return needed
            pointer, own = self._place(runs, writes)
            for run in own:
                used.add(run)
            held = RunSet(chained(old.held.pairs(), used.pairs()))
            named = (
                old.named if record.automatic else RunSet(chained(old.named.pairs(), used.pairs()))
            )
            records = (*old.records, record._replace(used=pointer))
            return self._shelve(root, writes, Shelf(records, old.table, held, named), grown=True)

        return await self._amend(amend)

    async def _commit_table(self, shelf: Shelf) -> int:
        old = self._room.shelf

        def amend(root: Root, writes: list[Write]) -> Root | int:
            needed = chain_length(encode_table(shelf.records))
            if needed > self._blocks.free.blocks or self._room.shelf is not old:
                return max(needed, 1)
            return self._shelve(root, writes, shelf, grown=False)

        return await self._amend(amend)

    async def _amend(self, amend: Callable[[Root, list[Write]], Root | int]) -> int:
        """A commit is shared, so it goes ahead even if the table cannot go with it."""
        lacking = 0

        def step(root: Root, writes: list[Write]) -> Root:
            nonlocal lacking
            result = amend(root, writes)
            lacking = result if isinstance(result, int) else 0
            return root if isinstance(result, int) else result

        committing = asyncio.ensure_future(self._volume.commit(step))
        try:
            await asyncio.shield(committing)
        finally:  # The turn is kept until the table is settled, one way or the other.
            await asyncio.gather(committing, return_exceptions=True)
        return lacking

    def _shelve(self, root: Root, writes: list[Write], shelf: Shelf, grown: bool) -> Root:
        blocks, room, old = self._blocks, self._room, self._room.shelf
        pointer, table = self._place(encode_table(shelf.records), writes)
        room.shelf = new = Shelf(shelf.records, RunSet(table), shelf.held, shelf.named)
        blocks.hold(new.table)
        blocks.hold(new.held)
        if grown:  # The new set has all the old, so nothing is let go.
            blocks.forget(old.held)
        blocks.retire(root.epoch, [], [old.table] if grown else [old.table, old.held])

        def undo() -> None:
            room.shelf = old
            if grown:
                blocks.hold(old.held)
            blocks.let_go(new.held)
            blocks.let_go(new.table)

        self._volume.on_rollback(undo)
        return root._replace(format=SNAPSHOT_FORMAT, snapshots=pointer)

    def _place(self, data: bytes, writes: list[Write]) -> tuple[bytes, list[Run]]:
        """Have the commit write a chain. Its blocks are kept, so they must then be held."""
        runs = self._blocks.free.allocate(chain_length(data))
        places = each_block(runs)

        def place(page: bytes) -> int:
            writes.append((next(places), page))
            return writes[-1][0]

        for run in runs:
            self._blocks.kept.add(run)
        return chain(data, place), runs


def _unshared(sets: list[RunSet]) -> Iterator[tuple[int, Run]]:
    """The runs that are in only one of the sets, each with that one's index."""
    toggles: dict[int, int] = {}
    for index, each in enumerate(sets):
        for edge in each.edges:
            toggles[edge] = toggles.get(edge, 0) ^ 1 << index
    inside = 0
    for start, end in pairwise(sorted(toggles)):
        inside ^= toggles[start]
        if inside.bit_count() == 1:
            yield inside.bit_length() - 1, Run(start, end - start)
