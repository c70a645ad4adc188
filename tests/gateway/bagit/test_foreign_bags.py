"""Bags that others made, read against RFC 8493; and bags that are packed in one file."""

import hashlib
import os
import shutil
import subprocess
import sys
import unicodedata

import bagit
import pytest

from tests.gateway.samples import history, names_in, write_tree, write_versions

SUM = hashlib.sha256(b"x").hexdigest()
DECLARATION = "BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n"


def bag_of(directory, payload=("f",), listed=None, **tags):
    manifest = "".join(f"{SUM}  data/{name}\n" for name in listed or payload)
    tags = {"bagit": DECLARATION, "manifest_sha256": manifest} | tags
    files = {f"{name.replace('_', '-')}.txt": text.encode() for name, text in tags.items()}
    return write_tree(directory, files | {f"data/{name}": b"x" for name in payload})


SOUND = {
    "decomposed in the manifest": {"payload": ["é"], "listed": [unicodedata.normalize("NFD", "é")]},
    "decomposed on the disk": {"payload": [unicodedata.normalize("NFD", "é")], "listed": ["é"]},
    "a final blank": {"payload": ["f "]},
    "not a line break": {"payload": ["a\u2028b", "a\x0cb", "a\x85b"]},
    "an escaped escape": {"payload": ["%0A", "\n"], "listed": ["%250A", "%0a"]},
    "a percent left alone": {"payload": ["50%25"]},
    "lines ended by CR": {
        "bagit": DECLARATION.replace("\n", "\r"),
        "manifest_sha256": f"{SUM} data/f\r",
    },
    "all fetched": {"payload": ["a b"], "fetch": "http://example.invalid/a 1 data/a b\n"},
    "an unknown algorithm too": {"manifest_whirlpool": "00 data/f\n"},
}
UNSOUND = {
    "data/.DS_Store is not in": {
        "payload": ["f", ".DS_Store"],
        "listed": ["f"],
        "bag_info": "Payload-Oxum: 1.1\n",
    },
    "data/gone is in manifest-sha256.txt, and is missing": {"listed": ["f", "gone"]},
    "data/f is not in manifest-md5.txt": {"manifest_md5": ""},
    "data/f is in manifest-sha256.txt twice": {"listed": ["f", "f"]},
    "data/f does not match": {"manifest_md5": "00 data/f"},
    "checksum in manifest-MD5.txt": {"manifest_MD5": "00 data/f"},
    "checksum in manifest-SHA-1.txt": {"manifest_SHA_1": "00 data/f"},
    "checksum in TagManifest-md5.txt": {"TagManifest_md5": "00 bagit.txt"},
    "bagit.txt, which is outside data/": {"manifest_md5": "00 bagit.txt"},
    "line 2 of manifest-md5.txt": {"manifest_md5": "00 data/f\nnonsense"},
    "fetch.txt lists ../f": {"fetch": "http://example.invalid/f - ../f\n"},
    "data/g is in fetch.txt, and has not been": {"fetch": "http://example.invalid/g - data/g\n"},
    "Payload-Oxum of 2.1, not 1.1": {"bag_info": "Payload-Oxum: 2.1\n"},
    "should be just the lines": {"bagit": DECLARATION.replace(":", " :")},
    "should be just": {"bagit": DECLARATION + "Third: line\n"},
    "no byte-order mark": {"bagit": "\ufeff" + DECLARATION},
    "encoding rot13": {"bagit": DECLARATION.replace("UTF-8", "rot13")},
}


@pytest.mark.parametrize("how", SOUND)
async def test_a_valid_bag_is_imported(shell, admin, tmp_path, how):
    await shell("import", bag_of(tmp_path / "bag", **SOUND[how]), "store:/alice")
    assert set(await names_in(admin, "/alice")) == set(SOUND[how].get("payload", "f"))


def test_an_ascii_locale_is_blamed_and_not_the_bag(tmp_path):
    config = "store: {backend: {type: image, path: store.img, size: 16MiB}}"
    (tmp_path / "fsgate.yaml").write_text(config)
    bag_of(tmp_path / "bag", ["é"])

    def fsgate(utf8, *arguments):
        locale = {"LC_ALL": "C", "PYTHONUTF8": utf8, "PYTHONCOERCECLOCALE": "0"}
        command = sys.executable, "-m", "gateway.cli", *arguments
        return subprocess.run(command, cwd=tmp_path, env=os.environ | locale, capture_output=True)

    assert fsgate("1", "import", "bag", "store:/a").returncode == 0
    for done in fsgate("0", "import", "bag", "store:/b"), fsgate("0", "export", "store:/a", "new"):
        assert done.returncode == 1 and "data/é cannot be".encode() in done.stderr
        assert b"this locale has file names in ascii" in done.stderr


async def test_a_refusal_names_its_cause(shell, admin, tmp_path):
    for number, (cause, how) in enumerate(UNSOUND.items()):
        bag = bag_of(tmp_path / f"bag{number}", **how)
        assert cause in (await shell("import", bag, "store:/alice", status=1)).stderr
    assert await names_in(admin, "/alice") == []


async def test_the_description_is_kept_and_goes_out_again(shell, tmp_path):
    kept = f"Source-Organization: Café\nNote: one\n  and more\nNote: {'long ' * 2000}end\n"
    bag = bag_of(tmp_path / "bag", bag_info=f"Payload-Oxum: 1.1\n{kept}Bagging-Date: 1999-01-01\n")
    write_tree(bag, {"metadata/mets.xml": b"<mets/>"})
    for _ in range(2):
        said = (await shell("import", bag, "store:/alice/in")).stdout
    assert "metadata/mets.xml is outside the payload" in said and "tag_file (1)" in said
    await shell("export", "store:/alice/in", tmp_path / "second")
    await shell("import", tmp_path / "second", "store:/bob")
    await shell("export", "store:/bob", third := tmp_path / "third")
    info = (third / "bag-info.txt").read_text()
    assert info.startswith(kept + "Bag-Software-Agent") and "1999" not in info
    bagit.Bag(str(third)).validate()


async def test_a_description_that_cannot_be_kept_is_a_failure(shell, admin, tmp_path):
    bag = bag_of(tmp_path / "bag", bag_info=f"Note: {'x' * 40_000}\n")
    assert "cannot be kept" in (await shell("import", bag, "store:/alice", status=1)).stderr
    assert await names_in(admin, "/alice") == ["f"]


@pytest.mark.skipif(not shutil.which("unzip"), reason="needs unzip")
@pytest.mark.parametrize(("form", "unpack"), [("zip", "unzip -q"), ("tar.gz", "tar xzf")])
async def test_a_packed_bag_goes_out_and_comes_in(shell, admin, tmp_path, form, unpack):
    await write_versions(admin, "/alice/..\\b", b"1", b"2")
    (here := tmp_path / "here").mkdir()
    await shell("export", "--format", form, "store:/alice", file := here / f"papers.{form}")
    assert list(here.iterdir()) == [file]
    await shell("export", "--format", form, "store:/bob", file, status=2)
    subprocess.run([*unpack.split(), file], cwd=here, check=True)
    bagit.Bag(str(here / "papers")).validate()
    await shell("import", file.rename(here / "anything"), "store:/bob")
    assert await history(admin, "/bob/..\\b") == [b"1", b"2"]


@pytest.mark.parametrize(("form", "top"), [("zip", "."), ("gztar", "bag"), ("tar", "bag")])
async def test_anyones_packed_bag(shell, admin, tmp_path, form, top):
    bag = bag_of(tmp_path / "bag")
    root = bag if top == "." else tmp_path
    await shell("import", shutil.make_archive(tmp_path / "sound", form, root, top), "store:/alice")
    assert await history(admin, "/alice/f") == [b"x"]
    write_tree(bag, {"data/f": b"y"})
    damaged = shutil.make_archive(tmp_path / "damaged", form, root, top)
    assert (
        "data/f does not match" in (await shell("import", damaged, "store:/bob", status=1)).stderr
    )
    assert await names_in(admin, "/bob") == []
