"""Translation between the NFILE character set (appendix A) and Unix, for files and strings."""

import re

# Table 1 of appendix A. Other codes map to themselves, and table 2 is the inverse.
_UNIX_OF = {code: code + 0o200 for code in range(0o010, 0o016)} | {
    0o177: 0o377,
    0o210: 0o010,
    0o211: 0o011,
    0o212: 0o015,
    0o213: 0o013,
    0o214: 0o014,
    0o215: 0o012,
    0o377: 0o177,
}

TO_UNIX = bytes.maketrans(bytes(_UNIX_OF), bytes(_UNIX_OF.values()))
"""Table 1, for `bytes.translate`."""
FROM_UNIX = bytes.maketrans(bytes(_UNIX_OF.values()), bytes(_UNIX_OF))
"""Table 2, for `bytes.translate`."""

_PRIVATE = 0xF700
_ESCAPED = 0xDC00  # Where Python's "surrogateescape" puts an octet that is not UTF-8.
_DECODED = {
    code if code < 0o200 else _ESCAPED + code: unix if unix < 0o200 else _PRIVATE + code
    for code, unix in enumerate(TO_UNIX)
    if code >= 0o200 or code != unix
}
_ENCODED = {character: code for code, character in _DECODED.items()}
_CONTROLS = {character: code for character, code in _ENCODED.items() if character < 0o200}
_TRANSLATED = re.compile(rb"[\x08-\x0d\x7f-\xff]")


def decode_string(data: bytes) -> str:
    """Return the text of a string token.

    NFILE's format characters become ASCII's, and UTF-8 is read as such. Any other character that
    ASCII lacks becomes U+F700 plus its code, so that `encode_string` can restore it.
    """
    if not _TRANSLATED.search(data):
        return data.decode()
    return data.decode(errors="surrogateescape").translate(_DECODED)


def encode_string(text: str) -> bytes:
    """Return the string token that `decode_string` reads as `text`."""
    if text.isprintable():
        return text.encode()
    data = text.translate(_ENCODED).encode(errors="surrogateescape")
    if decode_string(data) == text:
        return data
    # Private characters whose codes happen to spell UTF-8 have to travel as themselves.
    return text.translate(_CONTROLS).encode(errors="surrogateescape")
