"""Messages on the control socket: JSON that names its types, followed by any raw bytes.

Only the plain data types listed here are ever built from a message. The files of a listing or a
batch are much alike, so each `Header` or `Attributes` but the first has only what differs from the
one before it.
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
from backends.model import Attributes, Header, altered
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
    "backends.maintenance.check_report": "CheckReport",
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
    encoder = _Encoder()
    text = json.dumps(encoder.flatten(message), separators=(",", ":")).encode()
    return [_LENGTHS.pack(len(text), encoder.length) + text, *encoder.blobs]


async def receive(reader: asyncio.StreamReader) -> Any:
    """Return the next message. Raise `EOFError` at the end, and `ValueError` if it is malformed."""
    text_length, blob_length = _LENGTHS.unpack(await reader.readexactly(_LENGTHS.size))
    if text_length >= 2**32:
        raise ValueError("this is not a control message")
    text = await reader.readexactly(text_length)
    return decode(text, await reader.readexactly(blob_length))


def decode(text: bytes, blobs: bytes) -> Any:
    try:
        return _Decoder(blobs).build(json.loads(text))
    except (AttributeError, LookupError, TypeError, RecursionError) as error:
        raise ValueError(f"this is not a control message ({error!r})") from None


class _Encoder:
    """Flattens the values of one message, and gathers their raw bytes."""

    def __init__(self) -> None:
        self.blobs: list[Buffer] = []
        self.length = 0
        self._latest: dict[type, dict[str, Any]] = {}

    def flatten(self, value: Any) -> object:
        """Return a JSON scalar as it is, and anything else as (type name, content)."""
        kind, flatten = type(value), self.flatten
        if kind in _PLAIN:
            return value
        if kind is Header or kind is Attributes:
            before, self._latest[kind] = self._latest.get(kind), vars(value)
            if before:
                return f"next {kind.__name__}", {
                    name: part if type(part) in _PLAIN else flatten(part)
                    for name, part in vars(value).items()
                    if part is not before[name] and part != before[name]
                }
        if kind.__name__ in _MODULE_OF:
            if isinstance(value, Enum):
                return kind.__name__, value.value
            return kind.__name__, {
                name: part if type(part) in _PLAIN else flatten(part)
                for name, default in _defaults(kind.__name__)
                if (part := getattr(value, name)) is not default
            }
        if kind in (tuple, list):
            return kind.__name__, [v if type(v) in _PLAIN else flatten(v) for v in value]
        if isinstance(value, Buffer):
            if value:  # A copy, if the caller could change it before it is sent.
                self.blobs.append(bytes(value))
            self.length += len(value)
            return "bytes", (self.length - len(value), self.length)
        if isinstance(value, Mapping):
            return "dict", {key: flatten(item) for key, item in value.items()}
        if isinstance(value, Path):
            return "Path", str(value)
        if isinstance(value, NameRules):
            return "NameRules", value.world
        if isinstance(value, OSError):
            return "OSError", (value.errno, value.strerror or str(value), _text(value.filename))
        if isinstance(value, Exception) and (known := _known_error(kind)):
            return "error", (known, str(value), {k: _detail(v) for k, v in vars(value).items()})
        raise GatewayError(f"A {kind.__name__} cannot cross the control socket.")


class _Decoder:
    """Builds the values of one message, in the order in which they were flattened."""

    def __init__(self, blobs: bytes) -> None:
        self._blobs = blobs
        self._latest: dict[str, Any] = {}

    def build(self, flat: Any) -> Any:
        if type(flat) in _PLAIN:
            return flat
        (name, content), build = flat, self.build
        if name in _MODULE_OF:
            if not isinstance(content, dict):
                return _type(name)(content)
            self._latest[name] = _type(name)(**self._parts(content))
            return self._latest[name]
        match name:
            case "next Header" | "next Attributes":
                return self._next(name.removeprefix("next "), content)
            case "tuple":
                return tuple([v if type(v) in _PLAIN else build(v) for v in content])
            case "list":
                return [build(item) for item in content]
            case "dict":
                return self._parts(content)
            case "bytes":
                return self._blobs[content[0] : content[1]]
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

    def _next(self, name: str, changes: dict[str, Any]) -> Any:
        if not changes.keys() <= vars(self._latest[name]).keys():
            raise KeyError(name)
        self._latest[name] = altered(self._latest[name], **self._parts(changes))
        return self._latest[name]

    def _parts(self, content: dict[str, Any]) -> dict[str, Any]:
        return {key: v if type(v) in _PLAIN else self.build(v) for key, v in content.items()}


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
