"""Copies or compares small files in batches: one request reads a batch, and one writes it.

It handles only the two usual cases, a new name and an unchanged file, which `plan` decides as for
any other name. Anything else, and any file that could not be read or written, goes to `Transfer`.

From the host to the store, most unchanged files are found sooner, by `list_changes`, and are never
planned.
"""

import asyncio
import hashlib
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from backends.model import MOST_IN_BATCH, Kind
from backends.turns import take_turn
from gateway.locations.base import Location
from gateway.locations.errors import FAILURES
from gateway.locations.features import HOST
from gateway.locations.model import Content, Item, Names, Path, add_to_digest
from gateway.operations import plan as planning
from gateway.operations.content import SourceVersion
from gateway.operations.plan import Action, Keep, Version, Write
from gateway.operations.policy import Clash, Policy
from gateway.operations.report import Outcome, Report, Status
from gateway.operations.transfer import FileJob, Transfer, mark_failed

_BATCHES_READ = 2
"""Enough to keep both ends busy. The data of more would leave the processor's cache."""


class _Differs(Exception):
    """A host file that looked unchanged has different bytes, or could not be read."""


class SmallFiles:
    """Does a `Transfer`'s work for many small files at once, if both locations take batches."""

    def __init__(
        self,
        transfer: Transfer,
        source: Location,
        destination: Location,
        policy: Policy,
        report: Report,
    ) -> None:
        self._transfer, self._source, self._destination = transfer, source, destination
        self._policy, self._report = policy, report
        self._reading = asyncio.Semaphore(_BATCHES_READ)
        converts = policy.text or policy.words or policy.from_versions or policy.to_versions
        self._possible = source.features.batches and destination.features.batches and not converts
        compares = policy.clash not in (Clash.SKIP, Clash.KEEP_BOTH) and not policy.modes
        host_to_store = source.features is HOST and destination.features.matches
        self._matching = self._possible and host_to_store and compares and not report.itemizes

    async def list_changes(self, names: Names, directory: Path) -> tuple[set[str], list[Item]]:
        """List a directory of the destination, and compare its small files with the source's.

        `names` must all be from one source directory. Return those that are unchanged, which the
        report has now counted, and the entries of all the destination's other names.
        """
        if self._matching and len(names) > 1:
            files = {each[0].name: each[0] for each in names if _is_plain(each[0])}
            same = set[str]()
            with suppress(_Differs, *FAILURES):
                return same, await self._match(files, directory, same)
            # Every file will now be planned, and so be counted or fail by itself.
            self._count_unchanged([files[name] for name in same], -1)
        return set(), await self._destination.entries(directory)

    def batches(self, jobs: Sequence[FileJob]) -> tuple[list[list[FileJob]], list[FileJob]]:
        """Divide jobs into batches for `deliver` or `compare`, and those that suit none."""
        suited, rest = list[FileJob](), list[FileJob]()
        for job in jobs:
            has_work = job.there or not self._policy.dry_run  # A dry run writes no new name.
            (suited if self._possible and has_work and _suits(job) else rest).append(job)
        if len(suited) < 2:
            return [], list(jobs)
        starts = range(0, len(suited), MOST_IN_BATCH)
        return [suited[at : at + MOST_IN_BATCH] for at in starts], rest

    async def compare(self, jobs: list[FileJob]) -> list[Action | None]:
        """Read both sides. Return each name's one action, or None if it needs more than that."""
        there = [job.there[0] for job in jobs if job.there]
        here = [job.versions[0] for job in jobs]
        async with self._reading:
            reads = _read(self._source, here), _read(self._destination, there)
            ours, theirs = await asyncio.gather(*reads)
        if ours is None or theirs is None:
            return [None] * len(jobs)
        await take_turn()
        transfer, held, actions = self._transfer, iter(theirs), list[Action | None]()
        for job, item, data in zip(jobs, here, ours, strict=True):
            wanted = transfer.reader.wanted(item, job.path, job.former_name)
            outcome = transfer.outcome(item, job)
            lost = outcome.not_carried = self._destination.cannot_hold(wanted)
            version = SourceVersion(wanted, data, lost, original=item, outcome=outcome, data=data)
            target = [Version(job.there[0], next(held))] if job.there else []
            action, *more = planning.plan([version], target, self._policy, transfer.features)
            actions.append(None if more or len(data) != item.size else action)
        return actions

    async def deliver(self, jobs: list[FileJob]) -> dict[int, Outcome]:
        """Report the outcomes of the jobs that can be settled, and return them by index."""
        settled, new = dict[int, Outcome](), dict[int, SourceVersion]()
        for index, action in enumerate(await self.compare(jobs)):
            match action:
                case Keep(SourceVersion() as version):
                    version.outcome.not_carried += action.fields
                    settled[index] = self._record(version, Status.UNCHANGED)
                case Write(SourceVersion() as version) if not jobs[index].there:
                    version.item.version, new[index] = action.number, version
        return settled | (await self._write(new) if new else {})

    async def _match(self, files: dict[str, Item], directory: Path, same: set[str]) -> list[Item]:
        """Count each unchanged file, and add its name to `same`. Return the other entries."""
        there = list[Item]()
        parts = self._destination.entries_matching(directory, list(files.values()))
        async with self._reading:
            async for theirs, others in parts:
                items = [files[name] for name in theirs]
                if await _read(self._source, items) != list(theirs.values()):
                    raise _Differs
                same.update(theirs)
                self._count_unchanged(items, +1)
                there += others
                await take_turn()
        return there

    def _count_unchanged(self, items: list[Item], sign: int) -> None:
        self._report.statuses += Counter({Status.UNCHANGED: sign * len(items)})
        self._report.moved += sign * sum(item.rough_size for item in items)

    async def _write(self, new: dict[int, SourceVersion]) -> dict[int, Outcome]:
        destination, written, settled = self._destination, dict[int, Item](), {}
        with suppress(*FAILURES):
            made = await destination.write_each([(v.item, v.data or b"") for v in new.values()])
            written = {n: each for n, each in zip(new, made, strict=True) if isinstance(each, Item)}
        found = await _read(destination, list(written.values()))
        for at, (index, item) in enumerate(written.items()):
            version = new[index]
            try:
                if not found or found[at] != version.data:
                    read = partial(_whole, found[at]) if found else partial(destination.read, item)
                    await self._transfer.read_back(version, item, read, removable=True)
            except FAILURES as error:
                mark_failed(version.outcome, self._report.absorb(error))
            settled[index] = self._record(version, Status.COPIED)
        return settled

    def _record(self, version: SourceVersion, status: Status) -> Outcome:
        outcome, data = version.outcome, version.data or b""
        if not outcome.error:
            outcome.status, outcome.size = status, len(data)
            if self._report.itemizes:
                add_to_digest(digest := hashlib.sha256(), data)
                outcome.sha256 = digest.hexdigest()
        self._report.moved += len(data)
        self._transfer.record(version.original, outcome)
        return outcome


def _suits(job: FileJob) -> bool:
    """Return whether a name is one plain file, and is either new or likely to be unchanged."""
    item, there = job.versions[0], job.there
    if len(job.versions) > 1 or there is None or not _is_plain(item):
        return False
    if item.version > 1 or item.numbered or item.origin or item.metadata.conversion:
        return False
    return not there or (len(there) == 1 and there[0].bits == item.bits and _is_plain(there[0]))


def _is_plain(item: Item) -> bool:
    whole = item.kind is Kind.FILE and item.small and not item.spare_bits
    return whole and item.live and item.identity is None


async def _read(location: Location, items: list[Item]) -> Sequence[bytes] | None:
    with suppress(*FAILURES):
        return await location.read_each(items) if items else []
    return None


async def _whole(data: bytes) -> Content:
    yield data
