"""Reads and changes a file's extent records, a few windows (64 KiB pieces) at a time."""

from collections.abc import Iterable, Sequence
from functools import partial

from backends.catalog import keys
from backends.catalog.records import decode_extent, encode_extent
from backends.errors import DeviceError
from backends.volume.space.extents import WINDOW_BLOCKS, Extent, ExtentMap, count_runs
from backends.volume.space.runs import Run, RunSet
from backends.volume.tree.btree import Record, Tree, prefix_end
from backends.volume.volume import Volume

EVERY_WINDOW = Run(0, 2**48)

_MAX_EAGER_EXTENTS = 16
"""A file with at most this many extents has them all loaded when it is opened."""
_WINDOWS_PER_LOAD = 64
"""Other files' extents are loaded for this many windows at a time."""


class Layout:
    """An open file's extents as they were when it was opened, loaded from the tree on demand.

    To keep that view, the catalog calls `load_now` for any windows whose records it will change.
    """

    def __init__(self, volume: Volume, content: int) -> None:
        self.map = ExtentMap()
        self.rolled_back = False
        """True if a failed commit has rolled back the data that this layout describes."""
        self._volume = volume
        self._content = content
        self._loaded = RunSet()

    @classmethod
    def opened(cls, volume: Volume, content: int) -> "Layout":
        """Return the layout of a file that is being opened. Call it inside an operation."""
        layout = cls(volume, content)
        records = volume.tree.with_prefix(keys.extents(content), _MAX_EAGER_EXTENTS + 1)
        if len(records) <= _MAX_EAGER_EXTENTS:
            layout.map = ExtentMap(_decoded(records))
            layout._loaded.add(EVERY_WINDOW)
        return layout

    async def load(self, low: int, high: int, ahead_to: int = 0) -> None:
        """Load the extents of windows `low` up to `high` into `map`.

        If that needs a search of the tree, the same search goes on to window `ahead_to`.
        """
        if self._loaded.outside(Run(low, high - low)):
            high = max(high, ahead_to)
            low, high = low - low % _WINDOWS_PER_LOAD, high + -high % _WINDOWS_PER_LOAD
            await self._volume.run(partial(self.load_now, Run(low, high - low)))
        self.require_valid()

    def load_now(self, windows: Run) -> None:
        """Load the extents of these windows into `map`. Call it inside an operation."""
        for unknown in self._loaded.outside(windows):
            low, high = unknown.start, sum(unknown)
            found = ExtentMap(_extents_around(self._volume.tree, self._content, low, high))
            self.map.replace(low, high, found.within(low, high))
            self._loaded.add(unknown)

    def uses_blocks_of(self, extent: Extent) -> bool:
        """Return True if the layout uses any block of `extent`, whose windows must be loaded."""
        low, high = extent.first // WINDOW_BLOCKS, -(-extent.end // WINDOW_BLOCKS)
        end = extent.start + extent.length
        return any(
            own.start < end and extent.start < sum(own.run) for own in self.map.within(low, high)
        )

    def require_valid(self) -> None:
        if self.rolled_back:
            raise DeviceError("The file went back to its last commit while it was open.")


def splice(
    tree: Tree, content: int, changed: Iterable[Run], fresh: ExtentMap
) -> tuple[list[Extent], int]:
    """Store `fresh` in the changed windows. Return the old extents, and the change in run count."""
    dropped, more_runs = [], 0
    for low, length in changed:
        old = _extents_around(tree, content, low, low + length)
        spliced = ExtentMap(old)
        dropped += spliced.replace(low, low + length, fresh.within(low, low + length))
        new = spliced.joined()
        tree.replace(records_of(content, old), records_of(content, new))
        more_runs += count_runs(new) - count_runs(old)
    return dropped, more_runs


def records_of(content: int, extents: Sequence[Extent]) -> list[Record]:
    prefix = keys.extents(content)
    return [(prefix + keys.number(extent.first), encode_extent(extent)) for extent in extents]


def _extents_around(tree: Tree, content: int, low: int, high: int) -> list[Extent]:
    """Return the extents that overlap these windows, and at least one neighbour on each side."""
    prefix = keys.extents(content)
    start, end = (prefix + keys.number(window * WINDOW_BLOCKS) for window in (low, high))
    before = tree.scan(prefix, start, 2, back=True)[::-1]
    return _decoded([*before, *tree.scan(start, end), *tree.scan(end, prefix_end(prefix), 1)])


def _decoded(records: list[Record]) -> list[Extent]:
    return [decode_extent(key, value) for key, value in records]
