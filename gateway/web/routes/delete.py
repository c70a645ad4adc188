"""Routes that delete selected trees and expunge deleted versions, each after a snapshot."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass
from functools import partial

from aiohttp import web

from backends import Entry, Flag, Kind, Removal, Right, Session
from backends.errors import AccessDenied, DeleteProtected, InUse, NotFound, StoreError
from backends.names import fold
from backends.turns import take_turn
from gateway.web.jobs import ChangeBatch, Jobs, Tally
from gateway.web.logons import Logons
from gateway.web.routes.files import VersionRequest
from gateway.web.trees import Selection, Step, Walk
from protocols.site import Site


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


class DeleteRoutes:
    def __init__(self, site: Site, logons: Logons, jobs: Jobs) -> None:
        self._snapshots = site.store.snapshots
        self._logons, self._jobs = logons, jobs

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/api/count", self._count),
            web.post("/api/{verb:delete|purge}", self._remove),
            web.post("/api/expunge", self._expunge),
        ]

    async def _count(self, request: web.Request) -> web.StreamResponse:
        session, census = self._logons.session(request), CountResult()
        with self._jobs.slot(session):
            given = await self._logons.form(request, Selection, Selection.largest)
            return await self._jobs.stream_progress(
                request, census, partial(_count, session, given, census)
            )

    async def _remove(self, request: web.Request) -> web.StreamResponse:
        """`purge` expunges the deleted versions of the selected names."""
        session, deleting = self._logons.session(request), request.match_info["verb"] == "delete"

        async def work() -> None:
            try:
                await (job.delete if deleting else job.purge)()
            finally:
                tally.lapsed = tally.snapshot not in (None, *self._snapshots.names)
            if tally.snapshot and not (job.changed or tally.lapsed):  # The store refused it all.
                await self._snapshots.remove(tally.snapshot)
                tally.snapshot = None

        with self._jobs.slot(session):
            given = await self._logons.form(request, DeleteRequest, Selection.largest)
            tally, refusals = DeleteResult(), DeleteResult()
            if not await (_can_delete if deleting else _can_purge)(session, given, refusals):
                return await self._jobs.stream_progress(request, refusals, take_turn)
            async with self._precaution(session, given) as (tally.snapshot, kept):
                job = _Job(session, given, tally, kept)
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


class _Job:
    def __init__(
        self, session: Session, given: Selection, tally: Tally, kept: Session | None
    ) -> None:
        self._session, self._given, self._tally, self._kept = session, given, tally, kept
        self._batch = ChangeBatch(tally)
        self.changed = False

    async def delete(self) -> None:
        failed_before = []
        async with aclosing(_doomed(self._session, self._given, self._tally)) as steps:
            async for step, newest in steps:
                if not step.folder:
                    await self._batch.add(step.entry.path, partial(self._remove, step, newest))
                    continue
                await self._batch.finish()
                if not step.leaving:
                    failed_before.append(self._tally.failed)
                elif failed_before.pop() == self._tally.failed:  # Else it still holds something.
                    with self._tally.attempt(step.entry.path):
                        await self._session.remove(step.entry.ref)
                        self._tally.folders += 1
                        self.changed = True
        await self._batch.finish()

    async def purge(self) -> None:
        async for name in self._given.outermost():
            await self._batch.add(name, partial(self._purge, name))
        await self._batch.finish()

    async def _remove(self, step: Step, newest: bool) -> None:
        await self._require_kept(step.entry)
        await self._session.remove(step.entry.ref, Removal.VERSION if step.below else Removal.NAME)
        self._tally.files += newest
        self.changed = True

    async def _purge(self, name: str) -> None:
        path = self._given.path_of(name)
        if not (deleted := await self._deleted(path)):
            return
        for entry in deleted:
            await self._require_kept(entry)
        folder, _, name = path.rpartition("/")
        await self._session.expunge(folder or "/", name)
        self.changed |= (left := await self._deleted(path)) != deleted
        if left:
            raise AccessDenied(f"{path} has a deleted version that you may not expunge.")
        self._tally.files += 1

    async def _deleted(self, path: str) -> list[Entry]:
        return [entry for entry in await self._session.versions(path) if entry.deleted]

    async def _require_kept(self, entry: Entry) -> None:
        if not self._kept:
            return
        try:
            then = await self._kept.stat(entry.ref)
        except NotFound:
            then = None
        if not then or _identity(then) != _identity(await self._session.stat(entry.ref)):
            raise InUse(f"{entry.path} was kept, since the snapshot does not have it as it now is.")


async def _can_delete(session: Session, given: Selection, refusals: Tally) -> bool:
    """Return True if the account may delete any of the selection. Else `refusals` says why not."""
    async with aclosing(_doomed(session, given, refusals)) as steps:
        return await anext(steps, None) is not None


async def _can_purge(session: Session, given: Selection, refusals: Tally) -> bool:
    """Return True if the selection has a deleted version in a folder that may be changed."""
    async for name in given.outermost():
        with refusals.attempt(path := given.path_of(name)):
            if any(entry.deleted for entry in await session.versions(path)):
                if Right.MODIFY in await session.rights(path.rpartition("/")[0] or "/"):
                    return True
                raise AccessDenied(f"You may not expunge {path}.")
    return False


async def _count(session: Session, given: Selection, census: CountResult) -> None:
    async with aclosing(_doomed(session, given, census)) as steps:
        async for step, newest in steps:
            entry = step.entry
            if step.folder:
                census.folders += not step.leaving
                continue
            census.files += newest
            census.older += not newest
            census.size += entry.header.size
            if not step.below and entry.version > 1:
                versions = await session.versions(entry.path)
                census.hidden += sum(not (v.deleted or v.transient) for v in versions[1:])


async def _doomed(
    session: Session, given: Selection, tally: Tally
) -> AsyncGenerator[tuple[Step, bool], None]:
    """Each step that the account may take, and whether it is the first of its name.

    A folder that cannot itself be removed is not emptied.
    """
    walk, last, above = Walk(session, tally, every=True), "", _ParentRights(session)
    async with aclosing(walk.over(given)) as steps:
        async for step in steps:
            allowed = step.leaving
            if not allowed:
                with tally.attempt(step.entry.path):
                    await _require_removable(session, step, above)
                    allowed = True
            if allowed:
                yield step, last != (last := fold(step.entry.path))
            else:
                walk.prune()


class _ParentRights:
    """The rights in an entry's folder, which is most often the same as the last entry's."""

    def __init__(self, session: Session) -> None:
        self._session, self._folder, self._rights = session, 0, Right.NONE

    async def rights(self, entry: Entry) -> Right:
        if entry.directory != self._folder:
            self._rights = await self._session.rights(entry.path.rpartition("/")[0] or "/")
            self._folder = entry.directory
        return self._rights


async def _require_removable(session: Session, step: Step, above: _ParentRights) -> None:
    """What the store would say in the end. Of a file within a folder, it is not asked twice."""
    entry = step.entry
    if Flag.DONT_DELETE in entry.header.flags:
        raise DeleteProtected(f"{entry.path} is marked as not to be deleted.")
    if step.below and entry.header.kind is not Kind.DIRECTORY:
        return
    in_folder, own = await above.rights(entry), await session.rights(entry.ref)
    if Right.MODIFY not in in_folder or Right.LINK not in own:
        raise AccessDenied(f"You may not delete {entry.path}.")


def _identity(entry: Entry) -> object:
    header = entry.header
    return header.id, header.content, header.bits, header.modified
