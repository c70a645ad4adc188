"""`tar:` and `zip:`, against the programs of those names and against hostile archives."""

import gzip
import io
import os
import random
import shutil
import stat
import subprocess
import tarfile
import tracemalloc
import zipfile

import pytest

from gateway.locations import limits
from gateway.locations.archives.writing import NewArchive
from tests.gateway.samples import MOON, history, names_in, read_tree, write_tree

JULY_1987 = 553_780_801 * 10**9
FILES = {
    "d/tool": b"#!",
    "d/é/notes": random.Random(1).randbytes(300_000),
    "n" * 150: b"",
    "\\its": b"",
}
needs_programs = pytest.mark.skipif(
    not all(map(shutil.which, ("tar", "zip", "unzip"))), reason="needs tar, zip and unzip"
)


def collection(directory):
    write_tree(directory, FILES)
    (directory / "empty").mkdir(0o750)
    (directory / "d/tool").chmod(0o751)
    (directory / "link").symlink_to("d/tool")
    (directory / "same").hardlink_to(directory / "d/tool")
    for path in directory.rglob("*"):
        os.utime(path, ns=(JULY_1987, JULY_1987), follow_symlinks=False)
    return directory


def facts(directory):
    """unzip does not date a link."""
    return {
        str(path.relative_to(directory)): (
            os.readlink(path)
            if path.is_symlink()
            else (
                path.stat().st_mode,
                path.stat().st_mtime_ns,
                path.is_file() and path.read_bytes(),
            )
        )
        for path in directory.rglob("*")
    }


def run(*command, cwd):
    cwd.mkdir(exist_ok=True)
    environment = os.environ | {"LC_ALL": "C.UTF-8"}
    subprocess.run(command, cwd=cwd, check=True, capture_output=True, env=environment)


def tar_of(*members, **options):
    """Each member is a name, its content, and any other fields of its header."""
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w", **options) as archive:
        for name, data, *fields in members:
            info = tarfile.TarInfo(name)
            for field, value in ({"size": len(data)} | dict(*fields)).items():
                setattr(info, field, value)
            archive.addfile(info, io.BytesIO(data))
    return file.getvalue()


@needs_programs
@pytest.mark.parametrize(
    ("name", "magic"),
    [
        ("a.tar", b""),
        ("a.tgz", b"\x1f\x8b"),
        ("a.tar.bz2", b"BZh"),
        ("a.tar.xz", b"\xfd7z"),
        ("a.zip", b"PK"),
    ],
)
async def test_the_real_programs_read_ours(shell, tmp_path, name, magic):
    source, file, zipped = collection(tmp_path / "in"), tmp_path / name, name.endswith("zip")
    await shell("copy", "-r", source, "store:/alice")
    result = await shell("copy", "-r", "store:/alice", f"{'zip' if zipped else 'tar'}:{file}:/")
    assert result.stdout.splitlines()[1:] == (["Not carried: hard_link (1)."] if zipped else [])
    assert file.read_bytes().startswith(magic)
    run(*(["unzip"] if zipped else ["tar", "xpf"]), file, cwd=(out := tmp_path / "out"))
    assert facts(out) == facts(source)
    assert (out / "same").samefile(out / "d/tool") != zipped


@needs_programs
@pytest.mark.parametrize(
    "command", ["tar cf", "tar --format=pax -czf", "tar --format=oldgnu -cJf", "zip -ry"]
)
async def test_we_read_theirs(shell, tmp_path, command):
    source, file = collection(tmp_path / "in"), tmp_path / "theirs.any"
    run(*command.split(), file, ".", cwd=source)
    archive = f"{command[:3]}:{file}"
    result = await shell("copy", "-r", archive, out := tmp_path / "out")
    assert facts(out) == facts(source) and "Not carried" not in result.stdout
    assert (out / "same").samefile(out / "d/tool") == command.startswith("tar")
    assert (await shell("ls", f"{archive}:/d")).stdout == "tool\né/\n"
    assert (await shell("cat", f"{archive}:/link")).stdout == "#!"


@pytest.mark.parametrize(
    ("kind", "date"), [("tar", MOON + 1), ("zip", MOON), ("zip", 2**31 * 10**9)]
)
async def test_dates_far_from_now(shell, tmp_path, kind, date):
    os.utime(write_tree(tmp_path / "in", {"f": b""}) / "f", ns=(date, date))
    await shell("copy", "-r", tmp_path / "in", archive := f"{kind}:{tmp_path}/a")
    await shell("copy", "-r", archive, tmp_path / "out")
    assert (tmp_path / "out/f").stat().st_mtime_ns == date


async def test_names_that_are_not_utf8(shell, admin, tmp_path):
    latin = os.fsdecode(b"caf\xe9")
    (tmp_path / "a.tar").write_bytes(tar_of((latin, b"1"), format=tarfile.GNU_FORMAT))
    await shell("copy", "-r", f"tar:{tmp_path}/a.tar", "store:/alice")
    await shell("copy", "-r", "store:/alice", f"tar:{tmp_path}/b.tar")
    with tarfile.open(tmp_path / "b.tar") as archive:
        assert archive.getnames() == [latin]
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        (info := zipfile.ZipInfo("DOS\\CAF?.TXT")).create_system = 0
        archive.writestr(info, b"2")
    (tmp_path / "a.zip").write_bytes(file.getvalue().replace(b"CAF?", b"CAF\x90"))
    await shell("copy", "-r", f"zip:{tmp_path}/a.zip", "store:/bob")
    assert await admin.read_file("/bob/DOS/CAFÉ.TXT") == b"2"


async def test_a_member_that_leads_outside_is_refused_and_the_rest_go_on(shell, tmp_path):
    outside = write_tree(tmp_path / "outside", {"secret": b"mine"})
    link, hard = {"type": tarfile.SYMTYPE}, {"type": tarfile.LNKTYPE}
    members = [
        ("../outside/planted", b"x"),
        ("d/../../outside/planted", b"x"),
        ("door", b"", link | {"linkname": str(outside)}),
        ("door/planted", b"x"),
        ("stolen", b"", hard | {"linkname": f"{outside}/secret"}),
        ("twice", b"", link | {"linkname": f"{outside}/secret"}),
        ("twice", b"file"),
        ("/rooted/f", b"good"),
    ]
    (tmp_path / "a.tar").write_bytes(tar_of(*members))
    result = await shell("copy", "-r", f"tar:{tmp_path}/a.tar", out := tmp_path / "out", status=1)
    assert len(result.stderr.splitlines()) == 4 and result.stderr.count("leads outside") == 2
    assert read_tree(out) == {"rooted/f": b"good", "twice": b"file"}
    assert read_tree(outside) == {"secret": b"mine"}
    assert (
        "does not exist"
        in (await shell("cat", f"tar:{tmp_path}/a.tar:/door/secret", status=1)).stderr
    )
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("../outside/planted", b"x")
        archive.writestr("good", b"good")
    await shell("copy", "-r", f"zip:{tmp_path}/a.zip", tmp_path / "zipped", status=1)
    assert (read_tree(tmp_path / "zipped"), len(read_tree(outside))) == ({"good": b"good"}, 1)


async def test_a_zip_file_of_ours_stays_inside_on_windows(shell, tmp_path):
    await shell("copy", "-r", write_tree(tmp_path / "in", {"..\\up": b""}), f"zip:{tmp_path}/a.zip")
    with zipfile.ZipFile(tmp_path / "a.zip") as archive:
        assert archive.namelist() == [".._up"]


async def test_a_name_that_comes_again_is_a_version(shell, admin, tmp_path):
    (tmp_path / "a.tar").write_bytes(tar_of(("f", b"old"), ("./f", b"new")))
    await shell("copy", "-r", f"tar:{tmp_path}/a.tar", "store:/alice")
    assert await history(admin, "/alice/f") == [b"old", b"new"]


SOUND = tar_of(("a", b"first"), ("b", random.Random(2).randbytes(20_000)), ("c", b"last"))
DAMAGED = {
    "cut in a member": SOUND[:5000],
    "cut between members": SOUND[:1024],
    "bad header": SOUND[:1024] + b"X" + SOUND[1025:],
    "two in one": SOUND + SOUND,
    "compressed and cut": gzip.compress(SOUND)[:15_000],
    "wrong checksum": gzip.compress(SOUND)[:-8] + bytes(8),
    "endless name": tar_of(("a", b"first"), ("n" * 2**21, b"")),
}


@pytest.mark.parametrize("how", DAMAGED)
async def test_damage_is_told_and_what_is_whole_is_saved(shell, tmp_path, how):
    (tmp_path / "a.tar").write_bytes(DAMAGED[how])
    result = await shell("copy", "-r", f"tar:{tmp_path}/a.tar", tmp_path / "out", status=1)
    assert "The archive is damaged" in result.stderr
    saved = read_tree(tmp_path / "out")
    assert saved["a"] == b"first" and len(saved.get("b", bytes(20_000))) == 20_000
    for command in (["ls", f"tar:{tmp_path}/a.tar"], ["cat", f"tar:{tmp_path}/a.tar:/a"]):
        await shell(*command, status=1)


@pytest.mark.parametrize("kind", ["tar", "zip"])
async def test_any_damage_gets_a_sentence(shell, tmp_path, kind):
    source, rng = write_tree(tmp_path / "in", {"d/f": b"data" * 50, "g": b""}), random.Random(3)
    await shell("copy", "-r", source, f"{kind}:{tmp_path}/sound")
    sound = (tmp_path / "sound").read_bytes()
    for number in range(60):
        data = bytearray(sound)
        data[rng.randrange(len(sound.rstrip(b"\0")))] = rng.randrange(256)
        (tmp_path / "a").write_bytes(data)
        await shell("copy", "-r", f"{kind}:{tmp_path}/a", tmp_path / f"out{number}", status=(0, 1))


async def test_a_zip_member_that_is_wrong_fails_alone(shell, tmp_path):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("bad", b"payload")
        archive.writestr("good", b"good")
        archive.writestr("odd", b"odd", zipfile.ZIP_LZMA)
    (tmp_path / "a.zip").write_bytes(file.getvalue().replace(b"payload", b"PAYLOAD"))
    result = await shell("copy", "-r", f"zip:{tmp_path}/a.zip", tmp_path / "out", status=1)
    assert "Bad CRC" in result.stderr and "method 14" in result.stderr
    assert read_tree(tmp_path / "out") == {"good": b"good"}


async def test_a_bomb_is_refused_before_anything_is_written(shell, tmp_path, monkeypatch):
    (header := tarfile.TarInfo("huge")).size = 2**40
    (tmp_path / "a.tgz").write_bytes(gzip.compress(header.tobuf(tarfile.GNU_FORMAT)))
    bombs = [f"tar:{tmp_path}/a.tgz"]
    assert "when expanded" in (await shell("ls", *bombs, status=1)).stderr
    monkeypatch.setattr(limits, "MAX_EXPANDED", 2**20)
    monkeypatch.setattr(limits, "MAX_IN_TREE", 50)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("zeros", bytes(2**22))
    (tmp_path / "padded.tgz").write_bytes(gzip.compress(SOUND[:1024] + bytes(2**22)))
    (tmp_path / "deep.tar").write_bytes(tar_of(("d/" * 60 + "f", b"")))
    bombs += [f"zip:{tmp_path}/a.zip", f"tar:{tmp_path}/padded.tgz", f"tar:{tmp_path}/deep.tar"]
    for bomb in bombs:
        result = await shell("copy", "-r", bomb, tmp_path / "out", status=1)
        assert "FSGATE_LIMIT_FACTOR" in result.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["tar:{}/a.tgz", "zip:{}/a.zip"])
async def test_a_member_is_never_whole_in_memory(shell, tmp_path, name):
    with open(tmp_path / "large", "wb") as file:
        file.truncate(24 * 2**20)
    tracemalloc.start()
    try:
        await shell("copy", tmp_path / "large", name.format(tmp_path))
        await shell("copy", "-r", name.format(tmp_path), tmp_path / "out")
        assert tracemalloc.get_traced_memory()[1] < 12 * 2**20
    finally:
        tracemalloc.stop()
    assert (tmp_path / "out/large").stat().st_size == 24 * 2**20


async def test_an_archive_is_written_once_and_whole(shell, admin, tmp_path, monkeypatch):
    await admin.write_file("/alice/f", b"private")
    (here := tmp_path / "here").mkdir()
    archive = f"tar:{here}/a.tar"
    await shell("copy", "-r", "--dry-run", "store:/alice", archive)
    with monkeypatch.context() as patch:
        patch.setattr(NewArchive, "_members", lambda *_: iter(()))
        assert (
            "did not read back" in (await shell("mv", "store:/alice/f", archive, status=1)).stderr
        )
    assert (read_tree(here), await names_in(admin, "/alice")) == ({}, ["f"])
    await shell("mv", "store:/alice/f", archive)
    assert stat.S_IMODE((here / "a.tar").stat().st_mode) == 0o600
    before = read_tree(here)
    assert "only once" in (await shell("copy", "-r", "store:/bob", archive, status=2)).stderr
    for command in ("rm", "mkdir"):
        assert "cannot be changed" in (await shell(command, f"{archive}:/f", status=1)).stderr
    await shell("copy", "-r", "store:/bob", f"tar:{here}/a.tar.Z", status=2)
    assert read_tree(here) == before and (await shell("cat", f"{archive}:/f")).stdout == "private"


async def test_a_move_that_stops_while_removing_says_to_keep_the_archive(shell, tmp_path):
    source = write_tree(tmp_path / "in", {"f": b"only copy"})
    result = await shell("mv", source, f"tar:{source}/self.tar", status=1)
    assert f"Keep tar:{source}/self.tar:/in," in result.stdout
    assert "nothing was made" not in result.stdout and not (source / "f").exists()
    assert (await shell("cat", f"tar:{source}/self.tar:/in/f")).stdout == "only copy"
