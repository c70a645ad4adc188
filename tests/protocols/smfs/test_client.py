import asyncio
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.errors import ClientError, ProtocolViolation
from protocols.smfs.client import Code, Segment, SmfsClient, SmfsError
from protocols.smfs.server import Smfs
from protocols.stream import Stream
from tests.protocols.smfs.conftest import octets


class Recorder(asyncio.Transport):
    """Keeps what is written, and gives the next canned response when it is waited for."""

    def __init__(self, responses):
        super().__init__()
        self.responses, self.written = list(responses), b""

    async def dial(self):
        self.stream = Stream()
        self.stream.connection_made(self)
        self.task = asyncio.get_running_loop().create_task(self.answer(self.stream))
        return self.stream

    async def answer(self, stream):
        while self.responses:
            if not stream.buffered:
                stream.data_received(self.responses.pop(0))
            await asyncio.sleep(0)
        stream.eof_received()

    def write(self, data):
        self.written += data

    def is_closing(self):
        return False

    def get_write_buffer_size(self):
        return 0

    def abort(self):
        self.task.cancel()
        self.stream.connection_lost(None)

    close = abort


def scripted(*responses, **options):
    recorder = Recorder(map(octets, responses))
    return SmfsClient(recorder.dial, **options), recorder


@pytest.fixture(params=["padded", "packed"])
async def client(request, listen, ucsb):
    port = await listen(Smfs, user="ucsb", input=request.param)
    packed = request.param == "packed"
    async with await SmfsClient.connect("127.0.0.1", port, packed=packed) as client:
        yield client


async def chunks(*pieces):
    for piece in pieces:
        if isinstance(piece, Exception):
            raise piece
        yield piece


async def listing(session):
    return {e.name: await session.read_file(e.path) async for e in session.list("/ucsb")}


async def test_what_the_client_sends():
    reads = ["05 00000004 a0", "06 00000002", "05 00000008 bc"]
    client, recorder = scripted("0d", "02", "04", "03", *reads, "08", "07", "0e")
    async with client:
        await client.login("JEW", "1")
        await client.allocate("F", 256, access_password="R", modification_password="W")
        await client.replace("F", b"\xaf", 4, password="W")
        await client.update("F", b"\xbc", password="W", formatted=True)
        assert await client.retrieve("F", 4, password="R") == Segment(b"\xa0", 4)
        await client.nop()
        assert await client.space("F", None, password="R") == 2
        await client.rewind()
        assert await client.retrieve("F", None) == Segment(b"\xbc", 8)
        await client.rename("F", "G", password="W")
        await client.delete("G")
        await client.logout()
    assert recorder.written == octets(
        "0d 03'JEW' 01'1'  02 1010 01'F' 01'R' 01'W' 00000100"
        "04 0010 01'F' 01'W' 00000004 a0  03 20c0 00000008 bc"
        "05 1000 01'F' 01'R' 00000004  00  06 a040  01  05 0040 01'F'"
        "08 0010 01'F' 01'W' 01'G'  07 0000 01'G'  0e"
    )


async def test_packed_ebcdic_input_is_filled_with_nops():
    client, recorder = scripted("03", "07", packed=True, ebcdic=True)
    async with client:
        await client.update("A", b"\xff", 4)
        await client.delete("b")
    assert recorder.written == octets("03 0000 01c1 00000004 f  00  07 0000 0182  0")


@pytest.mark.parametrize(
    "response", ["03", "63", "05 00000010 0000", "05 00000007 00", "2a 00000008"]
)
async def test_a_response_that_makes_no_sense(response):
    client, _ = scripted(response)
    with pytest.raises(ProtocolViolation):
        await client.retrieve("F", 8)


@given(st.sampled_from([b"", b"\5\0\0\0", b"\x2a\0\0\0"]), st.binary(min_size=1, max_size=40))
def test_fuzz_client(start, rest):
    async def run():
        try:
            async with SmfsClient(Recorder([start + rest]).dial) as client:
                segment = await client.retrieve("F", None)
        except (ClientError, EOFError):
            return
        assert len(segment.data) == (segment.bits + 7) // 8

    asyncio.run(run())


@pytest.mark.parametrize("bits", [0, 1, 8, 4095, 8_000_003])
async def test_whole_files(client, ucsb, bits):
    data = (Random(bits).getrandbits(bits) << -bits % 8).to_bytes((bits + 7) // 8)
    await client.upload("F", chunks(data[:3], b"", data[3:]), bits, access_password="P")
    assert await listing(ucsb) == {"F": data}
    assert await client.length("F", password="P") == bits
    pieces = [piece async for piece in client.download("F", password="P")]
    assert (b"".join(p.data for p in pieces), sum(p.bits for p in pieces)) == (data, bits)


async def test_large_segments_that_are_not_aligned(client):
    first, second = Random(1).getrandbits(5_000_003), Random(2).getrandbits(6_000_002)
    await client.allocate("F", 12_000_000)
    await client.update("F", (first << 5).to_bytes(625_001), 5_000_003)
    await client.update("F", (second << 6).to_bytes(750_001), 6_000_002)
    assert await client.space("F", 5) == 5
    rest = await client.retrieve("F", 12_000_000)
    whole = (first << 6_000_002 | second) % 2**11_000_000
    assert rest == Segment(whole.to_bytes(1_375_000), 11_000_000, True)
    assert await client.retrieve("F", 8) == Segment(b"", 0, True)


async def test_records(client):
    records = [Segment(b"\xe0", 3), Segment(b"", 0), Segment(b"abcd\x10", 36)]
    await client.allocate("F", 200)
    for record in records:
        await client.update("F", record.data, record.bits, formatted=True)
    assert [record async for record in client.records("F")] == records


async def test_a_download_may_be_left_unfinished(client):
    await client.upload("F", bytes(2_000_000))
    await client.upload("G", b"g")
    for name in "FG":
        await anext(client.download(name))
        assert await client.length("G") == 8


async def test_upload_overwrites_only_when_asked(client, ucsb):
    await client.upload("F", b"old", modification_password="P")
    for overwrite, code in [(False, Code.DUPLICATE_FILENAME), (True, Code.INCORRECT_PASSWORD)]:
        with pytest.raises(SmfsError, match="'F'") as refused:
            await client.upload("F", b"new", overwrite=overwrite)
        assert (refused.value.code, await listing(ucsb)) == (code, {"F": b"old"})
    await client.upload("F", b"new", overwrite=True, modification_password="P")
    assert await listing(ucsb) == {"F": b"new"}


@pytest.mark.parametrize(
    "pieces", [[b"a", OSError("lost")], [b"ab", OSError("lost")], [b"a"], [b"ab", b"c"]]
)
async def test_content_that_goes_wrong_changes_nothing(client, ucsb, pieces):
    await client.upload("F", b"old")
    with pytest.raises((OSError, ValueError)):
        await client.replace("F", chunks(*pieces), 16)
    with pytest.raises((OSError, ValueError)):
        await client.upload("F", chunks(*pieces), 16, overwrite=True)
    assert await listing(ucsb) == {"F": b"old"}


async def test_a_refused_segment_is_not_sent_to_its_end(client):
    sent = 0

    async def endless():
        nonlocal sent
        while True:
            sent += 1
            yield bytes(2**16)

    with pytest.raises(SmfsError, match=r"UDF 'F': FILE NOT FOUND \(code 32\)"):
        await client.update("F", endless(), 2**32 - 8)
    assert sent < 2000
    await client.allocate("F", 1)


async def test_what_cannot_be_sent(client):
    for attempt in (
        client.delete("A.B"),
        client.delete("A" * 37),
        client.delete("A", password="\xe9"),
        client.allocate("A", 2**32),
        client.update("A", chunks()),
        client.login("NINECHARS", "1"),
    ):
        with pytest.raises(ValueError, match="SMFS"):
            await attempt
    await client.logout()
