"""Open files with Unix semantics: an account's handles share a file, and outlast its name."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext, suppress
from dataclasses import replace

from backends import Attributes, Directories, Entry, Header, Reader, Ref, Right, Session, Writer
from backends.errors import AccessDenied, NotFound, StoreError
from backends.names import fold
from protocols.sftp.filesystem.rwlock import ReadWriteLock

WRITING = Right.MODIFY | Right.APPEND


class Upload:
    """A file's one `Writer`, shared by all of an account's handles on the file.

    Once a write has failed, every later operation fails, and the old content stays. Clients
    pipeline their writes and close the file whatever the replies, so a close cannot be taken to
    mean that the file is complete.
    """

    def __init__(
        self, open_files: "OpenFiles", session: Session, writer: Writer, old: Entry | None
    ) -> None:
        self.header = writer.entry.header
        """The header as last seen. Once the file has no name, this is the only copy."""
        self.handles: set[Handle] = set()
        self.session = session
        """The session of the last handle that was opened for writing."""
        self.new = not old or old.header.id != self.header.id
        """Whether the file has yet to be published in the store."""
        self.folded_name = fold(writer.entry.name)
        """The file's case-folded name. It is valid only while the file is new."""
        self.replacing = self.new and old is not None
        self.readable = self.new or Right.READ in writer.mode
        self.changed = self.new
        self.failure: Exception | None = None
        self._writer = writer
        self._open_files = open_files
        self._lock = asyncio.Lock()
        self._modified: int | None = None
        self._explicit_mtime: int | None = None

    @property
    def entry(self) -> Entry:
        return self._writer.entry

    @property
    def writers(self) -> list["Handle"]:
        return [handle for handle in self.handles if handle.mode & WRITING]

    def current_header(self, header: Header | None = None) -> Header:
        """Return the header, with the size and date that unpublished writes give it."""
        header = header or self.header
        modified = header.modified if self._modified is None else self._modified
        return replace(header, bits=self._writer.bits, modified=modified)

    async def read(self, offset: int, count: int) -> bytes:
        self._raise_if_failed()
        return await self._writer.read(offset, count)

    async def reserve(self, size: int) -> None:
        async with self._changing() as writer:
            writer.reserve(size)

    async def write(self, offset: int | None, data: bytes) -> None:
        """Write at `offset`, or append if that is None."""
        async with self._changing() as writer:
            if offset is None or offset == writer.size:
                await writer.write(data)
            else:
                await writer.write_at(offset, data)
            if data:
                self.changed, self._modified = True, time.time_ns()

    async def truncate(self, size: int) -> None:
        async with self._changing() as writer:
            await writer.truncate(size)
            self.changed, self._modified = True, time.time_ns()

    async def amend(self, changes: Attributes) -> None:
        """Set attributes, to be published with the data. A refusal does not fail the upload."""
        async with self._lock:
            self._raise_if_failed()
            await self._writer.amend(changes)
            given = (name for name, value in vars(changes).items() if value is not None)
            amended = self.entry.header
            self.header = replace(self.header, **{name: getattr(amended, name) for name in given})
            self.changed = True
            if changes.modified is not None:
                self._modified = self._explicit_mtime = changes.modified

    async def sync(self) -> None:
        """Make what has been written visible to all, and durable."""
        async with self._changing() as writer:
            if self.changed:
                await self._date_later_writes()
                await writer.checkpoint()
                self._settle()

    async def sync_and(self, session: Session, changes: Callable[[Directories], Entry]) -> Entry:
        """Sync, and rename or link the file: both or neither. The upload survives a refusal."""
        async with self._lock:
            self._raise_if_failed()
            if self._writer.closed:  # Its last handle was closed while this waited.
                return await session.atomically(changes)
            await self._date_later_writes()
            entry = await self._writer.publish_and(lambda store, _: changes(store), stay_open=True)
            self._writer.release_name()
            self._settle()
            return entry

    @asynccontextmanager
    async def losing_name(self) -> AsyncIterator[bool]:
        """Pause writing while the file's name is removed. Yield whether the store has that name.

        A new file is then never published.
        """
        async with self._lock:
            with self._writer.allowing_rename():
                yield self.replacing or not self.new
            self._writer.release_name()
            if self.new:
                self._settle()

    async def _date_later_writes(self) -> None:
        """Replace a date that the client set, if it has written to the file since."""
        if self._explicit_mtime not in (None, self._modified):
            await self._writer.amend(Attributes(modified=self._modified))
            self._explicit_mtime = self._modified

    def _settle(self) -> None:
        """Note that nothing is left to publish."""
        self.header = self.current_header()
        self.new = self.replacing = self.changed = False
        self._modified = self._explicit_mtime = None

    async def fail(self, error: Exception) -> None:
        self.failure = self.failure or error
        await self._end()

    async def release(self) -> None:
        """End the upload if no handle writes any more, discarding unpublished changes."""
        async with self._lock:
            if not self.writers:
                await self._end()

    async def _end(self) -> None:
        """Reopen the readers from the store, and abort the writer unless one still needs it."""
        readers = [] if self.new else [each for each in self.handles if not each.mode & WRITING]
        found = [await reader.reopen() for reader in readers]
        if self.failure or (not self.writers and (all(found) or self.changed)):
            if self._open_files.uploads.get(self.header.id) is self:
                del self._open_files.uploads[self.header.id]
            await self._writer.abort()
            for reader in [each for each in self.handles if not each.mode & WRITING]:
                self.handles.remove(reader)
                reader.upload = None

    def _raise_if_failed(self) -> None:
        if self.failure:
            raise self.failure.with_traceback(None)

    @asynccontextmanager
    async def _changing(self) -> AsyncIterator[Writer]:
        async with self._lock:
            self._raise_if_failed()
            try:
                yield self._writer
            except Exception as error:
                await self.fail(error)
                raise


class Handle:
    """An open file. It reads from the file's upload if there is one, or else its own reader."""

    def __init__(
        self, open_files: "OpenFiles", session: Session, entry: Entry, mode: Right
    ) -> None:
        self.session = session
        self.mode = mode
        """READ, and MODIFY or else APPEND."""
        self.ref = Ref(entry.path, follow=False)
        """Where the file was last known to be."""
        self.header = entry.header
        self.reader: Reader | None = None
        self.upload: Upload | None = None
        self.created = False
        self._open_files = open_files
        self._wrote = False

    @property
    def id(self) -> int:
        return (self.upload or self).header.id

    def join(self, upload: Upload) -> None:
        self.upload = upload
        upload.handles.add(self)
        if self.mode & WRITING:
            self._wrote = upload.new and len(upload.writers) == 1  # Starting a file is a change.
            upload.session = self.session

    async def entry(self) -> Entry | None:
        """Return the file's entry in the store, or None if it is no longer at `ref`."""
        with suppress(StoreError):
            if (entry := await self.session.stat(self.ref)).header.id == self.id:
                (self.upload or self).header = entry.header
                return entry
        return None

    async def stat(self) -> Header:
        await self.entry()
        if self.upload:
            return self.upload.current_header()
        return replace(self.header, bits=self._own_reader().bits)

    async def reopen(self) -> bool:
        """Open a reader on the file's present content. Return False if it cannot be found."""
        with suppress(StoreError):
            reader = await self.session.open(self.ref)
            if found := reader.entry.header.id == self.id and self in self._open_files.handles:
                self.header, self.reader, unwanted = reader.entry.header, reader, self.reader
            else:
                unwanted = reader
            if unwanted:
                await unwanted.abort()
            return found
        return False

    async def read(self, offset: int, count: int) -> bytes:
        if Right.READ not in self.mode:
            raise AccessDenied("The file is open only for writing.")
        if upload := self.upload:
            try:
                return await upload.read(offset, count)
            except StoreError:
                if self.upload:  # Otherwise the upload ended while this read waited.
                    raise
        return await self._own_reader().read(offset, count)

    async def write(self, offset: int, data: bytes) -> None:
        await self.upload_for_write().write(None if Right.APPEND in self.mode else offset, data)

    def upload_for_write(self) -> Upload:
        """Return the upload, for a change that close will publish. Raise if open only to read."""
        if not (self.upload and self.mode & WRITING):
            raise AccessDenied("The file is open only for reading.")
        self._wrote = True
        return self.upload

    async def sync(self) -> None:
        if self.upload and self.mode & WRITING:
            await self.upload.sync()

    async def close(self) -> None:
        """Publish the upload and close. If this handle wrote nothing, leave that to any other."""
        try:
            if self.upload and (self._wrote or self.upload.failure or len(self.upload.writers) < 2):
                await self.sync()
        finally:
            await self.drop()

    async def drop(self) -> None:
        self._open_files.handles.discard(self)
        if self.reader:
            await self.reader.abort()
        if self.upload and self in self.upload.handles:
            self.upload.handles.remove(self)
            await self.upload.release()

    def _own_reader(self) -> Reader:
        if not self.reader:
            raise NotFound(f"The upload of {self.ref.path} was abandoned.", self.ref.path)
        return self.reader


class OpenFiles:
    """All that one account has open through SFTP and scp, on any connection."""

    def __init__(self) -> None:
        self.handles: set[Handle] = set()
        self.listings: set[object] = set()
        self.uploads: dict[int, Upload] = {}
        """By the file's id, which a new file has from the start."""
        self.open_lock = asyncio.Lock()
        """Held from looking a name up until its handle is added, so a file gets one upload."""
        self.name_lock = ReadWriteLock()

    def unpublished(self, session: Session, directory: Entry, prefix: str = "") -> list[Entry]:
        """Return a directory's unpublished files. Only its own session sees a replacement."""
        base, prefix = directory.path.rstrip("/"), fold(prefix)
        return [
            replace(upload.entry, path=f"{base}/{upload.entry.name}", header=upload.header)
            for upload in self.uploads.values()
            if upload.folded_name.startswith(prefix)
            and upload.entry.directory == directory.header.id
            and upload.new
            and (upload.session is session or not upload.replacing)
        ]

    def current_header(self, header: Header) -> Header:
        upload = self.uploads.get(header.id)
        return upload.current_header(header) if upload else header

    def begin(self, session: Session, writer: Writer, old: Entry | None) -> Upload:
        """Start an upload that changes or replaces `old`. Readers of `old` may join it."""
        upload = self.uploads[writer.entry.header.id] = Upload(self, session, writer, old)
        for handle in self.handles:
            if old and upload.readable and not handle.upload and handle.id == old.header.id:
                same_name = old.header.references == 1 or handle.ref.path == old.path
                if not upload.new or (handle.session is session and same_name):
                    handle.join(upload)
        return upload

    def add(self, session: Session, entry: Entry, mode: Right, upload: Upload | None) -> Handle:
        self.handles.add(handle := Handle(self, session, entry, mode))
        if upload:
            handle.join(upload)
        return handle

    async def give_name(
        self,
        session: Session,
        entry: Entry,
        changes: Callable[[Directories], Entry],
        replaced: Entry | None = None,
    ) -> Entry:
        """Rename or link a file, by `changes`. Any upload of it is published in the same step."""
        upload = self.uploads.get(entry.header.id)
        # Two requests that each lock the same two uploads must not wait for each other.
        two = upload and replaced and replaced.header.id in self.uploads
        async with self.open_lock if two else nullcontext(), self.losing_name(replaced):
            return await (
                upload.sync_and(session, changes) if upload else session.atomically(changes)
            )

    def losing_name(self, entry: Entry | None) -> AbstractAsyncContextManager[bool]:
        """Return `Upload.losing_name` for the entry's upload, or a context that does nothing."""
        upload = self.uploads.get(entry.header.id) if entry else None
        return upload.losing_name() if upload else nullcontext(True)

    def update_paths(self, old: str, new: str) -> None:
        for handle in self.handles:
            if f"{handle.ref.path}/".startswith(f"{old}/"):
                handle.ref = replace(handle.ref, path=new + handle.ref.path[len(old) :])

    def update_header(self, header: Header) -> None:
        """Give the file's handles its new header, to show even after it has lost its name."""
        for handle in self.handles:
            if handle.id == header.id:
                (handle.upload or handle).header = header
