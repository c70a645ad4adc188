"""Logging on, what a connection may not do, and literal packets."""

import asyncio
import subprocess
import sys
from contextlib import suppress

import asyncssh
import pytest
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from protocols.sftp.connection import _parse_command
from protocols.sftp.describe import describe
from protocols.sftp.server import Sftp
from protocols.site import Limits
from tests.conftest import eventually
from tests.protocols.sftp.conftest import connect, exchange, string, subsystem


async def test_passwords_and_keys(port, store):
    key, stranger = (asyncssh.generate_private_key("ssh-ed25519") for _ in range(2))
    keys = ("not a key", key.export_public_key().decode())
    await store.accounts.update("alice", public_keys=keys)
    async with connect(port, "ALICE", password=None, client_keys=[stranger, key]) as ssh:
        assert await (await ssh.start_sftp_client()).realpath(".") == "/alice"

    async def require_refused(*name, **options):
        with pytest.raises(asyncssh.PermissionDenied):
            await connect(port, *name, **options)

    await require_refused(password="SHRDLU")
    await require_refused("nobody")
    await require_refused("bob", password=None, client_keys=[key])
    await store.accounts.update("alice", enabled=False)
    await require_refused(client_keys=[key])


async def test_the_host_key_is_kept_in_the_store(listen, site):
    keys = []
    for _ in range(2):
        async with connect(await listen(Sftp)) as ssh:
            keys.append(ssh.get_server_host_key().public_data)
        await site.stop()
    assert keys[0] == keys[1]


async def test_nothing_is_forwarded(ssh, port, tmp_path):
    for opening in (
        ssh.open_connection("127.0.0.1", port),
        ssh.open_unix_connection(str(tmp_path / "socket")),
        ssh.open_session(subsystem="other"),
        ssh.open_session("scp -t a; true"),
    ):
        with pytest.raises(asyncssh.ChannelOpenError):
            await opening
    for listening in (
        ssh.start_server(None, "127.0.0.1", 0),
        ssh.start_unix_server(None, str(tmp_path / "socket")),
    ):
        with pytest.raises(asyncssh.ChannelListenError):
            await listening


async def test_the_trace_masks_a_name_that_is_no_accounts(port, site):
    events = []
    with site.tracer.watch(events.append), pytest.raises(asyncssh.PermissionDenied):
        await connect(port, username="alice shrdlu")
    assert events[0].text == 'USERAUTH "***" password ****'


async def test_a_transcript_and_its_trace(port, site, alice):
    """The packets are those of draft-ietf-secsh-filexfer-02, sections 6 and 7."""
    ok, handle = bytes(12), b"\0\0\0\x04\0\0\0\0"
    transcript = [
        (b"\x03\0\0\0\x01\0\0\0\x01f\0\0\0\x1b\0\0\0\0", b"\x66\0\0\0\x01" + handle),
        (b"\x06\0\0\0\x02" + handle + bytes(8) + b"\0\0\0\x02hi", b"\x65\0\0\0\x02" + ok),
        (b"\x06\0\0\0\x03" + handle + bytes(8) + b"\0\0\0\0padding", b"\x65\0\0\0\x03" + ok),
        (b"\x05\0\0\0\x04" + handle + bytes(8) + b"\xff" * 4, b"\x67\0\0\0\x04\0\0\0\x02hi"),
        (b"\x04\0\0\0\x05" + handle, b"\x65\0\0\0\x05" + ok),
        (b"\x0b\0\0\0\x06\0\0\0\x01g", b"\x65\0\0\0\x06\0\0\0\x02"),
        (b"\x11\0\0\0\x07\0\0\0\x09cut", b"\x65\0\0\0\x07\0\0\0\x05"),
        (b"\xc8\0\0\0\x08" + string(b"ranges@asyncssh.com"), b"\x65\0\0\0\x08\0\0\0\x08"),
    ]
    events = []
    with site.tracer.watch(events.append):
        async with connect(port) as ssh:
            channel = await subsystem(ssh)
            for request, reply in transcript:
                assert (await exchange(*channel, request))[: len(reply)] == reply
    assert await alice.read_file("/alice/f") == b"hi"
    assert [event.text for event in events[:8]] == [
        'USERAUTH "alice" password ****',
        "USERAUTH accepted",
        "INIT version=3",
        "VERSION version=3",
        'OPEN #1 "f" flags=0x1b',
        "HANDLE #1 handle=00000000",
        "WRITE #2 handle=00000000 offset=0 length=2",
        "STATUS #2 OK",
    ]
    assert "shrdlu" not in repr(events)


@pytest.mark.parametrize("ending", ["abort", "close", "eof", "garbage", "cut", "stall", "shutdown"])
async def test_an_unfinished_upload_leaves_the_old_content(ssh, site, store, alice, ending):
    await alice.write_file("/alice/f", b"old")
    writer, reader = await subsystem(ssh)
    handle = (await exchange(writer, reader, b"\x03\0\0\0\x01\0\0\0\x01f\0\0\0\x1a\0\0\0\0"))[5:]
    site.limits = Limits(request_timeout=0.05 if ending == "stall" else 60)
    await exchange(writer, reader, b"\x06\0\0\0\x02" + handle + bytes(8) + string(b"new"))
    assert store.open_files == 1
    serving = [t for t in asyncio.all_tasks() if t.get_coro().__qualname__ == "FrontEnd.attend"]
    {
        "abort": ssh.abort,
        "close": writer.close,
        "eof": writer.write_eof,
        "garbage": lambda: writer.write(b"\xff" * 4),
        "cut": lambda: writer.write(string(b"\x06\0\0\0\x03" + handle + bytes(8) + b"\0\0\0\x09x")),
        "stall": lambda: writer.write(b"\0\0"),
        "shutdown": serving[0].cancel,
    }[ending]()
    await eventually(lambda: not store.open_files)
    assert await alice.read_file("/alice/f") == b"old"


@pytest.mark.parametrize("rest", [b"ne", b"new and more\n", b"new\1the disk failed\n"])
async def test_an_unfinished_scp_leaves_the_old_content(ssh, store, alice, rest):
    await alice.write_file("/alice/f", b"old")
    done = await ssh.run("scp -t .", input=b"C0644 3 f\n" + rest, encoding=None)
    assert done.stdout.startswith(b"\0\0")
    await eventually(lambda: not store.open_files)
    assert await alice.read_file("/alice/f") == b"old"


@pytest.mark.parametrize("line", [b"C0644 1 ../f\n", b"D0755 0 ..\n", b"E\n", b"C0644 x f\n"])
async def test_a_bad_scp_line_is_refused(ssh, line):
    done = await ssh.run("scp -rt .", input=line, encoding=None)
    assert (done.stdout[:7], done.exit_status) == (b"\0\1scp: ", 1)


@pytest.mark.parametrize("window", [2**16, 2**31], ids=["channel", "socket"])
async def test_a_client_that_never_reads_is_held_back_then_dropped(ssh, site, store, alice, window):
    async with await alice.create("/alice/big") as sparse:
        await sparse.truncate(2**18)
    writer, reader = await subsystem(ssh, window=window)
    handle = (await exchange(writer, reader, b"\x03\0\0\0\x01\0\0\0\x03big\0\0\0\x01\0\0\0\0"))[5:]
    (client,) = site.clients.values()
    site.limits = Limits(transfer_timeout=0.1)
    client.stream.patience = 0.1
    if window == 2**31:
        ssh._transport.pause_reading()
    writer.write(string(b"\x05\0\0\0\x02" + handle + bytes(8) + b"\0\x04\0\0") * 4096)
    await eventually(lambda: not store.open_files)
    assert client.requests < 200
    ssh.abort()


async def test_silence_and_endless_packets_before_logon_are_cut_off(port, site):
    for limits, sent in [(Limits(logon_timeout=0.05), b""), (Limits(), b"\x7f" * 2**20)]:
        site.limits = limits
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        assert await reader.readline() == b"SSH-2.0-fsgate\r\n"
        writer.write(b"SSH-2.0-test\r\n" + sent)
        await eventually(lambda: not site.clients)
        writer.transport.abort()


async def test_input_before_logon_is_bounded_even_if_it_is_answered(port, site):
    """asyncssh takes one logon request at a time, and keeps all that wait."""
    request = string(b"alice") + string(b"ssh-connection") + string(b"none") + bytes(1000)
    clients = []

    class Impatient(asyncssh.SSHClient):
        def connection_made(self, conn):
            self.ssh = conn

        async def password_auth_requested(self):
            clients.extend(site.clients.values())
            self.ssh._transport.pause_reading()
            while site.clients and clients[0].stream.received < 2**21:
                for _ in range(20):
                    self.ssh.send_packet(50, request)
                await asyncio.sleep(0)
            self.ssh.abort()

    options = {"password": None, "client_factory": Impatient, "preferred_auth": "password"}
    with suppress(asyncssh.Error, OSError):  # It depends on which end hangs up first.
        await connect(port, **options)
    assert 2**16 < clients[0].stream.received < 2**21


def test_checking_the_configuration_does_not_import_asyncssh():
    code = "import sys, protocols.sftp.server; sys.exit('asyncssh' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@given(st.sampled_from([*range(22), *range(101, 106), 200]), st.binary(), st.integers(3, 6))
def test_fuzz_describe(kind, body, version):
    assert describe(bytes([kind]) + body, version)


@given(st.text("-dfprtv a~/'\\\"\0"))
def test_fuzz_scp_command(arguments):
    command = _parse_command(f"scp {arguments}")
    assert command is None or (command.paths and len(command.flags & {"t", "f"}) == 1)


PATHS = [b"", b"f", b"d", b"d/f", b"/", b"..", b"/bob/f", b"\xff", b"\0", b"\0\0\0\0"]
EXTENSIONS = [b"posix-rename@openssh.com", b"fsync@openssh.com", b"fstatvfs@openssh.com"]
NUMBERS = [0, 1, 2, 4, 8, 0x1B, 0x0F, 0o777, 2**31, 2**32 - 1]
fields = st.one_of(
    st.sampled_from(PATHS + EXTENSIONS).map(string),
    st.sampled_from(NUMBERS).map(lambda number: number.to_bytes(4)),
    st.binary(max_size=9),
)


@given(st.lists(st.tuples(st.sampled_from([*range(3, 22), 200]), st.lists(fields, max_size=6))))
async def test_fuzz_requests(ssh, requests):
    """Each gets an answer that owns up to no fault of ours, unless it is a malformed write."""
    writer, reader = await subsystem(ssh)
    await exchange(writer, reader, b"\x03\0\0\0\0\0\0\0\x01f\0\0\0\x1b\0\0\0\0")
    for kind, parts in requests:
        try:
            reply = await exchange(writer, reader, bytes([kind]) + b"ASKS" + b"".join(parts))
        except asyncio.IncompleteReadError:
            assert kind == 6
            break
        assert reply[1:5] == b"ASKS"
        assert b"Uncaught" not in reply
        assert b"server failed" not in reply
    writer.close()
    await writer.wait_closed()


SCP_LINES = [
    b"C0644 1 f\n",
    b"C0000 0 \xff\n",
    b"D0755 0 d\n",
    b"E\n",
    b"T1 0 9999999999 0\n",
    b"\0",
]


@given(
    st.sampled_from(["scp -rt .", "scp -dt f", "scp -prf . 'd/*' f"]),
    st.lists(st.sampled_from(SCP_LINES) | st.binary(max_size=4)),
)
async def test_fuzz_scp(ssh, store, command, parts):
    with capture_logs() as logged:
        writer, _, _ = await ssh.open_session(command, encoding=None)
        with suppress(BrokenPipeError):  # The server may have refused already.
            writer.write(b"".join(parts))
            writer.write_eof()
        await writer.wait_closed()
        await eventually(lambda: not store.open_files)
    assert [event for event in logged if event["log_level"] == "error"] == []
