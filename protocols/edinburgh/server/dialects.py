"""The three dialects, each with its table from operation to handler."""

from protocols.edinburgh.codec.syntax import SYNTAX_1977, SYNTAX_1983, SYNTAX_1988
from protocols.edinburgh.server import console
from protocols.edinburgh.server.connection import Dialect, Handler
from protocols.edinburgh.server.error_codes import CODES, CODES_1977, CODES_1983
from protocols.edinburgh.server.handlers import block_io, file_io, file_management, listings, logons
from protocols.edinburgh.server.namespaces import NAMESPACES

_COMMON: dict[str, Handler] = {
    "boot": file_io.boot,
    "close": block_io.close,
    "control": console.control,
    "copy": file_management.copy,
    "delete": file_management.delete,
    "logoff": logons.logoff,
    "openr": block_io.openr,
    "openw": block_io.openw,
    "permit": file_management.permit,
    "quote": logons.quote,
    "readfile": file_io.readfile,
    "rename": file_management.rename,
    "setdir": logons.setdir,
    "uclose": block_io.uclose,
}
_HANDLERS_1977: dict[str, Handler] = _COMMON | {
    "create": file_management.create,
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
    "credir": file_management.credir,
    "dchange": file_management.dchange,
    "ninfo": listings.ninfo,
    "pass": logons.pass_1988,
}

DIALECTS = {
    1977: Dialect(1977, SYNTAX_1977, NAMESPACES[1977], CODES_1977, _HANDLERS_1977),
    1983: Dialect(1983, SYNTAX_1983, NAMESPACES[1983], CODES_1983, _HANDLERS_1983),
    1988: Dialect(1988, SYNTAX_1988, NAMESPACES[1988], CODES, _HANDLERS_1988),
}
