"""Files open for reading."""

import asyncio
from collections.abc import AsyncGenerator

from backends.catalog.layout import Layout
from backends.catalog.sharing import Hold
from backends.devices import Buffer
from backends.files.contents import BULK
from backends.files.opening import Opening, Openings
from backends.model import Entry
from backends.volume.space.extents import WINDOW


class Reader(Opening):
    """A file's content as it was when opened, whatever has happened to the file since.

    Reading on from where the last read ended fetches more each time, and ahead if the disk is slow.
    """

    def __init__(self, among: Openings, entry: Entry, hold: Hold, layout: Layout) -> None:
        super().__init__(among, entry, hold)
        self.size = entry.header.size
        self.bits = entry.header.bits
        self._layout = layout
        self._start = 0
        self._data = memoryview(b"")
        self._ahead: tuple[int, Buffer | asyncio.Future[Buffer]] | None = None

    async def read(self, offset: int = 0, count: int | None = None) -> bytes:
        """Up to `count` bytes, by default all; fewer only at the end of the file."""
        if count and (data := self.read_now(offset, count)):
            return data
        return b"".join([chunk async for chunk in self.chunks(offset, count)])

    def read_now(self, offset: int, count: int) -> bytes | None:
        """Exactly `count` bytes, if they are in memory."""
        at = offset - self._start
        if at >= 0 and 0 < count <= len(self._data) - at:
            return bytes(self._data[at : at + count])
        return None

    async def chunks(
        self, offset: int = 0, count: int | None = None
    ) -> AsyncGenerator[memoryview, None]:
        """The same bytes in large pieces, without copying. Each stays valid for ever."""
        self._require_open(offset, count or 0)
        end = self.size if count is None else min(self.size, offset + count)
        while offset < end:
            start, data = self._start, self._data
            if not start <= offset < start + len(data):
                start, data = await self._load(offset, end)
            yield data[offset - start : end - start]
            offset = start + len(data)

    async def _load(self, offset: int, end: int) -> tuple[int, memoryview]:
        self._require_open()
        start = offset - offset % WINDOW
        await self._layout.load(start // WINDOW, (start + 2 * BULK) // WINDOW)  # And the next.
        self._require_open()
        in_sequence = bool(self._data) and start == self._start + len(self._data)
        if self._ahead and self._ahead[0] == start:
            pending, self._ahead = self._ahead[1], None
        else:
            self._forget_ahead()
            pending = self._fetch(start, max(end - start, 2 * len(self._data) * in_sequence))
        slow = isinstance(pending, asyncio.Future)
        if isinstance(pending, asyncio.Future):
            pending = await pending
        elif in_sequence:
            await asyncio.sleep(0)  # Data that needs no waiting must not keep others waiting.
        self._require_open()
        self._start, self._data = start, memoryview(pending).toreadonly()
        following = start + len(pending)
        if slow and following < self.size and (in_sequence or following < end) and not self._ahead:
            self._ahead = following, self._fetch(following, 2 * len(pending))
        self._contents.buffering(self._shed, len(pending) * (3 if self._ahead else 1))
        return start, self._data

    def _fetch(self, start: int, count: int) -> Buffer | asyncio.Future[Buffer]:
        low, windows = start // WINDOW, -(-min(count, self._contents.bulk) // WINDOW)
        return self._contents.fetch(self._layout.map, low, low + windows, self.size)

    def _forget_ahead(self) -> None:
        pending = self._ahead[1] if self._ahead else None
        if isinstance(pending, asyncio.Future) and not pending.cancel():
            pending.exception()  # No one asked for those bytes, so no one is told of their damage.
        self._ahead = None

    def _shed(self) -> None:
        self._forget_ahead()
        self._data = memoryview(b"")
        self._contents.buffering(self._shed, 0)

    def _let_go(self) -> None:
        self._shed()
        super()._let_go()
