"""Fetching and verifying a file's data, with a cache for small pieces."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Sequence, Sized

from backends.devices import Buffer
from backends.volume.page import BLOCK
from backends.volume.space.extents import WINDOW, WINDOW_BLOCKS, Extent, ExtentMap
from backends.volume.volume import Volume

BULK = 16 * WINDOW
_CROWD, _THRONG = 16, 256
_BUFFERS = 48 * 2**20
"""For all readers and writers together."""


class Contents:
    """A piece is cached under its place and checksum, so a stale one can never be found."""

    def __init__(self, volume: Volume, cache: int, openings: Sized) -> None:
        self.volume = volume
        self._openings = openings
        self._cache: OrderedDict[tuple[int, bytes], bytes] = OrderedDict()
        self._room = cache
        self._buffers: OrderedDict[Callable[[], None], int] = OrderedDict()
        self._buffered = 0

    @property
    def bulk(self) -> int:
        """How much one opening should move at a time: less when there are many."""
        count = len(self._openings)
        return BULK if count <= _CROWD else 2 * WINDOW if count <= _THRONG else WINDOW

    def buffering(self, shed: Callable[[], None], size: int) -> None:
        """Note what an opening now buffers. Those used longest ago may have to `shed`."""
        self._buffered += size - self._buffers.pop(shed, 0)
        if size:
            self._buffers[shed] = size
            while self._buffered > _BUFFERS and len(self._buffers) > 1:
                next(iter(self._buffers))()

    def remember(self, extent: Extent, data: bytes) -> None:
        key = extent.start, extent.sums
        if extent.length <= WINDOW_BLOCKS and key not in self._cache:
            self._cache[key] = data
            self._room -= len(data)
            while self._room < 0:
                self._room += len(self._cache.popitem(last=False)[1])

    def fetch(
        self, extents: ExtentMap, low: int, high: int, size: int
    ) -> Buffer | asyncio.Future[Buffer]:
        """Windows from `low` of a file of `size` bytes: at once, if they are in memory.

        They stop at `high`, or sooner at the end of a long extent, which spares joining two.
        """
        parts = extents.within(low, high)
        if len(parts) > 1 and parts[0].length > WINDOW_BLOCKS and not parts[0].end % WINDOW_BLOCKS:
            parts, high = parts[:1], parts[0].end // WINDOW_BLOCKS
        if self.volume.staging:
            parts = [piece for part in parts for piece in self._pieces(part)]
        base, length = low * WINDOW, min(high * WINDOW, size) - low * WINDOW
        held = [self._in_memory(part) for part in parts]
        if None not in held:
            return _assemble(base, length, parts, [data or b"" for data in held])

        def read() -> Buffer:
            read_blocks = self.volume.disks.read
            datas = [
                data or read_blocks(part.start, part.length, part.holds)
                for part, data in zip(parts, held, strict=True)
            ]
            if size <= WINDOW and len(parts) == 1:
                loop.call_soon_threadsafe(self.remember, parts[0], bytes(datas[0]))
            return _assemble(base, length, parts, datas)

        loop = asyncio.get_running_loop()
        return self.volume.io(read)

    async def fetch_small(self, files: list[tuple[list[Extent], int]]) -> list[bytes]:
        """Whole files of one window, each given by its extents and size. None joins the cache."""
        held = {part: self._in_memory(part) for parts, _ in files for part in parts}

        def read() -> list[bytes]:
            read_blocks, whole = self.volume.disks.read, []
            for parts, size in files:
                datas = [held[p] or read_blocks(p.start, p.length, p.holds) for p in parts]
                whole.append(bytes(_assemble(0, size, parts, datas)))
            return whole

        return await self.volume.io(read)

    def _pieces(self, part: Extent) -> list[Extent]:
        """The extent, cut into windows if a commit has yet to write any of them."""
        windows = part.windows()
        return windows if any(self.volume.unwritten(each.start) for each in windows) else [part]

    def _in_memory(self, part: Extent) -> Buffer | None:
        data = self._cache.get(key := (part.start, part.sums))
        if data is not None:
            self._cache.move_to_end(key)
            return data
        data = self.volume.unwritten(part.start)
        if data and part.holds(data):
            return data
        return self.volume.disks.read_now(part.start, part.length, part.holds)


def _assemble(base: int, length: int, parts: list[Extent], datas: Sequence[Buffer]) -> Buffer:
    if len(parts) == 1 and parts[0].first * BLOCK == base and len(datas[0]) >= length:
        return memoryview(datas[0])[:length]
    whole = bytearray(length)
    for part, data in zip(parts, datas, strict=True):
        at = part.first * BLOCK - base
        whole[at : at + len(data)] = data
    del whole[length:]
    return whole
