"""Routes with which administrators manage snapshots and the scrub."""

from dataclasses import asdict

from aiohttp import web

from backends.options import Options
from gateway.web.routes.base import Routes


class NameRequest(Options):
    name: str


class TakeRequest(Options):
    name: str | None = None


class MaintenanceRoutes(Routes):
    """`/api/snapshots` and `/api/scrub`."""

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/snapshots", self._list),
            web.post("/api/snapshots/take", self._take),
            web.post("/api/snapshots/remove", self._remove),
            web.get("/api/scrub", self._scrub),
            web.post("/api/scrub", self._start_scrub),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        self._logons.administrator(request)
        kept, snapshots = self._store.options.snapshots, await self._snapshots.list()
        return web.json_response(
            {
                "snapshots": [asdict(each) | {"taken": each.taken / 1e9} for each in snapshots],
                "schedule": kept and kept.model_dump(),
            }
        )

    async def _take(self, request: web.Request) -> web.Response:
        given = await self._logons.admin_form(request, TakeRequest)
        return web.json_response({"name": (await self._snapshots.take(given.name)).name})

    async def _remove(self, request: web.Request) -> web.Response:
        await self._snapshots.remove((await self._logons.admin_form(request, NameRequest)).name)
        return web.json_response({})

    async def _scrub(self, request: web.Request) -> web.Response:
        self._logons.administrator(request)
        return web.json_response(self._store.scrub.status._asdict())

    async def _start_scrub(self, request: web.Request) -> web.Response:
        await self._logons.admin_form(request, Options)
        self._store.scrub.start()
        return web.json_response({})
