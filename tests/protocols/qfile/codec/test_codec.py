"""QFILE's text, as ITS and MIT's Unix programs sent it."""

from contextlib import suppress
from datetime import UTC
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.qfile.codec.messages import BadMessage, Message, decode, encode
from protocols.qfile.codec.properties import (
    ListingReader,
    Record,
    encode_record,
    format_date,
    format_properties,
    parse_date,
    parse_properties,
)

NEW_YEAR_1985 = 2_682_374_400


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"T1  LOGIN db ", Message("T1", "", "LOGIN", ("db", ""))),
        (b"T0101  LOGIN DB  ", Message("T0101", "", "LOGIN", ("DB", "", ""))),
        (b"T4 O3 CLOSE", Message("T4", "O3", "CLOSE")),
        (b"T5 I3 DIRECTORY\x8ddb;*\x8d", Message("T5", "I3", "DIRECTORY", (), ("db;*",))),
        (b"T5 I3 CLOSE 0\x8d\x8d", Message("T5", "I3", "CLOSE", ("0",), ("",))),
        (
            b'T3 O3 OPEN -1 12/21/26 02:05:04 0 NIL T "DB"\x8dDB: DB; M >\x8d',
            Message(
                "T3",
                "O3",
                "OPEN",
                ("-1", "12/21/26", "02:05:04", "0", "NIL", "T", '"DB"'),
                ("DB: DB; M >",),
            ),
        ),
        (b"T  DELETE\x8d/\xc4\x8d\x8d", Message("T", "", "DELETE", (), ("/č",))),
    ],
)
def test_messages(data, message):
    assert (decode(data), encode(message)) == (message, data)


def test_the_last_line_need_not_be_ended():
    assert decode(b"T1  LOGIN DB DB\x8d???\x8d-").lines == ("???", "-")


@pytest.mark.parametrize("data", [b"", b"T1", b"T1 I3", b"T1 I3 ", b"T1 \x8dOPEN"])
def test_what_has_no_command_is_refused(data):
    with pytest.raises(BadMessage):
        decode(data)


@pytest.mark.parametrize("name", ["/a\n/b", "/" + "x" * 488])
def test_a_name_that_would_arrive_as_another_is_not_sent(name):
    with pytest.raises(BadMessage):
        encode(Message("T", "", "DELETE", (), (name,)))


def test_an_error_always_fits_its_packet():
    command = Message("T14", "I3", "OPEN")
    assert encode(command.error("FNF", "Not\nfound", "F")) == b"T14 I3 ERROR FNF F Not found"
    assert 400 < len(encode(command.error("FNF", "é" * 900))) <= 488


def test_dates_are_local_and_their_years_have_two_digits():
    boston = ZoneInfo("America/New_York")
    assert format_date(NEW_YEAR_1985, boston) == "12/31/84 19:00:00"
    for text in "12/31/84 19:00:00", "12/31/1984 19:00":
        assert parse_date(text, boston) == NEW_YEAR_1985
    assert parse_date("01/01/26", UTC) == parse_date("1/1/126", UTC) == 3_976_214_400
    assert parse_date("00/00/00 00:00:00", UTC) is parse_date("soon", UTC) is None


def test_properties_have_their_types():
    lines = ["CREATION-DATE 01/01/85 00:00:00", "BYTE-SIZE 7", "DONT-REAP NIL", "AUTHOR T"]
    values = {"CREATION-DATE": NEW_YEAR_1985, "BYTE-SIZE": 7, "DONT-REAP": False, "AUTHOR": "T"}
    assert (parse_properties(lines, UTC), format_properties(values, UTC)) == (values, lines)


@pytest.mark.parametrize("size", [1, 2, 7, 488])
def test_a_listing_may_be_split_anywhere(size):
    text = (
        b"\x8dBLOCK-SIZE 36864\x8d\x8dDSK: DB; M 1\x8dNOT-BACKED-UP\x8dLENGTH-IN-BYTES 358\x8d\x8d"
        b"/\xe2\x8d\x80\xc4\x8d\x8d\x8d"
    )
    records = [
        Record("", {"BLOCK-SIZE": 36864}),
        Record("DSK: DB; M 1", {"NOT-BACKED-UP": True, "LENGTH-IN-BYTES": 358}),
        Record("/\u2340č", {}),
    ]
    reader = ListingReader(UTC)
    found = [r for at in range(0, len(text), size) for r in reader.feed(text[at : at + size])]
    assert found + reader.finish() == records
    assert b"".join(encode_record(record, UTC) for record in records) == text


@pytest.mark.parametrize("octet", [b"x", b"\x8e"])
def test_a_record_without_an_end_is_refused(octet):
    with pytest.raises(BadMessage):
        ListingReader(UTC).feed(octet * (2**20 + 1))


PIECES = [b" ", b"\x8d", b"OPEN", b"CREATION-DATE ", b"BYTE-SIZE ", b"99/", b"1/", b"9999", b"\xc4"]


@given(st.lists(st.sampled_from(PIECES) | st.binary(max_size=4), max_size=30).map(b"".join))
def test_fuzzed_text_is_read_or_refused(data):
    reader = ListingReader(UTC)
    assert all(isinstance(r.truename, str) for r in reader.feed(data) + reader.finish())
    with suppress(BadMessage):
        message = decode(data)
        assert decode(encode(message)) == message
