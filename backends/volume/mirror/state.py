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

ABSENCE = "The mirror is without a device."

_PATIENCE = 30
"""A device is called stalled once a write or flush has taken so many seconds."""


class DeviceState(NamedTuple):
    name: str
    state: State
    cause: str | None


class Roster:
    """Any thread may use it. Its lists are replaced, never changed, so that they can be walked."""

    def __init__(self, devices: Sequence[Device]) -> None:
        self.every = list(devices)
        self.serving = list(devices)
        """Those that hold the whole store. There is always one, even if it has failed."""
        self.joining: list[Device] = []
        """Those being filled, which get every write and are not yet believed."""
        self.changes = 0
        """How often `serving` has changed."""
        self.failure: str | None = None
        """Why nothing may be written: those that serve may have dropped an unflushed write."""
        self.gone = False
        """Whether they do not even answer."""
        self.suspects: set[Device] = set()
        """Those that have failed a call since they were last probed."""
        self._out: dict[Device, tuple[State, str]] = {}
        self._calls: dict[int, tuple[Device, float]] = {}
        self._lock = threading.Lock()

    @property
    def states(self) -> list[DeviceState]:
        late = time.monotonic() - _PATIENCE
        stalled = {device for device, began in self._calls.copy().values() if began < late}

        def state(device: Device) -> tuple[State, str | None]:
            if out := self._out.get(device):
                return out
            if self.failure:
                return "lost", self.failure
            if device in stalled:
                return "stalled", f"{device} has not answered for over {_PATIENCE} s."
            return "ok", None

        return [DeviceState(str(device), *state(device)) for device in self.every]

    @property
    def out(self) -> list[Device]:
        return [device for device in self.every if device in self._out]

    @property
    def absences(self) -> list[str]:
        return [f"{ABSENCE} {why}" for _, why in self._out.copy().values()]

    @contextmanager
    def calling(self, device: Device) -> Iterator[None]:
        self._calls[thread := threading.get_ident()] = device, time.monotonic()
        try:
            yield
        finally:
            del self._calls[thread]

    def put_out(self, device: Device, state: State, cause: str) -> bool:
        """Go on without a device. Return False if it is the last, and so must stay."""
        with self._lock:
            if self.serving == [device]:
                return False
            news = state == "lost" and (device in self.serving or device in self.joining)
            if device in self.serving:
                self.serving = [other for other in self.serving if other is not device]
                self.changes += 1
            self.joining = [other for other in self.joining if other is not device]
            self._out[device] = state, cause
        if news:
            log.error("the mirror has lost a device", device=str(device), cause=cause)
        return True

    def fail(self, cause: str, gone: bool = False) -> None:
        if not self.failure or gone > self.gone:
            log.error("the store has no device that works", cause=cause)
            self.failure = cause
        self.gone |= gone

    def begin_filling(self, device: Device) -> None:
        with self._lock:
            self.joining = [*self.joining, device]
            self._out[device] = "behind", f"{device} is being brought up to date."

    def admit(self, device: Device) -> bool:
        """Believe a device that has been filled, unless it has failed on the way."""
        with self._lock:
            if device not in self.joining:
                return False
            self.serving = [each for each in self.every if each is device or each in self.serving]
            self.joining = [other for other in self.joining if other is not device]
            self.changes += 1
            del self._out[device]
        return True
