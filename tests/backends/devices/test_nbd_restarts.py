"""The simulation's clients, over a real NBD server that is killed with writes in its cache."""

import asyncio
from random import Random

import pytest

from backends import Store
from backends.devices.image import ImageBackend
from backends.devices.mirror import MirrorBackend
from backends.maintenance.backup import init
from tests.backends.devices.conftest import SIZE
from tests.backends.simulation import model
from tests.backends.simulation.clients import Client
from tests.conftest import eventually, store_options

CACHING = "nbdkit", "--filter=cache", "file"


@pytest.mark.parametrize("mirrored", [False, True])
async def test_nothing_acknowledged_is_lost(nbd_server, disk, sockets, mirrored):
    def start():
        return nbd_server(*CACHING, disk, "cache=writeback", unix=sockets / "nbd")

    random, server = Random(mirrored), start()
    backend = server.backend(lease=2)
    if mirrored:
        other = ImageBackend(path=disk.with_name("other.img"), size=SIZE)
        backend = MirrorBackend(devices=[backend, other])
    await init(backend)
    clients = [Client(f"user{n}", None, Random(random.random())) for n in range(3)]

    async def require_all(store):
        for client in clients:
            home = await model.observed(store, client.name)
            assert home in client.possible(float("inf"))
            client.attach(store, home, lambda: not mirrored)

    async with await Store.open(store_options(backend)) as store:
        for client in clients:
            await store.accounts.add(client.name)
        await require_all(store)
        for _ in range(2):
            working, commits = asyncio.gather(*(c.work(25) for c in clients)), store.commits
            await eventually(lambda: store.commits > commits + 5)  # noqa: B023
            server.kill()
            server = start()
            await working
            while store.health != "ok":
                await store.reconnect()
            await require_all(store)
    async with await Store.open(store_options(ImageBackend(path=disk))) as store:
        await require_all(store)
        assert (await store.check()).problems == []
