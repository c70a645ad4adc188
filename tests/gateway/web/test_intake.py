"""What one connection can make the console hold."""

import gzip

import pytest

from gateway.web.intake import ALLOWANCE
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
