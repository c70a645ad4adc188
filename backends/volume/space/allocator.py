"""The block allocator: the state of each block, and when a freed block may be reused."""

from collections import Counter, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

from backends.volume.root import FIRST_BLOCK
from backends.volume.space.runs import FreeSpace, Run, RunSet, total


def reserve_of(size: int) -> int:
    return max(48, size // 64)


def blocks_for(used: int) -> int:
    """Return the size of the smallest store that fits `used` blocks, its reserve and its margin."""
    size = FIRST_BLOCK + used
    while size < (needed := FIRST_BLOCK + used + reserve_of(size) * 3 // 2):
        size = needed
    return size


@dataclass(eq=False, slots=True)
class Retirement:
    """Blocks that are unused from the root of `epoch` on, and are waiting to be freed."""

    epoch: int
    runs: list[Run]
    readers: int = 0
    """The number of openings that still read these blocks."""
    holds: Sequence[RunSet] = ()
    """The holds of removed snapshots, which end when these blocks are released."""
    last_read: int = -1
    """The newest pin when a reader last left. It may belong to a read that is still under way."""


class Allocator:
    """Tracks each block as used by the tree, free, lent to a writer, retired, or kept.

    A block is kept, instead of becoming free, for as long as a pinned root uses it.
    """

    def __init__(self, size: int, free: list[Run]) -> None:
        self.free = FreeSpace(free)
        self.reserve = reserve_of(size)
        """The number of blocks set aside, so that a full store can still commit a deletion."""
        self.lent = RunSet()
        self.kept = RunSet()
        self.waiting = 0
        """The number of retired blocks that need only further commits to be released."""
        self._size = size
        self._held: list[RunSet] = []
        self._retired: deque[Retirement] = deque()
        self._still_read: set[Retirement] = set()
        self._pins: Counter[int] = Counter()

    @property
    def has_holds(self) -> bool:
        return bool(self._held)

    @property
    def releasing_holds(self) -> bool:
        """Whether commits alone would end a hold. `pending_free` omits what that would free."""
        return any(retirement.holds for retirement in self._retired)

    @property
    def unsettled(self) -> bool:
        return bool(self.waiting) or self.releasing_holds

    @property
    def pending_free(self) -> int:
        """The number of blocks that commits alone would free."""
        return total(self.unheld(self.waiting_runs()))

    def waiting_runs(self) -> list[Run]:
        return [run for r in self._retired if not r.readers for run in r.runs]

    def start_with(self, unused: Iterable[Run]) -> None:
        """Reset all but the holds, given the blocks that the tree does not use."""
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
        """Lend kept blocks, with their data intact. Return False unless the whole run is kept."""
        if self.kept.outside(run):
            return False
        self.kept.remove(run)
        self.lent.add(run)
        return True

    def end_loan(self, runs: list[Run]) -> None:
        """Record that these blocks are no longer lent, as when the tree has adopted them."""
        for run in runs:
            self.lent.remove(run)

    def give_back(self, runs: list[Run]) -> None:
        """Release lent blocks that no commit came to refer to."""
        self.end_loan(runs)
        self.release(runs)

    def release(self, runs: Iterable[Run]) -> None:
        """Free blocks that neither root uses. Any that are held become kept instead."""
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
        """Briefly prevent reuse of every block that this epoch's root, or a later one, uses."""
        self._pins[epoch] += 1

    def unpin(self, epoch: int) -> None:
        self._pins[epoch] -= 1
        if not self._pins[epoch]:
            del self._pins[epoch]

    def hold(self, used: RunSet) -> None:
        """Keep these blocks from becoming free. The set must not change until the hold ends."""
        if used:
            self._held.append(used)

    def forget(self, used: RunSet) -> None:
        """End a hold without freeing anything. Use it when another hold covers the same blocks."""
        if used:
            self._held.remove(used)

    def release_hold(self, used: RunSet) -> None:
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
                self.release_hold(used)

    def retired(self) -> list[Run]:
        return [run for r in (*self._retired, *self._still_read) for run in r.runs]

    def used(self) -> RunSet:
        """Return the blocks that the tree uses. Valid only when all its changes are sealed."""
        ends = (0, FIRST_BLOCK), (self._size, 1)
        used = RunSet(chain(ends, self.free.pairs(), self.lent, self.kept.pairs(), self.retired()))
        used.edges = used.edges[1:-1]
        return used
