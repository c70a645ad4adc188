"""Records that pass their checksums and contradict each other, as a bug would leave them."""

import asyncio
import sqlite3
import threading
from dataclasses import replace
from random import Random

import pytest

from backends import Kind, Ref
from backends.catalog import keys, records
from backends.errors import DeviceError
from backends.maintenance import fsck_db
from backends.volume.space.runs import Run
from tests.backends.faults.workload import Client, contents, open_on, put
from tests.conftest import eventually
from tests.faulty import FaultyDevice

FILES = {"/alice/one": b"1" * 5000, "/alice/sub/two": b"2" * 5000}


class Corrupter:
    """Each method spoils the tree in one way, and returns what `check` must say."""

    def __init__(self, store):
        self.catalog, self.tree, self.blocks = (
            store._catalog,
            store._volume.tree,
            store._volume.blocks,
        )
        self.home = self.catalog.newest(keys.ROOT, b"alice")
        self.one, self.sub = (self.catalog.newest(self.home.file, n) for n in (b"one", b"sub"))
        self.two = self.catalog.newest(self.sub.file, b"two")

    def _alter(self, file, **changes):
        header = replace(self.catalog.header(file), **changes)
        self.catalog.put_long(keys.header(file), records.encode_header(header))

    def miscount_references(self):
        self._alter(self.one.file, references=2)
        return "/alice/one has 1 names, and a reference count of 2"

    def miscount_quota(self):
        owner = self.catalog.header(self.one.file).owner
        self.tree.put(keys.usage(owner, "A"), records.USAGE.pack(1, 0, 1))
        return "against quota is wrong"

    def drop_from_creation_order(self):
        self.tree.delete(keys.order(self.home.file) + keys.number(self.one.serial))
        return "creation order is wrong"

    def leak_blocks(self):
        self.blocks.free.allocate(3)
        return "3 blocks are neither in use nor free"

    def free_a_used_block(self):
        self.blocks.retire(2**60, [Run(self.catalog.extents(self.one.file)[0].start, 1)])
        return "1 blocks are counted twice"

    def drop_an_entry(self):
        self.catalog.remove_slot(self.one)
        return "-one is in no directory"

    def drop_a_header(self):
        self.catalog.put_long(keys.header(self.one.file), None)
        return "/alice/one has lost its attributes"

    def drop_a_directorys_header(self):
        self.catalog.put_long(keys.header(self.sub.file), None)
        return "The directory /alice/sub has lost its attributes"

    def put_a_directory_inside_itself(self):
        self.catalog.remove_slot(self.sub)
        self.catalog.put_slot(self.sub._replace(directory=self.sub.file))
        return "is in no directory that can be reached"

    def name_a_directory_twice(self):
        self.catalog.put_slot(
            self.catalog.new_slot(keys.ROOT, "again", 1, self.catalog.header(self.sub.file))
        )
        return "more than one name"

    def list_as_the_wrong_kind(self):
        self.catalog.put_slot(self.one._replace(kind=Kind.LINK))
        return "/alice/one is listed as the wrong kind"

    def name_nothing(self):
        serial = self.catalog.new_id()
        ghost = self.one._replace(folded=b"x", name="x", file=serial, serial=serial, named=serial)
        self.catalog.put_slot(ghost)
        return "/alice/x names nothing"

    def share_blocks(self):
        id = self.catalog.new_id()
        twin = replace(self.catalog.header(self.one.file), id=id, content=id)
        self.catalog.put_long(keys.header(id), records.encode_header(twin))
        self.catalog.put_slot(self.catalog.new_slot(self.home.file, "twin", 1, twin))
        self.catalog.add_extents(id, self.catalog.extents(self.one.file))
        return "2 blocks are counted twice"

    def miscount_the_runs_of_one_extent(self):
        self._alter(self.one.file, extents=2)
        return "/alice/one is damaged: some of its extents are lost"

    def overlap_extents(self):
        [extent] = self.catalog.extents(self.one.file)
        self.catalog.add_extents(self.one.file, [extent._replace(first=1)])
        return "/alice/one is damaged: its extents overlap"

    def give_a_negative_serial(self):
        self.tree.put(self.one.key, self.one._replace(named=-1).encode())
        return "makes no sense"

    def give_an_enormous_serial(self):
        self.tree.put(self.one.key, self.one._replace(named=2**57).encode())
        return "makes no sense"

    def strand_an_alias(self):
        self.tree.put(keys.aliases_of(self.home.file, b"gone") + b"smfs", b"G")
        self.tree.put(keys.alias(self.home.file, b"smfs", "G"), b"gone")
        return "An alias has no file"

    def wind_back_the_numbers(self):
        self.catalog.volume.next_id = 3
        return "could be given out again"

    def drop_an_account(self):
        self.catalog.put_long(keys.account(self.catalog.header(self.home.file).owner), None)
        return "The account of alice is lost"

    def write_nonsense(self):
        self.tree.put(b"Zebra", b"")
        return "makes no sense"


@pytest.fixture
async def populated():
    async with await open_on(FaultyDevice.formatted()) as store:
        await store.accounts.add("alice")
        await store.administrator().mkdir("/alice/sub")
        for path, data in FILES.items():
            await put(store, path, data)
        yield store


@pytest.mark.parametrize(
    "corruption", [name for name in vars(Corrupter) if not name.startswith("_")]
)
async def test_each_kind_of_contradiction_is_named_and_repaired_with_no_data_lost(
    populated, corruption
):
    store = populated
    said = await store._volume.change(lambda: getattr(Corrupter(store), corruption)())
    assert any(said in problem for problem in (await store.check()).problems)
    report = await store.check(repair=True)
    assert report.problems == [] and report.repairs
    await put(store, "/alice/new", bytes(50_000))
    assert (await store.check()).problems == []
    saved = (await contents(store)).values()
    assert all(any(found.startswith(data) for found in saved) for data in FILES.values())


async def test_only_the_top_of_an_unreachable_tree_is_named_and_moved(populated):
    def drop_the_home():
        corrupter = Corrupter(populated)
        corrupter.catalog.remove_slot(corrupter.home)

    await populated._volume.change(drop_the_home)
    [problem] = (await populated.check()).problems
    assert problem.endswith("-alice is in no directory that can be reached.")
    assert (await populated.check(repair=True)).problems == []
    top = problem.split()[0]
    moved = {path.replace("/alice", f"/lost+found/{top}"): data for path, data in FILES.items()}
    assert await contents(populated) == moved


@pytest.mark.parametrize("fault", ["cut short", "under another key"])
@pytest.mark.parametrize("kind", [keys.SLOTS, keys.FILES])
async def test_a_bad_record_anywhere_in_a_batch_is_dropped_alone(
    populated, monkeypatch, kind, fault
):
    def loaded(found):
        with fsck_db.FsckDb.empty(1000) as db:
            db.load(found)
            return len(db.invalid_keys), list(db.encode())

    monkeypatch.setattr(fsck_db, "_BATCH", 3)
    volume = populated._volume
    sound = await volume.run(lambda: list(volume.tree.with_prefix(kind)))
    assert len(sound) > 3
    for at, (key, value) in enumerate(sound):
        before, after = sound[:at], sound[at + 1 :]
        bad = (key, value[:9]) if fault == "cut short" else (key[:10] + b"\0" + key[10:], value)
        assert loaded([*before, bad, *after]) == (1, loaded(before + after)[1])


async def test_a_file_called_lost_and_found_is_kept(populated):
    await put(populated, Ref("/lost+found", 2), b"mine")
    await populated._volume.change(lambda: Corrupter(populated).drop_an_entry())
    assert (await populated.check(repair=True)).problems == []
    assert list((await contents(populated, "/lost+found.2")).values()) == [FILES["/alice/one"]]
    assert await populated.administrator().read_file("/lost+found") == b"mine"


async def test_a_sound_store_is_counted_and_left_alone(populated):
    commits = populated.commits
    report = await populated.check(repair=True)
    assert (report.problems, report.damaged, report.repairs) == ([], [], [])
    assert (report.files, report.directories, report.bytes) == (2, 3, 10_000)
    assert populated.commits == commits


async def test_a_check_beside_busy_clients_finds_nothing(populated):
    work = asyncio.gather(*(Client(name, Random(name)).work(populated, 30) for name in "xyz"))
    while not work.done():
        assert (await populated.check()).problems == []
    await work


async def test_closing_the_store_stops_a_check():
    store = await open_on(device := FaultyDevice.formatted())
    with device.stalled("read"):
        checking = asyncio.create_task(store.check())
        await asyncio.to_thread(device.waiting.wait)
        closing = asyncio.create_task(store.close())
        await eventually(lambda: store._volume.closing)
    with pytest.raises(DeviceError, match="closed"):
        await checking
    await closing


async def test_a_check_that_runs_out_of_temporary_space_stops_reading(store, admin, monkeypatch):
    def full(self, found):
        for _ in found:
            raise sqlite3.OperationalError("database or disk is full")

    await admin.write_file("/long", bytes(3 * 2**20))
    with monkeypatch.context() as patch, pytest.raises(DeviceError, match="TMPDIR") as failure:
        patch.setattr("backends.maintenance.fsck_db.FsckDb.load", full)
        await store.check()
    readers = [each for each in threading.enumerate() if each.name.startswith("store-scan")]
    assert readers == [], failure.value
