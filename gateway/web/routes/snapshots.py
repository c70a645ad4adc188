"""Routes with which any account lists the snapshots, and restores files from one."""

from contextlib import suppress
from dataclasses import dataclass

from aiohttp import web

from backends import Entry, Kind, Right, Session
from backends.errors import AccessDenied, NotFound
from backends.turns import take_turn
from gateway.web.jobs import Tally
from gateway.web.routes.base import Routes
from gateway.web.routes.files import VersionRequest
from gateway.web.selection import Selection


class RestoreRequest(Selection):
    snapshot: str
    exact: bool = False


@dataclass
class RestoreResult(Tally):
    kept_in: tuple[str, ...] = ()
    """The snapshots that hold the files which the restore replaced."""
    displaced: int = 0
    removed: int = 0
    reopened: int = 0


class SnapshotRoutes(Routes):
    """`/api/past`, `/api/deleted` and `/api/restore`."""

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/past", self._list),
            web.get("/api/deleted", self._deleted),
            web.post("/api/restore", self._restore),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        snapshots = await self._snapshots.list(sizes=False)
        listed = [{"name": each.name, "taken": each.taken / 1e9} for each in snapshots]
        evicted = [each._asdict() for each in await self._snapshots.evicted()]
        return web.json_response({"snapshots": listed, "evicted": evicted})

    async def _deleted(self, request: web.Request) -> web.Response:
        """Describe the version that undeleting a name gives, and any later one in a snapshot."""
        session = self._logons.session(request)
        path = VersionRequest.model_validate(dict(request.query)).path
        if not (hidden := [each for each in await session.versions(path) if each.deleted]):
            raise NotFound(f"{path} has no deleted version.")
        later = None
        for snapshot in reversed(await self._snapshots.list(sizes=False)):
            with suppress(NotFound, AccessDenied):
                async with self._logons.as_of(session, snapshot.name) as past:
                    then = await past.stat(path)
                if then.version > hidden[0].version:
                    later = _describe(then) | {"snapshot": snapshot.name}
                break
        return web.json_response({"hidden": _describe(hidden[0]), "later": later})

    async def _restore(self, request: web.Request) -> web.StreamResponse:
        session, tally = self._logons.session(request), RestoreResult()

        async def restore() -> None:
            paths = [wanted.path_of(name) async for name in wanted.outermost()]
            if len(paths) > 1 and not wanted.exact:  # One unreadable path would stop them all.
                async with self._logons.as_of(session, wanted.snapshot) as past:
                    paths = [path for path in paths if await _was_readable(past, path, tally)]
            done = await self._snapshots.restore(
                wanted.snapshot, paths, session, exact=wanted.exact
            )
            tally.files, tally.folders, tally.skipped = done.files, done.folders, done.unchanged
            tally.kept_in, tally.displaced = done.kept_in, done.displaced
            tally.removed, tally.reopened = done.removed, done.reopened
            for sentence in done.skipped:
                tally.fail(sentence)

        with self._jobs.slot(session):
            wanted = await self._logons.form(request, RestoreRequest, Selection.largest)
            return await self._jobs.stream_progress(request, tally, restore)


def _describe(entry: Entry) -> dict[str, object]:
    return {"version": entry.version, "modified": entry.header.modified / 1e9}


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
