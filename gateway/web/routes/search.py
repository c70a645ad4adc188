"""A whole folder, or what a search finds below it, streamed for the browser to sort and scroll."""

import fnmatch
import re
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from typing import Annotated

from aiohttp import web
from pydantic import Field

from backends import Entry, Session
from backends.names import LONGEST_NAME, fold
from backends.options import Options
from gateway.web.jobs import Jobs, Tally
from gateway.web.logons import Logons
from gateway.web.routes.files import names_in, summary
from gateway.web.trees import Step, Walk, is_folder
from protocols.site import Site

_BATCH = 500
_PATIENCE = 0.2
"""For how many seconds a search keeps what it has found to itself."""


class Wanted(Options):
    path: str
    find: Annotated[str, Field(max_length=LONGEST_NAME)] = ""
    folders: bool = False
    """Whether only the folders in it are wanted."""
    snapshot: str | None = None


class Finding:
    def __init__(self, site: Site, logons: Logons, jobs: Jobs) -> None:
        self._accounts = site.store.accounts
        self._logons, self._jobs = logons, jobs

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/entries", self._entries, allow_head=False)]

    async def _entries(self, request: web.Request) -> web.StreamResponse:
        present, wanted = self._logons.session(request), Wanted.model_validate(dict(request.query))
        response, tally = web.StreamResponse(), Tally()
        async with self._logons.as_of(present, wanted.snapshot) as session:
            folder = await session.stat(wanted.path)
            async with aclosing(session.list(folder.path)) as entries:
                await anext(entries, None)  # A refusal here can still have its own status.
            rows = (
                self._found(session, folder, _matcher(wanted.find), tally)
                if wanted.find
                else self._listed(session, folder, wanted.folders)
            )
            async with self._jobs.lines(request, response) as send, aclosing(rows):
                batch, sent = [], time.monotonic()
                async for row in rows:
                    batch += row
                    if len(batch) >= _BATCH or time.monotonic() - sent > _PATIENCE:
                        await send({"path": folder.path, "entries": batch})
                        batch, sent = [], time.monotonic()
                await send({"path": folder.path, "entries": batch, "unsearched": tally.failed})
        return response

    async def _listed(
        self, session: Session, folder: Entry, folders: bool
    ) -> AsyncGenerator[list[object], None]:
        async with aclosing(names_in(session, folder)) as names:
            async for entries, deleted in names:
                if folders:
                    entries = [entry for entry in entries if is_folder(entry)]
                more = {"deleted_versions": deleted} if deleted else {}
                yield [summary(e, self._accounts) | ({} if e.transient else more) for e in entries]

    async def _found(
        self, session: Session, folder: Entry, matches: Callable[[str], object], tally: Tally
    ) -> AsyncGenerator[list[object], None]:
        async with aclosing(Walk(session, tally).down(Step(folder, ""))) as steps:
            async for step in steps:
                if step.below and not step.leaving and matches(fold(step.entry.name)):
                    within = "/".join(step.below[:-1])
                    yield [summary(step.entry, self._accounts) | {"within": within}]
                else:
                    yield []


def _matcher(text: str) -> Callable[[str], object]:
    """Text matches any part of a name. With `*` or `?` it is a pattern for the whole."""
    pattern = fold(text) if {"*", "?"} & set(text) else f"*{fold(text)}*"
    return re.compile(fnmatch.translate(pattern.replace("[", "[[]"))).match
