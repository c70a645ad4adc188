"""Getting back the records that lay in, or beneath, a damaged page. Every call blocks."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from backends.catalog.records import extent_of
from backends.errors import Damaged, DeviceError
from backends.maintenance.consistency import Finding
from backends.maintenance.salvage import orphans
from backends.maintenance.salvage.reachable import Remains
from backends.volume.mirror.disks import Disks
from backends.volume.page import BLOCK, NOWHERE, Node, block_of, matches
from backends.volume.reserve import Moment
from backends.volume.root import FIRST_BLOCK
from backends.volume.space.blockset import BlockSet
from backends.volume.space.runs import Run, each_block
from backends.volume.tree.walk import Page, in_order, read_block, walk

_DATED = Finding(
    "The last commit is damaged.",
    "Some records are taken from the commit before the last, which may be lost.",
)
_GUESSED = Finding(
    "A branch of the tree is lost.",
    "The records beneath a lost branch were found among their earlier versions, and the likeliest "
    "taken. A late change to a name, an attribute or an account may be undone.",
)


class Rescue:
    """The surest source wins: the page itself, what it points to, what lies about, what was."""

    def __init__(self, disks: Disks, seen: Moment, proceed: Callable[[], None]) -> None:
        self.records: dict[bytes, bytes] = {}
        """Those that no page of the tree leads to any more."""
        self.sources: list[Run] = []
        """The pages that they were found in."""
        self.findings: list[Finding] = []
        self.uncertain: set[int] = set()
        """The files that were found in more than one credible state."""
        self._disks, self._seen, self._proceed = disks, seen, proceed
        self._exact: dict[bytes, bytes | None] = {}
        """The damaged pages, and what each held if that has been worked out."""
        self._given_up: set[bytes] | None = None

    def run(self) -> None:
        while True:  # A page that is recovered may lead to another that is lost.
            walked = walk(self.read, self._seen.root.tree)
            remains = Remains(self._disks, self._seen, walked, self.read)
            sure = [self._beneath(gap) for gap in remains.lost]
            searches = list(map(partial(self._search, remains), remains.lost, sure))
            if not any(self._exact.get(gap.pointer) for gap in remains.lost):
                break
        self._given_up = {gap.pointer for gap in remains.lost}
        for page in (page for pages in sure for page in pages):
            remains.add(page)
        about = self._in_use(remains) if remains.lost and self._seen.free is not None else []
        for gap, pages, search in zip(remains.lost, sure, searches, strict=True):
            pages = [page for page in about if page.low == gap.low] + pages
            if search:
                records, uncertain = search.likeliest()
                self.records |= records
                self.uncertain |= uncertain
                self.sources += search.sources
                self.findings += [_GUESSED] * bool(records)
            elif not pages and self._take(list(remains.older_pages.values()), gap):
                self.findings.append(_DATED)
            self._take(pages, gap)

    def read(self, pointer: bytes) -> bytes:
        """A page, as it is or as it has been worked out to have been."""
        self._proceed()
        if page := self._exact.get(pointer):
            return page
        with suppress(DeviceError):  # A page is not given up for one failed read.
            return read_block(self._disks, pointer)
        try:
            return read_block(self._disks, pointer)
        except Damaged:
            if pointer not in self._exact:
                self._recovered(pointer, _corrected(self._copies(block_of(pointer)), pointer))
            if page := self._exact[pointer]:
                return page
            raise

    def put_back(self) -> bool:
        """Rewrite the pages that were recovered exactly. Say whether the devices now have them."""
        flaws = [
            flaw
            for at, page in self._exact.items()
            if page
            for flaw in self._disks.scrub(block_of(at), 1, partial(matches, at), True, page)[1]
        ]
        return all(flaw.mended for flaw in flaws)

    def require_no_more_lost(self, lost: list[Page]) -> None:
        if self._given_up is not None and {page.pointer for page in lost} - self._given_up:
            raise DeviceError("More was lost during the repair, which has changed nothing.")

    def _recovered(self, pointer: bytes, page: bytes | None) -> None:
        self._exact[pointer] = page
        what = f"The page of the tree in block {block_of(pointer)}"
        self.findings += [Finding(f"{what} is damaged.", f"{what} is recovered exactly.")] * bool(
            page
        )

    def _search(self, remains: Remains, gap: Page, sure: list[Page]) -> orphans.Search | None:
        """Look through free space, if it is not known which blocks are in use."""
        if self._seen.free is not None or remains.height_of(gap) == 0:
            return None
        older = remains.older_pages.values()
        if any(page.depth == gap.depth == 0 and page.records for page in older) and not sure:
            return None  # The whole tree was one leaf.
        search = orphans.Search(remains, gap, orphans.scan(remains, gap, self._proceed), sure)
        self._recovered(gap.pointer, search.exact_page(self._proceed))
        return search

    def _beneath(self, lost: Page) -> list[Page]:
        """The pages that what is left of a branch still points to. A pointer proves itself."""
        starts, found = range(BLOCK - len(NOWHERE) + 1), []
        copies = self._copies(lost.run.start)
        for pointer in sorted({page[at : at + len(NOWHERE)] for page in copies for at in starts}):
            if FIRST_BLOCK <= block_of(pointer) < self._disks.blocks:
                pages = walk(partial(read_block, self._disks), pointer, lost.low, lost.high)
                found += [page for page in pages if isinstance(page.node, Node)]
        return found

    def _in_use(self, remains: Remains) -> list[Page]:
        """The leaves that fit a lost page, among blocks that are in use and were not reached."""
        found = []
        for block in each_block(remains.unknown()):
            self._proceed()
            for node in _nodes(self._copies(block)):
                for gap in remains.lost:
                    if node.leaf and node.keys and in_order(node, gap.low, gap.high):
                        found.append(Page(block.to_bytes(8) + bytes(8), gap.low, gap.high, node))
        # A file's data can look like a leaf: it may be the image of another store.
        data = BlockSet()
        for record in (record for page in found for record in page.records):
            with suppress(Damaged):
                if extent := extent_of(*record):
                    data.add(extent.run)
        return [page for page in found if not data.count(page.run)]

    def _take(self, pages: list[Page], gap: Page) -> bool:
        found = {k: v for page in pages for k, v in page.records if gap.low <= k < gap.high}
        self.records |= found
        self.sources += [page.run for page in pages]
        return bool(found)

    def _copies(self, block: int) -> list[bytes]:
        if not FIRST_BLOCK <= block < self._disks.blocks:
            return []
        return list(dict.fromkeys(self._disks.copies(block, 1)[0].values()))


def _corrected(copies: list[bytes], pointer: bytes) -> bytes | None:
    """If one bit of a page is wrong, its 64-bit checksum says which."""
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
