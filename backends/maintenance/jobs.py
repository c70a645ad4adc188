"""Running a check, repair or backup while clients keep working. Only one runs at a time."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from backends.errors import InUse
from backends.maintenance.background_job import Job, run_pinned
from backends.maintenance.backup import write_backup
from backends.maintenance.check import CheckReport, check_root
from backends.maintenance.damage_scan import DamageScan
from backends.maintenance.snapshots.repair import RepairResult, StoreRepair
from backends.volume.condition import Reason
from backends.volume.volume import Volume


async def check(
    volume: Volume, heal: bool, open_files: Callable[[], int], reload: Callable[[], Awaitable[None]]
) -> CheckReport:
    """Check the store and return the report. If `heal` needs a new tree, await `reload`."""
    disks = volume.disks

    async def check_job(job: Job) -> tuple[CheckReport, bool]:
        report, damaged = await job.run(
            lambda: check_root(disks, job.pinned, heal, job.check_cancelled)
        )
        disks.damaged = damaged
        return report, damaged

    def repair(job: Job) -> RepairResult:
        with DamageScan.begin(disks, job.pinned, True, job.check_cancelled) as scan:
            return StoreRepair(scan, volume.condition).run()

    if heal and disks.read_only:
        volume.require_writable()
    async with volume.maintenance_lock:
        first, damaged = await run_pinned(volume, check_job, evictable=True)
        repairs = [*disks.mended, *first.repairs]
        if not (heal and damaged):
            return replace(first, repairs=repairs)
        async with volume.frozen("it is being repaired."):
            if count := open_files() + len(volume.snapshots.in_use):  # A restore has files open.
                raise InUse(
                    f"A repair needs the store to itself, and {count} files are open; "
                    "try again, or stop the gateway first."
                )
            done = await run_pinned(volume, lambda job: job.run(partial(repair, job)))
            if done.lossy:
                disks.mark_repair()
            await volume.replace_tree(done.tree, done.next_id, done.snapshots)
            volume.condition.clear(Reason.REPAIR_CUT_SHORT)  # Set if snapshots were evicted.
            await reload()
        last, _ = await run_pinned(volume, check_job, evictable=True)
    paths = sorted(done.damaged.union(first.damaged))
    return replace(last, damaged=paths, repairs=[*repairs, *done.repairs, *last.repairs])


async def backup(volume: Volume, path: Path) -> int:
    async def write(job: Job) -> int:
        return await job.run(
            lambda: write_backup(volume.disks, job.pinned.root, path, job.check_cancelled)
        )

    async with volume.maintenance_lock:
        return await run_pinned(volume, write)
