"""Reading a text file, however its editor saved it."""

import codecs
import re
from pathlib import Path

from gateway.errors import ConfigError, Fault

_LARGEST = 16 * 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """The file's text, in UTF-8, -16 or -32, with every line ending in a line feed alone."""
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST + 1)
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        raise ConfigError([Fault(str(path), 0, f"it cannot be read: {cause}")]) from None
    if len(data) > _LARGEST:
        raise ConfigError([Fault(str(path), 0, "it is too large; is this the right file?")])
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = _tidy(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        cause = f"this is not {encoding.upper()} text; save the file with the encoding UTF-8"
        raise ConfigError([Fault(str(path), line, cause)]) from None
    return _tidy(text)


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if data[:2].count(0) == 1:
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8"


def _tidy(text: str) -> str:
    """Joining files leaves a byte-order mark in the middle, and DOS ends one with control-Z."""
    return re.sub("(?m)^\ufeff+", "", re.sub("\r*\n|\r", "\n", text)).rstrip("\x1a")
