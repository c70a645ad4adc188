"""The scan that a check or a repair makes, and the damage that it finds. Every call blocks.

Naming or repairing a snapshot's damaged files needs its whole tree. So in a store with snapshots,
each page is copied to a temporary database, and a failing disk is asked for it only once.
"""

import sqlite3
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import NamedTuple

from backends.accounts.users import Account, Group
from backends.catalog.records import extent_of
from backends.errors import Damaged, DeviceError
from backends.maintenance.background_job import Job
from backends.volume.mirror.disks import BadCopy, Disks, Validator
from backends.volume.page import BLOCK, NOWHERE, pointer_to
from backends.volume.scan.medium import MediumScanner
from backends.volume.scan.scanner import SnapshotRemoved, Step
from backends.volume.snapshot_table import SnapshotRecord, read_used
from backends.volume.space.blockset import BlockSet
from backends.volume.space.extents import Extent
from backends.volume.space.runs import Run, RunSet, total
from backends.volume.tree.btree import Record
from backends.volume.tree.walk import Page, read_block

CACHE_SCHEMA = "PRAGMA cache_size = -4000; CREATE TABLE pages (pointer BLOB UNIQUE, page BLOB)"

_MOST_COPIES_LISTED = 100
_UNLISTED = "Some of its blocks are missing from its list, and so may be reused."


class Memory(NamedTuple):
    """What an open store has in memory, which may be the last good copy of something."""

    accounts: Mapping[int, Account | Group]
    caches: Sequence[Callable[[int], list[bytes]]]
    """Each returns what it has cached from a block, which may be out of date."""


class DamageScan(MediumScanner):
    """A scan of a job's pinned root, on the medium of every device."""

    def __init__(
        self, disks: Disks, job: Job, memory: Memory | None, cache: sqlite3.Connection
    ) -> None:
        """With `memory`, heal each bad copy from another or from that. `cache` must be empty."""
        super().__init__(disks, job.pinned.root, extent_of, job.check_cancelled)
        self.pinned = job.pinned
        self.memory, self._heal, self._cache = memory or Memory({}, ()), bool(memory), cache
        self.bad_windows: set[Extent] = set()
        self.bad_blocks = RunSet()
        """The blocks of the bad windows and of the bad pages."""
        self.reached = BlockSet()
        """The pages whose data has been verified."""
        self.list_flaws: dict[SnapshotRecord, str] = {}
        """What is wrong with each snapshot's list of blocks, if anything is."""
        self.table_is_damaged = False
        self.snapshots = job.pinned.snapshot_table.records
        self._job, self._examined = job, BlockSet()
        self._bad_copies: dict[BadCopy, None] = {}
        self._more_bad_copies: Counter[tuple[str, bool]] = Counter()

    def run(self) -> Generator[Page, None, None]:
        """Scan the roots, the current tree and every snapshot. Yield the current tree's pages."""
        self._job.begin("Checking", (self.disks.blocks - total(self.pinned.free or ())) * BLOCK)
        self._note_bad_copies(self.disks.scrub_roots(self._heal))
        with closing(self.steps()) as steps:
            for step in steps:
                self._note_step(step)
                if not self.snapshot:
                    yield from step.pages

    def verify_records(self, records: Iterable[Record]) -> None:
        """Read the data of records that `run` could not reach."""
        windows: list[Extent] = []
        for record in records:
            with suppress(Damaged):
                windows += extent.windows() if (extent := extent_of(*record)) else ()
        self.verify(windows)

    def flaw_in(self, record: SnapshotRecord) -> str | None:
        """After `run`, return a message if the snapshot is damaged. This reads no device."""
        if record in self.list_flaws or not self.bad_blocks:
            return self.list_flaws.get(record)
        used, _ = read_used(self.reread_page, record, self.pinned.root)
        return "Some of it cannot be read." if any(map(used.inside, self.bad_blocks)) else None

    def describe_bad_copies(self, mended: bool, state: str) -> list[str]:
        copies = (copy for copy in self._bad_copies if copy.mended == mended)
        places = [(copy.device, f"from block {copy.block}") for copy in copies]
        for (device, same), count in self._more_bad_copies.items():
            places += [(device, f"in {count:,} more places")] * (same == mended)
        return [f"The copy on {device}, {place}, {state}." for device, place in places]

    def fetch(self, block: int, count: int, is_valid: Validator) -> bytes:
        self._require_held()
        scrub = partial(self.disks.scrub, block, count, is_valid, self._heal)
        try:
            data, copies = scrub(None, self._require_held, (block, count) in self._suspects)
        except DeviceError:
            cached = (data for cached_at in self.memory.caches for data in cached_at(block))
            spares = [data for data in cached if len(data) == count * BLOCK and is_valid(data)]
            if not spares:
                raise
            data, copies = scrub(spares[0], self._require_held)
        self._note_bad_copies(copies)
        return data

    def read_page(self, pointer: bytes) -> bytes:
        cached = None if pointer in self._ahead else self._cached(pointer)
        return cached or self.keep_page(pointer, super().read_page(pointer))

    def reread_page(self, pointer: bytes) -> bytes:
        """Return any page, or raise the error that the scan met in it."""
        self.check_cancelled()
        if error := self.bad_pages.get(pointer):
            raise error.with_traceback(None)
        return self._cached(pointer) or self.keep_page(pointer, read_block(self.disks, pointer))

    def keep_page(self, pointer: bytes, page: bytes) -> bytes:
        """Keep a page for `reread_page`, if there are snapshots that may share it. Return it."""
        if self.pinned.root.snapshots != NOWHERE:
            self._cache.execute("REPLACE INTO pages VALUES (?, ?)", (pointer, page))
        return page

    def leaves_at(self, block: int) -> list[bytes]:
        """Return each device's copy of a block that starts like a leaf. None is verified."""
        if self.pinned.root.snapshots == NOWHERE or not self._examined.add(Run(block, 1)):
            copies = dict.fromkeys(self.disks.copies(block, 1)[0].values())
            return [self.keep_page(pointer_to(block, c), c) for c in copies if c[:2] == b"L\0"]
        query = "SELECT page FROM pages WHERE pointer > ? AND pointer < ?"
        found = self._cache.execute(query, (block.to_bytes(8), (block + 1).to_bytes(8)))
        return [page for (page,) in found]

    def note_fault(self, error: DeviceError, part: Page | Extent | None = None) -> None:
        if not isinstance(error, Damaged):  # An outage would make everything look lost.
            self.disks.require_responsive()
        if isinstance(part, Extent):
            self.bad_windows.add(part)
        if part:
            self.bad_blocks.add(part.run)
        elif not self.snapshot:
            self.table_is_damaged = True

    def _note_step(self, step: Step) -> None:
        for page in step.pages:
            if page.pointer not in self.bad_pages:
                self.reached.add(page.run)
        self._job.advance(step.blocks * BLOCK)
        if not self.snapshot:
            return
        if not self.block_list:
            self.list_flaws[self.snapshot] = "The list of its blocks is damaged."
        elif any(self.block_list.outside(part.run) for part in step.pages + step.windows):
            self.list_flaws[self.snapshot] = _UNLISTED

    def _cached(self, pointer: bytes) -> bytes | None:
        found = self._cache.execute("SELECT page FROM pages WHERE pointer = ?", (pointer,))
        return next((page for (page,) in found), None)

    def _require_held(self) -> None:
        self.check_cancelled()
        if self.snapshot and not self.pinned.snapshot_exists(self.snapshot):
            raise SnapshotRemoved

    def _note_bad_copies(self, copies: list[BadCopy]) -> None:
        for copy in copies:
            if len(self._bad_copies) < _MOST_COPIES_LISTED:
                self._bad_copies[copy] = None
            else:
                self._more_bad_copies[copy.device, copy.mended] += 1
