"""Repairing a store together with its snapshots. Every call blocks.

A damaged snapshot may still have the only copy of many files. So it is not dropped, but repaired
like the current tree, with a /lost+found of its own.
"""

from contextlib import suppress
from typing import NamedTuple

from backends.catalog.records import extent_of
from backends.errors import Damaged, DeviceError, StoreFull
from backends.maintenance.check import SPACE_REBUILT
from backends.maintenance.consistency import Finding
from backends.maintenance.damage_scan import DamageScan
from backends.maintenance.repair import RepairedTree, TreeRepairer
from backends.maintenance.repair_space import RepairSpace
from backends.maintenance.salvage.pages import PageSalvager
from backends.volume.condition import Condition, Reason
from backends.volume.scan.freelist import read_free_list
from backends.volume.snapshot_table import (
    SnapshotRecord,
    chain,
    encode_table,
    encode_used,
    read_table,
    read_used,
    used_by,
)
from backends.volume.space.runs import RunSet, runs_of

_TABLE_LOST = "The table of snapshots could not be recovered, so the snapshots are lost."
_TABLE_REWRITTEN = "The table of snapshots has been written again, from memory."
_RECOVERED = "A block that describes the snapshots is recovered exactly."
_EVICTED = "The automatic snapshot {} has been evicted, to make room for the repair."
_RELISTED = Finding("", "The list of its blocks has been worked out again.")
_NO_ROOM = Finding("", "There is no room to repair it.")


class RepairResult(NamedTuple):
    """What the store's new root is to point to, a message for each repair, and the paths."""

    tree: bytes
    next_id: int
    snapshots: bytes
    repairs: list[str]
    damaged: set[str]
    lossy: bool
    """True if the repair dropped anything that an earlier copy of the store may still have."""


class StoreRepair:
    """One repair of the present, the snapshots and their table."""

    def __init__(self, scan: DamageScan, condition: Condition) -> None:
        """`scan` must heal, and not yet have run. `condition` is that of the frozen volume."""
        self._scan, self._root, self._condition = scan, scan.pinned.root, condition
        self._salvage = PageSalvager(scan, scan.pinned)
        self._notes: list[str] = []
        self._records, table = self._read_table()
        self._space = RepairSpace(scan, self._records)
        self._space.keep(table)
        self._trees = TreeRepairer(scan, self._space)

    def run(self) -> RepairResult:
        scan, space = self._scan, self._space
        lists = {record: self._keep_blocks_of(record) for record in self._records}
        self._notes += [_RECOVERED] * bool(self._salvage.findings)
        self._salvage.write_recovered()
        with suppress(DeviceError):  # A repair that is cut short and run again will need the list.
            space.keep(runs_of(read_free_list(scan.reread_page, self._root)[1]))
        scan.snapshots = self._records
        for _ in scan.run():
            pass
        present = self._trees.repair(scan.pinned)
        repaired = {old: self._repair_snapshot(old, lists[old]) for old in reversed(self._records)}
        evicted = space.to_evict()
        staying = [record for record in self._records if record not in evicted]
        table, records = self._root.snapshots, [repaired[record][0] for record in staying]
        if records != self._records or self._notes:
            table = chain(encode_table(records), space.write_table_page)
        if evicted:
            self._evict_all_but(staying)
        findings, lossy = present.findings, present.lossy or _TABLE_LOST in self._notes
        for record, done in map(repaired.__getitem__, staying):
            findings += [finding.in_snapshot(record.name) for finding in done.findings]
            lossy |= done.lossy
        repairs = [*dict.fromkeys(finding.repair for finding in findings), *self._notes]
        repairs += [_EVICTED.format(record.name) for record in self._records if record in evicted]
        paths = {finding.path for finding in findings if finding.path}
        return RepairResult(
            present.tree, present.next_id, table, repairs or [SPACE_REBUILT], paths, lossy
        )

    def _read_table(self) -> tuple[list[SnapshotRecord], RunSet]:
        """Return the table's records and blocks: from the disks, or else from memory."""
        try:
            records, blocks = read_table(self._salvage.read, self._root)
        except DeviceError:
            self._scan.disks.require_responsive()
            loaded = self._scan.pinned.snapshot_table
            records, blocks = loaded.records, loaded.table
            self._notes.append(_TABLE_REWRITTEN if records else _TABLE_LOST)
        return list(records), blocks

    def _keep_blocks_of(self, record: SnapshotRecord) -> RunSet | None:
        """Keep a snapshot's blocks from being written. Return their list, unless it is damaged."""
        try:
            used, own = read_used(self._salvage.read, record, self._root)
        except DeviceError:
            self._space.keep(used_by(self._salvage.read, record.tree, extent_of)[0], record)
            return None
        self._space.keep([*used, *runs_of(own)], record)
        return used

    def _repair_snapshot(
        self, record: SnapshotRecord, used: RunSet | None
    ) -> tuple[SnapshotRecord, RepairedTree]:
        """Return the snapshot's new record, which is the old if it is sound, and what was done."""
        unchanged = RepairedTree(record.tree, record.next_id, [], lossy=False)
        if not self._scan.flaw_in(record):
            return record, unchanged
        try:
            with self._space.attempt():
                done = self._trees.repair(self._scan.pinned.of_snapshot(record, used), record)
                if done.tree == record.tree and record not in self._scan.list_flaws:
                    return record, done
                blocks, error = used_by(self._salvage.read, done.tree, extent_of)
                if error:
                    raise Damaged(
                        f"More was lost during the repair, which has changed nothing. {error}"
                    )
                runs = chain(encode_used(blocks), self._space.write)
        except StoreFull:
            return record, unchanged._replace(findings=[_NO_ROOM])
        record = record._replace(tree=done.tree, next_id=done.next_id, used=runs)
        return record, done._replace(findings=done.findings or [_RELISTED])

    def _evict_all_but(self, staying: list[SnapshotRecord]) -> None:
        """Give both roots the old tree and a shorter table, and then use the blocks so freed."""
        disks, table = self._scan.disks, chain(encode_table(staying), self._space.write_table_page)
        disks.flush()
        self._condition.add(Reason.REPAIR_CUT_SHORT, "a repair was cut short. Start it again.")
        for epoch in self._root.epoch + 1, self._root.epoch + 2:
            disks.save_root(self._root._replace(epoch=epoch, snapshots=table))
        self._space.write_waiting()
