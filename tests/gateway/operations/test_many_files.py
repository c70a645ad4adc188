"""One file into a full directory, and many files at once."""

import asyncio
import socket
from contextlib import asynccontextmanager, contextmanager
from datetime import UTC

import pytest

from backends import Access, Attributes, IfExists, Right
from gateway import Gateway
from gateway.locations.errors import LocationError
from gateway.locations.model import Item
from gateway.locations.servers.edinburgh import Filestore, Filestore1988
from gateway.locations.url import parse_url
from protocols.edinburgh.client import Client1983, FilestoreError
from tests.gateway.samples import names_in, read_tree, write_tree
from tests.gateway.shell import USERS, configured

FILESTORES = ["filestore-1977", "filestore-1983", "filestore-1988"]
WIDE = ["nfile", "lmfs", "filestore-1988"]
FILES = {f"d{n % 3}/f{n}": b"%d," % n * (n * 7 % 400) for n in range(90)}


@contextmanager
def watching(gateway, watcher):
    with gateway.site.tracer.watch(lambda e: e.direction == "request" and watcher(e)):
        yield


async def held(admin, directory):
    """The files in each directory of a directory, transients and all."""
    return {
        f"{inner}/{name}": await admin.read_file(f"{directory}/{inner}/{name}")
        for inner in await names_in(admin, directory)
        for name in await names_in(admin, f"{directory}/{inner}")
    }


def copied(report):
    """The files of which it says so."""
    done = (
        each for each in report["files"] if (each["kind"], each["status"]) == ("file", "copied")
    )
    return {name: FILES[name] for name in ("/".join(e["source"].split("/")[-2:]) for e in done)}


@pytest.mark.parametrize("world", [*FILESTORES, "smfs", "nfile", "lmfs", "qfile"])
async def test_a_new_file_takes_no_more_requests_in_a_full_directory(
    gateway, shell, homes, admin, tmp_path, world
):
    async def requests_for(name):
        requests = []
        with watching(gateway, requests.append):
            await shell("copy", write_tree(tmp_path, {name: b"data"}) / name, homes[world])
        assert await admin.read_file(f"/alice/{name}") == b"data"
        return len(requests)

    few = await requests_for("FIRST")
    await admin.write_files([(f"/alice/F{n}", b"", None) for n in range(60)])
    assert await requests_for("LATER") == few


@pytest.mark.parametrize("world", FILESTORES)
@pytest.mark.parametrize("rights", [Right.READ | Right.MODIFY, Right.MODIFY, Right.NONE])
async def test_a_file_in_the_way_is_kept_even_if_unreadable(
    shell, homes, admin, tmp_path, world, rights
):
    await shell("permit", "store:/bob", "world=read,append,modify")
    await admin.write_file("/bob/HIS", b"his", attributes=Attributes(access=Access(world=rights)))
    source = write_tree(tmp_path, {"HIS": b"hers"}) / "HIS"
    await shell("copy", source, homes[world].removesuffix("alice") + "bob", status=1)
    assert len(await admin.versions("/bob/HIS")) == 1
    assert await admin.read_file("/bob/HIS") == b"his"


@pytest.mark.parametrize("directory", ["", "/sub"])
async def test_1988_does_not_write_through_a_link_to_nothing(
    shell, homes, admin, tmp_path, directory
):
    await admin.mkdir("/alice/sub")
    await admin.symlink(f"/alice{directory}/link", "/alice/nothing")
    before = await names_in(admin, "/alice"), await names_in(admin, "/alice/sub")
    source = write_tree(tmp_path, {"link": b"data"}) / "link"
    await shell("copy", source, homes["filestore-1988"] + directory, status=1)
    assert (await names_in(admin, "/alice"), await names_in(admin, "/alice/sub")) == before


@pytest.mark.parametrize("world", FILESTORES)
async def test_an_unknown_owner_is_no_directory(shell, homes, tmp_path, world):
    source = write_tree(tmp_path, {"A": b"data"}) / "A"
    result = await shell("copy", source, homes[world].removesuffix("alice") + "zed/A", status=1)
    assert "is not a directory" in result.stderr


@pytest.mark.parametrize("world", WIDE)
async def test_a_tree_goes_there_and_along_and_back(shell, homes, admin, tmp_path, world):
    await shell("copy", "-r", write_tree(tmp_path / "in", FILES), f"{homes[world]}/a")
    await shell("copy", "-r", f"{homes[world]}/a", f"{homes[world]}/b")
    await shell("copy", "-r", f"{homes[world]}/b", tmp_path / "out")
    assert await held(admin, "/alice/b") == read_tree(tmp_path / "out") == FILES


@pytest.mark.parametrize("source", ["store", *WIDE])
@pytest.mark.parametrize("world", ["store", *WIDE])
async def test_a_full_quota_leaves_just_what_is_reported(
    shell, homes, admin, tmp_path, source, world
):
    await shell("copy", "-r", write_tree(tmp_path / "in", FILES), "store:/alice/a")
    carol = homes[world].replace("alice:shrdlu", "carol:xyzzy").replace("/alice", "/carol")
    report = await shell.report("copy", "-r", f"{homes[source]}/a", f"{carol}/a", status=1)
    assert await held(admin, "/carol/a") == copied(report) != FILES


@pytest.mark.parametrize("world", ["store", *WIDE])
async def test_a_refusal_in_the_middle_fails_that_file_alone(shell, homes, admin, tmp_path, world):
    for directory in "/alice/a", "/alice/a/d1":
        await admin.mkdir(directory)
    async with await admin.create("/alice/a/d1/f40") as writer:
        source = write_tree(tmp_path / "in", FILES)
        report = await shell.report("copy", "-r", source, f"{homes[world]}/a", status=1)
        await writer.abort()
    others = {name: data for name, data in FILES.items() if name != "d1/f40"}
    assert await held(admin, "/alice/a") == copied(report) == others


@pytest.mark.parametrize("world", WIDE)
@pytest.mark.parametrize("after", [60, 150, 300])
async def test_lost_connections_leave_no_file_wrongly_reported(
    gateway, shell, homes, admin, tmp_path, world, after
):
    requests, source = [], write_tree(tmp_path / "in", FILES)

    def cut_off(request):
        requests.append(request)
        for client in gateway.site.clients.values() if len(requests) == after else ():
            asyncio.get_running_loop().call_soon(client.stream.reset)

    with watching(gateway, cut_off):
        report = await shell.report("copy", "-r", source, f"{homes[world]}/a", status=1)
    for name, data in copied(report).items():
        assert await admin.read_file(f"/alice/a/{name}") == data
    await shell("copy", "-r", source, f"{homes[world]}/a")
    assert await held(admin, "/alice/a") == FILES


@pytest.mark.parametrize(
    "listener",
    [
        "protocol: filestore-1988",
        "protocol: nfile, data_connections: 1",
        "protocol: nfile, data_ports: {port}-{port}",
    ],
)
async def test_a_narrow_server_takes_a_whole_tree(tmp_path, listener):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        listener = listener.format(port=probe.getsockname()[1])
    rest = f'limits: {{connections: 1}}\nlisteners: [{{{listener}, tcp: "127.0.0.1:0"}}]'
    shell = configured(tmp_path / "gateway", "{type: memory, size: 64MiB}", USERS + rest)
    async with Gateway(shell.config) as gateway:
        (listener,) = gateway.listeners
        home = f"{listener.protocol}://alice:shrdlu@{listener.transport.address}/alice"
        await shell("copy", "-r", write_tree(tmp_path / "in", FILES), f"{home}/a")
        assert await held(gateway.store.administrator(), "/alice/a") == FILES


@asynccontextmanager
async def with_few_files(tmp_path, protocol, limit):
    """A shell, alice's home, and an administrator, where the store has this limit."""
    rest = f'listeners: [{{protocol: {protocol}, tcp: "127.0.0.1:0"}}]'
    backend = f"{{type: memory, size: 64MiB}}\n  {limit}"
    shell = configured(tmp_path / "gateway", backend, USERS + rest)
    async with Gateway(shell.config) as gateway:
        address = gateway.listeners[0].transport.address
        yield shell, f"{protocol}://alice:shrdlu@{address}/alice", gateway.store.administrator()


@pytest.mark.parametrize("protocol", ["nfile", "filestore-1988"])
@pytest.mark.parametrize("limit", ["open_files: 8", "open_files: 2", "open_files_per_user: 1"])
async def test_a_server_with_few_open_files_takes_and_gives_a_whole_tree(tmp_path, protocol, limit):
    async with with_few_files(tmp_path, protocol, limit) as (shell, home, admin):
        source = write_tree(tmp_path / "in", files := dict(list(FILES.items())[:30]))
        assert copied(await shell.report("copy", "-r", source, f"{home}/a")) == files
        await shell("copy", "-r", source, f"{home}/a")
        await shell("copy", "-r", f"{home}/a", f"{home}/b")
        await shell("copy", "-r", "store:/alice/b", f"{home}/c")
        await shell("copy", "-r", f"{home}/c", "store:/alice/d")
        await shell("mv", f"{home}/d", tmp_path / "out")
        assert await held(admin, "/alice/b") == read_tree(tmp_path / "out") == files
        for name in files:
            assert len(await admin.versions(f"/alice/b/{name}")) == 1
            assert len(await admin.versions(f"/alice/c/{name}")) == 1


@pytest.mark.parametrize("protocol", ["nfile", "filestore-1988"])
async def test_a_server_with_no_open_file_to_spare_fails_each(tmp_path, monkeypatch, protocol):
    monkeypatch.setattr("gateway.operations.task_pool._PAUSES", (0.01,))
    async with with_few_files(tmp_path, protocol, "open_files: 1") as (shell, home, admin):
        async with await admin.create("/alice/held"):
            source = write_tree(tmp_path / "in", FILES)
            report = await shell.report("copy", "-r", source, f"{home}/a", status=1)
        assert await held(admin, "/alice/a") == copied(report) == {}


async def test_a_file_waits_for_one_that_is_open_for_a_moment(tmp_path, monkeypatch):
    async with with_few_files(tmp_path, "filestore-1988", "open_files: 1") as (shell, home, admin):
        await admin.write_file("/alice/f", b"data")
        writer, loop = await admin.create("/alice/held"), asyncio.get_running_loop()

        def pauses():
            asyncio.run_coroutine_threadsafe(writer.abort(), loop).result()
            yield 0

        monkeypatch.setattr("gateway.operations.task_pool._PAUSES", pauses())
        await shell("mv", f"{home}/f", tmp_path / "out")
        assert (tmp_path / "out").read_bytes() == b"data"
        assert await names_in(admin, "/alice") == []


async def test_a_file_that_cannot_be_opened_for_a_moment_is_not_taken_to_be_absent(
    tmp_path, monkeypatch
):
    async def content():
        yield b"new"

    async with with_few_files(tmp_path, "filestore-1988", "open_files: 1") as (_, home, admin):
        await admin.write_file("/alice/f", b"old")
        writer, openr = await admin.create("/alice/held"), Client1983.openr

        async def and_then_room(client, name):
            try:
                return await openr(client, name)
            finally:
                await writer.abort()

        monkeypatch.setattr(Client1983, "openr", and_then_room)
        location = Filestore1988(parse_url(home)[0], UTC)
        with pytest.raises(FilestoreError, match="Too many"):
            await location.write(Item(("alice", "f")), content(), IfExists.ERROR)
        await location.close()
        assert await admin.read_file("/alice/f") == b"old"


@asynccontextmanager
async def disturbed(home, admin, monkeypatch, times):
    """A location, where a file arrives after the first line of so many listings."""
    finfo, arrivals = Client1983.finfo, iter(range(times))

    async def and_an_arrival(client, directory, number):
        line = await finfo(client, directory, number)
        if number == 1 and (arrival := next(arrivals, None)) is not None:
            await admin.write_file(f"/alice/NEW{arrival}", b"")
        return line

    monkeypatch.setattr(Client1983, "finfo", and_an_arrival)
    kind = Filestore1988 if home.startswith("filestore-1988") else Filestore
    location = kind(parse_url(home)[0], UTC)
    try:
        yield location
    finally:
        await location.close()


@pytest.mark.parametrize("world", FILESTORES[1:])
@pytest.mark.parametrize("times", [1, 99])
async def test_a_file_that_is_listed_twice_is_not_taken_for_its_transient(
    homes, admin, monkeypatch, world, times
):
    """As when one copy's other connections break, and each leaves a transient file."""

    async def broken():
        yield b"new"
        raise LocationError("The source has gone.")

    await admin.write_file("/alice/KEPT", b"old" * 500)
    async with disturbed(homes[world], admin, monkeypatch, times) as location:
        with pytest.raises(LocationError, match="gone"):
            await location.write(Item(("alice", "KEPT")), broken(), IfExists.SUPERSEDE)
        names = [item.name for item in await location.entries(("alice",))]
    assert await admin.read_file("/alice/KEPT") == b"old" * 500
    assert len(await admin.versions("/alice/KEPT")) == 1
    assert len(set(names)) == len(names)


async def test_a_file_that_is_listed_twice_loses_one_version(homes, admin, monkeypatch):
    for data in b"first", b"second":
        await admin.write_file("/alice/TWO", data, if_exists=IfExists.NEW_VERSION)
    async with disturbed(homes["filestore-1988"], admin, monkeypatch, 1) as location:
        await location.remove(Item(("alice", "TWO")))
    assert await admin.read_file("/alice/TWO") == b"first"


@pytest.mark.parametrize("world", FILESTORES[1:])
async def test_a_transient_may_be_listed_just_as_its_file_is(homes, admin, monkeypatch, world):
    await admin.write_file("/alice/TWIN", b"old")
    async with disturbed(homes[world], admin, monkeypatch, 0) as location:
        async with location._client() as client:
            xno = await client.openw("ALICE:TWIN")
            await client.writesq(xno, b"new")
            await client.uclose(xno)
        found = await location.find(("alice", "TWIN"))
    assert sorted(item.transient for item in found) == [False, True]
