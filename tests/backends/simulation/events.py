"""The simulation's steps: client `WORK`, `CONCURRENT_EVENTS` beside it, and lone `EPISODES`."""

import asyncio
from contextlib import suppress

from backends import IfExists, Removal, Store
from backends.devices.image import ImageBackend
from backends.errors import Damaged, DeviceError, NoRoom, NotFound
from backends.volume.page import BLOCK
from tests.backends.faults.workload import entries
from tests.backends.simulation import members as member_episodes
from tests.backends.simulation import model, undo
from tests.backends.simulation.clock import TICK
from tests.backends.simulation.devices import SimulatedDevice, after_crash, synced_blocks
from tests.backends.simulation.repairs import (
    crash_and_lose_pages,
    jump_the_clock,
    put_a_fast_clock_right,
)
from tests.backends.simulation.simulation import COMMIT, FOREVER, INTERVAL
from tests.conftest import store_options

# What the clients do


async def ordinary(sim):
    await sim.work()


async def rename_constantly(sim):
    """Someone changes something in every turn of the loop, for several intervals."""
    await sim.work(2)
    sim.loop.busy = True
    count = 120 if sim.interval else 20
    await asyncio.gather(*(c.work(count, [c.rename], pauses=[0]) for c in sim.clients[:3]))
    sim.loop.busy = False


async def fill_with_data(sim):
    await asyncio.gather(sim.work(), _fill(sim.clients[0], [200_000, 30_000, 4096, 1]))


async def fill_with_attributes(sim):
    """Properties and empty files take the room that data may not."""
    client = sim.random.choice(sim.clients[:2])
    await _fill(client, [200_000, 30_000])
    for number in range(60):
        name = f"note {number}"
        await client.write(name, 0, IfExists.SUPERSEDE)
        if (key := model.newest(client.home, name)) and not await client.set_properties(key, 7):
            break
    await sim.work()


async def fragment(sim):
    """Leave free space in single blocks, and then put one file in it all."""
    client = sim.clients[0]
    await _fill(client, [400_000])
    await _fill(client, [4096])
    small_files = [key for key, file in client.home.items() if len(file.data) == 4096]
    for key in small_files[::2]:
        await client.delete(key, Removal.VERSION)
    await asyncio.gather(sim.work(), client.write("d", len(small_files) * 1500, IfExists.SUPERSEDE))


async def pile_up_versions(sim):
    client = sim.random.choice(sim.clients)

    async def another():
        await client.write("a", 600, IfExists.SOFT_DELETE)

    await asyncio.gather(
        *(c.work(40, [another]) if c is client else c.work(6) for c in sim.clients)
    )


async def keep_old_content_open(sim):
    """An owner with a quota rewrites a file in place, and holds each state of it open."""
    client = sim.clients[1]
    for key in list(client.home):
        await client.delete(key, Removal.VERSION)
    if await client.write("b", 100_000, IfExists.SUPERSEDE):
        for _ in range(10):
            await client.open_reader(("b", 1))
            await client.patch(("b", 1), 0, 100_000)


async def delete_most(sim):
    async def clear(client):
        for key in list(client.home):
            if sim.random.random() < 0.8:
                await client.delete(key, Removal.VERSION)

    await asyncio.gather(*map(clear, sim.clients))


async def take_snapshots(sim):
    async def take():
        for _ in range(3 * ("snapshots" in sim.options)):
            await asyncio.sleep(sim.random.choice([1, 10, 30]) * TICK)
            with sim.clients[0].allowing_failures():
                await sim.snapshots.take(sim.store, named=sim.random.random() < 0.3)

    await asyncio.gather(sim.work(), take())


async def remove_snapshots(sim):
    async def remove():
        for name in sim.store.snapshots.names:
            with sim.clients[0].allowing_failures(), suppress(NotFound):  # It may have given way.
                if sim.random.random() < 0.7:
                    await sim.snapshots.remove(sim.store, name)

    await asyncio.gather(sim.work(), remove())


async def _fill(client, sizes):
    for size in sizes:
        for _ in range(120):
            name = f"filler {client.random.randrange(10**6)}"
            if not await client.write(name, size, IfExists.SUPERSEDE):
                break


# What happens meanwhile. Each is given the clients' task.


async def verify_crash_copy(sim, working):
    """A power cut just as the work ends would have lost no more than is allowed."""
    await working
    members, possible = after_crash(sim.members, sim.random), sim.possible(sim.safe_before())
    async with await sim.open(members, read_only=True) as store:
        await sim.verify_homes(store, possible)


async def check(sim, working):
    _maybe_delay_threads(sim)
    in_use = sim.in_use
    report = await sim.store.check()
    if sim.in_use == in_use:
        sim.require_expected_problems(report)


async def repair(sim, working):
    _maybe_delay_threads(sim)
    report = await sim.store.check(repair=True)
    sim.require_expected_problems(report)
    if sim.in_use == sim.members:
        assert report.problems == []
        sim.damaged_member = None


async def backup(sim, working):
    """The backup has every change that was acknowledged when it began."""
    _maybe_delay_threads(sim)
    began, path = sim.loop.time(), sim.scratch / "backup.img"
    await sim.store.backup(path)
    possible = sim.possible(began - TICK / 2)
    async with await Store.open(store_options(ImageBackend(path=path)), read_only=True) as copy:
        await sim.verify_homes(copy, possible)
    path.unlink()


async def scrub(sim, working):
    healthy = sim.in_use == sim.members
    assert (await sim.store.scrub.finish()).faults == 0
    if healthy:
        sim.damaged_member = None


async def trim(sim, working):
    await sim.store.trim()


async def trim_and_cut_the_power(sim, working):
    await _crash(sim, asyncio.gather(working, sim.store.trim()), sim.random)


async def pull_a_member(sim, working):
    if len(sim.in_use) > 1 and not any(m.unplugged for m in sim.in_use):
        member = (
            sim.random.choice(sim.in_use)
            if sim.damaged_member is None
            else sim.members[sim.damaged_member]
        )
        member.unplug(sim.random)


async def return_the_members(sim, working):
    for member in sim.members:
        member.plug_in()
    _maybe_delay_threads(sim)
    await sim.store.reconnect()
    assert sim.in_use == sim.members


async def restart_the_nbd_server(sim, working):
    """One server has every member, and its restart loses all unflushed writes."""
    if sim.in_use != sim.members or sim.damaged_member is not None:
        return
    sim.failure_reason, safe_before = "its devices are away", sim.safe_before()
    for member in sim.members:
        member.unplug(sim.random)
    await asyncio.sleep(sim.random.choice([0, 5, 100]) * TICK)
    for member in sim.members:
        member.plug_in()
    await sim.store.reconnect()
    await working
    await sim.store.reconnect()
    if sim.store.read_only:
        assert sim.interval, f"it has not resumed: {sim.store.read_only}"
        await sim.abandon()
        await sim.start(sim.possible(safe_before))
    else:
        await sim.resume(sim.possible(FOREVER))


async def stall_a_member(sim, working):
    sim.stall_began = sim.loop.time()
    until = sim.stalled_until = sim.stall_began + sim.random.choice([1, 5]) * INTERVAL
    sim.random.choice(sim.members).stalled_until = until
    await asyncio.sleep(until + INTERVAL + COMMIT - sim.loop.time())


async def damage_a_member(sim, working):
    """Bits change in blocks of which another member has good copies."""
    if len(sim.members) > 1 and sim.in_use == sim.members:
        if sim.damaged_member is None:
            sim.damaged_member = sim.random.randrange(len(sim.members))
        blocks = synced_blocks(sim.members)
        for at in sim.random.sample(blocks, min(len(blocks), sim.random.choice([1, 5, 40]))):
            sim.members[sim.damaged_member].flip(at + sim.random.randrange(BLOCK))


async def cut_the_power(sim, working):
    await _crash(sim, working, sim.random)


async def kill(sim, working):
    await _crash(sim, working, None)


async def restart(sim, working):
    await working
    await sim.start(await sim.stop())


async def _crash(sim, working, random):
    """Crash at some write or flush, or once the work is done. The old store runs on, ignored."""
    calls, cut = sim.random.choice([1, 3, 10, 40, FOREVER]), []

    def crash_now():
        if not cut:
            possible, required = sim.possible(sim.safe_before()), set(sim.snapshots.required)
            cut.extend((after_crash(sim.members, random), possible, required))

    def count(_call):
        nonlocal calls
        if (calls := calls - 1) <= 0:
            crash_now()

    for member in sim.members:
        member.watcher = count
    await working
    crash_now()
    await sim.abandon()
    sim.members, possible, sim.snapshots.required = cut
    await sim.start(possible)


def _maybe_delay_threads(sim):
    sim.loop.extra_delay = {asyncio.current_task(): sim.random.choice([0, 20, 1000]) * TICK}


# Two troubles at once


async def newer_member_goes_bad(sim):
    """A member is pulled, the other is then damaged, and the first is plugged in again."""
    if len(sim.members) != 2 or sim.in_use != sim.members or sim.damaged_member is not None:
        return
    newer, stale = sim.random.sample(sim.members, 2)
    then = sim.possible(FOREVER)
    stale.unplug()
    await sim.work()
    now = await sim.stop()
    stale.plug_in()
    pages, extents = sim.layout(newer)
    undamaged = SimulatedDevice.copy_of(newer)
    for run in sim.random.sample([each.run for each in pages + extents], 2):
        newer.wipe(run.start)
    with suppress(DeviceError):
        await (await sim.open(sim.members)).close()
    # Either the good copies have made the newer member whole, or they are all still there.
    try:
        await _require_whole(sim, newer, now)
    except (DeviceError, AssertionError):
        await _require_whole(sim, stale, then)
        sim.members[sim.members.index(newer)] = undamaged
    await sim.start(now)


async def crash_and_lose_a_branch(sim):
    """Every leaf is intact, so a repair saves every file, and says if it has had to guess."""
    if sim.in_use != sim.members or sim.damaged_member is not None:
        return
    await sim.snapshots.remove_all(sim.store)
    possible, sim.members = sim.possible(FOREVER), after_crash(sim.members, sim.random)
    await sim.abandon()
    if branches := [page for page in sim.layout(sim.members[0])[0] if not page.node.leaf]:
        block, wrecked = sim.random.choice(branches).run.start, after_crash(sim.members, None)
        for member in wrecked:
            member.wipe(block)
            member.grow(member.size)  # A new tree may need room.
        async with await sim.open(wrecked) as store:
            report = await store.check(repair=True)
            assert report.problems == []
            if not any("the likeliest" in repair for repair in report.repairs):
                await sim.verify_homes(store, possible)
            admin = store.administrator()
            files = [entry async for entry in entries(admin, "/") if not entry.header.kind]
            saved = {await admin.read_file(entry.ref) for entry in files}
            assert all(file.data in saved for c in sim.clients for file in c.home.values())
    await sim.start(possible)


async def lose_every_copy_of_some_data(sim):
    """The file is refused and never served wrong. A repair sets it aside, and nothing else."""
    files = [(c, key) for c in sim.clients for key, file in c.home.items() if len(file.data) > 99]
    if not files or sim.in_use != sim.members or sim.damaged_member is not None:
        return
    await sim.snapshots.remove_all(sim.store)
    client, key = sim.random.choice(files)
    ref = client.ref(key)
    [run, *_] = await client.session.extents(ref)
    free, possible = sim.store.space().free, await sim.stop()
    tree = (len(sim.layout(sim.members[0])[0]) + 32) * BLOCK
    for member in sim.members:
        member.flip(run.start * BLOCK + 7, 3)
        if free < tree:
            member.grow(tree)  # A repair needs room for a new one.
    async with await sim.open(sim.members) as store:
        admin, served = store.administrator(), None
        with suppress(Damaged):
            served = await admin.read_file(ref)
        assert served is None
        report = await store.check(repair=True)
        assert (report.problems, report.damaged) == ([], [ref.path])
        [found] = [entry async for entry in admin.list("/lost+found")]
        assert (await admin.read_file(found.ref))[8:] == client.home[key].data[8:]
        await admin.remove(found.ref)
    possible[client] = [model.removed(client.home, key, Removal.VERSION)]
    await sim.start(possible)


async def restore_a_home(sim):
    """Every file comes back, and what that replaces is still in a snapshot."""
    if not (names := sim.store.snapshots.names):
        return
    name, client = sim.random.choice(names), sim.random.choice(sim.clients)
    then, before = (await sim.snapshots.homes(sim.store, name))[client], client.home
    kept_in = None
    with suppress(NoRoom):
        kept_in = (await sim.store.snapshots.restore(name, f"/{client.name}")).kept_in
    now = await model.observed(sim.store, client.name)
    if kept_in is not None:
        assert model.contents(then) <= model.contents(now) and before.keys() <= now.keys()
        if kept_in and set(kept_in) <= set(sim.store.snapshots.names):
            kept = [(await sim.snapshots.homes(sim.store, each))[client] for each in kept_in]
            assert model.contents(before) <= model.contents(now).union(*map(model.contents, kept))
        assert kept_in or model.contents(before) <= model.contents(now)
    await sim.resume(sim.possible(FOREVER) | {client: [now]})


async def open_read_only(sim):
    """Reading a store, even one member of it after a crash, changes no byte."""
    members = after_crash(sim.random.choice([sim.members, sim.in_use]), sim.random)
    async with await sim.open(members, read_only=True) as store:
        await sim.verify_homes(store, sim.possible(FOREVER))
        await store.check()
    assert not any(member.calls["write"] for member in members)


async def _require_whole(sim, member, possible):
    async with await sim.open(after_crash([member], None), read_only=True) as store:
        await sim.verify_homes(store, possible)
        assert (await store.check()).problems == []


WORK = [
    *[ordinary] * 4,
    *(rename_constantly, fill_with_data, fill_with_attributes, fragment),
    *(pile_up_versions, keep_old_content_open, delete_most),
    *(take_snapshots, take_snapshots, take_snapshots, remove_snapshots),
]
CONCURRENT_EVENTS = [
    *(verify_crash_copy, check, repair, backup, restart, kill, cut_the_power, cut_the_power),
    *(pull_a_member, return_the_members, stall_a_member, damage_a_member),
    *(restart_the_nbd_server, scrub, trim, trim_and_cut_the_power, jump_the_clock),
]
EPISODES = [
    newer_member_goes_bad,
    crash_and_lose_a_branch,
    crash_and_lose_pages,
    put_a_fast_clock_right,
    lose_every_copy_of_some_data,
    open_read_only,
    restore_a_home,
    *member_episodes.EPISODES,
    *undo.EPISODES,
]
