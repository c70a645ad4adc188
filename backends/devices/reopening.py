"""A device wrapper that reconnects by opening the underlying device again."""

from collections.abc import Callable

from backends.devices import Buffer, Device
from backends.errors import DeviceError


class ReopeningDevice(Device):
    """Forwards calls to the open device. With none open, they raise `OSError` with the cause."""

    def __init__(self, open: Callable[[], Device], name: str, absent: str | None = None) -> None:
        """Open the device now, unless `absent` gives the reason that it cannot be opened."""
        self._open = open
        self._name = name
        self._cause = absent or ""
        self._current = None if absent else open()

    def __str__(self) -> str:
        return self._name

    @property
    def size(self) -> int:
        return self._device.size

    def read(self, offset: int, length: int) -> bytes:
        return self._device.read(offset, length)

    def read_now(self, offset: int, length: int) -> Buffer | None:
        device = self._current
        return device.read_now(offset, length) if device else None

    def read_medium(self, offset: int, length: int) -> bytes:
        return self._device.read_medium(offset, length)

    def write(self, offset: int, data: Buffer) -> None:
        self._device.write(offset, data)

    def write_urgently(self, offset: int, data: Buffer) -> None:
        self._device.write_urgently(offset, data)

    def has_room(self) -> bool | None:
        return self._device.has_room()

    def flush(self) -> None:
        self._device.flush()

    def discard(self, offset: int, length: int) -> bool:
        return self._device.discard(offset, length)

    def probe(self) -> None:
        self._device.probe()

    def reconnect(self) -> None:
        """Reconnect the device, or else open a new one. `BlockingIOError` means try again later."""
        if device := self._current:
            try:
                return device.reconnect()
            except BlockingIOError:
                raise
            except OSError as error:
                self._current, self._cause = None, error.strerror or str(error)
                device.close()
        try:
            self._current = self._open()
        except DeviceError as error:
            raise OSError(str(error).rstrip(".")) from None
        self._name = str(self._current)
        return None

    def close(self) -> None:
        device, self._current, self._cause = self._current, None, "it has been closed"
        if device:
            device.close()

    @property
    def _device(self) -> Device:
        if device := self._current:
            return device
        raise OSError(self._cause.rstrip("."))
