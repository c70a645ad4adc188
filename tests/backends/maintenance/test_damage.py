"""Damage is reported and never served, and a repair saves what there is."""

import asyncio
from contextlib import suppress
from random import Random

import pytest
from xxhash import xxh3_64_digest

from backends import Ref, Right
from backends.errors import AccessDenied, Damaged, DeviceError, InUse, NotAStore, NotFound
from backends.volume.page import BLOCK, block_of
from backends.volume.tree.walk import sound_pages
from tests.backends.faults.workload import contents, open_on, put
from tests.faulty import FaultyDevice

pytestmark = pytest.mark.usefixtures("no_threads")

FILES = {f"/alice/{'long ' * 40}{n}": Random(n).randbytes(200) for n in range(20)}
FILES["/alice/big"] = BIG = Random(99).randbytes(140_000)


class Specimen:
    """A store that was stopped cleanly, the same one killed, and where their pages are."""

    @classmethod
    async def make(cls, files=FILES):
        self = cls()
        async with await open_on(device := FaultyDevice.formatted(8 * 2**20)) as store:
            await store.accounts.add("alice", password="shrdlu")
            for batch in (list(files.items())[n:][:100] for n in range(0, len(files), 100)):
                await asyncio.gather(*(put(store, path, data) for path, data in batch))
            await store.set_setting("last", b"change")
            self.killed, volume = device.copy(), store._volume
            self.root = volume.root
            self.pages = list(sound_pages(volume.disks, volume.root.tree))
            admin = store.administrator()
            self.runs = {path: await admin.extents(path) for path in files}
        self.stopped = device
        return self

    def leaf_with(self, part):
        return next(p for p in self.pages if any(part in key for key, _ in p.records))


@pytest.fixture
async def specimen():
    return await Specimen.make()


def wipe(device, page, start=0, end=BLOCK):
    at = block_of(page.pointer) * BLOCK
    old = device.read(at, BLOCK)
    device.write(at, old[:start] + bytes(end - start) + old[end:])
    return device


async def readable(store, files=FILES):
    """The files that can be read, each of which must be right."""
    found = set()
    for path, data in files.items():
        with suppress(Damaged):
            assert await store.administrator().read_file(path) == data
            found.add(path)
    return found


async def repaired(device):
    """What the store holds after a repair, which must leave it sound and writable for good."""
    async with await open_on(device) as store:
        report = await store.check(repair=True)
        assert report.problems == [] and report.repairs
        await put(store, "/proof", b"")
        await store.administrator().remove("/proof")
        found = await contents(store)
    async with await open_on(device.after_power_cut()) as store:
        assert (await store.check()).problems == [] and await contents(store) == found
    return found


async def test_a_flipped_bit_in_any_block_of_data_names_that_file_alone(specimen):
    random = Random(1)
    for path, runs in specimen.runs.items():
        for block in (block for start, length in runs for block in range(start, start + length)):
            device = specimen.stopped.copy()
            device.flip(block * BLOCK + random.randrange(BLOCK), random.randrange(8))
            async with await open_on(device) as store:
                with pytest.raises(Damaged):
                    await store.administrator().read_file(path)
                assert (await store.check()).damaged == [path]


@pytest.mark.parametrize("left", ["stopped", "killed"])
async def test_a_flipped_bit_in_any_page_is_reported_and_repaired_exactly(specimen, left):
    random = Random(2)
    assert len(specimen.pages) > 5
    for page in specimen.pages:
        device = getattr(specimen, left).copy()
        device.flip(block_of(page.pointer) * BLOCK + random.randrange(BLOCK), random.randrange(8))
        async with await open_on(device) as store:
            report, lost = await store.check(), FILES.keys() - await readable(store)
            assert f"block {block_of(page.pointer)} " in report.problems[0]
            assert all(path.startswith(tuple(report.damaged)) for path in lost)
        assert await repaired(device) == FILES


async def test_a_flipped_bit_in_the_free_list_is_reported_and_costs_nothing(specimen):
    async with await open_on(specimen.stopped.copy()) as store:
        block = block_of(store._volume.root.free_list)
    specimen.stopped.flip(block * BLOCK + 30)
    async with await open_on(specimen.stopped) as store:
        assert "free space is damaged" in store.notices[0]
        report = await store.check()
        assert (report.problems, report.repairs) == ([], store.notices)
        assert await contents(store) == FILES


@pytest.mark.parametrize("block", range(4))
async def test_damage_to_one_copy_of_a_root_loses_nothing(specimen, block):
    specimen.killed.flip(block * BLOCK + 40)
    async with await open_on(specimen.killed) as store:
        assert "root block" in store.notices[0]
        assert await store.setting("last") == b"change"
        report = await store.check()
        assert (report.problems, report.repairs) == ([], store.notices)


async def test_damage_to_a_root_while_the_store_is_open_is_found_and_repaired(specimen):
    async with await open_on(specimen.stopped) as store:
        specimen.stopped.flip(BLOCK)
        assert "block 1" in (await store.check()).problems[0]
        assert (await store.check(repair=True)).problems == []
        assert (await store.check()).problems == []


async def test_damage_to_both_copies_of_the_newest_root_falls_back_loudly(specimen):
    for block in (specimen.root.block, specimen.root.block + 1):
        specimen.killed.flip(block * BLOCK + 40)
    async with await open_on(specimen.killed) as store:
        assert "fallen back" in store.notices[0] and "may be lost" in store.notices[0]
        assert (await store.setting("last"), await contents(store)) == (None, FILES)
        assert (await store.check()).problems == []


async def test_a_root_that_cannot_be_read_is_not_taken_for_lost(specimen):
    for nth in (1, 2):
        specimen.killed.fail("read", specimen.root.block + nth)
    with pytest.raises(DeviceError, match="could not be read"):
        await open_on(specimen.killed)


async def test_a_newer_format_is_refused_untouched(specimen):
    device = specimen.stopped
    body = device.read(0, BLOCK)[:8] + (3).to_bytes(4) + bytes(BLOCK - 20)
    device.write(0, body + xxh3_64_digest(body))
    before = dict(device.blocks)
    with pytest.raises(NotAStore, match=r"in format 3.*upgrade fsgate"):
        await open_on(device)
    assert device.blocks == before


async def test_damaged_data_moves_to_lost_and_found_which_only_administrators_may_enter(specimen):
    device = specimen.stopped
    device.flip(device.find(BIG[70_000:70_016]))
    async with await open_on(device) as store:
        admin = store.administrator()
        await admin.link("/alice/big", "/alice/also")
        async with await admin.open("/alice/big") as reader:
            assert await reader.read(0, 65536) == BIG[:65536]
            with pytest.raises(InUse):
                await store.check(repair=True)
        report = await store.check(repair=True)
        [entry] = [entry async for entry in admin.list("/lost+found")]
        assert report.problems == [] and entry.path in report.repairs[0]
        assert "bytes 65536 to 131071" in entry.header.properties["lost+found"]
        saved = await admin.read_file(entry.path)
        assert [n for n, (a, b) in enumerate(zip(saved, BIG, strict=True)) if a != b] == [70_000]
        for path in ("/alice/big", "/alice/also"):
            with pytest.raises(NotFound):
                await admin.stat(Ref(path, deleted=True))
        alice = await store.logon("alice", "shrdlu")
        assert await alice.rights("/lost+found") == Right.NONE
        with pytest.raises(AccessDenied):
            await alice.open(entry.path)
        assert store.usage(alice.account).files == len(FILES) + 1


async def test_a_block_that_cannot_be_read_becomes_a_hole(specimen):
    device, sound_read = specimen.stopped, specimen.stopped.read
    bad = device.find(BIG[BLOCK:][:16])

    def read(offset, length):
        if offset <= bad < offset + length:
            raise OSError("a bad sector")
        return sound_read(offset, length)

    device.read = read
    async with await open_on(device) as store:
        assert (await store.check(repair=True)).problems == []
        [saved] = (await contents(store, "/lost+found")).values()
    assert saved == BIG[:BLOCK] + bytes(BLOCK) + BIG[2 * BLOCK :]


@pytest.mark.parametrize("left", ["stopped", "killed"])
async def test_whichever_leaf_is_wiped_the_data_that_it_did_not_locate_is_saved(specimen, left):
    for page in specimen.pages[1:]:
        gone = {
            int.from_bytes(value[:8])
            for key, value in page.records
            if key[:1] + key[9:10] == b"F\1"
        }
        found = await repaired(wipe(getattr(specimen, left).copy(), page))
        assert all(FILES[path] == data for path, data in found.items() if path in FILES)
        for path, data in FILES.items():
            if not gone & {run.start for run in specimen.runs[path]}:
                assert any(saved.startswith(data) for saved in found.values())


async def test_a_store_that_has_lost_its_accounts_is_read_only_until_repaired(specimen):
    async with await open_on(wipe(specimen.stopped, specimen.pages[1])) as store:
        assert "accounts" in store.read_only
        assert (await store.check(repair=True)).problems == []
        newcomer = await store.accounts.add("newcomer")
        assert store.usage(newcomer).files == 1


@pytest.mark.parametrize("part", ["page", "small file"])
async def test_what_a_running_store_still_has_in_memory_is_written_back(specimen, part):
    async with await open_on(device := specimen.stopped) as store:
        assert await contents(store) == FILES
        path = max(FILES)
        await put(store, path, FILES[path])
        page = list(sound_pages(store._volume.disks, store._volume.root.tree))[2]
        [run] = await store.administrator().extents(path) if part == "small file" else [page.run]
        assert await store.administrator().read_file(path) == FILES[path]
        device.write(run.start * BLOCK, bytes(BLOCK))
        assert (await store.check()).problems
        report = await store.check(repair=True)
        assert (report.problems, report.damaged) == ([], [])
    async with await open_on(device) as store:
        assert await contents(store) == FILES and (await store.check()).problems == []


async def test_accounts_that_are_lost_under_a_running_store_keep_their_passwords(specimen):
    async with await open_on(device := specimen.stopped) as store:
        store._volume.tree.empty_cache()
        wipe(device, specimen.pages[1])
        assert (await store.check(repair=True)).problems == []
    async with await open_on(device) as store:
        assert (await store.logon("alice", "shrdlu")).account.home == "/alice"


async def test_the_leaves_under_a_wiped_branch_are_found_again(specimen):
    top = specimen.pages[0]
    assert await repaired(wipe(specimen.stopped.copy(), top)) == FILES
    assert await repaired(wipe(specimen.killed.copy(), top, 0, 16)) == FILES
    assert await repaired(wipe(specimen.killed.copy(), top)) == FILES


async def test_a_stored_image_is_not_mistaken_for_leaves(specimen):
    image = b"".join(block for _, block in sorted(specimen.stopped.blocks.items()))
    files = {f"/alice/{'other ' * 40}{n}": b"" for n in range(20)} | {"/alice/store.img": image}
    outer = await Specimen.make(files)
    assert await repaired(wipe(outer.stopped, outer.pages[0])) == files


async def test_a_device_that_cannot_be_read_is_not_repaired_into_an_empty_store(specimen):
    async with await open_on(device := specimen.stopped) as store:
        device.broken, before = {"read"}, dict(device.blocks)
        with pytest.raises(DeviceError):
            await store.check(repair=True)
    assert device.blocks == before


async def test_one_failed_read_during_a_repair_loses_no_file(specimen):
    specimen.stopped.flip(specimen.stopped.find(BIG[:16]))
    expected = await repaired(counted := specimen.stopped.copy())
    for nth in range(1, counted.calls["read"], 7):
        async with await open_on(device := specimen.stopped.copy()) as store:
            device.fail("read", nth)
            with suppress(DeviceError):
                await store.check(repair=True)
        async with await open_on(device.copy()) as store:
            assert (await store.check(repair=True)).problems == []
            assert await contents(store) == expected
