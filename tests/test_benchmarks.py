"""The benchmarks still run, and their judges can tell wrong data from right."""

import math
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from benchmarks.errors import Failure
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
