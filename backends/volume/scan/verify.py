"""Reading all of a tree's data, to see that it is there. Every call blocks."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import starmap

from backends.errors import Damaged, DeviceError
from backends.volume.device import Buffer
from backends.volume.mirror.disks import Test
from backends.volume.page import BLOCK, NOWHERE, block_of, matches
from backends.volume.root import Root
from backends.volume.snapshot_table import Kept, read_table, read_used
from backends.volume.space.extents import WINDOW_BLOCKS, Extent
from backends.volume.space.runs import Run
from backends.volume.tree.walk import ExtentFinder, walk

Read = Callable[[int, int, Test], object]
"""Given a block, a count and a test, it raises `DeviceError` if no copy passes."""
Fetch = Callable[[int, int, Test], bytes]
"""The same, and it returns one that does."""

Seen = set[int]
"""The hashes of the pointers to pages that have been read, and of long extents that have."""

_STRETCH = 256


@dataclass
class Tally:
    """What was found in reading a tree."""

    pages: int = 0
    data: int = 0
    """The blocks of data that are sound."""
    faults: int = 0
    error: DeviceError | None = None
    """The first fault that was a failure to read, if any was, and else the first."""

    def count_fault(self, error: DeviceError) -> None:
        self.faults += 1
        if not self.error or isinstance(self.error, Damaged) > isinstance(error, Damaged):
            self.error = error


def read_root(
    fetch: Fetch, root: Root, extent_of: ExtentFinder, read_data: Read | None = None
) -> Tally:
    """Read a root's tree and data, and all that its snapshots have besides."""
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
    fetch: Fetch, record: Kept, root: Root, extent_of: ExtentFinder, sound: Seen
) -> str | None:
    """What is wrong with a snapshot, if anything. If nothing is, all of it joins `sound`."""

    def listed(block: int, count: int, test: Test) -> bytes:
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
    tally: Tally | None = None,
) -> Tally:
    """Read every page, and all the data that they refer to, but for what has been `seen`."""
    tally = tally or Tally()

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
        for _, part, cause in spoilt(read_data or fetch, extents):
            tally.data -= part.length
            tally.count_fault(cause)
    return tally


def page_reader(fetch: Fetch) -> Callable[[bytes], bytes]:
    return lambda pointer: fetch(block_of(pointer), 1, partial(matches, pointer))


def spoilt(read: Read, extents: list[Extent]) -> Iterator[tuple[int, Extent, DeviceError]]:
    """Each window that has no good copy, after the index of its extent and before the cause.

    Neighbours on the device are read together, since a medium is slow to start on each.
    """
    for stretch in _stretches(sorted(enumerate(extents), key=lambda each: each[1].start)):
        if len(stretch) > 1 and not _failure(read, [extent for _, extent in stretch]):
            continue
        for index, extent in stretch:
            if _failure(read, [extent]):
                parts = ((part, _failure(read, [part])) for part in extent.windows())
                yield from ((index, part, cause) for part, cause in parts if cause)


def _stretches(extents: Iterable[tuple[int, Extent]]) -> Iterator[list[tuple[int, Extent]]]:
    stretch: list[tuple[int, Extent]] = []
    start = end = 0
    for index, extent in extents:
        if stretch and (extent.start != end or end + extent.length - start > _STRETCH):
            yield stretch
            stretch = []
        start, end = start if stretch else extent.start, extent.start + extent.length
        stretch.append((index, extent))
    if stretch:
        yield stretch


def _failure(read: Read, extents: list[Extent]) -> DeviceError | None:
    start = extents[0].start

    def sound(data: Buffer) -> bool:
        view = memoryview(data)
        return all(e.holds(view[(e.start - start) * BLOCK :][: e.length * BLOCK]) for e in extents)

    try:
        read(start, sum(extents[-1].run) - start, sound)
    except DeviceError as error:
        return error
    return None
