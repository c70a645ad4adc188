"""Restoring a file or a tree from a snapshot: a rehearsal that changes nothing, and then the work.

Data that only snapshots still have goes back where it lies, so undoing a deletion takes no room
for it. What is still in use, by a file that was renamed or changed in part, is copied.
"""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial

from backends.accounts.caller import ALL, OBEY, READ
from backends.catalog import keys, layout, records
from backends.catalog.catalog import Catalog, records_of
from backends.catalog.ledger import Payer
from backends.catalog.overhead import cost_of
from backends.catalog.records import Slot
from backends.errors import AccessDenied, Damaged, NotFound, StoreError, StoreFull, TooManyVersions
from backends.maintenance.snapshots.restore_entry import (
    Into,
    PuttingBack,
    Step,
    Version,
    outline,
    unchanged,
)
from backends.model import Header, Kind, Ref, altered
from backends.namespace.attributes import MOST_VERSIONS
from backends.namespace.paths import Paths
from backends.volume.page import BLOCK
from backends.volume.reserve import GROWING
from backends.volume.snapshot_commit import Keeper
from backends.volume.space.extents import Extent, checksums
from backends.volume.space.runs import Run
from backends.volume.tree.btree import beyond

Precaution = Callable[[], Awaitable[tuple[str, Catalog]]]
"""Takes a snapshot that lasts at least until the restore ends, and gives its name and its files."""

_BATCH = 256


@dataclass(frozen=True, slots=True)
class Restored:
    restored: int
    """How many versions, directories and redirectors were put back."""
    unchanged: int
    """How many were already as the snapshot has them."""
    kept_in: tuple[str, ...] = ()
    """The snapshots that hold what was replaced: more than one if that changed meanwhile."""
    skipped: tuple[str, ...] = ()
    """A sentence for each entry that is damaged, or that the caller could not read then."""


async def restore(
    past: Paths, present: Paths, paths: Sequence[str], keeper: Keeper, precaution: Precaution
) -> Restored:
    volume = present.catalog.volume
    volume.require_writable()
    if volume.blocks.waiting:  # What has just been deleted must first be the snapshot's alone.
        await volume.settle()
    rehearsal = _Rehearsal(past, present)
    await rehearsal.run(paths)
    await rehearsal.require_room(keeper)
    work = _Work(past, present, precaution)
    try:
        async with volume.together():
            if rehearsal.replaced:
                await work.take_precaution()
            await work.run(paths)
    except StoreError as error:
        if not work.restored:
            raise
        kept = f" What was replaced is in the snapshot {work.kept_in[0]}." if work.kept_in else ""
        rest = f"The restore stopped part of the way; run it again to put back the rest.{kept}"
        raise type(error)(f"{error} {rest}", error.path) from error
    await volume.flush()
    return Restored(work.restored, work.unchanged, tuple(work.kept_in), tuple(work.skipped))


class _Walk:
    """Goes through what is to be restored, and has `_put` deal with each version."""

    def __init__(self, past: Paths, present: Paths) -> None:
        self.restored = self.unchanged = 0
        self.skipped: list[str] = []
        self._past, self._then = past, past.catalog
        self._catalog, self._volume = present.catalog, present.catalog.volume
        self._present = present
        self._back = PuttingBack(present, past.catalog.volume.next_id)

    async def run(self, paths: Sequence[str]) -> None:
        chosen: dict[tuple[int, bytes] | None, str] = {}
        for path in paths:  # There may be very many, so each one's slots are found again in turn.
            _, slots = await self._then.read(partial(self._find, path))
            chosen[slots[0][:2] if slots else None] = path
            await asyncio.sleep(0)
        root = await self._catalog.read(partial(self._catalog.header, keys.ROOT))
        entered = {keys.ROOT: Into(root, "")}
        if None in chosen:
            return await self._directory(keys.ROOT, entered[keys.ROOT])
        for path in chosen.values():
            trail, slots = await self._then.read(partial(self._find, path))
            if not any(slot[:2] in chosen for slot in trail):  # Else it goes with that.
                for slot in (slot for slot in trail if slot.file not in entered):
                    then = await self._then.read(partial(Version.of, self._then, slot))
                    entered[slot.file] = await self._enter(then, entered[slot.directory])
                await self._name(slots, entered[slots[0].directory])
                await asyncio.sleep(0)
        return None

    async def _put(self, then: Version, into: Into, on_top: bool = False) -> Header | None:
        """Return the header that it is given, if it needed putting back."""
        raise NotImplementedError

    async def _finish(self, then: Header, made: Into) -> None:
        """Deal with a directory that has been made and filled."""

    def _find(self, path: str) -> tuple[list[Slot], list[Slot]]:
        """The directories that lead to the path, and its own slots. The root has none."""
        place = self._past.place(Ref(path), follow=False)
        slots = self._then.slots(place.directory.id, place.folded) if place.name else []
        if place.found:
            found = place.found
            self._past.caller.require(found.header, _to_read(found.header), found.path)
        elif not slots:
            raise NotFound(f"{place.path} is not in that snapshot.", place.path)
        return [step.slot for step in place.trail[1:]], slots

    async def _name(self, slots: list[Slot], into: Into) -> None:
        newest = None
        self._back.soundness.forget()
        for slot in reversed(slots):
            if not (then := await self._then.read(partial(self._readable, slot, into))):
                continue
            newest = then if slot.live else newest
            if slot.live and slot.kind is Kind.DIRECTORY:
                below = await self._enter(then, into)
                await self._directory(slot.file, below)
                await (self._finish(then.header, below) if below.made else self._count(then, into))
            else:
                await self._count(then, into)
        if newest and not newest.slot.kind and await self._put(newest, into, on_top=True):
            self.restored += 1

    async def _count(self, then: Version, into: Into) -> None:
        skipped = len(self.skipped)
        if await self._put(then, into):
            self.restored += 1
        elif len(self.skipped) == skipped:
            self.unchanged += 1

    async def _enter(self, then: Version, into: Into) -> Into:
        """The directory of this name, which is made if it is not there."""
        catalog, path = self._catalog, f"{into.path}/{then.slot.name}"

        def find() -> Header | None:
            if not into.made:
                self._present.caller.require(into.header, OBEY, into.path, in_directory=True)
            slot = catalog.newest(into.header.id, then.slot.folded) if into.real else None
            return catalog.header(slot.file) if slot and slot.kind is Kind.DIRECTORY else None

        while not (header := await catalog.read(find)):
            if made := await self._put(then, into):
                self.restored += 1
                return Into(made, path, made=True, real=isinstance(self, _Work))
        return Into(header, path)

    async def _directory(self, directory: int, into: Into) -> None:
        low = prefix = keys.slots(directory)
        while found := await self._then.read(partial(self._then.tree.scan, low, beyond(prefix), 1)):
            folded = records.decode_slot(*found[0]).folded
            await self._name(
                await self._then.read(partial(self._then.slots, directory, folded)), into
            )
            low = beyond(keys.name(directory, folded))
            await asyncio.sleep(0)

    def _readable(self, slot: Slot, into: Into) -> Version | None:
        caller, then = self._past.caller, Version.of(self._then, slot)
        caller.require_logon()
        if not caller.may(then.header, ALL):
            return None  # A listing would not have shown it.
        try:
            caller.require(then.header, _to_read(then.header), path := f"{into.path}/{slot.name}")
            if slot.kind is Kind.DIRECTORY:
                caller.require(then.header, OBEY, path)
        except AccessDenied as error:
            self.skipped.append(str(error))
            return None
        return then


class _Rehearsal(_Walk):
    """Raises whatever would stop the work, and adds up what that will take."""

    def __init__(self, past: Paths, present: Paths) -> None:
        super().__init__(past, present)
        self.replaced = 0
        self._copied = self._records = 0
        self._blocks, self._peak = Counter[Payer](), Counter[Payer]()
        self._overhead = Counter[int]()
        self._linked: set[int] = set()
        self._revived = Counter[tuple[int, bytes]]()

    async def require_room(self, keeper: Keeper) -> None:
        catalog, volume, charged = self._catalog, self._volume, []
        try:
            for payer, blocks in self._peak.items():
                catalog.ledger.charge(payer, blocks)
                charged.append((payer, blocks))
        finally:
            for payer, blocks in charged:
                catalog.ledger.add(payer, -blocks)
        await catalog.read(partial(catalog.overhead.require, self._overhead))
        # A page that changes is copied, since the snapshots keep it; a new one is part empty.
        pages = self._records * 3 // 2 // BLOCK + min(self.replaced, self._records // 64)
        short = self._copied + pages + volume.room.floor(GROWING) - volume.room.left
        short = max(short, self._copied and self._copied - volume.lendable) - volume.blocks.coming
        if self.restored and short > 0 and (short := short - await keeper.could_yield()) > 0:
            raise StoreFull(
                f"That restore needs about {short * BLOCK // 1024:,} KiB more than the store can "
                f"give it, so nothing was changed. {volume.room.refusal()}"
            )

    async def _put(self, then: Version, into: Into, on_top: bool = False) -> Header | None:
        step = await self._catalog.read(partial(self._back.decide, then, into, on_top))
        if not step:
            return None
        if then.slot.live and into.real and not (step.now and step.now.slot.live):
            await self._catalog.read(partial(self._require_few_versions, then.slot, into))
        self.replaced += step.loses_something
        wanted, file = step.wanted, then.header.id
        if step.now and (step.in_place or step.now.header.references == 1):
            self._add(step.now.header, -1)
        if not step.now:
            self._overhead[into.header.owner] += cost_of(then.slot)
            self._records += sum(map(len, map(b"".join, records_of(then.slot))))
        if step.link or (file in self._linked and not on_top):
            return wanted
        if then.header.references > 1:
            self._linked.add(file)
        self._add(wanted, +1)
        self._records += len(records.encode_header(wanted))
        if step.needs_data:
            self._records += sum(map(len, map(b"".join, layout.records_of(0, then.extents))))
            kept = self._volume.blocks.kept
            self._copied += sum(e.length for e in then.extents if on_top or kept.outside(e.run))
        return wanted

    def _add(self, header: Header, sign: int) -> None:
        payer = Payer.of(header)
        self._blocks[payer] += sign * header.blocks
        self._peak[payer] = max(self._peak[payer], self._blocks[payer])
        self._overhead[header.owner] += sign * len(records.encode_header(header))

    def _require_few_versions(self, slot: Slot, into: Into) -> None:
        name, path = (into.header.id, slot.folded), f"{into.path}/{slot.name}"
        count = len(self._catalog.versions.live(*name)) + self._revived[name] + 1
        if count > MOST_VERSIONS:
            raise TooManyVersions(f"{path} would have too many versions; delete some.", path)
        self._revived = Counter({name: self._revived[name] + 1})


class _Overtaken(Exception):
    """Someone has changed what a step was decided on."""


class _Work(_Walk):
    def __init__(self, past: Paths, present: Paths, precaution: Precaution) -> None:
        super().__init__(past, present)
        self.kept_in: list[str] = []
        self._precaution = precaution
        self._kept: Catalog | None = None

    async def take_precaution(self) -> None:
        name, self._kept = await self._precaution()
        self.kept_in.append(name)

    async def _put(self, then: Version, into: Into, on_top: bool = False) -> Header | None:
        decide = partial(self._back.decide, then, into, on_top)
        if into.newcomers is None:
            await self._meet_newcomers(into)
        while step := await self._catalog.read(decide):
            if step.now and step.loses_something and not await self._is_kept(step.now):
                await self.take_precaution()
                continue
            borrowed: list[Run] = []
            try:
                try:
                    wanted = then.extents if step.needs_data else []
                    extents = [part async for part in self._gather(wanted, borrowed)]
                except Damaged:
                    self.skipped.append(f"{into.path}/{then.slot.name} is damaged in the snapshot.")
                    return None
                aliases = await self._then.read(partial(self._aliases, then.slot))
                apply = partial(self._apply, then, step, into, on_top, extents, aliases, borrowed)
                header = await self._catalog.change(apply, wait=False)
            except _Overtaken:
                continue
            finally:
                self._volume.blocks.give_back(borrowed)
            if then.header.references > 1 and not on_top:
                self._back.files[then.header.id] = header.id
            return header
        return None

    def _apply(
        self,
        then: Version,
        step: Step,
        into: Into,
        on_top: bool,
        extents: list[Extent],
        aliases: dict[bytes, str],
        borrowed: list[Run],
    ) -> Header:
        catalog, name = self._catalog, (into.header.id, then.slot.folded)
        again = self._back.decide(then, into, on_top)
        if not again or not again.repeats(step):
            raise _Overtaken

        def adopt() -> None:
            self._volume.adopt(borrowed.copy(), [])
            borrowed.clear()

        catalog.effects.then.append(adopt)
        if on_top:
            then = then._replace(slot=then.slot._replace(version=catalog.versions.next(*name)))
        elif again.now:
            then = then._replace(slot=then.slot._replace(version=again.now.slot.version))
        header = self._back.apply(then, again, into, extents)
        self._back.give_aliases(into, then.slot.folded, aliases)
        return header

    async def _is_kept(self, now: Version) -> bool:
        if not (kept := self._kept):
            return False
        return unchanged(await kept.read(partial(Version.at, kept, now.slot.key)), now)

    async def _gather(self, extents: list[Extent], borrowed: list[Run]) -> AsyncIterator[Extent]:
        """Verify the data, and give it blocks that the present may use."""
        volume, disks = self._volume, self._volume.disks
        for extent in extents:
            data = disks.read_now(*extent.run, extent.holds) or await volume.io(
                partial(disks.read, *extent.run, extent.holds)
            )
            if volume.blocks.lend_kept(extent.run):
                borrowed.append(extent.run)
                yield extent
                continue
            first, rest = extent.first, memoryview(data)
            runs = await volume.borrow(extent.length, sum(borrowed[-1]) if borrowed else -1)
            borrowed += runs
            for start, length in runs:
                piece, rest = rest[: length * BLOCK], rest[length * BLOCK :]
                writing = volume.io(partial(disks.write, start, piece))
                try:
                    await asyncio.shield(writing)
                finally:  # Its blocks are not given back while it may still write to them.
                    await asyncio.gather(writing, return_exceptions=True)
                yield Extent(first, start, length, checksums(first, piece))
                first += length

    def _aliases(self, slot: Slot) -> dict[bytes, str]:
        prefix = keys.aliases_of(slot.directory, slot.folded)
        return {k[len(prefix) :]: records.decode_text(v) for k, v in self._then.under(prefix)}

    async def _meet_newcomers(self, into: Into) -> None:
        """Note the names that a directory has been given since the snapshot."""
        into.newcomers = set()
        scan, order = self._catalog.tree.scan, keys.order(into.header.id)
        low = order + keys.number(self._then.volume.next_id)
        while found := await self._catalog.read(partial(scan, low, beyond(order), _BATCH)):
            into.newcomers |= {outline(value[:-5].decode(errors="ignore")) for _, value in found}
            low = found[-1][0] + b"\0"
            await asyncio.sleep(0)

    async def _finish(self, then: Header, made: Into) -> None:
        def redate() -> None:
            if header := self._catalog.find_header(made.header.id):
                self._catalog.save_header(header, altered(header, modified=then.modified))

        await self._catalog.change(redate, wait=False)


def _to_read(header: Header) -> int:
    return ALL if header.kind >= Kind.LINK else READ
