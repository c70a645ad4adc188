"""Copying a file or a tree from one location to another."""

import asyncio
import posixpath
from collections.abc import Awaitable, Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

from backends.model import Kind
from gateway.convert import versions as in_names
from gateway.locations.base import Place
from gateway.locations.errors import FAILURES, BadRequest, Excessive, Fatal, LocationError, explain
from gateway.locations.model import Item, Metadata, Path, by_name, newest, resolve
from gateway.locations.naming import plan_names
from gateway.locations.redirectors import RedirectorChain
from gateway.operations.options import Options
from gateway.operations.report import Outcome, Report, Status
from gateway.operations.source import Selection, Source
from gateway.operations.transfer import FileJob, Transfer

_LARGE_FILES = 4
"""How many of the files on their way may be more than small."""
_WALKERS = 32
"""How many directories may be in hand at once, where both ends are wide enough for that."""


@dataclass(slots=True)
class _Directory:
    """One that has been entered, and is to be described once nothing more will change it."""

    source: Item
    item: Item
    metadata: Metadata
    outcome: Outcome


class Copy:
    """Files go first, many at once. Links follow, and last the directories' own attributes."""

    def __init__(self, source: Place, destination: Place, options: Options, report: Report) -> None:
        self.arrived: Callable[[list[Item], list[Outcome]], object] = lambda *_: None
        """Told of each name's versions, and what became of them."""
        self.redirector_chain: RedirectorChain | None = None
        """If set, redirectors within a tree are followed."""
        self._source, self._from = source.location, source.path
        self._destination, self._to = destination.location, destination.path
        self._options, self._report = options, report
        self._delivery = Transfer(self._source, self._destination, options, report)
        self._names = Source(self._source, self._from, options)
        self._above: Path | None = None
        """Where this is within another copy, if that has come here by a redirector."""
        self._surveyed = False
        self._at_home = self._source.is_also(self._destination)
        self._width = min(self._source.features.concurrency, self._destination.features.concurrency)
        self._under_way = 0
        self._room = asyncio.Event()
        self._large = asyncio.Semaphore(_LARGE_FILES)
        self._walkers = _WALKERS if self._width > _WALKERS else 0
        self._claimed: set[Hashable] = set()
        self._links: list[FileJob] = []
        self._redirectors: list[FileJob] = []
        self._directories: list[_Directory] = []
        self._renamed: dict[Path, str] = {}
        self._renumbered: dict[Path, str | None] = {}
        """Files that have gained or lost a number. No link can lead to an older version: None."""

    async def file(self, versions: list[Item], called: str, into: bool = False) -> None:
        """Copy one name: into the destination if that is a directory, or must be, else to it.

        It is `called` something other than its own name if it was reached by a link.
        """
        destination, path = self._destination, await self._destination.true_path(self._to)
        item, unspell = versions[-1], destination.features.names.unspell
        into_directory = into or await destination.is_directory(path)
        directory, asked = (path, called) if into_directory else (path[:-1], path[-1])
        if not await destination.is_directory(directory):
            if not into:
                raise LocationError(f"{destination.show(directory)} is not a directory; make it.")
            await self._make_directories(Item(directory, Kind.DIRECTORY))
        if not self._source.same((called,), (item.name,)):
            versions = _called(versions, self._source.features.names.unspell(called))
        names = self._names.shaped([versions], self._from)
        if not into_directory:  # It takes the name that was given, and any number after that.
            whole = in_names.names_to_versions(
                [versions], self._options.from_versions, self._wanted, str
            )
            names = [_called(each, unspell(asked)) for each in whole if names]
            if style := self._options.to_versions:
                names = in_names.versions_to_names(names, style, lambda versions: versions[-1].name)
        parcels = self._plan(names, directory, None)
        for parcel in parcels:
            parcel.renamed &= into_directory or parcel.path[-1] != asked
            if self._at_home and destination.same(item.path, parcel.path):
                raise BadRequest(f"{destination.show(parcel.path)} cannot be copied onto itself.")
            self._count(parcel.versions)
        for parcel in parcels:
            await self._deliver(parcel)
        await self._finish()

    async def files(self, names: list[list[Item]]) -> None:
        """Copy several names into the destination, which must be a directory."""
        self._to = await self._destination.true_path(self._to)
        if not await self._destination.is_directory(self._to):
            raise LocationError(f"{self._destination.show(self._to)} is not a directory; make it.")
        names, self._surveyed = self._names.shaped(names, self._from), True
        for versions in names:
            self._count(versions)
        await self._together(partial(self._send_all, names))
        await self._together(self._deliver_links)
        await self._finish()

    async def tree(self, top: Item, only: Selection | None = None, adopt: bool = False) -> None:
        """Copy a directory's contents. An existing destination takes its metadata if `adopt`."""
        destination, self._from = self._destination, top.path
        self._to = await destination.true_path(self._to)
        if self._at_home and destination.same(self._to[: len(top.path)], top.path):
            raise self._into_itself()
        if not only and not self._source.features.can_list:
            await self._source.entries(top.path)
        self._names = Source(self._source, top.path, self._options, self._above or ())
        # Whatever passes a limit is thus refused before any of it is made.
        if self._report.shows_progress or not self._source.finite:
            await self._names.survey(only, self._count)
            self._surveyed = True
        parcel = FileJob([top], self._to, await destination.find(self._to, follow=True))
        existed = newest(parcel.there or [])
        if existed and existed.kind is not Kind.DIRECTORY:
            raise LocationError(f"{destination.show(self._to)} is not a directory.")
        if not existed and "directory" not in destination.features.holds:
            raise LocationError(f"{destination.show(self._to)} is not a directory there.")
        if adopt or not existed:
            await self._enter(top, parcel, self._make_directories)
        if "directory" in destination.features.holds:
            await self._together(partial(self._walk, top, self._to, not existed, only))
        else:
            await self._together(partial(self._flatten, top, only))
        for redirector in self._redirectors:
            await self._follow(redirector)
        for link in self._links:
            link.versions = [self._retargeted(item, link) for item in link.versions]
        await self._together(self._deliver_links)
        self._directories.sort(key=_depth, reverse=True)
        for _, level in groupby(self._directories, _depth):
            await self._together(partial(self._describe_all, list(level)))
        await self._finish(listed=not only)

    async def _make_directories(self, item: Item) -> None:
        """A slip in typing makes directories too, so tell of any that is far from what exists."""
        destination, path = self._destination, item.path
        while len(path) > 1 and not newest(await destination.find(path[:-1], follow=True)):
            path = path[:-1]
        if not self._options.dry_run:
            await destination.make_directories(item)
        if destination.resumable and (path != item.path or len(path) == 1):
            made = "Would make" if self._options.dry_run else "Made"
            self._report.notice(f"{made} {destination.show(path)}, which did not exist.")

    async def _follow(self, parcel: FileJob) -> None:
        """Copy what a redirector leads to, in its stead."""
        assert self.redirector_chain
        item, start = parcel.versions[-1], Place(self._source, parcel.versions[-1].path)
        try:
            place, trail = await self.redirector_chain.follow(start)
            if place is start:
                return self._links.append(parcel)
            found = await place.location.get(place.path, follow=True)
            to = parcel.path
            if found.kind is Kind.DIRECTORY and "directory" not in self._destination.features.holds:
                raise LocationError(f"It leads to the directory {place}; copy that by itself.")
            if (there := newest(parcel.there or [])) and there.kind is not found.kind:
                where = self._destination.show(to)
                raise LocationError(f"{where} is something else; move it out of the way.")
            inner = Copy(place, Place(self._destination, to), self._options, self._report)
            inner.redirector_chain, inner._above = trail, self._names.within(item.path)
            if found.kind is Kind.DIRECTORY:
                return await inner.tree(found)
            versions = await place.location.find(place.path, follow=True)
            return await inner.file([each for each in versions if each.live], found.name)
        except Excessive:
            raise
        except FAILURES as error:  # Even another server's going away fails only this name.
            return self._fail(item, parcel.path, LocationError(explain(error)))

    async def _together(self, work: Callable[[], Awaitable[None]]) -> None:
        """Do the work, and wait for all that it starts."""
        try:
            async with asyncio.TaskGroup() as self._tasks:
                await work()
        except* FAILURES as errors:
            raise errors.exceptions[0] from None

    async def _start(self, work: Callable[[], Awaitable[None]]) -> None:
        """Begin some work once there is room, which comes in waves so that work is batched."""

        async def run() -> None:
            try:
                await work()
            finally:
                self._under_way -= 1
                if self._under_way <= self._width // 2:
                    self._room.set()

        if self._width == 1:
            await work()
            return
        while self._under_way >= self._width:
            self._room.clear()
            await self._room.wait()
        self._under_way += 1
        self._tasks.create_task(run())

    async def _walk(self, directory: Item, to: Path, fresh: bool, only: Selection | None) -> None:
        try:
            names = await self._children(directory, only)
            there = [] if fresh else await self._destination.entries(to)
        except FAILURES as error:
            self._fail(directory, to, error)
            return
        for parcel in self._plan(names, to, there):
            item = newest(parcel.versions)
            if not item or item.kind is not Kind.DIRECTORY:
                await self._send(parcel)
                continue
            descend = partial(self._descend, item, parcel, only and only[item.name])
            if self._walkers:
                self._walkers -= 1
                self._tasks.create_task(descend()).add_done_callback(self._walker_done)
            else:
                await descend()

    def _walker_done(self, _: object) -> None:
        self._walkers += 1

    async def _descend(self, item: Item, parcel: FileJob, only: Selection | None) -> None:
        existed = newest(parcel.there or [])
        others = [other for other in parcel.versions if other is not item]
        if others and not existed:
            await self._deliver(replace(parcel, versions=others, beside_directory=True))
        try:
            if existed and existed.kind is not Kind.DIRECTORY:
                where = self._destination.show(parcel.path)
                raise LocationError(f"{where} is not a directory; move it out of the way.")
            if self._at_home and self._destination.same(parcel.path, self._from):
                raise LocationError("It would land on the source itself; copy to another place.")
            await self._enter(item, parcel, self._destination.make)
        except FAILURES as error:
            self._fail(item, parcel.path, error)
            return
        await self._walk(item, parcel.path, not existed, only)

    async def _enter(
        self, item: Item, parcel: FileJob, make: Callable[[Item], Awaitable[object]]
    ) -> None:
        """Make a directory if need be. One that exists keeps its attributes, all but the date."""
        wanted, existed = self._delivery.as_delivered(item, parcel), newest(parcel.there or [])
        outcome, metadata = self._delivery.outcome(item, parcel), wanted.metadata
        outcome.status, outcome.version = Status.UNCHANGED if existed else Status.COPIED, None
        outcome.not_carried = self._destination.cannot_hold(wanted)
        if existed and not (self._options.overwrite or self._options.exact):
            differences = self._delivery.differences(wanted, existed, outcome.not_carried)
            outcome.not_carried += [name for name in differences if name != "modified"]
            metadata = Metadata(metadata.modified)
        elif not existed and self._options.dry_run and parcel.path == self._to:
            await make(wanted)  # Which only tells of it.
        elif not existed and not self._options.dry_run:
            keep = None if metadata.keep_versions is None else 0  # Until every version is in.
            watched = self._seems_within(parcel.path) and not await self._is_at_source(parcel.path)
            await make(made := replace(wanted, metadata=replace(metadata, keep_versions=keep)))
            if watched and await self._is_at_source(parcel.path):  # One tree, by two protocols.
                await self._destination.remove(made)
                raise self._into_itself()
        self._directories.append(_Directory(item, wanted, metadata, outcome))

    def _seems_within(self, path: Path) -> bool:
        """Whether a path at the destination would be in the source, if the two were one tree."""
        return not self._options.exact and self._source.same(path[: len(self._from)], self._from)

    async def _is_at_source(self, path: Path) -> bool:
        with suppress(*FAILURES):
            return await self._source.is_directory(path)
        return False

    def _into_itself(self) -> BadRequest:
        return BadRequest(f"{self._source.show(self._from)} cannot be copied into itself.")

    async def _flatten(self, top: Item, only: Selection | None) -> None:
        """Put the whole tree's files in one directory. Those nearer the top choose names first."""
        names, pending, flat = [], [(top, only)], self._destination.show(self._to)
        for directory, wanted in pending:
            try:
                children = await self._children(directory, wanted)
            except FAILURES as error:
                self._fail(directory, self._to, error)
                continue
            for versions in children:
                if (item := newest(versions)) and item.kind is Kind.DIRECTORY:
                    pending.append((item, wanted and wanted[item.name]))
                    outcome = Outcome(self._source.show(item.path), flat, "directory")
                    outcome.not_carried = ["directory"]
                    self._report.add(outcome)
                else:
                    names.append(versions)
        await self._send_all(names, top.path)

    async def _send_all(self, names: list[list[Item]], top: Path | None = None) -> None:
        destination = self._destination
        there = await destination.entries(self._to) if destination.features.can_list else None
        for parcel in self._plan(names, self._to, there):
            parcel.renamed |= top not in (None, parcel.versions[-1].path[:-1])
            await self._send(parcel)

    async def _children(self, directory: Item, only: Selection | None) -> list[list[Item]]:
        """Each name's versions, in an order that is the same every time."""

        def fail(path: Path, error: BaseException) -> None:
            self._fail(Item(path), None, error)

        return await self._names.children(directory.path, only, fail)

    def _wanted(self, versions: list[Item]) -> str:
        return self._names.wanted(versions)

    def _plan(self, names: list[list[Item]], to: Path, there: list[Item] | None) -> list[FileJob]:
        world, present = self._destination.features, by_name(there or [])
        by_key: dict[str, list[Item]] = {}
        for name, versions in present.items():
            by_key.setdefault(world.key(name), []).extend(versions)
        wanted = list(map(self._wanted, names))
        chosen = plan_names(wanted, world.names, world.key, present)
        parcels = []
        for versions, first_choice, name in zip(names, wanted, chosen, strict=True):
            item = newest(versions) or versions[-1]
            found = None if there is None else by_key.get(world.key(name), [])
            former_name = first_choice if name != first_choice else None
            if self._options.exact:
                former_name = item.former_name or former_name
            parcels.append(FileJob(versions, (*to, name), found, name != item.name, former_name))
            if not item.origin and name != item.name:
                self._renamed[item.path] = name
            elif item.origin and item.version >= 0:
                self._renumbered |= {each.stored.path: None for each in versions}
                self._renumbered[item.origin.path] = name
        return parcels

    async def _send(self, parcel: FileJob) -> None:
        """Deliver a file now, or later if it is a link or has gone by another name."""
        later, current = False, parcel.versions[-1]
        if not self._surveyed:
            self._count(parcel.versions)
        if self.redirector_chain and current.live and current.kind in (Kind.EXTERNAL, None):
            self._redirectors.append(parcel)
            return
        for item in parcel.versions:
            later = later or item.kind is Kind.LINK or item.identity in self._claimed
        if later:
            self._links.append(parcel)
            return
        self._claimed.update(item.identity for item in parcel.versions if item.identity)
        await self._start(partial(self._deliver, parcel))

    def _count(self, versions: list[Item]) -> None:
        self._report.found += sum(item.rough_size for item in versions)
        options, item = self._options, versions[-1]
        if "versions" in self._destination.features.holds and item.kind is Kind.FILE:
            plain = not (options.exact or options.from_versions or options.to_versions)
            if plain and (numbered := in_names.parse(item.name)):
                self._report.numbered_names[numbered[0]] += 1

    async def _deliver(self, parcel: FileJob) -> None:
        if all(item.small for item in parcel.versions):
            outcomes = await self._delivery.deliver(parcel)
        else:
            async with self._large:
                outcomes = await self._delivery.deliver(parcel)
        self.arrived(parcel.versions, outcomes)

    async def _deliver_links(self) -> None:
        for parcel in self._links:
            if len(parcel.versions) == 1:
                await self._start(partial(self._deliver, parcel))
            else:  # One of its versions may be the first name of yet another file.
                await self._deliver(parcel)

    def _retargeted(self, link: Item, parcel: FileJob) -> Item:
        """A link within the tree follows what it points to, wherever that has been put."""
        aim, depth = resolve(link.path[:-1], link.target), len(self._from)
        inside = self._source.same(aim[:depth], self._from)
        if link.kind is not Kind.LINK or self._options.exact or not inside:
            return link
        aim = (*self._from, *aim[depth:])
        names = tuple(self._renamed.get(aim[: at + 1], aim[at]) for at in range(depth, len(aim)))
        if name := self._renumbered.get(aim):
            names = (*names[:-1], name)
        elif aim in self._renumbered:
            parcel.lost.append("link_target")
        absolute = link.target.startswith("/")
        if names == aim[depth:] and (not absolute or self._at_home):
            return link
        target = "/" + "/".join((*self._to, *names))
        return replace(link, target=posixpath.relpath(target, "/" + "/".join(parcel.path[:-1])))

    async def _describe_all(self, directories: list[_Directory]) -> None:
        for directory in directories:
            await self._start(partial(self._describe, directory))

    async def _describe(self, directory: _Directory) -> None:
        outcome = directory.outcome
        try:
            await self._delivery.describe(directory.item, directory.metadata, outcome)
        except Fatal:
            raise
        except FAILURES as error:
            outcome.status, outcome.error = Status.FAILED, explain(error)
        self._delivery.record(directory.source, outcome)

    def _fail(self, item: Item, to: Path | None, error: BaseException) -> None:
        if isinstance(error, Fatal):
            raise error
        outcome = self._delivery.outcome(item, FileJob([item], to or ()))
        outcome.error, outcome.version = explain(error), None
        outcome.destination = None if to is None else outcome.destination
        self._report.add(outcome)

    async def _finish(self, listed: bool = False) -> None:
        for what, why in self._source.faults(listed):
            self._report.add(Outcome(what, None, status=Status.FAILED, error=why))
        self._report.excluded += sum(self._names.excluded.values())
        if self._above is None:
            if not self._options.dry_run:
                await self._destination.settle()
            self._report.finished = True


def _called(versions: list[Item], name: str) -> list[Item]:
    return [
        replace(item, path=(*item.path[:-1], name), former_name=name, origin=item.stored)
        for item in versions
    ]


def _depth(directory: _Directory) -> int:
    return len(directory.item.path)
