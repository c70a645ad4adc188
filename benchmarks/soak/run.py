"""One soak, from an empty store back to an empty store."""

import asyncio
import resource
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random

from backends import Ref, Removal
from benchmarks.errors import Failure
from benchmarks.installation import USER, Gateway, Installation
from benchmarks.soak.connections import report_unless_dropped
from benchmarks.soak.crowd import Crowd, Tally
from gateway.control.proxies import AnyAdministration, AnySession

_GRACE = 180
"""Seconds for all but the work itself: arriving, finishing, and the audit."""
_SETTLING = 10
_TREE_SLACK = 4 * 4096
"""A tree that has grown and shrunk may spread the same records over a few more pages."""
_HOME = f"/{USER}"


@dataclass(frozen=True)
class Holdings:
    """What the gateway holds, and should let go of."""

    descriptors: int
    tasks: int
    clients: int
    open_files: int
    quota_blocks: int
    bytes_in_use: int

    def beyond(self, earlier: "Holdings") -> list[str]:
        slack = {"bytes_in_use": _TREE_SLACK}
        return [
            f"Leaked {name.replace('_', ' ')}: {now:,}, from {then:,}."
            for name, now in vars(self).items()
            if now > (then := getattr(earlier, name)) + slack.get(name, 0)
        ]


@dataclass
class Outcome:
    tallies: dict[str, Tally] = field(default_factory=dict)
    before: Holdings | None = None
    after: Holdings | None = None
    peak_memory: int = 0
    problems: list[str] = field(default_factory=list)


def soak(installation: Installation, clients: int, seconds: float, seed: int) -> Outcome:
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    outcome = Outcome()
    try:
        with installation.serve() as gateway:
            crowd = Crowd(gateway, clients, Random(seed))
            outcome.tallies = crowd.tallies
            try:
                asyncio.run(_soak(installation, crowd, seconds, outcome))
            except TimeoutError:
                outcome.problems.append(f"The soak was not over {_GRACE} s after it should be.")
            except Exception as error:
                outcome.problems.append(f"The soak could not go on: {error!r}")
            outcome.problems += (f"{what} ({n} x)" for what, n in crowd.problems.most_common())
        installation.run("check")
    except Failure as failure:
        outcome.problems.append(str(failure))
    return outcome


async def _soak(installation: Installation, crowd: Crowd, seconds: float, outcome: Outcome) -> None:
    asyncio.get_running_loop().set_exception_handler(report_unless_dropped)
    async with asyncio.timeout(seconds + _GRACE), installation.administer() as admin:
        gateway = crowd.gateway
        # Some things are made at first use and kept, so each protocol is used before counting.
        rehearsal = Crowd(gateway, 1, crowd.random, problems=crowd.problems)
        await rehearsal.make_files()
        await rehearsal.read_everything()
        await _empty_home(admin.session)
        outcome.before = before = await _settled(gateway, admin, lambda now: not now.clients)

        await crowd.make_files()
        await crowd.work(seconds)
        outcome.peak_memory = gateway.peak_memory()
        await _settled(gateway, admin, lambda now: not now.clients)
        await crowd.read_everything()
        await asyncio.to_thread(installation.run, "check")

        await _empty_home(admin.session)
        outcome.after = await _settled(gateway, admin, lambda now: not now.beyond(before))
        outcome.problems += outcome.after.beyond(before)


async def _empty_home(session: AnySession) -> None:
    """Remove every version, and every transient and soft-deleted file."""
    await session.expunge(_HOME)
    entries = [entry async for entry in session.list(_HOME, versions=True, transient=True)]
    refs = (Ref(e.path, transient=True) if e.transient else Ref(e.path, e.version) for e in entries)
    await asyncio.gather(*(session.remove(ref, Removal.VERSION) for ref in refs))


async def _settled(
    gateway: Gateway, admin: AnyAdministration, calm: Callable[[Holdings], bool]
) -> Holdings:
    """The holdings once they are calm and steady, or else when it is too late for that."""
    last, deadline = None, time.monotonic() + _SETTLING
    while True:
        status, usage = await admin.status(), await admin.usage(USER)
        now = Holdings(
            gateway.descriptors(),
            status.tasks,
            len(status.clients),
            status.open_files,
            usage.blocks + usage.temporary_blocks,
            status.space.total - status.space.free,
        )
        if (now == last and calm(now)) or time.monotonic() > deadline:
            return now
        last = now
        await asyncio.sleep(0.1)
