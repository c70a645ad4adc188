"""The benchmarks still run, and their judges can tell wrong data from right."""

import math
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from benchmarks.errors import Failure
from benchmarks.ranges import ranges
from benchmarks.report import Line, bound, rate
from benchmarks.rig import verify
from benchmarks.soak.history import History, Write


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks read /proc")
def test_a_row_runs_and_leaves_nothing_behind(tmp_path):
    options = "--quick", "--directory", tmp_path, "--pid-file", tmp_path / "pid"
    command = sys.executable, "-m", "benchmarks", "read", *options
    run = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    for work in "NFILE read", "SMFS read", "1983 Readfile":
        assert f"| {work} of 4 MiB | " in run.stdout
    assert "pyftpdlib is left out" not in run.stdout or not find_spec("pyftpdlib")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks read /proc")
def test_a_hostile_load_runs(tmp_path):
    command = sys.executable, "-m", "benchmarks", "hostile", "--quick", "--directory", tmp_path
    options = {"cwd": Path(__file__).parents[1], "env": os.environ | {"FSGATE_LOADS": "web list"}}
    run = subprocess.run(command, capture_output=True, text=True, **options)
    assert run.returncode == 0, run.stderr
    assert "| Delay to another, hostile web clients | " in run.stdout


def test_runs_are_shown_as_ranges():
    lines = [
        rate("Read of 2 KiB", "files/s", 990, {"vsftpd": 1100}, 1),
        bound("Memory", "MiB", 9.5, 150, "guesses"),
        rate("Read of 2 KiB", "files/s", 1200, {"vsftpd": 1000}, 1),
        bound("Memory", "MiB", 10.5, 150, "long tokens"),
        rate("Read of 2 KiB", "files/s", 1050, {"vsftpd": 1000}, 1),
    ]
    assert ranges(lines, runs=3) == [
        Line(
            "Read of 2 KiB",
            "990 to 1,200 files/s",
            "vsftpd 1,000 to 1,100 files/s",
            "0.90 to 1.20",
            "≥ 1 x vsftpd",
            "**missed** in 1 of 3",
        ),
        Line(
            "Memory (2 of 3 runs)",
            "9.50 to 10.5 MiB",
            "guesses, or long tokens",
            target="< 150 MiB",
            result="met",
        ),
    ]
    assert ranges(lines[:2], runs=1) == lines[:2]


@pytest.mark.parametrize("wrong", [b"abcab", b"abcabx", b"abcabca", b""])
def test_wrong_bytes_are_noticed(wrong):
    verify(map(memoryview, [b"ab", b"", b"cabc"]), b"abc", times=2)
    with pytest.raises(Failure):
        verify([memoryview(wrong)], b"abc", times=2)


def test_the_soak_allows_only_what_a_read_could_see():
    history = History()
    history.writes = old, new, rival, cut, cut_smfs = [
        Write(1, 100, "nfile", began=0, acknowledged=1),
        Write(2, 100, "nfile", began=2, acknowledged=4),
        Write(3, 100, "sftp", began=3, acknowledged=5),
        Write(4, 100, "nfile", began=6, acknowledged=math.inf, killed=True),
        Write(5, 100, "smfs", began=6, acknowledged=math.inf, killed=True),
    ]
    assert history.allows(old.content, began=3)
    assert not history.allows(old.content, began=4.5)
    for data in new.content, rival.content, cut.content, cut_smfs.content[:50]:
        assert history.allows(data, began=7)
    for data in cut.content[:50], new.content[:50] + rival.content[50:]:
        assert not history.allows(data, began=7)
