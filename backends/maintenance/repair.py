"""Repair: writing what can be saved of a damaged store as a new tree. Every call blocks.

No sound block of the old tree is overwritten, so a repair can safely be interrupted.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from backends.errors import DeviceError, StoreFull
from backends.maintenance.check import SPACE_REBUILT, Checker
from backends.maintenance.fsck_db import FsckDb
from backends.maintenance.salvage.pages import PageSalvager
from backends.volume.mirror.disks import Disks
from backends.volume.page import pointer_to
from backends.volume.reserve import PinnedRoot
from backends.volume.root import FIRST_BLOCK
from backends.volume.space.blockset import BlockSet
from backends.volume.space.extents import Extent, checksums
from backends.volume.space.runs import FreeSpace, gaps
from backends.volume.tree.builder import amend, build


class RepairResult(NamedTuple):
    """The repaired tree's pointer and next file number, and a message for each repair made."""

    tree: bytes
    next_id: int
    repairs: list[str]
    lossy: bool
    """True if the repair dropped anything that an earlier copy of the store may still have."""


class PageAllocator:
    """Allocates blocks for new pages from outside the set `taken`, and adds them to that set."""

    def __init__(self, disks: Disks, taken: BlockSet, check_cancelled: Callable[[], None]) -> None:
        self._disks, self._taken, self._check_cancelled = disks, taken, check_cancelled
        self._free = FreeSpace(taken.gaps(FIRST_BLOCK, disks.blocks))

    def allocate(self) -> int:
        self._check_cancelled()
        if not self._free.blocks:
            raise StoreFull("The store has no room for a new tree; raise its `size` to repair it.")
        [run] = self._free.allocate(1)
        self._taken.add(run)
        return run.start

    def write(self, page: bytes) -> int:
        self._disks.write(block := self.allocate(), page)
        return block


def repair(
    disks: Disks,
    pinned: PinnedRoot,
    check_cancelled: Callable[[], None],
    taken: BlockSet,
    sharing: bool = False,
) -> RepairResult:
    """Write a sound tree and return it. The caller makes it the store's current tree.

    Blocks in `taken` are not written, and the blocks of the old and new trees are added to `taken`.
    With `sharing`, reuse the old tree's pages where possible, since snapshots keep them anyway.
    """
    salvage = PageSalvager(disks, pinned, check_cancelled)
    salvage.run()
    whole = salvage.write_recovered()
    with FsckDb.empty(pinned.root.next_id) as db:
        checker = Checker(disks, pinned, db, True, check_cancelled)
        reached = (record for page in checker.walk(salvage.read) for record in page.records)
        db.load(heapq.merge(reached, sorted(salvage.records.items())))
        salvage.require_no_new_losses(checker.lost)
        checker.verify_data()
        checker.count_as_pages(salvage.sources)
        for run in gaps(checker.unused(), FIRST_BLOCK, disks.blocks):
            taken.add(run)
        _salvage_data(checker)
        records = checker.verify_records()
        repairs = [finding.repair for finding in salvage.findings + checker.findings]
        repairs += sorted(
            f"{records.path(file)} was found in more than one state; see that it is the latest."
            for file in salvage.uncertain
            if db.header(file)
        )
        repairs = list(dict.fromkeys(repairs)) or [SPACE_REBUILT]
        if whole and not checker.findings:  # The old tree is sound again, so no space is needed.
            return RepairResult(pinned.root.tree, db.next_id, repairs, lossy=False)
        lossy = bool(checker.lost) or any(finding.path for finding in checker.findings)
        allocator, old = PageAllocator(disks, taken, check_cancelled), pinned.root.tree
        if sharing and whole and (new := amend(salvage.read, old, db.encode, allocator.allocate)):
            for block, page in new[1]:
                disks.write(block, page)
            return RepairResult(new[0], db.next_id, repairs, lossy)
        built = build(db.encode(), lambda page: pointer_to(allocator.write(page), page))
        return RepairResult(built, db.next_id, repairs, lossy)


def _salvage_data(checker: Checker) -> None:
    """Keep damaged data as it now reads, with new checksums. Unreadable blocks become holes.

    A block that two extents claim stays with the first whose checksum it matches.
    """
    db, taken = checker.db, BlockSet(checker.pages.runs())

    def claim(extent: Extent) -> bool:
        within = FIRST_BLOCK <= extent.start <= checker.disks.blocks - extent.length
        return within and not taken.count(extent.run) and not taken.add(extent.run)

    for content, bad in checker.corrupt.items():
        parts = {part for extent in db.extents(content) for part in extent.windows()}
        db.put_extents(content, sorted(parts - set(bad)))
    suspect = {
        content: [piece for part in bad for piece in _reread(checker.disks, part)]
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


def _reread(disks: Disks, part: Extent) -> Iterator[Extent]:
    try:
        data = disks.read(part.start, part.length, bool)
    except DeviceError:
        for n in range(part.length if part.length > 1 else 0):
            yield from _reread(disks, Extent(part.first + n, part.start + n, 1, b""))
    else:
        yield part._replace(sums=checksums(part.first, data))
