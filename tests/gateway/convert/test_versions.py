"""Versions in names, and what is said when a version or its number is lost."""

import os

import pytest

from backends import IfExists, Ref
from tests.gateway.samples import (
    by_source,
    history,
    names_in,
    read_tree,
    write_tree,
    write_versions,
)

DOT = "--from-versions", "dot"


def named(*names):
    return {name: name.encode() for name in names}


async def numbers(admin, path):
    return [entry.version for entry in reversed(await admin.versions(path))]


@pytest.mark.parametrize(
    ("style", "spelling"),
    [("tilde", ".~{}~"), ("dot", ".{}"), ("hash", "#{}"), ("semicolon", ";{}")],
)
async def test_each_style_goes_in_and_comes_out(shell, admin, tmp_path, style, spelling):
    numbered = [f"{stem}{spelling.format(n)}" for stem, n in (("a.lisp", 9), ("a.lisp", 12))]
    files = named(*numbered, "a.lisp", "plain", f"d/one{spelling.format(1)}")
    command = (
        "copy",
        "-r",
        "--from-versions",
        style,
        write_tree(tmp_path / "in", files),
        "store:/alice",
    )
    assert (await shell(*command)).stdout.startswith("5 copied; ")
    assert (await shell(*command)).stdout == "5 unchanged; 0 B written and verified.\n"
    assert await numbers(admin, "/alice/a.lisp") == [9, 12, 13]
    assert await history(admin, "/alice/a.lisp") == [files[n] for n in (*numbered, "a.lisp")]
    await shell("copy", "-r", "store:/alice", "store:/bob")
    await shell("export", "store:/bob", tmp_path / "bag")
    await shell("import", tmp_path / "bag", "store:/bob/again")
    await shell("copy", "-r", "--to-versions", style, "store:/bob/again", tmp_path / "far")
    out = await shell("copy", "-r", "--to-versions", style, "store:/alice", tmp_path / "out")
    assert read_tree(tmp_path / "out") == read_tree(tmp_path / "far") == files
    assert "Not carried" not in out.stdout


async def test_what_cannot_be_a_version_keeps_its_name(shell, admin, tmp_path):
    odd = named("zero.0", "bond.007", ".5", "..6", "dir.3/f", "sub/f", "sub.1", "huge.12345678901")
    files = odd | named("Case.1", "case.2", "link.2", *(f"many.{n}" for n in range(1, 258)))
    source = write_tree(tmp_path / "in", files)
    for name, target in (("link.1", "many.257"), ("old", "many.9"), ("deep", "many/x")):
        (source / name).symlink_to(target)
    report = by_source(await shell.report("copy", "-r", *DOT, source, "store:/alice"))
    kept = {name.partition("/")[0] for name in odd} | {"many.1", "many.2", "link.1", "old", "deep"}
    assert set(await names_in(admin, "/alice")) == kept | {"Case", "case~2", "link", "many"}
    assert await numbers(admin, "/alice/many") == list(range(3, 258))
    assert await admin.read_file("/alice/link.1") == b"many.257"
    assert report["old"]["not_carried"] == ["link_target"]
    await shell("copy", "-r", "--to-versions", "dot", "store:/alice", out := tmp_path / "out")
    assert read_tree(out) == files
    links = [os.readlink(out / name) for name in ("link.1", "old", "deep")]
    assert links == ["many.257", "many.9", "many/x"]


async def test_two_styles_that_give_one_number_lose_neither(shell, admin, tmp_path):
    source = write_tree(tmp_path / "in", named("a.1", "a.~1~", "a#2", "a;3"))
    await shell("copy", "-r", "--from-versions", "tilde,hash, dot", source, "store:/alice")
    assert len(await history(admin, "/alice/a")) == 2
    assert await names_in(admin, "/alice") == ["a", "a.~1~", "a;3"]


@pytest.mark.parametrize("world", ["store", "lmfs"])
async def test_tapes_may_come_in_any_order(shell, homes, admin, tmp_path, world):
    for tape, names in enumerate((["a.12"], ["a.7", "a.12"], ["a.40"])):
        await shell(
            "copy", "-r", *DOT, write_tree(tmp_path / f"{tape}", named(*names)), homes[world]
        )
    other = "copy", "-r", *DOT, write_tree(tmp_path / "other", {"a.12": b"mended"}), homes[world]
    assert "Version 12 of" in (await shell(*other, status=1)).stderr
    await shell(*other, "--overwrite")
    assert await history(admin, "/alice/a") == [b"a.7", b"mended", b"a.40"]
    assert await numbers(admin, "/alice/a") == [7, 12, 40]
    assert (await shell("cat", f"{homes['lmfs']}/a")).stdout == "a.40"


async def test_a_copy_that_is_taken_up_again_keeps_the_numbers(shell, admin):
    for number in (7, 12, 40):
        await admin.write_file(Ref("/bob/a", number), b"%d" % number, IfExists.NEW_VERSION)
        await shell("copy", "store:/bob/a", "store:/alice")
    assert await numbers(admin, "/alice/a") == [7, 12, 40]


async def test_files_that_are_named_one_by_one(shell, admin, tmp_path):
    source = write_tree(tmp_path / "in", named("a.3", "a.4", "b.5"))
    await shell("copy", *DOT, source / "a.3", source / "a.4", "store:/alice")
    await shell("copy", *DOT, source / "b.5", "store:/alice")
    await shell("copy", *DOT, source / "b.5", "store:/alice/c")
    assert [await numbers(admin, f"/alice/{name}") for name in "abc"] == [[3, 4], [5], [5]]
    await write_versions(admin, "/alice/own", b"1", b"2")
    await shell("copy", "--to-versions", "tilde", "store:/alice/own", f"{tmp_path}/out/")
    await shell("copy", "--to-versions", "hash", "store:/alice/a", tmp_path / "out/z")
    assert read_tree(tmp_path / "out") == {
        "own.~1~": b"1",
        "own": b"2",
        "z#3": b"a.3",
        "z#4": b"a.4",
    }


async def test_without_the_option_nothing_changes_but_a_hint(shell, admin, tmp_path):
    few = write_tree(tmp_path / "few", named("ls.1", "notes"))
    assert "--from-versions" not in (await shell("copy", "-r", few, "store:/bob")).stdout
    many = write_tree(tmp_path / "in", named(*(f"a.~{n}~" for n in range(1, 11))))
    assert "--from-versions tilde" in (await shell("copy", "-r", many, "store:/alice")).stdout
    assert len(await names_in(admin, "/alice")) == 10


@pytest.mark.parametrize("world", ["store", "lmfs", "filestore-1988"])
async def test_new_version_replaces_nothing(shell, homes, admin, tmp_path, world):
    for data in (b"first", b"second", b"second"):
        await shell(
            "copy", "-r", "--new-version", write_tree(tmp_path / "in", {"f": data}), homes[world]
        )
    assert await history(admin, "/alice/f") == [b"first", b"second"]
    for wrong in ([tmp_path / "out"], ["--overwrite", homes[world]]):
        await shell("copy", "-r", "--new-version", tmp_path / "in", *wrong, status=2)


async def test_new_version_does_not_go_through_a_link(shell, homes, admin, tmp_path):
    await admin.write_file("/alice/victim", b"mine")
    await admin.symlink("/alice/f", "victim")
    source = write_tree(tmp_path / "in", named("f"))
    await shell("copy", "-r", "--new-version", source, homes["lmfs"], status=1)
    assert await history(admin, "/alice/victim") == [b"mine"]


async def test_lost_numbers_are_reported_and_keep_a_move_from_removing(shell, homes, admin):
    for number in (7, 12, 40):
        await admin.write_file(Ref("/bob/a", number), b"%d" % number, IfExists.NEW_VERSION)
    result = await shell("mv", "store:/bob/a", homes["filestore-1988"], status=1)
    assert "Not carried: version_numbers (1)." in result.stdout
    assert "could not take its version numbers" in result.stderr
    assert await history(admin, "/bob/a") == await history(admin, "/alice/a")
    await write_versions(admin, "/bob/b", b"1", b"2")
    assert "Not carried" not in (await shell("mv", "store:/bob/b", homes["filestore-1988"])).stdout


async def test_rm_and_undelete_say_which_version(shell, admin):
    await write_versions(admin, "/alice/f", b"1", b"22", b"333")
    assert (await shell("rm", "store:/alice/f")).stdout == (
        "Removed version 3 of store:/alice/f for good, and soft-deleted 2 older versions; "
        "`undelete` would bring back version 2.\n"
    )
    said = (await shell("undelete", "store:/alice/f")).stdout
    assert said.startswith("Brought back version 2 of store:/alice/f (2 bytes, ")


async def test_deleted_versions_do_not_stand_for_those_that_a_move_lost(shell, homes, admin):
    await write_versions(admin, "/bob/a", b"1", b"2", b"3")
    await write_versions(admin, "/alice/a", b"old", b"older")
    await shell("rm", "--soft", "store:/alice/a")
    await shell("set", "--keep-versions", 1, "store:/alice")
    result = await shell("mv", "store:/bob/a", homes["lmfs"], status=1)
    assert "could not take its versions" in result.stderr
    assert await history(admin, "/bob/a") == [b"1", b"2", b"3"]


async def test_only_the_option_makes_versions_go_by_number(shell, admin, tmp_path):
    await shell("copy", "-r", *DOT, write_tree(tmp_path / "1", named("a.12")), "store:/alice")
    await shell("copy", "-r", *DOT, write_tree(tmp_path / "2", named("a.3")), "store:/bob")
    await shell("copy", "store:/bob/a", "store:/alice/a", status=1)
    await shell("copy", "--overwrite", "store:/bob/a", "store:/alice/a")
    assert await history(admin, "/alice/a") == [b"a.3"]


async def test_a_later_tape_does_not_push_out_a_version_unasked(shell, homes, admin, tmp_path):
    def tape(name):
        return "copy", "-r", *DOT, write_tree(tmp_path / name, named(name))

    await shell("set", "--keep-versions", 2, "store:/alice")
    for name in ("a.7", "a.12"):
        await shell(*tape(name), "store:/alice")
    assert "Version 7 of" in (await shell(*tape("a.40"), "store:/alice", status=1)).stderr
    assert await numbers(admin, "/alice/a") == [7, 12]
    for name, how in (("a.40", ["--overwrite", "store:/alice"]), ("a.41", [homes["lmfs"]])):
        assert "Not carried: versions" in (await shell(*tape(name), *how)).stdout
    assert await numbers(admin, "/alice/a") == [40, 41]


TILDE = "--from-versions", "tilde"
MEDLEY = {"A.~1~": b"old", "A.~3~": b"new", "A": b"new", "B.~1~": b"one", "B": b"two"}


@pytest.mark.parametrize("hard_link", [False, True])
async def test_a_twin_of_the_highest_version_is_that_version(shell, admin, tmp_path, hard_link):
    source, report = write_tree(tmp_path / "in", MEDLEY), tmp_path / "report.json"
    if hard_link:
        (source / "A").unlink()
        os.link(source / "A.~3~", source / "A")
    said = (await shell("copy", "-r", *TILDE, "--report", report, source, "store:/alice")).stdout
    assert said.startswith("5 copied; ") and "Not carried" not in said
    assert [await numbers(admin, f"/alice/{name}") for name in "AB"] == [[1, 3], [1, 2]]
    for place in (source, "store:/alice"):
        await shell("checksum", "--check", report, place)
    await shell("diff", *TILDE, source, "store:/alice")
    assert "5 unchanged" in (await shell("sync", *TILDE, source, "store:/alice")).stdout
    await shell("export", "store:/alice", tmp_path / "bag")
    await shell("import", tmp_path / "bag", "store:/bob")
    out = await shell("copy", "-r", "--to-versions", "tilde", "store:/bob", tmp_path / "out")
    assert read_tree(tmp_path / "out") == MEDLEY and "unnumbered" not in out.stdout


async def test_the_unnumbered_name_follows_the_source(shell, admin, tmp_path):
    async def synced(name, files):
        source, out = write_tree(tmp_path / name, files), tmp_path / f"{name}-out"
        await shell("sync", *TILDE, source, "store:/alice")
        await shell("copy", "-r", "--to-versions", "tilde", "store:/alice", out)
        assert read_tree(out) == files
        return await numbers(admin, "/alice/A")

    assert await synced("alone", {"A.~1~": b"1"}) == [1]
    assert await synced("twin", {"A.~1~": b"1", "A": b"1"}) == [1]
    assert await synced("edited", {"A.~1~": b"1", "A": b"2"}) == [1, 2]
    assert await synced("saved", {"A.~1~": b"1", "A.~2~": b"2", "A": b"2"}) == [1, 2]
    assert await synced("removed", {"A.~1~": b"1", "A.~2~": b"2"}) == [1, 2]


async def test_a_twin_fails_with_its_version(shell, tmp_path):
    await shell("copy", "-r", *TILDE, write_tree(tmp_path / "1", {"A.~1~": b"1"}), "store:/alice")
    other = write_tree(tmp_path / "2", {"A.~1~": b"2", "A": b"2"})
    assert "2 failed" in (await shell("copy", "-r", *TILDE, other, "store:/alice", status=1)).stdout


async def test_equal_versions_in_a_real_history_stay_two(shell, admin):
    await write_versions(admin, "/alice/f", b"same", b"same")
    await shell("copy", "-r", *TILDE, "store:/alice", "store:/bob")
    assert await numbers(admin, "/bob/f") == [1, 2]


async def test_a_server_is_said_not_to_keep_the_unnumbered_name(shell, homes, admin, tmp_path):
    source = write_tree(tmp_path / "in", {"A.~3~": b"new", "A": b"new"})
    assert (
        "also_unnumbered (1)" in (await shell("copy", "-r", *TILDE, source, homes["lmfs"])).stdout
    )
    assert await numbers(admin, "/alice/A") == [3]
