"""What snapshots cost, in a store with many files."""

import asyncio
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from backends import Store
from benchmarks.errors import require
from benchmarks.installation import HISTORICAL, USER, Installation
from benchmarks.report import Line, cost
from benchmarks.rig import Rig, timed
from benchmarks.rows.commands import time_to_start
from benchmarks.rows.growth import opened, repeating

_SNAPSHOTS = 50
_IN_A_DIRECTORY = 50
_CHANGED = 20
"""Files that are rewritten between one snapshot and the next."""
_DATA = bytes(2048)


def snapshots(rig: Rig) -> Iterator[Line]:
    few, many = rig.scale.entries, 100 * rig.scale.entries
    none, fifty = (
        Installation(rig.scratch / name, rig.pid_file, (), HISTORICAL) for name in ("none", "fifty")
    )
    images = {"none": none.directory / "store.img", "fifty": fifty.directory / "store.img"}
    for installation in none, fifty:
        installation.create_store()
        _fill(installation.directory / "store.img", many)
    _fill(small := rig.scratch / "small.img", few)
    with ExitStack() as stack:
        stores = {name: stack.enter_context(opened(image)) for name, image in images.items()}
        for name, (runner, store) in stores.items():
            for _ in range(_SNAPSHOTS):
                runner.run(_change(rig, store, many))
                if name == "fifty":
                    runner.run(store.snapshots.take())
        yield from _writing_and_taking(rig, stores, many)
        yield _diff(rig, {"small": stack.enter_context(opened(small)), "large": stores["fifty"]})
    seconds = rig.alternate(
        {"none": partial(time_to_start, none), "fifty": partial(time_to_start, fifty)}
    )
    work = f"Start with {_SNAPSHOTS} snapshots of {many:,} files"
    yield cost(work, "s", seconds["fifty"], "none:", seconds["none"], 1.2)


def _writing_and_taking(
    rig: Rig, stores: dict[str, tuple[asyncio.Runner, Store]], files: int
) -> Iterator[Line]:
    runner, store = stores["fifty"]

    def take() -> float:
        runner.run(_rewrite(rig, store, files))
        seconds, taken = timed(lambda: runner.run(store.snapshots.take()))
        runner.run(store.snapshots.remove(taken.name))
        return seconds

    writes = {
        name: repeating(r, partial(_rewrite, rig, s, files)) for name, (r, s) in stores.items()
    }
    ms = {name: 1e3 * seconds for name, seconds in rig.alternate(writes | {"take": take}).items()}
    yield cost(f"Snapshot of {files:,} files", "ms", ms["take"], "a small write:", ms["none"], 10)
    yield cost(
        f"Small write with {_SNAPSHOTS} snapshots", "ms", ms["fifty"], "none:", ms["none"], 1.2
    )


def _diff(rig: Rig, stores: dict[str, tuple[asyncio.Runner, Store]]) -> Line:
    counts = {"small": rig.scale.entries, "large": 100 * rig.scale.entries}

    def trial(name: str) -> float:
        runner, store = stores[name]
        before = runner.run(store.snapshots.take())
        changed = runner.run(_change(rig, store, counts[name]))
        seconds, found = timed(lambda: runner.run(store.snapshots.diff(before.name)))
        require({change.path for change in found} == changed, "The diff is wrong.")
        runner.run(store.snapshots.remove(before.name))
        return seconds

    seconds = rig.alternate({name: partial(trial, name) for name in stores})
    work, other = f"Diff of {_CHANGED} files in {counts['large']:,}", f"in {counts['small']:,}:"
    return cost(work, "ms", 1e3 * seconds["large"], other, 1e3 * seconds["small"], 3)


def _path(number: int) -> str:
    return f"/{USER}/{number // _IN_A_DIRECTORY}/file-{number}"


def _fill(image: Path, files: int) -> None:
    with opened(image, sync="1s") as (runner, store):
        admin = store.administrator()
        for first in range(0, files, _IN_A_DIRECTORY):
            runner.run(admin.mkdir(_path(first).rpartition("/")[0], parents=True))
            batch = range(first, min(first + _IN_A_DIRECTORY, files))
            runner.run(admin.write_files([(_path(number), _DATA, None) for number in batch]))


async def _rewrite(rig: Rig, store: Store, files: int) -> None:
    await store.administrator().write_file(_path(rig.random.randrange(files)), _DATA)


async def _change(rig: Rig, store: Store, files: int) -> set[str]:
    """Append to some files in place, which is the change whose path is hardest to find."""
    paths = {_path(number) for number in rig.random.sample(range(files), _CHANGED)}
    for path in paths:
        async with await store.administrator().modify(path) as writer:
            await writer.write(b"more")
    return paths
