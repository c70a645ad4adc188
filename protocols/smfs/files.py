"""The primitive file operations of RFC 122 section V, carried out in the store."""

import re
from collections.abc import AsyncGenerator, AsyncIterable, Awaitable, Callable
from contextlib import aclosing
from dataclasses import dataclass

from bitarray import bitarray

from backends import Reader, Removal, Right, Session, Writer, errors
from backends.model import SECTOR, Attributes, Entry, Header, IfExists, Kind, Ref
from backends.names import fold
from protocols.smfs.bits import BitJoiner, bits_of
from protocols.smfs.codec import COUNT, READS, WRITES, Command
from protocols.smfs.codes import Code, Op
from protocols.smfs.names import FILES

Hasher = Callable[[str], Awaitable[str]]

_BLOCK_BITS = 8 * SECTOR
_COUNT_BITS = 8 * COUNT.size
_KEPT_SINCE = "smfs.kept-since"
"""A property set by an interrupted RPF: the creation time of the oldest content that was kept."""

_CODES: tuple[tuple[type[errors.StoreError], dict[int, Code] | Code], ...] = (
    (errors.NoRoom, {Op.ALF: Code.INSUFFICIENT_SPACE} | dict.fromkeys(WRITES, Code.FILE_FULL)),
    (errors.AccessDenied, Code.INCORRECT_PASSWORD),
    (errors.AlreadyExists, Code.DUPLICATE_FILENAME),
    (errors.BadName, Code.INVALID_FILENAME),
    (errors.NotFound, Code.FILE_NOT_FOUND),
    (errors.WrongKind, Code.FILE_NOT_FOUND),
    (errors.LinkLoop, Code.FILE_NOT_FOUND),
    (errors.Redirected, Code.FILE_NOT_FOUND),
)
_IO_ERRORS: dict[int, Code] = {
    Op.ALF: Code.ALLOCATION_IO_ERROR,
    Op.UDF: Code.WRITE_IO_ERROR,
    Op.RPF: Code.WRITE_IO_ERROR,
    Op.RTF: Code.READ_IO_ERROR,
    Op.SPF: Code.READ_IO_ERROR,
    Op.DLF: Code.DELETE_IO_ERROR,
    Op.RNF: Code.RENAME_IO_ERROR,
}
"""The fallback for errors that figure 6 has no code for, such as a file in use for too long."""


def code_of(error: errors.StoreError, op: int) -> Code:
    for kind, code in _CODES:
        if isinstance(error, kind):
            return code if isinstance(code, Code) else code.get(op, _IO_ERRORS[op])
    return _IO_ERRORS[op]


class Refusal(Exception):
    """Raised in the server to abort a command with this completion code."""

    def __init__(self, code: Code) -> None:
        super().__init__(code.title)
        self.code = code


@dataclass(frozen=True, slots=True)
class Span:
    """The bits of a file that one RTF or SPF covers."""

    reader: Reader
    start: int
    count: int
    end_of_data: bool

    async def octets(self) -> AsyncGenerator[memoryview | bytes, None]:
        """Yield the span's bits as octets, in large pieces, with the last octet zero-filled."""
        offset, skip = divmod(self.start, 8)
        remaining, joiner = self.count, BitJoiner()
        async with aclosing(self.reader.chunks(offset, (skip + remaining + 7) // 8)) as chunks:
            async for chunk in chunks:
                # Shifting copies, so shift an eighth of a chunk at a time: small copies stay in
                # cache and reuse each other's memory. Chunks shrink when many files are open.
                step = -(-len(chunk) // 8) if self.start % 8 else len(chunk)
                for at in range(0, len(chunk), step):
                    bits = bits_of(chunk[at : at + step], skip, remaining)
                    skip, remaining = 0, remaining - len(bits)
                    yield joiner.join(bits)
        if joiner.tail:
            yield joiner.finish()


@dataclass(slots=True)
class _Series:
    """Consecutive commands on one file, which is located and has its password verified once."""

    ops: frozenset[Op]
    path: str
    reader: Reader | None = None
    position: int = 0


class FileOperations:
    """One connection's operations on the listener's directory, named for the paper's verbs."""

    def __init__(self, hasher: Hasher, session: Session, directory: str, max_bits: int) -> None:
        self._hasher = hasher
        self.session = session
        self._directory = directory
        self._max_bits = max_bits
        self._series: _Series | None = None

    @property
    def retrieving(self) -> bool:
        """Whether a series has a file open."""
        return bool(self._series and self._series.reader and not self._series.reader.closed)

    async def end_series_unless_continued(self, command: Command) -> None:
        """End the series, unless this command continues it (section VI)."""
        if self._series and not (command.continues and command.op in self._series.ops):
            await self.end_series()

    async def end_series(self) -> None:
        await self.close_reader()
        self._series = None

    async def close_reader(self) -> None:
        """Close the series' file but keep its position, so that an idle client blocks no one."""
        if self._series and self._series.reader:
            await self._series.reader.abort()

    async def allocate(self, command: Command) -> None:
        if not command.count:
            raise Refusal(Code.FILE_SIZE_TOO_SMALL)
        if command.count > self._max_bits:
            raise Refusal(Code.FILE_SIZE_TOO_BIG)
        ref = Ref(await self._path(command.filename), follow=False)
        reservation = Attributes(reserved=-(-(command.count + _COUNT_BITS) // _BLOCK_BITS))
        async with await self.session.create(ref, IfExists.ERROR, reservation) as writer:
            self._present_passwords(command)
            read = await self._hash(command.access_password)
            write = await self._hash(command.modification_password)
            await writer.amend(Attributes(read_password=read, write_password=write))

    async def update(self, command: Command, data: AsyncIterable[bitarray]) -> None:
        path = (await self._series_of(command, WRITES)).path
        try:
            writer = await self.session.modify(path, Right.MODIFY)
        except errors.AccessDenied:
            writer = await self.session.modify(path, Right.APPEND)
        async with writer:
            await _append(writer, command, data, writer.entry.header)

    async def replace(self, command: Command, data: AsyncIterable[bitarray]) -> None:
        path = (await self._series_of(command, WRITES)).path
        async with await self.session.create(path) as writer:
            old = (await self.session.stat(path)).header  # It may have gone while we waited.
            await writer.amend(Attributes(reserved=old.reserved))
            cut_short = await _append(writer, command, data, old) < command.count
            if old.reserved:
                since = old.properties.get(_KEPT_SINCE, str(old.created)) if cut_short else None
                await writer.amend(Attributes(properties={_KEPT_SINCE: since}))
            if cut_short:
                # Section V.B takes a close as the end of the data, but a killed client closes too.
                await writer.close(IfExists.SOFT_DELETE)
                return
        await self._remove_hidden(
            writer.entry.path, await self._kept_versions(writer.entry.path, old)
        )

    async def space(self, command: Command) -> Span:
        """Advance past the next segment and return its span. RTF then sends the span's octets."""
        series = await self._series_of(command, READS)
        reader = await self._reader_of(series)
        start, wanted = series.position, command.count
        if command.formatted:
            if reader.bits - start < _COUNT_BITS:
                return Span(reader, 0, 0, True)
            count = Span(reader, start, _COUNT_BITS, False)
            (wanted,) = COUNT.unpack(b"".join([piece async for piece in count.octets()]))
            start += _COUNT_BITS
        series.position = min(start + wanted, reader.bits)
        return Span(reader, start, series.position - start, start + wanted > reader.bits)

    async def delete(self, command: Command) -> None:
        """Delete a file and reclaim its storage (section V.F).

        Deleting the same name again removes its soft-deleted versions.
        """
        try:
            path = await self._locate(command)
        except errors.NotFound:
            path = await self._path(command.filename)
            hidden = [e for e in await self.session.versions(path) if e.deleted or e.transient]
            if not hidden:
                raise
            if len(refusals := await self._remove_hidden(path, hidden)) == len(hidden):
                raise refusals[-1] from None
            return
        left = await self._kept_versions(path, (await self.session.stat(path)).header)
        await self.session.remove(path)
        await self._remove_hidden(path, left)

    async def rename(self, command: Command) -> None:
        await self.session.rename(
            await self._locate(command), await self._path(command.new_filename)
        )

    async def name_of(self, entry: Entry) -> str | None:
        home = await self.session.stat(self._directory)
        if entry.directory != home.header.id or entry.header.kind not in (Kind.FILE, Kind.LINK):
            return None
        return await self.session.shown_name(entry, FILES)

    async def _path(self, filename: str) -> str:
        name = await self.session.real_name(self._directory, filename, FILES)
        return f"{self._directory}/{filename if fold(name) == fold(filename) else name}"

    async def _locate(self, command: Command) -> str:
        self._present_passwords(command)
        try:
            path = await self._path(command.filename)
            entry = await self.session.stat(path)
        except errors.DeviceError as error:
            raise Refusal(Code.SEARCH_IO_ERROR) from error
        if entry.header.kind is not Kind.FILE:
            raise Refusal(Code.FILE_NOT_FOUND)
        return path

    async def _kept_versions(self, path: str, newest: Header) -> list[Entry]:
        """Return the soft-deleted versions that interrupted RPFs kept of a file made by ALF."""
        if not re.fullmatch("-?[0-9]{1,20}", since := newest.properties.get(_KEPT_SINCE, "")):
            return []
        kept = [e for e in await self.session.versions(path) if e.deleted and e.header.reserved]
        return [entry for entry in kept if entry.header.created >= int(since)]

    async def _remove_hidden(self, path: str, hidden: list[Entry]) -> list[errors.StoreError]:
        """Remove each entry that is still hidden. Return the error of each removal that failed."""
        refusals = []
        for entry in hidden:
            try:
                if entry in await self.session.versions(path):
                    await self.session.remove(entry.ref, Removal.VERSION)
            except errors.StoreError as error:
                refusals.append(error)
        return refusals

    async def _series_of(self, command: Command, ops: frozenset[Op]) -> _Series:
        if not self._series:
            self._series = _Series(ops, await self._locate(command))
        return self._series

    async def _reader_of(self, series: _Series) -> Reader:
        if not series.reader or series.reader.closed:
            earlier, series.reader = series.reader, await self.session.open(series.path)
            if earlier and _content_identity(earlier) != _content_identity(series.reader):
                raise Refusal(Code.READ_IO_ERROR)  # Going on would splice two contents.
        return series.reader

    def _present_passwords(self, command: Command) -> None:
        self.session.present(command.access_password or None, command.modification_password or None)

    async def _hash(self, password: str) -> str:
        return password and await self._hasher(password)


def _content_identity(reader: Reader) -> tuple[int, int, int]:
    header = reader.entry.header
    return header.content, header.modified, header.bits


async def _append(
    writer: Writer, command: Command, data: AsyncIterable[bitarray], allocated: Header
) -> int:
    """Append a segment after the file's last bit. Return the number of bits of DATA received."""
    joiner, length = BitJoiner(), writer.bits

    async def write(octets: memoryview) -> None:
        if octets and writer.bits % 8:
            await writer.fill_octet(octets[0])
            octets = octets[1:]
        await writer.write(octets)

    async def add(bits: bitarray) -> None:
        nonlocal length
        length += len(bits)
        if allocated.reserved and length > allocated.blocks * _BLOCK_BITS:
            raise Refusal(Code.FILE_FULL)
        await write(joiner.join(bits))

    if command.count or command.formatted:
        joiner.join(bitarray("0" * (length % 8)))  # Placeholders for the last octet's bits.
    if command.formatted:
        await add(bits_of(COUNT.pack(command.count)))
    start = length
    async for bits in data:
        await add(bits)
    if joiner.tail:
        await write(memoryview(joiner.finish()))
        await writer.set_bits(length)
    return length - start
