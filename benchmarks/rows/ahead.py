"""Small files by the gateway's own NFILE client, many at once on one session."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

from benchmarks.clients.wire import LOOPBACK
from benchmarks.errors import require
from benchmarks.installation import USER, Gateway
from benchmarks.report import Line, rate
from benchmarks.rig import KIB, Rig, timed, verify, writing
from protocols.nfile.client import NfileClient

T = TypeVar("T")

_AT_ONCE = 32


class _Session:
    def __init__(self, runner: asyncio.Runner, client: NfileClient) -> None:
        self._runner, self._client = runner, client

    def read(self, names: Iterable[str]) -> dict[str, bytes]:
        return self._for_each(names, lambda name: self._client.read_file(f"/{USER}/{name}"))

    def write(self, files: dict[str, bytes]) -> None:
        self._for_each(files, lambda name: self._client.write_file(f"/{USER}/{name}", files[name]))

    def _for_each(self, names: Iterable[str], do: Callable[[str], Awaitable[T]]) -> dict[str, T]:
        left, results = iter(names), {}

        async def work() -> None:
            for name in left:
                results[name] = await do(name)

        async def together() -> None:
            await asyncio.gather(*(work() for _ in range(_AT_ONCE)))

        self._runner.run(together())
        return results


@contextmanager
def _session(gateway: Gateway) -> Iterator[_Session]:
    """On the event loop that the `fsgate` command would use."""
    try:
        from uvloop import new_event_loop
    except ImportError:
        from asyncio import new_event_loop  # type: ignore[assignment]
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        port = gateway.ports["nfile"]
        client = runner.run(NfileClient.connect(LOOPBACK, port, USER, gateway.password))
        try:
            yield _Session(runner, client)
        finally:
            runner.run(client.close())


def _files(rig: Rig) -> dict[str, bytes]:
    return {f"f{number}": rig.random.randbytes(2 * KIB) for number in range(rig.scale.small_files)}


def write(rig: Rig) -> Iterator[Line]:
    files = _files(rig)
    with (
        rig.installation().serve() as gateway,
        rig.peers() as peers,
        gateway.nfile() as nfile,
        _session(gateway) as session,
    ):

        def ours() -> float:
            seconds, _ = timed(lambda: session.write(files))
            for name, content in files.items():
                verify(nfile.read(name), content)
                nfile.delete(name)
            return seconds

        trials = {
            peer.name: writing(
                partial(peer.write_durably, with_directory=True),
                peer.client.read,
                peer.client.delete,
                files,
            )
            for peer in peers
        }
        seconds = rig.alternate({"NFILE": ours, **trials})
    yield _line("durable write", len(files), seconds)


def read(rig: Rig) -> Iterator[Line]:
    files = _files(rig)

    def trial(read_all: Callable[[], dict[str, bytes]]) -> float:
        seconds, contents = timed(read_all)
        require(contents == files, "A small file came back wrong.")
        return seconds

    def in_turn(read: Callable[[str], Iterable[memoryview]]) -> dict[str, bytes]:
        return {name: b"".join(read(name)) for name in files}

    with rig.installation().serve() as gateway, rig.peers() as peers, _session(gateway) as session:
        session.write(files)
        for peer in peers:
            for name, content in files.items():
                peer.client.write(name, content)
        readers = {"NFILE": partial(session.read, files)}
        readers |= {peer.name: partial(in_turn, peer.client.read) for peer in peers}
        seconds = rig.alternate({name: partial(trial, how) for name, how in readers.items()})
    yield _line("read", len(files), seconds)


def _line(what: str, count: int, seconds: dict[str, float]) -> Line:
    speeds = {name: count / median for name, median in seconds.items()}
    work = f"NFILE {what} of 2 KiB files, {_AT_ONCE} at once on one session"
    return rate(work, "files/s", speeds.pop("NFILE"), speeds, 2)
