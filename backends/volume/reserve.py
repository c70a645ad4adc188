"""The reserve of free blocks: how much a change may use, and how to free space when it is short.

`PinnedRoot` is here too, because the blocks of a pinned root may be what a change is short of.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from backends.errors import StoreFull
from backends.volume.eviction import Demand
from backends.volume.root import FIRST_BLOCK, Root
from backends.volume.snapshot_commit import SnapshotCommitter
from backends.volume.snapshot_table import SnapshotRecord, SnapshotTable
from backends.volume.space.allocator import Allocator
from backends.volume.space.runs import Run, RunSet, gaps, runs_of, total
from backends.volume.tree.btree import Tree

# The fraction of the reserve that a change must leave free, if it takes more pages than it gives
# back. One that does not is never refused: it can have the whole reserve until it is committed.
GROWING = 1.0
OPTIONAL = 0.75
"""For changes that can be skipped. No snapshot or pinned root is evicted for them."""
FREEING = 0.625
ADMINISTERING = 0.375

_SETTLE_ATTEMPTS = 3
_NAMES_SHOWN = 10


@dataclass(eq=False)
class PinnedRoot:
    """A committed root kept readable by `Volume.hold`, and the state of free space at that time."""

    root: Root
    free: list[Run] | None
    """None if damage prevented free space from being computed."""
    retired: list[Run]
    lent: int
    used: RunSet = field(default_factory=RunSet)
    evictable: bool = False
    snapshot_table: SnapshotTable = field(default_factory=SnapshotTable)
    holds_snapshots: bool = False
    """If False, one of this root's snapshots may be removed while it is being read."""
    snapshot_exists: Callable[[SnapshotRecord], bool] = lambda record: True
    """Returns True if the snapshot has not been removed. Any thread may call it."""
    evicted: bool = False
    """Set on eviction. Anything read from this root since then is invalid."""
    awaited: bool = False
    """Set when a deletion has no other room, and waits for this root to be released."""

    def of_snapshot(self, record: SnapshotRecord, used: RunSet | None) -> "PinnedRoot":
        """Return a snapshot as a pinned root. `used` is its block list, or None if unreadable."""
        free = None if used is None else gaps(used, FIRST_BLOCK, self.root.blocks)
        return PinnedRoot(record.as_root(self.root), free, [], 0)

    @property
    def held(self) -> list[RunSet]:
        return [
            self.used,
            self.snapshot_table.table,
            *[self.snapshot_table.held] * self.holds_snapshots,
        ]


class Reserve:
    """Decides whether a change has room, and frees space by committing, evicting or waiting."""

    def __init__(
        self,
        blocks: Allocator,
        tree: Tree,
        snapshots: SnapshotCommitter,
        settle: Callable[[], Awaitable[None]],
    ) -> None:
        """`settle` commits until every block that has been retired is released."""
        self._blocks = blocks
        self._tree = tree
        self._snapshots = snapshots
        self._settle = settle
        self._pinned_roots: dict[PinnedRoot, asyncio.Event] = {}

    @property
    def left(self) -> int:
        """The number of blocks that will be free after the next commit."""
        return self._blocks.free.blocks - self._tree.dirty

    @property
    def reclaimable(self) -> int:
        """The number of blocks that commits and evictions would free before a change is refused."""
        blocks, named = self._blocks, self._snapshots.table.named
        if not self._snapshots.evictable(Demand()):
            return blocks.pending_free
        waiting = RunSet(blocks.waiting_runs())
        if not named:
            return blocks.kept.count + waiting.count
        return sum(total(named.outside(run)) for run in (*blocks.kept, *waiting))

    def floor(self, spare: float) -> int:
        return int(self._blocks.reserve * spare)

    def has_room(self, spare: float, blocks: int = 0) -> bool:
        return self.left - blocks > self.floor(spare)

    def blocks_needed(self, spare: float, dirty: int, replaced: int) -> int:
        """Return the free blocks that a change needs, or 0 if it fits.

        `dirty` and `replaced` are the tree's page counts from before the change.
        """
        if self.left >= (floor := self.floor(spare)):
            return 0
        taken = self._tree.dirty - dirty
        if taken > total(self._blocks.unheld(runs_of(self._tree.replaced[replaced:]))):
            return taken + floor
        return taken if self.left < 0 else 0

    def hold(self, pinned: PinnedRoot) -> None:
        pinned.snapshot_exists = lambda record: self._snapshots.table.has(record)
        for used in pinned.held:
            self._blocks.hold(used)
        self._pinned_roots[pinned] = asyncio.Event()

    def release_hold(self, pinned: PinnedRoot) -> None:
        if ended := self._pinned_roots.pop(pinned, None):
            for used in pinned.held:
                self._blocks.release_hold(used)
            ended.set()

    def space_finder(self, spare: float, demand: Demand) -> Callable[[int], Awaitable[None]]:
        """Return a function that makes one attempt to reach N free blocks, or raises `StoreFull`.

        A change that frees or administers is not refused while other changes, a check or a backup
        are in its way. Nor is any change but an `OPTIONAL` one, if evicting snapshots would make it
        fit. A change that would not fit even then evicts none.
        """
        snapshots, attempts, urgent, may_evict = self._snapshots, 0, spare <= FREEING, False

        async def step(needed: int) -> None:
            nonlocal attempts, may_evict
            patient = urgent or attempts < _SETTLE_ATTEMPTS
            if not attempts or (patient and self._worth_settling(needed)):
                attempts += 1
                return await self._settle()
            may_evict |= spare != OPTIONAL and bool(snapshots.evictable(demand))
            # A deletion needs no free blocks once the pages that it replaces are no snapshot's.
            insist = urgent and not self._pinned_roots
            if may_evict and await snapshots.make_room(demand, lambda: needed - self.left, insist):
                attempts = 1
                if self._worth_settling(needed) or not self._pinned_roots:
                    return None
            elif not (urgent and self._pinned_roots):
                raise self.full_error()
            return await self._evict_or_await_hold()

        return step

    def full_error(self) -> StoreFull:
        if names := [r.name for r in self._snapshots.table.records if not r.automatic]:
            more = f" and {len(names) - _NAMES_SHOWN} more" * (len(names) > _NAMES_SHOWN)
            return StoreFull(
                "The store is full, and what is deleted takes room for as long as a snapshot has "
                f"it; remove a snapshot ({', '.join(names[:_NAMES_SHOWN])}{more}), "
                "or raise the store's `size`."
            )
        if self._pinned_roots and self._blocks.kept:
            return StoreFull(
                "The store is full until a check or a backup has finished; try again then."
            )
        return StoreFull("The store is full; delete something, or raise its `size`.")

    def _worth_settling(self, needed: int) -> bool:
        """Return True if commits alone may bring the free blocks up to `needed`."""
        blocks = self._blocks
        coming = blocks.pending_free + total(blocks.unheld(runs_of(self._tree.replaced)))
        return self.left + coming >= needed or blocks.releasing_holds

    async def _evict_or_await_hold(self) -> None:
        pinned = max(self._pinned_roots, key=lambda pinned: pinned.evictable)
        if pinned.evictable:
            pinned.evicted = True
            self.release_hold(pinned)
        else:
            pinned.awaited = True
            await self._pinned_roots[pinned].wait()
