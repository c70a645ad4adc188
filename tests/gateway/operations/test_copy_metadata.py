"""What `fsgate copy` carries besides data, and that it says what it cannot."""

import os
from datetime import UTC, datetime

import pytest

from backends import Access, Attributes, Right
from protocols.edinburgh.client import Client1977
from protocols.nfile.client import FileInfo, NfileClient
from tests.gateway.samples import (
    MOON,
    by_source,
    history,
    read_tree,
    write_tree,
    write_unusual_file,
    write_versions,
)


async def test_a_copy_within_the_store_loses_nothing(gateway, shell, admin):
    old = await write_unusual_file(gateway, "/alice/word")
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
    old = await write_unusual_file(gateway, "/bob/word")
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
    source = write_tree(tmp_path / "in", {"d/eagle": b"landed"})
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
    os.utime(write_tree(tmp_path / "in", {"f": b""}) / "f", ns=(noon, noon))
    await shell("copy", tmp_path / "in/f", homes["filestore-1988"])
    assert (await admin.stat("/alice/f")).header.modified == noon
    for query, hour in (("", 12), ("?timezone=UTC", 13)):
        facts = await shell.json("stat", f"{homes['filestore-1988']}/f{query}")
        assert facts["modified"] == f"{year}-07-01T{hour}:00:00Z"


async def test_a_mode_is_remembered_and_opens_nothing_unless_asked(shell, admin, tmp_path):
    source = write_tree(tmp_path / "in", {"tool": b"#!"})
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
    await write_versions(admin, "/bob/f", b"1", b"2")
    await shell("copy", "-r", "store:/bob", homes[world])
    await write_versions(admin, "/bob/f", b"1")
    summary = (await shell.report("copy", "-r", "store:/bob", homes[world]))["summary"]
    assert (summary["unchanged"], summary["copied"]) == (2, 1)
    await shell("copy", f"{homes[world]}/f", "store:/bob/g")
    await shell("copy", "--version", "-1", f"{homes[world]}/f", "store:/bob/h")
    assert await history(admin, "/alice/f") == await history(admin, "/bob/g") == [b"1", b"2", b"1"]
    assert await history(admin, "/bob/h") == [b"2"]


async def test_versions_that_do_not_fit_are_reported(shell, admin, tmp_path):
    await write_versions(admin, "/bob/f", b"1", b"2")
    await admin.set_attributes("/alice", Attributes(keep_versions=1))
    for destination in (tmp_path / "f", "store:/alice", "store:/alice"):
        report = await shell.report("copy", "store:/bob/f", destination)
        assert "versions" in report["files"][-1]["not_carried"]
    assert [(tmp_path / "f").read_bytes()] == await history(admin, "/alice/f") == [b"2"]


@pytest.mark.parametrize("world", ["store", "nfile"])
async def test_links_go_there_and_back(shell, homes, tmp_path, world):
    source = write_tree(tmp_path / "in", {"README": b"upper", "readme": b"lower", "d/f": b"f"})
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
    os.mkfifo(write_tree(tmp_path / "in", {"g": b""}) / "pipe")
    (tmp_path / "in/link").symlink_to("g")
    files = by_source(await shell.report("copy", "-r", tmp_path / "in", homes["filestore-1988"]))
    assert (files["link"]["status"], files["link"]["not_carried"]) == ("skipped", ["link"])
    assert (files["pipe"]["status"], files["pipe"]["not_carried"]) == ("skipped", ["special"])


async def test_access_that_the_letters_cannot_say_is_reported(shell, homes, admin):
    upside_down = Access(owner=Right.READ, password=Right.FREE)
    await admin.write_file("/bob/F", b"x", attributes=Attributes(access=upside_down))
    report = await shell.report("copy", "store:/bob/F", homes["filestore-1977"])
    assert "access" in report["files"][0]["not_carried"]


async def test_an_impossible_date_fails_its_own_file(shell, homes, admin, tmp_path, monkeypatch):
    await admin.write_files([("/alice/a", b"a", None), ("/alice/b", b"b", None)])
    real = NfileClient.directory

    async def directory(self, *arguments):
        async for info in real(self, *arguments):
            late = {"CREATION-DATE": 2**100} if info.truename == "/alice/a" else {}
            yield FileInfo(info.truename, {**info.properties, **late})

    monkeypatch.setattr(NfileClient, "directory", directory)
    await shell("copy", "-r", homes["nfile"], tmp_path / "out", status=1)
    assert read_tree(tmp_path / "out") == {"b": b"b"}


@pytest.mark.parametrize("last", [bytes(512), b"Z" * 512])
async def test_a_contiguous_file_goes_with_all_its_sectors(gateway, shell, homes, tmp_path, last):
    async with await Client1977.connect(*gateway.address("filestore-1977")) as client:
        await client.logon("alice", "shrdlu")
        await client.create("DISC", 3)
        await client.writeda(xno := await client.openda("DISC", "U"), 2, last)
        await client.close(xno)
        await client.upload("DISC", b"start")
    await shell("mv", f"{homes['filestore-1977']}/DISC", tmp_path / "f")
    expected = b"start".ljust(1024, b"\0") + last if any(last) else b"start"
    assert (tmp_path / "f").read_bytes() == expected
