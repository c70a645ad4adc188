"""A server in a process of its own."""

import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_STOP_WITHIN = 30


@contextmanager
def running(
    command: Sequence[str | Path], log: Path, stdout: int = subprocess.DEVNULL, **options: Any
) -> Iterator[subprocess.Popen[bytes]]:
    """Start a program with its standard error in `log`. Stop it at the end, by force if need be."""
    with log.open("wb") as errors:
        process = subprocess.Popen(command, stdout=stdout, stderr=errors, **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(_STOP_WITHIN)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
