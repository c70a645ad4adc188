"""Transactions, the papers' word for open files: a class for each way of opening a file."""

import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, aclosing, asynccontextmanager, suppress
from typing import Protocol

from backends import Directories, Entry, Reader, Ref, Writer
from backends.errors import DeviceError, NoRoom, StoreError
from backends.turns import take_turn
from protocols.edinburgh.codec.commands import BLOCK
from protocols.edinburgh.errors import Code, Refusal
from protocols.edinburgh.server.line import Line
from protocols.edinburgh.server.users import User

SizeCheck = Callable[[int], Awaitable[None]]
"""A function that raises `Refusal` unless a file may grow to the given number of bytes."""


class Source(Protocol):
    """The file behind a transaction: a store's reader or writer, or a pseudo-file."""

    @property
    def size(self) -> int: ...

    async def read(self, offset: int, count: int) -> bytes: ...

    async def abort(self) -> None: ...


class Transaction:
    """An open file. Reads and writes are refused unless a subclass allows them."""

    def __init__(self, user: User, filename: str, source: Source) -> None:
        self.user = user
        self.filename = filename
        self.source = source
        self.position = 0
        self.block_size = BLOCK
        self.exhausted = False
        """Whether the end of the file has been read, after which 1977 allows no more reading."""
        self.failure: StoreError | Refusal | None = None
        """The error that lost a block, if any. Close then fails, so no file has a gap."""
        self.cleanup = ExitStack()
        """Callbacks to run when the transaction ends."""

    def begin(self, device: Line, *holders: set["Transaction"]) -> None:
        """Set the inlet or outlet, and stay in `holders` and the user's count until closed."""
        self.device, self.holders = device, holders
        self.user.transactions += 1
        self.user.last_transaction = time.time()
        self.cleanup.callback(self.user.end_transaction)
        for holder in holders:
            holder.add(self)
            self.cleanup.callback(holder.discard, self)

    @asynccontextmanager
    async def abort_on_error(self) -> AsyncIterator[None]:
        """Abort the transaction if the block raises, so that a refused command has no effect."""
        try:
            yield
        except BaseException:
            with self.cleanup:
                await self.source.abort()
            raise

    async def read_next(self, blocks: int) -> bytes:
        raise Refusal(Code.NOT_ALLOWED)

    async def read_at(self, block: int) -> bytes:
        raise Refusal(Code.NOT_ALLOWED)

    async def read_back(self) -> bytes:
        raise Refusal(Code.NOT_ALLOWED)

    async def check_write_next(self, count: int) -> None:
        """Raise whatever `write_next` would, as far as can be known without the data."""
        raise Refusal(Code.NOT_ALLOWED)

    async def write_next(self, data: bytes) -> None:
        """Write the next block, after `check_write_next` has passed."""
        raise Refusal(Code.NOT_ALLOWED)

    def check_write_at(self, block: int) -> None:
        raise Refusal(Code.NOT_ALLOWED)

    async def write_at(self, block: int, data: bytes) -> None:
        raise Refusal(Code.NOT_ALLOWED)

    def reset(self, block: int) -> None:
        if (block - 1) * BLOCK >= self.source.size:
            raise Refusal(Code.BLOCK_NOT_IN_FILE)
        self.position, self.exhausted = block * BLOCK, False

    async def close(self) -> None:
        with self.cleanup:
            await self.source.abort()

    async def uclose(self) -> None:
        await self.close()

    async def _next_blocks(self, blocks: int) -> bytes:
        try:
            data = await self.source.read(self.position, blocks * BLOCK)
        except DeviceError:
            self.position += BLOCK  # In both papers, the next read skips a bad block.
            raise
        self.position += len(data) + -len(data) % BLOCK
        return data

    async def _block(self, block: int) -> bytes:
        self._require_block(block)
        data = await self.source.read(block * self.block_size, self.block_size)
        return data.ljust(self.block_size, b"\0")

    def _require_block(self, block: int) -> None:
        if block * self.block_size >= self.source.size:
            raise Refusal(Code.BLOCK_NOT_IN_FILE)


class Reading(Transaction):
    """A transaction that reads a file (Openr)."""

    def __init__(self, user: User, filename: str, source: Source) -> None:
        super().__init__(user, filename, source)
        self.size = source.size
        """The number of bytes that sequential reading returns."""

    async def read_next(self, blocks: int) -> bytes:
        left = max(self.size - self.position, 0)
        return (await self._next_blocks(blocks))[:left]

    async def chunks(self) -> AsyncGenerator[bytes | memoryview, None]:
        if not isinstance(self.source, Reader):
            yield await self.source.read(0, self.size)
            return
        left = self.size
        async with aclosing(self.source.chunks(0, self.size)) as pieces:
            async for piece in pieces:
                yield piece
                if left := left - len(piece):
                    await take_turn()

    async def read_at(self, block: int) -> bytes:
        return await self._block(block)


class _Writable(Transaction):
    def __init__(self, user: User, filename: str, writer: Writer) -> None:
        super().__init__(user, filename, writer)
        self.writer = writer
        self.succeeded = False
        self.finished = False
        """Whether a short block has been written."""
        self.with_close: Callable[[Directories, Entry], Entry] | None = None
        """Further changes, which are made in one step with a successful close."""

    async def close(self) -> None:
        try:
            if self.failure:
                raise self.failure
            writer = self.writer
            await (writer.publish_and(self.with_close) if self.with_close else writer.close())
            self.succeeded = True
        finally:
            await self._release_writer()

    async def _release_writer(self) -> None:
        with self.cleanup:
            await self.writer.abort()

    async def _write(self, offset: int, data: bytes | memoryview) -> None:
        try:
            if offset == self.writer.size:
                await self.writer.write(data)
            else:
                await self.writer.write_at(offset, data)
        except StoreError as error:
            self.failure = error
            raise


class Writing(_Writable):
    """A transaction that writes a file (Openw). A block refused for lack of space may be resent."""

    def __init__(self, user: User, filename: str, writer: Writer) -> None:
        super().__init__(user, filename, writer)
        self.size_check: SizeCheck | None = None
        self.keep_unfinished = True
        """Whether an unsuccessful close leaves a transient file."""
        self.ref: Ref | None = None
        """Where the file will be stored, or None if it has no name."""
        self.must_be_whole = False
        """Whether Close is refused until a refused block has been sent again."""
        self._refused_end = 0
        self._refusal: StoreError | Refusal | None = None
        self._rewound = False

    @property
    def is_plain_append(self) -> bool:
        """Whether the next block is a simple append, which only the store could refuse."""
        return not (self.finished or self.failure or self.size_check or self._rewound)

    async def check_write_next(self, count: int) -> None:
        if self.finished:
            raise Refusal(Code.NOT_ALLOWED)
        await self.reserve(self.position + count)

    async def reserve(self, end: int) -> None:
        if self.failure:
            raise self.failure
        try:
            if self.size_check:
                await self.size_check(end)
            self.writer.reserve(end)
        except (StoreError, Refusal) as error:
            self._refusal, self._refused_end = error, max(end, self._refused_end)
            raise

    async def write_next(self, data: bytes) -> None:
        await self.append(data)
        if len(data) < BLOCK:
            self.finished = True
            if self.position < self.writer.size:
                await self.writer.truncate(self.position)

    async def append(self, data: bytes | memoryview) -> None:
        await self._write(self.position, data)
        self.position += len(data)

    async def append_what_fits(self, data: bytes) -> None:
        """Append as much as fits, and keep any error as `failure`: WRITEFILE cannot report it."""
        try:
            with suppress(NoRoom, Refusal):
                await self.reserve(self.position + len(data))
                await self.append(data)
                return
            while data:
                count = min(BLOCK - self.position % BLOCK, len(data))
                await self.reserve(self.position + count)
                await self.append(data[:count])
                data = data[count:]
        except (StoreError, Refusal) as error:
            self.failure = error

    async def read_next(self, blocks: int) -> bytes:
        if not self._rewound:
            raise Refusal(Code.NOT_ALLOWED)
        return await self._next_blocks(blocks)

    async def read_back(self) -> bytes:
        if self.finished:
            raise Refusal(Code.NOT_ALLOWED)
        start = max(self.writer.size - BLOCK, 0)
        data = await self.writer.read(start, BLOCK)
        await self.writer.truncate(start)
        self.position, self._refused_end = min(self.position, start), 0
        return data

    def reset(self, block: int) -> None:
        super().reset(block)
        self._rewound = True

    async def close(self) -> None:
        if self.must_be_whole and self.writer.size < self._refused_end:
            self.failure = self.failure or self._refusal
        await super().close()

    async def uclose(self) -> None:
        await self._release_writer()

    async def _release_writer(self) -> None:
        with self.cleanup:
            try:
                await (self.writer.abandon() if self.keep_unfinished else self.writer.abort())
            except NoRoom:
                if not self.failure:
                    raise


class Modifying(_Writable):
    """A transaction that changes a file in place (Openmod). It cannot alter the file's size."""

    async def read_next(self, blocks: int) -> bytes:
        self._require_unfinished()
        return await self._next_blocks(blocks)

    async def read_at(self, block: int) -> bytes:
        self._require_unfinished()
        return await self._block(block)

    async def check_write_next(self, count: int) -> None:
        self._require_unfinished()
        if count:
            self._require_block(self.position // BLOCK)

    async def write_next(self, data: bytes) -> None:
        await self.write_at(self.position // BLOCK, data)
        self.position += BLOCK
        self.finished = len(data) < BLOCK

    def check_write_at(self, block: int) -> None:
        self._require_unfinished()
        self._require_block(block)

    async def write_at(self, block: int, data: bytes) -> None:
        await self._write(block * BLOCK, data[: max(self.writer.size - block * BLOCK, 0)])

    def _require_unfinished(self) -> None:
        if self.finished:
            raise Refusal(Code.NOT_ALLOWED)


class DirectReading(Transaction):
    """A transaction that reads a contiguous file by block number (OPENDA with R)."""

    def __init__(self, user: User, filename: str, reader: Reader) -> None:
        super().__init__(user, filename, reader)
        self._allocated = reader.entry.header.blocks * BLOCK

    async def read_at(self, block: int) -> bytes:
        return await self._block(block)

    def reset(self, block: int) -> None:
        raise Refusal(Code.NOT_ALLOWED)

    def _require_block(self, block: int) -> None:
        _require_whole_block(block, self.block_size, self._allocated)


class DirectWriting(_Writable):
    """A transaction that writes by block number (OPENDA with W, or with U if `readable`)."""

    def __init__(self, user: User, filename: str, writer: Writer, readable: bool) -> None:
        super().__init__(user, filename, writer)
        self._readable = readable

    async def read_at(self, block: int) -> bytes:
        if not self._readable:
            raise Refusal(Code.NOT_ALLOWED)
        return await self._block(block)

    def check_write_at(self, block: int) -> None:
        self._require_block(block)
        if self.failure:
            raise self.failure

    async def write_at(self, block: int, data: bytes) -> None:
        await self._write(block * self.block_size, data)

    def reset(self, block: int) -> None:
        raise Refusal(Code.NOT_ALLOWED)

    def _require_block(self, block: int) -> None:
        _require_whole_block(block, self.block_size, self.writer.entry.header.blocks * BLOCK)


def _require_whole_block(block: int, size: int, allocated: int) -> None:
    """Refuse a block beyond a contiguous file's allocation, whatever length was last written."""
    if (block + 1) * size > allocated:
        raise Refusal(Code.BLOCK_NOT_IN_FILE)
