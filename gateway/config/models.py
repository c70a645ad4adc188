"""Pydantic models for the gateway's own YAML keys: users, transports, web, archive, top level."""

import re
from collections.abc import Mapping
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, ValidationInfo

from backends import Privilege, StoreOptions
from backends.accounts.users import FILESTORE_PASSWORD
from backends.options import Duration, HostPath, Options, Size
from backends.store import PartitionName
from gateway.config.values import (
    as_list,
    parse_account_name,
    parse_home,
    parse_privileges,
    parse_public_key,
    suggestion,
)
from protocols.site import Limits
from protocols.transports.chaosnet.options import ChaosnetOptions, Contact
from protocols.transports.serial import SerialOptions
from protocols.transports.tcp import TcpAddress, parse_address


def _require_value(value: object) -> object:
    if value is None:
        raise ValueError(
            "YAML reads this as nothing; put the password in quotes, or remove the key for none"
        )
    return value


def _main_password(password: str | None) -> str | None:
    if password == "":
        raise ValueError("a password cannot be empty; remove the key for a user who cannot log on")
    return password


def _edinburgh_password(password: str | None) -> str | None:
    if password and not FILESTORE_PASSWORD.fullmatch(password):
        raise ValueError("this must be a letter and up to five letters or digits")
    return password


def _timezone(value: object) -> tzinfo:
    if isinstance(value, tzinfo):
        return value
    name = str(value).strip().replace(" ", "_")
    if name.upper() == "UTC":
        return UTC
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = {zone.lower(): zone for zone in available_timezones()}
    if name.lower() in zones:
        return ZoneInfo(zones[name.lower()])
    cities = [zone for folded, zone in zones.items() if folded.endswith(f"/{name.lower()}")]
    cure = f"did you mean `{min(cities)}`?" if cities else suggestion(name, zones.values())
    cure = cure if cure.endswith("?") else "write one such as UTC or Europe/London"
    raise ValueError(f"{name!r} is not a time zone; {cure}")


Tcp = Annotated[TcpAddress, PlainValidator(parse_address)]
Name = Annotated[str, AfterValidator(parse_account_name)]
Names = Annotated[tuple[Name, ...], BeforeValidator(as_list)]
PublicKey = Annotated[str, AfterValidator(parse_public_key)]
Password = Annotated[str | None, BeforeValidator(_require_value), Field(repr=False)]


class UserOptions(Options):
    """One entry of `users:`. Its passwords are only the account's initial ones."""

    password: Annotated[Password, AfterValidator(_main_password)] = None
    password_env: str | None = None
    filestore_password: Annotated[Password, AfterValidator(_edinburgh_password)] = None
    """An empty string is Edinburgh's null password, which anything matches."""
    directory_password: Annotated[Password, AfterValidator(_edinburgh_password)] = None
    public_keys: Annotated[tuple[PublicKey, ...], BeforeValidator(as_list)] = ()
    full_name: str = ""
    home: Annotated[str, AfterValidator(parse_home)] | None = None
    quota: Size | None = None
    partition: PartitionName = "A"
    partition_quotas: Mapping[PartitionName, Size] = {}
    groups: Names = ()
    acts_for: Names = ()
    """Users whose authority this one also has, as an alias does in the 1977 paper."""
    supervisor: Name | None = None
    privileges: Annotated[Privilege, PlainValidator(parse_privileges)] = Privilege.NONE


class TransportOptions(Options):
    """Where a listener listens. Exactly one transport must be given."""

    tcp: Tcp | None = None
    unix: HostPath | None = None
    serial: SerialOptions | None = None
    ncp: HostPath | None = None
    ncp_socket: Annotated[int, Field(ge=0, lt=2**32)] = 1025
    """The ARPANET socket, by default SMFS's."""
    chaos: Contact | None = None


class WebOptions(Options):
    """The `web:` section, which configures the console."""

    tcp: Tcp = TcpAddress("127.0.0.1", 8037)
    hosts: tuple[str, ...] = ()
    """Names by which browsers reach the console, beyond `localhost` and its own address."""
    idle_timeout: Duration = 12 * 3600
    """How long a logon lasts without being used."""
    visitors: bool = False


def _archive_location(text: str, info: ValidationInfo) -> str:
    """Resolve a host path against the file's directory. Other locations are checked when opened."""
    if re.match("(backup|snapshot|tar|zip):", text, re.IGNORECASE):
        raise ValueError("this cannot be added to at each period; give a directory, or a server")
    if re.match("store:|[a-z][-+_a-z0-9]*:/", text, re.IGNORECASE):
        return text
    return str((info.context or {}).get("base", Path()) / Path(text).expanduser())


class ArchiveOptions(Options):
    """Where the files marked Archive are copied, and how often."""

    to: Annotated[str, Field(min_length=1, repr=False), AfterValidator(_archive_location)]
    every: Annotated[Duration, Field(gt=0)] = 86400


class AuditOptions(Options):
    """Where the audit log is written."""

    path: HostPath


class Settings(Options):
    """The top-level keys that need no plug-in."""

    store: StoreOptions
    timezone: Annotated[tzinfo, PlainValidator(_timezone)] = UTC
    limits: Limits = Field(default_factory=Limits)
    chaosnet: ChaosnetOptions | None = None
    archive: ArchiveOptions | None = None
    audit: AuditOptions | None = None
    control: HostPath | None = None
    """The control socket. By default it is the configuration file's path with the suffix .sock."""
