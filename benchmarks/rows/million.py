"""How a look-up, a start after a crash, and memory grow with the whole store."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

from benchmarks.clients.nfile import Nfile
from benchmarks.installation import HISTORICAL, Installation
from benchmarks.report import Line, bound, cost
from benchmarks.rig import MIB, Rig, timed
from benchmarks.rows.built import fill, path_of

_LOOK_UPS = 2000
_TO_FILL_THE_CACHE = 30_000


def million(rig: Rig) -> Iterator[Line]:
    most = rig.scale.checked
    fewest, tenth = rig.scale.entries, most // 10
    stores = {
        files: Installation(rig.scratch / str(files), rig.pid_file, protocols=HISTORICAL)
        for files in (fewest, tenth, most)
    }
    for files, installation in stores.items():
        fill(installation, files)

    def look_up(nfile: Nfile, files: int, count: int = min(_LOOK_UPS, most)) -> float:
        paths = [path_of(rig.random.randrange(files), files) for _ in range(count)]
        return timed(lambda: list(map(nfile.probe, paths)))[0] / count

    starts = {str(files): partial(_start_and_crash, stores[files]) for files in (tenth, most)}
    less, more = rig.alternate(starts, slow=True).values()
    yield cost(f"Start after a crash, {most:,} files", "s", more, f"{tenth:,} files:", less, 10)

    with (
        stores[fewest].serve() as small,
        stores[most].serve() as large,
        small.nfile() as among_few,
        large.nfile() as among_many,
    ):
        look_up(among_many, most, min(_TO_FILL_THE_CACHE, most))
        less, more = rig.alternate(
            {"few": partial(look_up, among_few, fewest), "many": partial(look_up, among_many, most)}
        ).values()
        peak = large.peak_memory()
    yield cost(f"Look-up among {most:,} files", "µs", 1e6 * more, f"{fewest:,}:", 1e6 * less, 2)
    yield bound(f"Memory, that start and those look-ups, {most:,} files", "MiB", peak / MIB, 150)


def _start_and_crash(installation: Installation) -> float:
    """From starting the process until NFILE has made a file durable."""
    with ExitStack() as stack:

        def come_up() -> None:
            with stack.enter_context(installation.serve(crash=True)).nfile() as nfile:
                nfile.write("first", b"first")

        return timed(come_up)[0]
