"""The commands that look after the store and the gateway."""

import asyncio
import errno
import json
import os
import subprocess
import sys

import click
import pytest
from click.testing import CliRunner

from gateway import Gateway, cli
from gateway.administer import administer
from gateway.config import load
from tests.conftest import allocated, eventually
from tests.gateway.running import CONFIG, FSGATE, environment, logged_on, put

TEXT = b"a sentence to be found in the image"


async def write(config_file, name="a"):
    async with administer(load(config_file)) as admin:
        await admin.session.write_file(f"/alice/{name}", TEXT * 500)


def test_help_imports_nothing_heavy():
    program = "import sys, gateway.cli as c; c.fsgate(['-h'], standalone_mode=False)"
    shown = subprocess.check_output([sys.executable, "-c", f"{program}; print(*sys.modules)"])
    assert b"serve" in shown and not {b"asyncio", b"pydantic", b"backends"} & set(shown.split())


def test_every_command_in_the_help_exists():
    context = click.Context(cli.fsgate)
    for name in cli.fsgate.list_commands(context):
        assert cli.fsgate.get_command(context, name).name == name


@pytest.mark.parametrize(
    ("typed", "offered"), [("fsgate che", ["checksum", "check"]), ("fsgate user pa", ["passwd"])]
)
def test_shell_completion(typed, offered):
    env = {
        "_FSGATE_COMPLETE": "bash_complete",
        "COMP_WORDS": typed,
        "COMP_CWORD": str(typed.count(" ")),
    }
    assert CliRunner().invoke(cli.fsgate, env=env).stdout.split() == [f"plain,{w}" for w in offered]


async def test_bad_usage_and_configuration_exit_with_2(fsgate, config_file):
    assert "Did you mean 'status'?" in (await fsgate("stauts", status=2)).stderr
    config_file.write_text(CONFIG + "a: 1\nb: 2\n")
    assert len((await fsgate("status", status=2)).stderr.splitlines()) == 2
    config_file.unlink()
    assert "there is no such file" in (await fsgate("check", status=2)).stderr


async def test_an_unexpected_error_is_a_sentence_too(fsgate, monkeypatch):
    monkeypatch.delenv("FSGATE_TRACEBACK", raising=False)
    await fsgate("init")
    monkeypatch.setattr(Gateway, "status", lambda self: 1 / 0)
    (line,) = (await fsgate("status", status=1)).stderr.splitlines()
    assert line.startswith("fsgate: This is a fault in fsgate: ZeroDivisionError")


async def test_status(fsgate, config_file):
    await fsgate("init")
    assert (await fsgate("status")).stdout.startswith("No gateway is running.\n\nSpace: ")
    async with Gateway(config_file) as gateway, logged_on(gateway, "filestore-1988") as client:
        await client.openw("notes")
        text, data = (await fsgate("status")).stdout, (await fsgate("status", "--json")).stdout
        assert str(gateway.address("nfile")) in text and "/alice/notes (writing)" in text
    found = json.loads(data)
    assert found["running"] and found["devices"][0]["state"] == "ok"
    assert found["clients"][0]["open"] == [{"path": "/alice/notes", "writing": True}]


async def test_a_backup_restores_onto_another_backend(either_way, fsgate, tmp_path):
    await write(either_way)
    assert "Wrote and verified" in (await fsgate("backup", tmp_path / "backup")).stdout
    assert "backup" in (await fsgate("backup", tmp_path / "backup", status=1)).stderr
    await fsgate("backup", tmp_path / "no" / "directory", status=1)
    members = "{type: image, path: one.img}, {type: image, path: two.img}"
    (other := tmp_path / "other.yaml").write_text(
        f"store: {{backend: {{type: mirror, devices: [{members}]}}}}"
    )
    await fsgate("-c", other, "init", "--from", tmp_path / "backup")
    async with administer(load(other)) as admin:
        assert await admin.session.read_file("/alice/a") == TEXT * 500
    assert json.loads((await fsgate("-c", other, "check", "--json")).stdout)["files"] == 1


MIRROR = "{type: mirror, devices: [{type: image, path: one.img}, {type: image, path: two.img}]}"


@pytest.mark.parametrize(
    ("backend", "named"),
    [
        ("{type: image, path: stoer.img}", "stoer.img"),
        (MIRROR, "two.img"),
        ("{type: memory}", "mem"),
    ],
)
async def test_check_and_backup_make_no_store(fsgate, config_file, tmp_path, backend, named):
    config_file.write_text(f"store: {{backend: {backend}}}")
    for command in (["check"], ["check", "--repair"], ["backup", tmp_path / "backup"]):
        (line,) = (await fsgate(*command, status=1)).stderr.splitlines()
        assert line.startswith("fsgate: There is no store ") and named in line
    assert list(tmp_path.iterdir()) == [config_file]


@pytest.mark.parametrize("lost", ["one.img", "two.img"])
async def test_check_and_backup_need_one_member_of_a_mirror(fsgate, config_file, tmp_path, lost):
    config_file.write_text(f"store: {{backend: {MIRROR}}}\nusers: {{alice: {{}}}}")
    await write(config_file)
    (tmp_path / lost).unlink()
    said = (await fsgate("check", status=1)).stdout
    assert "1 file," in said and "The mirror is without a device" in said
    assert "verified" in (await fsgate("backup", tmp_path / "backup")).stdout
    assert not (tmp_path / lost).exists()
    assert "now clean: 1 file," in (await fsgate("check", "--repair")).stdout


@pytest.mark.parametrize(
    "command", ["demo", "serve", "cat store:/alice/a", "copy store:/alice/a b", "--help"]
)
async def test_a_closed_output_ends_a_command_silently(config_file, command):
    await write(config_file)
    reading, writing = os.pipe()
    with open(reading, "rb") as output:
        process = subprocess.Popen(
            [*FSGATE, *command.split()],
            cwd=config_file.parent,
            env=environment(FSGATE_LOG_LEVEL="error", PYTHONUNBUFFERED=""),
            stdout=writing,
            stderr=subprocess.PIPE,
        )
        os.close(writing)
        if command == "demo":  # It is then in the middle of an exchange.
            output.readline()
    assert (process.communicate()[1], process.returncode) == (b"", 1)


async def test_any_other_broken_pipe_is_reported(fsgate, monkeypatch):
    async def broken(self):
        raise BrokenPipeError(errno.EPIPE, "Broken pipe")

    monkeypatch.delenv("FSGATE_TRACEBACK", raising=False)
    await fsgate("init")
    monkeypatch.setattr(Gateway, "status", broken)
    assert (await fsgate("status", status=1)).stderr == "fsgate: Broken pipe.\n"


async def test_init_formats_only_on_purpose(fsgate, config_file, tmp_path):
    (tmp_path / "store.img").write_bytes(b"not a store" * 9999)
    await fsgate("check", status=1)
    assert (tmp_path / "store.img").read_bytes() == b"not a store" * 9999
    assert "Formatted" in (await fsgate("init")).stdout
    await write(config_file)
    assert "--force" in (await fsgate("init", status=1)).stderr
    async with Gateway(config_file):
        assert "running gateway" in (await fsgate("init", "--force", status=1)).stderr
    assert "1 file," in (await fsgate("check")).stdout
    await fsgate("init", "--force")
    assert "0 files," in (await fsgate("check")).stdout


async def test_check_names_a_damaged_file_and_repairs(either_way, fsgate, tmp_path):
    await write(either_way, "b\x1bad")
    with (tmp_path / "store.img").open("r+b") as image:
        image.seek(image.read().index(TEXT))
        image.write(b"A")
    found = (await fsgate("check", status=1)).stdout
    assert "Damaged: /alice/b\\x1bad\n" in found and "--repair" in found
    assert "now clean" in (await fsgate("check", "--repair")).stdout
    await fsgate("check")


async def test_console(fsgate, config_file):
    assert "No gateway is running" in (await fsgate("console", "USERS", status=1)).stderr
    async with Gateway(config_file) as gateway, logged_on(gateway, "filestore-1983"):
        assert "ALICE" in (await fsgate("console", "users")).stdout.upper()
        assert "STOP LP\n" in (await fsgate("console")).stdout
        assert "no command 'dance'" in (await fsgate("console", "dance", status=1)).stderr


@pytest.mark.parametrize("form", ["--hex", "--json"])
async def test_trace_filters_and_masks(fsgate, config_file, form):
    async with Gateway(config_file) as gateway:
        await fsgate("trace", "-p", "gopher", status=2)
        tracing = asyncio.create_task(fsgate("trace", "-p", "FILESTORE-1983", "-n", 2, form))
        await eventually(lambda: gateway.site.tracer.watchers)
        for protocol in ("nfile", "filestore-1983"):
            async with logged_on(gateway, protocol) as client:
                await put(client, "A", b"")
        shown = (await tracing).stdout
        assert not gateway.site.tracer.watchers
    assert "nfile" not in shown and "SHRDLU" not in shown
    if form == "--hex":
        assert "> Logon" in shown and "0000  4c 30 41 4c 49 43 45 2c" in shown
    else:
        request, reply = map(json.loads, shown.splitlines())
        assert (request["direction"], reply["raw"]) == ("request", "310a")


async def test_demo(fsgate, config_file):
    config_file.unlink()
    shown = (await fsgate("demo")).stdout
    assert "> Logon" in shown and shown.count("Hello from nfile.") >= 7
    assert shown.endswith("All 49 writer and reader pairs agree.\n")


async def test_trim_gives_the_host_its_space_back(fsgate, either_way, tmp_path):
    (tmp_path / "large").write_bytes(b"x" * 2**22)
    await fsgate("copy", tmp_path / "large", "store:/large")
    await fsgate("rm", "store:/large")
    assert "MiB of free space on " in (await fsgate("trim")).stdout
    assert allocated(tmp_path / "store.img") < 2**19
    assert "clean" in (await fsgate("check")).stdout


async def test_trim_says_so_if_no_device_can(fsgate, monkeypatch):
    monkeypatch.delattr("backends.devices.image.ImageDevice.discard")
    await fsgate("mkdir", "store:/new")
    assert "cannot give space back" in (await fsgate("trim", status=1)).stdout
