"""What snapshots cost: in a store with many files, to restore from, and to evict."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from backends import Store, StoreOptions
from benchmarks.errors import require
from benchmarks.installation import HISTORICAL, USER, Installation
from benchmarks.report import Line, bound, cost, size
from benchmarks.rig import MIB, Rig, timed
from benchmarks.rows.commands import time_to_start
from benchmarks.rows.growth import opened, repeating

_SNAPSHOTS = 50
_IN_A_DIRECTORY = 50
_CHANGED = 20
"""Files that are rewritten between one snapshot and the next."""
_DATA = bytes(2048)
_EVICTABLE = 100
_HOUR = 3600 * 10**9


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


def restore(rig: Rig) -> Iterator[Line]:
    """The file was written again with the same bytes, so the restore reads it all to compare."""
    sizes = {"small": rig.scale.bulk // 4, "large": rig.scale.bulk * 10 // 4}

    async def prepare(store: Store) -> None:
        for turn in range(2):
            for name, length in sizes.items():
                async with await store.administrator().create(f"/{name}") as writer:
                    for _ in range(length // MIB):
                        await writer.write(rig.bulk[:MIB])
            await store.snapshots.take(f"turn-{turn}")

    def trial(name: str) -> float:
        runner.run(store.snapshots.restore("turn-1", f"/{name}"))
        seconds, done = timed(lambda: runner.run(store.snapshots.restore("turn-0", f"/{name}")))
        require(done.files == 1 and not done.displaced, "The restore did not just set the date.")
        return seconds

    with opened(rig.scratch / "store.img", sync="1s") as (runner, store):
        runner.run(prepare(store))
        ms = {n: 1e3 * s for n, s in rig.alternate({n: partial(trial, n) for n in sizes}).items()}
    work = f"Restore over an equal copy of {size(sizes['large'])}"
    yield cost(work, "ms", ms["large"], f"{size(sizes['small'])}:", ms["small"], 12)


def eviction(rig: Rig) -> Iterator[Line]:
    """Every snapshot has a long list of blocks, and all must go before a large file's are free."""
    files = 4 * rig.scale.entries

    async def slowest_write(image: Path) -> float:
        backend = {"type": "image", "path": image, "size": 80 * MIB}
        options = {"backend": backend, "sync": "1s", "snapshots": {"hourly": 400}}
        async with await Store.open(StoreOptions.model_validate(options)) as store:
            admin, slowest = store.administrator(), 0.0
            for n in range(files):
                await admin.write_files([(f"/{kind}{n}", b"x", None) for kind in ("kept", "gap")])
            for n in range(files):
                await admin.remove(f"/gap{n}")
            await admin.write_file("/old", bytes(20 * MIB))
            for hour in range(_EVICTABLE):
                await store.snapshots.tend(hour * _HOUR)
            await admin.remove("/old")
            async with await admin.create("/new") as writer:
                for _ in range(store.space().free // MIB - 4):
                    start = time.perf_counter()
                    await writer.write(bytes(MIB))
                    slowest = max(slowest, time.perf_counter() - start)
            require(len(await store.snapshots.evicted()) >= _EVICTABLE, "Too few were evicted.")
        image.unlink()
        return slowest

    trials = {"write": lambda: asyncio.run(slowest_write(rig.scratch / "store.img"))}
    seconds = rig.alternate(trials, slow=True)["write"]
    yield bound(f"Slowest write while {_EVICTABLE} snapshots give way", "s", seconds, 0.5)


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
