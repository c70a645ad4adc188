import asyncio
import os
import random
import tempfile
import termios
import tty
from contextlib import ExitStack
from pathlib import Path

import pytest

from gateway import Gateway, GatewayError
from protocols.edinburgh.client import Client1983
from protocols.edinburgh.server.frontends import Filestore1983
from protocols.smfs.client import SmfsClient
from protocols.stream import Stream
from tests.conftest import eventually
from tests.gateway.running import get, in_memory, put
from tests.protocols.transports.ncpd import Daemon


class Terminal:
    """The machine at the far end of a serial line, which is a pseudo-terminal linked at `path`."""

    async def plug_in(self, path):
        loop, (far, self.near) = asyncio.get_running_loop(), os.openpty()
        tty.setraw(self.near)
        path.unlink(missing_ok=True)
        path.symlink_to(os.ttyname(self.near))
        self.stream = Stream()
        self.stream.patience = 60
        self._reading, _ = await loop.connect_read_pipe(lambda: self.stream, os.fdopen(far, "rb"))
        output = os.fdopen(os.dup(far), "wb")
        self.stream.transport, _ = await loop.connect_write_pipe(asyncio.Protocol, output)

    def unplug(self):
        self._reading.close()
        self.stream.transport.close()
        os.close(self.near)

    async def ask(self, request):
        self.stream.write(request)
        return await self.stream.read_line(200)


@pytest.fixture
async def terminal(tmp_path):
    terminal = Terminal()
    await terminal.plug_in(tmp_path / "tty")
    yield terminal
    terminal.unplug()


def on_the_line(tmp_path, protocol="filestore-1983", baud=9600, **sections):
    serial = {"device": tmp_path / "tty", "baud": baud}
    return in_memory(listeners=[{"protocol": protocol, "serial": serial}], **sections)


async def test_a_serial_line_carries_every_octet(terminal, tmp_path):
    data = bytes(range(256)) + random.Random(0).randbytes(20_000)
    async with Gateway(on_the_line(tmp_path, baud=2400)):
        assert termios.tcgetattr(terminal.near)[4] == termios.B2400
        client = Client1983(terminal.stream)
        await client.logon("ALICE", "SHRDLU")
        await put(client, "A", data)
        assert await get(client, "A") == data


async def test_a_serial_line_outlives_a_request_left_half_sent(terminal, tmp_path):
    limits = {"request_timeout": "50ms", "logon_timeout": "1ms"}
    async with Gateway(on_the_line(tmp_path, "filestore-1977", limits=limits)) as gateway:
        await eventually(lambda: gateway.site.clients)
        (client,) = gateway.site.clients.values()
        terminal.stream.write(b"LOGON,ALIC")
        await eventually(lambda: client.stream.received == 10 and not client.stream.buffered)
        assert await terminal.ask(b"LOGON,ALICE,SHRDLU\n") == b"1"


async def test_on_a_serial_line_one_client_follows_another(terminal, tmp_path, monkeypatch):
    async def serve_one_request(self, client):
        await client.next_request()
        client.stream.write(b"%d %s\n" % (client.number, await client.stream.read_line(9)))

    monkeypatch.setattr(Filestore1983, "serve", serve_one_request)
    async with Gateway(on_the_line(tmp_path)) as gateway:
        assert [await terminal.ask(b"a\n"), await terminal.ask(b"b\n")] == [b"1 a", b"2 b"]
        assert (await gateway.status()).traffic["filestore-1983"].received == 4


async def test_a_serial_line_is_served_again_when_it_is_plugged_back(terminal, tmp_path):
    async with Gateway(on_the_line(tmp_path)) as gateway:
        assert await terminal.ask(b"L0ALICE,SHRDLU\n") == b"1"
        terminal.unplug()
        await eventually(lambda: not gateway.site.clients)
        await terminal.plug_in(tmp_path / "tty")
        await eventually(lambda: gateway.site.clients)
        assert await terminal.ask(b"L0ALICE,SHRDLU\n") == b"1"


async def test_a_reload_may_change_a_lines_speed(terminal, tmp_path):
    async with Gateway(on_the_line(tmp_path)) as gateway:
        await gateway.reload(on_the_line(tmp_path, baud=1200))
        assert termios.tcgetattr(terminal.near)[4] == termios.B1200
        assert await terminal.ask(b"L0ALICE,SHRDLU\n") == b"1"


async def test_a_device_that_is_missing_or_not_a_line(tmp_path):
    with pytest.raises(GatewayError, match=r"cannot listen on serial:.*tty: no such file"):
        await Gateway(on_the_line(tmp_path)).start()
    (tmp_path / "tty").write_text("precious")
    with pytest.raises(GatewayError, match="cannot listen on serial:"):
        await Gateway(on_the_line(tmp_path)).start()
    assert (tmp_path / "tty").read_text() == "precious"


async def test_a_unix_socket(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = in_memory(listeners=[{"protocol": "filestore-1983", "unix": "fs"}])
    async with Gateway(config):
        with pytest.raises(GatewayError, match="already in use"):
            await Gateway(config).start()
        reader, writer = await asyncio.open_unix_connection("fs")
        writer.write(b"L0ALICE,SHRDLU\n")
        assert await reader.readline() == b"1\n"
        writer.close()
    assert list(tmp_path.iterdir()) == []


async def test_an_ncp_daemon_that_is_not_there(tmp_path):
    listener = {"protocol": "smfs", "ncp": tmp_path / "ncp", "user": "alice"}
    with pytest.raises(GatewayError, match="is the NCP daemon running"):
        await Gateway(in_memory(listeners=[listener])).start()


async def test_smfs_on_the_arpanet():
    with tempfile.TemporaryDirectory() as short, ExitStack() as daemons:
        network = {}
        for host in (2, 3):
            daemons.callback(Daemon(Path(short, f"ncp{host}"), host, network).stop)
        listener = {"protocol": "smfs", "ncp": network[3].path, "user": "alice"}
        async with Gateway(in_memory(listeners=[listener])) as gateway:
            await eventually(lambda: network[3].listening)
            async with await SmfsClient.call(network[2].path) as client:
                await put(client, "A", b"from host 2")
                assert (await gateway.status()).clients[0].peer == "ARPANET host 2"
                assert await get(client, "A") == b"from host 2"
