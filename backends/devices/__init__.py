"""Devices, and the backends in YAML that open them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from backends.options import Options

Buffer = bytes | bytearray | memoryview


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
        """The same read if it needs no waiting, else None. The event loop calls this one.

        It is optional, and only spares a trip to a thread.
        """
        return None

    @abstractmethod
    def write(self, offset: int, data: Buffer) -> None:
        """Write all of `data`. Until a flush, a power cut may lose any part of it."""

    @abstractmethod
    def flush(self) -> None:
        """Put every write that has returned on stable storage."""

    def close(self) -> None:  # noqa: B027
        """Let go of the device and its lock."""


class Backend(Options):
    """The `backend:` options of one kind of device, registered under `fsgate.backends`."""

    @abstractmethod
    def open(self) -> Sequence[Device]:
        """Lock and return the devices: one, or several that mirror each other. This blocks.

        A backend that has to make its device also formats it, with
        `backends.volume.root.format_devices`. One that exists is returned untouched.
        """

    def vacancy(self) -> str | None:
        """Where `open` would make a new store, such as "at PATH"; or None if it would not.

        It is optional. `fsgate check` and `backup` ask, so as not to vouch for an empty one.
        """
        return None
