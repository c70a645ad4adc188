"""Want of room, and devices that fail: each has its code, and the old content is kept."""

import asyncio
import re

import pytest

from backends import Store
from tests.conftest import eventually, store_options
from tests.faulty import FaultyDevice, Given
from tests.protocols.edinburgh.conftest import KINDS, pattern

FULL = pattern(512)
YEARS = pytest.mark.parametrize("year", KINDS)


@pytest.fixture
def device():
    return FaultyDevice.formatted()


@pytest.fixture
async def store(device):
    """Bob resides in partition B, which holds 131 blocks or a few less."""
    options = store_options(Given(device), partitions={"A": 99, "B": 0.1})
    async with await Store.open(options) as store:
        await store.accounts.add("alice", password="shrdlu")
        await store.accounts.add("bob", password="qwerty", partition="B")
        yield store


class Talk:
    """The same few requests in any dialect. Each gives the response line."""

    def __init__(self, wire, year):
        self.wire, self.early = wire, year == 1977

    async def ask(self, letter, reference, *parameters):
        fields = [str(reference), *parameters] if self.early else parameters
        prefix = f"{letter}," if self.early else f"{letter}{reference}"
        self.wire.send(f"{prefix}{','.join(fields)}\n".encode())
        return await self.wire.line()

    async def write(self, xno=1):
        if not self.early:
            self.wire.send(b"Y%dP0\n%b" % (xno, FULL))
            return await self.wire.line()
        if (response := await self.ask("Y", xno)) == b"\n":
            self.wire.send(FULL)
        return response

    async def write_until_refused(self):
        for written in range(1000):
            if (response := await self.write()) != b"\n":
                return written, response
        return None

    def either(self, early, late):
        return early if self.early else late


@YEARS
async def test_quota(logon, store, admin, year):
    await admin.write_file("/alice/f", b"old")
    await store.accounts.update("alice", quota=4 * 512)
    talk = Talk(await logon(year), year)
    refusal = talk.either(b"-0E:QUOTA EXCEEDED\n", b"-> No quota for F\n")
    assert await talk.ask("T", 1, "F") == b"1\n"
    assert await talk.write_until_refused() == (3, refusal)
    assert await talk.ask("K", 1) == refusal
    assert await admin.read_file("/alice/f") == b"old"
    assert await talk.ask("T", 1, "F") == refusal
    assert await talk.ask("D", 1, "F") == b"\n"
    assert [e.transient for e in await admin.versions("/alice/f")] == [False]


@YEARS
async def test_a_refused_block_may_be_sent_again_once_there_is_room(logon, store, admin, year):
    await admin.write_file("/alice/f", b"old")
    await store.accounts.update("alice", quota=2 * 512)
    talk = Talk(await logon(year), year)
    await talk.ask("T", 1, "F")
    assert (await talk.write_until_refused())[0] == 1
    await store.accounts.update("alice", quota=None)
    assert [await talk.write(), await talk.ask("K", 1)] == [b"\n", b"\n"]
    assert await admin.read_file("/alice/f") == FULL * 2


@YEARS
async def test_two_uploads_cannot_pass_the_quota_together(logon, store, year):
    await store.accounts.update("alice", quota=3 * 512)
    first, second = Talk(await logon(year), year), Talk(await logon(year), year)
    assert [await first.ask("T", 1, "A"), await second.ask("T", 1, "B")] == [b"1\n"] * 2
    assert [await first.write(), await first.write()] == [b"\n"] * 2
    assert (await second.write_until_refused())[0] == 1


async def test_the_other_ways_to_meet_the_quota(logon, store, admin):
    await admin.write_file("/alice/f", FULL * 2)
    await store.accounts.update("alice", quota=3 * 512)
    early, late = await logon(1977), await logon(1983)
    await late.script("""
        T1G,2 => -> No quota for G
        O1F,G => -> No quota for G
        O1F,$T
        B1$T,G => -> No quota for G
    """)
    await early.script("C,1,G,,2 => -0E:QUOTA EXCEEDED\nB,1,$T,G => -0E:QUOTA EXCEEDED")
    await early.say(b"N,1,F,,,,,,1\n" + b"x" * 2000 + b"\x04Z,1,$T\n", b"\n\n" + FULL * 2)
    assert await admin.read_file("/alice/f") == FULL * 2
    assert await late.names() == ["F", "$T", "F"]


@YEARS
async def test_a_full_partition(logon, admin, year):
    await admin.write_file("/bob/f", b"old")
    talk = Talk(await logon(year, b"BOB,QWERTY"), year)
    refusal = talk.either(b"-11:PARTITION FULL\n", b"-A Partition full\n")
    await talk.ask("T", 1, "F")
    assert (await talk.write_until_refused())[1] == refusal
    assert await talk.ask("K", 1) == refusal
    assert await admin.read_file("/bob/f") == b"old"


async def test_free(logon, store):
    wire = await logon(1977, b"BOB,QWERTY")
    await wire.script("L,ALICE,SHRDLU => 2\nL,ALICE,SHRDLU => 3\nF,3,Z => -04:INVALID PARAMETERS")
    for request, partition in [(b"FREE,3\n", "A"), (b"FREE,3,B\n", "B"), (b"FREE,1\n", "B")]:
        wire.send(request)
        match = re.fullmatch(rb"(\d+) sectors in \d+ extents \(largest \d+\)\n", await wire.line())
        assert int(match[1]) == pytest.approx(store.space(partition).total / 512, rel=0.05)


@YEARS
async def test_a_read_error_is_reported_and_passes_over_the_block(logon, admin, device, year):
    await admin.write_file("/alice/f", pattern(400 * 512))
    talk = Talk(await logon(year), year)
    refusal = talk.either(b"-15:DISC TRANSFER ERROR\n", b"-E Disk transfer error\n")
    await talk.ask("S", 1, "F")
    device.broken = {"read"}
    assert [await talk.ask("X", 1), await talk.ask("Z", 1, "F")] == [refusal] * 2
    device.broken = set()
    assert await talk.ask("X", 1) == talk.either(b"200\n", b"P0\n")
    await talk.wire.expect(pattern(1024)[512:])


@YEARS
async def test_damage_in_mid_readfile_drops_the_connection(logon, admin, device, year):
    data = bytes(3_000_000) + b"the end"
    await admin.write_file("/alice/f", data)
    device.flip(device.find(b"the end"))
    talk = Talk(await logon(year), year)
    assert not (await talk.ask("Z", 1, "F")).startswith(b"-")
    received = await talk.wire.rest()
    assert len(received) < len(data)
    assert data.startswith(received)


@YEARS
async def test_a_failed_flush(logon, admin, device, year):
    await admin.write_file("/alice/f", b"old")
    talk = Talk(await logon(year), year)
    await talk.ask("T", 1, "F")
    await talk.write()
    device.fail("flush")
    disc = talk.either(b"-15:DISC TRANSFER ERROR\n", b"-E Disk transfer error\n")
    hazard = talk.either(b"-17:HAZARD\n", disc)
    assert await talk.ask("K", 1) in (disc, hazard)
    assert await talk.ask("D", 1, "F") == hazard
    async with await Store.open(store_options(Given(device.after_power_cut()))) as survivor:
        assert await survivor.administrator().read_file("/alice/f") == b"old"


async def test_a_block_lost_after_its_1977_response_fails_the_close(logon, admin, device):
    await admin.write_file("/alice/f", b"old")
    wire = await logon(1977)
    await wire.script("T,1,F => 1")
    device.broken = {"write"}
    response = b"\n"
    while response == b"\n":
        wire.send(b"Y,1\n")
        if (response := await wire.reader.readline()) == b"\n":
            wire.send(FULL)
    device.broken = set()
    assert response == b"-15:DISC TRANSFER ERROR\n"
    await wire.script("K,1 => -15:DISC TRANSFER ERROR")
    assert await admin.read_file("/alice/f") == b"old"


async def test_a_damaged_directory(store, site, admin, device, dial):
    for n in range(200):
        await admin.write_file(f"/alice/file{n:03}", b"")
    survivor = device.after_power_cut()
    for at, block in list(survivor.blocks.items()):
        if b"file100" in block:
            survivor.flip(at + block.find(b"file100"))
    async with await Store.open(store_options(Given(survivor))) as site.store:
        wire = await dial(1977)
        await wire.script("L,ALICE,SHRDLU => 1\nS,1,FILE100 => -18:DIRECTORY CORRUPT")
        wire.writer.close()
        await eventually(lambda: not site.clients)


async def test_a_slow_flush_holds_up_no_one_else(logon, admin, device):
    await admin.write_file("/alice/other", b"hi")
    slow, other = await logon(1983), await logon(1983)
    await slow.script("T1F => 1")
    with device.stalled("flush"):
        slow.send(b"K1\n")
        await asyncio.to_thread(device.waiting.wait, 30)
        await other.say(b"Z1OTHER\n", b"1,O>\nhi")
        assert len(await other.text(b"G1\n")) == 15
    await slow.expect(b"\n")
