"""Transfers one name: reads what `plan` needs to know, and then carries out its actions."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import aclosing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Any

from backends.errors import AccessDenied, Changed
from backends.model import DataKind, IfExists, Kind, Removal
from backends.names import fold
from gateway.locations.base import Location
from gateway.locations.errors import FAILURES, LocationError, Missing
from gateway.locations.limits import read_bounded
from gateway.locations.model import (
    METADATA_FIELDS,
    Content,
    Item,
    Metadata,
    Path,
    digest_of,
    newest,
    read_head,
    resolve,
)
from gateway.operations import plan as planning
from gateway.operations.content import SourceReader, SourceVersion
from gateway.operations.plan import Keep, Refuse, SetAside, SetMetadata, Skip, Version, Write
from gateway.operations.policy import Carry, Clash, Policy
from gateway.operations.remove import remove_seen
from gateway.operations.report import KINDS, Outcome, Report, Status
from gateway.operations.task_pool import TaskPool
from protocols.errors import ServerRefused

_WRITTEN = Status.COPIED, Status.REPLACED


@dataclass(slots=True)
class FileJob:
    """A name at the source, and the path that it is to have."""

    versions: list[Item]
    path: Path
    there: list[Item] | None = None
    """What the destination has under that name, if that has been seen."""
    renamed: bool = False
    former_name: str | None = None
    relative: Path = ()
    """Its path from the top of the copy, as the source would have it spelled."""
    beside_directory: bool = False
    """Whether the name's newest version is a directory, which is not among these."""
    lost: list[str] = field(default_factory=list)
    """What is known beforehand not to be carried."""
    surplus: list[Item] = field(default_factory=list)
    """Once it is planned with `remove_extras`, the versions that only the destination has."""


class Misread(LocationError):
    """A file did not read back as it was written."""


class Transfer:
    """Transfers names from one location to another, and reports on each version."""

    def __init__(
        self, source: Location, destination: Location, policy: Policy, report: Report
    ) -> None:
        self.reader = SourceReader(source, destination.features, policy, report)
        self.pool = TaskPool(source, destination)
        tick = max(source.features.time_resolution, destination.features.time_resolution)
        self.features = replace(destination.features, time_resolution=tick)
        """The destination's, with dates only as fine as both sides have them."""
        self._source, self._destination = source, destination
        self._policy, self._report = policy, report
        self._arrived: dict[Hashable, tuple[Item, Outcome]] = {}
        """Files with several names, by their identity at the source."""

    async def deliver(self, job: FileJob) -> list[Outcome]:
        """Report and return each version's outcome. Raise only an error that ends the job."""
        chain, lost = planning.carried(
            job.versions, self._policy, self.features, job.beside_directory
        )
        versions = [
            SourceVersion(item, original=item, outcome=self.outcome(item, job))
            for item in chain or job.versions[-1:]
        ]
        outcomes = [version.outcome for version in versions]
        last = outcomes[-1]
        try:
            if chain and self.features.holds(chain[-1].kind):
                lost = await self._deliver(job, versions, lost)
            else:
                last.status, last.destination, last.renamed = Status.SKIPPED, None, False
                lost += [last.kind] if chain else []
        except FAILURES as error:
            why = self._report.absorb(error)
            unfinished = [each for each in outcomes if each.status is Status.FAILED] or [last]
            for outcome in unfinished:
                mark_failed(outcome, outcome.error or why)
        last.not_carried += [] if last.error else lost + job.lost
        self._report.moved += sum(item.rough_size for item in job.versions)
        for version in versions:
            self._report.moved -= version.counted
            self.record(version.original, version.outcome)
        return outcomes

    async def compare(self, job: FileJob) -> list[planning.Action]:
        """Return what `deliver` would do, and do none of it."""
        chain, _ = planning.carried(job.versions, self._policy, self.features)
        source = [SourceVersion(v, original=v, outcome=self.outcome(v, job)) for v in chain]
        source, _ = await self._prepared(source, job)
        return self._plan(job, source, await self._target(job, source))

    def outcome(self, item: Item, job: FileJob) -> Outcome:
        """Return an outcome that counts as a failure until it is told otherwise."""
        source, destination = self._source, self._destination
        outcome = Outcome(source.show(item.stored.path), destination.show(job.path))
        outcome.kind, outcome.status = KINDS[item.kind], Status.FAILED
        outcome.deleted = not item.live
        if item.numbered or source.features.versions:
            outcome.version = item.version if item.numbered else item.stored.version
        if job.renamed:
            old = source.features.names.unspell(item.name)
            new = destination.features.names.unspell(job.path[-1])
            outcome.renamed, outcome.respelt = True, fold(old) == fold(new)
        return outcome

    def record(self, item: Item, outcome: Outcome) -> None:
        """Add an outcome to the report, without calling any default attribute lost."""
        if outcome.not_carried:
            metadata, no_loss = item.metadata, self._source.incidental(item)
            if outcome.source_sha256:
                no_loss |= {"data_kind", "byte_size", "bits"}
            elif metadata.data_kind is not DataKind.CHARACTERS and metadata.byte_size in (None, 8):
                no_loss.add("data_kind")
            outcome.not_carried = [name for name in outcome.not_carried if name not in no_loss]
        self._report.add(outcome)

    async def describe(self, item: Item, metadata: Metadata, outcome: Outcome) -> None:
        """Set metadata. A server's refusal is reported as a loss, and does not fail the file."""
        holds = self.features.metadata
        if self._policy.dry_run or holds.isdisjoint(metadata.known()):
            return
        try:
            await self._destination.describe(item, metadata)
        except (ServerRefused, Missing):
            refused = (
                name for name in METADATA_FIELDS if name in holds and metadata.is_non_default(name)
            )
            outcome.not_carried += [name for name in refused if name not in outcome.not_carried]

    async def set_aside(self, item: Item) -> None:
        """Rename to NAME.~1~, or NAME.~2~ and so on; or, if that cannot be spelled, to an alias."""
        rules = self.features.names
        name = rules.unspell(item.name)
        for number in () if self._policy.dry_run else count(1):
            spelt = rules.spell(f"{name}.~{number}~", False) or rules.alias(name, False, number + 1)
            if not await self._destination.find(aside := (*item.path[:-1], spelt)):
                await self._destination.rename(item, aside)
                break

    async def read_back(
        self, version: SourceVersion, written: Item, read: Callable[[], Content], removable: bool
    ) -> None:
        """Verify a file that was written. If that fails it is removed, if it is `removable`."""
        try:
            await self.pool.retrying(lambda: _verify(version, read()))
        except AccessDenied:  # The store lets a user hand in a file that they may not read.
            pass
        except FAILURES as error:
            if removable:
                with suppress(*FAILURES):
                    await self._destination.remove(written)
            elif isinstance(error, Misread):
                error.add_note("It is left there, since it may be another writer's.")
            raise

    async def _deliver(
        self, job: FileJob, source: list[SourceVersion], lost: list[str]
    ) -> list[str]:
        """Plan, and act. Return `lost`, with any loss of versions or their numbers added."""
        destination, policy, features = self._destination, self._policy, self.features
        source, twin = await self._prepared(source, job)
        target = await self._target(job, source)
        expected, keep = sum(each.item.live for each in source), 0
        if by_number := planning.goes_by_number(source, target, policy, features):
            expected = len({each.item.version for each in (*source, *target) if each.item.live})
        if by_number or (policy.newest_first and len(source) > 1):
            keep = (await destination.get(job.path[:-1], follow=True)).metadata.keep_versions or 0
        actions = self._plan(job, source, target, keep)
        if len(source) > 1 and "properties" in features.metadata:
            _keep_apart([each.source.item for each in actions if isinstance(each, Write)])
        for action in actions:
            await self._act(action, target)
        if twin:
            for name in ("status", "version", "size", "sha256", "source_sha256", "error"):
                setattr(twin, name, getattr(source[-1].outcome, name))
        statuses = [each.outcome.status for each in source]
        written = [each for each in source if each.outcome.status in _WRITTEN]
        if features.describes_later:  # And last, since a permission may forbid more versions.
            for number, version in enumerate(written, 1 - len(written)):
                item = replace(version.item, version=number)
                await self.describe(item, item.metadata, version.outcome)
        short = Status.SKIPPED in statuses and policy.clash is not Clash.SKIP
        if written and expected > 1 and not policy.dry_run and Status.FAILED not in statuses:
            short |= sum(item.live for item in await destination.find(job.path)) < expected
        if "versions" in lost:
            return lost
        return lost + ["versions"] * short + ["version_numbers"] * self._renumbered(source)

    def _plan(
        self, job: FileJob, source: list[SourceVersion], target: list[Version], keep: int = 0
    ) -> list[planning.Action]:
        actions = planning.plan(source, target, self._policy, self.features, keep)
        job.surplus = planning.surplus(target, actions) if self._policy.remove_extras else []
        return actions

    async def _prepared(
        self, source: list[SourceVersion], job: FileJob
    ) -> tuple[list[SourceVersion], Outcome | None]:
        """Return the versions to plan for, and the outcome of any twin that is left out of them."""
        policy, reader, twin = self._policy, self.reader, None
        if policy.from_versions and len(source) > 1:
            pair = (each.original for each in source[-2:])
            if await self.pool.retrying(partial(reader.is_twin, *pair)):
                source, twin = source[:-1], source[-1].outcome
        for version in source:
            item, outcome = version.original, version.outcome
            if (known := await self._source.examine(stored := item.stored)) is not stored:
                item = replace(item, bits=known.bits, metadata=known.metadata, origin=known)
            if policy.keep_binary and item.kind is Kind.FILE:
                outcome.unconverted = await self.pool.retrying(partial(reader.stays_binary, item))
            if policy.from_versions and version is source[-1] and not item.metadata.also_unnumbered:
                item = replace(item, metadata=replace(item.metadata, also_unnumbered=bool(twin)))
            version.original = item
            version.item = reader.wanted(item, job.path, job.former_name, outcome.unconverted)
            version.lost = outcome.not_carried = self._destination.cannot_hold(version.item)
        return source, twin

    async def _target(self, job: FileJob, source: list[SourceVersion]) -> list[Version]:
        """Return the destination's versions, having read those that must be compared."""
        there = await self._destination.find(job.path) if job.there is None else job.there
        if not there:
            return []
        target = [Version(item) for item in there]
        compared = planning.to_compare(source, target, self._policy, self.features)
        if self.features.drafts and not self._source.features.rereadable:
            return target
        for ours in source if compared and self._source.features.rereadable else ():
            if ours.item.kind is Kind.FILE:
                await self.pool.retrying(partial(self.reader.digest, ours))
            ours.content = self._comparable(ours.item, ours.outcome.sha256)
        try:
            for theirs in compared:
                theirs.content = await self._content_there(theirs.item, source)
        except Missing:  # A transient file, in a listing that does not mark them.
            return []
        return target

    async def _content_there(self, item: Item, source: Sequence[SourceVersion] = ()) -> object:
        item, digest = await self._destination.examine(item), None
        if item.kind is Kind.FILE:
            digest = await self.pool.retrying(
                lambda: _digest(read_bounded(self._destination, item), source)
            )
        return self._comparable(item, digest)

    def _comparable(self, item: Item, digest: str | None) -> object:
        if item.kind is Kind.FILE:
            return digest, self._source.features.bits and self.features.bits and item.spare_bits
        return resolve(item.path[:-1], item.target) if item.kind is Kind.LINK else item.target

    async def _act(self, action: planning.Action, target: list[Version]) -> None:
        match action:
            case Write(SourceVersion() as version):
                await self._place(version, action, target)
            case Keep(SourceVersion() as version, item, stale):
                version.outcome.not_carried += stale
                self._keep(version, item)
            case SetMetadata(SourceVersion() as version, item, fields):
                if self._policy.dry_run:
                    where = version.outcome.destination
                    self._report.notice(f"Would update {where}: {', '.join(fields)}.")
                item = replace(item, numbered=item.numbered or version.item.numbered)
                await self.describe(item, self.keeping_marks(version.item, item), version.outcome)
                self._keep(version, item)
            case Skip(SourceVersion() as version):
                version.outcome.status = Status.SKIPPED
            case Refuse(SourceVersion() as version, reason):
                mark_failed(version.outcome, reason.format(version.outcome.destination))
            case SetAside(item):
                await self.set_aside(item)

    def _keep(self, version: SourceVersion, there: Item) -> None:
        outcome, version.item.version = version.outcome, there.version
        if (identity := version.original.identity) is not None:
            first = self._arrived.setdefault(identity, (there, outcome))[0]
            if first is not there and there.identity is None:
                outcome.not_carried.append("hard_link")
        outcome.status = Status.UNCHANGED

    def keeping_marks(self, new: Item, old: Item) -> Metadata:
        """Return the new metadata, with any Archive mark that the old item has, or gives."""
        marks = () if self._policy.exact else ("archive", "default_archive")
        kept: dict[str, Any] = {name: True for name in marks if getattr(old.metadata, name)}
        return replace(new.metadata, **kept)

    async def _place(self, version: SourceVersion, write: Write, target: list[Version]) -> None:
        item, outcome, old = version.item, version.outcome, write.replaces
        item.version, identity = write.number, version.original.identity
        if write.if_exists is not IfExists.ERROR:
            current = old or next((each.item for each in target[::-1] if each.item.live), item)
            item.metadata = self.keeping_marks(item, current)
            if current is not item and self._policy.carry is Carry.DESCRIPTION:
                # A file that is there keeps its passwords, as it does its access.
                item.metadata = replace(item.metadata, read_password=None, write_password=None)
        first = self._arrived.get(identity)
        if first and (not self.features.hard_links or (old and write.number)):
            first = None
            outcome.not_carried.append("hard_link")
        if old and old.kind is Kind.FILE:
            await self._source.require_not_link_to(version.original, old.path)
        made = item
        if self._policy.dry_run:
            if item.kind is Kind.FILE and outcome.sha256 is None:
                await self.pool.retrying(partial(self.reader.digest, version))
        elif not old:
            made = await self._make(version, write.if_exists, first)
        elif first or not (item.kind is old.kind is Kind.FILE and self.features.supersedes):
            made = await self._displace(version, old, target, first)
        else:
            seen = next(each for each in target if each.item is old)
            made = await self._supersede(version, seen)
        item.version = made.version
        if identity is not None:
            self._arrived.setdefault(identity, (made, outcome))
        outcome.status = Status.REPLACED if old else Status.COPIED

    async def _make(
        self,
        version: SourceVersion,
        if_exists: IfExists,
        first: tuple[Item, Outcome] | None,
        private: bool = False,
    ) -> Item:
        """Make what replaces nothing: a link, another name for `first`, or a file."""
        destination, outcome = self._destination, version.outcome
        if version.item.kind is not Kind.FILE:
            return await destination.make(version.item)
        if first:
            outcome.size, outcome.sha256 = first[1].size, first[1].sha256
            outcome.source_sha256 = first[1].source_sha256
            return await destination.link(first[0], version.item)
        if self.features.drafts and if_exists is not IfExists.ERROR:
            return await self._write_verified(version, None)  # It may push an old version out.
        # On a server, what reads back wrong cannot be told from another writer's file.
        return await self._write(version, version.item, if_exists, private or self.features.local)

    async def _supersede(self, version: SourceVersion, old: Version) -> Item:
        """Replace a file with a file, once the destination has been seen to hold the content."""
        destination = self._destination
        if self.features.drafts:
            return await self._write_verified(version, old.item)
        # A draft that was renamed on a server would not inherit the old file's access or aliases.
        # So the content is tried under a spare name, where that can be removed again for good.
        if not self.features.deletes_softly and self._source.features.rereadable:
            trial = replace(version.item, path=destination.spare_path(old.item.path), version=0)
            trial.metadata = replace(trial.metadata, protected=None)
            with suppress(ServerRefused):  # One may be allowed to replace a file, and not add one.
                await destination.remove(await self._write(version, trial, IfExists.ERROR, True))
        going = replace(old.item, version=version.item.version)  # With no number, the newest.
        if await self._content_there(going) != old.content:
            raise Changed(f"{version.outcome.destination} has changed meanwhile.")
        return await self._write(version, version.item, IfExists.SUPERSEDE, False)

    async def _displace(
        self,
        version: SourceVersion,
        old: Item,
        target: list[Version],
        first: tuple[Item, Outcome] | None,
    ) -> Item:
        """Replace what no write can supersede, by making the new one beside it first."""
        destination, item = self._destination, version.item
        live = [each for each in target if each.item.live]

        async def is_same(versions: list[Item]) -> bool:
            return await self._content_there(versions[-1]) == live[-1].content

        version.item = replace(item, path=destination.spare_path(item.path))
        try:
            spare = await self._make(version, IfExists.ERROR, first, private=True)
        finally:
            version.item = item
        try:
            if self.features.local:
                await destination.require_unchanged(old)
                await destination.remove(old, Removal.NAME)
            else:
                await remove_seen(destination, [each.item for each in live], is_same)
            await destination.rename(spare, item.path)
        except BaseException:
            with suppress(*FAILURES):  # If the old file has gone, the new one must not go too.
                taken = newest(await destination.find(item.path))
                await (destination.remove(spare) if taken else destination.rename(spare, item.path))
            raise
        made = await destination.get(item.path)
        if item.former_name and self.features.remembers_names:
            await destination.describe(replace(made, former_name=item.former_name), Metadata())
        return made

    async def _write_verified(self, version: SourceVersion, old: Item | None) -> Item:
        async def write() -> Item:
            async with aclosing(self.reader.content(version)) as content:
                verify = partial(_verify, version)
                return await self._destination.write_verified(version.item, content, old, verify)

        return await self.pool.retrying(write)

    async def _write(
        self, version: SourceVersion, item: Item, if_exists: IfExists, removable: bool
    ) -> Item:
        """Write a file, and then `read_back` it."""
        destination = self._destination
        early = version.original.small and self._source.features.local and not self.features.local

        async def write() -> Item:
            async with aclosing(self.reader.content(version)) as content:
                if early:  # Until they wait for a server, files are in step and share a batch.
                    content = _rejoined(await read_head(content), content)
                return await destination.write(item, content, if_exists)

        written = await self.pool.retrying(write)
        await self.read_back(version, written, partial(destination.read, written), removable)
        return written

    def _renumbered(self, source: list[SourceVersion]) -> bool:
        """Return whether a number that says more than the version's place has not been kept."""
        kept = self.features.version_numbers
        return any(
            each.outcome.status not in (Status.SKIPPED, Status.FAILED)
            for place, each in enumerate(source, 1)
            if 0 < each.original.version != place and each.item.kind is Kind.FILE and each.item.live
            if not (kept and each.item.version == each.original.version)
        )


def _keep_apart(versions: list[Item]) -> None:
    """Deny each version the properties and mark that it would inherit from those before it."""
    lacking: dict[str, str | None] = {}
    marked = False
    for item in versions:
        own, archive = item.metadata.properties or {}, item.metadata.archive
        item.metadata = replace(item.metadata, properties={**lacking, **own})
        item.metadata.archive = bool(archive) if marked else archive
        lacking, marked = lacking | dict.fromkeys(own), marked or bool(archive)


async def _rejoined(head: bytes, rest: Content) -> Content:
    yield head
    async for chunk in rest:
        yield chunk


async def _digest(content: Content, known: Sequence[SourceVersion]) -> str | None:
    """Return the content's SHA-256. Bytes equal to a small `known` version's need no hashing."""
    head = await read_head(content)
    for version in known:
        if head == version.data:
            return version.outcome.sha256
    return await digest_of(_rejoined(head, content))


async def _verify(version: SourceVersion, content: Content) -> None:
    """Raise `Misread` unless the content is the version's: byte for byte, or else by its digest."""
    async with aclosing(content):
        found = await (digest_of if version.data is None else read_head)(content)
    if found != (version.outcome.sha256 if version.data is None else version.data):
        raise Misread(f"{version.outcome.destination} did not read back as it was written.")


def mark_failed(outcome: Outcome, error: str) -> None:
    outcome.status, outcome.error = Status.FAILED, error
    outcome.sha256, outcome.not_carried = None, []
