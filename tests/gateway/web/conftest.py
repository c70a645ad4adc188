import aiohttp
import pytest

from gateway.core import Gateway
from tests.conftest import CHEAP_PASSWORDS
from tests.faulty import FaultyDevice

PROTOCOLS = ["filestore-1977", "filestore-1983", "filestore-1988", "nfile", "sftp"]


@pytest.fixture
def configuration():
    return {
        "store": {"backend": {"type": "memory", "size": "64MiB"}, **CHEAP_PASSWORDS},
        "users": {
            "alice": {"password": "shrdlu", "privileges": ["admin"], "quota": "10MiB"},
            "bob": {"password": "qwerty"},
        },
        "listeners": [
            *({"protocol": protocol, "tcp": 0} for protocol in PROTOCOLS),
            {"protocol": "smfs", "tcp": 0, "user": "alice", "directory": "/alice"},
            {"protocol": "qfile", "chaos": "FILE"},
        ],
        "chaosnet": {"address": "3060", "udp": 0},
        "web": {"tcp": 0, "hosts": ["files.example"]},
    }


@pytest.fixture
def undoable(configuration):
    """Turns on automatic snapshots. Name it before the gateway."""
    configuration["store"]["snapshots"] = {"hourly": 2}


@pytest.fixture
def device(configuration, monkeypatch):
    """Puts the gateway on a small faulty device. Name it before the gateway."""
    device = FaultyDevice.formatted(4 * 2**20)
    monkeypatch.setattr("backends.devices.memory.MemoryBackend.open", lambda self: [device])
    return device


@pytest.fixture
async def gateway(configuration):
    async with Gateway(configuration) as gateway:
        yield gateway
        assert (await gateway.store.check()).problems == []


@pytest.fixture
def alice(gateway):
    return gateway.store.session(gateway.store.accounts.get("alice"))


@pytest.fixture
def bob(gateway):
    return gateway.store.session(gateway.store.accounts.get("bob"))


@pytest.fixture
async def visit(gateway):
    """`await visit(name, password)` gives an HTTP client that is logged on, or without them not."""
    clients = []

    async def visit(name=None, password=None):
        jar = aiohttp.CookieJar(unsafe=True)
        clients.append(aiohttp.ClientSession(f"http://{gateway.address('web')}", cookie_jar=jar))
        if name:
            answer = await clients[-1].post("/api/logon", json={"name": name, "password": password})
            answer.raise_for_status()
        return clients[-1]

    yield visit
    for client in clients:
        await client.close()


@pytest.fixture
async def http(visit):
    return await visit("alice", "shrdlu")
