"""The errors that locations raise, and their wording for users."""

import os

from backends.errors import StoreError
from gateway.errors import GatewayError, without_passwords
from protocols.errors import ClientError


class LocationError(GatewayError):
    """An operation at a location failed."""


class Missing(LocationError):
    """There is no such file."""


class Fatal(LocationError):
    """An error that every other file would meet too, so the whole command stops."""


class Unreachable(Fatal):
    """The server cannot be reached or logged on to."""


class Excessive(Fatal):
    """A source has exceeded one of the limits in `limits.py`."""


class BadRequest(LocationError):
    """The command's arguments are invalid, whatever the files hold."""


FAILURES = (GatewayError, StoreError, ClientError, OSError, EOFError, ValueError, OverflowError)
"""Every error that can fail one file. The last two come from unsendable values and dates."""


def explain(error: BaseException) -> str:
    """Return one of `FAILURES` as a sentence for the user, with any password removed."""
    if isinstance(error, TimeoutError):
        text = "The server stopped answering"
    elif isinstance(error, EOFError):
        text = "The server closed the connection"
    elif isinstance(error, OSError) and error.errno:
        text = os.strerror(error.errno) if error.errno > 0 else str(error.strerror)
        text = f"{error.filename2 or error.filename}: {text}" if error.filename else text
    else:
        text = str(error).replace(". (", " (")
    sentences = [text.removesuffix(".") + ".", *getattr(error, "__notes__", ())]
    return without_passwords(" ".join(sentences))
