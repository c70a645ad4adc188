"""One writer at a time, on a device that has no lock of its own.

The holder rewrites the store's lease block several times in each term of the lease, and writes
nothing else unless it has done so within the last half term. A newcomer takes over only after
watching the block stand still for a whole term. No two clocks are compared.
"""

import os
import threading
import time
from contextlib import suppress
from math import inf
from typing import NamedTuple

from construct import Bytes, Const, ConstructError, Container, Int32ub, Int64ub, Padded, Struct

from backends.devices import Buffer, Device
from backends.errors import StoreLocked
from backends.volume.page import BLOCK
from backends.volume.root import LEASE_BLOCK, MAGIC

LONGEST_TERM = 600

_AT = LEASE_BLOCK * BLOCK
_LEASE = Padded(
    BLOCK,
    Struct(Const(b"fslease\n"), "holder" / Bytes(16), "renewal" / Int64ub, "term_ms" / Int32ub),
)


class _Instant(NamedTuple):
    """One clock stands still while the machine is suspended, and the other can be set back."""

    steady: float
    wall: float

    @classmethod
    def now(cls) -> "_Instant":
        return cls(time.monotonic(), time.time())

    @property
    def age(self) -> float:
        return max(time.monotonic() - self.steady, abs(time.time() - self.wall))


class LeasedDevice(Device):
    """A device that holds no store is left untouched until it is first written."""

    def __init__(self, device: Device, term: float, writable: bool = True) -> None:
        """One that is not `writable` waits for the lease to be free, and does not take it."""
        self._device = device
        self._term = term
        self._holder = os.urandom(16)
        self._renewals = 0
        self._renewed = _Instant(-inf, -inf)
        """When the last renewal began."""
        self._seen = b""
        """The lease that was seen to lapse, if any."""
        self._lost = False
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, name="lease", daemon=True)
        try:
            if device.size > _AT:
                self._wait_for_vacancy()
                if writable and MAGIC in device.read(0, _AT):
                    self._hold()
        except BaseException:
            device.close()
            if self._lost:
                raise self._in_use() from None
            raise

    def __str__(self) -> str:
        return str(self._device)

    @property
    def size(self) -> int:
        return self._device.size

    def read(self, offset: int, length: int) -> bytes:
        self._require_not_lost()
        return self._device.read(offset, length)

    def write(self, offset: int, data: Buffer) -> None:
        self._hold()
        self._device.write(offset, data)

    def flush(self) -> None:
        self._require_not_lost()
        self._device.flush()

    def discard(self, offset: int, length: int) -> bool:
        self._hold()
        return self._device.discard(offset, length)

    def probe(self) -> None:
        self._require_not_lost()
        self._device.probe()

    def reconnect(self) -> None:
        """The lease is still ours if no one has taken it. One who has been succeeded stays out."""
        self._require_not_lost()
        with self._lock:  # The renewer must not see the new connection first.
            self._device.reconnect()
            lease = _parse(self._device.read(_AT, BLOCK))
            if lease and lease.holder == self._holder:
                return
            # The server may have restarted, and dropped it; or another process has come since.
            self._renewals, self._renewed, self._seen = 0, _Instant(-inf, -inf), b""
            try:
                self._wait_for_vacancy()
            except StoreLocked:
                self._lost = True
        self._require_not_lost()
        if MAGIC in self._device.read(0, _AT):
            self._hold()

    def close(self) -> None:
        self._closing.set()
        if self._renewer.is_alive():
            self._renewer.join()
        if self._renewals:
            with suppress(OSError):
                self.write(_AT, bytes(BLOCK))
        self._device.close()

    def _wait_for_vacancy(self) -> None:
        self._seen = self._device.read(_AT, BLOCK)
        if lease := _parse(self._seen):
            deadline = time.monotonic() + min(lease.term_ms / 1000, LONGEST_TERM)
            while (block := self._device.read(_AT, BLOCK)) == self._seen:
                if time.monotonic() > deadline:
                    return
                time.sleep(self._term / 20)
            if _parse(block):
                raise self._in_use()

    def _hold(self) -> None:
        """Return only once there is half a term in hand."""
        self._require_not_lost()
        for _ in range(4):
            if self._renewed.age < self._term / 2:
                return
            self._renew()
        raise OSError("it answers too slowly for the lease to be kept; raise `lease`")

    def _renew(self, if_held: bool = False) -> None:
        with self._lock:
            if if_held and not self._renewals:  # It has been reconnected, perhaps to another disk.
                return
            self._require_not_lost()
            began = _Instant.now()
            before = self._device.read(0, _AT + BLOCK)
            lease = _parse(before[_AT:])
            if self._renewals:
                self._lost = not lease or lease.holder != self._holder
            else:
                self._lost = bool(lease) and before[_AT:] != self._seen
            self._require_not_lost()
            fields = {"holder": self._holder, "renewal": self._renewals}
            mine = _LEASE.build({**fields, "term_ms": round(self._term * 1000)})
            self._device.write(_AT, mine)
            self._renewals += 1
            if self._renewed.age > self._term:
                # Another may be taking the lease too, and the later write wins (Fischer's lock).
                # If ours was slow it may have displaced a holder, who must be given time to see.
                pause = self._term / 20
                time.sleep(pause if began.age < pause else self._term / 2)
                self._lost = self._device.read(0, _AT + BLOCK) != before[:_AT] + mine
                self._require_not_lost()
            self._renewed = began
            if self._renewer.ident is None:
                self._renewer.start()

    def _keep_renewing(self) -> None:
        while not self._closing.wait(self._term / 5):
            with suppress(OSError):  # The next write meets the same fault, and reports it.
                self._renew(if_held=True)

    def _require_not_lost(self) -> None:
        if self._lost:
            raise OSError("another process has taken it over")

    def _in_use(self) -> StoreLocked:
        return StoreLocked(f"{self} is in use by another process; stop that first.")


def _parse(block: bytes) -> Container | None:
    try:
        return _LEASE.parse(block)
    except ConstructError:
        return None
