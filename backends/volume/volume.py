"""The volume: the B+tree on its disks, with atomic changes that are committed in batches.

Operations on the tree are plain functions that run on the event loop from start to finish, so
they need no locks. One that cannot finish yet is undone, and run again when it can.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from functools import partial
from typing import TypeVar

import structlog

from backends.errors import DeviceError, ReadOnly, StoreError, StoreFull
from backends.volume.commit import Batches, Write, write_commit
from backends.volume.condition import REPAIRABLE, Condition, Reason
from backends.volume.device import Device
from backends.volume.eviction import Demand
from backends.volume.mirror.disks import Disks
from backends.volume.page import BLOCK, NOWHERE, Node
from backends.volume.reserve import FREEING, GROWING, PinnedRoot, Reserve
from backends.volume.root import FIRST_BLOCK, Root
from backends.volume.scan.freelist import allocate_free_list, compute_free_space
from backends.volume.snapshot_commit import SnapshotCommitter
from backends.volume.snapshot_table import SnapshotTable, load_table, read_table
from backends.volume.space.allocator import Allocator, Retirement
from backends.volume.space.runs import Run, each_block, runs_of
from backends.volume.startup import recover
from backends.volume.threads import Progress, in_thread
from backends.volume.tree.btree import PageMiss, Tree
from backends.volume.tree.walk import ExtentFinder, read_block, read_node_now, read_nodes

T = TypeVar("T")

log = structlog.get_logger()

COMMITS_TO_CLOSE = 3
"""Two commits release every retired block, and a third saves the free list."""

_LARGEST_BATCH = 4096
"""The most blocks that may wait in memory for a commit."""
_MARGIN = 1.5
"""File data leaves this multiple of the reserve free, so a file that fills the store can close."""


class Wait(Exception):
    """Raised by an operation that should be run again once `until()` has been awaited."""

    def __init__(self, until: Callable[[], Awaitable[object]]) -> None:
        self.until = until


class Volume:
    """An open block store. Read its tree with `run`, and modify the tree with `change`."""

    def __init__(
        self,
        disks: Disks,
        root: Root,
        extent_of: ExtentFinder,
        cache: int,
        interval: float | None,
    ) -> None:
        self.disks = disks
        self.root = root
        """The newest root on stable storage."""
        self.tree = Tree(root.tree, max(cache // BLOCK, 16), partial(read_node_now, disks))
        self.blocks = Allocator(disks.blocks, [])
        self.snapshots = SnapshotCommitter(self)
        self.reserve = Reserve(self.blocks, self.tree, self.snapshots, self.settle)
        self.next_id = root.next_id
        self.condition = Condition()
        if disks.read_only:
            self.condition.add(Reason.OPENED_TO_READ, "it was opened to be read.")
        self.commits = 0
        self.rollbacks = 0
        self.closing = False
        self.maintenance_lock = asyncio.Lock()
        """Held by a check, a repair or a backup."""
        self.progress = Progress()
        self.extent_of = extent_of
        self._free_space_known = False
        self._free_list: list[Run] = []
        """The blocks that store the saved free list, until a commit supersedes it."""
        self._interval = interval
        self._loop = asyncio.get_running_loop()
        self._workers = ThreadPoolExecutor(8, "store-io")
        self._commit_thread = ThreadPoolExecutor(1, "store-commit")
        self._pinned_io: set[asyncio.Future[None]] = set()
        self._batches = batches = Batches(interval, self._write_batch)
        self.durable, self.flush, self.unwritten = batches.durable, batches.flush, batches.unwritten

    @classmethod
    async def open(
        cls,
        devices: Sequence[Device],
        extent_of: ExtentFinder,
        cache: int,
        interval: float | None,
        read_only: bool = False,
    ) -> "Volume":
        """Open a volume that owns the devices: it closes them when it closes or fails to open."""
        disks = Disks(devices, read_only)
        try:
            root = await asyncio.to_thread(disks.load_root)
            volume = cls(disks, root, extent_of, cache, interval)
        except BaseException:
            disks.close()
            raise
        try:
            await volume._recover()
        except BaseException:
            await volume._shut_down()
            raise
        return volume

    async def close(self) -> None:
        """Refuse further changes, commit what is left, and record free space for a quick start."""
        self.closing = True
        try:
            await asyncio.to_thread(self._workers.shutdown)  # Aborted writers give back blocks.
            if self.needs_closing_commit:
                await self._commit()
                await self._commit()
                self.blocks.reclaim(self.root.epoch)
                if saved := allocate_free_list(self.blocks):
                    root = self.root._replace(epoch=self.root.epoch + 1, free_list=saved[0])
                    await self._write(saved[1], root)
        except StoreFull as error:
            log.warning("free space will be worked out at the next start", cause=str(error))
            if self._interval is not None and self.read_only:
                raise
        finally:
            await self._shut_down()

    @property
    def needs_closing_commit(self) -> bool:
        """Whether closing has anything to record."""
        return bool(self._batches.last or (self.commits and not self.read_only))

    @property
    def snapshot_table(self) -> SnapshotTable:
        return self.snapshots.table

    @property
    def next_epoch(self) -> int:
        """The epoch of the commit that will include a change made now."""
        return self.root.epoch + (2 if self._batches.sealed else 1)

    def io(self, work: Callable[[], T]) -> asyncio.Future[T]:
        """Run brief blocking work in a thread. No block now in use is reused until it is done."""
        epoch, unpinned = self.root.epoch, self._loop.create_future()

        def unpin() -> None:
            self.blocks.unpin(epoch)
            self._pinned_io.remove(unpinned)
            unpinned.set_result(None)

        done = self.background(work, unpin)
        self.blocks.pin(epoch)
        self._pinned_io.add(unpinned)
        return done

    def background(
        self, work: Callable[[], T], then: Callable[[], None] = lambda: None
    ) -> asyncio.Future[T]:
        """Run blocking work in a thread. Unlike with `io`, the caller must `hold` what is read."""
        return in_thread(self._loop, self._workers, work, then)

    async def run(self, operation: Callable[[], T]) -> T:
        """Run an operation atomically. Any changes that it makes join the next commit, if any."""
        fetched: list[tuple[Tree, bytes, Node]] = []  # A snapshot also reads the present tree.
        while True:
            try:
                result = operation()
            except PageMiss as missing:
                self.tree.undo()
                nodes = await self.io(partial(read_nodes, self.disks, missing.pointers))
                fetched += [(missing.tree, *each) for each in nodes.items()]
            except Wait as wait:
                self.tree.undo()
                await wait.until()
            except BaseException:
                self.tree.undo()
                raise
            else:
                self.tree.keep()
                self.tree.trim_cache()
                return result
            for tree, pointer, node in fetched:
                tree.remember(pointer, node)

    async def change(
        self, operation: Callable[[], T], spare: float = GROWING, account: int | None = None
    ) -> T:
        """Run an operation and schedule its commit; await `durable` to know that it is committed.

        An operation that grows the tree must leave the fraction `spare` of the reserve free. This
        does not yield once the operation has run, so the caller can update its own state to match.
        If room is short, the snapshots of `account` are the first to be evicted.
        """
        find_space = self.reserve.space_finder(spare, Demand(account))

        def guarded() -> T:
            self.require_writable()
            if self._interval is not None and spare > FREEING:
                self.disks.mirror.require_room()  # Once it is acknowledged, it cannot be refused.
            if self.tree.dirty + self._batches.open.staged > _LARGEST_BATCH:
                raise Wait(self.commit)
            if self._batches.overdue():
                raise Wait(self._batches.catch_up)
            dirty, replaced = self.tree.dirty, len(self.tree.replaced)
            result = operation()
            if needed := self.reserve.blocks_needed(spare, dirty, replaced):
                raise Wait(partial(find_space, needed))
            return result

        result = await self.run(guarded)
        self._batches.open.urgent |= spare <= FREEING
        self._batches.note_change()
        return result

    @asynccontextmanager
    async def durable_changes(self) -> AsyncIterator[None]:
        """Wait once, on exit, for all changes made in the context. Raise if any was rolled back."""
        rollbacks = self.rollbacks
        yield
        await self.durable()
        if self.rollbacks != rollbacks:
            self.require_writable()
            raise StoreFull("The disk beneath the store filled, and part of the change was lost.")

    async def commit(self, amend: Callable[[Root, list[Write]], Root] | None = None) -> None:
        """Write a new root, even if nothing has changed. See `Batch.amend`."""
        self.require_writable()
        self._batches.open.amend = amend or self._batches.open.amend
        await self._commit()

    async def settle(self) -> None:
        """Commit until both roots agree, which releases every block that has been retired."""
        if self.blocks.unsettled or self.tree.dirty or self._batches.sealed or self._free_list:
            await self.commit()
            await self.displace_older_root()

    async def displace_older_root(self) -> None:
        """Commit, to release blocks that only the older root uses. May wait for reads to end."""
        await self.commit()
        if self.blocks.unsettled and self._pinned_io:
            await asyncio.wait(self._pinned_io)
        self.blocks.reclaim(self.root.epoch)

    @property
    def read_only(self) -> bool:
        """Whether changes are refused. `condition` has the reasons."""
        return bool(self.condition.reasons)

    def require_writable(self) -> None:
        self.condition.require_writable()
        if self.closing:
            raise ReadOnly("The store is read-only: it is being closed.")

    @property
    def all_committed(self) -> bool:
        """Whether no change awaits a commit, and no writer has borrowed blocks."""
        return not (self.blocks.lent or self._batches.last)

    async def resume(self) -> None:
        """Note that a device is back, and write a root over any that a failed commit left."""
        if self.condition.reasons <= {Reason.DEVICE_LOST, Reason.COMMIT_FAILED}:
            root = self.root._replace(epoch=self.root.epoch + 1)
            await self._write([], root)
            self.root = root
            self.condition.clear(Reason.COMMIT_FAILED)
        self.condition.clear(Reason.DEVICE_LOST)

    async def borrow(self, count: int, demand: Demand, after: int = -1) -> list[Run]:
        """Allocate blocks for file data. The caller owns them until `adopt` or `give_back`."""
        self.require_writable()
        find_space = self.reserve.space_finder(GROWING, demand)
        while count > self.lendable:
            await find_space(count + self.reserve.floor(_MARGIN))
        return self.blocks.lend(count, after)

    @property
    def capacity(self) -> int:
        """The number of blocks available for file data in an empty volume."""
        return self.disks.blocks - FIRST_BLOCK - self.reserve.floor(_MARGIN)

    @property
    def lendable(self) -> int:
        """The number of blocks available for file data now."""
        return self.reserve.left - self.reserve.floor(_MARGIN)

    def adopt(self, runs: list[Run], writes: list[Write]) -> None:
        """Record that a change now refers to borrowed blocks, and add `writes` to its commit."""
        self.blocks.end_loan(runs)
        self._batches.open.add(runs, writes)

    @property
    def staging(self) -> bool:
        """Whether any file's data is waiting for a commit to write it."""
        return self._batches.staging

    def retire(self, runs: list[Run]) -> Retirement:
        """Record that a change no longer refers to these blocks, so they can later be freed."""
        return self.blocks.retire(self.next_epoch, runs)

    def on_rollback(self, undo: Callable[[], None]) -> None:
        """Have `undo` called if the change just made fails to commit."""
        self._batches.open.undo.append(undo)

    def on_commit(self, step: Callable[[], object]) -> None:
        """Have `step` called once the change just made is on stable storage."""
        self._batches.open.outcome().add_done_callback(lambda done: done.exception() or step())

    @asynccontextmanager
    async def hold(
        self,
        evictable: bool = False,
        on_hold: Callable[[], None] = lambda: None,
        snapshots: bool = False,
    ) -> AsyncIterator[PinnedRoot]:
        """Commit pending changes, and keep that root readable on disk until the context ends.

        Only the root's blocks are held, plus its snapshots' if `snapshots` is set. A deletion with
        no other room waits for the context to end or, if the hold is `evictable`, takes the blocks
        and marks the root evicted. `on_hold` is called at the instant the root is held.
        """
        taken: list[PinnedRoot] = []

        def observe(root: Root) -> None:
            blocks = self.blocks
            free = blocks.free.runs() if self._free_space_known else None
            free_list = [] if self._batches.sealed else self._free_list
            retired = [*blocks.retired(), *blocks.kept, *free_list]
            held = blocks.used(), evictable, self.snapshot_table, snapshots
            taken.append(PinnedRoot(root, free, retired, blocks.lent.count, *held))
            self.reserve.hold(taken[0])
            on_hold()

        observers = self._batches.open.observers
        try:
            if self._batches.last:
                observers.append(observe)
                await self.commit()
            else:
                observe(self.root)
            yield taken[0]
        finally:
            if taken:
                self.reserve.release_hold(taken[0])
            else:
                observers.remove(observe)

    @asynccontextmanager
    async def frozen(self, message: str) -> AsyncIterator[None]:
        """Commit pending changes, and refuse further ones while a repair runs in the context.

        Raise `ReadOnly` if the volume is read-only for a reason that a repair does not cure.
        """
        self.condition.require_writable(ignoring=REPAIRABLE)
        self.condition.add(Reason.REPAIRING, message)
        try:
            await self.flush()
            yield
        finally:
            self.condition.clear(Reason.REPAIRING)

    async def replace_tree(self, tree: bytes, next_id: int, snapshots: bytes) -> None:
        """While `frozen`, point both roots at a tree and snapshot table already on the disks."""
        disks, old = self.disks, self.disks.root  # The repair may have written roots itself.
        root = Root(old.identity, old.epoch + 2, disks.blocks, max(next_id, self.next_id), tree)
        root = root._replace(format=old.format, snapshots=snapshots)

        def write() -> tuple[list[Run], SnapshotTable]:
            free = compute_free_space(disks, root, self.extent_of)
            read = partial(read_block, disks)
            table = load_table(read, *read_table(read, root), root, self.extent_of)
            disks.flush()
            disks.save_root(root._replace(epoch=old.epoch + 1))
            disks.save_root(root)
            return free, table

        try:
            free, table = await self.io(write)
        except BaseException:
            self.rollbacks += 1
            self.condition.add(Reason.REPAIR_CUT_SHORT, "a repair was cut short. Start it again.")
            raise
        self.root, self.next_id = root, root.next_id
        self._free_list, self._free_space_known = [], True
        self.tree.reset(tree)
        self.snapshots.install(table)
        self.blocks.start_with(free)
        self.condition.clear(Reason.UNRECOVERED)
        self.commits += 2
        self.rollbacks += 1

    async def _recover(self) -> None:
        """Load free space and snapshots. On failure turn read-only, so files can be copied out."""
        try:
            try:
                found = await self.io(partial(recover, self.disks, self.root, self.extent_of))
            finally:  # Snapshots are needed most when the current tree is damaged.
                await self._load_snapshot_table()
            self.blocks.start_with(found.free)
            self._free_list, self._free_space_known = found.free_list, True
            if not found.free_list and not self.read_only:
                await self.commit()  # Displaces the older root, whose blocks now count as free.
        except (DeviceError, StoreFull) as error:
            self.condition.add(Reason.UNRECOVERED, f"it could not be recovered. {error}")

    async def _load_snapshot_table(self) -> None:
        if self.root.snapshots != NOWHERE:
            read = partial(read_block, self.disks)
            table = await self.io(partial(read_table, read, self.root))
            self.snapshots.install(SnapshotTable(*table))
            self.snapshots.install(
                await self.io(partial(load_table, read, *table, self.root, self.extent_of))
            )

    async def _shut_down(self) -> None:
        self.condition.add(Reason.CLOSED, "it has been closed.")
        self._batches.stop_timer()

        def finish() -> None:
            self._workers.shutdown()
            self._commit_thread.shutdown()
            self.disks.close()

        await asyncio.to_thread(finish)

    async def _commit(self) -> None:
        self.condition.require_writable()
        self._batches.open.urgent = True
        self._batches.start()
        await self._batches.open.outcome()

    async def _write_batch(self) -> None:
        batch = self._batches.open
        try:
            root, writes = self._seal()
            # With an interval the changes are acknowledged already, so the commit must not fail.
            urgent = self._interval is not None or (batch.urgent and not batch.staged)
            await self._write(writes, root, urgent)
        except Exception as error:
            self._roll_back(error)
            return
        self.root, self._batches.sealed, self.tree.unwritten = root, None, {}
        self.commits += 1
        self._free_list = []
        self.blocks.reclaim(root.epoch)
        batch.finish()

    def _seal(self) -> tuple[Root, list[Write]]:
        batch, count = self._batches.open, self.tree.balance()
        if count > self.blocks.free.blocks:
            raise StoreFull("The store is too full to record this change; raise its `size`.")
        runs = self.blocks.free.allocate(count)
        batch.taken += runs
        tree, pages, replaced = self.tree.seal(each_block(runs))
        self.retire(runs_of(replaced) + self._free_list)
        root = self.root._replace(
            epoch=self.root.epoch + 1,
            blocks=self.disks.blocks,
            next_id=self.next_id,
            tree=tree,
            free_list=NOWHERE,
        )
        root = batch.amend(root, pages) if batch.amend else root
        self._batches.seal()
        for observe in batch.observers:
            observe(root)
        return root, [*batch.writes.items(), *pages]

    def _write(self, writes: list[Write], root: Root, urgent: bool = True) -> asyncio.Future[None]:
        work = partial(write_commit, self.disks, writes, self.root, root, urgent)
        return in_thread(self._loop, self._commit_thread, work)

    def _roll_back(self, error: Exception) -> None:
        """Revert to the last root. Turn read-only, unless a full disk lost nothing acknowledged."""
        batches = self._batches.abandon()
        self.rollbacks += 1
        self.tree.reset(self.root.tree)
        self.blocks.unretire(self.root.epoch)
        message = f"a commit failed. {error} Mend the cause, and start it again."
        if self._interval is not None:
            self.condition.add(Reason.WORK_LOST, message)
        elif not isinstance(error, StoreFull):
            self.condition.add(Reason.COMMIT_FAILED, message)
        log.error("commit failed", cause=str(error), read_only=self.read_only)
        kind = type(error) if isinstance(error, StoreError) else DeviceError
        for batch in batches:
            for undo in reversed(batch.undo):
                undo()
            self.blocks.release(batch.taken)
            batch.finish(partial(kind, str(error)))
