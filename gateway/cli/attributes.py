"""`fsgate share`, `permit` and `set`, which change a file's permissions and attributes."""

import re
import shlex
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

import click

from backends.model import DataKind, Flag, Kind
from gateway import sharing
from gateway.cli.arguments import for_each, require_store, version_option, with_resolver
from gateway.locations.base import Location, Place
from gateway.locations.errors import BadRequest, LocationError
from gateway.locations.model import Item, Metadata
from gateway.locations.permissions import Permissions
from gateway.locations.resolver import LocationResolver
from gateway.locations.store import StoreLocation
from gateway.operations.walk import below
from protocols.edinburgh.errors import Refusal
from protocols.edinburgh.permissions import Permissions as Letters
from protocols.trace import printable

_LETTERS = re.compile("([FRON]{2,3})?[AV]?", re.IGNORECASE)
_FOR_FILES = {"data_kind", "byte_size", "reserved", "read_password", "write_password"}
_FOR_DIRECTORIES = {"keep_versions", "defaults", "default_archive"}

_recursive_option = click.option(
    "-r", "-R", "--recursive", is_flag=True, help="And all within it, in every version."
)


@click.command()
@click.argument("location")
@click.argument("grants", nargs=-1, required=True, metavar="WHO=LEVEL...")
@with_resolver
async def share(resolver: LocationResolver, location: str, grants: tuple[str, ...]) -> None:
    """Share a file or tree in the store: every version, and files that come later.

    WHO is world, user:NAME or group:NAME. LEVEL is read, write or none.
    """
    levels = {who: level for who, _, level in (grant.rpartition("=") for grant in grants)}
    if "" in levels or not set(levels.values()) <= sharing.LEVELS.keys():
        raise BadRequest("Write WHO=read, WHO=write or WHO=none, such as group:staff=write.")
    store = require_store(place := await resolver.open(location), "share")
    top = await store.get(place.path, follow=True)
    if closed := await sharing.share(store, top, levels, store):
        await report_creators(store, top, closed)


async def report_creators(store: StoreLocation, top: Item, closed: set[str]) -> None:
    """Say what each user whom `closed` covers still holds as creator, and how to end that."""
    for ((who, why, _), path), count in (await sharing.holders(store, top)).items():
        if why == "creator" and closed & sharing.tokens_of(store, who):
            held = "1 file or folder" if count == 1 else f"{count} files or folders"
            cure = shlex.join(["fsgate", "set", "-r", "--creator", "", store.show(path)])
            click.echo(printable(f"{who} still holds {held} as creator. To end that: {cure}"))


@click.command()
@click.argument("location")
@click.argument("changes", nargs=-1, required=True, metavar="CHANGE...")
@click.option("--defaults", is_flag=True, help="Change what a directory gives to new files.")
@_recursive_option
@version_option
@with_resolver
async def permit(
    resolver: LocationResolver,
    location: str,
    changes: tuple[str, ...],
    defaults: bool,
    recursive: bool,
    version: int,
) -> None:
    """Change who may use a file, in the store or an Edinburgh filestore.

    In the store this changes every version, unless --version is given.

    \b
    A CHANGE is Edinburgh's letters (FR, FRNV), or WHO=RIGHTS, WHO+=RIGHTS or WHO-=RIGHTS.
      WHO     owner, password, local, world, user:NAME or group:NAME
      RIGHTS  none, free, all, or any of read,modify,append,exchange,link,control,obey
    With deny among them, a user or group is refused those rights: group:guests=deny,read.
    """

    def change(item: Item) -> Metadata:
        old = item.metadata
        if defaults:
            access, archive = _changed(old.defaults or Permissions(), old.default_archive, changes)
            return Metadata(defaults=access, default_archive=archive)
        access, archive = _changed(old.access or Permissions(), old.archive, changes)
        return Metadata(access=access, archive=archive)

    async def work(place: Place) -> None:
        where = place.location
        if isinstance(where, StoreLocation):
            for clause in changes:
                named = re.fullmatch(r"((?:user|group):.+?)[-+]?=[^=]*", clause)
                if named and not re.fullmatch(r"\w+:#-?\d+=none", clause):  # A removed account's.
                    where.principal(named[1])
        elif "archive" not in where.features.metadata:
            raise BadRequest(f"Permissions cannot be changed in {where.features.name}.")
        for item in await _items_to_change(place, version, recursive, every=True):
            if defaults and recursive and item.kind is not Kind.DIRECTORY:
                continue
            if isinstance(where, StoreLocation):
                await where.update(item, change)
            else:
                await _set(where, item, change(item))

    await for_each(resolver, [location], work)


@click.command("set")
@click.argument("locations", nargs=-1, required=True, metavar="LOCATION...")
@click.option("--owner", metavar="NAME", help="Whose it is, and whose quota it counts against.")
@click.option("--supervisor", metavar="NAME", help='Who else has the owner\'s rights; "" for none.')
@click.option("--creator", metavar="NAME", help='Who has those rights as its maker; "" for none.')
@click.option("--partition", metavar="LETTER")
@click.option("--modified", metavar="DATE", help="Such as 1969-07-20T20:17, in UTC unless it says.")
@click.option("--created", metavar="DATE")
@click.option("--author", metavar="TEXT")
@click.option("--data-kind", type=click.Choice(DataKind, case_sensitive=False))
@click.option("--byte-size", type=click.IntRange(1, 16), metavar="BITS")
@click.option("--archive/--no-archive", default=None, help="Edinburgh's A or V.")
@click.option("--protect/--no-protect", "protected", default=None, help="Never erase its data.")
@click.option(
    "--keep-versions",
    type=click.IntRange(0, 255),
    metavar="N",
    help="How many versions of each name a directory keeps; 0 for all.",
)
@click.option("--static-id", type=int, metavar="N")
@click.option("--audit-id", type=int, metavar="N")
@click.option(
    "--property", "properties", multiple=True, metavar="NAME=TEXT", help="NAME= removes one."
)
@click.option("--no-passwords", is_flag=True, help="Remove a file's SMFS passwords.")
@click.option("--length", metavar="SIZE", help="Truncate or extend: 512, 4KiB or 36bits.")
@_recursive_option
@version_option
@with_resolver
async def set_(
    resolver: LocationResolver,
    locations: tuple[str, ...],
    no_passwords: bool,
    length: str | None,
    recursive: bool,
    version: int,
    **given: Any,
) -> None:
    """Change a file's attributes, or its length."""
    for name in ("modified", "created"):
        given[name] = None if given[name] is None else _date(given[name])
    given["properties"] = dict(map(_property, given["properties"])) or None
    given["partition"] = given["partition"] and given["partition"].upper()
    metadata, bits = Metadata(**given), None if length is None else _bits(length)
    if metadata.byte_size and metadata.data_kind is None and metadata.byte_size != 8:
        metadata.data_kind = DataKind.BINARY
    if no_passwords:
        metadata.read_password = metadata.write_password = ""
    if bits is None and not metadata.known():
        raise BadRequest("Say what to set.")
    if bits is not None and (recursive or metadata.creator is not None):
        raise BadRequest("--length is for files that are named one by one, without --creator.")

    async def work(place: Place) -> None:
        where, wanted = place.location, metadata.known()
        for role in wanted.keys() & {"owner", "supervisor", "creator"}:
            if wanted[role] or role == "owner":
                wanted[role] = require_store(place, f"--{role}").principal(wanted[role])
        for item in await _items_to_change(place, version, recursive, "creator" in wanted):
            if bits is not None:
                item = await require_store(place, "--length").set_length(item, bits)
            unfit = _inapplicable_attributes(item) if recursive else set()
            if fitting := {name: value for name, value in wanted.items() if name not in unfit}:
                await _set(where, item, Metadata(**fitting))

    await for_each(resolver, locations, work)


async def _items_to_change(place: Place, version: int, recursive: bool, every: bool) -> list[Item]:
    """Return what is to change. With `every`, a file in the store means all its versions."""
    top = await place.location.get(place.path, follow=True, version=version)
    in_the_store = isinstance(place.location, StoreLocation)
    if every and in_the_store and top.kind is Kind.FILE and not version:
        return await place.location.find(top.path)
    if not recursive or top.kind is not Kind.DIRECTORY:
        return [top]
    within = [item async for versions in below(place.location, top) for item in versions[::-1]]
    subjects = [
        item for item in within if in_the_store or (item.live and item.kind is not Kind.LINK)
    ]
    return subjects + ([top] if place.location.features.directories else [])


def _inapplicable_attributes(item: Item) -> set[str]:
    for_files = set() if item.kind is Kind.FILE else _FOR_FILES
    return for_files | (set() if item.kind is Kind.DIRECTORY else _FOR_DIRECTORIES)


async def _set(location: Location, item: Item, metadata: Metadata) -> None:
    """Set all the attributes, or set none and raise `LocationError` if one cannot be held there."""
    lost = [name for name in metadata.known() if name not in location.features.metadata]
    if not isinstance(location, StoreLocation):
        lost += location.cannot_hold(replace(item, metadata=metadata, bits=None))
    if lost:
        what = lost[0].replace("_", " ")
        raise LocationError(f"{location.show(item.path)} cannot be given that {what} there.")
    await location.describe(item, metadata)


def _changed(
    permissions: Permissions, archive: bool | None, changes: tuple[str, ...]
) -> tuple[Permissions, bool | None]:
    for change in changes:
        if not change or not (match := _LETTERS.fullmatch(change)):
            permissions = permissions.changed(change)
            continue
        try:
            letters = Letters.parse(change, len(match[1] or "..."))
            classes, flags = letters.applied(permissions.classes)
        except Refusal:
            raise BadRequest(
                f"In {change}, no letter may allow more than the one before."
            ) from None
        permissions = replace(permissions, classes=classes)
        archive = Flag.ARCHIVE in flags if letters.archive else archive
    return permissions, archive


def _date(text: str) -> int:
    try:
        when = datetime.fromisoformat(text.strip())
    except ValueError:
        raise BadRequest(
            f"{text!r} is not a date such as 1969-07-20 or 1969-07-20T20:17."
        ) from None
    since = when.replace(tzinfo=when.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
    return since // timedelta(microseconds=1) * 1000


def _bits(text: str) -> int:
    from backends.options import parse_size

    if match := re.fullmatch(r"\s*([0-9]+)\s*bits?\s*", text, re.IGNORECASE):
        return int(match[1])
    try:
        return 8 * int(str(parse_size(text)))
    except ValueError as error:
        raise BadRequest(f"{error}, or 36bits.") from None


def _property(text: str) -> tuple[str, str | None]:
    name, equals, value = text.partition("=")
    if not name or not equals:
        raise BadRequest(f"{text!r} is not a property; write NAME=TEXT.")
    return name, value or None
