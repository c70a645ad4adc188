"""`md5sum` and its kin on an exec channel, beside coreutils and for rclone."""

import asyncio
import hashlib
import random
import shlex

import asyncssh
import pytest

from tests.conftest import eventually
from tests.protocols.sftp.conftest import exact, needs

ODD_NAMES = ["a b", "it's", 'a"b', "a\\b", "$(x);`y`|&", "*", "-r", "~", "#", "é☃", "two\nlines"]


@pytest.fixture
def tree(tmp_path):
    (tree := tmp_path / "tree").mkdir()
    for name in [*ODD_NAMES, "Makefile", "makefile"]:
        (tree / name).write_text(name)
    (tree / "empty").touch()
    (tree / "long").write_bytes(random.Random(1).randbytes(700_000))
    return tree


@needs("ssh", "sha512sum")
@exact
@pytest.mark.parametrize("program", ["md5sum", "sha1sum", "sha256sum", "sha512sum"])
async def test_the_output_is_that_of_coreutils(outside, sftp, tree, program):
    (tree / "cr\r").touch()
    for file in tree.iterdir():
        async with sftp.open(file.name, "wb") as upload:
            await upload.write(file.read_bytes())
    command = shlex.join([program, "--", "-", *(file.name for file in tree.iterdir())])
    expected = await outside("sh", "-c", f"cd tree; {command}", script="input")
    assert expected[0] == 0
    assert await outside("ssh", "-F", "config", "gate", command, script="input") == expected


@needs("rclone")
@exact
async def test_rclone_finds_the_commands_and_checks_by_hash(outside, alice, tree, tmp_path):
    def rclone(*words):
        return outside("rclone", "--config=rclone.conf", "--cache-dir=cache", *words)

    assert (await rclone("copy", "tree", "gate:"))[0] == 0
    for command in "md5sum", "sha1sum":
        (_, ours), (_, local) = await rclone(command, "gate:"), await rclone(command, "tree")
        assert sorted(ours.splitlines()) == sorted(local.splitlines())
        assert f"{command}_command = {command}" in (tmp_path / "rclone.conf").read_text()
    status, output = await rclone("check", "tree", "gate:")
    assert (status, "15 matching files" in output, "could not" in output) == (0, True, False)
    await alice.write_file("/alice/a b", b"A B")
    status, output = await rclone("check", "tree", "gate:")
    assert status == 1 and "a b: md5 differ" in output


async def test_each_file_that_cannot_be_read_is_an_error(ssh, store, alice):
    await store.session(store.accounts.get("bob")).write_file("/bob/secret", b"secret")
    await alice.write_file("/alice/f", b"f")
    done = await ssh.run("md5sum /bob/secret missing . 'f; id' * f")
    assert (done.exit_status, done.stdout) == (1, f"{hashlib.md5(b'f').hexdigest()}  f\n")
    errors = done.stderr.splitlines()
    assert len(errors) == 5 and "You may not" in errors[0] and "does not exist" in errors[1]
    assert errors[1].startswith("md5sum: missing: ")


@pytest.mark.parametrize(
    "line",
    ["", "md5sum -c f", "md5sum f --tag", "md5sum 'f", "sh -c md5sum", "md5sum" + " f" * 9000],
)
async def test_anything_else_is_refused(ssh, line):
    with pytest.raises(asyncssh.ChannelOpenError):
        await ssh.run(line or " ")


async def test_endless_work_is_limited_lets_others_run_and_ends_with_its_client(ssh, store, alice):
    async with await alice.create("/alice/sparse") as writer:
        await writer.truncate(8 * 2**20)
    running = [await ssh.create_process("sha512sum" + " sparse" * 2000) for _ in range(6)]
    await eventually(lambda: store.open_files == 4)
    assert (await ssh.run("md5sum", input="x")).stdout.startswith(hashlib.md5(b"x").hexdigest())
    assert all(process.exit_status is None for process in running)
    assert store.open_files <= 4  # There are fewer between one file and the next.
    for process in running:
        process.close()
    await asyncio.gather(*(process.wait_closed() for process in running))
    await eventually(lambda: not store.open_files)
