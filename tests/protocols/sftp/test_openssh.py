"""OpenSSH's own sftp, scp and ssh, against the front end."""

import os
import random

import pytest

from backends import Access, Attributes, Right
from tests.protocols.sftp.conftest import needs

pytestmark = needs("sftp", "scp", "ssh")

DATA = random.Random(1).randbytes(1_000_000)
both_scp_protocols = pytest.mark.parametrize("protocol", ["-s", "-O"], ids=["sftp", "original"])


@pytest.fixture
def run(outside):
    """Run one of OpenSSH's clients. Gives (status, output)."""
    return lambda program, *words, script="": outside(
        program, "-F", "config", *words, script=script
    )


@pytest.fixture
def batch(run):
    async def batch(*commands, status=0):
        actual, output = await run("sftp", "-b", "-", "gate", script="\n".join(commands))
        assert actual == status, output
        return output

    return batch


@pytest.fixture
def tree(tmp_path):
    """A tree that anyone on the host may read and write."""
    (tmp_path / "tree/sub").mkdir(parents=True)
    files = {f"tree/{size}": DATA[:size] for size in (0, 1, 511, 512, 513)}
    files["tree/sub/caf\u00e9 a;b"] = DATA
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    for path in [tmp_path / "tree", *(tmp_path / "tree").rglob("*")]:
        path.chmod(0o777)
        os.utime(path, (86400, 400_000_000))
    return files


async def test_put_get_list_rename_remove(batch, alice, tmp_path):
    (tmp_path / "local").write_bytes(DATA)
    output = await batch(
        "pwd", "put local notes.txt", "mkdir old", "rename notes.txt old/Notes", "ls -l old"
    )
    assert "Remote working directory: /alice" in output
    assert "-rw-------    1 alice    alice     1000000 " in output
    assert await alice.read_file("/alice/old/Notes") == DATA

    output = await batch("ln -s old/Notes link", "get link back", "cp link copy", "df")
    assert (tmp_path / "back").read_bytes() == await alice.read_file("/alice/copy") == DATA
    await batch("rm link", "rm copy", "rm old/notes", "rmdir old")
    assert [entry async for entry in alice.list("/alice")] == []


async def test_reput_resumes(batch, alice, tmp_path):
    (tmp_path / "local").write_bytes(DATA)
    await alice.write_file("/alice/part", DATA[:70_001])
    await batch("reput local part")
    assert await alice.read_file("/alice/part") == DATA


async def require_closed_copy(alice, tree):
    assert {name: await alice.read_file(f"/alice/{name}") for name in tree} == tree
    for name in ["tree", "tree/sub", *tree]:
        header = (await alice.stat(f"/alice/{name}")).header
        assert (header.access, header.modified) == (Access(), 400_000_000 * 10**9), name


async def test_uploaded_modes_never_widen_and_chmod_does(batch, alice, tree):
    await batch("put -r tree", "put -pr tree")
    await require_closed_copy(alice, tree)
    await batch("chmod 644 tree/1", "chmod 755 tree")
    for path in ("/alice/tree/1", "/alice/tree"):
        assert (await alice.stat(path)).header.access.world == Right.READ | Right.OBEY


@both_scp_protocols
async def test_scp_carries_a_tree_both_ways(run, alice, tree, tmp_path, protocol):
    assert await run("scp", protocol, "-pr", "tree", "gate:") == (0, "")
    await require_closed_copy(alice, tree)
    assert await run("scp", protocol, "-pr", "gate:tree", "back") == (0, "")
    for name, data in tree.items():
        copy = tmp_path / name.replace("tree", "back")
        assert (copy.read_bytes(), copy.stat().st_mtime) == (data, 400_000_000)
    (tmp_path / "some").mkdir()
    assert await run("scp", protocol, "gate:tree/51?", "some") == (0, "")
    assert sorted(os.listdir(tmp_path / "some")) == ["511", "512", "513"]


@both_scp_protocols
async def test_scp_replaces_whole_or_not_at_all(run, store, alice, tmp_path, protocol):
    await alice.write_file("/alice/notes", b"the longer, older text")
    await store.accounts.update("alice", quota=500_000)
    (tmp_path / "big").write_bytes(DATA)
    status, output = await run("scp", protocol, "big", "gate:notes")
    assert status == 1, output
    assert await alice.read_file("/alice/notes") == b"the longer, older text"
    (tmp_path / "small").write_bytes(b"new")
    assert await run("scp", protocol, "small", "gate:notes") == (0, "")
    assert await alice.read_file("/alice/notes") == b"new"


@both_scp_protocols
async def test_scp_finds_no_host_file(run, tmp_path, protocol):
    status, _ = await run("scp", protocol, f"gate:{tmp_path}/config", "taken")
    assert status == 1
    assert not (tmp_path / "taken").exists()


async def test_early_date_is_listed_and_fetched(batch, alice, tmp_path):
    landing = Attributes(modified=-14_182_940 * 10**9)
    await alice.write_file("/alice/eagle", b"landed", attributes=landing)
    assert "Jul 20  1969 eagle" in await batch("ls -l", "get -p eagle")
    assert (tmp_path / "eagle").stat().st_mtime == 0


async def test_no_shell_and_no_command(run):
    assert "shell request failed" in (await run("ssh", "-T", "gate"))[1]
    assert "exec request failed" in (await run("ssh", "gate", "true"))[1]


@both_scp_protocols
async def test_the_execute_bit_goes_there_and_back_and_opens_nothing(
    run, alice, tmp_path, protocol
):
    (tmp_path / "script").write_text("#!/bin/sh\n")
    (tmp_path / "script").chmod(0o755)
    assert await run("scp", protocol, "-p", "script", "gate:") == (0, "")
    assert await run("scp", protocol, "-p", "gate:script", "back") == (0, "")
    assert (tmp_path / "back").stat().st_mode & 0o777 == 0o700
    assert (await alice.stat("/alice/script")).header.access == Access()


@pytest.mark.parametrize("date", [-14_182_940, 2_240_000_000], ids=["1969", "2040"])
async def test_a_date_outside_31_bits_is_kept(run, alice, tmp_path, date):
    (tmp_path / "dated").write_text("x")
    os.utime(tmp_path / "dated", (date, date))
    assert await run("scp", "-s", "-p", "dated", "gate:") == (0, "")
    assert (await alice.stat("/alice/dated")).header.modified == date * 10**9


@both_scp_protocols
async def test_scp_to_a_missing_directory_makes_no_file_of_it(run, alice, tmp_path, protocol):
    (tmp_path / "f").write_text("x")
    assert (await run("scp", protocol, "f", "gate:nowhere/"))[0] == 1
    assert [entry async for entry in alice.list("/alice")] == []


@pytest.mark.parametrize("algorithm", ["ecdsa-sha2-nistp256", "rsa-sha2-256", "rsa-sha2-512"])
async def test_a_client_without_ed25519_connects(run, store, tmp_path, monkeypatch, algorithm):
    monkeypatch.setattr("protocols.sftp.transport.hostkeys._RSA_BITS", 2048)
    options = f"-oHostKeyAlgorithms={algorithm}", "-oUserKnownHostsFile=other", "-b-", "gate"
    status, output = await run("sftp", "-oStrictHostKeyChecking=accept-new", *options)
    assert status == 0, output
    assert await run("sftp", *options) == (0, "")
