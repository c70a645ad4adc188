"""Writing a zip as a stream, with any number of entries of any size (APPNOTE 6.3).

`zipfile` keeps every entry in memory, and writes their directory in one step. Here the directory
waits in a temporary file.
"""

import asyncio
import stat
import struct
import zlib
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Iterable
from datetime import datetime, tzinfo
from tempfile import SpooledTemporaryFile
from typing import Self

from backends.devices import Buffer
from backends.errors import BadName
from backends.model import Kind
from backends.turns import take_turn
from gateway.locations.archives.members import CHUNK, Member
from gateway.locations.features import SECOND

_WORTH_A_THREAD = 16 * 1024
WIDE = 0xFFFF_FFFF
"""In a field of 32 bits, this says that the value is in the Zip64 record."""
WIDE_FROM = 0xF000_0000
"""Sizes and offsets from here on get 64 bits. The margin is for data that deflating enlarges."""
_UTF8, STREAMED = 0x800, 0x8
UNIX = 3
TIMES = 0x5455
"""The tag of Info-ZIP's extra field for Unix dates. DOS's begin in 1980, too late for old files."""
UNIX_DATES = range(-(2**31), 2**32)
"""The seconds that it holds. The DOS date tells a reader whether the top bit is a sign."""
_DOS_DIRECTORY = 0x10
_TYPES = {Kind.FILE: stat.S_IFREG, Kind.DIRECTORY: stat.S_IFDIR, Kind.LINK: stat.S_IFLNK}
_DOS_EPOCH, _DOS_END = 315_619_200, 4_354_646_400  # A day inside 1980 and 2107, for any zone.


class ZipStream:
    """Writes a zip to `send`. Until `finish` it has no directory, and so cannot be opened.

    DOS dates are given in `zone`, or else in local time. `level` is zlib's, from 1 to 9.
    """

    def __init__(
        self, send: Callable[[Buffer], Awaitable[None]], zone: tzinfo | None, level: int
    ) -> None:
        self._send, self._zone, self._level = send, zone, level
        self._unsent = bytearray()
        self._offset = self._entries = 0
        self._listed = bytearray()
        self._directory = SpooledTemporaryFile(CHUNK)  # noqa: SIM115

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._directory.close()

    async def add(self, member: Member, content: AsyncIterable[Buffer] | None = None) -> None:
        """Add a directory, a link, or a file with its `content` of `member.size` bytes."""
        assert member.kind is not None
        directory, size = member.kind is Kind.DIRECTORY, member.size
        name = (member.name + "/" * directory).encode()
        if len(name) > 0xFFFF:
            raise BadName(f"{member.name[:80]}... is too long a path for a zip.")
        if member.kind is Kind.LINK:
            target = member.target.encode(errors="surrogateescape")
            size, content = len(target), as_content([target])
        start, wide, seconds = self._offset, size >= WIDE_FROM, (member.modified or 0) // SECOND
        version = 45 if wide or start >= WIDE_FROM else 20
        flags, method = (_UTF8 | STREAMED, zlib.DEFLATED) if content else (_UTF8, 0)
        common = struct.pack("<3H2H", version, flags, method, *self._dos_time(seconds))
        nearest = max(UNIX_DATES[0], min(seconds, UNIX_DATES[-1]))
        stamp = struct.pack("<2HBL", TIMES, 5, 1, nearest % 2**32)
        extra, unknown = stamp + _zip64([0, 0] * wide), WIDE * wide
        lengths = struct.pack("<3L2H", 0, unknown, unknown, len(name), len(extra))
        await self._write(b"PK\3\4" + common + lengths + name + extra)
        crc = packed = 0
        if content:
            crc, packed = await self._deflate(content)
            await self._write(
                b"PK\7\x08" + struct.pack("<L2Q" if wide else "<3L", crc, packed, size)
            )
        extra = stamp + _zip64([size, packed] * wide + [start] * (start >= WIDE_FROM))
        sizes = (WIDE, WIDE) if wide else (packed, size)
        mode = (_TYPES[member.kind] | (member.mode or 0)) << 16 | _DOS_DIRECTORY * directory
        self._listed += b"PK\1\2" + struct.pack("<H", UNIX << 8 | 45) + common
        self._listed += struct.pack(
            "<3L5H2L", crc, *sizes, len(name), len(extra), 0, 0, 0, mode, _narrow(start)
        )
        self._listed += name + extra
        self._entries += 1
        if len(self._listed) >= CHUNK:
            await self._spool()

    async def finish(self) -> None:
        await self._spool()
        start, entries = self._offset, self._entries
        self._directory.seek(0)
        while piece := await asyncio.to_thread(self._directory.read, CHUNK):
            await self._write(piece)
        end, few = self._offset, min(entries, 0xFFFF)
        if entries >= 0xFFFF or end >= WIDE_FROM:
            totals = struct.pack("<Q2H2L4Q", 44, 45, 45, 0, 0, entries, entries, end - start, start)
            await self._write(b"PK\6\6" + totals + b"PK\6\7" + struct.pack("<LQL", 0, end, 1))
        totals = struct.pack("<4H2LH", 0, 0, few, few, _narrow(end - start), _narrow(start), 0)
        await self._send(bytes(self._unsent) + b"PK\5\6" + totals)

    async def _deflate(self, content: AsyncIterable[Buffer]) -> tuple[int, int]:
        """Send the data. Return its checksum, and its length once packed."""
        start, crc, packer = self._offset, 0, zlib.compressobj(self._level, wbits=-zlib.MAX_WBITS)

        def pack(piece: Buffer) -> bytes:
            nonlocal crc
            crc = zlib.crc32(piece, crc)
            return packer.compress(piece)

        async for chunk in content:
            await take_turn()
            slow = len(chunk) > _WORTH_A_THREAD
            await self._write(await asyncio.to_thread(pack, chunk) if slow else pack(chunk))
        await self._write(packer.flush())
        return crc, self._offset - start

    async def _write(self, data: bytes) -> None:
        self._offset += len(data)
        self._unsent += data
        if len(self._unsent) >= CHUNK:
            piece, self._unsent = self._unsent, bytearray()
            await self._send(piece)

    async def _spool(self) -> None:
        listed, self._listed = self._listed, bytearray()
        await asyncio.to_thread(self._directory.write, listed)

    def _dos_time(self, seconds: int) -> tuple[int, int]:
        at = datetime.fromtimestamp(max(_DOS_EPOCH, min(seconds, _DOS_END)), self._zone)
        time = at.hour << 11 | at.minute << 5 | at.second // 2
        return time, (at.year - 1980) << 9 | at.month << 5 | at.day


async def as_content(chunks: Iterable[bytes]) -> AsyncIterator[bytes]:
    """Return chunks in the form that `ZipStream.add` takes as content."""
    for chunk in chunks:
        yield chunk


def _zip64(values: list[int]) -> bytes:
    return struct.pack(f"<2H{len(values)}Q", 1, 8 * len(values), *values) if values else b""


def _narrow(value: int) -> int:
    return WIDE if value >= WIDE_FROM else value
