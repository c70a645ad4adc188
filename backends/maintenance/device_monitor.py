"""Monitoring a store's devices: noticing a lost one, and reconnecting it when that is safe."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import structlog

from backends.errors import DeviceError, StoreError
from backends.maintenance.background_job import Job, run_pinned
from backends.volume.condition import ROOT_IN_DOUBT, Reason
from backends.volume.device import Device
from backends.volume.mirror.members import MemberRoots, require_descent
from backends.volume.page import BLOCK
from backends.volume.resync import Resync
from backends.volume.root import FIRST_BLOCK
from backends.volume.space.runs import gaps
from backends.volume.tree.walk import ExtentFinder
from backends.volume.volume import Volume

log = structlog.get_logger()

PERIOD: float | None = 1.0
"""The seconds between probes. With None, only `DeviceMonitor.poll_now` probes."""

_LONGEST_WAIT = 3600


class DeviceMonitor:
    """Probes the devices periodically, reconnects lost ones, and resyncs mirror members."""

    def __init__(self, volume: Volume, extent_of: ExtentFinder) -> None:
        self._volume, self._disks, self._roster = volume, volume.disks, volume.disks.mirror
        self._extent_of = extent_of
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._probe_lock, self._resync_lock = asyncio.Lock(), asyncio.Lock()
        self._resume_pending = False
        """True if a device is back after all were lost, but changes are still paused."""
        self._backoff: dict[Device, tuple[float, float]] = {}
        """For each device: when a resync was last tried, and how long to wait before the next."""
        self._stalled: set[str] = set()

    def start(self) -> None:
        for roots in self._disks.behind:
            if roots.device in self._roster.excluded:  # Startup has just tried to resync it.
                self._backoff[roots.device] = self._loop.time(), _LONGEST_WAIT / 8
        self._schedule()

    async def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)

    async def poll_now(self) -> None:
        """Probe every device and try to readmit each lost one, ignoring any backoff."""
        self._roster.suspects.update(self._roster.serving)
        self._backoff.clear()
        await self._probe()
        await self._readmit()

    def _schedule(self) -> None:
        if PERIOD:
            self._timer = self._loop.call_later(PERIOD, self._tick)

    def _tick(self) -> None:
        """Probe and readmit in separate tasks, so a hung device or long resync delays no other."""
        stalled = {each.name: each.cause for each in self._roster.states if each.state == "stalled"}
        for name in stalled.keys() - self._stalled:
            log.error("a device has stalled", device=name, cause=stalled[name])
        self._stalled = set(stalled)
        self._spawn_if_idle("probe", self._probe)
        if self._roster.excluded:
            self._spawn_if_idle("readmit", self._readmit)
        self._schedule()

    def _spawn_if_idle(self, name: str, work: Callable[[], Awaitable[None]]) -> None:
        async def run() -> None:
            try:
                await work()
            except StoreError as error:
                log.error("the devices could not be seen to", cause=str(error))

        if name not in self._tasks or self._tasks[name].done():
            self._tasks[name] = self._loop.create_task(run())

    async def _probe(self) -> None:
        """Probe the serving devices. If none responds, pause changes until one does."""
        volume, roster = self._volume, self._roster
        async with self._probe_lock:
            if not roster.gone:
                await volume.background(self._disks.probe)
            if roster.gone:
                volume.condition.add(Reason.DEVICE_LOST, f"its device is lost. {roster.failure}")
                self._resume_pending = await volume.background(self._reconnect_serving)
            if not self._resume_pending:
                return
            # Unflushed writes may be lost, and a running check may have seen the outage as damage.
            if not volume.all_committed or volume.maintenance_lock.locked():
                why = "its device has returned; files still being written must be closed."
                volume.condition.add(Reason.DEVICE_LOST, why)
                return
            roster.failure = None
            await volume.resume()
            self._resume_pending = False
            log.warning("the store's device has been reconnected", read_only=volume.read_only)

    def _reconnect_serving(self) -> bool:
        """Reconnect the serving devices. Return True if any is back, unchanged. Blocks."""
        roster, causes = self._roster, {}
        for device in roster.serving:
            with suppress(OSError):  # Even if this fails, the device may have returned by itself.
                device.reconnect()
            try:
                device.probe()
                if not self._disks.holds_our_root(device):
                    causes[device] = f"{device} is not as it was left; start the gateway again."
                    roster.failure = causes[device]
                    log.error("a device has come back changed", device=str(device))
                    device.close()  # Do not lock out whoever else has been using it.
            except (OSError, DeviceError):
                causes[device] = str(roster.failure)
        if len(causes) == len(roster.serving):
            return False
        for device, cause in causes.items():
            roster.exclude(device, "lost", cause)
        roster.gone = False
        return True

    async def _readmit(self) -> None:
        volume = self._volume
        async with self._resync_lock:
            for device in self._roster.excluded:
                tried, wait = self._backoff.get(device, (0, 0))
                failed = self._roster.failure or volume.condition.reasons & ROOT_IN_DOUBT
                if failed or self._loop.time() < tried + wait:
                    continue
                if await volume.background(partial(self._reconnect, device)):
                    async with volume.maintenance_lock:
                        resync_job = partial(self._resync, device)
                        await run_pinned(volume, resync_job, evictable=True, snapshots=True)
                    # A resync reads everything, so back off if it keeps failing.
                    now = self._loop.time()
                    recent = now < tried + 2 * _LONGEST_WAIT
                    self._backoff[device] = now, min(max(2 * wait * recent, 2), _LONGEST_WAIT)

    def _reconnect(self, device: Device) -> bool:
        try:
            device.reconnect()
            MemberRoots.of(device)
        except (OSError, DeviceError):
            return False
        return True

    async def _resync(self, device: Device, job: Job) -> None:
        volume, pinned = self._volume, job.pinned
        try:
            roots = await job.run(partial(self._identify, device))
        except (OSError, DeviceError) as error:
            log.error("a device cannot rejoin the mirror", device=str(device), cause=str(error))
            self._roster.exclude(device, "lost", str(error))
            return
        resync = Resync(self._disks, roots, pinned.root, self._extent_of, job.check_cancelled)
        with resync.attempt():
            await job.run(resync.compare)
            await job.run(resync.begin)
            known = [*volume.blocks.free.runs(), *pinned.used]
            await job.run(partial(resync.finish, gaps(known, FIRST_BLOCK, self._disks.blocks)))
            log.warning("a device has rejoined the mirror", device=str(device))

    def _identify(self, device: Device) -> MemberRoots:
        """Return the device's roots. Raise `DeviceError` if it must not be overwritten. Blocks."""
        roots, root = MemberRoots.of(device), self._disks.root
        if not roots.root and not roots.may_join(root):
            raise roots.no_root_error()
        if device.size < self._disks.blocks * BLOCK:
            raise DeviceError(f"{device} is smaller than the store; raise its `size`.")
        if (own := roots.root) and not own.unused:
            if own.follows(root) and not root.follows(own):
                # One more commit here would make the two copies diverge.
                why = f"{device} has returned, and is newer than the rest. Start the gateway again."
                self._volume.condition.add(Reason.NEWER_MEMBER, why)
                raise DeviceError(why)
            require_descent(root, self._roster.serving[0], own, device)
        return roots
