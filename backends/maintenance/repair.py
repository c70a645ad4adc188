"""Saving what can be saved of a damaged store, in a new tree. Every call blocks.

Nothing sound that the old tree refers to is overwritten, so a repair can be cut short.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from backends.errors import DeviceError, StoreFull
from backends.maintenance.check import SPACE_REBUILT, Examination
from backends.maintenance.fsck_db import LoadedTree
from backends.maintenance.salvage.pages import Rescue
from backends.volume.mirror.disks import Disks
from backends.volume.page import pointer_to
from backends.volume.reserve import Moment
from backends.volume.root import FIRST_BLOCK
from backends.volume.space.blockset import BlockSet
from backends.volume.space.extents import Extent, checksums
from backends.volume.space.runs import FreeSpace, gaps
from backends.volume.tree.builder import amend, build


class Repaired(NamedTuple):
    tree: bytes
    next_id: int
    repairs: list[str]
    lossy: bool
    """Whether anything was given up that a copy made earlier may still have."""


class Placing:
    """Gives out blocks that are not `taken`, and adds them to that."""

    def __init__(self, disks: Disks, taken: BlockSet, proceed: Callable[[], None]) -> None:
        self._disks, self._taken, self._proceed = disks, taken, proceed
        self._free = FreeSpace(taken.gaps(FIRST_BLOCK, disks.blocks))

    def take(self) -> int:
        self._proceed()
        if not self._free.blocks:
            raise StoreFull("The store has no room for a new tree; raise its `size` to repair it.")
        [run] = self._free.allocate(1)
        self._taken.add(run)
        return run.start

    def write(self, page: bytes) -> int:
        self._disks.write(block := self.take(), page)
        return block


def repair(
    disks: Disks, seen: Moment, proceed: Callable[[], None], taken: BlockSet, sharing: bool = False
) -> Repaired:
    """Write a sound tree, for the caller to make the store's.

    It avoids the blocks that are `taken`, and adds to those all that either tree uses. With
    `sharing`, it keeps the old tree's pages where it can, since snapshots would keep them anyway.
    """
    rescue = Rescue(disks, seen, proceed)
    rescue.run()
    whole = rescue.put_back()
    with LoadedTree.empty(seen.root.next_id) as tree:
        found = Examination(disks, seen, tree, True, proceed)
        reached = (record for page in found.walk(rescue.read) for record in page.records)
        tree.load(heapq.merge(reached, sorted(rescue.records.items())))
        rescue.require_no_more_lost(found.lost)
        found.verify_data()
        found.set_aside(rescue.sources)
        for run in gaps(found.unused(), FIRST_BLOCK, disks.blocks):
            taken.add(run)
        _salvage_data(found)
        records = found.verify_records()
        repairs = [finding.repair for finding in rescue.findings + found.findings]
        repairs += sorted(
            f"{records.path(file)} was found in more than one state; see that it is the latest."
            for file in rescue.uncertain
            if tree.header(file)
        )
        repairs = list(dict.fromkeys(repairs)) or [SPACE_REBUILT]
        if whole and not found.findings:  # That needs no room.
            return Repaired(seen.root.tree, tree.next_id, repairs, lossy=False)
        lossy = bool(found.lost) or any(finding.path for finding in found.findings)
        placing, old = Placing(disks, taken, proceed), seen.root.tree
        if sharing and whole and (new := amend(rescue.read, old, tree.encode, placing.take)):
            for block, page in new[1]:
                disks.write(block, page)
            return Repaired(new[0], tree.next_id, repairs, lossy)
        built = build(tree.encode(), lambda page: pointer_to(placing.write(page), page))
        return Repaired(built, tree.next_id, repairs, lossy)


def _salvage_data(found: Examination) -> None:
    """Keep damaged data as it now reads, with new checksums, and make holes of the unreadable.

    Blocks that two extents claim stay with the first whose checksum they match.
    """
    tree, taken = found.tree, BlockSet(found.pages.runs())

    def claim(extent: Extent) -> bool:
        within = FIRST_BLOCK <= extent.start <= found.disks.blocks - extent.length
        return within and not taken.count(extent.run) and not taken.add(extent.run)

    for content, bad in found.spoilt.items():
        parts = {part for extent in tree.extents(content) for part in extent.windows()}
        tree.put_extents(content, sorted(parts - set(bad)))
    doubtful = {
        content: [piece for part in bad for piece in _as_found(found.disks, part)]
        for content, bad in found.spoilt.items()
    }
    clashes = defaultdict(list)
    for content, extent in tree.every_extent():
        if not claim(extent):
            clashes[content].append(extent)
    for content, lost in clashes.items():
        tree.put_extents(content, sorted(set(tree.extents(content)) - set(lost)))
        found.spoilt[content] = sorted({*found.spoilt[content], *lost})
    for content, pieces in doubtful.items():
        tree.put_extents(content, tree.extents(content) + list(filter(claim, pieces)))


def _as_found(disks: Disks, part: Extent) -> Iterator[Extent]:
    try:
        data = disks.read(part.start, part.length, bool)
    except DeviceError:
        for n in range(part.length if part.length > 1 else 0):
            yield from _as_found(disks, Extent(part.first + n, part.start + n, 1, b""))
    else:
        yield part._replace(sums=checksums(part.first, data))
