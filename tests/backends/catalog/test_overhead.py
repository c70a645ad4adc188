"""All that an owner with a quota can make the store hold is bounded."""

import itertools
from random import Random

import pytest

from backends import Attributes, IfExists, Right
from backends.catalog import overhead
from backends.errors import DeviceError, QuotaExceeded
from protocols.edinburgh.codec.names import FILES_1977, FILES_1983, FILES_1988
from protocols.smfs.names import FILES as FILES_SMFS
from tests.backends.faults.workload import Client, open_on, put
from tests.faulty import FaultyDevice

MIB = 2**20
LONG = "n" * 240
HEAVY = Attributes(properties={"p": "\x01" * 4000})


@pytest.fixture
def device():
    return FaultyDevice.formatted(4 * MIB)


@pytest.fixture
async def store(device):
    async with await open_on(device, sync="1h") as store:
        await store.accounts.add("alice")
        await store.accounts.add("bob", quota=10240)
        yield store


@pytest.fixture
def recounts(monkeypatch):
    made, count = [], overhead._count
    monkeypatch.setattr(overhead, "_count", lambda *args: made.append(1) or count(*args))
    return made


async def until_refused(step, why="allowance for names and attributes"):
    with pytest.raises(QuotaExceeded, match=why):
        for n in itertools.count():
            await step(n)
    return n


def bob_in(store):
    return store.session(store.accounts.get("bob"))


WAYS = {
    "empty files": lambda bob, n: bob.write_file(f"/bob/{n}", b""),
    "long names": lambda bob, n: bob.write_file(f"/bob/{LONG}{n}", b""),
    "batches": lambda bob, n: bob.write_files([(f"/bob/{n}", b"", None)]),
    "properties": lambda bob, n: bob.write_file(f"/bob/{n}", b"", attributes=HEAVY),
    "directories": lambda bob, n: bob.mkdir(f"/bob/{n}"),
    "redirectors": lambda bob, n: bob.symlink(f"/bob/{n}", "t" * 4000),
    "another's file": lambda bob, n: bob.link("/alice/f", f"/bob/{LONG}{n}"),
    "versions": lambda bob, n: bob.write_file("/bob/f", b"", IfExists.SOFT_DELETE),
}


@pytest.mark.parametrize("way", WAYS)
async def test_names_and_attributes_cannot_fill_the_store(store, admin, bob, way):
    await admin.write_file("/alice/f", b"", attributes=Attributes(creator=bob.account.id))
    before = store.space().free
    assert await until_refused(lambda n: WAYS[way](bob, n)) > 5
    entries = [entry async for entry in bob.list("/bob", versions=True, deleted=True)]
    for world in FILES_1977, FILES_1983, FILES_1988, FILES_SMFS:
        await bob.shown_name(entries[0], world)
    assert (await store.check()).problems == []
    assert before - store.space().free < before / 5
    for entry in entries[:3]:
        await bob.remove(entry.ref)
    await WAYS[way](bob, "again")


async def test_a_quota_can_be_filled_with_the_smallest_files_under_ordinary_names(store, bob):
    await store.accounts.update("bob", quota=400 * 512)
    described = Attributes(properties={"note": "n" * 100})
    made = await until_refused(
        lambda n: bob.write_file(f"/bob/{n:060}", b"x", attributes=described), "bob's quota,"
    )
    assert made == 400


async def test_a_quota_in_the_only_partition_is_a_quota(store, bob):
    await store.accounts.update("bob", quota=None, partition_quotas={"A": 512})
    await until_refused(lambda n: WAYS["properties"](bob, n))


@pytest.mark.parametrize("stop", ["clean", "killed", "used by another release"])
async def test_the_count_outlasts_a_stop(store, device, bob, recounts, stop, monkeypatch):
    made = await until_refused(lambda n: WAYS["long names"](bob, n))
    await store.check()
    if stop == "killed":
        device = device.copy()
    await store.close()
    if stop == "used by another release":
        with monkeypatch.context() as unaware:
            unaware.setattr(overhead.Overhead, "load", lambda _: None)
            async with await open_on(device) as other:
                await bob_in(other).remove(f"/bob/{LONG}0")
    async with await open_on(device) as store:
        bob = bob_in(store)
        more = await until_refused(lambda n: WAYS["long names"](bob, made + n))
    assert more == (stop == "used by another release")
    assert len(recounts) == (1 if stop == "clean" else 2)


async def test_an_owner_who_had_more_before_it_was_counted_has_the_allowance_too(
    store, device, bob, monkeypatch
):
    with monkeypatch.context() as unaware:
        unaware.setattr(overhead.Overhead, "require", lambda *_: None)
        for n in range(300):
            await WAYS["long names"](bob, n)
    await store.close()
    async with await open_on(device) as store:
        bob = bob_in(store)
        assert await until_refused(lambda n: WAYS["long names"](bob, f"a{n}")) > 50
        await store.check()
        killed = device.copy()
    async with await open_on(killed) as store:
        bob = bob_in(store)
        assert await until_refused(lambda n: WAYS["long names"](bob, f"b{n}")) == 0


async def test_the_running_count_is_what_a_recount_finds(store, admin, bob):
    await bob.mkdir("/bob/d")
    await bob.write_file("/bob/d/f", b"")
    await admin.set_attributes("/bob/d", Attributes(owner=store.accounts.get("alice").id))
    await Client("x", Random(1)).work(store, 150)
    await store.check()
    volume, running = store._volume, store._catalog.overhead._held
    assert +running == overhead._count(volume, volume.root.tree, lambda: True)


@pytest.mark.parametrize("change", ["rewrite", "cut short"])
async def test_readers_cannot_keep_old_data_without_end(store, bob, change):
    await store.accounts.update("bob", quota=200_000)
    await bob.write_file("/bob/f", b"")
    readers = []

    async def step(n):
        async with await bob.modify("/bob/f") as writer:
            await writer.write_at(0, bytes([n]) * 190_000)
        readers.append(await bob.open("/bob/f"))
        if change == "cut short":
            async with await bob.modify("/bob/f") as writer:
                await writer.truncate(0)

    assert 2 < await until_refused(step, "Readers are keeping") < 6
    await put(store, "/alice/f", bytes(2 * MIB))
    for n, reader in enumerate(readers):
        assert await reader.read() == bytes([n]) * 190_000
        await reader.close()
    await step(0)


@pytest.mark.parametrize("how", ["modify", "supersede"])
async def test_a_reservation_is_paid_for_while_a_writer_may_be_filling_it(store, bob, how):
    reserved = Attributes(reserved=20)
    await bob.write_file("/bob/f", b"", attributes=reserved)
    if how == "modify":
        writer = await bob.modify("/bob/f", allow=Right.ALL)
    else:
        writer = await bob.create("/bob/f", attributes=reserved, allow=Right.ALL)
    await writer.write(bytes(10240))
    await bob.set_attributes("/bob/f", Attributes(reserved=0))
    with pytest.raises(QuotaExceeded):
        await bob.write_file("/bob/g", b"x")
    await writer.close()
    assert store.usage(bob.account).blocks == 20


async def test_a_count_made_while_the_device_fails_is_not_believed(store, device):
    bob = store.session(store.accounts.get("bob"))
    fitted = await until_refused(lambda n: bob.write_file(f"/bob/{n}", b"", attributes=HEAVY))
    await store.check()  # It commits.
    async with await open_on(crashed := device.after_power_cut()) as again:
        bob = again.session(again.accounts.get("bob"))
        await bob.versions(f"/bob/{fitted}")
        await again.administrator().write_file("/alice/warm", b"")
        for failure in DeviceError, QuotaExceeded:
            crashed.broken = {"read"} if failure is DeviceError else set()
            with pytest.raises(failure):
                await bob.write_file(f"/bob/{fitted}", b"", attributes=HEAVY)


async def test_a_name_counts_for_whoever_owns_its_directory_now(store, admin, bob):
    await bob.mkdir("/bob/d")
    await bob.write_file("/bob/d/before", b"")
    await admin.set_attributes("/bob/d", Attributes(owner=store.accounts.get("alice").id))
    await admin.write_file("/bob/d/afterwards", b"")
    await store.check()
    volume, running = store._volume, store._catalog.overhead._held
    assert +running == overhead._count(volume, volume.root.tree, lambda: True)
