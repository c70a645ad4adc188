"""Moving a file or a tree: by renaming it, or by a copy and then removal of what arrived whole."""

from functools import partial
from itertools import permutations

from backends.errors import Changed
from backends.model import Kind
from gateway.locations.base import Location, Place
from gateway.locations.errors import FAILURES, BadRequest, LocationError
from gateway.locations.limits import read_bounded
from gateway.locations.model import Item, Metadata, digest_of, latest, newest
from gateway.operations.copy import Copy
from gateway.operations.naming import assign, assign_unlisted
from gateway.operations.policy import Clash, Policy
from gateway.operations.remove import remove_emptied, remove_seen
from gateway.operations.report import KINDS, Outcome, Report, Status
from gateway.operations.task_pool import TaskPool
from gateway.operations.transfer import FileJob
from gateway.operations.walk import Step, is_directory, walk

_DATA = {"bits": "exact length", "versions": "versions", "deleted": "deleted or transient versions"}
"""A move keeps its source if any of these could not be carried."""


class Move:
    """One move of a file or a tree. `plan` or `into` says whether it copies, and `run` does it."""

    def __init__(self, source: Location, job: FileJob, target: Location, policy: Policy) -> None:
        self._source, self._job, self._policy = source, job, policy
        self._top, self._target = latest(job.versions), Place(target, job.path)
        self.renames = source.is_also(target) and source.can_rename(self._top.path, job.path)
        """Whether it needs no copy."""
        self._arrived: list[tuple[list[Item], list[Outcome]]] = []

    @classmethod
    async def plan(cls, source: Place, target: Place, policy: Policy, into: bool = False) -> "Move":
        """Find what is to move, and where it lands. With `into`, `target` must be a directory."""
        if policy.dry_run or policy.remove_extras or policy.filters:
            raise BadRequest("A move takes all of its source, and has no dry run.")
        location, other = source.location, target.location
        item = await location.get(source.path)
        together = location.is_also(other)
        if together and location.same(item.path, target.path):
            pass
        elif not await other.is_directory(target.path):
            if into and item.kind is not Kind.DIRECTORY:
                raise LocationError(f"{target} is not a directory; make it.")
        elif together or (item.kind is Kind.DIRECTORY and other.features.directories):
            return await cls.into(location, item, target, policy)
        return cls(location, FileJob([item], target.path), other, policy)

    @classmethod
    async def into(cls, source: Location, item: Item, directory: Place, policy: Policy) -> "Move":
        """Plan the move of an item that has been seen, into what is known to be a directory."""
        if source.is_also(directory.location) and source.same(item.path[:-1], directory.path):
            job = FileJob([item], item.path, [item])
        else:
            [job] = await assign_unlisted(source, [[item]], directory, policy)
        return cls(source, job, directory.location, policy)

    async def run(self, report: Report) -> None:
        """Move. Whatever was copied, and yet stays at the source, is in the report's `kept`."""
        if self.renames:
            rename = self._merge if self._merges(self._job) else self._rename
            return await rename(self._job, report)
        source, top = self._source, self._top
        await source.require_removable(top)
        copy = Copy(
            Place(source, top.path),
            self._target,
            self._policy,
            report,
            arrived=lambda *name: self._arrived.append(name),
            moving=True,
        )
        # Run again, a move would go into the directory that it had made.
        target = self._target
        report.advice = f"Nothing has been removed; `copy -r` to {target} finishes the copying."
        if top.kind is Kind.DIRECTORY:
            await copy.tree(top, former_name=self._job.former_name)
        else:
            await copy.file(await source.find(top.path) or [top], top.name)
        report.advice = f"Keep {target}, since some of the source may have been removed."
        async with (pool := TaskPool(source)).running():
            for versions, outcomes in self._arrived:
                await pool.start(partial(self._remove, versions, outcomes, report, pool))
        if top.kind is Kind.DIRECTORY and not report.kept and not report.failures:
            async for visit in walk(source, [top], strict=True):
                if visit.step is Step.LEAVE:  # A file that has come meanwhile stops this.
                    await remove_emptied(source, visit.item)
        return None

    def _joins(self, job: FileJob) -> bool:
        """Return whether a name is to become one with its namesake at the destination."""
        item, there = latest(job.versions), newest(job.there or [])
        alike = there is not None and there is not item and there.kind is item.kind
        return alike and self._policy.clash is Clash.NEW_VERSION

    def _merges(self, job: FileJob) -> bool:
        return self._joins(job) and is_directory(job.versions)

    async def _rename(self, job: FileJob, report: Report) -> None:
        """Rename one name, or join it to what is there. The location refuses any other clash."""
        location, item, clash = self._source, latest(job.versions), self._policy.clash
        there = newest(job.there or [])
        outcome = Outcome(location.show(item.path), location.show(job.path), KINDS[item.kind])
        outcome.renamed = job.renamed and not location.same(item.path[-1:], job.path[-1:])
        if there is item or (there and clash is Clash.SKIP):
            outcome.status = Status.SKIPPED
        elif self._merges(job):  # `_merge` has emptied it.
            await location.remove(item)
        elif (self._joins(job) and item.kind is Kind.FILE) or not item.live:
            for version in await location.find(item.path):
                if not version.transient:
                    await location.rename_version(version, job.path)
        else:
            if item.kind is Kind.LINK:
                directory = await self._target.location.true_path(job.path[:-1])
                await location.require_not_link_to(item, (*directory, *job.path[-1:]))
            await location.rename(item, job.path, clash is Clash.OVERWRITE)
        remember = job.former_name and location.features.remembers_names and item.live
        if remember and outcome.status is not Status.SKIPPED:
            moved = Item(job.path, item.kind, former_name=job.former_name)
            await location.describe(moved, Metadata())
        report.add(outcome)

    async def _merge(self, top: FileJob, report: Report) -> None:
        """Rename all that a directory holds into its namesake, merging those within it too."""
        location, old = self._source, self._top.path
        if any(location.same(a[: len(b)], b) for a, b in permutations((old, top.path))):
            raise LocationError(f"{location.show(old)} cannot be merged with itself.")

        async def rename(job: FileJob) -> None:
            with report.attempt(location.show(job.versions[-1].path)):
                await self._rename(job, report)
                if job.versions[-1].transient:  # Under another name it would be an ordinary file.
                    raise LocationError("Its transient file stays; keep that, or discard it.")

        merging = {old: top}
        failures_before: list[int] = []
        async with (pool := TaskPool(location)).running():
            async for visit in walk(location, top.versions):
                await pool.drain()  # So that each failure counts against its own directory.
                directory = merging[visit.item.path]
                if visit.step is Step.LEAVE:
                    if failures_before.pop() == report.failures:
                        await rename(directory)
                    continue
                failures_before.append(report.failures)
                names, visit.names, to = visit.names, [], Place(location, directory.path)
                with report.attempt(location.show(visit.item.path)):
                    if visit.error:
                        raise visit.error
                    there = await location.entries(to.path)
                    for job in assign(location, names, to, there, self._policy):
                        if self._merges(job):
                            merging[latest(job.versions).path] = job
                            visit.names.append(job.versions)
                        else:
                            await pool.start(partial(rename, job))

    async def _remove(
        self, versions: list[Item], outcomes: list[Outcome], report: Report, pool: TaskPool
    ) -> None:
        """Remove a name from the source, if it arrived whole and is still what was copied."""
        source, name, data = self._source, outcomes[-1].source, dict(_DATA)
        if self._target.location.features.versions:
            data["version_numbers"] = "version numbers"
        statuses = {outcome.status for outcome in outcomes}
        lost = {data[what] for each in outcomes for what in each.not_carried if what in data}
        if Status.FAILED in statuses:
            return
        if statuses == {Status.UNCHANGED}:  # It may be the very same file, by another protocol.
            report.kept.append(f"{name} was kept, since it is at the destination already.")
        elif lost or Status.SKIPPED in statuses:
            what = f"its {' and '.join(sorted(lost))}" if lost else "such a thing"
            report.kept.append(f"{name} was kept, since the destination could not take {what}.")
        else:
            try:
                is_same = partial(_is_as_copied, source, outcomes, pool)
                await remove_seen(source, [item.stored for item in versions], is_same)
            except FileNotFoundError:
                pass
            except Changed as error:
                notes = getattr(error, "__notes__", [])
                report.kept.append(
                    " ".join([f"{name} was kept, since it has changed meanwhile.", *notes])
                )
            except FAILURES as error:
                why = report.absorb(error)
                report.kept.append(f"{name} was copied, and cannot be removed. {why}")


async def _is_as_copied(
    location: Location, outcomes: list[Outcome], pool: TaskPool, versions: list[Item]
) -> bool:
    digests = [await pool.retrying(partial(_digest, location, item)) for item in versions]
    return digests == [outcome.source_sha256 or outcome.sha256 for outcome in outcomes]


async def _digest(location: Location, item: Item) -> str | None:
    return await digest_of(read_bounded(location, item)) if item.kind is Kind.FILE else None
