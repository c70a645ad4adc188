"""The command table: the handler of each QFILE command."""

from collections.abc import Awaitable, Callable

from protocols.qfile.codec.messages import Message
from protocols.qfile.server import file_commands as files
from protocols.qfile.server import login_commands as logins
from protocols.qfile.server import transfer_commands as transfers
from protocols.qfile.server.dialogue import Dialogue

COMMANDS: dict[str, Callable[[Dialogue, Message], Awaitable[Message]]] = {
    "CHANGE-PROPERTIES": files.change_properties,
    "CLOSE": transfers.close,
    "COMPLETE": files.complete,
    "CONTINUE": transfers.continue_,
    "CREATE-DIRECTORY": files.create_directory,
    "CREATE-LINK": files.create_link,
    "DATA-CONNECTION": transfers.data_connection,
    "DELETE": files.delete,
    "DIRECTORY": files.directory,
    "DISABLE-CAPABILITIES": logins.switch_capabilities,
    "ENABLE-CAPABILITIES": logins.switch_capabilities,
    "EXPUNGE": files.expunge,
    "FILEPOS": transfers.filepos,
    "LOGIN": logins.login,
    "OPEN": transfers.open_,
    "PROPERTIES": files.properties,
    "RENAME": files.rename,
    "SET-BYTE-SIZE": transfers.set_byte_size,
    "UNDATA-CONNECTION": transfers.undata_connection,
}

MAY_WAIT = frozenset({"CLOSE", "OPEN", "SET-BYTE-SIZE"})
"""The commands that may wait for a mark on an output channel."""
