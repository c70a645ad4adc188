"""`fsgate ls`, `cat`, `stat`, `rm`, `mv`, `mkdir`, `ln`, `undelete` and `expunge`."""

import posixpath
import sys
from collections.abc import AsyncIterator
from contextlib import aclosing
from datetime import UTC, datetime, timedelta
from functools import partial

import click

from backends.model import DataKind, Kind, Removal
from gateway.cli.arguments import (
    follow_option,
    for_each,
    name_charset_option,
    require_store,
    version_option,
    with_resolver,
)
from gateway.cli.context import complain, count_text, json_option, print_json, print_table
from gateway.cli.reporting import reporting, tell_briefly
from gateway.cli.snapshot import undo_snapshot
from gateway.errors import without_passwords
from gateway.locations.base import Location, Place
from gateway.locations.errors import (
    FAILURES,
    BadRequest,
    Excessive,
    LocationError,
    Missing,
    explain,
)
from gateway.locations.model import Item, Path, newest
from gateway.locations.permissions import Permissions
from gateway.locations.readonly_store import ReadOnlyStoreLocation
from gateway.locations.redirectors import RedirectorChain
from gateway.locations.resolver import LocationResolver
from gateway.locations.store import StoreLocation
from gateway.operations.policy import Clash, Policy
from gateway.operations.remove import remove
from gateway.operations.report import KINDS, Report
from gateway.operations.walk import Step, below, walk
from protocols.trace import printable

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

_locations = click.argument("locations", nargs=-1, required=True, metavar="LOCATION...")
_transient_option = click.option(
    "--transient", is_flag=True, help="The name's transient file: one not properly closed."
)


@click.command()
@click.argument("location", default="store:/")
@click.option("-l", "--long", is_flag=True, help="Show owners, lengths and dates (in UTC).")
@click.option("-a", "--all", "every", is_flag=True, help="Add older, deleted and transient files.")
@click.option("-r", "-R", "--recursive", is_flag=True, help="Go into directories.")
@follow_option
@json_option
@name_charset_option
@with_resolver
async def ls(
    resolver: LocationResolver,
    location: str,
    long: bool,
    every: bool,
    recursive: bool,
    follow: bool,
    as_json: bool,
) -> None:
    """List a directory, by default the store's root."""
    resolver.read_only = True
    place, trail = await resolver.open(location), None
    if follow:
        place, trail = await resolver.redirector_chain().follow(place)
    faults = [f"{what}: {why}" for what, why in place.location.faults(True)]

    entries = _listed(place, every, recursive, trail, faults)
    if as_json:
        print_json([_attributes_of(where, item) async for where, item, _ in entries])
    elif long:
        rows = [(*_columns(each[1]), _listed_name(*each, every, long)) async for each in entries]
        print_table((), rows)
    else:
        async for each in entries:
            click.echo(printable(_listed_name(*each, every, long)))
    for fault in faults:
        complain(fault)
    if faults:
        raise click.exceptions.Exit(1)


@click.command()
@_locations
@version_option
@_transient_option
@follow_option
@name_charset_option
@with_resolver
async def cat(
    resolver: LocationResolver,
    locations: tuple[str, ...],
    version: int,
    transient: bool,
    follow: bool,
) -> None:
    """Write files to standard output, unconverted."""
    resolver.read_only = True
    trail = resolver.redirector_chain()

    async def work(place: Place) -> None:
        if follow:
            place, _ = await trail.follow(place)
        item = await _select_version(place, version, transient, follow=True)
        if item.kind is not Kind.FILE:
            raise LocationError(f"{place} is not a file.")
        async with aclosing(place.location.read(item)) as content:
            async for chunk in content:
                sys.stdout.buffer.write(chunk)
        sys.stdout.buffer.flush()
        for _, why in place.location.faults(False):
            raise LocationError(why)

    await for_each(resolver, locations, work)


@click.command()
@click.argument("location")
@version_option
@_transient_option
@follow_option
@json_option
@name_charset_option
@with_resolver
async def stat(
    resolver: LocationResolver,
    location: str,
    version: int,
    transient: bool,
    follow: bool,
    as_json: bool,
) -> None:
    """Show a file's attributes and, in the store, its name in every world."""
    resolver.read_only = True
    place = await resolver.open(location)
    if follow:
        place, _ = await resolver.redirector_chain().follow(place)
    item = await _select_version(place, version, transient)
    facts, names = _attributes_of(place.location, item), {}
    if isinstance(store := place.location, StoreLocation):
        entry = await store.entry(item)
        if not isinstance(store, ReadOnlyStoreLocation):  # No protocol serves a snapshot.
            names = await (await resolver.administration()).names(entry)
        facts |= {"references": entry.header.references, "extents": entry.header.extents}
    if as_json:
        return print_json(facts | ({"names": names} if names else {}))
    rows = [(key.replace("_", " "), _value_text(value)) for key, value in facts.items()]
    rows = [row for row in rows if row[1] and (row[1] != "0" or row[0] == "size")]
    rows += [(f"in {world}", name or "(not visible)") for world, name in names.items()]
    return print_table((), rows)


@click.command()
@_locations
@click.option("-r", "-R", "--recursive", is_flag=True, help="A directory and all that it holds.")
@click.option("-f", "--force", is_flag=True, help="Say nothing of what does not exist.")
@click.option("--soft", is_flag=True, help="Soft-delete, so that `undelete` can bring it back.")
@version_option
@_transient_option
@with_resolver
async def rm(
    resolver: LocationResolver,
    locations: tuple[str, ...],
    recursive: bool,
    force: bool,
    soft: bool,
    version: int,
    transient: bool,
) -> None:
    """Remove files, links and empty directories.

    In the store this removes the newest version and soft-deletes the others.
    """
    if recursive and (soft or version or transient):
        raise BadRequest("-r removes everything for good, so it takes no other choice.")

    async def work(place: Place) -> bool:
        try:
            item = await _select_version(place, version, transient)
        except Missing:
            if force:
                return True
            raise
        location = place.location
        take_snapshot = partial(before_destroying, location, item.path)
        if item.kind is Kind.DIRECTORY and recursive:
            report = Report(keep=False, tell=tell_briefly)
            await remove(location, [[item]], report, prepare=take_snapshot)
            return not report.failures
        if recursive:
            await location.require_removable(item)
            await take_snapshot()
        if item.kind is Kind.DIRECTORY and newest(await location.entries(item.path)):
            raise LocationError(f"{place} is not empty; `rm -r` removes all that it holds.")
        if soft and not (version or transient):
            for each in await location.find(place.path):
                if each.live:
                    await location.remove(each, Removal.SOFT)
        else:
            one = Removal.VERSION if version or transient else Removal.NAME
            several = one is Removal.NAME and isinstance(location, StoreLocation)
            older = (
                [each for each in await location.find(item.path) if each.live] if several else []
            )
            await location.remove(item, Removal.SOFT if soft else one)
            if older[:-1]:
                click.echo(
                    printable(
                        f"Removed version {item.version} of {place} for good, and soft-deleted "
                        f"{count_text(len(older) - 1, 'older version')}; `undelete` would bring "
                        f"back version {older[-2].version}."
                    )
                )
        return True

    async with undo_snapshot(resolver) as before_destroying:
        await for_each(resolver, locations, work)


@click.command()
@click.argument("source", metavar="SRC")
@click.argument("destination", metavar="DST")
@click.option("--overwrite", is_flag=True, help="Replace a file that is in the way.")
@click.option("--exchange", is_flag=True, help="Swap two store files' data, atomically.")
@with_resolver
async def mv(
    resolver: LocationResolver, source: str, destination: str, overwrite: bool, exchange: bool
) -> None:
    """Rename, or move into a directory.

    Between worlds this copies, verifies, and then removes whatever arrived whole.
    """
    from gateway.operations.move import Move

    old = await resolver.open(source)
    new = await resolver.open(destination, own_connection=True, new=True)
    if exchange:
        store = require_store(old, "An exchange")
        require_store(new, "An exchange")
        return await store.exchange(
            await store.get(old.path, True), await store.get(new.path, True)
        )
    policy = Policy(Clash.OVERWRITE if overwrite else Clash.REFUSE)
    move = await Move.plan(old, new, policy, into=destination.endswith("/"))
    if move.renames:
        return await move.run(Report(keep=False, tell=tell_briefly))
    with reporting(None, False, new.location.resumable) as report:
        return await move.run(report)


@click.command()
@_locations
@click.option("-p", "--parents", is_flag=True, help="Make those above too; accept one that exists.")
@with_resolver
async def mkdir(resolver: LocationResolver, locations: tuple[str, ...], parents: bool) -> None:
    """Make directories."""

    async def work(place: Place) -> None:
        location, item = place.location, Item(place.path, Kind.DIRECTORY)
        if not parents:
            await location.make(item)
        elif not await location.is_directory(place.path):
            await location.make_directories(item)

    await for_each(resolver, locations, work)


@click.command()
@click.argument("target")
@click.argument("link")
@click.option("-s", "--symbolic", is_flag=True, help="An internal redirector: a path to follow.")
@click.option("--external", is_flag=True, help="An external redirector: text for the client.")
@with_resolver
async def ln(
    resolver: LocationResolver, target: str, link: str, symbolic: bool, external: bool
) -> None:
    """Make LINK another name for the file TARGET, or a redirector to it.

    With -s, TARGET is a location in LINK's world, or a path there, which may be relative to LINK's
    directory.
    """
    place = await resolver.open(link)
    location, path = place.location, place.path
    aim = None
    if not external and (not symbolic or target.startswith("store:") or "://" in target):
        aim = await resolver.open(target)
        if not aim.location.is_also(location):
            raise BadRequest("A link stays within one world; --external makes one that does not.")
        target = "/" + "/".join(aim.path)
    if not external and await location.is_directory(path):
        path = (*await location.true_path(path), posixpath.basename(target.rstrip("/")))
    if newest(await location.find(path)):
        raise LocationError(f"{location.show(path)} already exists.")
    if aim and not symbolic:
        await location.link(await location.get(aim.path, follow=True), Item(path))
    else:
        await location.make(Item(path, Kind.EXTERNAL if external else Kind.LINK, target=target))


@click.command()
@_locations
@version_option
@_transient_option
@with_resolver
async def undelete(
    resolver: LocationResolver, locations: tuple[str, ...], version: int, transient: bool
) -> None:
    """Bring back a name's newest soft-deleted version.

    With --transient, a file that was not properly closed is made accessible instead, as the newest
    version.
    """

    async def work(place: Place) -> None:
        if transient:
            store = require_store(place, "Making a transient file accessible")
            return await store.undelete(await _select_version(place, 0, True))
        found = await place.location.find(place.path)
        if place.path and place.location.features.remembers_names:  # Its stand-in is preferred.
            similar = await place.location.namesakes(place.path)
            found += [item for item in similar if item.former_name == place.path[-1]]
        deleted = [item for item in found if item.deleted and version in (0, item.version)]
        if not deleted:
            raise Missing(f"{place} has no such soft-deleted version; `ls -a` shows what there is.")
        await place.location.undelete(item := deleted[-1])
        _, size, date = _columns(item)
        facts = f" ({size.strip()} bytes, {date})" if item.kind is Kind.FILE else ""
        return click.echo(printable(f"Brought back version {item.version} of {place}{facts}."))

    await for_each(resolver, locations, work)


@click.command()
@click.argument("locations", nargs=-1, required=True, metavar="DIRECTORY...")
@click.option("-r", "-R", "--recursive", is_flag=True, help="Go into directories.")
@with_resolver
async def expunge(resolver: LocationResolver, locations: tuple[str, ...], recursive: bool) -> None:
    """Remove a directory's soft-deleted files for good."""

    async def work(place: Place) -> None:
        location, directories = place.location, [place.path]
        if recursive:
            visits = walk(location, [Item(place.path, Kind.DIRECTORY)], strict=True)
            directories = [visit.item.path async for visit in visits if visit.step is Step.ENTER]
        for path in directories if isinstance(location, StoreLocation) else ():
            if any(item.deleted for item in await location.entries(path)):
                await before_destroying(location, await location.true_path(place.path))
                break
        blocks = sum([await location.expunge(path) or 0 for path in directories])
        click.echo(printable(f"Expunged {place}: {blocks:,} blocks freed."))

    async with undo_snapshot(resolver) as before_destroying:
        await for_each(resolver, locations, work)


async def _select_version(
    place: Place, version: int, transient: bool, follow: bool = False
) -> Item:
    if not transient:
        return await place.location.get(place.path, follow, version)
    for item in await place.location.find(place.path, follow):
        if item.transient:
            return item
    raise Missing(f"{place} has no transient file.")


async def _listed(
    place: Place, every: bool, recursive: bool, trail: RedirectorChain | None, faults: list[str]
) -> AsyncIterator[tuple[Location, Item, Path]]:
    """Yield each item, with its path relative to `place`. Add redirectors' errors to `faults`."""
    where, found = place.location, await place.location.find(place.path, follow=True)
    if not (top := newest(found)) or top.kind is not Kind.DIRECTORY:
        for item in found if every and found else [await where.get(place.path, follow=True)]:
            yield where, item, item.path[-1:]
        return
    async for versions in below(where, top, recursive):
        current, path = newest(versions), versions[-1].path[len(top.path) :]
        for each in versions[::-1] if every else filter(None, [current]):
            yield where, each, (*path[:-1], each.name)
        if trail and recursive and current and current.kind in (Kind.EXTERNAL, None):
            try:
                there, further = await trail.follow(Place(where, current.path))
                if further is not trail and await there.location.is_directory(there.path):
                    async for other, each, rest in _listed(there, every, True, further, faults):
                        yield other, each, (*path, *rest)
            except Excessive:
                raise
            except FAILURES as error:
                faults.append(explain(error))


def _listed_name(where: Location, item: Item, path: Path, every: bool, target: bool) -> str:
    name = "/".join(path) + ("/" if item.kind is Kind.DIRECTORY else "")
    if every and where.features.versions and item.kind is Kind.FILE and not item.transient:
        name += f"  (version {item.version})"
    name += "  (deleted)" if item.deleted else "  (transient)" if item.transient else ""
    if target and item.target:
        name += f" {'=' if item.kind is Kind.EXTERNAL else '-'}> {without_passwords(item.target)}"
    return name


def _columns(item: Item) -> tuple[str, str, str]:
    metadata, size = item.metadata, "-"
    if item.kind is Kind.FILE:
        size = f"<={item.rough_size}" if item.size is None else str(item.size)
    date = "" if metadata.modified is None else f"{_time(metadata.modified):%Y-%m-%d %H:%M}"
    return (metadata.owner or "").partition(":")[2] or metadata.author or "", size.rjust(10), date


def _time(nanoseconds: int) -> datetime:
    """Convert to a datetime, clamped to its range because a server may send any number."""
    seconds = min(max(nanoseconds // 10**9, -(2**35)), 2**37)
    return _EPOCH + timedelta(seconds=seconds)


def _attributes_of(location: Location, item: Item) -> dict[str, object]:
    """Return the item's known attributes as JSON values."""
    facts: dict[str, object] = {
        "name": item.name,
        "location": location.show(item.path),
        "kind": KINDS[item.kind],
        "size": item.size,
        "bits": item.bits,
        "blocks": item.blocks,
        "target": without_passwords(item.target) or None,
        "former_name": item.former_name,
        "version": item.version if location.features.versions else None,
        "deleted": item.deleted,
        "transient": item.transient,
    }
    for name, value in item.metadata.known().items():
        if name in ("modified", "created", "accessed"):
            value = _time(value).isoformat().replace("+00:00", "Z")
        elif name in ("owner", "supervisor", "creator"):
            value = value.removeprefix("user:")
        elif name.endswith("_password"):
            value = bool(value)
        elif name == "mode":
            value = f"{value:04o}"
        elif isinstance(value, Permissions):
            value = value.clauses()
        elif isinstance(value, DataKind):
            value = value.name.lower()
        facts[name] = value
    return {key: value for key, value in facts.items() if value is not None or key == "size"}


def _value_text(value: object) -> str:
    if isinstance(value, dict):
        return " ".join(f"{key}={text}" for key, text in value.items())
    if isinstance(value, list):
        return " ".join(value)
    return "yes" if value is True else "" if value is None or value is False else str(value)
