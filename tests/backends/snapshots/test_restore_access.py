"""What a restore does under an ordinary account's rights and quota."""

import pytest

from backends import Access, Attributes, Grant, Right
from backends.errors import (
    AccessDenied,
    LogonEnded,
    QuotaExceeded,
)
from tests.backends.faults.workload import contents
from tests.backends.snapshots.conftest import picture, remove_tree


async def test_an_account_restores_under_its_own_rights_and_quota(store, admin, alice, bob):
    shared = Attributes(access=Access(world=Right.READ))
    await alice.mkdir("/alice/d", shared)
    await alice.write_file("/alice/d/open", b"open", attributes=shared)
    await alice.write_file("/alice/d/secret", b"secret")
    theirs = Attributes(owner=bob.account.id, creator=bob.account.id)
    for name, right in ("read", Right.READ), ("unread", Right.APPEND):
        await admin.write_file(f"/alice/d/{name}", b"bob's", attributes=theirs)
        await bob.set_attributes(f"/alice/d/{name}", Attributes(access=Access(world=right)))
    await store.snapshots.take("then")
    await remove_tree(admin, "/alice/d")
    with pytest.raises(AccessDenied):
        await store.snapshots.restore("then", "/alice/d", bob)
    with pytest.raises(AccessDenied, match="outside"):
        confined = store.session(alice.account, confine="/bob")
        await store.snapshots.restore("then", "/alice/d", confined)
    await store.accounts.update("alice", quota=1024)
    with pytest.raises(QuotaExceeded):
        await store.snapshots.restore("then", "/alice/d", alice)
    await store.accounts.update("alice", quota=1536)
    done = await store.snapshots.restore("then", "/alice/d", alice)
    assert (done.restored, done.skipped) == (4, ("You may not read /alice/d/unread.",))
    assert (store.usage(alice.account).blocks, store.usage(bob.account).blocks) == (3, 0)
    assert (await store.snapshots.restore("then", "/alice/d", alice)).restored == 0
    await store.accounts.update("alice", enabled=False)
    with pytest.raises(LogonEnded):
        await store.snapshots.restore("then", "/alice/d", alice)


async def test_whoever_may_only_modify_a_file_does_not_get_its_old_access_back(store, alice, bob):
    wide = Attributes(access=Access(world=Right.ALL))
    await alice.write_file("/alice/f", b"then", attributes=wide)
    await store.snapshots.take("then")
    narrow = Access(world=Right.READ | Right.MODIFY)
    await alice.write_file("/alice/f", b"now", attributes=Attributes(access=narrow))
    await store.snapshots.restore("then", "/alice/f", bob)
    assert await alice.read_file("/alice/f") == b"then"
    assert (await alice.stat("/alice/f")).header.access == narrow


@pytest.mark.parametrize("path", ["/alice/a/b/f", "/alice/a/b/gone", "/alice/a/b/sub/f"])
async def test_a_directory_closed_since_is_not_passed_through(store, admin, alice, bob, path):
    wide = Access(world=Right.FREE)
    await alice.mkdir("/alice/a", Attributes(access=wide, defaults=wide))
    await alice.mkdir("/alice/a/b/sub", parents=True)
    await alice.write_file(path, b"then")
    await store.snapshots.take("then")
    await remove_tree(admin, "/alice/a/b/sub")
    await alice.write_file("/alice/a/b/gone", b"")
    await alice.remove("/alice/a/b/gone")
    await alice.write_file("/alice/a/b/f", b"now")
    await alice.set_attributes("/alice/a", Attributes(access=Access()))
    with pytest.raises(AccessDenied, match="/alice/a has been closed to you"):
        await store.snapshots.restore("then", path, bob)
    assert await contents(store) == {"/alice/a/b/f": b"now"}


async def test_a_directory_that_could_only_be_listed_does_not_give_up_its_files(
    store, admin, alice, bob
):
    listed = Access(world=Right.READ, groups=(Grant(bob.account.id, Right.DENY | Right.OBEY),))
    await admin.mkdir("/d", Attributes(access=Access(world=Right.FREE)))
    await admin.mkdir("/d/e", Attributes(access=listed, defaults=Access(world=Right.READ)))
    await admin.write_file("/d/e/f", b"secret")
    with pytest.raises(AccessDenied):
        await bob.read_file("/d/e/f")
    await store.snapshots.take("then")
    await remove_tree(admin, "/d/e")
    done = await store.snapshots.restore("then", "/d", bob)
    assert (done.skipped, await contents(store)) == (("You may not use /d/e.",), {})


async def test_what_was_ones_own_is_not_given_to_the_owner_of_its_directory(
    store, admin, alice, bob
):
    await bob.mkdir("/bob/shared", Attributes(access=Access(world=Right.FREE)))
    await alice.mkdir("/alice/d")
    await alice.write_file("/alice/d/f", b"secret")
    await alice.rename("/alice/d", "/bob/shared/d")
    before = await picture(store, "/bob/shared")
    await store.snapshots.take("then")
    await remove_tree(admin, "/bob/shared/d")
    await store.snapshots.restore("then", "/bob/shared/d", alice)
    with pytest.raises(AccessDenied):
        await bob.read_file("/bob/shared/d/f")
    assert await picture(store, "/bob/shared") == before
    assert (store.usage(alice.account).blocks, store.usage(bob.account).blocks) == (1, 0)


@pytest.mark.parametrize("rights", [(Right.READ, Right.FREE), (Right.FREE, Right.MODIFY)])
async def test_a_link_is_turned_back_only_by_one_who_may_remove_it(store, alice, bob, rights):
    in_directory, in_link = (Access(world=right) for right in rights)
    await alice.mkdir("/alice/d", Attributes(access=in_directory, defaults=in_link))
    await alice.symlink("/alice/d/link", "then")
    await store.snapshots.take("then")
    await alice.remove("/alice/d/link")
    await alice.symlink("/alice/d/link", "now")
    with pytest.raises(AccessDenied):
        await store.snapshots.restore("then", "/alice/d/link", bob, exact=True)
    assert (await store.snapshots.restore("then", "/alice/d/link", alice, exact=True)).restored == 1
