"""What `fsgate copy` calls things, and that no name leads it astray."""

import hashlib
import os

import pytest

from backends import Flag, Removal
from protocols.nfile.client import FileInfo, NfileClient
from tests.gateway.samples import (
    AWKWARD,
    by_source,
    last_name,
    names_in,
    read_tree,
    write_tree,
)
from tests.gateway.shell import SERVERS

FLAT = ["filestore-1977", "filestore-1983", "smfs"]


@pytest.mark.parametrize("world", FLAT)
async def test_awkward_names_through_a_flat_world(shell, homes, admin, tmp_path, world):
    files = {name: name.encode() * 40 for name in AWKWARD}
    source = write_tree(tmp_path / "in", files)
    planned = await shell.report("copy", "-r", "--dry-run", source, homes[world])
    assert await names_in(admin, "/alice") == []
    there = await shell.report("copy", "-r", source, homes[world])
    of_the_run = {key: planned[key] for key in ("time", "arguments")}
    assert planned == there | of_the_run | {"dry_run": True}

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
    there = await shell.report("copy", "-r", write_tree(tmp_path / "in", files), homes[world])
    await shell("copy", "-r", homes[world], tmp_path / "out")
    given = {name: last_name(each["destination"]) for name, each in by_source(there).items()}
    if world != "filestore-1988":
        assert there["summary"]["renamed"] == 0
        given = {name: name for name in files}
    assert read_tree(tmp_path / "out") == {given[name]: data for name, data in files.items()}


@pytest.mark.parametrize("world", SERVERS)
async def test_awkward_names_in_the_store_are_reachable_everywhere(shell, homes, tmp_path, world):
    files = {name: name.encode() for name in AWKWARD}
    await shell("copy", "-r", write_tree(tmp_path / "in", files), "store:/alice")
    how = ["-r"]
    if world == "smfs":
        stats = [
            await shell.json("stat", e["location"]) for e in await shell.json("ls", "store:/alice")
        ]
        (tmp_path / "list").write_text("\n".join(stat["names"]["smfs"] for stat in stats))
        how = ["--files-from", tmp_path / "list"]
    await shell("copy", *how, homes[world], tmp_path / "out")
    assert sorted(read_tree(tmp_path / "out").values()) == sorted(files.values())


async def test_the_same_name_twice(shell, admin, tmp_path):
    files = {"Makefile": b"upper", "makefile": b"lower", os.fsdecode(b"caf\xe9"): b"latin"}
    source = write_tree(tmp_path / "in", files)
    result = await shell("copy", "-r", source, "store:/alice")
    assert "makefile -> store:/alice/makefile~2 (renamed)" in result.stdout
    assert "3 unchanged" in (await shell("copy", "-r", source, "store:/alice")).stdout
    assert await names_in(admin, "/alice") == ["caf_", "Makefile", "makefile~2"]
    await shell("copy", "-r", "store:/alice", tmp_path / "out")
    assert read_tree(tmp_path / "out") == files


async def test_a_tree_is_flattened_for_a_world_without_directories(shell, homes, admin, tmp_path):
    source = write_tree(tmp_path / "in", {"A/X": b"deep", "X": b"top", "A/B/Y": b"deeper"})
    report = await shell.report("copy", "-r", source, homes["filestore-1983"])
    stored = {
        name: await admin.read_file(f"/alice/{name}") for name in await names_in(admin, "/alice")
    }
    assert stored == {"X": b"top", "X2": b"deep", "Y": b"deeper"}
    assert [each["renamed"] for each in report["files"]] == [True, True, False]
    assert [each["not_carried"] for each in report["directories"]] == [["directory"]] * 2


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
        assert read_tree(tmp_path / "out" / world) == {
            "..\N{DIVISION SLASH}escaped": b"x",
            "d/f": b"f",
        }
    assert len(read_tree(tmp_path / "out")) == 4 and read_tree(outside) == {}


async def test_a_link_at_the_destination_is_not_followed(shell, admin, tmp_path):
    await admin.mkdir("/alice/d")
    await admin.write_file("/alice/d/f", b"new")
    await admin.write_file("/alice/g", b"new")
    outside, out = write_tree(tmp_path / "outside", {"g": b"old"}), tmp_path / "out"
    out.mkdir()
    (out / "d").symlink_to(outside)
    (out / "g").symlink_to(outside / "g")
    await shell("copy", "-r", "--overwrite", "store:/alice", out, status=1)
    assert (read_tree(outside), read_tree(out)) == ({"g": b"old"}, {"g": b"new"})


async def test_several_sources_never_land_on_one_name(shell, admin, tmp_path):
    source = write_tree(tmp_path / "in", {"a/f": b"1", "b/f": b"2"})
    await shell("copy", source / "a/f", source / "b/f", "store:/alice")
    assert [await admin.read_file(f"/alice/{name}") for name in ("f", "f~2")] == [b"1", b"2"]


async def test_a_deleted_name_in_another_case_takes_no_name(shell, admin):
    await admin.write_file("/alice/NOTES", b"deleted")
    await admin.remove("/alice/NOTES", Removal.SOFT)
    await admin.write_file("/alice/notes", b"live")
    [file] = (await shell.report("copy", "-r", "store:/alice", "store:/bob"))["files"]
    assert (file["destination"], file["not_carried"]) == ("store:/bob/notes", ["deleted"])
