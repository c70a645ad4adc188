"""What one connection can make the console hold."""

import asyncio
import gzip
from unittest.mock import Mock

import pytest

from gateway.web.read_limit import ALLOWANCE, ReadLimiter
from protocols.stream import Stream
from tests.gateway.web.calls import begin

HEALTH = b"GET /health HTTP/1.1\r\nHost: localhost\r\nPadding: %b\r\n\r\n" % (b"x" * 1000)


async def test_requests_sent_ahead_are_not_all_taken_in(gateway):
    stream, answers = await Stream.connect(*gateway.address("web")), b""
    stream.write(HEALTH * 20)
    while more := await stream.read_some():
        answers += more
    stream.abort()
    assert 1 <= answers.count(b"200 OK") <= ALLOWANCE // 2 // len(HEALTH) + 1
    assert answers.count(b"Connection: close") == 1


async def test_a_client_goes_on_over_new_connections(http, alice):
    for number in range(12):
        padding = {"Padding": "x" * 4000}
        data = bytes([number]) * 10_000 * (number % 4) ** 3
        route = f"/api/content?path=/alice/{number}"
        assert (await http.put(route, data=data, headers=padding)).status == 200
        assert await (await http.get(route, headers=padding)).read() == data


async def test_an_upload_refused_before_its_body_comes_is_still_read(gateway, http):
    """A browser looks for the answer only when it has sent everything."""
    head = "PUT /api/content?path=/alice/f", f"Content-Length: {11 * 2**20}"
    reader, writer = await begin(gateway, http, *head)
    answer = await reader.readuntil(b"\r\n\r\n")
    assert (answer.split()[1], b"Connection: close" in answer) == (b"413", True)
    writer.write(bytes(11 * 2**20))
    await writer.drain()
    writer.close()


@pytest.mark.parametrize(
    "header", [("Content-Encoding", "gzip"), ("Content-Range", "bytes 5-9/10")]
)
async def test_an_upload_that_is_not_the_file_itself_is_refused(http, alice, header):
    answer = await http.put("/api/content?path=/alice/f", data=gzip.compress(b""), headers=[header])
    assert (answer.status, await alice.versions("/alice/f")) == (400, [])


class Crowded:
    """A `ReadLimiter` whose turn comes only when it is given, and what it has passed on."""

    def __init__(self, monkeypatch):
        self.parsed, self.behind, self._turn = [], [], asyncio.Event()
        self.protocol, self.transport = Mock(data_received=self.parsed.append), Mock()
        self.limiter = ReadLimiter(self.protocol)
        self.limiter.connection_made(self.transport)
        monkeypatch.setattr("gateway.web.read_limit.take_turn", self._take_turn)

    async def arrive(self, data):
        self.limiter.get_buffer(-1)[: len(data)] = data
        self.limiter.buffer_updated(len(data))
        await asyncio.sleep(0)

    async def give_turn(self):
        self._turn.set()
        self._turn.clear()
        await asyncio.sleep(0)

    async def _take_turn(self, *, behind):
        self.behind.append(behind)
        await self._turn.wait()


@pytest.fixture
def crowded(monkeypatch):
    return Crowded(monkeypatch)


async def test_requests_are_parsed_only_in_turn_and_many_go_behind(crowded):
    await crowded.arrive(HEALTH * 10)
    await crowded.arrive(b"GET")
    assert (crowded.parsed, crowded.limiter.backlogged) == ([], True)
    await crowded.give_turn()
    await crowded.arrive(HEALTH)
    assert (crowded.parsed, crowded.limiter.backlogged) == ([HEALTH * 10 + b"GET"], False)
    await crowded.give_turn()
    assert (crowded.parsed[1:], crowded.behind) == ([HEALTH], [True, False])


async def test_what_awaits_its_turn_counts_against_the_allowance(crowded):
    await crowded.arrive(bytes(ALLOWANCE - 1))
    crowded.transport.pause_reading.assert_not_called()
    await crowded.arrive(b"x")
    crowded.transport.pause_reading.assert_called_once()
    await crowded.give_turn()
    assert crowded.parsed == [bytes(ALLOWANCE - 1) + b"x"]


@pytest.mark.parametrize("more", [b"", b"second"])
async def test_a_trusted_body_does_not_overtake_what_awaits_its_turn(crowded, more):
    await crowded.arrive(b"first")
    crowded.limiter.trust()
    if more:
        await crowded.arrive(more)
        assert crowded.parsed == [b"first" + more]
    await crowded.give_turn()
    assert crowded.parsed == [b"first" + more]


async def test_nothing_is_parsed_once_the_connection_has_gone(crowded):
    await crowded.arrive(HEALTH)
    crowded.limiter.connection_lost(None)
    await crowded.give_turn()
    crowded.protocol.connection_lost.assert_called_once()
    assert crowded.parsed == []


async def test_a_parser_that_fails_ends_the_connection(crowded):
    crowded.protocol.data_received = Mock(side_effect=MemoryError)
    before = asyncio.all_tasks()
    await crowded.arrive(HEALTH)
    (parsing,) = asyncio.all_tasks() - before
    await crowded.give_turn()
    crowded.transport.abort.assert_called_once()
    assert isinstance(parsing.exception(), MemoryError)


@pytest.mark.parametrize("short", [0, 1])
async def test_an_upload_in_scraps_is_stored_whole_or_not_at_all(gateway, http, alice, short):
    data = bytes(range(256)) * 400
    head = "PUT /api/content?path=/alice/f", f"Content-Length: {len(data) + short}"
    reader, writer = await begin(gateway, http, *head)
    for start in range(0, len(data), 700):
        writer.write(data[start : start + 700])
        await asyncio.sleep(0)
    if short:
        writer.write_eof()
        assert b"200 OK" not in await reader.read()
        assert await alice.versions("/alice/f") == []
    else:
        assert b"200 OK" in await reader.readline()
        assert await alice.read_file("/alice/f") == data
    writer.close()
