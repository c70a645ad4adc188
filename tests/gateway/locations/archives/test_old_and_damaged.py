"""Archives as old programs wrote them, or as they come back from a bad tape or disk."""

import gzip
import io
import lzma
import os
import random
import struct
import tarfile
import tracemalloc
import zipfile
import zlib

import inflate64
import ncompress
import pytest

from gateway.locations import limits
from tests.gateway.locations.archives.test_archives import tar_of
from tests.gateway.samples import read_tree, write_tree

FIVE = {name: name.encode() * 600 for name in "abcde"}
TAPE = tar_of(*FIVE.items())
"""Each member takes 1,536 bytes."""
LONG = tar_of(("a", b"1"), ("b" * 200, b""), ("c" * 200, b"3"))
NOISE = random.Random(1).randbytes(1536)


@pytest.fixture
def extract(shell, tmp_path):
    """Copy an archive's bytes out, and return the files and the complaints."""

    async def extract(kind, data, *options, status=0):
        (tmp_path / "archive").write_bytes(data)
        source, out = f"{kind}:{tmp_path}/archive", tmp_path / "out"
        result = await shell("copy", "-r", *options, source, out, status=status)
        return read_tree(out), result.stderr

    return extract


def zip_of(files, method=zipfile.ZIP_STORED, **fields):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, data in files.items():
            info = zipfile.ZipInfo(name, (1990, 1, 1, 12, 0, 0))
            for field, value in fields.items():
                setattr(info, field, value)
            archive.writestr(info, data, method)
    return file.getvalue()


def zip_packed_by(method, packed, size, crc):
    """Store data that is packed already, and then correct both headers."""
    stored = zip_of({"f": packed})
    facts = struct.Struct("<H4s3L")
    _, date, *_ = old = facts.unpack_from(stored, 8)
    return stored.replace(facts.pack(*old), facts.pack(method, date, crc, len(packed), size))


def deflate64(data):
    deflater = inflate64.Deflater()
    return deflater.deflate(data) + deflater.flush()


def overwritten(data, at, patch):
    return data[:at] + patch + data[at + len(patch) :]


@pytest.mark.parametrize(
    ("data", "saved", "place"),
    [
        (overwritten(TAPE, 1536, b"X"), "acde", "1,536"),
        (overwritten(TAPE, 0, b"X"), "bcde", "0"),
        (overwritten(TAPE, 1536, bytes(512)), "acde", "1,536"),
        (overwritten(TAPE, 1536, bytes(3072)), "ade", "1,536"),
        (overwritten(TAPE, 6144, bytes(1024)), "abcd", "6,144"),
        (overwritten(TAPE, 3072, NOISE), "abde", "3,072"),
        (TAPE[:4000], "ab", "4,000"),
        (overwritten(TAPE, 8704, NOISE[:99]), "abcde", "7,680"),
        (gzip.compress(TAPE[:3072]) + gzip.compress(TAPE[3072:])[:10] + b"\xff", "ab", "3,072"),
        (ncompress.compress(TAPE[:3072]), "ab", "3,072"),
    ],
    ids=range(10),
)
async def test_a_damaged_tar_file_gives_what_is_whole(extract, data, saved, place):
    files, complaints = await extract("tar", data, status=1)
    assert files == {name: FIVE[name] for name in saved}
    assert f"damaged at byte {place}:" in complaints


@pytest.mark.parametrize("junk", [NOISE, b"\x1a" * 100], ids=["noise", "control-Z"])
async def test_what_fills_a_tapes_last_record_is_no_damage(extract, junk):
    files, remarks = await extract("tar", TAPE + junk)
    assert files == FIVE and f"{len(junk):,} bytes follow its end" in remarks


@pytest.mark.parametrize("blocks", range(4, 14))
async def test_old_tar_fills_its_last_record_with_the_one_before(extract, blocks):
    """The stale headers must not become later versions, with the wrong data or none."""
    data, record = TAPE[:7680] + bytes(1024), 512 * blocks
    data += data[-record:][: -len(data) % record]
    assert (await extract("tar", data))[0] == FIVE


async def test_an_xz_file_that_is_padded(extract):
    assert (await extract("tar", lzma.compress(TAPE) + bytes(5000)))[0] == FIVE


@pytest.mark.parametrize("prefix", [b"PK00", b"MZ" + NOISE], ids=["one disk", "self-extracting"])
async def test_what_comes_before_a_zip_file_is_no_damage(extract, prefix):
    assert (await extract("zip", prefix + zip_of(FIVE)))[0] == FIVE


async def test_wide_sizes_after_a_member_whose_header_does_not_say_so(extract):
    """Java and Go write these for a member of 4 GiB or more."""
    data = overwritten(zip_of({"f": b"data"}), 6, b"\x08")
    sizes = b"PK\7\x08" + struct.pack("<L2Q", zlib.crc32(b"data"), 4, 4)
    data = data[:35] + sizes + overwritten(data[35:], 8, b"\x08")
    data = overwritten(data, len(data) - 6, struct.pack("<L", 35 + len(sizes)))
    assert (await extract("zip", data))[0] == {"f": b"data"}


@pytest.mark.parametrize(
    "data",
    [LONG[:2048] + LONG[2560:], LONG.replace(b"210 path=b", b"211 path=b")],
    ids=["its member is lost", "a wrong length"],
)
async def test_a_damaged_pax_header_does_not_rename_another_member(extract, data):
    files, complaints = await extract("tar", data, status=1)
    assert files["c" * 200] == b"3" and "damaged at byte 1,024:" in complaints


@pytest.mark.parametrize("kind", ["tar", "zip"])
async def test_a_cd_image_is_not_an_empty_archive(extract, kind):
    image = bytes(32768) + b"\1CD001\1".ljust(2048, b"\0")
    assert f"cannot be read as {kind}" in (await extract(kind, image, status=1))[1]


async def test_sync_from_a_damaged_archive_removes_nothing(shell, tmp_path):
    (tmp_path / "a.tar").write_bytes(overwritten(TAPE, 1536, bytes(1536)))
    await shell("sync", f"tar:{tmp_path}/a.tar", write_tree(tmp_path / "out", FIVE), status=1)
    assert read_tree(tmp_path / "out") == FIVE


async def test_a_directory_from_before_ustar(extract):
    assert (await extract("tar", tar_of(("d/", b""), ("d/a", b"1"))))[0] == {"d/a": b"1"}


async def test_a_sparse_file_whose_stored_size_is_in_its_pax_header(extract):
    """GNU tar writes this when the data has 8 GiB or more."""
    pax = {"major": "1", "minor": "0", "name": "disk", "realsize": "5000"}
    pax = {f"GNU.sparse.{key}": value for key, value in pax.items()} | {"size": "1024"}
    data = b"2\n4096\n512\n5000\n0\n".ljust(512, b"\0") + b"x" * 512
    files, _ = await extract(
        "tar", tar_of(("GNUSparseFile.0/disk", data, {"pax_headers": pax}), ("z", b"1"))
    )
    assert files == {"disk": bytes(4096) + b"x" * 512 + bytes(392), "z": b"1"}


async def test_members_of_other_types_are_told_of(extract):
    members = (
        ("label", b"", {"type": b"V"}),
        ("rest", b"2", {"type": b"M"}),
        ("odd", b"3", {"type": b"Q"}),
    )
    files, complaints = await extract("tar", tar_of(*members), status=1)
    assert files == {"odd": b"3"}
    assert "'rest' began in an earlier volume" in complaints and "unknown type" in complaints


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
async def test_a_zip_file_that_is_cut_short(extract, method):
    data = zip_of(FIVE | {"noise": NOISE}, method)
    files, complaints = await extract("zip", data[: data.index(NOISE[:9]) + 99], status=1)
    assert files == FIVE and "cut short" in complaints and ":/noise: " in complaints


async def test_a_streamed_zip_file_that_is_cut_short(shell, extract, tmp_path):
    await shell("copy", "-r", write_tree(tmp_path / "in", FIVE), f"zip:{tmp_path}/a.zip")
    data = (tmp_path / "a.zip").read_bytes()
    files, _ = await extract("zip", data[: data.rindex(b"PK\7\x08") - 1], status=1)
    assert files == {name: FIVE[name] for name in "abcd"}


@pytest.mark.parametrize("lost", [0, 30])
async def test_a_zip_within_a_cut_zip_is_not_taken_for_it(extract, lost):
    files = {"thesis": b"hi", "old.zip": (inner := zip_of({"inner": b"no"}))}
    data = zip_of(files)
    found, _ = await extract("zip", data[: data.index(inner) + len(inner) - lost], status=1)
    assert found == ({"thesis": b"hi"} if lost else files)


@pytest.mark.parametrize("header", [b"PK\3\4", b"PK\1\2"])
async def test_one_of_a_members_two_headers_is_enough(extract, header):
    data = zip_of(FIVE)
    size_at = data.index(header) + (22 if header == b"PK\3\4" else 24)
    files, complaints = await extract("zip", overwritten(data, size_at, b"\xf0" * 4), status=1)
    assert files == FIVE and "byte 0: the two headers of b'a' disagree" in complaints


async def test_a_wrong_size_of_the_directory_loses_no_modes(extract, tmp_path):
    data = zip_of(FIVE, external_attr=0o100751 << 16)
    files, _ = await extract("zip", overwritten(data, len(data) - 10, b"\1"), status=1)
    assert files == FIVE and (tmp_path / "out/a").stat().st_mode == 0o100751


async def test_a_name_from_unix_stays_whole_without_the_directory(extract):
    data = zip_of({"a\\b": b"1"}, extra=struct.pack("<2H", 0x7855, 0))
    assert (await extract("zip", data[:-22], status=1))[0] == {"a\\b": b"1"}


async def test_compress_and_deflate64(extract):
    assert (await extract("tar", ncompress.compress(TAPE)))[0] == FIVE
    data = NOISE * 99 + bytes(10**6)
    packed = deflate64(data)
    assert zlib.decompress(packed, -zlib.MAX_WBITS) != data
    files, _ = await extract("zip", zip_packed_by(9, packed, len(data), zlib.crc32(data)))
    assert files["f"] == data


@pytest.mark.parametrize("method", [1, 6])
async def test_the_methods_of_pkzip_1_are_left_to_unzip(extract, method):
    _, complaints = await extract("zip", zip_packed_by(method, b"data", 9, 0), status=1)
    assert f"method {method}; unpack it with unzip" in complaints


async def test_bombs_of_compress_and_deflate64(extract, monkeypatch):
    monkeypatch.setattr(limits, "MAX_EXPANDED", 2**20)
    zeros = bytes(2**24)
    squeezed, packed = ncompress.compress(zeros), deflate64(zeros)
    tracemalloc.start()
    try:
        assert "when expanded" in (await extract("tar", squeezed, status=1))[1]
        for size, cause in (len(zeros), "when expanded"), (9, "Bad CRC or length"):
            files, complaints = await extract("zip", zip_packed_by(9, packed, size, 0), status=1)
            assert not files and cause in complaints
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("extra", "nanoseconds"),
    [
        (struct.pack("<2HBl", 0x5455, 5, 1, -5), -5 * 10**9),
        (struct.pack("<2H2l", 0x5855, 8, 1, 7), 7 * 10**9),
        (struct.pack("<2H2l2H", 0x000D, 12, 1, 8, 0, 0), 8 * 10**9),
        (struct.pack("<2H4x2H3Q", 0x000A, 32, 1, 24, 116444736000000009, 0, 0), 900),
        (struct.pack("<2H2l2HBl", 0x5855, 8, 1, 7, 0x5455, 5, 1, 6), 6 * 10**9),
    ],
    ids=["extended", "Info-ZIP's old", "PKWARE's Unix", "NTFS", "extended wins"],
)
async def test_the_dates_in_extra_fields(extract, tmp_path, extra, nanoseconds):
    await extract("zip", zip_of({"f": b""}, extra=extra))
    assert (tmp_path / "out/f").stat().st_mtime_ns == nanoseconds


JAPANESE = "表紙.txt".encode("cp932")
"""Its second byte is a backslash."""


def dos_zip(name):
    return zip_of({"?" * len(name): b"hi"}, create_system=0).replace(b"?" * len(name), name)


async def test_a_name_is_not_cut_within_a_character(extract):
    files, _ = await extract("zip", dos_zip(b"docs\\" + JAPANESE))
    assert list(files) == ["docs/" + JAPANESE.decode("cp437")]


@pytest.mark.parametrize("kind", ["tar", "zip"])
async def test_every_reader_takes_a_character_set_for_names(shell, tmp_path, kind):
    name = b"docs/" + JAPANESE
    tape = tar_of((os.fsdecode(name), b"hi"), format=tarfile.GNU_FORMAT)
    (tmp_path / "a").write_bytes(tape if kind == "tar" else dos_zip(name))
    top, option, out = f"{kind}:{tmp_path}/a", "--name-charset=cp932", tmp_path / "out"
    await shell("copy", "-r", option, top, out)
    assert read_tree(out) == {"docs/表紙.txt": b"hi"}
    for command in "sync", "diff":
        await shell(command, option, top, out)
    assert read_tree(out) == {"docs/表紙.txt": b"hi"}
    for command in "ls", "cat", "stat", "checksum":
        await shell(command, option, f"{top}:/docs/表紙.txt")
    assert "nor ascii" in (await shell("ls", "--name-charset=ascii", top, status=1)).stderr
    for wrong in "klingon", "hex", "":
        result = await shell("ls", "--name-charset", wrong, top, status=2)
        assert f"{wrong!r} is not a character set" in result.stderr


async def test_a_packed_bag_takes_one_too(shell, admin, tmp_path):
    manifest = "d41d8cd98f00b204e9800998ecf8427e  data/café\n".encode()
    declaration = b"BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n"
    members = ("bagit.txt", declaration), ("manifest-md5.txt", manifest), ("data/caf\udce9", b"")
    (tmp_path / "bag.tar").write_bytes(tar_of(*members, format=tarfile.GNU_FORMAT))
    await shell("import", "--name-charset=latin-1", tmp_path / "bag.tar", "store:/alice")
    assert await admin.read_file("/alice/café") == b""


async def test_a_cut_member_leaves_an_earlier_one_of_its_name(shell, tmp_path):
    (tmp_path / "a.tar").write_bytes(tar_of(("f", b"old"), ("f", NOISE))[:2000])
    result = await shell("cat", "--version", -1, f"tar:{tmp_path}/a.tar:/f", status=1)
    assert result.stdout == "old"
