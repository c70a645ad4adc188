"""Getting back the records that lay in, or beneath, a damaged page. Every call blocks."""

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from backends.errors import Damaged, DeviceError
from backends.volume.btree import Record
from backends.volume.disks import Disks
from backends.volume.page import BLOCK, NOWHERE, Node, block_of, matches
from backends.volume.root import FIRST_BLOCK, Root
from backends.volume.space import Run
from backends.volume.walk import ExtentFinder, Page, in_order, read_block, walk


def read_or_correct(disks: Disks, pointer: bytes) -> bytes:
    """Read a page. If one bit of it is wrong, its 64-bit checksum says which."""
    try:
        return read_block(disks, pointer)
    except Damaged:
        page = bytearray(disks.read(block_of(pointer), 1, bool))
        for at in range(BLOCK):
            found = page[at]
            for bit in range(8):
                page[at] = found ^ 1 << bit
                if matches(pointer, bytes(page)):
                    return bytes(page)
            page[at] = found
        raise


def beneath(disks: Disks, lost: Page) -> list[Page]:
    """The pages that what remains of a branch still points to. A pointer proves itself."""
    found: list[Page] = []
    with suppress(DeviceError):
        remains = disks.read(block_of(lost.pointer), 1, bool)
        for pointer in {remains[at : at + len(NOWHERE)] for at in range(BLOCK - len(NOWHERE) + 1)}:
            if FIRST_BLOCK <= block_of(pointer) < disks.blocks:
                found += _sound(walk(partial(read_block, disks), pointer, lost.low, lost.high))
    return found


def strays(disks: Disks, runs: list[Run], lost: list[Page], extent_of: ExtentFinder) -> list[Page]:
    """The leaves, among blocks that are in use and that nothing reached, which fit a lost page."""
    found = []
    for block in (block for start, length in runs for block in range(start, start + length)):
        with suppress(DeviceError):
            node = Node.decode(disks.read(block, 1, bool))
            for page in lost:
                if node.leaf and node.keys and in_order(node, page.low, page.high):
                    found.append(Page(block.to_bytes(8) + bytes(8), page.low, page.high, node))
    # A file's data can look like a leaf: it may be the image of another store.
    data = data_of([record for page in found for record in page.records], extent_of)
    blocks = sorted(page.run.start for page in found)
    spans = (blocks[bisect_left(blocks, s) : bisect_left(blocks, s + n)] for s, n in data)
    impostors = {block for span in spans for block in span}
    return [page for page in found if page.run.start not in impostors]


def as_before(disks: Disks, older: Root, lost: list[Page]) -> list[Page]:
    """The leaves of the commit before, where they overlap a lost page."""
    pages = _sound(walk(partial(read_block, disks), older.tree))
    return [p for p in pages if any(p.low < gap.high and gap.low < p.high for gap in lost)]


def _sound(pages: Iterator[Page]) -> list[Page]:
    return [page for page in pages if isinstance(page.node, Node)]


def data_of(records: list[Record], extent_of: ExtentFinder) -> list[Run]:
    """The blocks of data that these records refer to, as far as they make sense."""
    runs = []
    for record in records:
        with suppress(Damaged):
            if extent := extent_of(*record):
                runs.append(extent.run)
    return runs
