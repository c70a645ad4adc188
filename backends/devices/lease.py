"""A lease that allows one writer at a time, on a device that has no lock of its own.

The holder rewrites the store's lease block several times in each term of the lease, and writes
nothing else unless it has done so within the last half term. Another process takes over only after
seeing the block unchanged for a whole term. No two machines' clocks are compared.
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

_OFFSET = LEASE_BLOCK * BLOCK
_LEASE = Padded(
    BLOCK,
    Struct(Const(b"fslease\n"), "holder" / Bytes(16), "renewal" / Int64ub, "term_ms" / Int32ub),
)


class _Instant(NamedTuple):
    """A time on two clocks, since the monotonic stops in suspend and the wall can be set back."""

    monotonic: float
    wall: float

    @classmethod
    def now(cls) -> "_Instant":
        return cls(time.monotonic(), time.time())

    @property
    def age(self) -> float:
        return max(time.monotonic() - self.monotonic, abs(time.time() - self.wall))


class LeasedDevice(Device):
    """Wraps a device in a lease. One that holds no store is not leased until its first write."""

    def __init__(self, device: Device, term: float, writable: bool = True) -> None:
        """If not `writable`, wait for the lease to be free, but do not take it."""
        self._device = device
        self._term = term
        self._holder = os.urandom(16)
        self._renewals = 0
        self._renewed = _Instant(-inf, -inf)
        """When the last renewal began."""
        self._seen = b""
        """The lease block as read before taking the lease, which may show a lapsed holder."""
        self._lost = False
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, name="lease", daemon=True)
        try:
            if device.size > _OFFSET:
                self._wait_until_free()
                if writable and MAGIC in device.read(0, _OFFSET):
                    self._ensure_held()
        except BaseException:
            device.close()
            if self._lost:
                raise self._in_use_error() from None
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
        self._ensure_held()
        self._device.write(offset, data)

    def flush(self) -> None:
        self._require_not_lost()
        self._device.flush()

    def discard(self, offset: int, length: int) -> bool:
        self._ensure_held()
        return self._device.discard(offset, length)

    def probe(self) -> None:
        self._require_not_lost()
        self._device.probe()

    def reconnect(self) -> None:
        """Reconnect, and keep or retake the lease. If another process has it, fail permanently."""
        self._require_not_lost()
        with self._lock:  # The renewer must not see the new connection first.
            self._device.reconnect()
            lease = _parse(self._device.read(_OFFSET, BLOCK))
            if lease and lease.holder == self._holder:
                return
            # The server may have restarted and lost our lease, or another process has taken it.
            self._renewals, self._renewed, self._seen = 0, _Instant(-inf, -inf), b""
            try:
                self._wait_until_free()
            except StoreLocked:
                self._lost = True
        self._require_not_lost()
        if MAGIC in self._device.read(0, _OFFSET):
            self._ensure_held()

    def close(self) -> None:
        self._closing.set()
        if self._renewer.is_alive():
            self._renewer.join()
        if self._renewals:
            with suppress(OSError):
                self.write(_OFFSET, bytes(BLOCK))
        self._device.close()

    def _wait_until_free(self) -> None:
        self._seen = self._device.read(_OFFSET, BLOCK)
        if lease := _parse(self._seen):
            deadline = time.monotonic() + min(lease.term_ms / 1000, LONGEST_TERM)
            while (block := self._device.read(_OFFSET, BLOCK)) == self._seen:
                if time.monotonic() > deadline:
                    return
                time.sleep(self._term / 20)
            if _parse(block):
                raise self._in_use_error()

    def _ensure_held(self) -> None:
        """Renew the lease until at least half a term remains, or raise `OSError`."""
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
            before = self._device.read(0, _OFFSET + BLOCK)
            lease = _parse(before[_OFFSET:])
            if self._renewals:
                self._lost = not lease or lease.holder != self._holder
            else:
                self._lost = bool(lease) and before[_OFFSET:] != self._seen
            self._require_not_lost()
            fields = {"holder": self._holder, "renewal": self._renewals}
            mine = _LEASE.build({**fields, "term_ms": round(self._term * 1000)})
            self._device.write(_OFFSET, mine)
            self._renewals += 1
            if self._renewed.age > self._term:
                # Another may be taking the lease too, and the later write wins (Fischer's lock).
                # If ours was slow it may have displaced a holder, who must be given time to see.
                pause = self._term / 20
                time.sleep(pause if began.age < pause else self._term / 2)
                self._lost = self._device.read(0, _OFFSET + BLOCK) != before[:_OFFSET] + mine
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

    def _in_use_error(self) -> StoreLocked:
        return StoreLocked(f"{self} is in use by another process; stop that first.")


def _parse(block: bytes) -> Container | None:
    try:
        return _LEASE.parse(block)
    except ConstructError:
        return None
