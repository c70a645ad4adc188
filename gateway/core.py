"""The gateway: one store, its listeners, the control socket and the web console."""

import asyncio
import os
import time
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import structlog

from backends import Entry, Store
from backends.devices.mirror import MirrorBackend
from backends.errors import NoRoom, ReadOnly, StoreError
from gateway.accounts.from_yaml import apply_users, restore_users
from gateway.config import Config, ListenerConfig, Source, load
from gateway.config.control_socket import stamp_socket
from gateway.control.administration import Administration
from gateway.control.backup_record import BackupRecord
from gateway.control.server import ControlServer, require_no_gateway
from gateway.errors import ConfigError, GatewayError
from gateway.listeners import ConnectionLimiter, Listener
from gateway.status import (
    ArchiveStatus,
    ChaosnetStatus,
    ClientStatus,
    ListenerStatus,
    Status,
    health_advice,
)
from protocols.frontend import FrontEnd, ListenerError
from protocols.site import Site
from protocols.transports.tcp import TcpAddress, TcpTransport, explain_listen_error

if TYPE_CHECKING:
    from gateway.archive.archiver import Archiver
    from gateway.web.server import WebConsole
    from protocols.transports.chaosnet.host import Host

log = structlog.get_logger()


class Gateway:
    """Serves a YAML file, or a mapping of the same shape, for as long as `async with` lasts.

    A mapping's paths are relative to the working directory, and it has a control socket only if
    it gives `control`. Raises `ConfigError`, `GatewayError`, or the store's own errors.
    """

    site: Site

    def __init__(self, source: Source | Config) -> None:
        self.config = source if isinstance(source, Config) else load(source)
        self.listeners: list[Listener] = []
        self.chaosnet: Host | None = None
        self._control: Path | None = None
        self._web: WebConsole | None = None
        self._archiver: Archiver | None = None
        self._started: float | None = None
        self._resources = AsyncExitStack()
        self._changing = asyncio.Lock()

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    @property
    def store(self) -> Store:
        return self.site.store

    @property
    def running(self) -> bool:
        return self._started is not None

    async def start(self) -> None:
        """Open the store and listen. If anything fails, nothing is left open."""
        if self.running:
            raise GatewayError("The gateway has already been started.")
        try:
            async with self._changing:
                if self.config.control:
                    require_no_gateway(self.config.control)
                await self.open()
                await self._apply_config(self.config)
                await self.store.snapshots.tend()
                if self.config.control:
                    control = await ControlServer.start(self.administration, self.config.control)
                    self._resources.push_async_callback(control.stop)
                    self._control = self.config.control
                    stamp_socket(self._control, self.config.ctime)
                self._started = time.time()
                await self._use_archiver(self.config)
        except BaseException:
            await self.stop()
            raise

    async def open(self, read_only: bool = False) -> None:
        """Open the store without listening. `start` calls this itself."""
        config, backend = self.config, self.config.store.backend
        made = "a new, empty store" if backend.vacancy() else "a new member of the mirror"
        members = backend.devices if isinstance(backend, MirrorBackend) else [backend]
        missing = [(member, where) for member in members if (where := member.vacancy())]
        try:
            store = await Store.open(config.store, read_only)
        finally:  # Opening makes an image that is missing, and its path may be a mistake.
            for member, where in missing:
                if not member.vacancy():
                    log.warning(f"Made {made} {where}, where there was none.")
        self._resources.push_async_callback(store.audit.close)
        await self._resources.enter_async_context(store)
        store.audit.use(None if read_only else config.audit)
        self.site = Site(
            store, timezone=config.timezone, limits=config.limits, sections=config.sections
        )
        self._limiter = ConnectionLimiter(self.site)
        record = config.control and config.control.with_suffix(".last-backup")
        self._backups = BackupRecord(record, store.identity)
        self._resources.push_async_callback(self.site.stop)
        self._resources.push_async_callback(self._stop_serving)

    async def stop(self) -> None:
        """Warn the clients, cut them off, and close the store. Unfinished writes are undone."""
        async with self._changing:
            self._started = None
            await self._resources.aclose()

    async def reload(self, source: Source | None = None) -> None:
        """Apply a new configuration, by default from the same file. On failure, keep the old one.

        Only the clients of a listener that was removed are disconnected.
        """
        if source is None and (source := self.config.path) is None:
            raise GatewayError("This gateway has no file to read again; give it a configuration.")
        new = await asyncio.to_thread(load, source)
        async with self._changing:
            if not self.running:
                raise GatewayError("The gateway is not running.")
            old, accounts = self.config, list(self.store.accounts)
            try:
                await self._apply_config(new)
            except Exception:
                with suppress(ReadOnly, NoRoom):  # `_apply_settings` logs the same failure.
                    await restore_users(self.store.accounts, accounts)
                await self._apply_settings(old)
                raise
            await self.apply_users(new, starting=True)
            await self._use_archiver(new)
            same_store = new.store == self.store.options
            if self._control and self._control == new.control and same_store:
                stamp_socket(self._control, new.ctime)
            if not same_store or new.control != old.control:
                log.warning("changes to `store` and `control` take effect only on a restart")

    def address(self, protocol: str) -> TcpAddress:
        """Return the address of a protocol's first TCP listener, or of "web" or "chaosnet"."""
        if protocol == "chaosnet" and self.chaosnet:
            return self.chaosnet.udp
        if protocol == "web" and self._web:
            return self._web.address
        for listener in self.listeners:
            transport = listener.transport
            if listener.protocol == protocol.lower() and isinstance(transport, TcpTransport):
                return transport.address
        raise GatewayError(f"Nothing is listening for {protocol} on TCP.")

    async def names(self, entry: Entry) -> dict[str, str | None]:
        """Return the entry's name in each configured protocol, or None where it is not visible."""
        front_ends = [listener.front_end for listener in self.listeners] or [
            wanted.kind(self.site, wanted.options) for wanted in self.config.listeners
        ]
        names: dict[str, str | None] = {}
        for front_end in front_ends:
            if names.get(front_end.protocol) is None:
                names[front_end.protocol] = await front_end.name_of(entry)
        return names

    async def status(self) -> Status:
        store = self.store
        return Status(
            running=self.running,
            pid=os.getpid() if self.running else None,
            started=self._started,
            listeners=tuple(
                ListenerStatus(x.protocol, x.address, x.clients) for x in self.listeners
            ),
            web=str(self._web.address) if self._web else None,
            clients=tuple(map(ClientStatus.of, self.site.clients.values())),
            traffic=self._limiter.traffic([listener.protocol for listener in self.listeners]),
            space=store.space(),
            partitions={name: store.space(name) for name in store.options.partitions},
            devices=tuple(store.devices),
            read_only=store.read_only if store.health in ("read-only", "unavailable") else None,
            health=store.health,
            scrub=store.scrub.status,
            notices=tuple(store.notices),
            damage=store.damage,
            advice=health_advice(store),
            evicted=tuple(await store.snapshots.evicted()),
            commits=store.commits,
            open_files=store.open_files,
            tasks=len(asyncio.all_tasks()),
            chaosnet=self._chaosnet_status(),
            archive=await self._archive_status(),
            backup=await asyncio.to_thread(self._backups.read),
        )

    async def apply_users(self, config: Config, *, starting: bool, trial: bool = False) -> None:
        """Apply the YAML's users. A full or read-only store only warns, as it is worth serving."""
        try:
            await apply_users(self.store, config, starting=starting, trial=trial)
        except (ReadOnly, NoRoom) as error:
            log.warning("the accounts could not be brought up to date", cause=str(error))

    def administration(self) -> Administration:
        return Administration(self.site, self.status, self.names, self._backups)

    async def _apply_settings(self, config: Config, *, trial: bool = False) -> None:
        site = self.site
        site.timezone, site.limits = config.timezone, config.limits
        site.sections = list(config.sections)
        site.store.audit.use(config.audit)
        await self.apply_users(config, starting=True, trial=trial)

    async def _apply_config(self, config: Config) -> None:
        """Change the listeners and the console to match `config`. On failure, undo every change."""
        await self._apply_settings(config, trial=self.running)
        removed = list(self.listeners)
        kept = [_take_match(removed, wanted) for wanted in config.listeners]
        front_ends = await self._front_ends(config, kept)
        chaosnet = (self.chaosnet or _chaosnet_host()) if config.chaosnet else None
        listeners = [
            listener or Listener(wanted, front_end, self._limiter, chaosnet)
            for wanted, listener, front_end in zip(config.listeners, kept, front_ends, strict=True)
        ]
        async with AsyncExitStack() as undo:
            for listener in removed:  # First, since a new one may want the same port.
                await listener.close()
                undo.push_async_callback(listener.open)
            for listener in listeners:
                if listener not in kept:
                    undo.push_async_callback(_shut_down, [listener])
                    await listener.open()
            if not self._web or config.web != self.config.web:
                undo.push_async_callback(self._serve_web, self.config if self._web else None)
                await self._serve_web(config)
            if chaosnet and config.chaosnet:  # Last, since it may cut connections.
                from gateway.chaosnet import configure

                await configure(chaosnet, config.chaosnet)
            undo.pop_all()
        for listener, wanted, front_end in zip(
            listeners, config.listeners, front_ends, strict=True
        ):
            listener.config, listener.front_end = wanted, front_end
        self.config, self.listeners = config, listeners
        await _shut_down(removed)
        await self._use_chaosnet(chaosnet)
        if self._limiter.limit < config.limits.connections:
            log.warning(
                "too few file descriptors for limits.connections; raise `ulimit -n`",
                connections=self._limiter.limit,
            )

    async def _front_ends(self, config: Config, kept: list[Listener | None]) -> list[FrontEnd[Any]]:
        front_ends, faults = [], []
        for wanted, listener in zip(config.listeners, kept, strict=True):
            if listener and listener.config == wanted:
                front_ends.append(listener.front_end)
                continue
            try:
                front_ends.append(wanted.kind(self.site, wanted.options))
                await front_ends[-1].start()
            except ListenerError as error:
                faults.append(config.document.fault(wanted.place, str(error)))
            except StoreError as error:
                raise GatewayError(f"{wanted.kind.protocol} cannot start. {error}") from None
        if faults:
            raise ConfigError(faults)
        return front_ends

    async def _serve_web(self, config: Config | None) -> None:
        old, self._web = self._web, None
        if old:
            await old.stop()
        if config and config.web:
            from gateway.web.server import WebConsole

            console = WebConsole(self.site, config.web, self.status, self.names)
            try:
                await console.start()
            except OSError as error:
                where, cause = config.web.tcp, explain_listen_error(error)
                raise GatewayError(f"The web console cannot listen on {where}: {cause}.") from None
            self._web = console

    async def _use_archiver(self, config: Config | None) -> None:
        options, old = config.archive if config else None, self._archiver
        if old and old.options != options:
            self._archiver = None
            await old.stop()
        if options and not self._archiver:
            from gateway.archive.archiver import Archiver

            self._archiver = Archiver(options, self.store, lambda: self.config, self.administration)

    async def _archive_status(self) -> ArchiveStatus | None:
        if self._archiver or not self.config.archive:
            return self._archiver.status if self._archiver else None
        from gateway.archive.archiver import last_period

        return await last_period(self.store, self.config.archive)

    async def _stop_serving(self) -> None:
        await self._use_archiver(None)
        listeners, self.listeners = self.listeners, []
        await asyncio.gather(_shut_down(listeners), self._serve_web(None))
        await self._use_chaosnet(None)

    async def _use_chaosnet(self, host: "Host | None") -> None:
        old, self.chaosnet = self.chaosnet, host
        if old and old is not host:
            await old.close()

    def _chaosnet_status(self) -> ChaosnetStatus | None:
        if not self.chaosnet:
            return None
        from gateway.chaosnet import status_of

        return status_of(self.chaosnet)


def _chaosnet_host() -> "Host":
    from protocols.transports.chaosnet.host import Host  # Most commands never need Chaosnet.

    return Host()


def _take_match(listeners: list[Listener], wanted: ListenerConfig) -> Listener | None:
    """Pop a listener with the same protocol and transport, preferring the same options too."""
    matches = [
        listener
        for listener in listeners
        if (listener.config.kind, listener.config.transport) == (wanted.kind, wanted.transport)
    ]
    match = max(matches, key=lambda listener: listener.config == wanted, default=None)
    if match:
        listeners.remove(match)
    return match


async def _shut_down(listeners: list[Listener]) -> None:
    for listener in listeners:
        await listener.warn_clients()
        await listener.close()
    await asyncio.gather(*(listener.drop_clients() for listener in listeners))
