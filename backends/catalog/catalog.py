"""The records in the tree, and the changes that keep them consistent. No access rule is here."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

from backends.catalog import keys, layout, records
from backends.catalog.ledger import Ledger, Payer, Posting
from backends.catalog.name_hints import Places
from backends.catalog.overhead import Overhead, cost_of
from backends.catalog.records import PART, Slot
from backends.catalog.sharing import Hold, Sharing, content_of
from backends.catalog.unsaved_aliases import Unsaved
from backends.catalog.versions import Versions
from backends.errors import Damaged
from backends.model import Flag, Header, Kind, altered
from backends.volume.page import BLOCK
from backends.volume.reserve import FREEING, GROWING
from backends.volume.root import FIRST_FORMAT
from backends.volume.space.extents import Extent, ExtentMap
from backends.volume.space.runs import Run, RunSet, total
from backends.volume.tree.btree import Record, beyond
from backends.volume.volume import Volume

T = TypeVar("T")

_REVISIONS = 1024
_SECOND = 10**9


class _Dropped(NamedTuple):
    """Blocks that are freed once their readers have left, and are paid for until then."""

    runs: list[Run]
    readers: Sequence[Hold]
    pay: Callable[[int], None]
    """Called with 1 to charge for them, and with -1 to stop."""


@dataclass(slots=True)
class Effects:
    """What a change does outside the tree, which must wait until it cannot be run again."""

    posting: Posting = field(default_factory=Posting)
    overhead: defaultdict[int, int] = field(default_factory=lambda: defaultdict(int))
    writer: Hold | None = None
    """The opening whose work is being recorded, if any."""
    dropped: list[_Dropped] = field(default_factory=list)
    altered: set[int] = field(default_factory=set)
    """The files that have changed in place, and the directories whose entries have."""
    then: list[Callable[[], object]] = field(default_factory=list)
    renamed: set[tuple[int, str, int]] = field(default_factory=set)
    """The directory, name and file of each entry that has come or gone."""


class Catalog:
    """Its plain methods are steps of an operation, for `read` or `change` to run."""

    def __init__(self, volume: Volume, ledger: Ledger) -> None:
        self.volume = volume
        self.tree = volume.tree
        self.ledger = ledger
        self.sharing = Sharing()
        self.overhead = Overhead(volume, ledger)
        self.versions = Versions(volume)
        self.unsaved = Unsaved(volume)
        self.places = Places(volume.tree)
        self.effects = Effects()
        self.read = volume.run
        self.under = self.tree.under
        self.slots = self.versions.slots
        self.newest = self.versions.newest
        self._revisions = [0] * _REVISIONS
        self._reshapings = 0
        self.aliased: dict[tuple[int, bytes], int] = {}
        """For some directories and worlds, the revision at which every name last had its alias."""

    async def change(
        self, operation: Callable[[], T], spare: float = GROWING, wait: bool = True
    ) -> T:
        """Run an operation atomically and, unless told not to wait, see it to stable storage."""

        def attempt() -> T:
            self.effects = Effects()
            result = operation()
            self._redate()
            if self.volume.shelf.records and self.volume.room.has(GROWING):
                self.places.leave_hints(self.effects.altered)
            self.ledger.record(self.tree, self.effects.posting)
            if spare > FREEING:
                self.overhead.require(self.effects.overhead)
            return result

        result = await self.volume.change(attempt, spare)
        effects = self.effects
        self._post(effects.posting, effects.overhead, +1)
        self.volume.on_rollback(partial(self._post, effects.posting, effects.overhead, -1))
        for step in effects.then:
            step()
        for dropped in effects.dropped:
            self._retire(dropped)
        if wait:
            await self.volume.durable()
        return result

    def new_id(self) -> int:
        self.volume.next_id += 1
        return self.volume.next_id - 1

    def get_long(self, key: bytes) -> bytes | None:
        value = self.tree.get(key + b"\0\0")
        if value is None or len(value) < PART:
            return value
        return b"".join(part for _, part in self.under(key))

    def put_long(self, key: bytes, value: bytes | None) -> int:
        """Return the length of the value that it replaces."""
        old = self.under(key)
        self.tree.replace(old, [] if value is None else records.parted(key, value))
        return sum(len(part) for _, part in old)

    def header(self, file: int) -> Header:
        if header := self.find_header(file):
            return header
        raise Damaged("A directory names a file that is not there; run `fsgate check`.")

    def find_header(self, file: int) -> Header | None:
        value = self.get_long(keys.header(file))
        return None if value is None else records.decode_header(value)

    def save_header(self, old: Header | None, new: Header | None) -> None:
        """Add, change or remove a header, and count the difference against its owner."""
        effects, value = self.effects, records.encode_header(new) if new else None
        if old:
            self._reshape(old.kind)
            effects.posting.count(old, -1)
            effects.overhead[old.owner] -= self.put_long(keys.header(old.id), value)
            if not new and (self.volume.root.format > FIRST_FORMAT or self.volume.shelf.records):
                self.places.forget(old.id)
            elif new and (
                old.accessed == new.accessed or altered(old, accessed=new.accessed) != new
            ):
                effects.altered.add(old.id)
            if old.reserved:
                self._hand_on_reservation(old, new)
        elif new and value:
            self.tree.replace((), records.parted(keys.header(new.id), value))
        if new and value:
            effects.posting.count(new, +1)
            effects.overhead[new.owner] += len(value)
        if old and new and old.kind is Kind.DIRECTORY and old.owner != new.owner:
            names = sum(cost_of(records.decode_slot(*r)) for r in self.under(keys.slots(old.id)))
            effects.overhead[old.owner] -= names
            effects.overhead[new.owner] += names

    def extents(self, content: int) -> list[Extent]:
        prefix = keys.extents(content)
        return [records.decode_extent(*record) for record in self.tree.scan(prefix, beyond(prefix))]

    def add_extents(self, content: int, extents: Sequence[Extent]) -> None:
        """Record a new content."""
        self.tree.replace((), layout.records_of(content, extents))
        self.effects.then.append(partial(self._if_undone, content, ()))

    def rewrite(self, file: Header, changed: RunSet, fresh: ExtentMap) -> int:
        """Change some windows of a file in place. Return how many more runs it then has.

        It may be rewritten without end, so each reader keeps only the blocks that it reads.
        """
        holds = self.sharing.holds(content_of(file.content))
        readers = [(h, h.layout) for h in holds if h.layout and h is not self.effects.writer]
        for _, seen in readers:
            for windows in changed:
                seen.learn(windows)
        dropped, more_runs = layout.splice(self.tree, file.content, changed, fresh)
        by_readers = defaultdict(list)
        for extent in dropped:
            by_readers[tuple(h for h, seen in readers if seen.needs(extent))].append(extent.run)
        kept = {holds: total(runs) * BLOCK for holds, runs in by_readers.items() if holds}
        self.overhead.require_for_readers(file.owner, sum(kept.values()))
        for holds, runs in by_readers.items():
            pay = partial(self._pay_for_readers, file.owner, kept.get(holds, 0))
            self.effects.dropped.append(_Dropped(runs, holds, pay))
        earlier = [seen for _, seen in readers]
        self.effects.then.append(partial(self._if_undone, file.content, earlier))
        return more_runs

    def slot_at(self, key: bytes) -> Slot:
        if value := self.tree.get(key):
            return records.decode_slot(key, value)
        raise Damaged("An index names an entry that is not there; run `fsgate check`.")

    def new_slot(self, directory: int, name: str, version: int, header: Header) -> Slot:
        serial = self.new_id()
        fields = (header.id, serial, serial, tenant_of(header), header.kind)
        return Slot(directory, keys.folded(name), version, name, *fields)

    def put_slot(self, slot: Slot) -> None:
        for key, value in records_of(slot):
            self.tree.put(key, value)
        self._count(slot, +1)
        if slot.directory != keys.REGISTER:
            self.places.saw(slot)
        self._moved(slot, slot.live)

    def mark(self, slot: Slot, deleted: bool) -> Slot:
        """Soft-delete a slot, or bring it back."""
        slot = slot._replace(deleted=deleted)
        self.tree.put(slot.key, slot.encode())
        self._moved(slot, slot.live)
        return slot

    def take_slot(self, slot: Slot) -> None:
        """Take a slot out, leaving its file and its name's aliases to the caller."""
        for key, _ in records_of(slot):
            self.tree.delete(key)
        self._count(slot, -1)
        self._moved(slot, False)

    def unlink(self, slot: Slot) -> int:
        """Take a slot out, and its file too if that has no other name. Return the blocks freed."""
        self.take_slot(slot)
        header = self.header(slot.file)
        if header.references > 1:
            self.save_header(header, altered(header, references=header.references - 1))
            return 0
        self.save_header(header, None)
        if header.kind is Kind.DIRECTORY:
            for key, _ in self.under(keys.alias_marks(header.id)):
                self.tree.delete(key)
            self.unsaved.drop(header.id)
        elif header.kind is Kind.FILE:
            self._drop_content(header)
        return header.blocks

    def forget_aliases(self, directory: int, folded: bytes) -> None:
        prefix = keys.aliases_of(directory, folded)
        for key, shown in self.under(prefix):
            self.tree.delete(key)
            self.tree.delete(keys.alias(directory, key[len(prefix) :], records.decode_text(shown)))
        for world, pending in self.unsaved.of(directory).items():
            if unsaved := pending.get(prefix + world):
                for key in prefix + world, keys.alias(directory, world, unsaved.decode()):
                    self.unsaved.set(directory, world, key, None)

    def vacate(self, directory: int, folded: bytes) -> None:
        """Free a name's aliases, if nothing is left under it."""
        if not self.slots(directory, folded, 1):
            self.forget_aliases(directory, folded)

    def touch(self, directory: int) -> None:
        self._revisions[directory % _REVISIONS] += 1

    def revision(self, directory: int) -> int:
        return self._revisions[directory % _REVISIONS] + self.volume.rollbacks

    @property
    def shape(self) -> int:
        """A number that stays the same while no directory or link is made, moved or altered."""
        return self._reshapings + self.tree.undone + self.volume.rollbacks

    def _post(self, posting: Posting, overhead: dict[int, int], sign: int) -> None:
        self.ledger.post(posting, sign)
        self.overhead.post(overhead, sign)

    def _count(self, slot: Slot, sign: int) -> None:
        if directory := self.find_header(slot.directory):
            self.effects.overhead[directory.owner] += sign * cost_of(slot)

    def _moved(self, slot: Slot, live: bool) -> None:
        self.versions.note(slot, live)
        self.effects.altered.add(slot.directory)
        self._reshape(slot.kind)
        self.touch(slot.directory)
        if not slot.transient:  # One that is taken out and put back has not moved.
            self.effects.renamed ^= {(slot.directory, slot.name, slot.file)}

    def _redate(self) -> None:
        """Date the directories whose names have changed. Once in each second is enough."""
        now = time.time_ns()
        for directory in {directory for directory, _, _ in self.effects.renamed}:
            header = self.find_header(directory)
            if header and header.modified // _SECOND != now // _SECOND:
                self.save_header(header, altered(header, modified=now))

    def _reshape(self, kind: Kind) -> None:
        self._reshapings += kind is not Kind.FILE

    def _drop_content(self, file: Header) -> None:
        """A file that has been removed is still paid for while it is open."""
        holds = list(self.sharing.holds(content_of(file.content)))
        for hold in holds:
            if hold.layout:
                hold.layout.learn(layout.EVERY_WINDOW)
        found = self.under(keys.extents(file.content))
        self.tree.replace(found, ())
        runs = [records.decode_extent(key, value).run for key, value in found]
        self.effects.dropped.append(_Dropped(runs, holds, partial(self._pay, file, file.blocks)))

    def _hand_on_reservation(self, old: Header, new: Header | None) -> None:
        """A writer may be filling a reservation, and must then pay for what is taken from it."""
        blocks = old.blocks - (new.blocks if new else 0)
        for hold in self.sharing.holds(old.id) if blocks > 0 else ():
            paid = not new and content_of(old.content) in hold.subjects
            if hold.forfeit and hold is not self.effects.writer and not paid:
                self.effects.then.append(partial(hold.forfeit, blocks))

    def _pay(self, file: Header, blocks: int, sign: int) -> None:
        self.ledger.add(Payer.of(file), sign * blocks)

    def _pay_for_readers(self, owner: int, size: int, sign: int) -> None:
        self.overhead.for_readers[owner] += sign * size

    def _if_undone(self, content: int, earlier: Iterable[layout.Layout]) -> None:
        """If the change just made fails to commit, it fails those who have opened its result."""

        def fail_them() -> None:
            for hold in self.sharing.holds(content_of(content)):
                if hold.layout and hold.layout not in earlier:
                    hold.layout.undone = True

        self.volume.on_rollback(fail_them)

    def _retire(self, dropped: _Dropped) -> None:
        retirement = self.volume.retire(dropped.runs)
        readers = [hold for hold in dropped.readers if hold.subjects]
        if not readers:
            return
        retirement.readers = len(readers)
        dropped.pay(+1)

        def reader_left() -> None:
            self.volume.blocks.stop_reading(retirement)
            if not retirement.readers:
                dropped.pay(-1)

        for hold in readers:
            hold.on_release.append(reader_left)


def tenant_of(header: Header) -> int:
    return header.owner if Flag.TEMPORARY in header.flags else 0


def records_of(slot: Slot) -> list[Record]:
    """The slot's own record, and its entries in the indexes."""
    key, order = slot.key, keys.order(slot.directory)
    found = [(key, slot.encode()), (order + keys.number(slot.serial), key[9:])]
    if slot.named != slot.serial:
        found.append((order + keys.number(slot.named), key[9:]))
    if slot.tenant:
        found.append((keys.temporaries(slot.tenant) + key[1:], b""))
    return found
