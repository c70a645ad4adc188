"""Who may have which block, and when a freed one may be used again."""

from collections import Counter, deque
from dataclasses import dataclass

from backends.volume.root import FIRST_BLOCK
from backends.volume.space import FreeSpace, Run


def reserve_of(total: int) -> int:
    return max(48, total // 64)


def blocks_for(used: int) -> int:
    """The size of the smallest store that has its reserve and margin free beside these blocks."""
    total = FIRST_BLOCK + used
    while total < (needed := FIRST_BLOCK + used + reserve_of(total) * 3 // 2):
        total = needed
    return total


@dataclass(eq=False, slots=True)
class Retirement:
    """Blocks that the root of `epoch` is the first to do without."""

    epoch: int
    runs: list[Run]
    readers: int = 0
    """Openings that still read them."""


class Blocks:
    """Every block is in the tree's use, free, lent to a writer, or retired and waiting."""

    def __init__(self, total: int, free: list[Run]) -> None:
        self.free = FreeSpace(free)
        self.reserve = reserve_of(total)
        """Blocks kept back for the tree, so that a full store can still commit a deletion."""
        self.lent = 0
        self.waiting = 0
        """Retired blocks that only commits stand between and reuse."""
        self._retired: deque[Retirement] = deque()
        self._still_read: set[Retirement] = set()
        self._pins: Counter[int] = Counter()

    def lend(self, count: int, after: int) -> list[Run]:
        runs = self.free.allocate(count, after)
        self.lent += count
        return runs

    def give_back(self, runs: list[Run]) -> None:
        """Free lent blocks that no commit came to refer to."""
        for run in runs:
            self.lent -= run.length
            self.free.release(run)

    def retire(self, epoch: int, runs: list[Run]) -> Retirement:
        self._retired.append(Retirement(epoch, runs))
        self.waiting += sum(run.length for run in runs)
        return self._retired[-1]

    def unretire(self, epoch: int) -> None:
        """Forget what was retired after `epoch`, since the commits that did so have failed."""
        while self._retired and self._retired[-1].epoch > epoch:
            self.waiting -= sum(run.length for run in self._retired.pop().runs)

    def stop_reading(self, retirement: Retirement) -> None:
        retirement.readers -= 1
        if not retirement.readers and retirement in self._still_read:
            self._still_read.remove(retirement)
            self._retired.appendleft(retirement)
            self.waiting += sum(run.length for run in retirement.runs)

    def pin(self, epoch: int) -> None:
        """Keep everything that this epoch's root, or a later one, refers to."""
        self._pins[epoch] += 1

    def unpin(self, epoch: int) -> None:
        self._pins[epoch] -= 1
        if not self._pins[epoch]:
            del self._pins[epoch]

    def reclaim(self, newest: int) -> None:
        """Free what neither root needs, given the newest root on stable storage."""
        limit = min([newest - 1, *self._pins])
        while self._retired and self._retired[0].epoch <= limit:
            retirement = self._retired.popleft()
            self.waiting -= sum(run.length for run in retirement.runs)
            if retirement.readers:
                self._still_read.add(retirement)
            else:
                for run in retirement.runs:
                    self.free.release(run)

    def retired(self) -> list[Run]:
        return [run for r in (*self._retired, *self._still_read) for run in r.runs]
