"""Taking, reading, listing and removing snapshots, and the room that they take."""

import asyncio
import errno
import itertools
import threading
from contextlib import suppress
from random import Random

import pytest

from backends import Access, Attributes, Right
from backends.errors import (
    AccessDenied,
    AlreadyExists,
    BadName,
    DeviceError,
    InUse,
    LogonEnded,
    NotFound,
    ReadOnly,
    StoreFull,
)
from backends.volume import snapshot_commit
from tests.backends.faults.workload import Client, contents, open_on, put
from tests.backends.snapshots.conftest import MIB, picture, picture_of
from tests.faulty import FaultyDevice

HOUR = 3600 * 10**9
MONDAY = 1_704_067_200 * 10**9


async def settled_space(store):
    await store._volume.settle()
    return store.space().free


@pytest.mark.parametrize("sync", ["always", "1h"])
@pytest.mark.parametrize("seed", range(2))
async def test_each_stays_as_it_was_and_removing_them_all_leaks_nothing(no_threads, seed, sync):
    device, random, pictures = FaultyDevice.formatted(16 * MIB), Random(seed), {}
    client = Client("x", random)
    for round in range(3):
        async with await open_on(device, sync=sync) as store:
            for n in range(4):
                for _ in range(12):
                    await client.step(store)
                unfinished = await store.administrator().create("/unfinished")
                await unfinished.write(bytes(2 * MIB))
                await unfinished.write(b"x")
                pictures[name := f"s{round}.{n}"] = await picture(store)
                await store.snapshots.take(name)
                await unfinished.abort()
                if random.random() < 0.3:
                    await store.snapshots.remove(name := random.choice(list(pictures)))
                    del pictures[name]
            with suppress(StoreFull):  # Every free block is written over.
                await put(store, "/flood", b"\xff" * (store.space().free * 7 // 8))
            await store.check()
            device = device.after_power_cut() if round == 1 else device
            with suppress(NotFound):
                await store.administrator().remove("/flood")
        async with await open_on(device) as store:
            with suppress(NotFound):
                await store.administrator().remove("/flood")
            assert {
                name: await picture_of(store, name) for name in store.snapshots.names
            } == pictures
            assert (await store.check()).problems == []
    async with await open_on(device) as store:
        for name in pictures:
            await store.snapshots.remove(name)
        assert not store._volume.blocks.kept and (await store.check()).problems == []


async def test_taking_one_copies_nothing_and_counts_against_no_quota(store, alice):
    await store.accounts.update("alice", quota=MIB)
    await alice.write_file("/alice/f", bytes(MIB))
    before = await settled_space(store)
    await store.snapshots.take("one")
    assert before - await settled_space(store) <= 2 * 4096
    await alice.remove("/alice/f")
    await alice.write_file("/alice/g", bytes(MIB))


async def test_the_list_says_what_removing_each_would_free(small):
    for name in "abc":
        await put(small, f"/{name}", bytes(400_000))
    await small.snapshots.take("first")
    await small.administrator().remove("/a")
    await small.snapshots.take("second")
    await small.administrator().remove("/b")
    assert [(s.name, s.frees // 400_000) for s in await small.snapshots.list()] == [
        ("first", 1),
        ("second", 0),
    ]
    for _ in range(2):
        oldest, before = (await small.snapshots.list())[0], await settled_space(small)
        await small.snapshots.remove(oldest.name.upper())
        assert 0 <= small.space().free - before - oldest.frees <= 2 * 4096


async def test_bad_input_changes_nothing(store):
    await store.snapshots.take("monday")
    commits = store.commits
    for name in "", "a b", "a:b", "a/b", "-a", "é", "x" * 65, "auto-1", "a\n":
        with pytest.raises(BadName):
            await store.snapshots.take(name)
    with pytest.raises(AlreadyExists, match="already a snapshot Monday"):
        await store.snapshots.take("Monday")
    for call in store.snapshots.remove, store.snapshots.open, store.snapshots.diff:
        with pytest.raises(NotFound, match="no snapshot 'tuesday'"):
            await call("tuesday")
    assert (store.commits, store.snapshots.names) == (commits, ["monday"])


async def test_those_taken_at_once_without_names_are_told_apart(store):
    taken = await asyncio.gather(*(store.snapshots.take() for _ in range(5)))
    assert len({each.name for each in taken}) == 5 and not any(each.automatic for each in taken)


async def test_a_snapshot_takes_no_change(store, alice, tmp_path):
    await alice.write_file("/alice/f", b"then")
    await store.snapshots.take("then")
    await alice.write_file("/alice/f", b"now")
    async with await store.snapshots.open("then") as past:
        admin = past.administrator()
        for change in (
            lambda: admin.write_file("/new", b""),
            lambda: admin.modify("/alice/f"),
            lambda: admin.remove("/alice/f"),
            lambda: past.accounts.add("carol"),
            lambda: past.set_setting("key", b""),
            lambda: past.check(repair=True),
            lambda: past.snapshots.take("again"),
        ):
            with pytest.raises(ReadOnly, match="its snapshot then"):
                await change()
        await past.backup(tmp_path / "then.img")
        assert past.usage(store.accounts.get("alice")).blocks == 1
    async with await open_on(
        FaultyDevice(store._volume.disks.blocks * 4096, blocks_of(tmp_path))
    ) as copy:
        assert await contents(copy) == {"/alice/f": b"then"}


def blocks_of(tmp_path):
    image = (tmp_path / "then.img").read_bytes()
    return {at: image[at : at + 4096] for at in range(0, len(image), 4096)}


async def test_access_is_that_of_then_and_now_for_the_accounts_of_now(store, alice):
    public = Attributes(access=Access(world=Right.READ))
    await alice.write_file("/alice/was open", b"1", attributes=public)
    await alice.write_file("/alice/still open", b"1", attributes=public)
    await alice.write_file("/alice/was shut", b"2")
    await store.snapshots.take("then")
    await alice.set_attributes("/alice/was open", Attributes(access=Access()))
    await alice.set_attributes("/alice/was shut", public)
    await store.accounts.set_password("bob", "changed")
    async with await store.snapshots.open("then") as past:
        bob = await past.logon("bob", "changed")
        reader = await bob.open("/alice/still open")
        for name in "was open", "was shut":
            with pytest.raises(AccessDenied):
                await bob.read_file(f"/alice/{name}")
        await store.accounts.update("bob", enabled=False)
        for refused in reader.read(), past.session(store.accounts.get("bob")).stat("/alice"):
            with pytest.raises(LogonEnded):
                await refused


async def test_one_that_goes_while_it_is_open_gives_errors_and_no_wrong_byte():
    small = await open_on(FaultyDevice.formatted(4 * MIB))
    await put(small, "/f", Random(1).randbytes(3 * MIB))
    await small.snapshots.take("then")
    await small.administrator().remove("/f")
    past = await small.snapshots.open("then")
    reader = await past.administrator().open("/f")
    await small.snapshots.remove("then")
    await put(small, "/g", bytes(3 * MIB))
    for refused in reader.read(), past.administrator().stat("/f"):
        with pytest.raises(NotFound, match="has been removed"):
            await refused
    assert small.health == "ok"
    await small.close()
    with pytest.raises(DeviceError, match="closed"):
        await past.administrator().stat("/f")
    await past.close()


@pytest.fixture
async def scheduled():
    policy = {"hourly": 3, "daily": 2, "weekly": 2}
    async with await open_on(FaultyDevice.formatted(4 * MIB), snapshots=policy) as store:
        yield store
        assert (await store.check()).problems == []


async def test_automatic_ones_give_way_oldest_first_and_named_ones_are_named(scheduled):
    store, names = scheduled, []
    for n in range(4):
        await put(store, "/f", bytes([n]) * 700_000)
        taking = store.snapshots.take("kept") if n == 1 else store.snapshots.take_automatic()
        names.append((await taking).name)
    await store.administrator().remove("/f")
    assert store.space().free > 3_000_000
    await asyncio.gather(*(put(store, f"/{n}", bytes(700_000)) for n in range(2)))
    assert store.snapshots.names == names[1:]
    with pytest.raises(StoreFull, match=r"remove a snapshot \(kept\)"):
        await put(store, "/large", bytes(2 * MIB))
    assert store.snapshots.names == names[1:]
    await put(store, "/large", bytes(1_500_000))
    assert store.snapshots.names == ["kept"]
    assert (await picture_of(store, "kept"))["/f"][0][-1] == b"\1" * 700_000


async def test_no_more_give_way_because_a_slow_read_delays_the_room(scheduled):
    store, volume = scheduled, scheduled._volume
    await put(store, "/f", bytes(2 * MIB))
    await store.snapshots.take_automatic()
    await store.administrator().remove("/f")
    later = [(await store.snapshots.take_automatic()).name for _ in range(3)]
    await volume.settle()
    read_ends = threading.Event()
    reading = volume.io(read_ends.wait)
    writing = asyncio.create_task(put(store, "/g", bytes(2 * MIB)))
    try:
        while len(store.snapshots.names) > 3 and not writing.done():
            await volume.commit()
        for _ in range(20):
            await volume.commit()
    finally:
        read_ends.set()
    await asyncio.gather(reading, writing)
    assert store.snapshots.names == later


async def test_no_one_is_refused_while_the_last_is_giving_way(no_threads):
    for turns in range(30):
        device = FaultyDevice.formatted(MIB)
        async with await open_on(device, snapshots={"hourly": 1}) as store:
            await put(store, "/f", bytes(700_000))
            await store.snapshots.take_automatic()
            await store.administrator().remove("/f")
            first = asyncio.create_task(put(store, "/g", bytes(200_000)))
            for _ in range(turns):
                await asyncio.sleep(0)
            await asyncio.gather(put(store, "/h", bytes(200_000)), first)


@pytest.mark.parametrize("automatic", [False, True])
async def test_a_full_store_can_always_be_got_out_of(scheduled, automatic):
    store, admin = scheduled, scheduled.administrator()
    await store.accounts.add("alice")
    names = [f"/{n:0200}" for n in range(600)]
    await asyncio.gather(*(put(store, name, b"") for name in names))
    with suppress(StoreFull):
        for n in itertools.count():
            await put(store, f"/fill{n}", bytes(30_000))
    await (store.snapshots.take_automatic() if automatic else store.snapshots.take("kept"))
    refused = []
    for name in names[::6]:
        try:
            await admin.remove(name)
        except StoreFull as error:
            refused.append(name)
            assert "(kept)" in str(error)
    assert bool(refused) != automatic
    await store.accounts.update("alice", enabled=False)
    for name in store.snapshots.names:
        await store.snapshots.remove(name)
    for name in refused:
        await admin.remove(name)


async def test_periodic_ones_are_thinned_out(scheduled):
    snapshots = scheduled.snapshots
    await snapshots.take("named")
    early = await snapshots.take_automatic()
    for hour in [*range(0, 24 * 15, 12), *range(24 * 15, 24 * 15 + 6)]:
        for minute in 0, 30:
            await snapshots.tend(MONDAY + hour * HOUR + minute * HOUR // 60)
    stamps = ["08-000000", "15-000000", "16-000000", "16-030000", "16-040000", "16-050000"]
    assert snapshots.names == ["named", *(f"auto-2024-01-{stamp}" for stamp in stamps)]
    assert early.automatic


async def test_they_go_on_being_taken_after_a_fast_clock_is_put_right(scheduled):
    for hour in 1, 2, 3:
        await scheduled.snapshots.tend(MONDAY + hour * HOUR)
    for hour in 1, 2, 3:
        await scheduled.snapshots.tend(now := MONDAY + hour * HOUR + 10**9)
        await scheduled.snapshots.tend(now + 10**9)
        assert (await scheduled.snapshots.list())[-1].taken == now


async def test_without_the_setting_none_is_automatic_and_the_format_stays(store):
    await store.snapshots.tend()
    assert await store.snapshots.take_automatic() is None
    assert (await store.snapshots.list(), store._volume.root.format) == ([], 1)


async def test_there_is_a_limit_on_their_number(scheduled, monkeypatch):
    monkeypatch.setattr(snapshot_commit, "MOST_SNAPSHOTS", 2)
    await scheduled.snapshots.tend()
    for name in "ab":
        await scheduled.snapshots.take(name)
    with pytest.raises(InUse, match="may have 2 snapshots"):
        await scheduled.snapshots.take("c")
    assert await scheduled.snapshots.take_automatic() is None
    assert scheduled.snapshots.names == ["a", "b"]


@pytest.mark.parametrize("what", ["take", "remove"])
async def test_a_commit_that_fails_leaves_the_table_as_it_was(what):
    async with await open_on(device := FaultyDevice.formatted(4 * MIB)) as store:
        await put(store, "/f", b"then" * 200_000)
        for name in "ab":
            await store.snapshots.take(name)
        then = await picture(store)
        await store.administrator().remove("/f")
        await store.snapshots.remove("b")
        await store.snapshots.take("c")
        device.fail("write", code=errno.ENOSPC)
        with pytest.raises(StoreFull):
            await (store.snapshots.take("d") if what == "take" else store.snapshots.remove("a"))
        await put(store, "/flood", bytes(await settled_space(store) - 20_000))
        assert store.snapshots.names == ["a", "c"] and await picture_of(store, "a") == then
        assert (await store.check()).problems == []


@pytest.mark.parametrize("turns", range(6))
async def test_taking_one_may_be_cancelled_at_any_point(store, turns):
    task = asyncio.create_task(store.snapshots.take("one"))
    for _ in range(turns):
        await asyncio.sleep(0)
    task.cancel()
    await store.snapshots.take("two")
    await asyncio.wait([task])
    assert store.snapshots.names in (["two"], ["one", "two"])
