"""The route that streams a whole folder, or a search's results, for the browser to sort."""

import fnmatch
import re
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from typing import Annotated

from aiohttp import web
from pydantic import Field

from backends import Entry, Kind, Right, Session
from backends.errors import AccessDenied
from backends.names import LONGEST_NAME, fold
from backends.options import Options
from backends.turns import take_turn
from backends.visitor import Visitor
from gateway.locations.model import Item, Names, Path, resolve
from gateway.operations.walk import walk
from gateway.web.jobs import Tally
from gateway.web.routes.base import Routes
from gateway.web.routes.files import names_in, summary
from gateway.web.selection import ConsoleStore

_BATCH = 500
_BATCH_INTERVAL = 0.2
"""Seconds after which a batch is sent even if it is not full."""
_VISITOR_MATCHES, _VISITOR_NAMES = 1000, 100_000
"""A visitor's search stops once it has found the first number, or looked at the second."""


class SearchRequest(Options):
    path: str
    find: Annotated[str, Field(max_length=LONGEST_NAME)] = ""
    folders: bool = False
    """If True, list only the subfolders."""
    snapshot: str | None = None


class SearchRoutes(Routes):
    """`/api/entries`."""

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/entries", self._entries, allow_head=False)]

    async def _entries(self, request: web.Request) -> web.StreamResponse:
        present = self._logons.session(request)
        wanted = SearchRequest.model_validate(dict(request.query))
        response, tally = web.StreamResponse(), Tally()
        async with self._logons.as_of(present, wanted.snapshot) as session:
            folder = await session.stat(wanted.path)
            lister = await self._lister(session, folder.path, wanted)
            async with aclosing(lister.list(folder.path)) as entries:
                await anext(entries, None)  # Fail now, while the HTTP status can still be set.
            rows = (
                self._found(session, folder, wanted, tally)
                if wanted.find
                else self._listed(lister, folder, wanted.folders)
            )
            async with self._jobs.json_lines(request, response) as send, aclosing(rows):
                batch, sent = [], time.monotonic()
                async for row in rows:
                    batch += row
                    if len(batch) >= _BATCH or time.monotonic() - sent > _BATCH_INTERVAL:
                        await send({"path": folder.path, "entries": batch})
                        batch, sent = [], time.monotonic()
                ending = {"unsearched": tally.failed} | ({"stopped": True} if tally.skipped else {})
                await send({"path": folder.path, "entries": batch} | ending)
        return response

    async def _lister(self, session: Session, path: str, wanted: SearchRequest) -> Session:
        """Return `session`, or the visitors' where they see more, so that a logon hides nothing."""
        visitor = None if wanted.snapshot else self._logons.visitor
        if visitor and Right.READ not in await session.rights(path):
            with suppress(AccessDenied):
                await visitor.stat(path)
                return visitor
        return session

    async def _listed(
        self, session: Session, folder: Entry, folders: bool
    ) -> AsyncGenerator[list[object], None]:
        async with aclosing(names_in(session, folder)) as names:
            async for entries, deleted in names:
                if folders:
                    entries = [
                        e for e in entries if e.header.kind is Kind.DIRECTORY and not e.deleted
                    ]
                more = {"deleted_versions": deleted} if deleted else {}
                yield [summary(e, self._accounts) | ({} if e.transient else more) for e in entries]

    async def _found(
        self, session: Session, folder: Entry, wanted: SearchRequest, tally: Tally
    ) -> AsyncGenerator[list[object], None]:
        store, top = ConsoleStore(session, self._accounts), resolve((), folder.path)
        visitor = None if session.account else Visitor(self._store.session(None), _VISITOR_NAMES)
        matches, found = _matcher(wanted.find), dict[Path, object]()

        async def children(path: Path) -> Names:
            """List only the folders and the matches, and keep each match's row."""
            if visitor and visitor.names_left < 0:
                return []
            names, shown = [], store.show(path)
            lister = visitor or await self._lister(session, shown, wanted)
            removable = Right.MODIFY in await lister.rights(shown) and not self._store.read_only
            more = {"within": "/".join(path[len(top) :]), "removable": removable}
            async for entry in lister.list(shown):
                if matched := matches(fold(entry.name)):
                    found[*path, entry.name] = summary(entry, self._accounts) | more
                    tally.files += 1
                if matched or entry.header.kind is Kind.DIRECTORY:
                    names.append([Item((*path, entry.name), entry.header.kind)])
                if visitor and tally.files >= _VISITOR_MATCHES:
                    visitor.names_left = 0
            return names

        async for visit in walk(store, [Item(top, Kind.DIRECTORY)], children):
            await take_turn()
            yield [row] if (row := found.pop(visit.item.path, None)) else []
            if visitor and visitor.names_left < 0:
                tally.skipped += 1
            elif visit.error:
                with tally.attempt(store.show(visit.item.path)):
                    raise visit.error


def _matcher(text: str) -> Callable[[str], object]:
    """Return a test for names that contain `text`. With `*` or `?`, it is a glob for the whole."""
    pattern = fold(text) if {"*", "?"} & set(text) else f"*{fold(text)}*"
    return re.compile(fnmatch.translate(pattern.replace("[", "[[]"))).match
