"""The readable part of a damaged tree, used to judge salvaged records. Every call blocks."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property, partial

from backends.catalog import keys, records
from backends.errors import Damaged, DeviceError
from backends.volume.mirror.disks import Disks
from backends.volume.page import Node
from backends.volume.reserve import PinnedRoot
from backends.volume.root import FIRST_BLOCK
from backends.volume.space.blockset import BlockSet
from backends.volume.space.extents import Extent
from backends.volume.space.runs import Run
from backends.volume.tree.btree import Record, Tree, prefix_end
from backends.volume.tree.walk import Page, read_block, walk

_CACHED_PAGES = 512


class Reachable:
    """The pages, blocks and file numbers that can still be reached from a damaged root."""

    def __init__(
        self,
        disks: Disks,
        pinned: PinnedRoot,
        pages: Iterable[Page],
        read: Callable[[bytes], bytes],
    ) -> None:
        """`pages` come from a walk of the tree, and `read` reads a page by its pointer."""
        self.disks, self.root = disks, pinned.root
        self.lost: list[Page] = []
        self.taken = BlockSet([*(pinned.free or ()), *pinned.retired])
        """The blocks that are accounted for."""
        self._unused = None if pinned.free is None else BlockSet(self.taken.runs())
        self._numbers = BlockSet()
        """The numbers of the files that have a name, and of the contents that have a file."""
        self._leaf_depth: int | None = None
        self._intact: dict[Extent, bool] = {}
        self._tree = Tree(
            pinned.root.tree, _CACHED_PAGES, lambda pointer: Node.decode(read(pointer))
        )
        for page in pages:
            self.add(page)
            if not isinstance(page.node, Node):
                self.lost.append(page)
            elif page.node.leaf:
                self._leaf_depth = page.depth

    def add(self, page: Page) -> None:
        self.taken.add(page.run)
        for key, value in page.records:
            with suppress(Damaged):
                if extent := records.extent_of(key, value):
                    self.taken.add(extent.run)
                elif key[:1] == keys.SLOTS:
                    self._numbers.add(Run(records.decode_slot(key, value).file, 1))
                elif records.is_header(key) and key[10:] == bytes(2):
                    self._numbers.add(Run(records.decode_header_start(value).content, 1))

    def unaccounted(self) -> Iterator[Run]:
        return self.taken.gaps(FIRST_BLOCK, self.disks.blocks)

    def is_in_use(self, run: Run) -> bool:
        """Return True if free space is known, and shows that the tree uses these blocks."""
        return self._unused is not None and not self._unused.count(run)

    def height_of(self, page: Page) -> int | None:
        """Return a page's height, which is 0 for a leaf, or None if no leaf is readable."""
        return None if self._leaf_depth is None else self._leaf_depth - page.depth

    @cached_property
    def older_pages(self) -> dict[bytes, Page]:
        """By pointer, the previous commit's sound pages whose keys overlap a lost page's."""

        def wanted(_: bytes, low: bytes, high: bytes) -> bool:
            return any(low < gap.high and gap.low < high for gap in self.lost)

        read = partial(read_block, self.disks)
        trees = {root.tree for root in self.disks.older_roots(self.root)}
        pages = (page for tree in trees for page in walk(read, tree, wanted=wanted))
        return {page.pointer: page for page in pages if isinstance(page.node, Node)}

    @cached_property
    def older_next_id(self) -> int:
        return max((root.next_id for root in self.disks.older_roots(self.root)), default=0)

    def get(self, key: bytes) -> bytes | None:
        self._tree.trim_cache()
        return self._tree.get(key) if self._covers(key) else None

    def refers_to(self, number: int) -> bool:
        return number == keys.ROOT or bool(self._numbers.count(Run(number, 1)))

    def agrees_with(self, key: bytes, value: bytes) -> bool:
        """Return True if a salvaged record is consistent with the reachable records."""
        if extent := records.extent_of(key, value):
            return not self.taken.count(extent.run) and self._is_intact(extent)
        if key[:1] == keys.SLOTS:
            slot = records.decode_slot(key, value)
            order = keys.order(slot.directory) + keys.number(slot.named)
            header = keys.header(slot.file) + bytes(2)
            has_file = slot.directory == keys.REGISTER or not self._lacks(header)
            return has_file and (not self._covers(order) or self.get(order) == key[9:])
        if key[:1] == keys.ORDER:
            return not self._lacks(keys.SLOTS + key[1:9] + value)
        if records.is_header(key) and self._covers(keys.SLOTS, prefix_end(keys.SLOTS)):
            return self.refers_to(int.from_bytes(key[1:9]))
        return True

    def data_in(self, found: Iterable[Record]) -> BlockSet:
        """Return the records' data blocks, which look like pages if a file is a store's image."""
        data = BlockSet()
        for record in found:
            with suppress(Damaged):
                if (extent := records.extent_of(*record)) and self._is_intact(extent):
                    data.add(extent.run)
        return data

    def _covers(self, low: bytes, high: bytes | None = None) -> bool:
        return not any(gap.low < (high or low + b"\0") and low < gap.high for gap in self.lost)

    def _lacks(self, key: bytes) -> bool:
        return self._covers(key) and self.get(key) is None

    def _is_intact(self, extent: Extent) -> bool:
        """Return True if the extent matches its checksums. A stale one is often overwritten."""
        if extent not in self._intact:
            self._intact[extent] = False
            with suppress(DeviceError):
                self._intact[extent] = bool(self.disks.read_extent(extent))
        return self._intact[extent]
