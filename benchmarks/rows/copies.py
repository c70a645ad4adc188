"""Whole runs of `fsgate copy` to a server, which is the gateway."""

import asyncio
import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from benchmarks.clients.wire import LOOPBACK
from benchmarks.installation import CHAOSNET, HISTORICAL, USER, Gateway, Installation
from benchmarks.report import Line, cost, figure
from benchmarks.rig import KIB, Rig, timed
from benchmarks.rows.commands import make_tree, require_held
from benchmarks.rows.crowded import Home

_WAYS = {
    "1977": "filestore-1977",
    "1983": "filestore-1983",
    "1988": "filestore-1988",
    "SMFS": "smfs",
    "NFILE": "nfile",
    "QFILE": "qfile",
    "`store:`": "store",
}
_AT_ONCE = 64


def one_file(rig: Rig) -> Iterator[Line]:
    """SMFS sees one home, so each size of directory has a gateway of its own.

    A world's first look at a directory gives each name an alias, so the first copy is shown apart.
    """
    few, many = Home(USER, rig.scale.tree // 100), Home(USER, rig.scale.tree)
    small, large = (_filled(rig, home) for home in (few, many))
    numbers = itertools.count()

    def trial(installation: Installation, home: str) -> float:
        source, content = rig.scratch / f"N{next(numbers)}", rig.random.randbytes(2 * KIB)
        source.write_bytes(content)
        seconds, _ = timed(lambda: installation.run("copy", source, home))
        require_held(installation, f"/{USER}", {source.name: content})
        return seconds

    with small.serve() as first, large.serve() as second:
        for way, protocol in _WAYS.items():
            trials = {
                "small": partial(trial, small, _home(first, protocol)),
                "large": partial(trial, large, _home(second, protocol)),
            }
            cold, seconds = trials["large"](), rig.alternate(trials)
            work = f"`copy` of one file by {way}, into {many}"
            line = cost(work, "s", seconds["large"], f"{few}:", seconds["small"], 1.5)
            yield replace(line, ours=f"{line.ours}; the first {figure(cold, 's')}")


def tree(rig: Rig) -> Iterator[Line]:
    source, installation, numbers = rig.scratch / "tree", rig.installation(), itertools.count()
    files = make_tree(rig, source, rig.scale.tree * 3 // 10)

    def trial(home: str) -> float:
        name = f"copy{next(numbers)}"
        seconds, _ = timed(lambda: installation.run("copy", "-r", source, f"{home}/{name}"))
        require_held(installation, f"/{USER}/{name}", files)
        return seconds

    with installation.serve() as gateway:
        homes = {way: _home(gateway, _WAYS[way]) for way in ("NFILE", "1988", "`store:`")}
        seconds = rig.alternate({way: partial(trial, homes[way]) for way in homes}, slow=True)
    for way, at_most in ("NFILE", 2), ("1988", 4):
        work = f"`copy -r` of {len(files):,} files by {way}"
        yield cost(work, "s", seconds[way], "to `store:`", seconds["`store:`"], at_most)


def _home(gateway: Gateway, protocol: str) -> str:
    if protocol == "store":
        return f"store:/{USER}"
    if protocol == "smfs":
        return f"smfs://{LOOPBACK}:{gateway.ports[protocol]}"
    host = CHAOSNET["address"] if protocol == "qfile" else f"{LOOPBACK}:{gateway.ports[protocol]}"
    return f"{protocol}://{USER}:{gateway.password}@{host}/{USER}"


def _filled(rig: Rig, home: Home) -> Installation:
    directory, protocols = rig.scratch / f"gateway-{home.files}", (*HISTORICAL, "qfile")
    installation = Installation(directory, rig.pid_file, protocols=protocols)
    files = [(f"/{USER}/{name}", name.encode(), None) for name in home.names()]

    async def fill() -> None:
        async with installation.administer() as admin:
            for start in range(0, len(files), _AT_ONCE):
                await admin.session.write_files(files[start : start + _AT_ONCE])

    asyncio.run(fill())
    return installation
