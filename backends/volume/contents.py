"""Reads and verifies file data, caches small extents, and limits the buffers of open files."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Sequence, Sized

from backends.volume.device import Buffer
from backends.volume.page import BLOCK
from backends.volume.space.extents import WINDOW, WINDOW_BLOCKS, Extent, ExtentMap
from backends.volume.volume import Volume

MAX_TRANSFER = 16 * WINDOW
_MANY_OPEN, _VERY_MANY_OPEN = 16, 256
_BUFFER_BUDGET = 48 * 2**20
"""The most bytes that all readers and writers together may buffer."""
_CROWDED_BUDGET = 32 * 2**20
"""The same when very many are open, since their connections then take much memory too."""


class Contents:
    """The source of file data for all open files, with a cache of small extents.

    The cache's key is an extent's address and checksums, so stale data is never returned.
    """

    def __init__(self, volume: Volume, cache: int, openings: Sized) -> None:
        self.volume = volume
        self._openings = openings
        self._cache: OrderedDict[tuple[int, bytes], bytes] = OrderedDict()
        self._cache_free = cache
        self._buffers: OrderedDict[Callable[[], None], int] = OrderedDict()
        self._buffered = 0

    @property
    def transfer_size(self) -> int:
        """How many bytes one opening should read or write at a time: fewer when many are open."""
        count = len(self._openings)
        return (
            MAX_TRANSFER
            if count <= _MANY_OPEN
            else 2 * WINDOW
            if count <= _VERY_MANY_OPEN
            else WINDOW
        )

    def note_buffered(self, drop_buffers: Callable[[], None], size: int) -> None:
        """Record an opening's buffered bytes. Over budget, make the least recent drop theirs."""
        self._buffered += size - self._buffers.pop(drop_buffers, 0)
        if size:
            self._buffers[drop_buffers] = size
            crowded = len(self._openings) > _VERY_MANY_OPEN
            budget = _CROWDED_BUDGET if crowded else _BUFFER_BUDGET
            while self._buffered > budget and len(self._buffers) > 1:
                next(iter(self._buffers))()

    def remember(self, extent: Extent, data: bytes) -> None:
        key = extent.start, extent.sums
        if extent.length <= WINDOW_BLOCKS and key not in self._cache:
            self._cache[key] = data
            self._cache_free -= len(data)
            while self._cache_free < 0:
                self._cache_free += len(self._cache.popitem(last=False)[1])

    def cached_at(self, block: int) -> list[bytes]:
        """Return the cached extents that start at a block. Any thread may call this."""
        return [data for (start, _), data in self._cache.copy().items() if start == block]

    def fetch(
        self, extents: ExtentMap, low: int, high: int, size: int
    ) -> Buffer | asyncio.Future[Buffer]:
        """Return windows from `low` of a file of `size` bytes, or a future if that needs a thread.

        The data stops at `high`, or sooner at the end of a long extent, to avoid joining two
        buffers.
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
            read_extent = self.volume.disks.read_extent
            datas = [data or read_extent(part) for part, data in zip(parts, held, strict=True)]
            if size <= WINDOW and len(parts) == 1:
                loop.call_soon_threadsafe(self.remember, parts[0], bytes(datas[0]))
            return _assemble(base, length, parts, datas)

        loop = asyncio.get_running_loop()
        return self.volume.io(read)

    async def fetch_small(self, files: list[tuple[list[Extent], int]]) -> list[bytes]:
        """Read whole one-window files, each given as (extents, size), without caching them."""
        held = self._each_in_memory([part for parts, _ in files for part in parts])

        def read() -> list[bytes]:
            read_blocks, whole = self.volume.disks.read, []
            for parts, size in files:
                datas = [held[p] or read_blocks(p.start, p.length, p.matches) for p in parts]
                whole.append(bytes(_assemble(0, size, parts, datas)))
            return whole

        return await self.volume.io(read) if None in held.values() else read()

    def _pieces(self, part: Extent) -> list[Extent]:
        """Return the extent, split into windows if any of them is still waiting for a commit."""
        windows = part.windows()
        return windows if any(self.volume.unwritten(each.start) for each in windows) else [part]

    def _each_in_memory(self, parts: list[Extent]) -> dict[Extent, Buffer | None]:
        """Do `_in_memory` for each. Files that were written together are read in one piece."""
        low = min((part.start for part in parts), default=0)
        count = max((part.start + part.length for part in parts), default=0) - low
        near = len(parts) > 1 and count <= 2 * sum(part.length for part in parts)
        whole = self.volume.disks.read_now(low, count, lambda _: True) if near else None
        view, held = memoryview(whole or b""), dict[Extent, Buffer | None]()
        for part in parts:
            data = view[(part.start - low) * BLOCK : (part.start + part.length - low) * BLOCK]
            held[part] = data if data and part.matches(data) else self._in_memory(part)
        return held

    def _in_memory(self, part: Extent) -> Buffer | None:
        data = self._cache.get(key := (part.start, part.sums))
        if data is not None:
            self._cache.move_to_end(key)
            return data
        data = self.volume.unwritten(part.start)
        if data and part.matches(data):
            return data
        return self.volume.disks.read_now(part.start, part.length, part.matches)


def _assemble(base: int, length: int, parts: list[Extent], datas: Sequence[Buffer]) -> Buffer:
    if len(parts) == 1 and parts[0].first * BLOCK == base and len(datas[0]) >= length:
        return memoryview(datas[0])[:length]
    whole = bytearray(length)
    for part, data in zip(parts, datas, strict=True):
        at = part.first * BLOCK - base
        whole[at : at + len(data)] = data
    del whole[length:]
    return whole
