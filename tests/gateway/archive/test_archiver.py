"""Files marked Archive are copied at each period, and nothing that was archived is ever lost."""

import asyncio
import shutil
import threading
import time

import pytest

from backends import Access, Attributes, Flag, IfExists, Kind, Right
from gateway import Gateway
from gateway.config import load
from gateway.errors import ConfigError
from gateway.locations.host import Host
from protocols.edinburgh.client import Client1983
from tests.backends.faults.workload import entries
from tests.conftest import eventually
from tests.gateway.running import CONFIG, in_memory

MARKED = Attributes(flags=Flag.ARCHIVE)


@pytest.fixture
def archive(tmp_path, config_file):
    config_file.write_text(CONFIG + "archive: {to: archive, every: 24h}\n")
    return tmp_path / "archive"


@pytest.fixture
async def gateway(archive, config_file):
    async with Gateway(config_file) as gateway:
        await eventually(lambda: gateway._archiver.status.finished)
        yield gateway


def held(archive):
    return {str(p.relative_to(archive)): p.read_bytes() for p in archive.rglob("*") if p.is_file()}


async def write(gateway, path, data, how=IfExists.SUPERSEDE, attributes=MARKED):
    await gateway.store.administrator().write_file(path, data, how, attributes)


async def period(gateway):
    status = await gateway._archiver.run()
    assert not status.failed, status.error
    return status.copied


async def test_what_a_1983_user_marks_is_archived_by_itself(archive, config_file):
    config_file.write_text(config_file.read_text().replace("24h", "20ms"))
    async with Gateway(config_file) as gateway:
        async with await Client1983.connect(*gateway.address("filestore-1983")) as client:
            await client.logon("ALICE", "SHRDLU")
            for name, attributes in [("SCRAP", "V"), ("ILIAD.XII", "A")]:
                await client.upload(name, b"Sing, goddess")
                await client.permit(name, attributes)
        await eventually((archive / "alice" / "ILIAD.XII").exists)
    assert held(archive) == {"alice/ILIAD.XII": b"Sing, goddess"}
    assert not (archive / "alice" / "ILIAD.XII").stat().st_mode & 0o077


async def test_every_state_is_kept_and_only_what_has_changed_is_touched(
    gateway, archive, monkeypatch
):
    admin = gateway.store.administrator()
    await write(gateway, "/alice/a", b"one")
    await write(gateway, "/alice/b", b"bee")
    assert await period(gateway) == 2
    with monkeypatch.context() as patch:
        patch.delattr(Host, "read")
        assert await period(gateway) == 0
    date = (await admin.stat("/alice/a")).header.modified
    async with await admin.modify("/alice/a") as writer:
        await writer.write_at(0, b"two")
    await admin.set_attributes("/alice/a", Attributes(modified=date))
    await write(gateway, "/alice/b", b"bee")
    assert await period(gateway) == 1
    await write(gateway, "/alice/a", b"")
    await admin.remove("/alice/b")
    assert await period(gateway) == 1
    assert held(archive / "alice") == {"a.~1~": b"one", "a.~2~": b"two", "a": b"", "b": b"bee"}


async def test_a_file_rewritten_in_place_with_its_length_and_date_is_archived(gateway, archive):
    admin, dated = gateway.store.administrator(), Attributes(modified=10**18)
    await write(gateway, "/alice/a", b"one")
    await admin.set_attributes("/alice/a", dated)
    await period(gateway)
    for states in [b"two", b"six"], [b"ten"] * 4:  # It may come back to the blocks that it had.
        for data in states:
            async with await admin.modify("/alice/a") as writer:
                await writer.write_at(0, data)
            await admin.set_attributes("/alice/a", dated)
        assert await period(gateway) == 1
    assert held(archive / "alice") == {"a.~1~": b"one", "a.~2~": b"six", "a": b"ten"}


async def test_a_closed_directory_is_closed_in_the_archive(gateway, archive):
    admin, public = gateway.store.administrator(), Attributes(access=Access(world=Right.READ))
    for name, attributes in ("closed", None), ("open", public):
        await admin.mkdir(f"/alice/{name}", attributes)
        await write(gateway, f"/alice/{name}/f", b"f")
    await period(gateway)
    assert (archive / "alice/closed").stat().st_mode & 0o777 == 0o700
    assert (archive / "alice/open").stat().st_mode & 0o777 == 0o755 & ~Host().umask
    await admin.set_attributes("/alice/open", Attributes(access=Access()))
    await period(gateway)
    assert (archive / "alice/open").stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("to", ["store:/", "store:/alice/..", "store:/alice/top"])
async def test_the_whole_store_is_refused_as_its_own_archive(to):
    async with Gateway(in_memory(archive={"to": to})) as gateway:
        await gateway.store.administrator().symlink("/alice/top", "/")
        await write(gateway, "/alice/a", b"one")
        status = await gateway._archiver.run()
        assert (status.failed, status.copied) == (1, 0)
        assert "give `archive.to` a directory of its own" in status.error


async def test_versions_and_names_that_change_their_kind_lose_nothing(gateway, archive):
    admin = gateway.store.administrator()
    for data in (b"1", b"2"):
        await write(gateway, "/alice/a", data, IfExists.NEW_VERSION)
    await period(gateway)
    await write(gateway, "/alice/a.~1~", b"the user's own")
    await admin.rename("/alice/a", "/alice/moved")
    await admin.mkdir("/alice/a")
    await write(gateway, "/alice/a/inner", b"inner")
    await period(gateway)
    found = held(archive / "alice")
    assert (found["moved"], found["a/inner"], found["a.~1~"]) == (b"2", b"inner", b"the user's own")
    assert sorted(found.values()) == [b"1", b"1", b"2", b"2", b"inner", b"the user's own"]


async def test_a_restart_keeps_the_period_and_an_emptied_archive_is_filled(
    archive, config_file, fsgate
):
    async with Gateway(config_file) as gateway:
        await write(gateway, "/alice/a", b"one")
        await period(gateway)
        before = gateway._archiver.status
    assert "Archive: last complete 20" in (await fsgate("status")).stdout
    async with Gateway(config_file) as gateway:
        await eventually(lambda: gateway._archiver.status == before)
        assert await period(gateway) == 0
        shutil.rmtree(archive)
        assert await period(gateway) == 1


async def test_a_disk_that_was_away_is_given_what_it_missed(gateway, archive, tmp_path):
    for name in "abc":
        await write(gateway, f"/alice/{name}", b"one")
    await period(gateway)
    away = archive.rename(tmp_path / "unplugged")
    await write(gateway, "/alice/a", b"two")
    await write(gateway, "/alice/new", b"new")
    await period(gateway)  # Onto the bare mount point, or the other disk of a pair.
    shutil.rmtree(archive)
    away.rename(archive)
    (archive / "alice" / "b").unlink()
    assert await period(gateway) == 3
    assert held(archive / "alice") == {
        "a.~1~": b"one",
        "a": b"two",
        "b": b"one",
        "c": b"one",
        "new": b"new",
    }
    assert await period(gateway) == 0


async def test_a_failure_is_shown_and_the_file_is_tried_again(
    gateway, archive, fsgate, monkeypatch
):
    async def garbled(self, item):
        yield b"something else"

    await write(gateway, "/alice/a", b"one")
    await period(gateway)
    await write(gateway, "/alice/a", b"two")
    with monkeypatch.context() as patch:
        patch.setattr(Host, "read", garbled)
        status = await gateway._archiver.run()
    assert status.failed == 1 and status.due < status.finished + 3700
    assert "1 FAILED. store:/alice/a: " in (said := (await fsgate("status")).stdout)
    assert "did not read back" in said
    assert await period(gateway) == 1
    assert held(archive / "alice") == {"a.~1~": b"one", "a": b"two"}


async def test_a_period_under_a_fast_clock_does_not_put_off_the_next(
    archive, config_file, monkeypatch
):
    monkeypatch.setattr("gateway.archive.archiver._MAX_SLEEP", 0.01)
    async with Gateway(config_file) as gateway:
        await eventually(lambda: gateway._archiver.status.finished)
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda: time.time_ns() / 10**9 + 365 * 86400)
            await eventually(lambda: gateway._archiver.status.due > time.time())
            await write(gateway, "/alice/a", b"one")
        await eventually((archive / "alice" / "a").exists)


async def test_a_disk_that_blocks_holds_up_no_client(gateway, monkeypatch):
    blocked, go, find = threading.Event(), threading.Event(), Host._find

    def slow(*arguments, **options):
        blocked.set()
        go.wait()
        return find(*arguments, **options)

    monkeypatch.setattr(Host, "_find", slow)
    running = asyncio.create_task(period(gateway))
    await eventually(blocked.is_set)
    await write(gateway, "/alice/a", b"meanwhile")
    go.set()
    assert await running == 1


@pytest.mark.parametrize(
    "scheme", ["filestore-1977", "filestore-1983", "filestore-1988", "smfs", "nfile"]
)
async def test_any_server_will_do(scheme):
    listener = {"protocol": scheme, "tcp": 0} | ({"user": "alice"} if scheme == "smfs" else {})
    async with Gateway(in_memory(listeners=[listener])) as vault:
        where = "{}:{}".format(*vault.address(scheme))
        to = f"smfs://{where}/" if scheme == "smfs" else f"{scheme}://alice:shrdlu@{where}/alice"
        async with Gateway(in_memory(archive={"to": to})) as gateway:
            await gateway.store.administrator().mkdir("/alice/sub")
            states = [b"first", b"second", b"third"]
            for data in states:
                await write(gateway, "/alice/sub/a rather long name.text", data)
                await period(gateway)
            await write(gateway, "/alice/a rather long name.text", b"namesake")
            await period(gateway)
            assert await period(gateway) == 0
        admin = vault.store.administrator()
        files = [e async for e in entries(admin, "/alice") if e.header.kind is Kind.FILE]
        kept = [await admin.read_file(entry.ref) for entry in files if not entry.deleted]
        assert sorted(kept) == sorted([*states, b"namesake"])


async def test_an_archive_within_the_store_is_not_archived_itself():
    async with Gateway(in_memory(archive={"to": "store:/vault"})) as gateway:
        await write(gateway, "/alice/a", b"one")
        await period(gateway)
        assert await period(gateway) == 0
        paths = [entry.path async for entry in entries(gateway.store.administrator(), "/vault")]
        assert paths == ["/vault/alice", "/vault/alice/a"]


async def test_a_server_that_refuses_is_reported_without_the_password():
    async with Gateway(in_memory(listeners=[{"protocol": "nfile", "tcp": 0}])) as vault:
        to = "nfile://alice:mistaken@{}:{}/alice".format(*vault.address("nfile"))
        async with Gateway(in_memory(archive={"to": to})) as gateway:
            status = await gateway._archiver.run()
            assert (status.failed, status.finished) == (1, None)
            assert "mistaken" not in status.error + repr(gateway.config)


async def test_a_reload_starts_and_stops_it(config_file, tmp_path):
    async with Gateway(config_file) as gateway:
        await write(gateway, "/alice/a", b"one")
        config_file.write_text(CONFIG + "archive: {to: later}\n")
        await gateway.reload()
        await eventually((tmp_path / "later" / "alice" / "a").exists)
        config_file.write_text(CONFIG)
        await gateway.reload()
        assert (await gateway.status()).archive is None


@pytest.mark.parametrize(
    "section",
    [{}, {"to": ""}, {"to": "tar:a.tar"}, {"to": "backup:a:/"}, {"to": "a", "every": "0s"}],
)
def test_a_section_that_cannot_work_is_refused(section):
    with pytest.raises(ConfigError, match="archive"):
        load(in_memory(archive=section))
