"""Whole runs of the `fsgate` command."""

import asyncio
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from benchmarks.clients.nfile import Nfile
from benchmarks.errors import require
from benchmarks.installation import Installation
from benchmarks.report import Line, cost
from benchmarks.rig import KIB, Rig, timed
from benchmarks.rows.crowded import crowded, homes, vacant

_PER_DIRECTORY = 100


def make_tree(rig: Rig, top: Path, count: int) -> dict[str, bytes]:
    """So many small files on the host, by their paths from `top`."""
    files = {
        f"d{number // _PER_DIRECTORY}/f{number}.dat": rig.random.randbytes(2 * KIB)
        for number in range(count)
    }
    for name, content in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_bytes(content)
    return files


def require_held(installation: Installation, directory: str, files: dict[str, bytes]) -> None:
    async def held() -> dict[str, bytes]:
        async with installation.administer() as admin:
            return {name: await admin.session.read_file(f"{directory}/{name}") for name in files}

    require(asyncio.run(held()) == files, "A copied file came back wrong.")


def start(rig: Rig) -> Iterator[Line]:
    full, empty = crowded(rig).installation, vacant(rig, rig.scratch / "empty")
    seconds = rig.alternate(
        {"full": partial(time_to_start, full), "empty": partial(time_to_start, empty)}
    )
    work = f"Start with {sum(home.files for home in homes(rig)):,} files"
    yield cost(work, "s", seconds["full"], "an empty store", seconds["empty"], 2)


def time_to_start(installation: Installation) -> float:
    """From starting the process until NFILE has made a first file durable."""
    with ExitStack() as stack:

        def come_up() -> Nfile:
            nfile = stack.enter_context(stack.enter_context(installation.serve()).nfile())
            nfile.write("first", b"first")
            return nfile

        seconds, nfile = timed(come_up)
        nfile.delete("first")
    return seconds
