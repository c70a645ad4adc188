"""A person at a telnet client."""

import pytest

from tests.protocols.edinburgh.conftest import KINDS

CONTROL_C = b"\xff\xf4\xff\xfd\x06"
WILL_TIMING_MARK = b"\xff\xfb\x06"


@pytest.mark.parametrize("year", KINDS)
async def test_control_c_has_its_timing_mark_answered(logon, year):
    wire = await logon(year)
    await wire.say(CONTROL_C, WILL_TIMING_MARK)
    await wire.say(b"M" + CONTROL_C + b"\r\n", WILL_TIMING_MARK)
    await wire.say(b"M,1\r\n" if year == 1977 else b"M1\r\n")


async def test_options_are_declined(dial):
    wire = await dial(1983)
    await wire.say(b"\xff\xfb\x1f\xff\xfd\x01\xff\xfe\x03", b"\xff\xfe\x1f\xff\xfc\x01")
    await wire.say(b"\xff\xf1L0ALICE,SHRDLU\r\n", b"1\n")


@pytest.mark.parametrize("year", [1983, 1988])
@pytest.mark.parametrize("end", [b"\r\n", b"\n"])
async def test_the_example_in_the_manual(logon, year, end):
    wire = await logon(year)
    await wire.say(b"T1NOTES.TXT" + end, b"1\n")
    await wire.say(b"Y15" + end + b"Hello" + end)
    await wire.say(b"K1" + end)
    await wire.say(b"Z1NOTES.TXT" + end, b"1,O;\nHello")
    await wire.say(end, b"-P Unknown command\n")


async def test_return_after_1977_data(logon):
    wire = await logon(1977)
    await wire.say(b"T,1,F\r\nY,1,5\r\nHello\r\nK,1\r\n", b"1\n\n\n")
    await wire.say(b"N,1,G,,,,,,1\r\nHi\x04\r\nZ,1,G\r\n", b"\n\nHi")


async def test_data_is_never_taken_for_telnet(logon):
    wire = await logon(1983)
    await wire.say(b"T1F\nY15\n" + CONTROL_C + b"K1\nZ1F\n", b"1\n\n\n1,O;\n" + CONTROL_C)
