"""The whole store against a simple model, under overlapping faults.

SEEDS chooses the runs: one seed, such as 17, or a range, such as 0-2000.
"""

import asyncio
import os
from random import Random

import pytest
import structlog

from tests.backends.conftest import Inline
from tests.backends.simulation import events
from tests.backends.simulation.clock import TICK, SimulatedLoop, SimulatedThreads
from tests.backends.simulation.simulation import Simulation

FIRST, _, LAST = os.environ.get("SEEDS", "0-19").partition("-")
STEPS = 12


@pytest.fixture(autouse=True)
def simulated_threads(monkeypatch):
    monkeypatch.setattr("backends.volume.volume.ThreadPoolExecutor", SimulatedThreads)
    monkeypatch.setattr("backends.volume.scan.medium.ThreadPoolExecutor", Inline)
    monkeypatch.setattr("backends.maintenance.backup.ThreadPoolExecutor", Inline)
    monkeypatch.setattr("backends.volume.scan.scanner._STEP_BLOCKS", 16)
    monkeypatch.setattr("backends.maintenance.salvage.orphans._GUESSES", 5000)
    with structlog.testing.capture_logs():
        yield


async def take_steps(random, scratch, steps):
    sim = Simulation(random, scratch)
    steps.append(f"{len(sim.members)} x {sim.members[0].size} bytes, {sim.options}")
    await sim.begin()
    for _ in range(STEPS):
        if random.random() < 0.15:
            episode = random.choice(events.EPISODES)
            steps.append(episode.__name__)
            await episode(sim)
        else:
            work, trouble = random.choice(events.WORK), random.choice(events.CONCURRENT_EVENTS)
            steps.append(f"{work.__name__} and {trouble.__name__}")
            working = asyncio.create_task(work(sim))
            await asyncio.sleep(random.choice([0, 3, 20, 100]) * TICK)
            await asyncio.gather(working, trouble(sim, working))
        await sim.verify()
    steps.append("removing every snapshot")
    await sim.snapshots.remove_all(sim.store)
    await sim.verify()
    await sim.store.close()
    return sim.loop.ticks, [client.home for client in sim.clients]


def simulate(seed, scratch):
    random, steps = Random(seed), []
    loop = SimulatedLoop(Random(random.random()))
    try:
        with loop.wall_clock(), asyncio.Runner(loop_factory=lambda: loop) as runner:
            return runner.run(take_steps(random, scratch, steps))
    except Exception as failure:
        failure.add_note(f"Seed {seed} failed; `make simulate SEEDS={seed}` repeats it. Its steps:")
        failure.add_note("\n".join(steps))
        raise


@pytest.mark.parametrize("seed", range(int(FIRST), int(LAST or FIRST) + 1))
def test_nothing_is_lost(seed, tmp_path):
    simulate(seed, tmp_path)


def test_a_seed_replays_exactly(tmp_path):
    assert simulate(1, tmp_path) == simulate(1, tmp_path)
