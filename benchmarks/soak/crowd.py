"""The clients: each reads or replaces a file at random, thinks, and does so again."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Coroutine
from dataclasses import dataclass, field
from itertools import cycle, islice
from random import Random

from benchmarks.errors import require
from benchmarks.installation import SOAKED, Gateway
from benchmarks.soak.connections import Connection, connect
from benchmarks.soak.history import History, Write

_CLIENTS_PER_FILE = 4
_ARRIVING_AT_ONCE = 50
_LARGEST_POWER = 18
"""Sizes are spread evenly over the powers of two up to this."""
_PIECES = 4
_WRITING = 0.4
_KILLING = 0.1
_THINKING = 2.0
_HESITATION = 0.01


@dataclass
class Tally:
    """One protocol's operations."""

    reads: int = 0
    writes: int = 0
    in_use: int = 0
    killed_reading: int = 0
    killed_writing: int = 0
    slowest_ms: int = 0


@dataclass
class Crowd:
    gateway: Gateway
    size: int
    random: Random
    files: dict[str, History] = field(default_factory=dict)
    tallies: dict[str, Tally] = field(default_factory=lambda: {p: Tally() for p in SOAKED})
    problems: Counter[str] = field(default_factory=Counter)

    async def make_files(self) -> None:
        connection = await self._connect("nfile")
        for number in range(max(self.size // _CLIENTS_PER_FILE, 1)):
            self.files[name := f"F{number}"] = History()
            await self._write(connection, name, self._plan("nfile", name))
        await connection.drop()

    async def read_everything(self) -> None:
        """Read each file through each protocol, while nothing else goes on."""

        async def read_through(protocol: str) -> dict[str, bytes]:
            connection = await self._connect(protocol)
            contents = {name: await self._read(connection, name) for name in self.files}
            await connection.drop()
            return contents

        first, *others = await asyncio.gather(*map(read_through, SOAKED))
        require(all(other == first for other in others), "The protocols disagree about a file.")

    async def work(self, seconds: float) -> None:
        """The time runs from when all have connected."""
        arrivals = asyncio.Semaphore(_ARRIVING_AT_ONCE)

        async def arrive(protocol: str) -> Connection:
            async with arrivals:
                return await self._connect(protocol)

        protocols = list(islice(cycle(SOAKED), self.size))
        connections = await asyncio.gather(*map(arrive, protocols))
        end = time.monotonic() + seconds
        lives = (self._live(*client, end) for client in zip(protocols, connections, strict=True))
        for connection in await asyncio.gather(*lives):
            await connection.drop()

    async def _live(self, protocol: str, connection: Connection, end: float) -> Connection:
        """A client that is killed, or meets a problem, comes back on a new connection."""
        while time.monotonic() + (thinking := self.random.uniform(0, _THINKING)) < end:
            await asyncio.sleep(thinking)
            try:
                if await self._operate(protocol, connection):
                    continue
            except Exception as error:
                self.problems[f"{protocol}: {error!r}"] += 1
                await connection.drop()
            connection = await self._connect(protocol)
        return connection

    async def _operate(self, protocol: str, connection: Connection) -> bool:
        """Says whether the client is still alive."""
        name, tally = self.random.choice(list(self.files)), self.tallies[protocol]
        write = self._plan(protocol, name) if self.random.random() < _WRITING else None
        work = self._write(connection, name, write) if write else self._read(connection, name)
        began = time.monotonic()
        try:
            survived = await self._perhaps_killed(connection, work, write)
        except Exception as error:
            if not connection.means_in_use(error):
                raise
            tally.in_use += 1
            if write:
                self.files[name].writes.remove(write)
            return True
        tally.slowest_ms = max(tally.slowest_ms, int(1000 * (time.monotonic() - began)))
        if write:
            tally.writes += survived
            tally.killed_writing += not survived
        else:
            tally.reads += survived
            tally.killed_reading += not survived
        return survived

    async def _perhaps_killed(
        self, connection: Connection, work: Coroutine[None, None, object], write: Write | None
    ) -> bool:
        """A doomed client has from a millisecond to a few seconds, which suits any load."""
        doomed = self.random.random() < _KILLING
        task = asyncio.create_task(work)
        await asyncio.wait([task], timeout=2 ** self.random.uniform(-10, 2) if doomed else None)
        if task.done():
            task.result()
            return True
        if write:
            write.killed = True
        await connection.drop()
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
        return False

    def _plan(self, protocol: str, name: str) -> Write:
        size = int(2 ** self.random.uniform(0, _LARGEST_POWER)) - 1
        self.files[name].writes.append(write := Write(self.random.getrandbits(64), size, protocol))
        return write

    async def _write(self, connection: Connection, name: str, write: Write) -> None:
        async def pieces() -> AsyncIterator[bytes]:
            content, step = write.content, write.size // _PIECES + 1
            for at in range(0, write.size, step):
                yield content[at : at + step]
                await asyncio.sleep(self.random.uniform(0, _HESITATION))

        await connection.write(name, pieces(), write.size)
        write.acknowledged = time.monotonic()

    async def _read(self, connection: Connection, name: str) -> bytes:
        began = time.monotonic()
        data = await connection.read(name)
        if not self.files[name].allows(data, began):
            kind = type(connection).__name__.strip("_")
            self.problems[f"{kind} read {len(data):,} stale or wrong bytes from {name}."] += 1
        return data

    async def _connect(self, protocol: str) -> Connection:
        port = self.gateway.ports["chaosnet" if protocol == "qfile" else protocol]
        return await connect(protocol, port, self.gateway.password)
