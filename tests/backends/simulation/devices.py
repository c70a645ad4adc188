"""The simulated store's devices, and what they hold after a crash."""

import asyncio

from backends.volume.page import BLOCK
from tests.backends.simulation.clock import TICK
from tests.faulty import FaultyDevice


class SimulatedDevice(FaultyDevice):
    """A device whose flushes take simulated time."""

    stalled_until = 0
    most_blocks = float("inf")
    """How many blocks the host has room for."""

    @classmethod
    def copy_of(cls, device):
        return cls(device.size, device.blocks, device.name)

    def _begin(self, call):
        loop = asyncio.get_running_loop()
        if loop.spent is not None:
            stall = self.stalled_until - loop.time() - loop.spent
            loop.spend(max(stall, 0) + TICK * (call == "flush"))
        super()._begin(call)

    def write(self, offset, data):
        new = sum(at not in self.blocks for at in range(offset, offset + len(data), BLOCK))
        self.full = len(self.blocks) + new > self.most_blocks
        super().write(offset, data)

    def fill_host(self, free_blocks):
        """The free blocks become holes, and the host has no room for another block."""
        for block in free_blocks:
            self.blocks.pop(block * BLOCK, None)
            self.stable.pop(block * BLOCK, None)
        self.most_blocks = len(self.blocks)

    @property
    def unplugged(self):
        return not self.connected

    def grow(self, more):
        self._size += more

    def wipe(self, block):
        self.blocks[block * BLOCK] = self.stable[block * BLOCK] = bytes(BLOCK)


def after_crash(members, random):
    """The members after a power cut; or, without `random`, after the process is killed."""
    found = [
        SimulatedDevice.copy_of(m.after_power_cut(random) if random else m.copy()) for m in members
    ]
    for old, new in zip(members, found, strict=True):
        new.broken, new.connected = set(old.broken), old.connected
    return found


def synced_blocks(members):
    """The offsets at which every member has the same bytes, and has flushed them."""
    first = members[0].stable
    return [
        at
        for at in sorted(first)
        if all(m.blocks.get(at) == m.stable.get(at) == first[at] for m in members)
    ]
