"""`--include` and `--exclude`, against rsync itself."""

import shutil
import subprocess

import pytest

from tests.gateway.samples import names_in, read_tree, write_tree

TREE = [
    "a.c",
    "a.o",
    ".o",
    "core",
    "b[1]",
    "x\\y",
    "src/a.c",
    "src/core/k.c",
    "src/lib/src/z.o",
    "lib/y",
]
RULES = [
    ["-*.o"],
    ["-core"],
    ["-core/"],
    ["-/src"],
    ["-/*.c"],
    ["-src/*.c"],
    ["-src/**.c"],
    ["-lib/src"],
    ["-**/src/*.o"],
    ["-**/core"],
    ["-/**/a.c"],
    ["-src/**"],
    ["-src/*"],
    ["-?.[co]"],
    ["-*.[!c]"],
    ["-[[:alpha:]]"],
    ["-[a-b]*"],
    ["-b\\[1]"],
    ["-x\\y"],
    ["-A.C"],
    ["+a.o", "-*.o"],
    ["-*.o", "+a.o"],
    ["+*/", "+*.c", "-*"],
    ["+*.c", "-*"],
    ["+/src/***", "-*"],
    ["-k.c", "+src/***", "-*"],
]


def everything(directory):
    return sorted(str(path.relative_to(directory)) for path in directory.rglob("*"))


@pytest.mark.skipif(not shutil.which("rsync"), reason="needs rsync")
async def test_they_mean_what_they_do_to_rsync(shell, tmp_path):
    source = write_tree(tmp_path / "in", dict.fromkeys(TREE, b""))
    for number, rules in enumerate(RULES):
        options = [f"--{'include' if rule[0] == '+' else 'exclude'}={rule[1:]}" for rule in rules]
        ours, theirs = tmp_path / f"ours{number}", tmp_path / f"theirs{number}"
        subprocess.run(["rsync", "-r", *options, f"{source}/", theirs], check=True)
        await shell("copy", "-r", *options, source, ours)
        assert everything(ours) == everything(theirs), rules


async def test_they_see_the_sources_own_names(shell, homes, admin, tmp_path):
    source = write_tree(tmp_path / "in", {"a.1": b"1", "a.2": b"2", "d/b": b"b"})
    options = "--from-versions", "dot", "--exclude", "*.2", "--exclude", "/d"
    assert (
        "1 copied, 2 excluded;"
        in (await shell("copy", "-r", *options, source, "store:/bob")).stdout
    )
    await shell("copy", "-r", "--exclude", "d/", source, homes["filestore-1983"])
    assert await names_in(admin, "/alice") == ["A.1", "A.2"]
    await shell("copy", "--exclude", "*.1", source / "a.1", source / "a.2", source / "d")
    await shell("copy", "--exclude", "*.1", source / "a.1", source / "d/c")
    assert sorted(read_tree(source / "d")) == ["a.2", "b"]


@pytest.mark.parametrize("pattern", ["", "/", "[a", "[z-a]", "[[:vowel:]]"])
async def test_a_pattern_that_makes_no_sense(shell, tmp_path, pattern):
    result = await shell("copy", "-r", "--exclude", pattern, "store:/", tmp_path / "out", status=2)
    assert "pattern" in result.stderr
