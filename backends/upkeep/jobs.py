"""Running a check, a repair or a backup beside the clients. They take turns, in a thread."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from backends.errors import DeviceError, InUse
from backends.upkeep.backup import write_backup
from backends.upkeep.check import CheckReport, Examination
from backends.upkeep.repair import repair
from backends.volume.volume import Snapshot, Volume

T = TypeVar("T")


async def check(
    volume: Volume, mend: bool, open_files: Callable[[], int], reload: Callable[[], Awaitable[None]]
) -> CheckReport:
    """Examine the store. If `mend` has to give it a new tree, `reload` is awaited after that."""

    def examine(seen: Snapshot, proceed: Callable[[], None]) -> tuple[CheckReport, bool]:
        examination = Examination(volume.disks, seen, mend, proceed)
        return examination.report(), bool(examination.findings)

    if mend and volume.disks.read_only:
        volume.require_writable()
    async with volume.upkeep:
        first, needs_new_tree = await _on_a_snapshot(volume, examine)
        repairs = [*volume.disks.mended, *first.repairs]
        if not (mend and needs_new_tree):
            return replace(first, repairs=repairs)
        async with volume.frozen("it is being repaired."):
            if count := open_files():
                raise InUse(
                    f"A repair needs the store to itself, and {count} files are open; "
                    "try again, or stop the gateway first."
                )
            done = await _on_a_snapshot(volume, lambda *args: repair(volume.disks, *args))
            await volume.supplant(done.tree, done.next_id)
            await reload()
        last, _ = await _on_a_snapshot(volume, examine)
    return replace(last, damaged=first.damaged, repairs=[*repairs, *done.repairs, *last.repairs])


async def backup(volume: Volume, path: Path) -> int:
    async with volume.upkeep:
        return await _on_a_snapshot(
            volume, lambda seen, proceed: write_backup(volume.disks, seen.root, path, proceed)
        )


class _Stopped(Exception):
    """Unwinds work that is no longer wanted. A `DeviceError` would be taken for damage."""


async def _on_a_snapshot(volume: Volume, work: Callable[[Snapshot, Callable[[], None]], T]) -> T:
    """Do long work, which stops soon after it is cancelled or the store is closed."""
    wanted = True

    def proceed() -> None:
        if not wanted or volume.closing:
            raise _Stopped

    async with volume.snapshot() as seen:
        running = volume.io(lambda: work(seen, proceed))
        try:
            return await asyncio.shield(running)
        except _Stopped:
            raise DeviceError("The store was closed before that had finished.") from None
        finally:
            wanted = False
            await asyncio.gather(running, return_exceptions=True)
