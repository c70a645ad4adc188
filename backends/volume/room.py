"""How much of the reserve a change may use, and what is done before one is refused for room."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from backends.errors import StoreFull
from backends.volume.blocks import Blocks
from backends.volume.btree import Tree
from backends.volume.root import Root
from backends.volume.space import Run, RunSet, runs_of, total

# The share of the reserve that a change must leave free, if it takes more pages than it gives
# back. One that does not is never refused: it can have the whole reserve until it is committed.
GROWING = 1.0
OPTIONAL = 0.75
"""For what can be done without: nothing gives way to it."""
FREEING = 0.625
ADMINISTERING = 0.375

_SETTLINGS = 3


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
    lost: bool = False
    """Set when it has given way. Whatever was read of it since then means nothing."""


class Room:
    def __init__(self, blocks: Blocks, tree: Tree, settle: Callable[[], Awaitable[None]]) -> None:
        """`settle` commits until every block that has been retired is released."""
        self._blocks = blocks
        self._tree = tree
        self._settle = settle
        self._moments: dict[Moment, asyncio.Event] = {}

    @property
    def left(self) -> int:
        """The blocks that the next commit leaves free."""
        return self._blocks.free.blocks - self._tree.dirty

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
        self._blocks.hold(moment.used)
        self._moments[moment] = asyncio.Event()

    def let_go(self, moment: Moment) -> None:
        if ended := self._moments.pop(moment, None):
            self._blocks.let_go(moment.used)
            ended.set()

    def search(self, urgent: bool) -> Callable[[int], Awaitable[None]]:
        """A function that takes the next step towards so many free blocks, or raises `StoreFull`.

        An `urgent` change is not refused while others' turns, a check or a backup are in its way.
        """
        settlings = 0

        async def step(needed: int) -> None:
            nonlocal settlings
            coming = self._blocks.unheld(runs_of(self._tree.replaced))
            hopeful = self.left + self._blocks.coming + total(coming) >= needed
            if not settlings or (hopeful and (urgent or settlings < _SETTLINGS)):
                settlings += 1
                await self._settle()
            elif urgent and self._moments:
                await self._outlast()
            else:
                raise StoreFull(self._refusal())

        return step

    async def _outlast(self) -> None:
        moment = max(self._moments, key=lambda moment: moment.gives_way)
        if moment.gives_way:
            moment.lost = True
            self.let_go(moment)
        else:
            await self._moments[moment].wait()

    def _refusal(self) -> str:
        if self._moments and self._blocks.kept:
            return "The store is full until a check or a backup has finished; try again then."
        return "The store is full; delete something, or raise its `size`."
