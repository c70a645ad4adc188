"""Running a check, repair or backup while clients keep working. Only one runs at a time."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from backends.errors import InUse
from backends.maintenance.background_job import Job, run_pinned
from backends.maintenance.backup import write_backup
from backends.maintenance.check import CheckReport, check_root
from backends.maintenance.damage_scan import CACHE_SCHEMA, DamageScan, Memory
from backends.maintenance.fsck_db import temporary_database
from backends.maintenance.snapshots.repair import StoreRepair
from backends.volume.condition import Reason
from backends.volume.volume import Volume

T = TypeVar("T")


async def check(
    volume: Volume,
    heal: bool,
    memory: Memory,
    open_files: Callable[[], int],
    reload: Callable[[], Awaitable[None]],
) -> CheckReport:
    """Check the store and return the report. If `heal` needs a new tree, await `reload`."""
    disks = volume.disks

    async def with_scan(work: Callable[[DamageScan], T], evictable: bool) -> T:
        def run(job: Job) -> T:
            with temporary_database(CACHE_SCHEMA) as cache:
                return work(DamageScan(disks, job, memory if heal else None, cache))

        return await run_pinned(volume, lambda job: job.run(partial(run, job)), evictable)

    if heal and disks.read_only:
        volume.require_writable()
    async with volume.maintenance_lock:
        first, damaged = await with_scan(check_root, evictable=True)
        disks.damage.reported = damaged
        repairs = [*disks.mended, *first.repairs]
        if not (heal and damaged):
            return replace(first, repairs=repairs)
        async with volume.frozen("it is being repaired."):
            if count := open_files() + len(volume.snapshots.in_use):  # A restore has files open.
                raise InUse(
                    f"A repair needs the store to itself, and {count} files are open; "
                    "try again, or stop the gateway first."
                )
            done = await with_scan(lambda scan: StoreRepair(scan, volume.condition).run(), False)
            if done.lossy:
                disks.mark_repair()
            await volume.replace_tree(done.tree, done.next_id, done.snapshots)
            volume.condition.clear(Reason.REPAIR_CUT_SHORT)  # Set if snapshots were evicted.
            await reload()
        last, disks.damage.reported = await with_scan(check_root, evictable=True)
    paths = sorted(done.damaged.union(first.damaged))
    return replace(last, damaged=paths, repairs=[*repairs, *done.repairs, *last.repairs])


async def backup(volume: Volume, path: Path) -> int:
    async def write(job: Job) -> int:
        return await job.run(
            lambda: write_backup(volume.disks, job.pinned.root, path, job.check_cancelled)
        )

    async with volume.maintenance_lock:
        return await run_pinned(volume, write)
