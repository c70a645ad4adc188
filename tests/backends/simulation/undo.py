"""Episodes about undo: whose snapshots give way, how many, and what a restore may remove."""

from contextlib import suppress

from backends import IfExists, Removal
from backends.errors import NoRoom
from backends.volume.page import BLOCK
from tests.backends.simulation import model
from tests.backends.simulation.devices import after_crash
from tests.backends.simulation.simulation import FOREVER


async def one_account_churns(sim):
    """Others delete something with an undo. Then one account uploads and deletes, many times."""
    if (
        "snapshots" not in sim.options
        or sim.in_use != sim.members
        or sim.damaged_member is not None
    ):
        return
    churner, *others = sim.clients
    for client in sim.clients:
        while client.readers:  # What they hold would be free in a copy of the store.
            await client.finish_reader()
    for client in others:
        await _delete_with_undo(sim, client, "letter", await client.write("letter", 60_000))
    for _ in range(6):
        size = max(int(sim.store.space().free * sim.random.choice([0.3, 0.6, 1.1])), 140_000)
        await sim.store._volume.settle()
        members, before = after_crash(sim.members, None), await _owners(sim)
        written = await churner.write("scan", size, IfExists.SUPERSEDE)
        gone = before.keys() - set(sim.store.snapshots.names)
        assert written or not gone, "a write that could not fit evicted snapshots"
        assert gone <= {each.name for each in await sim.store.snapshots.evicted()}
        own = {name for name in gone if before[name] == churner.name}
        for name in gone - own or own:
            room = await _room_without(sim, members, gone - {name})
            assert room < size + BLOCK, f"{name} was evicted, though the write fitted without that"
        await _delete_with_undo(sim, churner, "scan", written)
        await _require_own_went_first(sim, churner, before)


async def restore_a_home_exactly(sim):
    """The home is as the snapshot has it, and the snapshot taken first has it as it was."""
    if not (names := sim.store.snapshots.names):
        return
    name, client = sim.random.choice(names), sim.random.choice(sim.clients)
    then = (await sim.snapshots.homes(sim.store, name))[client]
    with suppress(NoRoom):
        done = await sim.store.snapshots.restore(name, f"/{client.name}", exact=True)
        assert await model.observed(sim.store, client.name) == then
        kept = [(await sim.snapshots.homes(sim.store, each))[client] for each in done.kept_in]
        assert client.home in (then, *kept)
    now = await model.observed(sim.store, client.name)
    await sim.resume(sim.possible(FOREVER) | {client: [now]})


async def _delete_with_undo(sim, client, name, written):
    if written:
        await sim.store.snapshots.take_automatic(client.session)
        await client.delete(model.newest(client.home, name), Removal.VERSION)


async def _owners(sim):
    return {each.name: each.account for each in await sim.store.snapshots.list(sizes=False)}


async def _require_own_went_first(sim, client, before):
    """No other account has lost an undo while this one still has a snapshot from `before`."""
    after = await _owners(sim)
    robbed = {before[name] for name in before.keys() - after.keys()} - {client.name, None}
    remaining = [name for name in before.keys() & after.keys() if before[name] == client.name]
    assert not (robbed and remaining), f"{robbed} lost an undo, and {remaining} stayed"


async def _room_without(sim, members, names):
    """Return the bytes that a copy of the store takes with no eviction, once `names` are gone."""
    async with await sim.open(after_crash(members, None)) as copy:
        for name in sorted(names):
            await copy.snapshots.remove(name)
        await copy._volume.settle()
        return copy._volume.lendable * BLOCK


EPISODES = [one_account_churns, one_account_churns, restore_a_home_exactly]
