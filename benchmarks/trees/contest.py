"""One tree, the gateway and the other programs that work on it, and the lines of the table.

Each trial starts from the same files, with nothing unwritten, and with all that it will read in
the host's cache. Only whole commands are timed, and every result is checked afterwards.
"""

import asyncio
import os
import shutil
import subprocess
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from hashlib import sha256
from pathlib import Path

from backends import Kind
from backends.errors import NotFound
from benchmarks.errors import require
from benchmarks.installation import USER, Gateway, Installation
from benchmarks.probe import PROBED, probe
from benchmarks.report import Line, bound, cost, figure
from benchmarks.rig import KIB, MIB, Rig, Trial, timed
from gateway.control.proxies import AnySession

TOP = f"/{USER}/tree"
"""Where the store keeps the tree."""
_PER_DIRECTORY = 200

Digests = dict[str, bytes]
"""The SHA-256 of each file, by its path from the top of a tree."""


@dataclass
class Work:
    """One thing that the gateway is timed doing, and the worst that it has cost in any trial."""

    title: str
    do: Callable[[Gateway | None], tuple[float, int]]
    """Returns the seconds taken, and the peak resident bytes of a command, or 0 if it ran none."""
    verify: Callable[[], object]
    """Checks the result, and clears up. The gateway has stopped by then."""
    states: Sequence[str] = ("stopped", "running")
    peaks: dict[str, int] = field(default_factory=dict)
    delay: float = 0

    def note_peak(self, process: str, peak: int) -> None:
        if peak:
            self.peaks[process] = max(peak, self.peaks.get(process, 0))


class Contest:
    """A tree on the host, and a store that keeps snapshots. Both last for one row."""

    def __init__(self, rig: Rig) -> None:
        self.rig = rig
        self.source, self.target = rig.scratch / "tree", rig.scratch / "target"
        self.digests = _make_tree(rig, self.source)
        self.site = Installation(rig.scratch / "gateway", rig.pid_file, web=True, snapshots=True)
        self._image, self._saved = self.site.directory / "store.img", rig.scratch / "saved.img"
        self._environment = os.environ | {
            "RCLONE_CONFIG": os.devnull,
            "RESTIC_REPOSITORY": str(rig.scratch / "repository"),
            "RESTIC_CACHE_DIR": str(rig.scratch / "cache"),
            "RESTIC_PASSWORD": USER,
        }
        (probed := rig.scratch / PROBED).touch()
        self.prepare("copy", probed, f"store:/{USER}")

    def prepare(self, *arguments: str | Path) -> None:
        """Run an `fsgate` command. Every trial starts with the store as this leaves it."""
        self.site.run(*arguments)
        self.run(["cp", "--sparse=always", self._image, self._saved])

    def run(self, *commands: Sequence[str | Path]) -> float:
        """Run other programs in turn, which must succeed. Return the seconds that they took."""

        def run_all() -> None:
            for command in commands:
                done = subprocess.run(command, capture_output=True, env=self._environment)
                require(not done.returncode, f"`{command[0]}`: {done.stderr[-1000:]!r}")

        for file in self.source.glob("*/*"):  # rclone drops what it reads from the host's cache.
            file.read_bytes()
        os.sync()
        return timed(run_all)[0]

    def fsgate(self, *arguments: str | Path, says: str = "") -> tuple[float, int]:
        """Time a command, which must succeed. Return its seconds and its peak resident bytes."""
        seconds, done = timed(lambda: self.site.measure(*arguments))
        said = f"`fsgate {arguments[0]}` said: {done.output[-1000:]}"
        require(not done.status and says in done.output, said)
        return seconds, done.peak_memory

    def has(self, program: str) -> bool:
        if not (found := shutil.which(program)):
            self.rig.notices.append(f"{program} is left out. It is not on the PATH.")
        return bool(found)

    def require_stored(self, expected: Digests, site: Installation | None = None) -> None:
        async def stored() -> Digests:
            async with (site or self.site).administer() as admin:
                with suppress(NotFound):
                    await admin.session.stat(TOP)
                    require(expected, "The tree's top directory is still there.")
                    return await _stored_digests(admin.session, TOP)
                return {}

        require(asyncio.run(stored()) == expected, "The store does not hold what it should.")

    def require_copied(self) -> None:
        """The target on the host must be the same as the source."""
        files = (path for path in self.target.rglob("*") if path.is_file())
        found = {str(f.relative_to(self.target)): sha256(f.read_bytes()).digest() for f in files}
        require(found == self.digests, "The copy on the host is wrong.")

    def take_copy(self) -> None:
        """Check the target on the host, and remove it."""
        self.require_copied()
        shutil.rmtree(self.target)

    def trial(self, work: Work, state: str) -> float:
        self.run(["cp", "--sparse=always", self._saved, self._image], ["sync"])
        seconds, peak = self._beside_a_client(work) if state == "running" else work.do(None)
        work.note_peak("command", peak)
        work.verify()
        return seconds

    def _beside_a_client(self, work: Work) -> tuple[float, int]:
        over = threading.Event()
        with (
            self.site.serve() as gateway,
            gateway.filestore_1983() as other,
            ThreadPoolExecutor(1) as thread,
        ):
            probing = thread.submit(probe, other, gateway.pid, over)
            try:
                result = work.do(gateway)
            finally:
                over.set()
            work.delay = max(work.delay, probing.result()[0])
            work.note_peak("gateway", gateway.peak_memory())
        return result

    def compare(
        self, works: Sequence[Work], other: str, theirs: Trial | None, at_most: float
    ) -> Iterator[Line]:
        """Time each work in turn with the other's trial, which is None if it cannot be run."""
        files = f"{len(self.digests):,} files"
        ours: Mapping[str, Trial] = {
            f"{work.title}, {files}, gateway {state}": partial(self.trial, work, state)
            for work in works
            for state in work.states
        }
        seconds = self.rig.alternate({**ours, other: theirs} if theirs else ours, slow=True)
        for title in ours:
            if theirs:
                yield cost(title, "s", seconds[title], other, seconds[other], at_most)
            else:
                yield Line(title, figure(seconds[title], "s"), result="not compared")
        for work in works:
            each = "; ".join(f"{name} {figure(n / MIB, 'MiB')}" for name, n in work.peaks.items())
            most = max(work.peaks.values()) / MIB
            yield bound(f"Memory, {work.title}, {files}", "MiB", most, 150, each)
            yield bound(f"Delay to another, {work.title}, {files}", "s", work.delay, 0.5)


def _make_tree(rig: Rig, top: Path) -> Digests:
    digests = {}
    for number in range(rig.scale.files):
        path = top / (name := f"d{number // _PER_DIRECTORY}/f{number}.dat")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content := rig.random.randbytes(rig.random.randrange(6 * KIB, 10 * KIB)))
        digests[name] = sha256(content).digest()
    return digests


async def _stored_digests(session: AnySession, directory: str) -> Digests:
    digests = {}
    for entry in [each async for each in session.list(directory)]:
        if entry.header.kind is Kind.DIRECTORY:
            digests.update(await _stored_digests(session, entry.path))
        else:
            content = await session.read_file(entry.path)
            digests[entry.path.removeprefix(f"{TOP}/")] = sha256(content).digest()
    return digests
