"""The root block, which says where everything else is.

Blocks 0 and 1 hold two copies of the newest root with an even epoch, and 2 and 3 of the newest
with an odd one.
"""

import struct
import uuid
from collections.abc import Sequence
from typing import NamedTuple

from xxhash import xxh3_64_digest

from backends.devices import Device
from backends.errors import DeviceError, NotAStore
from backends.volume.page import BLOCK, NOWHERE

MAGIC = b"fsgate\r\n"
FORMAT = 1
ROOT_BLOCKS = 4
SMALLEST_STORE = 128 * BLOCK

_ROOT = struct.Struct(">8sI16sQQQ16s16s")


class Root(NamedTuple):
    identity: bytes
    epoch: int
    blocks: int
    next_id: int = 2
    """The next number for a file, its content, or a place in creation order."""
    tree: bytes = NOWHERE
    free_list: bytes = NOWHERE
    """Set by a clean stop alone. Without it, free space is worked out from the tree."""

    @property
    def block(self) -> int:
        """Where the first of its two copies goes."""
        return self.epoch % 2 * 2

    def encode(self) -> bytes:
        body = _ROOT.pack(MAGIC, FORMAT, *self).ljust(BLOCK - 8, b"\0")
        return body + xxh3_64_digest(body)

    @classmethod
    def decode(cls, block: bytes) -> "Root | None":
        """The root in this block, or None if there is no sound one."""
        magic, version, *fields = _ROOT.unpack_from(block)
        if magic != MAGIC or xxh3_64_digest(block[:-8]) != block[-8:]:
            return None
        if version != FORMAT:
            raise NotAStore(
                f"The store is in format {version}, and this release reads format {FORMAT}; "
                "upgrade fsgate to open it."
            )
        return cls(*fields)


def format_devices(devices: Sequence[Device]) -> None:
    """Make an empty store on the devices, whatever they held."""
    size = min(device.size for device in devices)
    if size < SMALLEST_STORE:
        raise DeviceError(f"A store needs at least {SMALLEST_STORE // 1024} KiB; raise `size`.")
    root = Root(uuid.uuid4().bytes, 0, size // BLOCK)
    for device in devices:
        device.write(0, root.encode() * 2 + root._replace(epoch=1).encode() * 2)
        device.flush()
