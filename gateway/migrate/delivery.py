"""Bringing one name's versions to a destination: compare, write, read back."""

import hashlib
from collections.abc import Hashable
from contextlib import aclosing, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from backends.model import DataKind, IfExists, Kind, Removal
from gateway.migrate.errors import FAILURES, Fatal, LocationError, Missing, explain
from gateway.migrate.locations.base import Location
from gateway.migrate.locations.limits import growth
from gateway.migrate.model import TRAITS, Content, Item, Path, Traits, newest, resolve
from gateway.migrate.permissions import Permissions
from gateway.migrate.report import KINDS, Outcome, Report, Status
from gateway.migrate.text import Converter, Form
from protocols.errors import ServerRefused

_STAYS_BEHIND: dict[str, Any] = dict.fromkeys(
    ("owner", "supervisor", "creator", "partition", "accessed", "creation_name", "temporary")
)
"""A copy is a new file, which belongs to the owner of its directory."""


@dataclass(frozen=True, slots=True)
class Options:
    overwrite: bool = False
    dry_run: bool = False
    modes: bool = False
    """Whether a Unix mode becomes access."""
    text: tuple[Form, Form] | None = None
    exact: bool = False
    """Whether owners, and soft-deleted and transient files, go too."""


@dataclass(slots=True)
class Parcel:
    """A name at the source, and what is to become of it."""

    versions: list[Item]
    path: Path
    there: list[Item] | None = None
    """What the destination has under that name, if that has been seen."""
    renamed: bool = False
    former_name: str | None = None
    beside_directory: bool = False
    """Whether the name's newest version is a directory, which is not among these."""


class _Likeness(NamedTuple):
    """What must be equal for two versions to be the same."""

    kind: Kind | None
    content: object
    deleted: bool
    transient: bool


class Delivery:
    def __init__(
        self, source: Location, destination: Location, options: Options, report: Report
    ) -> None:
        self._source, self._destination = source, destination
        self._options, self._report = options, report
        self._arrived: dict[Hashable, tuple[Item, Outcome]] = {}
        """Files with several names, by their identity at the source."""

    async def deliver(self, parcel: Parcel) -> list[Outcome]:
        """Report on each version. Nothing escapes but `Fatal`."""
        holds, versions = self._destination.world.holds, parcel.versions
        chain = versions if self._options.exact else [item for item in versions if item.live]
        lost = ["deleted"] if len(chain) < len(versions) else []
        fitting = _compatible(chain, parcel.beside_directory)
        fitting = fitting if "versions" in holds else fitting[-1:]
        if len(fitting) < len(chain):
            chain, lost = fitting, [*lost, "versions"]
        outcomes = [self.outcome(item, parcel) for item in chain or versions[-1:]]
        last = outcomes[-1]
        try:
            if chain and (last.kind == "file" or last.kind in holds):
                await self._deliver(parcel, chain, outcomes)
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
        last.not_carried += [] if last.error else lost
        for outcome in outcomes:
            self._report.add(outcome)
        return outcomes

    def outcome(self, item: Item, parcel: Parcel) -> Outcome:
        """An outcome that counts as a failure until it is told otherwise."""
        return Outcome(
            self._source.show(item.path),
            self._destination.show(parcel.path),
            KINDS[item.kind],
            Status.FAILED,
            item.version if "versions" in self._source.world.holds else None,
            renamed=parcel.renamed,
        )

    def as_delivered(self, item: Item, parcel: Parcel, version: int = 0) -> Item:
        """The item that the destination is asked to hold."""
        options, traits, bits = self._options, item.traits, item.bits
        if traits.owner is not None and not options.exact:
            traits = replace(traits, **_STAYS_BEHIND)
        if options.modes and traits.mode is not None and not traits.access:
            traits = replace(traits, access=Permissions.of_mode(traits.mode))
        if options.text and item.kind is Kind.FILE:
            traits, bits = replace(traits, data_kind=DataKind.CHARACTERS, byte_size=8), None
        return Item(
            parcel.path,
            item.kind,
            bits,
            traits,
            version,
            item.target,
            item.deleted,
            item.transient,
            former_name=parcel.former_name,
        )

    async def describe(self, item: Item, traits: Traits, outcome: Outcome) -> None:
        """Set traits. A server that will not have them has not failed the file."""
        holds = self._destination.world.holds
        if self._options.dry_run or holds.isdisjoint(traits.known()):
            return
        try:
            await self._destination.describe(item, traits)
        except (ServerRefused, Missing):
            refused = (name for name in TRAITS if name in holds and traits.notable(name))
            outcome.not_carried += [name for name in refused if name not in outcome.not_carried]

    def differences(self, wanted: Item, there: Item, lost: list[str]) -> list[str]:
        """The traits that the destination could hold as they are wanted, and does not."""
        tick, names = max(self._source.world.tick, self._destination.world.tick), []
        for name, value in wanted.traits.known().items():
            other = getattr(there.traits, name)
            if other is None or name in lost or name not in self._destination.world.holds:
                continue
            if name == "modified":
                same = abs(value - other) < tick
            elif isinstance(value, Permissions):
                same = value.means(other)
            else:
                same = value == other or (name == "data_kind" and not value)
            names += [] if same else [name]
        return names

    async def _deliver(self, parcel: Parcel, chain: list[Item], outcomes: list[Outcome]) -> None:
        destination, chain = self._destination, [await self._source.examine(i) for i in chain]
        seen = await destination.find(parcel.path) if parcel.there is None else parcel.there
        there = [item for item in seen if item.live or self._options.exact]
        numbered = not seen or chain[0].version > max(item.version for item in seen)
        wanted = [
            self.as_delivered(item, parcel, max(item.version, 0) if numbered else 0)
            for item in chain
        ]
        for item, outcome in zip(wanted, outcomes, strict=True):
            outcome.not_carried = destination.cannot_hold(item)
        done, if_exists = 0, IfExists.ERROR
        if there:
            done, if_exists = await self._compare(parcel, chain, wanted, there, outcomes)
        for at in range(done, len(chain)):
            await self._place(chain[at], wanted[at], if_exists, there, outcomes[at])
            if_exists = IfExists.NEW_VERSION
        if done == len(chain) or self._options.dry_run:
            return
        if destination.describes_later:  # And last, since a permission may forbid more versions.
            for at, item in enumerate(wanted):
                version = at + 1 - len(wanted)
                await self.describe(replace(item, version=version), item.traits, outcomes[at])
        if len(chain) > 1 and len(await destination.find(parcel.path)) < len(chain):
            outcomes[-1].not_carried.append("versions")  # The directory keeps only so many.

    async def _compare(
        self,
        parcel: Parcel,
        chain: list[Item],
        wanted: list[Item],
        there: list[Item],
        outcomes: list[Outcome],
    ) -> tuple[int, IfExists]:
        """How many of the versions are there already, and how the next may join them."""
        current, where = newest(there), self._destination.show(parcel.path)
        if current and current.kind is Kind.DIRECTORY and chain[-1].live:
            raise LocationError(f"{where} is a directory; move it out of the way.")
        try:
            theirs = [await self._likeness_there(item) for item in there[-len(chain) :]]
        except Missing:  # A transient file, in a listing that does not mark them.
            return 0, IfExists.ERROR
        ours = [await self._likeness(*each) for each in zip(chain, wanted, outcomes, strict=True)]
        done = next((n for n in range(len(theirs), 0, -1) if theirs[-n:] == ours[:n]), 0)
        pairs = list(zip(range(done), there[len(there) - done :], strict=True))
        if not done and theirs[-1] == ours[-1]:
            done, pairs = len(chain), [(len(chain) - 1, there[-1])]
            outcomes[-1].not_carried.append("versions")
            for outcome in outcomes:
                outcome.status = Status.SKIPPED
        in_the_way = done < min(len(chain), len(there)) and not all(item.deleted for item in there)
        if in_the_way and not self._options.overwrite:
            raise LocationError(f"{where} exists and is different; --overwrite replaces it.")
        for at, item in pairs:
            await self._keep(chain[at], wanted[at], item, outcomes[at])
        replaces = current is not None and not done and chain[0].live
        return done, IfExists.SUPERSEDE if replaces else IfExists.NEW_VERSION

    async def _keep(self, item: Item, wanted: Item, there: Item, outcome: Outcome) -> None:
        if differences := self.differences(wanted, there, outcome.not_carried):
            # A server may take a change to a link as meant for what the link leads to.
            safe = there.kind is Kind.FILE or self._destination.finite
            if safe and (self._options.overwrite or self._destination.describes_later):
                await self.describe(there, wanted.traits, outcome)
            else:
                outcome.not_carried += differences
        if item.identity is not None:
            first = self._arrived.setdefault(item.identity, (there, outcome))[0]
            if first is not there and there.identity is None:
                outcome.not_carried.append("hard_link")
        self._report.moved += item.rough_size
        outcome.status = Status.UNCHANGED

    async def _place(
        self, item: Item, wanted: Item, if_exists: IfExists, there: list[Item], outcome: Outcome
    ) -> None:
        destination, first = self._destination, self._arrived.get(item.identity)
        old = newest(there) if if_exists is IfExists.SUPERSEDE else None
        if first and "hard_link" not in destination.world.holds:
            first = None
            outcome.not_carried.append("hard_link")
        if old:
            wanted.version = 0
        if old and old.kind is Kind.FILE:
            await self._source.require_not_link_to(item, old.path)
        if old and (first or Kind.FILE is not item.kind or Kind.FILE is not old.kind):
            if_exists = IfExists.ERROR
            if not self._options.dry_run:
                await destination.remove(old, Removal.NAME)
        if self._options.dry_run:
            await self._likeness(item, wanted, outcome)
        elif item.kind is not Kind.FILE:
            await destination.make(wanted)
        elif first:
            wanted = await destination.link(first[0], wanted)
            outcome.size, outcome.sha256 = first[1].size, first[1].sha256
        else:
            wanted = await self._write(item, wanted, if_exists, outcome)
        if item.identity is not None:
            self._arrived.setdefault(item.identity, (wanted, outcome))
        outcome.status = Status.REPLACED if old else Status.COPIED

    async def _write(self, item: Item, wanted: Item, if_exists: IfExists, outcome: Outcome) -> Item:
        destination = self._destination
        async with aclosing(self._content(item, outcome, counted=True)) as content:
            written = await destination.write(wanted, content, if_exists)
        if await _digest(destination.read(written)) != outcome.sha256:
            if if_exists is not IfExists.SUPERSEDE:
                with suppress(*FAILURES):
                    await destination.remove(written)
            raise LocationError(f"{outcome.destination} did not read back as it was written.")
        return written

    async def _content(self, item: Item, outcome: Outcome, counted: bool = False) -> Content:
        """What the destination should hold. By its end, the outcome has its size and digest."""
        digest, size, text = hashlib.sha256(), 0, self._options.text
        converter, original = (Converter(*text), hashlib.sha256()) if text else (None, digest)
        allowance = growth(self._source, item)
        async with aclosing(self._source.read(item)) as chunks:
            async for chunk in chunks:
                if allowance:
                    allowance.spend(len(chunk))
                self._report.moved += counted * len(chunk)
                if converter:
                    original.update(chunk)
                    chunk = converter.feed(chunk)
                digest.update(chunk)
                size += len(chunk)
                yield chunk
        if converter:
            digest.update(chunk := converter.finish())
            size, outcome.source_sha256 = size + len(chunk), original.hexdigest()
            yield chunk
        outcome.size, outcome.sha256 = size, digest.hexdigest()

    async def _likeness(self, item: Item, wanted: Item, outcome: Outcome) -> _Likeness:
        if item.kind is Kind.FILE and outcome.sha256 is None:
            async with aclosing(self._content(item, outcome)) as content:
                async for _ in content:
                    pass
        return self._like(wanted, outcome.sha256)

    async def _likeness_there(self, item: Item) -> _Likeness:
        is_file = item.kind is Kind.FILE
        return self._like(item, await _digest(self._destination.read(item)) if is_file else None)

    def _like(self, item: Item, digest: str | None) -> _Likeness:
        content: object = item.target
        if item.kind is Kind.FILE:
            exact = all("bits" in each.world.holds for each in (self._source, self._destination))
            content = digest, exact and item.spare_bits
        elif item.kind is Kind.LINK:
            content = resolve(item.path[:-1], item.target)
        return _Likeness(item.kind, content, item.deleted, item.transient)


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


async def _digest(content: Content) -> str:
    digest = hashlib.sha256()
    async with aclosing(content):
        async for chunk in content:
            digest.update(chunk)
    return digest.hexdigest()
