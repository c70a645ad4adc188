"""Checking that a file's current data is readable, before a restore accepts it as unchanged."""

from collections.abc import Sequence
from functools import partial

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

    def verify(self, extents: Sequence[Extent], skip: Sequence[Extent]) -> bool:
        """Return True if every extent not in `skip` is sound. Call within `Volume.run`."""
        shared, unread, blocks = set(skip), [], 0
        for extent in (extent for extent in extents if extent not in shared):
            if (sound := self._results.get(extent)) is False:
                return False
            if sound is None and blocks < _BATCH_BLOCKS:
                unread.append(extent)
                blocks += extent.length
        if unread:
            raise Wait(partial(self._read, unread))
        return True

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
