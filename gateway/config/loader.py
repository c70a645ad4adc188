"""Loading the whole configuration into a `Config`, and reporting all its faults at once."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from backends import StoreOptions
from backends.devices.mirror import device_places
from backends.names import fold
from backends.options import Options
from gateway.config.control_socket import ctime_of, default_socket
from gateway.config.document import Document, KeyPath, read_document
from gateway.config.models import (
    ArchiveOptions,
    Settings,
    TransportOptions,
    UserOptions,
    WebOptions,
)
from gateway.config.validation import report_unknown_key, validate
from gateway.config.values import parse_account_name, suggestion
from gateway.errors import ConfigError
from protocols.frontend import FrontEnd
from protocols.site import Limits
from protocols.transports.chaosnet.options import ChaosnetOptions

Source = str | os.PathLike[str] | Mapping[str, Any]

_TRANSPORTS = ("tcp", "unix", "serial", "ncp", "chaos")
_NO_CHAOSNET = 'this needs a `chaosnet` section, such as chaosnet: {address: "3060"}'


@dataclass(frozen=True)
class ListenerConfig:
    """One entry of `listeners:`: a front end's class, its options, and its transport."""

    kind: type[FrontEnd[Any]]
    transport: TransportOptions
    options: Options
    place: KeyPath = field(compare=False)


@dataclass(frozen=True)
class Config:
    """A validated configuration. `path` is None if it came from a mapping."""

    path: Path | None
    store: StoreOptions
    timezone: tzinfo
    limits: Limits
    control: Path | None
    users: Mapping[str, UserOptions]
    listeners: tuple[ListenerConfig, ...]
    sections: tuple[Options, ...]
    """The plug-ins' own top-level sections."""
    web: WebOptions | None
    document: Document = field(repr=False)
    """Gives line numbers for faults that are found only once the store is open."""
    chaosnet: ChaosnetOptions | None = None
    archive: ArchiveOptions | None = None
    audit: Path | None = None
    ctime: int | None = field(default=None, compare=False, repr=False)
    """The file's ctime, from just before it was read."""


def load(source: Source) -> Config:
    """Read a YAML file, or take a mapping of the same shape. Raises `ConfigError`."""
    if isinstance(source, Mapping):
        return _Loader(Document(source), None).config()
    path = Path(source)
    ctime = ctime_of(path)
    return replace(_Loader(read_document(path), path.absolute()).config(), ctime=ctime)


class _Loader:
    """Validates a document in one pass, continuing after each fault."""

    def __init__(self, document: Document, path: Path | None) -> None:
        self._document = document
        self._path = path
        self._base = path.parent if path else Path.cwd()
        self._installed = {p.name.lower(): p for p in entry_points(group="fsgate.protocols")}
        self._sections: dict[str, type[Options]] = {}

    def config(self) -> Config:
        document, base = self._document, self._base
        if not isinstance(document.data, Mapping):
            document.add_fault((), "this must be a mapping with keys such as `store` and `users`")
            raise ConfigError(document.faults)
        data = dict(document.data)
        listeners = self._listeners(data.pop("listeners", None))
        users = self._users(data.pop("users", None))
        web = self._web(data.pop("web", None))
        sections = self._plug_in_sections(data)
        given = {k: v for k, v in data.items() if v is not None or k not in Settings.model_fields}
        others = ["listeners", "users", "web", *self._sections]
        settings = validate(document, (), Settings, given, base, others)
        if settings:
            self._check_partitions(users, settings.store)
            taken = [*device_places(settings.store.backend), os.path.realpath(self._path or "")]
            if settings.audit and os.path.realpath(settings.audit.path) in taken:
                document.add_fault(("audit", "path"), "the log needs a file of its own")
        for listener in listeners if given.get("chaosnet") is None else ():
            if listener.transport.chaos:
                document.add_fault((*listener.place, "chaos"), _NO_CHAOSNET)
        if document.faults or not settings:
            raise ConfigError(document.faults)
        control = settings.control or (self._path and default_socket(self._path))
        return Config(
            self._path,
            settings.store,
            settings.timezone,
            settings.limits,
            control,
            users,
            listeners,
            sections,
            web,
            document,
            settings.chaosnet,
            settings.archive,
            settings.audit.path if settings.audit else None,
        )

    def _users(self, data: object) -> dict[str, UserOptions]:
        document = self._document
        if not isinstance(data, Mapping | None):
            document.add_fault(("users",), "this must be a mapping, such as alice: {quota: 10MiB}")
            return {}
        users, seen = {}, dict[str, str]()
        for name, entry in (data or {}).items():
            place = ("users", name := str(name))
            try:
                parse_account_name(name)
            except ValueError as error:
                document.add_fault(place, str(error))
            if (first := seen.setdefault(fold(name), name)) != name:
                document.add_fault(place, f"this is `{first}` again, since case is ignored")
            if user := validate(document, place, UserOptions, entry, self._base):
                users[name] = user
                if user.password and user.password_env:
                    document.add_fault(place, "give `password` or `password_env`, not both")
        return users

    def _check_partitions(self, users: Mapping[str, UserOptions], store: StoreOptions) -> None:
        for name, user in users.items():
            named = {"partition": [user.partition], "partition_quotas": [*user.partition_quotas]}
            for key, partitions in named.items():
                for unknown in set(partitions) - set(store.partitions):
                    cause = f"there is no partition {unknown}; add it to store.partitions"
                    self._document.add_fault(("users", name, key), cause)

    def _listeners(self, data: object) -> tuple[ListenerConfig, ...]:
        if not isinstance(data, list | tuple | None):
            self._document.add_fault(("listeners",), "this must be a list; start each entry with -")
            return ()
        found = [self._listener(("listeners", n), entry) for n, entry in enumerate(data or ())]
        taken = set()
        for listener in filter(None, found):
            if (where := _exclusive_address(listener.transport)) and where in taken:
                cause = f"{where} is already in use by an earlier listener; choose another"
                self._document.add_fault(listener.place, cause)
            taken.add(where)
        return tuple(filter(None, found))

    def _listener(self, place: KeyPath, entry: object) -> ListenerConfig | None:
        document, base = self._document, self._base
        if not isinstance(entry, Mapping):
            document.add_fault(
                place, "this must be a mapping, such as {protocol: nfile, tcp: 1037}"
            )
            return None
        rest = dict(entry)
        own_keys = ["protocol", *TransportOptions.model_fields]
        carried = {key: rest.pop(key) for key in TransportOptions.model_fields if key in rest}
        transport = validate(document, place, TransportOptions, carried, base)
        if sum(carried.get(key) is not None for key in _TRANSPORTS) != 1:
            document.add_fault(
                place, "give exactly one of `tcp`, `unix`, `serial`, `ncp` and `chaos`"
            )
        if rest.get("protocol") is None:
            for key in rest:
                if suggestion(str(key), ["protocol"]).endswith("?") and key != "protocol":
                    report_unknown_key(document, (*place, key), own_keys)
                    return None
            document.add_fault(place, f"`protocol` is missing; {suggestion('', self._installed)}")
            return None
        kind = self._front_end((*place, "protocol"), str(rest.pop("protocol")).strip())
        if not kind:
            return None
        for key in _TRANSPORTS if kind.transports else ():
            if carried.get(key) is not None and key not in kind.transports:
                cure = " or ".join(f"`{each}`" for each in kind.transports)
                document.add_fault((*place, key), f"{kind.protocol} is served only on {cure}")
        options = validate(document, place, kind.options_model, rest, base, own_keys)
        return ListenerConfig(kind, transport, options, place) if transport and options else None

    def _front_end(self, place: KeyPath, name: str) -> type[FrontEnd[Any]] | None:
        point = self._installed.get(name.lower().replace("_", "-").replace(" ", "-"))
        point = self._installed.get(name.lower(), point)
        if not point:
            cure = suggestion(name, self._installed)
            self._document.add_fault(place, f"{name!r} is not a protocol; {cure}")
            return None
        try:
            return self._load(point)
        except Exception as error:
            cause = f"the plug-in for {name} could not be loaded ({error}); install it again"
            self._document.add_fault(place, cause)
            return None

    def _load(self, point: EntryPoint) -> type[FrontEnd[Any]]:
        kind: type[FrontEnd[Any]] = point.load()
        if kind.section:
            self._sections.setdefault(*kind.section)
        return kind

    def _plug_in_sections(self, data: dict[str, object]) -> tuple[Options, ...]:
        """Pop and validate the plug-ins' sections, including those that no listener now uses."""
        if data.keys() - Settings.model_fields.keys() - self._sections.keys():
            for point in self._installed.values():
                with suppress(Exception):
                    self._load(point)
        found = [
            validate(self._document, (key,), model, data.pop(key), self._base)
            for key, model in self._sections.items()
            if key in data
        ]
        return tuple(filter(None, found))

    def _web(self, data: object) -> WebOptions | None:
        if data is None:
            return None
        return validate(self._document, ("web",), WebOptions, data, self._base)


def _exclusive_address(transport: TransportOptions) -> object:
    """Return the address that no other listener may share, or None for TCP port 0."""
    if transport.tcp:
        return transport.tcp if transport.tcp.port else None
    if transport.chaos:
        return f"the contact name {transport.chaos}"
    return transport.serial.device if transport.serial else transport.unix or transport.ncp
