"""What is asked through the control socket has the same result as it does directly."""

import asyncio
import dataclasses
import enum
import inspect
import random
import socket
import stat

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import backends
from backends import Access, Attributes, Flag, Grant, IfExists, Order, Privilege, Ref, Right, errors
from backends.model import Header, Kind
from gateway import Gateway, GatewayError
from gateway.administer import administer
from gateway.config import load
from gateway.control import codec, proxies
from gateway.control.administration import Administration, TraceFilter
from protocols.trace import TraceEvent
from tests.conftest import eventually
from tests.gateway.running import CONFIG


@pytest.fixture
async def admin(either_way):
    async with administer(load(either_way)) as admin:
        yield admin
        assert (await admin.check()).problems == []


@pytest.fixture
async def gateway(config_file):
    async with Gateway(config_file) as gateway:
        yield gateway


async def test_attributes_keep_their_types(admin):
    access = Access(world=Right.READ, groups=(Grant(-1, Right.DENY | Right.MODIFY),))
    attributes = Attributes(access=access, flags=Flag.ARCHIVE, modified=-1, properties={"é": "\n"})
    written = await admin.session.write_file("/alice/é", b"\0\xff", IfExists.ERROR, attributes)
    entry = await admin.session.stat(Ref("/ALICE/É", version=1))
    assert entry == written
    assert entry.header.flags is Flag.ARCHIVE and entry.header.access == access
    assert (entry.header.modified, entry.header.properties) == (-1, {"é": "\n"})
    assert entry.header.owner == admin.accounts.token_of("alice")
    assert await admin.session.read_file(entry.ref) == b"\0\xff"
    assert (await admin.usage("alice")).blocks == 1


async def test_errors_keep_their_types_and_fields(admin):
    with pytest.raises(errors.DirectoryNotFound) as missing:
        await admin.session.stat("/alice/no/such")
    assert missing.value.path == "/alice/no"
    await admin.session.symlink("/alice/far", "B:far", external=True)
    with pytest.raises(errors.Redirected) as redirected:
        await admin.session.open("/alice/far")
    assert redirected.value.target.startswith("B:far")


async def test_writers_and_readers_stream(admin):
    data = random.Random(1).randbytes(2 * codec.BUFFER + 7)
    async with await admin.session.create("/alice/big") as writer:
        await writer.write(memoryview(data)[:100])
        await writer.write(bytearray(data[100:]) + b"\xff")
        assert writer.size == len(data) + 1
        await writer.set_bits(len(data) * 8 + 3)
    assert writer.closed and writer.entry.header.bits == writer.bits == len(data) * 8 + 3
    async with await admin.session.open("/alice/big") as reader:
        assert b"".join([chunk async for chunk in reader.chunks()]) == data + b"\xe0"
        assert (
            b"".join([chunk async for chunk in reader.chunks(5, 2**20 + 1)])
            == data[5:][: 2**20 + 1]
        )
        assert [chunk async for chunk in reader.chunks(reader.size)] == []
    with pytest.raises(errors.BadValue, match="closed"):
        await reader.read()
    assert (await admin.status()).open_files == 0


async def test_a_failed_write_leaves_the_old_content(admin):
    await admin.session.write_file("/alice/a", b"old")
    await admin.accounts.update("alice", quota=1024)
    with pytest.raises(errors.QuotaExceeded):
        async with await admin.session.create("/alice/a") as writer:
            await writer.write(bytes(4096))
    assert writer.closed and await admin.session.read_file("/alice/a") == b"old"


async def test_calls_in_flight_share_commits_and_long_listings_are_whole(admin):
    names, before = [f"{n:04}" for n in range(1100)], (await admin.status()).commits
    await asyncio.gather(*(admin.session.write_file(f"/alice/{name}", b"x") for name in names))
    assert (await admin.status()).commits - before < len(names) / 4
    assert [entry.name async for entry in admin.session.list("/alice")] == names
    listing = admin.session.list("/alice", Order.NEWEST_FIRST, versions=True)
    assert sorted([entry.name async for entry in listing]) == names


async def test_patience_waits_for_a_commands_writer(gateway):
    async with administer(gateway.config) as admin:
        writer = await admin.session.create("/alice/a")
        with pytest.raises(errors.InUse):
            await admin.session.create("/alice/a")
        patient = gateway.store.administrator()
        patient.patience = 60
        second = asyncio.create_task(patient.write_file("/alice/a", b"second"))
        await writer.close()
        assert (await second).header.size == 6


async def test_accounts(admin):
    staff = await admin.accounts.add_group("staff")
    bob = await admin.accounts.add("bob", groups=(staff.id,), privileges=Privilege.ADMIN)
    assert admin.accounts.get("BOB") == bob and bob.privileges is Privilege.ADMIN
    assert [account.name for account in admin.accounts] == ["alice", "bob"]
    assert admin.accounts.name_of(staff.id) == "staff"
    with pytest.raises(errors.AlreadyExists):
        await admin.accounts.add("Bob")


async def test_a_name_in_every_world(admin):
    assert await admin.names(await admin.session.write_file("/alice/notes.txt", b"")) == {
        "filestore-1977": "ALICE.NOTES:TXT",
        "filestore-1983": "ALICE:NOTES.TXT",
        "filestore-1988": "alice:notes.txt",
        "smfs": "NOTES TXT",
        "nfile": "/alice/notes.txt",
    }


async def test_what_a_command_leaves_open_is_undone(gateway):
    async with administer(gateway.config) as admin:
        await (await admin.session.create("/alice/a")).write(b"half")
        await admin.start_tracing(TraceFilter())
    assert gateway.store.open_files == 0 and not gateway.site.tracer.watchers
    with pytest.raises(errors.NotFound):
        await gateway.store.administrator().stat("/alice/a")


async def test_a_gateway_that_stops_fails_the_calls_in_flight(gateway):
    async with administer(gateway.config) as admin:
        await admin.start_tracing(TraceFilter())
        waiting = asyncio.create_task(admin.traced())
        await gateway.stop()
        for call in (waiting, admin.status()):
            with pytest.raises(GatewayError, match="gateway stopped"):
                await call


async def test_a_slow_tracer_costs_bounded_memory(gateway):
    async with administer(gateway.config) as admin:
        await admin.start_tracing(TraceFilter(("nfile",), ("::1",)))
        (watcher,) = gateway.site.tracer.watchers
        watcher(TraceEvent(0, "smfs", 1, "[::1]:5", "request", "other protocol", b""))
        watcher(TraceEvent(0, "nfile", 1, "[::2]:5", "request", "other client", b""))
        event = TraceEvent(0.5, "nfile", 1, "[::1]:5", "request", "wanted", b"\1")
        for _ in range(5000):
            watcher(event)
        assert await admin.traced() == ([event] * 4096, 904)


async def test_nonsense_drops_only_its_own_connection(gateway):
    reader, writer = await asyncio.open_unix_connection(gateway.config.control)
    writer.write(b"GET / HTTP/1.0\r\n\r\n")
    assert await reader.read() == b""
    writer.close()
    async with administer(gateway.config) as admin:
        with pytest.raises(GatewayError, match="cannot frobnicate"):
            await admin.session._call("frobnicate")
        assert (await admin.status()).running


async def test_the_socket_is_private_at_any_length_of_path_and_is_removed(tmp_path):
    directory = tmp_path / ("d" * 200)
    directory.mkdir()
    (path := directory / f"{'f' * 120}.yaml").write_text(CONFIG)
    async with Gateway(path) as gateway, administer(load(path)) as admin:
        assert stat.S_IMODE(gateway.config.control.stat().st_mode) == 0o600
        assert (await admin.status()).running
    assert {each.suffix for each in directory.iterdir()} == {".yaml", ".img"}


async def test_a_dead_gateways_socket_is_replaced_but_no_other_file(config_file, monkeypatch):
    monkeypatch.chdir(config_file.parent)
    control = config_file.with_suffix(".sock")
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(control.name)
    async with administer(load(config_file)) as admin:
        assert not (await admin.status()).running
    async with Gateway(config_file), administer(load(config_file)) as admin:
        assert (await admin.status()).running
    control.write_text("precious")
    with pytest.raises(GatewayError, match="set `control:`"):
        await Gateway(config_file).start()
    assert control.read_text() == "precious"


async def test_commands_with_no_gateway_take_turns(config_file):
    config, holding = load(config_file), []

    async def command(name):
        async with administer(config) as admin:
            holding.append(name)
            await admin.session.write_file(f"/alice/{name}", b"")
            return [entry.name async for entry in admin.session.list("/alice")]

    first = asyncio.create_task(command("a"))
    await eventually(lambda: holding)
    assert (await command("b"), await first) == (["a", "b"], ["a"])


def test_every_public_type_of_the_store_can_cross():
    kinds = [getattr(backends, name) for name in backends.__all__]
    plain = [k for k in kinds if dataclasses.is_dataclass(k) or isinstance(k, enum.EnumType)]
    assert {kind.__name__ for kind in plain} <= codec._MODULE_OF.keys()


@pytest.mark.parametrize(
    ("proxy", "real"),
    [
        (proxies.RemoteAdministration, Administration),
        (proxies.RemoteAccounts, backends.Accounts),
        (proxies.RemoteOpening, backends.Writer),
        (proxies.RemoteSession, backends.Session),
        (proxies.RemoteSnapshots, backends.Snapshots),
    ],
)
def test_a_proxy_forwards_only_declared_coroutines(proxy, real):
    declared = {name for name, each in vars(proxy).items() if type(each) is proxies.Forwarded}
    coroutines = {name for name, _ in inspect.getmembers(real, inspect.iscoroutinefunction)}
    assert declared and declared <= coroutines and not hasattr(proxy, "__getattr__")
    if issubclass(proxy, real):  # One that it inherited would run with no store behind it.
        assert declared == {name for name in coroutines if not name.startswith("_")}


def use_backend(config_file, backend):
    document = yaml.safe_load(CONFIG)
    document["store"]["backend"] = backend
    config_file.write_text(yaml.safe_dump(document))


@pytest.mark.parametrize("reloads", [0, 2])
async def test_nothing_goes_into_a_store_that_is_no_longer_the_configured_one(
    gateway, config_file, fsgate, tmp_path, reloads
):
    (only_copy := tmp_path / "only").write_text("copy")
    use_backend(config_file, {"type": "image", "path": "new.img"})
    for _ in range(reloads):
        await gateway.reload()
    refusal = (await fsgate("mv", only_copy, "store:/alice/", status=1)).stderr
    assert "new.img; restart the gateway" in refusal and only_copy.exists()
    listing = await fsgate("ls", "store:/alice")
    assert "new.img; restart the gateway" in listing.stderr and "only" not in listing.stdout


async def test_the_same_store_may_be_described_otherwise(gateway, config_file, fsgate, tmp_path):
    (tmp_path / "link").symlink_to(gateway.config.store.backend.path)
    members = [{"type": "image", "path": name, "size": "1GiB"} for name in ("link", "more.img")]
    use_backend(config_file, {"type": "mirror", "devices": members})
    assert (await fsgate("mkdir", "store:/alice/d")).stderr == ""


_ACCESS = st.sampled_from([Access(), Access(world=Right.READ)])
_PROPERTIES = st.sampled_from([{}, {"a": "b"}])
_ALIKE = st.lists(
    st.builds(Attributes, access=st.none() | _ACCESS, properties=st.none() | _PROPERTIES)
    | st.builds(
        Header,
        st.integers(0, 1),
        st.sampled_from(Kind),
        st.just(1),
        _ACCESS,
        properties=_PROPERTIES,
    )
)
_SCALARS = st.none() | st.booleans() | st.integers() | st.text() | st.binary()
_VALUES = st.recursive(
    _SCALARS | st.builds(Ref, st.text()) | _ALIKE,
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text(), inner),
)


@given(_VALUES, st.integers(0), st.integers(0, 127))
def test_fuzz_messages_survive_and_damaged_ones_are_refused(value, at, octet):
    head, *blobs = codec.encode(value)
    text, raw = bytearray(head[16:]), b"".join(blobs)
    assert codec.decode(text, raw) == value
    text[at % len(text)] = octet
    try:
        codec.decode(text, raw)
    except ValueError as error:
        assert str(error)
