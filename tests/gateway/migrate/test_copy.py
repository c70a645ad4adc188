"""`fsgate copy`, as people use it."""

import asyncio
import hashlib
import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from datetime import UTC, datetime
from itertools import pairwise
from urllib.parse import unquote

import pytest

from backends import Access, Attributes, DataKind, Flag, Kind, Ref, Removal, Right
from gateway.migrate.locations.store import StoreLocation
from protocols.nfile.client import FileInfo, NfileClient
from tests.gateway.migrate.conftest import SERVERS
from tests.gateway.migrate.samples import (
    AWKWARD,
    MOON,
    harvest,
    history,
    names_in,
    plant,
    with_everything,
    with_versions,
)

FSGATE = [sys.executable, "-c", "from gateway.cli import main; main()"]
FLAT = ["filestore-1977", "filestore-1983", "smfs"]


def last_name(location):
    return unquote(location.rpartition("/")[2])


def by_source(report):
    return {each["source"].rpartition("/")[2]: each for each in report["files"]}


@pytest.mark.parametrize("world", FLAT)
async def test_awkward_names_through_a_flat_world(shell, homes, admin, tmp_path, world):
    files = {name: name.encode() * 40 for name in AWKWARD}
    source = plant(tmp_path / "in", files)
    planned = await shell.report("copy", "-r", "--dry-run", source, homes[world])
    assert await names_in(admin, "/alice") == []
    there = await shell.report("copy", "-r", source, homes[world])
    assert planned == there | {"dry_run": True}

    given = {name: last_name(each["destination"]) for name, each in by_source(there).items()}
    assert len(set(given.values())) == len(await names_in(admin, "/alice")) == len(files)
    for name, each in by_source(there).items():
        assert each["sha256"] == hashlib.sha256(files[name]).hexdigest()
        assert (each["renamed"], each["not_carried"]) == (given[name] != name, ["modified"])
        assert "shrdlu" not in each["destination"]
    assert not any([Flag.TEMPORARY in e.header.flags async for e in admin.list("/alice")])

    again = await shell.report("copy", "-r", source, homes[world])
    assert again["summary"]["unchanged"] == len(files) == len(await names_in(admin, "/alice"))

    (tmp_path / "list").write_text("\r\n".join(given.values()), "utf-16")
    listed = ["--files-from", tmp_path / "list"] if world == "smfs" else ["-r"]
    back = await shell.report("copy", *listed, homes[world], tmp_path / "out")
    home = {last_name(each["source"]): each["destination"] for each in back["files"]}
    assert {name: (tmp_path / home[given[name]]).read_bytes() for name in files} == files


@pytest.mark.parametrize("world", ["store", "nfile", "lmfs", "filestore-1988"])
async def test_awkward_names_come_back_under_their_own(shell, homes, tmp_path, world):
    files = {name: name.encode() for name in AWKWARD if name != "makefile"}
    there = await shell.report("copy", "-r", plant(tmp_path / "in", files), homes[world])
    await shell("copy", "-r", homes[world], tmp_path / "out")
    given = {name: last_name(each["destination"]) for name, each in by_source(there).items()}
    if world != "filestore-1988":
        assert there["summary"]["renamed"] == 0
        given = {name: name for name in files}
    assert harvest(tmp_path / "out") == {given[name]: data for name, data in files.items()}


@pytest.mark.parametrize("world", SERVERS)
async def test_awkward_names_in_the_store_are_reachable_everywhere(shell, homes, tmp_path, world):
    files = {name: name.encode() for name in AWKWARD}
    await shell("copy", "-r", plant(tmp_path / "in", files), "store:/alice")
    how = ["-r"]
    if world == "smfs":
        stats = [
            await shell.json("stat", e["location"]) for e in await shell.json("ls", "store:/alice")
        ]
        (tmp_path / "list").write_text("\n".join(stat["names"]["smfs"] for stat in stats))
        how = ["--files-from", tmp_path / "list"]
    await shell("copy", *how, homes[world], tmp_path / "out")
    assert sorted(harvest(tmp_path / "out").values()) == sorted(files.values())


async def test_the_same_name_twice(shell, admin, tmp_path):
    files = {"Makefile": b"upper", "makefile": b"lower", os.fsdecode(b"caf\xe9"): b"latin"}
    source = plant(tmp_path / "in", files)
    result = await shell("copy", "-r", source, "store:/alice")
    assert "makefile -> store:/alice/makefile~2 (renamed)" in result.stdout
    assert "3 unchanged" in (await shell("copy", "-r", source, "store:/alice")).stdout
    assert await names_in(admin, "/alice") == ["caf_", "Makefile", "makefile~2"]
    await shell("copy", "-r", "store:/alice", tmp_path / "out")
    assert harvest(tmp_path / "out") == files


async def test_a_tree_is_flattened_for_a_world_without_directories(shell, homes, admin, tmp_path):
    source = plant(tmp_path / "in", {"A/X": b"deep", "X": b"top", "A/B/Y": b"deeper"})
    report = await shell.report("copy", "-r", source, homes["filestore-1983"])
    stored = {
        name: await admin.read_file(f"/alice/{name}") for name in await names_in(admin, "/alice")
    }
    assert stored == {"X": b"top", "X2": b"deep", "Y": b"deeper"}
    assert [each["renamed"] for each in report["files"]] == [True, True, False]
    assert [each["not_carried"] for each in report["directories"]] == [["directory"]] * 2


async def test_from_each_server_to_the_next(shell, homes, admin):
    data = bytes(range(256)) * 300
    await admin.write_file("/alice/F0", data)
    worlds = ["store", *SERVERS, "store"]
    for number, (source, destination) in enumerate(pairwise(worlds)):
        await shell("copy", f"{homes[source]}/F{number}", f"{homes[destination]}/F{number + 1}")
    assert await admin.read_file("/alice/F7") == data


@pytest.mark.parametrize("world", ["store", "host", *SERVERS])
async def test_a_different_file_is_replaced_only_on_request(shell, homes, tmp_path, world):
    source = plant(tmp_path / "in", {"A": b"old", "B": b"same"})
    home = homes.get(world, tmp_path / "out")
    await shell("copy", "-r", source, home)
    plant(source, {"A": b"new", "C": b"more"})
    result = await shell("copy", "-r", source, home, status=1)
    assert "A exists and is different; --overwrite replaces it." in result.stderr
    assert (await shell("cat", f"{home}/A", f"{home}/C")).stdout == "oldmore"
    summary = (await shell.report("copy", "-r", "--overwrite", source, home))["summary"]
    assert (summary["replaced"], summary["unchanged"]) == (1, 2)
    assert (await shell("cat", f"{home}/A")).stdout == "new"


async def test_a_copy_within_the_store_loses_nothing(gateway, shell, admin):
    old = await with_everything(gateway, "/alice/word")
    report = await shell.report("copy", "store:/alice/word", "store:/bob")
    new = (await admin.stat("/bob/word")).header
    for name in (
        "bits",
        "byte_size",
        "modified",
        "created",
        "author",
        "access",
        "properties",
        "flags",
    ):
        assert getattr(new, name) == getattr(old, name)
    assert new.owner == new.creator == gateway.store.accounts.token_of("bob")
    assert report["files"][0]["not_carried"] == []


@pytest.mark.parametrize(
    ("world", "kept", "lost"),
    [
        ("nfile", "modified author", "created access archive properties bits byte_size"),
        ("smfs", "bits", "modified created author data_kind byte_size access archive properties"),
        (
            "filestore-1983",
            "flags",
            "modified created author data_kind byte_size access properties bits",
        ),
        (
            "filestore-1988",
            "flags",
            "modified created author data_kind byte_size access properties bits",
        ),
    ],
)
async def test_what_is_not_carried_is_reported(gateway, shell, homes, admin, world, kept, lost):
    old = await with_everything(gateway, "/bob/word")
    report = await shell.report("copy", "store:/bob/word", f"{homes[world]}/WORD")
    new = (await admin.stat("/alice/word")).header
    assert sorted(report["files"][0]["not_carried"]) == sorted(lost.split())
    assert all(getattr(new, name) == getattr(old, name) for name in kept.split())


async def test_permissions_go_both_ways_with_a_filestore(shell, homes, admin):
    access = Access(Right.READ | Right.OBEY, Right.READ | Right.OBEY, world=Right.OBEY)
    await admin.write_file("/bob/F", b"x", attributes=Attributes(access=access))
    await shell("copy", "store:/bob/F", homes["filestore-1977"])
    await shell("copy", f"{homes['filestore-1977']}/F", "store:/bob/G")
    assert (await admin.stat("/alice/F")).header.access == access
    assert (await admin.stat("/bob/G")).header.access == access


@pytest.mark.parametrize("world", ["store", "nfile", "lmfs"])
async def test_an_early_date_survives(shell, homes, tmp_path, world):
    source = plant(tmp_path / "in", {"d/eagle": b"landed"})
    for path in (source / "d/eagle", source / "d"):
        os.utime(path, ns=(MOON, MOON))
    await shell("copy", "-r", source, homes[world])
    await shell("copy", "-r", homes[world], tmp_path / "out")
    assert [(tmp_path / "out" / name).stat().st_mtime_ns for name in ("d", "d/eagle")] == [MOON] * 2
    await shell("mv", "store:/alice/d/eagle", "store:/alice")
    for flat in ("filestore-1977", "filestore-1983"):
        assert (await shell("ls", homes[flat])).stdout == "EAGLE\n"


@pytest.mark.parametrize("year", [1987, 2020])
async def test_a_summer_date_through_1988(shell, homes, admin, tmp_path, year):
    noon = int(datetime(year, 7, 1, 12, tzinfo=UTC).timestamp()) * 10**9
    os.utime(plant(tmp_path / "in", {"f": b""}) / "f", ns=(noon, noon))
    await shell("copy", tmp_path / "in/f", homes["filestore-1988"])
    assert (await admin.stat("/alice/f")).header.modified == noon
    for query, hour in (("", 12), ("?timezone=UTC", 13)):
        facts = await shell.json("stat", f"{homes['filestore-1988']}/f{query}")
        assert facts["modified"] == f"{year}-07-01T{hour}:00:00Z"


async def test_a_mode_is_remembered_and_opens_nothing_unless_asked(shell, admin, tmp_path):
    source = plant(tmp_path / "in", {"tool": b"#!"})
    (source / "tool").chmod(0o4757)
    await shell("copy", "-r", source, "store:/alice")
    await shell("copy", "-r", "--modes", source, "store:/bob")
    assert (await admin.stat("/alice/tool")).header.access == Access()
    assert (await admin.stat("/bob/tool")).header.access.world == Right.FREE
    await admin.write_file("/alice/private", b"")
    await shell("copy", "-r", "store:/alice", tmp_path / "out")
    assert (tmp_path / "out/tool").stat().st_mode & 0o7777 == 0o757
    assert (tmp_path / "out/private").stat().st_mode & 0o7777 == 0o600


@pytest.mark.parametrize("world", ["store", "lmfs", "filestore-1988"])
async def test_versions_go_there_and_back(shell, homes, admin, world):
    await with_versions(admin, "/bob/f", b"1", b"2")
    await shell("copy", "-r", "store:/bob", homes[world])
    await with_versions(admin, "/bob/f", b"1")
    summary = (await shell.report("copy", "-r", "store:/bob", homes[world]))["summary"]
    assert (summary["unchanged"], summary["copied"]) == (2, 1)
    await shell("copy", f"{homes[world]}/f", "store:/bob/g")
    await shell("copy", "--version", "-1", f"{homes[world]}/f", "store:/bob/h")
    assert await history(admin, "/alice/f") == await history(admin, "/bob/g") == [b"1", b"2", b"1"]
    assert await history(admin, "/bob/h") == [b"2"]


async def test_versions_that_do_not_fit_are_reported(shell, admin, tmp_path):
    await with_versions(admin, "/bob/f", b"1", b"2")
    await admin.set_attributes("/alice", Attributes(keep_versions=1))
    for destination in (tmp_path / "f", "store:/alice", "store:/alice"):
        report = await shell.report("copy", "store:/bob/f", destination)
        assert "versions" in report["files"][-1]["not_carried"]
    assert [(tmp_path / "f").read_bytes()] == await history(admin, "/alice/f") == [b"2"]


@pytest.mark.parametrize("world", ["store", "nfile"])
async def test_links_go_there_and_back(shell, homes, tmp_path, world):
    source = plant(tmp_path / "in", {"README": b"upper", "readme": b"lower", "d/f": b"f"})
    (source / "d/up").symlink_to("../readme")
    (source / "whole").symlink_to(source / "d/f")
    (source / "hard").hardlink_to(source / "d/f")
    report = await shell.report("copy", "-r", source, homes[world])
    lost = [what for each in report["files"] for what in each["not_carried"]]
    assert lost == ([] if world == "store" else ["hard_link"])
    assert (await shell.report("copy", "-r", source, homes[world]))["summary"]["unchanged"] == 6
    assert (await shell("cat", "store:/alice/d/up")).stdout == "lower"
    out = tmp_path / "out"
    await shell("copy", "-r", homes[world], out)
    assert (out / "d/up").is_symlink() and (out / "d/up").read_bytes() == b"lower"
    assert os.readlink(out / "whole") == "d/f"
    assert (out / "hard").samefile(out / "d/f") == (world == "store")


async def test_links_from_1988_and_what_it_cannot_be_given(shell, homes, admin, tmp_path):
    await admin.write_file("/alice/f", b"f")
    await admin.symlink("/alice/near", "f")
    await admin.symlink("/alice/whole", "/alice/f")
    await admin.symlink("/alice/far", "other:g", external=True)
    await shell("copy", "-r", homes["filestore-1988"], "store:/bob")
    targets = {entry.name: entry.header.target async for entry in admin.list("/bob")}
    assert targets == {"f": "", "near": "f", "whole": "f", "far": "other:g"}
    os.mkfifo(plant(tmp_path / "in", {"g": b""}) / "pipe")
    (tmp_path / "in/link").symlink_to("g")
    files = by_source(await shell.report("copy", "-r", tmp_path / "in", homes["filestore-1988"]))
    assert (files["link"]["status"], files["link"]["not_carried"]) == ("skipped", ["link"])
    assert (files["pipe"]["status"], files["pipe"]["not_carried"]) == ("skipped", ["special"])


@pytest.mark.parametrize("world", ["store", "nfile", "filestore-1977", "filestore-1988"])
async def test_one_bad_file_does_not_stop_the_rest(shell, homes, admin, tmp_path, world):
    source = plant(tmp_path / "in", {"A": b"a", "BIG": bytes(100_000), "Z": b"z"})
    home = homes[world].replace("alice", "carol").replace("shrdlu", "xyzzy")
    report = await shell.report("copy", "-r", source, home, status=1)
    assert [each["status"] for each in report["files"]] == ["copied", "failed", "copied"]
    assert "quota" in report["files"][1]["error"].lower()
    assert await names_in(admin, "/carol") == ["A", "Z"]


async def test_a_file_that_reads_back_wrong_fails(shell, admin, tmp_path, monkeypatch):
    async def wrong(self, item):
        yield b"something else"

    monkeypatch.setattr(StoreLocation, "read", wrong)
    result = await shell(
        "copy", "-r", plant(tmp_path / "in", {"f": b"f"}), "store:/alice", status=1
    )
    assert "did not read back" in result.stderr
    assert await names_in(admin, "/alice") == []


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
async def test_running_it_again_finishes_the_job(gateway, shell, homes, tmp_path, how):
    files = {f"F{number}": bytes([number]) * 3000 for number in range(10)}
    source = plant(tmp_path / "in", files | {"F5": bytes(64 * 2**20)})
    arguments = "copy", "-r", source, homes["filestore-1983"], "--report", tmp_path / "report"
    child = await asyncio.create_subprocess_exec(*FSGATE, *arguments, cwd=tmp_path)
    alice = gateway.store.accounts.get("alice")
    while gateway.store.usage(alice).blocks < 100:
        assert child.returncode is None
        await asyncio.sleep(0.01)
    child.send_signal(how)
    assert await child.wait() != 0
    if how is signal.SIGINT:
        assert not json.loads((tmp_path / "report").read_text())["finished"]
    while gateway.store.open_files:
        await asyncio.sleep(0.01)
    plant(source, files)
    await shell(*arguments)
    await shell("copy", "-r", homes["filestore-1983"], tmp_path / "out")
    assert harvest(tmp_path / "out") == files


async def test_a_half_written_host_file_is_cleared_away(shell, admin, tmp_path, monkeypatch):
    await admin.write_file("/alice/f", b"whole")
    with monkeypatch.context() as patch:
        patch.setattr("gateway.migrate.locations.host._Draft.publish", lambda *_: None)
        patch.setattr(
            "gateway.migrate.locations.host._Draft.__exit__", lambda d, *_: d.file.close()
        )
        await shell("copy", "-r", "store:/alice", tmp_path / "out", status=1)
    assert len(harvest(tmp_path / "out")) == 1
    await shell("copy", "-r", "store:/alice", tmp_path / "out")
    assert harvest(tmp_path / "out") == {"f": b"whole"}


async def test_a_listing_cannot_lead_outside(shell, homes, admin, tmp_path, monkeypatch):
    """A 1988 name may hold a slash, and a server may list a name as both link and directory."""
    await admin.write_file("/alice/..\N{DIVISION SLASH}escaped", b"x")
    await admin.mkdir("/alice/d")
    await admin.write_file("/alice/d/f", b"f")
    outside, real = tmp_path / "outside", NfileClient.directory
    outside.mkdir()

    async def directory(self, pathname, *control):
        async for info in real(self, pathname, *control):
            yield info
        if pathname == "/alice/":
            yield FileInfo("/alice/..", {"DIRECTORY": True})
            yield FileInfo("/alice/D", {"LINK-TO": str(outside)})

    monkeypatch.setattr(NfileClient, "directory", directory)
    for world in ("filestore-1988", "nfile"):
        await shell("copy", "-r", homes[world], tmp_path / "out" / world)
        assert harvest(tmp_path / "out" / world) == {
            "..\N{DIVISION SLASH}escaped": b"x",
            "d/f": b"f",
        }
    assert len(harvest(tmp_path / "out")) == 4 and harvest(outside) == {}


async def test_a_link_at_the_destination_is_not_followed(shell, admin, tmp_path):
    await admin.mkdir("/alice/d")
    await admin.write_file("/alice/d/f", b"new")
    await admin.write_file("/alice/g", b"new")
    outside, out = plant(tmp_path / "outside", {"g": b"old"}), tmp_path / "out"
    out.mkdir()
    (out / "d").symlink_to(outside)
    (out / "g").symlink_to(outside / "g")
    await shell("copy", "-r", "--overwrite", "store:/alice", out, status=1)
    assert (harvest(outside), harvest(out)) == ({"g": b"old"}, {"g": b"new"})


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
    source = plant(tmp_path / "in", {"a": b"a", "b": b"b", "d/c": b"c", "d/e": b"e", "w/x": b"x"})
    (tmp_path / "list").write_text("a\n\n./d/c\nw\ngone\n")
    arguments = "copy", "--files-from", tmp_path / "list", source, tmp_path / "out"
    assert "gone: It does not exist." in (await shell(*arguments, status=1)).stderr
    assert harvest(tmp_path / "out") == {"a": b"a", "d/c": b"c", "w/x": b"x"}


async def test_several_sources_never_land_on_one_name(shell, admin, tmp_path):
    source = plant(tmp_path / "in", {"a/f": b"1", "b/f": b"2"})
    await shell("copy", source / "a/f", source / "b/f", "store:/alice")
    assert [await admin.read_file(f"/alice/{name}") for name in ("f", "f~2")] == [b"1", b"2"]


async def test_smfs_passwords(shell, homes, tmp_path):
    guarded = homes["smfs"].replace("//", "//:SESAME@")
    await shell("copy", plant(tmp_path, {"F": b"gold"}) / "F", guarded)
    assert "code 35" in (await shell("cat", f"{homes['smfs']}/F", status=1)).stderr
    assert (await shell("cat", f"{guarded}/F")).stdout == "gold"


async def test_mistakes_get_a_sentence(shell, homes, admin, tmp_path):
    source = plant(tmp_path / "in", {"f": b"f"})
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


async def test_a_deleted_name_in_another_case_takes_no_name(shell, admin):
    await admin.write_file("/alice/NOTES", b"deleted")
    await admin.remove("/alice/NOTES", Removal.SOFT)
    await admin.write_file("/alice/notes", b"live")
    [file] = (await shell.report("copy", "-r", "store:/alice", "store:/bob"))["files"]
    assert (file["destination"], file["not_carried"]) == ("store:/bob/notes", ["deleted"])


def test_progress_is_shown_on_a_terminal(tmp_path):
    master, slave = os.openpty()
    arguments = [
        *FSGATE,
        "copy",
        "-r",
        plant(tmp_path / "in", {"f": bytes(3000)}),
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
    assert b"1 files" in shown and b"2.9/2.9 KiB" in shown
