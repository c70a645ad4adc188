"""What a start must do before the store can change. It blocks."""

from functools import partial
from typing import NamedTuple

from backends.errors import DeviceError
from backends.volume.mirror.disks import Disks
from backends.volume.page import NOWHERE
from backends.volume.resync import Filling
from backends.volume.root import Root
from backends.volume.scan.freelist import read_free_list, work_out_free_space
from backends.volume.space.runs import Run, runs_of
from backends.volume.tree.walk import ExtentFinder, read_block


class Recovered(NamedTuple):
    free: list[Run]
    free_list: list[Run]
    """The blocks of the list that a clean stop left; none if free space had to be worked out."""


def recover(disks: Disks, root: Root, extent_of: ExtentFinder) -> Recovered:
    """Bring every device up to the root, make that durable, and find the free space."""
    disks.flush()  # A killed process may have left its last root in the host's cache alone.
    for holding in [] if disks.read_only else disks.behind:
        filling = Filling(disks, holding, root, extent_of)
        with filling.attempt():
            filling.compare()
            filling.begin()
            filling.finish()
    free, own = _listed(disks, root)
    if not free:
        free, own = work_out_free_space(disks, root, extent_of), []
    if disks.blocks > root.blocks:
        free.append(Run(root.blocks, disks.blocks - root.blocks))
    return Recovered(free, runs_of(own))


def _listed(disks: Disks, root: Root) -> tuple[list[Run], list[int]]:
    if root.free_list != NOWHERE:
        try:
            return read_free_list(partial(read_block, disks), root)
        except DeviceError:
            disks.damaged = False  # Nothing is lost with it.
            disks.note_mended("The list of free space is damaged, and has been rebuilt.")
    return [], []
