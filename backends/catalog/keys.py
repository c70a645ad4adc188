"""Builds the key, or key prefix, of each kind of record in the tree. See docs/format.md."""

import struct

from backends import model
from backends.names import fold

REGISTER = 0
"""The ID of a hidden directory with an entry for each user, so that users can have aliases."""
ROOT = 1

ACCOUNTS, SLOTS, FILES, NAME_ALIASES, ALIAS_NAMES = b"A", b"D", b"F", b"M", b"N"
ORDER, SETTINGS, TEMPORARIES, USAGE, ALIAS_MARKS = b"O", b"S", b"T", b"U", b"W"
NAME_HINTS = b"P"
HEADER_PART, EXTENT_PART = b"\0", b"\1"

TRANSIENT = model.TRANSIENT
"""The version number under which a name's transient file is kept."""

number = struct.Struct(">q").pack
"""Returns a number as the eight bytes that it has in a key."""
_prefix = struct.Struct(">cq").pack
"""Returns a kind of record followed by the `number` of a file's ID, in a single call."""


def folded(name: str) -> bytes:
    return fold(name).encode("utf-8", "surrogatepass")


def account(token: int) -> bytes:
    return ACCOUNTS + number(token)


def slots(directory: int) -> bytes:
    return _prefix(SLOTS, directory)


def name(directory: int, folded: bytes) -> bytes:
    return _prefix(SLOTS, directory) + folded + b"\0"


def slot(directory: int, folded: bytes, version: int) -> bytes:
    """Return a directory entry's key. The version is inverted, so that the newest sorts first."""
    return name(directory, folded) + (TRANSIENT - version).to_bytes(4)


def header(file: int) -> bytes:
    return _prefix(FILES, file) + HEADER_PART


def extents(content: int) -> bytes:
    return _prefix(FILES, content) + EXTENT_PART


def order(directory: int) -> bytes:
    return _prefix(ORDER, directory)


def name_hint(file: int) -> bytes:
    return _prefix(NAME_HINTS, file)


def temporaries(owner: int) -> bytes:
    return TEMPORARIES + number(owner)


def usage(owner: int, partition: str) -> bytes:
    return USAGE + number(owner) + partition.encode()


def name_aliases(directory: int) -> bytes:
    return _prefix(NAME_ALIASES, directory)


def aliases_of(directory: int, folded: bytes) -> bytes:
    """Return the key prefix of a name's aliases. Add a world for the key of its alias there."""
    return name_aliases(directory) + folded + b"\0"


def alias(directory: int, world: bytes, shown: str) -> bytes:
    return _prefix(ALIAS_NAMES, directory) + world + b"\0" + folded(shown)


def alias_marks(directory: int) -> bytes:
    return _prefix(ALIAS_MARKS, directory)


def setting(key: str) -> bytes:
    return SETTINGS + key.encode() + b"\0"
