"""Making a tree exactly as a snapshot has it."""

from random import Random

import pytest

from backends import Access, Attributes, Flag, IfExists, Removal, Right
from backends.errors import AccessDenied, DeleteProtected, InUse, NotEmpty, NotFound
from backends.maintenance.snapshots import restore
from tests.backends.faults.workload import Client, contents, open_on, put
from tests.backends.snapshots.conftest import picture, picture_of
from tests.faulty import FaultyDevice


async def exactly(store, name, path, session=None):
    return await store.snapshots.restore(name, path, session, exact=True)


@pytest.mark.parametrize("seed", range(4))
async def test_after_any_changes_it_is_as_then_and_can_be_undone(no_threads, seed):
    async with await open_on(FaultyDevice.formatted()) as store:
        client = Client("x", Random(seed))
        for _ in range(40):
            await client.step(store)
        await store.snapshots.take("then")
        then = await picture(store)
        for _ in range(40):
            await client.step(store)
        await store.accounts.update("x", quota=None)
        later = await picture(store)
        [kept_in] = (await exactly(store, "then", "/x")).kept_in
        assert await picture(store) == then
        again = await exactly(store, "then", "/")
        assert (again.restored, again.removed, again.kept_in) == (0, 0, ())
        await exactly(store, kept_in, "/x")
        assert (await picture(store), (await store.check()).problems) == (later, [])


async def test_every_kind_of_change_is_turned_back_and_counted(store, admin):
    await admin.mkdir("/d/was a directory", parents=True)
    await admin.symlink("/d/was a link", "somewhere")
    for name in "was a directory/f", "was a file", "Spelt", "versions", "hidden", "same":
        await put(store, f"/d/{name}", name.encode())
    await admin.remove("/d/hidden", Removal.SOFT)
    await admin.set_attributes("/d", Attributes(modified=5))
    await store.snapshots.take("then")
    then = await picture(store, "/d")

    for name in "was a directory/f", "was a directory", "was a file", "was a link":
        await admin.remove(f"/d/{name}")
    await admin.mkdir("/d/was a file/new", parents=True)
    for name in "was a directory", "was a link", "was a file/new/f", "new":
        await put(store, f"/d/{name}", b"later")
    await admin.rename("/d/Spelt", "/d/SPELT")
    await admin.write_file("/d/versions", b"later", IfExists.NEW_VERSION)
    await admin.undelete("/d/hidden")
    await put(store, "/outside", b"stays")
    later = await picture(store)

    done = await exactly(store, "then", "/d")
    assert (done.files, done.folders, done.removed, done.unchanged) == (6, 1, 3, 2)
    assert (await picture(store, "/d"), await admin.read_file("/outside")) == (then, b"stays")
    assert (await admin.stat("/d")).header.modified == 5
    assert [await picture_of(store, name) for name in done.kept_in] == [later]
    assert (await store.check()).problems == []


async def test_one_that_only_adds_takes_a_snapshot_too(store, admin):
    await put(store, "/f", b"old")
    await store.snapshots.take("then")
    await admin.remove("/f")
    [kept_in] = (await exactly(store, "then", "/f")).kept_in
    assert (await exactly(store, kept_in, "/f")).removed == 1 and await contents(store) == {}


async def test_a_path_that_has_come_since_is_removed_and_one_in_neither_is_refused(store, admin):
    await put(store, "/old", b"old")
    await store.snapshots.take("then")
    await admin.mkdir("/a/b", parents=True)
    await put(store, "/a/b/f", b"new")
    await admin.symlink("/a/top", "/")
    for path in "/a/typo", "/typo/f", "/a/top/old":
        with pytest.raises(NotFound):
            await exactly(store, "then", ["/a/b", path])
    assert (await exactly(store, "then", ["/a/b", "/a/b/f"])).removed == 2
    assert [entry.name async for entry in admin.list("/a")] == ["top"]
    assert await admin.read_file("/old") == b"old"


async def protect(alice, bob):
    await alice.write_file("/alice/d/z/f", b"", attributes=Attributes(flags=Flag.DONT_DELETE))


async def hold_open(alice, bob):
    await alice.create("/alice/d/z/f")


async def close_to_bob(alice, bob):
    await alice.write_file("/alice/d/z/secret", b"", attributes=Attributes(access=Access()))


@pytest.mark.parametrize(
    ("obstacle", "error"),
    [(protect, DeleteProtected), (hold_open, InUse), (close_to_bob, AccessDenied)],
)
async def test_one_that_could_not_remove_something_changes_nothing(
    store, alice, bob, obstacle, error
):
    wide = Access(world=Right.ALL)
    await alice.mkdir("/alice/d", Attributes(access=wide, defaults=wide))
    await store.snapshots.take("then")
    await alice.write_file("/alice/d/a", b"new")
    await alice.mkdir("/alice/d/z", Attributes(access=wide, defaults=wide))
    await obstacle(alice, bob)
    before = await picture(store)
    with pytest.raises(error, match="/alice/d/z") as refusal:
        await exactly(store, "then", "/alice/d", bob)
    assert "secret" not in str(refusal.value)
    assert (await picture(store), store.snapshots.names) == (before, ["then"])


async def test_what_arrives_in_a_directory_as_it_is_removed_stays(store, admin, monkeypatch):
    await store.snapshots.take("then")
    await admin.mkdir("/d")
    await put(store, "/d/z", b"new")
    remove = restore._RealRun._remove

    async def interrupted(run, now, within):
        if now.slot.name == "z":
            await put(store, "/d/a", b"late")
        await remove(run, now, within)

    monkeypatch.setattr(restore._RealRun, "_remove", interrupted)
    with pytest.raises(NotEmpty, match="run it again"):
        await exactly(store, "then", "/d")
    assert await contents(store) == {"/d/a": b"late"}
