"""Reading a text file that a person wrote, in any Unicode encoding and with any line endings."""

import codecs
import re
from pathlib import Path

from gateway.errors import ConfigError, Fault

_MAX_SIZE = 16 * 2**20
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _BOMS.items():
        if data.startswith(mark):
            return encoding
    if data[:2].count(0) == 1:
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8"


def _normalize(text: str) -> str:
    """End lines with LF. Drop the byte-order marks that joining files leaves, and DOS's Ctrl-Z."""
    return re.sub("(?m)^\ufeff+", "", re.sub("\r*\n|\r", "\n", text)).rstrip("\x1a")
