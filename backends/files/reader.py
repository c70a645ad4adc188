"""`Reader`: a file open for reading, with read-ahead."""

import asyncio
from collections.abc import AsyncGenerator

from backends.catalog.layout import Layout
from backends.catalog.sharing import Hold
from backends.devices import Buffer
from backends.files.opening import Opening, Openings
from backends.model import Entry
from backends.turns import take_turn
from backends.volume.contents import MAX_TRANSFER
from backends.volume.space.extents import WINDOW

_FETCHES_PER_SEARCH = 32
"""A long read finds the extents for this many fetches with one search of the tree."""


class Reader(Opening):
    """A file open for reading. It keeps the content that it opened, whatever happens to the file.

    Sequential reads fetch larger and larger pieces, and read ahead if the data is not in memory.
    """

    def __init__(self, openings: Openings, entry: Entry, hold: Hold, layout: Layout) -> None:
        super().__init__(openings, entry, hold)
        self.size = entry.header.size
        self.bits = entry.header.bits
        self._layout = layout
        self._start = 0
        self._data = memoryview(b"")
        self._ahead: tuple[int, Buffer | asyncio.Future[Buffer]] | None = None

    async def read(self, offset: int = 0, count: int | None = None) -> bytes:
        """Return `count` bytes, by default all the rest; fewer only at the end of the file."""
        if count and (data := self.read_now(offset, count)):
            return data
        return b"".join([chunk async for chunk in self.chunks(offset, count)])

    def read_now(self, offset: int, count: int) -> bytes | None:
        """Return exactly `count` bytes if they are buffered, and otherwise None."""
        at = offset - self._start
        if at >= 0 and 0 < count <= len(self._data) - at:
            return bytes(self._data[at : at + count])
        return None

    async def chunks(
        self, offset: int = 0, count: int | None = None
    ) -> AsyncGenerator[memoryview, None]:
        """Yield what `read` would return, in large pieces, without copying. Each stays valid."""
        self._require_open(offset, count or 0)
        end = self.size if count is None else min(self.size, offset + count)
        while offset < end:
            start, data = self._start, self._data
            if not start <= offset < start + len(data):
                start, data = await self._load(offset, end)
            yield data[offset - start : end - start]
            offset = start + len(data)

    async def _load(self, offset: int, end: int) -> tuple[int, memoryview]:
        start = offset - offset % WINDOW
        if self._follows_buffer(start):
            # Reading cached data never waits, so let other tasks run, before any more is held.
            await take_turn()
        self._require_open()
        # Load the extents for this fetch, and for the read-ahead after it.
        low, high = start // WINDOW, (start + 2 * MAX_TRANSFER) // WINDOW
        asked_for = min(end, start + _FETCHES_PER_SEARCH * self._contents.transfer_size)
        await self._layout.load(low, high, ahead_to=asked_for // WINDOW)
        self._require_open()
        in_sequence = self._follows_buffer(start)
        if self._ahead and self._ahead[0] == start:
            pending, self._ahead = self._ahead[1], None
        else:
            self._cancel_read_ahead()
            pending = self._fetch(start, max(end - start, 2 * len(self._data) * in_sequence))
        slow = isinstance(pending, asyncio.Future)
        if isinstance(pending, asyncio.Future):
            pending = await pending
        self._require_open()
        self._start, self._data = start, memoryview(pending).toreadonly()
        following = start + len(pending)
        if slow and following < self.size and (in_sequence or following < end) and not self._ahead:
            self._ahead = following, self._fetch(following, 2 * len(pending))
        self._contents.note_buffered(self._drop_buffers, len(pending) * (3 if self._ahead else 1))
        return start, self._data

    def _follows_buffer(self, offset: int) -> bool:
        return bool(self._data) and offset == self._start + len(self._data)

    def _fetch(self, start: int, count: int) -> Buffer | asyncio.Future[Buffer]:
        low, windows = start // WINDOW, -(-min(count, self._contents.transfer_size) // WINDOW)
        return self._contents.fetch(self._layout.map, low, low + windows, self.size)

    def _cancel_read_ahead(self) -> None:
        pending = self._ahead[1] if self._ahead else None
        if isinstance(pending, asyncio.Future) and not pending.cancel():
            pending.exception()  # Discard the error: no caller asked for those bytes.
        self._ahead = None

    def _drop_buffers(self) -> None:
        self._cancel_read_ahead()
        self._data = memoryview(b"")
        self._contents.note_buffered(self._drop_buffers, 0)

    def _release(self) -> None:
        self._drop_buffers()
        super()._release()
