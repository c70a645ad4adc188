"""Routes that move and copy a selection. Neither ever replaces or removes a file's data."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncGenerator
from contextlib import suppress
from functools import partial
from typing import Literal

from aiohttp import web

from backends.errors import BadName, NotDirectory, StoreError
from backends.model import Kind
from backends.names import STAND_IN_NUMBER, fold
from backends.turns import take_turn
from gateway.locations.base import Place
from gateway.locations.errors import LocationError
from gateway.locations.model import Item, Path, newest
from gateway.operations.copy import copy
from gateway.operations.move import Move
from gateway.operations.naming import assign_one
from gateway.operations.policy import Carry, Clash, Policy
from gateway.operations.task_pool import TaskPool
from gateway.web.jobs import Tally, TallyReport
from gateway.web.routes.base import Routes
from gateway.web.selection import ConsoleStore, Selection

_CLASHES = {
    "refuse": Clash.REFUSE,
    "skip": Clash.SKIP,
    "version": Clash.NEW_VERSION,
    "both": Clash.KEEP_BOTH,
}


class CopyMoveRequest(Selection):
    to: str
    clash: Literal["refuse", "skip", "version", "both"] = "refuse"
    """If a name is taken: `version` adds to a file and merges a folder, and `both` numbers it."""


class ClashesRequest(Selection):
    to: str | None = None
    """Where the selection is to be moved or copied. Without it, the names are to be uploaded."""


class CopyMoveRoutes(Routes):
    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/api/{verb:move|copy}", self._arrange),
            web.post("/api/clashes", self._clashes),
        ]

    async def _arrange(self, request: web.Request) -> web.StreamResponse:
        store, tally = ConsoleStore(self._logons.session(request), self._accounts), Tally()
        with self._jobs.slot(store.session):
            given = await self._logons.form(request, CopyMoveRequest, Selection.largest)
            verb = _move if request.match_info["verb"] == "move" else _copy
            work = partial(verb, store, given, await _folder(store, given.to), tally)
            return await self._jobs.stream_progress(request, tally, work)

    async def _clashes(self, request: web.Request) -> web.StreamResponse:
        """Say which of these names are taken, each by its place in the list."""
        store = ConsoleStore(self._logons.session(request), self._accounts)
        with self._jobs.slot(store.session):
            given = await self._logons.form(request, ClashesRequest, Selection.largest)
            if given.to is None:
                taken = _in_the_way_of_uploads(store, given)
            else:
                taken = _in_the_way(
                    await given.items(store, Tally()), await _folder(store, given.to)
                )
            indexes = {name: index for index, name in enumerate(given.names)}
            async with self._jobs.json_lines(request, response := web.StreamResponse()) as send:
                async for name, there in taken:
                    assert there.kind is not None
                    line = {"index": indexes[name], "kind": there.kind.name.lower()}
                    modified = (there.metadata.modified or 0) / 1e9
                    await send(line | {"size": there.size or 0, "modified": modified})
        return response


async def _folder(store: ConsoleStore, path: str) -> Place:
    item = await store.stat(path, follow=True)
    if item.kind is not Kind.DIRECTORY:
        raise NotDirectory(f"{store.show(item.path)} is not a folder.")
    return Place(store, item.path)


async def _copy(store: ConsoleStore, given: CopyMoveRequest, to: Place, tally: Tally) -> None:
    items = await given.items(store, tally)
    if given.clash == "refuse":  # The engine would merge folders, and pass over an equal file.
        for name, _ in [each async for each in _in_the_way(items, to)]:
            tally.fail(f"{Place(store, (*to.path, items.pop(name).name))} already exists.")
    folders: dict[Path, list[str]] = defaultdict(list)
    for item in items.values():
        folders[item.path[:-1]].append(item.name)
    for folder, names in folders.items():
        clash = Clash.KEEP_BOTH if folder == to.path else _CLASHES[given.clash]
        policy, source = Policy(clash, Carry.DESCRIPTION, newest_first=True), Place(store, folder)
        with tally.attempt(str(source)):
            await copy(source, to, policy, TallyReport(tally), {name: {} for name in names})


async def _move(store: ConsoleStore, given: CopyMoveRequest, to: Place, tally: Tally) -> None:
    policy = Policy(_CLASHES[given.clash])
    rivals: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def move_one(item: Item) -> None:
        source = Place(store, item.path)
        # Names that could come to the same one go in turn, so that each sees the last.
        async with rivals[fold(STAND_IN_NUMBER.sub("", item.name))]:
            with tally.attempt(str(source)):
                if item.path == to.path:
                    raise BadName(f"{source} cannot be moved into itself.")
                await (await Move.into(store, item, to, policy)).run(TallyReport(tally))

    async with (pool := TaskPool(store)).running():
        for item in (await given.items(store, tally)).values():
            await pool.start(partial(move_one, item))


async def _in_the_way(items: dict[str, Item], to: Place) -> AsyncGenerator[tuple[str, Item], None]:
    """Yield each selected name that is taken at `to`, or by an earlier one, and what takes it."""
    arriving: dict[str, Item] = {}
    for name, item in items.items():
        if item.path[:-1] != to.path:
            await take_turn()
            there = newest((await assign_one(item, to)).there or [])
            if (first := arriving.setdefault(item.former_name or item.name, there or item)) != item:
                yield name, first


async def _in_the_way_of_uploads(
    store: ConsoleStore, given: Selection
) -> AsyncGenerator[tuple[str, Item], None]:
    for name in given.names:
        await take_turn()
        with suppress(StoreError, LocationError):  # It is free, or the upload will say why not.
            given.path_of(name)
            there = await store.stat(given.path, follow=True)
            for part in name.split("/"):
                job = await assign_one(Item((part,)), Place(store, there.path))
                there = await store.stat(store.show(job.path), follow=True)
            yield name, there
