"""How much of the reserve a change may use, and what is done before one is refused for room."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from backends.errors import StoreFull
from backends.volume.root import FIRST_BLOCK, Root
from backends.volume.snapshot_table import Kept, Shelf
from backends.volume.space.allocator import Blocks
from backends.volume.space.runs import Run, RunSet, gaps, runs_of, total
from backends.volume.tree.btree import Tree

# The share of the reserve that a change must leave free, if it takes more pages than it gives
# back. One that does not is never refused: it can have the whole reserve until it is committed.
GROWING = 1.0
OPTIONAL = 0.75
"""For what can be done without: nothing gives way to it."""
FREEING = 0.625
ADMINISTERING = 0.375

_SETTLINGS = 3
_NAMES_SHOWN = 10


@dataclass(eq=False)
class Moment:
    """A committed root that is being held, and where the blocks that it does not need were."""

    root: Root
    free: list[Run] | None
    """None if damage kept free space from being worked out."""
    retired: list[Run]
    lent: int
    used: RunSet = field(default_factory=RunSet)
    gives_way: bool = False
    shelf: Shelf = field(default_factory=Shelf)
    holds_snapshots: bool = False
    """Without this, one of its snapshots may be removed while it is being read."""
    still_has: Callable[[Kept], bool] = lambda record: True
    """Whether that has not happened yet. Any thread may ask."""
    lost: bool = False
    """Set when it has given way. Whatever was read of it since then means nothing."""

    def of_snapshot(self, record: Kept, used: RunSet | None) -> "Moment":
        """The moment that a snapshot keeps, given its list of blocks if that can be read."""
        free = None if used is None else gaps(used, FIRST_BLOCK, self.root.blocks)
        return Moment(record.as_root(self.root), free, [], 0)

    @property
    def held(self) -> list[RunSet]:
        return [self.used, self.shelf.table, *[self.shelf.held] * self.holds_snapshots]


class Room:
    def __init__(self, blocks: Blocks, tree: Tree, settle: Callable[[], Awaitable[None]]) -> None:
        """`settle` commits until every block that has been retired is released."""
        self._blocks = blocks
        self._tree = tree
        self._settle = settle
        self._moments: dict[Moment, asyncio.Event] = {}
        self.shelf = Shelf()
        self.needed: Counter[int] = Counter()
        """By epoch, the snapshots that must not give way just now."""
        self.give_way: Callable[[Callable[[], bool]], Awaitable[bool]] | None = None
        """Removes the oldest of `yielding`, if the given test says that room is still short."""

    @property
    def left(self) -> int:
        """The blocks that the next commit leaves free."""
        return self._blocks.free.blocks - self._tree.dirty

    @property
    def yielding(self) -> list[Kept]:
        """The snapshots that would give way, oldest first."""
        return [r for r in self.shelf.records if r.automatic and r.epoch not in self.needed]

    @property
    def attainable(self) -> int:
        """The blocks that are not free, and would be before a change was refused."""
        blocks, named = self._blocks, self.shelf.named
        if not self.yielding:
            return blocks.coming
        waiting = RunSet(blocks.waiting_runs())
        if not named:
            return blocks.kept.count + waiting.count
        return sum(total(named.outside(run)) for run in (*blocks.kept, *waiting))

    def floor(self, spare: float) -> int:
        return int(self._blocks.reserve * spare)

    def has(self, spare: float, blocks: int = 0) -> bool:
        return self.left - blocks > self.floor(spare)

    def lacks(self, spare: float, dirty: int, replaced: int) -> int:
        """The room that a change needs, or 0 if it has that, given the tree's counts before it."""
        if self.left >= (floor := self.floor(spare)):
            return 0
        taken = self._tree.dirty - dirty
        if taken > total(self._blocks.unheld(runs_of(self._tree.replaced[replaced:]))):
            return taken + floor
        return taken if self.left < 0 else 0

    def hold(self, moment: Moment) -> None:
        moment.still_has = lambda record: self.shelf.has(record)
        for used in moment.held:
            self._blocks.hold(used)
        self._moments[moment] = asyncio.Event()

    def let_go(self, moment: Moment) -> None:
        if ended := self._moments.pop(moment, None):
            for used in moment.held:
                self._blocks.let_go(used)
            ended.set()

    def search(self, spare: float) -> Callable[[int], Awaitable[None]]:
        """A function that takes the next step towards so many free blocks, or raises `StoreFull`.

        A change that frees or administers is not refused while others' turns, a check or a backup
        are in its way; nor is any change while an automatic snapshot is.
        """
        settlings, urgent = 0, spare <= FREEING

        async def step(needed: int) -> None:
            nonlocal settlings
            coming = self._blocks.unheld(runs_of(self._tree.replaced))
            enough = self.left + self._blocks.coming + total(coming) >= needed
            hopeful = enough or self._blocks.letting_go
            yielding = spare != OPTIONAL and self.yielding
            if not settlings or (hopeful and (urgent or settlings < _SETTLINGS)):
                settlings += 1
                await self._settle()
            elif yielding and self.give_way and self._snapshots_are_in_the_way():
                settlings = 1
                await self.give_way(lambda: self.left < needed)
            elif (urgent or yielding) and self._moments:
                await self._outlast()
            else:
                raise self.refusal()

        return step

    def refusal(self) -> StoreFull:
        if names := [record.name for record in self.shelf.records if not record.automatic]:
            more = f" and {len(names) - _NAMES_SHOWN} more" * (len(names) > _NAMES_SHOWN)
            return StoreFull(
                "The store is full, and what is deleted takes room for as long as a snapshot has "
                f"it; remove a snapshot ({', '.join(names[:_NAMES_SHOWN])}{more}), "
                "or raise the store's `size`."
            )
        if self._moments and self._blocks.kept:
            return StoreFull(
                "The store is full until a check or a backup has finished; try again then."
            )
        return StoreFull("The store is full; delete something, or raise its `size`.")

    def _snapshots_are_in_the_way(self) -> bool:
        """Whether they keep more than their own lists that no check or backup keeps too."""
        runs = list(self._blocks.kept) if self._moments else []
        for used in (used for moment in self._moments for used in moment.held):
            runs = [part for run in runs for part in used.outside(run)]
        return not self._moments or total(runs) > 2 * len(self.shelf.records)

    async def _outlast(self) -> None:
        moment = max(self._moments, key=lambda moment: moment.gives_way)
        if moment.gives_way:
            moment.lost = True
            self.let_go(moment)
        else:
            await self._moments[moment].wait()
