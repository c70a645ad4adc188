"""`--follow-redirectors`."""

import pytest

from gateway import Gateway
from gateway.locations import redirectors
from protocols.nfile.client import NfileClient
from tests.gateway.samples import read_tree
from tests.gateway.shell import configured

FOLLOW = "--follow-redirectors"


@pytest.fixture
async def far(tmp_path):
    """Another gateway, on which bob has some files."""
    shell = configured(tmp_path / "far", "{type: memory, size: 64MiB}")
    async with Gateway(shell.config) as gateway:
        admin = gateway.store.administrator()
        await admin.mkdir("/bob/papers")
        await admin.write_file("/bob/papers/one", b"far away")
        await admin.write_file("/bob/papers/two.o", b"object")
        yield gateway


def url(gateway, protocol, who="bob:qwerty"):
    return "{}://{}@{}:{}/bob".format(protocol, who, *gateway.address(protocol))


@pytest.mark.parametrize("world", ["store", "filestore-1988", "nfile"])
async def test_a_path_goes_on_at_the_other_server(shell, homes, admin, far, tmp_path, world):
    await admin.symlink("/alice/far", url(far, "filestore-1988"), external=True)
    there = f"{homes[world]}/far/papers"
    await shell("cat", f"{there}/one", status=1)
    assert (await shell("cat", FOLLOW, f"{there}/one")).stdout == "far away"
    assert (await shell("ls", FOLLOW, there)).stdout == "one\ntwo.o\n"
    assert (await shell.json("stat", FOLLOW, f"{there}/one"))["size"] == 8
    await shell("copy", FOLLOW, f"{there}/one", f"{there}/three")
    assert await far.store.administrator().read_file("/bob/papers/three") == b"far away"


@pytest.mark.parametrize("world", ["store", "filestore-1988"])
async def test_those_within_a_tree_are_followed(shell, homes, admin, far, tmp_path, world):
    await admin.symlink("/alice/dir", url(far, "nfile") + "/papers" + "/" * 60, external=True)
    await admin.symlink("/alice/file", url(far, "nfile") + "/papers/one", external=True)
    listed = (await shell("ls", "-r", FOLLOW, homes[world])).stdout.split()
    assert listed == ["dir", "dir/one", "dir/two.o", "file"]
    await shell("copy", "-r", FOLLOW, "--exclude", "/dir/*.o", homes[world], tmp_path / "out")
    assert read_tree(tmp_path / "out") == {"dir/one": b"far away", "file": b"far away"}
    await shell("copy", "-r", FOLLOW, homes[world], archive := f"zip:{tmp_path}/a.zip")
    assert (await shell("cat", f"{archive}:/dir/two.o")).stdout == "object"


async def test_only_servers_are_followed(shell, admin, tmp_path):
    await admin.write_file("/bob/secret", b"secret")
    texts = ["store:/bob", str(tmp_path), f"tar://{tmp_path}/a", f"file://{tmp_path}", "other:x"]
    for number, text in enumerate(texts):
        await admin.symlink(f"/alice/r{number}", text, external=True)
        await shell("cat", FOLLOW, f"store:/alice/r{number}/secret", status=1)
    await shell("copy", "-r", FOLLOW, "store:/alice", "store:/bob/copy")
    assert [entry.header.target async for entry in admin.list("/bob/copy")] == texts
    await admin.symlink("/bob/socket", f"smfs://3/F?ncp={tmp_path}/socket", external=True)
    assert "names a socket" in (await shell("cat", FOLLOW, "store:/bob/socket", status=1)).stderr


async def test_a_password_goes_only_where_it_was_given(shell, homes, admin, far, monkeypatch):
    logons, real = [], NfileClient.connect

    async def connect(host, port, user, password):
        logons.append((port, password))
        return await real(host, port, user, password)

    monkeypatch.setattr(NfileClient, "connect", connect)
    home = homes["nfile"].replace(":shrdlu", "")
    await admin.write_file("/alice/f", b"here")
    await admin.symlink("/alice/trap", url(far, "nfile", "alice"), external=True)
    await admin.symlink("/alice/same", f"{home}/f", external=True)
    for start, env in ((homes["nfile"], {}), (home, {"FSGATE_PASSWORD": "shrdlu"})):
        result = await shell("ls", FOLLOW, f"{start}/trap", env=env, status=1)
        assert "needs a password" in result.stderr
        assert (await shell("cat", FOLLOW, f"{start}/same", env=env)).stdout == "here"
    assert logons and far.address("nfile")[1] not in dict(logons)


async def test_a_chain_of_redirectors_ends(shell, homes, admin, tmp_path):
    home, last = homes["filestore-1988"], redirectors.MAX_HOPS
    await admin.write_file(f"/alice/r{last + 1}", b"end")
    for number in range(last + 1):
        await admin.symlink(f"/alice/r{number}", f"{home}/r{number + 1}", external=True)
    assert (await shell("cat", FOLLOW, "store:/alice/r1")).stdout == "end"
    assert "more than 8" in (await shell("cat", FOLLOW, "store:/alice/r0", status=1)).stderr
    await admin.mkdir("/alice/d")
    await admin.write_file("/alice/d/f", b"f")
    await admin.symlink("/alice/d/round", f"{home}/d", external=True)
    await admin.symlink("/alice/d/shut", home.replace("shrdlu", "wrong"), external=True)
    result = await shell("copy", "-r", FOLLOW, "store:/alice/d", tmp_path / "out", status=1)
    assert "circle" in result.stderr and "Check the logon" in result.stderr
    assert read_tree(tmp_path / "out") == {"f": b"f", "round/f": b"f"}
