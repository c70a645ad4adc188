"""Running a check, a repair or a backup beside the clients. They take turns."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from pathlib import Path

from backends.errors import InUse
from backends.maintenance.background_job import Job, at_one_moment
from backends.maintenance.backup import write_backup
from backends.maintenance.check import CheckReport, examine
from backends.maintenance.repair import Repaired
from backends.maintenance.snapshots.repair import repair_with_snapshots
from backends.volume.volume import Volume


async def check(
    volume: Volume, mend: bool, open_files: Callable[[], int], reload: Callable[[], Awaitable[None]]
) -> CheckReport:
    """Examine the store. If `mend` has to give it a new tree, `reload` is awaited after that."""
    disks = volume.disks

    async def examination(job: Job) -> tuple[CheckReport, bool]:
        report, damaged = await job.run(lambda: examine(disks, job.moment, mend, job.proceed))
        disks.damaged = damaged
        return report, damaged

    async def new_tree(job: Job) -> tuple[Repaired, bytes]:
        return await job.run(lambda: repair_with_snapshots(disks, job.moment, job.proceed))

    if mend and disks.read_only:
        volume.require_writable()
    async with volume.maintenance_lock:
        first, damaged = await at_one_moment(volume, examination, gives_way=True)
        repairs = [*disks.mended, *first.repairs]
        if not (mend and damaged):
            return replace(first, repairs=repairs)
        async with volume.frozen("it is being repaired."):
            if count := open_files() + len(volume.room.needed):  # A restore has files open.
                raise InUse(
                    f"A repair needs the store to itself, and {count} files are open; "
                    "try again, or stop the gateway first."
                )
            done, snapshots = await at_one_moment(volume, new_tree)
            if done.lossy:
                disks.mark_repair()
            await volume.supplant(done.tree, done.next_id, snapshots)
            await reload()
        last, _ = await at_one_moment(volume, examination, gives_way=True)
    return replace(last, damaged=first.damaged, repairs=[*repairs, *done.repairs, *last.repairs])


async def backup(volume: Volume, path: Path) -> int:
    async def write(job: Job) -> int:
        return await job.run(lambda: write_backup(volume.disks, job.moment.root, path, job.proceed))

    async with volume.maintenance_lock:
        return await at_one_moment(volume, write)
