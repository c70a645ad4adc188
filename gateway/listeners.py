"""Listeners, which pass a transport's connections to a front end, and the connection limit."""

import asyncio
import resource
import time
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import structlog

from gateway.config import ListenerConfig
from gateway.config.models import TransportOptions
from gateway.errors import GatewayError
from gateway.status import Traffic
from protocols.frontend import FrontEnd
from protocols.site import Client, Site
from protocols.transports import Arrival, ArrivalCallback, Transport
from protocols.transports.serial import SerialTransport
from protocols.transports.tcp import CLEARTEXT_WARNING, TcpTransport
from protocols.transports.unix import UnixTransport

if TYPE_CHECKING:
    from protocols.transports.chaosnet.host import Host

log = structlog.get_logger()

SPARE_DESCRIPTORS = 64
"""File descriptors that clients may not use, kept for devices, listeners and the control socket."""
_WARN_EVERY = 10
_BETWEEN_CLIENTS = 0.05


@dataclass(eq=False)
class Connection:
    """One accepted stream. On a serial line, it serves one client after another."""

    protocol: str
    arrival: Arrival
    client: Client | None = None
    earlier_requests: int = 0

    def now_serving(self, client: Client) -> None:
        self.earlier_requests += self.client.requests if self.client else 0
        self.client = client

    def add_to(self, traffic: Traffic) -> None:
        traffic.requests += self.earlier_requests + (self.client.requests if self.client else 0)
        traffic.received += self.arrival.stream.received
        traffic.sent += self.arrival.stream.sent


class ConnectionLimiter:
    """Enforces `limits.connections` across all listeners, and totals each protocol's traffic."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._connections: set[Connection] = set()
        self._totals: defaultdict[str, Traffic] = defaultdict(Traffic)
        self._next_warning = 0.0

    @property
    def limit(self) -> int:
        """The configured limit, unless the process has too few file descriptors for it."""
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        if descriptors == resource.RLIM_INFINITY:
            return self._site.limits.connections
        return min(self._site.limits.connections, max(descriptors - SPARE_DESCRIPTORS, 1))

    def admit(self, connection: Connection) -> bool:
        totals = self._totals[connection.protocol]
        full = not connection.arrival.permanent and len(self._connections) >= self.limit
        if full and not self._site.drop_idle_client():
            totals.refused += 1
            if time.monotonic() >= self._next_warning:
                self._next_warning = time.monotonic() + _WARN_EVERY
                log.warning(
                    "too many connections", limit=self.limit, refused=connection.arrival.peer
                )
            return False
        totals.connections += 1
        self._connections.add(connection)
        return True

    def leave(self, connection: Connection) -> None:
        self._connections.remove(connection)
        connection.add_to(self._totals[connection.protocol])

    def traffic(self, protocols: list[str]) -> dict[str, Traffic]:
        """Return the totals of these protocols, and of any that were served earlier."""
        totals = {name: replace(self._totals[name]) for name in [*protocols, *self._totals]}
        for connection in self._connections:
            connection.add_to(totals[connection.protocol])
        return totals


class Listener:
    """One transport and one front end, with a task for each connected client."""

    def __init__(
        self,
        config: ListenerConfig,
        front_end: FrontEnd[Any],
        limiter: ConnectionLimiter,
        chaosnet: "Host | None",
    ):
        self.config = config
        self.front_end = front_end
        """Serves new connections. A reload may replace it; connected clients keep the old one."""
        self.protocol = config.kind.protocol
        self.transport = _transport_for(config.transport, self._arrived, chaosnet)
        self._limiter = limiter
        self._client_tasks: dict[asyncio.Task[None], FrontEnd[Any]] = {}
        self._open = False

    @property
    def address(self) -> str:
        return str(self.transport)

    @property
    def clients(self) -> int:
        return len(self._client_tasks)

    async def open(self) -> None:
        transport, self._open = self.transport, True
        try:
            await transport.open()
        except OSError as error:
            self._open = False
            cause = transport.explain_error(error)
            raise GatewayError(f"{self.protocol} cannot listen on {transport}: {cause}.") from None
        exposed = isinstance(transport, TcpTransport) and not transport.address.loopback
        if exposed and self.front_end.cleartext:
            log.warning(CLEARTEXT_WARNING, protocol=self.protocol, address=self.address)

    async def close(self) -> None:
        """Stop accepting connections. Connected clients are unaffected."""
        if self._open:
            self._open = False
            await self.transport.close()

    async def warn_clients(self) -> None:
        for front_end in {self.front_end, *self._client_tasks.values()}:
            try:
                await front_end.before_stop()
            except Exception:
                log.exception("front end failed", protocol=self.protocol)

    async def drop_clients(self) -> None:
        """Cancel every client's task, and wait for each to clean up."""
        if tasks := list(self._client_tasks):
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    def _arrived(self, arrival: Arrival) -> None:
        connection = Connection(self.protocol, arrival)
        if not self._open or not self._limiter.admit(connection):
            arrival.stream.abort()
            return

        def left(task: asyncio.Task[None]) -> None:
            arrival.stream.abort()
            del self._client_tasks[task]
            self._limiter.leave(connection)
            self._log_event("disconnected", arrival)
            if not task.cancelled() and (error := task.exception()):
                log.error("front end failed", protocol=self.protocol, exc_info=error)

        self._log_event("connected", arrival)
        task = asyncio.create_task(self._serve(connection))
        self._client_tasks[task] = self.front_end
        task.add_done_callback(left)

    def _log_event(self, event: str, arrival: Arrival) -> None:
        if structlog.is_configured():  # Unconfigured, it would print this in an embedding program.
            log.debug(event, protocol=self.protocol, peer=arrival.peer)

    async def _serve(self, connection: Connection) -> None:
        arrival, stream = connection.arrival, connection.arrival.stream
        while True:
            await self.front_end.attend(
                stream,
                arrival.peer,
                arrival.source,
                permanent=arrival.permanent,
                arrived=connection.now_serving,
            )
            if not arrival.permanent or stream.transport.is_closing():
                return
            await asyncio.sleep(_BETWEEN_CLIENTS)


def _transport_for(
    options: TransportOptions, arrived: ArrivalCallback, chaosnet: "Host | None"
) -> Transport:
    if options.tcp:
        return TcpTransport(options.tcp, arrived)
    if options.serial:
        return SerialTransport(options.serial, arrived)
    if options.ncp:
        from protocols.transports.arpanet import NcpTransport  # It is slow to import.

        return NcpTransport(options.ncp, options.ncp_socket, arrived)
    if options.chaos:
        from protocols.transports.chaosnet.host import ChaosTransport

        assert chaosnet
        return ChaosTransport(chaosnet, options.chaos, arrived)
    assert options.unix
    return UnixTransport(options.unix, arrived)
