"""The root block (superblock), which points to the tree, the free list and the snapshot table.

Blocks 0 and 1 hold two copies of the newest root with an even epoch, and 2 and 3 of the newest
with an odd one.
"""

import os
import struct
from collections.abc import Sequence
from itertools import dropwhile, pairwise
from typing import NamedTuple

from xxhash import xxh3_64_digest

from backends.errors import DeviceError, NotAStore
from backends.volume.device import Device
from backends.volume.page import BLOCK, NOWHERE

MAGIC = b"fsgate\r\n"
FIRST_FORMAT, SNAPSHOT_FORMAT = 1, 2
"""A store stays in format 1 until it takes a snapshot."""
ROOT_BLOCKS = 4
LEASE_BLOCK = 4
FIRST_BLOCK = 5
"""The first block that may hold a page or data."""
SMALLEST_STORE = 128 * BLOCK
LONGEST_LINEAGE = 200

_ROOT = struct.Struct(">8sI16sQQQ16s16sH")
_TERM = struct.Struct(">8sQH")
_SNAPSHOTS_AT = BLOCK - 8 - len(NOWHERE)


class Term(NamedTuple):
    """A series of roots that one process wrote to one set of devices."""

    token: bytes
    last_epoch: int
    devices: int
    """The number of devices. 0 marks, instead of a term, a repair made while a device was away."""

    @classmethod
    def begin(cls, epoch: int, devices: int) -> "Term":
        return cls(os.urandom(8), epoch, devices)


class Root(NamedTuple):
    """The contents of a root block. Each commit writes one, with the next `epoch`."""

    identity: bytes
    epoch: int
    blocks: int
    next_id: int = 2
    """The next number for a file, its content, or a place in creation order."""
    tree: bytes = NOWHERE
    free_list: bytes = NOWHERE
    """Set only by a clean stop. Without it, free space is computed from the tree."""
    lineage: tuple[Term, ...] = ()
    """The terms that led here, oldest first. They tell a stale copy from one that has diverged."""
    format: int = FIRST_FORMAT
    snapshots: bytes = NOWHERE
    """The pointer to the snapshot table."""

    @property
    def block(self) -> int:
        """The block for the first of this root's two copies."""
        return self.epoch % 2 * 2

    @property
    def unused(self) -> bool:
        """Whether the store has been formatted and never changed."""
        return self.epoch <= 1 and self.tree == NOWHERE

    def follows(self, other: "Root") -> bool:
        """Return True if this root includes every commit that `other` can have acknowledged."""
        if other.identity != self.identity or not other.lineage:
            return False
        token = other.lineage[-1].token
        # A term that has ended may have left one more root on some device, unacknowledged.
        return any(
            term.token == token and other.epoch <= term.last_epoch + (term != self.lineage[-1])
            for term in self.lineage
        )

    def repaired_since(self, other: "Root") -> bool:
        """Return True if a repair may have dropped data since `other`, an absent device's root."""
        later = dropwhile(lambda term: term.token != other.lineage[-1].token, self.lineage)
        return any(not term.devices for term in later)

    def ancestor(self, earlier: "Root") -> "Root | None":
        """Return an earlier commit's root with its lineage, fit to be written to a stale device.

        Return None if that commit's term has not ended: the device could then pass for one that
        has missed only the last root.
        """
        for index, term in enumerate(self.lineage[:-1]):
            if term.last_epoch >= earlier.epoch:
                lineage = (*self.lineage[:index], term._replace(last_epoch=earlier.epoch))
                return earlier._replace(lineage=lineage, free_list=NOWHERE)
        return None

    def encode(self) -> bytes:
        head = _ROOT.pack(MAGIC, self.format, *self[:6], len(self.lineage))
        body = b"".join([head, *(_TERM.pack(*term) for term in self.lineage)])
        body = body.ljust(_SNAPSHOTS_AT, b"\0") + self.snapshots
        return body + xxh3_64_digest(body)

    @classmethod
    def decode(cls, block: bytes) -> "Root | None":
        """Return the block's root, or None if invalid. Raise `NotAStore` on a newer format."""
        magic, version, *fields, count = _ROOT.unpack_from(block)
        if magic != MAGIC or xxh3_64_digest(block[:-8]) != block[-8:]:
            return None
        if version not in (FIRST_FORMAT, SNAPSHOT_FORMAT):
            raise NotAStore(
                f"The store is in format {version}, and this release reads formats "
                f"{FIRST_FORMAT} and {SNAPSHOT_FORMAT}; upgrade fsgate to open it."
            )
        root = cls(*fields)
        if version == SNAPSHOT_FORMAT:
            root = root._replace(format=version, snapshots=block[_SNAPSHOTS_AT:-8])
        counts_fit = max(root.epoch, root.next_id, root.blocks) < 2**62
        if not (counts_fit and root.blocks > FIRST_BLOCK and 0 < count <= LONGEST_LINEAGE):
            return None
        terms = _TERM.iter_unpack(block[_ROOT.size :][: count * _TERM.size])
        return root._replace(lineage=tuple(map(Term._make, terms)))


def extended(lineage: tuple[Term, ...], term: Term) -> tuple[Term, ...]:
    """Return the lineage plus `term`. If full, drop the oldest term that left no device behind."""
    terms = [*lineage, term]
    if len(terms) > LONGEST_LINEAGE:
        pairs = enumerate(pairwise(lineage))
        spare = (n for n, (old, new) in pairs if 0 < old.devices <= new.devices)
        del terms[next(spare, 0)]
    return tuple(terms)


def first_root(devices: Sequence[Device]) -> Root:
    """Return the root of a new store on these devices. Raise `DeviceError` if one is too small."""
    size = min(device.size for device in devices)
    if size < SMALLEST_STORE:
        raise DeviceError(f"A store needs at least {SMALLEST_STORE // 1024} KiB; raise `size`.")
    return Root(os.urandom(16), 1, size // BLOCK, lineage=(Term.begin(1, len(devices)),))


def write_root(device: Device, root: Root) -> None:
    """Write `root` to all of the device's root blocks, and flush."""
    device.write(0, root.encode() * ROOT_BLOCKS)
    device.flush()


def format_devices(devices: Sequence[Device]) -> None:
    """Make an empty store on the devices, whatever they held."""
    root = first_root(devices)
    for device in devices:
        write_root(device, root)
