"""Which of a store's devices are in use, and what is wrong with the others."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Literal, NamedTuple

import structlog

from backends.volume.device import Device

log = structlog.get_logger()

State = Literal["ok", "stalled", "behind", "lost"]

ABSENCE_NOTICE = "The mirror is without a device."

_STALL_SECONDS = 30
"""A device is reported as stalled once a write or flush has taken this many seconds."""


class DeviceState(NamedTuple):
    """One device's health, as it is reported to the operator."""

    name: str
    state: State
    cause: str | None


class MirrorState:
    """The state of each device. Any thread may iterate its lists: they are never mutated."""

    def __init__(self, devices: Sequence[Device]) -> None:
        self.devices = list(devices)
        self.serving = list(devices)
        """The devices that hold the whole store. There is always one, even if it has failed."""
        self.joining: list[Device] = []
        """The devices in resync, which get every write but do not serve reads."""
        self.changes = 0
        """How often `serving` has changed."""
        self.failure: str | None = None
        """Why writes are refused, if the serving devices may have dropped an unflushed write."""
        self.gone = False
        """Whether the serving devices have stopped answering altogether."""
        self.suspects: set[Device] = set()
        """The devices that have failed a call since they were last probed."""
        self._exclusions: dict[Device, tuple[State, str]] = {}
        self._calls: dict[int, tuple[Device, float]] = {}
        self._lock = threading.Lock()

    @property
    def states(self) -> list[DeviceState]:
        late = time.monotonic() - _STALL_SECONDS
        stalled = {device for device, began in self._calls.copy().values() if began < late}

        def state(device: Device) -> tuple[State, str | None]:
            if out := self._exclusions.get(device):
                return out
            if self.failure:
                return "lost", self.failure
            if device in stalled:
                return "stalled", f"{device} has not answered for over {_STALL_SECONDS} s."
            return "ok", None

        return [DeviceState(str(device), *state(device)) for device in self.devices]

    @property
    def excluded(self) -> list[Device]:
        return [device for device in self.devices if device in self._exclusions]

    @property
    def absence_notices(self) -> list[str]:
        return [f"{ABSENCE_NOTICE} {why}" for _, why in self._exclusions.copy().values()]

    @contextmanager
    def timing_call(self, device: Device) -> Iterator[None]:
        self._calls[thread := threading.get_ident()] = device, time.monotonic()
        try:
            yield
        finally:
            del self._calls[thread]

    def exclude(self, device: Device, state: State, cause: str) -> bool:
        """Stop using a device. Return False if it is the last one serving, and so must stay."""
        with self._lock:
            if self.serving == [device]:
                return False
            newly_lost = state == "lost" and (device in self.serving or device in self.joining)
            if device in self.serving:
                self.serving = [other for other in self.serving if other is not device]
                self.changes += 1
            self.joining = [other for other in self.joining if other is not device]
            self._exclusions[device] = state, cause
        if newly_lost:
            log.error("the mirror has lost a device", device=str(device), cause=cause)
        return True

    def fail(self, cause: str, gone: bool = False) -> None:
        if not self.failure or gone > self.gone:
            log.error("the store has no device that works", cause=cause)
            self.failure = cause
        self.gone |= gone

    def begin_resync(self, device: Device) -> None:
        with self._lock:
            self.joining = [*self.joining, device]
            self._exclusions[device] = "behind", f"{device} is being brought up to date."

    def admit(self, device: Device) -> bool:
        """Put a resynced device into service. Return False if it failed during the resync."""
        with self._lock:
            if device not in self.joining:
                return False
            self.serving = [each for each in self.devices if each is device or each in self.serving]
            self.joining = [other for other in self.joining if other is not device]
            self.changes += 1
            del self._exclusions[device]
        return True
