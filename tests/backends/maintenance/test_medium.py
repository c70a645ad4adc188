"""Verifying reads the medium, and what is healed reaches it."""

import os
from pathlib import Path
from random import Random

import pytest

from backends import Store
from backends.devices.image import ImageBackend
from backends.errors import Damaged, DeviceError
from backends.maintenance.backup import init, restore
from backends.volume.page import BLOCK
from tests.backends.faults.workload import contents, open_on, put
from tests.conftest import store_options
from tests.faulty import FaultyDevice, Given

DATA = Random(1).randbytes(300_000)


@pytest.fixture
async def pair():
    await init(Given(*(devices := [FaultyDevice(2**21, name=name) for name in "ab"])))
    async with await open_on(*devices) as store:
        await put(store, "/file", DATA)
    return devices


async def problems_after_a_cut(device):
    async with await open_on(device.after_power_cut()) as store:
        report = await store.check()
        return report.problems + report.repairs


@pytest.mark.parametrize("where", ["data", "root"])
@pytest.mark.parametrize("members", [1, 2])
async def test_rot_behind_a_good_cache_is_found_and_healed_for_good(pair, members, where):
    async with await open_on(*pair[:members]) as store:
        pair[0].rot(pair[0].find(DATA[:32]) if where == "data" else BLOCK + 40)
        [problem] = (await store.check()).problems
        assert "is bad; another is good" in problem
        report = await store.check(repair=True)
        assert (report.problems, len(report.repairs)) == ([], 1)
        assert await problems_after_a_cut(pair[0]) == []


async def test_a_heal_by_a_read_is_flushed_and_writes_only_the_bad_block(pair):
    pair[0].flip(at := pair[0].find(DATA[BLOCK:][:32]))
    async with await open_on(*pair) as store:
        written = set()
        pair[0].watcher = lambda _: written.update(at for at, _ in pair[0].unflushed)
        assert await contents(store) == {"/file": DATA}
        assert written == {at} and await problems_after_a_cut(pair[0]) == []


@pytest.mark.parametrize("fault", ["drops the write", "fails the flush"])
async def test_a_heal_that_does_not_reach_the_medium_is_not_called_one(pair, fault):
    pair[1].flip(pair[1].find(DATA[:32]))
    async with await open_on(*pair) as store:
        if fault == "drops the write":
            pair[1].write = lambda offset, data: None
        else:
            pair[1].fail("flush")
        report = await store.check(repair=True)
        assert report.problems and not report.repairs


async def test_a_device_that_stops_answering_is_not_reported_as_damaged_files(pair):
    async with await open_on(device := pair[0]) as store:
        read = device.read

        def read_until_the_data(offset, length):
            device.broken |= {"read"} if length > BLOCK else set()
            return read(offset, length)

        device.read, before = read_until_the_data, dict(device.blocks)
        with pytest.raises(DeviceError, match="could not be read"):
            await store.check(repair=True)
    assert device.blocks == before


async def test_a_restore_is_verified_from_the_medium(store, tmp_path):
    await put(store, "/file", DATA)
    await store.backup(tmp_path / "backup.img")
    device = FaultyDevice()
    flush = device.flush

    def flush_badly():
        flush()
        if any(DATA[:32] in block for block in device.blocks.values()):
            device.rot(device.find(DATA[:32]))

    device.flush = flush_badly
    with pytest.raises(Damaged):
        await restore(tmp_path / "backup.img", Given(device))


@pytest.mark.skipif(not os.path.exists("/proc/self/io"), reason="reads are not counted here")
async def test_a_check_and_a_backup_of_an_image_read_the_disk(tmp_path):
    def fetched():
        return int(Path("/proc/self/io").read_text().split("read_bytes:")[1].split()[0])

    with (tmp_path / "control").open("w+b", buffering=0) as control:
        control.write(DATA)
        os.fsync(control.fileno())
        os.posix_fadvise(control.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        before, _ = fetched(), os.pread(control.fileno(), len(DATA), 0)
    if fetched() == before:
        pytest.skip("the temporary directory is not on a disk whose reads are counted")
    async with await Store.open(store_options(ImageBackend(path=tmp_path / "s.img"))) as store:
        await put(store, "/file", DATA)
        for verify in (store.check, store.check, lambda: store.backup(tmp_path / "backup.img")):
            before = fetched()
            await verify()
            assert fetched() - before >= len(DATA)
