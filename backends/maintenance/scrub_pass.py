"""The reading and healing done in one step of a scrub. Every call blocks.

A pass reads the current tree, then the snapshots from newest to oldest. In a snapshot it skips what
the next newer tree shares. So a tree and a key are all that is needed to resume a pass.
"""

from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import structlog

from backends.errors import Damaged, DeviceError
from backends.volume.mirror.disks import BadCopy, Disks, Validator
from backends.volume.page import NOWHERE, Node
from backends.volume.root import Root
from backends.volume.scan.verify import corrupt_extents, page_reader
from backends.volume.snapshot_table import SnapshotRecord, read_table, read_used
from backends.volume.space.extents import Extent
from backends.volume.tree.btree import Record
from backends.volume.tree.walk import BEYOND_EVERY_KEY, ExtentFinder, Page, read_block, walk

log = structlog.get_logger()

PRESENT = 2**62
"""The epoch that stands for the current tree. It is later than any snapshot's."""

_BLOCKS = 512
"""A step ends once it has read this many blocks."""


class Position(NamedTuple):
    """How far a pass has got: a tree, and the next key to read in it."""

    tree: int
    """A snapshot's epoch, or `PRESENT`."""
    key: bytes


@dataclass
class StepResult:
    """What one step read, healed and could not heal, and where the next step starts."""

    next: Position | None = None
    """None if the pass is over."""
    blocks: int = 0
    healed: int = 0
    faults: int = 0


class ScrubReader:
    """Performs one step of a pass. Make a new one for each step."""

    def __init__(self, disks: Disks, root: Root, extent_of: ExtentFinder) -> None:
        """The caller must keep the blocks of `root` and its snapshots from being reused."""
        self._disks, self._root, self._extent_of = disks, root, extent_of
        self._snapshots: dict[int, SnapshotRecord] = {}
        self._result = StepResult()
        self._nodes: dict[bytes, Node | None] = {}

    def read(self, position: Position) -> StepResult:
        """Read one step from `position`. If no device responds, raise and count no fault."""
        with suppress(Damaged):  # A damaged table is reported once, as a pass begins.
            table, _ = read_table(partial(read_block, self._disks), self._root)
            self._snapshots = {record.epoch: record for record in table}
        trees = {PRESENT: self._root.tree} | {n: each.tree for n, each in self._snapshots.items()}
        epochs = sorted(trees)
        # The snapshot that the pass had reached may have been removed since.
        if not (at := bisect_right(epochs, position.tree)):
            return self._result
        self._epoch = epoch = epochs[at - 1]
        self._newer = trees[epochs[at]] if at < len(epochs) else NOWHERE
        if not (key := position.key if epoch == position.tree else b""):
            self._read_roots_and_tables(epoch)
        if stop := self._read_from(trees[epoch], key):
            self._result.next = Position(epoch, stop)
        elif at > 1:
            self._result.next = Position(epochs[at - 2], b"")
        return self._result

    def _read_roots_and_tables(self, epoch: int) -> None:
        read = page_reader(self._fetch)
        if epoch == PRESENT:
            self._count_flaws(self._disks.scrub_roots(mend=True))
        try:
            if epoch == PRESENT:
                read_table(read, self._root)
            else:
                read_used(read, self._snapshots[epoch], self._root)
        except DeviceError as error:
            self._count_fault(error)

    def _read_from(self, tree: bytes, key: bytes) -> bytes | None:
        """Read a tree from `key`. Return the key to resume from, or None at the tree's end."""

        def wanted(pointer: bytes, low: bytes, high: bytes) -> bool:
            return key < high and all(pointer != newer for newer, _ in self._path_in_newer(low))

        for page in walk(page_reader(self._fetch), tree, wanted=wanted):
            if isinstance(page.node, DeviceError):
                self._count_fault(page.node)
            stop = self._read_data(page, key)
            done_with = page.records or isinstance(page.node, DeviceError)
            if not stop and done_with and self._result.blocks >= _BLOCKS:
                stop = None if page.high == BEYOND_EVERY_KEY else page.high
            if stop:
                return stop
        return None

    def _read_data(self, page: Page, key: bytes) -> bytes | None:
        extents: list[Extent] = []
        room, stop = _BLOCKS - self._result.blocks, None
        for record in page.records:
            if extents and room <= 0:
                stop = record[0]
                break
            try:
                extent = self._extent_of(*record) if record[0] >= key else None
            except Damaged as error:
                self._count_fault(error)
                continue
            if extent and not self._is_shared(record):
                extents.append(extent)
                room -= extent.length
        for *_, cause in corrupt_extents(self._fetch, extents):
            self._count_fault(cause)
        return stop

    def _is_shared(self, record: Record) -> bool:
        for _, node in self._path_in_newer(record[0]):
            if node and node.leaf and (at := bisect_right(node.keys, record[0])):
                return (node.keys[at - 1], node.values[at - 1]) == record
        return False

    def _path_in_newer(self, key: bytes) -> Iterator[tuple[bytes, Node | None]]:
        """Yield the next newer tree's pages down to `key`, stopping at one that is unreadable."""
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

    def _fetch(self, block: int, count: int, sound: Validator) -> bytes:
        data, flaws = self._disks.scrub(block, count, sound, mend=True)
        self._result.blocks += count
        self._count_flaws(flaws)
        return data

    def _count_flaws(self, flaws: list[BadCopy]) -> None:
        serving = list(map(str, self._disks.mirror.serving))
        for flaw in flaws:
            log.warning("the scrub has found a bad copy", **flaw._asdict())
            self._result.healed += flaw.mended
            self._result.faults += not flaw.mended and flaw.device in serving

    def _count_fault(self, cause: DeviceError) -> None:
        if not isinstance(cause, Damaged):
            self._disks.require_responsive()
        snapshot = self._snapshots.get(self._epoch)
        where = f"the snapshot {snapshot.name}" if snapshot else "the present"
        log.error("the scrub has found damage", where=where, cause=str(cause))
        self._result.faults += 1
