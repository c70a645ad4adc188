"""The front ends for the 1977, 1983 and 1988 dialects.

Every command loads this module to check the configuration, so the server is imported only on start.
"""

from functools import partial
from typing import ClassVar

from backends import Entry
from protocols.edinburgh.configuration import Edinburgh, ListenerOptions, ListenerOptions1977
from protocols.edinburgh.server.namespaces import NAMESPACES
from protocols.frontend import FrontEnd
from protocols.site import Client


class _Filestore(FrontEnd[ListenerOptions]):
    options_model = ListenerOptions
    section = ("edinburgh", Edinburgh)
    year: ClassVar[int]

    async def start(self) -> None:
        from protocols.edinburgh.server import connection, console, dialects

        await self.site.service(console.Console)
        registry = await self.site.service(connection.ConnectionRegistry)
        dialect = dialects.DIALECTS[self.year]
        self._connect = partial(connection.Connection, registry, dialect, self.options)

    async def serve(self, client: Client) -> None:
        await self._connect(client).serve()

    async def name_of(self, entry: Entry) -> str | None:
        return await NAMESPACES[self.year].full_name(self.site.store, entry)


class Filestore1977(_Filestore):
    """The server for Dewar, Eachus, Humphry and McLellan, *The Filestore*, October 1977."""

    protocol, year = "filestore-1977", 1977
    options_model = ListenerOptions1977


class Filestore1983(_Filestore):
    """The server for *The Filestore*, second revision, August 1983."""

    protocol, year = "filestore-1983", 1983


class Filestore1988(_Filestore):
    """The server for Ross, *The New Filestores*, August 1988, figure 3.1."""

    protocol, year = "filestore-1988", 1988
