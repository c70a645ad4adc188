"""SETSTAT and FSETSTAT: setting a file's size, times and mode.

The world class includes clients who never log on, so a mode that comes with an upload never gives
rights to others. An explicit chmod is applied in full, so the two must be told apart.
"""

import stat
from collections import deque
from dataclasses import replace
from typing import NamedTuple

from asyncssh import FXF_WRITE, SFTPAttrs

from backends import Accounts, Attributes, Entry, Header, Ref, errors
from backends.revising import revise
from protocols.modes import chmod
from protocols.sftp.filesystem.attributes import attrs_of, parse_time
from protocols.sftp.filesystem.handles import Handle, Upload
from protocols.sftp.filesystem.names import PathResolver
from protocols.sftp.filesystem.opening import open_handle


class _Changes(NamedTuple):
    """Times to set, and perhaps a mode. `widen` is as for `chmod`."""

    times: Attributes
    mode: int | None = None
    widen: int = 0

    def to(self, header: Header) -> Attributes:
        """Return the attributes that make these changes to a file with this header."""
        if self.mode is None:
            return self.times
        given = chmod(header, self.mode, self.widen)
        return replace(self.times, access=given.access, properties=given.properties)


class AttributeSetter:
    """Applies the attributes that one channel's client sends, by path or by handle."""

    def __init__(self, accounts: Accounts, names: PathResolver) -> None:
        self._accounts = accounts
        self._names = names
        self._open_files = names.open_files
        self._recent_mkdirs: deque[tuple[int, int]] = deque(maxlen=1024)
        """The id and mode of each recent mkdir. A recursive upload repeats that mode at its end."""

    async def apply_open_mode(self, handle: Handle, mode: int | None) -> None:
        """Apply the mode that a new file was opened with."""
        if mode is not None and (upload := handle.upload):
            await self._apply_if_allowed(None, upload, upload.header, _Changes(Attributes(), mode))

    def note_mkdir(self, directory: Entry, mode: int | None) -> None:
        if mode is not None:
            self._recent_mkdirs.append((directory.header.id, mode & 0o77))

    async def by_path(self, path: bytes, attrs: SFTPAttrs, follow: bool) -> None:
        place = await self._names.locate(path, follow)
        header, ref = place.found.header, Ref(place.path, follow=False)
        self._require_no_chown(header, attrs)
        if attrs.size in (None, self._open_files.current_header(header).size):
            await self._set_times_and_mode(ref, header, attrs)
            return
        handle = await open_handle(self._names, path, FXF_WRITE, follow)
        try:
            if len((upload := handle.upload_for_write()).writers) > 1:
                await self.by_handle(handle, attrs)  # The other writer's close will publish it.
            else:
                await upload.truncate(attrs.size or 0)
                await self._set_times_and_mode(None, upload.header, attrs, upload, explicit=True)
                await upload.sync()
        finally:
            await handle.drop()

    async def by_handle(self, handle: Handle, attrs: SFTPAttrs) -> None:
        """Set attributes. If they include a size, any refusal counts as a refused write."""
        self._require_no_chown(handle.header, attrs)
        if attrs.size is None:
            await self._set_through(handle, attrs)
            return
        await (upload := handle.upload_for_write()).truncate(attrs.size)
        try:
            await self._set_through(handle, attrs)
        except errors.StoreError as error:
            await upload.fail(error)
            raise

    async def _set_through(self, handle: Handle, attrs: SFTPAttrs) -> None:
        if entry := await handle.entry():
            if handle.upload and handle.upload.failure:
                raise handle.upload.failure.with_traceback(None)
            await self._set_times_and_mode(handle.ref, entry.header, attrs)
        elif handle.upload:
            await self._set_times_and_mode(None, (upload := handle.upload).header, attrs, upload)
            if not upload.new:  # It may have another name, under which this must show.
                await upload.sync()
        else:
            raise errors.NotFound(f"{handle.ref.path} has gone since it was opened.")

    def _require_no_chown(self, header: Header, attrs: SFTPAttrs) -> None:
        """Refuse a chown. Ignore an owner sent with times or during an upload, as copies do."""
        if attrs.mtime is None and header.id not in self._open_files.uploads:
            shown = attrs_of(header, self._accounts.name_of(header.owner))
            if attrs.uid not in (None, shown.uid) or attrs.owner not in (None, shown.owner):
                raise errors.AccessDenied("A file's owner cannot be changed through SFTP.")

    async def _set_times_and_mode(
        self,
        ref: Ref | None,
        header: Header,
        attrs: SFTPAttrs,
        upload: Upload | None = None,
        explicit: bool = False,
    ) -> None:
        """Set the times and mode. With no `ref`, the file is reached only through its upload.

        With `explicit`, the upload is this request's own, and the mode is an ordinary chmod.
        """
        upload = upload or self._open_files.uploads.get(header.id)
        ref = None if upload and upload.new else ref
        header, mode = upload.current_header(header) if upload else header, attrs.permissions
        times = Attributes(
            modified=parse_time(header.modified, attrs.mtime, attrs.mtime_ns),
            accessed=parse_time(header.accessed, attrs.atime, attrs.atime_ns),
        )
        if upload and upload.changed:  # Publishing the data would date the file again.
            pinned = header.modified if attrs.mtime is not None else None
            times = replace(times, modified=pinned if times.modified is None else times.modified)
            await self._apply(None, upload, header, _Changes(times))
            times = Attributes()
        if mode is None:
            await self._apply(ref, upload, header, _Changes(times))
        elif attrs.mtime is not None or self._repeats_mkdir_mode(header, mode):
            await self._apply_if_allowed(ref, upload, header, _Changes(times, mode))
        elif upload and upload.writers and not explicit:
            await self._apply_if_allowed(ref, upload, header, _Changes(times, mode, widen=0o700))
        else:
            await self._apply(ref, upload, header, _Changes(times, mode, widen=0o777))

    def _repeats_mkdir_mode(self, header: Header, mode: int) -> bool:
        """Return True if this mode repeats a mkdir's, as OpenSSH's does after filling a directory.

        A chmod in a mounted file system is told apart by the file type that it includes.
        """
        if stat.S_IFMT(mode):
            return False
        if repeated := (arrival := (header.id, mode & 0o77)) in self._recent_mkdirs:
            self._recent_mkdirs.remove(arrival)
        return repeated

    async def _apply_if_allowed(
        self, ref: Ref | None, upload: Upload | None, header: Header, changes: _Changes
    ) -> None:
        """Apply times, with a mode if that is allowed. Someone else's file keeps its own mode."""
        try:
            await self._apply(ref, upload, header, changes)
        except errors.LogonEnded:
            raise
        except errors.AccessDenied:
            await self._apply(ref, upload, header, _Changes(changes.times))

    async def _apply(
        self, ref: Ref | None, upload: Upload | None, header: Header, changes: _Changes
    ) -> None:
        if (attributes := changes.to(header)) == Attributes():
            return
        if ref:
            entry = await revise(self._names.session, ref, lambda now: changes.to(now.header))
            self._open_files.update_header(entry.header)
        elif upload:
            await upload.amend(attributes)
