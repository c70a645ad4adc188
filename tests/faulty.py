"""A device that misbehaves on request, so that any test can be a fault test.

device = FaultyDevice.formatted()
store = await Store.open(store_options(Given(device)))

device.fail("flush")                # the next flush; also "read" and "write"
device.fail("read", nth=3)          # the third read from now
device.broken = {"read"}            # every read, until the set is cleared
device.full = True                  # the host's disk has no room for another block
device.flip(device.find(b"text"))   # one bit of stored data
with device.stalled("flush"): ...   # a flush waits until the block ends
device.rot(device.find(b"text"))    # the same on the medium alone; the host's cache stays good
device.unplug(random.Random(1))     # what was not flushed is lost, and every call fails
device.plug_in()                    # it can be reconnected, or opened
survivor = device.after_power_cut(random.Random(1))
"""

import errno
import os
import threading
from collections import Counter
from contextlib import contextmanager, suppress

from backends.devices import Backend
from backends.devices.memory import MemoryDevice
from backends.volume.page import BLOCK
from backends.volume.root import format_devices

SECTOR = 512
EVERYTHING = frozenset({"read", "write", "flush"})
DISCARDED = b"discarded block\n" * (BLOCK // 16)


class FaultyDevice(MemoryDevice):
    """`blocks` is what a read sees; `stable` is what is sure to outlast a power cut."""

    def __init__(self, size=64 * 2**20, blocks=(), name="the faulty device"):
        super().__init__(size)
        self.name = name
        self.blocks = dict(blocks)
        self.stable = dict(blocks)
        self.unflushed = []
        self.calls = Counter()
        self.failures = 0
        self.broken = set()
        self.full = False
        self.closed = False
        self.connected = True
        self.discarded = []
        """The offset and length of each discard."""
        self.medium = {}
        """The blocks in which the medium differs from what a read sees."""
        self.watcher = None
        """Called with "write" or "discard" after each, and with "flush" before each flush."""
        self.waiting = threading.Event()
        """Set once a call has been held up by `stalled`."""
        self._doomed = {}
        self._gates = {}
        self._lock = threading.RLock()

    @classmethod
    def formatted(cls, size=64 * 2**20, **options):
        device = cls(size, **options)
        format_devices([device])
        device.calls.clear()
        return device

    def __str__(self):
        return self.name

    def read(self, offset, length):
        self._begin("read")
        return super().read(offset, length)

    def read_medium(self, offset, length):
        data = self.read(offset, length)
        if not self.medium:
            return data
        starts = range(0, length, BLOCK)
        return b"".join(self.medium.get(offset + at, data[at : at + BLOCK]) for at in starts)

    def write(self, offset, data):
        assert offset % BLOCK == len(data) % BLOCK == 0
        offsets = range(offset, offset + len(data), BLOCK)
        try:
            self._begin("write")
        except OSError:
            if self.connected:
                self._store(offset, data[: len(offsets) // 2 * BLOCK])  # It fails half-way.
            raise
        if self.full and any(at not in self.blocks for at in offsets):
            raise self._failure(errno.ENOSPC)
        self._store(offset, data)

    def flush(self):
        with self._lock:
            if self.watcher:
                self.watcher("flush")
            count = len(self.unflushed)
        try:
            self._begin("flush")
            self.stable.update(self.unflushed[:count])
        except OSError:
            # As in Linux, what a failed flush dropped can still be read, and is never retried.
            dropped = dict(self.unflushed[:count]).keys() - dict(self.unflushed[count:]).keys()
            self.medium |= {at: self.stable.get(at, bytes(BLOCK)) for at in dropped}
            raise
        finally:
            del self.unflushed[:count]

    def discard(self, offset, length):
        """The blocks read as noise. Like a write, that may or may not outlast a power cut."""
        assert offset % BLOCK == length % BLOCK == 0
        self._begin("discard")
        self.discarded.append((offset, length))
        with self._lock:
            gone = [at for at in self.blocks if offset <= at < offset + length]
            for at in gone:
                self.blocks[at] = DISCARDED
                self.medium.pop(at, None)
            self.unflushed += [(at, DISCARDED) for at in gone]
            if self.watcher:
                self.watcher("discard")
        return True

    def probe(self):
        if not self.connected:
            raise OSError(errno.ENOTCONN, os.strerror(errno.ENOTCONN))

    def reconnect(self):
        if self.broken >= EVERYTHING:
            raise OSError(errno.ENODEV, os.strerror(errno.ENODEV))
        self.connected = True

    def unplug(self, random=None):
        with self._lock:
            self.blocks = self.after_power_cut(random).blocks
            self.stable, self.unflushed, self.medium = dict(self.blocks), [], {}
            self.broken, self.connected = set(EVERYTHING), False

    def plug_in(self):
        self.broken = set()

    def close(self):
        self.closed = True

    def fail(self, call, nth=1, code=errno.EIO):
        """Make the nth such call from now fail, once."""
        self._doomed[call, self.calls[call] + nth] = code

    @contextmanager
    def stalled(self, call):
        gate = self._gates[call] = threading.Event()
        try:
            yield
        finally:
            del self._gates[call]
            gate.set()

    def find(self, data):
        """The offset of the first block's worth of stored bytes that contains `data`."""
        found = (at + block.find(data) for at, block in self.blocks.items() if data in block)
        return min(found)

    def flip(self, offset, bit=0):
        at, block = offset - offset % BLOCK, bytearray(super().read(offset - offset % BLOCK, BLOCK))
        block[offset % BLOCK] ^= 1 << bit
        self.blocks[at] = self.stable[at] = bytes(block)

    def rot(self, offset):
        at, cached = offset - offset % BLOCK, self.blocks[offset - offset % BLOCK]
        self.flip(offset)
        self.medium[at], self.blocks[at] = self.blocks[at], cached

    def copy(self):
        """A sound device with all that has been written, as after a process is killed."""
        with self._lock:
            return FaultyDevice(self.size, self.blocks, self.name)

    def after_power_cut(self, random=None):
        """A sound device with what was flushed and, given `random`, a jumble of what was not."""
        with self._lock:
            blocks, writes = dict(self.stable), list(self.unflushed) if random else []
        if writes:
            kept, torn = random.choice([0.1, 0.5, 0.9, 1]), random.choice([0, 0.2, 1])
            random.shuffle(writes)
            for at, new in writes:
                if random.random() < kept:
                    old = blocks.get(at, bytes(BLOCK))
                    blocks[at] = _tear(old, new, random) if random.random() < torn else new
        return FaultyDevice(self.size, blocks, self.name)

    def _begin(self, call):
        if gate := self._gates.get(call):
            self.waiting.set()
            gate.wait()
        with self._lock:
            self.calls[call] += 1
            code = self._doomed.pop((call, self.calls[call]), None)
        if code or {"discard": "write"}.get(call, call) in self.broken or not self.connected:
            raise self._failure(code or errno.EIO)

    def _failure(self, code):
        self.failures += 1
        return OSError(code, os.strerror(code))

    def _store(self, offset, data):
        with self._lock:
            super().write(offset, data)
            offsets = range(offset, offset + len(data), BLOCK)
            for at in offsets if self.medium else ():
                self.medium.pop(at, None)
            self.unflushed += [(at, self.blocks[at]) for at in offsets]
            if self.watcher:
                self.watcher("write")


def _tear(old, new, random):
    """Each sector is old or new, and sometimes the one being written is left as noise."""
    sectors = [random.choice((old, new))[at : at + SECTOR] for at in range(0, BLOCK, SECTOR)]
    if random.random() < 0.3:
        sectors[random.randrange(len(sectors))] = random.randbytes(SECTOR)
    return b"".join(sectors)


class Given(Backend):
    """The backend of devices that a test has made: one, or the members of a mirror."""

    devices: tuple

    def __init__(self, *devices):
        super().__init__(devices=devices)

    def open(self):
        for device in self.devices:
            with suppress(OSError):
                device.reconnect()
        return self.devices
