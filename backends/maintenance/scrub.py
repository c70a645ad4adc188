"""The background scrub: a scan that heals, run a step at a time, and resumed after a restart."""

import asyncio
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple, get_type_hints

import structlog

from backends.catalog import keys, records
from backends.catalog.catalog import Catalog
from backends.errors import Damaged, DeviceError, StoreError
from backends.maintenance.background_job import CLOSED
from backends.volume.mirror.disks import BadCopy, Disks, Validator
from backends.volume.page import BLOCK
from backends.volume.reserve import ADMINISTERING
from backends.volume.root import Root
from backends.volume.scan.scanner import START, Position, Scanner
from backends.volume.space.extents import Extent
from backends.volume.tree.walk import Page, read_block

log = structlog.get_logger()

_SETTING = keys.setting("store.scrub")
_RATE = 4 * 2**20
"""Bytes a second. The scrub goes faster only if it must, to finish in half of its period."""
_REST_FACTOR = 3
"""A rest is at least this many times as long as the step before, up to `_POLL_INTERVAL`."""
_STARTUP_DELAY = 10
"""Seconds to wait after the store opens, so that a short command never starts a scrub."""
_POLL_INTERVAL = 60
_SAVE_EVERY = 60


class ScrubStatus(NamedTuple):
    """The scrub's schedule and results. Times are in seconds, and dates count from 1970."""

    period: float | None
    progress: float | None
    """From 0 to 1, while a pass is under way."""
    finished: float | None
    """When the last pass ended."""
    due: float | None
    healed: int
    """The number of bad copies rewritten by the current pass, or else by the last one."""
    faults: int
    """The number of faults left unhealed by the current pass or the last one, whichever is more."""

    @property
    def in_use(self) -> bool:
        """True if the scrub is configured, or has ever been started."""
        return bool(self.period or self.finished or self.progress is not None)


@dataclass(frozen=True)
class _State:
    began: float = 0.0
    finished: float = 0.0
    tree: int = -1
    """With `key`, the `Position` that the pass has reached. It is -1 between passes."""
    key: str = ""
    blocks: int = 0
    healed: int = 0
    faults: int = 0
    last_faults: int = 0


class _ScrubStep(Scanner):
    """One step of a pass, and the counts of what it read, healed and could not heal."""

    def __init__(self, disks: Disks, root: Root) -> None:
        super().__init__(root, records.extent_of)
        self.blocks = self.healed = self.faults = 0
        self._disks = disks

    def run(self, position: Position) -> Position | None:
        """Return where the next step starts, or None if the pass is over. Blocks."""
        if position == START:
            self._count_bad_copies(self._disks.scrub_roots(mend=True))
        return next((step.next for step in self.steps(position)), None)

    def fetch(self, block: int, count: int, is_valid: Validator) -> bytes:
        data, copies = self._disks.scrub(block, count, is_valid, mend=True)
        self.blocks += count
        self._count_bad_copies(copies)
        return data

    def reread_page(self, pointer: bytes) -> bytes:
        return read_block(self._disks, pointer)

    def note_fault(self, error: DeviceError, part: Page | Extent | None = None) -> None:
        if not isinstance(error, Damaged):
            self._disks.require_responsive()
        where = f"the snapshot {self.snapshot.name}" if self.snapshot else "the present"
        log.error("the scrub has found damage", where=where, cause=str(error))
        self.faults += 1

    def _count_bad_copies(self, copies: list[BadCopy]) -> None:
        serving = list(map(str, self._disks.mirror.serving))
        for copy in copies:
            log.warning("the scrub has found a bad copy", **copy._asdict())
            self.healed += copy.mended
            self.faults += not copy.mended and copy.device in serving


class Scrub:
    """Reads every block in use from the medium, a little at a time, and heals bad copies."""

    def __init__(self, catalog: Catalog, period: float | None) -> None:
        self._catalog, self._volume, self._period = catalog, catalog.volume, period
        self._state = self._saved = _State()
        self._saved_at = self._now
        self._step_lock = asyncio.Lock()
        self._wake = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    @property
    def status(self) -> ScrubStatus:
        state, progress = self._state, None
        if state.tree >= 0:
            progress = min(state.blocks / self._used_blocks, 0.99)
        now, due = time.time(), None
        if self._period:  # If the clock has been set back, no one knows how long ago a pass began.
            due = state.began + self._period if 0 < state.began <= now else now
        faults = max(state.faults, state.last_faults)
        finished = state.finished or None
        return ScrubStatus(self._period, progress, finished, due, state.healed, faults)

    def start(self) -> None:
        """Begin a pass in the background, unless one is under way."""
        if self._volume.disks.read_only:
            self._volume.require_writable()
        self._begin()
        self._wake.set()
        self._task = self._task or asyncio.create_task(self._run())

    async def finish(self) -> ScrubStatus:
        """Run a pass, or the rest of the current one, at full speed, and return the status."""
        self._begin()
        while self._state.tree >= 0:
            await self.step()
        return self.status

    async def step(self) -> int:
        """Read the next few MiB of a pass, beginning one if need be. Return the blocks read."""
        volume = self._volume
        async with self._step_lock, volume.maintenance_lock:
            if volume.closing:
                raise DeviceError(CLOSED)
            self._begin()
            state = self._state
            step = _ScrubStep(volume.disks, volume.root)
            position = Position(state.tree, bytes.fromhex(state.key))
            # `io` keeps the blocks of this root and its snapshots from reuse during the read.
            self._add_step(step, rest := await volume.io(lambda: step.run(position)))
        if step.faults or not rest or self._now > self._saved_at + _SAVE_EVERY:
            await self._save()
        return step.blocks

    async def load(self) -> None:
        catalog = self._catalog
        with suppress(StoreError, ValueError):
            stored = await catalog.read(lambda: catalog.get_long(_SETTING))
            state = _State(**records.decode_json(stored or b"{}", get_type_hints(_State)))
            bytes.fromhex(state.key)
            self._state = self._saved = state
        if self._period and not self._volume.disks.read_only:
            self._task = asyncio.create_task(self._run(min(self._period, _STARTUP_DELAY)))

    async def stop(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)
        await self._save()

    async def clear_faults(self) -> None:
        """Reset the count of faults, after a check has found nothing wrong."""
        if self.status.faults:
            self._state = replace(self._state, faults=0, last_faults=0)
            await self._save()

    @property
    def _now(self) -> float:
        return asyncio.get_running_loop().time()

    @property
    def _used_blocks(self) -> int:
        return max(self._volume.disks.blocks - self._volume.blocks.free.blocks, 1)

    def _begin(self) -> None:
        if (last := self._state).tree < 0:
            self._state = _State(time.time(), last.finished, START.tree, last_faults=last.faults)

    def _add_step(self, step: _ScrubStep, rest: Position | None) -> None:
        old = self._state
        self._state = new = replace(
            old,
            tree=rest.tree if rest else -1,
            key=rest.key.hex() if rest else "",
            blocks=old.blocks + step.blocks,
            healed=old.healed + step.healed,
            faults=old.faults + step.faults,
        )
        if not rest:
            self._state = replace(new, finished=time.time(), last_faults=0)
            log.info(
                "a scrub has ended", bytes=new.blocks * BLOCK, healed=new.healed, faults=new.faults
            )

    async def _run(self, delay: float = 0) -> None:
        await self._pause(delay)
        while True:
            status = self.status
            wait = _POLL_INTERVAL if status.due is None else status.due - time.time()
            if status.progress is None and wait > 0:
                await self._pause(min(wait, _POLL_INTERVAL))
            else:
                await asyncio.sleep(await self._step_and_rest())

    async def _step_and_rest(self) -> float:
        """Run one step, and return the seconds to rest before the next."""
        began = self._now
        try:
            size = await self.step() * BLOCK
        except StoreError as error:
            log.warning("the scrub is waiting", cause=str(error))
            return min(self._period or _POLL_INTERVAL, _POLL_INTERVAL)
        needed = 2 * self._used_blocks * BLOCK / self._period if self._period else 0
        rest = min(_REST_FACTOR * (self._now - began), _POLL_INTERVAL)
        return max(size / max(_RATE, needed), rest)

    async def _pause(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._wake.wait()
        self._wake.clear()

    async def _save(self) -> None:
        """Save the progress. Errors are ignored, since a restart then only repeats some reads."""
        state, catalog, self._saved_at = self._state, self._catalog, self._now
        if state != self._saved:
            with suppress(StoreError):
                value = records.encode_json(asdict(state))
                await catalog.change(lambda: catalog.put_long(_SETTING, value), ADMINISTERING)
                self._saved = state
