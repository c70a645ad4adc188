"""The `Gateway`: starting, reloading, limits and stopping."""

import asyncio
import socket

import pytest
from structlog.testing import capture_logs

from backends.errors import StoreLocked
from gateway import ConfigError, Gateway, GatewayError
from gateway.status import OpenFile, Traffic
from protocols.stream import Stream
from protocols.transports.tcp import TcpAddress
from tests.conftest import eventually
from tests.gateway.running import get, in_memory, logged_on, put

FILESTORE = {"protocol": "filestore-1983", "tcp": 0}
NFILE = {"protocol": "nfile", "tcp": 0}


@pytest.fixture
def taken_port():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        yield holder.getsockname()[1]


async def test_status_shows_clients_and_counts_those_who_have_gone():
    async with Gateway(in_memory(listeners=[FILESTORE, NFILE])) as gateway:
        async with logged_on(gateway, "filestore-1983") as client:
            await client.openw("A")
            status = await gateway.status()
            sent, received = client.stream.sent, client.stream.received
        (seen,) = status.clients
        assert (seen.users, seen.open) == (("alice",), (OpenFile("/alice/A", writing=True),))
        assert [listener.clients for listener in status.listeners] == [1, 0]
        await eventually(lambda: not gateway.listeners[0].clients)
        traffic = (await gateway.status()).traffic
    assert traffic == status.traffic
    assert traffic == {"filestore-1983": Traffic(1, 0, 2, sent, received), "nfile": Traffic()}


async def test_the_connection_limit_covers_every_listener():
    config = in_memory(listeners=[FILESTORE, NFILE], limits={"connections": 1})
    async with Gateway(config) as gateway:
        async with logged_on(gateway, "filestore-1983") as first:
            reader, writer = await asyncio.open_connection(*gateway.address("nfile"))
            assert await reader.read() == b""
            writer.close()
            await put(first, "A", b"served")
        await eventually(lambda: not gateway.listeners[0].clients)
        async with logged_on(gateway, "nfile") as second:
            assert await get(second, "A") == b"served"
        assert (await gateway.status()).traffic["nfile"].refused == 1


async def test_at_the_limit_the_longest_idle_of_those_not_logged_on_gives_way():
    limits = {"connections": 3, "logon_timeout": "10ms"}
    async with (
        Gateway(in_memory(listeners=[FILESTORE, NFILE], limits=limits)) as gateway,
        logged_on(gateway, "nfile") as named,
    ):
        oldest = await Stream.connect(*gateway.address("nfile"))
        await eventually(lambda: len(gateway.site.clients) == 2)
        younger = await Stream.connect(*gateway.address("filestore-1983"))
        await asyncio.sleep(0.05)
        assert len(gateway.site.clients) == 3
        async with logged_on(gateway, "filestore-1983") as newcomer:
            await put(newcomer, "A", b"served")
        with pytest.raises(ConnectionResetError):
            await oldest.read_some()
        younger.write(b"G0\n")
        assert await younger.read_some() and await get(named, "A") == b"served"
        younger.abort()


async def test_a_failed_reload_ends_no_logon_of_a_user_that_it_left_out(taken_port):
    async with Gateway(in_memory(listeners=[NFILE])) as gateway, logged_on(gateway, "nfile") as al:
        with pytest.raises(GatewayError):
            await gateway.reload(in_memory(listeners=[NFILE], users={}, web={"tcp": taken_port}))
        await put(al, "A", b"still here")
        await gateway.reload(in_memory(listeners=[NFILE], users={}))
        await eventually(lambda: not gateway.site.clients)


async def test_cleartext_beyond_loopback_is_warned_of(monkeypatch):
    assert [TcpAddress(host, 1).loopback for host in ("127.0.0.2", "::1", "localhost")] == [
        True
    ] * 3
    assert [TcpAddress(host, 1).loopback for host in ("0.0.0.0", "::", "museum")] == [False] * 3
    config = in_memory(listeners=[NFILE, {"protocol": "sftp", "tcp": 0}])
    with capture_logs() as events:
        async with Gateway(config):
            monkeypatch.setattr(TcpAddress, "loopback", False)
        async with Gateway(config):
            pass
    assert [event["protocol"] for event in events if "cleartext" in event["event"]] == ["nfile"]


@pytest.mark.parametrize("last", ["listeners", "web"])
async def test_a_start_that_fails_leaves_nothing_open(config_file, taken_port, last):
    good, tasks = config_file.read_text(), asyncio.all_tasks()
    more = {"listeners": "  - {protocol: nfile, tcp: %d}", "web": "web: {tcp: %d}"}
    config_file.write_text(good + more[last] % taken_port)
    with pytest.raises(GatewayError, match=f"127.0.0.1:{taken_port}: it is already in use; stop"):
        await Gateway(config_file).start()
    assert asyncio.all_tasks() == tasks
    config_file.write_text(good)
    async with Gateway(config_file) as gateway:
        assert gateway.running


async def test_one_store_has_one_gateway(config_file):
    other = config_file.with_name("other.yaml")
    other.write_text(config_file.read_text())
    async with Gateway(config_file):
        with pytest.raises(GatewayError, match="already in use by a running gateway"):
            await Gateway(config_file).start()
        with pytest.raises(StoreLocked):
            await Gateway(other).start()
        assert config_file.with_suffix(".sock").is_socket()


async def test_a_front_ends_objection_has_its_line(config_file):
    config_file.write_text(config_file.read_text().replace("user: alice", "user: nobody"))
    with pytest.raises(ConfigError, match=r"fsgate.yaml:11: listeners\[3\]: .*nobody"):
        await Gateway(config_file).start()


async def test_stopping_cuts_clients_off_and_keeps_the_old_content(config_file):
    tasks = asyncio.all_tasks()
    async with Gateway(config_file) as gateway, logged_on(gateway, "filestore-1983") as client:
        await put(client, "A", b"old")
        await client.writesq(await client.openw("A"), bytes(512))
        await gateway.stop()
        assert asyncio.all_tasks() == tasks
        with pytest.raises((ConnectionError, EOFError)):
            await client.datime()
    async with gateway, logged_on(gateway, "nfile") as client:
        assert await get(client, "A") == b"old"
        assert (await gateway.store.check()).problems == []


async def test_a_reload_drops_only_the_clients_of_a_listener_that_has_gone():
    going, coming = ({"protocol": f"filestore-{year}", "tcp": 0} for year in (1977, 1988))
    async with (
        Gateway(in_memory(listeners=[FILESTORE, NFILE, going])) as gateway,
        logged_on(gateway, "filestore-1983") as changed,
        logged_on(gateway, "nfile") as unchanged,
        logged_on(gateway, "filestore-1977") as dropped,
    ):
        address = gateway.address("filestore-1983")
        listeners = [coming, NFILE, FILESTORE | {"period_limits": True}]
        await gateway.reload(in_memory(listeners=listeners, limits={"line": 99}, web={"tcp": 0}))
        await put(changed, "A", b"still here")
        async with logged_on(gateway, "filestore-1988") as new:
            assert await get(unchanged, "A") == await get(new, "A") == b"still here"
        with pytest.raises((ConnectionError, EOFError)):
            await dropped.datime()
        assert gateway.address("filestore-1983") == address and gateway.address("web").port
        assert gateway.listeners[2].front_end.options.period_limits
        assert gateway.site.limits.line == 99


@pytest.mark.parametrize("fault", ["port", "web", "yaml", "front end"])
async def test_a_bad_reload_changes_nothing(taken_port, fault):
    bad = in_memory(listeners=[NFILE], limits={"line": 99}, users={"alice": {"quota": 0}})
    bad |= {
        "port": {"listeners": [NFILE, NFILE | {"tcp": taken_port}]},
        "web": {"web": {"tcp": taken_port}},
        "yaml": {"nonsense": 1},
        "front end": {"listeners": [{"protocol": "smfs", "tcp": 0, "user": "nobody"}]},
    }[fault]
    async with (
        Gateway(in_memory(listeners=[FILESTORE], web={"tcp": 0})) as gateway,
        logged_on(gateway, "filestore-1983") as old,
    ):
        before = (await gateway.status()).listeners
        with pytest.raises(GatewayError):
            await gateway.reload(bad)
        assert (await gateway.status()).listeners == before and gateway.address("web")
        assert gateway.site.limits.line == 1024
        await put(old, "A", b"no quota")
        async with logged_on(gateway, "filestore-1983") as new:
            assert await get(new, "A") == b"no quota"


async def test_only_a_good_reload_changes_the_accounts(taken_port):
    users = {
        "alice": {"filestore_password": "", "directory_password": ""},
        "ucsb": {"password": "open"},
        "carol": {"quota": 0, "privileges": ["admin"]},
    }
    async with Gateway(in_memory(users={"alice": {"password": "shrdlu"}, "ucsb": {}})) as gateway:
        accounts = gateway.store.accounts
        await accounts.add("carol", password="sesame", quota=4096)
        before = list(accounts)
        with pytest.raises(GatewayError, match="already in use"):
            await gateway.reload(in_memory(users=users, web={"tcp": taken_port}))
        assert list(accounts) == before
        await gateway.reload(in_memory(users=users))
        assert (await gateway.store.logon("ucsb", "open")).account.name == "ucsb"
        assert (await gateway.store.logon("alice", "any", filestore=True)).account.name == "alice"
        assert accounts.get("carol").quota == 0


async def test_a_reload_may_give_a_port_to_another_protocol():
    async with Gateway(in_memory(listeners=[FILESTORE])) as gateway:
        address = gateway.address("filestore-1983")
        await gateway.reload(in_memory(listeners=[NFILE | {"tcp": address.port}]))
        async with logged_on(gateway, "nfile") as client:
            assert await client.home_directory("alice") == "/alice/"
        assert gateway.address("nfile") == address


async def test_a_reload_says_what_needs_a_restart():
    async with Gateway(config := in_memory()) as gateway:
        config["store"]["sync"] = "1s"
        with capture_logs() as events:
            await gateway.reload(config)
        assert "only on a restart" in events[0]["event"]
        assert gateway.store.options.sync == "always"
