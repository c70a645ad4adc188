"""The audit log: what it adds to a small write, and a search of a long one."""

import json
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

from benchmarks.clients.console import Console
from benchmarks.errors import require
from benchmarks.installation import USER, Installation
from benchmarks.report import Line, bound, cost
from benchmarks.rig import KIB, Rig, verify

_STRETCH = 20
"""How many files one gateway writes before the other has its turn."""


def write(rig: Rig) -> Iterator[Line]:
    """The gateways take short turns, so that a change in the machine's load meets both alike."""
    content, count = rig.random.randbytes(2 * KIB), rig.rounds * rig.scale.small_files
    sites = [Installation(rig.scratch / str(on), audit=on) for on in (True, False)]
    with ExitStack() as stack:
        gateways = [stack.enter_context(site.serve()) for site in sites]
        clients = [stack.enter_context(gateway.nfile()) for gateway in gateways]
        clocks = [partial(time.clock_gettime, _cpu_clock(gateway.pid)) for gateway in gateways]
        before = [clock() for clock in clocks]
        for start in range(0, count, _STRETCH):
            for client in rig.random.sample(clients, len(clients)):
                for number in range(start, min(start + _STRETCH, count)):
                    client.write(f"f{number}", content)
        on, off = (1e6 * (now() - then) / count for now, then in zip(clocks, before, strict=True))
        for client in clients:
            verify(client.read(f"f{count - 1}"), content)
    logged = (sites[0].directory / "audit.jsonl").read_text().count('"event": "write"')
    require(logged == count, f"The audit log has {logged} writes of {count}.")
    yield cost("CPU for a write of 2 KiB, with the audit log", "µs", on, "without", off, 1.05)


def _cpu_clock(pid: int) -> int:
    """Linux's clock of the CPU time of all a process's threads: see clock_getcpuclockid(3)."""
    return ~pid << 3 | 2


def search(rig: Rig) -> Iterator[Line]:
    count, site = rig.scale.checked, Installation(rig.scratch / "gateway", web=True, audit=True)
    with (site.directory / "audit.jsonl").open("w") as log:
        for number in range(count):
            record = {"time": "2027-01-01T00:00:00.000+00:00", "user": f"user{number % 50}"}
            record |= {"protocol": "nfile", "client": "192.0.2.1:50000"}
            record |= {"event": "write" if number % 2 else "set"}
            print(json.dumps(record | {"path": f"/papers/file-{number}.txt"}), file=log)
    searches = {
        "the newest": ("user=user7", min(count // 50, 100)),
        "the oldest, by path": ("path=/file-0.txt", 1),
        "a common user and event that never meet": ("user=user2&event=write", 0),
    }
    with site.serve() as gateway:
        console = Console(gateway.ports["web"], USER, gateway.password)

        def trial(query: str, expected: int) -> float:
            start = time.clock_gettime(_cpu_clock(gateway.pid))
            [page] = console.ask(f"activity?{query}")
            require(min(len(page["lines"]), 100) == expected, f"{query} found the wrong lines.")
            return time.clock_gettime(_cpu_clock(gateway.pid)) - start

        trials = {name: partial(trial, *each) for name, each in searches.items()}
        for name, seconds in rig.alternate(trials).items():
            yield bound(f"CPU to search {count:,} lines: {name}", "ms", 1000 * seconds, 2000)
