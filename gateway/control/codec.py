"""Messages on the control socket: JSON that names its types, followed by any raw bytes.

Only the plain data types listed here are ever built from a message.
"""

import asyncio
import json
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cache
from importlib import import_module
from inspect import signature
from pathlib import Path
from typing import Any

from backends import Entry
from backends.devices import Buffer
from gateway.errors import GatewayError
from protocols.aliases import NameRules

BUFFER = 2**20
"""How much each side reads ahead, and the size of the pieces in which a file is read."""

_LENGTHS = struct.Struct(">QQ")
_PLAIN = frozenset({str, int, float, bool, type(None)})
_TYPES = {
    "backends.access": "Access Authority Grant Privilege Right",
    "backends.accounts.users": "Account Group",
    "backends.snapshots": "Snapshot",
    "backends.maintenance.check": "CheckReport",
    "backends.maintenance.scrub": "ScrubStatus",
    "backends.maintenance.trim": "Trimmed",
    "backends.maintenance.snapshots.diff": "Change",
    "backends.maintenance.snapshots.restore": "Restored",
    "backends.model": "Attributes DataKind Entry Flag Header IfExists Kind Order Ref Removal"
    " Space Usage",
    "backends.names": "HeldName",
    "backends.volume.eviction": "Eviction",
    "backends.volume.mirror.damage": "MemberDamage",
    "backends.volume.mirror.state": "DeviceState",
    "backends.volume.space.runs": "Run",
    "gateway.control.administration": "TraceFilter",
    "gateway.control.codec": "OpeningState",
    "gateway.status": "ArchiveStatus BackupStatus ChaosnetStatus ClientStatus ListenerStatus"
    " OpenFile PeerStatus Status Traffic",
    "protocols.trace": "TraceEvent",
}
_MODULE_OF = {name: module for module, names in _TYPES.items() for name in names.split()}
_ERRORS = {"GatewayError": "gateway.errors", "ConsoleError": "protocols.site"}


@dataclass(frozen=True, slots=True)
class OpeningState:
    """An open file's handle, with the attributes that its proxy keeps a copy of."""

    handle: int
    entry: Entry
    size: int
    bits: int
    closed: bool


def encode(message: object) -> list[Buffer]:
    blobs: list[Buffer] = []
    text = json.dumps(_flatten(message, blobs), separators=(",", ":")).encode()
    return [_LENGTHS.pack(len(text), sum(map(len, blobs))) + text, *blobs]


async def receive(reader: asyncio.StreamReader) -> Any:
    """Return the next message. Raise `EOFError` at the end, and `ValueError` if it is malformed."""
    text_length, blob_length = _LENGTHS.unpack(await reader.readexactly(_LENGTHS.size))
    if text_length >= 2**32:
        raise ValueError("this is not a control message")
    text = await reader.readexactly(text_length)
    return decode(text, await reader.readexactly(blob_length))


def decode(text: bytes, blobs: bytes) -> Any:
    try:
        return _build(json.loads(text), blobs)
    except (AttributeError, LookupError, TypeError, RecursionError) as error:
        raise ValueError(f"this is not a control message ({error!r})") from None


def _flatten(value: Any, blobs: list[Buffer]) -> object:
    """Return a JSON scalar as it is, and anything else as (type name, content)."""
    kind = type(value)
    if kind in _PLAIN:
        return value
    if kind.__name__ in _MODULE_OF:
        if isinstance(value, Enum):
            return kind.__name__, value.value
        return kind.__name__, {
            name: part if type(part) in _PLAIN else _flatten(part, blobs)
            for name, default in _defaults(kind.__name__)
            if (part := getattr(value, name)) is not default
        }
    if kind in (tuple, list):
        return kind.__name__, [_flatten(item, blobs) for item in value]
    if isinstance(value, Mapping):
        return "dict", {key: _flatten(item, blobs) for key, item in value.items()}
    if isinstance(value, Buffer):
        start = sum(map(len, blobs))
        if value:
            blobs.append(bytes(value))  # A copy, if the caller could change it before it is sent.
        return "bytes", (start, start + len(value))
    if isinstance(value, Path):
        return "Path", str(value)
    if isinstance(value, NameRules):
        return "NameRules", value.world
    if isinstance(value, OSError):
        return "OSError", (value.errno, value.strerror or str(value), _text(value.filename))
    if isinstance(value, Exception) and (known := _known_error(kind)):
        return "error", (known, str(value), {k: _detail(v) for k, v in vars(value).items()})
    raise GatewayError(f"A {kind.__name__} cannot cross the control socket.")


def _build(flat: Any, blobs: bytes) -> Any:
    if type(flat) in _PLAIN:
        return flat
    name, content = flat
    if name in _MODULE_OF:
        if not isinstance(content, dict):
            return _type(name)(content)
        return _type(name)(
            **{k: v if type(v) in _PLAIN else _build(v, blobs) for k, v in content.items()}
        )
    match name:
        case "tuple":
            return tuple(_build(item, blobs) for item in content)
        case "list":
            return [_build(item, blobs) for item in content]
        case "dict":
            return {key: _build(item, blobs) for key, item in content.items()}
        case "bytes":
            return blobs[content[0] : content[1]]
        case "Path":
            return Path(content)
        case "NameRules":
            return import_module("gateway.name_rules").NAME_RULES[content]
        case "OSError":
            return OSError(*content) if content[0] else OSError(content[1])
        case "error":
            error = _error_type(content[0])(content[1])
            for key, detail in content[2].items():
                vars(error)[key] = tuple(detail) if isinstance(detail, list) else detail
            return error
    raise KeyError(name)


def can_encode(error: Exception) -> bool:
    """Return True if the error can be sent over the socket, and raised again by the client."""
    return isinstance(error, OSError) or _known_error(type(error)) is not None


def _known_error(kind: type) -> str | None:
    for base in kind.__mro__:
        if base.__module__ == _ERRORS.get(base.__name__, "backends.errors"):
            return base.__name__
    return None


def _error_type(name: str) -> type[Exception]:
    kind: type[Exception] = getattr(import_module(_ERRORS.get(name, "backends.errors")), name)
    if not issubclass(kind, Exception):
        raise KeyError(name)
    return kind


def _detail(value: object) -> list[str] | str | None:
    """Convert an error's attribute to text, or to a list if it is a path's tuple of names."""
    return list(map(str, value)) if isinstance(value, tuple) else _text(value)


def _text(value: object) -> str | None:
    return None if value is None else str(value)


@cache
def _type(name: str) -> Any:
    return getattr(import_module(_MODULE_OF[name]), name)


@cache
def _defaults(name: str) -> list[tuple[str, object]]:
    """Return each field's name and default value. A message leaves out the defaults."""
    return [(each.name, each.default) for each in signature(_type(name)).parameters.values()]
