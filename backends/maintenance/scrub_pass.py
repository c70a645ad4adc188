"""One stretch of a scrub's reading. Every call blocks.

A pass reads the present tree, and then the snapshots from the newest. Of a snapshot it reads only
what the next newer tree does not share. So its place is just a tree and a key, and needs no memory.
"""

from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import structlog

from backends.errors import Damaged, DeviceError
from backends.volume.mirror.disks import Disks, Flaw, Test
from backends.volume.page import NOWHERE, Node
from backends.volume.root import Root
from backends.volume.scan.verify import page_reader, spoilt
from backends.volume.snapshot_table import Kept, read_table, read_used
from backends.volume.space.extents import Extent
from backends.volume.tree.btree import Record
from backends.volume.tree.walk import BEYOND_EVERY_KEY, ExtentFinder, Page, read_block, walk

log = structlog.get_logger()

PRESENT = 2**62
"""Later than the epoch of any snapshot."""

_BLOCKS = 512
"""A stretch ends once it has read so many."""


class Place(NamedTuple):
    tree: int
    """A snapshot's epoch, or `PRESENT`."""
    key: bytes


@dataclass
class Stretch:
    next: Place | None = None
    """None if the pass is over."""
    blocks: int = 0
    healed: int = 0
    faults: int = 0


class Sweep:
    def __init__(self, disks: Disks, root: Root, extent_of: ExtentFinder) -> None:
        """The blocks of the root and of its snapshots must not be reused meanwhile."""
        self._disks, self._root, self._extent_of = disks, root, extent_of
        self._snapshots: dict[int, Kept] = {}
        self._stretch = Stretch()
        self._nodes: dict[bytes, Node | None] = {}

    def read(self, place: Place) -> Stretch:
        """If no device answers this raises, and nothing is taken for a fault."""
        with suppress(Damaged):  # That is reported once, as a pass begins.
            table, _ = read_table(partial(read_block, self._disks), self._root)
            self._snapshots = {record.epoch: record for record in table}
        trees = {PRESENT: self._root.tree} | {n: each.tree for n, each in self._snapshots.items()}
        epochs = sorted(trees)
        # The snapshot that it had reached may have been removed since.
        if not (at := bisect_right(epochs, place.tree)):
            return self._stretch
        self._epoch = epoch = epochs[at - 1]
        self._newer = trees[epochs[at]] if at < len(epochs) else NOWHERE
        if not (key := place.key if epoch == place.tree else b""):
            self._read_what_leads_to(epoch)
        if stop := self._read_from(trees[epoch], key):
            self._stretch.next = Place(epoch, stop)
        elif at > 1:
            self._stretch.next = Place(epochs[at - 2], b"")
        return self._stretch

    def _read_what_leads_to(self, epoch: int) -> None:
        read = page_reader(self._fetch)
        if epoch == PRESENT:
            self._note(self._disks.scrub_roots(mend=True))
        try:
            if epoch == PRESENT:
                read_table(read, self._root)
            else:
                read_used(read, self._snapshots[epoch], self._root)
        except DeviceError as error:
            self._fault(error)

    def _read_from(self, tree: bytes, key: bytes) -> bytes | None:
        """Return the key to go on from, or None at the tree's end."""

        def wanted(pointer: bytes, low: bytes, high: bytes) -> bool:
            return key < high and all(pointer != newer for newer, _ in self._way_to(low))

        for page in walk(page_reader(self._fetch), tree, wanted=wanted):
            if isinstance(page.node, DeviceError):
                self._fault(page.node)
            stop = self._read_data(page, key)
            done_with = page.records or isinstance(page.node, DeviceError)
            if not stop and done_with and self._stretch.blocks >= _BLOCKS:
                stop = None if page.high == BEYOND_EVERY_KEY else page.high
            if stop:
                return stop
        return None

    def _read_data(self, page: Page, key: bytes) -> bytes | None:
        extents: list[Extent] = []
        room, stop = _BLOCKS - self._stretch.blocks, None
        for record in page.records:
            if extents and room <= 0:
                stop = record[0]
                break
            try:
                extent = self._extent_of(*record) if record[0] >= key else None
            except Damaged as error:
                self._fault(error)
                continue
            if extent and not self._is_shared(record):
                extents.append(extent)
                room -= extent.length
        for *_, cause in spoilt(self._fetch, extents):
            self._fault(cause)
        return stop

    def _is_shared(self, record: Record) -> bool:
        for _, node in self._way_to(record[0]):
            if node and node.leaf and (at := bisect_right(node.keys, record[0])):
                return (node.keys[at - 1], node.values[at - 1]) == record
        return False

    def _way_to(self, key: bytes) -> Iterator[tuple[bytes, Node | None]]:
        """The pages of the next newer tree, down to a key, or to one that cannot be read."""
        pointer = self._newer
        while pointer != NOWHERE:
            if pointer not in self._nodes:
                self._nodes[pointer] = None
                with suppress(DeviceError):
                    self._nodes[pointer] = Node.decode(read_block(self._disks, pointer))
            yield pointer, (node := self._nodes[pointer])
            if not node or node.leaf:
                return
            pointer = node.values[bisect_right(node.keys, key) - 1]

    def _fetch(self, block: int, count: int, sound: Test) -> bytes:
        data, flaws = self._disks.scrub(block, count, sound, mend=True)
        self._stretch.blocks += count
        self._note(flaws)
        return data

    def _note(self, flaws: list[Flaw]) -> None:
        serving = list(map(str, self._disks.roster.serving))
        for flaw in flaws:
            log.warning("the scrub has found a bad copy", **flaw._asdict())
            self._stretch.healed += flaw.mended
            self._stretch.faults += not flaw.mended and flaw.device in serving

    def _fault(self, cause: DeviceError) -> None:
        if not isinstance(cause, Damaged):
            self._disks.require_an_answer()
        snapshot = self._snapshots.get(self._epoch)
        where = f"the snapshot {snapshot.name}" if snapshot else "the present"
        log.error("the scrub has found damage", where=where, cause=str(cause))
        self._stretch.faults += 1
