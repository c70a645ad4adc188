"""Verifying a store: its roots, tree, free space, records and data, on every device."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

from backends.catalog.records import extent_of
from backends.errors import Damaged, DeviceError
from backends.maintenance.consistency import Consistency, Finding
from backends.maintenance.fsck_db import LoadedTree
from backends.model import Kind
from backends.volume.mirror.disks import Disks, Flaw, Test
from backends.volume.page import BLOCK, NOWHERE, Node
from backends.volume.reserve import Moment
from backends.volume.root import FIRST_BLOCK
from backends.volume.scan.freelist import read_free_list
from backends.volume.scan.verify import Seen, flaw_in_snapshot, page_reader, spoilt
from backends.volume.snapshot_table import Kept, read_table
from backends.volume.space.blockset import BlockSet
from backends.volume.space.extents import Extent
from backends.volume.space.runs import Run, gaps
from backends.volume.tree.walk import Page, walk

_BATCH = 256
_FLAWS_NAMED = 100
SPACE_REBUILT = "Free space has been worked out again."
_REPLACED = "has been replaced with as much of it as could be found."


@dataclass(frozen=True)
class CheckReport:
    problems: list[str] = field(default_factory=list)
    """What is wrong, after any repairs. A sound store has none."""
    damaged: list[str] = field(default_factory=list)
    """The paths of the files and directories found damaged, whether or not they were saved."""
    repairs: list[str] = field(default_factory=list)
    """What was put right, including whatever opening the store had to."""
    files: int = 0
    directories: int = 0
    bytes: int = 0


class _Removed(Exception):
    """The snapshot that was being read has gone, and its blocks may be in use again."""


def examine(
    disks: Disks, seen: Moment, mend: bool, proceed: Callable[[], None]
) -> tuple[CheckReport, bool]:
    """The report, and whether only a new tree would put everything right. This blocks."""
    with LoadedTree.empty(seen.root.next_id) as tree:
        examination = Examination(disks, seen, tree, mend, proceed)
        return examination.report(), bool(examination.findings)


class Examination:
    """One reading of the store at one moment, from end to end. Every call blocks."""

    def __init__(
        self, disks: Disks, seen: Moment, tree: LoadedTree, mend: bool, proceed: Callable[[], None]
    ) -> None:
        """With `mend`, bad copies are overwritten with good ones. `proceed` may raise to stop."""
        self.disks = disks
        self.seen = seen
        self.tree = tree
        self.findings: list[Finding] = []
        """The faults that no other copy can put right."""
        self.lost: list[Page] = []
        self.pages = BlockSet()
        self.spoilt: defaultdict[int, list[Extent]] = defaultdict(list)
        """By content number, the parts that failed their checksums or could not be read."""
        self._flaws: dict[Flaw, None] = {}
        self._more_flaws: Counter[tuple[str, bool]] = Counter()
        self._used = BlockSet()
        self._claims = 0
        """The blocks in `_used`, each counted as often as it was claimed."""
        self._sound = Seen()
        """What a snapshot may share with the tree, and need not read again."""
        self._mend = mend
        self._proceed = proceed

    def report(self) -> CheckReport:
        self._note_flaws(self.disks.scrub_roots(self._mend))
        pages = self.walk(page_reader(self._read))
        self.tree.load(record for page in pages for record in page.records)
        totals = self.tree.ask("SELECT kind, count(*), total(size) FROM headers GROUP BY kind")
        kinds = defaultdict(lambda: (0, 0), {kind: (n, int(size)) for kind, n, size in totals})
        self.verify_data()
        self._verify_space()
        if self.seen.root.tree != NOWHERE:
            self.verify_records()
        self._verify_snapshots()
        if self.findings:
            self.disks.require_unchanged()
        return CheckReport(
            problems=[
                *self.disks.roster.absences,
                *self._tell_flaws(False, "is bad; another is good"),
                *(finding.problem for finding in self.findings),
            ],
            damaged=sorted({finding.path for finding in self.findings if finding.path}),
            repairs=self._tell_flaws(True, "has been rewritten"),
            files=kinds[Kind.FILE][0],
            directories=kinds[Kind.DIRECTORY][0],
            bytes=kinds[Kind.FILE][1],
        )

    def walk(self, read: Callable[[bytes], bytes]) -> Iterator[Page]:
        for page in walk(read, self.seen.root.tree):
            self._proceed()
            self.pages.add(page.run)
            self._claim(page.run)
            if self.seen.root.snapshots != NOWHERE:
                self._sound.add(hash(page.pointer))
            if not isinstance(page.node, Node):
                self._require_an_answer(page.node)
                self.lost.append(page)
                cause = str(page.node).removesuffix("; run `fsgate check`.").rstrip(".")
                what = f"The page of the tree in block {page.run.start}"
                self.findings.append(
                    Finding(f"{what} cannot be used. {cause}.", f"{what} {_REPLACED}")
                )
            yield page

    def verify_data(self) -> None:
        """In the order of the device, which is the quickest for a disk."""
        every = self.tree.every_extent("start")
        while batch := list(islice(every, _BATCH)):
            for _, extent in batch:
                self._claim(extent.run)
            for index, part, cause in spoilt(self._read, [extent for _, extent in batch]):
                self._require_an_answer(cause)
                self.spoilt[batch[index][0]].append(part)
        for parts in self.spoilt.values():
            parts.sort()

    def verify_records(self) -> Consistency:
        records = Consistency(self.tree, [(page.low, page.high) for page in self.lost])
        self.findings += records.run({n: _ranges(parts) for n, parts in self.spoilt.items()})
        return records

    def set_aside(self, pages: list[Run]) -> None:
        """Count these as pages of the tree, though it no longer leads to them."""
        for run in pages:
            self.pages.add(run)
            self._claim(run)

    def unused(self) -> list[Run]:
        """The blocks that nothing met so far refers to."""
        return list(self._used.gaps(FIRST_BLOCK, self.disks.blocks))

    def _claim(self, run: Run) -> None:
        self._used.add(run)
        self._claims += run.length

    def _verify_space(self) -> None:
        """Each block is used, free, retired or lent to a writer, and only one of those."""
        seen, room = self.seen, Run(FIRST_BLOCK, self.disks.blocks - FIRST_BLOCK)
        if seen.free is None:
            if not self.lost:
                self.findings.append(Finding("Free space is not known.", SPACE_REBUILT))
            return
        try:
            read_free_list(page_reader(self._read), seen.root)
        except DeviceError:
            self.findings.append(Finding("The list of free space is damaged.", SPACE_REBUILT))
        for run in (*seen.free, *seen.retired):
            self._claim(run)
        known = self._used.count(room)
        if twice := self._claims - known:
            problem = f"{twice} blocks are counted twice, in use or free."
            self.findings.append(Finding(problem, SPACE_REBUILT))
        elif (leaked := room.length - known - seen.lent) and not self.lost:
            problem = f"{leaked} blocks are neither in use nor free."
            self.findings.append(Finding(problem, SPACE_REBUILT))

    def _verify_snapshots(self) -> None:
        root, sound = self.seen.root, Seen() if self.findings else self._sound
        try:
            records, _ = read_table(page_reader(self._read), root)
        except DeviceError as error:
            self._require_an_answer(error)
            self.findings.append(Finding("The table of snapshots is damaged.", ""))
            return
        for record in records:
            with suppress(_Removed):
                fetch = partial(self._read, held=partial(self._proceed_with, record))
                if flaw := flaw_in_snapshot(fetch, record, root, extent_of, sound):
                    self.findings += [
                        Finding(
                            f"In the snapshot {record.name}: {problem}",
                            "",
                            path and f"snapshot:{record.name}:{path}",
                        )
                        for problem, _, path in self._findings_in(record) or [Finding(flaw, "")]
                    ]

    def _findings_in(self, record: Kept) -> list[Finding]:
        """Examine all of a snapshot, so as to name the files that are damaged."""
        then, proceed = self.seen.of_snapshot(record, None), partial(self._proceed_with, record)
        with LoadedTree.empty(record.next_id) as tree:
            found = Examination(self.disks, then, tree, self._mend, proceed)
            pages = found.walk(page_reader(found._read))
            tree.load(each for page in pages for each in page.records)
            found.verify_data()
            found.verify_records()
        return found.findings

    def _proceed_with(self, record: Kept) -> None:
        self._proceed()
        if not self.seen.still_has(record):
            raise _Removed

    def _read(
        self, block: int, count: int, sound: Test, held: Callable[[], None] | None = None
    ) -> bytes:
        (held := held or self._proceed)()
        data, flaws = self.disks.scrub(block, count, sound, self._mend, held=held)
        self._note_flaws(flaws)
        return data

    def _require_an_answer(self, cause: DeviceError) -> None:
        """Devices that have stopped answering would make everything look lost."""
        if not isinstance(cause, Damaged):
            self.disks.require_an_answer()

    def _note_flaws(self, flaws: list[Flaw]) -> None:
        for flaw in flaws:
            if len(self._flaws) < _FLAWS_NAMED:
                self._flaws[flaw] = None
            else:
                self._more_flaws[flaw.device, flaw.mended] += 1

    def _tell_flaws(self, mended: bool, state: str) -> list[str]:
        places = [(f.device, f"from block {f.block}") for f in self._flaws if f.mended == mended]
        for (device, same), count in self._more_flaws.items():
            places += [(device, f"in {count:,} more places")] * (same == mended)
        return [f"The copy on {device}, {place}, {state}." for device, place in places]


def _ranges(parts: list[Extent]) -> str:
    sound = gaps([Run(part.first, part.length) for part in parts], parts[0].first, parts[-1].end)
    bad = gaps(sound, parts[0].first, parts[-1].end)
    spans = ", ".join(f"{start * BLOCK} to {(start + n) * BLOCK - 1}" for start, n in bad[:20])
    return f"bytes {spans}{' and more' if len(bad) > 20 else ''} cannot be trusted"
