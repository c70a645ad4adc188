"""Every front end slows a guesser, even one who makes a new connection for each guess."""

import asyncio
from types import SimpleNamespace

import aiohttp
import asyncssh
import pytest

from backends import Access, Attributes, Right
from gateway import Gateway
from protocols.errors import ServerRefused
from protocols.nfile.client import NfileClient
from protocols.qfile.client import QfileClient
from protocols.smfs.client import SmfsClient
from tests.gateway.running import EDINBURGH, PROTOCOLS
from tests.protocols.transports.chaosnet.rig import GATEWAY, SECTION, visitor

CONFIG = {
    "store": {"backend": {"type": "memory"}, "hash_cost": 1, "guess_delay": 1000},
    "users": {"alice": {"password": "shrdlu"}, "bob": {"password": "qwerty"}, "ucsb": {}},
    "listeners": [
        {"protocol": protocol, "tcp": 0, **({"user": "ucsb"} if protocol == "smfs" else {})}
        for protocol in [*PROTOCOLS, "sftp"]
    ]
    + [{"protocol": "qfile", "chaos": "FILE"}],
    "chaosnet": SECTION,
    "web": {"tcp": 0},
}


async def by_logon(protocol, address, guess):
    async with await EDINBURGH[protocol].connect(*address) as client:
        await client.logon("ALICE", guess)


async def by_quote(protocol, address, guess):
    async with await EDINBURGH[protocol].connect(*address) as client:
        await client.logon("BOB", "QWERTY")
        await client.quote(guess)
        await client.openr("ALICE.F" if protocol == "filestore-1977" else "ALICE:F")


async def by_smfs(_, address, guess):
    async with await SmfsClient.connect(*address) as client:
        await client.length("F", password=guess)


async def by_nfile(_, address, guess):
    await NfileClient.connect(*address, "alice", guess)


async def by_qfile(_, address, guess):
    """From a new Chaosnet address each time."""
    async with visitor(address, 0o3100 + int(guess[-1])) as host:
        await QfileClient.connect(host, GATEWAY, "alice", guess)


async def by_sftp(_, address, guess):
    alone = {"known_hosts": None, "client_keys": None, "agent_path": None, "config": None}
    await asyncssh.connect(*address, username="alice", password=guess, **alone)


async def by_web(_, address, guess):
    async with aiohttp.ClientSession(f"http://{address}", raise_for_status=True) as http:
        await http.post("/api/logon", json={"name": "alice", "password": guess})


@pytest.mark.parametrize(
    ("protocol", "attempt"),
    [
        *((protocol, way) for protocol in EDINBURGH for way in (by_logon, by_quote)),
        *(("smfs", by_smfs), ("nfile", by_nfile), ("sftp", by_sftp), ("web", by_web)),
        ("chaosnet", by_qfile),
    ],
)
async def test_after_three_wrong_guesses_each_waits_twice_as_long(protocol, attempt, monkeypatch):
    waits = []

    async def sleep(seconds):
        waits.append(round(seconds, -3))

    recording = SimpleNamespace(**vars(asyncio) | {"sleep": sleep})
    monkeypatch.setattr("backends.accounts.passwords.asyncio", recording)
    async with Gateway(CONFIG) as gateway:
        await gateway.store.administrator().write_file("/alice/f", b"closed")
        async with await SmfsClient.connect(*gateway.address("smfs")) as smfs:
            await smfs.upload("F", b"guarded", access_password="SESAME")
        waits.clear()
        for number in range(6):
            with pytest.raises((ServerRefused, asyncssh.PermissionDenied, aiohttp.ClientError)):
                await attempt(protocol, gateway.address(protocol), f"WRONG{number}")
    assert waits == [1000, 2000, 4000]


@pytest.fixture
async def slowed(monkeypatch):
    """A gateway in which alice has an open and a closed file, and the waits that it imposes."""
    waits = []

    async def sleep(seconds):
        waits.append(round(seconds, -3))

    recording = SimpleNamespace(**vars(asyncio) | {"sleep": sleep})
    monkeypatch.setattr("backends.accounts.passwords.asyncio", recording)
    async with Gateway(CONFIG) as gateway:
        admin = gateway.store.administrator()
        for name, access in [("open", Access(world=Right.READ)), ("closed", Access())]:
            await admin.write_file(f"/alice/{name}", b"hi", attributes=Attributes(access=access))
        yield gateway, waits


async def visit(gateway, protocol, name, password, quoted=None, owners=("ALICE",)):
    """Log on, list homes, and log off. Return the names last listed."""
    async with await EDINBURGH[protocol].connect(*gateway.address(protocol)) as client:
        await client.logon(name, password)
        if quoted:
            await client.quote(quoted)
        for owner in owners:
            names = [info.name.lower() async for info in client.listing(owner)]
        await client.logoff()
    return sorted(names)


@pytest.mark.parametrize("protocol", EDINBURGH)
async def test_users_who_visit_anothers_home_are_not_guessing(slowed, protocol):
    gateway, waits = slowed
    visitors = {f"U{n}": f"PASS{n}" for n in range(5)}
    for name, password in visitors.items():
        await gateway.store.accounts.add(name, password=password)
    visits = [visit(gateway, protocol, *visitor) for visitor in [*visitors.items()] * 5]
    assert await asyncio.gather(*visits) == [["open"]] * 25
    assert await visit(gateway, protocol, "ALICE", "SHRDLU") == ["closed", "open"]
    assert waits == []


async def test_a_quoted_password_that_is_right_somewhere_is_not_a_guess(slowed):
    gateway, waits = slowed
    await gateway.store.accounts.set_directory_password("alice", "MUTUAL")
    await gateway.store.accounts.add("carol", password="lewis")
    await gateway.store.administrator().write_file("/carol/f", b"")
    for _ in range(6):
        await visit(gateway, "filestore-1977", "BOB", "QWERTY", "MUTUAL")
        await visit(gateway, "filestore-1977", "BOB", "QWERTY", "LEWIS", ("CAROL", "ALICE"))
    assert waits == []


async def test_one_wrong_quote_over_and_over_is_slowed(slowed):
    gateway, waits = slowed
    for _ in range(5):
        await visit(gateway, "filestore-1983", "BOB", "QWERTY", "WRONG")
    assert waits == [1000, 2000]


async def test_guessing_by_changing_ones_own_password_is_slowed(slowed):
    gateway, waits = slowed
    for number in range(5):
        await gateway.store.accounts.set_filestore_password("bob", f"GUESS{number}")
        await visit(gateway, "filestore-1983", "BOB", f"GUESS{number}")
    assert waits == [1000, 2000]
