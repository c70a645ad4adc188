"""Literal packets, for what the drafts and OpenSSH's PROTOCOL say and no client here shows."""

import struct

import pytest

from backends import Attributes
from backends.errors import Damaged
from backends.namespace.listing import Listing
from protocols.sftp.ssh import SshService
from tests.conftest import eventually
from tests.protocols.sftp.conftest import exchange, stored, string, subsystem

OK = b"\x65ASKS\0\0\0\0"
FIRST = string(bytes(4))
CREATE = b"\x03ASKS" + string(b"f") + b"\0\0\0\x1a\0\0\0\0"


def write(offset, data):
    return b"\x06ASKS" + FIRST + offset.to_bytes(8) + string(data)


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        (b"\x10ASKS" + string(b"."), b"\x68ASKS\0\0\0\x01" + string(b"/alice")),
        (b"\x11ASKS" + string(b"."), b"\x69ASKS"),
        (b"\x12ASKS" + string(b"f") + string(b"new"), OK),
        (b"\x12ASKS" + string(b"f") + string(b"g") + b"\0\0\0\x04", b"\x65ASKS\0\0\0\x0b"),
        (b"\x12ASKS" + string(b"f") + string(b"g") + b"\0\0\0\x01", OK),
        (
            b"\xc8ASKS" + string(b"expand-path@openssh.com") + string(b"~bob/x"),
            b"\x68ASKS\0\0\0\x01" + string(b"/bob/x"),
        ),
    ],
    ids=["realpath", "stat", "rename", "native rename", "overwriting rename", "expand-path"],
)
async def test_version_6_with_and_without_last_fields(ssh, alice, request_, reply):
    for name in "fg":
        await alice.write_file(f"/alice/{name}", b"x")
    assert (await exchange(*await subsystem(ssh, 6), request_)).startswith(reply)


async def test_the_right_to_append_does_not_move_a_write(ssh, alice):
    """Windows asks for GENERIC_WRITE, which holds both rights and several that are not to data."""
    await alice.write_file("/alice/f", b"old")
    channel = await subsystem(ssh, 6)
    await exchange(*channel, b"\x03ASKS" + string(b"f") + struct.pack(">IIIB", 0x120116, 2, 0, 1))
    for request in (write(0, b"O"), b"\x04ASKS" + FIRST):
        assert (await exchange(*channel, request)).startswith(OK)
    assert await stored(alice) == {"f": b"Old"}


@pytest.mark.parametrize(("quota", "kept"), [(None, True), (300_000, False)])
async def test_a_write_longer_than_we_ask_for_is_whole_or_refused(ssh, store, alice, quota, kept):
    await store.accounts.update("alice", quota=quota)
    channel, data = await subsystem(ssh), bytes(range(251)) * 4000
    await exchange(*channel, CREATE)
    for request in (write(5, data) + bytes(300_000), b"\x04ASKS" + FIRST):
        assert (await exchange(*channel, request)).startswith(OK) == kept
    assert await stored(alice) == ({"f": bytes(5) + data} if kept else {})


@pytest.mark.parametrize("leaving", ["channel", "connection"])
async def test_a_close_counts_though_the_client_does_not_wait_for_it(ssh, site, alice, leaving):
    writer, _ = await subsystem(ssh)
    data = bytes(range(256)) * 100
    writes = [write(n * len(data), data) for n in range(40)]
    state = site.services[SshService]._account_states[alice.account.id]
    async with state.open_files.open_lock:  # A slow disk.
        writer.write(b"".join(map(string, [CREATE, *writes, b"\x04ASKS" + FIRST])))
        await subsystem(ssh)
        if leaving == "channel":
            writer.close()
            await writer.wait_closed()
        ssh.abort()
        await eventually(ssh.is_closed)
    await eventually(lambda: not site.clients)
    assert await stored(alice) == {"f": data * 40}


async def test_a_listing_that_fails_never_comes_to_an_end(ssh, alice, monkeypatch):
    for name in "abc":
        await alice.write_file(f"/alice/{name}", b"")
    channel = await subsystem(ssh)
    await exchange(*channel, b"\x0bASKS" + string(b"."))

    def damaged(*_):
        raise Damaged("A page is bad.")

    monkeypatch.setattr(Listing, "_batch", damaged)
    for _ in range(2):
        assert (await exchange(*channel, b"\x0cASKS" + FIRST)).startswith(b"\x65ASKS\0\0\0\x04")


async def test_an_open_directory_is_listed_though_it_is_renamed(ssh, alice):
    await alice.mkdir("/alice/d")
    await alice.write_file("/alice/d/f", b"")
    channel = await subsystem(ssh)
    await exchange(*channel, b"\x0bASKS" + string(b"d"))
    await alice.rename("/alice/d", "/alice/e")
    reply = await exchange(*channel, b"\x0cASKS" + FIRST)
    assert reply.startswith(b"\x68ASKS\0\0\0\x01" + string(b"f"))


async def test_adding_a_file_dates_its_directory(sftp, alice):
    await alice.mkdir("/alice/d", Attributes(modified=0))
    await (await sftp.open("d/f", "w")).close()
    assert (await sftp.stat("d")).mtime > 10**9


@pytest.mark.parametrize("sent", [-14_182_940, 2**32 - 14_182_940, 2**64 - 14_182_940])
async def test_scp_takes_a_date_before_1970_however_it_is_spelled(ssh, alice, sent):
    lines = b"T%d 0 0 0\nC0644 1 f\nx\0" % sent
    assert (await ssh.run("scp -pt .", input=lines, encoding=None)).stdout == bytes(4)
    assert (await alice.stat("/alice/f")).header.modified == -14_182_940 * 10**9


async def test_scp_does_not_follow_links_round_a_circle(ssh, alice):
    await alice.mkdir("/alice/d")
    for name in "ab":
        await alice.symlink(f"/alice/d/{name}", ".")
    done = await ssh.run("scp -rf d", input=bytes(9), encoding=None)
    assert (done.stdout.count(b"D0700"), done.stdout.count(b"circle"), done.exit_status) == (
        1,
        2,
        1,
    )
