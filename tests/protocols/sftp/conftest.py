import asyncio
import contextlib
import os
import shutil
import struct

import asyncssh
import pytest

from backends import Kind
from protocols.sftp.connection import Connection
from protocols.sftp.server import Sftp


def connect(port, username="alice", **options):
    """An asyncssh connection that uses nothing of the user's own: no keys, agent or config."""
    plain = {"password": "shrdlu", "client_keys": None, "known_hosts": None}
    return asyncssh.connect("127.0.0.1", port, username=username, config=None, **plain | options)


@contextlib.contextmanager
def refused(code):
    with pytest.raises(asyncssh.SFTPError) as caught:
        yield caught
    assert caught.value.code == code, caught.value.reason


def string(data):
    return struct.pack(">I", len(data)) + data


async def subsystem(ssh, version=3, **options):
    """A channel that has agreed on a version."""
    writer, reader, _ = await ssh.open_session(subsystem="sftp", encoding=None, **options)
    number = version.to_bytes(4)
    assert (await exchange(writer, reader, b"\x01" + number))[:5] == b"\x02" + number
    return writer, reader


async def exchange(writer, reader, packet):
    writer.write(string(packet))
    return await reader.readexactly(int.from_bytes(await reader.readexactly(4)))


def needs(*programs):
    missing = [program for program in programs if not shutil.which(program)]
    return pytest.mark.skipif(bool(missing), reason=f"{' and '.join(missing)}: not installed")


exact = pytest.mark.parametrize("case", ["exact"])
either_case = pytest.mark.parametrize("case", ["exact", "ignored"])


@pytest.fixture
def case():
    return "ignored"


@pytest.fixture
async def port(listen, case):
    return await listen(Sftp, case=case)


@pytest.fixture
async def outside(store, port, tmp_path):
    """Run a program in `tmp_path`, which is its home too. Gives (status, output).

    There `config` is for ssh and `rclone.conf` for rclone. Both call the server `gate`, and they
    and curl trust its Ed25519 key alone.
    """
    key = asyncssh.generate_private_key("ssh-ed25519")
    key.write_private_key(tmp_path / "key")
    (tmp_path / "key").chmod(0o600)
    await store.accounts.update("alice", public_keys=(key.export_public_key().decode(),))
    host_key = asyncssh.import_private_key(await store.setting("sftp.host-key"))
    (known := tmp_path / ".ssh/known_hosts").parent.mkdir()
    known.write_bytes(b"[127.0.0.1]:%d %s" % (port, host_key.export_public_key()))
    (tmp_path / "config").write_text(
        f"Host gate\nHostName 127.0.0.1\nPort {port}\nUser alice\nBatchMode yes\n"
        f"IdentityFile {tmp_path}/key\nIdentitiesOnly yes\nIdentityAgent none\n"
        f"UserKnownHostsFile {known}\nGlobalKnownHostsFile none\n"
        "StrictHostKeyChecking yes\n"
    )
    (tmp_path / "rclone.conf").write_text(
        f"[gate]\ntype = sftp\nhost = 127.0.0.1\nport = {port}\nuser = alice\n"
        f"key_file = {tmp_path}/key\nknown_hosts_file = {known}\n"
    )
    environment = {"PATH": os.environ["PATH"], "HOME": str(tmp_path), "LC_ALL": "C.UTF-8"}

    async def outside(*command, script=""):
        pipe, merged = asyncio.subprocess.PIPE, asyncio.subprocess.STDOUT
        process = await asyncio.create_subprocess_exec(
            *command, cwd=tmp_path, env=environment, stdin=pipe, stdout=pipe, stderr=merged
        )
        output, _ = await process.communicate(script.encode())
        return process.returncode, output.decode()

    return outside


async def stored(session, directory="/alice"):
    """What the store holds beneath a directory: each file's content, by its relative path."""
    found = {}
    async for entry in session.list(directory):
        if entry.header.kind is Kind.DIRECTORY:
            inside = await stored(session, entry.path)
            found |= {f"{entry.name}/{name}": data for name, data in inside.items()}
        elif entry.header.kind is Kind.FILE:
            found[entry.name] = await session.read_file(entry.path)
    return found


@pytest.fixture
def served(monkeypatch):
    """The server's end of each connection."""
    ends, made = [], Connection.connection_made
    monkeypatch.setattr(
        Connection, "connection_made", lambda self, conn: (ends.append(conn), made(self, conn))
    )
    return ends


@pytest.fixture
async def ssh(port):
    async with connect(port) as ssh:
        yield ssh


@pytest.fixture
async def sftp(ssh):
    """A client of version 6, which has a status code for each error."""
    return await ssh.start_sftp_client(sftp_version=6)


@pytest.fixture
def alice(store):
    return store.session(store.accounts.get("alice"))
