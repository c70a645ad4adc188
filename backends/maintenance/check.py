"""Verifying a store: its roots, tree, free space, records and data, on every device."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

from backends.catalog.records import extent_of
from backends.errors import Damaged, DeviceError
from backends.maintenance.consistency import ConsistencyCheck, Finding
from backends.maintenance.fsck_db import FsckDb
from backends.model import Kind
from backends.volume.mirror.disks import BadCopy, Disks, Validator
from backends.volume.page import BLOCK, NOWHERE, Node
from backends.volume.reserve import PinnedRoot
from backends.volume.root import FIRST_BLOCK
from backends.volume.scan.freelist import read_free_list
from backends.volume.scan.verify import Seen, corrupt_extents, flaw_in_snapshot, page_reader
from backends.volume.snapshot_table import SnapshotRecord, read_table
from backends.volume.space.blockset import BlockSet
from backends.volume.space.extents import Extent
from backends.volume.space.runs import Run, gaps
from backends.volume.tree.walk import Page, walk

_BATCH = 256
_MAX_FLAWS_LISTED = 100
SPACE_REBUILT = "Free space has been worked out again."
_REPLACED = "has been replaced with as much of it as could be found."


@dataclass(frozen=True)
class CheckReport:
    """The result of `Store.check`: what is wrong, what was repaired, and the store's totals."""

    problems: list[str] = field(default_factory=list)
    """What is wrong, after any repairs. A sound store has none."""
    damaged: list[str] = field(default_factory=list)
    """The paths of the files and directories found damaged, whether or not they were saved."""
    repairs: list[str] = field(default_factory=list)
    """What was repaired, including any repairs made while the store was opened."""
    files: int = 0
    directories: int = 0
    bytes: int = 0
    missing_devices: int = 0
    """How many of the problems are only that the mirror is without a device."""


class _SnapshotRemoved(Exception):
    """The snapshot being read has been removed, so its blocks may have been reused."""


def check_root(
    disks: Disks, pinned: PinnedRoot, heal: bool, check_cancelled: Callable[[], None]
) -> tuple[CheckReport, bool]:
    """Check a pinned root. Return the report, and True if repair needs a new tree. Blocks."""
    with FsckDb.empty(pinned.root.next_id) as db:
        checker = Checker(disks, pinned, db, heal, check_cancelled)
        return checker.report(), bool(checker.findings)


class Checker:
    """One complete check of a pinned root and its snapshots. Every call blocks."""

    def __init__(
        self,
        disks: Disks,
        pinned: PinnedRoot,
        db: FsckDb,
        heal: bool,
        check_cancelled: Callable[[], None],
    ) -> None:
        """With `heal`, bad copies are overwritten with good ones from another device."""
        self.disks = disks
        self.pinned = pinned
        self.db = db
        self.findings: list[Finding] = []
        """The faults that no other device's copy can heal."""
        self.lost: list[Page] = []
        self.pages = BlockSet()
        self.corrupt: defaultdict[int, list[Extent]] = defaultdict(list)
        """By content number, the parts that failed their checksums or could not be read."""
        self._flaws: dict[BadCopy, None] = {}
        self._more_flaws: Counter[tuple[str, bool]] = Counter()
        self._used = BlockSet()
        self._claims = 0
        """The blocks in `_used`, each counted as often as it was claimed."""
        self._verified = Seen()
        """Pages and data already verified, which need no second read if a snapshot shares them."""
        self._heal = heal
        self._check_cancelled = check_cancelled

    def report(self) -> CheckReport:
        self._note_flaws(self.disks.scrub_roots(self._heal))
        pages = self.walk(page_reader(self._read))
        self.db.load(record for page in pages for record in page.records)
        totals = self.db.execute("SELECT kind, count(*), total(size) FROM headers GROUP BY kind")
        kinds = defaultdict(lambda: (0, 0), {kind: (n, int(size)) for kind, n, size in totals})
        self.verify_data()
        self._verify_space()
        if self.pinned.root.tree != NOWHERE:
            self.verify_records()
        self._verify_snapshots()
        if self.findings:
            self.disks.require_unchanged()
        absences = self.disks.mirror.absence_notices
        return CheckReport(
            problems=[
                *absences,
                *self._describe_flaws(False, "is bad; another is good"),
                *(finding.problem for finding in self.findings),
            ],
            damaged=sorted({finding.path for finding in self.findings if finding.path}),
            repairs=self._describe_flaws(True, "has been rewritten"),
            files=kinds[Kind.FILE][0],
            directories=kinds[Kind.DIRECTORY][0],
            bytes=kinds[Kind.FILE][1],
            missing_devices=len(absences),
        )

    def walk(self, read: Callable[[bytes], bytes]) -> Iterator[Page]:
        for page in walk(read, self.pinned.root.tree):
            self._check_cancelled()
            self.pages.add(page.run)
            self._claim(page.run)
            if self.pinned.root.snapshots != NOWHERE:
                self._verified.add(hash(page.pointer))
            if not isinstance(page.node, Node):
                self._require_responding(page.node)
                self.lost.append(page)
                cause = str(page.node).removesuffix("; run `fsgate check`.").rstrip(".")
                what = f"The page of the tree in block {page.run.start}"
                self.findings.append(
                    Finding(f"{what} cannot be used. {cause}.", f"{what} {_REPLACED}")
                )
            yield page

    def verify_data(self) -> None:
        """Verify every extent's checksums, in block order, which is the quickest for a disk."""
        every = self.db.all_extents("start")
        while batch := list(islice(every, _BATCH)):
            for _, extent in batch:
                self._claim(extent.run)
            for index, part, cause in corrupt_extents(self._read, [extent for _, extent in batch]):
                self._require_responding(cause)
                self.corrupt[batch[index][0]].append(part)
        for parts in self.corrupt.values():
            parts.sort()

    def verify_records(self) -> ConsistencyCheck:
        records = ConsistencyCheck(self.db, [(page.low, page.high) for page in self.lost])
        self.findings += records.run({n: _byte_ranges(parts) for n, parts in self.corrupt.items()})
        return records

    def count_as_pages(self, pages: list[Run]) -> None:
        """Count these blocks as pages of the tree, though the tree no longer points to them."""
        for run in pages:
            self.pages.add(run)
            self._claim(run)

    def unused(self) -> list[Run]:
        """Return the blocks that nothing read so far refers to."""
        return list(self._used.gaps(FIRST_BLOCK, self.disks.blocks))

    def _claim(self, run: Run) -> None:
        self._used.add(run)
        self._claims += run.length

    def _verify_space(self) -> None:
        """Check that each block is exactly one of: used, free, retired, or lent to a writer."""
        pinned, room = self.pinned, Run(FIRST_BLOCK, self.disks.blocks - FIRST_BLOCK)
        if pinned.free is None:
            if not self.lost:
                self.findings.append(Finding("Free space is not known.", SPACE_REBUILT))
            return
        try:
            read_free_list(page_reader(self._read), pinned.root)
        except DeviceError:
            self.findings.append(Finding("The list of free space is damaged.", SPACE_REBUILT))
        for run in (*pinned.free, *pinned.retired):
            self._claim(run)
        known = self._used.count(room)
        if twice := self._claims - known:
            problem = f"{twice} blocks are counted twice, in use or free."
            self.findings.append(Finding(problem, SPACE_REBUILT))
        elif (leaked := room.length - known - pinned.lent) and not self.lost:
            problem = f"{leaked} blocks are neither in use nor free."
            self.findings.append(Finding(problem, SPACE_REBUILT))

    def _verify_snapshots(self) -> None:
        root, sound = self.pinned.root, Seen() if self.findings else self._verified
        try:
            records, _ = read_table(page_reader(self._read), root)
        except DeviceError as error:
            self._require_responding(error)
            self.findings.append(Finding("The table of snapshots is damaged.", ""))
            return
        for record in records:
            with suppress(_SnapshotRemoved):
                fetch = partial(self._read, held=partial(self._require_snapshot, record))
                if flaw := flaw_in_snapshot(fetch, record, root, extent_of, sound):
                    self.findings += [
                        Finding(
                            f"In the snapshot {record.name}: {problem}",
                            "",
                            path and f"snapshot:{record.name}:{path}",
                        )
                        for problem, _, path in self._findings_in(record) or [Finding(flaw, "")]
                    ]

    def _findings_in(self, record: SnapshotRecord) -> list[Finding]:
        """Check a whole snapshot, and return findings that name its damaged files."""
        then = self.pinned.of_snapshot(record, None)
        check_cancelled = partial(self._require_snapshot, record)
        with FsckDb.empty(record.next_id) as db:
            found = Checker(self.disks, then, db, self._heal, check_cancelled)
            pages = found.walk(page_reader(found._read))
            db.load(each for page in pages for each in page.records)
            found.verify_data()
            found.verify_records()
        return found.findings

    def _require_snapshot(self, record: SnapshotRecord) -> None:
        self._check_cancelled()
        if not self.pinned.snapshot_exists(record):
            raise _SnapshotRemoved

    def _read(
        self, block: int, count: int, sound: Validator, held: Callable[[], None] | None = None
    ) -> bytes:
        (held := held or self._check_cancelled)()
        data, flaws = self.disks.scrub(block, count, sound, self._heal, require_held=held)
        self._note_flaws(flaws)
        return data

    def _require_responding(self, cause: DeviceError) -> None:
        """Raise if the devices have stopped responding, which would make everything look lost."""
        if not isinstance(cause, Damaged):
            self.disks.require_responsive()

    def _note_flaws(self, flaws: list[BadCopy]) -> None:
        for flaw in flaws:
            if len(self._flaws) < _MAX_FLAWS_LISTED:
                self._flaws[flaw] = None
            else:
                self._more_flaws[flaw.device, flaw.mended] += 1

    def _describe_flaws(self, mended: bool, state: str) -> list[str]:
        places = [(f.device, f"from block {f.block}") for f in self._flaws if f.mended == mended]
        for (device, same), count in self._more_flaws.items():
            places += [(device, f"in {count:,} more places")] * (same == mended)
        return [f"The copy on {device}, {place}, {state}." for device, place in places]


def _byte_ranges(parts: list[Extent]) -> str:
    sound = gaps([Run(part.first, part.length) for part in parts], parts[0].first, parts[-1].end)
    bad = gaps(sound, parts[0].first, parts[-1].end)
    spans = ", ".join(f"{start * BLOCK} to {(start + n) * BLOCK - 1}" for start, n in bad[:20])
    return f"bytes {spans}{' and more' if len(bad) > 20 else ''} cannot be trusted"
