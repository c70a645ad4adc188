"""Real trees, there and back. FSGATE_WHOLE_LIBRARY=1 sends all of Python's standard library."""

import email
import json
import os
import shutil
import time
from pathlib import Path

import pytest

from tests.gateway.samples import read_tree
from tests.gateway.shell import configured

LIBRARY = Path(email.__file__).parent.parent
PACKAGES = ["."] if os.environ.get("FSGATE_WHOLE_LIBRARY") else ["json", "xml", "venv"]
MINUTE = 60 * 10**9


def outline(directory, tick=1):
    """Each name in a tree, with its date."""
    paths = directory.rglob("*")
    return {path.relative_to(directory): path.stat().st_mtime_ns // tick for path in paths}


@pytest.mark.parametrize("package", [email, json], ids=["email", "json"])
async def test_a_package_into_the_store_and_out(tmp_path, package):
    source = shutil.copytree(Path(package.__file__).parent, tmp_path / "in")
    shell = configured(tmp_path / "gateway")
    await shell("copy", "-r", source, "store:/alice/package")
    await shell("copy", "-r", "store:/alice/package", tmp_path / "out")
    assert read_tree(tmp_path / "out") == read_tree(source)
    assert outline(tmp_path / "out") == outline(source)
    await shell("check")


@pytest.mark.timeout(3600)
async def test_host_nfile_1988_bag_second_store_host(shell, homes, tmp_path):
    source, out, bag = tmp_path / "in", tmp_path / "out", tmp_path / "bag"
    left_out = shutil.ignore_patterns("site-packages", "__pycache__")
    for package in PACKAGES:
        shutil.copytree(LIBRARY / package, source / package, ignore=left_out)
    files, second = read_tree(source), configured(tmp_path / "second")
    for on, *arguments in [
        (shell, "copy", "-r", source, f"{homes['nfile']}/nfile"),
        (shell, "copy", "-r", f"{homes['nfile']}/nfile", f"{homes['filestore-1988']}/1988"),
        (shell, "export", "store:/alice/1988", bag),
        (second, "import", bag, "store:/alice/library"),
        (second, "copy", "-r", "store:/alice/library", out),
    ]:
        started = time.monotonic()
        summary = (await on.report(*arguments))["summary"]
        print(f"{time.monotonic() - started:.1f} s: {arguments[0]} {summary}")
        assert (summary["copied"], summary["renamed"]) == (len(files), 0)
    assert read_tree(out) == files
    assert outline(out, MINUTE) == outline(source, MINUTE)
    await second("check")
