"""Each read, write and flush fails in its turn, and the host's disk fills."""

import asyncio
import errno
from contextlib import suppress
from itertools import count
from random import Random

import pytest

from backends.errors import DeviceError, ReadOnly, StoreError, StoreFull
from tests.backends.faults.workload import Client, contents, fingerprint, open_on, put
from tests.faulty import FaultyDevice

SIZE = 2 * 2**20
FAULTS = [("read", errno.EIO), ("write", errno.EIO), ("write", errno.ENOSPC), ("flush", errno.EIO)]


@pytest.fixture
async def used(no_threads):
    """A device left by a killed process, with a tree of several pages."""
    async with await open_on(device := FaultyDevice.formatted(SIZE)) as store:
        await store.accounts.add("old")
        await asyncio.gather(*(put(store, f"/old/{n}", bytes([n]) * 100) for n in range(24)))
        return device.copy()


async def life(devices):
    """Start, work and stop. Return what was acknowledged, and what was tried and refused."""
    acknowledged, refused, random = {}, {}, Random(1)
    with suppress(DeviceError):
        async with await open_on(*devices) as store:
            for n, size in enumerate([10, 200_000, 5000, 0, 1_200_000, 70_000]):
                path, data = f"/old/{n % 4}", random.randbytes(size)
                try:
                    await put(store, path, data)
                    acknowledged[path] = data
                    refused.pop(path, None)
                except StoreError as error:
                    assert isinstance(error, DeviceError | StoreFull)
                    refused.setdefault(path, []).append(data)
                with suppress(DeviceError):  # A change that was refused is not to be seen.
                    held = await store.administrator().read_file(path)
                    assert held == acknowledged.get(path, bytes([n % 4]) * 100)
    assert all(device.closed for device in devices)
    return acknowledged, refused


async def verify(devices, acknowledged, refused):
    async with await open_on(*devices) as store:
        assert (await store.check()).problems == []
        found = await contents(store)
    expected = {f"/old/{n}": bytes([n]) * 100 for n in range(24)} | acknowledged
    assert found.keys() == expected.keys()
    assert all(found[path] in [data, *refused.get(path, ())] for path, data in expected.items())


@pytest.mark.parametrize(("call", "code"), FAULTS)
async def test_any_one_failure_gives_a_typed_error_and_loses_nothing(used, call, code):
    for nth in count(1):
        device = used.copy()
        device.fail(call, nth, code)
        outcome = await life([device])
        if not device.failures:
            break
        await verify([device.after_power_cut(Random(nth))], *outcome)
    assert nth > 10


@pytest.mark.parametrize("call", ["read", "write", "flush"])
async def test_any_one_failure_in_a_mirror_goes_unnoticed_by_clients(used, call):
    for nth in count(1):
        devices = [used.copy(), used.copy()]
        devices[0].fail(call, nth)
        acknowledged, refused = await life(devices)
        if not devices[0].failures:
            break
        assert (len(acknowledged), refused) == (4, {})
        await verify([device.after_power_cut(Random(nth)) for device in devices], acknowledged, {})
    assert nth > 10


@pytest.mark.parametrize("nth", [1, 2])
@pytest.mark.parametrize("code", [errno.EIO, errno.ENOSPC])
async def test_after_a_failed_flush_nothing_more_is_written(used, nth, code):
    async with await open_on(used) as store:
        before = await contents(store)
        used.fail("flush", nth, code)
        with pytest.raises(DeviceError):
            await put(store, "/old/0", b"refused")
        writes = used.calls["write"]
        with pytest.raises(ReadOnly):
            await put(store, "/new", b"")
        assert await contents(store) == before
    assert used.calls["write"] == writes


async def test_a_full_host_disk_refuses_growth_and_takes_it_up_again(used):
    async with await open_on(used) as store:
        before, used.full = await contents(store), True
        for size in (100_000, 500_000):
            with pytest.raises(StoreFull, match="disk beneath"):
                await put(store, "/old/0", bytes(size))
        assert store.read_only is None and await contents(store) == before
        used.full = False
        await put(store, "/old/0", bytes(500_000))
        assert (await store.check()).problems == []


async def test_after_a_transfer_has_filled_the_host_disk_files_can_be_deleted(used):
    async with await open_on(used) as store:
        used.watcher = lambda _: setattr(used, "full", len(used.blocks) > 250)
        with pytest.raises(StoreFull, match="disk beneath"):
            async with await store.administrator().create("/old/large") as writer:
                for _ in range(20):
                    await writer.write(bytes(65536))
        for n in range(24):
            await store.administrator().remove(f"/old/{n}")
        await put(store, "/old/new", bytes(20_000))
        assert (await store.check()).problems == []


@pytest.mark.parametrize("seed", range(4))
async def test_clients_on_a_disk_that_is_often_full_stay_consistent(no_threads, seed):
    used = FaultyDevice.formatted(SIZE)
    random, clients = Random(seed), [Client(name, Random(f"{seed}{name}")) for name in "xyz"]
    async with await open_on(used) as store:
        await asyncio.gather(*(client.work(store, 1) for client in clients))
        used.watcher = lambda call: setattr(used, "full", random.random() < 0.3)
        for round in range(25):
            used.full = round % 3 == 0
            await asyncio.gather(*(client.step(store) for client in clients))
        used.watcher, used.full = None, False
        assert used.failures and (await store.check()).problems == []
        before = [await fingerprint(store, name) for name in "xyz"]
        usage = list(map(store.usage, store.accounts))
    async with await open_on(used) as store:
        assert [await fingerprint(store, name) for name in "xyz"] == before
        assert list(map(store.usage, store.accounts)) == usage


async def test_a_slow_flush_holds_up_no_reader():
    async with await open_on(device := FaultyDevice.formatted()) as store:
        await put(store, "/file", data := Random(1).randbytes(300_000))
        with device.stalled("flush"):
            writing = asyncio.create_task(put(store, "/other", b"waits"))
            await asyncio.to_thread(device.waiting.wait)
            assert await store.administrator().read_file("/file") == data
            assert not writing.done()
        await writing
