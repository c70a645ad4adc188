"""Episodes in which a repair must own up to its guesses, and schedules must outlast a bad clock."""

import asyncio
import time
from contextlib import suppress
from unittest.mock import patch

from backends.errors import NotFound
from tests.backends.simulation import model
from tests.backends.simulation.devices import after_crash

HOUR = 3600
JUMPS = [HOUR, 3 * HOUR, 24 * HOUR, 365 * 24 * HOUR]
SCRUB_PERIOD = 2


async def crash_and_lose_pages(sim):
    """Files are rewritten, and then most of their leaves are lost, perhaps with the top page."""
    if sim.in_use != sim.members or sim.damaged_member is not None:
        return
    if sim.random.random() < 0.5:
        await sim.snapshots.take(sim.store, named=False)
    await asyncio.gather(*(client.work(3, [client.write]) for client in sim.clients))
    await sim.store.check()  # This commits.
    before = {page.pointer for page in sim.layout(sim.members[0])[0]}
    await asyncio.gather(*(client.patch(offset=0, size=50) for client in sim.clients))
    await sim.store._volume.flush()
    wrecked, pages = after_crash(sim.members, None), sim.layout(sim.members[0])[0]
    leaves = [page for page in pages if page.node.leaf]
    lost = [page for page in leaves if page.pointer not in before and sim.random.random() < 0.8]
    lost += sim.random.sample(leaves, sim.random.randint(0, 1))
    for member in wrecked:
        for page in {page.run.start for page in lost + pages[: sim.random.randint(0, 1)]}:
            member.wipe(page)
        member.grow(member.size)  # A new tree may need room.
    async with await sim.open(wrecked) as store:
        report = await store.check(repair=True)
        assert report.problems == []
        for client in sim.clients:
            with suppress(NotFound):
                require_differences_named(client, await model.observed(store, client.name), report)


def require_differences_named(client, now, report):
    """A file that reads differently after a repair is named in the report, and marked."""
    for (name, version), file in now.items():
        path, was = f"/{client.name}/{name}", client.home.get((name, version))
        if not was or was.data != file.data:
            assert path in report.damaged, f"{path} reads differently, and is not named"
            assert "lost+found" in file.properties, f"{path} reads differently, and is not marked"
        elif model.newest(now, name) not in (None, model.newest(client.home, name)):
            assert path in report.damaged, f"{path} has another newest version, and is not named"


async def jump_the_clock(sim, working):
    sim.loop.clock_error += sim.random.choice(JUMPS) * sim.random.choice([-1, 1])


async def put_a_fast_clock_right(sim):
    """The scrub and the periodic snapshots carry on, whatever they did under the fast clock."""
    if sim.in_use != sim.members or sim.damaged_member is not None:
        return
    sim.loop.clock_error += (jump := sim.random.choice(JUMPS))
    await sim.store.scrub.finish()
    await sim.store.snapshots.tend()
    sim.loop.clock_error -= jump
    possible = await sim.stop()
    with patch.dict(sim.options, scrub=SCRUB_PERIOD):
        async with await sim.open(sim.members) as store:
            before = store.scrub.status.finished
            await asyncio.sleep(3 * SCRUB_PERIOD)
            assert store.scrub.status.finished != before, "the scrub has stopped"
            await store.snapshots.tend()
            if "snapshots" in sim.options and store._volume.lendable > 16:
                newest = (await store.snapshots.list(sizes=False))[-1]
                assert abs(newest.taken / 10**9 - time.time()) < HOUR, "no snapshot was taken"
    await sim.start(possible)
