"""What each device holds when a store is opened, and which of them to believe."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from backends.errors import Damaged, DeviceError, NotAStore
from backends.volume.device import Device
from backends.volume.page import BLOCK
from backends.volume.root import MAGIC, ROOT_BLOCKS, Root

_VACATED = b"fsgate: being filled\n"
"""What stands in the root blocks while the rest of a device is not to be believed."""

_BLANK_SPAN = 2**20
"""A device is blank if it starts with so many zeros. Some file systems begin with 64 KiB."""


@dataclass(frozen=True)
class Holding:
    """A device's root blocks."""

    device: Device
    copies: list[bytes]
    root: Root | None
    """The newest sound one."""

    @classmethod
    def of(cls, device: Device) -> "Holding":
        copies = _root_blocks(device) if device.size >= ROOT_BLOCKS * BLOCK else []
        roots = filter(None, map(Root.decode, copies))
        return cls(device, copies, max(roots, key=lambda root: root.epoch, default=None))

    @property
    def marked(self) -> bool:
        """Whether it bears the marks of a store, sound or not."""
        return any(copy.startswith(MAGIC) for copy in self.copies)

    @property
    def vacated(self) -> bool:
        return any(copy.startswith(_VACATED) for copy in self.copies)

    def unsound(self) -> list[int]:
        return [block for block, copy in enumerate(self.copies) if not Root.decode(copy)]

    def may_join(self, root: Root) -> bool:
        """Whether a device with no root can be filled with this store, and nothing be lost."""
        if self.vacated or any(root.identity in copy for copy in self.copies):
            return True
        span = min(_BLANK_SPAN, self.device.size)
        return self.device.read(0, span) == bytes(span)

    def refusal(self) -> DeviceError:
        """Why a device with no root cannot be opened."""
        if self.vacated:
            return NotAStore(
                f"{self.device} was being filled from a mirror or a backup, and is incomplete; "
                "attach the rest of the mirror, or restore it again."
            )
        if self.marked:
            return Damaged(f"Every root block of {self.device} is damaged; restore a backup.")
        return NotAStore(f"{self.device} is not a store; `fsgate init` would make it one.")


def vacate(device: Device) -> None:
    """Take away the device's roots, before filling it."""
    device.write(0, _VACATED.ljust(BLOCK, b"\0") * ROOT_BLOCKS)
    device.flush()


def newest(holdings: Sequence[Holding]) -> Root:
    """The root that has every acknowledged commit on any of the devices."""
    rooted = [(holding.root, holding.device) for holding in holdings if holding.root]
    if not rooted:
        raise max(holdings, key=lambda holding: holding.marked).refusal()
    used = [(root, device) for root, device in rooted if not root.unused]
    if not used:
        # A backend has just made this device. That is no reason to overwrite a wrecked store.
        for holding in holdings:
            if not holding.root and (holding.marked or holding.vacated):
                raise holding.refusal()
        return min((root for root, _ in rooted), key=lambda root: root.blocks)
    best, source = used[0]
    for root, device in used:
        if root.follows(best):
            best, source = root, device
    for root, device in used:
        require_descent(best, source, root, device)
    return best


def require_descent(best: Root, source: Device, root: Root, device: Device) -> None:
    """The best root must have all that this device's has."""
    if root.identity != best.identity:
        raise DeviceError(
            f"{source} and {device} hold different stores; take one out of the mirror."
        )
    if not best.follows(root):
        raise DeviceError(
            f"{source} and {device} have each been used without the other; open them one at "
            "a time to see which to keep, and replace the other with a blank device."
        )


def _root_blocks(device: Device) -> list[bytes]:
    """One unreadable copy is mere damage. Two of a pair may hide the newest root, so they fail."""
    copies = []
    for first in range(0, ROOT_BLOCKS, 2):
        one = b""
        with suppress(OSError):
            one = device.read_medium(first * BLOCK, BLOCK)
        try:
            other = device.read_medium((first + 1) * BLOCK, BLOCK)
        except OSError:
            if not one:
                raise
            other = b""
        copies += [one.ljust(BLOCK, b"\0"), other.ljust(BLOCK, b"\0")]
    return copies
