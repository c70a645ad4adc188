"""How the cost of a change grows with its file's extents, and with its name's versions."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from backends import IfExists, Removal, Right, Session, Store, StoreOptions
from benchmarks.errors import require
from benchmarks.report import Line, cost
from benchmarks.rig import GIB, KIB, Rig, Trial

_TIMES = 50
_STRIDE = 128 * KIB
"""One block in every other window makes many extents of few bytes."""


@contextmanager
def opened(image: Path, **options: object) -> Iterator[tuple[asyncio.Runner, Store]]:
    """A store in this process, which must be sound at the end, and the loop that it runs on."""
    backend = {"type": "image", "path": image, "size": 8 * GIB}
    with asyncio.Runner() as runner:
        store = runner.run(Store.open(StoreOptions.model_validate({"backend": backend, **options})))
        try:
            yield runner, store
            require(not runner.run(store.check()).problems, "The store does not pass its check.")
        finally:
            runner.run(store.close())


def repeating(runner: asyncio.Runner, work: Callable[[], Awaitable[object]]) -> Trial:
    """A trial that gives the time for doing the work once."""

    async def trial() -> float:
        start = time.perf_counter()
        for _ in range(_TIMES):
            await work()
        return (time.perf_counter() - start) / _TIMES

    return lambda: runner.run(trial())


def extents(rig: Rig) -> Iterator[Line]:
    counts = {"small": 50, "large": 50 * rig.scale.entries}
    with opened(rig.scratch / "store.img") as (runner, store):
        admin = store.administrator()
        for name, count in counts.items():
            runner.run(_scatter(admin, f"/{name}", count))
        for work, change in ("Append of 5 bytes to", _append), ("Overwrite within", _overwrite):
            seconds = rig.alternate(
                {name: repeating(runner, partial(change, admin, f"/{name}")) for name in counts}
            )
            yield _line(f"{work} a file of", "extents", counts, seconds)


def versions(rig: Rig) -> Iterator[Line]:
    counts = {"small": 3, "large": 3 * rig.scale.entries}
    with opened(rig.scratch / "store.img") as (runner, store):
        admin = store.administrator()
        for name, count in counts.items():
            for _ in range(count):
                runner.run(admin.write_file(f"/{name}", b"old", IfExists.SOFT_DELETE))
        for work, change in ("Replacing", _replace), ("Adding and removing", _add_and_remove):
            seconds = rig.alternate(
                {name: repeating(runner, partial(change, admin, f"/{name}")) for name in counts}
            )
            yield _line(f"{work} the newest of", "versions", counts, seconds)


def _line(work: str, unit: str, counts: dict[str, int], seconds: dict[str, float]) -> Line:
    ours, theirs = 1e6 * seconds["large"], 1e6 * seconds["small"]
    work, other = f"{work} {counts['large']:,} {unit}", f"{counts['small']} {unit}:"
    return cost(work, "µs", ours, other, theirs, 1.5)


async def _scatter(session: Session, path: str, count: int) -> None:
    async with await session.create(path) as writer:
        for number in range(count):
            await writer.write_at(number * _STRIDE, b"x")


async def _append(session: Session, path: str) -> None:
    async with await session.modify(path, Right.APPEND) as writer:
        await writer.write(b"line\n")


async def _overwrite(session: Session, path: str) -> None:
    async with await session.modify(path) as writer:
        await writer.write_at(writer.size // _STRIDE // 2 * _STRIDE, b"line\n")


async def _replace(session: Session, path: str) -> None:
    await session.write_file(path, b"new")


async def _add_and_remove(session: Session, path: str) -> None:
    entry = await session.write_file(path, b"new", IfExists.NEW_VERSION)
    await session.remove(entry.ref, Removal.VERSION)
