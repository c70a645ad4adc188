"""Verifying a store: its roots, tree, free space, records and data, on every device."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing

from backends.errors import DeviceError
from backends.maintenance.check_report import CheckReport
from backends.maintenance.consistency import ConsistencyCheck, Finding
from backends.maintenance.damage_scan import DamageScan
from backends.maintenance.fsck_db import FsckDb
from backends.model import Kind
from backends.volume.page import BLOCK, NOWHERE, Node
from backends.volume.root import FIRST_BLOCK
from backends.volume.scan.freelist import read_free_list
from backends.volume.snapshot_table import SnapshotRecord
from backends.volume.space.blockset import BlockSet
from backends.volume.space.extents import Extent
from backends.volume.space.runs import Run, RunSet, gaps, total
from backends.volume.tree.walk import Page, walk

SPACE_REBUILT = "Free space has been worked out again."
_REPLACED = "has been replaced with as much of it as could be found."
_BATCH = 2000


def check_root(scan: DamageScan) -> tuple[CheckReport, bool]:
    """Run the scan and a check. Return the report, and True if repair needs a new tree. Blocks."""
    disks, pinned = scan.disks, scan.pinned
    with FsckDb.empty(pinned.root.next_id) as db:
        checker = Checker(scan, db)
        with closing(scan.run()) as pages:  # If loading fails, the scan's reader must stop too.
            db.load(record for page in checker.count(pages) for record in page.records)
        totals = db.execute("SELECT kind, count(*), total(size) FROM headers GROUP BY kind")
        kinds = defaultdict(lambda: (0, 0), {kind: (n, int(size)) for kind, n, size in totals})
        checker.count_data()
        checker.verify_space()
        if pinned.root.tree != NOWHERE:
            checker.verify_records()
    findings = checker.findings
    if scan.table_is_damaged:
        findings.append(Finding("The table of snapshots is damaged.", ""))
    for record in filter(pinned.snapshot_exists, scan.snapshots):
        findings += _findings_in(scan, record)
    if findings:
        disks.require_unchanged()
    absences = disks.mirror.absence_notices
    report = CheckReport(
        problems=[
            *absences,
            *scan.describe_bad_copies(False, "is bad; another is good"),
            *(finding.problem for finding in findings),
        ],
        damaged=sorted({finding.path for finding in findings if finding.path}),
        repairs=scan.describe_bad_copies(True, "has been rewritten"),
        files=kinds[Kind.FILE][0],
        directories=kinds[Kind.DIRECTORY][0],
        bytes=kinds[Kind.FILE][1],
        missing_devices=len(absences),
    )
    return report, bool(findings)


def _findings_in(scan: DamageScan, record: SnapshotRecord) -> list[Finding]:
    """Return findings that name the files of a snapshot in which the scan has met damage."""
    if not (flaw := scan.flaw_in(record)):
        return []
    with FsckDb.empty(record.next_id) as db:
        checker = Checker(scan, db)
        pages = checker.count(walk(scan.reread_page, record.tree))
        db.load(each for page in pages for each in page.records)
        checker.count_data()
        checker.verify_records()
    return [each.in_snapshot(record.name) for each in checker.findings or [Finding(flaw, "")]]


class Checker:
    """The check of one tree's records and blocks, given the damage that a scan has found."""

    def __init__(self, scan: DamageScan, db: FsckDb) -> None:
        self.scan = scan
        self.db = db
        self.findings: list[Finding] = []
        """The faults that no other device's copy can heal."""
        self.lost: list[Page] = []
        self.pages = BlockSet()
        self.corrupt: defaultdict[int, list[Extent]] = defaultdict(list)
        """By content number, the windows that failed their checksums or could not be read."""
        self.used = BlockSet()
        self._claims = 0
        """The blocks in `used`, each counted as often as it was claimed."""

    def count(self, pages: Iterable[Page]) -> Iterator[Page]:
        """Yield the tree's pages, counting their blocks as used and noting any that is lost."""
        for page in pages:
            self.count_as_pages([page.run])
            if not isinstance(page.node, Node):
                self.lost.append(page)
                cause = str(page.node).removesuffix("; run `fsgate check`.").rstrip(".")
                what = f"The page of the tree in block {page.run.start}"
                self.findings.append(
                    Finding(f"{what} cannot be used. {cause}.", f"{what} {_REPLACED}")
                )
            yield page

    def count_as_pages(self, pages: list[Run]) -> None:
        for run in pages:
            self.pages.add(run)
        self._claim(pages)

    def count_data(self) -> None:
        """Count the blocks of the loaded extents as used, and fill in `corrupt`."""
        runs = self.db.execute("SELECT start, length FROM extents")
        while batch := runs.fetchmany(_BATCH):
            self._claim(batch)
        for content, extent in self.db.all_extents() if self.scan.bad_blocks else ():
            if self.scan.bad_blocks.inside(extent.run):
                for window in filter(self.scan.bad_windows.__contains__, extent.windows()):
                    self.corrupt[content].append(window)

    def verify_records(self, guessed: Collection[int] = (), rivalled: Collection[int] = ()) -> None:
        """Check and correct the records. The arguments are those of `mark_guesses`."""
        records = ConsistencyCheck(self.db, [(page.low, page.high) for page in self.lost])
        records.run({n: _byte_ranges(parts) for n, parts in self.corrupt.items()})
        records.mark_guesses(guessed, rivalled)
        self.findings += records.findings

    def verify_space(self) -> None:
        """Check that each block is exactly one of: used, free, retired, or lent to a writer."""
        pinned, room = self.scan.pinned, Run(FIRST_BLOCK, self.scan.disks.blocks - FIRST_BLOCK)
        if pinned.free is None:
            if not self.lost:
                self.findings.append(Finding("Free space is not known.", SPACE_REBUILT))
            return
        try:
            read_free_list(self.scan.read_page, pinned.root)
        except DeviceError:
            self.findings.append(Finding("The list of free space is damaged.", SPACE_REBUILT))
        self._claim([*pinned.free, *pinned.retired])
        known = self.used.count(room)
        if twice := self._claims - known:
            problem = f"{twice} blocks are counted twice, in use or free."
            self.findings.append(Finding(problem, SPACE_REBUILT))
        elif (leaked := room.length - known - pinned.lent) and not self.lost:
            problem = f"{leaked} blocks are neither in use nor free."
            self.findings.append(Finding(problem, SPACE_REBUILT))

    def _claim(self, runs: list[Run]) -> None:
        for merged in RunSet(runs):
            self.used.add(merged)
        self._claims += total(runs)


def _byte_ranges(parts: list[Extent]) -> str:
    sound = gaps([Run(part.first, part.length) for part in parts], parts[0].first, parts[-1].end)
    bad = gaps(sound, parts[0].first, parts[-1].end)
    spans = ", ".join(f"{start * BLOCK} to {(start + n) * BLOCK - 1}" for start, n in bad[:20])
    return f"bytes {spans}{' and more' if len(bad) > 20 else ''} cannot be trusted"
