"""Whose snapshots are evicted when room is short, how many, and who is told."""

import asyncio
import time
from itertools import combinations
from random import Random

import pytest

from backends.access import SYSTEM
from backends.errors import AccessDenied, QuotaExceeded, StoreFull
from backends.volume import snapshot_commit
from backends.volume.eviction import Demand, SharedBlocks, eviction_order
from backends.volume.snapshot_table import SnapshotKind, SnapshotRecord
from backends.volume.space.runs import RunSet, each_block, runs_of
from tests.backends.faults.workload import open_on, put
from tests.backends.snapshots.conftest import MIB
from tests.faulty import FaultyDevice

POLICY = {"weekly": 2}


@pytest.fixture
async def store():
    """A store of 4 MiB, whose weekly snapshot has the only copy of a thesis."""
    async with await open_on(FaultyDevice.formatted(4 * MIB), snapshots=POLICY) as store:
        for name in "alice", "bob":
            await store.accounts.add(name)
        await put(store, "/alice/thesis", b"only copy")
        await store.snapshots.tend()
        await store.administrator().remove("/alice/thesis")
        yield store
        assert (await store.check()).problems == []


async def write_and_delete(store, session, size):
    """Return the name of the snapshot that can undo the deletion."""
    await session.write_file(path := f"/{session.account.name}/scan", bytes(size))
    taken = await store.snapshots.take_automatic(session)
    await session.remove(path)
    return taken.name


async def evicted(store):
    return [each.name for each in await store.snapshots.evicted()]


async def test_an_account_that_churns_spends_only_its_own_undo(store, alice, bob):
    await write_and_delete(store, alice, 500_000)
    others = store.snapshots.names
    own = [await write_and_delete(store, bob, 500_000) for _ in range(12)]
    assert store.snapshots.names == others + own[6:] and await evicted(store) == own[:6]
    assert [s.account for s in await store.snapshots.list()] == [None, "alice", *["bob"] * 6]


async def test_one_that_would_free_too_little_to_matter_is_spared(store, alice, bob):
    [weekly] = store.snapshots.names
    hoard = [await write_and_delete(store, bob, MIB) for _ in range(3)]
    await alice.write_file("/alice/f", bytes(MIB))
    assert store.snapshots.names == [weekly, *hoard[1:]]


async def test_the_limit_of_fifty_is_for_each_account(store, alice, bob):
    await store.snapshots.take_automatic(alice)
    await store.snapshots.take_automatic()
    others = store.snapshots.names
    own = [(await store.snapshots.take_automatic(bob)).name for _ in range(53)]
    assert store.snapshots.names == others + own[3:] and len(set(own)) == 53


async def test_a_full_table_gives_no_undo_at_anothers_cost(store, alice, bob, monkeypatch):
    monkeypatch.setattr(snapshot_commit, "MOST_SNAPSHOTS", 4)
    [weekly] = store.snapshots.names
    own = [(await store.snapshots.take_automatic(bob)).name for _ in range(3)]
    assert await store.snapshots.take_automatic(alice) is None
    await store.snapshots.tend(2**62)  # A record was kept back for this.
    assert store.snapshots.names[:-1] == [weekly, *own[1:]] and await evicted(store) == own[:1]


@pytest.mark.parametrize("declared", [False, True])
async def test_a_file_that_is_known_not_to_fit_evicts_none(store, alice, bob, declared):
    await put(store, "/old", bytes(MIB))
    await store.snapshots.take("kept")
    await store.administrator().remove("/old")
    await write_and_delete(store, bob, 2 * MIB)
    before = store.snapshots.names
    with pytest.raises(StoreFull, match="kept"):
        async with await bob.create("/bob/large") as writer:
            writer.reserve(3 * MIB * declared)
            for _ in range(pieces := 48 if declared else 1):
                await writer.write(bytes(3 * MIB // pieces))
                await writer.flush()
    assert store.snapshots.names == before and await evicted(store) == []


async def test_small_files_that_are_refused_evict_none(store, alice, bob):
    await write_and_delete(store, alice, 3 * MIB)
    await store.accounts.update("bob", quota=2**17)
    before = store.snapshots.names
    for home, error in ("alice", AccessDenied), ("bob", QuotaExceeded):
        files = [(f"/{home}/{n}", bytes(2**16), None) for n in range(40)]
        with pytest.raises(error):
            await bob.write_files(files)
    assert store.snapshots.names == before


async def test_a_batch_that_waits_for_room_holds_its_quota(store, alice, bob):
    _, spared = [await write_and_delete(store, alice, MIB + 2**18) for _ in range(2)]
    await put(store, "/filler", bytes(MIB // 2))
    await store.accounts.update("bob", quota=MIB)
    batches = ([(f"/bob/{batch}{n}", bytes(2**16), None) for n in range(16)] for batch in "ab")
    results = await asyncio.gather(*map(bob.write_files, batches), return_exceptions=True)
    assert [type(each) for each in results] == [list, QuotaExceeded]
    assert store.snapshots.names[-1:] == [spared]
    assert store.usage(bob.account).blocks == MIB // 512


async def test_owners_and_evictions_outlast_a_restart():
    async with await open_on(device := FaultyDevice.formatted(4 * MIB), snapshots=POLICY) as store:
        bob = store.session(await store.accounts.add("bob"))
        own = [await write_and_delete(store, bob, 1_500_000) for _ in range(3)]
    async with await open_on(device) as store:
        assert [(s.name, s.account) for s in await store.snapshots.list()] == [
            (name, "bob") for name in own[1:]
        ]
        [eviction] = await store.snapshots.evicted()
        assert (
            eviction.name == own[0] and await store.snapshots.evicted(eviction.time + 0.001) == []
        )


async def test_an_eviction_under_a_fast_clock_is_not_news_ever_after(store, bob, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda real=time.time: real() + 365 * 86400)
        own = [await write_and_delete(store, bob, 1_500_000) for _ in range(3)]
        assert await evicted(store) == own[:1]
    assert await store.snapshots.evicted(time.time()) == []


def records_named(*names):
    kinds = {"kept": SnapshotKind.NAMED, "hourly": SnapshotKind.PERIODIC}
    return [
        SnapshotRecord(epoch, 0, 0, b"", b"", kinds.get(name, SnapshotKind.PRECAUTION), name)
        for epoch, name in enumerate(names)
    ]


@pytest.mark.parametrize(
    ("demand", "order"),
    [
        (Demand(1), "a-u1 hourly c-u2 b d-u2"),
        (Demand(2), "c-u2 d-u2 hourly a-u1 b"),
        (Demand(SYSTEM), "b hourly c-u2 a-u1 d-u2"),
        (Demand(), "hourly c-u2 a-u1 b d-u2"),
        (Demand(1, spares_others=True), "a-u1 hourly"),
    ],
)
def test_the_order_is_own_then_periodic_then_whoever_has_most(demand, order):
    records = records_named("kept", "a-u1", "b", "hourly", "c-u2", "d-u2")
    assert [record.name for record in eviction_order(records, demand)] == order.split()


@pytest.mark.parametrize("seed", range(10))
def test_shared_blocks_agree_with_plain_sets(seed):
    random, records = Random(seed), records_named(*["hourly"] * 5)
    blocks = {record: set(random.sample(range(60), 20)) for record in records}
    unused = set(random.sample(range(60), 45))
    shared = SharedBlocks(
        records, [RunSet(runs_of(each)) for each in blocks.values()], RunSet(runs_of(unused))
    )

    def kept(some):
        return {block for record in some for block in blocks[record]}

    def freed(some):
        return len(unused & kept(some) - kept(set(records) - set(some)))

    for some in (some for count in range(6) for some in combinations(records, count)):
        assert set(each_block(shared.kept_by(some))) == kept(some)
        assert shared.freed_by(some) == freed(some)
    for needed in range(1, freed(records) + 1):
        victims = shared.victims(records, needed, Demand())
        assert freed(victims) >= needed > max(freed(set(victims) - {each}) for each in victims)
    assert shared.victims(records, 1, Demand(later=freed(records))) == []
