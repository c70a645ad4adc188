"""A full store still deletes, lists and administers, whatever else is going on."""

import asyncio
import threading
from contextlib import asynccontextmanager, suppress

import pytest

from backends import Access, Attributes, Flag, IfExists, Removal, Right
from backends.errors import BadValue, StoreFull
from backends.volume.mirror.disks import Disks
from backends.volume.root import FIRST_BLOCK
from backends.volume.space.allocator import blocks_for, reserve_of
from protocols.edinburgh.codec.names import FILES_1977, FILES_1983
from tests.backends.faults.workload import contents, open_on, put
from tests.conftest import eventually
from tests.faulty import FaultyDevice

MIB = 2**20
HEAVY = Attributes(properties={f"p{n}": "\x01" * 4000 for n in range(8)})


@pytest.fixture(params=["always", "1h"])
async def store(request):
    async with await open_on(FaultyDevice.formatted(4 * MIB), sync=request.param) as store:
        await store.accounts.add("alice")
        yield store
        assert store.read_only is None
        assert (await store.check()).problems == []


async def fill(store):
    """With data, and then with names and attributes, until not one more page can be had."""
    admin = store.administrator()
    count = len([entry async for entry in admin.list("/", prefix="fill")])
    light = Attributes(properties={"p": "v" * 900})
    for data, attributes in (bytes(65536), None), (b"x", None), (b"", HEAVY), (b"", light):
        with suppress(StoreFull):
            while True:
                await admin.write_file(f"/fill{count}", data, attributes=attributes)
                count += 1


async def test_a_file_of_many_extents_is_deleted_or_cut_short_with_a_few_pages():
    async with await open_on(FaultyDevice.formatted(512 * MIB), sync="1h") as store:
        admin, tree = store.administrator(), store._volume.tree
        for name in "ab":
            async with await admin.create(f"/{name}") as writer:
                for n in range(2000):
                    await writer.write_at(n * 2**17, b"x")
        await store.check()
        async with await admin.modify("/a") as writer:
            await writer.truncate(2**16)
        await admin.remove("/b")
        assert tree.dirty < 10 and len(tree.replaced) > 40
        assert (await store.check()).problems == []


async def test_a_refused_change_leaves_nothing_for_a_commit_to_write(store, admin):
    for n in range(20):
        await put(store, f"/{n}", b"")
    await fill(store)
    await admin.remove("/0")
    for n in range(1, 20):
        with pytest.raises(StoreFull):
            await admin.set_attributes(f"/{n}", HEAVY)
    await admin.remove("/1")
    assert store.read_only is None and await admin.versions("/0") == []


async def test_whatever_is_large_in_the_tree_is_deleted(store, admin, alice):
    name = "/" + "n" * 255
    await admin.write_file("/heavy", b"", attributes=HEAVY)
    await admin.link("/heavy", "/heavy too")
    await admin.write_file("/kept", b"", attributes=Attributes(flags=Flag.DONT_DELETE))
    for n in range(255):
        await admin.write_file(name, b"", IfExists.NEW_VERSION)
        await alice.write_file(f"/alice/{n:0255}", b"", attributes=Attributes(flags=Flag.TEMPORARY))
    for delete in (
        lambda: admin.remove("/heavy"),
        lambda: admin.set_attributes("/kept", Attributes(flags=Flag.NONE)),
        lambda: admin.set_attributes("/kept", Attributes(access=Access(world=Right.READ))),
        lambda: admin.remove("/kept", Removal.SOFT),
        lambda: admin.remove(name),
        lambda: admin.remove("/heavy too"),
        lambda: admin.expunge("/"),
        alice.drop_temporaries,
    ):
        await fill(store)
        await delete()
    assert await admin.versions(name) == [] and store.usage(alice.account).files == 1


async def test_many_deletions_at_once_take_turns(store, admin):
    await asyncio.gather(*(put(store, f"/{n:0200}", b"") for n in range(600)))
    await fill(store)
    await asyncio.gather(*(admin.remove(f"/{n:0200}") for n in range(0, 600, 3)))


async def test_accounts_and_settings_are_changed(store):
    await fill(store)
    await store.accounts.update("alice", enabled=False)
    await store.accounts.set_password("alice", "shrdlu")
    await store.accounts.add("bob")
    await store.accounts.add_group("staff")
    await store.set_setting("key", bytes(3000))
    await store.accounts.remove("alice")
    await store.administrator().remove("/fill0")


async def test_aliases_are_given_out_and_are_stored_once_there_is_room():
    device, names = FaultyDevice.formatted(4 * MIB), [f"{'long ' * 40}{n}" for n in range(300)]

    async def shown(admin):
        entries = [entry async for entry in admin.list("/d")]
        worlds = FILES_1983, FILES_1977
        return {e.name: [await admin.shown_name(e, world) for world in worlds] for e in entries}

    async with await open_on(device) as store:
        await (admin := store.administrator()).mkdir("/d")
        await asyncio.gather(*(put(store, f"/d/{name}", b"") for name in names))
        await fill(store)
        aliases = await shown(admin)
        assert len({alias for alias, _ in aliases.values()}) == 300
        for name in names[0], names[-2]:
            assert await admin.real_name("/d", aliases[name][0], FILES_1983) == name
            await admin.remove(f"/d/{name}")
            assert await admin.real_name("/d", aliases.pop(name)[0], FILES_1983) != name
        assert await shown(admin) == aliases
        for n in range(20):
            await admin.remove(f"/fill{n}")
        await put(store, "/room", bytes(200_000))
    async with await open_on(device) as store:
        assert await shown(store.administrator()) == aliases
        assert (await store.check()).problems == []


@asynccontextmanager
async def slowly(job, monkeypatch):
    """The job is held up at its first read of a whole window, until the context ends."""
    started, go = threading.Event(), threading.Event()

    def held_up(read):
        def reading(disks, block, count, *args, **options):
            if count >= 16:
                started.set()
                go.wait()
            return read(disks, block, count, *args, **options)

        return reading

    for name in "read", "read_if_sound":
        monkeypatch.setattr(Disks, name, held_up(getattr(Disks, name)))
    task = asyncio.create_task(job)
    try:
        await eventually(started.is_set)
        yield task
    finally:
        go.set()


@pytest.mark.parametrize("job", ["check", "backup"])
async def test_a_slow_job_keeps_only_the_blocks_of_its_own_root(store, job, tmp_path, monkeypatch):
    for n in range(40):
        await put(store, f"/{n}", bytes([n]) * 65536)
    before = await contents(store)
    work = store.check() if job == "check" else store.backup(tmp_path / "backup.img")
    async with slowly(work, monkeypatch) as task:
        for n in range(40):
            await store.administrator().remove(f"/{n}")
        for _ in range(300):
            await put(store, "/status", bytes(20_000))
        with pytest.raises(StoreFull, match="until a check or a backup has finished"):
            await put(store, "/large", bytes(2 * MIB))
    if job == "check":
        assert ((await task).problems, (await task).files) == ([], len(before))
    await task
    await put(store, "/large", bytes(2 * MIB))


@pytest.mark.parametrize("job", ["check", "backup"])
async def test_deletions_outlast_a_slow_job_on_a_full_store(store, job, tmp_path, monkeypatch):
    admin, names = store.administrator(), [f"/{n:0200}" for n in range(600)]
    await asyncio.gather(*(put(store, name, b"") for name in names))
    await fill(store)

    async def delete():
        for name in names[::3]:
            await admin.remove(name)

    work = store.check() if job == "check" else store.backup(tmp_path / "backup.img")
    async with slowly(work, monkeypatch) as task:
        deleting = asyncio.create_task(delete())
        # A check gives way, and starts again. A backup must not, so they wait for it.
        await asyncio.wait([deleting], timeout=None if job == "check" else 0.3)
    await deleting
    assert job == "backup" or (await task).problems == []
    await task


@pytest.mark.parametrize("used", [0, 3000, 3100, 10**6, 10**9])
def test_the_size_that_will_do_is_the_least_with_the_whole_margin(used):
    def spare(size):
        return size - FIRST_BLOCK - used - reserve_of(size) * 3 // 2

    assert spare(blocks_for(used)) >= 0 > spare(blocks_for(used) - 1)


async def test_blocks_are_not_reused_under_the_last_read_of_a_reader_that_has_left(monkeypatch):
    async with await open_on(device := FaultyDevice.formatted(4 * MIB)) as store:
        await put(store, "/f", b"then" * (MIB // 2))
        reader = await store.administrator().open("/f")
        await store.administrator().remove("/f")
        await store._volume.settle()
        monkeypatch.setattr(device, "read_now", lambda *_: None)
        with device.stalled("read"):
            reading = asyncio.create_task(reader.read())
            await eventually(device.waiting.is_set)
            await reader.abort()
            writing = asyncio.create_task(put(store, "/g", bytes(2 * MIB)))
            for _ in range(20):
                await store._volume.commit()
        with pytest.raises(BadValue, match="has been closed"):
            await reading
        await writing
        assert store.health == "ok"
