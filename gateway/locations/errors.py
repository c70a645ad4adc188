"""What can go wrong at a location, and how to say it."""

import os

from backends.errors import StoreError
from gateway.errors import GatewayError, without_passwords
from protocols.errors import ClientError


class LocationError(GatewayError):
    """Something could not be done at a location."""


class Missing(LocationError):
    """There is no such file."""


class Fatal(LocationError):
    """No other file would fare better, so the whole job ends."""


class Unreachable(Fatal):
    """The server cannot be reached or logged on to."""


class Excessive(Fatal):
    """A source has passed one of the `limits`."""


class BadRequest(LocationError):
    """What was asked makes no sense, whatever the files hold."""


FAILURES = (GatewayError, StoreError, ClientError, OSError, EOFError, ValueError, OverflowError)
"""Everything by which one file can fail. The last two are for what cannot be sent, or dated."""


def explain(error: BaseException) -> str:
    """One of `FAILURES`, as a sentence."""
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
