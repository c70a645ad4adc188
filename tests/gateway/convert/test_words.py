"""36-bit words, in each of their forms. Octets and words are in octal, as in the sources."""

import random

import pytest

from backends import DataKind
from gateway.convert.words import WordConverter, WordError
from protocols.nfile.client import NfileClient
from tests.gateway.samples import names_in, read_tree, write_tree


def convert(data, source, destination, size=None):
    converter, size = WordConverter(source, destination), size or len(data) or 1
    pieces = [converter.feed(data[at : at + size]) for at in range(0, len(data), size)]
    return b"".join(pieces) + converter.finish()


def bits(*words):
    text = "".join(f"{word:036b}" for word in words)
    return bytes(int(text[at : at + 8].ljust(8, "0"), 2) for at in range(0, len(text), 8))


def word(*characters):
    return int("".join(f"{each:07b}" for each in characters) + "0", 2)


@pytest.mark.parametrize(
    ("its", "words"),
    [
        (b"", []),
        (b"HELLO", [0o442131446236]),
        (b"A\n", [word(0o101, 0o15, 0o12, 3, 3)]),
        (b"ABCD\nE", [word(0o101, 0o102, 0o103, 0o104, 0o15), word(0o12, 0o105, 3, 3, 3)]),
        (b"\r\356A\177", [word(0o12, 0o15, 0o101, 0o177, 7)]),
        (b"\207\212\215", [word(0o177, 0o177, 0o177, 0o15, 0o177), word(0o12, 3, 3, 3, 3)]),
        (b"\200\355\357n", [word(0o177, 0, 0o177, 0o155, 0o177), word(0o156, 3, 3, 3, 3)]),
        (b"\3", [word(3, 3, 3, 3, 3)]),
        (b"\361\x23\x45\x67\x89", [0x123456789]),
        (b"ABCD\356\360\0\0\3\3", [word(0o101, 0o102, 0o103, 0o104, 0o15), 0o1403]),
    ],
)
def test_the_its_form(its, words):
    for size in (None, 1, 2):
        assert convert(its, "its", "bits", size) == bits(*words)
        assert convert(bits(*words), "bits", "its", size) == its


def test_sixteen_bit_bytes_come_from_the_left_and_go_low_first():
    assert convert(bits(0x1234_5678_0), "bits", "16") == b"\x34\x12\x78\x56"
    assert convert(b"\x34\x12\x78\x56\xcd\xab", "16", "bits") == bits(0x123456780, 0xABCD00000)


def test_any_words_come_back_however_they_are_cut():
    rng = random.Random(36)
    awkward = [0, 3, 7, 0o12, 0o15, 0o101, 0o155, 0o156, 0o177]
    for _ in range(400):
        count = rng.randrange(6)
        words = [word(*rng.choices(awkward, k=5)) | (rng.random() < 0.2) for _ in range(count)]
        its = convert(bits(*words), "bits", "its")
        assert its == convert(bits(*words), "bits", "its", rng.randrange(1, 12))
        assert convert(its, "its", "bits", rng.randrange(1, 7)) == bits(*words)


@pytest.mark.parametrize(
    ("data", "source", "destination", "message"),
    [
        (bits(0, 0, 0o10), "bits", "16", "Word 2 is 000000000010 octal"),
        (b"HELLO, \360\0\0\0\0", "its", "bits", "offset 7, the byte 0xF0 starts a word within"),
        (b"HELLO\360\0", "its", "bits", "offset 5, .* cut short"),
        (bytes(13) + b"\1", "bits", "its", "ends within word 3"),
        (bytes(10), "bits", "its", "ends within word 2"),
        (bytes(5), "16", "its", "within a 16-bit byte"),
    ],
)
def test_a_fault_is_placed(data, source, destination, message):
    for size in (None, 1):
        with pytest.raises(WordError, match=message):
            convert(data, source, destination, size)


async def test_a_lisp_machine_gets_sixteen_bit_bytes(gateway, shell, admin, tmp_path):
    magic = convert(bits(0o143150 << 20 | 0o71660 << 4), "bits", "its")
    source = write_tree(tmp_path / "in", {"a.qfasl": magic, "wide.fasl": b"\360\0\0\0\1"})
    command = "copy", "-r", "--from-words", "its", "--to-words", "16", source, "store:/alice"
    assert "wide.fasl: Word 0 is" in (await shell(*command, status=1)).stderr
    assert await names_in(admin, "/alice") == ["a.qfasl"]
    header = (await admin.stat("/alice/a.qfasl")).header
    assert (header.data_kind, header.byte_size) == (DataKind.BINARY, 16)
    async with await NfileClient.connect(*gateway.address("nfile"), "alice", "shrdlu") as client:
        assert await client.read_file("/alice/a.qfasl") == b"\x68\xc6\xb0\x73"
    back = "copy", "-r", "--from-words", "16", "--to-words", "its", "store:/alice", tmp_path / "out"
    assert "Not carried" not in (await shell(*back)).stdout
    assert read_tree(tmp_path / "out") == {"a.qfasl": magic}


@pytest.mark.parametrize("world", ["store", "smfs"])
@pytest.mark.parametrize("count", [3, 20_001])
async def test_the_exact_length_is_kept(shell, homes, admin, tmp_path, world, count):
    source, there = write_tree(tmp_path, {"F": b"HELLO" * count}) / "F", f"{homes[world]}/F"
    await shell("copy", "--from-words", "its", source, there)
    assert (await admin.stat("/alice/F")).header.bits == 36 * count
    assert "1 unchanged" in (await shell("copy", "--from-words", "its", source, there)).stdout
    await shell("copy", "--to-words", "its", there, tmp_path / "back")
    assert (tmp_path / "back").read_bytes() == b"HELLO" * count
