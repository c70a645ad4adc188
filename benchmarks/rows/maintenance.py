"""The memory that `fsgate check` and its repair take, in a store of very many files."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from backends.devices.image import open_image
from backends.volume.page import BLOCK
from backends.volume.root import FIRST_BLOCK
from benchmarks.errors import require
from benchmarks.report import Line, bound
from benchmarks.rig import KIB, MIB, Rig, timed
from benchmarks.rows.built import fill

_MEASURED = """
import atexit, runpy
atexit.register(lambda: print(open("/proc/self/status").read()))
runpy.run_module("gateway.cli", run_name="__main__")
"""


def check(rig: Rig) -> Iterator[Line]:
    """The store has no free list, as after a crash, so each command also works that out."""
    installation, files = rig.installation(), rig.scale.checked
    image = installation.directory / "store.img"
    pages = fill(installation, files)

    def line(work: str, said: str, *options: str) -> Line:
        seconds, (output, peak) = timed(lambda: _run(installation.directory, "check", *options))
        require(said in output, f"`fsgate check` said: {output[:1000]}")
        return bound(
            f"Memory, {work} of {files:,} files", "MiB", peak / MIB, 150, f"{seconds:.0f} s"
        )

    yield line("`check`", f"is clean: {files:,} files")
    with closing(open_image(image)) as device:
        for block in FIRST_BLOCK + files // 2, pages[len(pages) // 10]:
            device.write(block * BLOCK, b"\xff" * BLOCK)
    yield line("`check`, with a file and a page damaged,", "is damaged: bytes 0 to 4095")
    yield line("`check --repair`", f"is now clean: {files:,} files", "--repair")


def _run(directory: Path, *arguments: str) -> tuple[str, int]:
    """What a command prints, and the most bytes that it has resident."""
    command = sys.executable, "-c", _MEASURED, "-c", str(directory / "fsgate.yaml"), *arguments
    run = subprocess.run(command, capture_output=True, text=True)
    output = run.stderr + run.stdout
    return output, KIB * int(output.partition("VmHWM:")[2].split()[0])
