"""What `status` and /metrics say of the last backup."""

import asyncio
import json
import os
import re
import time

import aiohttp
import pytest

from gateway import Gateway
from gateway.administer import administer
from gateway.config import load
from tests.gateway.running import CONFIG

NONE = "none is known to have succeeded"
UNCONFIRMED = "; a stream was sent TIME, but is not confirmed as stored"


@pytest.fixture
def said(fsgate):
    async def said():
        (line,) = re.findall("^Backup: (.*)", (await fsgate("status")).stdout, re.MULTILINE)
        return re.sub(r"[-\d]+ \d\d:\d\d UTC", "TIME", line)

    return said


@pytest.fixture
async def stored(fsgate):
    await fsgate("mkdir", "store:/made")


async def send(config_file):
    """Take a stream as `backup -` does, whose standard output must be a real file."""
    async with (
        administer(load(config_file), read_only=True) as administration,
        asyncio.TaskGroup() as tasks,
    ):
        tasks.create_task(administration.backup(None))
        while await administration.read_backup():
            pass


async def test_a_file_succeeds_and_a_stream_must_be_confirmed(
    stored, either_way, fsgate, said, tmp_path
):
    assert await said() == NONE
    assert "no stream to confirm" in (await fsgate("backup", "--confirm", status=1)).stderr
    await fsgate("backup", tmp_path / "no/such", status=1)
    await send(either_way)
    assert await said() == NONE + UNCONFIRMED

    before = time.time()
    await fsgate("backup", file := tmp_path / "monday.img")
    assert await said() == f"last succeeded TIME, to {file}"
    await fsgate("backup", "--confirm")  # The older stream must not displace the file.
    await fsgate("backup", "--confirm", status=1)
    found = json.loads((await fsgate("status", "--json")).stdout)["backup"]
    assert before < found["succeeded"] < time.time() and found["file"] == str(file)
    assert await said() == f"last succeeded TIME, to {file}"

    await send(either_way)
    assert await said() == f"last succeeded TIME, to {file}{UNCONFIRMED}"
    before = time.time()
    await fsgate("backup", "--confirm")
    assert await said() == "last succeeded TIME, to a confirmed stream"
    assert json.loads((await fsgate("status", "--json")).stdout)["backup"]["succeeded"] < before


async def test_a_stream_displaces_a_success_that_a_wrong_clock_dated(
    stored, fsgate, said, config_file, tmp_path
):
    await fsgate("backup", tmp_path / "monday.img")
    record = tmp_path / "fsgate.last-backup"
    record.write_text(record.read_text().replace('"succeeded": ', '"succeeded": 1'))
    await send(config_file)
    await fsgate("backup", "--confirm")
    assert await said() == "last succeeded TIME, to a confirmed stream"


@pytest.mark.parametrize("words", [(), ("--confirm", "-")])
async def test_backup_takes_a_file_or_confirm(fsgate, words):
    assert "FILE or --confirm" in (await fsgate("backup", *words, status=2)).stderr


async def test_a_gateway_shows_one_made_while_it_was_stopped(stored, fsgate, config_file, tmp_path):
    await fsgate("backup", tmp_path / os.fsdecode(b"caf\xe9.img"))
    await send(config_file)
    config_file.write_text(CONFIG + "web: {tcp: 0}\n")
    async with Gateway(config_file) as gateway, aiohttp.ClientSession() as http:
        metrics = await (await http.get(f"http://{gateway.address('web')}/metrics")).text()
        found = json.loads((await fsgate("status", "--json")).stdout)["backup"]
    shown = re.findall(r"^fsgate_backup_(\w+)_timestamp_seconds (.*)", metrics, re.MULTILINE)
    assert {name: float(value) for name, value in shown} == {"succeeded": found["succeeded"]}
    assert found["succeeded"] < found["unconfirmed"] and "caf" not in metrics


async def test_another_store_in_its_place_has_no_backup(stored, fsgate, said, tmp_path):
    await fsgate("backup", tmp_path / "monday.img")
    await fsgate("init", "--force")
    assert await said() == NONE


@pytest.mark.parametrize("spoil", [lambda text: text[:20], lambda text: text.replace("null", "[]")])
async def test_a_spoilt_record_is_no_record(stored, fsgate, said, tmp_path, spoil):
    await fsgate("backup", tmp_path / "monday.img")
    record = tmp_path / "fsgate.last-backup"
    record.write_text(spoil(record.read_text()))
    assert await said() == NONE


async def test_a_record_that_cannot_be_written_does_not_fail_the_backup(stored, fsgate, tmp_path):
    (tmp_path / "fsgate.last-backup").mkdir()
    result = await fsgate("backup", tmp_path / "monday.img")
    assert "`status` will not show this backup" in result.stderr
