"""Removing and moving, which take more than one step at a location."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import TypeVar

from backends.model import Kind
from gateway.migrate.copying import Copy
from gateway.migrate.delivery import Options
from gateway.migrate.errors import FAILURES, BadRequest, Fatal, LocationError, explain
from gateway.migrate.locations.base import Location, Place
from gateway.migrate.locations.limits import Walk
from gateway.migrate.model import Item, Path, by_name, newest
from gateway.migrate.naming import plan_names
from gateway.migrate.report import Outcome, Report, Status

T = TypeVar("T")
Complain = Callable[[str], object]

_DATA = {"bits": "exact length", "versions": "versions", "deleted": "deleted or transient versions"}
"""A move keeps its source if any of these could not be carried."""


async def listing(
    location: Location, directory: Path, every: bool, recursive: bool, walk: Walk | None = None
) -> AsyncIterator[Item]:
    """A directory in order: each name's newest version, or `every` one from the newest."""
    walk = walk or Walk(location, directory)
    names = by_name(await walk.entries(directory))
    for name in sorted(names, key=str.casefold):
        current = newest(names[name])
        for item in reversed(names[name]):
            if every or item is current:
                yield item
        if recursive and current and current.kind is Kind.DIRECTORY:
            async for item in listing(location, current.path, every, recursive, walk):
                yield item


async def remove_tree(
    location: Location, directory: Item, complain: Complain, walk: Walk | None = None
) -> bool:
    """Remove all that a directory holds, for good, and then itself. Say whether that worked."""
    if not directory.path:
        raise BadRequest(f"{location.show(())} is the root, and cannot be removed.")
    whole, walk = True, walk or Walk(location, directory.path)

    async def remove(versions: list[Item]) -> None:
        nonlocal whole
        try:
            # A transient goes first, and then the oldest, which changes no relative number.
            for item in sorted(versions, key=lambda item: not item.transient):
                if item.kind is Kind.DIRECTORY and item.live:
                    whole = await remove_tree(location, item, complain, walk) and whole
                else:
                    await location.remove(item)
        except Fatal:
            raise
        except FAILURES as error:
            whole = False
            complain(f"{location.show(versions[-1].path)}: {explain(error)}")

    files = []
    for versions in by_name(await walk.entries(directory.path)).values():
        if (item := newest(versions)) and item.kind is Kind.DIRECTORY:
            await remove(versions)
        else:
            files.append(versions)
    await _in_batches(location, remove, files)
    if whole:
        await _remove_emptied(location, directory)
    return whole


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
    if item.kind is Kind.DIRECTORY and "directory" in other.world.holds:
        return Place(other, (*path, *plan_names([item.name], other.world.names)))
    return destination


async def move_by_copying(
    location: Location, top: Item, destination: Place, overwrite: bool, report: Report
) -> list[str]:
    """Copy, and then remove what arrived whole. Return why anything else that arrived was kept."""
    gone, stayed = [], []

    def arrived(versions: list[Item], outcomes: list[Outcome]) -> None:
        name, statuses = outcomes[-1].source, {outcome.status for outcome in outcomes}
        lost = {_DATA[what] for each in outcomes for what in each.not_carried if what in _DATA}
        if Status.FAILED in statuses:
            return
        if statuses == {Status.UNCHANGED}:  # It may be the very same file, by another protocol.
            stayed.append(f"{name} was kept, since it is at the destination already.")
        elif lost or Status.SKIPPED in statuses:
            what = f"its {' and '.join(sorted(lost))}" if lost else "such a thing"
            stayed.append(f"{name} was kept, since the destination could not take {what}.")
        else:
            gone.append(versions)

    async def remove(versions: list[Item]) -> None:
        now = newest(await location.find(versions[-1].path))
        if now and _has_changed(versions[-1], now):
            stayed.append(f"{location.show(now.path)} was kept, since it has changed meanwhile.")
            return
        for item in versions if now else ():
            await location.remove(item)

    copy = Copy(Place(location, top.path), destination, Options(overwrite=overwrite), report)
    copy.arrived = arrived
    if top.kind is Kind.DIRECTORY:
        await copy.tree(top)
    else:
        await copy.file(await location.find(top.path), top.name)
    await _in_batches(location, remove, gone)
    if top.kind is Kind.DIRECTORY and not stayed and not report.failures:
        await _prune(Walk(location, top.path), top)
    return stayed


def _has_changed(old: Item, new: Item) -> bool:
    resized = None not in (old.bits, new.bits) and old.bits != new.bits
    return resized or (old.version, old.traits.modified) != (new.version, new.traits.modified)


async def _prune(walk: Walk, directory: Item) -> None:
    """Remove a tree of directories. A file that has come meanwhile stays, and so stops this."""
    for item in await walk.entries(directory.path):
        if item.kind is Kind.DIRECTORY and item.live:
            await _prune(walk, item)
    await _remove_emptied(walk.location, directory)


async def _remove_emptied(location: Location, directory: Item) -> None:
    if "directory" in location.world.holds:
        if location.world.deletes_softly:
            await location.expunge(directory.path)
        await location.remove(directory)


async def _in_batches(
    location: Location, work: Callable[[T], Awaitable[None]], subjects: Sequence[T]
) -> None:
    width = location.world.width
    for start in range(0, len(subjects), width):
        await asyncio.gather(*map(work, subjects[start : start + width]))
