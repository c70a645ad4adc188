"""Copying files and trees from one location to another."""

import asyncio
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractAsyncContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

from backends.model import MOST_IN_BATCH, Kind
from gateway.convert import versions as in_names
from gateway.locations.base import Place
from gateway.locations.errors import (
    FAILURES,
    BadRequest,
    Excessive,
    LocationError,
    Missing,
    explain,
)
from gateway.locations.model import Item, Metadata, Names, Path, latest, newest
from gateway.locations.redirectors import RedirectorChain
from gateway.operations.links import LinkTargets
from gateway.operations.naming import assign, assign_unlisted
from gateway.operations.plan import Version, differences
from gateway.operations.policy import Clash, Policy
from gateway.operations.report import Outcome, Report, Status
from gateway.operations.small_files import SmallFiles
from gateway.operations.source import Selection, Source, called
from gateway.operations.task_pool import TaskPool
from gateway.operations.transfer import FileJob, Transfer
from gateway.operations.walk import Step, Visit, is_directory, walk

_LARGE_FILES = 4
"""How many of the files on their way may be more than small."""
_DIRECTORIES = 32
"""How many directories may be in hand at once, where both ends are wider than that."""


async def sources_of(places: Sequence[Place], version: int = 0) -> Names:
    """Return the live versions that each place names, or the one `version`. Links are followed."""
    names = []
    for place in places:
        location = place.location
        item = await location.get(place.path, follow=True, version=version)
        if item.deleted:
            raise Missing(f"That version of {place} is deleted; `undelete` brings it back.")
        whole = not version and item.kind is Kind.FILE and location.features.versions
        versions = await location.find(place.path, follow=True) if whole else [item]
        names.append([each for each in versions if each.live] or [item])
    return names


async def copy(
    source: Place, target: Place, policy: Policy, report: Report, only: Selection | None = None
) -> None:
    """Copy a file to or into `target`, or a directory's contents, or `only` some, into it."""
    [versions], job = await sources_of([source]), Copy(source, target, policy, report)
    if is_directory(versions):
        await job.tree(versions[-1], only)
    else:
        await job.file(versions, source.path[-1])


@dataclass(slots=True)
class _Directory:
    """One that has been entered, and is to be described once nothing more will change it."""

    source: Item
    item: Item
    metadata: Metadata
    outcome: Outcome


class Copy:
    """One copy, made by calling one of `file`, `files` and `tree`.

    Each directory is planned whole. Files go first, many at once. Links follow, and last the
    directories' own attributes. `diff` and `sync` are subclasses.
    """

    def __init__(
        self,
        source: Place,
        target: Place,
        policy: Policy,
        report: Report,
        *,
        redirectors: RedirectorChain | None = None,
        arrived: Callable[[list[Item], list[Outcome]], object] = lambda *_: None,
        moving: bool = False,
        above: Path | None = None,
    ) -> None:
        """With `redirectors`, those within a tree are followed. `arrived` is given each name's
        versions and their outcomes. If `moving`, what could not be removed afterwards is refused.
        `above` is this copy's path within another, which has come here by a redirector.
        """
        self._source, self._from = source.location, source.path
        self._destination, self._to = target.location, target.path
        self._policy, self._report = policy, report
        self._chain, self._arrived, self._moving, self._above = redirectors, arrived, moving, above
        self._transfer = Transfer(self._source, self._destination, policy, report)
        self._small = SmallFiles(self._transfer, self._source, self._destination, policy, report)
        self._pool, self._large = self._transfer.pool, asyncio.Semaphore(_LARGE_FILES)
        self._names = Source(self._source, self._from, policy)
        self._at_home = self._source.is_also(self._destination)
        self._surveyed = False
        self._subdirectories: dict[Path, FileJob] = {}
        """The jobs of the directories that are planned and not yet entered, by source path."""
        self._directories: list[_Directory] = []
        self._claimed: set[Hashable] = set()
        self._links: list[FileJob] = []
        self._link_targets = LinkTargets()
        self._redirectors: list[FileJob] = []

    async def file(self, versions: list[Item], name: str, into: bool = False) -> None:
        """Copy one name: into the destination if that is a directory, or must be, else to it.

        `name` is not its own if it was reached by a link.
        """
        destination, path = self._destination, await self._destination.true_path(self._to)
        item, unspell = versions[-1], destination.features.names.unspell
        into_directory = into or await destination.is_directory(path)
        directory, asked = (path, name) if into_directory else (path[:-1], path[-1])
        if not await destination.is_directory(directory):
            if not into:
                raise LocationError(f"{destination.show(directory)} is not a directory; make it.")
            await self._make_top(Item(directory, Kind.DIRECTORY))
        if not self._source.same((name,), (item.name,)):
            versions = called(versions, self._source.features.names.unspell(name))
        names = self._names.shaped([versions], self._from)
        if names and not into_directory:
            names = self._names.renamed(versions, unspell(asked))
        place = Place(destination, directory)
        jobs = await assign_unlisted(self._source, names, place, self._policy, not into_directory)
        for job in jobs:
            job.renamed &= into_directory or not destination.same(job.path[-1:], (asked,))
            if self._at_home and destination.same(item.path, job.path):
                raise BadRequest(f"{destination.show(job.path)} cannot be copied onto itself.")
            self._count(job.versions)
        for job in jobs:
            await self._deliver(job)
        await self._finish()

    async def files(self, names: Names) -> None:
        """Copy several names, none a directory, into the destination, which must be one."""
        self._to = await self._destination.true_path(self._to)
        if not await self._destination.is_directory(self._to):
            raise LocationError(f"{self._destination.show(self._to)} is not a directory; make it.")
        names, self._surveyed = self._names.shaped(names, self._from), True
        self._count(*names)
        async with self._pool.running():
            await self._send(await self._plan(names, self._to))
        await self._deliver_links()
        await self._finish()

    async def tree(
        self,
        top: Item,
        only: Selection | None = None,
        *,
        adopt: bool = False,
        former_name: str | None = None,
    ) -> None:
        """Copy a directory's contents. An existing destination takes its metadata if `adopt`."""
        destination, self._from = self._destination, top.path
        self._to = await destination.true_path(self._to)
        if not only:
            self._require_outside(top.path)
            if not self._source.features.can_list:
                await self._source.entries(top.path)
        self._names = Source(self._source, top.path, self._policy, only, self._above or ())
        # Whatever passes a limit is thus refused before any of it is made.
        if self._report.shows_progress or not self._source.features.local:
            await self._names.survey(top, self._count)
            self._surveyed = True
        there = await destination.find(self._to, follow=True)
        job, existed = FileJob([top], self._to, there, former_name=former_name), newest(there)
        if existed and existed.kind is not Kind.DIRECTORY:
            raise LocationError(f"{destination.show(self._to)} is not a directory.")
        if not existed and not destination.features.directories:
            raise LocationError(f"{destination.show(self._to)} is not a directory there.")
        if adopt or not existed:
            await self._make(top, job)
        self._subdirectories[top.path] = job
        async with self._pool.running():
            await (self._walk if destination.features.directories else self._flatten)(top)
        for job in self._redirectors:
            await self._follow(job)
        ends = Place(self._source, self._from), Place(destination, self._to)
        for job in () if self._policy.exact else self._links:
            job.versions = [self._link_targets.retargeted(v, job, *ends) for v in job.versions]
        await self._deliver_links()
        await self._finish(listed=not only)

    async def _walk(self, top: Item) -> None:
        async def enter(visit: Visit, parent: asyncio.Event | None, planned: asyncio.Event) -> None:
            jobs: list[FileJob] = []
            if parent:
                await parent.wait()
            try:
                if job := self._subdirectories.pop(visit.item.path, None):
                    jobs = await self._enter(visit, job, is_top=not parent)
            except FAILURES as error:
                self._fail(visit.item, job.path if job else None, error)
            finally:
                planned.set()
            if not jobs:
                visit.prune()
            await self._send([job for job in jobs if not is_directory(job.versions)])

        most = _DIRECTORIES if self._pool.width > _DIRECTORIES else 1
        directories = TaskPool(self._source, self._destination, most=most)
        entered: list[asyncio.Event | None] = [None]
        async with directories.running():
            async for visit in walk(self._source, [top], self._children, files=False):
                if visit.step is Step.ENTER:
                    if len(visit.names) > MOST_IN_BATCH:  # Two large listings keep both ends busy.
                        await directories.drain(leaving=1)
                    entered.append(planned := asyncio.Event())
                    await directories.start(partial(enter, visit, entered[-2], planned))
                elif visit.step is Step.LEAVE:
                    entered.pop()

    async def _enter(self, visit: Visit, job: FileJob, is_top: bool) -> list[FileJob]:
        """Make a directory if need be, and return the jobs for what it holds."""
        item, destination, existed = visit.item, self._destination, newest(job.there or [])
        if visit.error:
            raise visit.error
        if not is_top:
            if existed and self._policy.clash is Clash.SKIP:
                skipped = self._transfer.outcome(item, job)
                self._report.add(replace(skipped, status=Status.SKIPPED, version=None))
                return []
            if existed and existed.kind is not Kind.DIRECTORY:
                if self._policy.clash is not Clash.SET_ASIDE:
                    where = destination.show(job.path)
                    raise LocationError(f"{where} is not a directory; move it out of the way.")
                await self._transfer.set_aside(existed)
                job.there, existed = [], None
            self._require_outside(item.path)
            if self._at_home and destination.same(job.path, self._from):
                raise LocationError("It would land on the source itself; copy to another place.")
            if self._moving:
                await self._source.require_removable(item)
            if (others := [each for each in job.versions if each is not item]) and not existed:
                await self._deliver(replace(job, versions=others, beside_directory=True))
            await self._make(item, job)
        return await self._plan(visit.names, job.path, item.path, job.relative, not existed)

    async def _flatten(self, top: Item) -> None:
        """Put the whole tree's files in one directory. Those nearer the top choose names first."""
        names, flat = [], self._destination.show(self._to)
        async for visit in walk(self._source, [top], self._children):
            if visit.step is Step.FILE:
                names.append(visit.versions)
            elif visit.step is Step.ENTER and visit.item is not top:
                shown = self._source.show(visit.item.path)
                self._report.add(Outcome(shown, flat, "directory", not_carried=["directory"]))
            if visit.error:
                self._fail(visit.item, self._to, visit.error)
        names.sort(key=lambda versions: len(versions[-1].path))
        for job in (jobs := await self._plan(names, self._to, top.path)):
            job.renamed |= job.versions[-1].path[:-1] != top.path
            job.relative = (*self._names.within(job.versions[-1].path[:-1]), *job.relative)
        await self._send(jobs)

    async def _children(self, directory: Path) -> Names:
        return await self._names.children(
            directory, lambda path, error: self._fail(Item(path), None, error)
        )

    async def _plan(
        self,
        names: Names,
        to: Path,
        origin: Path | None = None,
        within: Path = (),
        fresh: bool = False,
    ) -> list[FileJob]:
        """Return the jobs for the directory `to`, whose source, if it has one, is `origin`."""
        destination, policy = self._destination, self._policy
        there: list[Item] | None = [] if fresh else None
        selected = origin is not None and not self._names.whole(origin)
        if selected and not fresh and destination.features.remembers_names:
            # The directory may be far larger than the selection, or may take names and list none.
            jobs = await assign_unlisted(self._source, names, Place(destination, to), policy)
        else:
            same = set[str]()
            if not fresh and destination.features.can_list:
                # Files from several directories may share a name. A move needs each file's outcome.
                matchable = [] if origin is None or self._moving else names
                same, there = await self._small.list_changes(matchable, to)
                if same and not self._surveyed:
                    self._count(*(versions for versions in names if versions[0].name in same))
            jobs = assign(self._source, names, Place(destination, to), there, policy, settled=same)
        for job in jobs:
            job.relative = (*within, *job.relative)
        whole = origin is not None and self._names.whole(origin)
        jobs = await self._matched(jobs, there, within, origin if whole else None)
        for job in jobs:
            self._expect(job)
        return jobs

    async def _matched(
        self, jobs: list[FileJob], there: list[Item] | None, within: Path, origin: Path | None
    ) -> list[FileJob]:
        """Return those of a directory's jobs that can start now, which in a copy is all of them.

        `there` is its listing at the destination, and `within` its relative path. `origin` is its
        path at the source, or None if only some of its names are selected.
        """
        return jobs

    def _expect(self, job: FileJob) -> None:
        self._link_targets.note(job)
        if is_directory(job.versions):
            self._subdirectories[latest(job.versions).path] = job

    async def _make(self, item: Item, job: FileJob) -> None:
        """Make a directory if need be. One that exists keeps its attributes, all but the date."""
        destination, policy, existed = self._destination, self._policy, newest(job.there or [])
        wanted = self._transfer.reader.wanted(item, job.path, job.former_name)
        outcome, metadata, wanted.version = self._transfer.outcome(item, job), wanted.metadata, 0
        outcome.status, outcome.version = Status.UNCHANGED if existed else Status.COPIED, None
        outcome.not_carried = destination.cannot_hold(wanted)
        keep = None if metadata.keep_versions is None else 0  # Until every version is in.
        new = replace(wanted, metadata=replace(metadata, keep_versions=keep))
        if existed and not (policy.clash is Clash.OVERWRITE or policy.exact):
            version = Version(wanted, lost=outcome.not_carried)
            stale = differences(version, existed, self._transfer.features)
            outcome.not_carried += [name for name in stale if name != "modified"]
            metadata = Metadata(metadata.modified)
        elif existed and not policy.exact:
            metadata = self._transfer.keeping_marks(wanted, existed)
        elif not existed:
            watched = self._seems_within(job.path) and not await self._is_at_source(job.path)
            if job.path == self._to:
                await self._make_top(new)
            elif not policy.dry_run:
                await destination.make(new)
            if watched and await self._is_at_source(job.path):  # One tree, by two protocols.
                await destination.remove(new)
                raise BadRequest(f"{self._source.show(self._from)} cannot be copied into itself.")
        self._directories.append(_Directory(item, wanted, metadata, outcome))

    async def _make_top(self, item: Item) -> None:
        """A slip in typing makes directories too, so tell of any that is far from what exists."""
        destination, path = self._destination, item.path
        while len(path) > 1 and not newest(await destination.find(path[:-1], follow=True)):
            path = path[:-1]
        if not self._policy.dry_run:
            await destination.make_directories(item)
        if destination.resumable and (path != item.path or len(path) == 1):
            made = "Would make" if self._policy.dry_run else "Made"
            self._report.notice(f"{made} {destination.show(path)}, which did not exist.")

    def _require_outside(self, directory: Path) -> None:
        if self._at_home and self._source.same(self._to[: len(directory)], directory):
            raise BadRequest(f"{self._source.show(directory)} cannot be copied into itself.")

    def _seems_within(self, path: Path) -> bool:
        """Whether a path at another location would be in the source, if the two were one tree."""
        apart = self._at_home or self._policy.exact
        return not apart and self._source.same(path[: len(self._from)], self._from)

    async def _is_at_source(self, path: Path) -> bool:
        with suppress(*FAILURES):
            return await self._source.is_directory(path)
        return False

    async def _send(self, jobs: list[FileJob]) -> None:
        """Deliver each file now, or later if it is a link or has gone by another name."""
        if not self._surveyed:
            self._count(*(job.versions for job in jobs))
        batches, jobs = ([], jobs) if self._moving else self._small.batches(jobs)
        for batch in batches:
            await self._pool.start(partial(self._deliver_batch, batch), len(batch))
        for job in jobs:
            versions, current = job.versions, job.versions[-1]
            if self._chain and current.live and current.kind in (Kind.EXTERNAL, None):
                self._redirectors.append(job)
            elif any(item.kind is Kind.LINK or item.identity in self._claimed for item in versions):
                self._links.append(job)
            else:
                self._claimed.update(item.identity for item in versions if item.identity)
                await self._pool.start(partial(self._deliver, job))

    async def _deliver_batch(self, jobs: list[FileJob]) -> None:
        if left := await self._settle(jobs):
            async with (pool := TaskPool(self._source, self._destination)).running():
                for job in left:
                    await pool.start(partial(self._deliver, job))

    async def _settle(self, jobs: list[FileJob]) -> list[FileJob]:
        """Do what can be done for a batch of small files. Return the jobs that are left."""
        settled = await self._small.deliver(jobs)
        for index, outcome in settled.items():
            self._arrived(jobs[index].versions, [outcome])
        return [job for index, job in enumerate(jobs) if index not in settled]

    def _count(self, *names: list[Item]) -> None:
        self._report.found += sum(item.rough_size for versions in names for item in versions)
        policy = self._policy
        plain = not (policy.exact or policy.from_versions or policy.to_versions)
        if plain and self._destination.features.versions:
            for *_, item in names:
                if (numbered := in_names.parse(item.name)) and item.kind is Kind.FILE:
                    self._report.numbered_names[numbered[0]] += 1

    async def _deliver(self, job: FileJob) -> None:
        try:
            for item in job.versions if self._moving else ():
                await self._source.require_removable(item.stored)
        except FAILURES as error:
            return self._fail(latest(job.versions), job.path, error)
        async with self._room_for(job):
            outcomes = await self._transfer.deliver(job)
        self._arrived(job.versions, outcomes)
        return None

    def _room_for(self, job: FileJob) -> AbstractAsyncContextManager[None]:
        return nullcontext() if all(item.small for item in job.versions) else self._large

    async def _deliver_links(self) -> None:
        async with self._pool.running():
            for job in self._links:
                if any(item.identity for item in job.there or ()):
                    job.there = None  # It may have been changed under its other name.
                if len(job.versions) == 1:
                    await self._pool.start(partial(self._deliver, job))
                else:  # One of its versions may be the first name of yet another file.
                    await self._deliver(job)

    async def _follow(self, job: FileJob) -> None:
        """Copy what a redirector leads to, in its stead."""
        assert self._chain
        item, start = job.versions[-1], Place(self._source, job.versions[-1].path)
        try:
            place, chain = await self._chain.follow(start)
            if place is start:
                return self._links.append(job)
            [versions], target = await sources_of([place]), Place(self._destination, job.path)
            found = versions[-1]
            if found.kind is Kind.DIRECTORY and not self._destination.features.directories:
                raise LocationError(f"It leads to the directory {place}; copy that by itself.")
            if (there := newest(job.there or [])) and there.kind is not found.kind:
                raise LocationError(f"{target} is something else; move it out of the way.")
            policy = replace(self._policy, remove_extras=False)
            above = self._names.within(item.path)
            inner = Copy(place, target, policy, self._report, redirectors=chain, above=above)
            if found.kind is Kind.DIRECTORY:
                return await inner.tree(found)
            return await inner.file(versions, found.name)
        except Excessive:
            raise
        except FAILURES as error:  # Even another server's going away fails only this name.
            return self._fail(item, job.path, LocationError(explain(error)))

    async def _describe(self, directory: _Directory) -> None:
        outcome = directory.outcome
        try:
            await self._transfer.describe(directory.item, directory.metadata, outcome)
        except FAILURES as error:
            outcome.status, outcome.error = Status.FAILED, self._report.absorb(error)
        self._transfer.record(directory.source, outcome)

    def _fail(self, item: Item, to: Path | None, error: BaseException) -> None:
        outcome = self._transfer.outcome(item, FileJob([item], to or ()))
        outcome.error, outcome.version = self._report.absorb(error), None
        outcome.destination = None if to is None else outcome.destination
        self._report.add(outcome)

    async def _clear_up(self) -> None:
        """Do what must follow every file, and precede the directories' dates."""

    async def _finish(self, listed: bool = False) -> None:
        report, dry_run = self._report, self._policy.dry_run
        for what, why in self._source.faults(listed):
            report.fail(what, why)
        await self._clear_up()
        self._directories.sort(key=_depth, reverse=True)
        for _, level in groupby(self._directories, _depth):
            async with self._pool.running():
                for directory in level:
                    await self._pool.start(partial(self._describe, directory))
        report.excluded += sum(self._names.excluded.values())
        if self._above is None:
            if not dry_run:
                await self._destination.settle()
            report.finished = True


def _depth(directory: _Directory) -> int:
    return len(directory.item.path)
