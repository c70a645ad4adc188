"""The command table: the handler, arguments and options of each of section 8's 25 commands."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from protocols.lispm.listings import CONTROL_KEYWORDS
from protocols.lispm.open_request import IN_PLACE, PROBES, REPLACING
from protocols.nfile.codec.arguments import (
    Signature,
    Type,
    anything,
    boolean,
    boolean_or_default,
    byte_size,
    handle,
    integer,
    keyword,
    list_of,
    one_of,
    optional,
    property_pairs,
    string,
)
from protocols.nfile.server import file_commands as files
from protocols.nfile.server import login_commands as logins
from protocols.nfile.server import transfer_commands as transfers

Handler = Callable[..., Awaitable[transfers.Answer]]


@dataclass(frozen=True)
class Command:
    handler: Handler
    signature: Signature


def _command(handler: Handler, *positional: Type[Any], **options: Type[Any]) -> Command:
    keywords = {name.replace("_", "-"): kind for name, kind in options.items()}
    return Command(handler, Signature(positional, keywords))


_HANDLE_OR_PATHNAME = optional(handle), optional(string)
_KEYWORDS = list_of(keyword)
_CONTROL = list_of(one_of(*CONTROL_KEYWORDS))

COMMANDS = {
    "ABORT": _command(transfers.abort, handle),
    "CHANGE-PROPERTIES": _command(files.change_properties, *_HANDLE_OR_PATHNAME, property_pairs),
    "CLOSE": _command(transfers.close, handle, boolean),
    "COMPLETE": _command(
        files.complete,
        string,
        string,
        DIRECTION=optional(one_of("READ", "WRITE")),
        NEW_OK=boolean,
        DELETED=boolean,
    ),
    "CONTINUE": _command(transfers.continue_, handle),
    "CREATE-DIRECTORY": _command(files.create_directory, string, property_pairs),
    "CREATE-LINK": _command(files.create_link, string, string, property_pairs),
    "DATA-CONNECTION": _command(transfers.data_connection, handle, handle),
    "DELETE": _command(files.delete, *_HANDLE_OR_PATHNAME),
    "DIRECT-OUTPUT": _command(transfers.direct_output, handle, optional(handle)),
    "DIRECTORY": _command(files.directory, handle, string, _CONTROL, _KEYWORDS),
    "DISABLE-CAPABILITIES": _command(logins.disable_capabilities, string),
    "ENABLE-CAPABILITIES": _command(logins.enable_capabilities, string, optional(string)),
    "EXPUNGE": _command(files.expunge, string),
    "FILEPOS": _command(transfers.filepos, handle, integer, optional(handle)),
    "FINISH": _command(transfers.finish, handle, boolean),
    "HOME-DIRECTORY": _command(logins.home_directory, string),
    "LOGIN": _command(
        logins.login, string, optional(string), FILE_SYSTEM=anything, USER_VERSION=anything
    ),
    "MULTIPLE-FILE-PLISTS": _command(
        files.multiple_file_plists, handle, list_of(string), boolean_or_default, _KEYWORDS
    ),
    "OPEN": _command(
        transfers.open_,
        optional(handle),
        string,
        one_of("INPUT", "OUTPUT", "IO", *PROBES),
        boolean_or_default,
        BYTE_SIZE=optional(byte_size),
        DELETED=boolean,
        DIRECT_FILE_ID=optional(handle),
        ESTIMATED_LENGTH=optional(integer),
        IF_DOES_NOT_EXIST=optional(one_of("ERROR", "CREATE")),
        IF_EXISTS=optional(one_of(*REPLACING, *IN_PLACE)),
        PRESERVE_DATES=boolean,
        RAW=boolean,
        SUBMIT=boolean,
        SUPER_IMAGE=boolean,
        TEMPORARY=boolean,
    ),
    "PROPERTIES": _command(files.properties, *_HANDLE_OR_PATHNAME, _KEYWORDS, _KEYWORDS),
    "READ": _command(transfers.read, handle, handle, optional(integer), FILEPOS=optional(integer)),
    "RENAME": _command(files.rename, *_HANDLE_OR_PATHNAME, string),
    "RESYNCHRONIZE-DATA-CHANNEL": _command(
        transfers.resynchronize_data_channel, handle, optional(handle)
    ),
    "UNDATA-CONNECTION": _command(transfers.undata_connection, handle, handle),
}

SENDS_A_LIST = frozenset({"DIRECTORY", "MULTIPLE-FILE-PLISTS"})
HAS_PASSWORD = frozenset({"LOGIN", "ENABLE-CAPABILITIES"})
