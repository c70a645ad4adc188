"""Repairing a store together with its snapshots. Every call blocks.

A damaged snapshot may still have the only copy of many files. So it is not dropped, but repaired
like the current tree, with a /lost+found of its own.
"""

from collections.abc import Callable
from functools import partial

from backends.catalog.records import extent_of
from backends.errors import Damaged, DeviceError, StoreFull
from backends.maintenance.repair import PageAllocator, RepairResult, repair
from backends.maintenance.salvage.pages import PageSalvager
from backends.volume.mirror.disks import Disks, Validator
from backends.volume.page import NOWHERE
from backends.volume.reserve import PinnedRoot
from backends.volume.scan.verify import Seen, flaw_in_snapshot
from backends.volume.snapshot_table import (
    SnapshotRecord,
    chain,
    encode_table,
    encode_used,
    read_table,
    read_used,
    used_by,
)
from backends.volume.space.blockset import BlockSet
from backends.volume.space.runs import RunSet, runs_of
from backends.volume.tree.walk import read_block

_TABLE_LOST = "The table of snapshots could not be recovered, so the snapshots are lost."


def repair_with_snapshots(
    disks: Disks, pinned: PinnedRoot, check_cancelled: Callable[[], None]
) -> tuple[RepairResult, bytes]:
    """Repair every tree. Return the combined result, and the pointer to the snapshot table."""
    root, taken = pinned.root, BlockSet()
    if root.snapshots == NOWHERE:
        return repair(disks, pinned, check_cancelled, taken), NOWHERE
    salvage = PageSalvager(disks, pinned, check_cancelled)
    try:
        records, table = read_table(salvage.read, root)
    except DeviceError:
        disks.require_responsive()
        done = repair(disks, pinned, check_cancelled, taken)
        return done._replace(repairs=[*done.repairs, _TABLE_LOST], lossy=True), NOWHERE
    lists: dict[SnapshotRecord, RunSet | None] = {}
    for record in records:
        try:
            used, own = read_used(salvage.read, record, root)
            lists[record] = used
        except DeviceError:
            used, own, lists[record] = used_by(salvage.read, record.tree, extent_of)[0], [], None
        for run in (*used, *runs_of(own), *table):
            taken.add(run)
    corrected = ["A block that describes the snapshots is recovered exactly."][
        : len(salvage.findings)
    ]
    salvage.write_recovered()
    done = repair(disks, pinned, check_cancelled, taken, sharing=True)
    repairs, lossy, repaired, sound = [*done.repairs, *corrected], done.lossy, [], Seen()
    for record in records:
        if flaw_in_snapshot(
            partial(_fetch, disks, check_cancelled), record, root, extent_of, sound
        ):
            try:
                record, more = _repair_snapshot(
                    disks, pinned.of_snapshot(record, lists[record]), record, check_cancelled, taken
                )
            except StoreFull:
                more = RepairResult(record.tree, 0, ["There is no room to repair it."], False)
            repairs += [f"In the snapshot {record.name}: {each}" for each in more.repairs]
            lossy |= more.lossy
        repaired.append(record)
    pointer = root.snapshots
    if repaired != list(records) or corrected:
        pointer = chain(encode_table(repaired), PageAllocator(disks, taken, check_cancelled).write)
    return done._replace(repairs=repairs, lossy=lossy), pointer


def _repair_snapshot(
    disks: Disks,
    pinned: PinnedRoot,
    record: SnapshotRecord,
    check_cancelled: Callable[[], None],
    taken: BlockSet,
) -> tuple[SnapshotRecord, RepairResult]:
    done = repair(disks, pinned, check_cancelled, taken, sharing=True)
    used, error = used_by(partial(read_block, disks), done.tree, extent_of)
    if error:
        raise Damaged(f"More was lost during the repair, which has changed nothing. {error}")
    runs = chain(encode_used(used), PageAllocator(disks, taken, check_cancelled).write)
    return record._replace(tree=done.tree, next_id=done.next_id, used=runs), done


def _fetch(
    disks: Disks, check_cancelled: Callable[[], None], block: int, count: int, sound: Validator
) -> bytes:
    check_cancelled()
    return disks.scrub(block, count, sound, True, require_held=check_cancelled)[0]
