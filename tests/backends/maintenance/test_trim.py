import asyncio
from random import Random

import pytest

from backends import Store
from backends.devices import Device
from backends.devices.image import ImageBackend
from backends.errors import DeviceError, ReadOnly
from backends.maintenance.backup import init
from backends.volume.page import BLOCK
from tests.backends.faults.workload import Client, contents, fingerprint, open_on, put
from tests.conftest import allocated, store_options
from tests.faulty import DISCARDED, FaultyDevice, Given

MIB = 2**20
DATA = Random(1).randbytes(300_000)


async def test_an_image_gives_back_what_was_deleted(tmp_path):
    image = ImageBackend(path=tmp_path / "store.img", size="64MiB")
    async with await Store.open(store_options(image)) as store:
        await put(store, "/large", b"x" * 8 * MIB)
        await put(store, "/kept", DATA)
        await store.administrator().remove("/large")
        assert allocated(image.path) > 8 * MIB
        [(name, size)] = await store.trim()
        assert name == str(image.path) and size > 63 * MIB
        assert allocated(image.path) < len(DATA) + 100_000
    async with await Store.open(store_options(image)) as store:
        assert (await contents(store), (await store.check()).problems) == ({"/kept": DATA}, [])


async def test_readers_writers_and_the_older_root_keep_their_blocks():
    async with await open_on(device := FaultyDevice.formatted(8 * MIB)) as store:
        admin = store.administrator()
        await put(store, "/read", DATA)
        await put(store, "/gone", b"gone" * 1024)
        reader, writer = await admin.open("/read"), await admin.create("/written")
        for _ in range(6):
            await writer.write(DATA)
        for path in ("/read", "/gone"):
            await admin.remove(path)
        await store.trim()
        assert b"gone" * 1024 not in device.blocks.values() and DISCARDED in device.blocks.values()
        fallen_back = device.copy()
        for block in (newest := store._volume.root.block), newest + 1:
            fallen_back.flip(block * BLOCK + 40)
        assert await reader.read() == DATA
        await writer.close()
        assert await contents(store) == {"/written": DATA * 6}
    async with await open_on(fallen_back) as store:
        assert (await store.check()).problems == []


async def test_a_block_that_is_taken_while_it_runs_is_spared(monkeypatch):
    monkeypatch.setattr("backends.maintenance.trim._STEP", 16)
    clients = [Client(name, Random(name)) for name in "xyz"]
    async with await open_on(device := FaultyDevice.formatted(8 * MIB)) as store:
        work = asyncio.gather(*(client.work(store, 25) for client in clients))
        while not work.done():
            await store.trim()
        await work
    async with await open_on(device) as store:
        assert (await store.check()).problems == []
        for client in clients:
            assert await fingerprint(store, client.name) == client.states[-1]


async def test_each_member_is_trimmed_that_can_be_and_a_stale_one_is_not():
    members = [FaultyDevice(MIB, name=name) for name in ("able", "plug-in", "away")]
    members[1].discard = lambda *span: Device.discard(members[1], *span)
    await init(Given(*members))
    async with await open_on(*members) as store:
        members[2].fail("flush")
        await put(store, "/file", DATA)
        [able, unable] = await store.trim()
        assert able.bytes == sum(length for _, length in members[0].discarded) > 0
        assert (unable, members[2].discarded) == (("plug-in", None), [])


async def test_a_failure_is_reported_and_harms_nothing():
    async with await open_on(device := FaultyDevice.formatted(MIB)) as store:
        device.fail("discard")
        with pytest.raises(DeviceError, match="could not be trimmed"):
            await store.trim()
        await put(store, "/file", DATA)


async def test_a_store_whose_free_space_is_in_doubt_is_not_trimmed():
    async with await open_on(device := FaultyDevice.formatted(MIB)) as store:
        await put(store, "/file", DATA)
        killed = device.copy()
        killed.flip(int.from_bytes(store._volume.root.tree[:8]) * BLOCK)
    async with await open_on(killed) as store:
        with pytest.raises(ReadOnly):
            await store.trim()
    assert killed.discarded == []


async def test_a_snapshot_keeps_its_blocks_until_it_is_removed():
    async with await open_on(device := FaultyDevice.formatted(8 * MIB)) as store:
        await put(store, "/file", DATA)
        await store.snapshots.take("before")
        await store.administrator().remove("/file")
        await store.trim()
    async with await open_on(device := device.after_power_cut()) as store:
        await store.trim()
        async with await store.snapshots.open("before") as past:
            assert await contents(past) == {"/file": DATA}
        await store.snapshots.remove("before")
        await store.trim()
        assert DATA[:BLOCK] not in device.blocks.values()
        assert (await store.check()).problems == []
