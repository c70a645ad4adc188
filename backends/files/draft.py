"""A file's content while it is being written, kept apart from everything committed."""

import asyncio

from backends.catalog.layout import Layout
from backends.devices import Buffer
from backends.errors import BadValue
from backends.files.contents import Contents
from backends.volume.commit import Write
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

_RIDES_WITH_COMMIT = 2
"""So few windows are written by the commit itself, which saves a trip to a thread."""


class Draft:
    """Changed windows gather in memory, and go to new blocks in the background.

    A method that raises has lost nothing, and may be called again. One task uses it at a time.
    """

    def __init__(self, contents: Contents, base: Layout | None, size: int) -> None:
        self.size = size
        self.base = base
        """What the tree has for this file, if it is there."""
        self.changed = RunSet()
        """The windows in which `map` stands instead of the base."""
        self.map = ExtentMap()
        """The draft's own blocks, to which no commit refers."""
        self._contents = contents
        self._volume = contents.volume
        self._windows: dict[int, bytearray] = {}
        self._unsent: list[tuple[Extent, Buffer]] = []
        self._sending: asyncio.Future[None] | None = None

    @property
    def buffered(self) -> int:
        """How many bytes it holds in memory."""
        return sum(map(len, self._windows.values())) + sum(len(data) for _, data in self._unsent)

    def append_to_window(self, data: Buffer) -> bool:
        """Append, if the last window is in memory and has the room."""
        window = self._windows.get(self.size // WINDOW)
        if window is None or not len(window) == self.size % WINDOW <= WINDOW - len(data):
            return False
        window += data
        self.size += len(data)
        return True

    async def prepare(self, offset: int, length: int) -> None:
        """Do everything that could fail or wait in writing there, so that `put` cannot."""
        if len(self._windows) * WINDOW > self._contents.bulk:
            await self._place(keep=self.size // WINDOW)
            self._send()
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
            data = await self._stored(number) if window is None else window
            pieces.append(bytes(data[at : at + length]).ljust(length, b"\0"))
            offset += length
        return b"".join(pieces)

    async def resize(self, size: int) -> None:
        """Cut the content short, or lengthen it with zeros."""
        if size < self.size:
            await self._land()
            last, kept = divmod(size, WINDOW)
            if kept:
                del (await self._load(last))[kept:]
            gone = last + bool(kept)
            self._windows = {n: data for n, data in self._windows.items() if n < gone}
            self._replace(gone, self.size // WINDOW + 1, [])
        self.size = size

    async def finish(self) -> None:
        """Give every byte a block, and write all but what can ride with the commit."""
        small = len(self._windows) <= _RIDES_WITH_COMMIT
        await self._place(windows_apart=small)
        if not small:
            await self._land()

    async def spill(self) -> None:
        """Write everything to its blocks, and keep nothing in memory."""
        await self._place()
        await self._land()

    def published(self, base: Layout | None) -> None:
        """Hand the new blocks to the volume, now that the tree has them."""
        writes: list[Write] = [(extent.start, bytes(data)) for extent, data in self._unsent]
        self._volume.adopt([extent.run for extent in self.map], writes)
        if self.size <= WINDOW:
            for (extent, _), (_, data) in zip(self._unsent, writes, strict=True):
                self._contents.remember(extent, data)
        self.base, self.changed, self.map, self._unsent = base, RunSet(), ExtentMap(), []

    def discard(self) -> None:
        """Give back the new blocks, once nothing is being written to them."""
        runs, blocks = [extent.run for extent in self.map], self._volume.blocks
        self.base, self.map, self._windows, self._unsent = None, ExtentMap(), {}, []

        def give_back(sending: asyncio.Future[None] | None) -> None:
            if sending:
                sending.exception()  # It no longer matters.
            blocks.give_back(runs)

        if self._sending and not self._sending.done():
            self._sending.add_done_callback(give_back)
        else:
            give_back(self._sending)

    async def _load(self, number: int) -> bytearray:
        if number not in self._windows:
            self._windows[number] = bytearray(await self._stored(number))
        return self._windows[number]

    async def _stored(self, number: int) -> Buffer:
        if number * WINDOW >= self.size:
            return b""
        if self.base and number not in self.changed:
            await self.base.load(number, number + 1)
        elif self.map.within(number, number + 1):
            await self._land()
        data = self._contents.fetch(self._map_of(number), number, number + 1, self.size)
        return await data if isinstance(data, asyncio.Future) else data

    def _map_of(self, window: int) -> ExtentMap:
        return self.base.map if self.base and window not in self.changed else self.map

    async def _place(self, keep: int = -1, windows_apart: bool = False) -> None:
        """Move the windows in memory, but for `keep`, into the map and the queue for writing."""
        await self._land()
        # A write that was refused may have left an empty window beyond the end.
        self._windows = {n: data for n, data in self._windows.items() if n * WINDOW < self.size}
        numbers = sorted(self._windows.keys() - {keep})
        longest = 1 if windows_apart else LONGEST_EXTENT // WINDOW_BLOCKS
        for start, length in runs_of(numbers):
            for low in range(start, start + length, longest):
                await self._place_stretch(low, min(low + longest, start + length))

    async def _place_stretch(self, low: int, high: int) -> None:
        parts = [self._windows[number] for number in range(low, high)]
        for part in parts[:-1]:
            part += bytes(WINDOW - len(part))
        count = (high - 1 - low) * WINDOW_BLOCKS + -(-len(parts[-1]) // BLOCK)
        runs = await self._volume.borrow(count, self._map_of(low - 1).block_after(low))
        if low not in self._windows:
            self._volume.blocks.give_back(runs)
            raise BadValue("The file was closed while it was being written.")
        data = memoryview(b"".join([*parts, bytes(-len(parts[-1]) % BLOCK)]))
        first, extents = low * WINDOW_BLOCKS, []
        for start, length in runs:
            piece, data = data[: length * BLOCK], data[length * BLOCK :]
            extents.append(Extent(first, start, length, checksums(first, piece)))
            self._unsent.append((extents[-1], piece))
            first += length
        self._replace(low, high, extents)
        for number in range(low, high):
            del self._windows[number]

    def _replace(self, low: int, high: int, extents: list[Extent]) -> None:
        self._volume.blocks.give_back([old.run for old in self.map.replace(low, high, extents)])
        self.changed.add(Run(low, high - low))

    def _send(self) -> None:
        unsent, disks = self._unsent.copy(), self._volume.disks

        def write() -> None:
            for extent, data in unsent:
                disks.write(extent.start, data)

        self._sending = self._volume.io(write)

    async def _land(self) -> None:
        """Wait until everything in the map is on the disks. What failed is sent again next time."""
        if self._unsent and not self._sending:
            self._send()
        if self._sending:
            if not self._sending.done():
                await asyncio.wait([self._sending])
            sent, self._sending = self._sending, None
            sent.result()
            self._unsent = []
