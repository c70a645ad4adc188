"""Recovery when a volume opens: resync stale devices, and find the free space. Calls block."""

from functools import partial
from typing import NamedTuple

from backends.errors import DeviceError
from backends.volume.mirror.disks import Disks
from backends.volume.page import NOWHERE
from backends.volume.resync import Resync
from backends.volume.root import Root
from backends.volume.scan.freelist import compute_free_space, read_free_list
from backends.volume.space.blockset import BlockSet
from backends.volume.space.runs import Run, runs_of
from backends.volume.tree.walk import ExtentFinder, read_block


class Recovered(NamedTuple):
    free: list[Run]
    free_list: list[Run]
    """The blocks that store the free list saved by a clean stop; empty if none was used."""


def recover(disks: Disks, root: Root, extent_of: ExtentFinder) -> Recovered:
    """Bring every device up to the root, make that durable, and find the free space."""
    disks.flush()  # A killed process may have left its last root in the host's cache alone.
    for member in [] if disks.read_only else disks.behind:
        resync = Resync(disks, member, root, extent_of)
        with resync.attempt():
            resync.compare()
            resync.copy_harmless_part(BlockSet())
            resync.copy(BlockSet())
    free, own = _saved_free_list(disks, root)
    if not free:
        free, own = compute_free_space(disks, root, extent_of), []
    if disks.blocks > root.blocks:
        free.append(Run(root.blocks, disks.blocks - root.blocks))
    return Recovered(free, runs_of(own))


def _saved_free_list(disks: Disks, root: Root) -> tuple[list[Run], list[int]]:
    if root.free_list != NOWHERE:
        try:
            return read_free_list(partial(read_block, disks), root)
        except DeviceError:
            disks.note_mended("The list of free space is damaged, and has been rebuilt.")
    return [], []
