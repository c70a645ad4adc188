"""Files that are added or removed in bulk leave the store as they would one at a time."""

from itertools import count

import pytest

from backends import Access, Attributes, Flag, IfExists, Ref, Removal, Right, Store
from backends.errors import AccessDenied, AlreadyExists, DeleteProtected, NotFound
from backends.namespace import emptying
from backends.volume.tree.btree import BEYOND_EVERY_KEY
from tests.backends.catalog.test_aliases import DOTS
from tests.conftest import store_options

FILES = {
    "a long name for any old world": (b"x" * 5000, None),
    "empty": (b"", None),
    "long header": (b"y", Attributes(properties={"note": "n" * 2500})),
    "reserved": (b"z", Attributes(reserved=40)),
    "Straße": (b"s", None),
    "temporary": (b"t", Attributes(flags=Flag.TEMPORARY)),
}


async def empty(session, directory, kept_in=None):
    removed, after = await session.remove_plain_files(directory, "", kept_in)
    while after:
        names, after = await session.remove_plain_files(directory, after, kept_in)
        removed += names
    return removed


async def names_left(session, directory):
    listing = session.list(directory, versions=True, deleted=True, transient=True)
    return [entry.name async for entry in listing]


async def state(store):
    """The records, but for where data lies and for the accounts, and all that is counted."""
    catalog = store.administrator()._catalog
    records = await catalog.read(lambda: catalog.tree.scan(b"B", BEYOND_EVERY_KEY))
    placeless = [(k, v[8:] if k[:1] + k[9:10] == b"F\1" else v) for k, v in records]
    return placeless, +catalog.ledger.by_payer, +catalog.ledger.files, +catalog.overhead._held


async def test_in_bulk_or_one_at_a_time_the_records_and_the_counts_are_the_same(monkeypatch):
    monkeypatch.setattr("time.time_ns", lambda: 10**18)

    async def history(in_bulk):
        async with await Store.open(store_options()) as store:
            await store.accounts.add("alice", quota=2**20)
            alice, files = store.session(store.accounts.get("alice")), FILES.items()
            await alice.mkdir("/alice/d")
            new = [(f"/alice/d/{name}", *file) for name, file in files]
            if in_bulk:
                await alice.write_files(new)
            for path, data, attributes in () if in_bulk else new:
                await alice.write_file(path, data, IfExists.ERROR, attributes)
            added = await state(store)
            await store.snapshots.take("then")
            await alice.set_attributes("/alice/d/empty", Attributes(author="bob"))
            async for entry in alice.list("/alice/d"):
                await alice.shown_name(entry, DOTS)
            if in_bulk:
                assert sorted(await empty(alice, "/alice/d")) == sorted(FILES)
            for path, _, _ in () if in_bulk else new:
                await alice.remove(path)
            removed = await state(store)
            assert (await store.check()).problems == []
            return added, removed

    assert await history(True) == await history(False)


async def test_one_name_twice_in_a_batch_is_refused(alice):
    with pytest.raises(AlreadyExists):
        await alice.write_files([(f"/alice/{name}", b"", None) for name in ("a", "b", "B")])
    assert await names_left(alice, "/alice") == []


@pytest.mark.parametrize("at_once", [1, 2, 3, 256])
async def test_only_plain_files_go_wherever_a_batch_ends(alice, monkeypatch, at_once):
    monkeypatch.setattr(emptying, "_AT_ONCE", at_once)
    await alice.mkdir("/alice/d/directory", parents=True)
    special = ["closed", "deleted", "large", "linked", "open", "protected", "transient", "versions"]
    for name in *special, *(plain := [f"{name} not" for name in special]):
        await alice.write_file(f"/alice/d/{name}", b"old")
    await alice.set_attributes("/alice/d/closed", Attributes(access=Access(Right.READ)))
    await alice.remove("/alice/d/deleted", Removal.SOFT)
    async with await alice.modify("/alice/d/large") as writer:
        await writer.truncate(5 * 2**20)
    await alice.link("/alice/d/linked", "/alice/elsewhere")
    await alice.symlink("/alice/d/link", "versions not")
    await alice.set_attributes("/alice/d/protected", Attributes(flags=Flag.DONT_DELETE))
    await (await alice.create("/alice/d/transient")).abandon()
    for _ in range(3):
        await alice.write_file("/alice/d/versions", b"new", IfExists.NEW_VERSION)
    before = await names_left(alice, "/alice/d")
    async with await alice.open("/alice/d/open"):
        assert await empty(alice, "/alice/d") == plain
    assert await names_left(alice, "/alice/d") == [name for name in before if name not in plain]


@pytest.mark.parametrize(
    ("where", "attributes", "error"),
    [
        ("/alice/d", Attributes(flags=Flag.DONT_DELETE), DeleteProtected),
        ("/alice", Attributes(access=Access(Right.READ)), AccessDenied),
        *(
            ("/alice/d", Attributes(access=Access(Right.FREE & ~right)), AccessDenied)
            for right in (Right.READ, Right.MODIFY, Right.LINK)
        ),
    ],
)
async def test_a_directory_that_could_not_be_listed_or_removed_is_not_emptied(
    alice, admin, where, attributes, error
):
    await alice.mkdir("/alice/d")
    await alice.write_file("/alice/d/f", b"kept")
    await alice.set_attributes(where, attributes)
    with pytest.raises(error):
        await alice.remove_plain_files("/alice/d")
    assert await admin.read_file("/alice/d/f") == b"kept"


async def test_a_link_that_has_taken_the_directorys_place_is_not_followed(alice):
    await alice.mkdir("/alice/d")
    await alice.write_file("/alice/d/f", b"kept")
    await alice.symlink("/alice/link", "d")
    assert await empty(alice, "/alice/link") == []
    assert await names_left(alice, "/alice/d") == ["f"]


async def test_only_what_a_snapshot_has_as_it_is_goes(store, alice, monkeypatch):
    monkeypatch.setattr("time.time_ns", count(10**18).__next__)
    await alice.mkdir("/alice/d")
    for name in "described", "patched", "replaced", "same", "soon renamed":
        await alice.write_file(f"/alice/d/{name}", b"old")
    await store.snapshots.take("then")
    await alice.set_attributes("/alice/d/described", Attributes(author="bob"))
    async with await alice.modify(Ref("/alice/d/patched")) as writer:
        await writer.write_at(0, b"new")
    for name in "new", "replaced":
        await alice.write_file(f"/alice/d/{name}", b"new")
    await alice.rename("/alice/d/soon renamed", "/alice/d/renamed")
    async with await store.snapshots.open("then") as past:
        assert await empty(alice, "/alice/d", past.administrator()) == ["same"]
        await store.snapshots.remove("then")
        with pytest.raises(NotFound):
            await empty(alice, "/alice/d", past.administrator())
