"""Verifying a store: its roots, tree, free space, records and data, on every device."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

from backends.errors import DeviceError
from backends.model import Kind
from backends.upkeep.consistency import Consistency, Finding
from backends.upkeep.loaded_tree import LoadedTree
from backends.volume.disks import Disks, Flaw, Test
from backends.volume.extents import Extent
from backends.volume.freelist import read_free_list
from backends.volume.page import BLOCK, NOWHERE, Node, block_of, matches
from backends.volume.room import Moment
from backends.volume.root import FIRST_BLOCK
from backends.volume.space import Run, gaps
from backends.volume.walk import Page, walk

_SPACE_REBUILT = "Free space has been worked out again."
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


class Examination:
    """One reading of a held root, from end to end. Every call blocks."""

    def __init__(self, disks: Disks, seen: Moment, mend: bool, proceed: Callable[[], None]) -> None:
        """With `mend`, bad copies are overwritten with good ones. `proceed` may raise to stop."""
        self.disks = disks
        self.seen = seen
        self.tree = LoadedTree(seen.root.next_id)
        self.findings: list[Finding] = []
        """The faults that no other copy can put right."""
        self.flaws: list[Flaw] = []
        self.lost: list[Page] = []
        self.pages: list[Run] = []
        self.spoilt: defaultdict[int, list[Extent]] = defaultdict(list)
        """By content number, the parts that failed their checksums or could not be read."""
        self._mend = mend
        self._proceed = proceed

    def report(self) -> CheckReport:
        root = self.seen.root
        self.flaws += self.disks.scrub_roots(self._mend)
        self.tree.load(record for page in self.walk(self._read_page) for record in page.records)
        headers = self.tree.headers.values()
        files = [header.size for header in headers if header.kind is Kind.FILE]
        directories = sum(header.kind is Kind.DIRECTORY for header in headers)
        self.verify_data()
        self._verify_space()
        if root.tree != NOWHERE:
            self.verify_records()
        states = self.disks.states
        return CheckReport(
            problems=[
                *(f"The mirror is without a device. {s.cause}" for s in states if s.cause),
                *(_tell(flaw, "is bad; another is good") for flaw in self.flaws if not flaw.mended),
                *(finding.problem for finding in self.findings),
            ],
            damaged=sorted({finding.path for finding in self.findings if finding.path}),
            repairs=[_tell(flaw, "has been rewritten") for flaw in self.flaws if flaw.mended],
            files=len(files),
            directories=directories,
            bytes=sum(files),
        )

    def walk(self, read: Callable[[bytes], bytes]) -> Iterator[Page]:
        for page in walk(read, self.seen.root.tree):
            self._proceed()
            self.pages.append(page.run)
            if not isinstance(page.node, Node):
                self.lost.append(page)
                cause = str(page.node).removesuffix("; run `fsgate check`.").rstrip(".")
                what = f"The page of the tree in block {page.run.start}"
                self.findings.append(
                    Finding(f"{what} cannot be used. {cause}.", f"{what} {_REPLACED}")
                )
            yield page

    def verify_data(self) -> None:
        for content, extents in self.tree.extents.items():
            for extent in extents:
                self._proceed()
                if not self._holds(extent):
                    bad = [part for part in extent.windows() if not self._holds(part)]
                    if bad:
                        self.spoilt[content] += bad

    def verify_records(self) -> None:
        records = Consistency(self.tree, [(page.low, page.high) for page in self.lost])
        self.findings += records.run({n: _ranges(parts) for n, parts in self.spoilt.items()})

    def used(self) -> list[Run]:
        extents = self.tree.extents.values()
        return self.pages + [extent.run for own in extents for extent in own]

    def _verify_space(self) -> None:
        """Each block is used, free, retired or lent to a writer, and only one of those."""
        seen, total = self.seen, self.disks.blocks
        if seen.free is None:
            if not self.lost:
                self.findings.append(Finding("Free space is not known.", _SPACE_REBUILT))
            return
        try:
            read_free_list(self._read_page, seen.root)
        except DeviceError:
            self.findings.append(Finding("The list of free space is damaged.", _SPACE_REBUILT))
        known = [*self.used(), *seen.free, *seen.retired]
        unknown = sum(run.length for run in gaps(known, FIRST_BLOCK, total))
        if twice := FIRST_BLOCK + sum(run.length for run in known) + unknown - total:
            problem = f"{twice} blocks are counted twice, in use or free."
            self.findings.append(Finding(problem, _SPACE_REBUILT))
        elif unknown != seen.lent and not self.lost:
            problem = f"{unknown - seen.lent} blocks are neither in use nor free."
            self.findings.append(Finding(problem, _SPACE_REBUILT))

    def _read_page(self, pointer: bytes) -> bytes:
        return self._read(block_of(pointer), 1, partial(matches, pointer))

    def _holds(self, extent: Extent) -> bool:
        try:
            return bool(self._read(extent.start, extent.length, extent.holds))
        except DeviceError:
            return False

    def _read(self, block: int, count: int, sound: Test) -> bytes:
        data, flaws = self.disks.scrub(block, count, sound, self._mend)
        self.flaws += flaws
        return data


def _tell(flaw: Flaw, state: str) -> str:
    return f"The copy on {flaw.device}, from block {flaw.block}, {state}."


def _ranges(parts: list[Extent]) -> str:
    sound = gaps([Run(part.first, part.length) for part in parts], parts[0].first, parts[-1].end)
    bad = gaps(sound, parts[0].first, parts[-1].end)
    spans = ", ".join(f"{start * BLOCK} to {(start + n) * BLOCK - 1}" for start, n in bad[:20])
    return f"bytes {spans}{' and more' if len(bad) > 20 else ''} cannot be trusted"
