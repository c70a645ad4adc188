"""Devices go away and come back while the store runs."""

import asyncio
from random import Random

import pytest
from structlog.testing import capture_logs

from backends import Store
from backends.devices import Device
from backends.devices.image import ImageBackend
from backends.devices.mirror import MirrorBackend
from backends.errors import Damaged, DeviceError, ReadOnly
from backends.maintenance.backup import init
from tests.backends.faults.workload import Client, contents, fingerprint, open_on, put
from tests.conftest import eventually, store_options
from tests.faulty import FaultyDevice, Given

SIZE = 8 * 2**20
DATA = Random(1).randbytes(300_000)
LARGE = Random(2).randbytes(2_500_000)
"""More than a writer keeps in memory."""


@pytest.fixture
async def pair():
    await init(Given(*(devices := [FaultyDevice(SIZE, name=name) for name in "ab"])))
    async with await open_on(*devices) as store:
        await put(store, "/file", DATA)
    return devices


async def send(writer):
    """Write LARGE, and see most of it reach the devices."""
    await writer.write(LARGE[:-100_000])
    await writer.write(LARGE[-100_000:])
    assert await writer.read(0, 1) == LARGE[:1]


def states(store):
    return [device.state for device in store.devices]


async def after_a_cut(*devices):
    async with await open_on(*(device.after_power_cut() for device in devices)) as store:
        assert (await store.check()).problems == []
        return await contents(store)


async def test_a_lone_device_is_reported_lost_and_taken_back(pair):
    async with await open_on(device := pair[0]) as store:
        with capture_logs() as logged:
            device.unplug()
            await store.reconnect()
            assert (store.health, states(store)) == ("unavailable", ["lost"])
            with pytest.raises(ReadOnly, match="its device is lost"):
                await put(store, "/refused", b"")
            device.plug_in()
            await store.reconnect()
        assert [entry["event"] for entry in logged] == [
            "the store has no device that works",
            "the store's device has been reconnected",
        ]
        assert (store.health, states(store), store.read_only) == ("ok", ["ok"], None)
        await put(store, "/more", b"more")
        assert await after_a_cut(device) == {"/file": DATA, "/more": b"more"}


@pytest.mark.parametrize("flush", [1, 2])
async def test_a_commit_that_it_was_lost_in_is_displaced_before_its_blocks_are_reused(pair, flush):
    def unplug_in_time(call):
        if call == "flush" and device.calls["flush"] == flushes + flush - 1:
            device.stable.update(device.unflushed)
            device.unplug()

    async with await open_on(device := pair[0]) as store:
        flushes, device.watcher = device.calls["flush"], unplug_in_time
        with pytest.raises(DeviceError):
            await put(store, "/refused", DATA)
        device.watcher = None
        device.plug_in()
        await store.reconnect()
        async with await store.administrator().create("/unfinished") as writer:
            await send(writer)
            assert await after_a_cut(device.copy()) == {"/file": DATA}
        assert await after_a_cut(device) == {"/file": DATA, "/unfinished": LARGE}


async def test_no_commit_vouches_for_what_was_not_flushed_before_it_was_lost(pair):
    async with await open_on(device := pair[0]) as store:
        writer = await store.administrator().create("/large")
        await send(writer)
        device.unplug()
        await store.reconnect()
        device.plug_in()
        await store.reconnect()
        assert store.health == "read-only" and await contents(store) == {"/file": DATA}
        with pytest.raises(DeviceError):
            await writer.close()
        await writer.abort()
        await store.check()
        await store.reconnect()
        await put(store, "/more", b"")
    assert await after_a_cut(device) == {"/file": DATA, "/more": b""}


async def test_it_stays_read_only_if_acknowledged_work_was_lost(pair):
    async with await open_on(device := pair[0], sync="1h") as store:
        await put(store, "/acknowledged", b"")
        device.unplug()
        with pytest.raises(DeviceError):
            await store._volume.commit()
        device.plug_in()
        await store.reconnect()
        assert "a commit failed" in store.read_only and await contents(store) == {"/file": DATA}


async def test_a_device_that_another_has_changed_meanwhile_is_never_written_again(pair):
    async with await open_on(device := pair[0]) as store:
        async with await open_on(changed := device.copy()) as other:
            await put(other, "/theirs", DATA)
        device.stable = changed.stable
        device.unplug()
        device.plug_in()
        await store.reconnect()
        assert store.health == "unavailable" and "not as it was left" in store.devices[0].cause
    assert device.blocks == changed.blocks


@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize("seed", range(3))
async def test_a_member_rejoins_while_clients_work(pair, which, seed):
    clients, away = [Client(name, Random(f"{seed}{name}")) for name in "xy"], pair[which]
    async with await open_on(*pair) as store:
        writer = await store.administrator().create("/begun before")
        await send(writer)
        away.unplug(Random(seed))
        await asyncio.gather(*(client.work(store, 8) for client in clients))
        assert (store.health, states(store)[which]) == ("degraded", "lost")
        away.plug_in()
        await asyncio.gather(store.reconnect(), *(client.work(store, 8) for client in clients))
        assert (store.health, states(store)) == ("ok", ["ok", "ok"])
        await writer.close()
        async with await open_on(away.after_power_cut()) as alone:
            assert (await alone.check()).problems == []
            assert await alone.administrator().read_file("/begun before") == LARGE
            for client in clients:
                assert await fingerprint(alone, client.name) == client.states[-1]


async def test_a_cut_while_a_member_rejoins_loses_nothing(no_threads, pair):
    async with await open_on(*pair) as store:
        pair[0].unplug()
        await put(store, "/file", DATA[::-1])
        pair[0].plug_in()
        cuts, random = [], Random(1)
        for device in pair:
            device.watcher = lambda _: cuts.append([d.after_power_cut(random) for d in pair])
        await store.reconnect()
    assert len(cuts) > 5
    for cut in cuts:
        assert await after_a_cut(*cut) == {"/file": DATA[::-1]}


async def test_what_a_failed_flush_dropped_is_written_again_though_it_is_cached(pair):
    async with await open_on(*pair) as store:
        pair[0].fail("flush")
        await put(store, "/more", DATA[::-1])
        await store.reconnect()
        assert await after_a_cut(pair[0]) == {"/file": DATA, "/more": DATA[::-1]}


async def test_both_members_go_and_come_back_one_at_a_time(pair):
    async with await open_on(*pair) as store:
        for device in pair:
            device.unplug()
        await store.reconnect()
        for device, health in zip(pair[::-1], ["degraded", "ok"], strict=True):
            device.plug_in()
            await store.reconnect()
            assert store.health == health
            await put(store, f"/{device}", b"")
        assert await after_a_cut(pair[0]) == {"/file": DATA, "/a": b"", "/b": b""}


async def test_a_member_that_returns_newer_than_the_rest_stops_changes(pair):
    async with await open_on(pair[1]) as store:
        await put(store, "/newer", b"")
    pair[1].unplug()
    async with await open_on(*pair) as store:
        pair[1].plug_in()
        await store.reconnect()
        assert "is newer than the rest" in store.read_only
    assert await after_a_cut(*pair) == {"/file": DATA, "/newer": b""}


@pytest.mark.parametrize("said", ["different stores", "each been used", "not a store"])
async def test_what_comes_back_in_a_members_place_is_left_alone(pair, said):
    other = pair[1].copy() if said == "each been used" else FaultyDevice.formatted(SIZE)
    async with await open_on(other) as store:
        await put(store, "/theirs", b"")
    if said == "not a store":
        other.stable |= {at: b"a file system".ljust(4096) for at in range(0, 16384, 4096)}
    async with await open_on(*pair) as store:
        pair[1].stable = other.stable
        pair[1].unplug()
        await put(store, "/ours", b"")
        pair[1].plug_in()
        await store.reconnect()
        assert said in store.devices[1].cause
    assert pair[1].blocks == other.stable


async def test_a_plug_in_that_cannot_reconnect_waits_for_the_next_start(pair):
    async with await open_on(*pair) as store:
        pair[0].reconnect = lambda: Device.reconnect(pair[0])
        pair[0].fail("flush")
        await put(store, "/more", b"")
        await store.reconnect()
        assert states(store) == ["lost", "ok"]


async def test_damage_shows_in_health_until_a_check_finds_none(pair):
    (device := pair[0]).flip(device.find(DATA[:32]))
    async with await open_on(device) as store:
        with pytest.raises(Damaged):
            await contents(store)
        assert store.health == "damaged"
        await store.check(repair=True)
        assert store.health == "ok"


async def test_a_flush_that_hangs_shows_in_health(pair, monkeypatch):
    monkeypatch.setattr("backends.volume.mirror.state._STALL_SECONDS", 0)
    async with await open_on(*pair) as store:
        with pair[1].stalled("flush"):
            writing = asyncio.create_task(put(store, "/waits", b""))
            await asyncio.to_thread(pair[1].waiting.wait)
            assert (store.health, states(store)) == ("degraded", ["ok", "stalled"])
        await writing
        assert store.health == "ok"


async def test_an_image_that_is_deleted_takes_no_more_and_can_still_be_backed_up(tmp_path):
    image = ImageBackend(path=tmp_path / "store.img", size=SIZE)
    async with await Store.open(store_options(image)) as store:
        await put(store, "/file", DATA)
        image.path.unlink()
        with pytest.raises(DeviceError, match="has been deleted"):
            await put(store, "/would be lost", b"")
        await init(image)
        await store.reconnect()
        assert store.health == "unavailable"
        assert await store.backup(tmp_path / "rescued.img") > len(DATA)


async def test_an_image_that_was_absent_joins_by_itself_once_it_is_there(tmp_path, monkeypatch):
    monkeypatch.setattr("backends.maintenance.device_monitor.PERIOD", 0.01)
    (tmp_path / "usb").mkdir()
    images = [ImageBackend(path=tmp_path / name, size=SIZE) for name in ("a.img", "usb/b.img")]
    await init(mirror := MirrorBackend(devices=images))
    await (await Store.open(store_options(mirror))).close()
    (tmp_path / "usb").rename(tmp_path / "away")
    async with await Store.open(store_options(mirror)) as store:
        await put(store, "/file", DATA)
        (tmp_path / "usb").mkdir()
        await store.reconnect()
        assert not images[1].path.exists()
        (tmp_path / "away").rename(tmp_path / "usb")
        while store.health != "ok":
            await asyncio.sleep(0.01)
        assert store.devices[1].name == str(images[1].path)
    async with await Store.open(store_options(images[1])) as store:
        assert await contents(store) == {"/file": DATA}


async def test_a_write_that_was_held_up_does_not_reach_a_member_lost_meanwhile(pair):
    async with await open_on(*pair) as store:
        with pair[0].stalled("write"):
            writing = asyncio.create_task(put(store, "/late", b"late"))
            await eventually(pair[0].waiting.is_set)
            pair[1].unplug()
            await asyncio.to_thread(store._volume.disks.probe)
            pair[1].plug_in()
            pair[1].reconnect()  # It might now be any disk at all.
            pair[1].calls.clear()
        await writing
        assert (states(store), pair[1].calls["write"]) == (["ok", "lost"], 0)
