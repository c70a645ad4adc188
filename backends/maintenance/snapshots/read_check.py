"""Whether data that has a snapshot's checksums, in blocks of its own, can still be read."""

from collections.abc import Sequence
from functools import partial

from backends.errors import Damaged
from backends.volume.space.extents import LONGEST_EXTENT, Extent
from backends.volume.volume import Volume, Wait

_AT_ONCE = 4 * LONGEST_EXTENT


class Soundness:
    """It remembers what it has read until told to `forget`."""

    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._verdicts: dict[Extent, bool] = {}
        self.forget = self._verdicts.clear

    def of(self, extents: Sequence[Extent], but_for: Sequence[Extent]) -> bool:
        """A step of an operation."""
        shared, unread, blocks = set(but_for), [], 0
        for extent in (extent for extent in extents if extent not in shared):
            if (sound := self._verdicts.get(extent)) is False:
                return False
            if sound is None and blocks < _AT_ONCE:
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
                    volume.disks.read(*window.run, window.holds)
            except Damaged:
                return False
            return True

        self._verdicts.update(await volume.io(lambda: {e: is_sound(e) for e in extents}))
