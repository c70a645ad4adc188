"""The disk beneath the store fills, though the store itself has room."""

import pytest

from gateway import Gateway
from protocols.errors import ServerRefused
from tests.faulty import FaultyDevice, Given
from tests.gateway.running import EDINBURGH, get, in_memory, logged_on, put

CODES = {**dict.fromkeys(EDINBURGH, (0x11,)), "smfs": (30, 34), "nfile": ("NMR",)}
"""Partition full; insufficient space, or file full once the data is under way; no more room."""


@pytest.mark.parametrize("size", [100_000, 2_500_000], ids=["at the commit", "in the transfer"])
@pytest.mark.parametrize("protocol", CODES)
async def test_each_protocol_says_so_and_goes_on_once_there_is_room(protocol, size):
    device, data = FaultyDevice.formatted(), b"n" * size
    listener = {"protocol": protocol, "tcp": 0, **({"user": "alice"} if protocol == "smfs" else {})}
    config = in_memory(listeners=[listener])
    config["store"]["backend"] = Given(device)
    async with Gateway(config) as gateway:
        async with logged_on(gateway, protocol) as client:
            await put(client, "F", b"old")
            device.full = True
            with pytest.raises(ServerRefused) as refusal:
                await put(client, "F", data)
            assert refusal.value.code in CODES[protocol]
            device.full = False
        async with logged_on(gateway, protocol) as client:
            assert await get(client, "F") == b"old"
            await put(client, "G", data)
            assert await get(client, "G") == data
        assert (await gateway.store.check()).problems == []
