"""A real `fsgate serve`, as an operator runs it."""

import os
import random
import re
import resource
import signal
import socket
import stat
import urllib.request
from contextlib import chdir
from functools import partial

import pytest

from gateway.config import first_run, load
from protocols.edinburgh.client import Client1983
from protocols.edinburgh.errors import FilestoreError
from protocols.nfile.client import NfileClient, NfileError
from protocols.smfs.client import SmfsClient, SmfsError
from tests.conftest import eventually
from tests.gateway.running import (
    CHAOSNET,
    CONFIG,
    ON_CHAOSNET,
    PROTOCOLS,
    get,
    logged_on,
    put,
    run_fsgate,
)

SIZES = (0, 1, 511, 512, 513, 30_000, 1_000_000)


def suits(protocol, size):
    """Chaosnet's packets are small, so it is spared the largest file."""
    return protocol not in ON_CHAOSNET or size < SIZES[-1]


async def test_all_49_pairs_agree_before_and_after_kill_9(config_file, start_server, fsgate):
    config_file.write_text(CONFIG + CHAOSNET)
    front_ends = [*PROTOCOLS, *ON_CHAOSNET]
    files = {
        protocol: {
            f"W{number}S{size}": random.Random(f"{protocol}{size}").randbytes(size)
            for size in SIZES
            if suits(protocol, size)
        }
        for number, protocol in enumerate(front_ends)
    }

    async def read_everything(server):
        for reader in front_ends:
            async with logged_on(server, reader) as client:
                for writer, written in files.items():
                    for name, data in written.items():
                        if suits(reader, len(data)):
                            assert await get(client, name) == data, (writer, reader, len(data))

    server = start_server()
    for writer, written in files.items():
        async with logged_on(server, writer) as client:
            for name, data in written.items():
                await put(client, name, data)
    await read_everything(server)
    async with logged_on(server, "filestore-1983") as client:
        await client.writesq(await client.openw("W0S513"), bytes(512))
        await put(client, "LAST", b"acknowledged")
        files["filestore-1983"]["LAST"] = b"acknowledged"
        server.process.kill()
        server.process.wait()
    server = start_server()
    await read_everything(server)
    assert "The store is clean: 48 files" in (await fsgate("check")).stdout
    assert server.events("front end failed") == []


async def test_a_quota_stops_each_protocol_with_its_own_code(config_file, start_server, fsgate):
    config_file.write_text(CONFIG.replace("shrdlu", "shrdlu, quota: 10KiB"))
    server, refusals = start_server(), {}
    for number, protocol in enumerate(PROTOCOLS):
        async with logged_on(server, protocol) as client:
            await put(client, f"F{number}", b"old")
            with pytest.raises((FilestoreError, NfileError, SmfsError)) as refusal:
                await put(client, f"F{number}", bytes(20_000))
            refusals[protocol] = refusal.value.code
            if isinstance(refusal.value, FilestoreError):
                await client.delete(f"F{number}")  # The transient, which has filled the quota.
            assert await get(client, f"F{number}") == b"old"
    assert refusals == dict(zip(PROTOCOLS, [0x0E, 0x0E, 0x0E, 30, "NMR"], strict=True))
    await fsgate("check")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
async def test_a_signal_stops_it_cleanly(config_file, start_server, number):
    server = start_server()
    async with logged_on(server, "filestore-1983") as client:
        await client.openw("A")
        server.process.send_signal(number)
        assert server.process.wait() == 0
    assert server.events("stopped") and not config_file.with_suffix(".sock").exists()


async def test_sighup_reloads_unless_the_file_is_bad(config_file, start_server):
    server = start_server()
    async with logged_on(server, "nfile") as client:
        config_file.write_text(CONFIG + "usres: {}\n")
        server.process.send_signal(signal.SIGHUP)
        assert "fsgate.yaml:13: usres" in server.wait_for("the old configuration stays")["cause"]
        config_file.write_text(CONFIG.replace("users:", "users:\n  bob: {password: new}"))
        server.process.send_signal(signal.SIGHUP)
        server.wait_for("reloaded")
        await put(client, "A", b"never dropped")
    async with await NfileClient.connect(*server.address("nfile"), "bob", "new") as bob:
        assert await bob.home_directory("bob") == "/bob/"


def test_a_port_or_store_in_use_and_bad_yaml_get_a_sentence(config_file, start_server, tmp_path):
    port = start_server().address("nfile").port
    others = {
        "same.yaml": CONFIG,
        "port.yaml": CONFIG.replace("store.img", "b.img").replace("e, tcp: 0", f"e, tcp: {port}"),
        "bad.yaml": CONFIG.replace("password", "pasword"),
    }
    results = []
    for name, text in others.items():
        (tmp_path / name).write_text(text)
        result = run_fsgate(tmp_path, "serve", "--log-level", "error", FSGATE_CONFIG=name)
        results.append((result.returncode, result.stderr))
    assert results == [
        (1, f"fsgate: {tmp_path}/store.img is in use by another process; stop that first.\n"),
        (
            1,
            f"fsgate: nfile cannot listen on 127.0.0.1:{port}: it is already in use;"
            " stop what is using it, or choose another.\n",
        ),
        (
            2,
            "fsgate: bad.yaml:6: users.alice.pasword: there is no such key;"
            " did you mean `password`?\n",
        ),
    ]


def test_descriptors_bound_the_connections_and_systemd_is_told(config_file, start_server, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, chdir(tmp_path):
        systemd.bind("notify")
        systemd.settimeout(120)
        few = partial(resource.setrlimit, resource.RLIMIT_NOFILE, (100, 200))
        server = start_server(env={"NOTIFY_SOCKET": "notify"}, preexec_fn=few)
        assert systemd.recv(100) == b"READY=1"
    (warning,) = server.events("too few file descriptors for limits.connections; raise `ulimit -n`")
    assert warning["connections"] == 200 - 64


async def test_with_no_file_it_writes_one_and_says_how_to_connect(start_server, tmp_path):
    # The same command, but for the ports, which a test may not choose.
    (tmp_path / "sitecustomize.py").write_text(
        "from gateway.config import first_run\n"
        "first_run._PORTS = dict.fromkeys(first_run._PORTS, 0)"
    )
    server = start_server(env={"PYTHONPATH": str(tmp_path)})
    await eventually(lambda: "Ready" in server.output or server.process.poll())
    password = re.search(r"  password +(\w{16}) ", server.output)[1]
    assert stat.S_IMODE((tmp_path / "fsgate.yaml").stat().st_mode) == 0o600
    config = load(tmp_path / "fsgate.yaml")
    on_tcp = [listener for listener in config.listeners if listener.transport.tcp]
    assert [listener.kind.protocol for listener in on_tcp] == [*PROTOCOLS, "sftp"]
    assert config.chaosnet.udp.loopback and f"udp:{config.chaosnet.udp}" in server.output
    for scheme in ON_CHAOSNET:
        hint = re.search(rf"fsgate (ls {re.escape(scheme)}:\S+)", server.output)[1]
        assert run_fsgate(tmp_path, *hint.split(), FSGATE_PASSWORD=password).returncode == 0
    for listener in on_tcp:
        assert listener.transport.tcp.loopback and str(listener.transport.tcp) in server.output
    async with await NfileClient.connect(*server.address("nfile"), "alice", password) as nfile:
        await nfile.write_file("/ucsb/hello", b"for SMFS")
    async with await SmfsClient.connect(*server.address("smfs")) as smfs:
        assert await get(smfs, "HELLO") == b"for SMFS"
    async with await Client1983.connect(*server.address("filestore-1983")) as filestore:
        assert await filestore.logon("ALICE", config.users["alice"].filestore_password) == 1
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{config.web.tcp}/health") as health:
        assert health.status == 200


def test_the_first_file_avoids_a_port_that_is_taken(tmp_path, monkeypatch):
    with (
        socket.create_server(("127.0.0.1", 0)) as holder,
        socket.socket(type=socket.SOCK_DGRAM) as emulator,
    ):
        emulator.bind(("127.0.0.1", 0))
        port, udp = holder.getsockname()[1], emulator.getsockname()[1]
        monkeypatch.setattr(
            first_run, "_PORTS", dict.fromkeys(first_run._PORTS, port) | {"chaosnet": udp}
        )
        first_run.write_first_config(tmp_path / "f.yaml")
    config = load(tmp_path / "f.yaml")
    on_tcp = filter(None, (listener.transport.tcp for listener in config.listeners))
    assert port not in [address.port for address in on_tcp]
    assert config.chaosnet.udp.port != udp


def test_a_serial_line_under_the_servers_own_event_loop(config_file, start_server):
    far, near = os.openpty()
    with open(far, "r+b", buffering=0) as line, open(near):
        serial = f"{{device: {os.ttyname(near)}, stop_bits: 2}}"
        config_file.write_text(f"{CONFIG}  - {{protocol: filestore-1977, serial: {serial}}}")
        server = start_server()
        server.wait_for("serving")
        line.write(b"LOGON,ALICE,SHRDLU\r\n")
        assert line.readline() == b"1\n"
        server.process.terminate()
        assert server.process.wait() == 0


def test_a_signal_ends_a_start_that_is_taking_long(config_file, start_server, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import asyncio, structlog, protocols.smfs.server as smfs\n"
        "async def start(self):\n"
        "    structlog.get_logger().info('stuck')\n"
        "    await asyncio.Event().wait()\n"
        "smfs.Smfs.start = start\n"
    )
    server = start_server(env={"PYTHONPATH": str(tmp_path)})
    server.wait_for("stuck")
    server.process.terminate()
    assert server.process.wait() == 0 and server.events("stopped")
