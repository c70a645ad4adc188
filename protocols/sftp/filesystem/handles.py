"""Open files as Unix has them: one account's handles on a file share it, and outlast its name."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import replace

from backends import Attributes, Entry, Header, Reader, Ref, Right, Session, Writer
from backends.errors import AccessDenied, NotFound, StoreError
from backends.names import fold
from protocols.sftp.filesystem.rwlock import Steady

WRITING = Right.MODIFY | Right.APPEND


class Upload:
    """A file's one writer, for all the handles that share it.

    Once a write has failed, so does everything after it, and the old content stays. Clients send
    their writes ahead and close the file whatever the answers, so a close cannot be taken to mean
    that the file is whole.
    """

    def __init__(
        self, among: "OpenFiles", session: Session, writer: Writer, old: Entry | None
    ) -> None:
        self.header = writer.entry.header
        """As it was last seen, which is all there is once the file has no name."""
        self.handles: set[Handle] = set()
        self.session = session
        """That of the last handle to have been opened for writing."""
        self.new = not old or old.header.id != self.header.id
        """Whether the store has yet to hear of the file."""
        self.folded = fold(writer.entry.name)
        """Its name, for as long as it is new."""
        self.replacing = self.new and old is not None
        self.readable = self.new or Right.READ in writer.mode
        self.changed = self.new
        self.failure: Exception | None = None
        self._writer = writer
        self._among = among
        self._lock = asyncio.Lock()
        self._modified: int | None = None
        self._dated: int | None = None

    @property
    def entry(self) -> Entry:
        return self._writer.entry

    @property
    def writers(self) -> list["Handle"]:
        return [handle for handle in self.handles if handle.mode & WRITING]

    def shown(self, header: Header | None = None) -> Header:
        """The header with what has been written since the store last heard."""
        header = header or self.header
        modified = header.modified if self._modified is None else self._modified
        return replace(header, bits=self._writer.bits, modified=modified)

    async def read(self, offset: int, count: int) -> bytes:
        self._require_sound()
        return await self._writer.read(offset, count)

    async def reserve(self, size: int) -> None:
        async with self._changing() as writer:
            writer.reserve(size)

    async def write(self, offset: int | None, data: bytes) -> None:
        """With no offset, append."""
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
        """Set attributes, which reach the store with the data. A refusal spoils nothing."""
        async with self._lock:
            self._require_sound()
            await self._writer.amend(changes)
            given = (name for name, value in vars(changes).items() if value is not None)
            amended = self.entry.header
            self.header = replace(self.header, **{name: getattr(amended, name) for name in given})
            self.changed = True
            if changes.modified is not None:
                self._modified = self._dated = changes.modified

    async def sync(self) -> None:
        """Make what has been written visible to all, and durable."""
        async with self._changing() as writer:
            if self.changed:
                if self._dated not in (None, self._modified):  # It has been written to since.
                    await writer.amend(Attributes(modified=self._modified))
                await writer.checkpoint()
                self.header = self.shown()
                self.new = self.replacing = self.changed = False
                self._modified = self._dated = None

    @asynccontextmanager
    async def aside(self) -> AsyncIterator[None]:
        """Let the file's names be changed meanwhile."""
        if self.new:
            await self.sync()
        async with self._lock:
            with self._writer.standing_aside():
                yield

    async def spoil(self, error: Exception) -> None:
        self.failure = self.failure or error
        await self._end()

    async def release(self) -> None:
        """End if no handle writes any more, dropping what the store has not heard of."""
        async with self._lock:
            if not self.writers:
                await self._end()

    async def _end(self) -> None:
        """Readers turn to the store. If one cannot find the file there, the writer stays for it."""
        readers = [] if self.new else [each for each in self.handles if not each.mode & WRITING]
        found = [await reader.reopen() for reader in readers]
        if self.failure or (not self.writers and (all(found) or self.changed)):
            if self._among.uploads.get(self.header.id) is self:
                del self._among.uploads[self.header.id]
            await self._writer.abort()
            for reader in [each for each in self.handles if not each.mode & WRITING]:
                self.handles.remove(reader)
                reader.upload = None

    def _require_sound(self) -> None:
        if self.failure:
            raise self.failure.with_traceback(None)

    @asynccontextmanager
    async def _changing(self) -> AsyncIterator[Writer]:
        async with self._lock:
            self._require_sound()
            try:
                yield self._writer
            except Exception as error:
                await self.spoil(error)
                raise


class Handle:
    """It reads from the file's upload while there is one, and else from a reader of its own."""

    def __init__(self, among: "OpenFiles", session: Session, entry: Entry, mode: Right) -> None:
        self.session = session
        self.mode = mode
        """READ, and MODIFY or else APPEND."""
        self.ref = Ref(entry.path, follow=False)
        """Where the file was last known to be."""
        self.header = entry.header
        self.reader: Reader | None = None
        self.upload: Upload | None = None
        self.created = False
        self._among = among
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
        """The file as the store has it, if it is still where it was."""
        with suppress(StoreError):
            if (entry := await self.session.stat(self.ref)).header.id == self.id:
                (self.upload or self).header = entry.header
                return entry
        return None

    async def stat(self) -> Header:
        await self.entry()
        if self.upload:
            return self.upload.shown()
        return replace(self.header, bits=self._own_reader().bits)

    async def reopen(self) -> bool:
        """Read the file as the store has it now, if it can still be found."""
        with suppress(StoreError):
            reader = await self.session.open(self.ref)
            if found := reader.entry.header.id == self.id and self in self._among.handles:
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
                if self.upload:  # Otherwise it ended while this waited.
                    raise
        return await self._own_reader().read(offset, count)

    async def write(self, offset: int, data: bytes) -> None:
        await self.writing().write(None if Right.APPEND in self.mode else offset, data)

    def writing(self) -> Upload:
        """The upload, for a change that this handle's close is to publish."""
        if not (self.upload and self.mode & WRITING):
            raise AccessDenied("The file is open only for reading.")
        self._wrote = True
        return self.upload

    async def sync(self) -> None:
        if self.upload and self.mode & WRITING:
            await self.upload.sync()

    async def close(self) -> None:
        """A handle that wrote nothing does not publish what another is still writing."""
        try:
            if self.upload and (self._wrote or self.upload.failure or len(self.upload.writers) < 2):
                await self.sync()
        finally:
            await self.drop()

    async def drop(self) -> None:
        self._among.handles.discard(self)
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
        self.opening = asyncio.Lock()
        """Held from finding a name until its handle is here, so that a file gets one upload."""
        self.steady = Steady()

    def arriving(self, session: Session, directory: Entry, prefix: str = "") -> list[Entry]:
        """The directory's new files. Other connections go on seeing one that is being replaced."""
        base, prefix = directory.path.rstrip("/"), fold(prefix)
        return [
            replace(upload.entry, path=f"{base}/{upload.entry.name}", header=upload.header)
            for upload in self.uploads.values()
            if upload.folded.startswith(prefix)
            and upload.entry.directory == directory.header.id
            and upload.new
            and (upload.session is session or not upload.replacing)
        ]

    def shown(self, header: Header) -> Header:
        upload = self.uploads.get(header.id)
        return upload.shown(header) if upload else header

    def begin(self, session: Session, writer: Writer, old: Entry | None) -> Upload:
        """Start an upload on `old`, or in its stead. Those who are reading that now share it."""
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

    @asynccontextmanager
    async def aside(self, *entries: Entry | None) -> AsyncIterator[None]:
        """Let these be renamed, linked or removed meanwhile, though they are being written."""
        async with AsyncExitStack() as stack:
            for id in sorted({entry.header.id for entry in entries if entry}):
                if upload := self.uploads.get(id):
                    await stack.enter_async_context(upload.aside())
            yield

    def moved(self, old: str, new: str) -> None:
        for handle in self.handles:
            if f"{handle.ref.path}/".startswith(f"{old}/"):
                handle.ref = replace(handle.ref, path=new + handle.ref.path[len(old) :])

    def described(self, header: Header) -> None:
        """Note new attributes, for the handles to show even when the file has lost its name."""
        for handle in self.handles:
            if handle.id == header.id:
                (handle.upload or handle).header = header
