"""Giving a store's free space back to whatever its devices lie on."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

from backends.errors import DeviceError
from backends.maintenance.background_job import CLOSED
from backends.volume.device import Device
from backends.volume.page import BLOCK
from backends.volume.space.runs import Run
from backends.volume.volume import Volume

T = TypeVar("T")

_STEP = 65536
"""The most blocks to discard at once, since writes wait meanwhile."""


class Trimmed(NamedTuple):
    device: str
    bytes: int | None
    """How much it was told is free, whether or not it knew; None if it cannot be told."""


async def trim(volume: Volume) -> list[Trimmed]:
    """A block that is free belongs to neither root, and to no snapshot, reader or writer."""
    disks = volume.disks
    async with volume.maintenance_lock:
        volume.require_writable()
        await volume.settle()
        blocks = Counter[Device]()
        able = list(devices := disks.roster.serving)
        # Clients may take any of these meanwhile. None is discarded once it has been written to.
        with disks.noting_writes() as written:
            for run in _steps(volume.blocks.free.runs()):
                for device in able.copy():
                    volume.require_writable()
                    done = await _to_the_end(volume, partial(disks.discard, device, run, written))
                    able.remove(device) if done is None else blocks.update({device: done})
        await _to_the_end(volume, disks.flush)
    return [Trimmed(str(d), blocks[d] * BLOCK if d in able else None) for d in devices]


def _steps(runs: list[Run]) -> Iterator[Run]:
    for start, length in runs:
        for at in range(start, start + length, _STEP):
            yield Run(at, min(_STEP, start + length - at))


async def _to_the_end(volume: Volume, work: Callable[[], T]) -> T:
    """Writes must be noted for as long as a discard may yet be made, even if it is cancelled."""
    if volume.closing:
        raise DeviceError(CLOSED)
    running = volume.background(work)
    try:
        return await asyncio.shield(running)
    finally:
        await asyncio.gather(running, return_exceptions=True)
