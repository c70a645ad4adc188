"""What holds in every front end: for a disabled account, oversized input, and a full quota."""

import re
from contextlib import suppress
from importlib.metadata import distribution

import pytest

from backends import IfExists, Removal
from gateway import Gateway
from tests.conftest import eventually
from tests.gateway.conformance.front_ends import CUT_OFF, FRONT_ENDS, REFUSALS
from tests.gateway.running import in_memory
from tests.protocols.transports.chaosnet.rig import SECTION

PIECE = bytes(4096)


@pytest.fixture(params=FRONT_ENDS)
def front_end(request):
    return FRONT_ENDS[request.param]


@pytest.fixture
def limits():
    return {}


@pytest.fixture
async def gateway(front_end, limits):
    served = {"listeners": [front_end.listener]} if front_end.listener else {"web": {"tcp": 0}}
    if "chaos" in (front_end.listener or ()):
        served["chaosnet"] = SECTION
    users = {"alice": {"password": "shrdlu", "quota": "64KiB"}}
    async with Gateway(in_memory(users=users, limits=limits, **served)) as gateway:
        await gateway.store.administrator().write_file("/alice/F", b"old")
        yield gateway
        assert (await gateway.store.check()).problems == []


async def end_logons(gateway, how):
    if how == "removed":
        await gateway.store.accounts.remove("alice")
    else:
        await gateway.store.accounts.update("alice", enabled=False)


def test_every_front_end_has_a_driver():
    points = distribution("filestore-gateway").entry_points.select(group="fsgate.protocols")
    assert {*points.names, "web"} == {name.removesuffix("+chaos") for name in FRONT_ENDS}


@pytest.mark.parametrize("how", ["disabled", "removed"])
async def test_an_ended_logon_is_refused_and_not_shown_an_empty_home(gateway, front_end, how):
    async with front_end.enter(gateway) as alice:
        assert await alice.sees("F")
        await end_logons(gateway, how)
        await eventually(lambda: not gateway.site.clients)
        with pytest.raises(REFUSALS):
            await alice.sees("F")
    with pytest.raises(REFUSALS):
        async with front_end.enter(gateway):
            pass


async def test_enabling_brings_back_no_logon_and_no_upload(gateway, front_end):
    store = gateway.store

    async def interrupted():
        yield PIECE
        await eventually(lambda: store.usage(store.accounts.get("alice")).blocks > 1)
        await end_logons(gateway, "disabled")
        assert store.open_files == 0
        await store.accounts.update("alice", enabled=True)
        yield PIECE

    async with front_end.enter(gateway) as alice, front_end.enter(gateway) as idle:
        with pytest.raises(REFUSALS):
            await alice.replace("F", interrupted(), 2 * len(PIECE))
        with pytest.raises(REFUSALS):
            await idle.sees("F")
    assert store.accounts.get("alice").enabled
    assert [entry.header.size for entry in await store.administrator().versions("/alice/F")] == [3]
    async with front_end.enter(gateway) as alice:
        assert await alice.sees("F")


@pytest.mark.parametrize(
    "front_end", ["filestore-1977", "filestore-1983", "filestore-1988"], indirect=True
)
async def test_on_a_line_that_another_uses_it_is_refused_and_the_other_goes_on(gateway, front_end):
    await gateway.store.accounts.add("bob", password="qwerty")
    async with front_end.enter(gateway) as alice:
        hers = alice.client.user
        assert await alice.sees("F")
        his = await alice.client.logon("BOB", "QWERTY")
        await end_logons(gateway, "disabled")
        alice.client.user = hers
        with pytest.raises(REFUSALS, match=r"(?i)authority"):
            await alice.sees("F")
        alice.client.user = his
        await alice.client.upload("G", b"his")


@pytest.mark.parametrize(
    ("front_end", "oversized"),
    [
        (name, oversized)
        for name, front_end in FRONT_ENDS.items()
        for oversized in front_end.oversized_inputs
    ],
    indirect=["front_end"],
)
@pytest.mark.parametrize("limits", [{"request_timeout": "1s"}], ids=[""])
async def test_input_beyond_a_limit_is_refused(gateway, front_end, oversized):
    (data, answer), heard = front_end.oversized_inputs[oversized], b""
    async with front_end.connect_raw(gateway) as stream:
        stream.patience = 30
        stream.write(data)
        with suppress(ConnectionError):
            while not (answer and re.search(answer, heard, re.S)) and (
                more := await stream.read_some()
            ):
                heard += more
        stream.abort()
    assert answer is CUT_OFF or re.search(answer, heard, re.S)
    await eventually(lambda: not gateway.site.clients and not gateway.store.open_files)


async def test_whatever_counts_against_a_quota_can_be_seen_and_freed(gateway, front_end):
    """Other worlds have left old versions, a soft-deleted one, and a transient file."""
    account = gateway.store.accounts.get("alice")
    session = gateway.store.session(account)
    await session.write_file("/alice/F", 4 * PIECE)
    for _ in range(2):
        await session.write_file("/alice/F", 4 * PIECE, IfExists.NEW_VERSION)
    await session.remove("/alice/F", Removal.SOFT)
    writer = await session.create("/alice/F")
    await writer.write(4 * PIECE)
    await writer.abandon()
    async with front_end.enter(gateway) as alice:
        assert gateway.store.usage(account).blocks == 128
        assert await alice.blocks_shown() in (128, None)
        await alice.free("F")
        assert gateway.store.usage(account).blocks == 0
        assert await session.versions("/alice/F") == []
