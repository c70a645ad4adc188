"""The `Device` interface that a volume is stored on. `backends.devices` has implementations."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

from backends.errors import DeviceError, StoreError, StoreFull

Buffer = bytes | bytearray | memoryview

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
"""The errors with which a write says that the disk beneath the device is full."""


class Device(ABC):
    """An array of bytes that outlives the process.

    Calls block, and come from several worker threads at once. Offsets and lengths are multiples
    of 4096. A failure is an `OSError`. `str(device)` names it in messages.
    """

    @property
    @abstractmethod
    def size(self) -> int:
        """The capacity in bytes."""

    @abstractmethod
    def read(self, offset: int, length: int) -> bytes:
        """Return exactly `length` bytes."""

    def read_now(self, offset: int, length: int) -> Buffer | None:
        """Like `read`, but return None if that would block. The event loop calls this.

        It is optional, and only spares a trip to a thread.
        """
        return None

    def read_medium(self, offset: int, length: int) -> bytes:
        """Like `read`, but from the medium, past any cache. It is optional; verifying uses it."""
        return self.read(offset, length)

    @abstractmethod
    def write(self, offset: int, data: Buffer) -> None:
        """Write all of `data`. Until a flush, a power cut may lose any part of it."""

    def write_urgently(self, offset: int, data: Buffer) -> None:
        """Like `write`, but use any room that is kept back for deleting. It is optional."""
        self.write(offset, data)

    def has_room(self) -> bool | None:
        """Return False if the disk beneath is full, or None if that is unknown. It is optional."""
        return None

    @abstractmethod
    def flush(self) -> None:
        """Put every write that has returned on stable storage."""

    def discard(self, offset: int, length: int) -> bool:
        """Trim these bytes. Return False if the device cannot trim. It is optional.

        They may then read as anything, until they are written. No other byte may change.
        """
        return False

    def probe(self) -> None:  # noqa: B027
        """Raise if the device is known to be gone. It is optional, and is called every second."""

    def reconnect(self) -> None:
        """Make a failed device usable and locked again, or raise `OSError`. It is optional.

        Unflushed writes may have been dropped, but none may still be in flight. The store checks
        the device's contents before it writes again.
        """
        raise OSError("it cannot be reconnected until the next start")

    def close(self) -> None:  # noqa: B027
        """Release the device and its lock."""


def require_within(device: Device, offset: int, length: int) -> None:
    if offset < 0 or offset + length > device.size:
        raise OSError(errno.EINVAL, f"{length} bytes at {offset} lie outside the device")


def store_error(device: Device, verb: str, error: OSError) -> StoreError:
    """Return the error for a device that could not be "read", "written" and so on."""
    if error.errno in NO_ROOM and verb == "written":
        return StoreFull(f"The disk beneath {device} is full.")
    return DeviceError(f"{device} could not be {verb}: {error.strerror or error}.")


@contextmanager
def as_store_errors(device: Device, verb: str) -> Iterator[None]:
    """Re-raise the device's `OSError` as `StoreFull` or `DeviceError`."""
    try:
        yield
    except OSError as error:
        raise store_error(device, verb, error) from error
