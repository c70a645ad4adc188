"""Taking and giving back room in files and on disks, on each system. Failures are `OSError`."""

import ctypes
import errno
import fcntl
import os
import struct
import sys

_KEEP_SIZE, _PUNCH_HOLE = 1, 2
"""Linux's modes for `fallocate`."""
_BLKDISCARD = 0x1277
_F_PUNCHHOLE = 99
"""The macOS `fcntl` command, for which Python has no constant."""


def punch_hole(descriptor: int, offset: int, length: int) -> None:
    if sys.platform == "darwin":
        fcntl.fcntl(descriptor, _F_PUNCHHOLE, struct.pack("IIqq", 0, 0, offset, length))
    else:
        _fallocate(descriptor, _KEEP_SIZE | _PUNCH_HOLE, offset, length)


def preallocate(descriptor: int, offset: int, length: int) -> None:
    """Take room on the host for these bytes, without making the file any longer."""
    _fallocate(descriptor, _KEEP_SIZE, offset, length)


def _fallocate(descriptor: int, mode: int, offset: int, length: int) -> None:
    if sys.platform != "linux":
        raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP))
    library = ctypes.CDLL(None, use_errno=True)
    fallocate = getattr(library, "fallocate64", None) or library.fallocate
    if fallocate(descriptor, mode, ctypes.c_int64(offset), ctypes.c_int64(length)):
        raise OSError(code := ctypes.get_errno(), os.strerror(code))


def discard_on_disk(descriptor: int, offset: int, length: int) -> None:
    if sys.platform != "linux":
        raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP))
    fcntl.ioctl(descriptor, _BLKDISCARD, struct.pack("QQ", offset, length))
