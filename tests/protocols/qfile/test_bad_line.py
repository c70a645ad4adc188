"""Our client and our server, where packets go wrong and hosts vanish."""

import random

import pytest

from gateway import Gateway
from protocols.qfile.client import QfileClient, QfileError
from protocols.transports.chaosnet import connection
from tests.conftest import eventually
from tests.gateway.running import in_memory
from tests.protocols.transports.chaosnet.rig import GATEWAY, SECTION, Mischief, bad_line, visitor


@pytest.fixture
async def gateway():
    listeners = [{"protocol": "qfile", "chaos": "FILE"}]
    users = {"alice": {"password": "shrdlu", "quota": "512KiB"}}
    async with Gateway(in_memory(chaosnet=SECTION, listeners=listeners, users=users)) as gateway:
        yield gateway
        assert (await gateway.store.check()).problems == []


def connect(host):
    return QfileClient.connect(host, GATEWAY, "alice", "shrdlu")


@pytest.mark.parametrize("seed", [1, 2])
async def test_files_move_intact_though_a_fifth_of_the_packets_go_wrong(gateway, monkeypatch, seed):
    mischief, content = Mischief(seed), random.Random(seed).randbytes(100_000)
    with bad_line(gateway.chaosnet.udp, mischief, monkeypatch) as line:
        async with visitor(line) as host, await connect(host) as client:
            for name, options in ("text", {"binary": False}), ("words", {"byte_size": 16}):
                async with await client.open_output(f"/alice/{name}", **options) as file:
                    await file.write(content)
                async with await client.open_input(f"/alice/{name}", **options) as file:
                    assert content.startswith(await anext(aiter(file)))
                async with await client.open_input(f"/alice/{name}", **options) as file:
                    assert await file.read() == content
            names = [record.truename async for record in client.directory("/alice/")]
    assert names == ["/alice/text", "/alice/words"]
    assert await gateway.store.administrator().read_file("/alice/words") == content
    assert min(mischief.done.values()) > 50


async def test_a_write_past_the_quota_leaves_the_old_content_and_a_working_session(gateway):
    async with visitor(gateway.chaosnet.udp) as host, await connect(host) as client:
        await client.write_file("/alice/f", b"old")
        with pytest.raises(QfileError, match="NMR"):
            await client.write_file("/alice/f", bytes(600_000))
        assert await client.read_file("/alice/f") == b"old"


async def test_a_host_that_vanishes_frees_its_files_and_leaves_the_old_content(
    gateway, monkeypatch
):
    async with visitor(gateway.chaosnet.udp) as host, await connect(host) as client:
        await client.write_file("/alice/f", b"old")
        await client.write_file("/alice/long", bytes(50_000))
        await client.open_input("/alice/long")
        await (await client.open_output("/alice/f")).write(b"half")
        assert gateway.store.open_files == 2
        host.node.peers.known[GATEWAY].udp = host.udp  # It neither hears nor is heard.
        monkeypatch.setattr(connection, "GIVE_UP", 0)
        [peer] = gateway.chaosnet.node.peers.known.values()
        for each in list(peer.connections):
            each.on_output()
        await eventually(lambda: not gateway.site.clients and not gateway.store.open_files)
    assert await gateway.store.administrator().read_file("/alice/f") == b"old"
