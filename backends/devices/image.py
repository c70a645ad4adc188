"""The `image` backend: a store in a file of the host, or on a raw block device."""

import errno
import fcntl
import mmap
import os
import stat
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from pathlib import Path

from backends.devices import Backend, Buffer, Device
from backends.errors import DeviceError, NotAStore, StoreLocked
from backends.options import HostPath, Size
from backends.volume.device import NO_ROOM, require_within
from backends.volume.page import BLOCK
from backends.volume.root import ROOT_BLOCKS, Root, format_devices

DEFAULT_SIZE = 4 * 2**30
_WRITEBACK_BYTES = 2**19
_REUSED_BYTES = 2**21
_RESERVE_STEP = 2**16
_LARGEST_RESERVE = 4 * 2**20
_UNSUPPORTED = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY, errno.EINVAL, errno.ENOSYS)

_per_thread = threading.local()


class ImageDevice(Device):
    """An open, locked image. A file is as long as the last block written; the rest is zeros."""

    def __init__(self, path: Path, descriptor: int, size: int, file: Path | None = None) -> None:
        """`file` is the image's temporary name, if it has not yet been renamed to `path`."""
        self._path = path
        self._descriptor = descriptor
        self._uncached = _open_uncached(file or path, descriptor)
        found = os.fstat(descriptor)
        self._disk, self._was_linked = stat.S_ISBLK(found.st_mode), found.st_nlink > 0
        self._size = size - size % BLOCK
        self._reserve_wanted = 0
        """The bytes of the host's disk to keep back for `write_urgently`, past the image's end."""
        self._reserved = 0
        self._write_lock = threading.RLock()
        """Keeps other writes from taking the reserve while an urgent one has released it."""

    def __str__(self) -> str:
        return str(self._path)

    @property
    def size(self) -> int:
        return self._size

    def read(self, offset: int, length: int) -> bytes:
        require_within(self, offset, length)
        data = os.pread(self._descriptor, length, offset)
        while len(data) < length:
            rest = length - len(data)
            data += os.pread(self._descriptor, rest, offset + len(data)) or bytes(rest)
        return data

    def read_now(self, offset: int, length: int) -> Buffer | None:
        """Read from Linux's page cache only, if this Python has `RWF_NOWAIT`; else return None."""
        if sys.platform == "linux" and hasattr(os, "RWF_NOWAIT") and offset + length <= self._size:
            buffer = bytearray(length)
            with suppress(OSError):
                if os.preadv(self._descriptor, [buffer], offset, os.RWF_NOWAIT) == length:
                    return buffer
        return None

    def read_medium(self, offset: int, length: int) -> bytes:
        require_within(self, offset, length)
        if self._uncached >= 0:
            try:
                aligned = _aligned_buffer(length)
                if os.preadv(self._uncached, [aligned], offset) == length:
                    return bytes(aligned)
            except OSError as error:
                if error.errno not in _UNSUPPORTED:
                    raise
        if sys.platform == "linux":
            os.posix_fadvise(self._descriptor, offset, length, os.POSIX_FADV_DONTNEED)
        return self.read(offset, length)

    def write(self, offset: int, data: Buffer) -> None:
        require_within(self, offset, len(data))
        view, done = memoryview(data), 0
        with nullcontext() if self._disk else self._write_lock:
            end = offset + len(view)
            lengthens = self._reserved and end > os.fstat(self._descriptor).st_size
            if lengthens and not self._host_has(len(view) + _LARGEST_RESERVE):
                # If a write that lengthens the file finds no room, ext4 hands it the reserve.
                os.ftruncate(self._descriptor, end)
            while done < len(view):
                done += os.pwrite(self._descriptor, view[done:], offset + done)
        if sys.platform == "linux" and done >= _WRITEBACK_BYTES:
            # This starts the disk on the data now, so that the closing flush has little left to do.
            os.posix_fadvise(self._descriptor, offset, done, os.POSIX_FADV_DONTNEED)

    def write_urgently(self, offset: int, data: Buffer) -> None:
        try:
            return self.write(offset, data)
        except OSError as error:
            if error.errno not in NO_ROOM or not self._reserve_wanted:
                raise
        with self._write_lock:
            # Truncating frees what lies past the file's end, where ext4 will not punch a hole.
            os.ftruncate(self._descriptor, os.fstat(self._descriptor).st_size)
            self._reserved = 0
            try:
                self.write(offset, data)
            finally:
                self._fill_reserve()

    def keep_reserve(self) -> None:
        """Keep back some of the host's disk, so that files can be deleted when that is full."""
        if not self._disk:
            self._reserve_wanted = min(max(self._size // 64, 4 * _RESERVE_STEP), _LARGEST_RESERVE)
            self._fill_reserve()

    def has_room(self) -> bool:
        allocated = os.fstat(self._descriptor).st_blocks * 512 - self._reserved
        return self._disk or allocated >= self._size or self._host_has(4 * _RESERVE_STEP)

    def flush(self) -> None:
        _fsync(self._descriptor)
        self._require_not_deleted()

    def discard(self, offset: int, length: int) -> bool:
        from backends.devices.holes import discard_on_disk, punch_hole

        require_within(self, offset, length)
        try:
            (discard_on_disk if self._disk else punch_hole)(self._descriptor, offset, length)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            return False
        return True

    def probe(self) -> None:
        self._require_not_deleted()
        self._fill_reserve()
        if self._disk:
            self._path.stat()

    def reconnect(self) -> None:
        """Reopen the path if it now names another file, as after a replug or a remount."""
        if self._descriptor < 0:
            raise OSError("it has been closed")
        deleted = False
        with suppress(OSError):
            deleted = self._was_linked and not os.fstat(self._descriptor).st_nlink
            if os.path.samestat(os.fstat(self._descriptor), self._path.stat()):
                return
        if deleted:  # Keep our descriptor: it is the only way left to back the file up.
            raise OSError("it has been deleted")
        try:
            new = open_image(self._path, self._size)
        except DeviceError as error:
            raise OSError(str(error).rstrip(".")) from None
        with closing(new):  # Keep the descriptor numbers, which another thread may be about to use.
            os.dup2(new._descriptor, self._descriptor, inheritable=False)
            self._reserved = 0
            if self._uncached >= 0:
                uncached = new._uncached if new._uncached >= 0 else new._descriptor
                os.dup2(uncached, self._uncached, inheritable=False)

    def close(self) -> None:
        descriptors, self._descriptor, self._uncached = (self._descriptor, self._uncached), -1, -1
        for descriptor in descriptors:
            if descriptor >= 0:
                os.close(descriptor)

    def _host_has(self, room: int) -> bool:
        host = os.fstatvfs(self._descriptor)
        return not host.f_blocks or host.f_bavail * host.f_frsize >= room

    def _fill_reserve(self) -> None:
        """Take as much of the reserve as the host has room for."""
        step = _RESERVE_STEP
        while step >= BLOCK and self._reserved < self._reserve_wanted:
            from backends.devices.holes import preallocate

            with self._write_lock:
                try:
                    preallocate(self._descriptor, self._size + self._reserved, step)
                    self._reserved += step
                except OSError as error:
                    step //= 16
                    if error.errno in _UNSUPPORTED:
                        self._reserve_wanted = 0

    def _require_not_deleted(self) -> None:
        """Raise `OSError` if the file is deleted, since writes to it would vanish at exit."""
        if self._was_linked and not os.fstat(self._descriptor).st_nlink:
            raise OSError("it has been deleted, or replaced by another file")


class ImageBackend(Backend):
    """The options of `type: image`. Opening it makes the file, if there is none."""

    path: HostPath
    size: Size | None = None
    """The default is 4 GiB for a new file, the store's size for an old one, and all of a disk."""

    def open(self) -> Sequence[Device]:
        return self._open(writable=True)

    def open_to_read(self) -> Sequence[Device]:
        return self._open(writable=False)

    def vacancy(self) -> str | None:
        try:
            return None if self.path.exists() else f"at {self.path}"
        except OSError:
            return None  # Opening it will say what is wrong.

    def new_size(self) -> int | None:
        return (DEFAULT_SIZE if self.size is None else self.size) if self.vacancy() else None

    def _open(self, writable: bool) -> Sequence[Device]:
        try:
            if writable and not self.path.exists():
                self._make()
            device = open_image(self.path, self.size, writable)
            if writable:
                device.keep_reserve()
            return [device]
        except OSError as error:
            raise DeviceError(f"{self.path} could not be opened: {error.strerror}.") from error

    def _make(self) -> None:
        # An unplugged disk must not turn into a file in /dev, nor a dangling link into a store.
        where = self.path.absolute()
        if where.is_symlink() or (where.is_relative_to("/dev") and where.parts[2] != "shm"):
            raise DeviceError(f"{self.path} leads to no file or disk; is it attached?")
        if not self.path.parent.is_dir():
            raise DeviceError(f"{self.path} cannot be made; make its directory first.")
        size = DEFAULT_SIZE if self.size is None else self.size
        with suppress(FileExistsError), new_image(self.path, size) as device:
            format_devices([device])


def open_image(path: Path, size: int | None = None, writable: bool = True) -> ImageDevice:
    """Open and lock an image that exists."""
    mode = path.stat().st_mode
    disk = stat.S_ISBLK(mode)
    if not disk and not stat.S_ISREG(mode):
        raise NotAStore(f"{path} is neither a file nor a disk, so it cannot hold a store.")
    with ExitStack() as on_failure:
        try:
            # On a disk, O_EXCL has Linux refuse one that is mounted or otherwise claimed.
            # A reader makes no claim, which would keep out other readers.
            flags = os.O_RDWR | (os.O_EXCL if disk else 0) if writable else os.O_RDONLY
            descriptor = os.open(path, flags)
            on_failure.callback(os.close, descriptor)
            fcntl.flock(descriptor, (fcntl.LOCK_EX if writable else fcntl.LOCK_SH) | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.EWOULDBLOCK, errno.EBUSY):
                raise
            raise StoreLocked(f"{path} is in use by another process; stop that first.") from None
        length = os.lseek(descriptor, 0, os.SEEK_END)
        if disk and size is not None and size > length:
            raise DeviceError(f"{path} holds only {length} bytes; lower `size`, or leave it out.")
        if size is None:
            size = length if disk else _recorded_size(descriptor) or DEFAULT_SIZE
        on_failure.pop_all()
    return ImageDevice(path, descriptor, size)


@contextmanager
def new_image(path: Path, size: int, replace: bool = False) -> Iterator[ImageDevice]:
    """Yield a temporary image, and rename it to `path` on success, or raise `FileExistsError`.

    With `replace`, it takes the place, the owner and the mode of the file that is there.
    """
    descriptor, temporary = tempfile.mkstemp(".new", f".{path.name[:40]}.", path.parent)
    device = ImageDevice(path, descriptor, size, Path(temporary))
    try:
        if replace:
            with suppress(PermissionError):
                os.fchown(descriptor, (old := path.stat()).st_uid, old.st_gid)
                os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
        yield device
        device.flush()
        (os.replace if replace else _rename_unless_taken)(Path(temporary), path)
    finally:
        device.close()
        Path(temporary).unlink(missing_ok=True)
    directory = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(directory)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:  # Some network shares cannot flush a directory.
            raise
    finally:
        os.close(directory)


def _aligned_buffer(length: int) -> memoryview:
    """Return memory for an uncached read. A thread reuses its own, since new pages cost more."""
    if length > _REUSED_BYTES:
        return memoryview(mmap.mmap(-1, length, mmap.MAP_PRIVATE))
    if not hasattr(_per_thread, "buffer"):
        _per_thread.buffer = mmap.mmap(-1, _REUSED_BYTES, mmap.MAP_PRIVATE)
    return memoryview(_per_thread.buffer)[:length]


def _fsync(descriptor: int) -> None:
    if sys.platform == "darwin":  # There, fsync leaves the data in the drive's own cache.
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:  # Network shares and raw disks refuse it.
                raise
            os.fsync(descriptor)
    else:
        os.fdatasync(descriptor)


def _open_uncached(path: Path, descriptor: int) -> int:
    """Return a second descriptor for the file, whose reads bypass the host's cache, or -1."""
    with suppress(OSError), ExitStack() as on_failure:
        uncached = os.open(path, os.O_RDONLY | getattr(os, "O_DIRECT", 0))
        on_failure.callback(os.close, uncached)
        if no_cache := getattr(fcntl, "F_NOCACHE", None):
            fcntl.fcntl(uncached, no_cache, 1)
        if os.path.samestat(os.fstat(uncached), os.fstat(descriptor)):
            on_failure.pop_all()
            return uncached
    return -1


def _rename_unless_taken(old: Path, new: Path) -> None:
    try:
        os.link(old, new)
    except OSError:  # Either the name is taken, or this is a file system without links, like FAT.
        if os.path.lexists(new):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(new)) from None
        old.rename(new)


def _recorded_size(descriptor: int) -> int:
    blocks = (os.pread(descriptor, BLOCK, n * BLOCK).ljust(BLOCK) for n in range(ROOT_BLOCKS))
    return max((root.blocks * BLOCK for root in map(Root.decode, blocks) if root), default=0)
