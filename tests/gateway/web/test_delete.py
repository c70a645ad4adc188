"""Deleting trees, undoing that, and the past."""

import asyncio
from itertools import count

import pytest

from backends import Access, Attributes, Flag, IfExists, Ref, Removal, Right
from gateway.web.routes import delete
from tests.gateway.web.calls import contents, crowd, get, job, lines, plant
from tests.gateway.web.test_zips import fetch, unpacked

TREE = {"d/a": b"one", "d/sub/b": b"b", "d/sub/hidden": b"hid", "kept": b"kept"}


@pytest.fixture
async def tree(alice):
    await plant(alice, "/alice", TREE)
    await alice.write_file("/alice/d/a", b"two", IfExists.NEW_VERSION)
    await alice.remove("/alice/d/sub/hidden", Removal.SOFT)
    await alice.symlink("/alice/d/link", "/alice")
    await (writer := await alice.create("/alice/d/a")).write(b"part")
    await writer.abandon()
    return await contents(alice, "/alice")


async def test_a_tree_is_counted_and_then_goes_whole(gateway, http, alice, tree):
    counted = await job(http, "count", "d")
    assert [counted[key] for key in ("files", "folders", "older", "size")] == [4, 2, 2, 14]
    refused = await http.post("/api/delete", json={"path": "/alice", "names": ["d"]})
    assert (await refused.json())["kind"] == "NoUndo"
    assert await contents(alice, "/alice") == tree
    done = await job(http, "delete", "d", undo=False)
    assert [done[key] for key in ("files", "folders", "failed", "snapshot")] == [4, 2, 0, None]
    assert [e.name async for e in alice.list("/alice", deleted=True)] == ["kept"]
    assert gateway.store.snapshots.names == []


async def test_what_cannot_go_is_said_first_and_stays(http, visit, alice, tree):
    await alice.set_attributes("/alice/d/sub/b", Attributes(flags=Flag.DONT_DELETE))
    for route, more in [("count", {}), ("delete", {"undo": False})]:
        done = await job(http, route, "d", **more)
        assert done["problems"] == ["/alice/d/sub/b is marked as not to be deleted."]
        home = await job(http, route, "alice", path="/", **more)
        assert (home["files"], home["problems"]) == (0, ["You may not delete /alice."])
        assert (await job(await visit("bob", "qwerty"), route, "kept", **more))["failed"] == 1
    assert await contents(alice, "/alice") == {"d/sub/b": b"b", "kept": b"kept"}


async def test_a_folder_that_is_refused_for_an_older_version_is_not_emptied(http, alice):
    await plant(alice, "/alice", {"d/sub": b"once a file"})
    await alice.set_attributes("/alice/d/sub", Attributes(flags=Flag.DONT_DELETE))
    await alice.write_file("/alice/d/sub", b"later", IfExists.NEW_VERSION)
    await alice.remove("/alice/d/sub", Removal.NAME)
    await plant(alice, "/alice/d", files := {"sub/a": b"a"})
    for route, more in [("count", {}), ("delete", {"undo": False})]:
        done = await job(http, route, "d", **more)
        assert done["problems"] == ["/alice/d/sub is marked as not to be deleted."]
        assert (done["files"], await contents(alice, "/alice/d")) == (0, files)


async def test_undo_brings_back_every_version(undoable, http, alice, tree):
    await alice.write_file("/alice/kept", b"newer", IfExists.NEW_VERSION)
    done = await job(http, "delete", "d", "kept")
    assert await contents(alice, "/alice") == {}
    assert (await job(http, "restore", "d", "kept", snapshot=done["snapshot"]))["failed"] == 0
    assert await contents(alice, "/alice") == tree | {"kept": b"newer"}
    for ref, data in [
        (Ref("/alice/kept", 1), b"kept"),
        (Ref("/alice/d/a", 1), b"one"),
        (Ref("/alice/d/a", transient=True), b"part"),
        (Ref("/alice/d/sub/hidden", deleted=True), b"hid"),
    ]:
        assert await alice.read_file(ref) == data


async def test_an_undo_goes_on_past_what_it_cannot_bring_back(undoable, http, visit, bob):
    await plant(bob, "/bob", {"a": b"a", "sealed": b"sealed"})
    await bob.symlink("/bob/link", "nowhere")
    sealed = Access(owner=Right.LINK, password=Right.NONE, world=Right.NONE)
    await bob.set_attributes("/bob/sealed", Attributes(access=sealed))
    http, names = await visit("bob", "qwerty"), ("gone", "sealed", "a", "link")
    deleted = await job(http, "delete", *names, path="/bob")
    assert (deleted["files"], deleted["failed"]) == (3, 1)
    done = await job(http, "restore", *names, path="/bob", snapshot=deleted["snapshot"])
    assert (done["done"], done["files"], done["failed"]) == (True, 2, 2)
    assert await contents(bob, "/bob") == {"a": b"a"}


@pytest.mark.parametrize("meanwhile", ["arrives", "changes", "snapshot goes"])
async def test_nothing_goes_that_the_undo_lacks(
    undoable, gateway, http, alice, monkeypatch, meanwhile
):
    await plant(alice, "/alice", {"d/f": b"old"})
    run_job, snapshots = delete._delete, gateway.store.snapshots
    left = {"arrives": {"g": b"new"}, "changes": {"f": b"new"}, "snapshot goes": {"f": b"old"}}

    async def late(*arguments):
        if meanwhile == "arrives":
            await alice.write_file("/alice/d/g", b"new")
        elif meanwhile == "changes":
            async with await alice.modify("/alice/d/f") as writer:
                await writer.write_at(0, b"new")
        else:
            await snapshots.remove(snapshots.names[-1])
        await run_job(*arguments)

    monkeypatch.setattr(delete, "_delete", late)
    done = await job(http, "delete", "d")
    assert (done["failed"], done["lapsed"]) == (1, meanwhile == "snapshot goes")
    assert await contents(alice, "/alice/d") == left[meanwhile]


@pytest.mark.parametrize(("way", "names"), [("sweep", ["d"]), ("remove_each", ["d/a", "d/b"])])
async def test_no_batch_goes_once_the_snapshot_has_gone(
    undoable, gateway, http, alice, monkeypatch, way, names
):
    run = getattr(delete._UndoableStore, way)

    async def late(self, *arguments):
        await gateway.store.snapshots.remove(gateway.store.snapshots.names[-1])
        return await run(self, *arguments)

    await plant(alice, "/alice/d", files := {"a": b"a", "b": b"b"})
    monkeypatch.setattr(delete._UndoableStore, way, late)
    done = await job(http, "delete", *names)
    assert (done["files"], done["failed"], done["lapsed"]) == (0, 2, True)
    assert await contents(alice, "/alice/d") == files


async def test_a_version_saved_after_the_snapshot_stays(undoable, http, alice, monkeypatch):
    async def late(*arguments, run=delete._delete):
        await alice.write_file("/alice/f", b"new", IfExists.NEW_VERSION)
        await run(*arguments)

    await plant(alice, "/alice", {"f": b"old"})
    monkeypatch.setattr(delete, "_delete", late)
    assert (await job(http, "delete", "f"))["failed"] == 1
    assert await contents(alice, "/alice") == {"f": b"new"}


async def test_expunging_takes_only_deleted_versions(http, alice, tree):
    await alice.write_file("/alice/kept", b"newer", IfExists.SOFT_DELETE)
    done = await job(http, "purge", "kept", "d/a", undo=False)
    assert (done["files"], done["failed"]) == (1, 0)
    assert [entry.version for entry in await alice.versions("/alice/kept")] == [2]
    assert await contents(alice, "/alice") == tree | {"kept": b"newer"}


async def test_a_slow_refusal_does_not_cost_an_expunge_its_undo(undoable, visit, bob, monkeypatch):
    async def slow(self, path, run=delete._UndoableStore.find):
        while path[-1] == "sealed" and self.snapshot and next(looks) and not self.changed:
            await asyncio.sleep(0.001)
        return await run(self, path)

    await plant(bob, "/bob", {"sealed": b"sealed", "f": b"f"})
    for name in "sealed", "f":
        await bob.remove(f"/bob/{name}", Removal.SOFT)
    protected, looks = Attributes(flags=Flag.DONT_DELETE), count()
    await bob.set_attributes(Ref("/bob/sealed", deleted=True), protected)
    monkeypatch.setattr(delete._UndoableStore, "find", slow)
    http = await visit("bob", "qwerty")
    done = await job(http, "purge", "sealed", "f", path="/bob")
    assert (done["files"], done["failed"]) == (1, 1) and done["snapshot"]


async def test_the_released_expunge_takes_a_snapshot_too(undoable, gateway, http, alice, tree):
    assert await (await http.post("/api/expunge", json={"path": "/alice/d/sub"})).json() == {}
    assert await alice.versions("/alice/d/sub/hidden") == []
    await job(http, "restore", "d/sub", snapshot=gateway.store.snapshots.names[-1])
    assert await alice.read_file(Ref("/alice/d/sub/hidden", deleted=True)) == b"hid"


async def test_all_that_a_restore_replaces_is_kept_together(gateway, http, alice):
    await crowd(alice, "/alice", 40)
    before = await contents(alice, "/alice")
    await gateway.store.snapshots.take("then")
    await plant(alice, "/alice", changed := dict.fromkeys(before, b"changed"))
    (kept_in,) = (await job(http, "restore", *before, snapshot="then"))["kept_in"]
    assert await contents(alice, "/alice") == before
    assert unpacked(await fetch(http, *before, snapshot=kept_in)) == changed


async def test_the_past_is_under_the_accounts_own_rights_and_quota(gateway, visit, alice, bob):
    await plant(alice, "/alice", {"private": b"secret", "public": b"then"})
    await alice.set_attributes("/alice/public", Attributes(access=Access(world=Right.READ)))
    await bob.write_file("/bob/big", bytes(5000))
    await gateway.store.snapshots.take("then")
    await alice.write_file("/alice/public", b"now")
    await alice.remove("/alice/private")
    await bob.remove("/bob/big")
    await gateway.store.accounts.update("bob", quota=4096)
    http = await visit("bob", "qwerty")

    assert [each["name"] for each in (await get(http, "past"))["snapshots"]] == ["then"]
    listed, _ = await lines(await http.get("/api/entries?path=/alice&snapshot=then"))
    assert [entry["name"] for entry in listed["entries"]] == ["public"]
    assert (await get(http, "text", path="/alice/public", snapshot="then"))["text"] == "then"
    for route in ("entry", "text", "content"):
        assert (await http.get(f"/api/{route}?path=/alice/private&snapshot=then")).status == 403
        assert (await http.get(f"/api/{route}?path=/alice/public&snapshot=never")).status == 404
    assert list(unpacked(await fetch(http, "private", snapshot="then"))) == ["NOT INCLUDED.txt"]
    for name in ("private", "public"):
        assert "AccessDenied" in (await job(http, "restore", name, snapshot="then"))["kind"]
    assert (await job(http, "restore", "big", path="/bob", snapshot="then"))[
        "kind"
    ] == "QuotaExceeded"
    past = {"path": "/bob/x", "snapshot": "then"}
    assert (await http.post("/api/mkdir", json=past)).status == 400
    assert await contents(alice, "/alice") == {"public": b"now"}
    assert await contents(bob, "/bob") == {}


async def test_a_refused_removal_takes_no_snapshot(undoable, gateway, visit, alice, bob):
    await plant(alice, "/alice", {"hers": b"x", "hidden": b"x"})
    await alice.set_attributes("/alice/hidden", Attributes(access=Access(world=Right.READ)))
    await alice.remove("/alice/hidden", Removal.SOFT)
    await plant(bob, "/bob", {"open": b"x"})
    http, before = await visit("bob", "qwerty"), gateway.store.snapshots.names
    commits = gateway.store.commits
    for route, name in ("delete", "hers"), ("delete", "absent"), ("purge", "hidden"):
        done = await job(http, route, name)
        assert (done["files"], done["failed"], done["snapshot"]) == (0, 1, None)
    await http.post("/api/expunge", json={"path": "/bob"}, raise_for_status=True)
    assert gateway.store.commits == commits
    async with await bob.open("/bob/open", allow=Right.READ):
        done = await job(http, "delete", "open", path="/bob")
    assert (done["failed"], done["snapshot"], gateway.store.snapshots.names) == (1, None, before)


async def test_a_snapshot_belongs_to_the_account_that_deleted(undoable, http, visit, bob):
    await plant(bob, "/bob", {"f": b"x"})
    name = (await job(await visit("bob", "qwerty"), "delete", "f", path="/bob"))["snapshot"]
    last = (await get(http, "snapshots"))["snapshots"][-1]
    assert (last["name"], last["account"]) == (name, "bob")


async def test_an_undo_counts_as_the_deletion_did_and_keeps_a_newcomer(undoable, http, alice, tree):
    deleted = await job(http, "delete", "d", "kept")
    await alice.write_file("/alice/kept", b"new")
    done = await job(http, "restore", "d", "kept", snapshot=deleted["snapshot"])
    assert [(each["files"], each["folders"]) for each in (deleted, done)] == [(5, 2), (5, 2)]
    assert (done["displaced"], await contents(alice, "/alice")) == (1, tree)
    assert await alice.read_file(Ref("/alice/kept", 1)) == b"new"


async def test_an_exact_restore_removes_and_is_undone(gateway, http, alice):
    await plant(alice, "/alice", then := {"a": b"a", "b": b"b"})
    await gateway.store.snapshots.take("then")
    await alice.remove("/alice/b")
    await plant(alice, "/alice", later := {"a": b"A", "c": b"c"})
    done = await job(http, "restore", *"abc", snapshot="then", exact=True)
    assert (done["files"], done["removed"], await contents(alice, "/alice")) == (2, 1, then)
    await job(http, "restore", *"abc", snapshot=done["kept_in"][0], exact=True)
    assert await contents(alice, "/alice") == later


async def test_a_hidden_name_is_described_with_what_was_deleted(undoable, http, visit, alice):
    for data in b"draft", b"final":
        await alice.write_file("/alice/f", data, IfExists.NEW_VERSION)
    snapshot = (await job(http, "delete", "f"))["snapshot"]
    await plant(alice, "/alice", {"g": b""})
    await job(http, "delete", "g")
    found = await get(http, "deleted", path="/alice/f")
    assert (found["hidden"]["version"], found["later"]["version"]) == (1, 2)
    assert found["later"]["snapshot"] == snapshot
    assert (await (await visit("bob", "qwerty")).get("/api/deleted?path=/alice/f")).status == 404
    await http.post("/api/snapshots/remove", json={"name": snapshot}, raise_for_status=True)
    assert (await get(http, "deleted", path="/alice/f"))["later"] is None
