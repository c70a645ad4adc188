"""Making a compact copy of a root, without its snapshots, as a backup is. Every call blocks.

The copy is its data, its pages and its free list, in that order. The data is in the order of its
keys, which a change to one file does not disturb, so that restic can deduplicate it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count, starmap

from backends.catalog import keys
from backends.catalog.records import encode_extent, extent_of, in_one_run
from backends.errors import StoreFull
from backends.volume.device import Buffer
from backends.volume.mirror.disks import Disks
from backends.volume.page import BLOCK, block_of, pointer_to
from backends.volume.root import FIRST_BLOCK, Root
from backends.volume.scan.freelist import RUNS_PER_BLOCK, encode_free_list
from backends.volume.scan.scanner import all_match, groups_in_order, run_of
from backends.volume.space.extents import Extent
from backends.volume.space.runs import Run
from backends.volume.threads import Progress
from backends.volume.tree.btree import Record
from backends.volume.tree.builder import build
from backends.volume.tree.walk import sound_pages

LONGEST_GAP = 16
"""The most free blocks that a backup keeps between two files. `_Layout` says why."""
_MOST_READ_TOGETHER = 64
"""A limit on the blocks of small files that are read in one piece."""


class TooLong(StoreFull):
    """The copy has more blocks than the store that is to hold it."""


@dataclass(frozen=True)
class Compaction:
    """A copy of the root `old`. It keeps the gaps between files up to `longest_gap` blocks."""

    source: Disks
    old: Root
    progress: Progress
    longest_gap: int

    def send(self, empty: Root, send: Callable[[Buffer], None], with_data: bool = True) -> Root:
        """Send each block from `FIRST_BLOCK` on, and return the copy's root. Raise at damage.

        `empty` is the root of an empty store of the wanted size. Leaving out the data is a quick
        way to learn the root.
        """

        def require_room(end: int) -> None:
            if end >= empty.blocks:
                raise TooLong("The store is too full for a copy of it to fit; raise `size`.")

        def place(page: bytes) -> bytes:
            require_room(block := next(blocks))
            send(page)
            return pointer_to(block, page)

        data = _Layout(self.longest_gap)
        found = filter(None, starmap(extent_of, self._records(keys.FILES)))
        for extents in groups_in_order(found, _MOST_READ_TOGETHER):
            gap = sum(map(data.place, extents))  # Only the first of a group can follow a gap.
            require_room(data.end)
            if with_data:
                send(bytes(gap * BLOCK))
                self._send_data(extents, send)
        blocks = count(data.end)
        tree = build(_Layout(self.longest_gap).moved(self._records()), place)
        list_start = max(block_of(tree) + 1, FIRST_BLOCK)
        require_room(end := list_start + len(data.gaps) // RUNS_PER_BLOCK + 1)
        free = [*data.gaps, Run(end, empty.blocks - end)]
        free_list, pages = encode_free_list(free, list(range(list_start, end)))
        for _, page in pages:
            send(page)
        return empty._replace(next_id=self.old.next_id, tree=tree, free_list=free_list)

    def _records(self, prefix: bytes = b"") -> Iterator[Record]:
        for page in sound_pages(self.source, self.old.tree, prefix):
            self.progress.advance(0)
            yield from page.records

    def _send_data(self, extents: list[Extent], send: Callable[[Buffer], None]) -> None:
        """Send a group in one piece if the host has cached it and it is sound, else by extent."""
        is_valid = partial(all_match, extents)
        if len(extents) > 1 and (data := self.source.read_now(*run_of(extents), is_valid)):
            send(data)
        else:
            for extent in extents:
                send(self.source.read_extent(extent))


class _Layout:
    """Where a copy puts its data: each extent after the last, or after a short gap.

    Among small files restic cuts by offset, at the zeros that end them, so closing up a removed
    file's place would move every later cut. A copy therefore keeps the short gaps that the store
    has between consecutive files. Four blocks of data earn one of gap; disorder halves the credit.
    """

    def __init__(self, longest_gap: int) -> None:
        self.end, self.gaps = FIRST_BLOCK, list[Run]()
        self._longest_gap, self._source_end, self._credit = longest_gap, FIRST_BLOCK, 0

    def place(self, extent: Extent) -> int:
        """Place the next extent, and return the length of the gap before it."""
        gap = 0 if extent.first else extent.start - self._source_end
        if not 0 <= gap <= min(self._longest_gap, self._credit // 4):
            gap, self._credit = 0, self._credit // 2
        self.gaps += [Run(self.end, gap)] if gap else []
        self.end, self._source_end = self.end + gap + extent.length, extent.start + extent.length
        self._credit += extent.length - 4 * gap
        return gap

    def moved(self, records: Iterator[Record]) -> Iterator[Record]:
        """Place the records' extents, and yield the records as the copy has them."""
        for key, value in records:
            if key[:1] == keys.FILES:
                yield key, self._moved(key, value)
            elif key[:1] != keys.NAME_HINTS:  # A copy has no snapshots, so is in the first format.
                yield key, value

    def _moved(self, key: bytes, value: bytes) -> bytes:
        if not (extent := extent_of(key, value)):
            return in_one_run(key, value)
        self.place(extent)
        first, _, length, sums = extent
        return encode_extent(Extent(first, self.end - length, length, sums))
