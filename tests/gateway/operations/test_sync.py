"""`fsgate sync` and `diff`: beside rsync and a model, and wherever a removal could be a loss.

SYNC_SEEDS asks for more random trees.
"""

import asyncio
import errno
import json
import os
import random
import re
import shlex
import shutil
import subprocess
import tarfile

import pytest

from backends import Attributes, IfExists
from backends.model import Flag, Removal
from gateway.locations.model import SMALL_FILE_SIZE
from gateway.operations.sync import Sync
from tests.gateway.cli.test_snapshot import AUTOMATIC
from tests.gateway.samples import AWKWARD, history, names_in, read_tree, write_tree, write_versions
from tests.gateway.shell import ON_CHAOSNET, SERVERS, configured
from tests.manual import exchanges

C = "store:/alice/c"
NAMES = ["a", "A", "b", "c.o", "keep", "two words", "café"]
FILTERS = [[], ["--exclude", "*.o"], ["--exclude", "/b/keep", "--exclude", "two words/"]]


@pytest.fixture
def tree(tmp_path):
    """`tree(files)` makes a new directory on the host."""

    def tree(files):
        (directory := tmp_path / f"tree{len(os.listdir(tmp_path))}").mkdir()
        return write_tree(directory, files)

    return tree


@pytest.fixture
def diff(shell):
    """`await diff(a, b)` returns each line's words, having checked the exit status."""

    async def diff(*words):
        result = await shell("diff", *words, status=(0, 1))
        assert (result.exit_code, result.stderr) == (bool(result.stdout), "")
        return [" ".join(line.split(None, 1)) for line in result.stdout.splitlines()]

    return diff


@pytest.fixture
def stored(shell, tmp_path):
    """`await stored()` returns the collection's files, as a copy to the host has them."""

    async def stored():
        shutil.rmtree(out := tmp_path / "out", ignore_errors=True)
        await shell("copy", "-r", C, out)
        return read_tree(out)

    return stored


@pytest.fixture
def undoable(tmp_path):
    """A shell whose store takes snapshots."""
    return configured(tmp_path / "it's", rest="  snapshots: {daily: 1}\nusers: {alice: {}}\n")


def grow(directory, rng, depth=0):
    directory.mkdir()
    for name in rng.sample(NAMES, rng.randint(1 if depth == 0 else 0, 6)):
        kind = rng.choice(["file", "file", "link", *["directory"] * (2 - depth)])
        if kind == "directory":
            grow(directory / name, rng, depth + 1)
        elif kind == "link":
            (directory / name).symlink_to(rng.choice(["nowhere", "elsewhere"]))
        else:
            (directory / name).write_bytes(rng.choice([b"", b"x", b"y"]))
    return directory


def model(directory):
    """Return what each relative path holds: bytes, a link's text, or None for a directory."""
    return {
        str(path.relative_to(directory)): (
            os.readlink(path) if path.is_symlink() else None if path.is_dir() else path.read_bytes()
        )
        for path in directory.rglob("*")
    }


def rsync(source, target, *options):
    command = ["rsync", "-a", "--checksum", "--delete", *options, f"{source}/", target]
    return subprocess.run(command, capture_output=True).returncode


@pytest.mark.skipif(not shutil.which("rsync"), reason="needs rsync")
@pytest.mark.parametrize("seed", range(int(os.environ.get("SYNC_SEEDS", 6))))
async def test_beside_rsync_into_the_store_and_out(shell, diff, tmp_path, seed):
    rng, filters = random.Random(seed), FILTERS[seed % 3]
    new, old = grow(tmp_path / "new", rng), grow(tmp_path / "old", rng)
    theirs = shutil.copytree(old, tmp_path / "theirs", symlinks=True)
    await shell("copy", "-r", old, C)
    await shell("copy", "-r", new, "store:/alice/new")
    before, refused = model(old), rsync(new, theirs, *filters)
    inward = await shell("sync", *filters, new, C, status=(0, 1))
    await shell("copy", "-r", C, tmp_path / "ours")
    outward = await shell("sync", *filters, "store:/alice/new", old, status=(0, 1))
    for result, ours in (inward, tmp_path / "ours"), (outward, old):
        # To make way for a file, rsync removes even an excluded directory, if that is empty.
        if refused or (filters and re.search("is empty|words is a directory", result.stderr)):
            assert result.exit_code and before.keys() <= model(ours).keys()
        else:
            assert (result.exit_code, model(ours)) == (0, model(theirs)), result.output
            assert await diff(*filters, new, C) == []


@pytest.mark.parametrize("seed", range(int(os.environ.get("SYNC_SEEDS", 3))))
async def test_diff_beside_a_model(shell, diff, tmp_path, seed):
    rng = random.Random(seed)
    first, second = grow(tmp_path / "a", rng), grow(tmp_path / "b", rng)
    await shell("copy", "-r", first, "store:/alice/a")
    await shell("copy", "-r", second, "store:/alice/b")
    a, b = model(first), model(second)
    expected = [
        f"{'added' if path not in a else 'removed' if path not in b else 'changed'} {path}"
        for path in sorted(a.keys() | b.keys(), key=lambda path: path.split("/"))
        if a.get(path, 0) != b.get(path, 0)
    ]
    for one in first, "store:/alice/a":
        for other in second, "store:/alice/b":
            assert await diff(one, other) == expected
    assert await diff("store:/alice/a", "store:/alice/a") == []


@pytest.mark.parametrize("world", [each for each in SERVERS + ON_CHAOSNET if each != "smfs"])
async def test_at_every_server(shell, diff, homes, admin, tree, world):
    old, new = {"SAME": b"s", "EDIT": b"1", "GONE": b"g"}, {"SAME": b"s", "EDIT": b"2", "NEW": b""}
    flat = world in ("filestore-1977", "filestore-1983")
    out = tree(old := old if flat else old | {"SUB/IN": b"", "NEW/IN": b""})
    await shell("copy", "-r", out, homes[world])
    found = await diff(source := tree(new), homes[world])
    assert found[:2] == ["changed EDIT", "added GONE"] and len(found) == (3 if flat else 6)
    await shell("sync", source, homes[world])
    assert sorted(await names_in(admin, "/alice")) == sorted(new)
    assert await diff(source, homes[world]) == await diff(homes[world], source) == []
    await shell("sync", homes[world], out)
    assert model(out) == new


async def test_smfs_cannot_show_its_extras(shell, homes, tree):
    source, only = tree({"ONE": b"1"}), ("--files-from", tree({"list": b"ONE"}) / "list")
    for command in "sync", "diff":
        assert "cannot be listed" in (await shell(command, source, homes["smfs"], status=2)).stderr
    for command in "sync", "diff":
        await shell(command, *only, source, homes["smfs"])


async def test_archives_snapshots_and_single_files(shell, diff, tree, tmp_path):
    source, other = tree(dict.fromkeys(AWKWARD, b"1")), tree({"1st": b"2"})
    await shell("sync", source, C)
    await shell("snapshot", "take", "then")
    for there in f"tar:{tmp_path}/a.tar", f"zip:{tmp_path}/a.zip":
        await shell("sync", source, there)
        assert await diff(there, C) == await diff("snapshot:then:/alice/c", there) == []
    assert await diff(other / "1st", f"{C}/1st") == await diff(other / "1st", C) == ["changed 1st"]
    assert await diff(source / "makefile", f"{C}/makefile") == []
    for a, b in (source, f"{C}/none"), (f"{C}/none", source), (source, f"{C}/1st"):
        assert (await shell("diff", a, b, status=1)).stderr


async def test_attributes_count_only_on_request(shell, diff, tree):
    source = tree({"d/f": b"", "g": b""})
    await shell("sync", source, C)
    assert await diff("--attributes", source, C) == []
    (source / "d/f").chmod(0o600)
    os.utime(source / "d", (0, 0))
    assert await diff(source, C) == []
    assert json.loads(
        (await shell("diff", "--attributes", "--json", source, C, status=1)).stdout
    ) == [
        {"kind": "changed", "path": "d", "attributes": ["modified"]},
        {"kind": "changed", "path": "d/f", "attributes": ["mode"]},
    ]
    await shell("sync", source, C)
    assert await diff("--attributes", source, C) == []


async def test_conversions_apply_to_the_source(shell, diff, tree):
    source = tree({"f": b"a\n"})
    await shell("sync", "--to-lines", "crlf", source, C)
    assert await diff("--to-lines", "crlf", source, C) == []
    assert await diff(source, C) == ["changed f"]


async def test_a_name_that_changes_case_takes_no_stand_in(shell, admin, tree, stored):
    await shell("sync", tree({"readme": b"1", "src/f": b"", "Make": b"M", "make": b"m"}), C)
    await shell("sync", tree(new := {"README": b"1", "Src/g": b"", "make": b"m"}), C)
    assert await names_in(admin, "/alice/c") == ["make~2", "README", "Src"]
    assert await stored() == new
    await shell("sync", tree(new := {"SRC": b"1", "Src": b"2"}), C)
    assert await stored() == new


@pytest.mark.parametrize(
    "case", ["empty", "missing", "damaged", "limit", "dry", "failed", "protected"]
)
async def test_nothing_is_removed(shell, admin, tree, stored, tmp_path, case):
    await shell("sync", tree(old := {"x": b"x", "d/y": b"y", "kind/z": b"z"}), C)
    source = tree({} if case == "empty" else {"kind": b"", "big": b"\xff" * 9000})
    options = {"limit": ["--max-delete", 2], "dry": ["-n"], "failed": ["--text"]}.get(case, [])
    if case == "missing":
        source /= "none"
    elif case == "damaged":
        with tarfile.open(tmp_path / "a.tar", "w", format=tarfile.USTAR_FORMAT) as archive:
            archive.add(source / "kind", "kind")
            archive.add(source / "big", "big")
        os.truncate(tmp_path / "a.tar", 3000)
        source = f"tar:{tmp_path}/a.tar"
    elif case == "protected":
        await admin.set_attributes("/alice/c/d/y", Attributes(flags=Flag.DONT_DELETE))
    result = await shell("sync", *options, source, C, status=int(case != "dry"))
    assert old.items() <= (await stored()).items()
    assert case in ("missing", "dry") or "Nothing is removed, since" in result.stderr
    if case == "limit":
        assert "3 would go" in result.stderr
        assert "3 removed" in (await shell("sync", "--max-delete", 3, source, C)).stdout


async def test_a_directory_that_cannot_be_listed(shell, tree, stored, monkeypatch):
    await shell("sync", tree(old := {"closed/f": b"1", "extra": b""}), C)
    closed, plain, listdir = tree({"closed/f": b"1", "x": b""}), tree({"f": b""}), os.listdir

    def refusing(path):  # No mode keeps root out.
        if path == str(closed / "closed"):
            raise PermissionError(errno.EACCES, "", path)
        return listdir(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "listdir", refusing)
        for command in "diff", "sync":
            for a, b in (closed, C), (C, closed), (plain, closed):
                assert "closed: Permission denied" in (await shell(command, a, b, status=1)).stderr
    assert old.items() <= (await stored()).items() and (closed / "x").exists()


@pytest.mark.parametrize("world", ["nfile", "lmfs", "filestore-1988", "qfile"])
async def test_what_a_server_hides_is_not_taken_to_have_gone(shell, homes, tree, world):
    await shell("sync", out := tree(old := {"d/f": b"1", "file.x": b"2", "open": b""}), C)
    await shell("permit", "-r", "store:/alice", "world=read")
    for name in "d", "file.x":
        await shell("permit", f"{C}/{name}", "world=none", "local=none")
    as_bob = homes[world].replace("alice:shrdlu", "bob:qwerty") + "/c"
    assert "2 failed" in (await shell("sync", as_bob, out, status=1)).stdout
    await shell("sync", "--exclude", "d", "--exclude", "*.x", as_bob, out)
    assert read_tree(out) == old


async def test_a_stand_in_is_excluded_by_either_name(shell, tree, stored):
    await shell("sync", tree(old := {"F": b"", "f": b"", "D/x": b"", "d/x": b""}), C)
    await shell("sync", "--exclude", "f~2", "--exclude", "/d~2/x", C, out := tree(old))
    assert read_tree(out) == old
    for f, x in ("f~2", "/d~2/x"), ("f", "/d/x"):
        await shell("sync", "--exclude", f, "--exclude", x, tree({"F": b"", "D/x": b""}), C)
        assert await stored() == old


async def test_one_tree_within_the_other(shell, diff, homes, tree, stored):
    await shell("sync", tree(old := {"in/f": b"1", "g": b"2"}), C)
    await shell("ln", "-s", C, "store:/alice/link")
    for a, b in (f"{C}/in", C), (C, f"{C}/in"), (C, C), (f"{C}/IN", "store:/alice/link"):
        await shell("sync", a, b, status=2)
    assert await diff(f"{C}/in", C) == ["removed f", "added g", "added in", "added in/f"]
    await shell("sync", f"{homes['nfile']}/c/in", C, status=1)
    assert old.items() <= (await stored()).items()


async def test_the_file_that_is_the_source_is_no_extra(undoable, tree):
    await undoable("sync", source := tree({"f": b""}), C)
    await undoable("copy", "-r", source, f"zip:{source}/a.zip")
    home = undoable.config.parent
    for words, needed in [
        ((f"zip:{source}/a.zip", source), source / "a.zip"),
        ((C, home), undoable.config),
        (("--exclude", "*.yaml", C, home), home / "store.img"),
    ]:
        assert f"{needed}: This command needs" in (await undoable("sync", *words, status=1)).stderr
        assert needed.exists()


async def test_no_link_at_the_destination_is_followed(shell, tree):
    outside, target = tree({"precious": b"1"}), tree({})
    for name in "extra", "d":
        (target / name).symlink_to(outside)
    await shell("sync", tree({"d/f": b""}), target)
    assert (model(target), model(outside)) == ({"d": None, "d/f": b""}, {"precious": b"1"})


async def test_no_link_replaces_the_directory_that_it_leads_to(shell, tree):
    source, target = tree({}), tree({"d/only-copy": b"1"})
    (source / "d").symlink_to(target / "d")
    await shell("sync", source, target, status=1)
    assert read_tree(target) == {"d/only-copy": b"1"}


async def test_versions_go_only_where_the_source_has_versions(shell, diff, admin, tree):
    await shell("mkdir", C)
    await write_versions(admin, "/alice/c/f", b"1", b"2", b"3")
    await shell("sync", C, "store:/alice/d")
    source = tree({"f": b"3"})
    assert await diff(source, C) == await diff(C, source) == []
    await shell("sync", source, C)
    await shell("sync", "--version", 3, f"{C}/f", "store:/alice/d/f")
    assert await diff(C, "store:/alice/d") == []
    await shell("sync", "--new-version", tree({"f": b"4"}), C)
    assert await history(admin, "/alice/c/f") == [b"1", b"2", b"3", b"4"]
    await shell("rm", "--version", 2, f"{C}/f")
    assert await diff("store:/alice/d", C) == ["changed f"]
    assert "(version 4)" in (await shell("sync", "store:/alice/d", C)).stdout
    assert await history(admin, "/alice/c/f") == [b"1", b"2", b"3"]


@pytest.mark.parametrize("world", ["store", "lmfs"])
async def test_numbered_versions_and_their_exclusion(shell, diff, homes, admin, tree, world):
    dot, there = ("--from-versions", "dot"), f"{homes[world]}/c"
    old = {"a.x.7": b"7", "a.x.8": b"8", "a.x.9": b"9", "a.x.12": b"12", "b.x.7": b""}
    await shell("sync", *dot, tree(old), there)
    source = tree({"a.x.8": b"fixed", "a.x.9": b"9"})
    assert await diff(*dot, source, there) == ["changed a.x", "added b.x"]
    await shell("sync", *dot, "--exclude", "*.7", source, there)
    assert await shell("cat", "--version", 7, f"{C}/a.x") and await shell("cat", f"{C}/b.x")
    assert await diff(*dot, "--exclude", "*.7", source, there) == []
    await shell("sync", *dot, source, there)
    await shell("sync", "--to-versions", "dot", there, out := tree(old))
    assert list(read_tree(out).values()) in ([b"fixed", b"9"], [b"9", b"fixed"])


async def test_the_versions_of_an_excluded_name_stay(shell, tree):
    await shell("sync", tree({"f": b""}), C)
    target = tree({"a.o.~1~": b"", "x.~1~": b""})
    await shell("sync", "--to-versions", "tilde", "--exclude", "*.o", C, target)
    assert sorted(model(target)) == ["a.o.~1~", "f"]


async def test_1988_cannot_name_an_extra_version(shell, homes, admin, tree):
    await shell("sync", tree({"f": b"1"}), C)
    await shell("mkdir", "store:/alice/d")
    await write_versions(admin, "/alice/d/f", b"0", b"1")
    result = await shell("sync", C, f"{homes['filestore-1988']}/d", status=1)
    assert "rm --version" in result.stderr
    assert await history(admin, "/alice/d/f") == [b"0", b"1"]


async def test_soft_deleted_files_count_as_absent(shell, diff, admin, tree):
    await shell("sync", out := tree({"f": b"1", "g": b"2"}), C)
    await admin.remove("/alice/c/g", Removal.SOFT)
    assert await diff(C, out) == ["added g"]
    await shell("sync", C, out)
    assert await diff(out, C) == [] and model(out) == {"f": b"1"}
    await shell("sync", out, C)
    await shell("undelete", f"{C}/g")


@pytest.mark.parametrize("world", ["store", "nfile", "host"])
async def test_what_a_second_writer_saves_stays(
    shell, homes, admin, tree, stored, monkeypatch, world
):
    target = host = tree({"changed": b"old", "d/seen": b"", "gone": b"", "plain": b""})
    if world != "host":
        await shell("sync", host, target := f"{homes[world]}/c")
    saved, clear_up = {"changed": b"saved", "d/added": b"saved", "late": b"saved"}, Sync._clear_up

    async def interfere(self):
        (host / "gone").unlink()
        write_tree(host, saved)
        if world != "host":
            await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(in_the_store(), loop))
        await clear_up(self)

    async def in_the_store():
        await admin.remove("/alice/c/gone")
        for name, data in saved.items():
            await admin.write_file(f"/alice/c/{name}", data, IfExists.SUPERSEDE)

    loop = asyncio.get_running_loop()
    monkeypatch.setattr(Sync, "_clear_up", interfere)
    result = await shell("sync", tree({"new": b""}), target, status=1)
    assert "changed meanwhile" in result.stderr and "gone" not in result.stderr
    assert (read_tree(host) if world == "host" else await stored()) == saved | {"new": b""}


async def test_a_file_that_the_snapshot_lacks_stays(undoable, tree, monkeypatch):
    await undoable("sync", source := tree({"f": b""}), C)
    walk = Sync._walk

    async def interfere(self, top):
        await self._destination.session.write_file("/alice/c/saved", b"1")
        await walk(self, top)

    monkeypatch.setattr(Sync, "_walk", interfere)
    assert "newer than the snapshot" in (await undoable("sync", source, C, status=1)).stderr
    assert (await undoable("cat", f"{C}/saved")).stdout == "1"


@pytest.mark.parametrize("name", ["it's $HOME", "two\nlines\\ 'é'\u00a0\n"])
async def test_the_undo_works_when_pasted(undoable, tree, name):
    there = f"store:/alice/{name}"
    await undoable("sync", old := tree({"a": b"1", "b/c": b"", "d": b"", "x": b""}), there)
    result = await undoable("sync", "--report", "-", tree({"a": b"2", "b": b"", "D/e": b""}), there)
    await undoable("checksum", "--check", "-", there, input=result.stdout)
    pasted = "fsgate() { printf '%s\\0' \"$@\"; }; " + re.search("To undo: (.*)", result.stderr)[1]
    words = subprocess.run(["bash", "-c", pasted], capture_output=True).stdout.decode().split("\0")
    assert words[:2] == ["-c", str(undoable.config)]
    await undoable(*words[2:-1])
    await undoable("diff", "--attributes", old, there)


async def test_the_manuals_commands_do_what_it_shows(undoable, tmp_path, monkeypatch):
    await undoable("init")
    same = {"README": b"Zork\n", "marc/defs.81": b"defs 81\n"}
    write_tree(
        tmp_path / "gift", same | {"marc/defs.82": b"defs 28\n", "taa/tell.35": b"tell 35\n"}
    )
    corrections = {"marc/defs.82": b"defs 82\n", "marc/rooms.246": b"rooms 246\n"}
    write_tree(tmp_path / "corrected", same | corrections)
    monkeypatch.chdir(tmp_path)
    steps, names = exchanges("collections/update.md"), {}
    for command, shown in steps:
        words = [names.get(word, word) for word in shlex.split(command)[1:]]
        output = (await undoable(*words, status=int(words[0] == "diff" and bool(shown)))).output
        names |= zip(*(re.findall(AUTOMATIC, text) for text in (shown, output)), strict=True)
        assert re.sub(rf" -c \S+|{AUTOMATIC}", "", output) == re.sub(AUTOMATIC, "", shown)
    assert len(steps) == 6


async def test_diff_sees_the_last_byte_at_any_length(shell, tree):
    there, here = {}, {}
    for size in 1, SMALL_FILE_SIZE, SMALL_FILE_SIZE + 1:
        data = bytes(size)
        others = {"same": data, "short": data[1:], "long": data + b"\0", "last": data[1:] + b"x"}
        there |= {f"{name}{size}": data for name in others}
        here |= {f"{name}{size}": other for name, other in others.items()}
    await shell("copy", "-r", tree(there), C)
    changed = [["changed", name] for name in sorted(here) if not name.startswith("same")]
    for ends in (top := tree(here), C), (C, top):
        lines = (await shell("diff", *ends, status=1)).stdout.splitlines()
        assert [line.split() for line in lines] == changed
