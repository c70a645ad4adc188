"""A diff is what comparing everything would give, and reads only what has changed."""

import asyncio
from random import Random

import pytest

from backends import Access, Attributes, Right
from tests.backends.faults.workload import Client, open_on, put
from tests.backends.snapshots.conftest import picture
from tests.faulty import FaultyDevice


def compared(before, after):
    def kind(then, now):
        was, stays = (any(v and not gone for v, gone, *_ in each) for each in (then, now))
        if not now or (then and was > stays):
            return "removed"
        return "added" if not then or stays > was else "changed"

    pairs = {path: (before.get(path, []), after.get(path, [])) for path in {*before, *after}}
    return {(kind(*pair), path) for path, pair in pairs.items() if pair[0] != pair[1]}


async def told(store, *names):
    return [(change.kind, change.path) for change in await store.snapshots.diff(*names)]


@pytest.mark.parametrize("seed", range(4))
async def test_it_agrees_with_comparing_every_file(no_threads, seed):
    device, random, pictures = FaultyDevice.formatted(), Random(seed), []
    clients = [Client(name, random) for name in "xy"]
    for round in range(5):
        async with await open_on(device) as store:
            for _ in range(25):
                await random.choice(clients).step(store)
            if round == 2:
                await store.administrator().rename("/x", "/y/moved")
            pictures.append(await picture(store))
            for n, then in enumerate(pictures[:-1]):
                assert set(await told(store, f"{n}")) == compared(then, pictures[-1])
            await store.snapshots.take(f"{round}")
            assert set(await told(store, f"{round}", "0")) == compared(pictures[-1], pictures[0])
            assert await told(store, f"{round}") == []


async def test_reading_a_file_is_no_change_but_new_data_under_the_old_date_is(store, admin):
    dated = Attributes(modified=5, accessed=0)
    for name in "abc":
        await admin.write_file(f"/{name}", name.encode(), attributes=dated)
    await admin.exchange("/b", "/c")
    await admin.set_attributes("/b", dated)
    await store.snapshots.take("then")
    await (await admin.open("/a", note_access=True)).close()
    async with await admin.modify("/b", attributes=dated) as writer:
        await writer.write_at(0, b"x")
    await admin.set_attributes("/", Attributes(access=Access(world=Right.OBEY)))
    assert await told(store, "then") == [("changed", "/"), ("changed", "/b")]


async def test_it_reads_few_pages_of_a_large_store_even_after_a_restart():
    async with await open_on(device := FaultyDevice.formatted(), sync="1h") as store:
        admin = store.administrator()
        for d in range(30):
            await admin.mkdir(f"/top/{d}/in", parents=True)
            await asyncio.gather(*(put(store, f"/top/{d}/in/{n:0200}", b"") for n in range(60)))
        await store.snapshots.take("then")
    async with await open_on(device) as store:
        async with await store.administrator().modify(one := f"/top/7/in/{5:0200}") as writer:
            await writer.write(b"x")
        await store.administrator().remove(two := f"/top/21/in/{9:0200}")
    async with await open_on(device) as store:
        device.calls.clear()
        assert await told(store, "then") == [("removed", two), ("changed", one)]
        assert device.calls["read"] < 100  # The entries alone fill 200 pages.
