"""rclone, curl, lftp and sshfs, against the front end."""

import random
import sys

import pytest

from tests.conftest import eventually
from tests.protocols.sftp.conftest import exact, needs, stored

DATA = random.Random(2).randbytes(3_000_000)


@pytest.fixture
def must(outside):
    async def must(*command, script=""):
        status, output = await outside(*command, script=script)
        assert status == 0, output
        return output

    return must


@pytest.fixture
def rclone(must):
    return lambda *words: must("rclone", "--config=rclone.conf", "--cache-dir=cache", *words)


@pytest.fixture
def curl(outside, port):
    def curl(scheme, path, *options):
        url = f"{scheme}://127.0.0.1:{port}{path}"
        return outside("curl", "-q", "-sS", "-u", "alice:shrdlu", *options, url)

    return curl


@needs("rclone")
@exact
async def test_rclone_follows_a_change_of_case(rclone, alice, tmp_path):
    (tmp_path / "tree/docs").mkdir(parents=True)
    (tmp_path / "tree/notes").write_bytes(DATA)
    (tmp_path / "tree/docs/a").write_bytes(b"a")
    await rclone("sync", "tree", "gate:tree")
    (tmp_path / "tree/notes").rename(tmp_path / "tree/NOTES")
    (tmp_path / "tree/docs").rename(tmp_path / "tree/Docs")
    await rclone("sync", "tree", "gate:tree")
    assert await stored(alice) == {"tree/NOTES": DATA, "tree/Docs/a": b"a"}


@needs("rclone")
@exact
async def test_rclone_moves_a_file_to_another_case(rclone, alice):
    await alice.write_file("/alice/notes", b"the only copy")
    await rclone("moveto", "gate:notes", "gate:NOTES")
    assert await stored(alice) == {"NOTES": b"the only copy"}


@needs("rclone")
@exact
async def test_rclone_keeps_two_spellings_apart(rclone, alice, tmp_path):
    (tmp_path / "tree").mkdir()
    for name in ("Makefile", "makefile"):
        (tmp_path / "tree" / name).write_text(name)
    await rclone("sync", "tree", "gate:")
    assert "2 matching files" in await rclone("check", "--download", "tree", "gate:")
    assert sorted((await stored(alice)).values()) == [b"Makefile", b"makefile"]


@needs("curl")
@pytest.mark.parametrize("scheme", ["scp", "sftp"])
@pytest.mark.parametrize("data", [b"", DATA], ids=["empty", "long"])
async def test_curl_uploads_and_downloads(curl, alice, tmp_path, scheme, data):
    (tmp_path / "f").write_bytes(data)
    assert await curl(scheme, "/alice/f", "-T", "f") == (0, "")
    assert await stored(alice) == {"f": data}
    assert await curl(scheme, "/alice/f", "-o", "back") == (0, "")
    assert (tmp_path / "back").read_bytes() == data


@needs("curl")
@pytest.mark.parametrize("scheme", ["scp", "sftp"])
async def test_curl_is_told_of_a_quota(curl, store, alice, tmp_path, scheme):
    """Over scp it reads no answer once it has begun to send."""
    await store.accounts.update("alice", quota=10_000)
    (tmp_path / "f").write_bytes(DATA[:20_000])
    assert (await curl(scheme, "/alice/f", "-T", "f"))[0] != 0
    assert await stored(alice) == {}


@needs("curl")
async def test_curl_makes_a_link_the_right_way_round(curl, alice):
    status, output = await curl("sftp", "/alice/", "-Q", "symlink /alice/target /alice/link")
    assert status == 0, output
    assert (await anext(alice.list("/alice"))).header.target == "/alice/target"


@needs("lftp", "ssh")
@pytest.mark.parametrize("version", [3, 4, 5, 6])
async def test_lftp_works_with_relative_paths(must, alice, tmp_path, version):
    (tmp_path / "f").write_bytes(DATA[:100_000])
    script = f"""
        set cmd:fail-exit yes; set net:max-retries 1; set sftp:protocol-version {version}
        set sftp:connect-program "ssh -F config"
        open sftp://alice:@gate
        mkdir d; cd d; put f; mv f g; ln -s g link; chmod 700 g; get link -o back; cls -l
    """
    assert "-rwx------" in await must("lftp", "--norc", "-c", script)
    assert await stored(alice) == {"d/g": DATA[:100_000]}
    assert (tmp_path / "back").read_bytes() == DATA[:100_000]


@pytest.fixture
async def mounted(outside, must, site, tmp_path):
    """Run a shell script in a mount of alice's home, unmount it, and give what it printed."""
    (mount := tmp_path / "mount").mkdir()
    status, output = await outside("sshfs", "-F", tmp_path / "config", "gate:", mount)
    if status and "fuse" in output:
        pytest.skip(f"FUSE cannot be used here: {output}")
    assert status == 0, output

    async def mounted(script):
        output = await must("sh", "-ec", f"cd mount; {script}")
        await must("fusermount3", "-u", mount)
        await eventually(lambda: not site.clients)
        return output

    yield mounted
    await outside("fusermount3", "-uz", mount)


on_sshfs = needs("sshfs", "fusermount3", "ssh")


@on_sshfs
async def test_sshfs_appends_through_two_handles(mounted, alice):
    await mounted("(echo out; echo err >&2) >>log 2>>log")
    assert await stored(alice) == {"log": b"out\nerr\n"}


@on_sshfs
async def test_sshfs_holds_a_database_with_two_connections(mounted, tmp_path):
    (tmp_path / "two.py").write_text(
        "import sqlite3\n"
        "first, second = (sqlite3.connect('db', isolation_level=None) for _ in range(2))\n"
        "first.execute('create table t (n)')\n"
        "for n, db in enumerate([second, first, second]):\n"
        "    db.execute('insert into t values (?)', [n])\n"
        "print(first.execute('select * from t').fetchall())\n"
    )
    assert await mounted(f"{sys.executable} -I ../two.py") == "[(0,), (1,), (2,)]\n"


@on_sshfs
async def test_sshfs_writes_on_whatever_becomes_of_the_name(mounted, alice):
    output = await mounted(
        "mkdir d; exec 3>d/f; echo one >&3; ls d; chmod 444 d/f; cat d/f;"
        "echo two >&3; mv d e; mv e/f e/g; echo three >&3"
    )
    assert output == "f\none\n"
    assert await stored(alice) == {"e/g": b"one\ntwo\nthree\n"}


@on_sshfs
async def test_sshfs_runs_a_script(mounted, alice):
    output = await mounted("echo 'echo ran' >s; chmod 700 s; ./s; chmod 755 s; stat -c %a s")
    assert output == "ran\n755\n"
