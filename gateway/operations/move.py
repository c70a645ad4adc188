"""Moving files between locations: a copy, and then removal of what arrived whole."""

from backends.model import Kind
from gateway.locations.base import Location, Place
from gateway.locations.errors import LocationError
from gateway.locations.limits import BoundedWalk
from gateway.locations.model import Item, newest
from gateway.locations.naming import plan_names
from gateway.operations.copy import Copy
from gateway.operations.options import Options
from gateway.operations.report import Outcome, Report, Status
from gateway.operations.trees import in_batches, remove_emptied

_DATA = {"bits": "exact length", "versions": "versions", "deleted": "deleted or transient versions"}
"""A move keeps its source if any of these could not be carried."""


async def landing(location: Location, item: Item, destination: Place, into: bool) -> Place:
    """Where a move ends: at the destination, or within it if that is a directory."""
    other, path = destination.location, destination.path
    together = location.is_also(other)
    if together and location.same(item.path, path):
        return destination
    if not await other.is_directory(path):
        if into and item.kind is not Kind.DIRECTORY:
            raise LocationError(f"{destination} is not a directory; make it.")
        return destination
    if together:
        return Place(other, (*path, item.name))
    if item.kind is Kind.DIRECTORY and "directory" in other.features.holds:
        return Place(other, (*path, *plan_names([item.name], other.features.names)))
    return destination


async def move_by_copying(
    location: Location, top: Item, destination: Place, overwrite: bool, report: Report
) -> list[str]:
    """Copy, and then remove what arrived whole. Return why anything else that arrived was kept."""
    gone, stayed, data = [], [], dict(_DATA)
    if "versions" in destination.location.features.holds:
        data["version_numbers"] = "version numbers"

    def arrived(versions: list[Item], outcomes: list[Outcome]) -> None:
        name, statuses = outcomes[-1].source, {outcome.status for outcome in outcomes}
        lost = {data[what] for each in outcomes for what in each.not_carried if what in data}
        if Status.FAILED in statuses:
            return
        if statuses == {Status.UNCHANGED}:  # It may be the very same file, by another protocol.
            stayed.append(f"{name} was kept, since it is at the destination already.")
        elif lost or Status.SKIPPED in statuses:
            what = f"its {' and '.join(sorted(lost))}" if lost else "such a thing"
            stayed.append(f"{name} was kept, since the destination could not take {what}.")
        else:
            gone.append([item.stored for item in versions])

    async def remove(versions: list[Item]) -> None:
        now = newest(await location.find(versions[-1].path))
        if now and _has_changed(versions[-1], now):
            stayed.append(f"{location.show(now.path)} was kept, since it has changed meanwhile.")
            return
        for item in versions if now else ():
            await location.remove(item)

    copy = Copy(Place(location, top.path), destination, Options(overwrite=overwrite), report)
    copy.arrived = arrived
    # Run again, a move would go into the directory that it had made.
    report.advice = f"Nothing has been removed; `copy -r` to {destination} finishes the copying."
    if top.kind is Kind.DIRECTORY:
        await copy.tree(top)
    else:
        await copy.file(await location.find(top.path), top.name)
    report.advice = f"Keep {destination}, since some of the source may have been removed."
    await in_batches(location, remove, gone)
    if top.kind is Kind.DIRECTORY and not stayed and not report.failures:
        await _prune(BoundedWalk(location, top.path), top)
    return stayed


def _has_changed(old: Item, new: Item) -> bool:
    resized = None not in (old.bits, new.bits) and old.bits != new.bits
    return resized or (old.version, old.metadata.modified) != (new.version, new.metadata.modified)


async def _prune(walk: BoundedWalk, directory: Item) -> None:
    """Remove a tree of directories. A file that has come meanwhile stays, and so stops this."""
    for item in await walk.entries(directory.path):
        if item.kind is Kind.DIRECTORY and item.live:
            await _prune(walk, item)
    await remove_emptied(walk.location, directory)
