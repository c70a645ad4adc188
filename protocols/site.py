"""The state that all of a gateway's front ends share: the store, limits, clients, services."""

import itertools
import time
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from typing import Annotated, TypeVar, cast

import structlog
from pydantic import Field

from backends import Session, Store
from backends.options import Duration, Options, Size
from backends.session import paths_of
from backends.turns import take_turn
from protocols.stream import Stream
from protocols.trace import Direction, TraceEvent, Tracer, printable

log = structlog.get_logger()

_MAX_TRACED = 1024

OptionsT = TypeVar("OptionsT", bound=Options)
ServiceT = TypeVar("ServiceT", bound="Service")
Count = Annotated[int, Field(ge=1)]


class Limits(Options):
    """Bounds on what clients may ask of the gateway: `limits:` in YAML."""

    connections: Count = 2048
    line: Size = 1024
    """The longest command line."""
    token: Size = 1024 * 1024
    """The largest token or list on a control connection."""
    nesting: Count = 16
    logon_timeout: Duration = 300
    """How long a client that is not logged on may idle before a new connection can displace it."""
    request_timeout: Duration = 60
    """How long a half-sent request may stall."""
    transfer_timeout: Duration = 300
    """How long a transfer may stall, in either direction."""


class ConsoleError(Exception):
    """An operator's command was not understood, or could not be carried out."""


@dataclass(frozen=True)
class ConsoleCommand:
    """A command of the operator's console: its usage line and its handler."""

    usage: str
    run: Callable[[str], Awaitable[str]]
    """Takes the text after the command word, and returns what to print."""


class Service:
    """Something that several listeners share, such as the spooler. See `Site.service`."""

    def __init__(self, site: "Site") -> None:
        self.site = site

    async def start(self) -> None:
        """Called once, before first use."""

    async def stop(self) -> None:
        """Called once, after the last client has gone and before the store closes."""


class Site:
    """One gateway's store, time zone, limits, clients, services and operator's console."""

    def __init__(
        self,
        store: Store,
        *,
        timezone: tzinfo = UTC,
        limits: Limits | None = None,
        sections: Iterable[Options] = (),
    ) -> None:
        self.store = store
        self.timezone = timezone
        self.limits = limits or Limits()
        self.sections = list(sections)
        self.tracer = Tracer()
        self.clients: dict[int, Client] = {}
        self.commands: dict[str, ConsoleCommand] = {}
        """The operator's commands, by upper-case word. Services add their own."""
        self.services: dict[type[Service], Service] = {}
        self.numbers = itertools.count(1)
        self._idle: dict[Client, float] = {}
        """When each idle client that is not logged on became idle, oldest first."""
        store.when_logons_end.append(self._reset_ended_clients)

    def section(self, model: type[OptionsT]) -> OptionsT:
        """Return this model's top-level YAML section, or its defaults. See `FrontEnd.section`."""
        return next((s for s in self.sections if isinstance(s, model)), None) or model()

    async def service(self, kind: type[ServiceT]) -> ServiceT:
        """Return the site's one service of this class, starting it on first use."""
        if kind not in self.services:
            service = kind(self)
            await service.start()
            self.services[kind] = service
        return cast(ServiceT, self.services[kind])

    async def console(self, line: str) -> str:
        """Run an operator's command and return its output. Its word ends at a blank or comma."""
        line = line.strip()
        word = line.replace(",", " ").partition(" ")[0]
        if command := self.commands.get(word.upper()):
            return await command.run(line[len(word) + 1 :].strip())
        known = "; ".join(command.usage for command in self.commands.values())
        raise ConsoleError(f"There is no command {word!r}. Try: {known or 'none are served'}.")

    async def stop(self) -> None:
        while self.services:
            await self.services.popitem()[1].stop()

    def drop_idle_client(self) -> bool:
        """Drop the client that has idled longest without logging on, if past `logon_timeout`.

        Return True if one was dropped.
        """
        client = next(iter(self._idle), None)
        if not client or time.monotonic() - self._idle[client] < self.limits.logon_timeout:
            return False
        del self._idle[client]
        client.stream.reset()
        return True

    def _reset_ended_clients(self) -> None:
        """Reset each client whose logons have all ended, unless its line cannot hang up."""
        for client in list(self.clients.values()):
            if client.sessions and not client.permanent and all(s.ended for s in client.sessions):
                cause = str(paths_of(client.sessions[0]).caller.logon.refusal())
                log.info("client cut off", client=client.peer, cause=cause)
                client.stream.reset()


@dataclass(eq=False)
class Client:
    """One connection or line, as its front end and the operator see it."""

    site: Site
    stream: Stream
    protocol: str
    peer: str
    """The remote end, for display: `host:port`, a socket's path or a device's."""
    source: str
    """The remote end without its port. Password guesses are slowed for each source."""
    number: int
    permanent: bool = False
    """True for a line that cannot hang up, such as a serial one: it is never cut off."""
    since: float = field(default_factory=time.time)
    sessions: list[Session] = field(default_factory=list)
    """The logged-on sessions. The front end maintains the list; any left close with the client.

    The client is cut off when they have all ended.
    """
    requests: int = 0

    async def next_request(self) -> bool:
        """Wait for a request to begin, and allow the rest of it `request_timeout`.

        Return False at the end of input. The wait has no time-out, but see `Site.drop_idle_client`.
        """
        limits = self.site.limits
        if self.stream.buffered:  # Pipelined requests must not keep other clients waiting.
            await take_turn(behind=self.stream.backlogged)
        self.stream.patience = limits.request_timeout
        if not (self.permanent or self.sessions):
            self.site._idle[self] = time.monotonic()
        try:
            begun = await self.stream.wait_readable(None)
        finally:
            self.site._idle.pop(self, None)
        self.requests += begun
        return begun

    @property
    def traced(self) -> bool:
        """Whether anyone is watching. Test this before building the text for `trace`."""
        return bool(self.site.tracer.watchers)

    def masked_user(self, name: str) -> str:
        """Return a logon's name for the trace. One that is no account's may hold a password."""
        return name if self.site.store.accounts.find(name) else "***"

    def trace(self, direction: Direction, text: str, raw: bytes = b"") -> None:
        """Trace a request or reply, in its paper's terms. Mask passwords in `text` and `raw`."""
        event = TraceEvent(
            time.time(),
            self.protocol,
            self.number,
            self.peer,
            direction,
            printable(text[:_MAX_TRACED]),
            bytes(raw[:_MAX_TRACED]),
        )
        for watcher in self.site.tracer.watchers:
            watcher(event)
