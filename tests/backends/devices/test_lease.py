"""Two writers share one device, on a clock that the test moves."""

import threading

import pytest

from backends.devices import lease
from backends.devices.lease import LeasedDevice
from backends.errors import StoreLocked
from tests.faulty import FaultyDevice

TERM = 500
AT = 40960


class Clock:
    """`meanwhile` is what other processes do, one step in each sleep."""

    def __init__(self):
        self.now = self.suspended = 0
        self.meanwhile = []

    def monotonic(self):
        return self.now

    def time(self):
        return self.now + self.suspended

    def sleep(self, seconds):
        self.now += seconds
        if self.meanwhile:
            self.meanwhile.pop(0)()


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(lease, "time", clock := Clock())
    return clock


@pytest.fixture
def disk():
    return FaultyDevice.formatted()


@pytest.fixture
def take(disk, clock):
    taken = []
    yield lambda: taken.append(LeasedDevice(disk, TERM)) or taken[-1]
    for device in taken:
        device.close()


def test_a_lease_that_was_given_up_is_taken_without_waiting(take, clock):
    take().close()
    take()
    assert clock.now < TERM / 4


def test_a_holder_that_keeps_renewing_keeps_the_device(take, clock, disk):
    holder = take()
    clock.meanwhile = [lambda: holder.write(AT, b"h" * 4096)] * 30
    with pytest.raises(StoreLocked):
        take()
    holder.write(AT, b"H" * 4096)
    assert disk.read(AT, 4096) == b"H" * 4096


def test_a_silent_holder_is_succeeded_after_a_term_and_can_then_write_nothing(take, clock, disk):
    silent = take()
    successor = take()
    assert clock.now > TERM
    before = dict(disk.blocks)
    for act in (lambda: silent.write(AT, bytes(4096)), silent.flush, lambda: silent.read(0, 4096)):
        with pytest.raises(OSError, match="taken it over"):
            act()
    silent.close()
    assert disk.blocks == before
    clock.now += TERM * 0.6
    successor.write(AT, bytes(4096))


def test_a_lease_left_on_a_device_with_no_roots_lapses_too(take, disk):
    take().write(0, bytes(16384))
    take().write(AT, b"n" * 4096)
    assert disk.read(AT, 4096) == b"n" * 4096


def test_a_holder_that_slept_goes_on_if_no_one_came(take, clock, disk):
    holder = take()
    clock.now += 10 * TERM
    holder.write(AT, b"h" * 4096)
    assert disk.read(AT, 4096) == b"h" * 4096


def test_of_two_that_start_together_the_later_write_wins(take, clock, disk):
    rival = FaultyDevice.formatted()
    other = LeasedDevice(rival, TERM)
    claim = rival.read(16384, 4096)
    clock.meanwhile = [lambda: disk.write(16384, claim)]
    other.close()
    with pytest.raises(StoreLocked):
        take()


def test_a_renewal_that_lands_on_a_successor_stops_both(take, clock, disk):
    slow, successors = take(), []

    def delayed(offset, data):
        del disk.write
        successors.append(take())
        successors[0].write(0, b"its root".ljust(4096))
        disk.write(offset, data)

    clock.now += TERM * 0.6
    disk.write = delayed
    for device in (lambda: slow, lambda: successors[0]):
        with pytest.raises(OSError, match="taken it over"):
            device().write(AT, b"x" * 4096)
    assert AT not in disk.blocks


@pytest.mark.parametrize("shown_by", ["suspended", "now"])
def test_a_holder_that_was_suspended_looks_again_whichever_clock_ran(take, clock, disk, shown_by):
    sleeper = take()
    asleep_at = clock.now
    take()
    slept, clock.now = clock.now - asleep_at, asleep_at
    setattr(clock, shown_by, getattr(clock, shown_by) + slept)
    clock.suspended -= slept * (shown_by == "now")
    with pytest.raises(OSError, match="taken it over"):
        sleeper.write(AT, b"x" * 4096)
    assert AT not in disk.blocks


def test_a_reader_takes_no_lease_and_is_kept_out_by_a_holder(take, clock, disk):
    LeasedDevice(disk, TERM, writable=False).close()
    assert disk.calls.keys() == {"read"}
    holder = take()
    clock.meanwhile = [lambda: holder.write(AT, b"h" * 4096)] * 30
    with pytest.raises(StoreLocked):
        LeasedDevice(disk, TERM, writable=False)


@pytest.mark.parametrize("flushed", [True, False])
def test_a_holder_reconnects_without_waiting_for_its_own_lease(take, clock, disk, flushed):
    holder = take()
    if flushed:
        holder.flush()
    disk.unplug()
    disk.plug_in()
    holder.reconnect()
    assert clock.now < TERM / 4
    clock.meanwhile = [lambda: holder.write(AT, b"h" * 4096)] * 30
    with pytest.raises(StoreLocked):
        take()


def test_a_holder_that_reconnects_to_find_a_successor_stays_out(take, clock, disk):
    first, successor = take(), take()
    clock.meanwhile = [lambda: successor.write(AT, b"s" * 4096)] * 30
    with pytest.raises(OSError, match="taken it over"):
        first.reconnect()
    successor.write(AT, b"S" * 4096)


def test_a_renewal_that_waited_for_a_reconnection_writes_nothing_to_a_strange_disk(disk, clock):
    def reconnect():
        disk.blocks = {0: b"a strange volume" * 256}
        disk.calls.clear()
        threading.Event().wait(0.1)  # A renewal falls due meanwhile.

    holder = LeasedDevice(disk, 0.2)
    disk.reconnect = reconnect
    holder.reconnect()
    holder.close()
    assert disk.calls["write"] == 0
