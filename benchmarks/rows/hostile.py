"""The costliest input that the limits allow, on many connections at once, at every front end."""

import asyncio
import os
import re
import resource
import threading
from collections.abc import Iterator
from dataclasses import dataclass

import click

from backends import Access, Attributes, IfExists, Right
from benchmarks.errors import require
from benchmarks.installation import SOAKED, USER, Gateway, Installation
from benchmarks.loads import LOADS, Act, Load
from benchmarks.probe import probe
from benchmarks.report import Line, bound
from benchmarks.rig import GIB, MIB, Rig

_DIALLING = 50
_AFTERWARDS = 0.5
"""Tidying up after a crowd that vanishes must not delay anyone either."""


@dataclass(frozen=True)
class Harm:
    load: str
    memory: float
    delay: float
    busy: float
    """The most that the gateway's loop ran within a delay. The rest is the machine's load."""


def costliest(rig: Rig) -> Iterator[Line]:
    """$FSGATE_LOADS, a regular expression such as `^smfs`, chooses among the loads."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65536), most))
    installation = Installation(rig.scratch / "gateway", rig.pid_file, protocols=SOAKED, web=True)
    asyncio.run(_furnish(installation, rig))
    for protocol, loads in LOADS.items():
        harms = []
        for load in loads:
            if re.search(os.environ.get("FSGATE_LOADS", ""), f"{protocol} {load.name}"):
                with installation.serve() as gateway:
                    harms.append(harm := _measure(gateway, protocol, load, rig))
                figures = f"{harm.memory:.0f} MiB, {harm.delay:.3f} s ({harm.busy:.3f} s busy)"
                click.echo(f"\n  {protocol}, {harm.load}: {figures} ", nl=False, err=True)
        if harms:
            worst = max(harms, key=lambda harm: harm.memory)
            yield bound(f"Memory, hostile {protocol} clients", "MiB", worst.memory, 250, worst.load)
            worst = max(harms, key=lambda harm: harm.delay)
            yield bound(
                f"Delay to another, hostile {protocol} clients", "s", worst.delay, 0.5, worst.load
            )


async def _furnish(installation: Installation, rig: Rig) -> None:
    """A large file, a vast hole, a name with every version, and a crowded directory, all public."""
    public, home = Attributes(access=Access(world=Right.READ)), f"/{USER}"
    async with installation.administer() as administration:
        session = administration.session
        await session.write_file(f"{home}/BIG", rig.random.randbytes(8 * MIB), attributes=public)
        async with await session.create(f"{home}/HOLE", attributes=public) as writer:
            await writer.truncate(GIB // 4)
        for _ in range(255):
            await session.write_file(f"{home}/V", b"", IfExists.NEW_VERSION, public)
        await session.mkdir(f"{home}/D", public)
        for start in range(0, 5 * rig.scale.entries, 50):
            await session.write_files([(f"{home}/F{start + n}", b"", public) for n in range(50)])


def _measure(gateway: Gateway, protocol: str, load: Load, rig: Rig) -> Harm:
    count, over = max(round(rig.scale.clients * load.share), 2), threading.Event()

    async def run() -> tuple[float, float]:
        dialling = asyncio.Semaphore(_DIALLING)

        async def connect() -> Act:
            async with dialling:
                return await load.connect(gateway, protocol)

        # Every connection is made first, so that all the input comes at once.
        acts = await asyncio.gather(*(connect() for _ in range(count)))
        with gateway.filestore_1983() as other:
            probing = asyncio.create_task(asyncio.to_thread(probe, other, gateway.pid, over))
            tasks = [asyncio.ensure_future(act()) for act in acts]
            try:
                await asyncio.sleep(rig.scale.seconds)
            finally:
                for task in tasks:
                    task.cancel()
                outcomes = await asyncio.gather(*tasks, return_exceptions=True)
                await asyncio.sleep(_AFTERWARDS)
                over.set()
                worst = await probing
        faults = [outcome for outcome in outcomes if isinstance(outcome, Exception)]
        require(not faults, f"The load `{load.name}` failed: {faults[:1]}")
        return worst

    delay, busy = asyncio.run(run())
    return Harm(f"{count:,} x {load.name}", gateway.peak_memory() / MIB, delay, busy)
