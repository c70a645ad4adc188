"""A failing device gives each command its own I/O code, and takes nothing from the file."""

from contextlib import asynccontextmanager

import pytest

from backends import Store
from protocols.site import Site
from tests.conftest import store_options
from tests.faulty import FaultyDevice, Given
from tests.protocols.smfs.conftest import Caller, serving

CONTENT = b"the only copy " * 100


@asynccontextmanager
async def smfs_on(device, **options):
    async with (
        await Store.open(store_options(Given(device), **options)) as store,
        serving(Site(store), user="ucsb") as port,
    ):
        smfs = await Caller.connect(port)
        yield smfs
        smfs.stream.abort()


async def device_with(content, others=0):
    device = FaultyDevice.formatted()
    async with await Store.open(store_options(Given(device))) as store:
        session = store.session(await store.accounts.add("ucsb"))
        await session.write_file("/ucsb/F", content)
        for number in range(others):
            await session.write_file(f"/ucsb/{number}", b"")
    return device.copy()


async def expect_no_change(smfs):
    smfs.send("05 0000 01'G' 00000008 05 0000 01'F' ffffffff")
    await smfs.expect(f"20 2a {8 * len(CONTENT):08x}", CONTENT)


@pytest.mark.parametrize(
    ("command", "code"),
    [
        ("02 0000 01'G' 00000008", 31),
        ("03 0000 01'F' 00000004 f0", 38),
        ("04 0000 01'F' 00000004 f0", 38),
        ("08 0000 01'F' 01'G'", 40),
        ("07 0000 01'F'", 41),
    ],
)
@pytest.mark.parametrize("call", ["write", "flush"])
async def test_a_failed_change(command, code, call):
    device = await device_with(CONTENT)
    async with smfs_on(device) as smfs:
        device.fail(call)
        await smfs.exchange(command, f"{code:02x}")
        await expect_no_change(smfs)
        survivor = device.after_power_cut()
    async with smfs_on(survivor) as smfs:
        await expect_no_change(smfs)


async def test_a_failed_read():
    device = await device_with(CONTENT)
    async with smfs_on(device) as smfs:
        await smfs.exchange("06 0000 01'F' 00000000", "06 00000000")
        device.broken = {"read"}
        await smfs.exchange("05 2000 00000018", "27")
        device.broken = set()
        await smfs.exchange("05 6000", "05 00000018 'the'")


async def test_a_failed_search():
    device = await device_with(CONTENT, others=200)
    async with smfs_on(device, cache=0) as smfs:
        device.broken = {"read"}
        await smfs.exchange("03 0000 01'F' 00000008 07", "21")
        device.broken = set()
        await smfs.exchange("05 6000", "05 00000008 't'")


async def test_damage_is_never_served():
    device = await device_with(CONTENT)
    device.flip(device.find(b"only copy"))
    async with smfs_on(device) as smfs:
        await smfs.exchange("05 0000 01'F' 00000008 05 2040", "27 27")


async def test_damage_found_after_the_response_has_begun_resets_the_connection():
    device = await device_with(b"\1" * 2_800_000 + CONTENT)
    device.flip(device.find(b"only copy"))
    async with smfs_on(device) as smfs:
        await smfs.exchange("05 0000 01'F' 0155f7c0", "05 0155f7c0")
        with pytest.raises(ConnectionResetError):
            while data := await smfs.stream.read_some():
                assert not data.strip(b"\1")
