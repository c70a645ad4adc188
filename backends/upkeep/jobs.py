"""Running a check, a repair or a backup beside the clients. They take turns, in a thread."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from backends.errors import DeviceError, InUse
from backends.upkeep.backup import write_backup
from backends.upkeep.check import CheckReport, Examination
from backends.upkeep.repair import repair
from backends.volume.room import Moment
from backends.volume.volume import Volume

T = TypeVar("T")


async def check(
    volume: Volume, mend: bool, open_files: Callable[[], int], reload: Callable[[], Awaitable[None]]
) -> CheckReport:
    """Examine the store. If `mend` has to give it a new tree, `reload` is awaited after that."""

    def examine(seen: Moment, proceed: Callable[[], None]) -> tuple[CheckReport, bool]:
        examination = Examination(volume.disks, seen, mend, proceed)
        return examination.report(), bool(examination.findings)

    if mend and volume.disks.read_only:
        volume.require_writable()
    async with volume.upkeep:
        first, needs_new_tree = await _on_a_moment(volume, examine, gives_way=True)
        repairs = [*volume.disks.mended, *first.repairs]
        if not (mend and needs_new_tree):
            return replace(first, repairs=repairs)
        async with volume.frozen("it is being repaired."):
            if count := open_files():
                raise InUse(
                    f"A repair needs the store to itself, and {count} files are open; "
                    "try again, or stop the gateway first."
                )
            done = await _on_a_moment(volume, lambda *args: repair(volume.disks, *args))
            await volume.supplant(done.tree, done.next_id)
            await reload()
        last, _ = await _on_a_moment(volume, examine, gives_way=True)
    return replace(last, damaged=first.damaged, repairs=[*repairs, *done.repairs, *last.repairs])


async def backup(volume: Volume, path: Path) -> int:
    async with volume.upkeep:
        return await _on_a_moment(
            volume, lambda seen, proceed: write_backup(volume.disks, seen.root, path, proceed)
        )


class _Stopped(Exception):
    """Unwinds work that is no longer wanted. A `DeviceError` would be taken for damage."""


async def _on_a_moment(
    volume: Volume, work: Callable[[Moment, Callable[[], None]], T], gives_way: bool = False
) -> T:
    """Do long work, which stops soon after it is cancelled or the store is closed.

    If it `gives_way`, it starts again whenever a deletion has had to take its blocks.
    """
    wanted = True

    def proceed() -> None:
        if not wanted or seen.lost or volume.closing:
            raise _Stopped

    while True:
        async with volume.hold(gives_way) as seen:
            running = volume.background(partial(work, seen, proceed))
            try:
                await asyncio.wait([running])
            finally:
                wanted = running.done()
                await asyncio.gather(running, return_exceptions=True)
        if volume.closing and (seen.lost or isinstance(running.exception(), _Stopped)):
            raise DeviceError("The store was closed before that had finished.")
        if not seen.lost:
            return running.result()
