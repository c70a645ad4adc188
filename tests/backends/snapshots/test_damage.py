"""Snapshots are checked, repaired and mirrored."""

import asyncio
import threading
from random import Random

import pytest

from backends.maintenance.backup import init
from backends.volume.mirror.disks import Disks
from backends.volume.page import BLOCK, block_of
from backends.volume.tree.walk import sound_pages
from tests.backends.faults.census import Census
from tests.backends.faults.workload import contents, open_on, put
from tests.backends.snapshots.conftest import MIB
from tests.conftest import eventually
from tests.faulty import FaultyDevice, Given

OLD = {f"/{n:0100}": f"old file {n:03}".encode() * 50 for n in range(60)}
SHARED = {"/shared": b"in every tree" * 50}


async def populate(store):
    """Two snapshots of files that have since been removed, and one file that all have."""
    await asyncio.gather(*(put(store, *file) for file in (OLD | SHARED).items()))
    await store.snapshots.take("one")
    await put(store, "/later", b"only in two")
    await store.snapshots.take("two")
    await asyncio.gather(*map(store.administrator().remove, [*OLD, "/later"]))


WHOLE = {"": SHARED, "one": OLD | SHARED, "two": OLD | SHARED | {"/later": b"only in two"}}


async def everything(store):
    found = {"": await contents(store)}
    for name in store.snapshots.names:
        async with await store.snapshots.open(name) as past:
            found[name] = await contents(past)
    return found


@pytest.fixture(params=["killed"])
async def populated(request, no_threads):
    """A device, and the blocks of some of the things on it."""
    async with await open_on(device := FaultyDevice.formatted(4 * MIB)) as store:
        await populate(store)
        volume, one = store._volume, store._volume.snapshot_table.records[0]
        await volume.settle()
        pages = list(sound_pages(volume.disks, one.tree))
        blocks = {
            "table": block_of(volume.root.snapshots),
            "list": block_of(one.used),
            "branch": pages[0].run.start,
            "leaf": pages[2].run.start,
            "present": block_of(volume.root.tree),
        }
        killed = device.copy()
    return killed if request.param == "killed" else device, blocks


def wipe(device, block):
    device.blocks[block * BLOCK] = device.stable[block * BLOCK] = b"\xaa" * BLOCK


async def repaired(device):
    """What a check says, and all that there is once it has been repaired and filled."""
    async with await open_on(device) as store:
        report = await store.check()
        assert report.problems and (await store.check(repair=True)).problems == []
        await put(store, "/flood", b"\xff" * (store.space().free - 50_000))
        await store.administrator().remove("/flood")
    async with await open_on(device) as store:
        assert (await store.check()).problems == []
        return report, await everything(store)


@pytest.mark.parametrize("part", ["table", "list", "branch", "leaf"])
async def test_a_flipped_bit_in_what_describes_a_snapshot_loses_nothing(populated, part):
    device, blocks = populated
    device.flip(blocks[part] * BLOCK + 30)
    assert (await repaired(device))[1] == WHOLE


@pytest.mark.parametrize("part", ["list", "branch"])
async def test_what_can_be_worked_out_again_is(populated, part):
    device, blocks = populated
    wipe(device, blocks[part])
    report, found = await repaired(device)
    assert all(problem.startswith("In the snapshot one: ") for problem in report.problems)
    assert found == WHOLE


async def test_a_lost_leaf_costs_a_snapshot_some_names_and_no_data(populated):
    device, blocks = populated
    wipe(device, blocks["leaf"])
    _, found = await repaired(device)
    assert any(path.startswith("/lost+found/") for path in found["one"])
    for name, files in found.items():
        assert sorted(files.values()) == sorted(WHOLE[name].values())


@pytest.mark.parametrize("path", [min(OLD), "/shared"])
async def test_damaged_data_is_named_in_each_snapshot_which_keeps_the_rest(populated, path):
    device, _ = populated
    device.flip(device.find((OLD | SHARED)[path]))
    before = len(device.blocks)
    async with await open_on(copy := device.copy()) as store:
        await store.check(repair=True)
    assert len(copy.blocks) - before < 40  # No tree is written again whole.
    report, found = await repaired(device)
    named = [f"snapshot:{name}:{path}" for name in ("one", "two")]
    assert report.damaged == [path] * (path in SHARED) + named
    for name, files in found.items():
        rescued = [each for each in files if each.startswith("/lost+found/")]
        assert len(rescued) == (path in WHOLE[name]) and path not in files
        assert {p: data for p, data in WHOLE[name].items() if p != path}.items() <= files.items()


@pytest.mark.parametrize("populated", ["stopped", "killed"], indirect=True)
async def test_without_their_table_the_snapshots_are_lost_and_the_present_is_not(populated):
    device, blocks = populated
    wipe(device, blocks["table"])
    async with await open_on(device) as store:
        assert store.read_only and await contents(store) == SHARED
    report, found = await repaired(device)
    assert "The table of snapshots is damaged." in report.problems and found == {"": SHARED}


async def test_a_table_that_is_lost_under_a_running_store_is_written_again(populated):
    device, blocks = populated
    async with await open_on(device) as store:
        wipe(device, blocks["table"])
        device.flip(device.find(b"only in two"))
        assert (await store.check()).damaged == ["snapshot:two:/later"]
        report = await store.check(repair=True)
        assert report.problems == [] and "written again" in report.repairs[-1]
    async with await open_on(device) as store:
        found = await everything(store)
        assert found["one"] == WHOLE["one"] and WHOLE["one"].items() < found["two"].items()


@pytest.mark.parametrize("populated", ["stopped", "killed"], indirect=True)
async def test_snapshots_can_be_read_when_the_present_cannot_and_outlast_its_repair(populated):
    device, blocks = populated
    wipe(device, blocks["present"])
    async with await open_on(device) as store, await store.snapshots.open("one") as past:
        assert await contents(past) == WHOLE["one"]
    _, found = await repaired(device)
    assert found | {"": SHARED} == WHOLE


async def test_a_cut_while_repairing_a_snapshot_leaves_that_done_or_to_do(populated):
    device, _ = populated
    device.flip(device.find(SHARED["/shared"]))
    cuts, random = [], Random(1)
    device.watcher = lambda _: cuts.append(device.after_power_cut(random))
    async with await open_on(device) as store:
        await store.check(repair=True)
        device.watcher, whole = None, await everything(store)
    for cut in cuts[::12]:
        async with await open_on(cut) as store:
            assert (await store.check(repair=True)).problems == []
            assert await everything(store) == whole


@pytest.mark.parametrize("member", ["stale", "blank", "returning"])
async def test_a_mirrors_other_device_is_given_the_snapshots(member):
    good, other = FaultyDevice(4 * MIB, name="good"), FaultyDevice(4 * MIB, name="other")
    await init(Given(good, other))
    await (await open_on(good, other)).close()
    async with await open_on(*[good, other][: 1 + (member == "returning")]) as store:
        other.broken = {"read", "write", "flush"}
        await populate(store)
        other.broken = set()
        await store.reconnect()
    if member != "returning":
        other = other if member == "stale" else FaultyDevice(4 * MIB)
        await (await open_on(good, other)).close()
    async with await open_on(other) as store:
        assert (await everything(store), (await store.check()).problems) == (WHOLE, [])


async def test_a_mirror_heals_what_only_a_snapshot_has():
    devices = FaultyDevice(4 * MIB, name="first"), FaultyDevice(4 * MIB, name="second")
    await init(Given(*devices))
    async with await open_on(*devices) as store:
        await populate(store)
        devices[1].flip(devices[1].find(OLD[min(OLD)]))
        assert "The copy on second" in (await store.check()).problems[0]
        assert (await store.check(repair=True)).problems == []
    async with await open_on(devices[1]) as store:
        assert await everything(store) == WHOLE


async def test_a_snapshot_that_is_removed_while_it_is_checked_is_not_called_damaged(
    small, monkeypatch
):
    await put(small, "/f", Random(1).randbytes(3 * MIB))
    await small.snapshots.take("one")
    await small.administrator().remove("/f")
    started, go, scrub = threading.Event(), threading.Event(), Disks.scrub

    def held_up(disks, block, count, *args, **options):
        if count > 1:
            started.set()
            go.wait()
        return scrub(disks, block, count, *args, **options)

    monkeypatch.setattr(Disks, "scrub", held_up)
    checking = asyncio.create_task(small.check())
    try:
        await eventually(started.is_set)
        await small.snapshots.remove("one")
        await put(small, "/g", bytes(3 * MIB))
    finally:
        go.set()
    assert ((await checking).problems, small.health) == ([], "ok")


async def test_a_backup_has_the_present_alone_in_the_first_format(small, tmp_path):
    await populate(small)
    await small.administrator().mkdir("/d/e", parents=True)
    await small.backup(tmp_path / "backup.img")
    reader = Census((tmp_path / "backup.img").read_bytes())
    assert (reader.root.version, reader.under(b"P")) == (1, {})
    assert [path for path, *_ in reader.walk()] == ["/d", "/d/e", "/shared"]
