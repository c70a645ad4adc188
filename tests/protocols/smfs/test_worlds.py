"""A file of 36-bit words, written through SMFS, as every world sees it after a restart."""

from contextlib import asynccontextmanager

import pytest

from backends import Access, Attributes, Privilege, Right, Store
from backends.devices.image import ImageBackend
from protocols.edinburgh.client import Client1977, Client1983, Client1988, FilestoreError
from protocols.edinburgh.server.frontends import Filestore1977, Filestore1983, Filestore1988
from protocols.nfile.client import NfileClient, NfileError
from protocols.nfile.server.frontend import Nfile
from protocols.site import Site
from tests.conftest import store_options
from tests.protocols.smfs.conftest import Caller, serving

WORDS = [0o123456701234 + 0o1000001 * n for n in range(201)]
BITS = 36 * len(WORDS)
OCTETS = bytes.fromhex("".join(f"{word:09x}" for word in WORDS) + "0")
WORLDS = {
    "1977": (Filestore1977, Client1977, "UCSB.{}"),
    "1983": (Filestore1983, Client1983, "UCSB:{}"),
    "1988": (Filestore1988, Client1988, "ucsb:{}"),
    "nfile": (Nfile, NfileClient, "/ucsb/{}"),
}


@asynccontextmanager
async def smfs_at(site):
    async with serving(site, user="ucsb") as port:
        smfs = await Caller.connect(port)
        yield smfs
        smfs.stream.abort()


@pytest.fixture
async def restarted(tmp_path):
    """Anyone may use the files in /ucsb, but for what their own passwords guard."""
    options = store_options(ImageBackend(path=tmp_path / "store.img", size="64MiB"))
    async with await Store.open(options) as store:
        for name in ("ucsb", "alice"):
            await store.accounts.add(name, password="shrdlu")
        await store.accounts.add("root", password="shrdlu", privileges=Privilege.ALL)
        free = Access(world=Right.FREE)
        await store.administrator().set_attributes("/ucsb", Attributes(access=free, defaults=free))
        async with smfs_at(Site(store)) as smfs:
            for allocation in ("0000 04'OPEN'", "1000 04'READ' 01'R'", "0010 05'WRITE' 01'W'"):
                await smfs.exchange(f"02 {allocation} {BITS:08x}", "02")
                for word in WORDS[:3]:
                    await smfs.exchange(f"03 2080 00000024 {word:09x}0", "03")
                rest = "".join(f"{word:09x}" for word in WORDS[3:])
                await smfs.exchange(f"03 2080 {BITS - 108:08x} {rest}", "03")
    async with await Store.open(options) as store:
        site = Site(store)
        yield site
        await site.stop()
        assert (await store.check()).problems == []


async def transfer(site, world, user, name, data=None):
    """Read a file or, given `data`, replace it."""
    server, client, pattern = WORLDS[world]
    async with serving(site, server) as port:
        name = pattern.format(name)
        if world == "nfile":
            async with await client.connect("127.0.0.1", port, user, "shrdlu") as nfile:
                if user == "root":
                    await nfile.enable_capabilities("ADMIN")
                return await (nfile.write_file(name, data) if data else nfile.read_file(name))
        async with await client.connect("127.0.0.1", port) as filestore:
            await filestore.logon(user, "shrdlu")
            if data:
                return await filestore.upload(name, data)
            return b"".join([chunk async for chunk in filestore.download(name)])


async def test_the_exact_length_survives(restarted):
    async with smfs_at(restarted) as smfs:
        await smfs.exchange(f"06 0000 04'OPEN' {BITS - 36:08x}", f"06 {BITS - 36:08x}")
        await smfs.exchange("05 2000 00000024", f"05 00000024 {WORDS[-1]:09x}0")
        smfs.send("01 05 2000 ffffffff")
        await smfs.expect("2a 00001c44", OCTETS)


@pytest.mark.parametrize("world", WORLDS)
async def test_the_other_worlds_read_it_and_respect_its_passwords(restarted, world):
    for user, name in [("alice", "OPEN"), ("alice", "WRITE"), ("ucsb", "READ"), ("root", "READ")]:
        assert await transfer(restarted, world, user, name) == OCTETS
    for name, data in [("READ", None), ("WRITE", b"no")]:
        with pytest.raises((FilestoreError, NfileError), match=r"(?i)authority|may not"):
            await transfer(restarted, world, "alice", name, data)
    await transfer(restarted, world, "alice", "READ", b"r")
    await transfer(restarted, world, "ucsb", "WRITE", b"w")
    async with smfs_at(restarted) as smfs:
        await smfs.exchange("05 0000 04'READ' 00000008", "23")
        await smfs.exchange("05 7000 01'R'", "05 00000008 'r'")
        await smfs.exchange("05 4000 05'WRITE'", "05 00000008 'w'")
        await smfs.exchange("07 2000", "23")
        await smfs.exchange("07 2010 01'W'", "07")
