"""Transfers one name's versions to the destination: compare, write, and read back."""

import hashlib
from collections.abc import Hashable, Iterable
from contextlib import aclosing, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from backends.model import DataKind, IfExists, Kind, Removal
from backends.names import fold
from gateway.convert.text import TextConverter, is_text
from gateway.convert.words import WordConverter
from gateway.locations.base import Location
from gateway.locations.errors import FAILURES, Fatal, LocationError, Missing, explain
from gateway.locations.limits import read_bounded
from gateway.locations.model import (
    METADATA_FIELDS,
    Content,
    Item,
    Metadata,
    Path,
    digest_of,
    newest,
    resolve,
)
from gateway.locations.permissions import Permissions
from gateway.operations.options import Options
from gateway.operations.report import KINDS, Outcome, Report, Status
from gateway.operations.task_pool import TaskPool
from protocols.errors import ServerRefused

__all__ = ["FileJob", "Options", "Transfer"]

_STAYS_BEHIND: dict[str, Any] = dict.fromkeys(
    ("owner", "supervisor", "creator", "partition", "accessed", "creation_name", "temporary")
)
"""A copy is a new file, which belongs to the owner of its directory."""
_MARKS = {
    "text": (DataKind.CHARACTERS, 8),
    "its": (DataKind.UNKNOWN, 8),
    "bits": (DataKind.BINARY, 8),
    "16": (DataKind.BINARY, 16),
}
"""The kind and byte size of what a conversion makes."""


@dataclass(slots=True)
class FileJob:
    """A name at the source, and what is to become of it."""

    versions: list[Item]
    path: Path
    there: list[Item] | None = None
    """What the destination has under that name, if that has been seen."""
    renamed: bool = False
    former_name: str | None = None
    beside_directory: bool = False
    """Whether the name's newest version is a directory, which is not among these."""
    lost: list[str] = field(default_factory=list)
    """What is known beforehand not to be carried."""


@dataclass(slots=True)
class _VersionJob:
    """One version, on its way."""

    item: Item
    wanted: Item
    """What the destination is asked to hold. In the end it has the version that was given."""
    outcome: Outcome
    counted: int = 0
    """How many of its bytes the report has as moved."""


class _ComparisonKey(NamedTuple):
    """What must be equal for two versions to be the same."""

    kind: Kind | None
    content: object
    deleted: bool
    transient: bool


class Transfer:
    def __init__(
        self, source: Location, destination: Location, options: Options, report: Report
    ) -> None:
        self._source, self._destination = source, destination
        self._options, self._report = options, report
        self._text = options.text and (
            options.text[0].with_defaults(source.features),
            options.text[1].with_defaults(destination.features),
        )
        self._pool = TaskPool(source, destination)
        self._arrived: dict[Hashable, tuple[Item, Outcome]] = {}
        """Files with several names, by their identity at the source."""

    async def deliver(self, parcel: FileJob) -> list[Outcome]:
        """Report on each version. Nothing escapes but `Fatal`."""
        holds, versions = self._destination.features.holds, parcel.versions
        chain = versions if self._options.exact else [item for item in versions if item.live]
        lost = ["deleted"] if len(chain) < len(versions) else []
        fitting = _compatible(chain, parcel.beside_directory)
        fitting = fitting if "versions" in holds else fitting[-1:]
        if len(fitting) < len(chain):
            chain, lost = fitting, [*lost, "versions"]
        legs = [
            _VersionJob(item, item, self.outcome(item, parcel)) for item in chain or versions[-1:]
        ]
        outcomes = [leg.outcome for leg in legs]
        last = outcomes[-1]
        try:
            if chain and (last.kind == "file" or last.kind in holds):
                await self._deliver(parcel, legs)
                if "versions" not in lost and self._renumbered(legs):
                    lost.append("version_numbers")
            else:
                last.status, last.destination, last.renamed = Status.SKIPPED, None, False
                lost += [last.kind] if chain else []
        except Fatal:
            raise
        except FAILURES as error:
            for outcome in outcomes:
                if outcome.status is Status.FAILED:
                    outcome.error, outcome.sha256, outcome.not_carried = explain(error), None, []
            if not last.error:
                last.status, last.error = Status.FAILED, explain(error)
        last.not_carried += [] if last.error else lost + parcel.lost
        self._report.moved += sum(item.rough_size for item in versions)
        for leg in legs:
            self._report.moved -= leg.counted
            self.record(leg.item, leg.outcome)
        return outcomes

    def outcome(self, item: Item, parcel: FileJob) -> Outcome:
        """An outcome that counts as a failure until it is told otherwise."""
        source, destination = self._source, self._destination
        outcome = Outcome(source.show(item.stored.path), destination.show(parcel.path))
        outcome.kind, outcome.status = KINDS[item.kind], Status.FAILED
        if item.numbered or "versions" in source.features.holds:
            outcome.version = item.version if item.numbered else item.stored.version
        if parcel.renamed:
            old = source.features.names.unspell(item.name)
            new = destination.features.names.unspell(parcel.path[-1])
            outcome.renamed, outcome.respelt = True, fold(old) == fold(new)
        return outcome

    def record(self, item: Item, outcome: Outcome) -> None:
        """Add to the report. A trait is lost only if someone had it, and could miss it."""
        if outcome.not_carried:
            metadata, no_loss = item.metadata, self._source.incidental(item)
            if outcome.source_sha256:
                no_loss |= {"data_kind", "byte_size", "bits"}
            elif metadata.data_kind is DataKind.BINARY and not metadata.is_non_default("byte_size"):
                no_loss.add("data_kind")
            outcome.not_carried = [name for name in outcome.not_carried if name not in no_loss]
        self._report.add(outcome)

    def as_delivered(self, item: Item, parcel: FileJob, converted: bool = False) -> Item:
        """The item that the destination is asked to hold."""
        options, metadata, bits = self._options, item.metadata, item.bits
        if metadata.owner is not None and not options.exact:
            metadata = replace(metadata, **_STAYS_BEHIND)
        if options.modes and metadata.mode is not None and not metadata.access:
            metadata = replace(metadata, access=Permissions.of_mode(metadata.mode))
        if converted:
            kind, byte_size = _MARKS[options.words[1] if options.words else "text"]
            metadata, bits = replace(metadata, data_kind=kind, byte_size=byte_size), None
        return Item(
            parcel.path,
            item.kind,
            bits,
            metadata,
            0,
            item.target,
            item.deleted,
            item.transient,
            former_name=parcel.former_name,
            numbered=item.numbered,
        )

    async def describe(self, item: Item, metadata: Metadata, outcome: Outcome) -> None:
        """Set metadata. A server that will not have it has not failed the file."""
        holds = self._destination.features.holds
        if self._options.dry_run or holds.isdisjoint(metadata.known()):
            return
        try:
            await self._destination.describe(item, metadata)
        except (ServerRefused, Missing):
            refused = (
                name for name in METADATA_FIELDS if name in holds and metadata.is_non_default(name)
            )
            outcome.not_carried += [name for name in refused if name not in outcome.not_carried]

    def differences(self, wanted: Item, there: Item, lost: list[str]) -> list[str]:
        """The fields that the destination could hold as they are wanted, and does not."""
        tick = max(
            self._source.features.time_resolution, self._destination.features.time_resolution
        )
        names: list[str] = []
        for name, value in wanted.metadata.known().items():
            other = getattr(there.metadata, name)
            if other is None or name in lost or name not in self._destination.features.holds:
                continue
            if name == "modified":
                same = abs(value - other) < tick
            elif isinstance(value, Permissions):
                same = value.is_equivalent(other)
            else:
                same = value == other or (name == "data_kind" and not value)
            names += [] if same else [name]
        return names

    async def _deliver(self, parcel: FileJob, legs: list[_VersionJob]) -> None:
        destination, options = self._destination, self._options
        if (seen := parcel.there) is None:
            vacant = not options.exact and await destination.is_vacant(parcel.path)
            seen = [] if vacant else await destination.find(parcel.path)
        there = [item for item in seen if item.live or options.exact]
        for leg in legs:
            if (known := await self._source.examine(leg.item.stored)) is not leg.item.stored:
                leg.item = replace(leg.item, bits=known.bits, metadata=known.metadata, origin=known)
            leg.wanted = self.as_delivered(leg.item, parcel, await self._converts(leg))
            leg.outcome.not_carried = destination.cannot_hold(leg.wanted)
        expected = _live(leg.item for leg in legs)
        if self._goes_by_number(legs, there):
            ours, theirs = {leg.item.version for leg in legs}, {item.version for item in there}
            expected = len(ours | theirs)
            await self._require_room(parcel.path, ours, theirs)
            for leg in legs:
                await self._deliver_by_number(leg, seen)
        else:
            done, if_exists = await self._compare(legs, there) if there else (0, IfExists.ERROR)
            if done == len(legs):
                return
            free = not seen or legs[done].item.version > max(item.version for item in seen)
            for leg in legs[done:]:
                old = newest(there) if if_exists is IfExists.SUPERSEDE else None
                leg.wanted.version = max(leg.item.version, 0) if free and not old else 0
                await self._place(leg, if_exists, old)
                if_exists = IfExists.NEW_VERSION
        if options.dry_run:
            return
        if destination.describes_later:  # And last, since a permission may forbid more versions.
            for version, leg in enumerate(legs, 1 - len(legs)):
                item = replace(leg.wanted, version=version)
                await self.describe(item, item.metadata, leg.outcome)
        if expected > 1 and _live(await destination.find(parcel.path)) < expected:
            legs[-1].outcome.not_carried.append("versions")  # The directory keeps only so many.

    async def _converts(self, leg: _VersionJob) -> bool:
        item = leg.item
        if item.kind is not Kind.FILE or not (self._text or self._options.words):
            return False
        if (forms := self._text) and self._options.keep_binary:
            octets = not item.spare_bits and not item.metadata.is_non_default("byte_size")
            leg.outcome.unconverted = not octets or not await self._pool.run(
                lambda: is_text(read_bounded(self._source, item.stored), *forms)
            )
        return not leg.outcome.unconverted

    def _goes_by_number(self, legs: list[_VersionJob], there: list[Item]) -> bool:
        """Files that were `a.7` and `a.12` are not in each other's way, whichever comes first."""
        return (
            bool(self._options.from_versions)
            and any(leg.item.numbered for leg in legs)
            and bool(there)
            and all(item.kind is Kind.FILE for item in there)
            and "version_numbers" in self._destination.features.holds
            and not self._options.new_version
        )

    async def _require_room(self, path: Path, ours: set[int], theirs: set[int]) -> None:
        """A directory that keeps only so many versions drops the oldest for each that is added."""
        if self._options.overwrite or ours <= theirs or theirs <= ours:
            return
        keep = (await self._destination.get(path[:-1], follow=True)).metadata.keep_versions
        if keep and (dropped := set(sorted(ours | theirs)[:-keep]) & (theirs - ours)):
            raise LocationError(
                f"Version {min(dropped)} of {self._destination.show(path)} would be dropped, since "
                f"its directory keeps only {keep}; --overwrite allows that."
            )

    async def _deliver_by_number(self, leg: _VersionJob, seen: list[Item]) -> None:
        number = leg.wanted.version = leg.item.version
        old = next((item for item in seen if item.version == number and not item.transient), None)
        if not old:
            return await self._place(leg, IfExists.NEW_VERSION, None)
        where = f"Version {number} of {leg.outcome.destination}"
        if old.deleted:
            raise LocationError(f"{where} is soft-deleted; undelete it, or expunge it.")
        if await self._likeness_there(old) == await self._likeness(leg):
            return await self._keep(leg, old)
        if not self._options.overwrite:
            raise LocationError(f"{where} exists and is different; --overwrite replaces it.")
        return await self._place(leg, IfExists.SUPERSEDE, old)

    def _renumbered(self, legs: list[_VersionJob]) -> bool:
        """Whether a number that says more than the version's place has not been kept."""
        kept = "version_numbers" in self._destination.features.holds
        return any(
            0 < leg.item.version != place and not (kept and leg.wanted.version == leg.item.version)
            for place, leg in enumerate(legs, 1)
            if leg.item.kind is Kind.FILE and leg.item.live and leg.outcome.status != Status.SKIPPED
        )

    async def _compare(self, legs: list[_VersionJob], there: list[Item]) -> tuple[int, IfExists]:
        """How many of the versions are there already, and how the next may join them."""
        current, where, options = newest(there), legs[-1].outcome.destination, self._options
        if current and current.kind is Kind.DIRECTORY and legs[-1].item.live:
            raise LocationError(f"{where} is a directory; move it out of the way.")
        try:
            theirs = [await self._likeness_there(item) for item in there[-len(legs) :]]
        except Missing:  # A transient file, in a listing that does not mark them.
            return 0, IfExists.ERROR
        ours = [await self._likeness(leg) for leg in legs]
        done = next((n for n in range(len(theirs), 0, -1) if theirs[-n:] == ours[:n]), 0)
        pairs = list(zip(legs[:done], there[len(there) - done :], strict=True))
        if not done and theirs[-1] == ours[-1]:
            done, pairs = len(legs), [(legs[-1], there[-1])]
            legs[-1].outcome.not_carried.append("versions")
            for leg in legs:
                leg.outcome.status = Status.SKIPPED
        in_the_way = done < min(len(legs), len(there)) and not all(item.deleted for item in there)
        joins = options.new_version and {theirs[-1].kind, ours[-1].kind} == {Kind.FILE}
        if in_the_way and not (options.overwrite or joins):
            raise LocationError(f"{where} exists and is different; --overwrite replaces it.")
        for leg, item in pairs:
            await self._keep(leg, item)
        replaces = current is not None and not done and legs[0].item.live and not joins
        return done, IfExists.SUPERSEDE if replaces else IfExists.NEW_VERSION

    async def _keep(self, leg: _VersionJob, there: Item) -> None:
        outcome, leg.wanted.version = leg.outcome, there.version
        if differences := self.differences(leg.wanted, there, outcome.not_carried):
            # A server may take a change to a link as meant for what the link leads to.
            safe = there.kind is Kind.FILE or self._destination.finite
            if safe and (self._options.overwrite or self._destination.describes_later):
                await self.describe(there, leg.wanted.metadata, outcome)
            else:
                outcome.not_carried += differences
        if leg.item.identity is not None:
            first = self._arrived.setdefault(leg.item.identity, (there, outcome))[0]
            if first is not there and there.identity is None:
                outcome.not_carried.append("hard_link")
        outcome.status = Status.UNCHANGED

    async def _place(self, leg: _VersionJob, if_exists: IfExists, old: Item | None) -> None:
        """Make one version, instead of `old`."""
        destination, item, outcome = self._destination, leg.item, leg.outcome
        first = self._arrived.get(item.identity)
        if first and (
            "hard_link" not in destination.features.holds or (old and leg.wanted.version)
        ):
            first = None
            outcome.not_carried.append("hard_link")
        if old and old.kind is Kind.FILE:
            await self._source.require_not_link_to(item, old.path)
        if old and (first or Kind.FILE is not item.kind or Kind.FILE is not old.kind):
            if_exists = IfExists.ERROR
            if not self._options.dry_run:
                await destination.remove(old, Removal.NAME)
        made = leg.wanted
        if self._options.dry_run:
            await self._likeness(leg)
        elif item.kind is not Kind.FILE:
            await destination.make(leg.wanted)
        elif first:
            made = await destination.link(first[0], leg.wanted)
            outcome.size, outcome.sha256 = first[1].size, first[1].sha256
            outcome.source_sha256 = first[1].source_sha256
        else:
            made = await self._write(leg, if_exists)
        leg.wanted.version = made.version
        if item.identity is not None:
            self._arrived.setdefault(item.identity, (made, outcome))
        outcome.status = Status.REPLACED if old else Status.COPIED

    async def _write(self, leg: _VersionJob, if_exists: IfExists) -> Item:
        destination, outcome = self._destination, leg.outcome

        async def write() -> Item:
            async with aclosing(self._content(leg)) as content:
                return await destination.write(leg.wanted, content, if_exists)

        written = await self._pool.run(write)
        if await self._pool.run(lambda: digest_of(destination.read(written))) != outcome.sha256:
            if if_exists is not IfExists.SUPERSEDE:
                with suppress(*FAILURES):
                    await destination.remove(written)
            raise LocationError(f"{outcome.destination} did not read back as it was written.")
        return written

    async def _content(self, leg: _VersionJob) -> Content:
        """What the destination should hold. By its end, the outcome has its size and digest."""
        outcome, digest, size, read = leg.outcome, hashlib.sha256(), 0, 0
        converter: TextConverter | WordConverter | None = None
        if self._options.words:
            converter = WordConverter(*self._options.words)
        elif self._text and not outcome.unconverted:
            converter = TextConverter(*self._text)
        original = hashlib.sha256() if converter else digest
        async with aclosing(read_bounded(self._source, leg.item.stored)) as chunks:
            async for chunk in chunks:
                if (read := read + len(chunk)) > leg.counted:
                    self._report.moved += read - leg.counted
                    leg.counted = read
                if converter:
                    original.update(chunk)
                    chunk = converter.feed(chunk)
                digest.update(chunk)
                size += len(chunk)
                yield chunk
        if converter:
            digest.update(chunk := converter.finish())
            size, outcome.source_sha256 = size + len(chunk), original.hexdigest()
            if isinstance(converter, WordConverter):
                leg.wanted.bits = converter.bits
            yield chunk
        outcome.size, outcome.sha256 = size, digest.hexdigest()

    async def _likeness(self, leg: _VersionJob) -> _ComparisonKey:
        async def read() -> None:
            async with aclosing(self._content(leg)) as content:
                async for _ in content:
                    pass

        if leg.item.kind is Kind.FILE and leg.outcome.sha256 is None:
            await self._pool.run(read)
        return self._like(leg.wanted, leg.outcome.sha256)

    async def _likeness_there(self, item: Item) -> _ComparisonKey:
        is_file, item = item.kind is Kind.FILE, await self._destination.examine(item)
        digest = None
        if is_file:
            digest = await self._pool.run(lambda: digest_of(read_bounded(self._destination, item)))
        return self._like(item, digest)

    def _like(self, item: Item, digest: str | None) -> _ComparisonKey:
        content: object = item.target
        if item.kind is Kind.FILE:
            exact = all("bits" in each.features.holds for each in (self._source, self._destination))
            content = digest, exact and item.spare_bits
        elif item.kind is Kind.LINK:
            content = resolve(item.path[:-1], item.target)
        return _ComparisonKey(item.kind, content, item.deleted, item.transient)


def _live(items: Iterable[Item]) -> int:
    return sum(item.live for item in items)


def _compatible(chain: list[Item], beside_directory: bool) -> list[Item]:
    """Only files can be live versions of one name: what followed a link would go through it."""
    current = newest(chain)
    files = not beside_directory and current is not None and current.kind is Kind.FILE
    return [
        item
        for item in chain
        if not item.live
        or (item.kind is Kind.FILE if files else item is current and not beside_directory)
    ]
