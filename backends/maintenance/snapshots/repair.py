"""Repairing a store together with its snapshots. Every call blocks.

A damaged snapshot may still have the only copy of many files. So it is not dropped, but repaired
as the present is, with a /lost+found of its own.
"""

from collections.abc import Callable
from functools import partial

from backends.catalog.records import extent_of
from backends.errors import Damaged, DeviceError, StoreFull
from backends.maintenance.repair import Placing, Repaired, repair
from backends.maintenance.salvage.pages import Rescue
from backends.volume.mirror.disks import Disks
from backends.volume.page import NOWHERE
from backends.volume.reserve import Moment
from backends.volume.scan.verify import Seen, flaw_in_snapshot
from backends.volume.snapshot_table import (
    Kept,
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
    disks: Disks, seen: Moment, proceed: Callable[[], None]
) -> tuple[Repaired, bytes]:
    """What `repair` gives, and the pointer to the table of snapshots."""
    root, taken = seen.root, BlockSet()
    if root.snapshots == NOWHERE:
        return repair(disks, seen, proceed, taken), NOWHERE
    rescue = Rescue(disks, seen, proceed)
    try:
        records, table = read_table(rescue.read, root)
    except DeviceError:
        disks.require_an_answer()
        done = repair(disks, seen, proceed, taken)
        return done._replace(repairs=[*done.repairs, _TABLE_LOST], lossy=True), NOWHERE
    lists: dict[Kept, RunSet | None] = {}
    for record in records:
        try:
            used, own = read_used(rescue.read, record, root)
            lists[record] = used
        except DeviceError:
            used, own, lists[record] = used_by(rescue.read, record.tree, extent_of)[0], [], None
        for run in (*used, *runs_of(own), *table):
            taken.add(run)
    corrected = ["A block that describes the snapshots is recovered exactly."][
        : len(rescue.findings)
    ]
    rescue.put_back()
    done = repair(disks, seen, proceed, taken, sharing=True)
    repairs, lossy, mended, sound = [*done.repairs, *corrected], done.lossy, [], Seen()
    for record in records:
        if flaw_in_snapshot(partial(_fetch, disks, proceed), record, root, extent_of, sound):
            try:
                record, more = _mend(
                    disks, seen.of_snapshot(record, lists[record]), record, proceed, taken
                )
            except StoreFull:
                more = Repaired(record.tree, 0, ["There is no room to repair it."], False)
            repairs += [f"In the snapshot {record.name}: {each}" for each in more.repairs]
            lossy |= more.lossy
        mended.append(record)
    pointer = root.snapshots
    if mended != list(records) or corrected:
        pointer = chain(encode_table(mended), Placing(disks, taken, proceed).write)
    return done._replace(repairs=repairs, lossy=lossy), pointer


def _mend(
    disks: Disks, then: Moment, record: Kept, proceed: Callable[[], None], taken: BlockSet
) -> tuple[Kept, Repaired]:
    done = repair(disks, then, proceed, taken, sharing=True)
    used, error = used_by(partial(read_block, disks), done.tree, extent_of)
    if error:
        raise Damaged(f"More was lost during the repair, which has changed nothing. {error}")
    runs = chain(encode_used(used), Placing(disks, taken, proceed).write)
    return record._replace(tree=done.tree, next_id=done.next_id, used=runs), done


def _fetch(
    disks: Disks, proceed: Callable[[], None], block: int, count: int, sound: Callable[..., bool]
) -> bytes:
    proceed()
    return disks.scrub(block, count, sound, True, held=proceed)[0]
