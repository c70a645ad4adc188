"""Reading and writing zip files, with Info-ZIP's extensions for Unix modes, links and dates."""

import stat
import struct
import time
import zipfile
import zlib
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from typing import IO

from backends.devices import Buffer
from backends.model import Kind
from gateway.locations.archives.members import CHUNK, Member, Opener
from gateway.locations.archives.zipstream import TIMES, UNIX, UNIX_DATES, UTF8, ZipStream
from gateway.locations.errors import LocationError
from gateway.locations.features import SECOND, ZIP

_ENCRYPTED = 0x1
_UNICODE_NAME = 0x7075
_LONGEST_TARGET = 4096


class Zip:
    """The `Format` of zip files."""

    name, features = "zip", ZIP
    errors: tuple[type[Exception], ...] = (
        *(zipfile.BadZipFile, zlib.error, struct.error),
        *(OSError, EOFError, ValueError, OverflowError, NotImplementedError),
    )

    def members(
        self, file: IO[bytes], stack: ExitStack, spend: Callable[[int], None]
    ) -> Iterator[Member]:
        archive = stack.enter_context(zipfile.ZipFile(file))
        for info in archive.infolist():
            fields = _fields(info.extra)
            member = Member(_name(info, fields), Kind.FILE, info.file_size, _modified(info, fields))
            member.open = partial(_open, archive, info)
            mode = info.external_attr >> 16 if info.create_system == UNIX else 0
            member.mode = mode & 0o777 if mode else None
            if member.name.endswith("/") or stat.S_ISDIR(mode):
                member.kind = Kind.DIRECTORY
            elif stat.S_ISLNK(mode) and 0 < info.file_size <= _LONGEST_TARGET:
                with (
                    suppress(LocationError, *self.errors),
                    member.open() as text,
                ):  # Else as a file.
                    member.target = text.read(_LONGEST_TARGET).decode(errors="surrogateescape")
                    member.kind, member.weight = Kind.LINK, 1 + info.file_size // 512
            yield member

    def check_file_name(self, file: str) -> None:
        """Accept any name, since zip files have many extensions."""

    def holds_date(self, modified: int) -> bool:
        return modified // SECOND in UNIX_DATES

    async def pack(self, file: IO[bytes], name: str, members: Iterable[Member]) -> None:
        async def send(data: Buffer) -> None:
            file.write(data)

        with ZipStream(send, zone=None, level=6) as stream:
            for member in members:
                await stream.add(member, _content(member.open) if member.open else None)
            await stream.finish()


async def _content(opener: Opener) -> AsyncIterator[bytes]:
    with opener() as file:
        while chunk := file.read(CHUNK):
            yield chunk


def _open(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> IO[bytes]:
    """Open a member. Refuse bzip2 and LZMA, which `zipfile` expands with no bound on memory."""
    if info.flag_bits & _ENCRYPTED:
        raise LocationError("It is encrypted; unpack it with unzip.")
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise LocationError(f"It is packed by method {info.compress_type}; unpack it with unzip.")
    return archive.open(info)


def _fields(extra: bytes) -> dict[int, bytes]:
    fields, at = {}, 0
    while at + 4 <= len(extra):
        tag, size = struct.unpack_from("<2H", extra, at)
        fields[tag], at = extra[at + 4 : at + 4 + size], at + 4 + size
    return fields


def _name(info: zipfile.ZipInfo, fields: dict[int, bytes]) -> str:
    """Decode a member's name. An unmarked one may still be UTF-8; if not, DOS uses cp437."""
    name, unix = info.orig_filename, info.create_system == UNIX
    if not info.flag_bits & UTF8:
        octets, unicode = name.encode("cp437"), fields.get(_UNICODE_NAME, b"")
        if unicode[:5] == struct.pack("<BI", 1, zlib.crc32(octets)):
            octets = unicode[5:] or octets
        with suppress(UnicodeDecodeError):
            name = octets.decode(errors="surrogateescape" if unix else "strict")
    return name if unix else name.replace("\\", "/")


def _modified(info: zipfile.ZipInfo, fields: dict[int, bytes]) -> int | None:
    """Return the Unix date, or else the DOS date, which is in local time.

    The DOS date also tells whether a Unix date with its top bit set is after 2038 or before 1970.
    """
    if len(times := fields.get(TIMES, b"")) >= 5 and times[0] & 1:
        return SECOND * int.from_bytes(times[1:5], "little", signed=info.date_time[0] < 2038)
    return SECOND * int(time.mktime((*info.date_time, 0, 0, -1))) if info.date_time[1] else None
