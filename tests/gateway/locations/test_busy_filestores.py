"""An Edinburgh filestore that others are changing, or that does not show all that it holds."""

import asyncio
from datetime import UTC
from itertools import count

import pytest

from backends import IfExists
from gateway.locations.servers.edinburgh import Filestore1988
from gateway.locations.url import parse_url
from protocols.edinburgh.client import Client1983, FilestoreClient
from tests.gateway.operations.test_many_files import FILESTORES, watching
from tests.gateway.samples import names_in, read_tree, write_tree

BY_NUMBER = FILESTORES[1:]


async def fill(admin, *names):
    """Finfo lists them in this order."""
    for name in reversed(names):
        await admin.write_file(f"/alice/{name}", name.encode())


def from_any_loop(operation):
    """A command runs in a thread and a loop of its own, and the store must stay in the test's."""
    loop = asyncio.get_running_loop()
    return lambda *arguments: asyncio.wrap_future(
        asyncio.run_coroutine_threadsafe(operation(*arguments), loop)
    )


def deleting(monkeypatch, admin, after):
    """Another client deletes each of these files, once it has been listed so many times."""
    remove = from_any_loop(admin.remove)
    finfo, counts = Client1983.finfo, {name: count(1) for name in after}

    async def and_a_deletion(client, directory, number):
        line = await finfo(client, directory, number)
        name = line.partition(" ")[0]
        # The first line is also asked for by itself, to see whether there is such a directory.
        if number > 1 and name in after and next(counts[name]) == after[name]:
            await remove(f"/alice/{name}")
        return line

    monkeypatch.setattr(Client1983, "finfo", and_a_deletion)


def always_deleting(monkeypatch, admin):
    finfo, remove = Client1983.finfo, from_any_loop(admin.remove)

    async def and_a_deletion(client, directory, number):
        line = await finfo(client, directory, number)
        if number == 2 and line.startswith("JUNK"):
            await remove(f"/alice/{line.split()[0]}")
        return line

    monkeypatch.setattr(Client1983, "finfo", and_a_deletion)


@pytest.mark.parametrize("world", BY_NUMBER)
@pytest.mark.parametrize("listing", [1, 2, 3])
async def test_a_deletion_hides_no_file_in_the_way(
    shell, homes, admin, tmp_path, monkeypatch, world, listing
):
    await fill(admin, "FIRST", "JUNK", "KEPT", "LAST")
    deleting(monkeypatch, admin, {"JUNK": listing})
    source = write_tree(tmp_path / "in", {"KEPT": b"other"})
    result = await shell("copy", "-r", source, homes[world], status=1)
    assert "exists and is different" in result.output
    assert await admin.read_file("/alice/KEPT") == b"KEPT"


@pytest.mark.parametrize("world", BY_NUMBER)
@pytest.mark.parametrize("listing", [1, 2, 3])
async def test_a_deletion_hides_no_file_of_the_source(
    shell, homes, admin, tmp_path, monkeypatch, world, listing
):
    await fill(admin, "FIRST", "JUNK", "KEPT", "LAST")
    deleting(monkeypatch, admin, {"JUNK": listing})
    await shell("copy", "-r", "--exclude", "JUNK", homes[world], tmp_path / "out")
    assert sorted(read_tree(tmp_path / "out")) == ["FIRST", "KEPT", "LAST"]


async def test_a_deletion_hides_no_version_from_a_move(shell, homes, admin, monkeypatch):
    await fill(admin, "JUNK", "KEPT")
    await admin.write_file("/alice/KEPT", b"newer", if_exists=IfExists.NEW_VERSION)
    deleting(monkeypatch, admin, {"JUNK": 1})
    location = Filestore1988(parse_url(homes["filestore-1988"])[0], UTC)
    try:
        assert [item.version for item in await location.find(("alice", "KEPT"))] == [-1, 0]
    finally:
        await location.close()


@pytest.mark.parametrize("world", BY_NUMBER)
@pytest.mark.parametrize("command", [("copy", "-r"), ("mv",)])
async def test_a_directory_that_never_settles_fails(
    shell, homes, admin, tmp_path, monkeypatch, world, command
):
    await fill(admin, "FIRST", *(f"JUNK{n}" for n in range(40)), "KEPT")
    always_deleting(monkeypatch, admin)
    result = await shell(*command, homes[world], tmp_path / "out", status=1)
    assert "kept changing" in result.output
    assert {"FIRST", "KEPT"} <= set(await names_in(admin, "/alice"))


@pytest.mark.parametrize("world", BY_NUMBER)
async def test_one_file_can_be_had_from_a_directory_that_never_settles(
    shell, homes, admin, tmp_path, monkeypatch, world
):
    await fill(admin, "FIRST", *(f"JUNK{n}" for n in range(60)), "KEPT")
    always_deleting(monkeypatch, admin)
    await shell("mv", f"{homes[world]}/KEPT", tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == b"KEPT"
    assert "KEPT" not in await names_in(admin, "/alice")


@pytest.mark.parametrize("world", FILESTORES)
async def test_a_name_that_is_taken_after_the_listing_is_kept(
    shell, homes, admin, tmp_path, monkeypatch, world
):
    upload, write = FilestoreClient.upload, from_any_loop(admin.write_file)

    async def and_an_arrival(client, name, content):
        await upload(client, name, content)
        if name.endswith("A"):
            await write("/alice/Z", b"theirs")

    monkeypatch.setattr(FilestoreClient, "upload", and_an_arrival)
    files = dict.fromkeys(["A", *(f"M{n}" for n in range(40)), "Z"], b"ours")
    report = await shell.report(
        "copy", "-r", write_tree(tmp_path / "in", files), homes[world], status=1
    )
    assert report["summary"]["failed"] == 1
    assert await admin.read_file("/alice/Z") == b"theirs"


async def test_a_new_file_of_a_tree_takes_few_requests(gateway, shell, homes, tmp_path):
    """Openr, Openw, Writesq, Close, Readfile and Dchange, and a share of the logons."""
    source, requests = write_tree(tmp_path / "in", {f"f{n}": b"data" for n in range(100)}), []
    with watching(gateway, requests.append):
        await shell("copy", "-r", source, homes["filestore-1988"])
    assert len(requests) < 7 * 100


async def test_a_logon_that_the_server_has_closed_is_not_used_again(gateway, homes, admin):
    await fill(admin, "KEPT")
    location = Filestore1988(parse_url(homes["filestore-1988"])[0], UTC)
    try:
        async with location._client() as logon:
            pass
        for client in list(gateway.site.clients.values()):
            await client.stream.close()
        async with asyncio.timeout(5):
            assert not await logon.stream.wait_readable(None)
        assert [item.name for item in await location.entries(("alice",))] == ["KEPT"]
        assert logon.stream.transport.is_closing()
    finally:
        await location.close()


@pytest.mark.parametrize("world", FILESTORES[:2])
async def test_a_dialect_that_shows_no_links_writes_through_them(
    shell, homes, admin, tmp_path, world
):
    """As docs/files/copy.md warns. What a link leads to is still replaced only by --overwrite."""
    await admin.symlink("/alice/LINK", "/alice/target")
    await shell("copy", write_tree(tmp_path, {"LINK": b"first"}) / "LINK", homes[world])
    source = write_tree(tmp_path, {"LINK": b"second"}) / "LINK"
    await shell("copy", source, homes[world], status=1)
    assert await admin.read_file("/alice/target") == b"first"
    await shell("copy", "--overwrite", source, homes[world])
    assert await admin.read_file("/alice/target") == b"second"
