"""What the store remembers of a conversion, and of a file that was left unconverted."""

import hashlib
import struct

import pytest

from backends import IfExists
from tests.gateway.bagit.test_bag import reseal
from tests.gateway.samples import read_tree, write_tree

ITS_IN = "--from-charset", "its", "--to-charset", "nfile", "--to-lines", "lf", "--keep-binary"
ITS_OUT = "--from-charset", "nfile", "--from-lines", "lf", "--to-charset", "its", "--keep-binary"


def record(how, source, result):
    old, new = (hashlib.sha256(data).hexdigest() for data in (source, result))
    return f"{how}; SHA-256 {old} became {new}"


CRLF = record("text from utf-8/lf to utf-8/lf", b"one\r\n", b"one\n")


async def conversion(shell, path, *options):
    return (await shell.json("stat", *options, f"store:{path}")).get("conversion")


@pytest.fixture
async def converted(shell, tmp_path):
    source = write_tree(tmp_path / "in", {"f": b"one\r\n"})
    await shell("copy", "-r", "--text", source, "store:/alice")
    return source


@pytest.mark.parametrize("times", [1, 8_000])
@pytest.mark.parametrize(
    ("options", "how", "source", "result"),
    [
        (ITS_IN, "text from its/lf to nfile/lf", b"(SETQ X 1)\n", b"(SETQ X 1)\n"),
        (
            ["--from-lines", "cr"],
            "text from utf-8/cr to utf-8/lf",
            b"a long line\r",
            b"a long line\n",
        ),
        (["--from-words", "its"], "words from its to bits", bytes(10), bytes(9)),
    ],
)
async def test_a_conversion_is_recorded(
    shell, admin, tmp_path, options, how, source, result, times
):
    tree = write_tree(tmp_path / "in", {"f": source * times})
    await shell("copy", "-r", *options, tree, "store:/alice")
    stored = await admin.read_file("/alice/f")
    assert stored == result * times
    assert record(how, source * times, stored) in (await shell("stat", "store:/alice/f")).stdout
    await shell("diff", "--attributes", *options, tree, "store:/alice")
    said = (await shell("sync", "-n", *options, tree, "store:/alice")).stdout
    assert said == "Dry run: 1 unchanged; 0 B to write.\n"


async def test_it_goes_with_the_data(shell, admin, converted, tmp_path):
    await shell("set", "--author", "bob", "store:/alice/f")
    await shell("copy", "store:/alice/f", "store:/alice/copy")
    await admin.write_file("/alice/other", b"other")
    await admin.exchange("/alice/f", "/alice/other")
    await shell("export", "store:/alice", tmp_path / "bag")
    await shell("import", tmp_path / "bag", "store:/bob")
    found = [await conversion(shell, f"/bob/{name}") for name in ("f", "copy", "other")]
    assert found == [None, CRLF, CRLF]


@pytest.mark.parametrize("how", [IfExists.SUPERSEDE, IfExists.NEW_VERSION])
async def test_a_replacement_does_not_inherit_it(shell, admin, converted, how):
    await admin.write_file("/alice/f", b"two\n", how)
    assert await conversion(shell, "/alice/f") is None
    if how is IfExists.NEW_VERSION:
        assert await conversion(shell, "/alice/f", "--version", 1) == CRLF


async def test_a_change_in_place_ends_it(shell, admin, converted):
    async with await admin.modify("/alice/f"):
        pass
    assert await conversion(shell, "/alice/f") == CRLF
    async with await admin.modify("/alice/f") as writer:
        await writer.write_at(0, b"O")
    assert await conversion(shell, "/alice/f") is None


async def test_an_edit_within_a_bag_ends_it(shell, converted, tmp_path):
    await shell("export", "store:/alice", tmp_path / "bag")
    reseal(write_tree(tmp_path / "bag", {"data/f": b"two\n"}))
    await shell("import", tmp_path / "bag", "store:/bob")
    assert await conversion(shell, "/bob/f") is None


@pytest.mark.parametrize(("source", "result"), [(b"two\r\n", b"two\n"), (b"one\n", b"one\n")])
async def test_sync_records_the_new_original(shell, converted, source, result):
    await shell("sync", "--text", write_tree(converted, {"f": source}), "store:/alice")
    expected = record("text from utf-8/lf to utf-8/lf", source, result)
    assert await conversion(shell, "/alice/f") == expected


async def test_numbers_are_not_taken_for_utf_16(shell, admin, tmp_path):
    numbers = struct.pack("<400H", *(40 + 7 * n % 200 for n in range(400)))
    source = write_tree(tmp_path / "in", {"numbers": numbers})
    await shell("copy", "-r", "--text", "--keep-binary", source, "store:/alice")
    assert await admin.read_file("/alice/numbers") == numbers


async def test_what_went_in_unconverted_comes_out_so(shell, tmp_path):
    lines = b"(SETQ X 1)\n" * 40
    mixed = lines + b"\xf1\x23\x45\x67\x81" + lines
    source = write_tree(tmp_path / "in", {"mixed": mixed, "padded": b"(END)\n\3\3\3"})
    await shell("copy", "-r", *ITS_IN, source, "store:/alice")
    facts = await shell.json("stat", "store:/alice/mixed")
    assert facts["data_kind"] == "binary" and "conversion" not in facts
    await shell("diff", "--attributes", *ITS_IN, source, "store:/alice")
    out = await shell("copy", "-r", *ITS_OUT, "store:/alice", tmp_path / "out")
    assert read_tree(tmp_path / "out") == {"mixed": mixed, "padded": b"(END)\n"}
    assert "Not carried" not in out.stdout
