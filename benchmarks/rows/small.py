"""Small files and single blocks, where the cost is in the requests."""

import multiprocessing
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing.synchronize import Barrier

from benchmarks.clients.edinburgh import BLOCK, Filestore1977, Filestore1983
from benchmarks.clients.nfile import Nfile
from benchmarks.errors import require
from benchmarks.installation import USER
from benchmarks.peers import bare
from benchmarks.peers.servers import bare_server
from benchmarks.report import Line, rate
from benchmarks.rig import KIB, Rig, Trial, reading, timed, verify, writing

_CLIENTS = 32
_TIMES_AS_MANY = 4
"""Together the clients write this many times the files of one, so that each has enough to do."""


def _files(rig: Rig, count: int, prefix: str = "f") -> dict[str, bytes]:
    return {f"{prefix}{number}": rig.random.randbytes(2 * KIB) for number in range(count)}


def write(rig: Rig) -> Iterator[Line]:
    files = _files(rig, rig.scale.small_files)
    with rig.installation().serve() as gateway, rig.peers() as peers, gateway.nfile() as nfile:
        trials = {"NFILE": writing(nfile.write, nfile.read, nfile.delete, files)}
        for peer in peers:
            ftp, durably = peer.client, partial(peer.write_durably, with_directory=True)
            trials[peer.name] = writing(durably, ftp.read, ftp.delete, files)
            trials[f"{peer.name} unsynced"] = writing(ftp.write, ftp.read, ftp.delete, files)
        speeds = {name: len(files) / median for name, median in rig.alternate(trials).items()}
    durable = {peer.name: speeds[peer.name] for peer in peers}
    unsynced = {peer.name: speeds[f"{peer.name} unsynced"] for peer in peers}
    yield rate(
        "NFILE durable write of 2 KiB files", "files/s", speeds["NFILE"], durable, 1.25, "vsftpd"
    )
    yield rate("The same, beside peers with no fsync", "files/s", speeds["NFILE"], unsynced, None)


def read(rig: Rig) -> Iterator[Line]:
    files = _files(rig, rig.scale.small_files)

    def trial(read: Callable[[str], Iterable[memoryview]]) -> float:
        seconds, contents = timed(lambda: [b"".join(read(name)) for name in files])
        require(contents == list(files.values()), "A small file came back wrong.")
        return seconds

    with rig.installation().serve() as gateway, rig.peers() as peers, gateway.nfile() as nfile:
        for name, content in files.items():
            nfile.write(name, content)
            for peer in peers:
                peer.client.write(name, content)
        readers = {"NFILE": nfile.read} | {peer.name: peer.client.read for peer in peers}
        seconds = rig.alternate({name: partial(trial, how) for name, how in readers.items()})
    speeds = {name: len(files) / median for name, median in seconds.items()}
    yield rate("NFILE read of 2 KiB files", "files/s", speeds.pop("NFILE"), speeds, 1, "vsftpd")


def concurrent(rig: Rig) -> Iterator[Line]:
    alone = _files(rig, rig.scale.small_files)
    each = _TIMES_AS_MANY * len(alone) // _CLIENTS
    shares = [_files(rig, each, f"c{number}-") for number in range(_CLIENTS)]
    with rig.installation().serve() as gateway, gateway.nfile() as nfile:
        connect = partial(Nfile, gateway.ports["nfile"], USER, gateway.password)
        seconds = rig.alternate(
            {
                "one": writing(nfile.write, nfile.read, nfile.delete, alone),
                "many": partial(_write_together, connect, shares),
            }
        )
    ours, one = _CLIENTS * each / seconds["many"], {"one client": len(alone) / seconds["one"]}
    yield rate(f"NFILE durable write of 2 KiB files, {_CLIENTS} clients", "files/s", ours, one, 2)


def _write_together(connect: Callable[[], Nfile], shares: list[dict[str, bytes]]) -> float:
    """The time from the first client's start to the last one's finish. Each is a process."""
    context = multiprocessing.get_context("fork")
    together = context.Barrier(len(shares), timeout=120)
    with ProcessPoolExecutor(len(shares), context, _barriers.append, (together,)) as pool:
        starts, ends = zip(*pool.map(partial(_write_share, connect), shares), strict=True)
    return float(max(ends) - min(starts))


_barriers: list[Barrier] = []
"""In a client's process, the one barrier, which cannot be passed with its work."""


def _write_share(connect: Callable[[], Nfile], files: dict[str, bytes]) -> tuple[float, float]:
    (together,) = _barriers
    with connect() as nfile:
        together.wait()
        start = time.monotonic()
        for name, content in files.items():
            nfile.write(name, content)
        end = time.monotonic()
        together.wait()
        for name, content in files.items():
            verify(nfile.read(name), content)
            nfile.delete(name)
    return start, end


def blocks(rig: Rig) -> Iterator[Line]:
    count = rig.scale.blocks
    data = rig.random.randbytes(count * BLOCK)
    with rig.installation().serve() as gateway, bare_server(rig.scratch, count) as bare_port:
        for year, dialect in (1977, Filestore1977), (1983, Filestore1983):
            port = gateway.ports[f"filestore-{year}"]
            with (
                dialect(port, USER, gateway.password, len(data)) as ours,
                dialect(bare_port, USER, gateway.password, len(data)) as theirs,
            ):
                ours.write("OLD", data)
                trials: dict[str, Trial] = {
                    "Readsq": reading(ours.read, "OLD", data),
                    "bare Readsq": reading(theirs.read, "OLD", bare.BLOCK * count),
                    "Writesq": writing(ours.write, ours.read, ours.delete, {"NEW": data}),
                    "bare Writesq": partial(_dropping, theirs.write, data),
                }
                speeds = {name: count / median for name, median in rig.alternate(trials).items()}
            for work in "Readsq", "Writesq":
                other = {"bare asyncio": speeds[f"bare {work}"]}
                yield rate(
                    f"{year} {work}, a block a request", "blocks/s", speeds[work], other, 0.7
                )


def _dropping(write: Callable[[str, bytes], None], data: bytes) -> float:
    return timed(lambda: write("NEW", data))[0]
