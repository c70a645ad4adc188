"""With `sync` set to an interval, no more than that much acknowledged work is ever at risk."""

import asyncio
import itertools

import pytest

from backends.errors import ReadOnly
from tests.backends.faults.workload import contents, open_on, put
from tests.conftest import eventually
from tests.faulty import FaultyDevice


@pytest.fixture
async def clock(monkeypatch):
    """`clock[0]` is added to the loop's time."""
    loop, ahead = asyncio.get_running_loop(), [0]
    time = loop.time
    monkeypatch.setattr(loop, "time", lambda: time() + ahead[0])
    return ahead


async def survivors(device):
    async with await open_on(device.after_power_cut()) as store:
        return await contents(store)


async def test_a_commit_that_is_due_runs_though_each_turn_of_the_loop_brings_a_change():
    async with await open_on(device := FaultyDevice.formatted(), sync="10ms") as store:
        await put(store, "/a", b"kept")
        enough = store.commits + 3

        async def be_busy(name):
            await put(store, name, b"")
            while store.commits < enough:
                await store.administrator().rename(name, name)
                await asyncio.sleep(0)

        async with asyncio.timeout(60):
            await asyncio.gather(*(be_busy(f"/{n}") for n in range(4)))
        assert (await survivors(device))["/a"] == b"kept"


async def test_a_client_that_never_yields_is_made_to_wait_for_the_commit(clock):
    async with await open_on(device := FaultyDevice.formatted(), sync="1h") as store:
        for minute in range(200):
            clock[0] = minute * 60
            await put(store, f"/{minute}", b"")
        assert (await survivors(device)).keys() >= {f"/{minute}" for minute in range(139)}


async def test_a_disk_that_stalls_stops_acknowledgements_at_the_interval(clock):
    async with await open_on(device := FaultyDevice.formatted(), sync="10ms") as store:
        await eventually(lambda: store.commits > 1)
        acknowledged = []

        async def work():
            for n in itertools.count():
                acknowledged.append(await put(store, f"/{n}", b""))
                await asyncio.sleep(0.001)

        with device.stalled("flush"):
            working = asyncio.create_task(work())
            await asyncio.to_thread(device.waiting.wait)
            clock[0], before = 1, len(acknowledged)
            await asyncio.sleep(0.05)
            assert len(acknowledged) == before
        await eventually(lambda: len(acknowledged) > before)
        working.cancel()


@pytest.mark.parametrize("sync", ["always", "1h"])
@pytest.mark.parametrize("snapshot", [False, True])
async def test_a_change_that_meets_a_clean_stop_is_kept_or_refused(no_threads, snapshot, sync):
    for turns in range(20):
        store = await open_on(device := FaultyDevice.formatted(2**20), sync=sync)
        await put(store, "/f", b"")
        closing = asyncio.create_task(store.close())
        for _ in range(turns):
            await asyncio.sleep(0)
        change = store.snapshots.take("s") if snapshot else store.administrator().rename("/f", "/g")
        outcome, stopped = await asyncio.gather(change, closing, return_exceptions=True)
        async with await open_on(device) as store:
            kept = bool(store.snapshots.names) or "/g" in await contents(store)
        assert stopped is None and kept != isinstance(outcome, ReadOnly)
