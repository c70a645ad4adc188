import asyncio
import tempfile
from pathlib import Path
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.smfs.client import SmfsClient
from protocols.smfs.server import Smfs, SmfsOptions
from protocols.transports import arpanet
from tests.conftest import eventually
from tests.protocols.smfs.conftest import octets
from tests.protocols.transports.ncpd import Daemon


async def listen(path, socket, connected):
    """Give `connected` the stream and host number of each call."""
    transport = arpanet.NcpTransport(path, socket, lambda a: connected(a.stream, int(a.source[4:])))
    await transport.open()
    return transport


@pytest.fixture(params=[True, False], ids=["listens for ever", "listens once"])
async def network(request):
    """Hosts 2 and 3. A Unix socket's path must be short, so these are not under `tmp_path`."""
    with tempfile.TemporaryDirectory() as directory:
        network = {}
        for host in (2, 3):
            Daemon(Path(directory, f"ncp{host}"), host, network, listens_for_ever=request.param)
        yield network
        for daemon in network.values():
            daemon.stop()
            assert daemon.misuse == []
        assert list(Path(directory).iterdir()) == []


@pytest.fixture
async def calls(network, monkeypatch):
    """The calls that socket 1025 at host 3 has taken. Its `listener` may be closed early."""
    monkeypatch.setattr(arpanet, "_LISTEN_AGAIN", 0.05)
    calls = asyncio.Queue()
    calls.listener = await listen(network[3].path, 1025, lambda *call: calls.put_nowait(call))
    await eventually(lambda: network[3].listening)
    yield calls
    await calls.listener.close()


async def pair(network, calls):
    await eventually(lambda: network[3].listening)
    near = await arpanet.connect(network[2].path, 3, 1025)
    far, host = await calls.get()
    assert host == 2
    return near, far


async def test_the_calls_that_are_made(network, calls):
    near, far = await pair(network, calls)
    near.write(b"hello")
    assert await far.read_exactly(5) == b"hello"
    await near.close()
    assert await far.read_some() == b""
    far.write(b"too late")
    await far.close()
    assert [call.hex() for call in network[2].calls] == [
        "03030000040108",
        "0701b2",
        "0901" + b"hello".hex(),
        "0d01",
    ]
    assert network[3].calls[0].hex() == "050000040108"
    assert [call.hex() for call in network[3].calls if call[0] != 5] == ["0701b2"] * 3


async def test_one_call_after_another_with_short_writes(network, calls, monkeypatch):
    monkeypatch.setattr(arpanet, "_HALF_CLOSE_WAIT", 0.05)
    for most_taken in (178, 100, 7):
        network[2].most_taken = network[3].most_taken = most_taken
        network[3].refuse_writes = 2
        near, far = await pair(network, calls)
        out, back = Random(1).randbytes(5000), Random(2).randbytes(5000)
        near.write(out)
        far.writelines([back[:1], memoryview(back)[1:]])
        await near.drain()
        assert await far.read_exactly(5000) == out
        await far.close()
        assert await near.read_exactly(5000) == back
        assert await near.read_some() == b""


async def test_a_read_stays_pending_but_memory_is_bounded(network, calls, monkeypatch):
    monkeypatch.setattr(arpanet, "_MAX_UNREAD", 300_000)
    near, far = await pair(network, calls)
    near.write(bytes(400_000))
    assert await near.read_some() == b""
    assert 300_000 < far.buffered < 301_000
    with pytest.raises(ConnectionResetError):
        await far.read_exactly(400_000)


async def test_a_peer_that_takes_nothing_times_out(network, calls, monkeypatch):
    monkeypatch.setattr(arpanet, "_HALF_CLOSE_WAIT", 0.02)
    near, far = await pair(network, calls)
    network[3].refuse_writes, far.patience = 10**6, 0.05
    far.write(bytes(10_000))
    with pytest.raises(TimeoutError):
        await far.drain()
    await far.close()
    assert await near.read_some() == b""


async def missed_close(network, calls):
    """The far end of a connection that was freed while it had no call pending."""
    near, far = await pair(network, calls)
    await eventually(lambda: network[3].ends[1].reader)
    network[3].ends[1].reader = None
    await near.close()
    return far


async def test_a_missed_close_is_noticed_when_the_number_is_used_again(network, calls):
    first_far = await missed_close(network, calls)
    near, far = await pair(network, calls)
    with pytest.raises(ConnectionResetError):
        await first_far.read_some()
    await first_far.close()
    far.write(b"x")
    assert await near.read_some() == b"x"
    await near.close()
    await far.wait_closed()


async def test_a_call_is_turned_away_if_it_may_get_anothers_data(network, calls):
    first_far = await missed_close(network, calls)
    first_far.write(b"for the first")
    await eventually(lambda: network[3].misuse)
    network[3].misuse.clear()
    await eventually(lambda: network[3].listening)
    near = await arpanet.connect(network[2].path, 3, 1025)
    await near.wait_closed()
    assert calls.empty()


async def test_a_peer_that_half_closes_gets_the_rest_and_a_close(network, calls, monkeypatch):
    monkeypatch.setattr(arpanet, "_HALF_CLOSE_WAIT", 0.05)
    near, far = await pair(network, calls)
    await eventually(lambda: network[3].ends[1].reader)
    network[2].close_one(network[2].ends[1], "out")
    assert await far.read_some() == b""
    far.write(b"the answer")
    await far.close()
    assert await near.read_exactly(10) == b"the answer"
    assert await near.read_some() == b""
    assert network[3].calls.count(b"\x0d\x01") == 1 and not network[3].ends
    near.transport.finish(None)


async def test_nothing_is_sent_after_a_close_that_may_have_been_the_second(network, calls):
    network[2].turns_between_closes = 0
    first_near, first_far = await pair(network, calls)
    await eventually(lambda: network[3].ends[1].reader)
    await first_near.close()
    await eventually(lambda: network[3].calls.count(b"\x07\x01\xb2") == 2)
    first_far.write(b"late")
    first_far.transport.close()
    network[2].turns_between_closes = 20
    near, far = await pair(network, calls)
    far.write(b"x")
    assert await near.read_some() == b"x"
    await near.close()
    await far.wait_closed()


@pytest.mark.parametrize("writer", ["caller", "server"])
async def test_a_write_cut_short_does_not_reach_the_next_connection(network, calls, writer):
    near, far = await pair(network, calls)
    await eventually(lambda: network[2].ends[1].reader and network[3].ends[1].reader)
    stream, host = (near, 2) if writer == "caller" else (far, 3)
    network[host].ends[1].peer.allocated = 0
    stream.write(b"someone else's")
    await eventually(lambda: network[host].waiting)
    near.abort()
    await far.wait_closed()
    near, far = await pair(network, calls)
    near.write(b"command")
    assert await far.read_some() == b"command"
    far.write(b"response")
    assert await near.read_some() == b"response"
    await near.close()
    await far.wait_closed()


async def test_calls_that_fail(network, calls, monkeypatch):
    with pytest.raises(ConnectionRefusedError, match="host 3 refused"):
        await arpanet.connect(network[2].path, 3, 79)
    with pytest.raises(ConnectionRefusedError, match="ncpd does not answer"):
        await arpanet.connect(network[2].path.with_name("absent"), 3, 1025)
    with pytest.raises(ValueError, match="no host 256"):
        await arpanet.connect(network[2].path, 256, 1025)
    monkeypatch.setattr(arpanet, "_OPEN_TIMEOUT", 0.05)
    with pytest.raises(TimeoutError, match="host 9 did not answer"):
        await arpanet.connect(network[2].path, 9, 1025)


async def call_in(size, network, calls):
    """Return the called end, and a function by which the daemon delivers a message to it."""
    network[2].byte_size, daemon = size, network[3]
    near, far = await pair(network, calls)
    await eventually(lambda: daemon.ends[1].reader)
    reader = daemon.ends[1].reader
    return near, far, lambda message: daemon.reply(reader, 8, 1, bytes.fromhex(message))


@pytest.mark.parametrize(
    ("size", "first_read", "messages"),
    [
        (32, "07 01 04", ["01234567", "89abcdef 0f1e2d3c", "4b5a0000 00000000"]),
        (36, "07 01 05", ["012345678f", "9abcdef0f1e2d3c4b5", "a00000000f"]),
    ],
)
async def test_a_caller_may_send_larger_bytes(network, calls, size, first_read, messages):
    """RFC 217, item 4. They are one stream of bits, and what pads a message is no part of it."""
    near, far, deliver = await call_in(size, network, calls)
    assert bytes.fromhex(first_read) in network[3].calls
    for message in messages:
        deliver(message)
    assert await far.read_exactly(18) == bytes.fromhex("0123456789abcdef0f1e2d3c4b5a00000000")
    far.write(b"in octets")
    assert await near.read_some() == b"in octets"
    await near.close()
    await far.wait_closed()


@pytest.mark.parametrize("size", [32, 36])
async def test_nothing_is_taken_from_a_daemon_that_cuts_larger_bytes_short(network, calls, size):
    near, far, deliver = await call_in(size, network, calls)
    deliver("01")
    assert (await near.read_some(), far.received) == (b"", 0)


async def test_a_byte_size_below_8_is_turned_away(network, calls):
    network[2].byte_size = 7
    near = await arpanet.connect(network[2].path, 3, 1025)
    assert await near.read_some() == b""
    assert calls.empty()


async def test_a_connection_outlives_its_listener(network, calls):
    near, far = await pair(network, calls)
    await calls.listener.close()
    far.write(b"x")
    assert await near.read_some() == b"x"
    await far.close()
    await near.wait_closed()


async def test_listening_resumes_when_the_daemon_is_restarted(network, calls):
    near, far = await pair(network, calls)
    await near.close()
    await far.wait_closed()
    network[3].stop()
    Daemon(network[3].path, 3, network)
    near, far = await pair(network, calls)
    await near.close()
    await far.wait_closed()


@given(st.lists(st.lists(st.sampled_from([0, 1, 4, 6, 8, 10, 14, 255]), max_size=10), max_size=30))
def test_fuzz_replies(datagrams):
    async def run(directory):
        escaped, network, calls = [], {}, asyncio.Queue()
        asyncio.get_running_loop().set_exception_handler(lambda _, fault: escaped.append(fault))
        daemon, _ = (Daemon(Path(directory, f"ncp{host}"), host, network) for host in (3, 2))
        listener = await listen(daemon.path, 1025, lambda *call: calls.put_nowait(call))
        near, far = await pair(network, calls)
        for datagram in datagrams:
            daemon.reply(daemon.last_speaker, bytes(datagram))
            await asyncio.sleep(0)
        daemon.reply(daemon.last_speaker, bytes.fromhex("06 09 00000401 02 08"))
        later, host = await calls.get()
        for stream in (near, far, later):
            stream.abort()
        await listener.close()
        for each in network.values():
            each.stop()
        assert (host, escaped) == (9, [])

    with tempfile.TemporaryDirectory() as directory:
        asyncio.run(run(directory))


@pytest.fixture
async def visits(network, site, store):
    """The tasks of an SMFS at host 3, one for each call."""
    await store.accounts.add("ucsb")
    smfs, tasks = Smfs(site, SmfsOptions(user="ucsb")), []
    await smfs.start()

    def connected(stream, host):
        tasks.append(asyncio.create_task(smfs.attend(stream, f"host {host}", str(host))))

    listener = await listen(network[3].path, 1025, connected)
    await eventually(lambda: network[3].listening)
    yield tasks
    await asyncio.gather(*tasks)
    await listener.close()


async def test_smfs_as_ucsbs_socket_1025(network, visits):
    data = Random(0).randbytes(9000)
    async with await SmfsClient.call(network[2].path) as client:
        await client.upload("WORDS", data)
        assert await client.length("WORDS") == 72_000
        assert b"".join([piece.data async for piece in client.download("WORDS")]) == data
    assert len(visits) == 2


async def test_a_dead_callers_transfer_is_dropped_before_the_next_can_finish_it(
    network, visits, store, monkeypatch
):
    assert arpanet._LONGEST_STALL < 30
    monkeypatch.setattr(arpanet, "_LONGEST_STALL", 0.2)
    dead = await arpanet.connect(network[2].path, 3, 1025)
    dead.write(octets("02 0000 01'F' 00000040  03 2000 00000040 'half'"))
    await visits[0]
    await dead.wait_closed()
    await eventually(lambda: network[3].listening)
    async with await SmfsClient.call(network[2].path) as client:
        assert await client.length("F") == 0


async def test_a_cancelled_upload_closes_and_leaves_no_file(network, visits, store):
    async def endless():
        yield bytes(1000)
        await asyncio.Event().wait()

    async with await SmfsClient.call(network[2].path) as client:
        upload = asyncio.create_task(client.upload("F", endless(), 80_000))
        await eventually(lambda: sum(map(len, network[2].calls)) > 1000)
        upload.cancel()
        await asyncio.wait([upload])
    assert upload.cancelled() and not network[2].ends
    assert [entry async for entry in store.administrator().list("/ucsb", deleted=True)] == []
