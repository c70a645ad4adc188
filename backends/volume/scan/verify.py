"""Verifying a tree by reading all its pages and data against their checksums. Every call blocks."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import starmap

from backends.errors import Damaged, DeviceError
from backends.volume.device import Buffer
from backends.volume.mirror.disks import Validator
from backends.volume.page import BLOCK, NOWHERE, block_of, matches
from backends.volume.root import Root
from backends.volume.snapshot_table import SnapshotRecord, read_table, read_used
from backends.volume.space.extents import WINDOW_BLOCKS, Extent
from backends.volume.space.runs import Run
from backends.volume.tree.walk import ExtentFinder, walk

Read = Callable[[int, int, Validator], object]
"""Takes a block, a count and a validator, and raises `DeviceError` if no copy is valid."""
Fetch = Callable[[int, int, Validator], bytes]
"""Like `Read`, and returns a valid copy."""

Seen = set[int]
"""The hashes of the page pointers and long extents that have already been read."""

_GROUP_BLOCKS = 256


@dataclass
class ReadStats:
    """The counts of pages, data and faults found in reading a tree."""

    pages: int = 0
    data: int = 0
    """The number of valid data blocks."""
    faults: int = 0
    error: DeviceError | None = None
    """The first I/O error or, if there was none, the first `Damaged`."""

    def count_fault(self, error: DeviceError) -> None:
        self.faults += 1
        if not self.error or isinstance(self.error, Damaged) > isinstance(error, Damaged):
            self.error = error


def read_root(
    fetch: Fetch, root: Root, extent_of: ExtentFinder, read_data: Read | None = None
) -> ReadStats:
    """Read a root's tree and data, and whatever else its snapshots refer to."""
    if root.snapshots == NOWHERE:
        return read_tree(fetch, root.tree, extent_of, read_data)
    seen, read = Seen(), page_reader(fetch)
    tally = read_tree(fetch, root.tree, extent_of, read_data, seen)
    try:
        records, _ = read_table(read, root)
    except DeviceError as error:
        tally.count_fault(error)
        return tally
    for record in records:
        read_tree(fetch, record.tree, extent_of, read_data, seen, tally)
        try:
            read_used(read, record, root)
        except DeviceError as error:
            tally.count_fault(error)
    return tally


def flaw_in_snapshot(
    fetch: Fetch, record: SnapshotRecord, root: Root, extent_of: ExtentFinder, sound: Seen
) -> str | None:
    """Return a message if the snapshot is damaged. Otherwise add what was read to `sound`."""

    def listed(block: int, count: int, test: Validator) -> bytes:
        if used.outside(Run(block, count)):
            unlisted.append(block)
        return fetch(block, count, test)

    try:
        used, _ = read_used(page_reader(fetch), record, root)
    except DeviceError:
        return "The list of its blocks is damaged."
    unlisted, seen = list[int](), sound.copy()
    if read_tree(listed, record.tree, extent_of, seen=seen).faults:
        return "Some of it cannot be read."
    if unlisted:
        return "Some of its blocks are missing from its list, and so may be reused."
    sound |= seen
    return None


def read_tree(
    fetch: Fetch,
    tree: bytes,
    extent_of: ExtentFinder,
    read_data: Read | None = None,
    seen: Seen | None = None,
    tally: ReadStats | None = None,
) -> ReadStats:
    """Read every page and all the data that the pages refer to, skipping what is in `seen`."""
    tally = tally or ReadStats()

    def is_new(what: Hashable) -> bool:
        if seen is None:
            return True
        before = len(seen)
        seen.add(hash(what))
        return len(seen) > before

    for page in walk(page_reader(fetch), tree, wanted=lambda pointer, *_: is_new(pointer)):
        try:
            if isinstance(page.node, DeviceError):
                raise page.node
            extents = list(filter(None, starmap(extent_of, page.records)))
        except DeviceError as error:
            tally.count_fault(error)
            continue
        extents = [e for e in extents if e.length <= WINDOW_BLOCKS or is_new(e)]
        tally.pages += 1
        tally.data += sum(extent.length for extent in extents)
        for _, part, cause in corrupt_extents(read_data or fetch, extents):
            tally.data -= part.length
            tally.count_fault(cause)
    return tally


def page_reader(fetch: Fetch) -> Callable[[bytes], bytes]:
    return lambda pointer: fetch(block_of(pointer), 1, partial(matches, pointer))


def corrupt_extents(read: Read, extents: list[Extent]) -> Iterator[tuple[int, Extent, DeviceError]]:
    """Yield (index of the extent, window, error) for each window that has no good copy.

    Extents that are adjacent on the device are read together, since each read is slow to start.
    """
    for group in _adjacent_groups(sorted(enumerate(extents), key=lambda each: each[1].start)):
        if len(group) > 1 and not _read_error(read, [extent for _, extent in group]):
            continue
        for index, extent in group:
            if _read_error(read, [extent]):
                parts = ((part, _read_error(read, [part])) for part in extent.windows())
                yield from ((index, part, cause) for part, cause in parts if cause)


def _adjacent_groups(extents: Iterable[tuple[int, Extent]]) -> Iterator[list[tuple[int, Extent]]]:
    group: list[tuple[int, Extent]] = []
    start = end = 0
    for index, extent in extents:
        if group and (extent.start != end or end + extent.length - start > _GROUP_BLOCKS):
            yield group
            group = []
        start, end = start if group else extent.start, extent.start + extent.length
        group.append((index, extent))
    if group:
        yield group


def _read_error(read: Read, extents: list[Extent]) -> DeviceError | None:
    start = extents[0].start

    def sound(data: Buffer) -> bool:
        view = memoryview(data)
        return all(
            e.matches(view[(e.start - start) * BLOCK :][: e.length * BLOCK]) for e in extents
        )

    try:
        read(start, sum(extents[-1].run) - start, sound)
    except DeviceError as error:
        return error
    return None
