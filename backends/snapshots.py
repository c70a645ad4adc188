"""The public API for snapshots, each of which is the whole store at one commit, read-only."""

import asyncio
import builtins
import re
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Generic, TypeVar

import structlog

from backends.catalog.catalog import Catalog
from backends.errors import AlreadyExists, BadName, InUse, NoRoom, NotFound, StoreError
from backends.maintenance.snapshots import schedule
from backends.maintenance.snapshots.diff import Change, diff_trees
from backends.maintenance.snapshots.restore import Restored, restore
from backends.maintenance.snapshots.schedule import SnapshotOptions
from backends.namespace.paths import Paths
from backends.session import Session, paths_of
from backends.volume.page import BLOCK
from backends.volume.snapshot_commit import SnapshotCommitter
from backends.volume.snapshot_table import LONGEST_NAME, SnapshotKind, SnapshotRecord
from backends.volume.snapshot_view import SnapshotVolume
from backends.volume.tree.walk import read_block

S = TypeVar("S")

log = structlog.get_logger()

_NAME = re.compile(rf"[A-Za-z0-9][A-Za-z0-9._-]{{0,{LONGEST_NAME - 1}}}")
_AUTO_PREFIX = "auto-"
_TEND_INTERVAL = 60
_CACHE = 2 * 2**20


@dataclass(frozen=True, slots=True)
class Snapshot:
    """A description of one snapshot."""

    name: str
    taken: int
    """When it was taken, in nanoseconds from 1970, UTC."""
    automatic: bool
    """Automatic snapshots are evicted, oldest first, when a change needs their space."""
    frees: int = 0
    """The bytes that removing it, and no other, would free."""


class Snapshots(Generic[S]):
    """Takes, opens, compares and restores snapshots. It checks no privilege. Names ignore case."""

    def __init__(
        self,
        catalog: Catalog,
        options: SnapshotOptions | None,
        administrator: Callable[[], Session],
        open_snapshot: Callable[[SnapshotRecord], Awaitable[S]],
    ) -> None:
        self._catalog, self._volume, self._options = catalog, catalog.volume, options
        self._administrator, self._open_snapshot = administrator, open_snapshot
        self._keeper = SnapshotCommitter(catalog.volume)
        self._tend_lock = asyncio.Lock()
        self._task: asyncio.Task[None] | None = None

    @property
    def names(self) -> builtins.list[str]:
        """The snapshots' names, oldest first."""
        return [record.name for record in self._volume.snapshot_table.records]

    async def list(self, sizes: bool = True) -> builtins.list[Snapshot]:
        """Return the snapshots, oldest first. Without `sizes`, read nothing: `frees` is 0."""
        keeper = self._keeper
        found = await keeper.sizes() if sizes else dict.fromkeys(await keeper.records(), 0)
        return [_snapshot_of(record, blocks * BLOCK) for record, blocks in found.items()]

    async def take(self, name: str | None = None) -> Snapshot:
        """Take a snapshot that lasts until `remove`. Its default name is the time, in UTC."""
        if name is not None and not _NAME.fullmatch(name):
            raise BadName(
                f"{name[:80]!r} cannot be a snapshot's name: use up to {LONGEST_NAME} letters, "
                "digits, dots, hyphens and underscores, starting with a letter or a digit."
            )
        if name and name.lower().startswith(_AUTO_PREFIX):
            raise BadName(f"Only an automatic snapshot's name may start with {_AUTO_PREFIX!r}.")
        return _snapshot_of(await self._take(SnapshotKind.NAMED, name))

    async def take_automatic(self) -> Snapshot | None:
        """Take a snapshot before a removal. Return None if `snapshots` is unset or none fits."""
        if self._options:
            with suppress(NoRoom, InUse):
                record = await self._take(SnapshotKind.PRECAUTION)
                await self._remove_expired()
                return _snapshot_of(record)
        return None

    async def remove(self, name: str) -> None:
        await self._keeper.remove([await self._find(name)])

    async def open(self, name: str) -> S:
        """Return the snapshot as a read-only store, to be closed after use.

        Files keep the access they had in the snapshot, but the accounts are the current ones. Once
        the snapshot has been removed or evicted, calls on that store raise `NotFound`.
        """
        return await self._open_snapshot(await self._find(name))

    async def diff(self, before: str, after: str | None = None) -> builtins.list[Change]:
        """Return the changes from snapshot `before` to `after`, or by default to the present."""
        volume = self._volume
        records = [await self._find(name) for name in (before, after) if name is not None]
        if after is None:
            await volume.flush()
        for record in records:
            volume.snapshot_table.require(record)
        trees = [*(record.tree for record in records), volume.root.tree][:2]
        return await volume.io(partial(diff_trees, partial(read_block, volume.disks), *trees))

    async def restore(
        self, name: str, path: str | Sequence[str], session: Session | None = None
    ) -> Restored:
        """Restore files or trees from a snapshot, under a session's rights and quota.

        Nothing is removed, and what is replaced is first kept in an automatic snapshot. Refusals
        and lack of space are detected before anything changes.
        """
        record, present = await self._find(name), paths_of(session or self._administrator())
        paths = [path] if isinstance(path, str) else path

        async def precaution() -> tuple[str, Catalog]:
            taken = await self._take(SnapshotKind.PRECAUTION)
            await stack.enter_async_context(self._keeper.protect(taken))
            return taken.name, self._catalog_of(taken)

        async with AsyncExitStack() as stack:
            await stack.enter_async_context(self._keeper.protect(record))
            past = Paths(self._catalog_of(record), present.caller, present.depth, present.confine)
            done = await restore(past, present, paths, self._keeper, precaution)
            if done.kept_in:
                await self._remove_expired()
        return done

    async def tend(self, now: int | None = None) -> None:
        """Take a periodic snapshot if one is due, and remove those that have expired.

        An open store does this by itself every minute. `now` overrides the clock, in nanoseconds.
        """
        if not self._options or self._volume.read_only:
            return
        async with self._tend_lock:
            when = time.time_ns() if now is None else now
            try:
                if schedule.is_due(self._options, await self._keeper.records(), when):
                    await self._take(SnapshotKind.PERIODIC, now=now)
                await self._remove_expired()
            except StoreError as error:
                log.warning("no automatic snapshot could be taken", cause=str(error))

    def start(self) -> None:
        if self._options:
            self._task = asyncio.create_task(self._tend_forever())

    async def stop(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def _tend_forever(self) -> None:
        while True:
            await asyncio.sleep(_TEND_INTERVAL)
            await self.tend()

    async def _take(
        self, why: SnapshotKind, name: str | None = None, now: int | None = None
    ) -> SnapshotRecord:
        self._volume.require_writable()
        taken = time.time_ns() if now is None else now

        def choose() -> str:
            names = {each.lower() for each in self.names}
            if name and name.lower() in names:
                raise AlreadyExists(f"There is already a snapshot {name}; choose another name.")
            stamp = time.strftime("%Y-%m-%d-%H%M%S", time.gmtime(taken // 10**9))
            stem = stamp if why is SnapshotKind.NAMED else _AUTO_PREFIX + stamp
            numbered = (stem if n == 1 else f"{stem}-{n}" for n in count(1))
            return name or next(each for each in numbered if each not in names)

        return await self._keeper.take(why, taken, choose)

    async def _remove_expired(self) -> None:
        expired = schedule.expired(self._options, await self._keeper.records())
        if unneeded := [r for r in expired if r.epoch not in self._volume.reserve.snapshots_in_use]:
            with suppress(InUse, NoRoom):
                await self._keeper.remove(unneeded)

    async def _find(self, name: str) -> SnapshotRecord:
        for record in await self._keeper.records():
            if record.name.lower() == name.lower():
                return record
        gone = " An automatic one lasts only while it is among the newest, and there is room."
        raise NotFound(
            f"There is no snapshot {name!r}; `fsgate snapshot list` shows those that there are."
            + gone * name.startswith(_AUTO_PREFIX)
        )

    def _catalog_of(self, record: SnapshotRecord) -> Catalog:
        return Catalog(SnapshotVolume(self._volume, record, _CACHE), self._catalog.ledger)


def _snapshot_of(record: SnapshotRecord, frees: int = 0) -> Snapshot:
    return Snapshot(record.name, record.taken, record.automatic, frees)
