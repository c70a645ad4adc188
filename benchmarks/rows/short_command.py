"""A command that does next to nothing, so that its time is that of starting."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial

from benchmarks.errors import require
from benchmarks.installation import USER
from benchmarks.report import Line, cost
from benchmarks.rig import FULL, Rig, timed

_NAMES = [f"file{number}" for number in range(10)]
_RUNS = 5


def ls(rig: Rig) -> Iterator[Line]:
    installation, runs = rig.installation(), _RUNS if rig.scale == FULL else 1
    fsgate = "-m", "gateway.cli", "-c", str(installation.directory / "fsgate.yaml")
    with installation.serve() as gateway, gateway.nfile() as nfile:
        for name in _NAMES:
            nfile.write(name, name.encode())
        seconds = rig.alternate(
            {
                "ls": partial(_python, runs, [*fsgate, "ls", f"store:/{USER}"], _NAMES),
                "pass": partial(_python, runs, ["-c", "pass"], []),
            }
        )
    ours, theirs = 1000 * seconds["ls"], 1000 * seconds["pass"]
    yield cost("`fsgate ls`, server running", "ms", ours, "`python -c pass`", theirs, 12)


def _python(runs: int, arguments: list[str], lines: list[str]) -> float:
    """The mean time of so many runs, each of which must print those lines."""
    run = partial(subprocess.run, [sys.executable, *arguments], capture_output=True, text=True)
    seconds, results = timed(lambda: [run() for _ in range(runs)])
    for result in results:
        right = not result.returncode and result.stdout.splitlines() == lines
        require(right, f"`python {' '.join(arguments)}`: {result.stdout}{result.stderr}")
    return seconds / runs
