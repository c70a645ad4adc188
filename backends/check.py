"""Verifying a store."""

from dataclasses import dataclass

from backends.catalog.stream import extent_of
from backends.errors import DeviceError
from backends.volume import survey
from backends.volume.root import FIRST_BLOCK
from backends.volume.space import gaps
from backends.volume.volume import Volume


@dataclass(frozen=True)
class Report:
    problems: list[str]


async def check(volume: Volume) -> Report:
    """Verify the tree's pages, and that every block is accounted for exactly once."""
    async with volume.snapshot() as seen:
        try:
            unused = await volume.io(
                lambda: survey.work_out_free_space(volume.disks, seen.root, extent_of)
            )
        except DeviceError as error:
            return Report([str(error)])
    spare = [*(seen.free or ()), *seen.retired]
    used = gaps(unused, FIRST_BLOCK, seen.root.blocks)
    unclaimed = sum(run.length for run in gaps(used + spare, FIRST_BLOCK, volume.disks.blocks))
    claimed = sum(run.length for run in used + spare) + seen.lent + FIRST_BLOCK
    sound = unclaimed == seen.lent and claimed == volume.disks.blocks
    return Report([] if sound else ["Free space does not agree with the tree."])
