"""A repair that needs a whole new tree, in a store whose free space snapshots have taken."""

from random import Random

import pytest

from backends.errors import StoreFull
from backends.volume.page import BLOCK
from backends.volume.tree.walk import sound_pages
from tests.backends.faults.workload import contents, open_on, put
from tests.faulty import FaultyDevice

pytestmark = pytest.mark.usefixtures("no_threads")

FILES = {f"/{n:03}{'long ' * 45}": b"" for n in range(400)}
WORK = [Random(n).randbytes(300_000) for n in range(5)]


async def crowded(named):
    """A device with a branch wiped, and its snapshots' names. All but `named` are automatic."""
    device = FaultyDevice.formatted(3 * 2**20)
    async with await open_on(device, snapshots={"hourly": 1}) as store:
        for n in range(0, len(FILES), 50):
            batch = list(FILES.items())[n : n + 50]
            await store.administrator().write_files([(*file, None) for file in batch])
        for n, data in enumerate(WORK):
            await put(store, "/work", data)
            snapshots = store.snapshots
            await (snapshots.take(f"s{n}") if n in named else snapshots.take_automatic())
        await store._volume.settle()
        await put(store, "/filler", bytes((store._volume.lendable - 8) * BLOCK))
        names, volume = store.snapshots.names, store._volume
        assert len(names) == len(WORK)
        top = next(sound_pages(volume.disks, volume.root.tree))
    device.write(top.run.start * BLOCK, bytes(BLOCK))
    return device, names


async def require_whole(store, names):
    assert FILES.items() <= (await contents(store)).items()
    for name in store.snapshots.names:
        async with await store.snapshots.open(name) as past:
            assert await past.administrator().read_file("/work") == WORK[names.index(name)]


async def test_the_oldest_automatic_snapshots_make_room_and_are_named():
    device, names = await crowded(named=[0])
    async with await open_on(device) as store:
        report = await store.check(repair=True)
        assert (report.problems, store.health) == ([], "ok")
        gone = [name for name in names if name not in store.snapshots.names]
        assert gone in (names[1:2], names[1:3])
        said = [line for line in report.repairs if "evicted" in line]
        assert [line.split()[3] for line in said] == gone
        await put(store, "/work", WORK[0])
        await require_whole(store, names)


async def test_a_repair_that_would_not_fit_even_so_evicts_none():
    device, names = await crowded(named=[0, 1, 2, 3])
    async with await open_on(device) as store:
        with pytest.raises(StoreFull, match="raise its `size`"):
            await store.check(repair=True)
    async with await open_on(device) as store, await store.snapshots.open(names[-1]) as past:
        assert store.snapshots.names == names
        assert await past.administrator().read_file("/work") == WORK[-1]


async def test_a_cut_leaves_each_snapshot_whole_or_gone():
    device, names = await crowded(named=[0])
    cuts, random = [], Random(1)

    def cut_before_a_flush(call):
        if call == "flush":
            cuts.append(device.after_power_cut(random))

    async with await open_on(device) as store:
        device.watcher = cut_before_a_flush
        await store.check(repair=True)
        device.watcher = None
    assert len(cuts) >= 6
    for cut in cuts:
        async with await open_on(cut) as store:
            report = await store.check(repair=True)
            assert report.problems == [] and names[0] in store.snapshots.names
            assert not any(line.startswith("In the snapshot") for line in report.repairs)
            assert await store.administrator().read_file("/work") == WORK[-1]
