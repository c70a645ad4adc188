"""The records in the tree, and the changes that keep them consistent. No access rule is here."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

from backends.catalog import keys, records
from backends.catalog.ledger import Ledger, Payer, Posting
from backends.catalog.records import PART, Slot
from backends.catalog.sharing import Hold, Sharing, content_of
from backends.errors import Damaged
from backends.model import Flag, Header, Kind, altered
from backends.volume.btree import Record, beyond
from backends.volume.extents import Extent
from backends.volume.space import Run
from backends.volume.volume import Volume

T = TypeVar("T")

SHRINKS = 0.25
"""The share of the reserve that a change must leave if its purpose is to free space."""

_REVISIONS = 1024
_SECOND = 10**9


class _Dropped(NamedTuple):
    content: int
    runs: list[Run]
    file: Header | None


@dataclass(slots=True)
class Effects:
    """What a change does outside the tree, which must wait until it cannot be run again."""

    posting: Posting = field(default_factory=Posting)
    dropped: list[_Dropped] = field(default_factory=list)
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
        self.effects = Effects()
        self.read = volume.run
        self._revisions = [0] * _REVISIONS
        self._reshapings = 0
        self.aliased: dict[tuple[int, bytes], int] = {}
        """For some directories and worlds, the revision at which every name last had its alias."""

    async def change(self, operation: Callable[[], T], spare: float = 1, wait: bool = True) -> T:
        """Run an operation atomically and, unless told not to wait, see it to stable storage."""

        def attempt() -> T:
            self.effects = Effects()
            result = operation()
            self._redate()
            self.ledger.record(self.tree, self.effects.posting)
            return result

        result = await self.volume.change(attempt, spare)
        effects = self.effects
        self.ledger.post(effects.posting, +1)
        self.volume.on_rollback(partial(self.ledger.post, effects.posting, -1))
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

    def under(self, prefix: bytes, limit: int = 2**62) -> list[Record]:
        first = self.tree.first(prefix)
        if not first or limit == 1:
            return [first] if first else []
        return self.tree.scan(prefix, beyond(prefix), limit)

    def get_long(self, key: bytes) -> bytes | None:
        value = self.tree.get(key + b"\0\0")
        if value is None or len(value) < PART:
            return value
        return b"".join(part for _, part in self.under(key))

    def put_long(self, key: bytes, value: bytes | None) -> None:
        for old, _ in self.under(key):
            self.tree.delete(old)
        if value is not None:
            self._put_parts(key, value)

    def header(self, file: int) -> Header:
        if header := self.find_header(file):
            return header
        raise Damaged("A directory names a file that is not there; run `fsgate check`.")

    def find_header(self, file: int) -> Header | None:
        value = self.get_long(keys.header(file))
        return None if value is None else records.decode_header(value)

    def save_header(self, old: Header | None, new: Header | None) -> None:
        """Add, change or remove a header, and count the difference against its owner."""
        if old:
            self._reshape(old.kind)
            self.effects.posting.count(old, -1)
            self.put_long(keys.header(old.id), None)
        if new:
            self.effects.posting.count(new, +1)
            self._put_parts(keys.header(new.id), records.encode_header(new))

    def extents(self, content: int) -> list[Extent]:
        prefix = keys.extents(content)
        return [records.decode_extent(*record) for record in self.tree.scan(prefix, beyond(prefix))]

    def save_extents(self, content: int, old: Sequence[Extent], new: Sequence[Extent]) -> None:
        prefix, before = keys.extents(content), set(old)
        for extent in before.difference(new):
            self.tree.delete(prefix + keys.number(extent.first))
        for extent in new:
            if extent not in before:
                self.tree.put(prefix + keys.number(extent.first), records.encode_extent(extent))

    def drop_blocks(self, content: int, runs: list[Run], file: Header | None = None) -> None:
        """Free blocks once no one reads them. Until then a removed `file` is still paid for."""
        self.effects.dropped.append(_Dropped(content, runs, file))

    def slots(self, directory: int, folded: bytes, limit: int = 2**62) -> list[Slot]:
        """A name's transient file, and then its versions from the newest."""
        return [records.decode_slot(*r) for r in self.under(keys.name(directory, folded), limit)]

    def newest(self, directory: int, folded: bytes) -> Slot | None:
        """The version that a world without versions sees."""
        record = self.tree.first(keys.name(directory, folded))
        if not record:
            return None
        if (first := records.decode_slot(*record)).live:
            return first
        return next((slot for slot in self.slots(directory, folded) if slot.live), None)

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
        self._moved(slot)

    def take_slot(self, slot: Slot) -> None:
        """Take a slot out, leaving its file and its name's aliases to the caller."""
        for key, _ in records_of(slot):
            self.tree.delete(key)
        self._moved(slot)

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
        elif header.kind is Kind.FILE:
            extents = self.extents(header.content)
            self.save_extents(header.content, extents, ())
            self.drop_blocks(header.content, [extent.run for extent in extents], header)
        return header.blocks

    def forget_aliases(self, directory: int, folded: bytes) -> None:
        prefix = keys.aliases_of(directory, folded)
        for key, shown in self.under(prefix):
            self.tree.delete(key)
            self.tree.delete(keys.alias(directory, key[len(prefix) :], records.decode_text(shown)))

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

    def _moved(self, slot: Slot) -> None:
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

    def _put_parts(self, key: bytes, value: bytes) -> None:
        for n in range(len(value) // PART + 1):
            self.tree.put(key + n.to_bytes(2), value[n * PART : (n + 1) * PART])

    def _retire(self, dropped: _Dropped) -> None:
        holds = self.sharing.holds(content_of(dropped.content))
        if dropped.file or not holds:
            self._retire_after(holds, dropped.runs, dropped.file)
            return
        # The file lives on, and may be rewritten without end. Each keeps only what it reads.
        needs = {hold: hold.needs(dropped.runs) for hold in holds}
        by_readers = defaultdict(list)
        for run in dropped.runs:
            by_readers[tuple(hold for hold in holds if run in needs[hold])].append(run)
        for readers, runs in by_readers.items():
            self._retire_after(readers, runs, None)

    def _retire_after(self, readers: Sequence[Hold], runs: list[Run], file: Header | None) -> None:
        retirement = self.volume.retire(runs)
        if not readers:
            return
        retirement.readers = len(readers)
        payer, blocks = (Payer.of(file), file.blocks) if file else (None, 0)
        if payer:
            self.ledger.add(payer, blocks)

        def reader_left() -> None:
            self.volume.blocks.stop_reading(retirement)
            if payer and not retirement.readers:
                self.ledger.add(payer, -blocks)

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
