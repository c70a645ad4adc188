"""The audit log beneath the protocols: what each change records, and how the file is kept."""

import asyncio
import json
import resource
import threading
from datetime import UTC, datetime

import pytest

from backends import Access, Attributes, Flag, IfExists, Ref, Removal, Right, audit
from backends.errors import BadPassword, NotFound, StoreFull
from gateway import Gateway
from tests.conftest import eventually
from tests.faulty import FaultyDevice, Given
from tests.gateway.audit_log import deeds, new_records, take_records
from tests.gateway.running import in_memory


@pytest.fixture
def device():
    return FaultyDevice.formatted()


@pytest.fixture
def log(tmp_path):
    (tmp_path / "logs").mkdir()
    return tmp_path / "logs" / "audit.jsonl"


@pytest.fixture
def sync():
    return "always"


@pytest.fixture
async def gateway(device, log, sync):
    configuration = in_memory(audit={"path": log})
    configuration["store"] |= {"backend": Given(device), "sync": sync}
    async with Gateway(configuration) as gateway:
        await new_records(gateway)
        yield gateway


@pytest.fixture
def store(gateway):
    return gateway.store


@pytest.fixture
def logged(gateway):
    async def logged(user="alice"):
        return deeds(await new_records(gateway), user, "command", "local")

    return logged


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(audit, "_PATIENCE", 0.05)


async def test_a_record_is_one_line_of_ascii_that_only_the_owner_reads(alice, log, gateway):
    await alice.write_file(name := '/alice/é\n"\u2028\x1b', b"")
    await eventually(lambda: log.exists() and log.read_bytes())
    (line,) = log.read_text("ascii").splitlines()
    assert list(json.loads(line)) == [
        "time",
        "user",
        "protocol",
        "client",
        "event",
        "path",
        "version",
    ]
    assert (json.loads(line)["path"], log.stat().st_mode & 0o077) == (name, 0)


async def test_versions_that_come_and_go(alice, logged):
    await alice.mkdir("/alice/d", Attributes(keep_versions=2))
    for how in IfExists.ERROR, IfExists.SUPERSEDE, IfExists.NEW_VERSION, IfExists.NEW_VERSION:
        await alice.write_file("/ALICE/d/../d/f", b"x", how)
    await alice.write_file("/alice/d/F", b"x", IfExists.SOFT_DELETE)
    await alice.undelete("/alice/d/f")
    await alice.remove(Ref("/alice/d/f", 2), Removal.SOFT)
    await alice.expunge("/alice/d")
    assert await logged() == [
        "mkdir /alice/d",
        "write /alice/d/f 1",
        "write /alice/d/f 1 replaced",
        "write /alice/d/f 2",
        "write /alice/d/f 3",
        "remove /alice/d/f 1 keep-versions",
        "remove /alice/d/f 3 soft",
        "write /alice/d/f 4",
        "restore /alice/d/f 3 undeleted",
        "remove /alice/d/f 2 soft",
        "remove /alice/d/f 2 expunged",
    ]


async def test_a_batch_links_an_exchange_and_a_rename_that_replaces(alice, logged):
    await alice.write_files([("/alice/a", b"a", None), ("/alice/b", b"b", None)])
    await alice.link("/alice/a", "/alice/c")
    await alice.symlink("/alice/far", "nfile://al:secret@host/f", external=True)
    await alice.exchange("/alice/a", "/alice/b")
    await alice.rename("/alice/a", "/alice/b", Attributes(author="Homer"), overwrite=True)
    await alice.set_attributes("/alice/b", Attributes(author="Homer"))
    assert await logged() == [
        "write /alice/a 1",
        "write /alice/b 1",
        "link /alice/c 1 /alice/a hard",
        "link /alice/far",
        "write /alice/a 1 exchanged",
        "write /alice/b 1 exchanged",
        "remove /alice/b 1 replaced",
        "rename /alice/a 1 /alice/b",
        "set /alice/b 1 author",
    ]


async def test_a_writer_records_only_what_it_publishes(alice, logged):
    await (await alice.create("/alice/aborted")).abort()
    await (await alice.scratch("/alice")).close()
    writer = await alice.create("/alice/f")
    await writer.write(b"cut short")
    await writer.abandon()
    await alice.make_accessible("/alice/f")
    await (await alice.modify("/alice/f")).close()
    async with await alice.modify("/alice/f") as writer:
        await writer.write(b"more")
        await writer.checkpoint()
    await (await alice.create("/alice/f")).close(keep_old_as="f~")
    assert await logged() == [
        "write /alice/f transient",
        "restore /alice/f 1 transient",
        "write /alice/f 1 in place",
        "rename /alice/f 1 /alice/f~",
        "write /alice/f 2",
    ]


async def test_a_write_is_recorded_where_renames_have_taken_it(alice, logged):
    await alice.mkdir("/alice/d")
    writer, beside = await alice.create("/alice/d/f"), await alice.create("/alice/d2")
    await alice.rename("/alice/d", "/alice/e")
    await beside.close()
    await writer.publish_and(
        lambda store, entry: store.rename(entry.ref, Ref("/alice/g")), stay_open=True
    )
    await writer.write(b"more")
    await writer.close()
    assert (await logged())[1:] == [
        "rename /alice/d 1 /alice/e",
        "write /alice/d2 1",
        "write /alice/e/f 1",
        "rename /alice/e/f 1 /alice/g",
        "write /alice/g in place",
    ]


async def test_changes_that_are_refused_together_leave_nothing(alice, logged):
    def changes(store, *_):
        store.rename(Ref("/alice/f"), Ref("/alice/g"))
        store.remove(Ref("/alice/missing"), Removal.NAME)

    await alice.write_file("/alice/f", b"")
    with pytest.raises(NotFound):
        await alice.atomically(changes)
    writer = await alice.create("/alice/new")
    with pytest.raises(NotFound):
        await writer.publish_and(changes)
    await writer.abort()
    assert await logged() == ["write /alice/f 1"]


async def test_a_commit_that_fails_leaves_nothing(alice, device, logged):
    await alice.mkdir("/alice/d")
    writer = await alice.create("/alice/d/f")
    device.fail("write", code=28)
    with pytest.raises(StoreFull):
        await alice.rename("/alice/d", "/alice/e")
    await writer.close()
    assert await logged() == ["mkdir /alice/d", "write /alice/d/f 1"]


@pytest.mark.parametrize("sync", ["1h"])
async def test_with_an_interval_a_change_is_recorded_at_its_commit(gateway, alice, log):
    await alice.mkdir("/alice/d")
    assert gateway.store.audit._records == []
    await gateway.stop()
    assert [record["event"] for record in take_records(log)] == ["mkdir"]


async def test_temporary_files_are_named_as_they_go(alice, logged):
    await alice.write_file("/alice/t", b"", attributes=Attributes(flags=Flag.TEMPORARY))
    await alice.drop_temporaries()
    assert await logged() == ["write /alice/t 1", "remove /alice/t temporary"]


async def test_a_restore_records_each_path_that_it_changes(gateway, store, alice, logged):
    await alice.write_files([("/alice/same", b"1", None), ("/alice/gone", b"2", None)])
    await store.snapshots.take("then")
    await alice.remove("/alice/gone")
    await alice.write_file("/alice/since", b"")
    audit.ORIGIN.set(("alice", "command", "local"))
    await new_records(gateway)
    done = await store.snapshots.restore("then", "/alice", alice, exact=True)
    await store.snapshots.remove("THEN")
    assert sorted(await logged()) == [
        "remove /alice/since 1",
        "restore /alice/gone 1",
        f"snapshot {done.kept_in[0]} taken",
        "snapshot then removed",
    ]


async def test_a_repair_names_what_it_found_damaged(store, alice, device, logged):
    await alice.write_file("/alice/f", b"precious" * 40_000)  # Too large to heal from the cache.
    device.flip(device.find(b"precious"))
    await store.check()
    assert await logged() == ["write /alice/f 1"]
    await store.check(repair=True)
    assert await logged("$System") == ["repair /alice/f"]


async def test_a_replacement_with_other_access_is_also_a_permit(alice, logged):
    await alice.write_file("/alice/f", b"")
    await alice.write_file("/alice/f", b"", attributes=Attributes(access=Access(world=Right.READ)))
    assert (await logged())[1:] == ["write /alice/f 1 replaced", "permit /alice/f 1 access"]


async def test_a_restore_that_reopens_a_file_is_also_a_permit(gateway, store, alice, logged):
    await alice.write_file("/alice/f", b"", attributes=Attributes(access=Access(world=Right.READ)))
    await store.snapshots.take("then")
    await alice.set_attributes("/alice/f", Attributes(access=Access()))
    audit.ORIGIN.set(("alice", "command", "local"))
    await new_records(gateway)
    await store.snapshots.restore("then", "/alice/f", alice)
    assert (await logged())[1:] == ["restore /alice/f 1", "permit /alice/f 1 reopened"]


async def test_accounts_and_never_their_passwords(store, logged):
    await store.accounts.add("bob", password="qwerty")
    await store.accounts.set_password("bob", "a long secret")
    await store.accounts.add_group("staff")
    await store.accounts.update("bob", quota=None)
    await store.remove_account("bob", "alice")
    assert await logged("$System") == [
        "mkdir /bob",
        "permit /bob owner",
        "account bob added",
        "account bob password filestore_password",
        "account group:staff added",
        "account bob removed",
        "account bob alice",
    ]


async def test_a_flood_of_refusals_is_counted(gateway, store, log):
    audit.ORIGIN.set((None, "nfile", "192.0.2.1"))
    for number in range(50):
        with pytest.raises(BadPassword):
            await store.logon(f"typed-{number}", "secret")
    await store.logon("ALICE", "shrdlu")
    await gateway.stop()
    assert "typed" not in log.read_text()
    assert [tuple(record.values()) for record in take_records(log)] == [
        *[(None, "nfile", "192.0.2.1", "logon-refused")] * 20,
        ("alice", "nfile", "192.0.2.1", "logon"),
        (None, "nfile", None, "logon-refused", 30),
    ]


async def test_refusals_are_listed_again_after_a_flood(gateway, store, log, monkeypatch):
    monkeypatch.setattr(audit, "_FLOOD_PERIOD", 0)
    audit.ORIGIN.set((None, "nfile", "192.0.2.1"))
    for flood in 25, 1:
        for _ in range(flood):
            store.audit.logon("alice", accepted=False)
        await eventually(lambda: not store.audit._refusals)
    assert [each.get("count") for each in await new_records(gateway)] == [None] * 20 + [5, None]


async def test_work_goes_on_while_it_cannot_be_written(
    store, alice, log, logged, impatient, monkeypatch
):
    monkeypatch.setattr(audit, "_BACKLOG", 2)
    log.parent.rmdir()
    for name in "abcde":
        await alice.mkdir(f"/alice/{name}")
    await eventually(lambda: store.health == "degraded")
    assert store.notices == [f"The audit log {log} cannot be written: No such file or directory."]
    log.parent.mkdir()
    await eventually(lambda: store.health == "ok" and store.audit._writer.done())
    found = [
        record.get("path") or (record["event"], record["count"]) for record in take_records(log)
    ]
    assert found == ["/alice/a", "/alice/b", ("lost", 3)]


async def test_work_goes_on_while_its_disk_is_slow(store, alice, logged, impatient, monkeypatch):
    answering, append = threading.Event(), audit._append
    monkeypatch.setattr(audit, "_append", lambda *given: answering.wait(60) and append(*given))
    try:
        await alice.mkdir("/alice/a")
        await eventually(lambda: store.health == "degraded")
        await alice.mkdir("/alice/b")
    finally:
        answering.set()
    assert await logged() == ["mkdir /alice/a", "mkdir /alice/b"]
    assert store.health == "ok"


async def test_a_gateway_stops_though_it_cannot_be_written(gateway, alice, log):
    log.mkdir()
    await alice.mkdir("/alice/a")
    await asyncio.wait_for(gateway.stop(), 60)
    assert "Is a directory" in gateway.store.audit.fault


def test_a_torn_line_is_ended_and_a_full_disk_tears_none(log):
    log.write_text('{"torn')
    records = [(datetime.now(UTC), (None, "nfile", "here", "logon-refused"), {})]
    audit._append(log, records)
    before = log.read_text()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 200, limits[1]))
    try:
        with pytest.raises(OSError, match="No space"):
            audit._append(log, 3 * records)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    torn, whole = before.splitlines()
    assert (torn, json.loads(whole)["client"], log.read_text()) == ('{"torn', "here", before)
