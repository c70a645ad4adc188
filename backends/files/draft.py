"""A writer's uncommitted data: buffered in memory, then written to newly allocated blocks."""

import asyncio

from backends.catalog.layout import Layout
from backends.devices import Buffer
from backends.errors import BadValue
from backends.volume.commit import Write
from backends.volume.contents import Contents
from backends.volume.eviction import Demand
from backends.volume.page import BLOCK
from backends.volume.space.extents import (
    LONGEST_EXTENT,
    WINDOW,
    WINDOW_BLOCKS,
    Extent,
    ExtentMap,
    checksums,
)
from backends.volume.space.runs import Run, RunSet, runs_of

_MAX_WINDOWS_IN_COMMIT = 2
"""The commit itself writes a draft of up to this many windows, which saves a call to a thread."""


class Draft:
    """A file's new content. Changed 64 KiB windows are buffered, and written in the background.

    A method that raises has lost nothing, and may be called again. One task uses a draft at a time.
    """

    def __init__(self, contents: Contents, base: Layout | None, size: int, account: int) -> None:
        self.size = size
        self.expected_size = 0
        """The size that the writer has said it will reach, if any."""
        self.account = account
        """The token of the account that is writing."""
        self.base = base
        """The file's extents in the tree, or None for a file that has not been published."""
        self.changed = RunSet()
        """The windows for which `map` overrides `base`."""
        self.map = ExtentMap()
        """The draft's own blocks, to which no commit refers."""
        self._contents = contents
        self._volume = contents.volume
        self._windows: dict[int, bytearray] = {}
        self._unwritten: list[tuple[Extent, Buffer]] = []
        self._writing: asyncio.Future[None] | None = None

    @property
    def buffered(self) -> int:
        """How many bytes the draft holds in memory."""
        return sum(map(len, self._windows.values())) + sum(len(data) for _, data in self._unwritten)

    def append_to_window(self, data: Buffer) -> bool:
        """Append `data` and return True, if the last window is in memory and has room for it."""
        window = self._windows.get(self.size // WINDOW)
        if window is None or not len(window) == self.size % WINDOW <= WINDOW - len(data):
            return False
        window += data
        self.size += len(data)
        return True

    async def prepare(self, offset: int, length: int) -> None:
        """Do every part of a write to this range that could fail or wait, so that `put` cannot."""
        if len(self._windows) * WINDOW > self._contents.transfer_size:
            await self._allocate(keep=self.size // WINDOW)
            self._start_writes()
        for edge in (offset, offset + length):
            if edge % WINDOW and (edge == offset or edge < self.size):
                await self._load(edge // WINDOW)

    def put(self, offset: int, data: Buffer) -> None:
        view, done = memoryview(data), 0
        while done < len(view):
            number, at = divmod(offset + done, WINDOW)
            piece = view[done : done + WINDOW - at]
            window = self._windows.setdefault(number, bytearray())
            window += bytes(max(at - len(window), 0))
            window[at : at + len(piece)] = piece
            done += len(piece)
        self.size = max(self.size, offset + done)

    async def read(self, offset: int, count: int) -> bytes:
        end, pieces = min(self.size, offset + count), []
        while offset < end:
            number, at = divmod(offset, WINDOW)
            length = min(end - offset, WINDOW - at)
            window = self._windows.get(number)
            data = await self._read_window(number) if window is None else window
            pieces.append(bytes(data[at : at + length]).ljust(length, b"\0"))
            offset += length
        return b"".join(pieces)

    async def resize(self, size: int) -> None:
        """Cut the content short, or lengthen it with zeros."""
        if size < self.size:
            await self._finish_writes()
            last, kept = divmod(size, WINDOW)
            if kept:
                del (await self._load(last))[kept:]
            gone = last + bool(kept)
            self._windows = {n: data for n, data in self._windows.items() if n < gone}
            self._replace(gone, self.size // WINDOW + 1, [])
        self.size = size

    async def finish(self) -> None:
        """Allocate blocks for all the data, and write it, unless the commit can write so little."""
        small = len(self._windows) <= _MAX_WINDOWS_IN_COMMIT
        await self._allocate(windows_apart=small)
        if not small:
            await self._finish_writes()

    async def spill(self) -> None:
        """Write everything to its blocks, and keep nothing in memory."""
        await self._allocate()
        await self._finish_writes()

    def published(self, base: Layout | None) -> None:
        """Hand the new blocks and any unwritten data to the volume, now that the tree has them."""
        writes: list[Write] = [(extent.start, bytes(data)) for extent, data in self._unwritten]
        self._volume.adopt([extent.run for extent in self.map], writes)
        if self.size <= WINDOW:
            for (extent, _), (_, data) in zip(self._unwritten, writes, strict=True):
                self._contents.remember(extent, data)
        self.base, self.changed, self.map, self._unwritten = base, RunSet(), ExtentMap(), []

    def discard(self) -> None:
        """Free the draft's blocks, as soon as no write to them is in progress."""
        runs, blocks = [extent.run for extent in self.map], self._volume.blocks
        self.base, self.map, self._windows, self._unwritten = None, ExtentMap(), {}, []

        def give_back(writing: asyncio.Future[None] | None) -> None:
            if writing:
                writing.exception()  # Retrieve any error, so that asyncio does not log it.
            blocks.give_back(runs)

        if self._writing and not self._writing.done():
            self._writing.add_done_callback(give_back)
        else:
            give_back(self._writing)

    async def _load(self, number: int) -> bytearray:
        if number not in self._windows:
            self._windows[number] = bytearray(await self._read_window(number))
        return self._windows[number]

    async def _read_window(self, number: int) -> Buffer:
        if number * WINDOW >= self.size:
            return b""
        if self.base and number not in self.changed:
            await self.base.load(number, number + 1)
        elif self.map.within(number, number + 1):
            await self._finish_writes()
        data = self._contents.fetch(self._map_of(number), number, number + 1, self.size)
        return await data if isinstance(data, asyncio.Future) else data

    def _map_of(self, window: int) -> ExtentMap:
        return self.base.map if self.base and window not in self.changed else self.map

    async def _allocate(self, keep: int = -1, windows_apart: bool = False) -> None:
        """Allocate blocks for the buffered windows, except `keep`, and queue them for writing."""
        await self._finish_writes()
        # A write that was refused may have left an empty window beyond the end.
        self._windows = {n: data for n, data in self._windows.items() if n * WINDOW < self.size}
        numbers = sorted(self._windows.keys() - {keep})
        longest = 1 if windows_apart else LONGEST_EXTENT // WINDOW_BLOCKS
        for start, length in runs_of(numbers):
            for low in range(start, start + length, longest):
                await self._allocate_range(low, min(low + longest, start + length))

    async def _allocate_range(self, low: int, high: int) -> None:
        parts = [self._windows[number] for number in range(low, high)]
        for part in parts[:-1]:
            part += bytes(WINDOW - len(part))
        count = (high - 1 - low) * WINDOW_BLOCKS + -(-len(parts[-1]) // BLOCK)
        to_come = sum(map(len, self._windows.values())) + max(self.expected_size - self.size, 0)
        demand = Demand(self.account, later=max(to_come // BLOCK - count, 0))
        runs = await self._volume.borrow(count, demand, self._map_of(low - 1).block_after(low))
        if low not in self._windows:
            self._volume.blocks.give_back(runs)
            raise BadValue("The file was closed while it was being written.")
        data = memoryview(b"".join([*parts, bytes(-len(parts[-1]) % BLOCK)]))
        first, extents = low * WINDOW_BLOCKS, []
        for start, length in runs:
            piece, data = data[: length * BLOCK], data[length * BLOCK :]
            extents.append(Extent(first, start, length, checksums(first, piece)))
            self._unwritten.append((extents[-1], piece))
            first += length
        self._replace(low, high, extents)
        for number in range(low, high):
            del self._windows[number]

    def _replace(self, low: int, high: int, extents: list[Extent]) -> None:
        self._volume.blocks.give_back([old.run for old in self.map.replace(low, high, extents)])
        self.changed.add(Run(low, high - low))

    def _start_writes(self) -> None:
        queued, disks = self._unwritten.copy(), self._volume.disks

        def write() -> None:
            for extent, data in queued:
                disks.write(extent.start, data)

        def free_memory(writing: asyncio.Future[None]) -> None:
            if writing is self._writing and not (writing.cancelled() or writing.exception()):
                self._unwritten = []

        self._writing = self._volume.io(write)
        self._writing.add_done_callback(free_memory)

    async def _finish_writes(self) -> None:
        """Wait until all allocated blocks are written. After a failure, the next call retries."""
        if self._unwritten and not self._writing:
            self._start_writes()
        if self._writing:
            if not self._writing.done():
                await asyncio.wait([self._writing])
            sent, self._writing = self._writing, None
            sent.result()
            self._unwritten = []
