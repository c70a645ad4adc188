"""The gateway's peak resident memory, from its start."""

from collections.abc import Iterator

from benchmarks.errors import require
from benchmarks.installation import SOAKED, Installation
from benchmarks.report import Line, bound, size
from benchmarks.rig import MIB, Rig, verify
from benchmarks.soak.run import soak


def huge_file(rig: Rig) -> Iterator[Line]:
    times = rig.scale.huge // rig.scale.bulk
    with (
        rig.installation().serve() as gateway,
        gateway.nfile() as nfile,
        gateway.filestore_1983() as filestore,
    ):
        nfile.write("HUGE", rig.bulk, times)
        for read in nfile.read, filestore.readfile:
            verify(read("HUGE"), rig.bulk, times)
        peak = gateway.peak_memory()
    yield bound(f"Memory, moving a file of {size(rig.scale.huge)}", "MiB", peak / MIB, 150)


def many_clients(rig: Rig) -> Iterator[Line]:
    installation = Installation(rig.scratch / "gateway", rig.pid_file, protocols=SOAKED)
    outcome = soak(installation, rig.scale.clients, rig.scale.seconds, seed=0)
    require(not outcome.problems, " ".join(outcome.problems[:3]))
    yield bound(f"Memory, {rig.scale.clients:,} clients", "MiB", outcome.peak_memory / MIB, 300)
