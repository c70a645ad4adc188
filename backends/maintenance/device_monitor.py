"""Monitoring a store's devices: noticing a lost one, and reconnecting it when that is safe."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from itertools import chain

import structlog

from backends.catalog import keys
from backends.catalog.catalog import Catalog
from backends.errors import DeviceError, StoreError
from backends.maintenance.background_job import Job, run_pinned
from backends.volume.condition import ROOT_IN_DOUBT, Reason
from backends.volume.device import Device
from backends.volume.mirror.damage import Damage
from backends.volume.mirror.members import MemberRoots, require_descent
from backends.volume.page import BLOCK
from backends.volume.reserve import OPTIONAL
from backends.volume.resync import Resync
from backends.volume.root import FIRST_BLOCK
from backends.volume.space.blockset import BlockSet

log = structlog.get_logger()

PERIOD: float | None = 1.0
"""The seconds between probes. With None, only `DeviceMonitor.poll_now` probes."""

_LONGEST_WAIT = 3600
_DAMAGE = keys.setting("store.damage")


class DeviceMonitor:
    """Probes the devices, reconnects and resyncs lost ones, and saves the damage met on them."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog, volume = catalog, catalog.volume
        self._volume, self._disks, self._mirror = volume, volume.disks, volume.disks.mirror
        self._saved_damage: bytes | None = None
        self._pruned_at = -1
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
            if roots.device in self._mirror.excluded:  # Startup has just tried to resync it.
                self._backoff[roots.device] = self._loop.time(), _LONGEST_WAIT / 8
        self._schedule()

    async def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)

    def damage(self) -> Damage:
        """Return the damage that reads have met, less any in blocks that nothing uses now."""
        volume, damage, blocks = self._volume, self._disks.damage, self._volume.blocks
        if damage and self._pruned_at != volume.commits and volume.all_committed:
            self._pruned_at = volume.commits
            damage.forget([*blocks.free.runs(), *blocks.unheld(blocks.waiting_runs())])
        return damage

    async def load_damage(self) -> None:
        """Take up the damage that reads had met before the store was last closed."""
        catalog, names = self._catalog, list(map(str, self._mirror.devices))
        with suppress(StoreError, ValueError, LookupError, TypeError):
            if saved := await catalog.read(partial(catalog.get_long, _DAMAGE)):
                self._saved_damage = saved
                self._disks.damage.load(saved, self._volume.root.identity, names)

    async def save_damage(self) -> None:
        """Record the damage in the store, if that has changed and the store can take it."""
        record = self.damage().encode(self._volume.root.identity)
        if record != self._saved_damage and not self._volume.read_only:
            with suppress(StoreError):
                put = partial(self._catalog.put_long, _DAMAGE, record)
                await self._catalog.change(put, OPTIONAL)
                self._saved_damage = record

    async def poll_now(self) -> None:
        """Probe every device and try to readmit each lost one, ignoring any backoff."""
        self._mirror.suspects.update(self._mirror.serving)
        self._backoff.clear()
        await self._probe()
        await self._readmit()

    def _schedule(self) -> None:
        if PERIOD:
            self._timer = self._loop.call_later(PERIOD, self._tick)

    def _tick(self) -> None:
        """Probe and readmit in separate tasks, so a hung device or long resync delays no other."""
        stalled = {each.name: each.cause for each in self._mirror.states if each.state == "stalled"}
        for name in stalled.keys() - self._stalled:
            log.error("a device has stalled", device=name, cause=stalled[name])
        self._stalled = set(stalled)
        self._spawn_if_idle("probe", self._probe)
        if not self._volume.maintenance_lock.locked():
            self._spawn_if_idle("save", self.save_damage)
        if self._mirror.excluded:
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
        volume, mirror = self._volume, self._mirror
        async with self._probe_lock:
            if not mirror.gone:
                await volume.background(self._disks.probe)
            if mirror.gone:
                volume.condition.add(Reason.DEVICE_LOST, f"its device is lost. {mirror.failure}")
                self._resume_pending = await volume.background(self._reconnect_serving)
            if not self._resume_pending:
                return
            # Unflushed writes may be lost, and a running check may have seen the outage as damage.
            if not volume.all_committed or volume.maintenance_lock.locked():
                why = "its device has returned; files still being written must be closed."
                volume.condition.add(Reason.DEVICE_LOST, why)
                return
            mirror.failure = None
            await volume.resume()
            self._resume_pending = False
            log.warning("the store's device has been reconnected", read_only=volume.read_only)

    def _reconnect_serving(self) -> bool:
        """Reconnect the serving devices. Return True if any is back, unchanged. Blocks."""
        mirror, causes = self._mirror, {}
        for device in mirror.serving:
            with suppress(OSError):  # Even if this fails, the device may have returned by itself.
                device.reconnect()
            try:
                device.probe()
                if not self._disks.holds_our_root(device):
                    causes[device] = f"{device} is not as it was left; start the gateway again."
                    mirror.failure = causes[device]
                    log.error("a device has come back changed", device=str(device))
                    device.close()  # Do not lock out whoever else has been using it.
            except (OSError, DeviceError):
                causes[device] = str(mirror.failure)
        if len(causes) == len(mirror.serving):
            return False
        for device, cause in causes.items():
            mirror.exclude(device, "lost", cause)
        mirror.gone = False
        return True

    async def _readmit(self) -> None:
        volume = self._volume
        async with self._resync_lock:
            for device in self._mirror.excluded:
                tried, wait = self._backoff.get(device, (0, 0))
                failed = self._mirror.failure or volume.condition.reasons & ROOT_IN_DOUBT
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
            self._mirror.note_room(device)
        except (OSError, DeviceError):
            return False
        return True

    async def _resync(self, device: Device, job: Job) -> None:
        volume, pinned = self._volume, job.pinned
        try:
            roots = await job.run(partial(self._identify, device))
        except (OSError, DeviceError) as error:
            log.error("a device cannot rejoin the mirror", device=str(device), cause=str(error))
            self._mirror.exclude(device, "lost", str(error))
            return
        resync = Resync(self._disks, roots, pinned.root, volume.extent_of, job.check_cancelled)
        with resync.attempt():
            await job.run(resync.compare)
            known = BlockSet(chain(volume.blocks.free.runs(), *pinned.held))
            with self._disks.track_writes(known.gaps(FIRST_BLOCK, self._disks.blocks)) as unrooted:
                await job.run(partial(resync.copy_harmless_part, unrooted))
                self._mirror.announce_resync(device)
                if not volume.read_only:
                    await volume.commit()  # Ends the held root's term: see `Root.ancestor`.
                await job.run(partial(resync.copy, unrooted))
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
            require_descent(root, self._mirror.serving[0], own, device)
        return roots
