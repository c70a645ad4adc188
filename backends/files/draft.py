"""A file's content while it is being written, kept apart from everything committed."""

import asyncio
from collections.abc import Iterable

from backends.devices import Buffer
from backends.errors import BadValue
from backends.files.contents import Contents
from backends.volume.commit import Write
from backends.volume.extents import (
    LONGEST_EXTENT,
    WINDOW,
    WINDOW_BLOCKS,
    Extent,
    ExtentMap,
    checksums,
)
from backends.volume.page import BLOCK
from backends.volume.space import Run, runs_of

_RIDES_WITH_COMMIT = 2
"""So few windows are written by the commit itself, which saves a trip to a thread."""


class Draft:
    """Changed windows gather in memory, and go to new blocks in the background.

    A method that raises has lost nothing, and may be called again. One task uses it at a time.
    """

    def __init__(self, contents: Contents, extents: Iterable[Extent] = (), size: int = 0) -> None:
        self.size = size
        self.base = list(extents)
        """The extents that the tree has for this file."""
        self.map = ExtentMap(self.base)
        self.dropped: list[Run] = []
        """Blocks of the base that the draft no longer uses."""
        self._contents = contents
        self._volume = contents.volume
        self._windows: dict[int, bytearray] = {}
        self._unsent: list[tuple[Extent, Buffer]] = []
        self._sending: asyncio.Future[None] | None = None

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
            self._drop(self.map.replace(gone, self.size // WINDOW + 1))
        self.size = size

    async def finish(self) -> None:
        """Give every byte a block, and write all but what can ride with the commit."""
        small = len(self._windows) <= _RIDES_WITH_COMMIT
        await self._place(windows_apart=small)
        if not small:
            await self._land()

    def published(self, extents: list[Extent]) -> None:
        """Hand the new blocks to the volume, now that the tree has these extents."""
        writes: list[Write] = [(extent.start, bytes(data)) for extent, data in self._unsent]
        self._volume.adopt([extent.run for extent in self.map if extent.fresh], writes)
        if self.size <= WINDOW:
            for (extent, _), (_, data) in zip(self._unsent, writes, strict=True):
                self._contents.remember(extent, data)
        self.base, self.map, self.dropped, self._unsent = extents, ExtentMap(extents), [], []

    def discard(self) -> None:
        """Give back the new blocks, once nothing is being written to them."""
        runs, blocks = [extent.run for extent in self.map if extent.fresh], self._volume.blocks
        self.map, self._windows, self._unsent = ExtentMap(), {}, []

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
        if number * WINDOW >= self.size or not self.map.within(number, number + 1):
            return b""
        await self._land()
        data = self._contents.fetch(self.map, number, number + 1, self.size)
        return await data if isinstance(data, asyncio.Future) else data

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
        runs = await self._volume.borrow(count, self.map.block_after(low))
        if low not in self._windows:
            self._volume.blocks.give_back(runs)
            raise BadValue("The file was closed while it was being written.")
        data = memoryview(b"".join([*parts, bytes(-len(parts[-1]) % BLOCK)]))
        first, extents = low * WINDOW_BLOCKS, []
        for start, length in runs:
            piece, data = data[: length * BLOCK], data[length * BLOCK :]
            extents.append(Extent(first, start, length, checksums(first, piece), fresh=True))
            self._unsent.append((extents[-1], piece))
            first += length
        self._drop(self.map.replace(low, high, extents))
        for number in range(low, high):
            del self._windows[number]

    def _drop(self, extents: list[Extent]) -> None:
        self._volume.blocks.give_back([extent.run for extent in extents if extent.fresh])
        self.dropped += [extent.run for extent in extents if not extent.fresh]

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
