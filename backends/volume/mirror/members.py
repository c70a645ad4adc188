"""Reading the root blocks of each member of a mirror, and choosing the root to open."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from backends.errors import Damaged, DeviceError, NotAStore
from backends.volume.device import Device
from backends.volume.page import BLOCK
from backends.volume.root import MAGIC, ROOT_BLOCKS, Root

_ERASED = b"fsgate: being filled\n"
"""The marker in a device's root blocks while a resync or restore has left it incomplete."""

_BLANK_SPAN = 2**20
"""A device is blank if it starts with this many zeros. Some file systems begin with 64 KiB."""


@dataclass(frozen=True)
class MemberRoots:
    """The root blocks that were read from one device."""

    device: Device
    copies: list[bytes]
    root: Root | None
    """The newest valid root among the copies."""

    @classmethod
    def of(cls, device: Device) -> "MemberRoots":
        copies = _root_blocks(device) if device.size >= ROOT_BLOCKS * BLOCK else []
        roots = filter(None, map(Root.decode, copies))
        return cls(device, copies, max(roots, key=lambda root: root.epoch, default=None))

    @property
    def has_magic(self) -> bool:
        """Whether any root block, valid or not, starts with a store's magic number."""
        return any(copy.startswith(MAGIC) for copy in self.copies)

    @property
    def erased(self) -> bool:
        return any(copy.startswith(_ERASED) for copy in self.copies)

    def unsound(self) -> list[int]:
        return [block for block, copy in enumerate(self.copies) if not Root.decode(copy)]

    def damage_notice(self, root: Root) -> str:
        """Describe the unsound root blocks, given the root that the store has opened."""
        if self.root == root and set(self.unsound()) >= {root.block ^ 2, root.block ^ 3}:
            return (
                f"Both copies of a root on {self.device} are damaged, so the store has fallen back "
                f"to the other, of epoch {root.epoch}. Unless a power cut did this, the last "
                "change may be lost."
            )
        return f"A root block of {self.device} was damaged; another copy has been used."

    def is_one_behind(self, root: Root) -> bool:
        """Return True if the device missed only the last commit's root, and so has its blocks."""
        own = self.root and (self.root.lineage[-1].token, self.root.epoch + 1)
        return own == (root.lineage[-1].token, root.epoch)

    def may_join(self, root: Root) -> bool:
        """Return True if this rootless device can be overwritten with the store, losing nothing."""
        if self.erased or any(root.identity in copy for copy in self.copies):
            return True
        span = min(_BLANK_SPAN, self.device.size)
        return self.device.read(0, span) == bytes(span)

    def no_root_error(self) -> DeviceError:
        """Return the error that explains why this device, which has no root, cannot be opened."""
        if self.erased:
            return NotAStore(
                f"{self.device} was being filled from a mirror or a backup, and is incomplete; "
                "attach the rest of the mirror, or restore it again."
            )
        if self.has_magic:
            return Damaged(f"Every root block of {self.device} is damaged; restore a backup.")
        return NotAStore(f"{self.device} is not a store; `fsgate init` would make it one.")


def erase_roots(device: Device) -> None:
    """Mark the device's root blocks as erased, before a resync or restore overwrites the rest."""
    device.write(0, _ERASED.ljust(BLOCK, b"\0") * ROOT_BLOCKS)
    device.flush()


def newest_root(members: Sequence[MemberRoots]) -> Root:
    """Return the root that includes every device's acknowledged commits. Raise if there is none."""
    rooted = [(member.root, member.device) for member in members if member.root]
    if not rooted:
        raise max(members, key=lambda member: member.has_magic).no_root_error()
    used = [(root, device) for root, device in rooted if not root.unused]
    if not used:
        # A device that a backend has just formatted must not overwrite a damaged store.
        for member in members:
            if not member.root and (member.has_magic or member.erased):
                raise member.no_root_error()
        return min((root for root, _ in rooted), key=lambda root: root.blocks)
    best, source = used[0]
    for root, device in used:
        if root.follows(best):
            best, source = root, device
    for root, device in used:
        require_descent(best, source, root, device)
    return best


def require_descent(best: Root, source: Device, root: Root, device: Device) -> None:
    """Raise `DeviceError` unless `best` is of the same store as `root`, and has its commits."""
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
    """Read the root blocks. Raise if both of a pair fail, since they may hide the newest root."""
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
