"""What a copy says: every loss, no false alarm, and the option that works."""

import json
import os
import pwd
from datetime import UTC, datetime

import pytest

from backends import DataKind
from gateway.locations.base import Place
from gateway.locations.host import Host, host_path
from gateway.operations.copy import Copy
from gateway.operations.policy import Policy
from gateway.operations.report import Report
from protocols.nfile.client import NfileClient
from tests.gateway.samples import by_source, read_tree, write_tree

LISP = b"(\210 (x)\n\t(\034 x \7))\n"
"""As a Unix host keeps a Lisp machine's file: lambda, LF, tab, less-or-equal and pi."""
NATIVE = b"(\010 (x)\215\211(\034 x \7))\215"


async def characters(gateway, path):
    async with await NfileClient.connect(*gateway.address("nfile"), "alice", "shrdlu") as client:
        return await client.read_file(path, binary=False)


async def test_lisp_machine_text_keeps_its_lines_or_says_how(gateway, shell, homes, tmp_path):
    source, out = write_tree(tmp_path, {"f": LISP}) / "f", tmp_path / "out"
    result = await shell("copy", "--from-charset", "nfile", source, out, status=1)
    assert "give --from-lines lf" in result.stderr and not out.exists()
    advice = "--from-charset nfile --from-lines lf"
    await shell("copy", *advice.split(), source, out)
    assert out.read_text() == "(λ (x)\n\t(≤ x π))\n"
    source.write_bytes(LISP.replace(b"\210", b"\2"))
    assert advice in (await shell("copy", "--text", source, homes["nfile"], status=1)).stderr
    await shell("copy", *advice.split(), source, homes["nfile"])
    assert await characters(gateway, "/alice/f") == NATIVE.replace(b"\010", b"\2")


async def test_the_store_serves_the_unix_form_and_says_so(gateway, shell, admin, tmp_path):
    text, into = "(λ (x)\n\t(≤ x π))\n", ("copy", "--to-charset", "nfile", tmp_path / "f")
    (tmp_path / "f").write_text(text)
    assert not (await shell(*into, "--to-lines", "lf", "store:/alice")).stderr
    assert await characters(gateway, "/alice/f") == NATIVE
    result = await shell("copy", "--from-charset", "nfile", "store:/alice/f", tmp_path, status=1)
    assert "give --from-lines lf" in result.stderr
    assert "give --to-lines lf" in (await shell(*into, "store:/alice/raw")).stderr
    assert await admin.read_file("/alice/raw") == NATIVE
    await shell("copy", "--from-charset", "nfile", "store:/alice/raw", tmp_path)
    assert (tmp_path / "raw").read_text() == text


async def test_the_its_character_set_is_table_4_and_loses_nothing(gateway, shell, tmp_path):
    source = write_tree(
        tmp_path, {"f": b"\13\r\177\207\212\213\215\200" + LISP, "all": bytes(range(0o360))}
    )
    options = "--from-charset", "its", "--to-charset", "nfile", "--to-lines", "lf"
    await shell("copy", *options, source / "f", source / "all", "store:/alice")
    assert await characters(gateway, "/alice/f") == b"\13\212\207\177\15\213\12\200" + NATIVE
    back = "--from-charset", "nfile", "--to-charset", "its", "store:/alice/all", tmp_path / "back"
    await shell("copy", "--from-lines", "lf", *back)
    assert (tmp_path / "back").read_bytes() == bytes(range(0o360))


@pytest.mark.parametrize("charset", ["utf-8", "latin-1", "its"])
async def test_keep_binary(shell, admin, tmp_path, charset):
    binaries = {"zeros": b"\1\0\r\n\2\0" * 30, "late": b"text\r\n" * 20_000 + b"\377\0"}
    source = write_tree(tmp_path / "in", binaries | {"text": b"one\r\n"})
    command = "copy", "-r", "--from-charset", charset, "--keep-binary", source, "store:/alice"
    files = by_source(await shell.report(*command))
    assert {name for name in files if files[name]["unconverted"]} == set(binaries)
    for name, data in binaries.items():
        assert await admin.read_file(f"/alice/{name}") == data
        assert (await admin.stat(f"/alice/{name}")).header.data_kind is DataKind.BINARY
    assert (await admin.stat("/alice/text")).header.data_kind is DataKind.CHARACTERS
    again = (await shell(*command)).stdout
    assert "3 unchanged" in again and "Not text, and so not converted: 2 files." in again


async def test_text_that_cannot_be_carried_is_not_called_binary(shell, homes, tmp_path):
    (tmp_path / "f").write_text("café\n")
    await shell("copy", "--text", "--keep-binary", tmp_path / "f", homes["nfile"], status=1)


@pytest.mark.parametrize("world", ["store", "nfile", "lmfs", "filestore-1988"])
@pytest.mark.parametrize("options", [[], ["--text"]])
async def test_a_perfect_round_trip_loses_nothing(shell, homes, tmp_path, world, options):
    source = write_tree(tmp_path / "in", {"d/f": b"text\n", "g": b""})
    for ends in ((source, homes[world]), (homes[world], tmp_path / "out")) * 2:
        assert "Not carried" not in (await shell("copy", "-r", *options, *ends)).stdout
    assert read_tree(tmp_path / "out") == read_tree(source)


@pytest.mark.parametrize("world", ["filestore-1977", "filestore-1983", "smfs"])
async def test_only_real_renames_are_called_so(shell, homes, tmp_path, world):
    names = ["one", "two", "d/three", "long-" * 9]
    result = await shell(
        "copy", "-r", write_tree(tmp_path / "in", dict.fromkeys(names, b"x")), homes[world]
    )
    renamed, summary, lost = result.stdout.splitlines()
    assert "long-" in renamed and summary.startswith("4 copied, 1 renamed; ")
    assert lost == "Not carried: directory (1), modified (4)."


async def test_a_slip_is_told(shell, tmp_path):
    source = write_tree(tmp_path / "in", {"f": b""})
    for first, *arguments in [
        ("Would make store:/alcie,", "-n", "-r", source, "store:/alcie/v"),
        ("Made store:/alcie, which did not exist.", "-r", source, "store:/alcie/v"),
        ("Made store:/bbo,", "-r", source, "store:/bbo"),
        ("Made store:/alice/a,", source / "f", "store:/alice/a/b/"),
        ("1 copied", "-r", source, "store:/alice/v"),
    ]:
        assert first in (await shell("copy", *arguments)).stdout.splitlines()[0]
    for message, *arguments in [
        ("a source and then a destination", "-r", source),
        ("with no * after it", "-r", source / "f", source, "store:/alice"),
        ("goes with --text", "--keep-binary", source / "f", "store:/alice"),
        ("text or words", "--text", "--to-words", "16", source / "f", "store:/alice"),
        ("tilde, dot, hash", "--from-versions", "dots", source / "f", "store:/alice"),
    ]:
        assert message in (await shell("copy", *arguments, status=2)).stderr


async def test_the_total_is_known_before_the_first_file_and_is_reached(tmp_path):
    files = {f"d{number}/f": bytes(1000) for number in range(40)}
    write_tree(tmp_path / "out", {"d7/f": b"in the way", "d8/f": bytes(1000)})
    host, totals = Host(), set()
    report = Report(tell=lambda _: totals.add(report.found))
    report.shows_progress = True
    ends = [
        Place(host, host_path(str(each)))
        for each in (write_tree(tmp_path / "in", files), tmp_path / "out")
    ]
    await Copy(*ends, Policy(), report).tree(await host.get(ends[0].path))
    assert (totals, report.moved, report.failures) == ({40_000}, 40_000, 1)


@pytest.mark.parametrize("password", ["shrdlu", "s3cret:p@ss word\\\n"])
async def test_a_report_says_who_ran_what_and_when(gateway, shell, homes, tmp_path, password):
    await gateway.store.accounts.set_password("alice", password)
    source, start = write_tree(tmp_path / "in", {"f": b"f"}), datetime.now(UTC)
    home = homes["nfile"].replace("shrdlu", password)
    report = await shell.report("copy", "-r", "--exclude=*.o", source, home)
    assert start.replace(microsecond=0) <= datetime.fromisoformat(report["time"])
    assert report["fsgate_version"] == (await shell("--version")).stdout.split()[-1]
    assert report["user"] == pwd.getpwuid(os.getuid()).pw_name
    hidden = homes["nfile"].replace("shrdlu", "***")
    typed = ["copy", "-r", "--exclude=*.o", str(source), hidden, "--report", "-"]
    assert report["arguments"] == ["-c", str(shell.config), *typed]
    assert password[:6] not in json.dumps(report)
