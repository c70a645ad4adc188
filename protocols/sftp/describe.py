"""SFTP packets as text for the trace, in the terms of draft-ietf-secsh-filexfer."""

from collections.abc import Callable

from asyncssh import SFTPAttrs, SFTPError, constants
from asyncssh.packet import PacketDecodeError, SSHPacket

_TYPES = {code: name[4:] for name, code in vars(constants).items() if name.startswith("FXP_")}
_CODES = {
    code: name[3:]
    for name, code in vars(constants).items()
    if name.startswith("FX_") and not name.endswith("_END")
}

# The leading fields of each packet, after its identifier.
_LAYOUTS = {
    "OPEN": "name flags",
    "CLOSE": "handle",
    "READ": "handle offset length",
    "WRITE": "handle offset length",
    "LSTAT": "name",
    "FSTAT": "handle",
    "SETSTAT": "name attrs",
    "FSETSTAT": "handle attrs",
    "OPENDIR": "name",
    "READDIR": "handle",
    "REMOVE": "name",
    "MKDIR": "name attrs",
    "RMDIR": "name",
    "REALPATH": "name",
    "STAT": "name",
    "RENAME": "name name",
    "READLINK": "name",
    "SYMLINK": "name name",
    "LINK": "name name",
    "EXTENDED": "name",
    "STATUS": "code sentence",
    "HANDLE": "handle",
    "DATA": "length",
    "NAME": "count name",
    "ATTRS": "attrs",
}
_FIELDS: dict[str, Callable[[SSHPacket, int], str]] = {
    "name": lambda packet, _: f'"{packet.get_string().decode(errors="backslashreplace")}"',
    "sentence": lambda packet, _: packet.get_string().decode(errors="backslashreplace"),
    "handle": lambda packet, _: f"handle={packet.get_string().hex()}",
    "flags": lambda packet, _: f"flags={packet.get_uint32():#x}",
    "offset": lambda packet, _: f"offset={packet.get_uint64()}",
    "length": lambda packet, _: f"length={packet.get_uint32()}",
    "count": lambda packet, _: f"count={packet.get_uint32()}",
    "code": lambda packet, _: _CODES.get(code := packet.get_uint32(), str(code)),
    "attrs": lambda packet, version: _attributes(SFTPAttrs.decode(packet, version)),
}


def describe(payload: bytes, version: int) -> str:
    """Return one line for a packet, given without its length field, as far as it decodes."""
    packet = SSHPacket(payload)
    words = []
    try:
        kind = _TYPES.get(code := packet.get_byte(), f"type {code}")
        words += [
            kind,
            f"{'version=' if kind in ('INIT', 'VERSION') else '#'}{packet.get_uint32()}",
        ]
        for field in _LAYOUTS.get(kind, "").split():
            words.append(_FIELDS[field](packet, version))
    except (PacketDecodeError, SFTPError):
        words.append("(malformed)")
    return " ".join(filter(None, words))


def _attributes(attrs: SFTPAttrs) -> str:
    mode = None if attrs.permissions is None else f"{attrs.permissions:04o}"
    given = {"size": attrs.size, "permissions": mode, "mtime": attrs.mtime}
    return " ".join(f"{name}={value}" for name, value in given.items() if value is not None)
