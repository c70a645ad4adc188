"""Copy, move and sync between every kind of location, with a trouble at each request.

By default a seeded sample of the races is run. `RACES=0` runs every trouble at every request of
every job, with each kind of location on each side. The number chooses the kind on the other side,
and `RACES=0-11` has every pair. `make races` runs it so.
"""

import os
import random
from collections import Counter
from dataclasses import replace

import pytest

from gateway.operations.policy import Clash, Policy
from tests.gateway.operations.races.interpose import interpose
from tests.gateway.operations.races.race import (
    ACTS,
    DESTINATION,
    SOURCE,
    TROUBLES,
    Case,
    Job,
    Race,
    watch_decisions,
)
from tests.gateway.operations.races.sites import FLAT, KINDS, World

RACES = os.environ.get("RACES")
SAMPLE = 4, 2
"""By default, for each kind of location: how many jobs, and how many races on each side of one."""
OVERWRITE = Policy(Clash.OVERWRITE)
SYNC = Policy(Clash.OVERWRITE, remove_extras=True)
JOBS = [
    Job("copy"),
    Job("overwrite", OVERWRITE, there="F"),
    Job("overwrite a large file", OVERWRITE, there="F", size=70_000),
    Job("overwrite with a link", OVERWRITE, tree=True, there="F", link=True),
    Job("add a version", Policy(Clash.NEW_VERSION), there="F"),
    Job("set aside", Policy(Clash.SET_ASIDE), there="F"),
    Job("sync", SYNC, tree=True, there="X"),
    Job("sync a directory over a file", SYNC, tree=True, there="F", path="F/G"),
    Job("move", moves=True),
    Job("move versions", moves=True, versions=2),
    Job("move a tree", moves=True, tree=True),
    Job("rename", moves=True, renames=True),
    Job("rename over", OVERWRITE, moves=True, renames=True, there="G"),
]
DELICATE = {
    "store": [("sync a directory over a file", DESTINATION, "save")],
    "host": [
        ("copy", DESTINATION, "grow"),
        ("move", SOURCE, "rename"),
        ("sync a directory over a file", DESTINATION, "save"),
    ],
    "nfile": [("rename over", SOURCE, "remove"), ("overwrite with a link", DESTINATION, "save")],
    "lmfs": [
        ("overwrite", DESTINATION, "add_version"),
        ("sync a directory over a file", DESTINATION, "grow"),
    ],
    "1977": [("sync", DESTINATION, "grow")],
    "smfs": [("overwrite", DESTINATION, "replace"), ("move", SOURCE, "cancel")],
    "its": [("copy", DESTINATION, "replace"), ("rename over", SOURCE, "cancel")],
}
"""Troubles that each guard one mechanism, and so are tried at every request even by default."""
ARCHIVES, LOCAL, VERSIONED = {"tar", "zip"}, {"store", "host"}, {"store", "lmfs", "1988"}


def applies(job, source, destination):
    ends = {source, destination}
    return not (
        (job.renames and source != destination)
        or (job.moves and source in ARCHIVES)
        or (job.there and destination in ARCHIVES)
        or (job.tree and source == "smfs")
        or (job.policy.remove_extras and destination == "smfs")
        or (job.tree and job.moves and (source in FLAT or destination == "its"))
        or ("/" in job.path and ends & {*FLAT, *ARCHIVES, "its"})
        or (job.link and ends & {*FLAT, *ARCHIVES, "1988"})
        or (job.policy.clash is Clash.NEW_VERSION and destination not in VERSIONED)
        or (job.versions > 1 and not ends <= VERSIONED)
        or (job.size > 2**16 and not ends <= LOCAL)
    )


def troubles(case):
    """Those that differ from each other, on the case's side."""
    kind, job = getattr(case, case.side), case.job
    chosen = set(TROUBLES)
    if kind in ARCHIVES:
        chosen -= set(ACTS) - {"add_version"}
    elif kind not in VERSIONED:
        chosen -= {"add_version", "save"} if kind == "its" else {"add_version"}
    if case.side == SOURCE or job.renames or job.link:
        chosen.remove("garble")
    if not (job.policy.remove_extras or (kind, job.name) == ("host", "copy")):
        chosen.discard("grow")
    if not job.tree:
        chosen.discard("add_name")
    return [trouble for trouble in TROUBLES if trouble in chosen]


async def races(world, kind, seed=0, jobs=JOBS, sample=None):
    """Yield the cases that trouble one kind of location, on each side of each job."""
    for job in jobs:
        for side in (DESTINATION,) if kind in ARCHIVES else (SOURCE, DESTINATION):
            pairs = [(kind, other) if side == SOURCE else (other, kind) for other in KINDS]
            pairs = [pair for pair in pairs if applies(job, *pair)]
            if seed >= len(pairs):
                continue
            random.Random(f"{kind} {job.name} {side}").shuffle(pairs)
            calm = await Race(world, Case(job, *pairs[seed], side)).run()
            assert not calm.faults, str(calm)
            cases = [
                replace(calm.case, trouble=trouble, at=at)
                for trouble in troubles(calm.case)
                for at in range(len(calm.requests))
            ]
            for case in (
                random.Random(str(calm.case)).sample(cases, min(sample, len(cases)))
                if sample
                else cases
            ):
                yield case


async def sampled(world, kind):
    jobs = [job for job in JOBS if any(applies(job, other, kind) for other in KINDS)]
    jobs = random.Random(kind).sample(jobs, min(SAMPLE[0], len(jobs)))
    async for case in races(world, kind, jobs=jobs, sample=SAMPLE[1]):
        yield case
    for name, side, trouble in DELICATE.get(kind, ()):
        async for case in races(world, kind, jobs=[job for job in JOBS if job.name == name]):
            if (case.side, case.trouble) == (side, trouble):
                yield case


@pytest.fixture
async def world(tmp_path, monkeypatch):
    interpose(monkeypatch)
    watch_decisions(monkeypatch)
    async with World.running(tmp_path) as world:
        yield world


@pytest.mark.parametrize("kind", KINDS)
async def test_nothing_that_was_stored_is_lost(world, kind):
    first, _, last = (RACES or "0").partition("-")
    failed, windows, count = [], Counter(), 0
    for seed in range(int(first), int(last or first) + 1):
        async for case in races(world, kind, seed) if RACES else sampled(world, kind):
            race, count = await Race(world, case).run(), count + 1
            failed += [str(race)] if race.faults else []
            windows.update([race.window.name] if race.window else [])
    print(f"{kind}: {count} races, {len(failed)} failed; lost in known windows: {dict(windows)}")
    assert not failed, "\n".join(failed)
