"""What one account, or a stranger, can make the SSH layer keep or do."""

import asyncio
import random
import struct
from contextlib import AsyncExitStack

import asyncssh
import pytest
from asyncssh.constants import MSG_GLOBAL_REQUEST, MSG_KEXINIT

from backends import errors
from protocols.sftp.filesystem.handles import Handle
from tests.conftest import eventually
from tests.protocols.sftp.conftest import connect, exchange, refused, string, subsystem


@pytest.fixture
def few(store, monkeypatch):
    monkeypatch.setattr("protocols.sftp.connection.SOFT_LIMIT", 3)
    monkeypatch.setattr("protocols.sftp.filesystem.requests.SOFT_LIMIT", 3)
    store.options = store.options.model_copy(update={"open_files_per_user": 3, "open_files": 5})


@pytest.mark.parametrize("size", [1, 1023])
async def test_a_channel_of_tiny_packets_is_refused(ssh, size):
    with pytest.raises(asyncssh.ChannelOpenError, match="1024 bytes"):
        await subsystem(ssh, max_pktsize=size)
    await subsystem(ssh, max_pktsize=1024)


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        (b"env", string(b"LANG") + string(b"C")),
        (b"x11-req", b"\0" + string(b"") * 2 + bytes(4)),
        (b"auth-agent-req@openssh.com", b""),
        (b"window-change", bytes(16)),
    ],
)
async def test_a_channel_request_is_refused_and_not_kept(served, ssh, name, fields):
    writer, reader = await subsystem(ssh)
    assert not await writer.channel._make_request(name, fields)
    (channel,) = served[0]._channels.values()
    assert (channel._env, channel._request_queue) == ({}, [])
    assert (await exchange(writer, reader, b"\x11ASKS" + string(b".")))[0] == 0x69


async def test_forwarding_requests_are_not_queued(served, ssh):
    for _ in range(3000):
        ssh.send_packet(MSG_GLOBAL_REQUEST, string(b"tcpip-forward"), b"\0", string(b""), bytes(4))
    await subsystem(ssh)
    assert served[0]._global_request_queue == []


async def test_a_backlog_of_tiny_packets_is_joined_up(served, ssh):
    writer, _, _ = await ssh.open_session(subsystem="sftp", encoding=None, window=1)
    (channel,) = served[0]._channels.values()
    writer.write(string(b"\x01\0\0\0\x03") + string(b"\x11ASKS" + string(b".")) * 9000)
    await eventually(lambda: channel._recv_paused)
    for _ in range(3000):
        writer.write(b"\0")
    await subsystem(ssh)
    assert len(channel._recv_buf) < 10


async def test_replies_do_not_pile_up_behind_an_unfinished_key_exchange(served, ssh, site, alice):
    await alice.write_file("/alice/f", bytes(2**18))
    writer, reader = await subsystem(ssh, window=2**31)
    handle = (
        await exchange(writer, reader, b"\x03ASKS" + string(b"f") + b"\0\0\0\x01" + bytes(4))
    )[5:]
    ssh._transport.pause_reading()
    ssh.send_packet(MSG_KEXINIT, ssh._client_kexinit[1:])
    writer.write(string(b"\x05ASKS" + handle + bytes(8) + b"\0\x04\0\0") * 1000)
    await eventually(lambda: served[0]._deferred_packets)
    for _ in range(9000):
        ssh.send_packet(MSG_GLOBAL_REQUEST, string(b"keepalive@openssh.com"), b"\1")
    await eventually(lambda: not site.clients)
    assert sum(len(part) for _, parts in served[0]._deferred_packets for part in parts) < 2**20
    ssh.abort()


async def test_past_the_soft_limit_each_connection_is_sure_of_one_channel(few, port, site):
    async with connect(port) as first, connect(port) as second:
        for ssh in (first, first, second):
            await subsystem(ssh)
        with pytest.raises(asyncssh.ChannelOpenError):
            await subsystem(second)
        async with connect(port) as third, connect(port, "bob", password="qwerty") as other:
            for ssh in (third, other, other):
                await subsystem(ssh)
        first.abort()
        await eventually(lambda: len(site.clients) == 1)
        await subsystem(second)


async def test_a_low_limit_on_open_files_is_none_on_channels(store, ssh):
    store.options = store.options.model_copy(update={"open_files_per_user": 1})
    for name in "abc":
        assert await (await ssh.start_sftp_client()).listdir(".") == [], name


async def test_open_files_are_counted_for_each_logon_and_then_for_the_store(few, sftp, port):
    files = [await sftp.open(name, "w") for name in "abc"]
    with refused(asyncssh.FX_FAILURE):
        await sftp.open("a")
    async with connect(port) as ssh:
        second = await ssh.start_sftp_client()
        await second.open("d", "w")
        await second.open("a")
        with refused(asyncssh.FX_FAILURE):
            await second.open("a")
        await files[1].close()
        await second.open("a")


async def test_past_the_soft_limit_each_channel_is_sure_of_one_open_directory(few, ssh):
    async def opened(channel, times):
        return [(await exchange(*channel, b"\x0bASKS" + string(b".")))[0] for _ in range(times)]

    first, second = await subsystem(ssh), await subsystem(ssh)
    assert await opened(first, 4) == [0x66, 0x66, 0x66, 0x65]
    assert await opened(second, 2) == [0x66, 0x65]
    for handle in range(2):
        await exchange(*first, b"\x04ASKS" + string(handle.to_bytes(4)))
    assert await opened(second, 2) == [0x66, 0x65]


async def test_many_channels_get_small_windows_and_still_work(port, alice):
    data = bytes(range(256)) * 2000
    async with AsyncExitStack() as stack:
        connections = [await stack.enter_async_context(connect(port)) for _ in range(2)]
        clients = [await ssh.start_sftp_client() for ssh in connections * 9]
        assert [client.limits.max_read_len for client in clients[15:17]] == [2**18, 2**16]
        async with clients[-1].open("f", "w+b") as file:
            await file.write(data)
            assert await file.read(len(data), 0) == data


@pytest.mark.parametrize("packet_size", [1024, 32768])
async def test_a_read_that_is_longer_than_advised_is_still_whole(ssh, alice, packet_size):
    """Some clients take a short reply for the end of the file."""
    await alice.write_file("/alice/f", data := random.Random(1).randbytes(600_000))
    channel = await subsystem(ssh, max_pktsize=packet_size)
    handle = (await exchange(*channel, b"\x03ASKS" + string(b"f") + b"\0\0\0\x01" + bytes(4)))[5:]
    for start, length in [(1, 300_000), (5, 2**32 - 1), (599_999, 2**20)]:
        reply = await exchange(*channel, b"\x05ASKS" + handle + struct.pack(">QI", start, length))
        assert reply == b"\x67ASKS" + string(data[start : start + length])


async def test_a_long_read_that_fails_is_not_taken_for_a_short_file(sftp, alice, monkeypatch):
    async def read(self, offset, count):
        if offset:
            raise errors.DeviceError("The disk has gone.")
        return bytes(count)

    await alice.write_file("/alice/f", bytes(600_000))
    monkeypatch.setattr(Handle, "read", read)
    with pytest.raises(asyncssh.SFTPError):
        await (await sftp.open("f", "rb", block_size=None)).read()


async def test_keys_can_be_changed_in_mid_transfer(port, alice):
    data = bytes(range(256)) * 4000
    async with connect(port, rekey_bytes=200_000) as ssh:
        sftp = await ssh.start_sftp_client()
        async with sftp.open("f", "w+b") as file:
            await file.write(data)
            assert await file.read(len(data), 0) == data


async def test_a_stranger_cannot_have_the_server_make_an_rsa_key_each_time(port):
    with pytest.raises(asyncssh.KeyExchangeFailed):
        await connect(port, kex_algs=["rsa2048-sha256"])


async def test_a_client_that_waits_for_the_server_to_speak_first_is_offered_every_key(port):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(b"SSH-2.0-shy\r\n")
    await reader.readline()
    offer = await reader.readexactly(int.from_bytes(await reader.readexactly(4)))
    assert string(b"ssh-ed25519,ecdsa-sha2-nistp256,rsa-sha2-512,rsa-sha2-256") in offer
    writer.close()
