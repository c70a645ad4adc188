"""The byte stream, over a real socket pair."""

import asyncio
import socket

import pytest

from protocols.stream import LineTooLong, Stream
from tests.conftest import eventually


@pytest.fixture
async def pair():
    loop = asyncio.get_running_loop()
    ends = [(await loop.create_connection(Stream, sock=end))[1] for end in socket.socketpair()]
    yield ends
    for end in ends:
        end.abort()


async def test_lines_and_counts_are_read_however_they_arrive(pair):
    near, far = pair

    async def dribble():
        for byte in b"one\nabcde":
            far.write(bytes([byte]))
            await asyncio.sleep(0.001)
        far.write_eof()

    sending = asyncio.create_task(dribble())
    assert await near.read_line(3) == b"one"
    assert await near.read_exactly(3) == b"abc"
    with pytest.raises(EOFError):
        await near.read_exactly(3)
    assert [await near.read_some(), await near.read_some()] == [b"de", b""]
    await sending


async def test_a_long_line_can_be_skipped(pair):
    near, far = pair
    far.write(b"x" * 3_000_000 + b"\nnext\n")
    with pytest.raises(LineTooLong):
        await near.read_line(100)
    await near.skip_line()
    assert await near.read_line(100) == b"next"


async def test_a_silent_peer_times_out_and_can_still_be_heard(pair):
    near, far = pair
    far.write(b"ha")
    assert await near.wait_readable(3600)
    near.patience = 0.01
    with pytest.raises(TimeoutError):
        await near.read_line(100)
    near.patience = None
    asyncio.get_running_loop().call_later(0.05, far.write, b"lf\n")
    assert await near.read_line(100) == b"half"


async def test_a_peer_that_does_not_read_holds_little_and_times_out(pair):
    near, far = pair
    far.patience = 0.05
    with pytest.raises(TimeoutError):
        for _ in range(1000):
            far.write(bytes(65536))
            await far.drain()
    assert near.buffered < 2**20


async def test_a_lost_connection_is_not_an_orderly_end(pair):
    near, _ = pair
    near.abort()
    with pytest.raises(ConnectionError):
        await near.read_some()
    with pytest.raises(ConnectionError):
        await near.drain()


async def test_a_shortcut_is_offered_input_only_while_none_is_buffered(pair):
    near, _ = pair
    near.shortcut = lambda data: data.removeprefix(b"quick")
    for data in (b"quick", b"quickslow ", b"quick 2"):
        near.data_received(data)
    assert await near.read_exactly(12) == b"slow quick 2"
    near.pause_writing()
    near.data_received(b"quick 3")
    assert (await near.read_some(), near.received) == (b"quick 3", 29)


async def test_when_throttled_little_is_read_ahead_and_nothing_is_lost(monkeypatch):
    monkeypatch.setattr("protocols.stream._MAX_UNTHROTTLED", 0)
    connect, data = asyncio.get_running_loop().create_connection, bytes(range(256)) * 8192
    (_, near), (_, far) = [await connect(Stream, sock=sock) for sock in socket.socketpair()]
    near.write(data)
    near.write_eof()
    await eventually(lambda: not far.transport.is_reading())
    assert far.buffered <= 32 * 1024
    assert await far.read_exactly(len(data)) == data and await far.read_some() == b""
    await near.drain()
    await far.close()
    await near.close()


async def test_when_throttled_little_waits_for_a_peer_that_does_not_read(monkeypatch):
    monkeypatch.setattr("protocols.stream._MAX_UNTHROTTLED", 0)
    connect = asyncio.get_running_loop().create_connection
    (_, near), (_, far) = [await connect(Stream, sock=sock) for sock in socket.socketpair()]
    near.patience = 0.05
    with pytest.raises(TimeoutError):
        for _ in range(1000):
            near.write(bytes(4096))
            await near.drain()
    assert near.transport.get_write_buffer_size() <= 4096
    near.abort()
    far.abort()
