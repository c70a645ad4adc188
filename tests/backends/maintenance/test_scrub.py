import asyncio
import time
from collections import Counter
from random import Random

import pytest

from backends import Store
from backends.errors import DeviceError, ReadOnly
from backends.maintenance.backup import init
from backends.volume.page import BLOCK, block_of
from backends.volume.root import FIRST_BLOCK
from tests.backends.faults.workload import Client, contents, open_on, put
from tests.conftest import eventually, store_options
from tests.faulty import FaultyDevice, Given

SIZE = 8 * 2**20
FILES = {f"/{'long ' * 30}{n}": Random(n).randbytes(20_000) for n in range(60)}
FIRST, *_, LAST = FILES


@pytest.fixture(autouse=True)
def _short_stretches(monkeypatch):
    monkeypatch.setattr("backends.volume.scan.scanner._STEP_BLOCKS", 16)


@pytest.fixture
async def pair():
    await init(Given(*(devices := [FaultyDevice(SIZE, name=name) for name in "ab"])))
    async with await open_on(*devices) as store:
        await asyncio.gather(*(put(store, path, data) for path, data in FILES.items()))
    return devices


def count_reads(device):
    """How often each block is read from the medium from now on."""
    counts, read = Counter(), device.read_medium

    def counting(offset, length):
        counts.update(range(offset // BLOCK, (offset + length) // BLOCK))
        return read(offset, length)

    device.read_medium = counting
    return counts


def blocks_of(device, data):
    return [device.find(data[at:][:32]) // BLOCK for at in range(0, len(data), BLOCK)]


async def test_every_block_in_use_is_read_on_every_device_and_shared_data_only_once(pair):
    async with await open_on(*pair) as store:
        for n, path in enumerate(list(FILES)[:40:10]):
            await store.snapshots.take(f"s{n}")
            await put(store, path, Random(-n - 1).randbytes(50_000))
        await store._volume.settle()
        total, free = store.free_extents()
        in_use = set(range(total)) - {4} - {b for at, n in free for b in range(at, at + n)}
        reads = [count_reads(device) for device in pair]
        status = await store.scrub.finish()
        assert (status.progress, status.healed, status.faults) == (None, 0, 0)
        data = [block for each in FILES.values() for block in blocks_of(pair[0], each)]
        for counts in reads:
            assert counts.keys() == in_use and {counts[block] for block in data} == {1}


@pytest.mark.parametrize("what", ["data", "page", "root", "snapshot's data", "table", "list"])
async def test_a_bad_copy_on_the_second_member_is_healed(pair, what):
    async with await open_on(*pair) as store:
        await store.snapshots.take("before")
        await store.administrator().remove(FIRST)
        volume = store._volume
        block = {
            "data": blocks_of(pair[1], FILES[LAST])[2],
            "page": block_of(volume.root.tree),
            "root": 1,
            "snapshot's data": blocks_of(pair[1], FILES[FIRST])[0],
            "table": block_of(volume.root.snapshots),
            "list": block_of(volume.snapshot_table.records[0].used),
        }[what]
        pair[1].flip(block * BLOCK + 20)
        status = await store.scrub.finish()
        assert (status.healed, status.faults, store.health) == (1, 0, "ok")
        async with await open_on(pair[1].after_power_cut()) as alone:
            report = await alone.check()
            assert report.problems + report.repairs == []


@pytest.mark.parametrize("cure", ["repair", "removal"])
async def test_damage_with_no_good_copy_is_remembered_until_it_is_gone(pair, cure):
    (device := pair[0]).flip(device.find(FILES[LAST][:32]))
    async with await open_on(device) as store:
        await store.snapshots.take("shared")
        assert ((await store.scrub.finish()).faults, store.health) == (1, "damaged")
    async with await Store.open(store_options(Given(device)), read_only=True) as store:
        assert (store.scrub.status.faults, store.health) == (1, "damaged")
        with pytest.raises(ReadOnly):
            store.scrub.start()
    async with await open_on(device) as store:
        await store.administrator().remove(LAST)
        await store.scrub.step()
        assert store.scrub.status.faults == (await store.scrub.finish()).faults == 1
        await store.snapshots.remove("shared")
        await (store.check(repair=True) if cure == "repair" else store.scrub.finish())
        assert (store.scrub.status.faults, store.health) == (0, "ok")
    async with await open_on(device) as store:
        assert store.health == "ok"


@pytest.mark.parametrize("stop", ["clean", "power cut"])
async def test_it_goes_on_after_a_restart_from_where_it_was(pair, stop, monkeypatch):
    monkeypatch.setattr(
        "backends.maintenance.scrub._SAVE_EVERY", -1 if stop == "power cut" else 1e9
    )
    reads = count_reads(device := pair[0])
    async with await open_on(device) as store:
        while (store.scrub.status.progress or 0) < 0.5:
            await store.scrub.step()
        progress, cut = store.scrub.status.progress, device.after_power_cut()
    later = count_reads(device := cut if stop == "power cut" else device.copy())
    async with await open_on(device) as store:
        assert store.scrub.status.progress == pytest.approx(progress, abs=0.05)
        await store.scrub.finish()
    data = [block for each in FILES.values() for block in blocks_of(device, each)]
    assert {reads[block] + later[block] for block in data} == {1}


async def test_it_finds_nothing_amiss_while_files_and_snapshots_come_and_go(pair):
    clients = [Client(name, Random(name)) for name in "xy"]

    async def take_and_remove():
        for n in range(12):
            await store.snapshots.take(f"s{n}")
            await clients[0].work(store, 2)
            if n > 1:
                await store.snapshots.remove(f"s{n - 2}")

    async with await open_on(*pair) as store:
        work = asyncio.gather(take_and_remove(), clients[1].work(store, 30))
        while not work.done():
            await store.scrub.step()
            assert store.scrub.status[-2:] == (0, 0)
        await work
        assert store.health == "ok"


async def test_a_device_that_is_away_is_not_taken_for_damage(pair):
    async with await open_on(device := pair[0]) as store:
        await store.scrub.step()
        device.unplug()
        with pytest.raises(DeviceError):
            await store.scrub.step()
        device.plug_in()
        await store.reconnect()
        assert ((await store.scrub.finish()).faults, store.health) == (0, "ok")


async def test_it_runs_by_itself_each_period_and_never_unless_configured(pair):
    async with await open_on(*pair, scrub="50ms") as store:
        await eventually(lambda: store.scrub.status.finished)
        pair[1].flip(at := pair[1].find(FILES[LAST][:32]))
        await eventually(lambda: pair[1].stable[at] == pair[0].stable[at])
        await store.scrub.finish()
    async with await open_on(*pair) as store:
        assert store.scrub.status.due is None and store.scrub._task is None
        began = time.time()
        store.scrub.start()
        await eventually(lambda: store.scrub.status.finished > began)
        assert await contents(store) == FILES


async def test_a_pass_under_a_fast_clock_does_not_put_off_the_next(pair, monkeypatch):
    async with await open_on(*pair) as store:
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda: time.time_ns() / 10**9 + 365 * 86400)
            await store.scrub.finish()
    pair[1].flip(pair[1].find(FILES[LAST][:32]))
    async with await open_on(*pair, scrub="50ms") as store:
        assert store.scrub.status.due <= time.time()
        await eventually(lambda: store.damage["b"].healed)


async def test_it_rests_so_as_to_keep_to_a_gentle_rate(pair):
    async with await open_on(*pair, scrub="30d") as store:
        reads = count_reads(pair[0])
        rest = await store.scrub._step_and_rest()
        size = sum(n for block, n in reads.items() if block >= FIRST_BLOCK) * BLOCK
        assert 16 * BLOCK <= size <= 32 * BLOCK and rest >= size / (4 * 2**20)


async def test_a_repair_clears_its_faults_though_a_member_is_away(pair):
    pair[0].flip(pair[0].find(FILES[LAST][:32]))
    pair[1].unplug()
    async with await open_on(*pair) as store:
        assert ((await store.scrub.finish()).faults, store.health) == (1, "damaged")
        assert (await store.check(repair=True)).damaged == [LAST]
        assert (store.scrub.status.faults, store.health) == (0, "degraded")
