"""The mapping from store errors to the protocols' three-letter error codes (section 10.4)."""

from collections.abc import Iterator
from contextlib import contextmanager

from backends import errors
from protocols.lispm.pathnames import BadPathname
from protocols.trace import printable

_LONGEST_MESSAGE = 400

_CODES: dict[type[Exception], str] = {
    errors.NotFound: "FNF",
    errors.DirectoryNotFound: "DNF",
    errors.UnknownAccount: "UNK",
    errors.AlreadyExists: "FAE",
    errors.BadName: "IPS",
    errors.BadValue: "MSC",
    errors.WrongKind: "WKF",
    errors.IsDirectory: "IOD",
    errors.NotDirectory: "DNF",
    errors.NotEmpty: "DNE",
    errors.LinkLoop: "CIR",
    errors.Redirected: "IOL",
    errors.AccessDenied: "ATF",
    errors.DirectoryAccessDenied: "ATD",
    errors.LogonEnded: "NLI",
    errors.BadPassword: "ACC",
    errors.DeleteProtected: "DND",
    errors.InUse: "LCK",
    errors.OpenForWriting: "FOO",
    errors.TooManyVersions: "NMR",
    errors.TooManyOpenFiles: "NER",
    errors.NoRoom: "NMR",
    errors.DeviceError: "DAT",
    errors.ReadOnly: "NAV",
    errors.StoreError: "MSC",
    BadPathname: "IPS",
}

# (command, general code) -> the more specific code that this command reports instead.
_BY_COMMAND = {
    ("LOGIN", "ACC"): "IP?",
    ("ENABLE-CAPABILITIES", "ACC"): "IP?",
    ("CREATE-DIRECTORY", "FAE"): "DAE",
    ("CREATE-DIRECTORY", "MSC"): "CCD",
    ("CREATE-LINK", "MSC"): "CCL",
    ("CHANGE-PROPERTIES", "MSC"): "IPV",
    ("DELETE", "MSC"): "CDF",
    ("DELETE", "FOO"): "LCK",
    ("RENAME", "FOO"): "LCK",
    ("RENAME", "FAE"): "REF",
    ("RENAME", "MSC"): "CRF",
}


class Refusal(Exception):
    """A command failed for a protocol reason, not a store error. `code` has three letters."""

    def __init__(self, code: str, message: str, path: str | None = None) -> None:
        super().__init__(message)
        self.code = code
        self.path = path


Failure = (Refusal, errors.StoreError, BadPathname)
"""The exception types that the server reports to the user in an error response."""


@contextmanager
def suppress_unless_logged_out(*kinds: type[Exception]) -> Iterator[None]:
    """Like `suppress`, but let `LogonEnded` through, so it is not taken for a forbidden file."""
    try:
        yield
    except errors.LogonEnded:
        raise
    except kinds:
        pass


def code_of(error: Exception, command: str = "") -> str:
    if isinstance(error, Refusal):
        return error.code
    code = next(_CODES[kind] for kind in type(error).__mro__ if kind in _CODES)
    return _BY_COMMAND.get((command, code), code)


def message_of(error: Exception) -> str:
    return printable(str(error)[:_LONGEST_MESSAGE]).removesuffix(".") + "."
