"""Checking that a file's current data is readable, before a restore accepts it as unchanged."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby

from backends.errors import Damaged
from backends.volume.space.extents import LONGEST_EXTENT, Extent
from backends.volume.volume import Volume, Wait

_BATCH_BLOCKS = 4 * LONGEST_EXTENT


class ReadCheck:
    """Reads extents to verify their checksums, and caches the results until `clear` is called."""

    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._results: dict[Extent, bool] = {}
        self.clear = self._results.clear

    def verify(
        self, extents: Sequence[Extent], skip: Sequence[Extent], current: Callable[[], bool]
    ) -> bool:
        """Return True if every extent not in `skip` is sound. Call within `Volume.run`.

        `current` is an operation that returns True while the file still has these extents.
        """
        own = sorted(set(extents) - set(skip))
        if any(self._results.get(extent) is False for extent in own):
            return False
        if unread := [extent for extent in own if extent not in self._results]:
            raise Wait(partial(self._read_in_batches, unread, current))
        return True

    async def _read_in_batches(self, extents: list[Extent], current: Callable[[], bool]) -> None:
        for _, batch in groupby(extents, lambda extent: extent.first // _BATCH_BLOCKS):
            if not await self._volume.run(current):  # Its blocks may be another file's by now.
                return
            await self._read(list(batch))

    async def _read(self, extents: list[Extent]) -> None:
        volume = self._volume
        windows = {e: [w for w in e.windows() if not volume.unwritten(w.start)] for e in extents}

        def is_sound(extent: Extent) -> bool:
            try:
                for window in windows[extent]:
                    volume.disks.read(*window.run, window.matches)
            except Damaged:
                return False
            return True

        self._results.update(await volume.io(lambda: {e: is_sound(e) for e in extents}))
