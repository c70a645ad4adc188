"""Transcripts worked out from RFC 122 and RFC 431. Completion codes are in hex, as is all else."""

import pytest

from backends import Attributes, IfExists
from tests.protocols.smfs.conftest import octets

ALF = "02 0000 01'F' 00001000"


async def test_the_life_of_a_file(smfs, ucsb):
    await smfs.exchange("02 0000 09'NOTES TXT' 00000100", "02")
    await smfs.exchange("03 0000 09'NOTES TXT' 00000018 'abc'", "03")
    await smfs.exchange("03 0000 09'NOTES TXT' 00000010 'de'", "03")
    await smfs.exchange("05 0000 09'NOTES TXT' 00000028", "05 00000028 'abcde'")
    await smfs.exchange("04 0000 09'NOTES TXT' 00000010 'xy'", "04")
    await smfs.exchange("06 0000 09'NOTES TXT' 00000010", "06 00000010")
    await smfs.exchange("08 0000 09'NOTES TXT' 03'new'", "08")
    assert (await ucsb.stat("/ucsb/new")).name == "NEW"
    assert await ucsb.read_file("/ucsb/NEW") == b"xy"
    await smfs.exchange("07 0000 09'NOTES TXT'", "20")
    await smfs.exchange("07 0000 03'NEW'", "07")
    await smfs.exchange("05 0000 03'NEW' 00000008", "20")
    await smfs.exchange("00 01 00", "")
    await smfs.expect_in_step()


async def test_every_response_can_have_an_echo(smfs):
    await smfs.exchange("02 0800 02 c1 'b' 00000008", "02 02 c1 'b' 02")
    await smfs.exchange("03 2800 00000008 55", "03 02 c1 'b' 03")
    await smfs.exchange("04 0800 02 'a' 82 00000008 66", "04 02 'a' 82 04")
    await smfs.exchange("05 2800 00000004", "05 02 'a' 82 05 00000004 60")
    await smfs.exchange("06 a800 00000004", "06 02 'a' 82 06 00000004")
    await smfs.exchange("08 2800 01'c'", "08 02 'a' 82 08")
    await smfs.exchange("07 2800", "07 01'c' 07")
    await smfs.exchange("07 2800", "07 01'c' 20")
    await smfs.exchange("07 0800 02'a!'", "07 02'a!' 17")
    await smfs.exchange("07 2800", "07 00 14")


async def test_undefined_flags_are_not_examined(smfs):
    await smfs.exchange("02 076f 01'F' 00000008", "02")
    await smfs.exchange("07 d76f 01'F'", "07")


@pytest.mark.parametrize(
    ("command", "code"),
    [
        ("07 2000", 20),
        ("07 0000 00", 21),
        ("08 0000 01'F' 00", 21),
        (f"07 0000 25'{'N' * 37}'", 22),
        (f"08 0000 01'F' ff'{'N' * 255}'", 22),
        ("03 0000 03'A.B' 00000009 ffff", 23),
        ("08 0000 01'F' 01 ca", 23),
        ("05 8000 01'F' 00000008", 24),
        ("03 0080 01'F' 00000008 ff", 24),
        ("05 1000 01'F' 00 00000008", 25),
        (f"07 0010 01'F' 25'{'P' * 37}'", 26),
        ("02 4000 01'F'", 27),
        ("03 4000 01'F'", 27),
        ("02 1010 01'F' 01'A' 01'?' 00000008", 28),
        ("03 0000 01'F' 00000010 0707", 32),
        ("04 0000 01'F' 00000010 0707", 32),
        ("05 0000 01'F' 00000008", 32),
        ("06 0040 01'F'", 32),
        ("08 0000 01'F' 01'G'", 32),
        ("02 0000 01'F' 00000000", 36),
        ("02 0000 01'F' 017d7841", 37),
        ("02 0000 01'F' ffffffff", 37),
        ("0d 00 01'1'", 47),
        ("0d 09'NINECHARS' 01'1'", 48),
        ("0d 03'J.W' 01'1'", 49),
        ("0d 01'J' 00", 50),
        ("0d 01'J' 05'12345'", 51),
        ("0d 01'J' 02'1\n'", 52),
        ("02 5010 01'*' 00 01'?'", 23),
    ],
)
async def test_a_faulty_command_gets_its_code_and_is_flushed(smfs, ucsb, command, code):
    await smfs.exchange(command, f"{code:02x}")
    await smfs.expect_in_step()
    assert [entry async for entry in ucsb.list("/ucsb")] == []


async def test_the_limits_themselves_are_allowed(smfs):
    await smfs.exchange(f"02 1000 24'{'N' * 36}' 24'{'P' * 36}' 017d7840", "02")
    await smfs.exchange("02 0000 01' ' 00000001", "02")
    await smfs.exchange("0d 08'JEWHITE ' 04 f1f2f3f4", "0d")


async def test_max_bits_raises_the_limit(call):
    smfs = await call(max_bits=25_000_001)
    await smfs.exchange("02 0000 01'F' 017d7842", "25")
    await smfs.exchange("02 0000 01'F' 017d7841", "02")


@pytest.mark.parametrize("op", ["09", "0c", "0f", "ff"])
async def test_a_bad_op_code_closes_the_connection(smfs, op):
    smfs.send(op, bytes(1_000_000))
    await smfs.expect(f"ff {op}")
    await smfs.expect_close()


async def test_duplicate_filenames(smfs):
    await smfs.exchange("02 0000 0d'FILE NUMBER 1' 00000008", "02")
    await smfs.exchange("02 0000 0d 86899385 40 95a494828599 40 f1 00000008", "1d")
    await smfs.exchange(ALF, "02")
    await smfs.exchange("08 2000 0d'file number 1'", "1d")
    await smfs.exchange("08 0020 01'F'", "08")
    await smfs.exchange("07 0000 01'F'", "07")


async def test_an_error_is_sent_before_the_rest_of_the_command(smfs):
    await smfs.exchange("03 0010 01'*'", "17")
    smfs.send("01'P' 00000010 0707")
    await smfs.exchange("03 0000 01'F' 00800000", "20")
    smfs.send("", b"\7" * 2**20)
    await smfs.expect_in_step()


async def test_the_accumulators(smfs):
    await smfs.exchange("02 1080 01'F' 02'PW' 00000010", "02")  # Both passwords are PW.
    await smfs.exchange("03 6080 'ab'", "03")
    await smfs.exchange("05 e000", "05 00000010 'ab'")
    await smfs.exchange("03 6000 'cd'", "23")  # A null password appears,
    await smfs.exchange("03 6080 'cd'", "23")  # and is now the default.
    await smfs.exchange("08 2010 02'pw' 01'G'", "08")
    await smfs.exchange("05 e000", "05 00000010 'ab'")  # The new filename is the default.


async def test_an_invalid_field_empties_only_its_own_accumulator(smfs):
    await smfs.exchange("02 1010 01'F' 01'P' 01'P' 00000008", "02")
    await smfs.exchange("03 6010 01'?' 11", "1c")
    await smfs.exchange("03 6080 22", "18")
    await smfs.exchange("03 6010 01'P' 33", "03")
    await smfs.exchange("08 2080 00", "15")
    await smfs.exchange("03 6080 44", "14")
    await smfs.exchange("05 c000 01'F'", "05 00000008 33")


async def test_a_flushed_command_still_fills_the_accumulators(smfs):
    await smfs.exchange("03 0010 00 01'P' 00000008 07", "15")
    await smfs.exchange("02 c000 01'F'", "02")
    await smfs.exchange("05 3000 01'Q' 00000000", "23")
    await smfs.exchange("05 3000 01'P' 00000000", "05 00000000")


async def test_defaulting_outranks_appearing(smfs):
    await smfs.exchange("02 1080 01'F' 01'P' 00000008", "02")
    await smfs.exchange("05 b000 00000000", "05 00000000")


async def test_the_two_passwords_are_independent(smfs):
    await smfs.exchange("02 1010 01'F' 04'READ' 05'WRITE' 00000040", "02")
    for password in ("0000 01'F'", "0010 01'F' 04'READ'"):
        await smfs.exchange(f"03 {password} 00000008 07", "23")
        await smfs.exchange(f"04 {password} 00000008 07", "23")
        await smfs.exchange(f"08 {password} 01'G'", "23")
        await smfs.exchange(f"07 {password}", "23")
    await smfs.exchange("04 2010 05 a69989a385 00000003 a0", "04")
    await smfs.exchange("03 2080 00000002 c0", "03")
    for password in ("0000 01'F'", "1000 01'F' 05'WRITE'"):
        await smfs.exchange(f"05 {password} 00000005", "23")
        await smfs.exchange(f"06 {password} 00000005", "23")
    await smfs.exchange("05 3000 04'read' 00000005", "05 00000005 b8")
    await smfs.exchange("08 2010 05'WRITE' 01'G'", "08")
    await smfs.exchange("07 2000", "23")
    await smfs.exchange("07 2010 05'WRITE'", "07")


async def test_a_file_without_passwords_takes_any(smfs):
    await smfs.exchange(ALF, "02")
    await smfs.exchange("03 2010 01'X' 00000008 07", "03")
    await smfs.exchange("05 f000", "05 00000008 07")


async def test_a_series_verifies_its_password_once(smfs):
    await smfs.exchange("02 1080 01'F' 01'P' 00000040", "02")
    await smfs.exchange("03 2080 00000008 'a'", "03")
    await smfs.exchange("03 6000 'b'", "03")
    await smfs.exchange("05 7000 01'P'", "05 00000008 'a'")
    await smfs.exchange("05 6000", "05 00000008 'b'")
    await smfs.exchange("01 05 6000", "23")


@pytest.mark.parametrize(
    ("between", "response", "second", "octet"),
    [
        ("", "", "05 e000", "b"),
        ("", "", "05 6000", "b"),
        ("00 00", "", "05 e000", "b"),
        ("06 e000", "06 00000008", "05 e000", "c"),
        ("01", "", "05 e000", "a"),
        ("", "", "05 c000 01'F'", "a"),
        ("", "", "05 7000 01'P'", "a"),
        ("0e", "0e", "05 e000", "a"),
        ("03 6000 'd'", "03", "05 e000", "a"),
        ("05 4000 01'G'", "20", "05 c000 01'F'", "a"),
        ("05 7000 00", "19", "05 6000", "a"),
    ],
)
async def test_what_ends_a_series(smfs, ucsb, between, response, second, octet):
    await ucsb.write_file("/ucsb/F", b"abc")
    await smfs.exchange("05 0000 01'F' 00000008", "05 00000008 'a'")
    await smfs.exchange(between, response)
    await smfs.exchange(second, f"05 00000008 '{octet}'")


@pytest.mark.parametrize(("op", "data"), [("05", "3450"), ("06", "")])
async def test_end_of_data(smfs, op, data):
    await smfs.exchange(f"{ALF} 03 2000 00000014 123450", "02 03")
    await smfs.exchange("05 2000 00000008", "05 00000008 12")
    await smfs.exchange(f"{op} 2800 0000000d 0e", f"{op} 01'F' 2a 0000000c {data}")
    await smfs.expect_close()


async def test_a_read_that_ends_exactly_at_the_end_succeeds(smfs):
    await smfs.exchange(f"{ALF} 03 2000 00000003 ff", "02 03")
    await smfs.exchange("05 6000", "05 00000003 e0")
    await smfs.exchange("05 2000 00000000", "05 00000000")
    await smfs.exchange("05 2000 ffffffff", "2a 00000000")
    await smfs.expect_close()


async def test_segments_join_bit_to_bit_and_split_anywhere(smfs, ucsb):
    await smfs.exchange(ALF, "02")
    await smfs.exchange("03 2000 00000024 123456789f", "03")  # The filling is ignored.
    await smfs.exchange("03 6000 abcdef012f", "03")
    await smfs.exchange("03 2000 00000001 ff", "03")
    assert await ucsb.read_file("/ucsb/F") == octets("123456789abcdef012 80")
    await smfs.exchange("05 2000 00000005", "05 00000005 10")
    await smfs.exchange("05 2000 0000000b", "05 0000000b 4680")
    await smfs.exchange("06 2000 0000002c", "06 0000002c")
    await smfs.exchange("05 2000 0000000d", "05 0000000d 0128")


async def test_in_packed_input_the_next_command_starts_at_the_next_bit(call, ucsb):
    smfs = await call(input="packed")
    await smfs.exchange(ALF, "02")
    # Four bits of DATA, a; UDF with twelve, bcd; UDF with four, e; RTF; and half a NOP.
    smfs.send("032000 00000004 a032000 0000000c bcd 032000 00000004 e052000 000000140")
    await smfs.expect("03 03 03 05 00000014 abcde0")
    await smfs.exchange("00e0", "0e")
    assert (await ucsb.stat("/ucsb/F")).header.bits == 20


async def test_formatted_files(smfs, ucsb):
    await smfs.exchange(ALF, "02")
    await smfs.exchange("03 2000 00000008 ff", "03")
    await smfs.exchange("04 2040 00000004 a0", "04")
    await smfs.exchange("03 2040 00000000", "03")
    await smfs.exchange("03 2040 00000010 bcde", "03")
    assert await ucsb.read_file("/ucsb/F") == octets("00000004 a0000000000000010bcde0")
    await smfs.exchange("05 2040", "05 00000004 a0")
    await smfs.exchange("06 2040", "06 00000000")
    await smfs.exchange("05 6040", "05 00000010 bcde")
    await smfs.exchange("01 06 2040", "06 00000004")
    await smfs.exchange("06 6000", "06 00000010")  # A count from a file is not accumulated.
    await smfs.exchange("06 2000 00000040", "06 00000040")
    await smfs.exchange("05 2040", "2a 00000000")
    await smfs.expect_close()


@pytest.mark.parametrize(
    ("content", "response"), [("ffffffff 0102", "2a 00000010 0102"), ("000000", "2a 00000000")]
)
async def test_a_formatted_read_of_what_is_not(smfs, ucsb, content, response):
    await ucsb.write_file("/ucsb/F", octets(content))
    await smfs.exchange("05 0040 01'F'", response)
    await smfs.expect_close()


@pytest.mark.parametrize(("bits", "blocks"), [(1, 1), (4064, 1), (4065, 2)])
async def test_the_reservation_has_room_for_one_count(smfs, ucsb, store, bits, blocks):
    await smfs.exchange(f"02 0000 01'F' {bits:08x}", "02")
    assert store.usage(ucsb.account).blocks == blocks
    await smfs.exchange(f"04 2040 {bits:08x}", "04", bytes((bits + 7) // 8))
    await smfs.exchange("04 2000 00000000", "04")
    assert store.usage(ucsb.account).blocks == blocks
    await smfs.exchange("07 2000", "07")
    assert store.usage(ucsb.account).blocks == 0


async def test_file_full(smfs, ucsb):
    await smfs.exchange("02 0000 01'F' 00000001 03 2000 00000003 a0", "02 03")
    await smfs.exchange("03 2000 00000ffe", "22", b"\7" * 512)
    await smfs.exchange("03 2040 00000fde", "22", b"\7" * 508)
    await smfs.exchange("04 2000 00001001", "22", b"\7" * 513)
    assert await ucsb.read_file("/ucsb/F") == b"\xa0"
    await smfs.exchange("03 2000 00000ffd", "03", bytes(512))
    await smfs.exchange("03 2000 00000001 80", "22")
    await smfs.exchange("04 2000 00001000", "04", bytes(512))
    await smfs.exchange("03 2000 00000001 80", "22")


async def test_a_file_from_another_world_has_no_reservation(smfs, ucsb):
    await ucsb.write_file("/ucsb/F", b"a")
    await smfs.exchange("03 0000 01'F' 00010000", "03", bytes(8192))
    await smfs.exchange("04 2000 00020000", "04", bytes(16384))
    assert (await ucsb.stat("/ucsb/F")).header.size == 16384


@pytest.mark.parametrize("size", [0, 511, 512, 513])
async def test_empty_and_block_sized_files(smfs, size):
    data = (bytes(range(256)) * 3)[:size]
    await smfs.exchange("02 0000 01'F' 00002000 03 2000 00000000", "02 03")
    await smfs.exchange(f"03 2000 {8 * size:08x}", "03", data)
    smfs.send("05 6000")
    await smfs.expect(f"05 {8 * size:08x}", data)
    await smfs.expect_in_step()


async def test_only_the_newest_version_is_seen(smfs, ucsb):
    for data in (b"1", b"2"):
        await ucsb.write_file("/ucsb/F", data, IfExists.NEW_VERSION, Attributes(author="x"))
    await smfs.exchange("04 0000 01'F' 00000008 '3' 08 2000 01'G'", "04 08")
    assert [await ucsb.read_file(e.ref) for e in await ucsb.versions("/ucsb/G")] == [b"3", b"1"]
    await smfs.exchange("07 2000 05 6000", "07 20")
    assert [(e.version, e.deleted) for e in await ucsb.versions("/ucsb/G")] == [(1, True)]
