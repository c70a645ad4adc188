"""Reading and writing tar files, plain or compressed. New ones are in POSIX's pax format."""

import bz2
import gzip
import lzma
import os
import re
import tarfile
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext, suppress
from decimal import Decimal
from functools import partial
from types import SimpleNamespace
from typing import IO, Any, cast

import ncompress

from backends.model import Kind
from backends.turns import take_turn
from gateway.locations.archives.members import CHUNK, DAMAGE, Member, Scan, read_range
from gateway.locations.errors import BadRequest, Excessive, Fatal, LocationError, explain
from gateway.locations.features import SECOND, TAR

_BLOCK = tarfile.BLOCKSIZE
_LONGEST_HEADER = 2**20
"""The library reads a long name, or a map of holes, into memory whole."""
_LONGEST_RECORD = 2**17
"""A tape is written in records, and whatever fills the last one follows the archive's end."""
_END = bytes(2 * _BLOCK)
_PAX_RECORD = re.compile(rb"\d+ [^=]+=.*\n", re.DOTALL)
_COMPRESS = b"\x1f\x9d"
_READERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": partial(lzma.open, format=lzma.FORMAT_XZ),  # Or padding is taken for lzma.
    b"\x5d\0\0": lzma.open,
}
_WRITERS: dict[tuple[str, ...], Callable[[IO[bytes]], Any]] = {
    (".gz", ".tgz"): lambda file: gzip.GzipFile("", "wb", 6, file, mtime=0),
    (".bz2", ".tbz", ".tbz2"): partial(bz2.open, mode="wb"),
    (".xz", ".txz"): partial(lzma.open, mode="wb"),
}
_UNSUPPORTED = {b"\x28\xb5\x2f\xfd": "zstd", b"LZIP": "lzip", b"PK\3\4": "zip"}


class Tar:
    """The `Format` of tar files."""

    name, features, dates = "tar", TAR, range(-(2**63), 2**63)

    def members(self, scan: Scan) -> Iterator[Member]:
        """`tarfile` parses each member's headers, but takes damage for the end, so we find them."""
        _decompress(scan)
        file = scan.file
        archive: Any = tarfile.TarFile(fileobj=file, mode="w", encoding="utf-8")  # Reads nothing.
        while (start := _seek_header(scan)) is not None:
            archive.fileobj = stream = _HeaderStream(file)
            try:
                info = tarfile.TarInfo.fromtarfile(archive)
                member, end = _member(scan, info)
            except (tarfile.TarError, IndexError, RecursionError, *DAMAGE) as error:
                scan.damaged(start, f"a header cannot be understood ({str(error)[:80]})")
                file.seek(max(file.tell() - _BLOCK, start + _BLOCK))
                continue
            member.weight = 1 + stream.bytes_read // (4 * _BLOCK)
            if info.type == b"M" or archive.pax_headers.pop("GNU.volume.offset", None):
                scan.damaged(start, f"{member.name[:300]!r} began in an earlier volume")
            elif info.type != b"V":  # A volume's label is no file.
                yield member
            if file.seek(min(end, scan.length)) < end:
                scan.damaged(scan.length, f"it is cut short in {member.name[:300]!r}")
                return

    def check_file_name(self, file: str) -> None:
        if file.lower().endswith((".z", ".zst", ".lz", ".lzma", ".zip", ".7z")):
            raise BadRequest("A new tar file can end in .tar, .tar.gz, .tar.bz2 or .tar.xz.")

    async def pack(self, file: IO[bytes], name: str, members: Iterable[Member]) -> None:
        ends = (writer for ends, writer in _WRITERS.items() if name.lower().endswith(ends))
        with next(ends, nullcontext)(file) as stream:
            length = 0
            for member in members:
                length += stream.write(_header(member).tobuf(tarfile.PAX_FORMAT, "utf-8"))
                for chunk in member.open() if member.open else ():
                    length += stream.write(chunk)
                    await take_turn()
                length += stream.write(bytes(-length % _BLOCK))
            stream.write(bytes(2 * _BLOCK + -(length + 2 * _BLOCK) % tarfile.RECORDSIZE))


class _HeaderStream:
    """The archive as `tarfile` reads one member's headers, with the checks that it lacks."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.tell, self.bytes_read = file, file.tell, 0
        self._types = [b""]
        """For each read so far, the type of extended header that it gave, if any."""

    def read(self, size: int) -> bytes:
        self.bytes_read += size
        if size < 0 or self.bytes_read > _LONGEST_HEADER:
            raise ValueError(f"it has more than {_LONGEST_HEADER:,} bytes")
        data, at = self._file.read(size), 0
        while self._types[-1] in (b"x", b"X", b"g") and at < len(data) and data[at]:
            start, at = at, at + int(data[at : at + 20].partition(b" ")[0])
            if not _PAX_RECORD.fullmatch(data, start, at):
                raise ValueError("a pax record is malformed")
        flag = data[156:157] if data[156:157] in b"xXgLK" and _is_header(data) else b""
        if flag not in (b"", b"g") and flag in self._types:
            raise ValueError("the member that it describes is missing")
        self._types.append(flag)
        return data


def _decompress(scan: Scan) -> None:
    """If the scan's file is compressed, replace it by a temporary one with all that it yields."""
    head = os.pread(scan.file.fileno(), _BLOCK, 0)
    magic = next(filter(head.startswith, (_COMPRESS, *_READERS, *_UNSUPPORTED)), None)
    if not magic or _is_header(head):
        return
    if program := _UNSUPPORTED.get(magic):
        advice = "write zip: before it" if program == "zip" else "expand it first"
        raise LocationError(f"{scan.file.name} cannot be read: {program} made it, so {advice}.")
    spool = scan.stack.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
    failures: list[Exception] = []

    def write(data: bytes) -> int:
        """Note a failure, and do not raise it: that can make `ncompress` abort the process."""
        try:
            rest = data
            while rest and not failures:
                scan.spend(written := spool.write(rest))
                rest = rest[written:]
        except Excessive as error:
            failures.append(error)
        except (OSError, ValueError) as error:
            failures.append(Fatal(f"The archive cannot be expanded in $TMPDIR: {explain(error)}"))
        return len(data)

    def expand(step: int) -> None:
        scan.file.seek(0)
        with _READERS[magic](scan.file) as stream:
            stream.seek(spool.tell())
            while not failures and (chunk := stream.read1(step)):
                write(chunk)

    try:
        if magic == _COMPRESS:
            source = SimpleNamespace(read=lambda size: b"" if failures else scan.file.read(size))
            ncompress.decompress(source, SimpleNamespace(write=write))
        else:
            try:
                expand(2**16)
            except DAMAGE:
                expand(1)  # The error took a whole step with it, so go up to it byte by byte.
    except DAMAGE as error:
        scan.damaged(spool.tell(), f"what expands from it ends there, and may be wrong ({error})")
    if failures:
        raise failures[0]
    scan.file, scan.length = spool, spool.tell()
    scan.spend(-scan.length)  # The members' sizes are about to be counted.
    spool.seek(0)


def _seek_header(scan: Scan) -> int | None:
    """Go to the next header and return its offset, or None. Report anything that is in the way."""
    file, start, blank = scan.file, scan.file.tell(), True
    if start and scan.length - start < _LONGEST_RECORD and _ends_at(scan, start):
        return None
    while (block := file.read(_BLOCK)) and not _is_header(block):
        blank = blank and block.count(0) == len(block)
    skipped = file.seek(-len(block), os.SEEK_CUR) - start
    if not block and skipped < _BLOCK:
        scan.damaged(start, "it is cut short")
    elif skipped and (block or not blank):
        scan.damaged(start, f"the next {skipped:,} bytes belong to no member")
    return start + skipped if block else None


def _ends_at(scan: Scan, start: int) -> bool:
    """Return whether the archive's end is at `start`, with nothing but a record's filling after it.

    Old versions of tar fill the last record with what was left in their buffer, headers and all.
    Otherwise a later header, or a later end, shows that these zeros have overwritten a member.
    """
    file = scan.file.fileno()
    if os.pread(file, len(_END), start) != _END:
        return False
    rest = os.pread(file, _LONGEST_RECORD, start + len(_END))
    earlier = max(start - _LONGEST_RECORD, 0)
    if not rest.strip(b"\0") or rest in os.pread(file, start + _BLOCK - earlier, earlier):
        return True
    rest = rest[(len(rest) - len(rest.lstrip(b"\0"))) // _BLOCK * _BLOCK :]
    if _END in rest or any(
        _is_header(rest[at : at + _BLOCK]) for at in range(0, len(rest), _BLOCK)
    ):
        return False
    scan.notices.append(f"{len(rest):,} bytes follow its end, and belong to no member.")
    return True


def _is_header(block: bytes) -> bool:
    with suppress(tarfile.HeaderError):
        return bool(tarfile.TarInfo.frombuf(block, "utf-8", "surrogateescape"))
    return False


def _member(scan: Scan, info: tarfile.TarInfo) -> tuple[Member, int]:
    """Return a member and the offset of its end, correcting `tarfile` where GNU tar differs."""
    pax, block = info.pax_headers, os.pread(scan.file.fileno(), _BLOCK, info.offset_data - _BLOCK)
    name = pax.get("GNU.sparse.name", info.name).encode(errors="surrogateescape")
    if block[257:263] != b"ustar\0":  # Only ustar has a prefix. GNU tar keeps dates in its place.
        name = name.removeprefix(block[345:500].partition(b"\0")[0] + b"/")
    member = Member(scan.decode(name), Kind.FILE, mode=info.mode & 0o777)
    seconds = Decimal(pax.get("mtime", info.mtime))  # A float would lose nanoseconds.
    member.modified = int(seconds * SECOND) if abs(seconds) < 2**63 else None
    size = int(pax.get("GNU.sparse.realsize") or pax.get("GNU.sparse.size") or info.size)
    size = size if info.isreg() or info.type not in tarfile.SUPPORTED_TYPES else 0
    runs = [run for run in cast(Any, info.sparse) or [(0, size)] if run[1]]
    edges = [0, *(edge for at, length in runs for edge in (at, at + length)), size]
    if edges != sorted(edges):
        raise ValueError("its lengths are impossible")
    if info.issym() or info.islnk():
        member.kind = Kind.LINK if info.issym() else Kind.FILE
        member.target = scan.decode(info.linkname.encode(errors="surrogateescape")) or "."
    elif info.isdir() or info.type == b"D" or (name.endswith(b"/") and not size):
        member.kind = Kind.DIRECTORY
    elif info.isdev():
        member.kind = None
    else:
        member.size, member.open = size, partial(_content, scan.file, info.offset_data, runs, size)
        if not info.isreg() and info.type not in b"MV":
            scan.damaged(info.offset, f"a member of unknown type {info.type!r} is taken for a file")
    stored = sum(length for _, length in runs)
    return member, info.offset_data + stored + -stored % _BLOCK


def _content(file: IO[bytes], at: int, runs: list[tuple[int, int]], size: int) -> Iterator[bytes]:
    """Yield a file, given the offset and length of each run of its data. The rest is holes."""
    done = 0
    for offset, length in (*runs, (size, 0)):
        yield from (bytes(min(CHUNK, offset - hole)) for hole in range(done, offset, CHUNK))
        yield from read_range(file, at, length)
        at, done = at + length, offset + length


def _header(member: Member) -> tarfile.TarInfo:
    info = tarfile.TarInfo(member.name)
    info.size, info.mode, info.linkname = member.size, member.mode or 0, member.target
    info.mtime, fraction = divmod(member.modified or 0, SECOND)
    if fraction:
        info.pax_headers = {"mtime": f"{Decimal(member.modified or 0).scaleb(-9):f}"}
    if member.kind is not Kind.FILE:
        info.type = tarfile.DIRTYPE if member.kind is Kind.DIRECTORY else tarfile.SYMTYPE
    elif member.target:
        info.type = tarfile.LNKTYPE
    return info
