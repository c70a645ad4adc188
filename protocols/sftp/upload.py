"""A file that an SFTP client has open for writing."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

from asyncssh import SFTPAttrs

from backends import Attributes, Header, Session, Writer
from backends.errors import AccessDenied, NotFound, StoreError
from protocols.modes import with_mode
from protocols.sftp.attributes import nanoseconds


class Upload:
    """Once a write has failed, so does everything after it, and the old content stays.

    Clients send their writes ahead and close the file whatever the answers, so a close cannot be
    taken to mean that the file is whole.
    """

    def __init__(self, session: Session, writer: Writer, append: bool = False) -> None:
        self.path = writer.entry.path
        self._session = session
        self._writer = writer
        self._mode = writer.mode
        self._append = append
        self._failure: StoreError | None = None

    @property
    def active(self) -> bool:
        """Whether it holds anything that the store does not show yet."""
        return not self._writer.closed

    @property
    def header(self) -> Header:
        return replace(self._writer.entry.header, bits=self._writer.bits)

    async def read(self, offset: int, count: int) -> bytes:
        return await (await self._resume()).read(offset, count)

    async def write(self, offset: int, data: bytes) -> None:
        async with self._changing() as writer:
            if self._append or offset == writer.size:
                await writer.write(data)
            else:
                await writer.write_at(offset, data)

    async def amend(self, attrs: SFTPAttrs) -> None:
        """Set the size, the times and the mode, which here never widens access."""
        if attrs.size is not None:
            async with self._changing() as writer:
                await writer.truncate(attrs.size)
        writer = await self._resume()
        modified = nanoseconds(attrs.mtime, attrs.mtime_ns)
        accessed = nanoseconds(attrs.atime, attrs.atime_ns)
        if modified is not None or accessed is not None:
            await writer.amend(Attributes(modified=modified, accessed=accessed))
        if attrs.permissions is not None:
            access = with_mode(writer.entry.header.access, attrs.permissions, widen=False)
            with suppress(AccessDenied):  # Someone else's file keeps the access that it has.
                if access != writer.entry.header.access:
                    await writer.amend(Attributes(access=access))

    async def sync(self) -> None:
        async with self._changing() as writer:
            await writer.checkpoint()

    async def close(self) -> None:
        """Make the file visible. If the handle is used again, the file is opened again."""
        if self.active or self._failure:
            async with self._changing() as writer:
                await writer.close()

    async def abort(self) -> None:
        await self._writer.abort()

    @asynccontextmanager
    async def _changing(self) -> AsyncIterator[Writer]:
        try:
            yield await self._resume()
        except StoreError as error:
            self._failure = error
            await self._writer.abort()
            raise

    async def _resume(self) -> Writer:
        if self._failure:
            raise self._failure.with_traceback(None)
        if self._writer.closed:
            writer = await self._session.modify(self.path, self._mode)
            if writer.entry.header.id != self._writer.entry.header.id:
                await writer.abort()
                raise NotFound(f"{self.path} has been replaced since it was opened.", self.path)
            self._writer = writer
        return self._writer
