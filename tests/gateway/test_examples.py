"""The manual's examples, and the example plug-in, run as they are written."""

import asyncio
import re
import runpy
import shlex
import shutil
import socket
import subprocess
import sys

import pytest
import yaml

from backends import StoreOptions
from gateway.cli import COMMANDS
from gateway.config import first_run, load
from gateway.config.models import SerialOptions, Settings, TransportOptions, UserOptions
from protocols.site import Limits
from tests.gateway.running import run_fsgate
from tests.gateway.samples import write_tree
from tests.manual import ROOT, blocks, exchanges, page


@pytest.mark.parametrize("source", blocks("python.md", "python"), ids=["gateway", "store"])
def test_a_python_example_prints_what_its_comments_say(source, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "example.py").write_text(source)
    runpy.run_path("example.py")
    assert capsys.readouterr().out.splitlines() == re.findall(r"  # (.*)", source)


class TestGettingStarted:
    @pytest.fixture
    def config_file(self, tmp_path, monkeypatch):
        """What a first start writes, but on any free ports."""
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(first_run, "_free_ports", lambda: dict.fromkeys(first_run._PORTS, 0))
        first_run.write_first_config(path := tmp_path / "fsgate.yaml")
        return path

    def test_a_save_by_qfile_keeps_the_old_version(self, config_file):
        listeners = yaml.safe_load(config_file.read_text())["listeners"]
        replacing = {each["protocol"]: each["replace"] for each in listeners if "replace" in each}
        assert replacing == {"qfile": "new-version"}

    async def test_its_commands_print_what_it_shows(
        self, config_file, start_server, fsgate, monkeypatch
    ):
        assert blocks("getting-started.md", "sh") == ["fsgate serve\n"]
        server, alice = start_server(), load(config_file).users["alice"]
        server.wait_for("serving")
        for command, shown in (steps := exchanges("getting-started.md")):
            if url := re.search(r"(\S+)://alice@(127.0.0.1:(\d+))", command):
                protocol, address, port = url.groups()
                assert int(port) == first_run._PORTS[protocol.replace("-", "")]
                command = command.replace(address, str(server.address(protocol)))
                password = alice.password if protocol == "nfile" else alice.filestore_password
                monkeypatch.setenv("FSGATE_PASSWORD", password)
            if command.startswith("fsgate "):
                printed = (await fsgate(*shlex.split(command)[1:], input="tiger\n")).stdout
            else:
                printed = await asyncio.to_thread(
                    subprocess.check_output, command, shell=True, text=True
                )
            assert re.sub(r"\d+ KiB", "", printed) == re.sub(r"\d+ KiB", "", shown)
        assert len(steps) == 10
        monkeypatch.setenv("FSGATE_PASSWORD", "tiger")
        bobs = f"filestore-1983://bob@{server.address('filestore-1983')}"
        await fsgate("copy", "papers/thesis.txt", f"{bobs}/BOB/")
        closed = await fsgate("cat", f"{bobs}/ALICE/THESIS.TXT", status=1)
        assert "does not exist" in closed.stderr  # A closed home does not give away its names.


async def test_verifying_a_collection_prints_what_the_page_shows(fsgate, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = "README", "marc/defs.81", "marc/defs.82", "taa/tell.35"
    write_tree(tmp_path / "gift", dict.fromkeys(names, b"Zork\n"))
    await fsgate("copy", "-r", "gift", "store:/alice/zork")
    for command, shown in (steps := exchanges("collections/verify.md")):
        words, _, manifest = command.partition(" > ")
        result = await fsgate(*shlex.split(words)[1:], status=int("missing" in shown))
        if manifest:
            (tmp_path / manifest).write_text(result.stdout)
        else:
            assert result.output == shown
    assert len(steps) == 5


def test_the_configuration_page_is_valid_and_whole(tmp_path):
    (example,) = blocks("configuration.md", "yaml")
    (tmp_path / "f.yaml").write_text(example)
    assert len(load(tmp_path / "f.yaml").listeners) == 3
    models = Settings, StoreOptions, UserOptions, TransportOptions, SerialOptions, Limits
    keys = {key for model in models for key in model.model_fields}
    assert keys - set(re.findall(r"[`{](\w+)", page("configuration.md"))) == set()


def test_the_commands_page_is_whole():
    commands = {name for group in COMMANDS.values() for name in group}
    assert commands - set(re.findall(r"`(\w+)", page("commands.md"))) == set()


def test_the_example_plug_in_installs_and_serves(tmp_path, start_server):
    source, installed = tmp_path / "source", str(tmp_path / "installed")
    shutil.copytree(ROOT / "examples/plugin", source)
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir"]
    install = [sys.executable, "-m", "pip", "install", "-q", *offline, "--target", installed]
    subprocess.run([*install, source], check=True)
    config = (source / "fsgate.yaml").read_text().replace("tcp: 7070", "tcp: 0")
    (tmp_path / "fsgate.yaml").write_text(config.replace("piece: 64MiB", "piece: 8MiB"))
    (tmp_path / "long").write_bytes(data := bytes(range(251)) * 40_000)
    copied = run_fsgate(tmp_path, "copy", "long", "store:/alice/long", PYTHONPATH=installed)
    assert copied.returncode == 0, copied.stderr
    assert sum(piece.stat().st_size > 0 for piece in (tmp_path / "pieces").iterdir()) >= 2
    host, port = start_server(env={"PYTHONPATH": installed}).address("gopher")

    def fetch(selector):
        with socket.create_connection((host, port)) as connection:
            connection.sendall(selector + b"\r\n")
            return connection.makefile("rb").read()

    menu = f"iThe museum's files\t\t\t0\r\n9long\t/alice/long\t{host}\t{port}\r\n.\r\n"
    assert fetch(b"") == menu.encode()
    assert fetch(b"/alice/long") == data
    assert fetch(b"/alice/missing").startswith(b"3")
