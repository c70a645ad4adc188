"""`backup -`, `init --from -` and `check backup:FILE`."""

import asyncio
import json
import os
import pty
import signal
import subprocess
from contextlib import chdir
from random import Random

import pytest

from backends.maintenance import jobs
from gateway import Gateway
from gateway.administer import administer
from gateway.config import load
from tests.conftest import eventually
from tests.gateway.running import FSGATE, PATIENCE, environment

DATA = Random(1).randbytes(3_000_000)


@pytest.fixture
async def stored(config_file):
    async with administer(load(config_file)) as admin:
        await admin.session.write_file("/alice/a", DATA)
    return config_file


@pytest.fixture
async def image(stored, fsgate, tmp_path):
    await fsgate("backup", path := tmp_path / "monday.img")
    return path


async def run(config_file, *arguments, **streams):
    """Run a real process, which has real descriptors."""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    command, options = [*FSGATE, *arguments], {"cwd": config_file.parent, "env": environment()}
    return await asyncio.to_thread(subprocess.run, command, **options, **streams)


async def test_a_stream_restores_and_only_the_stream_is_on_standard_output(
    stored, either_way, fsgate, tmp_path
):
    done = await run(stored, "backup", "-")
    assert done.returncode == 0 and b"Wrote and verified the stream: 2.9 MiB." in done.stderr
    assert not (tmp_path / "-").exists()
    (other := tmp_path / "other.yaml").write_text("store: {backend: {type: image, path: two.img}}")
    said = await fsgate("-c", other, "init", "--from", "-", input=done.stdout)
    assert (said.stdout, said.stderr) == ("", "Restored standard input.\n")
    assert (await fsgate("-c", other, "cat", "store:/alice/a")).stdout_bytes == DATA


async def test_a_closed_pipe_fails_the_backup_and_frees_the_gateway(stored, fsgate):
    reading, writing = os.pipe()
    os.close(reading)
    async with Gateway(stored):
        done = await run(stored, "backup", "-", stdout=writing)
        os.close(writing)
        assert done.returncode == 1
        assert done.stderr == b"fsgate: The backup could not all be written: Broken pipe.\n"
        assert "clean" in (await fsgate("check")).stdout


async def test_a_command_whose_reader_has_stalled_ends(stored, monkeypatch):
    monkeypatch.setattr(jobs, "_STALL", 0.2)
    reading, writing = os.pipe()
    async with Gateway(stored):
        done = await run(stored, "backup", "-", stdout=writing)
    os.close(reading), os.close(writing)
    assert done.returncode == 1 and b"nothing read it for 0.2 s" in done.stderr


@pytest.mark.parametrize(("words", "stream"), [("backup -", "stdout"), ("init --from -", "stdin")])
async def test_a_terminal_is_refused(config_file, words, stream):
    ours, theirs = pty.openpty()
    done = await run(config_file, *words.split(), **{stream: theirs})
    os.close(ours), os.close(theirs)
    assert done.returncode == 1 and b"is a terminal" in done.stderr
    assert list(config_file.parent.iterdir()) == [config_file]


async def test_a_file_is_refused_where_the_gateway_would_see_another_directory(
    stored, fsgate, tmp_path
):
    """/proc/self stands in for the /tmp that systemd gives a service, and deletes at its stop."""
    if not os.path.isdir("/proc/self/cwd"):
        pytest.skip("there is no /proc")
    async with Gateway(stored):
        with chdir(tmp_path.parent):
            done = await run(stored, "backup", f"/proc/self/cwd/{tmp_path.name}.img")
        assert done.returncode == 1 and b"has one of its own" in done.stderr
        assert "Backup: none is known" in (await fsgate("status")).stdout


async def test_a_signal_stops_a_restore_whose_stream_has_stalled(image, config_file, tmp_path):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    words, options = ["init", "--force", "--from", "-"], {"cwd": tmp_path, "env": environment()}
    with subprocess.Popen([*FSGATE, *words], stdin=subprocess.PIPE, **options) as process:
        process.stdin.write(image.read_bytes()[:2_000_000])
        await eventually(lambda: list(tmp_path.glob(".*.new")))
        process.terminate()
        assert process.wait(PATIENCE) == 128 + signal.SIGTERM
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


async def test_a_restore_from_a_stores_own_image_says_what_it_leaves_behind(
    image, fsgate, tmp_path
):
    await fsgate("snapshot", "take")
    own = (tmp_path / "store.img").rename(tmp_path / "own.img")
    assert "has snapshots, which are not" in (await fsgate("init", "--from", own)).stderr
    assert (await fsgate("init", "--force", "--from", image)).stderr == ""
    own.write_bytes(bytes(8192) + own.read_bytes()[8192:])
    assert "may be lost" in (await fsgate("init", "--force", "--from", own)).stderr


async def test_a_backup_is_checked_with_no_configuration(image, fsgate, config_file):
    config_file.unlink()
    before = image.read_bytes()
    said = await fsgate("check", f"backup:{image}")
    assert said.output == "The backup is clean: 1 file, 2.9 MiB.\n"
    assert image.read_bytes() == before
    image.write_bytes(before.replace(DATA[100_000:100_016], bytes(16)))
    found = json.loads((await fsgate("check", "--json", f"backup:{image}", status=1)).stdout)
    assert found["damaged"] == ["/alice/a"] and "65536 to 131071" in found["problems"][0]
    await fsgate("check", "--repair", f"backup:{image}", status=2)
    await fsgate("check", image, status=2)


@pytest.mark.parametrize("length", [100, 5000, 1_000_000, -1])
async def test_a_backup_that_is_cut_short_is_named(image, fsgate, length):
    image.write_bytes(cut := image.read_bytes()[:length])
    message = f"{image} is cut short: it ends after {len(cut):,}"
    for words in ["init", "--force", "--from", image], ["ls", f"backup:{image}:/"]:
        assert (await fsgate(*words, status=1)).stderr.startswith(f"fsgate: {message}")
    found = json.loads((await fsgate("check", "--json", f"backup:{image}", status=1)).stdout)
    assert found["problems"][0].startswith(message)
