"""The table of commands of each dialect: name, letter, operation and parameters."""

from dataclasses import dataclass
from enum import Enum

BLOCK = 512
BOOT = b"\f"
EOT = b"\x04"
SECRETS = frozenset({"password", "dpassword", "old-pass"})


class Level(Enum):
    """Which number a command carries: none, a user number (uno) or a transaction number (xno)."""

    NONE = ""
    USER = "uno"
    TRANSACTION = "xno"


@dataclass(frozen=True, slots=True)
class Command:
    """One command of one dialect, as listed in that dialect's paper."""

    name: str
    """The command's name, as its paper writes it."""
    letter: str
    level: Level
    operation: str
    """The key that selects the handler. It is the same in every dialect that has the command."""
    parameters: tuple[str, ...]

    @property
    def has_secret(self) -> bool:
        return not SECRETS.isdisjoint(self.parameters)


def _table(*rows: tuple[str, str, Level, str, str]) -> dict[str, Command]:
    return {
        operation: Command(name, letter, level, operation, tuple(parameters.split()))
        for name, letter, level, operation, parameters in rows
    }


_NONE, _USER, _XNO = Level

BOOT_COMMAND = Command("Boot", BOOT.decode(), _NONE, "boot", ())
"""Boot is sent as a single character, with no line feed."""

# In READFILE and WRITEFILE, `gap` is the field that the format leaves empty.
COMMANDS_1977 = _table(
    ("CLOSE", "K", _XNO, "close", ""),
    ("COPY", "O", _USER, "copy", "filename newname permission"),
    ("CREATE", "C", _USER, "create", "filename permission size"),
    ("DATIME", "G", _NONE, "datime", "userno"),
    ("DEFALL", "V", _USER, "defall", "iall sall"),
    ("DELETE", "D", _USER, "delete", "filename"),
    ("FREE", "F", _USER, "free", "partition"),
    ("LOGOFF", "M", _USER, "logoff", ""),
    ("LOGON", "L", _NONE, "logon", "ownername password"),
    ("OPENDA", "A", _USER, "openda", "dirn filename blocksize command data"),
    ("OPENR", "S", _USER, "openr", "filename command data"),
    ("OPENW", "T", _USER, "openw", "filename permission iall sall command data"),
    ("OWNER", "J", _USER, "setdir", "ownername"),
    ("PASS", "P", _USER, "pass", "password dpassword"),
    ("PERMS", "E", _USER, "permit", "filename permission"),
    ("QUOTE", "Q", _USER, "quote", "password"),
    ("READDA", "R", _XNO, "readda", "block"),
    ("READFILE", "Z", _USER, "readfile", "filename data gap terminator"),
    ("READSQ", "X", _XNO, "readsq", ""),
    ("RENAME", "B", _USER, "rename", "filename newname permission"),
    ("RESET", "U", _XNO, "reset", "ignored"),
    ("UCLOSE", "H", _XNO, "uclose", ""),
    ("WRITEDA", "W", _XNO, "writeda", "block"),
    ("WRITEFILE", "N", _USER, "writefile", "filename permission iall sall data gap terminator"),
    ("WRITESQ", "Y", _XNO, "writesq", "bytes"),
    ("console", "", _NONE, "control", "system-command"),
)
SYNONYMS_1977 = {"COPYFILE": "copy", "OPENRSQ": "openr"}
CONSOLE_WORDS_1977 = frozenset(
    {"ABORT", "BIT9", "KILL", "LPOFF", "LPON", "LPRESET", "QUERYDEV", "RETRY", "STATUS", "USERS"}
    | {"BOOT", "MON", "RESTART", "START", "STOP"}  # These are the 1983 paper's.
)

# The paper writes General's case both straight after the uno and after a comma.
COMMANDS_1983 = _table(
    ("Openmod", "A", _USER, "openmod", "filename"),
    ("Rename", "B", _USER, "rename", "filename newname"),
    ("Delete", "D", _USER, "delete", "filename"),
    ("Permit", "E", _USER, "permit", "filename permission"),
    ("Finfo", "F", _USER, "finfo", "ownername file-number"),
    ("General", "G", _USER, "datime", "gap case"),
    ("Uclose", "H", _XNO, "uclose", ""),
    ("Readback", "I", _XNO, "readback", ""),
    ("Setdir", "J", _USER, "setdir", "ownername"),
    ("Close", "K", _XNO, "close", ""),
    ("Logon", "L", _USER, "logon", "ownername password"),
    ("Logoff", "M", _USER, "logoff", ""),
    ("Copyfile", "O", _USER, "copy", "filename newname"),
    ("Pass", "P", _USER, "pass", "password"),
    ("Quote", "Q", _USER, "quote", "password"),
    ("Readda", "R", _XNO, "readda", "block blocks"),
    ("Openr", "S", _USER, "openr", "filename"),
    ("Openw", "T", _USER, "openw", "filename blocks"),
    ("Reset", "U", _XNO, "reset", "block"),
    ("Writeda", "W", _XNO, "writeda", "block bytes"),
    ("Readsq", "X", _XNO, "readsq", "blocks"),
    ("Writesq", "Y", _XNO, "writesq", "bytes"),
    ("Readfile", "Z", _USER, "readfile", "filename"),
    ("Control", "]", _USER, "control", "system-command"),
)

COMMANDS_1988 = COMMANDS_1983 | _table(
    ("Dchange", "C", _USER, "dchange", "filename date"),
    ("Ninfo", "N", _USER, "ninfo", "filename"),
    ("Pass", "P", _USER, "pass", "password old-pass"),
    ("Credir", "V", _USER, "credir", "filename"),
)
