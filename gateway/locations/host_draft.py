"""`Draft`: a host file that is written under a private name, and then appears whole."""

import asyncio
import errno
import fcntl
import hashlib
import os
import re
import sys
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import cache
from itertools import count

_NO_HARD_LINKS = (errno.EPERM, errno.ENOTSUP, errno.ENOSYS)
_MANY = 8
"""Fewer drafts are flushed one by one, and so never wait for other programs' data."""
_FLUSHED_WHOLE = ("ext4", "xfs", "btrfs")
"""File systems on which `syncfs` does all that `fsync` does. On FUSE, for one, it does less."""


class Draft:
    """A temporary file that `publish` moves to its final name.

    Its hidden name is derived from the final one, so a rerun finds a draft that was left behind.
    It is locked while in use, so a second writer leaves it alone and takes the next name.
    """

    def __init__(self, final: str) -> None:
        directory, name = os.path.split(final)
        stem = f"{directory}/.fsgate-{hashlib.sha256(os.fsencode(name)).hexdigest()[:16]}"
        self.final, self._named, self._flushed = final, True, False
        self._flushed_with: Draft | None = None
        for number in count():
            self.name = f"{stem}-{number}" if number else stem
            try:
                descriptor = _create_locked(self.name)
            except OSError as error:
                raise OSError(error.errno, error.strerror, directory) from None
            if descriptor is not None:
                self.file = open(descriptor, "wb")  # noqa: SIM115
                return

    @classmethod
    @asynccontextmanager
    async def in_threads(cls, final: str) -> AsyncIterator["Draft"]:
        """Make and discard a draft without blocking the event loop, even if cancelled."""
        making = asyncio.ensure_future(asyncio.to_thread(cls, final))
        try:
            yield await asyncio.shield(making)
        finally:
            await asyncio.to_thread((await making).__exit__)

    @staticmethod
    def flush_together(drafts: Sequence["Draft"]) -> None:
        """Flush many finished drafts by flushing their file system, which waits for the disk once.

        Where that would not do, or it fails, each is left to its own `flush` and its own error.
        """
        by_device: dict[int, list[Draft]] = defaultdict(list)
        with suppress(OSError, ImportError):  # Python may have been built without ctypes.
            for draft in drafts if len(drafts) >= _MANY else ():
                by_device[os.fstat(draft.file.fileno()).st_dev].append(draft)
            for device, (first, *others) in by_device.items():
                # The oldest descriptor is told of every failure since any of them was opened.
                if _flush_file_system(device, first.file.fileno()):
                    for draft in others:
                        draft._flushed_with = first

    def flush(self) -> None:
        """See a finished draft to stable storage.

        The first of those that were flushed together is flushed again, since ext4 without a
        journal writes some inodes only after it has flushed the disk's cache.
        """
        if not (self._flushed_with and self._flushed_with._flushed):
            os.fsync(self.file.fileno())
            self._flushed = True

    def publish(self, supersede: bool) -> None:
        if not supersede:
            try:
                os.link(self.name, self.final)
                return self._discard()
            except OSError as error:
                if error.errno not in _NO_HARD_LINKS:
                    raise
                require_vacant(self.final)
        os.replace(self.name, self.final)
        self._named = False
        return None

    def __enter__(self) -> "Draft":
        return self

    def __exit__(self, *_: object) -> None:
        self._discard()
        self.file.close()

    def _discard(self) -> None:
        """Remove the private name, once: after that it may be another writer's."""
        if self._named:
            self._named = False
            with suppress(FileNotFoundError):
                os.unlink(self.name)


def _create_locked(name: str) -> int | None:
    """Create and lock a file, in place of any abandoned one. Return None if the name is in use."""
    try:
        descriptor = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        return _create_locked(name) if _remove_abandoned(name) else None
    try:
        _lock(descriptor, name)
    except (BlockingIOError, FileNotFoundError):  # Another writer has taken it for abandoned.
        os.close(descriptor)
        return None
    except OSError:  # Where nothing can be locked, nothing is taken for abandoned.
        pass
    return descriptor


def _remove_abandoned(name: str) -> bool:
    with suppress(OSError):
        mode = os.O_RDWR if os.access(name, os.W_OK) else os.O_RDONLY  # NFS locks only the first.
        descriptor = os.open(name, mode | os.O_NOFOLLOW | os.O_NONBLOCK)
        try:
            _lock(descriptor, name)
            os.unlink(name)
            return True
        finally:
            os.close(descriptor)
    return False


def _lock(descriptor: int, name: str) -> None:
    """Lock an open file. Raise if another holds it, or it no longer has this name."""
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    if not os.path.samestat(os.fstat(descriptor), os.lstat(name)):
        raise FileNotFoundError(name)


def _flush_file_system(device: int, descriptor: int) -> bool:
    """Return True if all that was written to a file system is now on stable storage."""
    release = [int(number) for number in re.findall(r"\d+", os.uname().release)[:2]]
    if sys.platform != "linux" or release < [5, 8]:  # Until then, `syncfs` reported no failure.
        return False
    with open("/proc/self/mountinfo", errors="replace") as mounts:
        kinds = {line.split()[2]: line.partition(" - ")[2].partition(" ")[0] for line in mounts}
    suits = kinds.get(f"{os.major(device)}:{os.minor(device)}") in _FLUSHED_WHOLE
    return suits and _syncfs()(descriptor) == 0


@cache
def _syncfs() -> Callable[[int], int]:
    import ctypes

    return ctypes.CDLL(None).syncfs


def require_vacant(name: str) -> None:
    if os.path.lexists(name):
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), name)


def flush_directory(directory: str) -> None:
    with suppress(FileNotFoundError, PermissionError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
