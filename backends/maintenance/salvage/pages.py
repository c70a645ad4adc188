"""Recovering the records that were in, or beneath, a damaged tree page. Every call blocks."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial

from backends.catalog.records import extent_of
from backends.errors import Damaged, DeviceError
from backends.maintenance.consistency import Finding
from backends.maintenance.damage_scan import DamageScan
from backends.maintenance.salvage import orphans
from backends.maintenance.salvage.reachable import Reachable
from backends.volume.page import BLOCK, NOWHERE, Node, block_of, matches
from backends.volume.reserve import PinnedRoot
from backends.volume.root import FIRST_BLOCK
from backends.volume.space.blockset import BlockSet
from backends.volume.space.runs import Run, each_block
from backends.volume.tree.walk import Page, in_order, read_block, walk

_FROM_PREVIOUS_COMMIT = Finding(
    "The last commit is damaged.",
    "Some records are taken from the commit before the last, which may be lost.",
)
_GUESSED = Finding(
    "A branch of the tree is lost.",
    "The records beneath a lost branch were found among their earlier versions, and the likeliest "
    "taken. A late change to a name, an attribute or an account may be undone.",
)


class PageSalvager:
    """Recovers the records of a tree's damaged pages.

    It prefers, in order: the corrected page, its children, unreferenced pages, the previous commit.
    """

    def __init__(self, scan: DamageScan, pinned: PinnedRoot) -> None:
        self.records: dict[bytes, bytes] = {}
        """The recovered records that the tree no longer leads to."""
        self.sources: list[Run] = []
        """The pages in which `records` were found."""
        self.findings: list[Finding] = []
        self.guessed: set[int] = set()
        """The files and contents with a record from a page that may be out of date."""
        self.rivalled: set[int] = set()
        """Those of them that were found in more than one credible state."""
        self._scan, self._pinned = scan, pinned
        self._disks, self._check_cancelled = scan.disks, scan.check_cancelled
        self._exact: dict[bytes, bytes | None] = {}
        """By pointer, each damaged page's original content, or None if that is not recovered."""
        self._unrecovered: set[bytes] = set()

    def run(self) -> None:
        while True:  # A page that is recovered may lead to another that is lost.
            walked = walk(self.read, self._pinned.root.tree)
            reachable = Reachable(self._disks, self._pinned, walked, self.read)
            sure = [self._surviving_children(gap) for gap in reachable.lost]
            searches = list(map(partial(self._search, reachable), reachable.lost, sure))
            if not any(self._exact.get(gap.pointer) for gap in reachable.lost):
                break
        self._unrecovered = {gap.pointer for gap in reachable.lost}
        for page in (page for pages in sure for page in pages):
            reachable.add(page)
        searchable = reachable.lost and self._pinned.free is not None
        leaves = self._orphan_leaves(reachable) if searchable else []
        for gap, pages, search in zip(reachable.lost, sure, searches, strict=True):
            pages = [page for page in leaves if page.low == gap.low] + pages
            if search:
                records, rivalled = search.best_guess()
                self._add(records, in_use=False)
                self.rivalled |= rivalled
                self.sources += search.sources
                self.findings += [_GUESSED] * bool(records)
            elif not pages and self._take(reachable.older_pages.values(), gap, reachable):
                self.findings.append(_FROM_PREVIOUS_COMMIT)
            self._take(pages, gap, reachable)

    def read(self, pointer: bytes) -> bytes:
        """Return a page, or its recovered content if it is damaged. Raise if there is neither."""
        if page := self._exact.get(pointer):
            return page
        with suppress(DeviceError):  # Retry once before treating the page as lost.
            return self._scan.reread_page(pointer)
        try:
            return read_block(self._disks, pointer)
        except Damaged:
            if pointer not in self._exact:
                self._recovered(pointer, _correct_one_bit(self._copies(block_of(pointer)), pointer))
            if page := self._exact[pointer]:
                return page
            raise

    def write_recovered(self) -> bool:
        """Rewrite the pages that were recovered exactly. Return True if all were written."""
        flaws = [
            flaw
            for at, page in self._exact.items()
            if page
            for flaw in self._disks.scrub(block_of(at), 1, partial(matches, at), True, page)[1]
        ]
        return all(flaw.mended for flaw in flaws)

    def require_no_new_losses(self, lost: list[Page]) -> None:
        if {page.pointer for page in lost} - self._unrecovered:
            raise DeviceError("More was lost during the repair, which has changed nothing.")

    def _recovered(self, pointer: bytes, page: bytes | None) -> None:
        self._exact[pointer] = page
        if page:
            what = f"The page of the tree in block {block_of(pointer)}"
            self.findings.append(Finding(f"{what} is damaged.", f"{what} is recovered exactly."))

    def _search(
        self, reachable: Reachable, gap: Page, sure: list[Page]
    ) -> orphans.BranchSearch | None:
        """Search free space for a lost branch's children, if the free list is unknown."""
        if self._pinned.free is not None or reachable.height_of(gap) == 0:
            return None
        older = reachable.older_pages.values()
        if any(page.depth == gap.depth == 0 and page.records for page in older) and not sure:
            return None  # The whole tree was one leaf.
        search = orphans.BranchSearch(
            reachable, gap, orphans.scan(reachable, gap, self._check_cancelled), sure
        )
        self._recovered(gap.pointer, search.exact_page(self._check_cancelled))
        return search

    def _surviving_children(self, lost: Page) -> list[Page]:
        """Return the pages that a damaged branch still points to. Checksums validate pointers."""
        starts, found = range(BLOCK - len(NOWHERE) + 1), []
        copies = self._copies(lost.run.start)
        for pointer in sorted({page[at : at + len(NOWHERE)] for page in copies for at in starts}):
            if FIRST_BLOCK <= block_of(pointer) < self._disks.blocks:
                pages = walk(self._scan.reread_page, pointer, lost.low, lost.high)
                found += [page for page in pages if isinstance(page.node, Node)]
        return found

    def _orphan_leaves(self, reachable: Reachable) -> list[Page]:
        """Return the leaves that fit a lost page, from blocks that are in use but unreachable."""
        found = []
        for block in each_block(reachable.unaccounted()):
            self._check_cancelled()
            for node in _nodes(self._scan.leaves_at(block)):
                for gap in reachable.lost:
                    if node.leaf and node.keys and in_order(node, gap.low, gap.high):
                        found.append(Page(block.to_bytes(8) + bytes(8), gap.low, gap.high, node))
        # A file's data can look like a leaf: it may be the image of another store.
        data = BlockSet()
        for record in (record for page in found for record in page.records):
            with suppress(Damaged):
                if extent := extent_of(*record):
                    data.add(extent.run)
        return [page for page in found if not data.count(page.run)]

    def _take(self, pages: Iterable[Page], gap: Page, reachable: Reachable) -> bool:
        """Take the pages' records that fall in the gap. Return True if there were any."""
        before = len(self.records)
        for page in pages:
            found = {key: value for key, value in page.records if gap.low <= key < gap.high}
            self._add(found, reachable.is_in_use(page.run))
            self.sources.append(page.run)
        return len(self.records) > before

    def _add(self, found: dict[bytes, bytes], in_use: bool) -> None:
        """A record is a guess unless its page is known to be in use, and no other page differs."""
        for key, value in found.items():
            if not in_use or self.records.get(key, value) != value:
                self.guessed.add(orphans.file_of(key, value) or 0)
            self.records[key] = value

    def _copies(self, block: int) -> list[bytes]:
        if not FIRST_BLOCK <= block < self._disks.blocks:
            return []
        return list(dict.fromkeys(self._disks.copies(block, 1)[0].values()))


def _correct_one_bit(copies: list[bytes], pointer: bytes) -> bytes | None:
    """Return the page with the one bit flipped that makes its 64-bit checksum match, or None."""
    for page in map(bytearray, copies):
        for at in range(BLOCK):
            found = page[at]
            for bit in range(8):
                page[at] = found ^ 1 << bit
                if matches(pointer, page):
                    return bytes(page)
            page[at] = found
    return None


def _nodes(copies: list[bytes]) -> Iterator[Node]:
    for page in copies:
        with suppress(Damaged):
            yield Node.decode(page)
