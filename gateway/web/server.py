"""The console's HTTP server."""

import asyncio
import logging
from pathlib import Path

import structlog
from aiohttp import web

from gateway.config.models import WebOptions
from gateway.status import NamesOf, StatusNow
from gateway.web.errors import explain
from gateway.web.guard import add_headers, guard
from gateway.web.jobs import Jobs
from gateway.web.logons import Logons
from gateway.web.read_limit import ALLOWANCE, Intake, in_turn, note_answer
from gateway.web.routes.accounts import AccountRoutes
from gateway.web.routes.copy_move import Arranging
from gateway.web.routes.delete import Removing
from gateway.web.routes.files import Files
from gateway.web.routes.maintenance import Upkeep
from gateway.web.routes.metrics import Metrics
from gateway.web.routes.monitoring import Operation
from gateway.web.routes.search import Finding
from gateway.web.routes.snapshots import Past
from gateway.web.routes.text import Text
from gateway.web.routes.transfers import Transfers
from gateway.web.routes.zips import Zips
from protocols.site import Site
from protocols.transports.tcp import CLEARTEXT, TcpAddress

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
    def __init__(self, site: Site, options: WebOptions, status: StatusNow, names: NamesOf) -> None:
        self.options = options
        self._site, self._status, self._names = site, status, names
        self._runner: web.AppRunner | None = None
        self._server: asyncio.Server | None = None

    @property
    def address(self) -> TcpAddress:
        """With the port that was chosen, if the options asked for port 0."""
        host, port = self.options.tcp
        return TcpAddress(host, self._server.sockets[0].getsockname()[1] if self._server else port)

    async def start(self) -> None:
        """Listen, or raise `OSError`."""
        # aiohttp would log a traceback for each malformed request. `explain` logs our own faults.
        unheard = logging.Logger("unheard", logging.CRITICAL)
        self._runner = web.AppRunner(
            self._application(await asyncio.to_thread(_read_pages)),
            access_log=None,
            logger=unheard,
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
            log.warning(CLEARTEXT, web=str(self.address))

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
            return _HangUp()
        return Intake(server())

    def _application(self, pages: dict[str, tuple[bytes, str]]) -> web.Application:
        async def page(request: web.Request) -> web.Response:
            body, content_type = pages[request.path]
            return web.Response(body=body, content_type=content_type, charset="utf-8")

        site, options = self._site, self.options
        logons, jobs = Logons(site, options.idle_timeout), Jobs(site)
        application = web.Application(
            middlewares=[in_turn, explain, guard([str(options.tcp), *options.hosts])],
            client_max_size=_LARGEST_FORM,
        )
        application.on_response_prepare.extend([add_headers, note_answer])
        application.add_routes(web.get(path, page) for path in pages)
        for part in (
            logons,
            Files(site, self._names, logons),
            Finding(site, logons, jobs),
            Text(logons),
            Transfers(site, logons),
            Zips(site, logons, jobs),
            Arranging(site, logons, jobs),
            Removing(site, logons, jobs),
            Past(site, logons, jobs),
            AccountRoutes(site, logons),
            Upkeep(site, logons),
            Operation(site, self._status, logons),
            Metrics(site, self._status),
        ):
            application.add_routes(part.routes())
        return application


class _HangUp(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()


def _read_pages() -> dict[str, tuple[bytes, str]]:
    """Each static file's content and type, by the path at which it is served."""
    files = {f"/static/{path.name}": path for path in _STATIC.iterdir() if path.suffix in _TYPES}
    files["/"] = files.pop("/static/index.html")
    return {route: (path.read_bytes(), _TYPES[path.suffix]) for route, path in files.items()}
