"""Damage that any read meets shows in health, with its member's name, for as long as it remains."""

import pytest

from backends import Store
from backends.devices.image import ImageBackend
from backends.errors import Damaged, DeviceError
from tests.backends.faults.workload import open_on, put
from tests.conftest import store_options


async def read_snapshot(store, _):
    async with await store.snapshots.open("then") as then:
        await put(store, "/later", b"a commit while the snapshot is open")
        await then.administrator().read_file("/file")


READS = {
    "a client": lambda store, _: store.administrator().read_file("/file"),
    "a backup": lambda store, folder: store.backup(folder / "backup.img"),
    "a snapshot": read_snapshot,
}


@pytest.mark.parametrize("names", ["a", "ab"])
@pytest.mark.parametrize("reader", READS)
async def test_a_block_with_no_good_copy_outlasts_a_restart(mirrored, tmp_path, reader, names):
    members, spoil = await mirrored(names)
    async with await open_on(*members) as store:
        await store.snapshots.take("then")
        for member in members:
            spoil(member, [20])
        with pytest.raises(Damaged):
            await READS[reader](store, tmp_path)
        assert store.health == "damaged"
    async with await open_on(*members) as store:
        assert (store.health, store.damage) == ("damaged", dict.fromkeys(names, (16, 0)))
        assert "Reads have met damaged blocks on a: 16 still bad." in store.notices
        await store.administrator().remove("/file")
        await store.trim()
        assert store.health == "damaged"  # The snapshot still has the file.
        await store.snapshots.remove("then")
        await store.trim()
        assert (store.health, store.notices) == ("ok", [])
    async with await open_on(*members) as store:
        assert store.health == "ok"


async def test_a_bad_copy_that_a_check_meets_is_shown_until_it_is_healed(mirrored, tmp_path):
    members, spoil = await mirrored()
    spoil(members[1], [3, 40])
    async with await open_on(*members) as store:
        await store.check()
        assert (store.health, store.damage) == ("degraded", {"a": (0, 0), "b": (2, 0)})
    async with await open_on(*members) as store:
        assert store.health == "degraded"
        await store.backup(tmp_path / "backup.img")
        await store.scrub.finish()
        assert (store.health, store.damage["b"]) == ("ok", (0, 2))
    async with await Store.open(store_options(ImageBackend(path=tmp_path / "backup.img"))) as copy:
        assert (copy.health, copy.notices) == ("ok", [])


async def test_a_repair_clears_it(mirrored):
    [device], spoil = await mirrored("a")
    spoil(device, [20])
    async with await open_on(device) as store:
        await store.check()
        assert store.health == "damaged"
        await store.check(repair=True)
        assert (store.health, store.damage) == ("ok", {"a": (0, 0)})


async def test_a_scrub_does_not_clear_a_fault_that_only_a_check_looks_for(mirrored):
    [device], spoil = await mirrored("a")
    async with await open_on(device) as store:
        spoil(device, [20])
        assert (await store.scrub.finish()).faults == 1
        store._volume.blocks.free.allocate(1)  # A block that is neither in use nor free.
        await store.administrator().remove("/file")
        assert "neither in use nor free" in (await store.check()).problems[0]
        assert ((await store.scrub.finish()).faults, store.health) == (0, "damaged")
    async with await open_on(device) as store:
        assert store.health == "damaged"
        await store.check(repair=True)
        assert store.health == "ok"


async def test_an_unreadable_sector_is_damage_and_a_passing_error_is_not(mirrored):
    def read(offset, length):
        if offset <= bad < offset + length:
            raise OSError("Input/output error")
        return type(device).read(device, offset, length)

    [device], _ = await mirrored("a")
    async with await open_on(device) as store:
        [extent] = await store.administrator().extents("/file")
        device.read_now, bad = lambda *_: None, extent.start * 4096
        device.fail("read")
        with pytest.raises(DeviceError):
            await store.administrator().read_file("/file")
        assert store.health == "ok"
        device.read = read
        with pytest.raises(DeviceError):
            await store.administrator().read_file("/file")
        assert store.health == "damaged"
