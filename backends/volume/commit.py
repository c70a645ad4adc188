"""A commit: the changes that share one, when it is due, and how it reaches the disks."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from math import inf

from backends.errors import DeviceError, StoreFull
from backends.volume.mirror.disks import Disks
from backends.volume.page import BLOCK
from backends.volume.root import Root
from backends.volume.space.runs import Run

Write = tuple[int, bytes]
"""A block's number, and the data from there on."""


@dataclass(eq=False)
class Batch:
    """The changes that share one commit."""

    wanted: bool = False
    due: bool = False
    """Whether it is to be written as soon as the commit before it has been."""
    deadline: float = inf
    """With an interval, when its first change must have reached stable storage."""
    writes: dict[int, bytes] = field(default_factory=dict)
    staged: int = 0
    """How many blocks are in `writes`."""
    taken: list[Run] = field(default_factory=list)
    """The blocks that are free again if it fails."""
    undo: list[Callable[[], None]] = field(default_factory=list)
    amend: Callable[[Root, list[Write]], Root] | None = None
    """Changes the table of snapshots: it is given the new root, and may add to what is written."""
    observers: list[Callable[[Root], None]] = field(default_factory=list)
    _waiters: list[asyncio.Future[None]] = field(default_factory=list)

    def add(self, runs: list[Run], writes: list[Write]) -> None:
        self.taken += runs
        self.writes.update(writes)
        self.staged += sum(len(data) for _, data in writes) // BLOCK

    def outcome(self) -> asyncio.Future[None]:
        """A future of the caller's own, so that cancelling it disturbs no one else."""
        self._waiters.append(asyncio.get_running_loop().create_future())
        return self._waiters[-1]

    def finish(self, failure: Callable[[], Exception] | None = None) -> None:
        for waiter in self._waiters:
            if not waiter.done():
                waiter.set_exception(failure()) if failure else waiter.set_result(None)


class Batches:
    """The batch that changes are joining, the one that is being written, and when each goes."""

    def __init__(self, interval: float | None, write: Callable[[], Awaitable[None]]) -> None:
        """`write` must `seal` the open batch and commit it, or else `abandon` both."""
        self.open = Batch()
        self.sealed: Batch | None = None
        self._interval = interval
        self._write = write
        self._loop = asyncio.get_running_loop()
        self._writer: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None

    @property
    def last(self) -> Batch | None:
        """The one after whose commit nothing is left to write, if anything is."""
        return self.open if self.open.wanted else self.sealed

    @property
    def staging(self) -> bool:
        return bool(self.open.writes or (self.sealed and self.sealed.writes))

    def unwritten(self, block: int) -> bytes | None:
        """The data that an unfinished commit will write from this block on."""
        data = self.open.writes.get(block)
        return self.sealed.writes.get(block) if self.sealed and not data else data

    def note_change(self) -> None:
        if self._interval is None:
            self.start()
        elif not self.open.wanted:
            # The other half of the interval is for the commit itself.
            self.open.wanted, self.open.deadline = True, self._loop.time() + self._interval
            self._timer = self._loop.call_later(self._interval / 2, self.start)

    def start(self) -> None:
        """Write the open batch as soon as the one before it is done."""
        self.open.wanted = self.open.due = True
        self.stop_timer()
        if not self._writer:
            self._writer = self._loop.create_task(self._write_those_due())

    def stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def seal(self) -> None:
        self.sealed, self.open = self.open, Batch()

    def abandon(self) -> list[Batch]:
        """Start afresh, and return those that were under way, the newest first."""
        batches = [self.open, *filter(None, [self.sealed])]
        self.open, self.sealed = Batch(), None
        self.stop_timer()
        return batches

    def overdue(self) -> bool:
        """Whether one more change would put more than the interval's work at risk."""
        deadline = min(self.open.deadline, (self.sealed or self.open).deadline)
        return self._interval is not None and self._loop.time() > deadline

    async def catch_up(self) -> None:
        """Wait for the oldest changes that are not yet committed."""
        if not self.sealed:
            self.start()
        await (self.sealed or self.open).outcome()

    async def durable(self) -> None:
        """Wait until every change so far is as safe as `sync` promises."""
        if self._interval is None and (batch := self.last):
            await batch.outcome()

    async def flush(self) -> None:
        """Wait until every change so far is on stable storage, whatever `sync` says."""
        if self.open.wanted:
            self.start()
        if batch := self.last:
            await batch.outcome()

    async def _write_those_due(self) -> None:
        while self.open.due:
            await self._write()
        self._writer = None


def write_commit(disks: Disks, writes: list[Write], old: Root, new: Root) -> None:
    """New blocks, a flush, the root, a flush. This blocks."""
    stretches: list[tuple[int, list[bytes]]] = []
    end = None
    for block, data in sorted(writes):
        if block != end:
            stretches.append((block, []))
        stretches[-1][1].append(data)
        end = block + len(data) // BLOCK
    for block, parts in stretches:
        disks.write(block, b"".join(parts))
    if stretches or new.tree != old.tree:
        disks.flush()
    try:
        disks.save_root(new)
    except StoreFull as error:  # The root may or may not be there, so there is no going on.
        raise DeviceError(str(error)) from error
