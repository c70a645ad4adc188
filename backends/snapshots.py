"""The public API for snapshots, each of which is the whole store at one commit, read-only."""

import asyncio
import builtins
import json
import re
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import structlog

from backends.access import SYSTEM
from backends.catalog import keys
from backends.catalog.catalog import Catalog
from backends.errors import AlreadyExists, BadName, Damaged, InUse, NoRoom, NotFound, StoreError
from backends.maintenance.snapshots import schedule
from backends.maintenance.snapshots.diff import Change, diff_trees
from backends.maintenance.snapshots.restore import Restored, restore
from backends.maintenance.snapshots.schedule import SnapshotOptions
from backends.namespace.snapshot_paths import SnapshotPaths
from backends.session import Session, paths_of
from backends.volume.eviction import Demand, Eviction
from backends.volume.page import BLOCK
from backends.volume.reserve import GROWING, OPTIONAL
from backends.volume.snapshot_table import LONGEST_NAME, OWNER_MARK, SnapshotKind, SnapshotRecord
from backends.volume.snapshot_view import SnapshotVolume
from backends.volume.tree.walk import read_block

S = TypeVar("S")

log = structlog.get_logger()

_NAME = re.compile(rf"[A-Za-z0-9][A-Za-z0-9._-]{{0,{LONGEST_NAME - 1}}}")
_AUTO_PREFIX = "auto-"
_TEND_INTERVAL = 60
_CACHE = 2 * 2**20
_EVICTIONS = keys.setting("store.evicted")
_WEEK = 7 * 24 * 3600


@dataclass(frozen=True, slots=True)
class Snapshot:
    """A description of one snapshot."""

    name: str
    taken: int
    """When it was taken, in nanoseconds from 1970, UTC."""
    automatic: bool
    """Automatic snapshots are evicted when a change needs their space."""
    frees: int = 0
    """The bytes that removing it, and no other, would free."""
    account: str | None = None
    """The account whose removal or restore it was taken for, unless it was the store's own."""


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
        self._committer = catalog.volume.snapshots
        self._last_name = "", 0
        """The stem of the last name that was made up, and its number."""
        self._saved_evictions: tuple[Eviction, ...] = ()
        self._tend_lock = asyncio.Lock()
        self._task: asyncio.Task[None] | None = None

    @property
    def names(self) -> builtins.list[str]:
        """The snapshots' names, oldest first."""
        return [record.name for record in self._volume.snapshot_table.records]

    async def list(self, sizes: bool = True) -> builtins.list[Snapshot]:
        """Return the snapshots, oldest first. Without `sizes`, read nothing: `frees` is 0."""
        committer = self._committer
        found = await committer.sizes() if sizes else dict.fromkeys(await committer.records(), 0)
        return [self._describe(record, blocks * BLOCK) for record, blocks in found.items()]

    async def evicted(self, since: float | None = None) -> builtins.list[Eviction]:
        """Return the evictions since a Unix time, or else in the last week, oldest first."""
        now = time.time()  # A clock that was fast may have dated some in the future.
        since = now - _WEEK if since is None else since
        return [each for each in self._committer.evictions if since <= each.time <= now]

    async def take(self, name: str | None = None) -> Snapshot:
        """Take a snapshot that lasts until `remove`. Its default name is the time, in UTC."""
        if name is not None and not _NAME.fullmatch(name):
            raise BadName(
                f"{name[:80]!r} cannot be a snapshot's name: use up to {LONGEST_NAME} letters, "
                "digits, dots, hyphens and underscores, starting with a letter or a digit."
            )
        if name and name.lower().startswith(_AUTO_PREFIX):
            raise BadName(f"Only an automatic snapshot's name may start with {_AUTO_PREFIX!r}.")
        return self._describe(await self._take(SnapshotKind.NAMED, Demand(SYSTEM), name))

    async def take_automatic(self, session: Session | None = None) -> Snapshot | None:
        """Take a snapshot before a removal. It belongs to the session's account, if any.

        Return None if `snapshots` is unset, or if none fits without evicting another account's.
        """
        if self._options:
            owner = paths_of(session).caller.user if session else SYSTEM
            with suppress(NoRoom, InUse):
                record = await self._take(
                    SnapshotKind.PRECAUTION, Demand(owner, spares_others=True)
                )
                await self._remove_expired()
                return self._describe(record)
        return None

    async def remove(self, name: str) -> None:
        await self._committer.remove([record := await self._find(name)])
        self._catalog.audit.record("snapshot", name=record.name, detail="removed")

    async def open(self, name: str) -> S:
        """Return the snapshot as a read-only store, to be closed after use.

        The accounts are the current ones, with the rights that they had then and still have. Once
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
        self,
        name: str,
        path: str | Sequence[str],
        session: Session | None = None,
        *,
        exact: bool = False,
    ) -> Restored:
        """Restore files or trees from a snapshot, under a session's rights and quota.

        A different file that has taken a name stays, as the version before the restored one. Only
        `exact` removes what has come since. What is replaced or removed is first kept in an
        automatic snapshot. Refusals and lack of space are detected before anything changes.
        """
        record, present = await self._find(name), paths_of(session or self._administrator())
        paths = [path] if isinstance(path, str) else path

        async def precaution() -> tuple[str, Catalog]:
            taken = await self._take(SnapshotKind.PRECAUTION, Demand(present.caller.user))
            await stack.enter_async_context(self._committer.protect(taken))
            return taken.name, self._catalog_of(taken)

        async with AsyncExitStack() as stack:
            await stack.enter_async_context(self._committer.protect(record))
            view = self._catalog_of(record), present.caller, present.depth, present.confine
            past = SnapshotPaths(*view, self._catalog)
            done = await restore(past, present, paths, exact, precaution)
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
                if schedule.is_due(self._options, await self._committer.records(), when):
                    await self._take(SnapshotKind.PERIODIC, Demand(spares_others=True), now=now)
                await self._remove_expired()
            except StoreError as error:
                log.warning("no automatic snapshot could be taken", cause=str(error))

    async def load(self) -> None:
        """Read the record of earlier evictions. `Store.open` calls this."""
        with suppress(Damaged, ValueError, TypeError):
            saved = await self._catalog.read(partial(self._catalog.get_long, _EVICTIONS))
            self._saved_evictions = tuple(map(Eviction._make, json.loads(saved or "[]")))
            self._committer.evictions.extend(self._saved_evictions)

    def start(self) -> None:
        self._task = asyncio.create_task(self._tend_forever())

    async def stop(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])
            await self._save_evictions()

    async def _tend_forever(self) -> None:
        while True:
            await asyncio.sleep(_TEND_INTERVAL)
            await self.tend()
            await self._save_evictions()

    async def _save_evictions(self) -> None:
        """Keep the latest evictions in a setting, for `load` to find after a restart."""
        if (evictions := tuple(self._committer.evictions)) != self._saved_evictions:
            put = partial(self._catalog.put_long, _EVICTIONS, json.dumps(evictions).encode())
            with suppress(StoreError):  # The next minute tries again.
                await self._catalog.change(put, OPTIONAL)
                self._saved_evictions = evictions

    async def _take(
        self, kind: SnapshotKind, demand: Demand, name: str | None = None, now: int | None = None
    ) -> SnapshotRecord:
        self._volume.require_writable()
        taken, reserve = time.time_ns() if now is None else now, self._volume.reserve
        choose = partial(self._choose_name, kind, demand.account, taken, name)
        spare_records = 0
        if kind is SnapshotKind.PRECAUTION:
            spare_records = schedule.records_needed(self._options, self._committer.table.records)
        find_space = reserve.space_finder(GROWING, demand)
        take = partial(self._committer.take, kind, taken, choose, demand)
        while isinstance(result := await take(reserve.floor(GROWING), spare_records), int):
            await find_space(result)
        if kind is not SnapshotKind.PERIODIC:
            self._catalog.audit.record("snapshot", name=result.name, detail="taken")
        return result

    def _choose_name(
        self, kind: SnapshotKind, owner: int | None, taken: int, name: str | None
    ) -> str:
        """Return `name` if it is free, or without one make up a name from the time and owner."""
        names = {each.lower() for each in self.names}
        if name:
            if name.lower() in names:
                raise AlreadyExists(f"There is already a snapshot {name}; choose another name.")
            return name
        stamp = time.strftime("%Y-%m-%d-%H%M%S", time.gmtime(taken // 10**9))
        stem = stamp if kind is SnapshotKind.NAMED else _AUTO_PREFIX + stamp
        suffix = "" if owner in (None, SYSTEM) else f"{OWNER_MARK}{owner}"
        # An undo that names a snapshot which has gone must not find another under that name.
        number = self._last_name[1] + 1 if self._last_name[0] == stem else 1
        while (made := stem + f"-{number}" * (number > 1) + suffix) in names:
            number += 1
        self._last_name = stem, number
        return made

    async def _remove_expired(self) -> None:
        expired = schedule.expired(self._options, await self._committer.records())
        if unneeded := [r for r in expired if r.epoch not in self._committer.in_use]:
            with suppress(InUse, NoRoom):
                await self._committer.remove(unneeded)

    async def _find(self, name: str) -> SnapshotRecord:
        for record in await self._committer.records():
            if record.name.lower() == name.lower():
                return record
        gone = " An automatic one lasts only while it is among the newest, and there is room."
        raise NotFound(
            f"There is no snapshot {name!r}; `fsgate snapshot list` shows those that there are."
            + gone * name.startswith(_AUTO_PREFIX)
        )

    def _catalog_of(self, record: SnapshotRecord) -> Catalog:
        return Catalog(SnapshotVolume(self._volume, record, _CACHE), self._catalog.ledger)

    def _describe(self, record: SnapshotRecord, frees: int = 0) -> Snapshot:
        owner = record.owner
        account = self._catalog.ledger.name_of(owner) if owner and owner != SYSTEM else None
        return Snapshot(record.name, record.taken, record.automatic, frees, account)
