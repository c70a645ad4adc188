"""The filestore's error codes and exceptions. Later dialects keep the 1977 codes' values."""

from enum import IntEnum

from protocols.errors import ServerRefused


class Code(IntEnum):
    """An error code, named for its message in section 3 of the 1977 paper."""

    UNKNOWN_DEVICE = 0x01
    NOT_IMPLEMENTED = 0x02
    INVALID_XNO = 0x03
    INVALID_PARAMETERS = 0x04
    TOO_MANY_TRANSACTIONS = 0x05
    BUSY = 0x06
    INVALID_USER = 0x07
    DEVICE_NOT_IN_USE = 0x08
    REDIRECT = 0x09
    """Our addition: the 1988 paper passes external redirectors to the client, but has no code."""
    FILE_IN_USE = 0x0A
    FILE_DOES_NOT_EXIST = 0x0B
    UNKNOWN_OWNER = 0x0C
    NO_AUTHORITY = 0x0D
    QUOTA_EXCEEDED = 0x0E
    NO_SLOT_FOR_FILE = 0x0F
    NO_SLOT_FOR_EXTENT = 0x10
    PARTITION_FULL = 0x11
    TRY_AGAIN_LATER = 0x12
    FILE_ALREADY_EXISTS = 0x13
    NOT_CONTIGUOUS = 0x14
    DISC_TRANSFER_ERROR = 0x15
    NOT_ALLOWED = 0x16
    HAZARD = 0x17
    DIRECTORY_CORRUPT = 0x18
    TOO_MANY_USERS = 0x19
    BLOCK_NOT_IN_FILE = 0x1A
    UNKNOWN_COMMAND = 0x20


class Refusal(Exception):
    """Raised in the server to refuse a request. `culprit` is the parameter at fault."""

    def __init__(self, code: Code, culprit: str | None = None) -> None:
        super().__init__(code, culprit)
        self.code = code
        self.culprit = culprit


class FilestoreError(ServerRefused):
    """A filestore answered one of our clients with a failure response."""

    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code = code
        """The error's number, which can be compared with a `Code`."""
        self.message = message

    @property
    def redirection(self) -> tuple[str, tuple[str, ...]] | None:
        """For `Code.REDIRECT`, the redirector's text, and the names in the path beyond it."""
        if self.code != Code.REDIRECT:
            return None
        text, _, rest = self.message.removeprefix("Redirect ").partition(" :")
        return text, tuple(rest.split(":")) if rest else ()
