"""Punching holes in files and trimming disks, on each operating system. Failures are `OSError`."""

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
    elif sys.platform == "linux":
        library = ctypes.CDLL(None, use_errno=True)
        fallocate = getattr(library, "fallocate64", None) or library.fallocate
        where = ctypes.c_int64(offset), ctypes.c_int64(length)
        if fallocate(descriptor, _KEEP_SIZE | _PUNCH_HOLE, *where):
            raise OSError(code := ctypes.get_errno(), os.strerror(code))
    else:
        raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP))


def discard_on_disk(descriptor: int, offset: int, length: int) -> None:
    if sys.platform != "linux":
        raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP))
    fcntl.ioctl(descriptor, _BLKDISCARD, struct.pack("QQ", offset, length))
