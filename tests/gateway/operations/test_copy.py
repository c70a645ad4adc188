"""`fsgate copy`: replacing, failing, resuming, converting and choosing."""

import asyncio
import hashlib
import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from itertools import pairwise

import pytest

from backends import DataKind, Kind, Ref
from gateway.locations.host_draft import Draft
from gateway.locations.store import StoreLocation
from protocols.nfile.client import NfileClient
from tests.gateway.samples import (
    names_in,
    read_tree,
    write_tree,
)
from tests.gateway.shell import SERVERS

FSGATE = [sys.executable, "-c", "from gateway.cli import main; main()"]


async def test_from_each_server_to_the_next(shell, homes, admin):
    data = bytes(range(256)) * 300
    await admin.write_file("/alice/F0", data)
    worlds = ["store", *SERVERS, "store"]
    for number, (source, destination) in enumerate(pairwise(worlds)):
        await shell("copy", f"{homes[source]}/F{number}", f"{homes[destination]}/F{number + 1}")
    assert await admin.read_file("/alice/F7") == data


@pytest.mark.parametrize("world", ["store", "host", *SERVERS])
async def test_a_different_file_is_replaced_only_on_request(shell, homes, tmp_path, world):
    source = write_tree(tmp_path / "in", {"A": b"old", "B": b"same"})
    home = homes.get(world, tmp_path / "out")
    await shell("copy", "-r", source, home)
    write_tree(source, {"A": b"new", "C": b"more"})
    result = await shell("copy", "-r", source, home, status=1)
    assert "A exists and is different; --overwrite replaces it." in result.stderr
    assert (await shell("cat", f"{home}/A", f"{home}/C")).stdout == "oldmore"
    summary = (await shell.report("copy", "-r", "--overwrite", source, home))["summary"]
    assert (summary["replaced"], summary["unchanged"]) == (1, 2)
    assert (await shell("cat", f"{home}/A")).stdout == "new"


@pytest.mark.parametrize("world", ["store", "nfile", "filestore-1977", "filestore-1988"])
async def test_one_bad_file_does_not_stop_the_rest(shell, homes, admin, tmp_path, world):
    source = write_tree(tmp_path / "in", {"A": b"a", "BIG": bytes(100_000), "Z": b"z"})
    home = homes[world].replace("alice", "carol").replace("shrdlu", "xyzzy")
    report = await shell.report("copy", "-r", source, home, status=1)
    assert [each["status"] for each in report["files"]] == ["copied", "failed", "copied"]
    assert "quota" in report["files"][1]["error"].lower()
    assert await names_in(admin, "/carol") == ["A", "Z"]


@pytest.mark.parametrize("size", [1, 64 * 1024, 64 * 1024 + 1])
@pytest.mark.parametrize("end", [[], [b"g"], [b"f", b"f"]], ids=["short", "altered", "long"])
async def test_a_file_that_reads_back_wrong_fails(shell, admin, tmp_path, monkeypatch, size, end):
    async def wrong(self, item):
        for chunk in b"f" * (size - 1), *end:
            yield chunk

    monkeypatch.setattr(StoreLocation, "read", wrong)
    result = await shell(
        "copy", "-r", write_tree(tmp_path / "in", {"f": b"f" * size}), "store:/alice", status=1
    )
    assert "did not read back" in result.stderr
    assert await names_in(admin, "/alice") == []


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
async def test_running_it_again_finishes_the_job(gateway, shell, homes, tmp_path, how):
    files = {f"F{number}": bytes([number]) * 3000 for number in range(10)}
    source = write_tree(tmp_path / "in", files | {"F5": bytes(64 * 2**20)})
    arguments = "copy", "-r", source, homes["filestore-1983"], "--report", tmp_path / "report"
    child = await asyncio.create_subprocess_exec(
        *FSGATE, *arguments, cwd=tmp_path, stdout=subprocess.PIPE
    )
    alice = gateway.store.accounts.get("alice")
    while gateway.store.usage(alice).blocks < 100:
        assert child.returncode is None
        await asyncio.sleep(0.01)
    child.send_signal(how)
    said, _ = await child.communicate()
    assert child.returncode != 0
    if how is signal.SIGINT:
        assert b"Stopped: 5 copied; " in said and b"Run the same command again" in said
        assert not json.loads((tmp_path / "report").read_text())["finished"]
    while gateway.store.open_files:
        await asyncio.sleep(0.01)
    write_tree(source, files)
    await shell(*arguments)
    await shell("copy", "-r", homes["filestore-1983"], tmp_path / "out")
    assert read_tree(tmp_path / "out") == files


async def test_a_half_written_host_file_is_cleared_away(shell, admin, tmp_path):
    await admin.write_file("/alice/f", b"whole")
    (tmp_path / "out").mkdir()
    Draft(str(tmp_path / "out/f")).file.close()  # As a killed copy leaves it.
    assert len(read_tree(tmp_path / "out")) == 1
    await shell("copy", "-r", "store:/alice", tmp_path / "out")
    assert read_tree(tmp_path / "out") == {"f": b"whole"}


async def test_text_follows_each_worlds_custom(shell, homes, admin, tmp_path):
    source = tmp_path / "notes"
    source.write_bytes("one\r\ntwo\r\n".encode("utf-16"))
    stored = {"smfs": b"\0\0\0\x18one\0\0\0\x18two"}
    for number, world in enumerate(["store", *SERVERS]):
        there, back = f"{homes[world]}/T{number}", tmp_path / f"back{number}"
        [file] = (await shell.report("copy", "--text", source, there))["files"]
        data = await admin.read_file(f"/alice/T{number}")
        assert data == stored.get(world, b"one\ntwo\n")
        assert file["sha256"] == hashlib.sha256(data).hexdigest() != file["source_sha256"]
        await shell("copy", "--to-lines", "crlf", there, back)
        assert back.read_bytes() == b"one\r\ntwo\r\n"
    assert (await admin.stat("/alice/T5")).header.data_kind is DataKind.CHARACTERS


async def test_text_reaches_an_nfile_client_in_its_own_set(gateway, shell, homes, tmp_path):
    (tmp_path / "f").write_text("(λ x)\n")
    await shell("copy", "--to-lines", "return", tmp_path / "f", homes["nfile"])
    async with await NfileClient.connect(*gateway.address("nfile"), "alice", "shrdlu") as client:
        assert await client.read_file("/alice/f", binary=False) == b"(\010 x)\215"


@pytest.mark.parametrize("world", ["filestore-1983", "smfs", "nfile"])
async def test_text_that_cannot_be_carried_leaves_nothing(shell, homes, admin, tmp_path, world):
    (tmp_path / "f").write_text("plain\n" * 1000 + "café\n")
    result = await shell("copy", "--text", tmp_path / "f", homes[world], status=1)
    assert "line 1001, column 4, 'é'" in result.stderr
    assert await names_in(admin, "/alice") == []


async def test_files_from_names_what_is_missing(shell, admin, tmp_path):
    source = write_tree(
        tmp_path / "in", {"a": b"a", "b": b"b", "d/c": b"c", "d/e": b"e", "w/x": b"x"}
    )
    (tmp_path / "list").write_text("a\n\n./d/c\nw\ngone\n")
    arguments = "copy", "--files-from", tmp_path / "list", source, tmp_path / "out"
    assert "gone: It does not exist." in (await shell(*arguments, status=1)).stderr
    assert read_tree(tmp_path / "out") == {"a": b"a", "d/c": b"c", "w/x": b"x"}


async def test_smfs_passwords(shell, homes, tmp_path):
    guarded = homes["smfs"].replace("//", "//:SESAME@")
    await shell("copy", write_tree(tmp_path, {"F": b"gold"}) / "F", guarded)
    assert "code 35" in (await shell("cat", f"{homes['smfs']}/F", status=1)).stderr
    assert (await shell("cat", f"{guarded}/F")).stdout == "gold"


async def test_mistakes_get_a_sentence(shell, homes, admin, tmp_path):
    source = write_tree(tmp_path / "in", {"f": b"f"})
    nameless = homes["nfile"].replace(":shrdlu", "")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        nobody = f"smfs://127.0.0.1:{closed.getsockname()[1]}"
        for status, message, *arguments in [
            (2, "give -r", source, "store:/alice"),
            (2, "into itself", "-r", source, source / "sub"),
            (2, "into itself", "-r", "store:/alice", "store:/ALICE/sub"),
            (2, "onto itself", source / "f", source),
            (2, "not a character set", "--to-charset", "x", source / "f", "store:/alice"),
            (2, "A URL starts with", source / "f", "ftp://127.0.0.1/f"),
            (2, "FSGATE_PASSWORD", source / "f", nameless),
            (2, "report cannot be written", source / "f", "store:/", "--report", source / "no/r"),
            (1, "does not exist", source / "none", "store:/alice"),
            (1, "is not a directory", source / "f", "store:/alice/no/f"),
            (1, "is not a directory", "-r", "store:/alice", source / "f"),
            (1, "cannot list", "-r", homes["smfs"], tmp_path / "out"),
            (1, "Check the logon", source / "f", homes["filestore-1977"].replace("shrdlu", "no")),
            (1, "Check the host and port", "-r", source, nobody),
        ]:
            assert message in (await shell("copy", *arguments, status=status)).stderr
    assert await names_in(admin, "/alice") == [] and not (tmp_path / "out").exists()
    await shell("copy", source / "f", nameless, env={"FSGATE_PASSWORD": "shrdlu"})
    assert (await admin.stat(Ref("/alice/f"))).header.kind is Kind.FILE


def test_progress_is_shown_on_a_terminal(tmp_path):
    master, slave = os.openpty()
    arguments = [
        *FSGATE,
        "copy",
        "-r",
        write_tree(tmp_path / "in", {"f": bytes(3000)}),
        tmp_path / "out",
    ]
    with subprocess.Popen(arguments, stderr=slave, env=os.environ | {"TERM": "xterm"}) as child:
        os.close(slave)
        shown = b""
        with suppress(OSError):
            while data := os.read(master, 4096):
                shown += data
    os.close(master)
    assert child.returncode == 0
    assert b"1 file" in shown and b"2.9/2.9 KiB" in shown and b"left" in shown
