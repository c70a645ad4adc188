"""Commits: grouping changes into batches, scheduling each batch, and writing it to the disks."""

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
"""A first block number, and the data to write from that block on."""


@dataclass(eq=False)
class Batch:
    """The changes that share one commit."""

    wanted: bool = False
    due: bool = False
    """Whether to write this batch as soon as the previous commit is done."""
    urgent: bool = False
    """Whether this batch, unless it has file data, may use the room kept back on a full host."""
    deadline: float = inf
    """With a sync interval, the time by which its first change must be on stable storage."""
    writes: dict[int, bytes] = field(default_factory=dict)
    staged: int = 0
    """How many blocks are in `writes`."""
    taken: list[Run] = field(default_factory=list)
    """The blocks to free again if the commit fails."""
    undo: list[Callable[[], None]] = field(default_factory=list)
    amend: Callable[[Root, list[Write]], Root] | None = None
    """A hook that changes the snapshot table: it returns an amended root, and may add writes."""
    observers: list[Callable[[Root], None]] = field(default_factory=list)
    _waiters: list[asyncio.Future[None]] = field(default_factory=list)

    def add(self, runs: list[Run], writes: list[Write]) -> None:
        self.taken += runs
        self.writes.update(writes)
        self.staged += sum(len(data) for _, data in writes) // BLOCK

    def outcome(self) -> asyncio.Future[None]:
        """Return a new future for the commit's result, which the caller may safely cancel."""
        self._waiters.append(asyncio.get_running_loop().create_future())
        return self._waiters[-1]

    def finish(self, failure: Callable[[], Exception] | None = None) -> None:
        for waiter in self._waiters:
            if not waiter.done():
                waiter.set_exception(failure()) if failure else waiter.set_result(None)


class Batches:
    """The commit scheduler. Changes join the `open` batch while the `sealed` one is written."""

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
        """The newest batch that still has to be committed, or None."""
        return self.open if self.open.wanted else self.sealed

    @property
    def staging(self) -> bool:
        return bool(self.open.writes or (self.sealed and self.sealed.writes))

    def unwritten(self, block: int) -> bytes | None:
        """Return the data that a pending commit will write starting at this block, or None."""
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
        """Drop the open and sealed batches, and return them, newest first."""
        batches = [self.open, *filter(None, [self.sealed])]
        self.open, self.sealed = Batch(), None
        self.stop_timer()
        return batches

    def overdue(self) -> bool:
        """Return True if an uncommitted change is older than the sync interval."""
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


def write_commit(disks: Disks, writes: list[Write], old: Root, new: Root, urgent: bool) -> None:
    """Write the new blocks, flush, write the root, and flush again. This blocks."""
    stretches: list[tuple[int, list[bytes]]] = []
    end = None
    for block, data in sorted(writes):
        if block != end:
            stretches.append((block, []))
        stretches[-1][1].append(data)
        end = block + len(data) // BLOCK
    for block, parts in stretches:
        disks.write(block, b"".join(parts), urgent)
    if stretches or new.tree != old.tree:
        disks.flush()
    try:
        disks.save_root(new)
    except StoreFull as error:  # The root may or may not be on disk, so this is fatal.
        raise DeviceError(str(error)) from error
