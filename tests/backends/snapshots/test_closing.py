"""A file in a snapshot is open only to those who could read it then and, if it exists, can now."""

import pytest

from backends import Access, Attributes, Right, Store, StoreOptions
from backends.errors import AccessDenied
from tests.conftest import CHEAP_PASSWORDS

OPEN, CLOSED = Access(world=Right.READ), Attributes(access=Access())
PUBLIC = Attributes(access=OPEN, defaults=OPEN)
LETTER = "/alice/d/letter"


async def closed(alice):
    await alice.set_attributes(LETTER, CLOSED)


async def replaced_and_closed(alice):
    await alice.write_file(LETTER, b"now")
    await closed(alice)


async def renamed_and_closed(alice):
    await alice.rename(LETTER, "/alice/other", CLOSED)


async def moved_into_a_closed_directory(alice):
    await alice.mkdir("/alice/closed")
    await alice.mkdir("/alice/closed/open", PUBLIC)
    await alice.rename(LETTER, "/alice/closed/open/letter")


async def its_directory_moved_into_a_closed_one(alice):
    await alice.mkdir("/alice/closed")
    await alice.rename("/alice/d", "/alice/closed/d")


async def its_directory_closed(alice):
    await alice.set_attributes("/alice/d", CLOSED)


async def made_again_with_its_directory_and_closed(alice):
    await alice.remove(LETTER)
    await alice.remove("/alice/d")
    await alice.mkdir("/alice/d", PUBLIC)
    await alice.write_file(LETTER, b"now", attributes=CLOSED)


@pytest.fixture
async def then(store, alice):
    await alice.mkdir("/alice/d", PUBLIC)
    await alice.write_file(LETTER, b"then")
    await store.snapshots.take("then")
    async with await store.snapshots.open("then") as past:
        yield past


@pytest.mark.parametrize(
    "close",
    [
        closed,
        replaced_and_closed,
        renamed_and_closed,
        moved_into_a_closed_directory,
        its_directory_moved_into_a_closed_one,
        its_directory_closed,
        made_again_with_its_directory_and_closed,
    ],
)
async def test_closing_a_file_closes_it_in_a_snapshot(store, then, alice, bob, close):
    past = then.session(bob.account)
    assert await past.read_file(LETTER) == b"then"
    await close(alice)
    for attempt in past.read_file(LETTER), past.read_files([LETTER]), past.stat(LETTER):
        with pytest.raises(AccessDenied):
            await attempt
    with pytest.raises(AccessDenied, match="closed to you"):
        await store.snapshots.restore("then", LETTER, bob)
    assert await then.session(alice.account).read_file(LETTER) == b"then"


async def test_a_closed_file_is_not_listed_there(then, alice, bob):
    await closed(alice)
    past = then.session(bob.account)
    assert [entry async for entry in past.list("/alice/d")] == await past.versions(LETTER) == []
    assert await past.rights(LETTER) == Right.NONE


async def test_a_file_that_has_gone_or_only_moved_is_as_open_as_it_was(then, alice, bob):
    past = then.session(bob.account)
    await alice.rename(LETTER, "/alice/moved")
    await alice.write_file(LETTER, b"another", attributes=CLOSED)
    assert await past.read_file(LETTER) == b"then"
    for path in "/alice/moved", LETTER:
        await alice.remove(path)
    assert await past.read_file(LETTER) == b"then"


async def test_the_present_is_consulted_when_none_of_its_pages_is_in_memory():
    backend = {"type": "memory", "size": "16MiB"}
    async with await Store.open(StoreOptions(backend=backend, **CHEAP_PASSWORDS)) as store:
        admin, names = store.administrator(), [f"/d/{n:03}" for n in range(192)]
        await admin.mkdir("/d", PUBLIC)
        for start in range(0, len(names), 64):
            await admin.write_files([(name, b"", None) for name in names[start : start + 64]])
        await store.snapshots.take("then")
        await admin.set_attributes(names.pop(100), CLOSED)
        tree = store._volume.tree
        tree.empty_cache()
        tree._cache_pages, tree._fetch_now = 0, lambda pointer: None
        async with await store.snapshots.open("then") as past:
            assert [entry.path async for entry in past.session(None).list("/d")] == names


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("close", [closed, replaced_and_closed, its_directory_closed])
async def test_a_restore_counts_what_it_reopens(store, then, alice, bob, close, exact):
    await close(alice)
    done = await store.snapshots.restore("then", "/alice/d", alice, exact=exact)
    assert (done.reopened, await bob.read_file(LETTER)) == (1, b"then")


async def test_a_restore_that_opens_nothing_counts_nothing(store, then, alice):
    await alice.write_file(LETTER, b"now", attributes=Attributes(access=Access(world=Right.FREE)))
    done = await store.snapshots.restore("then", "/alice/d", alice)
    assert (done.files, done.reopened) == (1, 0)


@pytest.mark.parametrize("exact", [False, True])
async def test_a_restore_gives_nothing_back_to_a_removed_account(store, then, alice, bob, exact):
    await alice.remove(LETTER)
    await store.remove_account("alice", "bob")
    done = await store.snapshots.restore("then", "/alice", exact=exact)
    assert (done.files, done.folders, done.reopened) == (1, 0, 0)
    assert (await bob.stat(LETTER)).header.owner == bob.account.id
    assert store.ownerless() == {}
