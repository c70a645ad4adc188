"""The scanner, which reads every page and all data against their checksums. Every call blocks.

A scan reads the current tree, then the snapshots from newest to oldest. In a snapshot it skips what
the next newer tree shares. So a tree and a key are all that is needed to resume a scan.
"""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from itertools import starmap
from operator import attrgetter
from typing import NamedTuple

from backends.errors import Damaged, DeviceError
from backends.volume.device import Buffer
from backends.volume.mirror.disks import Validator
from backends.volume.page import BLOCK, NOWHERE, Node, block_of, matches
from backends.volume.root import Root
from backends.volume.snapshot_table import SnapshotRecord, read_table, read_used
from backends.volume.space.extents import Extent
from backends.volume.space.runs import Run, RunSet
from backends.volume.tree.walk import ExtentFinder, Page, walk

Read = Callable[[int, int, Validator], object]
"""Takes a block, a count and a validator, and raises `DeviceError` if no copy is valid."""
Fetch = Callable[[int, int, Validator], bytes]
"""Like `Read`, and returns a valid copy."""

_STEP_BLOCKS, _STEP_PAGES = 512, 64
"""A step ends at either limit. Its pages are held decoded, which takes far more than 4 KiB."""
_CACHED_PAGES = 16


class Position(NamedTuple):
    """A place in a scan: the newest tree that remains to be read, and the next key in it."""

    tree: int
    """A snapshot's epoch. The current tree's number is higher than any epoch."""
    key: bytes = b""


START = Position(2**62)


class Step(NamedTuple):
    """The pages and the windows of data that were read in one step, and where the next starts."""

    pages: list[Page]
    windows: list[Extent]
    next: Position

    @property
    def blocks(self) -> int:
        return len(self.pages) + sum(window.length for window in self.windows)


class _NewerPage(NamedTuple):
    """A page of the tree that was scanned last. `node` is None if it cannot be read."""

    pointer: bytes
    node: Node | None = None
    windows: frozenset[Extent] = frozenset()


class SnapshotRemoved(Exception):
    """Raised by `Scanner.fetch` to skip the rest of a snapshot whose blocks may now be reused."""


class Scanner(ABC):
    """One scan of a root. A subclass says how blocks are read, and what is done about a fault."""

    longest_read = 128
    """The most blocks of data that are read in one piece. All are read again if one is bad."""

    def __init__(self, root: Root, extent_of: ExtentFinder) -> None:
        self.snapshots: Sequence[SnapshotRecord] = ()
        """The table's records, oldest first. Any set here are scanned if the table is damaged."""
        self.snapshot: SnapshotRecord | None = None
        """The snapshot that is being read, if any."""
        self.block_list: RunSet | None = None
        """That snapshot's list of blocks, unless it is damaged or the scan resumed past it."""
        self.bad_pages: dict[bytes, DeviceError] = {}
        self._root, self._extent_of = root, extent_of
        self._newer = NOWHERE
        self._newer_page = lru_cache(_CACHED_PAGES)(self._decode_newer_page)

    @abstractmethod
    def fetch(self, block: int, count: int, is_valid: Validator) -> bytes:
        """Return a valid copy of the blocks, or raise `DeviceError`."""

    @abstractmethod
    def note_fault(self, error: DeviceError, part: Page | Extent | None = None) -> None:
        """Handle a bad page, window of data, or list. Raising ends the scan."""

    def read_data(self, block: int, count: int, is_valid: Validator) -> None:
        self.fetch(block, count, is_valid)

    def read_page(self, pointer: bytes) -> bytes:
        return page_reader(self.fetch)(pointer)

    def read_ahead(self, pointers: list[bytes]) -> None:  # noqa: B027
        """Prepare for `read_page` to be called with each of these pointers. It is optional."""

    def reread_page(self, pointer: bytes) -> bytes:
        """Return a page that the scan has already verified, for comparing an older tree with."""
        return self.read_page(pointer)

    def steps(self, start: Position = START) -> Iterator[Step]:
        """Scan from `start` to the end, yielding after every few MiB and after each tree."""
        read = self.read_page if start == START else self.reread_page
        try:
            self.snapshots, _ = read_table(read, self._root)
        except DeviceError as error:
            if start == START or not isinstance(error, Damaged):
                self.note_fault(error)
        for snapshot in None, *reversed(self.snapshots):
            self.snapshot = snapshot
            epoch = snapshot.epoch if snapshot else START.tree
            tree = snapshot.tree if snapshot else self._root.tree
            with suppress(SnapshotRemoved):
                if epoch <= start.tree:
                    yield from self._scan(tree, start if epoch == start.tree else Position(epoch))
                self._newer = tree
        self.snapshot = None

    def verify(self, windows: list[Extent]) -> None:
        """Read windows of data in block order. Adjacent ones are read together, which is faster."""
        for group in adjacent_groups(windows, self.longest_read):
            for window in group if self._read_error(group) else ():
                if error := self._read_error([window]):
                    self.note_fault(error, window)

    def _scan(self, tree: bytes, start: Position) -> Iterator[Step]:
        def wanted(pointer: bytes, low: bytes, high: bytes) -> bool:
            return start.key < high and all(pointer != new.pointer for new in self._newer_path(low))

        self.block_list = None
        if self.snapshot and not start.key:
            try:
                self.block_list, _ = read_used(self.read_page, self.snapshot, self._root)
            except DeviceError as error:
                self.note_fault(error)
        pages, windows, blocks = list[Page](), list[Extent](), 0
        for page in walk(self.read_page, tree, wanted=wanted):
            pages.append(page)
            blocks += 1
            if isinstance(page.node, DeviceError):
                self.bad_pages[page.pointer] = page.node
                self.note_fault(page.node, page)
            elif not (page.node.leaf or self.snapshot):  # A snapshot's pages are mostly skipped.
                self.read_ahead(page.node.values)
            for key, value in (record for record in page.records if record[0] >= start.key):
                if blocks >= _STEP_BLOCKS or len(pages) >= _STEP_PAGES:
                    self.verify(windows)
                    yield Step(pages, windows, Position(start.tree, key))
                    pages, windows, blocks = [], [], 0
                for window in self._unshared_windows(page, key, value):
                    windows.append(window)
                    blocks += window.length
        self.verify(windows)
        yield Step(pages, windows, Position(start.tree - 1))

    def _unshared_windows(self, page: Page, key: bytes, value: bytes) -> list[Extent]:
        """Return the windows of the record's data, less those that the newer tree has too."""
        try:
            if not (extent := self._extent_of(key, value)):
                return []
        except Damaged as error:
            self.note_fault(error, page)
            return []
        windows = extent.windows()
        for newer in self._newer_path(key) if self.snapshot else ():
            windows = [window for window in windows if window not in newer.windows]
        return windows

    def _newer_path(self, key: bytes) -> Iterator[_NewerPage]:
        """Yield the next newer tree's pages down to `key`, stopping at one that is unreadable."""
        pointer = self._newer
        while pointer != NOWHERE:
            yield (page := self._newer_page(pointer))
            if not page.node or page.node.leaf:
                return
            pointer = page.node.values[bisect_right(page.node.keys, key) - 1]

    def _decode_newer_page(self, pointer: bytes) -> _NewerPage:
        with suppress(DeviceError):
            if pointer not in self.bad_pages:
                node = Node.decode(self.reread_page(pointer))
                records = zip(node.keys, node.values, strict=True) if node.leaf else ()
                extents = filter(None, starmap(self._extent_of, records))
                return _NewerPage(pointer, node, frozenset(w for e in extents for w in e.windows()))
        return _NewerPage(pointer)

    def _read_error(self, windows: list[Extent]) -> DeviceError | None:
        try:
            self.read_data(*run_of(windows), partial(all_match, windows))
        except DeviceError as error:
            return error
        return None


class ReadStats(Scanner):
    """A scan that only counts valid data and faults. Make one with `read_root`."""

    def __init__(self, fetch: Fetch, root: Root, extent_of: ExtentFinder, read_data: Read) -> None:
        super().__init__(root, extent_of)
        self.data = self.faults = 0
        self.error: DeviceError | None = None
        """The first I/O error or, if there was none, the first `Damaged`."""
        self._fetch, self._read_data = fetch, read_data

    def fetch(self, block: int, count: int, is_valid: Validator) -> bytes:
        return self._fetch(block, count, is_valid)

    def read_data(self, block: int, count: int, is_valid: Validator) -> None:
        self._read_data(block, count, is_valid)
        self.data += count

    def note_fault(self, error: DeviceError, part: Page | Extent | None = None) -> None:
        self.faults += 1
        if not self.error or isinstance(self.error, Damaged) > isinstance(error, Damaged):
            self.error = error


def read_root(
    fetch: Fetch, root: Root, extent_of: ExtentFinder, read_data: Read | None = None
) -> ReadStats:
    """Scan a root and its snapshots, reading data with `read_data` if that is given."""
    stats = ReadStats(fetch, root, extent_of, read_data or fetch)
    for _ in stats.steps():
        pass
    return stats


def page_reader(fetch: Fetch) -> Callable[[bytes], bytes]:
    return lambda pointer: fetch(block_of(pointer), 1, partial(matches, pointer))


def run_of(group: list[Extent]) -> Run:
    return Run(group[0].start, sum(group[-1].run) - group[0].start)


def all_match(group: list[Extent], data: Buffer) -> bool:
    view, at = memoryview(data), 0
    return all(each.matches(view[at : (at := at + each.length * BLOCK)]) for each in group)


def adjacent_groups(windows: list[Extent], longest: int) -> Iterator[list[Extent]]:
    """Yield the windows in block order, in groups that can each be read in one piece."""
    return groups_in_order(sorted(windows, key=attrgetter("start")), longest)


def groups_in_order(extents: Iterable[Extent], longest: int) -> Iterator[list[Extent]]:
    """Group extents as they come, while they are adjacent on the device, up to `longest` blocks."""
    group, end = list[Extent](), -1
    for extent in extents:
        joins, end = extent.start == end, extent.start + extent.length
        if group and not (joins and end - group[0].start <= longest):
            yield group
            group = []
        group.append(extent)
    if group:
        yield group
