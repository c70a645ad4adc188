"""What each SFTP request means in the store.

asyncssh's own `SFTPServer` acts on the host's files, so every one of its operations is overridden.
"""

import functools
import posixpath
import stat
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import aclosing, suppress
from typing import Any, NoReturn, ParamSpec, TypeVar, cast

import asyncssh
import structlog
from asyncssh import SFTPAttrs, SFTPName, SFTPVFSAttrs
from asyncssh.sftp import MAX_SFTP_READ_LEN

from backends import Account, Reader, Right, Session, Writer, errors
from backends.model import SECTOR, Attributes, Entry, Header, IfExists, Kind, Ref
from backends.names import LONGEST_NAME, fold
from protocols.modes import with_mode
from protocols.sftp.attributes import attrs_of, long_name, nanoseconds, seconds
from protocols.sftp.errors import status
from protocols.sftp.upload import Upload
from protocols.site import Site

log = structlog.get_logger()

P = ParamSpec("P")
T = TypeVar("T")

_DISPOSITIONS = {
    asyncssh.FXF_CREATE_NEW: asyncssh.FXF_CREAT | asyncssh.FXF_EXCL,
    asyncssh.FXF_CREATE_TRUNCATE: asyncssh.FXF_CREAT | asyncssh.FXF_TRUNC,
    asyncssh.FXF_OPEN_OR_CREATE: asyncssh.FXF_CREAT,
    asyncssh.FXF_TRUNCATE_EXISTING: asyncssh.FXF_TRUNC,
}
_ACCESS = {
    asyncssh.ACE4_READ_DATA: asyncssh.FXF_READ,
    asyncssh.ACE4_WRITE_DATA: asyncssh.FXF_WRITE,
    asyncssh.ACE4_APPEND_DATA: asyncssh.FXF_WRITE | asyncssh.FXF_APPEND,
}


def request(method: Callable[P, Awaitable[T]]) -> Callable[P, Coroutine[Any, Any, T]]:
    """Turn the store's errors into statuses, and log any other, which asyncssh would not."""

    @functools.wraps(method)
    async def answer(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return await method(*args, **kwargs)
        except errors.StoreError as error:
            raise status(error) from None
        except asyncssh.SFTPError:
            raise
        except Exception:
            log.exception("request failed", protocol="sftp", request=method.__name__)
            raise asyncssh.SFTPFailure("The server failed; its log says why.") from None

    return answer


class Files(asyncssh.SFTPServer):
    """One channel's view of the store. Relative paths start at the account's home."""

    def __init__(
        self, chan: asyncssh.SSHServerChannel[bytes], site: Site, session: Session, account: Account
    ) -> None:
        super().__init__(chan)
        self._site = site
        self._session = session
        self._account = account
        self._open: set[Reader | Upload] = set()
        self._arriving: deque[tuple[str, int]] = deque(maxlen=1024)
        """Directories lately asked for, with their modes, which an upload sets again at its end."""

    @request
    async def open(self, path: bytes, pflags: int, attrs: SFTPAttrs) -> Reader | Upload:
        name = await self._settled(path)
        if len(self._open) >= self._site.store.options.open_files_per_user:
            raise errors.TooManyOpenFiles("Too many files are open; close some.")
        if not pflags & (asyncssh.FXF_WRITE | asyncssh.FXF_APPEND | asyncssh.FXF_CREAT):
            self._open.add(reader := await self._session.open(name, note_access=True))
            return reader
        writer, fresh = await self._writer(name, pflags)
        upload = Upload(self._session, writer, bool(pflags & asyncssh.FXF_APPEND))
        self._open.add(upload)
        if fresh:
            await upload.amend(SFTPAttrs(permissions=attrs.permissions))
        return upload

    async def open56(
        self, path: bytes, desired_access: int, flags: int, attrs: SFTPAttrs
    ) -> Reader | Upload:
        pflags = _DISPOSITIONS.get(flags & asyncssh.FXF_ACCESS_DISPOSITION, 0)
        pflags |= asyncssh.FXF_APPEND if flags & asyncssh.FXF_APPEND_DATA else 0
        for access, same in _ACCESS.items():
            pflags |= same if desired_access & access else 0
        return await self.open(path, pflags, attrs)

    @request
    async def close(self, file_obj: object) -> None:
        opening = cast(Reader | Upload, file_obj)
        try:
            await opening.close()
        finally:
            await self.discard(opening)

    async def discard(self, opening: Reader | Upload) -> None:
        """Close a file, leaving the old content."""
        self._open.discard(opening)
        await opening.abort()

    @request
    async def read(self, file_obj: object, offset: int, size: int) -> bytes:
        return await cast(Reader | Upload, file_obj).read(offset, min(size, MAX_SFTP_READ_LEN))

    @request
    async def write(self, file_obj: object, offset: int, data: bytes) -> int:
        if not isinstance(file_obj, Upload):
            raise errors.AccessDenied("The file is open only for reading.")
        await file_obj.write(offset, data)
        return len(data)

    @request
    async def fsync(self, file_obj: object) -> None:
        if isinstance(file_obj, Upload):
            await file_obj.sync()

    @request
    async def stat(self, path: bytes) -> SFTPAttrs:
        return await self._stat(Ref(self._path(path)))

    @request
    async def lstat(self, path: bytes) -> SFTPAttrs:
        return await self._stat(Ref(self._path(path), follow=False))

    @request
    async def fstat(self, file_obj: object) -> SFTPAttrs:
        if isinstance(file_obj, Upload):
            return self._attrs(file_obj.header)
        return self._attrs(cast(Reader, file_obj).entry.header)

    @request
    async def setstat(self, path: bytes, attrs: SFTPAttrs) -> None:
        await self._setstat(Ref(self._path(path)), attrs)

    @request
    async def lsetstat(self, path: bytes, attrs: SFTPAttrs) -> None:
        await self._setstat(Ref(self._path(path), follow=False), attrs)

    @request
    async def fsetstat(self, file_obj: object, attrs: SFTPAttrs) -> None:
        if isinstance(file_obj, Upload):
            await file_obj.amend(attrs)
        else:
            await self._setstat(cast(Reader, file_obj).entry.ref, attrs)

    @request
    async def require_listable(self, path: bytes) -> None:
        async with aclosing(self._session.list(self._path(path))) as entries:
            await anext(entries, None)

    async def scandir(self, path: bytes) -> AsyncIterator[SFTPName]:
        accounts, timezone = self._site.store.accounts, self._site.timezone
        try:
            async for entry in self._session.list(self._path(path)):
                line = long_name(
                    entry.name, entry.header, accounts.name_of(entry.header.owner), timezone
                )
                yield SFTPName(entry.name.encode(), line.encode(), self._attrs(entry.header))
        except errors.StoreError as error:
            raise status(error) from None

    @request
    async def mkdir(self, path: bytes, attrs: SFTPAttrs) -> None:
        name, mode = self._path(path), attrs.permissions
        if mode is not None:
            self._arriving.append((_key(name), mode & 0o77))
        made = await self._session.mkdir(name)
        if mode is not None:
            await self._narrow(made, mode)

    @request
    async def remove(self, path: bytes) -> None:
        entry = await self._session.stat(Ref(await self._settled(path), follow=False))
        if entry.header.kind is Kind.DIRECTORY:
            raise errors.IsDirectory(f"{entry.path} is a directory.")
        await self._session.remove(entry.path)

    @request
    async def rmdir(self, path: bytes) -> None:
        entry = await self._session.stat(Ref(self._path(path), follow=False))
        if entry.header.kind is not Kind.DIRECTORY:
            raise errors.NotDirectory(f"{entry.path} is not a directory.")
        await self._session.remove(entry.path)

    @request
    async def rename(self, oldpath: bytes, newpath: bytes) -> None:
        await self._rename(oldpath, newpath, overwrite=False)

    @request
    async def posix_rename(self, oldpath: bytes, newpath: bytes) -> None:
        await self._rename(oldpath, newpath, overwrite=True)

    @request
    async def realpath(self, path: bytes) -> bytes:
        name = self._path(path)
        try:
            return (await self._session.stat(name)).path.encode()
        except errors.DirectoryNotFound:
            raise
        except (errors.NotFound, errors.AccessDenied):
            return _normal(name).encode()

    @request
    async def readlink(self, path: bytes) -> bytes:
        entry = await self._session.stat(Ref(self._path(path), follow=False))
        if not entry.header.target:
            raise errors.BadValue(f"{entry.path} is not a link.")
        return entry.header.target.encode()

    @request
    async def symlink(self, oldpath: bytes, newpath: bytes) -> None:
        await self._session.symlink(self._path(newpath), _text(oldpath))

    @request
    async def link(self, oldpath: bytes, newpath: bytes) -> None:
        old, new = await self._settled(oldpath), await self._settled(newpath)
        await self._session.link(old, new)

    @request
    async def statvfs(self, path: bytes) -> SFTPVFSAttrs:
        return self._room((await self._session.stat(self._path(path))).header)

    @request
    async def fstatvfs(self, file_obj: object) -> SFTPVFSAttrs:
        if isinstance(file_obj, Upload):
            return self._room(file_obj.header)
        return self._room(cast(Reader, file_obj).entry.header)

    def lock(self, file_obj: object, offset: int, length: int, flags: int = 0) -> NoReturn:
        raise asyncssh.SFTPOpUnsupported("Files are locked whole, when they are opened.")

    unlock = lock

    def format_user(self, uid: int | None) -> str:
        return self._site.store.accounts.name_of(uid or 0)

    def format_group(self, gid: int | None) -> str:
        return self.format_user(gid)

    async def exit(self) -> None:
        for opening in list(self._open):
            await self.discard(opening)

    def _path(self, path: bytes) -> str:
        return posixpath.join(self._account.home, _text(path))

    def _uploads(self, path: str) -> list[Upload]:
        uploads = (opening for opening in self._open if isinstance(opening, Upload))
        return [upload for upload in uploads if _key(upload.path) == _key(path)]

    def _under_way(self, path: str) -> Upload | None:
        return next((upload for upload in self._uploads(path) if upload.active), None)

    async def _settled(self, path: bytes) -> str:
        """The path, once this client's own upload to it is visible.

        A mounted file system reopens or renames a file before its close has been sent.
        """
        name = self._path(path)
        if upload := self._under_way(name):
            await upload.close()
        return name

    async def _writer(self, path: str, pflags: int) -> tuple[Writer, bool]:
        """A writer, and whether its file is new."""
        session = self._session
        try:
            await session.stat(path)
        except errors.NotFound:
            if not pflags & asyncssh.FXF_CREAT:
                raise
            return await session.create(path, IfExists.ERROR), True
        if pflags & asyncssh.FXF_EXCL:
            raise errors.AlreadyExists(f"{path} already exists.")
        if pflags & asyncssh.FXF_TRUNC:
            return await session.create(path), False
        mode = Right.APPEND if pflags & asyncssh.FXF_APPEND else Right.MODIFY
        mode |= Right.READ if pflags & asyncssh.FXF_READ else Right.NONE
        return await session.modify(path, mode), False

    def _attrs(self, header: Header) -> SFTPAttrs:
        return attrs_of(header, self._site.store.accounts.name_of(header.owner))

    async def _stat(self, ref: Ref) -> SFTPAttrs:
        upload = self._under_way(ref.path)
        return self._attrs(upload.header if upload else (await self._session.stat(ref)).header)

    async def _setstat(self, ref: Ref, attrs: SFTPAttrs) -> None:
        """A mode that comes with times or an open upload belongs to a copy, and is no chmod."""
        if upload := self._under_way(ref.path):
            await upload.amend(attrs)
            return
        entry = await self._session.stat(ref)
        header, shown, mode = entry.header, self._attrs(entry.header), attrs.permissions
        copied = attrs.mtime is not None or self._ends_an_upload(ref.path, mode)
        if not copied and (
            attrs.uid not in (None, shown.uid) or attrs.owner not in (None, shown.owner)
        ):
            raise errors.AccessDenied("A file's owner cannot be changed through SFTP.")
        if attrs.size is not None and attrs.size != header.size:
            async with await self._session.modify(ref) as writer:
                await writer.truncate(attrs.size)
            header = writer.entry.header
        changes = Attributes(
            access=None if mode is None or copied else with_mode(header.access, mode, widen=True),
            modified=_new_time(header.modified, attrs.mtime, attrs.mtime_ns),
            accessed=_new_time(header.accessed, attrs.atime, attrs.atime_ns),
        )
        if changes != Attributes():
            await self._session.set_attributes(ref, changes)
        if mode is not None and copied:
            await self._narrow(entry, mode)

    def _ends_an_upload(self, path: str, mode: int | None) -> bool:
        """Whether this mode repeats a mkdir's, as OpenSSH's does when it has filled a directory.

        A chmod in a mounted file system is told apart by the file type that it includes.
        """
        if mode is None or stat.S_IFMT(mode):
            return False
        if repeated := (arrival := (_key(path), mode & 0o77)) in self._arriving:
            self._arriving.remove(arrival)
        return repeated

    async def _narrow(self, entry: Entry, mode: int) -> None:
        access = with_mode(entry.header.access, mode, widen=False)
        if access != entry.header.access:
            with suppress(errors.AccessDenied):
                await self._session.set_attributes(entry.ref, Attributes(access=access))

    async def _rename(self, oldpath: bytes, newpath: bytes, overwrite: bool) -> None:
        old, new = await self._settled(oldpath), await self._settled(newpath)
        moved = await self._session.rename(old, new, overwrite=overwrite)
        for upload in self._uploads(old):
            upload.path = moved.path

    def _room(self, header: Header) -> SFTPVFSAttrs:
        """The room that the file's owner has, by quota or by the partition if that is less."""
        store = self._site.store
        known = header.partition in store.options.partitions
        space = store.space(header.partition if known else None)
        total, free = space.total // SECTOR, space.free // SECTOR
        usage = store.usage(store.accounts.by_id(header.owner) or self._account)
        if usage.quota is not None:
            total, free = min(total, usage.quota), min(free, max(usage.quota - usage.blocks, 0))
        return SFTPVFSAttrs(
            bsize=SECTOR, frsize=SECTOR, blocks=total, bfree=free, bavail=free, namemax=LONGEST_NAME
        )


def _text(path: bytes) -> str:
    try:
        return path.decode()
    except UnicodeDecodeError:
        raise errors.BadName(f"{path[:80]!r} is not UTF-8, as names must be.") from None


def _normal(path: str) -> str:
    return posixpath.normpath("/" + path.lstrip("/"))


def _key(path: str) -> str:
    return fold(_normal(path))


def _new_time(old: int, whole: int | None, fraction: int | None) -> int | None:
    """A client that sends back the time it was shown, perhaps clamped, changes nothing."""
    return None if whole == seconds(old) and not fraction else nanoseconds(whole, fraction)
