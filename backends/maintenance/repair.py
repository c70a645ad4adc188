"""Repair: writing what can be saved of a damaged store as a new tree. Every call blocks.

No sound block of the old tree is overwritten, so a repair can safely be interrupted.
"""

import heapq
from collections import defaultdict
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from backends.access import SYSTEM, Access
from backends.errors import DeviceError
from backends.maintenance.check import Checker
from backends.maintenance.consistency import Finding
from backends.maintenance.damage_scan import DamageScan
from backends.maintenance.fsck_db import FsckDb
from backends.maintenance.repair_space import RepairSpace
from backends.maintenance.salvage.pages import PageSalvager
from backends.model import Header, Kind
from backends.volume.mirror.splice import readable_part
from backends.volume.page import BLOCK, NOWHERE, pointer_to
from backends.volume.reserve import PinnedRoot
from backends.volume.root import FIRST_BLOCK
from backends.volume.snapshot_table import SnapshotRecord
from backends.volume.space.blockset import BlockSet
from backends.volume.space.extents import Extent, checksums, count_runs
from backends.volume.tree.btree import Record
from backends.volume.tree.builder import amend, build
from backends.volume.tree.walk import Page, walk


class RepairedTree(NamedTuple):
    """A sound tree's pointer and next file number, and the faults that were put right in it."""

    tree: bytes
    next_id: int
    findings: list[Finding]
    lossy: bool
    """True if the repair dropped anything that an earlier copy of the store may still have."""


class TreeRepairer:
    """Repairs the trees of one store, after a scan. Data that they share is read only once."""

    def __init__(self, scan: DamageScan, space: RepairSpace) -> None:
        self._scan, self._space = scan, space
        self._verified: set[Record] = set()
        """The salvaged records whose data has been read."""
        self._reread = cache(self._as_it_reads)
        self._compared: set[Extent] = set()
        """The bad windows whose copies have been compared, for the present or a newer snapshot."""

    def repair(self, pinned: PinnedRoot, snapshot: SnapshotRecord | None = None) -> RepairedTree:
        """Write a sound tree for the present or a snapshot. The caller makes a root point to it."""
        scan, old = self._scan, pinned.root.tree
        salvage = PageSalvager(scan, pinned)
        salvage.run()
        whole = salvage.write_recovered()
        scan.verify_records(salvage.records.items() - self._verified)
        self._verified.update(salvage.records.items())
        with FsckDb.empty(pinned.root.next_id) as db:
            checker = Checker(scan, db)
            pages = checker.count(walk(salvage.read, old))
            reached = (record for page in pages for record in self._verified_records(page))
            db.load(heapq.merge(reached, sorted(salvage.records.items())))
            salvage.require_no_new_losses(checker.lost)
            if checker.lost and not snapshot:
                db.accounts |= {n: each for n, each in scan.memory.accounts.items() if n != SYSTEM}
            checker.count_data()
            checker.count_as_pages(salvage.sources)
            self._space.keep(checker.used.runs(), snapshot)
            self._keep_rival_copies(checker)
            self._salvage_data(checker)
            checker.verify_records(salvage.guessed, salvage.rivalled)
            findings = salvage.findings + checker.findings
            if whole and not checker.findings:  # The old tree is sound again, and needs no space.
                return RepairedTree(old, db.next_id, findings, lossy=False)
            lossy = bool(checker.lost) or any(finding.path for finding in checker.findings)
            # Snapshots keep the old tree's pages anyway, so use those that are sound.
            sharing = whole and scan.pinned.root.snapshots != NOWHERE
            if sharing and (new := amend(salvage.read, old, db.encode, self._space.allocate)):
                for block, page in new[1]:
                    self._space.write(page, block)
                return RepairedTree(new[0], db.next_id, findings, lossy)
            built = build(db.encode(), lambda page: pointer_to(self._space.write(page), page))
            return RepairedTree(built, db.next_id, findings, lossy)

    def _verified_records(self, page: Page) -> list[Record]:
        """Return a page's records, after reading their data if a lost page hid it from the scan."""
        if (records := page.records) and not self._scan.reached.add(page.run):
            self._scan.verify_records(records)
        return records

    def _keep_rival_copies(self, checker: Checker) -> None:
        """Where a mirror's members differ in a bad window, make a file of each one's copy.

        Nothing shows which member has the good version of a block, and all are about to get one.
        """
        db, members = checker.db, self._scan.disks.mirror.serving
        for content, bad in checker.corrupt.items() if len(members) > 1 else ():
            file = min(db.query_ints("SELECT id FROM headers WHERE content = ?", content) or [0])
            for part in sorted(set(bad) - self._compared):
                copies = dict.fromkeys(readable_part(member, part.run) for member in members)
                for copy in copies if len(copies) > 1 else ():
                    self._add_file(db, f"part-of-{file}-from-byte-{part.first * BLOCK}", copy)
            self._compared.update(bad)

    def _add_file(self, db: FsckDb, name: str, data: bytes) -> None:
        """Add a file that is in no directory, and so will be moved to /lost+found."""
        blocks = enumerate(data[at : at + BLOCK] for at in range(0, len(data), BLOCK))
        extents = [Extent(n, self._space.write(each), 1, checksums(n, each)) for n, each in blocks]
        db.put_extents(id := db.new_id(), extents)
        header = Header(id, Kind.FILE, SYSTEM, Access(), content=id, creation_name=name)
        db.put_header(replace(header, bits=len(data) * 8, extents=count_runs(extents)))

    def _salvage_data(self, checker: Checker) -> None:
        """Keep damaged data as it now reads, with new checksums. Unreadable blocks become holes.

        A block that two extents claim stays with the first whose checksum it matches.
        """
        db, taken = checker.db, BlockSet(checker.pages.runs())

        def claim(extent: Extent) -> bool:
            within = FIRST_BLOCK <= extent.start <= self._scan.disks.blocks - extent.length
            return within and not taken.count(extent.run) and not taken.add(extent.run)

        for content, bad in checker.corrupt.items():
            parts = {part for extent in db.extents(content) for part in extent.windows()}
            db.put_extents(content, sorted(parts - set(bad)))
        suspect = {
            content: [piece for part in bad for piece in self._reread(part)]
            for content, bad in checker.corrupt.items()
        }
        clashes = defaultdict(list)
        for content, extent in db.all_extents():
            if not claim(extent):
                clashes[content].append(extent)
        for content, lost in clashes.items():
            db.put_extents(content, sorted(set(db.extents(content)) - set(lost)))
            checker.corrupt[content] = sorted({*checker.corrupt[content], *lost})
        for content, pieces in suspect.items():
            db.put_extents(content, db.extents(content) + list(filter(claim, pieces)))

    def _as_it_reads(self, part: Extent) -> list[Extent]:
        """Return the readable pieces of a bad window, with the checksums of what they now hold."""
        try:
            data = self._scan.disks.read(part.start, part.length, bool)
        except DeviceError:
            offsets = range(part.length if part.length > 1 else 0)
            blocks = (Extent(part.first + n, part.start + n, 1, b"") for n in offsets)
            return [piece for block in blocks for piece in self._as_it_reads(block)]
        return [part._replace(sums=checksums(part.first, data))]
