"""Removing many files at once tells the truth about each."""

import pytest

from backends import Access, Attributes, Flag, IfExists, Ref, Removal, Right, Store
from backends.devices.memory import MemoryBackend
from backends.errors import AccessDenied, BadName, NotEmpty, NotFound, StoreFull
from gateway.locations.store import StoreLocation
from gateway.operations.remove import remove
from gateway.operations.report import Report, Status
from tests.conftest import store_options


async def names_left(session, directory):
    return [(e.name, e.version) async for e in session.list(directory, versions=True)]


@pytest.mark.parametrize("files", [3, 150])
async def test_a_file_that_is_protected_open_or_changed_stays_and_the_rest_go(store, files):
    alice, report = store.session(store.accounts.get("alice")), Report()
    location = StoreLocation(alice, store.accounts)
    await alice.mkdir("/alice/d")
    for name in [*(f"f{n}" for n in range(files)), "changed", "late", "open", "closed", "gone"]:
        await alice.write_file(f"/alice/d/{name}", b"old")
    await alice.write_file("/alice/d/protected", b"", attributes=Attributes(flags=Flag.DONT_DELETE))
    await alice.link("/alice/d/f0", "/alice/d/f0 again")
    for name in "open", "open", "f1":
        await alice.write_file(f"/alice/d/{name}", b"newer", IfExists.NEW_VERSION)

    async def meanwhile():
        await alice.write_file("/alice/d/changed", b"new")
        await alice.set_attributes("/alice/d/late", Attributes(flags=Flag.DONT_DELETE))
        await alice.set_attributes("/alice/d/closed", Attributes(access=Access(Right.READ)))
        await alice.open(Ref("/alice/d/open", 2), allow=Right.READ)
        await alice.remove("/alice/d/gone")

    await remove(location, [await location.find(("alice", "d"))], report, prepare=meanwhile)
    failed = {each.source.split("/")[-1]: each.error for each in report.outcomes if each.error}
    assert failed == {
        "changed": "/alice/d/changed has changed meanwhile.",
        "closed": "You may not remove /alice/d/closed.",
        "gone": "/alice/d/gone has changed meanwhile.",
        "late": "/alice/d/late is protected, and not to be deleted or overwritten.",
        "open": "/alice/d/open is in use; try again later.",
        "protected": "store:/alice/d/protected is marked as not to be deleted.",
    }
    assert report.statuses[Status.REMOVED] == files + 1
    left = await names_left(alice, "/alice/d")
    assert [name for name, _ in left] == ["changed", "closed", "late", "open", "open", "protected"]
    assert left[3:5] == [("open", 3), ("open", 2)]
    assert await alice.read_file("/alice/d/changed") == b"new"
    assert (await store.check()).problems == []


async def test_a_batch_reaches_only_the_names_in_a_directory_that_the_caller_may_change(store):
    alice, admin = store.session(store.accounts.get("alice")), store.administrator()
    await alice.mkdir("/alice/d/e", parents=True)
    await alice.symlink("/alice/link", "d")
    names = [Ref(name) for name in ("..", "", "d/e", "d", "link", "link")]
    refusals = await alice.remove_files("/alice", names, Removal.NAME)
    assert [r and type(r) for r in refusals] == [*[BadName] * 3, NotEmpty, None, NotFound]
    await admin.set_attributes("/bob", Attributes(access=Access(world=Right.READ)))
    await admin.write_file("/bob/f", b"", attributes=Attributes(access=Access(world=Right.ALL)))
    with pytest.raises(AccessDenied):
        await alice.remove_files("/bob", [Ref("f")], Removal.NAME)
    assert await names_left(admin, "/bob") == [("f", 1)]


async def test_a_full_store_is_emptied():
    async with await Store.open(store_options(MemoryBackend(size="1MiB"))) as store:
        admin, report = store.administrator(), Report()
        location = StoreLocation(admin, store.accounts)
        await admin.mkdir("/d")
        with pytest.raises(StoreFull):
            for n in range(10**4):
                await admin.write_file(f"/d/{n * 7919 % 1000}" + "x" * 200, b"x")
        await remove(location, [await location.find(("d",))], report)
        assert (report.failures, report.statuses[Status.REMOVED]) == (0, n)
        assert await names_left(admin, "/") == []
