"""NFILE on Chaosnet (sections 8.8 and 12.1): packets from the paper, and files on a bad line."""

import random
import re

import pytest

from gateway import Gateway
from protocols.nfile.client import NfileClient
from tests.conftest import CHEAP_PASSWORDS, eventually
from tests.protocols.nfile.peer import assemble
from tests.protocols.transports.chaosnet.rig import GATEWAY, SECTION, Mischief, bad_line, visitor


@pytest.fixture
async def gateway():
    config = {
        "store": {"backend": {"type": "memory", "size": "16MiB"}, **CHEAP_PASSWORDS},
        "users": {"alice": {"password": "shrdlu"}},
        "chaosnet": SECTION,
        "listeners": [{"protocol": "nfile", "chaos": "NFILE"}],
    }
    async with Gateway(config) as gateway:
        yield gateway


@pytest.fixture
async def user(gateway):
    """A control connection that has logged in, and a data connection's contact name."""
    async with visitor(gateway.chaosnet.udp) as host:
        control = await host.call(GATEWAY, "NFILE")
        control.send(0o200, b"\xca\xd0\x05LOGIN\x01t\x05al")  # A packet may end anywhere.
        control.send(0o200, b"ice\x06shrdlu\xcb")
        assert (await heard(control)).startswith(b"\xca\xd0\x05LOGIN\x01t")
        reply = await ask(control, '(DATA-CONNECTION "t" "i" "o")')
        contact = re.fullmatch(rb"\xca\xd0\x0fDATA-CONNECTION\x01t\x12(NFILE-\w+)\xcb", reply)[1]
        yield control, contact.decode()


async def heard(link, opcode=0o200):
    packet = await link.receive()
    assert packet.opcode == opcode
    return packet.data


async def ask(control, command):
    control.send(0o200, assemble(command))
    return await heard(control)


async def test_tokens_travel_without_records_and_data_by_a_contact_name(gateway, user):
    control, contact = user
    data = await control.host.call(GATEWAY, contact)
    await ask(control, '(OPEN "t" "o" "/alice/a" OUTPUT [])')
    data.send(0o200, b"\x03hi\x8d\xd0\x03EOF")
    assert (await ask(control, '(CLOSE "t" "o")')).startswith(b"\xca\xd0\x05CLOSE")
    assert await gateway.store.administrator().read_file("/alice/a") == b"hi\n"
    await ask(control, '(OPEN "t" "i" "/alice/a" INPUT [])')
    assert await heard(data) + await heard(data) == b"\x03hi\x8d\xd0\x03EOF"


async def test_a_mark_is_opcode_201_and_its_data_is_ignored(user):
    control, contact = user
    control.send(0o200, b"\xca\xd0\x06DEL")
    for token in b"\x11USER-RESYNC-DUMMY", b"\x02u1":
        control.send(0o201, b"stale")
        control.send(0o200, token)
    assert (await heard(control, 0o201), await heard(control)) == (b"", b"\x02u1")
    data = await control.host.call(GATEWAY, contact)
    reply = await ask(control, '(RESYNCHRONIZE-DATA-CHANNEL "t" "i")')
    assert await heard(data, 0o201) == b""
    assert reply.endswith(await heard(data) + b"\xcb")


async def test_a_contact_name_serves_its_own_host_once(gateway, user):
    control, contact = user
    async with visitor(gateway.chaosnet.udp, address=0o3051) as stranger:
        with pytest.raises(ConnectionResetError):
            await (await stranger.call(GATEWAY, contact)).receive()
    data = await control.host.call(GATEWAY, contact)
    await ask(control, '(OPEN "t" "o" "/alice/a" OUTPUT [])')
    with pytest.raises(ConnectionRefusedError):
        await control.host.call(GATEWAY, contact)
    assert not data.closed


async def test_an_upload_whose_host_goes_away_leaves_the_old_content(gateway, user):
    (control, contact), admin = user, gateway.store.administrator()
    await gateway.store.session(gateway.store.accounts.get("alice")).write_file("/alice/a", b"old")
    data = await control.host.call(GATEWAY, contact)
    await ask(control, '(OPEN "t" "o" "/alice/a" OUTPUT [] IF-EXISTS SUPERSEDE)')
    data.send(0o200, b"\x04half")
    await eventually(lambda: not data.transport.get_write_buffer_size())
    await control.host.close()
    await eventually(lambda: not gateway.site.clients and not gateway.store.open_files)
    assert await admin.read_file("/alice/a") == b"old"


async def test_files_move_intact_though_a_fifth_of_the_packets_go_wrong(gateway, monkeypatch):
    mischief, content = Mischief(1037), random.Random(1037).randbytes(100_000)
    with bad_line(gateway.chaosnet.udp, mischief, monkeypatch) as line:
        async with visitor(line) as host, NfileClient(await host.call(GATEWAY, "NFILE")) as client:
            await client.login("alice", "shrdlu")
            await client.write_file("/alice/f", content)
            async with await client.open_input("/alice/f") as file:  # Left, to be resynchronized.
                assert content.startswith(await anext(aiter(file)))
            assert await client.read_file("/alice/f") == content
    assert await gateway.store.administrator().read_file("/alice/f") == content
    assert min(mischief.done.values()) > 20


async def test_data_sent_ahead_for_a_refused_open_reaches_no_file(user):
    control, contact = user
    data = await control.host.call(GATEWAY, contact)
    data.send(0o200, b"\x07for bob\xd0\x03EOF")
    await eventually(lambda: not data.transport.get_write_buffer_size())
    assert b"ERROR" in await ask(control, '(OPEN "t" "o" "/bob/a" OUTPUT [])')
    assert b"must be resynchronized" in await ask(control, '(OPEN "t" "o" "/alice/a" OUTPUT [])')


async def test_data_with_another_opcode_is_not_left_out_of_a_file(gateway, user):
    control, contact = user
    data = await control.host.call(GATEWAY, contact)
    await ask(control, '(OPEN "t" "o" "/alice/a" OUTPUT [])')
    for opcode, tokens in (0o200, b"\x03one"), (0o300, b"\x03two"), (0o200, b"\xd0\x03EOF"):
        data.send(opcode, tokens)
    assert b"opcode 300" in await ask(control, '(CLOSE "t" "o")')
    assert not await gateway.store.administrator().versions("/alice/a")
