"""The background scrub: when it runs, how fast, and what the store remembers of it."""

import asyncio
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple, get_type_hints

import structlog

from backends.catalog import keys, records
from backends.catalog.catalog import Catalog
from backends.errors import DeviceError, StoreError
from backends.maintenance.background_job import CLOSED
from backends.maintenance.scrub_pass import PRESENT, Place, Stretch, Sweep
from backends.volume.page import BLOCK
from backends.volume.reserve import ADMINISTERING

log = structlog.get_logger()

_SETTING = keys.setting("store.scrub")
_GENTLE = 4 * 2**20
"""Bytes a second. It goes faster only if it must, to finish in half of its period."""
_REST = 3
"""It rests for at least so many times as long as it has worked."""
_SETTLING = 10
"""Seconds from opening, so that a short command never starts one."""
_LOOK_AGAIN = 60
_SAVE_EVERY = 60


class ScrubStatus(NamedTuple):
    period: float | None
    progress: float | None
    """From 0 to 1, while a pass is under way."""
    finished: float | None
    """When the last pass ended."""
    due: float | None
    healed: int
    """The bad copies that this pass, or else the last, has rewritten."""
    faults: int
    """The places that it could not put right; or that the last could not, if those were more."""

    @property
    def in_use(self) -> bool:
        """Whether it is configured, or has ever been started."""
        return bool(self.period or self.finished or self.progress is not None)


@dataclass(frozen=True)
class _Record:
    began: float = 0.0
    finished: float = 0.0
    tree: int = -1
    """With `key`, the place that a pass has reached. It is -1 between passes."""
    key: str = ""
    blocks: int = 0
    healed: int = 0
    faults: int = 0
    last_faults: int = 0


class Scrub:
    """Reads everything from the medium, a little at a time, and heals what it can."""

    def __init__(self, catalog: Catalog, period: float | None) -> None:
        self._catalog, self._volume, self._period = catalog, catalog.volume, period
        self._record = self._saved = _Record()
        self._saved_at = self._now
        self._turn = asyncio.Lock()
        self._wake = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    @property
    def status(self) -> ScrubStatus:
        record, progress = self._record, None
        if record.tree >= 0:
            progress = min(record.blocks / self._blocks, 0.99)
        now, due = time.time(), None
        if self._period:  # The clock may have been set back.
            due = min(record.began, now) + self._period if record.began else now
        faults = max(record.faults, record.last_faults)
        finished = record.finished or None
        return ScrubStatus(self._period, progress, finished, due, record.healed, faults)

    def start(self) -> None:
        """Begin a pass in the background, unless one is under way."""
        if self._volume.disks.read_only:
            self._volume.require_writable()
        self._begin()
        self._wake.set()
        self._task = self._task or asyncio.create_task(self._run())

    async def finish(self) -> ScrubStatus:
        """Make a pass, or the rest of one, as fast as the devices allow."""
        self._begin()
        while self._record.tree >= 0:
            await self.step()
        return self.status

    async def step(self) -> int:
        """Read the next few MiB of a pass, beginning one if need be. Say how many blocks."""
        volume = self._volume
        async with self._turn, volume.maintenance_lock:
            if volume.closing:
                raise DeviceError(CLOSED)
            self._begin()
            record = self._record
            sweep = Sweep(volume.disks, volume.root, records.extent_of)
            place = Place(record.tree, bytes.fromhex(record.key))
            # `io` keeps every block of this root and its snapshots for as long as they are read.
            self._note(stretch := await volume.io(lambda: sweep.read(place)))
        if stretch.faults or not stretch.next or self._now > self._saved_at + _SAVE_EVERY:
            await self._save()
        return stretch.blocks

    async def load(self) -> None:
        catalog = self._catalog
        with suppress(StoreError, ValueError):
            stored = await catalog.read(lambda: catalog.get_long(_SETTING))
            record = _Record(**records.decode_json(stored or b"{}", get_type_hints(_Record)))
            bytes.fromhex(record.key)
            self._record = self._saved = record
        self._volume.disks.damaged |= bool(self.status.faults)
        if self._period and not self._volume.disks.read_only:
            self._task = asyncio.create_task(self._run(min(self._period, _SETTLING)))

    async def stop(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)
        await self._save()

    async def forget_faults(self) -> None:
        """A check has found nothing wrong."""
        if self.status.faults:
            self._record = replace(self._record, faults=0, last_faults=0)
            await self._save()

    @property
    def _now(self) -> float:
        return asyncio.get_running_loop().time()

    @property
    def _blocks(self) -> int:
        return max(self._volume.disks.blocks - self._volume.blocks.free.blocks, 1)

    def _begin(self) -> None:
        if (last := self._record).tree < 0:
            self._record = _Record(time.time(), last.finished, PRESENT, last_faults=last.faults)

    def _note(self, stretch: Stretch) -> None:
        old, disks = self._record, self._volume.disks
        self._record = new = replace(
            old,
            tree=stretch.next.tree if stretch.next else -1,
            key=stretch.next.key.hex() if stretch.next else "",
            blocks=old.blocks + stretch.blocks,
            healed=old.healed + stretch.healed,
            faults=old.faults + stretch.faults,
        )
        disks.damaged |= bool(stretch.faults)
        if not stretch.next:
            if new.last_faults and not new.faults:
                disks.damaged = False
            self._record = replace(new, finished=time.time(), last_faults=0)
            log.info(
                "a scrub has ended", bytes=new.blocks * BLOCK, healed=new.healed, faults=new.faults
            )

    async def _run(self, delay: float = 0) -> None:
        await self._pause(delay)
        while True:
            status = self.status
            wait = _LOOK_AGAIN if status.due is None else status.due - time.time()
            if status.progress is None and wait > 0:
                await self._pause(min(wait, _LOOK_AGAIN))
            else:
                await asyncio.sleep(await self._step_and_rest())

    async def _step_and_rest(self) -> float:
        """Take a step, and say how long to rest."""
        began = self._now
        try:
            size = await self.step() * BLOCK
        except StoreError as error:
            log.warning("the scrub is waiting", cause=str(error))
            return min(self._period or _LOOK_AGAIN, _LOOK_AGAIN)
        needed = 2 * self._blocks * BLOCK / self._period if self._period else 0
        return max(size / max(_GENTLE, needed), min(_REST * (self._now - began), _LOOK_AGAIN))

    async def _pause(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._wake.wait()
        self._wake.clear()

    async def _save(self) -> None:
        """If the store will not take it, a restart only repeats some reading."""
        record, catalog, self._saved_at = self._record, self._catalog, self._now
        if record != self._saved:
            with suppress(StoreError):
                value = records.encode_json(asdict(record))
                await catalog.change(lambda: catalog.put_long(_SETTING, value), ADMINISTERING)
                self._saved = record
