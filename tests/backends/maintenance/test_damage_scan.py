"""What many snapshots share is read once, however it is damaged."""

from collections import Counter
from random import Random

import pytest

from backends.catalog.records import extent_of
from backends.maintenance.backup import init
from backends.volume.page import BLOCK
from backends.volume.root import FIRST_BLOCK
from backends.volume.tree.walk import sound_pages
from tests.backends.faults.workload import contents, open_on, put
from tests.faulty import FaultyDevice, Given

pytestmark = pytest.mark.usefixtures("no_threads")

FILES = {f"/{'long ' * 45}{n:03}": Random(n).randbytes(12_000) for n in range(150)}
SNAPSHOTS = 6


def count_reads(device):
    """How often each block is read from now on, from the medium or from the host's cache."""
    counts, read = Counter(), device.read

    def counting(offset, length):
        counts.update(range(max(offset // BLOCK, FIRST_BLOCK), (offset + length) // BLOCK))
        return read(offset, length)

    device.read = counting
    return counts


def blocks_in_use(store):
    total, free = store.free_extents()
    return total - FIRST_BLOCK - sum(run.length for run in free)


@pytest.mark.parametrize("part", ["data", "leaf", "branch"])
async def test_one_bad_block_does_not_have_the_store_read_for_each_snapshot(part):
    async with await open_on(device := FaultyDevice.formatted(8 * 2**20)) as store:
        for n in range(0, len(FILES), 50):
            batch = list(FILES.items())[n : n + 50]
            await store.administrator().write_files([(*file, None) for file in batch])
        for n in range(SNAPSHOTS):
            await store.snapshots.take(f"s{n}")
        pages = list(sound_pages(store._volume.disks, store._volume.root.tree))
        leaf = [page for page in pages if any(extent_of(*each) for each in page.records)][3]
        block = {
            "data": (await store.administrator().extents(min(FILES)))[0].start,
            "leaf": leaf.run.start,
            "branch": next(p for p in pages[1:] if p.low <= leaf.low < p.high).run.start,
        }[part]
        assert leaf.depth > 1
    device.write(block * BLOCK, bytes(BLOCK))
    async with await open_on(device) as store:
        size, reads = blocks_in_use(store), count_reads(device)
        problems = (await store.check()).problems
        assert reads.total() < 2 * size
        for n in range(SNAPSHOTS):
            assert any(problem.startswith(f"In the snapshot s{n}: ") for problem in problems)
        reads.clear()
        assert (await store.check(repair=True)).problems == []
        assert reads.total() < 5 * size
        async with await store.snapshots.open("s0") as past:
            saved = await contents(past)
        assert saved == await contents(store)
        lost = len(FILES.items() - saved.items())
        assert lost in {"data": [1], "leaf": range(1, 12), "branch": [0]}[part]


async def test_a_file_that_changes_between_snapshots_has_each_of_its_blocks_read_once():
    async with await open_on(device := FaultyDevice.formatted(8 * 2**20)) as store:
        await put(store, "/big", Random(1).randbytes(2**20))
        for n in range(SNAPSHOTS):
            await store.snapshots.take(f"s{n}")
            async with await store.administrator().modify("/big") as writer:
                await writer.write_at(n * 150_000, b"changed")
        await store._volume.settle()
        reads = count_reads(device)
        assert (await store.check()).problems == []
        assert (len(reads), set(reads.values())) == (blocks_in_use(store), {1})


async def test_damage_that_only_a_snapshot_has_is_recorded_against_its_member():
    await init(Given(*(devices := [FaultyDevice(2**21, name=name) for name in "ab"])))
    async with await open_on(*devices) as store:
        await put(store, "/gone", data := Random(1).randbytes(100_000))
        await store.snapshots.take("before")
        await store.administrator().remove("/gone")
        devices[1].flip(devices[1].find(data[:32]))
        await store.check()
        assert (store.health, store.damage["a"].bad, store.damage["b"].bad) == ("degraded", 0, 1)
        await store.check(repair=True)
        assert (store.health, store.damage["b"].healed) == ("ok", 1)


async def filled_mirror():
    """Two members, and three leaves that are adjacent both in their branch and on the devices."""
    await init(Given(*(devices := [FaultyDevice(2**21, name=name) for name in "ab"])))
    async with await open_on(*devices) as store:
        await store.administrator().write_files([(name, b"x", None) for name in list(FILES)[:40]])
        pages = list(sound_pages(store._volume.disks, store._volume.root.tree))
    blocks = [page.run.start for page in pages if page.records][1:4]
    assert blocks == list(range(blocks[0], blocks[0] + 3))
    return devices, blocks


async def test_adjacent_pages_are_fetched_in_one_read():
    devices, blocks = await filled_mirror()
    async with await open_on(*devices) as store:
        spans, read = [], devices[1].read_medium

        def noting(offset, length):
            spans.append(set(range(offset // BLOCK, (offset + length) // BLOCK)))
            return read(offset, length)

        devices[1].read_medium = noting
        assert (await store.check()).problems == []
    [span] = [span for span in spans if span.intersection(blocks)]
    assert span.issuperset(blocks)


@pytest.mark.parametrize("member", [0, 1])
async def test_each_bad_copy_among_adjacent_pages_is_named_and_healed_by_itself(member):
    devices, (first, _, last) = await filled_mirror()
    async with await open_on(*devices) as store:
        for block in first, last:
            devices[member].flip(block * BLOCK + 40)
        assert (await store.check()).problems == [
            f"The copy on {devices[member]}, from block {block}, is bad; another is good."
            for block in (first, last)
        ]
        assert (await store.check(repair=True)).problems == []
        assert (store.health, store.damage["ab"[member]].healed) == ("ok", 2)
