"""Making one tree the same as another: a copy, and then the removal of the destination's extras."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from backends.model import Kind
from gateway.locations.base import Location, Place
from gateway.locations.errors import FAILURES, BadRequest, LocationError
from gateway.locations.model import Item, Names, Path, latest, newest
from gateway.locations.redirectors import RedirectorChain
from gateway.operations.compare import Comparison, comparing
from gateway.operations.policy import Policy
from gateway.operations.remove import remove_seen, remove_versions
from gateway.operations.report import KINDS, Outcome, Report, Status
from gateway.operations.transfer import FileJob
from gateway.operations.walk import is_directory


@dataclass(slots=True)
class Safeguards:
    """What makes a sync remove nothing, besides a failure or an empty source."""

    max_delete: int | None = None
    """The most files and links that may go."""
    needed: Sequence[Path] = ()
    """Paths at the destination that must not go, such as the archive that is the source."""
    snapshot: Location | None = None
    """The snapshot that will undo the sync. It must have each file that is to go."""


class Sync(Comparison):
    """A copy that ends by removing the extras, each only if it is still as it was seen.

    An extra that has a name which the source needs is renamed first, and goes with the others.
    """

    def __init__(
        self,
        source: Place,
        target: Place,
        policy: Policy,
        report: Report,
        safeguards: Safeguards,
        redirectors: RedirectorChain | None = None,
    ) -> None:
        super().__init__(source, target, comparing(source, policy), report, redirectors=redirectors)
        self._safeguards = safeguards
        self._source_is_empty = False
        self._to_remove: Names = []
        """Each directory comes after all that it holds."""
        self._blocked: list[tuple[FileJob, Names]] = []
        """The jobs whose names are taken by extras, each with what is to go for it."""

    async def require_safe(self, versions: list[Item]) -> Path:
        """Return the path that is to change. Raise `BadRequest` if the wrong files could go."""
        destination, to = self._destination, await self._destination.true_path(self._to)
        self._to, features, top = to, destination.features, versions[-1]
        if not is_directory(versions):
            return to
        self._require_outside(top.path)
        if self._at_home and destination.same(top.path[: len(to)], to):
            raise BadRequest(f"The source is within {destination.show(to)}, and would be removed.")
        if self._policy.filters and features.can_list and not features.directories:
            raise BadRequest(
                f"Names change too much on the way to {features.name} to tell which are excluded "
                "there; use `copy`, or give --files-from."
            )
        return to

    async def _plan(
        self,
        names: Names,
        to: Path,
        origin: Path | None = None,
        within: Path = (),
        fresh: bool = False,
    ) -> list[FileJob]:
        self._source_is_empty |= not within and not any(map(newest, names))
        return await super()._plan(names, to, origin, within, fresh)

    async def _matched(
        self, jobs: list[FileJob], there: list[Item] | None, within: Path, origin: Path | None
    ) -> list[FileJob]:
        features = self._destination.features
        extras = await self._extras(jobs, there, within, origin)
        if not extras:
            return jobs
        ready = []
        for job in sorted(jobs, key=self._is_crossed, reverse=True):  # They have the first claim.
            crossed, name = self._is_crossed(job), job.path[-1]
            if job.former_name and not newest(job.there or []):
                name = features.names.spell(job.former_name, False) or name  # It may change case.
            if newest(job.versions) and (extra := extras.pop(features.key(name), None)):
                going = await self._inspect(extra, within)
                if going and going[-1] is extra and features.holds(latest(job.versions).kind):
                    if not crossed:
                        job.path, job.former_name = (*job.path[:-1], name), None
                        job.renamed = name != latest(job.versions).name
                    self._blocked.append((job, going))
                    continue
                self._to_remove += [] if crossed else going
            ready.append(job)
        for extra in extras.values():
            self._to_remove += await self._inspect(extra, within)
        return ready

    async def _inspect(self, extra: list[Item], within: Path) -> Names:
        """Return what may go of an extra and all that it holds."""
        below = self._below(extra, within)
        return [versions async for _, versions in below if await self._may_go(versions)]

    async def _may_go(self, versions: list[Item]) -> bool:
        """Return whether these versions can be removed. If not, report that as a failure."""
        destination, snapshot, item = self._destination, self._safeguards.snapshot, latest(versions)
        with self._report.attempt(destination.show(item.stored.path), item.kind):
            for each in versions:
                await destination.require_removable(each)
            if any(destination.same(item.path, path) for path in self._safeguards.needed):
                raise LocationError("This command needs it; --exclude it, or choose another place.")
            if snapshot and not is_directory(versions):
                saved = {each.fingerprint for each in await snapshot.find(item.path)}
                if any(each.fingerprint not in saved for each in versions):
                    raise LocationError("It is newer than the snapshot that would undo this.")
            return True
        return False

    async def _walk(self, top: Item) -> None:
        await super()._walk(top)
        await self._pool.drain()
        for job, going in () if self._objection() else self._blocked:
            try:
                await self._source.require_not_link_to(latest(job.versions), latest(going[-1]).path)
                await self._set_aside(going)
                job.there = []
                self._expect(job)
                if is_directory(job.versions):
                    await self._make(latest(job.versions), job)
                    await super()._walk(latest(job.versions))
                else:
                    await self._send([job])
            except FAILURES as error:
                self._fail(latest(job.versions), job.path, error)

    async def _set_aside(self, going: Names) -> None:
        """Rename an extra, which is the last of `going`, and have those names follow it."""
        destination, top = self._destination, latest(going[-1])
        if self._policy.dry_run:
            return
        await destination.require_unchanged(top)
        await destination.rename(top, aside := destination.spare_path(top.path))
        going[-1] = await destination.find(aside)
        for versions in going:
            for at, item in enumerate(versions):
                rest = item.path[len(aside) :]
                origin = replace(item, path=(*top.path, *rest))
                versions[at] = replace(item, path=(*aside, *rest), origin=origin)
        if top.kind is Kind.FILE:  # A server's rename takes whatever has the name.
            await destination.require_unchanged(top, latest(going[-1]))

    async def _deliver(self, job: FileJob) -> None:
        await super()._deliver(job)
        for item in self._surplus(job):
            if not self._destination.features.version_numbers:  # It would go by a shifting place.
                self._fail_there(item, LocationError("It has extra versions; use `rm --version`."))
            elif await self._may_go([item]):
                self._to_remove.append([replace(item, numbered=True)])

    def _going(self) -> Names:
        return self._to_remove + [versions for _, going in self._blocked for versions in going]

    def _objection(self) -> str | None:
        """Return why nothing is to be removed, or None."""
        limit = self._safeguards.max_delete
        if self._report.failures or self._source.faults(True):
            return "something failed"
        if self._source_is_empty:  # More likely a disk that is not mounted than a wish.
            return "the source is empty"
        files = sum(not is_directory(versions) for versions in self._going())
        if limit is not None and files > limit:
            return f"{files:,} would go, and --max-delete is {limit:,}"
        return None

    async def _clear_up(self) -> None:
        if (going := self._going()) and (why := self._objection()):
            self._report.kept.append(f"Nothing is removed, since {why}.")
            for job, names in self._blocked:
                item, show = latest(names[-1]), self._destination.show
                state = f"is now {show(item.path)}" if item.origin else "is still in the way"
                self._report.kept.append(f"What was at {show(job.path)} {state}.")
            return
        async with self._pool.running():
            for versions in going:
                if is_directory(versions):
                    await self._pool.drain()
                await self._pool.start(partial(self._remove, versions))

    async def _remove(self, versions: list[Item]) -> None:
        destination, item = self._destination, latest(versions)
        on_server = not destination.features.local and not is_directory(versions)

        async def is_same(held: list[Item]) -> bool:
            await destination.require_unchanged(item, await destination.get(held[-1].path))
            return True

        try:
            if self._policy.dry_run:
                pass
            elif on_server and not item.numbered and all(each.live for each in versions):
                await remove_seen(destination, versions, is_same)
            else:
                if on_server:
                    await destination.require_unchanged(item)
                await remove_versions(destination, versions)
        except FAILURES as error:
            if not await self._has_gone(versions):
                return self._fail_there(item, error)
        number = item.version if item.numbered and len(versions) == 1 else None
        where = destination.show(item.stored.path)
        return self._report.add(Outcome(where, None, KINDS[item.kind], Status.REMOVED, number))

    async def _has_gone(self, versions: list[Item]) -> bool:
        """Return whether someone else has removed these, or a new version has pushed them out."""
        with suppress(*FAILURES):
            there = await self._destination.find(latest(versions).path)
            return {v.version for v in there}.isdisjoint(v.version for v in versions)
        return False
