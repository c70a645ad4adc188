"""Share modes, readers that outlast their files, and commits that are shared."""

import asyncio
import errno

import pytest

from backends import Attributes, Removal, Right, Store
from backends.catalog.catalog import Catalog
from backends.devices.memory import MemoryBackend
from backends.errors import (
    BadValue,
    DeviceError,
    DirectoryNotFound,
    InUse,
    IsDirectory,
    NotFound,
    OpenForWriting,
    StoreFull,
    TooManyOpenFiles,
)
from tests.conftest import store_options
from tests.faulty import FaultyDevice, Given


async def test_a_replacement_appears_whole_at_close_and_a_reader_keeps_what_it_opened(alice):
    old = b"old" * 100_000
    await alice.write_file("/alice/f", old)
    reader, writer = await alice.open("/alice/f"), await alice.create("/alice/f")
    await writer.write(b"new" * 1_000_000)
    assert await alice.read_file("/alice/f") == old
    await writer.close()
    await alice.remove("/alice/f")
    for _ in range(5):
        await alice.write_file("/alice/churn", bytes(len(old)))
    assert await reader.read() == old
    await reader.close()
    with pytest.raises(BadValue, match="closed"):
        await reader.read(0, 1)


@pytest.mark.parametrize("exists", [False, True])
async def test_a_name_has_one_writer(alice, exists):
    await alice.write_file("/alice/other", b"")
    await alice.mkdir("/alice/d")
    if exists:
        await alice.write_file("/alice/d/f", b"")
    await alice.create("/alice/d/f", allow=Right.ALL)
    with pytest.raises(OpenForWriting):
        await alice.create("/alice/d/F")
    with pytest.raises(OpenForWriting):
        await alice.rename("/alice/other", "/alice/d/f", overwrite=True)
    with pytest.raises(InUse):
        await alice.remove("/alice/d")


async def test_an_opening_binds_others_to_what_it_allows(alice):
    await alice.write_file("/alice/f", b"")
    await alice.write_file("/alice/g", b"")
    async with await alice.open("/alice/f", allow=Right.READ):
        for refused in (
            alice.modify("/alice/f"),
            alice.remove("/alice/f"),
            alice.exchange("/alice/f", "/alice/g"),
        ):
            with pytest.raises(InUse):
                await refused
    async with await alice.modify("/alice/f", allow=Right.LINK) as writer:
        with pytest.raises(OpenForWriting):
            await alice.open("/alice/f")
        await alice.remove("/alice/f")
        await writer.write(b"to no avail")
    with pytest.raises(NotFound):
        await alice.stat("/alice/f")


async def test_a_patient_session_waits_for_the_writer_but_not_for_ever(alice, admin):
    await alice.write_file("/alice/f", b"old")
    writer = await alice.create("/alice/f")
    await writer.write(b"new")
    admin.patience = 0.01
    with pytest.raises(InUse):
        await admin.open("/alice/f")
    admin.patience = 60
    waiting = asyncio.create_task(admin.read_file("/alice/f"))
    await asyncio.sleep(0)
    await writer.close()
    assert await waiting == b"new"


async def test_openings_are_limited(store, alice):
    for _ in range(store.options.open_files_per_user):
        await alice.scratch("/alice")
    with pytest.raises(TooManyOpenFiles):
        await alice.create("/alice/f")
    await alice.close()
    assert store.open_files == 0


async def test_those_with_many_openings_leave_room_for_a_newcomer(store):
    store.options = store.options.model_copy(update={"open_files_per_user": 20, "open_files": 60})
    for allowed in 20, 20, 15, 4, 1:
        session = await store.logon("alice", "shrdlu")
        for _ in range(allowed):
            await session.scratch("/alice")
        with pytest.raises(TooManyOpenFiles):
            await session.scratch("/alice")


async def test_concurrent_changes_share_a_commit(store, alice):
    before = store.commits
    await asyncio.gather(*(alice.write_file(f"/alice/{n}", b"x") for n in range(50)))
    assert store.commits == before + 1


async def test_reads_go_on_during_a_slow_flush_and_the_writer_waits_for_it():
    device = FaultyDevice.formatted()
    async with await Store.open(store_options(Given(device), cache=0)) as store:
        admin = store.administrator()
        await admin.write_file("/old", bytes(200_000))
        with device.stalled("flush"):
            writing = asyncio.create_task(admin.write_file("/new", b"x"))
            await asyncio.to_thread(device.waiting.wait)
            assert await admin.read_file("/old") == bytes(200_000)
            assert not writing.done()
        await writing


@pytest.mark.parametrize("turns", range(8))
async def test_a_writer_cancelled_at_any_point_leaves_all_or_nothing(store, alice, turns):
    data = b"x" * 3_000_000

    async def upload():
        async with await alice.create("/alice/f") as writer:
            for at in range(0, len(data), 600_000):
                await writer.write(data[at : at + 600_000])

    task = asyncio.create_task(upload())
    await asyncio.sleep(turns / 500)
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)
    assert store.open_files == 0
    assert [await alice.read_file(e.path) async for e in alice.list("/alice")] in ([], [data])


async def test_a_clean_stop_spares_the_next_start_a_survey_and_a_reader_writes_nothing():
    device = FaultyDevice.formatted()
    async with await Store.open(store_options(Given(device))) as store:
        admin = store.administrator()
        await asyncio.gather(*(admin.write_file(f"/{n}", b"x") for n in range(2000)))
    device.calls.clear()
    async with await Store.open(store_options(Given(device))) as store:
        assert await store.administrator().read_file("/1234") == b"x"
    assert device.calls["read"] < 30
    assert device.calls["write"] == 0


async def test_expunge_does_not_report_what_a_failed_commit_took_back():
    device = FaultyDevice.formatted()
    async with await Store.open(store_options(Given(device))) as store:
        admin = store.administrator()
        await asyncio.gather(*(admin.write_file(f"/{n:04}", b"x") for n in range(1500)))
        await admin.remove("/0000", Removal.SOFT)
        device.fail("flush")
        with pytest.raises(DeviceError):
            await admin.expunge("/")
        assert (await admin.versions("/0000"))[0].deleted


async def test_a_home_is_not_made_under_a_name_that_is_being_written(store, admin):
    async with await admin.create("/carol"):
        with pytest.raises(InUse):
            await store.accounts.add("carol")


async def test_an_opening_keeps_only_the_blocks_that_it_can_read():
    async with await Store.open(store_options(MemoryBackend(size="2MiB"))) as store:
        admin, first = store.administrator(), b"first" * 30_000
        await admin.write_file("/f", first)
        async with await admin.open("/f") as reader, await admin.modify("/f") as writer:
            for n in range(40):
                await writer.write_at(0, bytes([n]) * 100_000)
                await writer.checkpoint()
                async with await admin.open("/f") as brief:
                    await writer.write_at(0, b"again")
                    await writer.checkpoint()
                    assert await brief.read(0, 5) == bytes([n]) * 5
            assert await reader.read() == first
        assert (await store.check()).problems == []


async def test_an_open_that_is_cancelled_while_noting_access_leaves_nothing_open(
    store, admin, monkeypatch
):
    await admin.write_file("/f", b"", attributes=Attributes(accessed=0))
    monkeypatch.setattr(Catalog, "change", lambda *_, **__: asyncio.Event().wait())
    opening = asyncio.create_task(admin.open("/f", note_access=True))
    await asyncio.sleep(0)
    opening.cancel()
    await asyncio.wait([opening])
    assert store.open_files == 0


@pytest.mark.parametrize("undone", ["mkdir", "remove"])
async def test_a_writer_whose_place_a_failed_commit_took_back_harms_nothing(undone):
    device = FaultyDevice.formatted()
    async with await Store.open(store_options(Given(device))) as store:
        admin = store.administrator()
        await admin.mkdir("/d")
        await admin.write_file("/d/f", b"kept")
        device.fail("write", code=errno.ENOSPC)
        if undone == "mkdir":
            changes = [admin.mkdir("/e"), admin.create("/e/f")]
        else:
            changes = [admin.remove("/d/f"), admin.remove("/d"), admin.create("/d")]
        *failures, writer = await asyncio.gather(*changes, return_exceptions=True)
        assert all(isinstance(failure, StoreFull) for failure in failures)
        with pytest.raises(DirectoryNotFound if undone == "mkdir" else IsDirectory):
            await writer.close()
        assert await admin.read_file("/d/f") == b"kept"
        assert (await store.check()).problems == []


async def test_patient_writers_take_turns(store):
    await store.administrator().write_file("/f", b"")

    async def append_thrice(letter):
        session = store.administrator()
        session.patience = 60
        for _ in range(3):
            async with await session.modify("/f") as writer:
                await writer.write(letter)

    await asyncio.gather(*map(append_thrice, [b"a", b"b", b"c"]))
    assert await store.administrator().read_file("/f") == b"abcabcabc"


async def test_a_writer_that_allows_a_rename_keeps_its_file_and_not_its_name(alice):
    writer = await alice.create("/alice/log")
    await writer.write(b"one")
    await writer.checkpoint()
    with writer.allowing_rename():
        await alice.rename("/alice/log", "/alice/log.1")
        with pytest.raises(InUse):
            await alice.modify("/alice/log.1")
    writer.release_name()
    with pytest.raises(OpenForWriting):
        await alice.remove("/alice/log.1")
    await alice.write_file("/alice/log", b"next")
    await writer.write(b" two")
    await writer.checkpoint()
    assert await alice.read_file("/alice/log.1") == b"one two"
    with writer.allowing_rename():
        await alice.remove("/alice/log.1")
    await writer.write(b" three")
    assert await writer.read() == b"one two three"
    await writer.close()
    assert [entry.name async for entry in alice.list("/alice")] == ["log"]
