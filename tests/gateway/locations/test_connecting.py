"""Reaching a server: the password prompt, and the options of an SMFS URL."""

import asyncio
import os
import sys
import tempfile
import termios
from contextlib import ExitStack
from pathlib import Path

import pytest

from gateway import Gateway
from tests.conftest import eventually
from tests.gateway.shell import USERS, configured
from tests.protocols.transports.ncpd import Daemon

MEMORY = "{type: memory, size: 64MiB}"


async def test_a_password_is_asked_for_once_and_never_shown(shell, homes, admin):
    await admin.write_file("/alice/file", b"data")
    home = homes["nfile"].replace(":shrdlu", "")
    keyboard, terminal = os.openpty()
    environment = {name: text for name, text in os.environ.items() if name != "FSGATE_PASSWORD"}
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "gateway.cli", "copy", "--report", "-"),
        *(f"{home}/file", f"{home}/spare"),
        stdin=terminal,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
        env=environment,
        start_new_session=True,
    )
    try:
        async with asyncio.timeout(60):
            await process.stderr.readuntil(b"Password for alice at 127.0.0.1:")
            await eventually(lambda: not termios.tcgetattr(terminal)[3] & termios.ECHO)
            os.write(keyboard, b"shrdlu\n")
            output = b"".join(await process.communicate())
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
        os.close(keyboard)
        os.close(terminal)
    assert b"shrdlu" not in output
    assert await admin.read_file("/alice/spare") == b"data"


async def test_with_no_terminal_a_password_is_not_waited_for(shell, homes):
    result = await shell("ls", homes["nfile"].replace(":shrdlu", ""), status=2)
    assert "$FSGATE_PASSWORD" in result.stderr


@pytest.mark.parametrize("form", ["padded", "packed"])
async def test_a_file_that_ends_mid_octet_reaches_smfs(tmp_path, form):
    listener = f'{{protocol: smfs, tcp: "127.0.0.1:0", user: bob, input: {form}}}'
    shell = configured(tmp_path / "gateway", MEMORY, f"{USERS}listeners: [{listener}]")
    async with Gateway(shell.config) as gateway:
        admin, address = gateway.store.administrator(), gateway.listeners[0].transport.address
        for name in ("ONE", "TWO"):
            await admin.write_file(f"/alice/{name}", b"\x12\x34\x56\x78\x90")
            await shell("set", "--length", "36bits", f"store:/alice/{name}")
        await shell("copy", "-r", "store:/alice", f"smfs://{address}/?input={form}")
        for name in ("ONE", "TWO"):
            assert (await admin.stat(f"/bob/{name}")).header.bits == 36
            assert await admin.read_file(f"/bob/{name}") == b"\x12\x34\x56\x78\x90"


async def test_smfs_is_reached_through_an_ncp_daemon(tmp_path):
    with tempfile.TemporaryDirectory() as short, ExitStack() as daemons:
        network = {}
        for host in (2, 3):
            daemons.callback(Daemon(Path(short, f"ncp{host}"), host, network).stop)
        listener = f"{{protocol: smfs, ncp: {network[3].path}, user: bob}}"
        shell = configured(tmp_path / "gateway", MEMORY, f"{USERS}listeners: [{listener}]")
        async with Gateway(shell.config) as gateway:
            await eventually(lambda: network[3].listening)
            (tmp_path / "notes").write_bytes(b"from host 2")
            await shell("copy", tmp_path / "notes", url := f"smfs://3/NOTES?ncp={network[2].path}")
            assert await gateway.store.administrator().read_file("/bob/NOTES") == b"from host 2"
            assert (await shell("cat", url)).stdout == "from host 2"
