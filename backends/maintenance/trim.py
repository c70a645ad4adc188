"""Trim: telling each device which blocks are free, so that its host can reclaim the space."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

from backends.errors import DeviceError
from backends.maintenance.background_job import CLOSED
from backends.volume.device import Device
from backends.volume.page import BLOCK
from backends.volume.space.runs import split_runs
from backends.volume.threads import run_to_end
from backends.volume.volume import Volume

T = TypeVar("T")

_STEP = 65536
"""The most blocks to discard in one call, since writes wait until the call ends."""


class Trimmed(NamedTuple):
    """The result of trimming one device."""

    device: str
    bytes: int | None
    """The bytes discarded, even if discarded before; None if the device cannot discard."""


async def trim(volume: Volume) -> list[Trimmed]:
    """Discard the free blocks, which neither root nor any snapshot, reader or writer uses."""
    disks = volume.disks
    async with volume.maintenance_lock:
        volume.require_writable()
        await volume.settle()
        blocks = Counter[Device]()
        trimmable = list(devices := disks.mirror.serving)
        # Clients may allocate free blocks meanwhile. A block written since is not discarded.
        with disks.track_writes() as written:
            for run in split_runs(volume.blocks.free.runs(), _STEP):
                for device in trimmable.copy():
                    volume.require_writable()
                    done = await _run_shielded(volume, partial(disks.discard, device, run, written))
                    trimmable.remove(device) if done is None else blocks.update({device: done})
        await _run_shielded(volume, disks.flush)
    return [Trimmed(str(d), blocks[d] * BLOCK if d in trimmable else None) for d in devices]


async def _run_shielded(volume: Volume, work: Callable[[], T]) -> T:
    """Run `work` in a thread. Await it even if cancelled, so that writes stay tracked."""
    if volume.closing:
        raise DeviceError(CLOSED)
    return await run_to_end(volume.background(work))
