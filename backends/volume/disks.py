"""The devices beneath a volume, addressed in blocks. Every call blocks."""

import errno
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from backends.devices import Buffer, Device
from backends.errors import Damaged, DeviceError, NotAStore, StoreFull
from backends.volume.page import BLOCK
from backends.volume.root import MAGIC, ROOT_BLOCKS, Root


class Disks:
    """One device, or several that mirror each other. Their failures become the store's errors."""

    def __init__(self, devices: Sequence[Device]) -> None:
        self.devices = list(devices)
        self.notices: list[str] = []
        """What the operator should know of the state in which the devices were found."""

    @property
    def blocks(self) -> int:
        return min(device.size for device in self.devices) // BLOCK

    def read(self, block: int, count: int, sound: Callable[[bytes], bool]) -> bytes:
        """Return a copy of the blocks that passes the test `sound`."""
        if block + count > self.blocks:
            raise Damaged(f"The store refers to block {block}, which is beyond its end.")
        for device in self.devices:
            with _translated(device, "read"):
                data = device.read(block * BLOCK, count * BLOCK)
            if sound(data):
                return data
        raise Damaged(f"Block {block} of the store is damaged; run `fsgate check`.")

    def write(self, block: int, data: Buffer) -> None:
        for device in self.devices:
            with _translated(device, "written"):
                device.write(block * BLOCK, data)

    def flush(self) -> None:
        for device in self.devices:
            with _translated(device, "flushed"):
                device.flush()

    def load_root(self) -> Root:
        """The newest sound root."""
        device = self.devices[0]
        data = self.read(0, ROOT_BLOCKS, bool) if self.blocks >= ROOT_BLOCKS else b""
        copies = [data[at : at + BLOCK] for at in range(0, len(data), BLOCK)]
        roots = [root for root in map(Root.decode, copies) if root]
        if not roots and any(copy.startswith(MAGIC) for copy in copies):
            raise Damaged(f"Every root block of {device} is damaged; restore it from a backup.")
        if not roots:
            raise NotAStore(f"{device} is not a store; `fsgate init` would make it one.")
        root = max(roots, key=lambda root: root.epoch)
        if len(roots) < ROOT_BLOCKS:
            self.notices.append(f"A root block of {device} is damaged; using epoch {root.epoch}.")
        if root.blocks > self.blocks:
            raise DeviceError(f"{device} is smaller than the store on it; raise `size`.")
        return root

    def save_root(self, root: Root) -> None:
        """Write the root over the older one, and flush."""
        self.write(root.block, root.encode() * 2)
        self.flush()

    def close(self) -> None:
        for device in self.devices:
            device.close()


@contextmanager
def _translated(device: Device, verb: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) and verb == "written":
            raise StoreFull(f"The disk beneath {device} is full.") from error
        raise DeviceError(f"{device} could not be {verb}: {error.strerror or error}.") from error
