"""Routes with which any account lists the snapshots, and restores files from one."""

from dataclasses import dataclass

from aiohttp import web

from backends import Kind, Right, Session
from backends.errors import AccessDenied, NotFound
from backends.turns import take_turn
from gateway.web.jobs import Jobs, Tally
from gateway.web.logons import Logons
from gateway.web.trees import Selection
from protocols.site import Site


class RestoreRequest(Selection):
    snapshot: str


@dataclass
class RestoreResult(Tally):
    kept_in: tuple[str, ...] = ()
    """The snapshots that hold the files which the restore replaced."""


class SnapshotRoutes:
    """`/api/past` and `/api/restore`."""

    def __init__(self, site: Site, logons: Logons, jobs: Jobs) -> None:
        self._snapshots = site.store.snapshots
        self._logons, self._jobs = logons, jobs

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/past", self._list), web.post("/api/restore", self._restore)]

    async def _list(self, request: web.Request) -> web.Response:
        self._logons.session(request)
        snapshots = await self._snapshots.list(sizes=False)
        listed = [{"name": each.name, "taken": each.taken / 1e9} for each in snapshots]
        return web.json_response({"snapshots": listed})

    async def _restore(self, request: web.Request) -> web.StreamResponse:
        session, tally = self._logons.session(request), RestoreResult()

        async def restore() -> None:
            paths = [wanted.path_of(name) async for name in wanted.outermost()]
            if len(paths) > 1:  # One unreadable path would make the store refuse them all.
                async with self._logons.as_of(session, wanted.snapshot) as past:
                    paths = [path for path in paths if await _was_readable(past, path, tally)]
            done = await self._snapshots.restore(wanted.snapshot, paths, session)
            tally.files, tally.skipped, tally.kept_in = done.restored, done.unchanged, done.kept_in
            for sentence in done.skipped:
                tally.fail(sentence)

        with self._jobs.slot(session):
            wanted = await self._logons.form(request, RestoreRequest, Selection.largest)
            return await self._jobs.stream_progress(request, tally, restore)


async def _was_readable(past: Session, path: str, tally: Tally) -> bool:
    """Return True if the account could read `path` in the snapshot; else add why to the tally."""
    await take_turn()
    with tally.attempt(path):
        if not (versions := await past.versions(path)):
            raise NotFound(f"{path} is not in that snapshot.")
        live = next((each for each in versions if not (each.deleted or each.transient)), None)
        has_content = live and live.header.kind in (Kind.FILE, Kind.DIRECTORY)
        if has_content and Right.READ not in await past.rights(path):
            raise AccessDenied(f"You could not read {path} in that snapshot.")
        return True
    return False
