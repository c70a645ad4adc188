"""Hosts on real sockets."""

import asyncio
import socket

import pytest

from protocols.transports.chaosnet import connection
from protocols.transports.chaosnet import host as hosts
from protocols.transports.chaosnet.host import Host
from protocols.transports.chaosnet.options import ChaosnetOptions
from protocols.transports.chaosnet.packets import Opcode
from tests.conftest import eventually
from tests.protocols.transports.chaosnet.rig import GATEWAY, VISITOR, Wire, running, visitor


@pytest.fixture
async def ends():
    """A caller's link, and the server's."""
    async with running() as server, visitor(server.udp) as caller:
        calls = asyncio.Queue()
        server.listen("ECHO", calls.put_nowait)
        yield await caller.call(GATEWAY, "ECHO one two"), await calls.get()


async def test_an_emulator_is_answered_from_the_port_that_it_sends_to():
    async with running(address="177002", name="DB") as host:
        with Wire(host.udp) as wire:
            wire.send(b"")
            wire.send("0101000001000006fe020000fe01010500010000545354415355fe02fe010a01")
            wire.send("0101000001000006fe020000fe01010500010000545354415355fe02fe010a00")
            answer = await wire.receive()
        assert answer[:22].hex() == "0101000005000044fe010105fe020000000000004244"
        assert host.node.counts.corrupt == 2


async def test_packets_keep_their_opcodes_and_long_data_is_split(ends):
    near, far = ends
    assert (far.peer, far.arguments) == (VISITOR, "one two")
    near.send(Opcode.WORDS, bytes(500))
    near.send(Opcode.MARK)
    assert await far.wait_readable(None)
    packets = [await far.receive() for _ in range(3)]
    assert [(p.opcode, len(p.data)) for p in packets] == [(0o300, 488), (0o300, 12), (0o201, 0)]
    assert near.sent == far.received == 500


async def test_only_full_packets_of_one_kind_of_data_are_joined(ends):
    near, far = ends
    sent = [
        (Opcode.WORDS, b"a" * 488 + b"b" * 488 + b"odd"),
        (Opcode.WORDS, b"c" * 488),
        (Opcode.DATA, b"d" * 488),
        (Opcode.MARK, b"e" * 488),
        (Opcode.MARK, b""),
    ]
    for opcode, data in sent:
        near.send(opcode, data)
    await eventually(lambda: near.transport.get_write_buffer_size() == 0)
    packets = [await far.receive_joined() for _ in sent]
    assert [(packet.opcode, packet.data) for packet in packets] == sent
    assert far.received == near.sent


async def test_a_link_is_a_stream_whose_close_delivers_all_and_then_an_end(ends):
    near, far = ends
    near.write(b"first\n" + bytes(range(256)) * 200)
    closing = asyncio.create_task(near.close())
    assert await far.read_line(80) == b"first"
    assert await far.read_exactly(51200) == bytes(range(256)) * 200
    assert await far.read_some() == b""
    await closing
    await far.wait_closed()


async def test_an_abort_is_not_taken_for_an_end(ends):
    near, far = ends
    near.write(b"half")
    assert await far.read_some() == b"half"
    near.abort()
    with pytest.raises(ConnectionResetError, match="3050: Closed"):
        await far.read_some()
    with pytest.raises(ConnectionResetError):
        await far.drain()
    far.send(Opcode.EOF)
    with pytest.raises(ConnectionResetError):
        await far.acknowledged()


async def test_a_peer_that_does_not_read_holds_the_writer_until_its_patience_ends(ends):
    near, far = ends
    near.patience = 0.05
    with pytest.raises(TimeoutError):
        for _ in range(100):
            near.send(Opcode.DATA, bytes(488))
            await near.drain()
    with pytest.raises(TimeoutError):
        await near.acknowledged()
    near.send(Opcode.EOF)
    near.withdraw()
    near.patience = None
    opcodes = [(await far.receive()).opcode]
    while opcodes[-1] != Opcode.EOF:
        opcodes.append((await far.receive()).opcode)
    await near.acknowledged()
    assert len(opcodes) <= connection.WINDOW + 1


async def test_a_call_that_fails_says_why(monkeypatch):
    async with running() as server, visitor(server.udp) as caller:
        server.listen("FILE", print)()
        with pytest.raises(ConnectionRefusedError, match="3060: No server for this contact"):
            await caller.call(GATEWAY, "FILE")
        with pytest.raises(ConnectionRefusedError, match="401 is not among the peers"):
            await caller.call(0o401, "FILE")
        await server.close()
        monkeypatch.setattr(connection, "GIVE_UP_OPENING", 0.05)
        with pytest.raises(ConnectionRefusedError, match="3060: No answer"):
            await caller.call(GATEWAY, "FILE")


async def test_a_host_that_stops_tells_its_peers(ends):
    near, far = ends
    await far.host.close()
    with pytest.raises(ConnectionResetError, match="going down"):
        await near.receive()


async def test_a_command_goes_by_way_of_the_host_that_has_the_port():
    async with running() as holder, visitor(holder.udp) as emulator:
        (await emulator.call(GATEWAY, "HOSTAB")).abort()
        calls = asyncio.Queue()
        emulator.listen("FILE", calls.put_nowait)
        command = await Host.join(ChaosnetOptions(address="3060", udp=str(holder.udp)))
        try:
            command.listen("BACK", calls.put_nowait)
            await command.call(VISITOR, "FILE")
            first = await calls.get()
            (await emulator.call(first.peer, "BACK")).write(b"data")
            assert (first.peer, await (await calls.get()).read_some()) == (0o3376, b"data")
        finally:
            await command.close()
        await eventually(lambda: list(holder.node.peers.known) == [VISITOR])


async def test_a_port_that_another_program_has_is_in_use(monkeypatch):
    monkeypatch.setattr(hosts, "_BORROW_WAIT", 0.001)
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind(("127.0.0.1", 0))
        with pytest.raises(OSError, match="in use"):
            await Host.join(ChaosnetOptions(address="3060", udp=other.getsockname()[1]))
