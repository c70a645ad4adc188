"""The three front ends, and the table of each one's handlers."""

from typing import ClassVar

from backends import Entry
from protocols.edinburgh.codec.names import FILES_1977, FILES_1983
from protocols.edinburgh.codec.syntax import SYNTAX_1977, SYNTAX_1983, SYNTAX_1988
from protocols.edinburgh.configuration import Edinburgh, ListenerOptions, ListenerOptions1977
from protocols.edinburgh.server import console
from protocols.edinburgh.server.connection import Connection, Dialect, Handler, Switchboard
from protocols.edinburgh.server.error_codes import CODES, CODES_1977, CODES_1983
from protocols.edinburgh.server.handlers import block_io, file_io, housekeeping, listings, logons
from protocols.edinburgh.server.namespaces import Flat, Flat1977, Tree
from protocols.frontend import FrontEnd
from protocols.site import Client

_COMMON: dict[str, Handler] = {
    "boot": file_io.boot,
    "close": block_io.close,
    "control": console.control,
    "copy": housekeeping.copy,
    "delete": housekeeping.delete,
    "logoff": logons.logoff,
    "openr": block_io.openr,
    "openw": block_io.openw,
    "permit": housekeeping.permit,
    "quote": logons.quote,
    "readfile": file_io.readfile,
    "rename": housekeeping.rename,
    "setdir": logons.setdir,
    "uclose": block_io.uclose,
}
_HANDLERS_1977: dict[str, Handler] = _COMMON | {
    "create": housekeeping.create,
    "datime": listings.datime_1977,
    "defall": logons.defall,
    "free": listings.free,
    "logon": logons.logon_1977,
    "openda": block_io.openda,
    "pass": logons.pass_1977,
    "readda": block_io.readda_1977,
    "readsq": block_io.readsq_1977,
    "reset": block_io.reset_1977,
    "writeda": block_io.writeda_1977,
    "writefile": file_io.writefile,
    "writesq": block_io.writesq_1977,
}
_HANDLERS_1983: dict[str, Handler] = _COMMON | {
    "datime": listings.general,
    "finfo": listings.finfo,
    "logon": logons.logon,
    "openmod": block_io.openmod,
    "pass": logons.pass_1983,
    "readback": block_io.readback,
    "readda": block_io.readda_1983,
    "readsq": block_io.readsq_1983,
    "reset": block_io.reset_1983,
    "writeda": block_io.writeda_1983,
    "writesq": block_io.writesq_1983,
}
_HANDLERS_1988: dict[str, Handler] = _HANDLERS_1983 | {
    "credir": housekeeping.credir,
    "dchange": housekeeping.dchange,
    "ninfo": listings.ninfo,
    "pass": logons.pass_1988,
}


class _Filestore(FrontEnd[ListenerOptions]):
    options_model = ListenerOptions
    section = ("edinburgh", Edinburgh)
    dialect: ClassVar[Dialect]

    async def start(self) -> None:
        await self.site.service(console.Console)

    async def serve(self, client: Client) -> None:
        board = await self.site.service(Switchboard)
        await Connection(client, self.dialect, self.options, board).serve()

    async def name_of(self, entry: Entry) -> str | None:
        return await self.dialect.names.full_name(self.site.store, entry)


class Filestore1977(_Filestore):
    """Dewar, Eachus, Humphry and McLellan, *The Filestore*, October 1977."""

    protocol = "filestore-1977"
    options_model = ListenerOptions1977
    dialect = Dialect(1977, SYNTAX_1977, Flat1977(FILES_1977, "."), CODES_1977, _HANDLERS_1977)


class Filestore1983(_Filestore):
    """*The Filestore*, second revision, August 1983."""

    protocol = "filestore-1983"
    dialect = Dialect(1983, SYNTAX_1983, Flat(FILES_1983, ":"), CODES_1983, _HANDLERS_1983)


class Filestore1988(_Filestore):
    """Ross, *The New Filestores*, August 1988, figure 3.1."""

    protocol = "filestore-1988"
    dialect = Dialect(1988, SYNTAX_1988, Tree(), CODES, _HANDLERS_1988)
