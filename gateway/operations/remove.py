"""Removing a tree for good, or a name if it is as it was seen, at any location."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import partial
from itertools import filterfalse, groupby, islice, zip_longest

from backends.errors import Changed
from backends.model import MOST_IN_BATCH, Kind, Removal
from gateway.locations.base import Location
from gateway.locations.errors import FAILURES, BadRequest
from gateway.locations.model import Item, Names, Path, latest
from gateway.operations.report import KINDS, Outcome, Report, Status
from gateway.operations.task_pool import TaskPool
from gateway.operations.walk import Step, is_directory, names_in, walk

_IN_FLIGHT = 4 * MOST_IN_BATCH
"""How many files may be under way: enough to share a commit, and too few to delay others."""


async def remove(
    location: Location,
    names: Names,
    report: Report,
    *,
    dry_run: bool = False,
    how: Removal = Removal.VERSION,
    counted: Callable[[list[Item]], object] = lambda _: None,
    prepare: Callable[[], Awaitable[object]] | None = None,
) -> None:
    """Remove each name's given versions, and every version of all that a directory holds.

    A directory that cannot itself be removed is not emptied. One that still holds something,
    because that has failed, stays without a failure of its own. `how` is for the files among
    `names` themselves. In a dry run, `counted` is given the versions of each name that would go.
    `prepare` is awaited once, before the first removal that is not known to be refused.
    """
    if any(not latest(versions).path for versions in names):
        raise BadRequest(f"{location.show(())} is the root, and cannot be removed.")
    preparing = asyncio.Lock()
    at_once = MOST_IN_BATCH if location.features.concurrency >= MOST_IN_BATCH else 1
    unswept: set[Path] = set()  # Directories whose names have other versions, which may be refused.

    async def remove_batch(batch: Names, how: Removal) -> None:
        nonlocal prepare
        async with preparing:
            if prepare and batch:
                await prepare()
                prepare = None
        errors = {} if dry_run else await _remove_names(location, batch, how)
        for index in sorted(range(len(batch)), key=errors.__contains__):  # One may end the job.
            shown = location.show((item := latest(batch[index])).path)
            if index in errors:
                report.fail(shown, report.absorb(errors[index]), item.kind)
            else:
                counted(batch[index])
                report.add(Outcome(shown, None, KINDS[item.kind], Status.REMOVED))

    async def start_files(names: Names, how: Removal) -> Names:
        """Begin to remove the files among `names`, and return the directories."""
        for _, files in groupby(filterfalse(is_directory, names), lambda each: each[0].path[:-1]):
            while batch := list(islice(files, at_once)):
                batch = [each for each in batch if await _may_remove(location, each, report)]
                await pool.start(partial(remove_batch, batch, how))
        directories = list(filter(is_directory, names))
        unswept.update(latest(versions).path for versions in directories if len(versions) > 1)
        return directories

    async def what_is_left(directory: Path) -> Names:
        if not (dry_run or prepare or directory in unswept):
            await location.sweep(directory, partial(_report_swept, location, report))
        return await names_in(location, directory)

    failures_before: list[int] = []
    async with (pool := TaskPool(location, most=_IN_FLIGHT // at_once)).running():
        tops = await start_files(names, how)
        async for visit in (
            each for top in tops async for each in walk(location, top, what_is_left)
        ):
            await pool.drain()  # So that each failure counts against its own directory.
            if visit.step is Step.ENTER:
                failures_before.append(report.failures)
                allowed = await _may_remove(location, visit.versions, report, visit.error)
                visit.names = await start_files(visit.names, Removal.VERSION) if allowed else []
            elif failures_before.pop() == report.failures:
                await remove_batch([visit.versions], Removal.VERSION)


def _report_swept(location: Location, report: Report, path: Path) -> None:
    report.add(Outcome(location.show(path), None, status=Status.REMOVED))


async def _may_remove(
    location: Location, versions: list[Item], report: Report, error: Exception | None = None
) -> bool:
    """Return False, and report why, if a name is known not to be removable or has `error`."""
    try:
        for item in versions:
            await location.require_removable(item)
    except FAILURES as refusal:
        error = refusal
    if error:
        report.fail(location.show((top := latest(versions)).path), report.absorb(error), top.kind)
    return not error


async def remove_versions(location: Location, versions: list[Item]) -> None:
    """Remove some versions of one name. A directory among them must hold no live name."""
    for error in (await _remove_names(location, [versions], Removal.VERSION)).values():
        raise error


async def _remove_names(location: Location, names: Names, how: Removal) -> dict[int, Exception]:
    """Remove one directory, or files in one. Return, by its index, the error that stops a name."""
    errors: dict[int, Exception] = {}
    # A transient goes first, and then the oldest, which moves no relative number.
    for turn in zip_longest(*(sorted(each, key=lambda item: not item.transient) for each in names)):
        due = {index: item for index, item in enumerate(turn) if item and index not in errors}
        if not (items := list(due.values())):
            break
        try:
            if is_directory(items[:1]):
                await remove_emptied(location, items[0])
            else:
                refusals = zip(due, await location.remove_each(items, how), strict=True)
                errors |= {index: error for index, error in refusals if error}
        except FAILURES as error:
            errors |= dict.fromkeys(due, error)
    return errors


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
