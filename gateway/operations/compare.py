"""Comparing two trees, by planning a copy of one to the other and carrying out none of it."""

from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing
from dataclasses import dataclass, field, replace
from typing import Literal

from backends.model import Kind
from gateway.convert.versions import STYLES, parse
from gateway.locations.base import Place
from gateway.locations.errors import FAILURES, BadRequest, Fatal
from gateway.locations.model import Item, Path, by_name, latest, newest
from gateway.operations.copy import Copy
from gateway.operations.plan import Keep, SetMetadata, Version, differences
from gateway.operations.policy import Clash, Policy
from gateway.operations.report import Report, Status
from gateway.operations.source import wanted_name
from gateway.operations.transfer import FileJob
from gateway.operations.walk import Step, is_directory, walk

Extras = dict[str, list[Item]]
"""The live versions of the names that only the destination has in one directory, by key."""


def comparing(source: Place, policy: Policy) -> Policy:
    """Return the policy for a `Comparison`. Extra versions count only against a whole history."""
    history = policy.from_versions or source.location.features.versions
    whole = bool(history) and not policy.to_versions and policy.clash is Clash.OVERWRITE
    return replace(policy, remove_extras=policy.remove_extras and whole)


class Comparison(Copy):
    """A copy that also finds the *extras*: the names and versions that only the destination has."""

    async def _extras(
        self, jobs: list[FileJob], there: list[Item] | None, within: Path, origin: Path | None
    ) -> Extras:
        """Return a directory's extras, given what `_matched` is. A crossed name is one too."""
        key, extras = self._destination.features.key, Extras()
        if origin is not None:
            if there is None:
                raise BadRequest(
                    f"{self._destination.show(self._to)} cannot be listed; give --files-from."
                )
            taken = {key(job.path[-1]) for job in jobs if newest(job.versions)}
            for name, versions in by_name(item for item in there if item.live).items():
                if key(name) not in taken and not await self._is_hidden(origin, within, versions):
                    extras[key(name)] = versions
        for job in filter(self._is_crossed, jobs):
            extras[key(job.path[-1])] = [item for item in job.there or () if item.live]
        return extras

    async def _is_hidden(self, directory: Path, within: Path, extra: list[Item]) -> bool:
        """A server does not list what is closed to the user. Ask for it, and fail it if it is."""
        source, name = self._source, wanted_name(self._destination, self._policy, extra)
        spelt = None if source.features.local else source.features.names.spell(name, False)
        if not spelt or self._is_excluded((*within, name), extra):
            return False
        item = Item((*directory, spelt), latest(extra).kind)
        try:
            if is_directory(extra):
                await source.entries(item.path)
            else:
                async with aclosing(source.read(item)) as content:
                    await anext(content, None)
        except FAILURES as error:
            if isinstance(error, Fatal) or source.is_denial(error):
                self._fail(item, None, error)
                return True
        return False

    def _is_crossed(self, job: FileJob) -> bool:
        """Return whether one side has a directory where the other has something else."""
        ours, theirs = newest(job.versions), newest(job.there or [])
        if not ours or not theirs or (self._chain and ours.kind in (Kind.EXTERNAL, None)):
            return False
        return (ours.kind is Kind.DIRECTORY) != (theirs.kind is Kind.DIRECTORY)

    async def _below(
        self, extra: list[Item], within: Path
    ) -> AsyncIterator[tuple[Path, list[Item]]]:
        """Yield the relative path and the versions of an extra and all that it holds, itself last.

        Leave out what is excluded or cannot be listed, and each directory that holds any such.
        """
        staying = 0  # How many of the directories that are entered must stay.
        names: list[str] = []
        async for visit in walk(self._destination, extra):
            if visit.step is not Step.LEAVE:
                names.append(wanted_name(self._destination, self._policy, visit.versions))
                excluded = self._is_excluded((*within, *names), visit.versions)
                if visit.error and not excluded:
                    self._fail_there(visit.item, visit.error)
                if excluded or visit.error:
                    staying = len(names)
                    visit.prune()
            if visit.step is not Step.ENTER:
                if staying < len(names):
                    yield (*within, *names), visit.versions
                names.pop()
                staying = min(staying, len(names))

    def _is_excluded(self, path: Path, versions: list[Item]) -> bool:
        """Return whether the filters exclude any name that the source could have for an extra."""
        if not (filters := self._policy.filters):
            return False
        policy, name, names = self._policy, path[-1], []
        marks = self._destination.features.remembers_names  # Only the store marks `numbered`.
        for item in versions:
            styles = policy.from_versions if item.numbered or not marks else ()
            names += [name + str(item.version).join(STYLES[style]) for style in styles]
            names += [] if styles and marks else [name]
        if (found := parse(name)) and found[0] == policy.to_versions:
            names.append(found[1])
        paths = [(*path[:-1], each) for each in names]
        paths += map(self._names.as_filtered, paths[:])
        if not policy.from_versions:
            paths.append(latest(versions).path[len(self._to) :] or path)
        return not all(filters.admit(each, is_directory(versions)) for each in paths)

    def _surplus(self, job: FileJob) -> list[Item]:
        """Return the extra versions of a name that has been planned, but for any excluded."""
        return [item for item in job.surplus if not self._is_excluded(job.relative, [item])]

    def _fail_there(self, item: Item, error: Exception) -> None:
        where = self._destination.show(item.stored.path)
        self._report.fail(where, self._report.absorb(error), item.kind)


@dataclass(slots=True)
class Difference:
    """How one path differs, from the source to the destination. The field names are JSON keys."""

    kind: Literal["added", "changed", "removed"]
    path: str
    attributes: list[str] = field(default_factory=list)
    """The attributes that differ, if they were compared and the content is the same."""


class Diff(Comparison):
    """Finds the differences between two trees or files. What cannot be read goes to the report."""

    def __init__(
        self, source: Place, target: Place, policy: Policy, report: Report, attributes: bool
    ) -> None:
        policy = comparing(source, replace(policy, clash=Clash.OVERWRITE, dry_run=True))
        super().__init__(source, target, policy, report)
        self._attributes = attributes
        self._at_home = False  # Nothing is written, so either tree may be within the other.
        self._found: dict[Path, Difference] = {}

    @property
    def differences(self) -> list[Difference]:
        """In order of path, with each directory before what it holds."""
        return [self._found[path] for path in sorted(self._found)]

    async def _matched(
        self, jobs: list[FileJob], there: list[Item] | None, within: Path, origin: Path | None
    ) -> list[FileJob]:
        if not (extras := await self._extras(jobs, there, within, origin)):
            return jobs
        for extra in extras.values():
            async for path, versions in self._below(extra, within):
                if newest(versions):
                    self._note("added", path)
        for job in filter(self._is_crossed, jobs):
            self._note("changed", job.relative)
            job.there = []
        return jobs

    async def _make(self, item: Item, job: FileJob) -> None:
        if not (there := newest(job.there or [])):
            self._note("removed", job.relative)
        elif self._attributes:
            wanted = self._transfer.reader.wanted(item, job.path, None)
            version = Version(wanted, lost=self._destination.cannot_hold(wanted))
            if fields := differences(version, there, self._transfer.features):
                self._note("changed", job.relative, fields)

    async def _deliver(self, job: FileJob) -> None:
        try:
            if job.there is None:
                job.there = await self._destination.find(job.path)
            if newest(job.versions) and not job.beside_directory:
                await self._compare(job)
            self._report.statuses[Status.UNCHANGED] += 1
        except FAILURES as error:
            self._fail(latest(job.versions), job.path, error)

    async def _settle(self, jobs: list[FileJob]) -> list[FileJob]:
        left = []
        for job, action in zip(jobs, await self._small.compare(jobs), strict=True):
            if isinstance(action, Keep | SetMetadata):
                if self._attributes and action.fields:
                    self._note("changed", job.relative, sorted(action.fields))
                self._report.statuses[Status.UNCHANGED] += 1
                self._report.moved += action.target.rough_size
            else:
                left.append(job)
        return left

    async def _compare(self, job: FileJob) -> None:
        if not newest(job.there or []):
            self._report.moved += sum(item.rough_size for item in job.versions)
            return self._note("removed", job.relative)
        async with self._room_for(job):
            actions = await self._transfer.compare(job)
        same = [each for each in actions if isinstance(each, Keep | SetMetadata)]
        fields = {name for each in same for name in each.fields} if self._attributes else set()
        if len(same) < len(actions) or self._surplus(job):
            self._note("changed", job.relative)
        elif fields:
            self._note("changed", job.relative, sorted(fields))
        return None

    async def _finish(self, listed: bool = False) -> None:
        for what, why in self._destination.faults(listed):
            self._report.fail(what, why)
        await super()._finish(listed)

    def _note(
        self, kind: Literal["added", "changed", "removed"], path: Path, fields: Sequence[str] = ()
    ) -> None:
        kind = "changed" if path in self._found else kind
        self._found[path] = Difference(kind, "/".join(path), list(fields))
