"""Chaosnet in the YAML, in a reload, and in what the operator is shown."""

import json
import socket

import aiohttp
import pytest

from gateway import ConfigError, Gateway, GatewayError
from gateway.config import load
from protocols.edinburgh.client import Client1983
from protocols.nfile.client import NfileClient
from tests.conftest import CHEAP_PASSWORDS
from tests.protocols.transports.chaosnet.rig import GATEWAY, SECTION, Wire, free_port, visitor

NFILE = {"protocol": "nfile", "chaos": "NFILE"}
CADR = {"address": "3050", "udp": 42042}


def config(listeners=(NFILE,), **section):
    return {
        "store": {"backend": {"type": "memory", "size": "16MiB"}, **CHEAP_PASSWORDS},
        "users": {"alice": {"password": "shrdlu", "privileges": ["admin"]}},
        "chaosnet": SECTION | section,
        "listeners": list(listeners),
    }


async def logged_in(host):
    client = NfileClient(await host.call(GATEWAY, "NFILE"))
    await client.login("alice", "shrdlu")
    return client


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (config(address="3080"), "write one in octal"),
        (config(address="3000"), "nor the host is zero"),
        (config(address="200001"), "not a Chaosnet address"),
        (config(name="3050"), "cannot be a host's name"),
        (config(pace="3"), "write one such as 3ms"),
        (config(peers={"A": CADR, "B": CADR}), "A and B both have the address 3050"),
        (config(peers={"A": CADR | {"address": "3060"}}), "FSGATE and A both have"),
        (config(peers={"a": CADR, "A": CADR}), "A is here twice"),
        (config(peers={"fsgate": CADR}), "this host's own name"),
        (config(peers={"A": CADR}, udp=42042), "this host's own `udp`"),
        (config(peers={"A": CADR | {"udp": 0}}), "cannot be 0"),
        (config(peers={"A": {"adress": "3050", "udp": 1}}), "did you mean `address`?"),
        (config([NFILE, NFILE | {"chaos": "nfile"}]), "contact name NFILE is already in use"),
        (config([NFILE | {"chaos": "time"}]), "answers TIME itself"),
        (config([NFILE | {"chaos": "FILE 1"}]), "not one word"),
        (config() | {"chaosnet": None}, "needs a `chaosnet` section"),
    ],
)
def test_a_mistake_is_named(source, cause):
    with pytest.raises(ConfigError) as raised:
        load(source)
    assert [cause in str(fault) for fault in raised.value.faults] == [True]


async def test_any_protocol_can_have_a_contact_name():
    listener = {"protocol": "filestore-1983", "chaos": "FILESTORE"}
    async with (
        Gateway(config([listener])) as gateway,
        visitor(gateway.chaosnet.udp) as host,
        Client1983(await host.call(GATEWAY, "FILESTORE")) as client,
    ):
        await client.logon("ALICE", "SHRDLU")
        await client.upload("F", bytes(range(256)) * 40)
        assert b"".join([piece async for piece in client.download("F")]) == bytes(range(256)) * 40


async def test_a_reload_keeps_the_clients_whom_it_does_not_concern():
    async with Gateway(config()) as gateway, visitor(gateway.chaosnet.udp) as host:
        async with await logged_in(host) as client:
            peers = {"CADR": {"address": "3050", "udp": host.udp.port}}
            second = NFILE | {"chaos": "LMFS", "syntax": "lmfs"}
            await gateway.reload(config([NFILE, second], name="MUSEUM", peers=peers))
            await client.write_file("/alice/a", b"still here")
            (await host.call(GATEWAY, "LMFS")).abort()
            [peer] = (await gateway.status()).chaosnet.peers
            assert (peer.name, peer.address) == ("CADR", "3050")

            with socket.socket(type=socket.SOCK_DGRAM) as other:
                other.bind(("127.0.0.1", 0))
                with pytest.raises(GatewayError, match=r"listen on UDP .* already in use"):
                    await gateway.reload(config([second], udp=other.getsockname()[1]))
            assert await client.read_file("/alice/a") == b"still here"
        await (await logged_in(host)).close()


async def test_a_reload_can_start_the_host_move_it_and_stop_it():
    without, port = config([]) | {"chaosnet": None}, free_port()
    async with Gateway(without) as gateway:
        await gateway.reload(config())
        await gateway.reload(config(udp=port))
        async with visitor(f"127.0.0.1:{port}") as host, await logged_in(host) as client:
            await gateway.reload(without)
            with pytest.raises(ConnectionError):
                await client.read_file("/alice/a")
        assert (await gateway.status()).chaosnet is None
        with socket.socket(type=socket.SOCK_DGRAM) as successor:
            successor.bind(("127.0.0.1", port))


async def test_status_and_the_metrics_show_the_peers(config_file, fsgate):
    source = config(peers={"MC": {"address": "1440", "udp": 9}}) | {"web": {"tcp": 0}}
    config_file.write_text(json.dumps(source))
    async with (
        Gateway(config_file) as gateway,
        visitor(gateway.chaosnet.udp) as host,
        await logged_in(host),
        aiohttp.ClientSession(f"http://{gateway.address('web')}") as web,
    ):
        with Wire(gateway.chaosnet.udp) as wire:
            wire.send(b"junk")
        gateway.chaosnet.node.peers.known[0o3050].retransmissions = 700
        lines = [line.split() for line in (await fsgate("status")).stdout.splitlines()]
        assert ["nfile", "chaos:NFILE", "1"] in lines
        assert ["MC", "1440", "127.0.0.1:9", "never", "0", "0", "0", "0"] in lines
        [learned] = [line for line in lines if line[:3] == ["-", "3050", str(host.udp)]]
        assert int(learned[-1]) >= 700
        status = json.loads((await fsgate("status", "--json")).stdout)
        assert (status["clients"][0]["peer"], status["chaosnet"]["packets"]["corrupt"]) == (
            "chaos:3050",
            1,
        )
        metrics = await (await web.get("/metrics")).text()
        assert 'fsgate_chaosnet_packets_total{fate="corrupt"} 1.0' in metrics
        assert "fsgate_chaosnet_peers 2.0" in metrics
