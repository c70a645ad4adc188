from random import Random

import pytest

from backends import Store
from backends.devices.image import ImageBackend
from backends.devices.mirror import MirrorBackend
from backends.errors import Damaged, DeviceError, ReadOnly, StoreLocked
from backends.maintenance.backup import init
from backends.volume.page import BLOCK
from backends.volume.root import LONGEST_LINEAGE, Term, extended, first_root
from tests.backends.faults.workload import contents, open_on, put
from tests.conftest import store_options
from tests.faulty import EVERYTHING, FaultyDevice, Given

SIZE = 4 * 2**20
DATA = Random(1).randbytes(300_000)


@pytest.fixture(params=["first", "second"])
async def pair(request):
    """A mirror with one file. A test's `one` is its first device, and then its second."""
    devices = [FaultyDevice(SIZE, name=name) for name in ("first", "second")]
    await init(Given(*devices))
    async with await open_on(*devices) as store:
        await put(store, "/file", DATA)
    return devices if request.param == "first" else devices[::-1]


async def mirror_of(*devices):
    return await open_on(*sorted(devices, key=str))


async def alone(device):
    """What a copy of the device holds by itself, which must be sound."""
    async with await open_on(device.copy()) as store:
        assert (await store.check()).problems == []
        return await contents(store)


async def change_alone(device, path):
    async with await open_on(device) as store:
        await put(store, path, DATA[::-1])


async def test_each_device_holds_the_whole_store(pair):
    assert await alone(pair[0]) == {"/file": DATA}


async def test_a_read_is_served_from_the_good_copy_and_mends_the_bad(pair):
    first, second = sorted(pair, key=str)
    for offset in first.blocks.keys() - range(5 * BLOCK):
        first.flip(offset + 100)
    async with await open_on(first, second) as store:
        assert await contents(store) == {"/file": DATA}
    assert await alone(first) == {"/file": DATA}


async def test_copies_damaged_in_different_blocks_make_a_good_one(pair):
    one, other = pair
    one.flip(one.find(DATA[:32]))
    other.flip(other.find(DATA[BLOCK:][:32]))
    async with await mirror_of(one, other) as store:
        assert await contents(store) == {"/file": DATA}
    assert await alone(one) == await alone(other) == {"/file": DATA}


async def test_the_same_damage_in_both_is_reported(pair):
    for device in pair:
        device.flip(device.find(DATA[:32]))
    async with await mirror_of(*pair) as store:
        with pytest.raises(Damaged):
            await contents(store)
        assert (await store.check()).damaged == ["/file"]


async def test_check_finds_a_bad_copy_on_either_and_repair_heals_it_with_files_open(pair):
    one, other = pair
    one.flip(one.find(DATA[:32]))
    async with await mirror_of(one, other) as store:
        for _ in range(2):
            report = await store.check()
            assert (len(report.problems), report.damaged) == (1, [])
            assert str(one) in report.problems[0]
        async with await store.administrator().open("/file"):
            report = await store.check(repair=True)
        assert (report.problems, len(report.repairs)) == ([], 1)
    assert await alone(one) == {"/file": DATA}


@pytest.mark.parametrize("calls", [{"write"}, {"flush"}, EVERYTHING])
async def test_it_runs_on_without_a_device_and_resyncs_that_when_it_returns(pair, calls):
    one, other = pair
    async with await mirror_of(one, other) as store:
        one.broken = calls
        await put(store, "/file", b"newer")
        assert {d.name: d.state for d in store.devices} == {str(one): "lost", str(other): "ok"}
        one.broken, before = set(), one.calls.copy()
        await put(store, "/more", DATA)
        assert "without a device" in (await store.check()).problems[0]
    assert one.calls == before
    async with await mirror_of(one, other) as store:
        assert await contents(store) == {"/file": b"newer", "/more": DATA}
        assert store.notices == [f"{one} was behind, and has been brought up to date."]
    assert await alone(one) == {"/file": b"newer", "/more": DATA}


async def test_check_reports_a_device_that_died_while_nothing_was_happening(pair):
    async with await mirror_of(*pair) as store:
        pair[0].broken = EVERYTHING
        [problem] = (await store.check()).problems
        assert problem.startswith(f"The mirror is without a device. {pair[0]} could not be read")


async def test_losing_the_last_device_stops_writes(pair):
    async with await mirror_of(*pair) as store:
        pair[0].broken = {"flush"}
        await put(store, "/one", b"1")
        pair[1].broken = {"flush"}
        with pytest.raises(DeviceError):
            await put(store, "/two", b"2")
        with pytest.raises(ReadOnly):
            await put(store, "/three", b"3")


async def test_a_stale_device_is_not_admitted_even_where_the_good_one_is_damaged(pair):
    stale, good = pair
    await change_alone(good, "/file")
    good.flip(good.find(DATA[::-1][:32]))
    async with await mirror_of(stale, good) as store:
        with pytest.raises(Damaged):
            await contents(store)


async def test_a_device_that_could_not_be_resynced_keeps_its_own_store(pair):
    stale, good = pair
    before = await alone(stale)
    await change_alone(good, "/more")
    stale.fail("write", nth=2)
    async with await mirror_of(stale, good) as store:
        await put(store, "/last", b"written to one")
    assert await alone(stale) == before
    await (await mirror_of(stale, good)).close()
    assert await alone(stale) == await alone(good)


async def test_devices_that_were_used_apart_are_refused_untouched(pair):
    await change_alone(pair[0], "/mine")
    for n in range(3):
        await change_alone(pair[1], f"/yours{n}")
    before = [dict(device.blocks) for device in pair]
    with pytest.raises(DeviceError, match="each been used without the other"):
        await mirror_of(*pair)
    assert [device.blocks for device in pair] == before and all(d.closed for d in pair)


async def test_a_copy_taken_from_a_running_store_and_then_used_has_diverged(pair):
    async with await open_on(original := pair[0]) as store:
        await put(store, "/before", b"")
        copy = original.copy()
        await put(store, "/after", b"")
    await change_alone(copy, "/apart")
    with pytest.raises(DeviceError, match="each been used without the other"):
        await open_on(original, copy)


async def test_another_store_is_refused_untouched(pair):
    await change_alone(foreign := FaultyDevice.formatted(SIZE, name=pair[1].name), "/theirs")
    before = dict(foreign.blocks)
    with pytest.raises(DeviceError, match="different stores"):
        await mirror_of(pair[0], foreign)
    assert foreign.blocks == before


async def test_a_blank_device_is_resynced_and_one_with_other_data_only_after_init(pair):
    blank, used = FaultyDevice(SIZE, name="blank"), FaultyDevice(SIZE, name="used")
    used.write(16 * BLOCK, b"a file system's superblock".ljust(BLOCK))
    async with await mirror_of(pair[0], blank, used) as store:
        assert "fsgate init" in store.notices[-1]
    assert await alone(blank) == {"/file": DATA} and len(used.blocks) == 1
    assert await init(Given(pair[0], blank, used)) == ["used"]
    await (await mirror_of(pair[0], blank, used)).close()
    assert await alone(used) == {"/file": DATA}


async def test_a_device_whose_roots_are_all_damaged_is_resynced_but_never_emptied(pair):
    wrecked, good = pair
    for block in range(4):
        wrecked.flip(block * BLOCK + 50)
    with pytest.raises(Damaged, match="Every root block"):
        await mirror_of(wrecked, FaultyDevice.formatted(SIZE))
    await (await mirror_of(wrecked, good)).close()
    assert await alone(wrecked) == {"/file": DATA}


async def test_a_mirror_does_not_outgrow_a_device_that_is_away(pair):
    away, larger = pair[0], FaultyDevice(2 * SIZE, pair[1].blocks, pair[1].name)
    away.broken = EVERYTHING
    async with await mirror_of(away, larger) as store:
        await put(store, "/more", b"")
    away.broken = set()
    await (await mirror_of(away, larger)).close()
    assert await alone(away) == {"/file": DATA, "/more": b""}


def test_a_device_is_known_to_be_stale_however_many_starts_it_has_missed():
    left = root = first_root([FaultyDevice(), FaultyDevice()])
    for epoch in range(2, 3 * LONGEST_LINEAGE):
        root = root._replace(epoch=epoch, lineage=extended(root.lineage, Term.begin(epoch, 1)))
    assert root.decode(root.encode()) == root
    assert root.follows(left) and not left.follows(root)


async def test_images_may_be_deleted_or_out_of_reach_but_not_in_use(tmp_path):
    (tmp_path / "usb").mkdir()
    images = [ImageBackend(path=tmp_path / name, size=SIZE) for name in ("a.img", "usb/b.img")]
    options = store_options(MirrorBackend(devices=images))
    async with await Store.open(options) as store:
        await put(store, "/file", DATA)
    (tmp_path / "usb").rename(tmp_path / "away")
    async with await Store.open(options) as store:
        await put(store, "/more", b"more")
        assert [device.state for device in store.devices] == ["ok", "lost"]
    (tmp_path / "a.img").rename(tmp_path / "aside.img")
    with pytest.raises(DeviceError, match="needs every device"):
        await Store.open(options)
    (tmp_path / "aside.img").rename(tmp_path / "a.img")
    (tmp_path / "away").rename(tmp_path / "usb")
    for image in images:
        async with await Store.open(options) as store:
            assert await contents(store) == {"/file": DATA, "/more": b"more"}
        image.path.unlink()
    async with await Store.open(store_options(images[0])):
        with pytest.raises(StoreLocked):
            await Store.open(options)
