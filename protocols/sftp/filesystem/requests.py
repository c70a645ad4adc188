"""The handler of each SFTP request, which carries it out on the store. scp uses these too."""

import functools
import posixpath
from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine
from typing import Any, Concatenate, NoReturn, ParamSpec, TypeVar, cast

import asyncssh
import structlog
from asyncssh import SFTPAttrs, SFTPName, SFTPVFSAttrs

from backends import SECTOR, Directories, Entry, Header, Kind, Ref, Removal, errors
from backends.names import LONGEST_NAME
from backends.turns import take_turn
from protocols.modes import chmod
from protocols.sftp.errors import status
from protocols.sftp.filesystem.attributes import attrs_of, long_name
from protocols.sftp.filesystem.handles import WRITING, Handle
from protocols.sftp.filesystem.hidden_files import VERSIONS
from protocols.sftp.filesystem.names import PathResolver, ResolvedPath, decode_path
from protocols.sftp.filesystem.opening import open_handle
from protocols.sftp.filesystem.setstat import AttributeSetter
from protocols.site import Site

log = structlog.get_logger()

P = ParamSpec("P")
T = TypeVar("T")

_DISPOSITIONS = {
    asyncssh.FXF_CREATE_NEW: asyncssh.FXF_CREAT | asyncssh.FXF_EXCL,
    asyncssh.FXF_CREATE_TRUNCATE: asyncssh.FXF_CREAT | asyncssh.FXF_TRUNC,
    asyncssh.FXF_OPEN_EXISTING: 0,
    asyncssh.FXF_OPEN_OR_CREATE: asyncssh.FXF_CREAT,
    asyncssh.FXF_TRUNCATE_EXISTING: asyncssh.FXF_TRUNC,
}
SOFT_LIMIT = 256
"""Past this many for an account (or `open_files_per_user`, if more), each connection may open
only one channel, and each channel one directory."""
_COPY_CHUNK = 256 * 1024
_APPENDING = asyncssh.FXF_APPEND_DATA | asyncssh.FXF_APPEND_DATA_ATOMIC


def request(method: Callable[P, Awaitable[T]]) -> Callable[P, Coroutine[Any, Any, T]]:
    """Turn the store's errors into statuses, and log any other, which asyncssh would not."""

    @functools.wraps(method)
    async def answer(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return await method(*args, **kwargs)
        except errors.StoreError as error:
            raise status(error) from None
        except (asyncssh.SFTPError, StopAsyncIteration):
            raise
        except Exception:
            log.exception("request failed", protocol="sftp", request=method.__name__)
            raise asyncssh.SFTPFailure("The server failed; its log says why.") from None

    return answer


def path_request(
    method: Callable[Concatenate["FileSystem", P], Awaitable[T]],
) -> Callable[Concatenate["FileSystem", P], Coroutine[Any, Any, T]]:
    """Like `request`, but also hold the name lock, so that the request's paths stay valid."""

    @functools.wraps(method)
    async def locked(self: "FileSystem", /, *args: P.args, **kwargs: P.kwargs) -> T:
        async with self._open_files.name_lock.shared():
            return await method(self, *args, **kwargs)

    return request(locked)


class Listing:
    """An open directory. Once it has failed it goes on failing, so that it never seems complete."""

    def __init__(self, names: AsyncGenerator[SFTPName, None], first: SFTPName | None) -> None:
        self._names = names
        self._first = first
        self._failure: Exception | None = None

    def __aiter__(self) -> "Listing":
        return self

    @request
    async def __anext__(self) -> SFTPName:
        if self._failure:
            raise self._failure.with_traceback(None)
        first, self._first = self._first, None
        try:
            return first or await anext(self._names)
        except Exception as error:
            self._failure = error
            raise


class FileSystem(asyncssh.SFTPServer):
    """The file operations of one channel, with its open files and directories."""

    def __init__(
        self,
        chan: asyncssh.SSHServerChannel[bytes],
        site: Site,
        names: PathResolver,
        longest_read: int,
    ) -> None:
        super().__init__(chan)
        self.longest_read = longest_read
        self.max_handles = site.store.options.open_files_per_user
        self._soft_limit = max(self.max_handles, SOFT_LIMIT)
        self._site = site
        self._names = names
        self._session = names.session
        self._open_files = names.open_files
        self._setter = AttributeSetter(site.store.accounts, names)
        self._handles: set[Handle] = set()
        self._listings: set[Listing] = set()

    @path_request
    async def open(self, path: bytes, pflags: int, attrs: SFTPAttrs, follow: bool = True) -> Handle:
        most = self._site.store.options.open_files  # The store does not count those that share.
        if len(self._handles) >= self.max_handles or len(self._open_files.handles) >= most:
            raise errors.TooManyOpenFiles("Too many files are open; close some.")
        self._handles.add(handle := await open_handle(self._names, path, pflags, follow))
        try:
            if handle.created:
                await self._setter.apply_open_mode(handle, attrs.permissions)
            if handle.created and not handle.mode & WRITING and handle.upload:
                await handle.upload.sync()
                await handle.upload.release()
        except BaseException:
            await self.discard(handle)
            raise
        return handle

    async def open56(
        self, path: bytes, desired_access: int, flags: int, attrs: SFTPAttrs
    ) -> Handle:
        """Open a file with the flags of versions 5 and 6 (draft 13, section 8.1.1)."""
        if (pflags := _DISPOSITIONS.get(flags & asyncssh.FXF_ACCESS_DISPOSITION)) is None:
            raise asyncssh.SFTPInvalidParameter("There is no such way to open a file.")
        writing = desired_access & (asyncssh.ACE4_WRITE_DATA | asyncssh.ACE4_APPEND_DATA)
        pflags |= asyncssh.FXF_READ if desired_access & asyncssh.ACE4_READ_DATA else 0
        pflags |= asyncssh.FXF_WRITE if writing else 0
        # The right to append, beside the right to write, does not send every write to the end.
        if flags & _APPENDING or writing == asyncssh.ACE4_APPEND_DATA:
            pflags |= asyncssh.FXF_APPEND
        return await self.open(path, pflags, attrs, not flags & asyncssh.FXF_NOFOLLOW)

    @request
    async def close(self, file_obj: object) -> None:
        self._handles.discard(handle := cast(Handle, file_obj))
        await handle.close()

    async def discard(self, handle: Handle) -> None:
        """Close a file without publishing what was written, so the old content stays."""
        self._handles.discard(handle)
        await handle.drop()

    @request
    async def read(self, file_obj: object, offset: int, size: int) -> bytes:
        return await cast(Handle, file_obj).read(offset, min(size, self.longest_read))

    @request
    async def write(self, file_obj: object, offset: int, data: bytes) -> int:
        await cast(Handle, file_obj).write(offset, data)
        return len(data)

    @request
    async def reserve(self, handle: Handle, size: int) -> None:
        await handle.upload_for_write().reserve(size)

    @request
    async def copy(self, source: Handle, start: int, length: int, target: Handle, to: int) -> None:
        """OpenSSH's `copy-data`. A length of 0 means all that the file holds now."""
        if source.id == target.id:
            raise errors.BadValue("A file cannot be copied into itself.")
        upload, size = target.upload_for_write(), (await source.stat()).size
        try:
            for offset in range(start, end := min(start + (length or size), size), _COPY_CHUNK):
                await take_turn()
                if self.channel.is_closing():
                    raise errors.StoreError("The client left during the copy.")
                data = await source.read(offset, min(_COPY_CHUNK, end - offset))
                await target.write(to + offset - start, data)
        except errors.StoreError as error:
            await upload.fail(error)
            raise

    @request
    async def fsync(self, file_obj: object) -> None:
        await cast(Handle, file_obj).sync()

    @path_request
    async def stat(self, path: bytes) -> SFTPAttrs:
        return self._attrs(await self._names.find(path))

    @path_request
    async def lstat(self, path: bytes) -> SFTPAttrs:
        return self._attrs(await self._names.find(path, path.endswith(b"/")))

    @request
    async def fstat(self, file_obj: object) -> SFTPAttrs:
        header = await cast(Handle, file_obj).stat()
        return attrs_of(header, self.format_user(header.owner))

    @path_request
    async def setstat(self, path: bytes, attrs: SFTPAttrs) -> None:
        await self._setter.by_path(path, attrs, follow=True)

    @path_request
    async def lsetstat(self, path: bytes, attrs: SFTPAttrs) -> None:
        await self._setter.by_path(path, attrs, follow=False)

    @request
    async def fsetstat(self, file_obj: object, attrs: SFTPAttrs) -> None:
        await self._setter.by_handle(cast(Handle, file_obj), attrs)

    @path_request
    async def opendir(self, path: bytes) -> Listing:
        """Open a directory and read its first name, so a refusal comes where clients expect it."""
        over_limit = len(self._open_files.listings) >= self._soft_limit
        if len(self._listings) >= (1 if over_limit else self.max_handles):
            raise errors.TooManyOpenFiles("Too many directories are open; close some.")
        names = self._list_names(await self._names.locate(path))
        self._listings.add(listing := Listing(names, await anext(names, None)))
        self._open_files.listings.add(listing)
        return listing

    def closedir(self, listing: Listing) -> None:
        self._listings.discard(listing)
        self._open_files.listings.discard(listing)

    async def scandir(self, path: bytes) -> AsyncGenerator[SFTPName, None]:
        listing = await self.opendir(path)
        try:
            async for name in listing:
                yield name
        finally:
            self.closedir(listing)

    @path_request
    async def mkdir(self, path: bytes, attrs: SFTPAttrs) -> None:
        if there := (place := await self._names.locate(path, follow=False)).entry:
            self._setter.note_mkdir(there, attrs.permissions)
            raise errors.AlreadyExists(f"{place.shown} already exists.")
        place, name_attrs = await self._names.choose_name(place)

        def changes(directories: Directories) -> Entry:
            made = directories.make(place.path, Kind.DIRECTORY, name_attrs)
            if attrs.permissions is not None:
                directories.set_attributes(made.ref, chmod(made.header, attrs.permissions))
            return made

        self._setter.note_mkdir(await self._session.atomically(changes), attrs.permissions)

    @path_request
    async def remove(self, path: bytes) -> None:
        place = await self._names.locate(path, follow=False)
        if place.found.header.kind is Kind.DIRECTORY:
            raise errors.IsDirectory(f"{place.shown} is a directory.")
        await self._remove(place)

    @path_request
    async def rmdir(self, path: bytes) -> None:
        place = await self._names.locate(path, follow=False)
        if place.found.header.kind is not Kind.DIRECTORY:
            raise errors.NotDirectory(f"{place.shown} is not a directory.")
        if posixpath.basename(path.rstrip(b"/")) in (b".", b".."):
            raise errors.BadValue("A directory can be removed only by its name.")
        await self._remove(place)

    @path_request
    async def rename(self, oldpath: bytes, newpath: bytes) -> None:
        await self._rename(oldpath, newpath, overwrite=False)

    @path_request
    async def posix_rename(self, oldpath: bytes, newpath: bytes) -> None:
        await self._rename(oldpath, newpath, overwrite=True)

    @path_request
    async def realpath(self, path: bytes) -> bytes:
        try:
            return (await self._names.locate(path)).shown.encode()
        except errors.LogonEnded:
            raise
        except errors.AccessDenied:
            return posixpath.normpath("/" + (await self._names.absolute(path)).lstrip("/")).encode()

    @request
    async def expand(self, path: bytes) -> bytes:
        """Return the path with a leading `~` or `~user` expanded, as a shell would."""
        first, _, rest = path.partition(b"/")
        if not first.startswith(b"~"):
            return path
        if first == b"~":
            return b"./" + rest if rest else b"."
        account = self._site.store.accounts.find(decode_path(first[1:]))
        return posixpath.join(account.home.encode(), rest.lstrip(b"/")) if account else path

    @path_request
    async def readlink(self, path: bytes) -> bytes:
        place = await self._names.locate(path, follow=False)
        if not place.found.header.target:
            raise errors.BadValue(f"{place.shown} is not a link.")
        return place.found.header.target.encode()

    @path_request
    async def symlink(self, oldpath: bytes, newpath: bytes) -> None:
        place, name_attrs = await self._names.choose_name(await self._locate_unused(newpath))
        await self._session.symlink(place.path, decode_path(oldpath), name_attrs)

    @path_request
    async def link(self, oldpath: bytes, newpath: bytes) -> None:
        source = await self._names.locate(oldpath)
        entry, place = source.found, await self._locate_unused(newpath)
        place, name_attrs = await self._names.choose_name(place, entry)

        def changes(directories: Directories) -> Entry:
            if name_attrs and entry.header.kind is Kind.FILE:
                directories.set_attributes(Ref(source.path), name_attrs)
            return directories.link(Ref(source.path), Ref(place.path))

        linked = await self._open_files.give_name(self._session, entry, changes)
        self._open_files.update_header(linked.header)

    @path_request
    async def statvfs(self, path: bytes) -> SFTPVFSAttrs:
        return self._statvfs((await self._names.locate(path)).found.header)

    @request
    async def fstatvfs(self, file_obj: object) -> SFTPVFSAttrs:
        return self._statvfs(cast(Handle, file_obj).header)

    def lock(self, file_obj: object, offset: int, length: int, flags: int = 0) -> NoReturn:
        raise asyncssh.SFTPOpUnsupported("Files are locked whole, when they are opened.")

    unlock = lock

    def format_user(self, uid: int | None) -> str:
        return self._site.store.accounts.name_of(uid or 0)

    def format_group(self, gid: int | None) -> str:
        return self.format_user(gid)

    async def exit(self) -> None:
        self._open_files.listings -= self._listings
        for handle in list(self._handles):
            await self.discard(handle)

    def _attrs(self, entry: Entry) -> SFTPAttrs:
        return attrs_of(
            self._open_files.current_header(entry.header), self.format_user(entry.header.owner)
        )

    async def _list_names(self, place: ResolvedPath) -> AsyncGenerator[SFTPName, None]:
        async for name, entry in self._names.listing(place):
            header = self._open_files.current_header(entry.header)
            owner = self.format_user(header.owner)
            line = long_name(name, header, owner, self._site.timezone)
            yield SFTPName(name.encode(), line.encode(), attrs_of(header, owner))

    async def _locate_unused(self, path: bytes) -> ResolvedPath:
        if (place := await self._names.locate(path, follow=False)).entry:
            raise errors.AlreadyExists(f"{place.shown} already exists.")
        return _reject_trailing_slash(place)

    async def _remove(self, place: ResolvedPath) -> None:
        if place.hidden and place.name == VERSIONS:
            raise errors.AccessDenied(f"{VERSIONS} is part of every directory.")
        try:
            async with self._open_files.losing_name(place.entry) as stored:
                if stored:
                    how = Removal.VERSION if place.hidden else Removal.NAME
                    await self._session.remove(place.ref, how)
        except errors.NotEmpty:
            hint = f"if it seems so, look in {place.shown}/{VERSIONS}"
            raise errors.NotEmpty(f"{place.shown} is not empty; {hint}.") from None
        if not place.hidden:
            await self._names.name_freed(place)

    async def _rename(self, oldpath: bytes, newpath: bytes, overwrite: bool) -> None:
        source = await self._names.locate(oldpath, follow=False)
        entry, target = source.found, await self._names.locate(newpath, follow=False)
        if entry.header.kind is not Kind.DIRECTORY:
            _reject_trailing_slash(target)
        there = target.entry
        if there and there.path == entry.path and target.name != entry.name:
            there = None  # Only its spelling changes.
        if there and not overwrite:
            raise errors.AlreadyExists(f"{target.shown} already exists.")
        if there and there.header.id == entry.header.id:
            return
        if there and entry.header.kind is Kind.DIRECTORY and there.header.kind is Kind.FILE:
            raise errors.WrongKind(f"{target.shown} is a file.")  # The store may not have it yet.
        target, name_attrs = await self._names.choose_name(target, entry, moving=True)
        old, new = Ref(source.path), Ref(target.path)

        def changes(directories: Directories) -> Entry:
            return directories.rename(old, new, overwrite=there is not None, given=name_attrs)

        moved = await self._open_files.give_name(self._session, entry, changes, there)
        self._open_files.update_paths(entry.path, moved.path)
        await self._names.name_freed(source)

    def _statvfs(self, header: Header) -> SFTPVFSAttrs:
        """Return the space for the file's owner: the quota, or the partition if that is less."""
        store = self._site.store
        known = header.partition in store.options.partitions
        space = store.space(header.partition if known else None)
        total, free = space.total // SECTOR, space.free // SECTOR
        usage = store.usage(store.accounts.by_id(header.owner) or self._names.account)
        if usage.quota is not None:
            total, free = min(total, usage.quota), min(free, max(usage.quota - usage.blocks, 0))
        return SFTPVFSAttrs(
            bsize=SECTOR, frsize=SECTOR, blocks=total, bfree=free, bavail=free, namemax=LONGEST_NAME
        )


def _reject_trailing_slash(place: ResolvedPath) -> ResolvedPath:
    if place.slash:
        raise errors.NotDirectory(f"{place.shown}/ can only be the name of a directory.")
    return place
