"""Watching a store's devices: noticing one that is lost, and bringing it back if that is safe."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import structlog

from backends.errors import DeviceError, StoreError
from backends.maintenance.background_job import Job, at_one_moment
from backends.volume.device import Device
from backends.volume.mirror.members import Holding, require_descent
from backends.volume.page import BLOCK
from backends.volume.resync import Filling
from backends.volume.root import FIRST_BLOCK
from backends.volume.space.runs import gaps
from backends.volume.tree.walk import ExtentFinder
from backends.volume.volume import Volume

log = structlog.get_logger()

PERIOD: float | None = 1.0
"""The seconds from one look to the next. With None, only `Watch.now` looks."""

_LONGEST_WAIT = 3600


class Watch:
    def __init__(self, volume: Volume, extent_of: ExtentFinder) -> None:
        self._volume, self._disks, self._roster = volume, volume.disks, volume.disks.roster
        self._extent_of = extent_of
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._looking, self._filling = asyncio.Lock(), asyncio.Lock()
        self._returning = False
        """Whether the last device has come back, and changes have yet to be taken again."""
        self._waits: dict[Device, tuple[float, float]] = {}
        """For a device that has been offered a filling: when, and how long until the next."""
        self._stalled: set[str] = set()

    def start(self) -> None:
        for holding in self._disks.behind:
            if holding.device in self._roster.out:  # The start has just tried.
                self._waits[holding.device] = self._loop.time(), _LONGEST_WAIT / 8
        self._schedule()

    async def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)

    async def now(self) -> None:
        """Do all that can be done, however lately it was tried."""
        self._roster.suspects.update(self._roster.serving)
        self._waits.clear()
        await self._look()
        await self._readmit()

    def _schedule(self) -> None:
        if PERIOD:
            self._timer = self._loop.call_later(PERIOD, self._tick)

    def _tick(self) -> None:
        """Neither a device that hangs nor a long filling holds up the rest."""
        stalled = {each.name: each.cause for each in self._roster.states if each.state == "stalled"}
        for name in stalled.keys() - self._stalled:
            log.error("a device has stalled", device=name, cause=stalled[name])
        self._stalled = set(stalled)
        self._keep_up("look", self._look)
        if self._roster.out:
            self._keep_up("readmit", self._readmit)
        self._schedule()

    def _keep_up(self, name: str, work: Callable[[], Awaitable[None]]) -> None:
        async def run() -> None:
            try:
                await work()
            except StoreError as error:
                log.error("the devices could not be seen to", cause=str(error))

        if name not in self._tasks or self._tasks[name].done():
            self._tasks[name] = self._loop.create_task(run())

    async def _look(self) -> None:
        """Probe the devices that serve. If none answers, hold changes back until one does."""
        volume, roster = self._volume, self._roster
        async with self._looking:
            if not roster.gone:
                await volume.background(self._disks.probe)
            if roster.gone:
                volume.pause(f"its device is lost. {roster.failure}")
                self._returning = await volume.background(self._reconnect_the_last)
            if not self._returning:
                return
            # Whatever was not flushed may be gone, and a check may have taken the gap for damage.
            if not volume.at_rest or volume.maintenance_lock.locked():
                volume.pause("its device has returned; files still being written must be closed.")
                return
            roster.failure = None
            await volume.resume()
            self._returning = False
            log.warning("the store's device has been reconnected", read_only=volume.read_only)

    def _reconnect_the_last(self) -> bool:
        """Say whether any of those that serve is back, as it was left. This blocks."""
        roster, causes = self._roster, {}
        for device in roster.serving:
            with suppress(OSError):  # One that cannot may have come back by itself.
                device.reconnect()
            try:
                device.probe()
                if not self._disks.holds_our_root(device):
                    causes[device] = f"{device} is not as it was left; start the gateway again."
                    roster.failure = causes[device]
                    log.error("a device has come back changed", device=str(device))
                    device.close()  # Whoever else has been using it is not to be kept out.
            except (OSError, DeviceError):
                causes[device] = str(roster.failure)
        if len(causes) == len(roster.serving):
            return False
        for device, cause in causes.items():
            roster.put_out(device, "lost", cause)
        roster.gone = False
        return True

    async def _readmit(self) -> None:
        volume = self._volume
        async with self._filling:
            for device in self._roster.out:
                tried, wait = self._waits.get(device, (0, 0))
                failed = self._roster.failure or (volume.rollbacks and volume.read_only)
                if failed or self._loop.time() < tried + wait:
                    continue
                if await volume.background(partial(self._reconnect, device)):
                    async with volume.maintenance_lock:
                        fill = partial(self._fill, device)
                        await at_one_moment(volume, fill, gives_way=True, snapshots=True)
                    # Each filling reads everything, so one that keeps failing is tried less often.
                    now = self._loop.time()
                    lately = now < tried + 2 * _LONGEST_WAIT
                    self._waits[device] = now, min(max(2 * wait * lately, 2), _LONGEST_WAIT)

    def _reconnect(self, device: Device) -> bool:
        try:
            device.reconnect()
            Holding.of(device)
        except (OSError, DeviceError):
            return False
        return True

    async def _fill(self, device: Device, job: Job) -> None:
        volume, moment = self._volume, job.moment
        try:
            holding = await job.run(partial(self._identify, device))
        except (OSError, DeviceError) as error:
            log.error("a device cannot rejoin the mirror", device=str(device), cause=str(error))
            self._roster.put_out(device, "lost", str(error))
            return
        filling = Filling(self._disks, holding, moment.root, self._extent_of, job.proceed)
        with filling.attempt():
            await job.run(filling.compare)
            await job.run(filling.begin)
            known = [*volume.blocks.free.runs(), *moment.used]
            await job.run(partial(filling.finish, gaps(known, FIRST_BLOCK, self._disks.blocks)))
            log.warning("a device has rejoined the mirror", device=str(device))

    def _identify(self, device: Device) -> Holding:
        """What the device holds, if that is ours to overwrite. This blocks."""
        holding, root = Holding.of(device), self._disks.root
        if not holding.root and not holding.may_join(root):
            raise holding.refusal()
        if device.size < self._disks.blocks * BLOCK:
            raise DeviceError(f"{device} is smaller than the store; raise its `size`.")
        if (own := holding.root) and not own.unused:
            if own.follows(root) and not root.follows(own):
                # One more commit here, and each would have been used without the other.
                why = f"{device} has returned, and is newer than the rest. Start the gateway again."
                self._volume.read_only = why
                raise DeviceError(why)
            require_descent(root, self._roster.serving[0], own, device)
        return holding
