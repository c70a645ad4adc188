"""`fsgate checksum`: beside coreutils, at every kind of location, and with reports."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from backends import Access, Attributes, Right
from tests.gateway.samples import AWKWARD, write_tree, write_versions
from tests.gateway.shell import ON_CHAOSNET, SERVERS

ODD = [*AWKWARD, "back\\slash", "cr\r", "*star", " lead", "e\u0301", "\u00e9", "Src/a", "src/a"]
ODD += [os.fsdecode(b"latin-\xe9"), "x) = 0", "#hash"]
PLAIN = {"one": b"1", "sub/two": b"22"}

coreutils = pytest.mark.skipif(not shutil.which("sha512sum"), reason="needs coreutils")


def line(name, data):
    return f"{hashlib.sha256(data).hexdigest()}  {name}\n"


def lines(files):
    return "".join(line(name, data) for name, data in files.items())


def run(*command, cwd, input=None):
    return subprocess.run(command, cwd=cwd, input=input, capture_output=True, check=True).stdout


@pytest.fixture
def check(shell):
    """`await check(manifest, location)` returns the lines that name files."""

    async def check(manifest, location, *options, status=0):
        text = json.dumps(manifest) if isinstance(manifest, dict) else manifest
        words = ("checksum", "--check", "-", location, *options)
        return (await shell(*words, input=text, status=status)).stdout.splitlines()

    return check


@pytest.fixture
def odd(tmp_path):
    files = {name: os.fsencode(name) for name in ODD}
    return write_tree(tmp_path / "odd", files | {"long": bytes(200_000), "empty": b""})


@pytest.fixture
def plain(tmp_path):
    return write_tree(tmp_path / "plain", PLAIN)


@coreutils
@pytest.mark.parametrize("algorithm", ["md5", "sha1", "sha256", "sha512"])
async def test_beside_coreutils_in_both_directions(shell, check, odd, algorithm):
    program, names = f"{algorithm}sum", [*ODD, "long", "empty"]
    await shell("copy", "-r", odd, "store:/alice/odd")
    for location in odd, "store:/alice/odd":
        ours = (await shell("checksum", "--algorithm", algorithm, location)).stdout_bytes
        theirs = run(program, "--", *names, cwd=odd)
        assert sorted(ours.split(b"\n")) == sorted(theirs.split(b"\n"))
        run(program, "--check", "--strict", cwd=odd, input=ours)
        for form in "--text", "--binary", "--tag":
            assert await check(run(program, form, "--", *names, cwd=odd), location) == []


@pytest.mark.parametrize("world", ["store", *SERVERS, *ON_CHAOSNET])
async def test_every_world(shell, check, homes, admin, tmp_path, world):
    files = {"one.txt": b"1", "two": b"22"}
    report = await shell.report("copy", "-r", write_tree(tmp_path / "in", files), homes[world])
    if world == "smfs":
        assert "cannot be listed" in (await shell("checksum", homes[world], status=2)).stderr
        manifests = [report]
    else:
        assert (await shell("checksum", homes[world])).stdout.lower() == lines(files)
        manifests = [report, lines(files)]
    for manifest in manifests:
        assert await check(manifest, homes[world]) == []
    for entry in [entry async for entry in admin.list("/alice")]:
        if entry.name.lower() == "two":
            await admin.write_file(entry.path, b"23")
        else:
            await admin.remove(entry.path)
    for manifest in manifests:
        said = await check(manifest, homes[world], status=1)
        assert sorted(each.lower()[:13] for each in said) == ["changed   two", "missing   one"]


async def test_archives_snapshots_and_backups(shell, check, plain, tmp_path):
    report = await shell.report("copy", "-r", plain, "store:/alice/p")
    await shell("snapshot", "take", "then")
    await shell("backup", tmp_path / "b.img")
    locations = ["snapshot:then:/alice/p", f"backup:{tmp_path}/b.img:/alice/p"]
    for kind in "tar", "zip":
        locations.append(f"{kind}:{tmp_path}/p.{kind}")
        assert (
            await check(await shell.report("copy", "-r", plain, locations[-1]), locations[-1]) == []
        )
    for location in locations:
        assert (await shell("checksum", location)).stdout == lines(PLAIN)
        assert await check(report, location) == []


async def test_changed_and_missing_fail_and_unlisted_does_not(shell, check, plain):
    (plain / "new\x1b").touch()
    assert await check(lines(PLAIN), plain) == ["unlisted  new\\x1b"]
    (plain / "one").write_bytes(b"2")
    shutil.rmtree(plain / "sub")
    result = await shell("checksum", "--check", "-", plain, input=lines(PLAIN), status=1)
    assert result.stdout == "changed   one\nunlisted  new\\x1b\nmissing   sub/two\n"
    assert result.stderr == "1 changed, 1 missing, 1 unlisted.\n"


async def test_the_totals_have_one_order_whatever_is_met_first(shell, plain):
    (plain / "one").write_bytes(b"2")
    result = await shell("checksum", "--check", "-", plain, input=lines(PLAIN), status=1)
    assert result.stderr == f"{len(PLAIN) - 1} unchanged, 1 changed.\n"


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("  ", "  ./"),
        lambda text: text.replace("  ", " "),
        lambda text: text.replace("\n", " \n\n \n"),
        lambda text: "# A comment\n" + text * 2,
        lambda text: "\n".join(each[:64].upper() + each[64:] for each in text.splitlines()),
    ],
)
async def test_a_manifest_as_people_save_it(check, plain, saved):
    assert await check(saved(lines(PLAIN)), plain) == []
    (plain / "sub/two").write_bytes(b"")
    [said] = await check(saved(lines(PLAIN)), plain, status=1)
    assert said.split() == ["changed", "sub/two"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "lists no files"),
        ("\n# Nothing\n", "lists no files"),
        ('{"finished": true, "files": [], "directories": []}', "lists no files"),
        (lines(PLAIN) + "\nThe end\n", "Line 4 of - cannot be read"),
        (lines(PLAIN)[1:], "Line 1 of - cannot be read: its 63 digits"),
        (f"BLAKE2b (one) = {'0' * 128}", "no BLAKE2b checksum"),
        (line("../plain/one", b"1"), "is not within"),
        (line("/elsewhere/one", b"1"), "is not within"),
        ('{\n"files": [', "Line 2 of - cannot be read as JSON"),
        ('{"files": 3}', "is not a report"),
    ],
)
async def test_a_bad_manifest_is_refused(shell, plain, text, message):
    result = await shell("checksum", "--check", "-", plain, input=text, status=2)
    assert message in result.stderr and not result.stdout


async def test_absolute_paths_and_every_line_for_one_file(check, plain):
    manifest = lines({plain / name: data for name, data in PLAIN.items()})
    assert await check(manifest, plain) == []
    assert await check(f"MD5 (one) = {'0' * 32}\n{manifest}", plain, status=1) == ["changed   one"]


async def test_one_file(shell, check, plain):
    assert (await shell("checksum", plain / "sub/two")).stdout == line("two", b"22")
    assert await check(lines(PLAIN), plain / "one") == []
    assert await check(line("one", b""), plain / "one", status=1) == ["changed   one"]
    await check(line("other", b"1"), plain / "one", status=2)
    await shell("checksum", plain / "none", status=1)


async def test_a_twin_does_not_hide_a_loss(shell, check, admin, tmp_path):
    files = dict.fromkeys(["Makefile", "makefile", "\u00e9", "e\u0301"], b"same")
    await shell("copy", "-r", write_tree(tmp_path / "in", files), "store:/alice")
    await admin.remove("/alice/makefile~2")
    (tmp_path / "in/\u00e9").unlink()
    assert await check(lines(files), "store:/alice", status=1) == ["missing   makefile"]
    assert await check(lines(files), tmp_path / "in", status=1) == ["missing   \u00e9"]


async def test_case_counts_only_where_the_location_tells_it_apart(shell, check, tmp_path):
    await shell("copy", "-r", write_tree(tmp_path / "in", {"e\u0301": b""}), "store:/alice")
    assert await check(line("\u00e9", b""), tmp_path / "in") == []
    assert await check(line("\u00c9", b""), "store:/alice") == []
    await check(line("\u00c9", b""), tmp_path / "in", status=1)


def test_names_in_an_ascii_locale(tmp_path, monkeypatch):
    for name, value in {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}.items():
        monkeypatch.setenv(name, value)
    command = sys.executable, "-m", "gateway.cli", "checksum", write_tree(tmp_path, {"é": b""})
    assert run(*command, "--check", "-", cwd=None, input=line("é", b"").encode()) == b""


async def test_links_are_followed_only_where_a_manifest_lists_them(shell, check, plain):
    for name, target in {"file": "one", "directory": "sub", "broken": "none"}.items():
        (plain / name).symlink_to(target)
    await shell("copy", "-r", plain, "store:/alice")
    through = lines(PLAIN | {"file": b"1", "directory/two": b"22"})
    for location in plain, "store:/alice":
        assert (await shell("checksum", location)).stdout == lines(PLAIN)
        assert await check(through, location) == []
        said = await check(through + lines({"broken": b"", "sub": b""}), location, status=1)
        assert said == ["missing   broken", "missing   sub"]


async def test_versions(shell, check, admin):
    await write_versions(admin, "/alice/a", b"1", b"2", b"3")
    await admin.write_file("/alice/gone", b"")
    await shell("rm", "--soft", "store:/alice/gone")
    assert (await shell("checksum", "store:/alice")).stdout == line("a", b"3")
    every = (await shell("checksum", "--to-versions", "tilde", "store:/alice")).stdout
    assert every == lines({"a": b"3", "a.~1~": b"1", "a.~2~": b"2"})
    assert await check(every, "store:/alice", "--to-versions", "tilde") == []
    await shell("rm", "--version", "1", "store:/alice/a")
    said = await check(every, "store:/alice", "--to-versions", "tilde", status=1)
    assert said == ["missing   a.~1~"]


@pytest.mark.parametrize("packed", [False, True])
async def test_a_report_covers_every_version(shell, check, admin, tmp_path, packed):
    source = write_tree(tmp_path / "in", {"a.7": b"old", "a.12": b"old", "a": b"new"})
    if packed:
        await shell("copy", "-r", source, source := f"tar:{tmp_path}/in.tar")
    report = await shell.report("copy", "-r", "--from-versions", "dot", source, "store:/alice")
    assert await check(report, "store:/alice") == await check(report, source) == []
    await write_versions(admin, "/alice/a", b"old")
    assert await check(report, "store:/alice", status=1) == ["changed   a"]
    await shell("rm", "--version", "14", "store:/alice/a")
    assert await check(report, "store:/alice") == []
    await shell("rm", "--version", "7", "store:/alice/a")
    assert await check(report, "store:/alice", status=1) == ["changed   a"]


async def test_a_bags_reports_leave_out_what_is_soft_deleted(shell, check, admin, tmp_path):
    await write_versions(admin, "/alice/gone", b"1", b"2")
    await write_versions(admin, "/alice/kept", b"1", b"2", b"3")
    await shell("rm", "store:/alice/gone")
    await shell("rm", "--soft", "--version", "3", "store:/alice/kept")
    exported = await shell.report("export", "store:/alice", tmp_path / "bag")
    imported = await shell.report("import", tmp_path / "bag", "store:/bob/in")
    assert await check(exported, "store:/alice") == await check(imported, "store:/bob/in") == []
    await shell("rm", "--version", "1", "store:/bob/in/kept")
    assert await check(imported, "store:/bob/in", status=1) == ["changed   kept"]


async def test_a_report_serves_for_either_side_a_part_or_a_later_copy(shell, check, odd, tmp_path):
    report = await shell.report("copy", "-r", odd, "store:/alice/odd")
    await shell("copy", "-r", "store:/alice/odd", tmp_path / "later")
    released = {key: report[key] for key in ("dry_run", "finished", "files", "directories")}
    report["files"] = [each | {"added_later": 1} for each in report["files"]]
    for location in "store:/alice/odd", "store:/alice/odd/Src", odd, tmp_path / "later":
        assert await check(report, location) == await check(released, location) == []


@pytest.mark.parametrize("files", [{"f": b""}, {"d/f": b""}, {"d/d/f": b""}, {"alice/f": b""}])
@pytest.mark.parametrize("destination", ["store:/alice", "store:/alice/d"])
async def test_the_top_of_a_later_copy_is_found(shell, check, tmp_path, files, destination):
    report = await shell.report("copy", "-r", write_tree(tmp_path / "in", files), destination)
    assert await check(report, write_tree(tmp_path / "later", files)) == []


async def test_a_conversion_has_a_checksum_for_each_side(shell, check, tmp_path):
    source = write_tree(tmp_path / "in", {"f": b"line\n"})
    report = await shell.report("copy", "-r", "--to-lines", "crlf", source, "store:/alice")
    assert await check(report, source) == await check(report, "store:/alice") == []


async def test_the_report_of_a_failed_or_interrupted_copy_is_no_success(shell, check, admin, plain):
    report = await shell.report("copy", "-r", plain, "store:/alice")
    await check(report | {"finished": False}, "store:/alice", status=1)
    await admin.write_file("/alice/one", b"other")
    report = await shell.report("copy", "-r", plain, "store:/alice", status=1)
    assert await check(report, "store:/alice", status=1) == ["unlisted  one"]


async def test_what_is_closed_is_a_failure_and_is_not_called_missing(shell, homes, admin, plain):
    await shell("copy", "-r", write_tree(plain, {"open": b""}), "store:/alice")
    for path in "/alice/one", "/alice/sub":
        await admin.set_attributes(path, Attributes(access=Access(owner=Right.CONTROL)))
    result = await shell("checksum", homes["nfile"], status=1)
    assert (result.stdout, len(result.stderr.splitlines())) == (line("open", b""), 2)
    result = await shell("checksum", "--check", "-", homes["nfile"], input=lines(PLAIN), status=1)
    assert result.stdout == "unlisted  open\n" and "/alice/sub/two: " in result.stderr


async def test_a_damaged_file_is_named_and_the_rest_are_read(shell, tmp_path):
    files = {"a": b"a", "b": b"unique" * 99, "c": b"c"}
    with zipfile.ZipFile(file := tmp_path / "d.zip", "w") as packed:
        for name, data in files.items():
            packed.writestr(name, data)
    file.write_bytes(file.read_bytes().replace(b"unique", b"UNIQUE", 1))
    result = await shell("checksum", f"zip:{file}", status=1)
    assert result.stdout == lines({"a": b"a", "c": b"c"}) and "d.zip:/b: " in result.stderr
    result = await shell("checksum", "--check", "-", f"zip:{file}", input=lines(files), status=1)
    assert result.stderr.endswith("2 unchanged, 1 not checked.\n")
