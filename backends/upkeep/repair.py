"""Saving what can be saved of a damaged store, in a new tree. Every call blocks.

Nothing that the old tree refers to is overwritten, so a repair that is cut short has done nothing.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from sortedcontainers import SortedList

from backends.catalog.records import extent_of
from backends.errors import DeviceError, StoreFull
from backends.upkeep import lost_pages
from backends.upkeep.check import Examination
from backends.upkeep.consistency import Finding
from backends.volume.btree import Record
from backends.volume.builder import build
from backends.volume.disks import Disks
from backends.volume.extents import Extent, checksums
from backends.volume.page import block_of, pointer_to
from backends.volume.room import Moment
from backends.volume.root import FIRST_BLOCK
from backends.volume.space import FreeSpace, Run, gaps
from backends.volume.walk import Page, read_block


class Repaired(NamedTuple):
    tree: bytes
    next_id: int
    repairs: list[str]


def repair(disks: Disks, seen: Moment, proceed: Callable[[], None]) -> Repaired:
    """Write a sound tree, for the caller to make the store's."""
    found, corrected = Examination(disks, seen, True, proceed), list[str]()
    records = dict(_records(found, partial(_read_page, disks, corrected)))
    records = _rescued(found, records) | records
    found.tree.load(sorted(records.items()))
    free = FreeSpace(gaps(found.used(), FIRST_BLOCK, disks.blocks))
    found.verify_data()
    _salvage_data(found)
    found.verify_records()

    def place(page: bytes) -> bytes:
        if not free.blocks:
            raise StoreFull("The store has no room for a new tree; raise its `size` to repair it.")
        [(block, _)] = free.allocate(1)
        disks.write(block, page)
        return pointer_to(block, page)

    tree = build(found.tree.encode(), place)
    repairs = [*corrected, *dict.fromkeys(finding.repair for finding in found.findings)]
    return Repaired(tree, found.tree.next_id, repairs or ["The tree has been rebuilt."])


def _read_page(disks: Disks, corrected: list[str], pointer: bytes) -> bytes:
    with suppress(DeviceError):  # A page is not given up for one failed read.
        return read_block(disks, pointer)
    page = lost_pages.read_or_correct(disks, pointer)
    corrected.append(f"The page of the tree in block {block_of(pointer)} is recovered exactly.")
    return page


def _records(found: Examination, read: Callable[[bytes], bytes]) -> Iterator[Record]:
    return (record for page in found.walk(read) for record in page.records)


def _rescued(found: Examination, reached: dict[bytes, bytes]) -> dict[bytes, bytes]:
    """The records of lost pages, from wherever they can still be had. The surest source wins."""
    disks, seen, lost = found.disks, found.seen, found.lost
    if not lost:
        return {}
    pages = [page for gap in lost for page in lost_pages.beneath(disks, gap)]
    if seen.free is not None:
        records = [*reached.items(), *(record for page in pages for record in page.records)]
        known = [*found.pages, *(page.run for page in pages), *seen.free, *seen.retired]
        unknown = gaps(known + lost_pages.data_of(records, extent_of), FIRST_BLOCK, disks.blocks)
        pages += lost_pages.strays(disks, unknown, lost, extent_of)
    bare = [gap for gap in lost if not any(gap.low <= page.low < gap.high for page in pages)]
    earlier = [
        p for root in disks.older_roots(seen.root) for p in lost_pages.as_before(disks, root, bare)
    ]
    found.pages += [page.run for page in pages + earlier]
    if dated := _within(earlier, bare):
        note = "Some records are taken from the commit before the last, which may be lost."
        found.findings.append(Finding("The last commit is damaged.", note))
    return dated | _within(pages, lost)


def _within(pages: list[Page], lost: list[Page]) -> dict[bytes, bytes]:
    records = (record for page in pages for record in page.records)
    return {key: value for key, value in records if any(g.low <= key < g.high for g in lost)}


def _salvage_data(found: Examination) -> None:
    """Keep damaged data as it now reads, with new checksums, and make holes of the unreadable.

    Blocks that two extents claim stay with the first whose checksum they match.
    """
    extents = found.tree.extents
    for content, bad in found.spoilt.items():
        good = [part for extent in extents[content] for part in extent.windows()]
        extents[content] = sorted(set(good) - set(bad))
    doubtful = {
        content: [piece for part in bad for piece in _as_found(found.disks, part)]
        for content, bad in found.spoilt.items()
    }
    unclaimed = _Unclaimed(gaps(found.pages, FIRST_BLOCK, found.disks.blocks))
    for content, own in extents.items():
        extents[content] = [extent for extent in own if unclaimed.claim(extent.run)]
        if extents[content] != own:
            found.spoilt[content] = sorted({*found.spoilt[content], *own} - {*extents[content]})
    for content, pieces in doubtful.items():
        extents[content] = sorted(extents[content] + [p for p in pieces if unclaimed.claim(p.run)])


def _as_found(disks: Disks, part: Extent) -> Iterator[Extent]:
    try:
        data = disks.read(part.start, part.length, bool)
    except DeviceError:
        for n in range(part.length if part.length > 1 else 0):
            yield from _as_found(disks, Extent(part.first + n, part.start + n, 1, b""))
    else:
        yield part._replace(sums=checksums(part.first, data))


class _Unclaimed:
    def __init__(self, runs: list[Run]) -> None:
        self._runs = SortedList(runs)

    def claim(self, run: Run) -> bool:
        """Take these blocks, unless one has been taken already."""
        at = self._runs.bisect_left((run.start + 1,)) - 1
        if at < 0 or sum(self._runs[at]) < sum(run):
            return False
        start, length = self._runs.pop(at)
        self._runs.update(gaps([run], start, start + length))
        return True
