"""A listener joins a transport to a front end, and looks after the clients that arrive."""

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
from protocols.transports import Arrival, Arrived, Transport
from protocols.transports.serial import SerialTransport
from protocols.transports.tcp import CLEARTEXT, TcpTransport
from protocols.transports.unix import UnixTransport

if TYPE_CHECKING:
    from protocols.transports.chaosnet.host import Host

log = structlog.get_logger()

SPARE_DESCRIPTORS = 64
"""Kept from clients, for devices, listeners and the control socket."""
_WARN_EVERY = 10
_BETWEEN_VISITS = 0.05


@dataclass(eq=False)
class Visit:
    """One stream's stay. On a serial line, one client follows another."""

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


class Turnstile:
    """Counts the clients of every listener, and turns away those beyond the limit."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._visits: set[Visit] = set()
        self._totals: defaultdict[str, Traffic] = defaultdict(Traffic)
        self._next_warning = 0.0

    @property
    def limit(self) -> int:
        """The configured limit, unless the process has too few file descriptors for it."""
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        if descriptors == resource.RLIM_INFINITY:
            return self._site.limits.connections
        return min(self._site.limits.connections, max(descriptors - SPARE_DESCRIPTORS, 1))

    def admit(self, visit: Visit) -> bool:
        totals = self._totals[visit.protocol]
        full = not visit.arrival.permanent and len(self._visits) >= self.limit
        if full and not self._site.make_room():
            totals.refused += 1
            if time.monotonic() >= self._next_warning:
                self._next_warning = time.monotonic() + _WARN_EVERY
                log.warning("too many connections", limit=self.limit, refused=visit.arrival.peer)
            return False
        totals.connections += 1
        self._visits.add(visit)
        return True

    def leave(self, visit: Visit) -> None:
        self._visits.remove(visit)
        visit.add_to(self._totals[visit.protocol])

    def traffic(self, protocols: list[str]) -> dict[str, Traffic]:
        """The totals of these protocols, and of any that were served before."""
        totals = {name: replace(self._totals[name]) for name in [*protocols, *self._totals]}
        for visit in self._visits:
            visit.add_to(totals[visit.protocol])
        return totals


class Listener:
    def __init__(
        self,
        config: ListenerConfig,
        front_end: FrontEnd[Any],
        turnstile: Turnstile,
        chaosnet: "Host | None",
    ):
        self.config = config
        self.front_end = front_end
        """It serves those who arrive from now on."""
        self.protocol = config.kind.protocol
        self.transport = _transport_for(config.transport, self._arrived, chaosnet)
        self._turnstile = turnstile
        self._in_use: dict[asyncio.Task[None], FrontEnd[Any]] = {}
        self._open = False

    @property
    def address(self) -> str:
        return str(self.transport)

    @property
    def clients(self) -> int:
        return len(self._in_use)

    async def open(self) -> None:
        transport, self._open = self.transport, True
        try:
            await transport.open()
        except OSError as error:
            self._open = False
            cause = transport.why_not(error)
            raise GatewayError(f"{self.protocol} cannot listen on {transport}: {cause}.") from None
        exposed = isinstance(transport, TcpTransport) and not transport.address.loopback
        if exposed and self.front_end.cleartext:
            log.warning(CLEARTEXT, protocol=self.protocol, address=self.address)

    async def close(self) -> None:
        """Take no more clients."""
        if self._open:
            self._open = False
            await self.transport.close()

    async def warn_clients(self) -> None:
        for front_end in {self.front_end, *self._in_use.values()}:
            try:
                await front_end.before_stop()
            except Exception:
                log.exception("front end failed", protocol=self.protocol)

    async def drop_clients(self) -> None:
        """Cut each off, and wait while it tidies up."""
        if tasks := list(self._in_use):
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    def _arrived(self, arrival: Arrival) -> None:
        visit = Visit(self.protocol, arrival)
        if not self._open or not self._turnstile.admit(visit):
            arrival.stream.abort()
            return

        def left(task: asyncio.Task[None]) -> None:
            arrival.stream.abort()
            del self._in_use[task]
            self._turnstile.leave(visit)
            self._note("disconnected", arrival)
            if not task.cancelled() and (error := task.exception()):
                log.error("front end failed", protocol=self.protocol, exc_info=error)

        self._note("connected", arrival)
        task = asyncio.create_task(self._attend(visit))
        self._in_use[task] = self.front_end
        task.add_done_callback(left)

    def _note(self, event: str, arrival: Arrival) -> None:
        if structlog.is_configured():  # Or else every level is printed, in someone else's program.
            log.debug(event, protocol=self.protocol, peer=arrival.peer)

    async def _attend(self, visit: Visit) -> None:
        arrival, stream = visit.arrival, visit.arrival.stream
        while True:
            await self.front_end.attend(
                stream,
                arrival.peer,
                arrival.source,
                permanent=arrival.permanent,
                arrived=visit.now_serving,
            )
            if not arrival.permanent or stream.transport.is_closing():
                return
            await asyncio.sleep(_BETWEEN_VISITS)


def _transport_for(
    options: TransportOptions, arrived: Arrived, chaosnet: "Host | None"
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
