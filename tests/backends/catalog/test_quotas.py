"""Quotas, partitions, and a store that is full."""

import itertools

import pytest

from backends import Attributes, Flag, IfExists, Removal, Store
from backends.devices.memory import MemoryBackend
from backends.errors import QuotaExceeded, StoreFull
from tests.conftest import store_options

TEMPORARY = Attributes(flags=Flag.TEMPORARY)


@pytest.fixture(autouse=True)
async def ten_blocks(store):
    await store.accounts.update("alice", quota=5120)


async def test_two_uploads_that_each_fit_cannot_both_pass(store, alice):
    first, second = await alice.create("/alice/a"), await alice.create("/alice/b")
    await first.write(bytes(3072))
    with pytest.raises(QuotaExceeded):
        await second.write(b"b" * 3072)
    await first.abort()
    await second.write(b"b" * 3072)
    await second.close()
    assert await alice.read_file("/alice/b") == b"b" * 3072
    assert store.usage(alice.account).blocks == 6


async def test_everything_that_holds_blocks_counts(store, alice):
    for _ in range(2):
        await alice.write_file("/alice/versions", b"x", IfExists.NEW_VERSION)
    await alice.remove("/alice/versions", Removal.SOFT)
    await alice.write_file("/alice/reserved", b"", attributes=Attributes(reserved=3))
    transient, nameless = await alice.create("/alice/transient"), await alice.scratch("/alice")
    await transient.write(bytes(513))
    await transient.abandon()
    await nameless.write(b"x")
    await alice.write_file("/alice/subliminal", b"x")
    await alice.open("/alice/subliminal")
    await alice.remove("/alice/subliminal")
    assert store.usage(alice.account).blocks == 2 + 3 + 2 + 1 + 1
    await alice.close()
    assert store.usage(alice.account).blocks == 7


async def test_a_reservation_can_be_filled_and_refilled_at_full_quota(alice):
    reserved = Attributes(reserved=10)
    await alice.write_file("/alice/f", b"", attributes=reserved)
    async with await alice.modify("/alice/f") as writer:
        await writer.write(bytes(5120))
    await alice.write_file("/alice/f", b"x" * 5120, attributes=reserved)
    with pytest.raises(QuotaExceeded):
        await alice.create("/alice/g", attributes=Attributes(reserved=1))
    assert alice.openings == []


async def test_a_refused_write_far_past_the_end_leaves_no_trace(alice):
    async with await alice.create("/alice/f") as writer:
        await writer.write(b"x")
        for offset in (65537, 131073):
            with pytest.raises(QuotaExceeded):
                await writer.write_at(offset, b"y")
    assert [run.length for run in await alice.extents("/alice/f")] == [1]


async def test_temporary_files_have_their_own_cap(store, alice):
    await alice.write_file("/alice/$T", bytes(51200), attributes=TEMPORARY)
    assert store.usage(alice.account).temporary_blocks == 100
    with pytest.raises(QuotaExceeded):
        await alice.rename("/alice/$T", "/alice/T", Attributes(flags=Flag.NONE))
    async with await alice.create("/alice/$U", attributes=TEMPORARY) as writer:
        with pytest.raises(QuotaExceeded, match="temporary"):
            await writer.truncate(store.options.temporary_quota)
    await alice.rename("/alice/$U", "/alice/U", Attributes(flags=Flag.NONE))
    await alice.drop_temporaries()
    assert [entry.name async for entry in alice.list("/alice")] == ["U"]


async def test_an_owner_over_quota_can_still_rename_shorten_and_delete(store, alice):
    await alice.write_file("/alice/f", bytes(5120))
    await store.accounts.update("alice", quota=512)
    await alice.rename("/alice/f", "/alice/g")
    async with await alice.modify("/alice/g") as writer:
        await writer.truncate(2048)
    await alice.remove("/alice/g")
    assert store.usage(alice.account).blocks == 0


async def test_partitions_have_their_own_room_and_quotas():
    options = store_options(MemoryBackend(size="8MiB"), partitions={"A": "90%", "b": "10%"})
    async with await Store.open(options) as store:
        user = await store.accounts.add("tom", partition="B", partition_quotas={"A": 512})
        tom, room = store.session(user), store.space("B").free
        await store.administrator().mkdir("/tom/a", Attributes(partition="A"))
        with pytest.raises(StoreFull, match="Partition B"):
            await tom.write_file("/tom/f", bytes(room + 512))
        await tom.write_file("/tom/f", bytes(room - 512))
        await tom.write_file("/tom/a/f", bytes(512))
        with pytest.raises(QuotaExceeded, match="partition A"):
            await tom.write_file("/tom/a/g", b"x")


@pytest.mark.parametrize("size", [0, 1, 70_000])
async def test_a_full_store_can_be_emptied_and_filled_again(size):
    async with await Store.open(store_options(MemoryBackend(size="1MiB"))) as store:
        admin, counts = store.administrator(), []
        for _ in range(2):
            with pytest.raises(StoreFull):
                for n in itertools.count():
                    await admin.write_file(f"/{n:0250}", b"x" * size)
            counts.append(len([await admin.remove(e.path) async for e in admin.list("/")]))
            assert (await store.check()).problems == []
        assert counts[0] > 5
        assert counts[1] >= counts[0] * 0.9


async def test_a_file_can_fill_the_gaps_between_others():
    async with await Store.open(store_options(MemoryBackend(size="2MiB"))) as store:
        admin = store.administrator()
        with pytest.raises(StoreFull):
            for n in itertools.count():
                await admin.write_file(f"/{n}", b"x")
        for odd in range(1, n, 2):
            await admin.remove(f"/{odd}")
        data = bytes(range(251)) * (n * 7)
        assert (await admin.write_file("/big", data)).header.extents > 20
        assert await admin.read_file("/big") == data
        assert (await store.check()).problems == []
