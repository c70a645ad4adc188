"""Which of a store's devices are in use, and what is wrong with the others."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Literal, NamedTuple

import structlog

from backends.errors import DeviceError, StoreFull
from backends.volume.device import Device, store_error

log = structlog.get_logger()

State = Literal["ok", "stalled", "behind", "lost"]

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
        """How often `serving` has changed, or a resync begun. Each change starts a new term."""
        self.failure: str | None = None
        """Why writes are refused, if the serving devices may have dropped an unflushed write."""
        self.gone = False
        """Whether the serving devices have stopped answering altogether."""
        self.suspects: set[Device] = set()
        """The devices that have failed a call since they were last probed."""
        self.full: set[Device] = set()
        """The devices that cannot grow, because the disk beneath them is full."""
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
        exclusions = self._exclusions.copy().values()
        return [f"The mirror is without a device. {why}" for _, why in exclusions]

    def on_each(self, verb: str, action: Callable[[Device], object], joining: bool = True) -> None:
        """Call `action` on each device in use, and lose any that fails. Raise if all do."""
        failures = {}
        # In this order, so that a device which is being admitted is not missed.
        others, serving = self.joining if joining else [], self.serving
        for device in dict.fromkeys([*serving, *others]):
            if device not in self.joining and device not in self.serving:
                continue  # Lost while another device was slow; it may be a different disk by now.
            self._calls[thread := threading.get_ident()] = device, time.monotonic()
            try:
                action(device)
            except OSError as error:
                self.suspects.add(device)
                failures[device] = store_error(device, verb, error)
                if isinstance(failures[device], StoreFull):
                    self.full.add(device)
            finally:
                del self._calls[thread]
        if failures and all(device in failures for device in serving):
            raise failures[serving[0]]
        for device, failure in failures.items():
            self.lose(device, str(failure))

    @contextmanager
    def lose_on_error(self, device: Device, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.suspects.add(device)
            self.lose(device, str(store_error(device, verb, error)))

    def lose(self, device: Device, cause: str) -> None:
        """Stop using a device that has failed. Raise `DeviceError` if it is the last one."""
        if not self.exclude(device, "lost", cause):
            raise DeviceError(cause)

    def note_room(self, device: Device) -> None:
        """Ask the device whether the disk beneath it is full. This blocks."""
        if (room := device.has_room()) is not None:
            (self.full.discard if room else self.full.add)(device)

    def require_room(self) -> None:
        """Raise `StoreFull` if every serving device says that the disk beneath it is full."""
        if self.full.issuperset(self.serving) and all(d.has_room() is False for d in self.serving):
            raise StoreFull(f"The disk beneath {self.serving[0]} is full.")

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

    def announce_resync(self, device: Device) -> None:
        """Show the device as being filled, and have the next root begin a new term."""
        with self._lock:
            self._exclusions[device] = "behind", f"{device} is being brought up to date."
            self.changes += 1

    def begin_resync(self, device: Device) -> None:
        with self._lock:
            self.joining = [*self.joining, device]

    def admit(self, device: Device) -> bool:
        """Put a resynced device into service. Return False if it failed during the resync."""
        with self._lock:
            if device not in self.joining:
                return False
            self.serving = [each for each in self.devices if each is device or each in self.serving]
            self.joining = [other for other in self.joining if other is not device]
            self.changes += 1
            del self._exclusions[device]
            self.full.discard(device)
        return True
