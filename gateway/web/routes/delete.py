"""Routes that delete selected trees and expunge deleted versions, each after a snapshot."""

from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial

from aiohttp import web

from backends import Kind, Removal, Right, Session
from backends.errors import AccessDenied, InUse, NotFound, StoreError
from backends.turns import take_turn
from gateway.locations.base import Location
from gateway.locations.model import Item, Names, Path, resolve
from gateway.operations.remove import remove
from gateway.operations.task_pool import TaskPool
from gateway.web.jobs import Tally, TallyReport
from gateway.web.routes.base import Routes
from gateway.web.routes.files import VersionRequest
from gateway.web.selection import ConsoleStore, Selection


class DeleteRequest(Selection):
    undo: bool = True
    """Whether the user was promised an Undo. If so, nothing is removed that a snapshot lacks."""


class NoUndo(StoreError):
    """No snapshot could be taken."""


@dataclass
class CountResult(Tally):
    older: int = 0
    """The versions that go besides each file's newest."""
    hidden: int = 0
    """The older versions of selected files, which are only soft-deleted."""


@dataclass
class DeleteResult(Tally):
    snapshot: str | None = None
    """The one that was taken first."""
    lapsed: bool = False
    """Whether that had gone by the end."""


class DeleteRoutes(Routes):
    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/api/count", self._count),
            web.post("/api/{verb:delete|purge}", self._remove),
            web.post("/api/expunge", self._expunge),
        ]

    async def _count(self, request: web.Request) -> web.StreamResponse:
        store, census = ConsoleStore(self._logons.session(request), self._accounts), CountResult()

        def counted(versions: list[Item]) -> None:
            census.older += len(versions) - 1
            census.size += sum(item.rough_size for item in versions)

        async def work() -> None:
            names = await _deletable(store, given, census)
            for [item] in names:
                await take_turn()
                if item.version > 1:
                    census.hidden += sum(each.live for each in await store.find(item.path)) - 1
            await remove(store, names, TallyReport(census), dry_run=True, counted=counted)

        with self._jobs.slot(store.session):
            given = await self._logons.form(request, Selection, Selection.largest)
            return await self._jobs.stream_progress(request, census, work)

    async def _remove(self, request: web.Request) -> web.StreamResponse:
        """`purge` expunges the deleted versions of the selected names."""
        store, tally = _UndoableStore(self._logons.session(request), self._accounts), DeleteResult()
        deleting = request.match_info["verb"] == "delete"

        async def work() -> None:
            try:
                await (_delete if deleting else _purge)(store, names, tally)
            finally:
                tally.lapsed = tally.snapshot not in (None, *self._snapshots.names)
            if tally.snapshot and not (store.changed or tally.lapsed):  # The store refused it all.
                await self._snapshots.remove(tally.snapshot)
                tally.snapshot = None

        with self._jobs.slot(store.session):
            given = await self._logons.form(request, DeleteRequest, Selection.largest)
            names = await (_deletable if deleting else _purgeable)(store, given, tally)
            if not names:
                return await self._jobs.stream_progress(request, tally, take_turn)
            async with self._precaution(store.session, given) as (tally.snapshot, kept):
                store.snapshot = ConsoleStore(kept, self._accounts) if kept else None
                return await self._jobs.stream_progress(request, tally, work)

    async def _expunge(self, request: web.Request) -> web.Response:
        session = self._logons.session(request)
        target = await self._logons.form(request, VersionRequest)
        if Right.MODIFY in await session.rights(target.path):
            async with aclosing(session.list(target.path, deleted=True)) as entries:
                if await anext((entry async for entry in entries if entry.deleted), None):
                    await self._snapshots.take_automatic(session)
        await session.expunge(target.path)
        return web.json_response({})

    @asynccontextmanager
    async def _precaution(
        self, session: Session, given: DeleteRequest
    ) -> AsyncIterator[tuple[str | None, Session | None]]:
        """A snapshot's name, if one can be taken, and a view of it if it was promised."""
        snapshot = await self._snapshots.take_automatic(session)
        if not given.undo:
            yield snapshot.name if snapshot else None, None
        elif snapshot:
            async with await self._snapshots.open(snapshot.name) as past:
                yield snapshot.name, past.administrator()
        else:
            raise NoUndo("No snapshot could be taken for an Undo, so nothing was removed.")


class _UndoableStore(ConsoleStore):
    """A store that refuses to remove a file unless `snapshot`, if it is set, has that very file."""

    snapshot: ConsoleStore | None = None
    changed = False
    """Whether anything has been removed."""

    async def require_removable(self, item: Item, thoroughly: bool = False) -> None:
        await super().require_removable(item, thoroughly)
        await self.require_kept(item)

    async def remove(self, item: Item, how: Removal = Removal.VERSION) -> None:
        await self.require_kept(item)  # In a full store, the last removal may have evicted it.
        await super().remove(item, how)
        self.changed = True

    async def remove_each(self, items: list[Item], how: Removal) -> Sequence[Exception | None]:
        try:
            await self.require_kept(items[0])  # The snapshot may have gone while the batch waited.
        except StoreError:
            return await Location.remove_each(self, items, how)
        errors = await super().remove_each(items, how)
        self.changed |= None in errors
        return errors

    async def _remove_plain_files(self, directory: str, after: str) -> tuple[Sequence[str], str]:
        kept_in = self.snapshot.session if self.snapshot else None
        names, after = await self.session.remove_plain_files(directory, after, kept_in)
        self.changed |= bool(names)
        return names, after

    async def require_kept(self, item: Item) -> None:
        if not self.snapshot or item.kind is Kind.DIRECTORY:
            return
        with suppress(NotFound):
            then = await self.snapshot.entry(item)
            if (then.fingerprint, then.header.modified) == (
                item.fingerprint,
                item.metadata.modified,
            ):
                return
        path = self.show(item.path)
        raise InUse(f"{path} was kept, since the snapshot does not have it as it now is.")


async def _deletable(store: ConsoleStore, given: Selection, tally: Tally) -> Names:
    """Return the selected names that the account may delete. The rest fail in `tally`."""
    names = []
    for item in (await given.items(store, tally)).values():
        await take_turn()
        with tally.attempt(store.show(item.path)):
            await store.require_removable(item, thoroughly=True)
            names.append([item])
    return names


async def _delete(store: _UndoableStore, names: Names, tally: Tally) -> None:
    await remove(store, names, TallyReport(tally), how=Removal.NAME)


async def _purgeable(store: ConsoleStore, given: Selection, tally: Tally) -> Names:
    """Return the selected names' deleted versions, where the account may change their folder."""
    names = []
    async for name in given.outermost():
        with tally.attempt(path := given.path_of(name)):
            if deleted := [each for each in await store.find(resolve((), path)) if each.deleted]:
                if Right.MODIFY not in await store.session.rights(path.rpartition("/")[0] or "/"):
                    raise AccessDenied(f"You may not expunge {path}.")
                names.append(deleted)
    return names


async def _purge(store: _UndoableStore, names: Names, tally: Tally) -> None:
    async def deleted(path: Path) -> list[Item]:
        return [item for item in await store.find(path) if item.deleted]

    async def purge(path: Path) -> None:
        with tally.attempt(shown := store.show(path)):
            for item in (before := await deleted(path)):
                await store.require_kept(item)
            await store.session.expunge(store.show(path[:-1]), path[-1])
            left = await deleted(path)
            store.changed |= left != before
            if left:
                raise AccessDenied(f"{shown} has a deleted version that you may not expunge.")
            tally.files += 1

    async with (pool := TaskPool(store)).running():
        for versions in names:
            await pool.start(partial(purge, versions[-1].path))
