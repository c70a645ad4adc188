"""Who may have which block, and when a freed one may be used again."""

from collections import Counter, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

from backends.volume.root import FIRST_BLOCK
from backends.volume.space.runs import FreeSpace, Run, RunSet, total


def reserve_of(size: int) -> int:
    return max(48, size // 64)


def blocks_for(used: int) -> int:
    """The size of the smallest store that has its reserve and margin free beside these blocks."""
    size = FIRST_BLOCK + used
    while size < (needed := FIRST_BLOCK + used + reserve_of(size) * 3 // 2):
        size = needed
    return size


@dataclass(eq=False, slots=True)
class Retirement:
    """Blocks that the root of `epoch` is the first to do without."""

    epoch: int
    runs: list[Run]
    readers: int = 0
    """Openings that still read them."""
    holds: Sequence[RunSet] = ()
    """What removed snapshots kept, which is let go with them."""
    last_read: int = -1
    """The newest pin when a reader last left, which may be that of a read that it had begun."""


class Blocks:
    """Every block is in the tree's use, free, lent to a writer, retired and waiting, or kept.

    A block is kept, instead of becoming free, for as long as a held root uses it.
    """

    def __init__(self, size: int, free: list[Run]) -> None:
        self.free = FreeSpace(free)
        self.reserve = reserve_of(size)
        """Blocks kept back for the tree, so that a full store can still commit a deletion."""
        self.lent = RunSet()
        self.kept = RunSet()
        self.waiting = 0
        """Retired blocks that only commits stand between and release."""
        self._size = size
        self._held: list[RunSet] = []
        self._retired: deque[Retirement] = deque()
        self._still_read: set[Retirement] = set()
        self._pins: Counter[int] = Counter()

    @property
    def holding(self) -> bool:
        return bool(self._held)

    @property
    def letting_go(self) -> bool:
        """Whether commits alone would end a hold. What that would free is not in `coming`."""
        return any(retirement.holds for retirement in self._retired)

    @property
    def unsettled(self) -> bool:
        return bool(self.waiting) or self.letting_go

    @property
    def coming(self) -> int:
        """The blocks that commits alone would make free."""
        return total(self.unheld(self.waiting_runs()))

    def waiting_runs(self) -> list[Run]:
        return [run for r in self._retired if not r.readers for run in r.runs]

    def start_with(self, unused: Iterable[Run]) -> None:
        """Forget all that is known, but for what is held. The tree uses all but these blocks."""
        for used in (used for retirement in self._retired for used in retirement.holds):
            self.forget(used)
        self.unretire(-1)
        self.free, self.kept = FreeSpace(), RunSet()
        self.release(unused)

    def lend(self, count: int, after: int) -> list[Run]:
        runs = self.free.allocate(count, after)
        for run in runs:
            self.lent.add(run)
        return runs

    def lend_kept(self, run: Run) -> bool:
        """Lend blocks that only held roots use, with their data, if that is true of them all."""
        if self.kept.outside(run):
            return False
        self.kept.remove(run)
        self.lent.add(run)
        return True

    def take_over(self, runs: list[Run]) -> None:
        """Note that lent blocks are now the tree's."""
        for run in runs:
            self.lent.remove(run)

    def give_back(self, runs: list[Run]) -> None:
        """Release lent blocks that no commit came to refer to."""
        self.take_over(runs)
        self.release(runs)

    def release(self, runs: Iterable[Run]) -> None:
        """Free blocks that neither root uses, but for those that are held."""
        for held in self._held:
            runs = list(runs)
            for run in runs:
                for part in held.inside(run):
                    self.kept.add(part)
            runs = [part for run in runs for part in held.outside(run)]
        for run in runs:
            self.free.release(run)

    def retire(self, epoch: int, runs: list[Run], holds: Sequence[RunSet] = ()) -> Retirement:
        self._retired.append(Retirement(epoch, runs, 0, holds))
        self.waiting += total(runs)
        return self._retired[-1]

    def unretire(self, epoch: int) -> None:
        """Forget what was retired after `epoch`, since the commits that did so have failed."""
        while self._retired and self._retired[-1].epoch > epoch:
            self.waiting -= total(self._retired.pop().runs)

    def stop_reading(self, retirement: Retirement) -> None:
        retirement.readers -= 1
        retirement.last_read = max(self._pins, default=-1)
        if not retirement.readers and retirement in self._still_read:
            self._still_read.remove(retirement)
            self._retired.appendleft(retirement)
            self.waiting += total(retirement.runs)

    def pin(self, epoch: int) -> None:
        """Keep everything that this epoch's root, or a later one, refers to. It must be brief."""
        self._pins[epoch] += 1

    def unpin(self, epoch: int) -> None:
        self._pins[epoch] -= 1
        if not self._pins[epoch]:
            del self._pins[epoch]

    def hold(self, used: RunSet) -> None:
        """The set must not change until it is let go."""
        if used:
            self._held.append(used)

    def forget(self, used: RunSet) -> None:
        """End a hold, all of whose blocks some other has."""
        if used:
            self._held.remove(used)

    def let_go(self, used: RunSet) -> None:
        self.forget(used)
        few, many = sorted((used, self.kept), key=lambda runs: len(runs.edges))
        for run in self.unheld([part for each in few for part in many.inside(each)]):
            self.kept.remove(run)
            self.free.release(run)

    def unheld(self, runs: Iterable[Run]) -> list[Run]:
        for held in self._held:
            runs = [part for run in runs for part in held.outside(run)]
        return list(runs)

    def reclaim(self, newest: int) -> None:
        """Release what neither root needs, given the newest root on stable storage."""
        limit = min([newest - 1, *self._pins])
        while self._retired and self._retired[0].epoch <= limit:
            if any(pin <= self._retired[0].last_read for pin in self._pins):
                break
            retirement = self._retired.popleft()
            self.waiting -= total(retirement.runs)
            if retirement.readers:
                self._still_read.add(retirement)
            else:
                self.release(retirement.runs)
            for used in retirement.holds:
                self.let_go(used)

    def retired(self) -> list[Run]:
        return [run for r in (*self._retired, *self._still_read) for run in r.runs]

    def used(self) -> RunSet:
        """The blocks that the tree has, when it has no change that is not sealed."""
        ends = (0, FIRST_BLOCK), (self._size, 1)
        used = RunSet(chain(ends, self.free.pairs(), self.lent, self.kept.pairs(), self.retired()))
        used.edges = used.edges[1:-1]
        return used
