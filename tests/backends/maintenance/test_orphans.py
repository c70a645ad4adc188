"""A branch is wiped after a crash, when free space is full of earlier versions of its leaves."""

import asyncio
from random import Random

import pytest

from backends import Attributes, Kind, Ref
from backends.maintenance.salvage.orphans import BranchSearch
from backends.volume.page import BLOCK
from backends.volume.tree.walk import sound_pages
from tests.backends.faults.workload import Client, entries, fingerprint, open_on, put
from tests.faulty import FaultyDevice

pytestmark = pytest.mark.usefixtures("no_threads")

LONG = "long " * 45


async def data_in(store):
    admin = store.administrator()
    files = [e async for e in entries(admin, "/") if e.header.kind is Kind.FILE]
    return {await admin.read_file(entry.ref) for entry in files}


def wiped(device, page):
    (device := device.copy()).write(page.run.start * BLOCK, bytes(BLOCK))
    return device


def branches(store):
    volume = store._volume
    return [page for page in sound_pages(volume.disks, volume.root.tree) if not page.node.leaf]


@pytest.fixture(params=["proved", "guessed"])
def proved(request, monkeypatch):
    if request.param == "guessed":
        monkeypatch.setattr(BranchSearch, "exact_page", lambda *_: None)
    return request.param == "proved"


async def test_whichever_branch_it_is_every_file_is_back_in_its_place(proved):
    files = {f"/{LONG}{n:03}": b"%d" % n for n in range(300)}
    async with await open_on(device := FaultyDevice.formatted(4 * 2**20)) as store:
        for n in range(0, len(files), 20):
            await asyncio.gather(*(put(store, *file) for file in list(files.items())[n:][:20]))
        killed, pages = device.copy(), branches(store)
    assert len(pages) > 2
    for page in pages:
        async with await open_on(wiped(killed, page)) as store:
            report = await store.check(repair=True)
            assert report.problems == [] and ("recovered exactly" in report.repairs[0]) == proved
            for path, data in files.items():
                assert await store.administrator().read_file(path) == data


@pytest.mark.parametrize("seed", range(4))
async def test_after_all_kinds_of_change_no_data_is_lost(seed, proved):
    clients = [Client(name, Random(f"{seed}{name}")) for name in "xyz"]
    async with await open_on(device := FaultyDevice.formatted(4 * 2**20)) as store:
        await asyncio.gather(*(client.work(store, 30) for client in clients))
        await put(store, "/last", b"acknowledged")
        killed, [top, *_], data = device.copy(), branches(store), await data_in(store)
    async with await open_on(wiped(killed, top)) as store:
        assert (await store.check(repair=True)).problems == []
        assert await data_in(store) >= data
        for client in clients if proved else ():
            assert await fingerprint(store, client.name) == client.states[-1]


async def test_a_guess_is_called_one_and_names_the_files_in_doubt(monkeypatch):
    monkeypatch.setattr(BranchSearch, "exact_page", lambda *_: None)
    async with await open_on(device := FaultyDevice.formatted(4 * 2**20)) as store:
        await asyncio.gather(*(put(store, f"/{LONG}{n}", b"") for n in range(20)))
        await put(store, "/changed", b"data")
        await store.administrator().set_attributes("/changed", Attributes(author="alice"))
        killed, [top] = device.copy(), branches(store)
    async with await open_on(wiped(killed, top)) as store:
        repairs = (await store.check(repair=True)).repairs
    assert "the likeliest taken" in repairs[0]
    assert any(line.startswith("/changed was found in more than one state") for line in repairs)


def is_marked(report, entry):
    named = entry.path in report.damaged
    assert named == any(line.startswith(f"{entry.path} ") for line in report.repairs)
    return named and "may be older" in entry.header.properties.get("lost+found", "")


async def rewritten_since_a_snapshot(device):
    """Return the top page as the snapshot has it, the pages now, and the device as if killed."""
    paths = [f"/file-{n:03}" for n in range(60)]
    async with await open_on(device) as store:
        admin, volume = store.administrator(), store._volume
        await admin.write_files([(path, b"old", None) for path in paths])
        await store.snapshots.take("monday")
        old = device.read(branches(store)[0].run.start * BLOCK, BLOCK)
        for path in paths:
            async with await admin.modify(path) as writer:
                await writer.write_at(0, b"NEW")
        return old, list(sound_pages(volume.disks, volume.root.tree)), device.copy()


@pytest.mark.parametrize("fault", ["a second lost page", "a dropped write"])
async def test_every_file_that_goes_back_to_older_content_is_named_and_marked(fault, monkeypatch):
    monkeypatch.setattr("backends.maintenance.salvage.orphans._GUESSES", 100)
    device = FaultyDevice.formatted(2**22)
    old_top, pages, killed = await rewritten_since_a_snapshot(device)
    if fault == "a dropped write":
        device.write(pages[0].run.start * BLOCK, old_top)
    else:
        leaf = [page for page in pages if page.low[:1] == b"F"][1]
        device = wiped(wiped(killed, pages[0]), leaf)
    async with await open_on(device) as store:
        report, admin = await store.check(repair=True), store.administrator()
        files = [entry async for entry in admin.list("/") if entry.name.startswith("file-")]
        old = [entry for entry in files if await admin.read_file(entry.ref) == b"old"]
        assert old and all(is_marked(report, entry) for entry in old)
        assert report.problems == []


async def test_leaves_that_are_known_to_be_in_use_are_no_guess():
    _, pages, _ = await rewritten_since_a_snapshot(device := FaultyDevice.formatted(2**22))
    async with await open_on(wiped(device, pages[0])) as store:
        report = await store.check(repair=True)
        assert not any("older" in line for line in report.repairs)
        assert not [e async for e in store.administrator().list("/") if e.header.properties]


async def test_a_version_that_is_left_as_the_newest_by_a_lost_leaf_is_marked():
    async with await open_on(device := FaultyDevice.formatted(2**22)) as store:
        for n in range(1, 30):
            await put(store, Ref(f"/{LONG}.", n), b"%d" % n)
        pages = list(sound_pages(store._volume.disks, store._volume.root.tree))
    async with await open_on(wiped(device, pages[1])) as store:
        report, admin = await store.check(repair=True), store.administrator()
        entry = await admin.stat(f"/{LONG}.")
        assert entry.version < 29 and is_marked(report, entry)


async def test_a_restored_file_does_not_lose_its_data_to_its_earlier_self(proved):
    files = {f"/d/{n}": Random(n).randbytes(5000) for n in range(40)}
    async with await open_on(device := FaultyDevice.formatted(4 * 2**20)) as store:
        admin = store.administrator()
        await admin.mkdir("/d")
        await asyncio.gather(*(put(store, *file) for file in files.items()))
        await store.snapshots.take("before")
        await asyncio.gather(*map(admin.remove, files))
        await store.snapshots.restore("before", "/d")
        for name in store.snapshots.names:
            await store.snapshots.remove(name)
        killed, [top, *_] = device.copy(), branches(store)
    async with await open_on(wiped(killed, top)) as store:
        assert (await store.check(repair=True)).problems == []
        assert await data_in(store) == set(files.values())
