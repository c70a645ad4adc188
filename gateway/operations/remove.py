"""Removing a tree for good, or a name if it is as it was seen, at any location."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import partial

from backends.errors import Changed
from backends.model import Kind, Removal
from gateway.locations.base import Location
from gateway.locations.errors import BadRequest
from gateway.locations.model import Item, Names, latest
from gateway.operations.report import KINDS, Outcome, Report, Status
from gateway.operations.task_pool import TaskPool
from gateway.operations.walk import Step, Visit, is_directory, walk


async def remove(
    location: Location,
    names: Names,
    report: Report,
    *,
    dry_run: bool = False,
    how: Removal = Removal.VERSION,
    removed: Callable[[list[Item]], object] = lambda _: None,
    prepare: Callable[[], Awaitable[object]] | None = None,
) -> None:
    """Remove each name's given versions, and every version of all that a directory holds.

    A directory that cannot itself be removed is not emptied. One that still holds something,
    because that has failed, stays without a failure of its own. `how` is for the files among
    `names` themselves. `removed` is given the versions of each name that goes. `prepare` is
    awaited once, before the first removal that is not known to be refused.
    """
    if any(not latest(versions).path for versions in names):
        raise BadRequest(f"{location.show(())} is the root, and cannot be removed.")
    preparing = asyncio.Lock()

    async def may_remove(visit: Visit) -> bool:
        with report.attempt(location.show(visit.item.path), visit.item.kind):
            for item in visit.versions:
                await location.require_removable(item)
            if visit.error:
                raise visit.error
            return True
        return False

    async def remove_name(visit: Visit, how: Removal) -> None:
        nonlocal prepare
        if visit.step is Step.FILE and not await may_remove(visit):
            return
        async with preparing:
            if prepare:
                await prepare()
                prepare = None
        with report.attempt(shown := location.show(visit.item.path), visit.item.kind):
            await remove_versions(location, [] if dry_run else visit.versions, how)
            removed(visit.versions)
            report.add(Outcome(shown, None, KINDS[visit.item.kind], Status.REMOVED))

    failures_before: list[int] = []
    async with (pool := TaskPool(location)).running():
        async for visit in (each for top in names async for each in walk(location, top)):
            if visit.step is Step.FILE:
                within = bool(failures_before)
                await pool.start(partial(remove_name, visit, Removal.VERSION if within else how))
                continue
            await pool.drain()  # So that each failure counts against its own directory.
            if visit.step is Step.ENTER:
                failures_before.append(report.failures)
                if not await may_remove(visit):
                    visit.prune()
            elif failures_before.pop() == report.failures:
                await remove_name(visit, Removal.VERSION)


async def remove_versions(
    location: Location, versions: list[Item], how: Removal = Removal.VERSION
) -> None:
    """Remove some versions of one name. A directory among them must hold no live name."""
    # A transient goes first, and then the oldest, which moves no relative number.
    for item in sorted(versions, key=lambda each: not each.transient):
        if is_directory([item]):
            await remove_emptied(location, item)
        else:
            await location.remove(item, how)


async def remove_seen(
    location: Location, versions: list[Item], is_same: Callable[[list[Item]], Awaitable[bool]]
) -> None:
    """Remove a name's live versions. Raise `Changed` if they are not the ones that were seen.

    A server may hide a change. So a file is put where no one will save, and `is_same` reads it
    again. One whose deletion can be undone stays under its name, where it would be sought.
    """
    top, features = versions[-1], location.features
    changed = Changed(f"{location.show(top.path)} has changed meanwhile.")
    if features.versions or not features.local:
        if not (now := [item for item in await location.find(top.path) if item.live]):
            return
        if [item.version for item in now] != [item.version for item in versions]:
            raise changed
    if not features.local:  # Otherwise each removal is conditional on a fingerprint.
        await location.require_unchanged(top, now[-1])
    async with AsyncExitStack() as stack:
        if top.kind is Kind.FILE and not (features.local or features.deletes_softly):
            versions = [moved := await stack.enter_async_context(location.aside(top, top.path))]
            if features.versions:
                versions = [item for item in await location.find(moved.path) if item.live]
        if not features.local and not await is_same(versions):
            raise changed
        for item in versions:
            await location.remove(item)


async def remove_emptied(location: Location, directory: Item) -> None:
    """Remove a directory that holds no live name. The location refuses if one has come since."""
    if location.features.directories:
        if location.features.deletes_softly:
            await location.expunge(directory.path)
        await location.remove(directory)
