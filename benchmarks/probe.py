"""A bystander: a client that measures how long other work makes it wait."""

import threading
import time
from pathlib import Path

from benchmarks.clients.edinburgh import Filestore1983

PROBED = "F0"
"""The file that the bystander opens, which must be in its home."""
_BETWEEN_PROBES = 0.02


def probe(other: Filestore1983, pid: int, over: threading.Event) -> tuple[float, float]:
    """Open and close a file until `over` is set.

    Return the longest wait, and the most that the gateway's loop ran within one wait.
    """

    def clocks() -> tuple[float, float]:
        running = Path(f"/proc/{pid}/schedstat").read_text().split()[0]
        return time.perf_counter(), int(running) / 1e9

    delay, busy, xno = 0.0, 0.0, b""
    while not over.wait(_BETWEEN_PROBES):
        before = clocks()
        if xno:
            other.close(xno)
        xno = b"" if xno else other.open(PROBED)
        after = clocks()
        delay, busy = max(delay, after[0] - before[0]), max(busy, after[1] - before[1])
    return delay, busy
