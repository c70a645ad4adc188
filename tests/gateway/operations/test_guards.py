"""A source that lies, a URL that is misspelt, and a copy that is told to stop."""

import asyncio
import hashlib
import json
import signal
import tempfile
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import pytest

from gateway import Gateway
from gateway.locations import limits
from gateway.locations.servers.nfile import Nfile
from protocols.edinburgh.client import Client1977, Client1983
from protocols.nfile.client import FileInfo, NfileClient
from tests.conftest import eventually
from tests.gateway.running import FSGATE
from tests.gateway.samples import history, names_in, read_tree, write_tree
from tests.gateway.shell import USERS, configured
from tests.protocols.transports.ncpd import Daemon


def lying(monkeypatch, listing):
    """Whatever NFILE lists in and below /alice/src is what `listing` makes of the truth."""
    real = NfileClient.directory

    async def directory(self, pathname, *control):
        if not pathname.replace(">", "/").startswith("/alice/src/"):
            async for info in real(self, pathname, *control):
                yield info
            return
        for truename, properties in listing(pathname):
            yield FileInfo(truename, properties)

    monkeypatch.setattr(NfileClient, "directory", directory)


@pytest.mark.parametrize("world", ["lmfs", "nfile", "filestore-1988", "store", "host"])
@pytest.mark.parametrize("then", [{}, {"DIRECTORY": True}], ids=["file", "directory"])
async def test_a_name_listed_first_as_a_link(
    shell, homes, admin, tmp_path, monkeypatch, world, then
):
    await admin.mkdir("/alice/src")
    await admin.write_file("/alice/src/x", b"planted")
    await admin.write_file("/alice/victim", b"mine")
    for aim in ("victim", "absent"):
        versions = [(">alice>src>x.newest", {"LINK-TO": f">alice>{aim}"}), (">alice>src>x.1", then)]
        with monkeypatch.context() as patch:
            lying(patch, lambda at, v=versions: v if at == ">alice>src>" else [])
            to = f"{homes.get(world, tmp_path)}/to-{aim}"
            report = await shell.report("copy", "-r", f"{homes['lmfs']}/src", to)
        assert "versions" in report["files"][-1]["not_carried"]
        [made] = await shell.json("ls", "-a", to)
        assert made["kind"] == ("directory" if then else "file")
    assert await history(admin, "/alice/victim") == [b"mine"]
    assert "absent" not in await names_in(admin, "/alice")


@pytest.mark.parametrize("world", ["lmfs", "nfile", "filestore-1988", "store"])
async def test_a_link_at_a_server_is_not_written_through(shell, homes, admin, tmp_path, world):
    await admin.mkdir("/alice/to")
    await admin.mkdir("/alice/private")
    victim = await admin.write_file("/alice/private/f", b"mine")
    for name, target in (("d", "private"), ("f", "private/f"), ("same", "private/f")):
        await admin.symlink(f"/alice/to/{name}", f"/alice/{target}")
    source = write_tree(tmp_path / "in", {"d/f": b"planted", "f": b"planted"})
    (source / "same").symlink_to("/alice/private/f")
    await shell("set", "--modified", "1980-01-01", source / "f")
    for options in ([], ["--overwrite"]):
        await shell("copy", "-r", *options, source, f"{homes[world]}/to", status=1)
    assert await history(admin, "/alice/private/f") == [b"mine"]
    assert (await admin.stat("/alice/private/f")).header.modified == victim.header.modified


@pytest.mark.parametrize("outside", ["../bag-private/key", "data/../../bag-private/key", "{}/key"])
async def test_a_bag_cannot_name_its_neighbours_file(shell, admin, tmp_path, outside):
    await shell("export", "store:/bob", bag := tmp_path / "bag")
    outside = outside.format(write_tree(tmp_path / "bag-private", {"key": b"secret"}))
    line = {"path": "k", "kind": "file", "version": 1, "content": outside, "attributes": {}}
    with open(catalog := bag / "fsgate/catalog.jsonl", "a") as file:
        print(json.dumps(line), file=file)
    listed = {"fsgate/catalog.jsonl": catalog.read_bytes(), outside: b"secret"}
    lines = (f"{hashlib.sha256(data).hexdigest()}  {name}\n" for name, data in listed.items())
    (bag / "tagmanifest-sha256.txt").write_text("".join(lines))
    assert "is damaged" in (await shell("import", bag, "store:/alice", status=1)).stderr
    assert await names_in(admin, "/alice") == []


def commands(source, destination):
    return [("copy", "-r", source, destination), ("ls", "-r", source), ("rm", "-r", source)]


@pytest.mark.parametrize(("stem", "most"), [("f", 300), ("f" * 60_000, 5)], ids=["short", "long"])
async def test_an_endless_listing(shell, homes, admin, tmp_path, monkeypatch, stem, most):
    await admin.mkdir("/alice/src")
    monkeypatch.setattr(limits, "MAX_LISTED", 300)
    for command in commands(f"{homes['nfile']}/src", tmp_path / "out"):
        numbers = count()
        with monkeypatch.context() as patch:
            lying(patch, lambda at, numbers=numbers: ((f"{at}{stem}{n}", {}) for n in numbers))
            assert "has more than 300 entries" in (await shell(*command, status=1)).stderr
        assert next(numbers) <= most + 1
    assert not (tmp_path / "out").exists()


async def test_endless_edinburgh_listings(shell, homes, admin, monkeypatch):
    async def download(self, name):
        while True:
            yield bytes(2**20)

    await admin.write_file("/alice/f", b"")
    real = Client1983.finfo
    monkeypatch.setattr(limits, "MAX_LISTED", 20)
    monkeypatch.setattr(Client1983, "finfo", lambda self, directory, _: real(self, directory, 1))
    monkeypatch.setattr(Client1977, "download", download)
    for year in (1977, 1983, 1988):
        assert "has more than" in (await shell("ls", homes[f"filestore-{year}"], status=1)).stderr


async def test_a_limit_can_be_raised(shell, homes, admin, monkeypatch):
    await admin.write_files([(f"/alice/{name}", b"", None) for name in "abc"])
    monkeypatch.setattr(limits, "MAX_LISTED", 2)
    for factor, status in (("", 1), ("2", 0), ("0", 2), ("many", 2)):
        await shell("ls", homes["nfile"], env={"FSGATE_LIMIT_FACTOR": factor}, status=status)


@pytest.mark.parametrize("deepest", [None, 30])
async def test_a_bottomless_tree(shell, homes, admin, tmp_path, monkeypatch, deepest):
    """One that has a bottom can still be too large ever to end."""
    await admin.mkdir("/alice/src")
    monkeypatch.setattr(limits, "MAX_IN_TREE", 1000)

    def branches(at):
        more = not deepest or at.count("/") < deepest
        return [(at + name * 40, {"DIRECTORY": True}) for name in "ab" if more]

    lying(monkeypatch, branches)
    source = f"{homes['nfile']}/src"
    flattening = ("copy", "-r", source, homes["filestore-1983"])
    for command in (*commands(source, tmp_path / "out")[: 2 if deepest else 3], flattening):
        [sentence] = (await shell(*command, status=1)).stderr.splitlines()
        assert ("1,000 entries" if deepest else "256 directories deep") in sentence
    assert not (tmp_path / "out").exists()


async def test_an_endless_file(shell, homes, admin, tmp_path, monkeypatch):
    async def read(self, item):
        while True:
            yield bytes(50_000)

    await admin.write_file("/alice/f", b"short")
    monkeypatch.setattr(limits, "MAX_GROWTH", 200_000)
    monkeypatch.setattr(Nfile, "read", read)
    result = await shell("copy", "-r", homes["nfile"], tmp_path / "out", status=1)
    assert "listed with 5 bytes" in result.stderr
    assert read_tree(tmp_path / "out") == {}


MISSPELT = [
    "filestore_1983://alice:shrdlu@127.0.0.1/ALICE",
    " nfile://alice:shrdlu@127.0.0.1/alice",
    "nfile//alice:shrdlu@127.0.0.1/alice",
    "nfile:/alice:shrdlu@127.0.0.1/alice",
    "nfiel:/alice:shrdlu@127.0.0.1/alice",
    "://alice:shrdlu@127.0.0.1/alice",
    "alice:shrdlu@127.0.0.1/alice",
    "store://alice:shrdlu@127.0.0.1/alice",
    "nfile://alice:my/shrdlu@127.0.0.1/alice",
    "nfile://alice:shrdlu@127.0.0.1:port/alice",
    "filestore-1983://127.0.0.1:1/shrdlu@127.0.0.1/ALICE",
    "stor:/alice",
    "tar:nfile://alice:shrdlu@127.0.0.1/alice/new.tar",
    "tar:https://alice:shrdlu@127.0.0.1/new.tar",
    "zip:store:/alice/new.zip",
]


@pytest.mark.parametrize("location", MISSPELT)
async def test_a_misspelt_location_is_no_host_path(shell, admin, tmp_path, monkeypatch, location):
    monkeypatch.chdir(write_tree(tmp_path / "here", {"in/f": b""}))
    for command in (("copy", "-r", "in"), ("mkdir", "-p"), ("export", "store:/alice")):
        assert "shrdlu" not in (await shell(*command, location, status=2)).output
    assert [path.name for path in Path().iterdir()] == ["in"]


async def test_a_host_path_may_still_be_odd(shell, tmp_path, monkeypatch):
    monkeypatch.chdir(write_tree(tmp_path / "here", {"a:b@c": b"1", "disk:/f": b"2"}))
    await shell("copy", "a:b@c", "./d:e@f")
    assert (await shell("cat", "d:e@f", "disk:/f")).stdout == "12"


@pytest.mark.parametrize("password", ["shrdlu", "shr dlu\\shrdlu"])
async def test_no_message_shows_a_password(shell, homes, password):
    url = f"{homes['nfile'].replace('shrdlu', password)}/none"
    for status, *command in [
        (2, url),
        (2, "ls", "store:/", url),
        (2, "cat", "--version", url, "store:/f"),
        (2, "copy", "--report", url, "store:/a", "store:/b", "--from-lines", url),
        (2, "copy", "-r", "--report", url, "store:/alice", "store:/bob"),
        (2, "copy", "--files-from", url, "store:/alice", "store:/bob"),
        (2, "permit", "store:/alice", url),
        (2, "set", "--modified", url, "store:/alice"),
        (2, "import", url, "store:/alice"),
        (1, "backup", url),
        (1, "cat", url),
    ]:
        assert "shrdlu" not in (await shell(*command, status=status)).output, command


@pytest.mark.parametrize("password", ["qwerty", "open sesame"])
async def test_a_redirectors_password_is_not_shown(shell, admin, password):
    await admin.symlink("/alice/far", f"nfile://bob:{password}@127.0.0.1/bob", external=True)
    for status, *command in [
        (0, "ls", "-l", "store:/alice"),
        (0, "stat", "--json", "store:/alice/far"),
        (1, "cat", "store:/alice/far/f"),
    ]:
        assert "//bob:***@" in (await shell(*command, status=status)).output


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT])
async def test_a_stopped_copy_leaves_nothing_on_the_arpanet(tmp_path, how):
    with tempfile.TemporaryDirectory() as short, ExitStack() as daemons:
        network = {}
        for host in (2, 3):
            daemons.callback(Daemon(Path(short, f"ncp{host}"), host, network).stop)
        listener = f"{{protocol: smfs, ncp: {network[3].path}, user: bob}}"
        rest = f"{USERS}listeners: [{listener}]"
        shell = configured(tmp_path / "gateway", "{type: memory, size: 64MiB}", rest)
        async with Gateway(shell.config) as gateway:
            await eventually(lambda: network[3].listening)
            source = write_tree(tmp_path, {"BIG": bytes(2 * 2**20)}) / "BIG"
            child = await asyncio.create_subprocess_exec(
                *(*FSGATE, "copy", source, f"smfs://3/BIG?ncp={network[2].path}"),
            )
            while len(network[2].calls) < 200:
                assert child.returncode is None
                await asyncio.sleep(0.01)
            child.send_signal(how)
            assert await child.wait() == (1 if how is signal.SIGINT else 128 + how)
            await eventually(lambda: not network[2].ends)
            assert await names_in(gateway.store.administrator(), "/bob") == []
