"""The rules that every copy, move and removal keeps, each against a way to lose a file."""

import os

import pytest

from backends import Attributes, DataKind, Flag, IfExists, Ref
from gateway.locations.host import Host
from gateway.locations.host_draft import Draft
from gateway.locations.servers.edinburgh import Filestore
from gateway.locations.servers.nfile import Nfile
from gateway.locations.servers.smfs import Smfs
from gateway.locations.store import StoreLocation
from gateway.operations import transfer
from tests.gateway.locations.test_busy_filestores import from_any_loop
from tests.gateway.samples import history, names_in, read_tree, write_tree
from tests.gateway.shell import SERVERS, configured

DOT = "--from-versions", "dot"


def before(monkeypatch, owner, name, interloper):
    """Let another writer act just before the first call of a coroutine function."""
    real, waiting = getattr(owner, name), [interloper]

    async def interposed(*arguments):
        while waiting:
            await waiting.pop()()
        return await real(*arguments)

    monkeypatch.setattr(owner, name, interposed)


def saving(admin, path, data):
    """A save that no listing shows, if it keeps the length: its date is the old file's."""

    async def save():
        dated = Attributes(modified=(await admin.stat(path)).header.modified)
        await admin.write_file(path, data, attributes=dated)

    return from_any_loop(save)


@pytest.mark.parametrize("world", ["store", *SERVERS])
async def test_a_move_keeps_a_save_made_meanwhile(
    shell, homes, admin, tmp_path, monkeypatch, world
):
    await admin.write_file("/alice/F", b"old")
    before(monkeypatch, Host, "settle", saving(admin, "/alice/F", b"new"))
    result = await shell("mv", f"{homes[world]}/F", tmp_path / "f", status=1)
    assert "was kept, since it has changed meanwhile" in result.stderr
    assert (await names_in(admin, "/alice"), await history(admin, "/alice/F")) == (["F"], [b"new"])


async def test_a_move_sees_a_host_file_rewritten_with_its_old_date(shell, tmp_path, monkeypatch):
    os.utime(file := write_tree(tmp_path / "in", {"f": b"old"}) / "f", (0, 0))

    async def rewrite():
        then = file.stat().st_ctime_ns
        while file.stat().st_ctime_ns == then:
            file.write_bytes(b"new")
            os.utime(file, (0, 0))

    before(monkeypatch, StoreLocation, "settle", rewrite)
    await shell("mv", file, "store:/alice", status=1)
    assert file.read_bytes() == b"new"


async def test_a_move_takes_every_name_of_a_host_file(shell, admin, tmp_path):
    source = write_tree(tmp_path / "in", {"a": b"one"})
    (source / "b").hardlink_to(source / "a")
    await shell("mv", source, "store:/alice")
    assert not source.exists() and await names_in(admin, "/alice/in") == ["a", "b"]


@pytest.mark.parametrize("world", ["store", "nfile", "filestore-1983", "smfs"])
async def test_a_failed_read_back_spares_another_writers_file(
    shell, homes, admin, tmp_path, monkeypatch, world
):
    before(monkeypatch, transfer, "_verify", saving(admin, "/alice/F", b"hers"))
    await shell("copy", write_tree(tmp_path, {"F": b"ours"}) / "F", homes[world], status=1)
    assert await history(admin, "/alice/F") == [b"hers"]


@pytest.mark.parametrize("world", ["store", "nfile", "filestore-1983", "smfs"])
async def test_only_the_file_that_was_compared_is_replaced(
    shell, homes, admin, tmp_path, monkeypatch, world
):
    await admin.write_file("/alice/F", b"seen")
    before(monkeypatch, transfer.Transfer, "_place", saving(admin, "/alice/F", b"hers"))
    source = write_tree(tmp_path, {"F": b"ours"}) / "F"
    result = await shell("copy", "--overwrite", source, homes[world], status=1)
    assert "has changed meanwhile" in result.stderr
    assert (await names_in(admin, "/alice"), await history(admin, "/alice/F")) == (["F"], [b"hers"])


async def test_a_host_file_that_is_rewritten_while_it_is_read_fails(
    shell, admin, tmp_path, monkeypatch
):
    os.utime(file := write_tree(tmp_path, {"f": bytes(3 * 2**20)}) / "f", (0, 0))
    real = Host.read

    async def read(self, item):
        async for chunk in real(self, item):
            yield chunk
            with file.open("r+b") as rewriting:
                rewriting.write(b"\1" * 3 * 2**20)

    monkeypatch.setattr(Host, "read", read)
    assert "has changed" in (await shell("copy", file, "store:/alice", status=1)).stderr
    assert await names_in(admin, "/alice") == []


@pytest.mark.parametrize("source", ["file", "link"])
@pytest.mark.parametrize("world", ["host", "store", "nfile", "filestore-1988", "smfs"])
async def test_the_old_file_stays_if_the_new_is_not_sound(
    shell, homes, admin, tmp_path, monkeypatch, world, source
):
    async def unsound(outcome, content):
        await content.aclose()
        raise transfer.Misread("It did not read back.")

    async def refused(self, item):
        raise OSError("No room.")

    home = homes.get(world, tmp_path / "out")
    await shell("copy", "-r", tree := write_tree(tmp_path / "in", {"F": b"old"}), home)
    (tree / "F").unlink()
    if source == "file":
        (tree / "F").write_bytes(b"new")
    else:
        (tree / "F").symlink_to("elsewhere")
    monkeypatch.setattr(transfer, "_verify", unsound)
    for location in (Host, StoreLocation, Nfile, Filestore, Smfs):
        monkeypatch.setattr(location, "make", refused)
    skipped = source == "link" and world in ("filestore-1988", "smfs")
    await shell("copy", "-r", "--overwrite", tree, home, status=0 if skipped else 1)
    assert (await shell("cat", f"{home}/F")).stdout == "old"
    assert (os.listdir(home) if world == "host" else await names_in(admin, "/alice")) == ["F"]


def test_two_drafts_of_one_host_file_are_apart(tmp_path):
    with Draft(str(tmp_path / "f")) as first:
        first.file.write(b"whole")
        first.file.flush()
        with Draft(str(tmp_path / "f")) as second:
            second.file.write(b"ha")
            second.file.flush()
            first.publish(supersede=True)
    assert read_tree(tmp_path) == {"f": b"whole"}


@pytest.mark.parametrize("world", ["store", "nfile"])
@pytest.mark.parametrize("pair", [("Makefile", "makefile"), ("cafe\u0301", "caf\xe9")])
async def test_each_twin_is_updated_by_its_own_name(shell, homes, admin, tmp_path, world, pair):
    first, second = pair
    source = write_tree(tmp_path / "in", {first: b"first", second: b"second"})
    await shell("copy", "-r", source, homes[world])
    for name in (second, first):
        (source / name).write_bytes(b"new " + name.encode())
        await shell("copy", "--overwrite", source / name, f"{homes[world]}/")
    assert await history(admin, f"/alice/{first}") == [b"new " + first.encode()]
    assert await history(admin, f"/alice/{second}~2") == [b"new " + second.encode()]
    assert len(await names_in(admin, "/alice")) == 2


async def test_an_import_takes_no_other_file_for_its_stand_in(shell, admin, tmp_path):
    theirs = {"Makefile": b"1", "makefile": b"2"}
    ours = {"MAKEFILE": b"3", "Makefile~2": b"4"}
    await shell("copy", "-r", write_tree(tmp_path / "theirs", theirs), "store:/bob")
    await shell("copy", "-r", write_tree(tmp_path / "ours", ours), "store:/alice")
    await shell("export", "store:/bob", tmp_path / "bag")
    for status in ("copied", "unchanged"):
        report = await shell.report("import", "--overwrite", tmp_path / "bag", "store:/alice")
        assert report["summary"][status] == 2
    held = {
        name: await admin.read_file(f"/alice/{name}") for name in await names_in(admin, "/alice")
    }
    assert held == ours | {"Makefile~3": b"1", "makefile~2~2": b"2"}


async def test_a_typed_path_finds_its_own_twin(shell, admin, tmp_path):
    source = write_tree(tmp_path / "in", {"Src/f": b"upper", "src/f": b"lower", "src/F": b"LOWER"})
    await shell("copy", "-r", source, "store:/alice")
    write_tree(source, {"src/f": b"newer"})
    await shell("copy", "-r", "--overwrite", source / "src", "store:/alice/src")
    assert (await shell("cat", "store:/alice/Src/f", "store:/alice/src/f")).stdout == "uppernewer"
    await shell("rm", "store:/alice/src/f")
    assert await names_in(admin, "/alice/src~2") == ["F"]


async def test_a_soft_deleted_twin_is_brought_back_by_its_own_name(shell, admin, tmp_path):
    twins = write_tree(tmp_path / "in", {"Makefile": b"1", "makefile": b"2"})
    await shell("copy", "-r", twins, "store:/alice")
    await shell("rm", "--soft", "store:/alice/makefile", "store:/alice/Makefile")
    await shell("undelete", "store:/alice/makefile")
    assert await names_in(admin, "/alice") == ["makefile~2"]


async def test_a_move_lands_beside_its_twin(shell, admin, tmp_path):
    source = write_tree(tmp_path / "in", {"Src/f": b"upper", "src/f": b"lower"})
    for name in ("Src", "src"):
        await shell("mv", source / name, "store:/alice")
    for path in ("/alice/README", "/bob/readme"):
        await admin.write_file(path, path.encode())
    said = (await shell("mv", "--overwrite", "store:/bob/readme", "store:/alice")).stdout
    assert said == "store:/bob/readme -> store:/alice/readme~2 (renamed)\n"
    await shell("copy", "-r", "store:/alice", tmp_path / "out")
    assert read_tree(tmp_path / "out") == {
        "Src/f": b"upper",
        "src/f": b"lower",
        "README": b"/alice/README",
        "readme": b"/bob/readme",
    }


@pytest.mark.parametrize("world", ["store", "lmfs"])
@pytest.mark.parametrize(
    ("tape", "status", "expected"),
    [
        ({81: b"1", 82: b"corrected", 83: b"3"}, 1, {}),
        ({81: b"1", 82: b"2", 83: b"corrected"}, 0, {84: b"corrected"}),
        ({80: b"0"}, 0, {80: b"0"}),
    ],
)
async def test_a_numbered_version_goes_by_its_number(
    shell, homes, admin, tmp_path, world, tape, status, expected
):
    def named(versions):
        return {f"a.{number}": data for number, data in versions.items()}

    first = {81: b"1", 82: b"2", 83: b"3"}
    await shell("copy", "-r", *DOT, write_tree(tmp_path / "1", named(first)), homes[world])
    source = write_tree(tmp_path / "2", named(tape))
    for _ in range(2):
        await shell("copy", "-r", "--new-version", *DOT, source, homes[world], status=status)
        numbers = [entry.version for entry in await admin.versions("/alice/a")]
        assert {n: await admin.read_file(Ref("/alice/a", n)) for n in numbers} == first | expected


async def test_without_numbers_a_correction_is_not_passed_over(shell, homes, admin, tmp_path):
    source = write_tree(tmp_path / "in", {"a.1": b"1", "a.2": b"2", "a.3": b"3"})
    command = "copy", "-r", "--new-version", *DOT, source, homes["filestore-1988"]
    await shell(*command)
    write_tree(source, {"a.2": b"corrected"})
    assert "cannot be put among them" in (await shell(*command, status=1)).stderr
    write_tree(source, {"a.2": b"2", "a.3": b"corrected"})
    await shell(*command)
    assert await history(admin, "/alice/a") == [b"1", b"2", b"3", b"corrected"]


@pytest.mark.parametrize("data", [b"new", b"old"])
@pytest.mark.parametrize("source", ["store", "nfile", "filestore-1983"])
async def test_a_replacement_keeps_the_archive_mark(shell, homes, admin, source, data):
    await admin.write_file("/alice/F", data, attributes=Attributes(modified=0))
    await admin.write_file("/bob/F", b"old", attributes=Attributes(flags=Flag.ARCHIVE))
    await shell("copy", "--overwrite", f"{homes[source]}/F", "store:/bob")
    assert (await admin.stat("/bob/F")).header.flags == Flag.ARCHIVE
    assert await history(admin, "/bob/F") == [data]


async def test_a_protected_directory_is_not_emptied(shell, admin, tmp_path):
    files = {"kept/f": b"f", "other": b""}
    await shell("copy", "-r", write_tree(tmp_path / "in", files), "store:/alice/d")
    await shell("set", "--protect", "store:/alice/d/kept")
    for command in [
        ("rm", "-r", "store:/alice/d/kept"),
        ("mv", "store:/alice/d/kept", tmp_path / "out"),
        ("mv", "store:/alice/d", tmp_path / "out"),
        ("rm", "-r", "store:/alice/d"),
    ]:
        assert "marked as not to be deleted" in (await shell(*command, status=1)).stderr
        assert await history(admin, "/alice/d/kept/f") == [b"f"]
    assert read_tree(tmp_path / "out") == {"other": b""}


@pytest.mark.parametrize(("byte_size", "data"), [(7, b"ab\x80"), (12, b"\xff\x0f\xff\x1f")])
async def test_bits_that_would_be_masked_are_refused(shell, homes, admin, byte_size, data):
    binary = Attributes(data_kind=DataKind.BINARY, byte_size=byte_size)
    await admin.write_file("/bob/f", data, attributes=binary)
    await admin.write_file("/alice/f", b"old", IfExists.ERROR)
    result = await shell("copy", "--overwrite", "store:/bob/f", homes["lmfs"], status=1)
    assert f"outside its bytes of {byte_size} bits" in result.stderr
    assert await history(admin, "/alice/f") == [b"old"]


async def test_a_dry_run_prints_only_what_would_change(shell, tmp_path):
    source = write_tree(tmp_path / "in", {"d/same": b"", "d/dated": b"", "F": b"", "f": b""})
    await shell("copy", "-r", source, "store:/alice")
    os.utime(write_tree(source, {"new": b""}) / "d/dated", (0, 0))
    said = (await shell("copy", "-r", "-n", "--overwrite", source, "store:/alice")).stdout
    assert sorted(said.splitlines()) == [
        "Dry run: 1 copied, 4 unchanged, 1 renamed; 0 B to write.",
        "Would update store:/alice/d/dated: modified.",
        f"copied: {source}/new -> store:/alice/new",
    ]


async def test_advice_does_not_ask_for_what_was_given(shell, tmp_path):
    source = write_tree(tmp_path / "in", {"a/f": b"", "b/f": b""})
    result = await shell("copy", "-r", source / "a", source / "b", "store:/alice", status=2)
    assert "copy each by itself" in result.stderr and "-r" not in result.stderr.split("Error:")[
        1
    ].replace(str(source), "")


async def test_a_directory_goes_on_marking_new_files(shell, admin):
    await admin.mkdir("/alice/d")
    await admin.mkdir("/bob/d", Attributes(flags=Flag.ARCHIVE, default_flags=Flag.ARCHIVE))
    await shell("copy", "-r", "--overwrite", "store:/alice", "store:/bob")
    header = (await admin.stat("/bob/d")).header
    assert header.flags == header.default_flags == Flag.ARCHIVE


async def test_our_own_change_to_a_hard_link_is_not_anothers(shell, tmp_path):
    source = write_tree(tmp_path / "in", {"a": b"one"})
    (source / "b").hardlink_to(source / "a")
    for date in (1, 2):
        os.utime(source / "a", (date, date))
        await shell("copy", "-r", "--overwrite", source, tmp_path / "out")
        assert (tmp_path / "out/b").stat().st_mtime == date


@pytest.mark.parametrize("world", ["host", "store", "filestore-1983"])
async def test_a_move_does_not_mind_that_its_source_has_gone(
    shell, homes, admin, tmp_path, monkeypatch, world
):
    await admin.write_file("/alice/F", b"data")
    source = write_tree(tmp_path / "in", {"F": b"data"})

    async def remove():
        (source / "F").unlink()
        await remove_in_store("/alice/F")

    remove_in_store = from_any_loop(admin.remove)
    before(monkeypatch, Nfile, "settle", remove)
    await shell("mv", f"{homes.get(world, source)}/F", f"{homes['nfile']}/G")
    assert await names_in(admin, "/alice") == ["G"]


@pytest.mark.parametrize("world", ["nfile", "lmfs", "store"])
async def test_a_move_takes_the_links_that_it_has_made_relative(
    shell, homes, admin, tmp_path, world
):
    await admin.mkdir("/alice/tree")
    await admin.write_file("/alice/tree/file", b"data")
    await admin.symlink("/alice/tree/link", "/alice/tree/file")
    await shell("mv", f"{homes[world]}/tree", tmp_path / "out")
    assert os.readlink(tmp_path / "out/link") == "file"
    assert await names_in(admin, "/alice") == []


@pytest.mark.parametrize("kind", ["snapshot", "tar"])
async def test_a_move_from_what_is_read_only_copies_nothing(shell, admin, tmp_path, kind):
    await admin.write_file("/alice/file", b"data")
    await shell("snapshot", "take", "then")
    await shell("copy", "-r", "store:/", f"tar:{tmp_path}/then")
    source = "snapshot:then:/alice" if kind == "snapshot" else f"tar:{tmp_path}/then:/alice"
    result = await shell("mv", source, tmp_path / "out", status=1)
    assert ("can only be read" if kind == "snapshot" else "cannot be changed") in result.stderr
    assert not (tmp_path / "out").exists()


async def test_a_failure_names_its_file_once(shell, admin):
    await admin.mkdir("/alice/d")
    await admin.write_file("/alice/d/f", b"", attributes=Attributes(flags=Flag.DONT_DELETE))
    result = await shell("rm", "-r", "store:/alice/d", status=1)
    assert result.stderr == "fsgate: store:/alice/d/f is marked as not to be deleted.\n"


@pytest.mark.parametrize("clash", ["", "--overwrite", "--new-version"])
async def test_a_file_that_cannot_fit_evicts_no_snapshot(tmp_path, clash):
    backend = "{type: image, path: store.img, size: 8MiB}\n  snapshots: {hourly: 2}"
    shell = configured(tmp_path / "small", backend, "")
    files = write_tree(tmp_path / "in", {"gone": bytes(2**21), "old": b"old"})
    await shell("init")
    await shell("copy", "-r", files, "store:/d")
    await shell("rm", "-r", "store:/d/gone")
    [snapshot] = await shell.json("snapshot", "list")
    (files / "large").write_bytes(b"x" * 2**24)
    words = [clash, files / "large", "store:/d/old"] if clash else [files / "large", "store:/d"]
    assert "is full; delete something" in (await shell("copy", *words, status=1)).stderr
    assert [each["name"] for each in await shell.json("snapshot", "list")] == [snapshot["name"]]
    assert (await shell("ls", "-a", "store:/d")).stdout == "old  (version 1)\n"
    assert (await shell("cat", "store:/d/old")).stdout == "old"


@pytest.mark.parametrize("words", [("export", "{}"), ("copy", "-r", "tar:{}")])
async def test_what_is_too_deep_to_pack_fails_by_itself(shell, admin, tmp_path, monkeypatch, words):
    monkeypatch.setattr("gateway.locations.limits.MAX_DEPTH", 2)
    await admin.mkdir("/alice/a/b/c/d", parents=True)
    await admin.write_file("/alice/a/f", b"data")
    result = await shell(*words[:-1], "store:/alice", words[-1].format(tmp_path / "out"), status=1)
    assert result.stderr == "fsgate: store:/alice/a/b/c: It is more than 2 directories deep.\n"
    assert result.stdout.startswith("1 copied, 1 failed;")
    assert (tmp_path / "out").exists()
