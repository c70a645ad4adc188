"""Reading and writing zip files, with Info-ZIP's extensions for Unix modes, links and dates."""

import bz2
import os
import re
import stat
import struct
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

from inflate64 import Inflater

from backends.devices import Buffer
from backends.model import Kind
from gateway.locations.archives import zipstream
from gateway.locations.archives.members import CHUNK, DAMAGE, Member, Scan, read_range
from gateway.locations.errors import LocationError
from gateway.locations.features import SECOND, ZIP

_LOCAL, _CENTRAL, _DESCRIPTOR, _END = b"PK\3\4", b"PK\1\2", b"PK\7\x08", b"PK\5\6"
_ENCRYPTED = 0x1
_STORED, _DEFLATE, _DEFLATE64, _BZIP2 = 0, 8, 9, 12
_ZIP64, _NTFS, _PKWARE_UNIX, _OLD_UNIX, _UNICODE_NAME = 0x1, 0xA, 0xD, 0x5855, 0x7075
_UNIX_OWNERS = {_OLD_UNIX, 0x7855, 0x7875}
_NTFS_EPOCH = -11_644_473_600 * SECOND
_LONGEST_TARGET = 4096


@dataclass(slots=True)
class _Header:
    """A member's local header, or its entry in the central directory (APPNOTE 4.3.7, 4.3.12)."""

    name: bytes
    extra: bytes
    unix_mode: int | None
    flags: int
    method: int
    dos_time: int
    crc: int
    size: int
    packed: int
    offset: int
    """Where the local header starts."""
    end: int
    """Where this header ends. The data follows a local one."""


class Zip:
    """The `Format` of zip files. `zipfile` is not used: it reads nothing without the directory."""

    name, features, dates = "zip", ZIP, zipstream.UNIX_DATES

    def members(self, scan: Scan) -> Iterator[Member]:
        """Go through the file in order, so as to find members that the directory has lost."""
        listed, prefixed = _directory(scan)
        at, length, lost = 0, scan.length, False
        while at < length or listed:
            stop = listed[-1].offset if listed else length
            at = _find(scan.file, _LOCAL, at, stop)
            entry = listed.pop() if listed and at >= stop else None
            local = _header_at(scan.file, at, _LOCAL)
            if entry and not (local and at == stop):
                scan.damaged(max(stop, 0), f"{entry.name[:300]!r} should start there, and does not")
            elif local and (entry or (local.method < 100 and min(local.name or b"\0") >= 32)):
                if not (entry or lost):
                    scan.damaged(at, "the directory lacks members from there on, and their modes")
                header = _reconcile(scan, local, entry) if entry else _sized(scan, local, 0, length)
                header = header or replace(local, crc=-1, packed=length)  # It is cut short.
                yield _member(scan, header)
                at, lost = min(header.end + header.packed, length), not entry
                # A directory that counts from further on may be that of a zip within this member.
                if listed and (entry or not prefixed):
                    at = min(at, listed[-1].offset)
            else:
                at += 1  # The signature is in other data, such as a self-extractor's code.

    def check_file_name(self, file: str) -> None:
        """Accept any name, since zip files have many extensions."""

    async def pack(self, file: IO[bytes], name: str, members: Iterable[Member]) -> None:
        async def send(data: Buffer) -> None:
            file.write(data)

        with zipstream.ZipStream(send, zone=None, level=6) as stream:
            for member in members:
                content = zipstream.as_content(member.open()) if member.open else None
                await stream.add(member, content)
            await stream.finish()


def _find(file: IO[bytes], signature: bytes, start: int, stop: int) -> int:
    """Return where `signature` next starts, or `stop` if that is sooner. Never go back."""
    for at in range(start, stop, 4096):
        if (found := os.pread(file.fileno(), 4096 + 3, at).find(signature)) >= 0:
            return min(at + found, stop)
    return max(start, stop)


def _header_at(file: IO[bytes], at: int, signature: bytes) -> _Header | None:
    central = signature == _CENTRAL
    fixed = os.pread(file.fileno(), length := 46 if central else 30, at) if at >= 0 else b""
    if len(fixed) < length or not fixed.startswith(signature):
        return None
    facts = struct.unpack_from("<2H4L2H", fixed, 8 if central else 6)
    flags, method, dos_time, crc, packed, size, names, extras = facts
    comments, mode, offset = struct.unpack_from("<H6xHL", fixed, 32) if central else (0, 0, at)
    rest = os.pread(file.fileno(), names + extras, at + length)
    name, extra, fields = rest[:names], rest[names:], _fields(rest[names:])
    unix = fixed[5] == zipstream.UNIX if central else _UNIX_OWNERS & fields.keys()
    mode, zip64 = mode if unix else None, fields.get(_ZIP64, b"")
    wide = iter(struct.unpack_from(f"<{len(zip64) // 8}Q", zip64))
    numbers = (next(wide, n) if n == zipstream.WIDE else n for n in (size, packed, offset))
    (size, packed, offset), end = numbers, at + length + names + extras + comments
    return _Header(name, extra, mode, flags, method, dos_time, crc, size, packed, offset, end)


def _directory(scan: Scan) -> tuple[list[_Header], bool]:
    """Return the directory's entries, last first, and whether it takes the zip to start later."""
    base = scan.file.seek(max(scan.length - 2**17, 0))
    tail = scan.file.read()
    if (end := tail.rfind(_END, 0, max(len(tail) - 18, 0))) < 0:
        scan.damaged(scan.length, "it ends with no directory, as if cut short")
        return [], False
    count, size, offset = struct.unpack_from("<H2L", tail, end + 10)
    if wide := end >= 76 and tail.startswith(b"PK\6\6", end - 76):
        count, size, offset = struct.unpack_from("<3Q", tail, end - 76 + 32)
    end += base - 76 * wide
    at = end - size if _header_at(scan.file, end - size, _CENTRAL) else min(offset, end)
    entries, shift = [], at - offset
    if shift <= 0 and (gap := end - size - offset):  # A self-extractor's code may come first.
        scan.damaged(end, f"its directory is {gap:,} bytes from where it should be")
    while entry := _header_at(scan.file, at, _CENTRAL):
        entry.offset, at = min(entry.offset + shift, scan.length), entry.end
        entries.append(entry)
    if (len(entries) - count) % 2**16 or at != end:
        scan.damaged(at, f"its directory has {len(entries):,} of {count:,} entries")
    return sorted(entries, key=lambda entry: -entry.offset), shift > 0


def _reconcile(scan: Scan, local: _Header, entry: _Header) -> _Header:
    """Combine a member's two headers. If they disagree, believe one that fits the data."""
    listed = replace(entry, end=local.end, extra=entry.extra + local.extra)
    own = _sized(scan, local, entry.packed, entry.packed + 1) or entry
    own = replace(listed, method=local.method, crc=own.crc, size=own.size, packed=own.packed)
    own.flags = entry.flags & ~_ENCRYPTED | local.flags & _ENCRYPTED
    if own == listed and local.name == entry.name:
        return listed
    scan.damaged(local.offset, f"the two headers of {entry.name[:300]!r} disagree")
    for header in (both := sorted((listed, own), key=lambda header: header.size)):
        with suppress(LocationError, *DAMAGE):
            for chunk in _content(scan.file, header):
                scan.spend(len(chunk))
            return header
    return both[0]


def _sized(scan: Scan, local: _Header, least: int, most: int) -> _Header | None:
    """Add the sizes that follow a streamed member's data, if they are within these distances.

    Java and Go widen those of a large member with no warning in its header, so the place of the
    next header also tells their width.
    """
    if not local.flags & zipstream.STREAMED:
        return local
    at, stop = local.end + least, min(local.end + most, scan.length - 15)
    while (at := _find(scan.file, _DESCRIPTOR, at, stop)) < stop:
        after = os.pread(scan.file.fileno(), 24, at + 4).ljust(24, b"\0")
        wide = _ZIP64 in _fields(local.extra) or after[20:] in (_LOCAL, _CENTRAL)
        crc, packed, size = struct.unpack_from("<L2Q" if wide else "<3L", after)
        if packed == at - local.end:
            return replace(local, crc=crc, packed=packed, size=size)
        at += 1
    return None


def _member(scan: Scan, header: _Header) -> Member:
    fields, mode = _fields(header.extra), header.unix_mode or 0
    member = Member(_name(scan, header, fields), Kind.FILE, header.size)
    member.modified, member.mode = _modified(header, fields), mode & 0o777 if mode else None
    member.open = partial(_content, scan.file, replace(header, name=b"", extra=b""))
    if stat.S_ISDIR(mode) or member.name.endswith("/"):
        member.kind = Kind.DIRECTORY
        if header.size:
            scan.damaged(header.offset, f"the directory {member.name[:300]!r} has data")
    elif stat.S_ISLNK(mode) and 0 < header.size <= _LONGEST_TARGET:
        with suppress(LocationError, *DAMAGE):  # Or else it fails as a file.
            member.target = scan.decode(b"".join(member.open()))
            member.kind, member.weight = Kind.LINK, 1 + header.size // 512
    return member


def _content(file: IO[bytes], header: _Header) -> Iterator[bytes]:
    if header.flags & _ENCRYPTED:
        raise LocationError("It is encrypted; unpack it with unzip.")
    chunks, crc, size = read_range(file, header.end, header.packed), 0, 0
    if header.method in (_DEFLATE, _DEFLATE64, _BZIP2):
        chunks = _bunzip(chunks) if header.method == _BZIP2 else _inflate(chunks, header.method)
    elif header.method != _STORED:
        raise LocationError(f"It is packed by method {header.method}; unpack it with unzip.")
    for chunk in filter(None, chunks):
        crc, size = zlib.crc32(chunk, crc), size + len(chunk)
        if size > header.size:
            break
        yield chunk
    if (crc, size) != (header.crc, header.size):
        raise ValueError(f"Bad CRC or length, in the member at byte {header.offset:,}.")


def _inflate(chunks: Iterator[bytes], method: int) -> Iterator[bytes]:
    """Expand in steps that give at most 1 MiB each, since `inflate64` takes no limit.

    It also never frees its input, so every step goes through the same buffer.
    """
    inflater: Any = zlib.decompressobj(-zlib.MAX_WBITS) if method == _DEFLATE else Inflater()
    inflate, step = (inflater.decompress, 1024) if method == _DEFLATE else (inflater.inflate, 32)
    piece, expanded = bytearray(step), bytearray()
    for part in (chunk[at : at + step] for chunk in chunks for at in range(0, len(chunk), step)):
        piece[: len(part)] = part
        expanded += inflate(piece)
        if inflater.eof:
            break
        if len(expanded) >= CHUNK:
            yield bytes(expanded)
            expanded.clear()
    yield bytes(expanded)


def _bunzip(chunks: Iterator[bytes]) -> Iterator[bytes]:
    expander = bz2.BZ2Decompressor()
    while not expander.eof and (not expander.needs_input or (data := next(chunks, b""))):
        yield expander.decompress(data if expander.needs_input else b"", CHUNK)


def _fields(extra: bytes) -> dict[int, bytes]:
    fields, at = {}, 0
    while at + 4 <= len(extra):
        tag, size = struct.unpack_from("<2H", extra, at)
        fields[tag], at = extra[at + 4 : at + 4 + size], at + 4 + size
    return fields


def _name(scan: Scan, header: _Header, fields: dict[int, bytes]) -> str:
    """Decode a member's name. Outside Unix it is taken for cp437, and may have DOS's `\\`."""
    octets, unicode = header.name, fields.get(_UNICODE_NAME, b"")
    if unicode[:5] == struct.pack("<BI", 1, zlib.crc32(octets)):
        octets = unicode[5:] or octets
    if header.unix_mode is not None:
        return scan.decode(octets)
    name = scan.decode(octets, "cp437")
    if scan.charset or name.encode() == octets:
        return name.replace("\\", "/")
    return re.sub(r"(?<![^\0-\x7f])\\", "/", name)  # In Shift JIS or Big5 it can end a character.


def _modified(header: _Header, fields: dict[int, bytes]) -> int | None:
    """Return the date from an extra field, in UTC, or else the DOS date, which is in local time.

    The DOS date also tells whether a Unix date with its top bit set is after 2038 or before 1970.
    """
    day, clock = divmod(header.dos_time, 2**16)
    date = 1980 + (day >> 9), day >> 5 & 15, day & 31, clock >> 11, clock >> 5 & 63, clock % 32 * 2
    times, ntfs = fields.get(zipstream.TIMES) or b"\0", fields.get(_NTFS, b"")
    older = (fields.get(tag, b"")[4:8] for tag in (_OLD_UNIX, _PKWARE_UNIX))
    for stamp in (times[1:5] if times[0] & 1 else b"", *older):
        if len(stamp) == 4:
            return SECOND * int.from_bytes(stamp, "little", signed=date[0] < 2038)
    if ntfs[4:8] == b"\1\0\x18\0" and (ticks := int.from_bytes(ntfs[8:16], "little")):
        return _NTFS_EPOCH + 100 * ticks
    return SECOND * int(time.mktime((*date, 0, 0, -1))) if date[1] else None
