"""Reading a text file that a person wrote, in any Unicode encoding and with any line endings."""

import re
from pathlib import Path

from gateway.errors import ConfigError, Fault

_MAX_SIZE = 16 * 2**20
_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
"""UTF-32 comes first, since its byte-order mark starts with UTF-16's."""


def read_text(path: Path) -> str:
    """Return a UTF-8, -16 or -32 file's text with LF line endings, or raise `ConfigError`."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_SIZE + 1)
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        raise ConfigError([Fault(str(path), 0, f"it cannot be read: {cause}")]) from None
    if len(data) > _MAX_SIZE:
        raise ConfigError([Fault(str(path), 0, "it is too large; is this the right file?")])
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = _normalize(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        cause = f"this is not {encoding.upper()} text; save the file with the encoding UTF-8"
        raise ConfigError([Fault(str(path), line, cause)]) from None
    return _normalize(text)


def decode_text(data: bytes) -> str:
    """Like `read_text`, but keep bytes that are not UTF-8, which a file's name may have."""
    return _normalize(data.decode(_encoding_of(data), "surrogateescape"))


def marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark at the start of `data` states, or None."""
    return next((name for name in _UNICODE if data.startswith("\ufeff".encode(name))), None)


def _encoding_of(data: bytes) -> str:
    if data[:2].count(0) == 1:
        return "utf-16-le" if data[0] else "utf-16-be"
    return marked_encoding(data) or "utf-8"


def _normalize(text: str) -> str:
    """End lines with LF. Drop the byte-order marks that joining files leaves, and DOS's Ctrl-Z."""
    return re.sub("(?m)^\ufeff+", "", re.sub("\r*\n|\r", "\n", text)).rstrip("\x1a")
