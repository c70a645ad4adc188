"""The cipher and the packets that are made here, rather than by asyncssh."""

import asyncio
import random

import asyncssh
import pytest
from asyncssh.crypto import ChachaCipher

from protocols.sftp.transport.chacha import FastChacha
from tests.conftest import eventually
from tests.protocols.sftp.conftest import exchange, needs, stored, string, subsystem

CHACHA = "chacha20-poly1305@openssh.com"
DATA = random.Random(1).randbytes(700_001)
openssh = needs("sftp", "ssh")


def test_the_cipher_agrees_with_asyncsshs_whatever_came_before():
    chance = random.Random(2)
    theirs = ChachaCipher(chance.randbytes(64))
    ours = FastChacha(theirs)
    for size in [*range(130), 32768, 5, 70_000, 0]:
        header, data, nonce = size.to_bytes(4), chance.randbytes(size), chance.randbytes(8)
        packet, tag = theirs.encrypt_and_sign(header, data, nonce)
        assert ours.encrypt_and_sign(header, data, nonce) == (packet, tag)
        assert ours.decrypt_header(packet[:4], nonce) == header
        assert ours.verify_and_decrypt(packet[:4], packet[4:], nonce, tag) == data


def test_the_cipher_notices_any_flipped_bit():
    cipher, nonce = FastChacha(ChachaCipher(bytes(range(64)))), (7).to_bytes(8)
    whole = b"".join([nonce, *cipher.encrypt_and_sign(b"\0\0\0\x08", b"12345678", nonce)])
    for bit in range(8 * len(whole)):
        bad = (int.from_bytes(whole) ^ 1 << bit).to_bytes(len(whole))
        assert cipher.verify_and_decrypt(bad[8:12], bad[12:20], bad[:8], bad[20:]) is None
    assert cipher.verify_and_decrypt(whole[8:12], whole[12:20], nonce, whole[20:]) == b"12345678"


async def test_no_cipher_that_needs_ignore_messages_is_offered(port):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(b"SSH-2.0-shy\r\n")
    await reader.readline()
    offer = await reader.readexactly(int.from_bytes(await reader.readexactly(4)))
    writer.close()
    assert CHACHA.encode() in offer
    assert b"cbc" not in offer
    assert b"arcfour" not in offer


@openssh
@pytest.mark.parametrize(
    ("cipher", "mac"),
    [
        (CHACHA, "hmac-sha2-256"),
        ("aes256-gcm@openssh.com", "hmac-sha2-256"),
        ("aes128-ctr", "hmac-sha2-256"),
        ("aes128-ctr", "hmac-sha2-512-etm@openssh.com"),
    ],
)
@pytest.mark.parametrize("who", ["client", "server"])
async def test_openssh_moves_files_while_keys_change(
    served, outside, alice, tmp_path, monkeypatch, cipher, mac, who
):
    """The small sizes take every length of padding."""
    files = {str(size): DATA[:size] for size in [*range(17), len(DATA)]}
    for name in "sent", "back":
        (tmp_path / name).mkdir()
    for name, data in files.items():
        (tmp_path / "sent" / name).write_bytes(data)
    options = ["-v", "-Fconfig", "-b-", f"-c{cipher}", f"-oMACs={mac}"]
    if who == "client":
        options.append("-oRekeyLimit=100K")
    else:
        monkeypatch.setattr("protocols.sftp.ssh._REKEY_BYTES", 100_000)
    status, output = await outside("sftp", *options, "gate", script="put sent/*\nget * back")
    assert status == 0, output
    assert output.count("SSH2_MSG_NEWKEYS received") > 2
    assert await stored(alice) == files
    assert {path.name: path.read_bytes() for path in (tmp_path / "back").iterdir()} == files
    if cipher == CHACHA:
        for encryption in served[0]._send_encryption, served[0]._recv_encryption:
            assert isinstance(encryption._cipher, FastChacha)


@openssh
async def test_an_upload_with_a_tampered_packet_fails_and_leaves_the_old_content(
    outside, port, site, alice, tmp_path
):
    async def carry(reader, writer, flip=-1):
        try:
            while data := bytearray(await reader.read(65536)):
                if 0 <= flip < len(data):
                    data[flip] ^= 1
                flip -= len(data)
                writer.write(data)
        finally:
            writer.close()

    async def relay(reader, writer):
        answers, requests = await asyncio.open_connection("127.0.0.1", port)
        both = carry(reader, requests, flip=300_000), carry(answers, writer)
        await asyncio.gather(*both, return_exceptions=True)

    await alice.write_file("/alice/f", b"old")
    (tmp_path / "f").write_bytes(DATA)
    async with await asyncio.start_server(relay, "127.0.0.1", 0) as server:
        via = f"-P{server.sockets[0].getsockname()[1]}", f"-oHostKeyAlias=[127.0.0.1]:{port}"
        options = "-Fconfig", "-b-", f"-c{CHACHA}", *via
        status, output = await outside("sftp", *options, "gate", script="put f")
    assert status != 0
    assert "put f" in output
    await eventually(lambda: not site.clients)
    assert await stored(alice) == {"f": b"old"}


@pytest.mark.parametrize(("window", "packet_size"), [(1000, 1024), (50_001, 1025), (2**21, 2**17)])
async def test_replies_keep_within_the_clients_window_and_packets(
    ssh, alice, monkeypatch, window, packet_size
):
    await alice.write_file("/alice/f", DATA)
    sizes, accept = [], asyncssh.SSHClientChannel._accept_data
    monkeypatch.setattr(
        asyncssh.SSHClientChannel,
        "_accept_data",
        lambda self, data: (sizes.append(len(data)), accept(self, data)),
    )
    channel = await subsystem(ssh, window=window, max_pktsize=packet_size)
    handle = (await exchange(*channel, b"\x03ASKS" + string(b"f") + b"\0\0\0\x01" + bytes(4)))[5:]
    reply = await exchange(*channel, b"\x05ASKS" + handle + bytes(8) + (200_000).to_bytes(4))
    assert reply == b"\x67ASKS" + string(DATA[:200_000])
    assert max(sizes) == min(window, packet_size)


async def test_a_write_that_comes_a_byte_at_a_time_is_whole(ssh, alice):
    channel = writer, reader = await subsystem(ssh)
    handle = (await exchange(*channel, b"\x03ASKS" + string(b"f") + b"\0\0\0\x0a" + bytes(4)))[5:]
    for byte in string(b"\x06ASKS" + handle + bytes(8) + string(DATA[:300])):
        writer.write(bytes([byte]))
    await reader.readexactly(int.from_bytes(await reader.readexactly(4)))
    await exchange(*channel, b"\x04ASKS" + handle)
    assert await stored(alice) == {"f": DATA[:300]}
