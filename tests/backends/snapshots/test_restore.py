"""Putting files back from a snapshot."""

import asyncio
from random import Random

import pytest

from backends import Attributes, Flag, IfExists, Kind, Order, Ref, Removal
from backends.errors import (
    DeleteProtected,
    InUse,
    NotFound,
    QuotaExceeded,
    StoreFull,
    TooManyVersions,
    WrongKind,
)
from backends.maintenance.snapshots import read_check, restore, restore_entry
from tests.backends.faults import specimen
from tests.backends.faults.workload import Client, contents, entries, open_on, put
from tests.backends.snapshots.conftest import MIB, picture, picture_of, remove_tree
from tests.faulty import FaultyDevice

FILES_1983 = specimen.FILES_1983


async def test_a_removed_tree_comes_back_with_every_version_attribute_link_and_alias(tmp_path):
    async def everything():
        order = [entry.name async for entry in admin.list("/alice", Order.OLDEST_FIRST)]
        dates = [(await admin.stat(path)).header.modified for path in ("/alice", "/alice/Sub")]
        names = [(await admin.stat(f"/alice/{specimen.LONG_NAME}")).header.references]
        usage = store.usage(store.accounts.get("alice"))
        return await picture(store), await admin.aliases("/alice"), order, dates, names, usage

    await specimen.make(tmp_path / "store.img")
    async with await specimen.Store.open(specimen.options(tmp_path / "store.img")) as store:
        admin = store.administrator()
        before = await everything()
        await store.snapshots.take("then")
        await remove_tree(admin, "/alice")
        done = await store.snapshots.restore("then", "/ALICE")
        assert (done.restored, done.kept_in, done.skipped) == (15, (), ())
        assert (done.files, done.folders) == (
            sum(p.startswith("/alice/") for p in before[0]) - 1,
            2,
        )
        after = await everything()
        assert after[:2] + after[3:] == before[:2] + before[3:]
        assert [n for n in after[2] if len(n) < 200] == [n for n in before[2] if len(n) < 200]
        assert await store.snapshots.diff("then") == []
        again = await store.snapshots.restore("then", "/")
        assert (again.restored, store.snapshots.names) == (0, ["then"])
        await store.snapshots.remove("then")
        await put(store, "/flood", bytes(store.space("A").free - 30_000))
        await admin.remove("/flood")
        assert (await picture(store), (await store.check()).problems) == (before[0], [])


@pytest.mark.parametrize("seed", [0, 1, 2, 131])
async def test_after_any_changes_it_reads_as_then_and_nothing_is_lost(no_threads, seed):
    async with await open_on(FaultyDevice.formatted()) as store:
        client, admin = Client("x", Random(seed)), store.administrator()
        for round in range(3):
            for _ in range(40):
                await client.step(store)
            await store.snapshots.take(f"{round}")
            then = await contents(store)
            for _ in range(40):
                await client.step(store)
            await store.accounts.update("x", quota=None)
            while True:
                before = await picture(store)
                try:
                    done = await store.snapshots.restore(f"{round}", "/x")
                    break
                except WrongKind as error:
                    assert await picture(store) == before
                    await admin.rename(error.path, f"{error.path}{round}")
            after = await picture(store)
            assert then.items() <= (await contents(store)).items() and before.keys() <= after.keys()
            kept = await picture_of(store, done.kept_in[0]) if done.kept_in else after
            assert all(len(after[path]) >= len(versions) for path, versions in before.items())
            for path, versions in before.items():
                data = [version[-1] for version in after[path] + kept.get(path, [])]
                assert all(version[-1] in data for version in versions)
            assert (await store.snapshots.restore(f"{round}", "/x")).restored == 0
            assert (await store.check()).problems == []


async def test_undoing_a_deletion_needs_no_room_for_the_data(small):
    await (admin := small.administrator()).mkdir("/d")
    for n in range(35):
        await put(small, f"/d/{n}", Random(n).randbytes(100_000))
    before = await picture(small)
    await small.snapshots.take("then")
    await remove_tree(admin, "/d")
    await small.snapshots.restore("then", "/d")
    await small.snapshots.remove("then")
    assert await picture(small) == before


async def test_one_file_comes_back_with_the_directories_above_it_and_nothing_else(store, admin):
    await admin.mkdir("/a/b", Attributes(keep_versions=3), parents=True)
    for name in "fg":
        await put(store, f"/a/b/{name}", name.encode())
    await store.snapshots.take("then")
    await remove_tree(admin, "/a")
    assert (await store.snapshots.restore("then", "/a/b/f")).restored == 3
    assert await contents(store) == {"/a/b/f": b"f"}
    assert (await admin.stat("/a/b")).header.keep_versions == 3


async def test_a_selection_is_one_restore_however_its_paths_overlap(store, admin):
    await store.accounts.update("alice", quota=4 * 512)
    await admin.mkdir("/alice/d/e", parents=True)
    for path in (files := ["/alice/d/f", "/alice/d/e/g", "/alice/h", "/bob/i"]):
        await put(store, path, b"then")
    await store.snapshots.take("then")
    await remove_tree(admin, "/alice/d")
    for path in files[2:]:
        await put(store, path, b"since")
    done = await store.snapshots.restore("then", [*files, "/alice/d/e", "/ALICE/H"])
    assert (done.restored, len(done.kept_in)) == (6, 1)
    assert await contents(store) == dict.fromkeys(files, b"then")


async def test_later_versions_stay_and_the_old_one_is_the_newest_again(store, admin):
    await put(store, "/f", b"good")
    await store.snapshots.take("then")
    await admin.write_file("/f", b"bad", IfExists.NEW_VERSION)
    for restored in 1, 0:
        assert (await store.snapshots.restore("then", "/f")).restored == restored
    versions = await admin.versions("/f")
    assert [await admin.read_file(e.ref) for e in versions] == [b"good", b"bad", b"good"]


async def versions_of(admin, path):
    found = reversed(await admin.versions(path))
    return [(e.version, e.deleted, await admin.read_file(e.ref)) for e in found]


async def delete_and_write(admin):
    await admin.remove("/f")
    await admin.write_file("/F", b"new")


async def overwrite(admin):
    await admin.write_file("/f", b"new")


async def rename_an_older_file_onto_it(admin):
    await admin.rename("/other", "/f", overwrite=True)


@pytest.mark.parametrize("take_name", [delete_and_write, overwrite, rename_an_older_file_onto_it])
async def test_a_different_file_that_has_taken_the_name_stays(store, admin, take_name):
    await put(store, "/other", b"new")
    await put(store, "/f", b"old")
    await store.snapshots.take("then")
    await take_name(admin)
    for count in 1, 0:
        done = await store.snapshots.restore("then", "/f")
        assert (done.restored, done.files, done.displaced, done.removed) == (count, count, count, 0)
        assert await versions_of(admin, "/f") == [(1, False, b"new"), (2, False, b"old")]
    assert (await store.check()).problems == []


@pytest.mark.parametrize(
    ("removal", "expected"),
    [
        (Removal.NAME, [b"one", b"two", b"new", b"three"]),
        (Removal.VERSION, [b"new", b"one", b"two", b"three"]),
    ],
)
async def test_versions_come_back_in_order_around_a_newcomer(store, admin, removal, expected):
    for data in b"one", b"two", b"three":
        await admin.write_file("/f", data, IfExists.NEW_VERSION)
    await store.snapshots.take("then")
    for _ in range(1 if removal is Removal.NAME else 3):
        await admin.remove("/f", removal)
    await put(store, "/f", b"new")
    for restored, files in (3, 1), (0, 0):
        done = await store.snapshots.restore("then", "/f")
        assert (done.restored, done.files, done.unchanged) == (restored, files, 1 - files)
        assert await versions_of(admin, "/f") == [(n + 1, False, d) for n, d in enumerate(expected)]


@pytest.mark.parametrize("directory", [False, True])
async def test_a_newcomer_that_was_soft_deleted_stays_too(store, admin, directory):
    await (admin.mkdir("/f") if directory else put(store, "/f", b"old"))
    await store.snapshots.take("then")
    await admin.remove("/f")
    await put(store, "/f", b"new")
    await admin.remove("/f", Removal.SOFT)
    assert [(await store.snapshots.restore("then", "/f")).restored for _ in range(2)] == [1, 0]
    restored, newcomer = await admin.versions("/f")
    assert (restored.header.kind is Kind.DIRECTORY, restored.deleted) == (directory, False)
    assert (newcomer.deleted, await admin.read_file(newcomer.ref)) == (True, b"new")


@pytest.mark.parametrize("dates", [(1, 2), (1, 1), (1, 1, 1)])
async def test_versions_with_the_same_bytes_each_come_back_once(store, admin, dates):
    for date in dates:
        attributes = Attributes(created=date, modified=date, accessed=date)
        await admin.write_file("/f", b"same", IfExists.NEW_VERSION, attributes)
    await store.snapshots.take("then")
    for _ in dates:
        await admin.remove("/f", Removal.VERSION)
    await put(store, "/f", b"new")
    for restored in len(dates), 0:
        assert (await store.snapshots.restore("then", "/f")).restored == restored
        *copies, newcomer = await admin.versions("/f")
        assert await admin.read_file(newcomer.ref) == b"new"
        assert tuple(each.header.modified for each in reversed(copies)) == dates


async def test_a_refusal_for_quota_says_that_newer_files_stay(store, alice):
    await store.accounts.update("alice", quota=1024)
    await alice.write_file("/alice/f", b"old")
    await store.snapshots.take("then")
    await alice.write_file("/alice/f", b"new")
    await alice.write_file("/alice/g", b"new")
    with pytest.raises(QuotaExceeded, match="unless the restore is exact"):
        await store.snapshots.restore("then", "/alice/f", alice)
    await store.snapshots.restore("then", "/alice/f", alice, exact=True)
    assert await versions_of(alice, "/alice/f") == [(1, False, b"old")]


async def test_a_file_rewritten_with_the_same_bytes_is_compared_once(store, monkeypatch):
    await put(store, "/f", bytes(MIB))
    await store.snapshots.take("then")
    await put(store, "/f", bytes(MIB))
    compared, same_data = [], restore_entry.same_data
    monkeypatch.setattr(
        restore_entry, "same_data", lambda *two: compared.append(1) or same_data(*two)
    )
    await store.snapshots.restore("then", "/f")
    for_one, compared[:] = len(compared), []
    monkeypatch.setattr(read_check, "_BATCH_BLOCKS", 1)
    async with await store.administrator().create("/f") as writer:
        for _ in range(16):  # Each becomes an extent of its own, and so a batch.
            await writer.write(bytes(MIB // 16))
            await writer.flush()
            await put(store, f"/between{writer.size}", b"x")
    assert len(await store.administrator().extents("/f")) > 8
    await store.snapshots.restore("then", "/f")
    assert len(compared) == for_one


async def test_a_restore_can_itself_be_undone(store, admin):
    await put(store, "/f", b"first")
    await store.snapshots.take("then")
    async with await admin.open("/f") as first:
        await put(store, "/f", b"second")
        [kept_in] = (await store.snapshots.restore("then", "/f")).kept_in
        assert await admin.read_file("/f") == await first.read() == b"first"
    await store.snapshots.restore(kept_in, "/f")
    assert await admin.read_file("/f") == b"second"


async def test_what_is_written_during_a_restore_is_kept_before_it_is_replaced(store, monkeypatch):
    await store.administrator().mkdir("/d")
    for data in b"then", b"since":
        for name in "ab":
            await put(store, f"/d/{name}", data)
        if data == b"then":
            await store.snapshots.take("then")
    gather, meanwhile = restore._RealRun._get_extents, [("/d/a", b"late"), ("/d/b", b"later")]

    async def interrupted(*args):
        while meanwhile:
            await put(store, *meanwhile.pop())
        async for extent in gather(*args):
            yield extent

    monkeypatch.setattr(restore._RealRun, "_get_extents", interrupted)
    done = await store.snapshots.restore("then", "/d", exact=True)
    kept = [await picture_of(store, name, "/d") for name in done.kept_in]
    assert [[versions[0][-1] for versions in each.values()] for each in kept] == [
        [b"since", b"since"],
        [b"late", b"later"],
    ]
    assert set((await contents(store)).values()) == {b"then"}


async def test_an_alias_is_not_taken_from_a_file_that_has_come_since(store, admin):
    entry = await put(store, "/quarterly-report.txt", b"old")
    alias = await admin.shown_name(entry, FILES_1983)
    await store.snapshots.take("then")
    await admin.remove(entry.path)
    newcomer = await put(store, f"/{await admin.real_name('/', alias, FILES_1983)}", b"new")
    await store.snapshots.restore("then", entry.path)
    assert await admin.real_name("/", alias, FILES_1983) == newcomer.name
    assert await admin.shown_name(await admin.stat(entry.path), FILES_1983) != alias


async def protect(store, admin):
    await store.snapshots.restore("then", "/d/z")
    async with await admin.modify("/d/z", attributes=Attributes(flags=Flag.DONT_DELETE)) as writer:
        await writer.truncate(1)


async def hold_open(store, admin):
    await admin.create("/d/z")


async def make_a_directory(store, admin):
    await admin.mkdir("/d/z")


async def lower_the_quota(store, admin):
    await store.accounts.update("d", quota=MIB)


async def use_the_room(store, admin):
    await store.snapshots.restore("then", "/d/z")
    await admin.rename("/d/z", "/elsewhere")
    await put(store, "/more", bytes(500_000))


async def add_versions(store, admin):
    for version in range(2, 257):
        await admin.write_file(Ref("/d/z", version), b"")


@pytest.mark.parametrize(
    ("obstacle", "error"),
    [
        (protect, DeleteProtected),
        (hold_open, InUse),
        (make_a_directory, WrongKind),
        (lower_the_quota, QuotaExceeded),
        (use_the_room, StoreFull),
        (add_versions, TooManyVersions),
    ],
)
async def test_one_that_would_be_refused_anywhere_changes_nothing(small, obstacle, error):
    admin = small.administrator()
    await small.accounts.add("d")
    await put(small, "/d/a", b"first")
    await put(small, "/d/z", bytes(1_200_000))
    await put(small, "/gone", bytes(1_200_000))
    await small.snapshots.take("then")
    for path in "/d/a", "/d/z", "/gone":
        await admin.remove(path)
    await obstacle(small, admin)
    before = await picture(small)
    with pytest.raises(error):
        await small.snapshots.restore("then", "/d")
    with pytest.raises(NotFound, match="/d/b is not in that snapshot"):
        await small.snapshots.restore("then", "/d/b")
    assert (await picture(small), small.snapshots.names) == (before, ["then"])


async def test_the_snapshot_being_restored_does_not_give_way_and_older_ones_do():
    policy = {"daily": 1}
    async with await open_on(FaultyDevice.formatted(4 * MIB), snapshots=policy) as store:
        admin = store.administrator()
        await put(store, "/junk", bytes(1_500_000))
        await put(store, "/f", data := Random(1).randbytes(1_500_000))
        await store.snapshots.take_automatic()
        await admin.remove("/junk")
        wanted = await store.snapshots.take_automatic()
        await admin.rename("/f", "/g")
        restoring, removing = await asyncio.gather(
            store.snapshots.restore(wanted.name, "/f"),
            store.snapshots.remove(wanted.name),
            return_exceptions=True,
        )
        assert restoring.restored == 1 and isinstance(removing, InUse)
        assert await contents(store) == {"/f": data, "/g": data}
        assert store.snapshots.names == [wanted.name]


@pytest.mark.parametrize("kind", ["redirector", "transient file"])
async def test_a_newcomer_that_cannot_be_a_version_is_left_and_reported(small, kind):
    admin = small.administrator()

    async def make(text):
        if kind == "redirector":
            return await admin.symlink("/n", text)
        writer = await admin.create("/n")
        await writer.write(text.encode())
        return await writer.abandon()

    await make("then")
    await put(small, "/other", b"other")
    await small.snapshots.take("then")
    for entry in [entry async for entry in entries(admin, "/")]:
        await admin.remove(entry.ref, Removal.VERSION)
    await make("newer")
    newcomer = await picture(small)
    done = await small.snapshots.restore("then", "/")
    assert done.skipped == (
        f"/n is now a different {kind}, which has been left. An exact restore would replace it.",
    )
    assert (done.files, done.unchanged, done.kept_in) == (1, 0, ())
    assert (await picture(small))["/n"] == newcomer["/n"]
    await small.snapshots.restore("then", "/", exact=True)
    assert await picture(small) == await picture_of(small, "then")


async def test_a_soft_deleted_link_that_has_taken_a_files_number_stays(small):
    admin = small.administrator()
    await put(small, "/n", b"then")
    await small.snapshots.take("then")
    await admin.remove("/n")
    await admin.symlink("/n", "newer")
    await admin.remove("/n", Removal.SOFT)
    await small.snapshots.restore("then", "/n")
    assert await admin.read_file("/n") == b"then"
    assert {each.header.target for each in await admin.versions("/n")} == {"", "newer"}


async def test_a_partition_that_is_no_longer_configured_is_named():
    device = FaultyDevice.formatted(4 * MIB)
    async with await open_on(device, partitions={"A": 50, "B": 50}) as store:
        await store.administrator().write_file("/f", b"then", attributes=Attributes(partition="B"))
        await store.snapshots.take("then")
        await store.administrator().remove("/f")
    async with await open_on(device) as store:
        with pytest.raises(StoreFull, match="The store has no partition B; add it"):
            await store.snapshots.restore("then", "/f")


async def test_a_damaged_file_is_reported_and_replaces_nothing():
    async with await open_on(device := FaultyDevice.formatted(), cache=0) as store:
        for name in "ab":
            await put(store, f"/{name}", f"{name} as it was".encode())
        await store.snapshots.take("then")
        for name in "ab":
            await put(store, f"/{name}", b"now")
        device.flip(device.find(b"a as it was"))
        done = await store.snapshots.restore("then", "/")
        assert done.skipped == ("/a is damaged in the snapshot.",)
        assert await contents(store) == {"/a": b"now", "/b": b"b as it was"}
        assert (await store.administrator().stat("/a")).header.kind is Kind.FILE


@pytest.mark.parametrize("how", [IfExists.SUPERSEDE, IfExists.NEW_VERSION])
async def test_a_copy_with_the_same_checksums_is_replaced_only_if_it_is_damaged(how):
    async with await open_on(device := FaultyDevice.formatted(4 * MIB), sync="1h") as store:
        admin, data = store.administrator(), b"then" * 20_000
        dated = Attributes(created=1, modified=1)
        await admin.write_file("/f", data, attributes=dated)
        await store.snapshots.take("then")
        for damaged in False, True:
            await admin.write_file("/f", data, how, dated)
            if damaged:
                await store._volume.flush()
                device.flip((await admin.extents("/f"))[0].start * 4096)
            assert (await store.snapshots.restore("then", "/f")).restored == damaged
            assert await admin.read_file("/f") == data
            assert store.health == ("damaged" if damaged else "ok")
