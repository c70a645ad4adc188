"""extract.py, which gets the files out of an image without fsgate."""

import errno
import gzip
import io
import json
import os
import random
import shutil
import struct
import subprocess
import sys
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
from xxhash import xxh3_64_digest

from backends import Attributes, IfExists, Store, extract
from backends.devices.image import ImageBackend
from backends.devices.mirror import MirrorBackend
from backends.extract import BLOCK, Image
from backends.names import FORMER_NAME, former_name_record
from tests.backends.faults.census import Census
from tests.backends.faults.specimen import LONG_NAME, MOON
from tests.backends.faults.test_format import SPARSE
from tests.conftest import allocated, store_options

INDEX = "fsgate-extract.jsonl"
SPECIMEN = {
    "alice/$work": b"brief",
    "alice/bits": b"\xff\xff\xff\xe0",
    "alice/far.redirector": b"elsewhere:file\n",
    "alice/link": "Sub/notes",
    "alice/one": b"was one\n",
    f"alice/{LONG_NAME}": b"renamed",
    "alice/sparse": SPARSE,
    "alice/Sub/notes": b"2",
    "alice/Sub/notes.transient": b"half",
    "alice/Sub/notes.~1~": b"1",
    "alice/Sub/notes.~3~.deleted": b"3",
    "alice/Sub/second name": b"renamed",
    "alice/two": b"was two\n",
    "users/bart/empty": b"",
}


def specimen(version=1):
    packed = Path(__file__).with_name("faults") / f"format-{version}.img.gz"
    return bytearray(gzip.decompress(packed.read_bytes()))


def tree(top):
    """Each file's bytes and each link's text, by its path from `top`."""
    return {
        str(path.relative_to(top)): os.readlink(path) if path.is_symlink() else path.read_bytes()
        for path in top.rglob("*")
        if (path.is_symlink() or path.is_file()) and path != top / INDEX
    }


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """`run(bytes)` extracts those, and `run()` the image that is there, into a fresh `out`."""

    def run(image=None, *options, fresh=True):
        if image is not None:
            (tmp_path / "store.img").write_bytes(image)
        if fresh:
            shutil.rmtree("out", ignore_errors=True)
        monkeypatch.setattr(sys, "argv", ["extract.py", "store.img", "out", *options])
        status = extract.main()
        return status, tree(Path("out")), "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    return run


@pytest.fixture(params=["with xxhash", "without"])
def verifying(request, monkeypatch):
    if request.param == "without":
        monkeypatch.setattr(extract, "checksum", None)
    return extract.checksum is not None


@asynccontextmanager
async def new_store():
    async with await Store.open(store_options(ImageBackend(path="store.img"))) as store:
        yield store.administrator()


def index():
    return [json.loads(line) for line in Path("out", INDEX).read_text().splitlines()]


def header_of(image, path):
    return next(header for name, _, _, header in Census(bytes(image)).walk() if name == path)


def test_a_copy_of_the_file_runs_on_the_standard_library_alone(tmp_path):
    shutil.copy(extract.__file__, tmp_path)
    (tmp_path / "store.img").write_bytes(specimen())
    python = os.environ.get("FSGATE_OLD_PYTHON", sys.executable)
    command = [python, "-I", "-S", "extract.py", "store.img", "out"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stderr == "No checksum is verified, because xxhash is not installed.\n"
    assert tree(tmp_path / "out") == SPECIMEN


def test_dates_hard_links_holes_and_exact_lengths_come_out(run):
    assert run(image := specimen()) == (0, SPECIMEN, "Everything is written.\n")
    assert Path("out").stat().st_mode & 0o777 == 0o700
    assert Path("out/alice/bits").stat().st_mtime_ns == MOON + 1
    for path in "/alice", "/alice/Sub", "/alice/link":
        assert os.lstat(f"out{path}").st_mtime_ns == header_of(image, path)["modified"]
    assert os.path.samefile("out/alice/Sub/second name", f"out/alice/{LONG_NAME}")
    assert allocated(Path("out/alice/sparse")) < len(SPARSE) / 2
    [bits] = [line for line in index() if line["written"] == "alice/bits"]
    assert (bits["bits"], bits["byte_size"], bits["author"]) == (27, 9, "Ælfric")


def test_snapshots_are_named_and_each_can_be_had(run):
    status, present, said = run(specimen(2))
    assert (status, present["alice/Sub/second name"]) == (0, b"renamed again")
    assert "alice/one" not in present and "--snapshot 'Released_1.0'" in said
    assert run(None, "--snapshot", "Released_1.0")[:2] == (0, SPECIMEN)
    status, files, said = run(None, "--snapshot", "nonesuch")
    assert (status, files) == (1, {}) and "its snapshots are ['Released_1.0', " in said


async def test_a_backup_and_each_member_of_a_mirror_are_read_alone(run):
    members = [ImageBackend(path=name, size="4MiB") for name in "ab"]
    async with await Store.open(store_options(MirrorBackend(devices=members))) as store:
        await store.administrator().write_file("/kept", data := bytes(range(256)) * 999)
        await store.backup(Path("c"))
    for name in "abc":
        assert run(Path(name).read_bytes())[:2] == (0, {"kept": data})


def test_a_store_that_was_never_opened_is_empty(run):
    ImageBackend(path="store.img").open()[0].close()
    assert run()[:2] == (0, {})


async def test_a_real_name_is_never_taken_by_a_made_up_one_and_case_is_restored(run):
    def standing_in(name, wanted):
        return Attributes(properties={FORMER_NAME: former_name_record(name, wanted)})

    async with new_store() as admin:
        for name in "a", "a", "a.~1~", "Makefile", INDEX, "x" * 255, "x" * 255:
            await admin.write_file(f"/{name}", name[:5].encode(), IfExists.NEW_VERSION)
        for name, wanted in ("makefile~2", "makefile"), ("up", "../up"), ("A~2", "a"):
            await admin.write_file(
                f"/{name}", b"=" + name.encode(), attributes=standing_in(name, wanted)
            )
        await admin.symlink("/to", "MAKEFILE~2")
    status, files, said = run()
    made_up = {name.partition("~")[2]: files.pop(name) for name in list(files) if name[0].isdigit()}
    assert made_up == {"a.~1~": b"a", INDEX: b"fsgat", "x" * 100 + ".~1~": b"xxxxx"}
    assert files == {
        "a": b"a",
        "a.~1~": b"a.~1~",
        "Makefile": b"Makef",
        "x" * 255: b"xxxxx",
        "makefile": b"=makefile~2",
        "up": b"=up",
        "A~2": b"=A~2",
        "to": "makefile",
    }
    assert (status, said.count("is written as"), sorted(os.listdir())) == (
        0,
        5,
        ["out", "store.img"],
    )


async def test_a_host_like_fat_gets_every_file_and_says_what_it_cannot_hold(run, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "not here")

    def choosy(path, *rest):
        return refuse() if ":" in str(path) else real_open(path, *rest)

    async with new_store() as admin:
        await admin.write_file("/a:b", b"colon")
        await admin.link("/a:b", "/again")
        await admin.symlink("/link", "again")
    real_open = os.open
    with monkeypatch.context() as host:
        host.setattr(os, "open", choosy)
        for call in "link", "symlink", "utime":
            host.setattr(os, call, refuse)
        status, files, said = run(fresh=False)
    assert {name.split("~")[-1]: files[name] for name in files} == {
        "a_b": b"colon",
        "again": b"colon",
    }
    assert status == 1 and "'/link': the link cannot be made" in said
    assert "'/again': its dates cannot be set" in said


async def test_links_lead_where_they_did_in_the_store_and_never_outside(run):
    links = {
        "/D/E/F": "e/f",
        "../../../../etc/passwd": "../etc/passwd",
        "/../..": "..",
        "TOP/../../d/e/../E/F": "e/f",
        "deep/../e/f": "e/f",
        "none/../../../..": "none/_/_/_/_",
        "loop/../../..": "loop/_/_/_",
    }
    async with new_store() as admin:
        await admin.mkdir("/d/e", parents=True)
        await admin.write_file("/d/e/f", b"f")
        for name, target in {
            "top": "/",
            "deep": "e",
            "loop": "loop",
            **dict(enumerate(links)),
        }.items():
            await admin.symlink(f"/d/{name}", target)
    status, files, _ = run()
    assert (status, [files[f"d/{n}"] for n in range(len(links))]) == (0, list(links.values()))


@pytest.mark.parametrize("name", [b"../escaped!", b"/tmp/../../", b"nul\0in name"])
def test_a_name_that_no_store_would_write_stays_inside(run, monkeypatch, name):
    monkeypatch.setattr(extract, "checksum", None)
    status, files, _ = run(specimen().replace(b"\0second name", b"\0" + name))
    assert (status, sorted(os.listdir())) == (0, ["out", "store.img"])
    assert len(files) == len(SPECIMEN) and len(os.listdir("out/alice/Sub")) == 5


def test_nothing_that_is_there_is_touched(run):
    Path("out/alice").mkdir(parents=True)
    Path("out/alice/one").write_bytes(b"mine")
    status, files, said = run(specimen(), fresh=False)
    assert (status, files) == (1, {"alice/one": b"mine"}) and "out is in the way" in said


def test_a_damaged_file_is_named_and_marked_and_keeps_what_can_be_read(run):
    image = specimen()
    image[image.index(SPARSE[69_990:70_020]) + 10] ^= 1
    status, files, said = run(image)
    assert files.pop("alice/sparse.damaged") == SPARSE.replace(b"patch", b"qatch")
    assert (status, files | {"alice/sparse": SPARSE}) == (1, SPECIMEN) and len(files) == 13
    assert "'/alice/sparse': bytes from 65536: the 65536 bytes at block" in said


async def test_whichever_page_is_lost_the_rest_comes_out_and_the_loss_is_told(run, verifying):
    expected = {f"{'n' * 150}{n}": b"%d" % n for n in range(20)}
    async with new_store() as admin:
        for name, data in expected.items():
            await admin.write_file(f"/{name}", data)
    image, saved = Path("store.img").read_bytes(), []
    for block in Census(image).used - set(range(5)):
        status, files, _ = run(image[: block * BLOCK] + bytes(BLOCK) + image[(block + 1) * BLOCK :])
        whole = {name: data for name, data in files.items() if not name.endswith(".damaged")}
        assert whole.items() <= expected.items() and status == (whole != expected)
        saved.append(len(whole))
    assert saved.count(0) == 1 and len(set(saved)) > 3


def test_an_image_that_is_cut_short_never_gives_zeros_for_data(run, verifying):
    image = specimen()
    census = Census(bytes(image))
    [census.content(header) for *_, header in census.walk()]
    for end in sorted(census.used)[5::9]:
        status, files, said = run(image[: end * BLOCK + 1])
        whole = {name: data for name, data in files.items() if not name.endswith(".damaged")}
        assert status == 1 and whole.items() <= SPECIMEN.items() and "is cut short" in said


def test_a_damaged_root_is_passed_over_and_a_guess_is_told(run, verifying):
    image = specimen()
    newest = Image(io.BytesIO(image)).root.epoch % 2 * 2
    image[newest * BLOCK] ^= 1
    assert run(image)[:2] == (0 if verifying else 1, SPECIMEN)
    image[(newest + 1) * BLOCK] ^= 1
    status, _, said = run(image)
    assert status == 1 and "the last changes may be missing" in said


def test_what_is_no_store_of_a_known_format_makes_nothing(run):
    root = (b"fsgate\r\n" + struct.pack(">I", 3)).ljust(BLOCK - 8, b"\0")
    for image, why in (
        (b"", "no fsgate store"),
        (b"fsgate: being filled\n".ljust(BLOCK) * 4, "unfinished"),
        (root + xxh3_64_digest(root), "in format 3"),
    ):
        status, _, said = run(image)
        assert status == 1 and why in said and not os.path.exists("out")


def test_an_image_that_changes_meanwhile_is_not_vouched_for(run, monkeypatch):
    monkeypatch.setattr(
        extract.Extraction, "run", lambda _: Path("store.img").write_bytes(specimen(2))
    )
    status, _, said = run(specimen())
    assert status == 1 and "changed while it was read" in said


def test_nonsense_that_no_checksum_catches_ends_without_a_crash(run, monkeypatch):
    pages = sorted(Census(bytes(sound := specimen())).used)
    monkeypatch.setattr(extract, "checksum", None)
    monkeypatch.setattr(sys.modules[__name__], "tree", lambda top: None)  # Lengths may be vast.
    for seed in range(10):
        image, dice = sound.copy(), random.Random(seed)
        for _ in range(12):
            image[dice.choice(pages) * BLOCK + dice.randrange(2000)] ^= 1 << dice.randrange(8)
        assert run(image)[0] in (0, 1) and set(os.listdir()) <= {"out", "store.img"}
