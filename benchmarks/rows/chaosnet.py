"""QFILE on a link with no pace, beside an exchange of as many datagrams that does nothing else."""

from collections.abc import Iterator
from functools import partial

from benchmarks.clients.chaosnet import DATA, EOF, MOST_DATA, Host, Link, contents
from benchmarks.clients.qfile import Qfile, packets_of
from benchmarks.errors import require
from benchmarks.installation import USER, Installation
from benchmarks.peers.servers import bare_udp_server
from benchmarks.report import Line, rate, size
from benchmarks.rig import MIB, Rig, timed


def qfile(rig: Rig) -> Iterator[Line]:
    data = rig.random.randbytes(rig.scale.bulk // 16)
    count = -(-len(data) // MOST_DATA)
    installation = Installation(
        rig.scratch / "gateway", rig.pid_file, protocols=["qfile"], paced=False
    )
    with (
        installation.serve() as gateway,
        bare_udp_server(rig.scratch, count) as bare_port,
        Qfile(gateway.ports["chaosnet"], USER, gateway.password) as ours,
        (host := Host(bare_port)).socket,
    ):
        theirs = Link(host, 1)
        ours.write("old", packets_of(ours.data, data))
        seconds = rig.alternate(
            {
                "read": partial(_read, ours, "old", data),
                "bare read": partial(_bare_read, theirs, count),
                "durable write": partial(_write, ours, data),
                "bare durable write": partial(_bare_write, theirs, data),
            }
        )
    speeds = {name: len(data) / MIB / median for name, median in seconds.items()}
    for work in "read", "durable write":
        other = {"bare UDP": speeds[f"bare {work}"]}
        yield rate(f"QFILE {work} of {size(len(data))}, unpaced", "MiB/s", speeds[work], other, 0.5)


def _read(client: Qfile, name: str, data: bytes) -> float:
    seconds, datagrams = timed(partial(client.read, name))
    require(b"".join(map(contents, datagrams)) == data, "What QFILE read is wrong.")
    return seconds


def _write(client: Qfile, data: bytes) -> float:
    seconds, _ = timed(partial(client.write, "new", packets_of(client.data, data)))
    _read(client, "new", data)
    client.delete("new")
    return seconds


def _bare_read(link: Link, count: int) -> float:
    link.send(link.prepare([(DATA, b"")]))
    seconds, datagrams = timed(partial(link.take_until, EOF))
    require(len(datagrams) == count, f"{len(datagrams):,} packets came of {count:,}.")
    return seconds


def _bare_write(link: Link, data: bytes) -> float:
    datagrams = packets_of(link, data)

    def write() -> None:
        link.send(datagrams)
        link.await_acknowledgement()

    return timed(write)[0]
