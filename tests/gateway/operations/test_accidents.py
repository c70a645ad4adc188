"""Commands that, taken at their word, would destroy or leave out what they were to look after."""

import pytest

from backends import Attributes, Flag, IfExists


@pytest.mark.parametrize(
    ("source", "destination"), [("store", "store"), ("nfile", "nfile"), ("store", "nfile")]
)
async def test_a_link_is_not_moved_onto_its_own_file(shell, homes, admin, source, destination):
    await admin.write_file("/alice/file", b"only copy")
    await admin.symlink("/alice/link", "file")
    link, file = f"{homes[source]}/link", f"{homes[destination]}/file"
    assert "is a link to" in (await shell("mv", "--overwrite", link, file, status=1)).stderr
    assert await admin.read_file("/alice/link") == b"only copy"


async def test_a_host_link_does_not_replace_its_own_file(shell, tmp_path):
    for name in ("farm", "originals"):
        (tmp_path / name).mkdir()
    file, link = tmp_path / "originals/file", tmp_path / "farm/file"
    file.write_bytes(b"only copy")
    link.symlink_to("../originals/file")
    await shell("mv", "--overwrite", link, file, status=1)
    await shell("copy", "-r", "--overwrite", link.parent, file.parent, status=1)
    assert link.read_bytes() == b"only copy"


@pytest.mark.parametrize("world", ["store", "nfile", "lmfs", "filestore-1988"])
async def test_a_move_onto_itself_through_a_link_keeps_the_file(shell, homes, admin, world):
    await admin.mkdir("/alice/real")
    await admin.symlink("/alice/other", "/alice/real")
    await admin.write_file("/alice/real/file", b"only copy")
    await shell("mv", "--overwrite", f"{homes[world]}/real/file", f"{homes[world]}/other/file")
    assert [entry.name async for entry in admin.list("/alice/real")] == ["file"]
    assert await admin.read_file("/alice/real/file") == b"only copy"


@pytest.mark.parametrize("world", ["nfile", "lmfs", "filestore-1988"])
async def test_a_move_that_is_refused_keeps_what_was_in_its_way(shell, homes, admin, world):
    await admin.write_file("/bob/his", b"his")
    await shell("permit", "store:/bob/his", "world=read")
    await admin.write_file("/alice/hers", b"hers")
    his = homes[world].removesuffix("alice") + "bob/his"
    await shell("mv", "--overwrite", his, f"{homes[world]}/hers", status=1)
    assert await admin.read_file("/alice/hers") == b"hers"


@pytest.mark.parametrize("world", ["nfile", "filestore-1983", "smfs"])
async def test_a_move_that_cannot_replace_leaves_its_source(shell, homes, admin, world):
    await admin.write_file("/alice/OLD", b"old")
    await admin.write_file("/alice/NEW", b"new")
    await admin.set_attributes("/alice/OLD", Attributes(flags=Flag.DONT_DELETE))
    await shell("mv", "--overwrite", f"{homes[world]}/NEW", f"{homes[world]}/OLD", status=1)
    assert [entry.name async for entry in admin.list("/alice")] == ["NEW", "OLD"]


@pytest.mark.parametrize("world", ["store", "lmfs"])
async def test_a_move_onto_several_versions_supersedes_the_newest(shell, homes, admin, world):
    for data in (b"first", b"second"):
        await admin.write_file("/alice/old", data, IfExists.NEW_VERSION)
    await admin.write_file("/alice/new", b"new")
    await shell("mv", "--overwrite", f"{homes[world]}/new", f"{homes[world]}/old")
    assert [entry.name async for entry in admin.list("/alice")] == ["old"]
    assert await admin.read_file("/alice/old") == b"new"
    assert (await shell("cat", "--version", "-1", "store:/alice/old")).stdout == "first"


async def test_1988_refuses_a_move_onto_several_versions_and_keeps_them(shell, homes, admin):
    for data in (b"first", b"second"):
        await admin.write_file("/alice/old", data, IfExists.NEW_VERSION)
    await admin.write_file("/alice/new", b"new")
    home = homes["filestore-1988"]
    await shell("mv", "--overwrite", f"{home}/new", f"{home}/old", status=1)
    assert (await shell("cat", "store:/alice/old", "store:/alice/new")).stdout == "secondnew"


@pytest.mark.parametrize("exists", [False, True])
async def test_a_tree_is_not_copied_into_itself_by_another_door(shell, homes, admin, exists):
    await admin.write_file("/alice/file", b"data")
    if exists:
        await admin.mkdir("/alice/spare")
    spare, status = f"{homes['nfile']}/spare", 1 if exists else 2
    result = await shell("copy", "-r", "store:/alice", spare, status=status)
    assert "into itself" in result.stderr
    listed = (await shell("ls", "-r", "store:/alice")).stdout.split()
    assert listed == (["file", "spare/", "spare/file"] if exists else ["file"])


async def test_a_report_replaces_nothing_but_a_report(shell, tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    first.write_text("only copy")
    second.write_text("another")
    await shell("copy", "--report", first, second, "store:/alice", status=2)
    assert first.read_text() == "only copy"
    for dry_run in (["--dry-run"], []):
        await shell("copy", *dry_run, "--report", tmp_path / "report", second, "store:/alice")
    assert '"dry_run": false' in (tmp_path / "report").read_text()


@pytest.mark.parametrize(
    "lines", ["sub\nsub/a", "sub/a\nsub/", "SUB/a\nsub/b", "sub/a\nSub/b", "Sub\nsub/a"]
)
async def test_no_line_of_a_list_cancels_another(shell, admin, tmp_path, lines):
    await admin.mkdir("/alice/sub")
    for name in ("sub/a", "sub/b", "unwanted"):
        await admin.write_file(f"/alice/{name}", b"data")
    (tmp_path / "list").write_text(lines)
    await shell("copy", "--files-from", tmp_path / "list", "store:/alice", out := tmp_path / "out")
    assert sorted(path.name for path in out.rglob("*")) == ["a", "b", "sub"]


async def test_blanks_round_a_listed_name_count_only_if_a_file_has_them(shell, tmp_path):
    (source := tmp_path / "source").mkdir()
    for name in ("a", "b", "b ", "c"):
        (source / name).write_text(name)
    (tmp_path / "list").write_text("a \nb \n\tc\n.. \n")
    out = tmp_path / "out"
    await shell("copy", "--files-from", tmp_path / "list", source, out, status=1)
    assert sorted(path.name for path in out.iterdir()) == ["a", "b ", "c"]


@pytest.mark.parametrize("world", ["store", "filestore-1988"])
async def test_a_copy_into_the_parent_does_not_write_in_its_source(shell, homes, admin, world):
    for directory, data in (("/alice/d", b"outer"), ("/alice/d/d", b"inner")):
        await admin.mkdir(directory)
        await admin.write_file(f"{directory}/x", data)
    await shell("copy", "-r", "--overwrite", f"{homes[world]}/d", homes[world], status=1)
    assert await admin.read_file("/alice/x") == await admin.read_file("/alice/d/x") == b"outer"
