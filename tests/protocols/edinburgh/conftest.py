"""A socket that speaks literal bytes, and a store peopled from the papers."""

import asyncio
import time
from datetime import UTC, datetime

import pytest

from protocols.edinburgh.server.frontends import Filestore1977, Filestore1983, Filestore1988

KINDS = {1977: Filestore1977, 1983: Filestore1983, 1988: Filestore1988}
PATIENCE = 30


def pattern(size, seed=0):
    """Bytes in which no block is like its neighbours, and every value occurs."""
    cycle = bytes((seed + n) % 256 for n in range(257))
    return (cycle * (size // 257 + 1))[:size]


def nanoseconds(*when):
    return int(datetime(*when, tzinfo=UTC).timestamp()) * 10**9


def number(digits):
    return sum((digit - 0x30) * 16**place for place, digit in enumerate(reversed(digits)))


class Wire:
    def __init__(self, reader, writer):
        self.reader = reader
        self.writer = writer

    def send(self, data):
        self.writer.write(data)

    async def line(self):
        return await asyncio.wait_for(self.reader.readline(), PATIENCE)

    async def expect(self, wanted):
        got = b""
        while len(got) < len(wanted) and wanted.startswith(got):
            more = await asyncio.wait_for(self.reader.read(len(wanted) - len(got)), PATIENCE)
            got += more or b"(closed)"
        assert got == wanted

    async def rest(self):
        return await asyncio.wait_for(self.reader.read(), PATIENCE)

    async def say(self, request, response=b"\n"):
        """Send these bytes, and expect exactly those."""
        self.send(request)
        await self.expect(response)

    async def script(self, text):
        """Each line is a command, then `=>` and its response line unless that is the null one."""
        for step in text.strip().splitlines():
            command, _, response = (part.strip() for part in step.partition(" => "))
            self.send(f"{command}\n".encode())
            assert (command, await self.line()) == (command, f"{response}\n".encode())

    async def text(self, request):
        """The text of the packet that answers a 1983 or 1988 request."""
        self.send(request)
        line = await self.line()
        assert not line.startswith(b"-"), line
        return (await self.reader.readexactly(number(line[:-1]))).decode()

    async def names(self, prefix=b"F1,"):
        """The first column of each Finfo line, for up to 78 files."""
        names = []
        while line := await self.text(b"%b%c\n" % (prefix, 0x31 + len(names))):
            names.append(line.split("  ")[0])
        return names

    async def file(self, name, uno=1):
        """The text of the file that a 1983 or 1988 Readfile sends."""
        self.send(b"Z%d%b\n" % (uno, name))
        line = await self.line()
        assert not line.startswith(b"-"), line
        blocks, pad = (number(field) for field in line[:-1].split(b","))
        return (await self.reader.readexactly(blocks * 512 - pad)).decode()

    async def whole(self, request):
        """The text of the file that a 1977 READFILE with terminator 1 sends."""
        await self.say(request)
        return (await self.reader.readuntil(b"\x04"))[:-1].decode()


@pytest.fixture
async def dial(listen):
    """`await dial(year, **options)` connects to a listener of its own."""
    wires = []

    async def dial(year, **options):
        port = await listen(KINDS[year], **options)
        wires.append(Wire(*await asyncio.open_connection("127.0.0.1", port)))
        return wires[-1]

    yield dial
    for wire in wires:
        wire.writer.close()


@pytest.fixture
def logon(dial):
    """`await logon(year)` connects, and logs alice on as user 1."""

    async def logon(year, who=b"ALICE,SHRDLU", **options):
        wire = await dial(year, **options)
        await wire.say((b"L," if year == 1977 else b"L0") + who + b"\n", b"1\n")
        return wire

    return logon


@pytest.fixture
def admin(store):
    return store.administrator()


@pytest.fixture
def clock(monkeypatch):
    """`clock(year, month, day, hour, minute)` stops the time there."""
    return lambda *when: monkeypatch.setattr(time, "time_ns", lambda: nanoseconds(*when))
