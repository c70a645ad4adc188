"""Op codes, flags and completion codes: RFC 122's figures 2, 4 and 6, and RFC 431's additions."""

from enum import IntEnum, IntFlag

SOCKET = 0x401
UCSB = 3
"""The ARPANET host that served SMFS."""
MOST_BITS = 2**32 - 1
"""The largest BIT COUNT."""


class Op(IntEnum):
    """The op code that starts each command."""

    NOP = 0
    FNO = 1
    ALF = 2
    UDF = 3
    RPF = 4
    RTF = 5
    SPF = 6
    DLF = 7
    RNF = 8
    LGI = 13
    LGO = 14


class Flags(IntFlag):
    """The bits of a command's FLAGS field. The paper numbers from the left: its bit 0 is 0x8000."""

    NONE = 0
    ACCESS_PASSWORD_DEFAULTS = 0x8000
    BIT_COUNT_DEFAULTS = 0x4000
    FILENAME_DEFAULTS = 0x2000
    ACCESS_PASSWORD_APPEARS = 0x1000
    ECHO = 0x0800
    MODIFICATION_PASSWORD_DEFAULTS = 0x0080
    FORMATTED = 0x0040
    NEW_FILENAME_DEFAULTS = 0x0020
    MODIFICATION_PASSWORD_APPEARS = 0x0010


class Code(IntEnum):
    """The completion codes for failure. The code for success is the command's own op code."""

    NO_DEFAULT_FILENAME = 20
    ZERO_LENGTH_FILENAME = 21
    FILENAME_TOO_LONG = 22
    INVALID_FILENAME = 23
    NO_DEFAULT_PASSWORD = 24
    ZERO_LENGTH_PASSWORD = 25
    PASSWORD_TOO_LONG = 26
    NO_DEFAULT_BIT_COUNT = 27
    INVALID_PASSWORD = 28
    DUPLICATE_FILENAME = 29
    INSUFFICIENT_SPACE = 30
    ALLOCATION_IO_ERROR = 31
    FILE_NOT_FOUND = 32
    SEARCH_IO_ERROR = 33
    FILE_FULL = 34
    INCORRECT_PASSWORD = 35
    FILE_SIZE_TOO_SMALL = 36
    FILE_SIZE_TOO_BIG = 37
    WRITE_IO_ERROR = 38
    READ_IO_ERROR = 39
    RENAME_IO_ERROR = 40
    DELETE_IO_ERROR = 41
    END_OF_DATA = 42
    ZERO_LENGTH_USER_NAME = 47
    USER_NAME_TOO_LONG = 48
    INVALID_USER_NAME = 49
    ZERO_LENGTH_ACCOUNT_NUMBER = 50
    ACCOUNT_NUMBER_TOO_LONG = 51
    INVALID_ACCOUNT_NUMBER = 52
    UNKNOWN_USER = 53
    UNKNOWN_ACCOUNT = 54
    INVALID_OP_CODE = 0xFF

    @property
    def title(self) -> str:
        return self.name.replace("_IO_", "_I/O_").replace("_", " ")
