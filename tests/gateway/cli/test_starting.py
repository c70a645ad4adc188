"""A command that goes through a running gateway imports little, and still finds a bad file."""

import asyncio
import os
import subprocess
import sys

import pytest

from gateway import ConfigError, Gateway
from gateway.config import load
from gateway.config.control_socket import stamped_socket
from tests.gateway.running import CONFIG, environment

SLOW_TO_IMPORT = {
    "aiohttp",
    "asyncssh",
    "backends.catalog.catalog",
    "backends.session",
    "backends.store",
    "gateway.config.models",
    "gateway.core",
    "importlib.metadata",
    "protocols.frontend",
    "pydantic",
    "rich.console",
    "yaml",
}
PROGRAM = """
import atexit, sys
from gateway.cli import main
atexit.register(lambda: print(*sys.modules, file=sys.stderr))
main()
"""


async def imported_by(config_file, *arguments):
    command = [sys.executable, "-c", PROGRAM, "-c", config_file, *arguments]
    result = await asyncio.to_thread(
        subprocess.run, command, env=environment(), capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return set(result.stderr.split())


async def rewrite(file, text):
    """Its date moves only with the kernel's tick."""
    before = file.stat().st_ctime_ns
    while file.stat().st_ctime_ns == before:
        file.write_text(text)
        await asyncio.sleep(0.001)


@pytest.mark.parametrize(
    "command",
    [
        *("ls", "ls -l store:/", "stat store:/alice", "mkdir store:/new", "user list"),
        "copy -r store:/alice store:/new",
    ],
)
async def test_a_command_imports_neither_the_store_nor_the_models(config_file, command):
    async with Gateway(config_file):
        modules = await imported_by(config_file, *command.split())
    assert "gateway.control.client" in modules
    assert not modules & SLOW_TO_IMPORT


@pytest.mark.parametrize(
    "more",
    [
        "",
        "control:\n",
        "# The control socket is beside this file.\n",
        "control: other.sock\n",
        "control: ~/other.sock\n",
        '"c\\x6fntrol": other.sock\n',
        "<<: {control: other.sock}\n",
    ],
)
async def test_the_socket_is_the_one_that_the_whole_file_gives(config_file, more, monkeypatch):
    (home := config_file.with_name("home")).mkdir()
    monkeypatch.setenv("HOME", str(home))
    config_file.write_text(CONFIG + more)
    assert stamped_socket(config_file) is None
    async with Gateway(config_file):
        assert stamped_socket(config_file) == load(config_file).control


@pytest.mark.parametrize(
    ("more", "fault"),
    [
        ("timezon: UTC\n", "did you mean `timezone`?"),
        ("control: [a]\n", "control"),
        ("control: {\n", "is not closed"),
    ],
)
async def test_a_file_spoiled_under_a_gateway_is_reported(config_file, fsgate, more, fault):
    async with Gateway(config_file) as gateway:
        dates = config_file.stat()
        await rewrite(config_file, CONFIG + more)
        os.utime(config_file, ns=(dates.st_atime_ns, dates.st_mtime_ns))
        assert fault in (await fsgate("mkdir", "store:/new", status=2)).stderr
        with pytest.raises(ConfigError):
            await gateway.reload()
        assert fault in (await fsgate("ls", status=2)).stderr
        await rewrite(config_file, CONFIG)
        assert (await fsgate("ls")).stdout == "alice/\n"


async def test_a_reload_stamps_the_socket_for_the_new_file(config_file):
    async with Gateway(config_file) as gateway:
        await rewrite(config_file, CONFIG + "timezone: UTC\n")
        assert stamped_socket(config_file) is None
        await gateway.reload()
        assert stamped_socket(config_file) == gateway.config.control
        await rewrite(config_file, CONFIG + "control: other.sock\n")
        await gateway.reload()
        assert stamped_socket(config_file) is None


def test_a_pipe_is_left_for_the_whole_reading(tmp_path):
    os.mkfifo(pipe := tmp_path / "fsgate.yaml")
    assert stamped_socket(pipe) is None


async def test_the_socket_of_a_killed_gateway_is_passed_over(config_file, fsgate, start_server):
    server = start_server()
    server.wait_for("serving")
    server.process.kill()
    server.process.wait()
    assert stamped_socket(config_file)
    assert (await fsgate("ls")).stdout == "alice/\n"
