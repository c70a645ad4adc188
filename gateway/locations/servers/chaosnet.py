"""NFILE and QFILE servers on Chaosnet, reached as the Chaosnet host in the configuration."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from datetime import datetime, tzinfo
from typing import Self

from backends.model import Kind
from gateway.locations.base import Location
from gateway.locations.errors import BadRequest, Unreachable
from gateway.locations.features import SECOND
from gateway.locations.model import Item, Metadata
from gateway.locations.servers.connection_pool import ConnectionPool
from gateway.locations.servers.its import Its
from gateway.locations.servers.nfile import Nfile
from gateway.locations.url import Server
from protocols.nfile.client import NfileClient
from protocols.qfile.client import QfileClient, QfileError
from protocols.qfile.codec.properties import FIRST_YEAR
from protocols.transports.chaosnet.host import Host
from protocols.transports.chaosnet.options import ChaosnetOptions
from protocols.transports.tcp import explain_listen_error

Password = Callable[[Server], Awaitable[Server]]
"""Returns the server with its password filled in, prompting for it if need be."""

_CONCURRENCY = 4
"""Each transfer takes a connection, and a Chaosnet host may have few."""


class Chaosnet:
    """A command's own Chaosnet host, from which it opens servers as locations."""

    def __init__(self, host: Host, options: ChaosnetOptions) -> None:
        self._host, self._options = host, options

    @classmethod
    async def join(cls, options: ChaosnetOptions | None) -> Self:
        if not options:
            raise BadRequest(
                "A server on Chaosnet is reached as the host that the configuration describes;"
                " add a `chaosnet` section, with that server among its `peers`."
            )
        try:
            return cls(await Host.join(options), options)
        except OSError as error:
            cause = explain_listen_error(error)
            raise Unreachable(f"Chaosnet cannot listen on UDP {options.udp}: {cause}.") from None

    async def close(self) -> None:
        await self._host.close()

    async def nfile(self, server: Server) -> Location:
        address = self._address(server)

        async def dial() -> NfileClient:
            client = NfileClient(await self._host.call(address, "NFILE"))
            try:
                await client.login(server.user, server.password)
            except BaseException:
                await client.close()
                raise
            return client

        location = Nfile(server, ConnectionPool(server, dial))
        await location.connect()
        location.features = replace(location.features, concurrency=_CONCURRENCY)
        return location

    async def qfile(self, server: Server, with_password: Password, zone: tzinfo) -> Location:
        """Open a QFILE server. Ask for a password only if the server wants one; ITS never does."""
        address = self._address(server)

        async def dial() -> QfileClient:
            nonlocal server
            user, password = server.user, server.password or ""
            try:
                return await QfileClient.connect(self._host, address, user, password, zone=zone)
            except QfileError as error:
                if error.code != "IP?" or server.password is not None:  # IP? is "invalid password".
                    raise
            server = await with_password(server)
            return await dial()

        pool = ConnectionPool(server, dial)
        async with pool.use() as client:
            home = client.home
        location: Its | Qfile
        if home.startswith(("/", ">")):
            location = Qfile(server, pool, zone)
        elif home and not {*"<>[]:"} & {*home}:  # On ITS it is a directory's bare name.
            location = Its(server, pool, zone)
        else:
            await pool.close()
            raise Unreachable(
                f"{server.url(())} has the home {home!r}, so its pathnames are not those of ITS,"
                " Unix or a Lisp machine."
            )
        await location.connect()
        return location

    def _address(self, server: Server) -> int:
        options = self._options
        if (address := options.address_of(server.host)) is None:
            known = ", ".join([options.name, *options.peers])
            raise BadRequest(
                f"{server.host} is no Chaosnet host; give an octal address, or one of {known}."
            )
        if address == self._host.node.options.address:
            raise Unreachable(f"{server.host} is this gateway, which is not running; use store:/.")
        return address


class Qfile(Nfile):
    """A QFILE server whose pathnames are Unix's or a Lisp machine's, as NFILE's are."""

    def __init__(self, server: Server, pool: ConnectionPool[QfileClient], zone: tzinfo) -> None:
        super().__init__(server, pool)
        first, after = (datetime(FIRST_YEAR + years, 1, 1, tzinfo=zone) for years in (0, 100))
        self._century = range(int(first.timestamp()) * SECOND, int(after.timestamp()) * SECOND)

    async def connect(self) -> None:
        await super().connect()
        self.features = replace(self.features, name="QFILE", concurrency=_CONCURRENCY)

    def cannot_hold(self, item: Item) -> list[str]:
        lost = super().cannot_hold(item)
        if item.kind is Kind.LINK:
            lost += [
                n
                for n in ("modified", "author")
                if item.metadata.is_non_default(n) and n not in lost
            ]
        return lost

    def _properties(self, metadata: Metadata) -> dict[str, object]:
        if metadata.modified is not None and metadata.modified not in self._century:
            metadata = replace(metadata, modified=None)
        return super()._properties(metadata)
