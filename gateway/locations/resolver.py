"""Parses a location as a user types it, such as `store:/alice` or a URL, and opens it."""

import os
import re
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress
from dataclasses import replace
from datetime import tzinfo
from functools import partial
from typing import TYPE_CHECKING

from gateway.errors import GatewayError
from gateway.locations.base import Location, Place
from gateway.locations.errors import BadRequest
from gateway.locations.host import Host, host_path
from gateway.locations.model import resolve
from gateway.locations.redirectors import RedirectorChain
from gateway.locations.store import StoreLocation
from gateway.locations.url import PORTS, Server, parse_url, require_host_path

if TYPE_CHECKING:  # A command on host paths starts sooner without these imports.
    from gateway.control.proxies import AnyAdministration
    from gateway.locations.servers.chaosnet import Chaosnet
    from protocols.transports.chaosnet.options import ChaosnetOptions


class LocationResolver(AsyncExitStack):
    """Opens each location when it is first named, and closes them all at the end."""

    def __init__(
        self,
        administer: Callable[..., AbstractAsyncContextManager["AnyAdministration"]],
        timezone: Callable[[], tzinfo],
        ask_password: Callable[[Server, bool], Awaitable[str]],
        chaosnet: Callable[[], "ChaosnetOptions | None"] = lambda: None,
    ) -> None:
        super().__init__()
        self.read_only = False
        """Set before the store is first named, by a command that will not change it."""
        self.name_charset: str | None = None
        """The character set of archive members' names that are not UTF-8."""
        self.host_files: list[str] = []
        """The archives and backups that have been opened."""
        self.notices: list[str] = []
        """The `notices` of the locations that have been opened."""
        self._administer = administer
        self._timezone = timezone
        self._ask_password = ask_password
        self._chaosnet_options = chaosnet
        self._chaosnet: Chaosnet | None = None
        self._administration: AnyAdministration | None = None
        self._store: StoreLocation | None = None
        self._host = Host()
        self._servers: dict[tuple[Server, str | None], Location] = {}
        self._archives: dict[tuple[str, str, bool], Location] = {}
        self._backups: dict[str, StoreLocation] = {}
        self._passwords: dict[Server, str] = {}

    async def administration(self) -> "AnyAdministration":
        if not self._administration:
            reach = self._administer(read_only=self.read_only)
            self._administration = await self.enter_async_context(reach)
        return self._administration

    async def store(self) -> StoreLocation:
        if not self._store:
            administration = await self.administration()
            self._store = StoreLocation(administration.session, administration.accounts)
        return self._store

    async def open(self, text: str, own_connection: bool = False, new: bool = False) -> Place:
        """Return the place that `text` names, opening its location if need be.

        With `own_connection`, a server gets a new connection, for use while another is busy.
        With `new`, the place is to be written: an archive is created, and a backup or a snapshot
        is refused.
        """
        prefix = re.match("([A-Za-z][-+A-Za-z0-9]*):(//)?", text)
        if prefix and prefix[1].lower() == "store":
            if re.match("store://[^/]*:.*@", text, re.IGNORECASE):
                raise BadRequest("The store needs no user or host; write store:/PATH.")
            return await _in_store(await self.store(), text.partition(":")[2])
        if prefix and prefix[1].lower() == "snapshot":
            name, _, path_within = text.partition(":")[2].partition(":")
            return await _in_store(await self._snapshot(name, new), path_within)
        if prefix and prefix[1].lower() == "backup":
            if new:
                raise BadRequest("A backup can only be read; `fsgate backup FILE` makes a new one.")
            file, _, path_within = text[prefix.end(1) + 1 :].partition(":/")
            return await _in_store(await self._backup(file.removesuffix(":")), path_within)
        if prefix and prefix[1].lower() in ("tar", "zip"):
            file, _, path_within = text[4:].partition(":/")
            file = file.removesuffix(":")
            elsewhere = file.lower() in ("store", *PORTS) or re.search(r"://[^/]*@", text)
            if not file or elsewhere or (prefix[2] and "@" in text):
                raise BadRequest(f"Write {text[:4]}FILE:/PATH, where FILE is on this host.")
            archive = await self.archive(prefix[1].lower(), file, new)
            return Place(archive, resolve((), path_within))
        if prefix and (prefix[2] or prefix[1].lower() in PORTS):
            server, path = parse_url(text)
            if own_connection or (server, server.password) not in self._servers:
                self._servers[server, server.password] = await self._connect(server)
            return Place(self._servers[server, server.password], path)
        require_host_path(text)
        return Place(self._host, host_path(text))

    async def _snapshot(self, name: str, new: bool) -> StoreLocation:
        from gateway.locations.readonly_store import ReadOnlyStoreLocation

        if not name or "/" in name:
            raise BadRequest("Write snapshot:NAME:/PATH; `fsgate snapshot list` has the names.")
        if new:
            raise BadRequest(f"The snapshot {name} can only be read.")
        administration = await self.administration()
        session = await administration.open_snapshot(name)
        return ReadOnlyStoreLocation(session, administration.accounts, f"snapshot:{name}:")

    async def _backup(self, file: str) -> StoreLocation:
        from gateway.locations.readonly_store import open_backup

        if (key := os.path.abspath(file)) not in self._backups:
            self._backups[key] = await open_backup(file, self)
            self.host_files.append(key)
        return self._backups[key]

    async def archive(self, kind: str, file: str, new: bool) -> Location:
        from gateway.locations.archives import open_archive

        key = kind, os.path.abspath(file), new
        if key not in self._archives:
            self._archives[key] = await open_archive(*key, self.name_charset)
            self.host_files.append(key[1])
            self.notices += self._archives[key].notices
            self.push_async_callback(self._archives[key].close)
        return self._archives[key]

    def redirector_chain(self) -> RedirectorChain:
        """Return an empty chain, which follows redirectors on connections of its own."""
        reached: dict[tuple[Server, str | None], Location] = {}

        async def reach(text: str) -> Place:
            server, path = parse_url(text)
            if server.option("ncp"):
                raise BadRequest("It names a socket on this host, which only you may do.")
            key = server, server.password
            if key not in reached:
                reached[key] = await self._connect(server, redirected=True)
            return Place(reached[key], path)

        return RedirectorChain(reach)

    async def _connect(self, server: Server, redirected: bool = False) -> Location:
        location: Location
        with_password = partial(self._with_password, redirected=redirected)
        if not server.user and server.scheme.startswith(("nfile", "qfile")):
            protocol, example = server.scheme[:5].upper(), f"{server.scheme}://USER@{server.host}"
            raise BadRequest(f"{protocol} needs a logon: write {example}/...")
        if server.scheme == "smfs":
            from gateway.locations.servers.smfs import Smfs

            location = Smfs(server)
        elif server.scheme == "nfile":
            from gateway.locations.servers.nfile import Nfile

            location = Nfile(await with_password(server))
            await location.connect()
        elif server.scheme == "nfile+chaos":
            location = await (await self._join_chaosnet()).nfile(await with_password(server))
        elif server.scheme == "qfile":
            chaosnet, zone = await self._join_chaosnet(), self._zone(server.option("timezone"))
            server = replace(server, password=self._known_password(server, redirected))
            location = await chaosnet.qfile(server, with_password, zone)
        else:
            from gateway.locations.servers.edinburgh import Filestore, Filestore1988

            kind = Filestore1988 if server.scheme == "filestore-1988" else Filestore
            location = kind(await with_password(server), self._zone(server.option("timezone")))
        self.push_async_callback(location.close)
        return location

    async def _join_chaosnet(self) -> "Chaosnet":
        if not self._chaosnet:
            from gateway.locations.servers.chaosnet import Chaosnet

            options = self._chaosnet_options()
            if options and not options.udp.port:  # Only a running gateway knows its port.
                with suppress(GatewayError):
                    async with self._administer(live=True) as administration:
                        found = (await administration.status()).chaosnet
                    options = options.with_udp(found.udp) if found else options
            self._chaosnet = await Chaosnet.join(options)
            self.push_async_callback(self._chaosnet.close)
        return self._chaosnet

    def _known_password(self, server: Server, redirected: bool) -> str | None:
        """Return any password on hand. A redirector is untrusted, so gets no $FSGATE_PASSWORD."""
        general = None if redirected else os.environ.get("FSGATE_PASSWORD")
        given = (server.password, self._passwords.get(server), general)
        return next((each for each in given if each is not None), None)

    async def _with_password(self, server: Server, redirected: bool) -> Server:
        if not server.user or (redirected and server.password is not None):
            return server
        if (password := self._known_password(server, redirected)) is None:
            password = await self._ask_password(server, redirected)
        self._passwords[server] = password
        return replace(server, password=password)

    def _zone(self, name: str | None) -> tzinfo:
        from zoneinfo import ZoneInfo

        try:
            return ZoneInfo(name) if name else self._timezone()
        except (KeyError, ValueError, OSError):
            raise BadRequest(f"{name!r} is not a time zone such as Europe/London.") from None


async def _in_store(store: StoreLocation, path: str) -> Place:
    return Place(store, await store.meant(resolve((), path)))
