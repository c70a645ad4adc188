"""What a start must do before the store can change. It blocks."""

from contextlib import suppress
from functools import partial
from itertools import starmap
from typing import NamedTuple

from backends.errors import Damaged, DeviceError
from backends.volume.disks import Disks
from backends.volume.freelist import read_free_list, work_out_free_space
from backends.volume.page import NOWHERE, block_of, matches
from backends.volume.root import Root
from backends.volume.space import Run, runs_of
from backends.volume.walk import ExtentFinder, read_block, walk


class Recovered(NamedTuple):
    free: list[Run]
    free_list: list[Run]
    """The blocks of the list that a clean stop left; none if free space had to be worked out."""


def recover(disks: Disks, root: Root, extent_of: ExtentFinder) -> Recovered:
    """Bring every device up to the root, make that durable, and find the free space."""
    disks.catch_up(root, partial(_spread, disks, root, extent_of))
    disks.flush()  # A killed process may have left its last root in the host's cache alone.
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
            disks.note_mended("The list of free space is damaged, and has been rebuilt.")
    return [], []


def _spread(disks: Disks, root: Root, extent_of: ExtentFinder) -> None:
    """Give every device a good copy of all that the root needs, as far as any has one."""

    def read(pointer: bytes) -> bytes:
        return disks.scrub(block_of(pointer), 1, partial(matches, pointer), mend=True)[0]

    for page in walk(read, root.tree):
        if isinstance(page.node, DeviceError) and not isinstance(page.node, Damaged):
            raise page.node
        for extent in filter(None, starmap(extent_of, page.records)):
            try:
                disks.scrub(extent.start, extent.length, extent.holds, mend=True)
            except Damaged:
                for part in extent.windows():
                    with suppress(Damaged):
                        disks.scrub(part.start, part.length, part.holds, mend=True)
    with suppress(Damaged):
        read_free_list(read, root)
