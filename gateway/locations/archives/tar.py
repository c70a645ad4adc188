"""Reading and writing tar files, plain or compressed. New ones are in POSIX's pax format."""

import bz2
import gzip
import lzma
import tarfile
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, nullcontext, suppress
from decimal import Decimal
from functools import partial
from typing import IO, Any, cast

from backends.model import Kind
from backends.turns import take_turn
from gateway.locations.archives.members import CHUNK, Damaged, Member
from gateway.locations.errors import BadRequest, Fatal
from gateway.locations.features import SECOND, TAR

_BLOCK = tarfile.BLOCKSIZE
_LONGEST_HEADER = 2**20
"""The library reads a long name, or a map of holes, into memory whole."""
_READERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_WRITERS: dict[tuple[str, ...], Callable[[IO[bytes]], Any]] = {
    (".gz", ".tgz"): lambda file: gzip.GzipFile("", "wb", 6, file, mtime=0),
    (".bz2", ".tbz", ".tbz2"): partial(bz2.open, mode="wb"),
    (".xz", ".txz"): partial(lzma.open, mode="wb"),
}
_UNSUPPORTED = {
    b"\x1f\x9d": "compress",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"LZIP": "lzip",
    b"PK\3\4": "zip",
}


class Tar:
    """The `Format` of tar files."""

    name, features = "tar", TAR
    errors: tuple[type[Exception], ...] = (
        *(tarfile.TarError, zlib.error, lzma.LZMAError),
        *(OSError, EOFError, ValueError, ArithmeticError, IndexError, RecursionError),
    )

    def members(
        self, file: IO[bytes], stack: ExitStack, spend: Callable[[int], None]
    ) -> Iterator[Member]:
        stream = _HeaderStream(file, stack)
        archive = tarfile.TarFile(fileobj=cast(IO[bytes], stream), encoding="utf-8")

        def content(info: tarfile.TarInfo) -> IO[bytes]:
            archive.fileobj = stream.rewindable()
            return cast(IO[bytes], archive.extractfile(info))

        while info := archive.next():
            if info.size < 0 or archive.offset <= info.offset:
                raise Damaged("a member's length is negative")
            member = Member(info.name, _kind(info), 0, _modified(info), info.mode & 0o777)
            member.weight = 1 + stream.header_bytes // (4 * _BLOCK)
            if info.issym() or info.islnk():
                member.target = info.linkname or "."
            elif member.kind is Kind.FILE:
                member.size, member.open = info.size, partial(content, info)
            spend(max(archive.offset - info.offset - member.size, 0))
            info.pax_headers, stream.header_bytes = {}, 0
            yield member
        stream.require_end(archive.offset, spend)

    def check_file_name(self, file: str) -> None:
        if file.lower().endswith((".z", ".zst", ".lz", ".lzma", ".zip", ".7z")):
            raise BadRequest("A new tar file can end in .tar, .tar.gz, .tar.bz2 or .tar.xz.")

    def holds_date(self, modified: int) -> bool:
        return True

    async def pack(self, file: IO[bytes], name: str, members: Iterable[Member]) -> None:
        ends = (writer for ends, writer in _WRITERS.items() if name.lower().endswith(ends))
        with next(ends, nullcontext)(file) as stream:
            length = 0
            for member in members:
                length += stream.write(_header(member).tobuf(tarfile.PAX_FORMAT, "utf-8"))
                if member.open:
                    with member.open() as content:
                        while chunk := content.read(CHUNK):
                            length += stream.write(chunk)
                            await take_turn()
                length += stream.write(bytes(-length % _BLOCK))
            stream.write(bytes(2 * _BLOCK + -(length + 2 * _BLOCK) % tarfile.RECORDSIZE))


class _HeaderStream:
    """The decompressed archive, for one pass over its headers, each of which has a size limit."""

    def __init__(self, file: IO[bytes], stack: ExitStack) -> None:
        self.header_bytes = 0
        """Bytes read so far of the current member's headers."""
        head = file.read(_BLOCK)
        file.seek(0)
        self._file = self._plain = file
        self._stack, self._last = stack, b""
        self._spool: IO[bytes] | None = None
        if not _is_header(head):
            for magic, program in _UNSUPPORTED.items():
                if head.startswith(magic):
                    advice = "write zip: before it" if program == "zip" else "expand it first"
                    raise Damaged(f"{program} made it, so {advice}")
            for magic, reader in _READERS.items():
                if head.startswith(magic):
                    self._plain = stack.enter_context(reader(file))
        self.seek, self.tell = self._plain.seek, self._plain.tell

    def read(self, size: int) -> bytes:
        self.header_bytes += size
        if size < 0 or self.header_bytes > _LONGEST_HEADER:
            raise Damaged(f"a header has more than {_LONGEST_HEADER:,} bytes")
        self._last = self._plain.read(size)
        return self._last

    def require_end(self, offset: int, spend: Callable[[int], None]) -> None:
        """Raise `Damaged` unless this is the true end: `tarfile` stops silently at a bad header."""
        if self._last != bytes(_BLOCK):
            short = len(self._last) < _BLOCK
            raise Damaged("it is cut short" if short else f"byte {offset:,} starts no header")
        while chunk := self._plain.read(CHUNK):  # To the end, where a compressor has its checksum.
            spend(len(chunk))
            start = (len(chunk) - len(chunk.lstrip(b"\0"))) // _BLOCK * _BLOCK
            if _is_header(chunk[start : start + _BLOCK]):
                raise Damaged("another archive follows its end")

    def rewindable(self) -> IO[bytes]:
        """Return a file to seek in. A compressed stream is slow to rewind, so expand it once."""
        if self._plain is self._file:
            return self._file
        if not self._spool:
            spool = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            left = self._plain.tell()
            self._plain.seek(0)
            try:
                while left and (chunk := self._read_until_damage(min(left, CHUNK))):
                    left -= spool.write(chunk)
                spool.flush()
            except OSError as error:
                with suppress(OSError):
                    spool.close()
                raise Fatal(
                    f"The archive cannot be expanded in $TMPDIR: {error.strerror}."
                ) from None
            self._spool = spool
        return self._spool

    def _read_until_damage(self, size: int) -> bytes:
        """Read up to `size` bytes, stopping at any damage, which has been reported already."""
        with suppress(*Tar.errors):
            return bytes(cast(Any, self._plain).read1(size))
        return b""


def _is_header(block: bytes) -> bool:
    with suppress(tarfile.HeaderError):
        return bool(tarfile.TarInfo.frombuf(block, "utf-8", "surrogateescape"))
    return False


def _kind(info: tarfile.TarInfo) -> Kind | None:
    if info.isreg() or info.islnk():
        return Kind.FILE
    return (
        Kind.DIRECTORY if info.isdir() or info.type == b"D" else Kind.LINK if info.issym() else None
    )


def _modified(info: tarfile.TarInfo) -> int | None:
    """Return the date in nanoseconds. `tarfile`'s own `mtime` is a float, which loses some."""
    with suppress(ArithmeticError, ValueError):
        seconds = Decimal(info.pax_headers.get("mtime", info.mtime))
        return int(seconds * SECOND) if abs(seconds) < 2**63 // SECOND else None
    return None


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
