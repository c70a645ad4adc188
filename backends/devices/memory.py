"""The `memory` backend: a store in memory, which is gone when the process ends."""

from collections.abc import Sequence

from backends.devices import Backend, Buffer, Device
from backends.options import Size
from backends.volume.device import require_within
from backends.volume.page import BLOCK
from backends.volume.root import format_devices

_ZEROS = bytes(BLOCK)


class MemoryDevice(Device):
    """A device in memory. Only the blocks that have been written take up space."""

    def __init__(self, size: int) -> None:
        self._size = size - size % BLOCK
        self.blocks: dict[int, bytes] = {}
        """The blocks that have been written, by byte offset."""

    def __str__(self) -> str:
        return "the memory device"

    @property
    def size(self) -> int:
        return self._size

    def read(self, offset: int, length: int) -> bytes:
        require_within(self, offset, length)
        offsets = range(offset, offset + length, BLOCK)
        return b"".join([self.blocks.get(at, _ZEROS) for at in offsets])

    def write(self, offset: int, data: Buffer) -> None:
        require_within(self, offset, len(data))
        view = memoryview(data)
        for at in range(0, len(view), BLOCK):
            self.blocks[offset + at] = bytes(view[at : at + BLOCK])

    def discard(self, offset: int, length: int) -> bool:
        require_within(self, offset, length)
        for at in range(offset, offset + length, BLOCK):
            self.blocks.pop(at, None)
        return True

    def flush(self) -> None:
        """Do nothing, since there is no stable storage."""


class MemoryBackend(Backend):
    """The options of `type: memory`. Each `open` makes a new, empty store."""

    size: Size = 2**28

    def open(self) -> Sequence[Device]:
        devices = [MemoryDevice(self.size)]
        format_devices(devices)
        return devices

    def vacancy(self) -> str | None:
        return "in memory while no gateway runs"
