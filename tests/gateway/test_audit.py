"""The audit log's key in the YAML, and what commands and the archiver leave in it."""

import signal
from functools import partial

import asyncssh
import pytest

from backends import Attributes, Flag
from gateway import Gateway
from gateway.config import load
from gateway.config.first_run import write_first_config
from gateway.errors import ConfigError
from tests.conftest import eventually
from tests.gateway.audit_log import deeds, new_records, take_records
from tests.gateway.running import CONFIG, in_memory, logged_on, put

AUDITED = CONFIG + "audit: {path: audit.jsonl}\n"


@pytest.fixture
def config_file(config_file):
    config_file.write_text(AUDITED)
    return config_file


@pytest.fixture
def log(tmp_path):
    return tmp_path / "audit.jsonl"


async def test_commands(either_way, fsgate, log, tmp_path):
    (source := tmp_path / "tree").mkdir()
    (source / "f").write_text("one")
    await fsgate("copy", source / "f", "store:/alice/f")
    await fsgate("copy", source / "f", "store:/alice/no/such", status=1)
    await fsgate("rm", "store:/alice/missing", status=1)
    (source / "f").write_text("other")
    await fsgate("copy", "--overwrite", "--dry-run", source / "f", "store:/alice/f")
    await fsgate("copy", "--overwrite", source / "f", "store:/alice/f")
    await fsgate("permit", "store:/alice/f", "world=read")
    await fsgate("mv", "store:/alice/f", "store:/alice/g")
    await fsgate("snapshot", "take", "kept")
    await fsgate("rm", "store:/alice/g")
    await fsgate("snapshot", "restore", "kept", "store:/alice/g")
    await fsgate("user", "set", "alice", "--full-name", "Alice")
    await eventually(lambda: "full_name" in log.read_text())
    found = deeds(take_records(log), "$System", "command", "local")
    assert found[found.index("write /alice/f 1") :] == [
        "write /alice/f 1",
        "write /alice/f 1 replaced",
        "permit /alice/f 1 access",
        "rename /alice/f 1 /alice/g",
        "snapshot kept taken",
        "remove /alice/g 1",
        "restore /alice/g 1",
        "account alice full_name",
    ]


async def test_replacing_the_whole_store(fsgate, log, tmp_path):
    await fsgate("mkdir", "store:/alice/d")
    await fsgate("backup", backup := tmp_path / "backup")
    take_records(log)
    await fsgate("init", status=1)
    await fsgate("init", "--force")
    await fsgate("init", "--force", "--from", backup)
    formatted, restored = deeds(take_records(log), "$System", "command", "local")
    assert formatted.startswith("init Formatted ") and restored == f"init Restored {backup}."


async def test_what_a_sync_sets_aside_is_renamed_and_then_removed(fsgate, log, tmp_path):
    (source := tmp_path / "tree").mkdir()
    (source / "x").write_text("now a file")
    for directory in "store:/alice/c", "store:/alice/c/x":
        await fsgate("mkdir", directory)
    take_records(log)
    await fsgate("sync", source, "store:/alice/c")
    rename, write, remove = (each for each in take_records(log) if each["event"] != "set")
    assert (rename["event"], rename["path"]) == ("rename", "/alice/c/x")
    assert (write["event"], write["path"]) == ("write", "/alice/c/x")
    assert (remove["event"], remove["path"]) == ("remove", rename["to"])


async def test_the_keys_that_an_ssh_client_offers_are_one_logon_or_one_refusal(log):
    own, *others = (asyncssh.generate_private_key("ssh-ed25519") for _ in range(3))
    users = {"alice": {"public_keys": [own.export_public_key().decode()]}}
    served = {"listeners": [{"protocol": "sftp", "tcp": 0}], "audit": {"path": log}}
    async with Gateway(in_memory(users=users, **served)) as gateway:
        await new_records(gateway)
        options = {"known_hosts": None, "agent_path": None, "config": None}
        connect = partial(asyncssh.connect, *gateway.address("sftp"), **options)
        async with connect(username="ALICE", client_keys=[*others, own]):
            pass
        for name in "alice", "typed":
            with pytest.raises(asyncssh.PermissionDenied):
                await connect(username=name, client_keys=others)
            await eventually(lambda: not gateway.site.clients)
    found = [(each["user"], each["protocol"], each["event"]) for each in take_records(log)]
    refused = "sftp", "logon-refused"
    assert found == [("alice", "sftp", "logon"), ("alice", *refused), (None, *refused)]


async def test_a_command_works_and_says_so_if_the_log_cannot_be_written(fsgate, log):
    log.mkdir()
    assert "cannot be written: Is a directory" in (await fsgate("mkdir", "store:/alice/d")).stderr
    assert "d" in (await fsgate("ls", "store:/alice")).stdout


async def test_the_archiver(config_file, log):
    config_file.write_text(AUDITED + "archive: {to: 'store:/vault', every: 20ms}\n")
    async with Gateway(config_file) as gateway:
        marked = Attributes(flags=Flag.ARCHIVE)
        await gateway.store.administrator().write_file("/alice/f", b"", attributes=marked)
        await eventually(lambda: log.exists() and "/vault/alice/f" in log.read_text())
        records = [each for each in await new_records(gateway) if "vault" in each.get("path", "")]
    assert "write /vault/alice/f 1" in deeds(records, "$System", "archive", "local")


async def test_a_reload_turns_it_on_and_off(config_file, log):
    config_file.write_text(CONFIG)
    async with Gateway(config_file) as gateway:
        for name, text in ("a", CONFIG), ("b", AUDITED), ("c", CONFIG):
            config_file.write_text(text)
            await gateway.reload()
            await gateway.store.administrator().mkdir(f"/{name}")
    assert [record["path"] for record in take_records(log)] == ["/b"]


async def test_rotating_it_under_a_real_gateway(config_file, start_server, log):
    server = start_server()
    async with logged_on(server, "nfile") as client:
        await eventually(lambda: log.exists() and '"logon"' in log.read_text())
        log.rename(log.with_suffix(".1"))
        server.process.send_signal(signal.SIGHUP)
        await eventually(log.exists)
        await put(client, "f", b"")
    server.process.terminate()
    assert server.process.wait() == 0
    assert [(each["user"], each["path"]) for each in take_records(log)] == [("alice", "/alice/f")]


def test_the_first_configuration_has_it(tmp_path, log):
    write_first_config(tmp_path / "first.yaml")
    assert load(tmp_path / "first.yaml").audit == log


@pytest.mark.parametrize("taken", ["store.img", "./fsgate.yaml"])
def test_it_may_not_be_the_store_or_the_configuration(config_file, taken):
    config_file.write_text(AUDITED.replace("audit.jsonl", taken))
    with pytest.raises(ConfigError, match="a file of its own"):
        load(config_file)
