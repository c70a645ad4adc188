"""Large transfers."""

import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from benchmarks.report import Line, bound, figure, rate, size
from benchmarks.rig import MIB, Rig, Trial, reading, timed, verify, writing
from benchmarks.veth import across_veth

_SEGMENTS = 16
_PAUSE = 0.002
_FEWEST_ROUND_TRIPS = 100


def read(rig: Rig, where: str = "") -> Iterator[Line]:
    data, room = rig.bulk, rig.scale.bulk
    with (
        rig.installation().serve() as gateway,
        rig.peers(room) as peers,
        gateway.nfile(room) as nfile,
        gateway.smfs(room) as smfs,
        gateway.filestore_1983(room) as filestore,
    ):
        smfs.write("BULK", data)
        for peer in peers:
            peer.write_durably("BULK", data)
        ours = {
            "NFILE read": nfile.read,
            "SMFS read": smfs.read,
            "1983 Readfile": filestore.readfile,
        }
        readers = ours | {peer.name: peer.client.read for peer in peers}
        seconds = rig.alternate({name: reading(how, "BULK", data) for name, how in readers.items()})
    speeds = {name: len(data) / MIB / median for name, median in seconds.items()}
    theirs = {peer.name: speeds[peer.name] for peer in peers}
    for name in ours:
        work = f"{name} of {size(len(data))}{where}"
        yield rate(work, "MiB/s", speeds[name], theirs, 0.9, "vsftpd")


def read_across_veth(rig: Rig) -> Iterator[Line]:
    with ExitStack() as stack:
        try:
            stack.enter_context(across_veth())
        except OSError as error:
            rig.notices.append(f"The row `veth` is left out, as it needs root and `ip`. {error}")
        else:
            yield from read(rig, ", across a veth pair")


def write(rig: Rig) -> Iterator[Line]:
    data, files = rig.bulk, {"BULK": rig.bulk}
    with (
        rig.installation().serve() as gateway,
        rig.peers() as peers,
        gateway.nfile() as nfile,
        gateway.smfs() as smfs,
    ):
        ours = {
            "NFILE": writing(nfile.write, nfile.read, nfile.delete, files),
            "SMFS": writing(smfs.write, smfs.read, smfs.delete, files),
        }
        seconds = rig.alternate(
            ours
            | {
                p.name: writing(p.write_durably, p.client.read, p.client.delete, files)
                for p in peers
            }
        )
    speeds = {name: len(data) / MIB / median for name, median in seconds.items()}
    theirs = {peer.name: speeds[peer.name] for peer in peers}
    for name in ours:
        yield rate(f"{name} durable write of {size(len(data))}", "MiB/s", speeds[name], theirs, 0.8)


def unaligned(rig: Rig) -> Iterator[Line]:
    """The same octets cross the wire both ways, but a segment may stop 3 bits short of its last."""
    length = rig.scale.segment
    segments = [rig.random.randbytes(length - 1) + b"\xf8" for _ in range(_SEGMENTS)]
    data = b"".join(segments)
    with rig.installation().serve() as gateway, gateway.smfs(len(data)) as smfs:

        def writing_in(bits: int) -> Trial:
            def write(name: str, _: bytes) -> None:
                smfs.write_segments(name, segments, bits)

            return writing(write, smfs.read, smfs.delete, {"NEW": data})

        trials = {}
        for name, bits in ("ALIGNED", 8 * length), ("UNALIGNED", 8 * length - 3):
            smfs.write_segments(name, segments, bits)
            trials[f"read {name}"] = reading(smfs.read, name, data)
            trials[f"write {name}"] = writing_in(bits)
        speeds = {name: len(data) / MIB / median for name, median in rig.alternate(trials).items()}
    for work in "read", "write":
        ours, aligned = speeds[f"{work} UNALIGNED"], {"aligned": speeds[f"{work} ALIGNED"]}
        yield rate(
            f"SMFS {work}, unaligned segments of {size(length)}", "MiB/s", ours, aligned, 0.2
        )


def latency(rig: Rig) -> Iterator[Line]:
    """The writer is a thread, which is in a system call nearly all the time."""
    data, trips, writes = rig.bulk, list[float](), 0
    with (
        rig.installation().serve() as gateway,
        gateway.nfile() as nfile,
        gateway.filestore_1983() as filestore,
        ThreadPoolExecutor(1) as writer,
    ):
        while writes < rig.rounds or len(trips) < _FEWEST_ROUND_TRIPS:
            written = writer.submit(nfile.write, "BULK", data)
            while not written.done():
                trips.append(1000 * timed(filestore.datime)[0])
                time.sleep(_PAUSE)
            written.result()
            verify(nfile.read("BULK"), data)
            nfile.delete("BULK")
            writes += 1
    percentile = statistics.quantiles(trips, n=100, method="inclusive")[-1]
    remark = f"median {figure(statistics.median(trips), 'ms')}; slowest {figure(max(trips), 'ms')}"
    yield bound("Datime during a bulk write, 99th percentile", "ms", percentile, 50, remark)
