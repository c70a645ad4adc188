"""Zips, read back by Python's `zipfile` and by Info-ZIP."""

import io
import json
import random
import shutil
import subprocess
import zipfile
from itertools import product

import aiohttp
import pytest

from backends import Access, Attributes, Right
from gateway.web.routes.zips import safe_path
from tests.gateway.web.calls import lines, plant

DATA = random.Random(2).randbytes(700_000)
IN_2040 = 2_222_222_223


async def order(http, *names, path="/alice", **more):
    report = await http.post("/api/zip", json={"path": path, "names": names, **more})
    return report, f"/api/zip?ticket={json.loads(await report.content.readline())['ticket']}"


async def fetch(http, *names, **more):
    report, address = await order(http, *names, **more)
    data = await (await http.get(address)).read()
    assert (await lines(report))[-1] == {"done": True}
    return data


def unpacked(data):
    with zipfile.ZipFile(io.BytesIO(data)) as packed:
        return {name: packed.read(name) for name in packed.namelist()}


@pytest.mark.parametrize("wide_from", [0xF000_0000, 100])
async def test_a_zip_holds_the_tree_with_its_dates(http, alice, tmp_path, monkeypatch, wide_from):
    monkeypatch.setattr("gateway.locations.archives.zipstream.WIDE_FROM", wide_from)
    files = {"d/big": DATA, "d/empty": b"", "d/sub/λ": b"text" * 9}
    await plant(alice, "/alice", files | {"other": b""})
    await alice.mkdir("/alice/d/bare")
    await alice.set_attributes("/alice/d/big", Attributes(modified=244_771_200 * 10**9))
    await alice.set_attributes("/alice/d/empty", Attributes(modified=IN_2040 * 10**9))
    data = await fetch(http, "d", "d/big", "d")
    assert unpacked(data) == files | dict.fromkeys(["d/", "d/bare/", "d/sub/"], b"")
    if not shutil.which("unzip"):
        pytest.skip("unzip is not on PATH")
    (tmp_path / "d.zip").write_bytes(data)
    subprocess.run(["unzip", "-q", "d.zip"], cwd=tmp_path, check=True)
    big = tmp_path / "d/big"
    assert (big.read_bytes(), big.stat().st_mtime) == (DATA, 244_771_200)
    assert (tmp_path / "d/empty").stat().st_mtime == IN_2040


async def test_names_stay_names(http, alice):
    spelt = {
        "..\\..\\evil": "..%5C..%5Cevil",
        "..%5C..%5Cevil": "..%255C..%255Cevil",
        ".. ": "%2E%2E ",
        "C:boot": "C%3Aboot",
        "bell\a\x1b[2J\n": "bell%07%1B[2J%0A",
        "<img src=x>": "<img src=x>",
        "NOTES:TXT 50%20": "NOTES:TXT 50%20",
    }
    await plant(alice, "/alice", {name: name.encode() for name in spelt})
    assert unpacked(await fetch(http, *spelt)) == {z: name.encode() for name, z in spelt.items()}


def test_no_two_names_become_one():
    distinct = {"".join(name) for n in range(1, 5) for name in product("%5c2e\\. :3a", repeat=n)}
    assert len({safe_path([name]).lower() for name in distinct}) == len(distinct)


async def test_what_is_left_out_is_named(visit, alice):
    await plant(alice, "/alice", {"open": b"open", "shut": b"secret", "NOT INCLUDED.txt": b"mine"})
    await alice.symlink("/alice/link", "/etc")
    for name in ("open", "NOT INCLUDED.txt"):
        await alice.set_attributes(f"/alice/{name}", Attributes(access=Access(world=Right.READ)))
    files = unpacked(await fetch(await visit("bob", "qwerty"), "open", "shut", "NOT INCLUDED.txt"))
    assert b"/alice/shut" in files.pop("NOT INCLUDED~2.txt")
    assert files == {"open": b"open", "NOT INCLUDED.txt": b"mine"}
    links = unpacked(await fetch(await visit("alice", "shrdlu"), "link"))
    assert links == {"NOT INCLUDED.txt": b"/alice/link is a link to /etc.\n"}


@pytest.mark.parametrize("trouble", ["damage", "gone", "name"])
async def test_a_zip_that_fails_part_way_does_not_look_complete(device, http, alice, trouble):
    await plant(alice, "/alice", {"a": DATA[::-1], "b": DATA})
    report, address = await order(http, "a", {"damage": "b", "gone": "c", "name": "../b"}[trouble])
    device.flip(place := device.find(DATA[600_000:600_016]))
    received = b""
    with pytest.raises(aiohttp.ClientPayloadError):
        async for piece in (await http.get(address)).content.iter_any():
            received += piece
    device.flip(place)
    assert not zipfile.is_zipfile(io.BytesIO(received))
    assert (await lines(report))[-1]["error"].startswith("The zip is not complete.")


async def test_a_ticket_serves_once_and_only_its_own_logon(http, visit, alice):
    await plant(alice, "/alice", {"f": b"f"})
    _, address = await order(http, "f")
    assert (await (await visit("bob", "qwerty")).get(address)).status == 404
    answer = await http.get(address)
    assert answer.headers["Content-Disposition"] == "attachment; filename*=UTF-8''f.zip"
    assert unpacked(await answer.read()) == {"f": b"f"}
    assert (await http.get(address)).status == 404
