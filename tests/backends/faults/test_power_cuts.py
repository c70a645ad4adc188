"""The power is cut at every write and flush. POWER_CUTS sets how many cuts, at least, to make."""

import asyncio
import os
from collections import Counter
from itertools import count
from random import Random
from typing import NamedTuple

import pytest

from backends.errors import Damaged, DeviceError, NotAStore
from backends.maintenance.backup import init, restore
from tests.backends.faults.workload import Client, contents, fingerprint, open_on, put
from tests.faulty import DISCARDED, FaultyDevice, Given

CUTS = int(os.environ.get("POWER_CUTS", 2000))
SIZE = 2 * 2**20

pytestmark = [pytest.mark.usefixtures("no_threads"), pytest.mark.timeout(300 + CUTS // 5)]


class Cut(NamedTuple):
    devices: list
    allowed: dict
    """For each client, the slice of its states in which the store may be found."""


def cut_at_every_call(devices, random, allowed=dict):
    cuts = []

    def cut(_):
        cuts.append(Cut([device.after_power_cut(random) for device in devices], allowed()))

    for device in devices:
        device.watcher = cut
    return cuts


async def run_workload(devices, random, sync):
    """Three clients share commits, through a start, a clean stop and another start."""
    clients, stopped_at = [Client(name, Random(random.random())) for name in "xyz"], Counter()

    def allowed():
        return {
            c: slice(c.acknowledged if sync == "always" else stopped_at[c], c.acknowledged + 2)
            for c in clients
        }

    cuts = cut_at_every_call(devices, random, allowed)
    for _ in range(2):
        async with await open_on(*devices, sync=sync) as store:
            for _ in range(2):
                await asyncio.gather(*(client.work(store, 5) for client in clients))
                assert (await store.check()).problems == []
        stopped_at = {client: client.acknowledged for client in clients}
    return cuts


async def verify(cut):
    async with await open_on(*cut.devices) as store:
        assert store.read_only is None
        assert (await store.check()).problems == []
        for client, span in cut.allowed.items():
            assert await fingerprint(store, client.name) in client.states[span]


@pytest.mark.parametrize(
    ("members", "sync", "share"), [(1, "always", 0.7), (2, "always", 0.2), (1, "1h", 0.1)]
)
async def test_what_was_acknowledged_survives_and_nothing_is_half_done(members, sync, share):
    made = Counter()
    for seed in count():
        random = Random(f"{members} {sync} {seed}")
        devices = [FaultyDevice(SIZE, name=f"disk {n}") for n in range(members)]
        await init(Given(*devices))
        for cut in await run_workload(devices, random, sync):
            if members > 1 and random.random() < 0.3:  # One device does not come back.
                cut = cut._replace(devices=[random.choice(cut.devices)])
            again = []
            if random.random() < 0.05:
                again = cut_at_every_call(cut.devices, random, cut.allowed.copy)
            await verify(cut)
            for cut_in_recovery in again:
                await verify(cut_in_recovery)
            made.update(work=1, recovery=len(again))
        if made.total() >= CUTS * share:
            break
    assert made["recovery"]
    print(f"{made['work']} cuts during work and {made['recovery']} during recovery")


@pytest.mark.parametrize("members", [1, 2])
async def test_a_cut_while_formatting_leaves_an_empty_store_or_none(members):
    outcomes = Counter()
    for seed in range(15):
        devices = [FaultyDevice(SIZE) for _ in range(members)]
        cuts = cut_at_every_call(devices, Random(seed))
        await init(Given(*devices))
        for cut in cuts:
            try:
                store = await open_on(*cut.devices)
                outcomes["store"] += 1
            except DeviceError:
                outcomes["none"] += 1
                await init(Given(*cut.devices), force=True)
                store = await open_on(*cut.devices)
            async with store:
                assert (await contents(store), (await store.check()).problems) == ({}, [])
    assert outcomes.keys() == {"store", "none"}


async def test_a_cut_while_restoring_leaves_the_whole_store_or_none(store, tmp_path):
    await put(store, "/alice/file", Random(1).randbytes(100_000))
    await store.backup(tmp_path / "backup.img")
    outcomes = Counter()
    for seed in range(4):
        cuts = cut_at_every_call([device := FaultyDevice(SIZE)], Random(seed))
        await restore(tmp_path / "backup.img", Given(device))
        for cut in cuts:
            try:
                async with await open_on(*cut.devices) as restored:
                    assert await contents(restored) == await contents(store)
                    outcomes["whole"] += 1
            except (NotAStore, Damaged):
                outcomes["none"] += 1
    assert outcomes.keys() == {"whole", "none"}


async def test_a_cut_while_a_mirror_catches_up_loses_nothing():
    good, stale = FaultyDevice(SIZE, name="good"), FaultyDevice(SIZE, name="stale")
    await init(Given(good, stale))
    async with await open_on(good, stale) as store:
        await put(store, "/file", b"old" * 30_000)
    async with await open_on(good) as store:
        await put(store, "/file", b"new" * 30_000)
    for seed in range(4):
        devices = [stale.copy(), good.copy()]
        cuts = cut_at_every_call(devices, Random(seed))
        await (await open_on(*devices)).close()
        assert len(cuts) > 5
        for cut in cuts:
            async with await open_on(*cut.devices) as store:
                assert await contents(store) == {"/file": b"new" * 30_000}
                assert (await store.check()).problems == []


async def test_a_cut_while_repairing_leaves_the_repair_done_or_to_do():
    device = FaultyDevice.formatted(SIZE)
    async with await open_on(device) as store:
        await put(store, "/sound", b"sound" * 1000)
        await put(store, "/spoilt", b"spoilt" * 1000)
    device.flip(device.find(b"spoiltspoilt"))
    for seed in range(4):
        cuts = cut_at_every_call([copy := device.copy()], Random(seed))
        async with await open_on(copy) as store:
            await store.check(repair=True)
            repaired = await contents(store)
        assert len(repaired) == 2 and len(cuts) > 5
        for cut in cuts:
            async with await open_on(*cut.devices) as store:
                assert (await store.check(repair=True)).problems == []
                assert await contents(store) == repaired


@pytest.mark.parametrize("members", [1, 2])
async def test_a_cut_beside_a_scrub_and_a_trim_spares_every_file_and_snapshot(members, monkeypatch):
    monkeypatch.setattr("backends.volume.scan.scanner._STEP_BLOCKS", 16)
    monkeypatch.setattr("backends.maintenance.scrub._SAVE_EVERY", -1)
    devices = [FaultyDevice(SIZE, name=f"disk {n}") for n in range(members)]
    await init(Given(*devices))
    clients, random = [Client(name, Random(name)) for name in "xy"], Random(members)
    async with await open_on(*devices) as store:
        await put(store, "/old", old := random.randbytes(40_000))
        await store.snapshots.take("kept")
        await store.administrator().remove("/old")
        await asyncio.gather(*(client.work(store, 6) for client in clients))
        if members > 1:
            devices[0].flip(devices[0].find(old[:32]))
        cuts = cut_at_every_call(
            devices, random, lambda: {c: slice(c.acknowledged, c.acknowledged + 2) for c in clients}
        )
        for _ in range(2):
            work = (client.work(store, 3) for client in clients)
            await asyncio.gather(store.scrub.finish(), store.trim(), *work)
    assert len(cuts) > 40 and DISCARDED in devices[0].blocks.values()
    for cut in cuts:
        async with await open_on(*cut.devices) as store:
            assert (await store.scrub.finish()).faults == 0
            async with await store.snapshots.open("kept") as past:
                assert await contents(past) == {"/old": old}
        await verify(cut)
