"""Episodes in which a recovery must leave each member all that it had, and health must be true."""

from contextlib import suppress

from backends import IfExists, Removal
from backends.errors import Damaged
from backends.volume.page import BLOCK
from backends.volume.space.runs import each_block
from tests.backends.simulation import model
from tests.backends.simulation.devices import after_crash
from tests.backends.simulation.simulation import FOREVER


async def a_members_host_fills(sim):
    """The member drops out. Until a resync has room to finish, it keeps every file that it had."""
    if len(sim.members) < 2 or not _all_sound(sim):
        return
    member, writer = sim.random.choice(sim.members), sim.clients[0]
    await sim.snapshots.remove_all(sim.store)  # Or they would keep the member's blocks from reuse.
    await writer.write("a", 40_000, IfExists.SUPERSEDE)
    await sim.store.check()  # This commits.
    member.fill_host(each_block(sim.store.free_extents()[1]))
    await sim.work(3)
    await sim.store.check()
    if member not in sim.in_use:
        had = await _homes_on(sim, member)
        # The new files take blocks that the member's files are in, and blocks that it lacks.
        for key in list(writer.home):
            await writer.delete(key, Removal.VERSION)
        await sim.store.trim()
        for name in "abcde":
            await writer.write(name, 40_000, IfExists.SUPERSEDE)
        await sim.work(3)
        for attempt in sim.random.choices([_reconnect, _restart, _repair], k=6):
            member.most_blocks += sim.random.choice([2, 8, 16])
            await attempt(sim)
            if member in sim.in_use:
                break
            assert sim.store.health == "degraded"
            await _require_files(sim, member, had)
    member.most_blocks = FOREVER
    await sim.store.reconnect()
    await _require_every_file_on_each(sim)


async def members_go_bad_in_different_blocks(sim):
    """Each block of a window is good on one member alone. No file is lost from any of them."""
    if len(sim.members) < 2 or not _all_sound(sim):
        return
    possible = await sim.stop()
    windows = [window for extent in sim.layout(sim.members[0])[1] for window in extent.windows()]
    if windows:
        blocks = list(each_block([max(windows, key=lambda window: window.length).run]))
        for block in sim.random.sample(blocks, min(len(blocks), 11)):
            for member in sim.random.sample(sim.members, len(sim.members) - 1):
                member.flip(block * BLOCK)
    if sim.random.random() < 0.5:
        async with await sim.open(sim.members) as store:
            assert (await store.check(repair=True)).damaged == []
    await sim.start(possible)
    await _repair(sim)
    await _require_every_file_on_each(sim)


async def a_read_meets_lost_data(sim):
    """Whoever meets the damage, health shows it on each member for as long as it remains."""
    files = [(c, key) for c in sim.clients for key, file in c.home.items() if len(file.data) > 99]
    if not files or not _all_sound(sim):
        return
    client, key = sim.random.choice(files)
    [run, *_] = await client.session.extents(ref := client.ref(key))
    possible = await sim.stop()
    members = after_crash(sim.members, None)
    for member in members:
        member.flip(run.start * BLOCK)
    async with await sim.open(members) as store:
        reads = [
            lambda: store.administrator().read_file(ref),
            lambda: store.backup(sim.scratch / "damaged.img"),
            store.check,
            store.scrub.finish,
        ]
        with suppress(Damaged):
            await sim.random.choice(reads)()
        _require_damage_shown(store)
        await store.accounts.update(client.name, full_name="later work")
        _require_damage_shown(store)
    async with await sim.open(members) as store:
        _require_damage_shown(store)
        for member in members:
            member.flip(run.start * BLOCK)
        assert ((await store.check()).problems, store.health) == ([], "ok")
    await sim.start(possible)


def _all_sound(sim):
    return sim.in_use == sim.members and sim.damaged_member is None


async def _reconnect(sim):
    await sim.store.reconnect()


async def _restart(sim):
    await sim.start(await sim.stop())


async def _repair(sim):
    assert (await sim.store.check(repair=True)).damaged == []


async def _homes_on(sim, member):
    async with await sim.open(after_crash([member], None), read_only=True) as store:
        return {client: await model.observed(store, client.name) for client in sim.clients}


async def _require_files(sim, member, homes):
    assert await _homes_on(sim, member) == homes, f"{member} has lost files"


async def _require_every_file_on_each(sim):
    await sim.store.check()  # This commits.
    assert (sim.in_use, sim.store.health) == (sim.members, "ok")
    for member in sim.members:
        await _require_files(sim, member, {client: client.home for client in sim.clients})


def _require_damage_shown(store):
    assert store.health == "damaged"
    assert all(damage.bad for damage in store.damage.values())


EPISODES = [*[a_members_host_fills] * 2, members_go_bad_in_different_blocks, a_read_meets_lost_data]
