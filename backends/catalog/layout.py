"""A file's extents in the tree, read and changed a few windows at a time."""

from collections.abc import Iterable, Sequence
from functools import partial

from backends.catalog import keys
from backends.catalog.records import decode_extent, encode_extent
from backends.errors import DeviceError
from backends.volume.space.extents import WINDOW_BLOCKS, Extent, ExtentMap, count_runs
from backends.volume.space.runs import Run, RunSet
from backends.volume.tree.btree import Record, Tree, beyond
from backends.volume.volume import Volume

EVERY_WINDOW = Run(0, 2**48)

_FEW = 16
"""So few extents are read at once, when a file is opened."""
_GRAIN = 64
"""The others are read for this many windows at a time."""


class Layout:
    """Where a content's data was when it was opened. It learns that from the tree as it goes.

    So before the tree's record of some windows changes, the catalog has it `learn` them.
    """

    def __init__(self, volume: Volume, content: int) -> None:
        self.map = ExtentMap()
        self.undone = False
        """Set if a failed commit has taken back what it describes."""
        self._volume = volume
        self._content = content
        self._known = RunSet()

    @classmethod
    def opened(cls, volume: Volume, content: int) -> "Layout":
        """A step of an operation."""
        layout, prefix = cls(volume, content), keys.extents(content)
        records = volume.tree.scan(prefix, beyond(prefix), _FEW + 1)
        if len(records) <= _FEW:
            layout.map = ExtentMap(_decoded(records))
            layout._known.add(EVERY_WINDOW)
        return layout

    async def load(self, low: int, high: int) -> None:
        """Have `map` be right for windows `low` up to `high`."""
        if self._known.outside(Run(low, high - low)):
            low, high = low - low % _GRAIN, high + -high % _GRAIN
            await self._volume.run(partial(self.learn, Run(low, high - low)))
        self.require_valid()

    def learn(self, windows: Run) -> None:
        """The same, as a step of an operation."""
        for unknown in self._known.outside(windows):
            low, high = unknown.start, sum(unknown)
            found = ExtentMap(_around(self._volume.tree, self._content, low, high))
            self.map.replace(low, high, found.within(low, high))
            self._known.add(unknown)

    def needs(self, extent: Extent) -> bool:
        """Whether it has any of these blocks, whose windows it must have learnt."""
        low, high = extent.first // WINDOW_BLOCKS, -(-extent.end // WINDOW_BLOCKS)
        end = extent.start + extent.length
        return any(
            own.start < end and extent.start < sum(own.run) for own in self.map.within(low, high)
        )

    def require_valid(self) -> None:
        if self.undone:
            raise DeviceError("The file went back to its last commit while it was open.")


def splice(
    tree: Tree, content: int, changed: Iterable[Run], fresh: ExtentMap
) -> tuple[list[Extent], int]:
    """Put `fresh` in the changed windows. Return what was there, and the change in runs."""
    dropped, more_runs = [], 0
    for low, length in changed:
        old = _around(tree, content, low, low + length)
        spliced = ExtentMap(old)
        dropped += spliced.replace(low, low + length, fresh.within(low, low + length))
        new = spliced.joined()
        tree.replace(records_of(content, old), records_of(content, new))
        more_runs += count_runs(new) - count_runs(old)
    return dropped, more_runs


def records_of(content: int, extents: Sequence[Extent]) -> list[Record]:
    prefix = keys.extents(content)
    return [(prefix + keys.number(extent.first), encode_extent(extent)) for extent in extents]


def _around(tree: Tree, content: int, low: int, high: int) -> list[Extent]:
    """The extents that touch some windows, and at least one that does not on either side."""
    prefix = keys.extents(content)
    start, end = (prefix + keys.number(window * WINDOW_BLOCKS) for window in (low, high))
    before = tree.scan(prefix, start, 2, back=True)[::-1]
    return _decoded([*before, *tree.scan(start, end), *tree.scan(end, beyond(prefix), 1)])


def _decoded(records: list[Record]) -> list[Extent]:
    return [decode_extent(key, value) for key, value in records]
