"""Running a check, repair or backup while clients keep working. Only one runs at a time."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import wait
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from backends.errors import DeviceError, InUse
from backends.maintenance.background_job import Job, run_pinned
from backends.maintenance.backup import write_backup
from backends.maintenance.check import check_root
from backends.maintenance.check_report import CheckReport
from backends.maintenance.damage_scan import CACHE_SCHEMA, DamageScan, Memory
from backends.maintenance.fsck_db import temporary_database
from backends.volume.condition import Reason
from backends.volume.volume import Volume

T = TypeVar("T")

_STALL, _STALL_BEFORE_A_DELETION = 3600, 30
"""How many seconds a stream's reader may keep a backup waiting."""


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
            volume.progress = job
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
        from backends.maintenance.snapshots.repair import StoreRepair  # Seldom needed, and large.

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


async def backup(volume: Volume, to: Path | Callable[[bytes], Coroutine[Any, Any, None]]) -> int:
    """Write a backup to a new file, or await `to` with each piece of it and then with `b""`."""
    loop = asyncio.get_running_loop()

    def send(job: Job, piece: bytes) -> None:
        assert callable(to)
        sent, began = asyncio.run_coroutine_threadsafe(to(piece), loop), time.monotonic()
        try:
            while not wait([sent], 0.1).done:
                job.check_cancelled()
                limit = _STALL_BEFORE_A_DELETION if job.pinned.awaited else _STALL
                if time.monotonic() - began > limit:
                    raise DeviceError(f"The backup was given up, as nothing read it for {limit} s.")
            sent.result()
        finally:
            sent.cancel()

    def write(job: Job) -> int:
        volume.progress = job
        output = to if isinstance(to, Path) else partial(send, job)
        return write_backup(volume.disks, job.pinned, output, job)

    async with volume.maintenance_lock:
        return await run_pinned(volume, lambda job: job.run(partial(write, job)))
