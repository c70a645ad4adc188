"""Archives that the real programs write, read by us and by GNU tar or unzip: sound, then damaged.

ARCHIVE_SEEDS asks for more trees. Each seed tries every writer, with a compression of its choice.
"""

import os
import random
import shutil
import stat
import subprocess
import time
from collections import namedtuple

import pytest

from tests.gateway.shell import Shell

PROGRAMS = ("tar", "bsdtar", "zip", "unzip", "gzip", "bzip2", "xz", "compress")
pytestmark = pytest.mark.skipif(
    not all(map(shutil.which, PROGRAMS)), reason=f"needs {', '.join(PROGRAMS)}"
)
WRITERS = [
    *(f"tar --format={form}" for form in ("v7", "oldgnu", "gnu", "ustar", "pax")),
    *(f"tar --format={form} --sparse" for form in ("oldgnu", "gnu")),
    *(f"tar --format=pax --sparse-version={version}" for version in ("0.0", "0.1", "1.0")),
    *(f"tar --format={form} --incremental" for form in ("gnu", "pax")),
    *(f"tar --format={form} --label=TAPE" for form in ("gnu", "pax")),
    "tar --blocking-factor=1",
    *(f"bsdtar --format={form}" for form in ("v7", "ustar", "gnutar", "pax", "paxr")),
    *(f"zip {flags}" for flags in ("-0", "-9", "-Z bzip2", "-fz", "-fd", "-fd -0", "-X", "-D")),
    "zip -k",
]
COMPRESSORS = ["cat"] * 4 + ["gzip", "bzip2", "xz", "lzma", "compress -f", "compress -f -b12"]
NAMES = [
    "a",
    "Read Me",
    "é",
    "表",
    "back\\slash",
    "-",
    "n" * 99,
    "long" * 30,
    os.fsdecode(b"\xe9t"),
]
ENVIRONMENT = os.environ | {"LC_ALL": "C.UTF-8"}

Entry = namedtuple("Entry", "content mode modified names")


def make_tree(top, rng, writer):
    """unzip recodes some names that are not ASCII, and cannot date a file before 1970."""
    zipped = writer.startswith("zip")
    names = [name for name in NAMES if (name.isascii() and "\\" not in name) or writer != "zip -k"]
    names = [name for name in names if name.isprintable() or not zipped]
    directories, files = [top], []
    top.mkdir()
    for number in range(rng.randint(6, 12)):
        path = rng.choice(directories) / f"{number}{rng.choice(names)}"
        kind = (
            rng.choice(["file"] * 3 + ["directory", "sparse", "link", "same"]) if files else "file"
        )
        if kind == "directory":
            path.mkdir(rng.choice([0o755, 0o700, 0o750]))
            directories.append(path)
        elif kind == "link":
            path.symlink_to(rng.choice(names))
        elif kind == "same":
            path.hardlink_to(rng.choice(files))
        else:
            with path.open("wb") as file:
                for _ in range(rng.choice([1, 3, 30]) if kind == "sparse" else 0):
                    file.seek(8192, os.SEEK_CUR)
                    file.write(rng.randbytes(9))
                size = rng.choice([0, 1, 511, 512, 513, 9000])
                file.write(rng.choice([rng.randbytes(size), b"text" * size]))
                file.truncate(file.tell() + rng.choice([0, 20_000]) * (kind == "sparse"))
            mode = rng.choice([0o644, 0o600, 0o755, 0o444])
            path.chmod(mode | 0o200 if writer == "zip -k" else mode)  # DOS's flag is not read.
            files.append(path)
    for path in top.rglob("*"):
        date = rng.randrange(0 if zipped else -(10**18), 3 * 10**18)
        os.utime(path, ns=(date, date), follow_symlinks=False)


def write_archive(writer, source, file, rng):
    """Some formats cannot hold every name or date. What the program wrote is still an archive."""
    if writer.startswith("zip"):
        command = f"{writer} -qry {file} ."
    else:
        command = f"{writer} -cf - . | {rng.choice(COMPRESSORS)} > {file}"
    subprocess.run(command, shell=True, cwd=source, env=ENVIRONMENT, capture_output=True)


def entries(top):
    """A link's content is its target, and a directory's is None. One with no member is new."""
    found, names = {}, {}
    for path in sorted(top.rglob("*")):
        status, name = path.lstat(), str(path.relative_to(top))
        (same := names.setdefault(status.st_ino, [])).append(name)
        if stat.S_ISLNK(status.st_mode):
            found[name] = Entry(os.readlink(path), None, None, None)
        else:
            content = path.read_bytes() if path.is_file() else None
            implied = content is None and abs(status.st_mtime - time.time()) < 600
            found[name] = Entry(content, status.st_mode, implied or status.st_mtime_ns, same)
    return found


def theirs(file, out):
    out.mkdir()
    command = (
        ["unzip", "-qo", "-Pnone"]
        if file.suffix == ".zip"
        else ["tar", "--delay-directory-restore", "--ignore-zeros", "-xpf"]
    )
    if file.read_bytes().startswith(b"]\0\0"):  # GNU tar knows lzma only by a file's name.
        command.insert(1, "--lzma")
    done = subprocess.run(
        [*command, file], cwd=out, env=ENVIRONMENT, capture_output=True, stdin=subprocess.DEVNULL
    )
    subprocess.run(["chmod", "-R", "u+rX", out], check=True)
    return done, entries(out)


async def ours(file, out):
    location = f"{file.suffix[1:]}:{file}"
    result = await Shell(file.parent / "fsgate.yaml")("copy", "-r", location, out, status=(0, 1))
    subprocess.run(["chmod", "-fR", "u+rX", out])
    return result, entries(out)


def damage(data, rng):
    """Half of the damage is aimed at headers, which are a small part of an archive."""
    marks = [
        at for mark in (b"PK", b"000") if (at := data.find(mark, rng.randrange(len(data)))) > 0
    ]
    at = (
        min(marks) + rng.randrange(48) if marks and rng.random() < 0.5 else rng.randrange(len(data))
    )
    at = min(at, len(data) - 1)
    block = at - at % 512
    return rng.choice(
        [
            data[:at],
            data[:block] or data[:1],
            data[:at] + bytes([data[at] ^ 1 << rng.randrange(8)]) + data[at + 1 :],
            data[:at] + rng.randbytes(8) + data[at + 8 :],
            data[:block] + bytes(512) + data[block + 512 :],
            data[:block] + rng.randbytes(512) + data[block + 512 :],
            data[:block] + data[block + 512 :] or data[:1],
        ]
    )


def contents(found):
    return {name: each.content for name, each in found.items() if each.content is not None}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("seed", range(int(os.environ.get("ARCHIVE_SEEDS", 1))))
async def test_we_get_what_they_get(tmp_path, seed, writer):
    rng, zipped = random.Random(f"{seed} {writer}"), writer.startswith("zip")
    make_tree(tmp_path / "in", rng, writer)
    write_archive(writer, tmp_path / "in", file := tmp_path / ("a.zip" if zipped else "a.tar"), rng)
    done, whole = theirs(file, tmp_path / "theirs")
    result, found = await ours(file, tmp_path / "ours")
    assert (done.returncode, result.exit_code) == (0, 0), (done.stderr, result.stderr)
    assert found.keys() == whole.keys()
    for name in whole:
        assert found[name][1:] == whole[name][1:], name
    assert found == whole

    sound = file.read_bytes()
    for trial in range(3):
        file.write_bytes(damage(sound, rng))
        done, saved = theirs(file, tmp_path / f"theirs{trial}")
        result, found = await ours(file, tmp_path / f"ours{trial}")
        intact = contents(saved).items() & contents(whole).items()
        if "what expands from it" in result.stderr:
            # Past the damage each decompressor makes its own noise, which can repeat a header.
            # Python's also drop a byte that comes in the same step as the error.
            file.write_bytes(os.path.commonprefix([sound, file.read_bytes()]))  # noqa: RUF071
            intact &= contents(theirs(file, tmp_path / f"before{trial}")[1]).items()
            intact = {each for each in intact if f"in {'./' + each[0]!r}" not in result.stderr}
        assert not intact - contents(found).items(), (trial, result.stderr)
        if result.exit_code == 0 and contents(found) != contents(whole):
            # Tar has no checksum of data, and zeros from a header onward are a true end.
            assert not zipped and done.returncode == 0 and contents(found) == contents(saved), trial
