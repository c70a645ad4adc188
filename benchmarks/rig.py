"""What every row has to work with: sizes, directories, servers, and a way to take turns."""

import os
import shutil
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from random import Random
from typing import TypeVar

from benchmarks.errors import require
from benchmarks.installation import Installation
from benchmarks.peers.servers import Peer, ftp_peers

KIB, MIB, GIB = 2**10, 2**20, 2**30

T = TypeVar("T")
Trial = Callable[[], float]
"""Does a piece of work once, checks it, clears up, and returns the seconds that the work took."""


@dataclass(frozen=True)
class Scale:
    bulk: int = 256 * MIB
    huge: int = 2 * GIB
    """A multiple of `bulk`."""
    segment: int = 4 * MIB
    small_files: int = 500
    blocks: int = 10_000
    entries: int = 1000
    """The smallest of three directories. The others have 10 and 100 times as many."""
    tree: int = 10_000
    clients: int = 1000
    seconds: float = 15
    """How long those clients work."""
    checked: int = 1_000_000
    snapshots: int = 46
    """How many share a bad block: as many as the first configuration keeps."""
    files: int = 20_000
    """In the tree that rclone and restic also work on."""


FULL = Scale()
QUICK = Scale(4 * MIB, 16 * MIB, 64 * KIB, 32, 200, 20, 100, 30, 2, 5000, 4, 300)


@dataclass(eq=False)
class Rig:
    directory: Path
    scale: Scale
    rounds: int
    pid_file: Path | None = None
    notices: list[str] = field(default_factory=list)
    random: Random = field(default_factory=lambda: Random(0))

    @property
    def scratch(self) -> Path:
        """A directory that lasts for one row."""
        return self.directory / "row"

    @contextmanager
    def row(self) -> Iterator[None]:
        self.scratch.mkdir()
        try:
            yield
        finally:
            shutil.rmtree(self.scratch)

    @cached_property
    def bulk(self) -> bytes:
        """The content of a large file."""
        return b"".join(self.random.randbytes(MIB) for _ in range(self.scale.bulk // MIB))

    def installation(self) -> Installation:
        """A gateway with an empty store."""
        return Installation(self.scratch / "gateway", self.pid_file)

    def peers(self, room: int = 0) -> AbstractContextManager[list[Peer]]:
        return ftp_peers(self.scratch, room, self.notices.append)

    def alternate(self, trials: Mapping[str, Trial], *, slow: bool = False) -> dict[str, float]:
        """Each trial's median. A round runs each once, starting one further on than the last.

        Round -1 is thrown away. Trials that are `slow` do without it, and get half the rounds.
        """
        names, samples = list(trials), defaultdict(list)
        for number in range((self.rounds + 1) // 2) if slow else range(-1, self.rounds):
            first = number % len(names)
            for name in names[first:] + names[:first]:
                os.sync()  # No trial pays for what another left unwritten.
                seconds = trials[name]()
                if number >= 0:
                    samples[name].append(seconds)
        return {name: statistics.median(samples[name]) for name in names}


def timed(work: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def verify(pieces: Iterable[memoryview], content: bytes, times: int = 1) -> None:
    """The pieces must make up the content, repeated so many times."""
    done = 0
    for piece in pieces:
        while piece:
            at = done % len(content)
            part, piece = piece[: len(content) - at], piece[len(content) - at :]
            require(content.startswith(part, at), f"The bytes after {done:,} are wrong.")
            done += len(part)
    require(done == len(content) * times, f"{done:,} bytes came of {len(content) * times:,}.")


def reading(read: Callable[[str], Iterable[memoryview]], name: str, content: bytes) -> Trial:
    def trial() -> float:
        seconds, pieces = timed(lambda: list(read(name)))
        verify(pieces, content)
        return seconds

    return trial


def writing(
    write: Callable[[str, bytes], object],
    read: Callable[[str], Iterable[memoryview]],
    delete: Callable[[str], None],
    files: Mapping[str, bytes],
) -> Trial:
    def trial() -> float:
        seconds, _ = timed(lambda: [write(name, content) for name, content in files.items()])
        for name, content in files.items():
            verify(read(name), content)
            delete(name)
        return seconds

    return trial
