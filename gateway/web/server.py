"""The console's HTTP server, which assembles the routes and serves the files in `static/`."""

import asyncio
import logging
from pathlib import Path

import structlog
from aiohttp import web

from gateway.config.models import WebOptions
from gateway.status import NamesGetter, StatusGetter
from gateway.web.errors import handle_errors
from gateway.web.guard import add_headers, guard
from gateway.web.jobs import Jobs
from gateway.web.logons import Logons
from gateway.web.read_limit import ALLOWANCE, ReadLimiter, on_response_start, wait_for_turn
from gateway.web.routes.accounts import AccountRoutes
from gateway.web.routes.copy_move import CopyMoveRoutes
from gateway.web.routes.delete import DeleteRoutes
from gateway.web.routes.files import FileRoutes
from gateway.web.routes.maintenance import MaintenanceRoutes
from gateway.web.routes.metrics import MetricsRoutes
from gateway.web.routes.monitoring import MonitoringRoutes
from gateway.web.routes.search import SearchRoutes
from gateway.web.routes.snapshots import SnapshotRoutes
from gateway.web.routes.text import TextRoutes
from gateway.web.routes.transfers import TransferRoutes
from gateway.web.routes.zips import ZipRoutes
from protocols.site import Site
from protocols.transports.tcp import CLEARTEXT_WARNING, TcpAddress

log = structlog.get_logger()

_STATIC = Path(__file__).with_name("static")
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_LARGEST_FORM = 64 * 1024
_GRACE = 0.25
"""How long requests under way may go on once the console is stopping."""


class WebConsole:
    """The web console's aiohttp application and its listening socket."""

    def __init__(
        self, site: Site, options: WebOptions, status: StatusGetter, names: NamesGetter
    ) -> None:
        self.options = options
        self._site, self._status, self._names = site, status, names
        self._runner: web.AppRunner | None = None
        self._server: asyncio.Server | None = None

    @property
    def address(self) -> TcpAddress:
        """The listening address, with the actual port if the options asked for port 0."""
        host, port = self.options.tcp
        return TcpAddress(host, self._server.sockets[0].getsockname()[1] if self._server else port)

    async def start(self) -> None:
        """Listen, or raise `OSError`."""
        # aiohttp would log a traceback for each malformed request. `handle_errors` logs our bugs.
        silent = logging.Logger("unheard", logging.CRITICAL)
        self._runner = web.AppRunner(
            self._application(await asyncio.to_thread(_read_pages)),
            access_log=None,
            logger=silent,
            auto_decompress=False,
            read_bufsize=ALLOWANCE,
            handler_cancellation=True,
            keepalive_timeout=self._site.limits.request_timeout,
            shutdown_timeout=_GRACE,
        )
        await self._runner.setup()
        try:
            loop = asyncio.get_running_loop()
            self._server = await loop.create_server(self._accept, *self.options.tcp)
        except BaseException:
            await self.stop()
            raise
        if not self.options.tcp.loopback:
            log.warning(CLEARTEXT_WARNING, web=str(self.address))

    async def stop(self) -> None:
        """Stop listening and end every request. An unfinished upload changes nothing."""
        server, runner, self._server, self._runner = self._server, self._runner, None, None
        if server:
            server.close()
        if runner:
            await runner.cleanup()

    def _accept(self) -> asyncio.BaseProtocol:
        server = self._runner and self._runner.server
        if not server or len(server.connections) >= self._site.limits.connections:
            return _CloseAtOnce()
        return ReadLimiter(server())

    def _application(self, pages: dict[str, tuple[bytes, str]]) -> web.Application:
        async def page(request: web.Request) -> web.Response:
            body, content_type = pages[request.path]
            return web.Response(body=body, content_type=content_type, charset="utf-8")

        site, options = self._site, self.options
        logons, jobs = Logons(site, options.idle_timeout, options.visitors), Jobs(site)
        checks = guard([str(options.tcp), *options.hosts]), logons.admit
        application = web.Application(
            middlewares=[wait_for_turn, handle_errors, *checks], client_max_size=_LARGEST_FORM
        )
        application.on_response_prepare.extend([add_headers, on_response_start])
        application.add_routes(web.get(path, page) for path in pages)
        application.add_routes(logons.routes())
        for kind in (
            FileRoutes,
            SearchRoutes,
            TextRoutes,
            TransferRoutes,
            ZipRoutes,
            CopyMoveRoutes,
            DeleteRoutes,
            SnapshotRoutes,
            AccountRoutes,
            MaintenanceRoutes,
            MonitoringRoutes,
            MetricsRoutes,
        ):
            application.add_routes(kind(site, logons, jobs, self._status, self._names).routes())
        return application


class _CloseAtOnce(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()


def _read_pages() -> dict[str, tuple[bytes, str]]:
    """Return each static file's content and type, by the URL path at which it is served."""
    paths = [path for path in _STATIC.rglob("*") if path.suffix in _TYPES]
    files = {f"/static/{path.relative_to(_STATIC).as_posix()}": path for path in paths}
    files["/"] = files.pop("/static/index.html")
    return {route: (path.read_bytes(), _TYPES[path.suffix]) for route, path in files.items()}
