"""Reads and changes the tree's headers, directory entries and extents, keeping them consistent.

No access rights are checked here.
"""

import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

from backends.audit import ORIGIN, AuditLog
from backends.catalog import keys, layout, records
from backends.catalog.ledger import Ledger, Payer, Posting
from backends.catalog.name_hints import NameHints
from backends.catalog.overhead import Overhead, cost_of
from backends.catalog.records import PART, Slot
from backends.catalog.sharing import Hold, Sharing, content_subject
from backends.catalog.spare_names import SpareNames
from backends.catalog.unsaved_aliases import UnsavedAliases
from backends.catalog.versions import Versions
from backends.errors import Damaged
from backends.model import Flag, Header, Kind, altered
from backends.volume.page import BLOCK
from backends.volume.reserve import FREEING, GROWING
from backends.volume.root import FIRST_FORMAT
from backends.volume.space.extents import Extent, ExtentMap
from backends.volume.space.runs import Run, RunSet, total
from backends.volume.tree.btree import Record
from backends.volume.volume import Volume

T = TypeVar("T")

_REVISIONS = 1024
_SECOND = 10**9
_PERMS = {"access", "defaults", "owner", "supervisor", "creator", "read_password", "write_password"}


class _DroppedBlocks(NamedTuple):
    """Blocks that a change has dropped. They stay charged and allocated until readers close."""

    runs: list[Run]
    readers: Sequence[Hold]
    pay: Callable[[int], None]
    """Called with 1 to charge for the blocks, and with -1 to refund them."""


@dataclass(slots=True)
class Effects:
    """An operation's effects outside the tree, deferred until it can no longer be retried."""

    posting: Posting = field(default_factory=Posting)
    overhead: defaultdict[int, int] = field(default_factory=lambda: defaultdict(int))
    writer: Hold | None = None
    """The hold of the writer whose draft is being published, if any."""
    dropped: list[_DroppedBlocks] = field(default_factory=list)
    unread: list[Run] = field(default_factory=list)
    """The blocks of removed files that no one had open. They are retired together."""
    altered: set[int] = field(default_factory=set)
    """The IDs of files changed in place, and of directories whose entries have changed."""
    callbacks: list[Callable[[], object]] = field(default_factory=list)
    changed_names: set[tuple[int, str, int]] = field(default_factory=set)
    """The directory, name and file of each entry that was added or removed."""
    events: list[tuple[str, dict[str, object]]] = field(default_factory=list)


class Catalog:
    """The file system's records, and the means to run operations on them.

    An operation is a synchronous function, which `read` or `change` runs atomically and may undo
    and retry. Call the synchronous methods that use the tree only inside an operation.
    """

    def __init__(self, volume: Volume, ledger: Ledger) -> None:
        self.volume = volume
        self.tree = volume.tree
        self.ledger = ledger
        self.sharing = Sharing()
        self.overhead = Overhead(volume, ledger)
        self.versions = Versions(volume)
        self.unsaved = UnsavedAliases(volume)
        self.name_hints = NameHints(volume.tree)
        self.spare_names = SpareNames()
        self.effects = Effects()
        self.audit = AuditLog()
        self.read = volume.run
        self.with_prefix = self.tree.with_prefix
        self.slots = self.versions.slots
        self.newest = self.versions.newest
        self._revisions = [0] * _REVISIONS
        self._structure_changes = 0
        self._last_directory: tuple[int, Header | None] = -1, None
        """A `structure_revision`, and the header that `find_directory` found at it."""
        self.aliased_revisions: dict[tuple[int, bytes], int] = {}
        """By directory and world, the last revision at which no name lacked an alias."""

    async def change(
        self,
        operation: Callable[[], T],
        spare: float = GROWING,
        wait: bool = True,
        account: int | None = None,
    ) -> T:
        """Run an operation atomically and, with `wait`, return only once it is durable.

        Give the token of the `account` that asked for it, whose snapshots are evicted first.
        """

        def attempt() -> T:
            self.effects = Effects()
            result = operation()
            self._update_directory_dates()
            if self.volume.snapshot_table.records and self.volume.reserve.has_room(GROWING):
                self.name_hints.write_hints(self.effects.altered)
            self.ledger.record(self.tree, self.effects.posting)
            if spare > FREEING:
                self.overhead.require(self.effects.overhead)
            return result

        result = await self.volume.change(attempt, spare, account)
        effects = self.effects
        self._post(effects.posting, effects.overhead, +1)
        self.volume.on_rollback(partial(self._post, effects.posting, effects.overhead, -1))
        user, protocol, client = ORIGIN.get()
        if account is not None and protocol != "web":  # The console may act for its user as SYSTEM.
            user = self.ledger.name_of(account) or None
        for event, more in effects.events if self.audit.path else ():
            self.volume.on_commit(partial(self.audit.record, event, user, protocol, client, **more))
        for step in effects.callbacks:
            step()
        for dropped in effects.dropped:
            self._free_after_readers(dropped)
        if effects.unread:
            self.volume.retire(list(RunSet(effects.unread)))
        if wait:
            await self.volume.durable()
        return result

    @asynccontextmanager
    async def rehearsed(self, operation: Callable[[], object]) -> AsyncIterator[None]:
        """Run an operation and undo it, raising any refusal. Hold its quota within the context."""

        def attempt() -> Posting:
            self.effects = Effects()
            operation()
            self.ledger.record(self.tree, self.effects.posting)
            self.overhead.require(self.effects.overhead)
            self.tree.undo()
            return self.effects.posting

        self.ledger.post(posting := await self.read(attempt), +1)
        try:
            yield
        finally:
            self.ledger.post(posting, -1)

    def note(self, event: str, path: str = "", version: int = 0, **more: str) -> None:
        """Add an event to the audit log, if and when the running operation is committed."""
        self.effects.events.append((event, {"path": path, "version": version, **more}))

    def note_attributes(self, path: str, version: int, old: Header, new: Header) -> None:
        """Note the names of the attributes that differ, as a `permit` or a `set` or both."""
        changed = {name for name, value in vars(new).items() if value != getattr(old, name)}
        for event, names in ("permit", changed & _PERMS), ("set", changed - _PERMS):
            if names:
                self.note(event, path, version, detail=" ".join(sorted(names)))

    def new_id(self) -> int:
        self.volume.next_id += 1
        return self.volume.next_id - 1

    def get_long(self, key: bytes) -> bytes | None:
        value = self.tree.get(key + b"\0\0")
        if value is None or len(value) < PART:
            return value
        return b"".join(part for _, part in self.with_prefix(key))

    def put_long(self, key: bytes, value: bytes | None) -> int:
        """Store a value of any length, or with None delete it. Return the old value's length."""
        old = self.with_prefix(key)
        self.tree.replace(old, [] if value is None else records.split_value(key, value))
        return sum(len(part) for _, part in old)

    def header(self, file: int) -> Header:
        if header := self.find_header(file):
            return header
        raise Damaged("A directory names a file that is not there; run `fsgate check`.")

    def find_header(self, file: int) -> Header | None:
        value = self.get_long(keys.header(file))
        return None if value is None else records.decode_header(value)

    def find_directory(self, directory: int) -> Header | None:
        """Like `find_header`, but cached, since the files of a batch share their directory."""
        revision, header = self._last_directory
        if not header or header.id != directory or revision != self.structure_revision:
            header = self.find_header(directory)
            if header and header.kind is Kind.DIRECTORY:
                self._last_directory = self.structure_revision, header
        return header

    def save_header(self, old: Header | None, new: Header | None) -> None:
        """Add, change or remove a header, and count the difference against its owner."""
        effects, value = self.effects, records.encode_header(new) if new else None
        if old:
            self._note_structure_change(old.kind)
            effects.posting.count(old, -1)
            effects.overhead[old.owner] -= self.put_long(keys.header(old.id), value)
            if not new:
                self.forget_hints([old.id])
            elif old.accessed == new.accessed or altered(old, accessed=new.accessed) != new:
                effects.altered.add(old.id)
            if old.reserved:
                self._charge_writers_for_reservation(old, new)
        elif new and value:
            self.tree.replace((), records.split_value(keys.header(new.id), value))
        if new and value:
            effects.posting.count(new, +1)
            effects.overhead[new.owner] += len(value)
        if old and new and old.kind is Kind.DIRECTORY and old.owner != new.owner:
            names = sum(
                cost_of(records.decode_slot(*r)) for r in self.with_prefix(keys.slots(old.id))
            )
            effects.overhead[old.owner] -= names
            effects.overhead[new.owner] += names

    def forget_hints(self, files: Iterable[int]) -> None:
        if self.volume.root.format > FIRST_FORMAT or self.volume.snapshot_table.records:
            for file in files:
                self.name_hints.forget(file)

    def extents(self, content: int) -> list[Extent]:
        return [records.decode_extent(*each) for each in self.with_prefix(keys.extents(content))]

    def add_extents(self, content: int, extents: Sequence[Extent]) -> None:
        """Store the extents of a new file."""
        self.tree.replace((), layout.records_of(content, extents))
        self.effects.callbacks.append(partial(self.invalidate_on_rollback, [content]))

    def rewrite(self, file: Header, changed: RunSet, fresh: ExtentMap) -> int:
        """Replace some windows of a file in place. Return the change in its number of runs.

        A file may be rewritten any number of times, so a reader pins only the blocks that it uses.
        """
        holds = self.sharing.holds(content_subject(file.content))
        readers = [(h, h.layout) for h in holds if h.layout and h is not self.effects.writer]
        for _, seen in readers:
            for windows in changed:
                seen.load_now(windows)
        dropped, more_runs = layout.splice(self.tree, file.content, changed, fresh)
        by_readers = defaultdict(list)
        for extent in dropped:
            by_readers[tuple(h for h, seen in readers if seen.uses_blocks_of(extent))].append(
                extent.run
            )
        kept = {holds: total(runs) * BLOCK for holds, runs in by_readers.items() if holds}
        self.overhead.require_for_readers(file.owner, sum(kept.values()))
        for holds, runs in by_readers.items():
            pay = partial(self._pay_for_readers, file.owner, kept.get(holds, 0))
            self.effects.dropped.append(_DroppedBlocks(runs, holds, pay))
        earlier = [seen for _, seen in readers]
        self.effects.callbacks.append(partial(self.invalidate_on_rollback, [file.content], earlier))
        return more_runs

    def slot_at(self, key: bytes) -> Slot:
        if value := self.tree.get(key):
            return records.decode_slot(key, value)
        raise Damaged("An index names an entry that is not there; run `fsgate check`.")

    def new_slot(self, directory: int, name: str, version: int, header: Header) -> Slot:
        serial = self.new_id()
        fields = (header.id, serial, serial, temp_owner_of(header), header.kind)
        return Slot(directory, keys.folded(name), version, name, *fields)

    def put_slot(self, slot: Slot) -> None:
        for key, value in records_of(slot):
            self.tree.put(key, value)
        self._count_overhead(slot, +1)
        if slot.directory != keys.REGISTER:
            self.name_hints.remember(slot)
        self.note_slot_change(slot, slot.live)

    def set_deleted(self, slot: Slot, deleted: bool) -> Slot:
        """Soft-delete or undelete a slot, and return the updated slot."""
        slot = slot._replace(deleted=deleted)
        self.tree.put(slot.key, slot.encode())
        self.note_slot_change(slot, slot.live)
        return slot

    def remove_slot(self, slot: Slot) -> None:
        """Remove a slot and its index records. The caller must deal with its file and aliases."""
        for key, _ in records_of(slot):
            self.tree.delete(key)
        self._count_overhead(slot, -1)
        self.note_slot_change(slot, False)

    def unlink(self, slot: Slot, header: Header | None = None) -> int:
        """Remove a slot, and its file if that has no other name. Return the blocks freed."""
        self.remove_slot(slot)
        header = header or self.header(slot.file)
        if header.references > 1:
            self.save_header(header, altered(header, references=header.references - 1))
            return 0
        self.save_header(header, None)
        if header.kind is Kind.DIRECTORY:
            for key, _ in self.with_prefix(keys.alias_marks(header.id)):
                self.tree.delete(key)
            self.unsaved.drop(header.id)
        elif header.kind is Kind.FILE:
            self._drop_content(header)
        return header.blocks

    def forget_aliases(self, directory: int, folded: bytes) -> None:
        prefix = keys.aliases_of(directory, folded)
        for key, shown in self.with_prefix(prefix):
            self.tree.delete(key)
            self.tree.delete(keys.alias(directory, key[len(prefix) :], records.decode_text(shown)))
        for world, pending in self.unsaved.of(directory).items():
            if unsaved := pending.get(prefix + world):
                for key in prefix + world, keys.alias(directory, world, unsaved.decode()):
                    self.unsaved.set(directory, world, key, None)

    def drop_unused_aliases(self, directory: int, folded: bytes) -> None:
        """Delete a name's aliases, if no version or transient file has the name any more."""
        if not self.with_prefix(keys.name(directory, folded), 1):
            self.forget_aliases(directory, folded)

    def note_slot_change(self, slot: Slot, live: bool) -> None:
        """Update the caches, and the effects, for a slot that was added, removed or changed."""
        self.versions.update_cache(slot, live)
        self.effects.altered.add(slot.directory)
        self._note_structure_change(slot.kind)
        self.bump_revision(slot.directory)
        if not slot.transient:  # Removing a slot and adding it back cancel out.
            self.effects.changed_names ^= {(slot.directory, slot.name, slot.file)}

    def invalidate_on_rollback(
        self, contents: Sequence[int], earlier: Sequence[layout.Layout] = ()
    ) -> None:
        """If this change is rolled back, invalidate the layouts of those who opened its result."""

        def invalidate() -> None:
            for content in contents:
                for hold in self.sharing.holds(content_subject(content)):
                    if hold.layout and hold.layout not in earlier:
                        hold.layout.rolled_back = True

        self.volume.on_rollback(invalidate)

    def bump_revision(self, directory: int) -> None:
        self._revisions[directory % _REVISIONS] += 1

    def revision(self, directory: int) -> int:
        return self._revisions[directory % _REVISIONS] + self.volume.rollbacks

    @property
    def structure_revision(self) -> int:
        """A number that changes whenever a directory or link is made, moved or altered."""
        return self._structure_changes + self.tree.undone + self.volume.rollbacks

    def _post(self, posting: Posting, overhead: dict[int, int], sign: int) -> None:
        self.ledger.post(posting, sign)
        self.overhead.post(overhead, sign)

    def _count_overhead(self, slot: Slot, sign: int) -> None:
        if directory := self.find_directory(slot.directory):
            self.effects.overhead[directory.owner] += sign * cost_of(slot)

    def _update_directory_dates(self) -> None:
        """Update the dates of the directories whose names have changed, at most once a second."""
        now = time.time_ns()
        for directory in {directory for directory, _, _ in self.effects.changed_names}:
            header = self.find_header(directory)
            if header and header.modified // _SECOND != now // _SECOND:
                self.save_header(header, altered(header, modified=now))

    def _note_structure_change(self, kind: Kind) -> None:
        self._structure_changes += kind is not Kind.FILE

    def _drop_content(self, file: Header) -> None:
        """Remove a file's extents. Its blocks stay charged for as long as it is open."""
        holds = list(self.sharing.holds(content_subject(file.content)))
        for hold in holds:
            if hold.layout:
                hold.layout.load_now(layout.EVERY_WINDOW)
        found = self.with_prefix(keys.extents(file.content))
        self.tree.replace(found, ())
        runs = [records.decode_extent(key, value).run for key, value in found]
        if holds:
            pay = partial(self._pay, file, file.blocks)
            self.effects.dropped.append(_DroppedBlocks(runs, holds, pay))
        else:
            self.effects.unread += runs

    def _charge_writers_for_reservation(self, old: Header, new: Header | None) -> None:
        """If a file's reservation shrinks, charge the difference to writers that relied on it."""
        blocks = old.blocks - (new.blocks if new else 0)
        for hold in self.sharing.holds(old.id) if blocks > 0 else ():
            paid = not new and content_subject(old.content) in hold.subjects
            if hold.on_credit_lost and hold is not self.effects.writer and not paid:
                self.effects.callbacks.append(partial(hold.on_credit_lost, blocks))

    def _pay(self, file: Header, blocks: int, sign: int) -> None:
        self.ledger.add(Payer.of(file), sign * blocks)

    def _pay_for_readers(self, owner: int, size: int, sign: int) -> None:
        self.overhead.kept_for_readers[owner] += sign * size

    def _free_after_readers(self, dropped: _DroppedBlocks) -> None:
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


def temp_owner_of(header: Header) -> int:
    """Return the owner of a temporary file, or 0 for a permanent one."""
    return header.owner if Flag.TEMPORARY in header.flags else 0


def records_of(slot: Slot) -> list[Record]:
    """Return the slot's own record, and its records in the order and temporary-file indexes."""
    key = slot.key
    return [(key, slot.encode()), *indexes_of(slot, key)]


def indexes_of(slot: Slot, key: bytes) -> list[Record]:
    """Return only the index records of a slot whose own key is `key`."""
    order = keys.order(slot.directory)
    found = [(order + keys.number(slot.serial), key[9:])]
    if slot.named != slot.serial:
        found.append((order + keys.number(slot.named), key[9:]))
    if slot.temp_owner:
        found.append((keys.temporaries(slot.temp_owner) + key[1:], b""))
    return found
