"""Byte Stream with Mark and token lists, against sections 11 and 12."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.nfile.codec.byte_stream_with_mark import MARK, RecordReader, frame
from protocols.nfile.codec.tokens import (
    Element,
    Keyword,
    Listing,
    Malformed,
    TokenReader,
    encode,
    encode_list,
    show,
)

SECTION_11_2_2 = bytes(
    [
        202,
        *(208, 6, 68, 69, 76, 69, 84, 69),
        *(4, 116, 49, 48, 53),
        *(204, 205),
        *(13, 47, 117, 115, 114, 47, 109, 97, 120, 47, 116, 101, 109, 112),
        203,
    ]
)
DELETE = [Keyword("DELETE"), b"t105", [], b"/usr/max/temp"]

atoms = st.one_of(
    st.binary(max_size=300),
    st.integers(0, 2**63 - 1),
    st.just(True),
    st.text("ABC-?", max_size=8).map(Keyword),
)
tokens = st.recursive(atoms, lambda inner: st.lists(inner, max_size=4), max_leaves=10)
sizes = st.lists(st.integers(1, 40), min_size=1, max_size=6)


def cut(data, lengths):
    at = 0
    for length in itertools.cycle(lengths):
        if at >= len(data):
            return
        yield data[at : at + length]
        at += length


def feed(reader, data):
    found, rest = [], memoryview(data)
    while rest:
        more, rest, _ = reader.feed(rest, 3)
        found += more
    return found


def read(data, lengths=(2**30,), limit=10_000, **options):
    reader = TokenReader(limit, 16, **options)
    return [found for piece in cut(data, lengths) for found in feed(reader, piece)]


def test_the_papers_example():
    assert encode_list([Keyword("DELETE"), "t105", None, "/usr/max/temp"]) == SECTION_11_2_2
    assert read(SECTION_11_2_2) == read(SECTION_11_2_2, [1]) == [DELETE]
    assert show(DELETE) == '[DELETE "t105" [] "/usr/max/temp"]'


@pytest.mark.parametrize(
    ("value", "octets"),
    [
        (b"", b"\x00"),
        (b"x" * 199, b"\xc7" + b"x" * 199),
        (b"x" * 200, b"\xc9\xc8\x00\x00\x00" + b"x" * 200),
        (0, b"\xce\x00"),
        (255, b"\xce\xff"),
        (256, b"\xcf\x02\x00\x01"),
        (2**63 - 1, b"\xcf\x08" + b"\xff" * 7 + b"\x7f"),
        (True, b"\xd1"),
        (Keyword("EOF"), b"\xd0\x03EOF"),
    ],
)
def test_each_kind_of_token(value, octets):
    assert encode(value) == octets
    [found] = read(octets, [1])
    assert (found, type(found)) == (value, type(value))


@pytest.mark.parametrize("number", [-1, 2**63])
def test_numbers_out_of_range_cannot_be_sent(number):
    with pytest.raises(ValueError, match="cannot send"):
        encode(number)


def test_padding_is_ignored_between_any_two_tokens():
    assert read(b"\xc8\xca\xc8\xd0\xc8\x01A\xc8\xcc\xc8\xcd\x01\xc8\xc8\xcb\xc8") == [
        ["A", [], b"\xc8"]
    ]


def test_a_record_has_a_big_endian_count_and_a_mark_has_none():
    assert frame(b"abc") == b"\x00\x03abc"
    assert frame(b"") == b""
    assert frame(b"x" * 65536) == b"\xff\xff" + b"x" * 65535 + b"\x00\x01x"
    pieces = RecordReader().feed(b"\x00\x02\x00\x00\x00\x00\x00\x01z")
    assert list(pieces) == [b"\0\0", MARK, b"z"]


@given(st.lists(st.lists(tokens, max_size=4), max_size=3), sizes, sizes)
def test_records_and_tokens_may_split_anywhere(lists, record_sizes, segment_sizes):
    stream = b"".join(map(frame, cut(b"".join(map(encode_list, lists)), record_sizes)))
    records, reader = RecordReader(), TokenReader(100_000, 16)
    pieces = [piece for segment in cut(stream, segment_sizes) for piece in records.feed(segment)]
    assert repr([found for piece in pieces for found in feed(reader, piece)]) == repr(lists)
    assert not records.in_record
    assert not reader.in_transmission


@pytest.mark.parametrize("padding", range(24))
def test_a_long_list_of_short_tokens_is_read_whole_and_held_to_the_limit(padding):
    values = [b"x" * padding, *[Keyword("KEY"), b"", 7, b"text", 2**40] * 30]
    data, reader = memoryview(encode_list(values)), TokenReader(100_000, 16)
    assert repr(reader.feed(data, 10_000)[0]) == repr([values])
    assert read(data, [1], limit=reader.cost) == read(data, limit=reader.cost) == [values]
    for lengths in [1], [len(data)]:
        assert [each.too_big for each in read(data, lengths, limit=reader.cost - 1)] == [True]


def test_a_data_token_larger_than_memory_is_passed_on_as_it_comes():
    reader = TokenReader(100, 16, data_stream=True)
    assert feed(reader, memoryview(b"\xc9\xff\xff\xff\xffab")) == [b"ab"]
    megabyte = memoryview(bytes(2**20))
    for _ in range(4095):
        [piece] = feed(reader, megabyte)
        assert piece.obj is megabyte.obj
    *_, last = feed(reader, memoryview(bytes(2**20 - 3) + b"\xd0\x03EOF"))
    assert last == Keyword("EOF")


def test_a_listing_on_a_data_stream_is_limited_only_element_by_element():
    found = read(encode_list([[b"name"]] * 50), limit=200, data_stream=True)
    assert found == [Element([b"name"])] * 50 + [Listing.END]


@pytest.mark.parametrize(
    ("bad", "too_big"),
    [
        (b"\xc9\x11\x27\x00\x00" + b"\xca" * 10_001, True),
        (b"\xcc" * 16 + b"\xcd" * 16, True),
        (b"\xd1" * 2000, True),
        (b"\xcd", False),
        (b"\xcc", False),
        (b"\xd2", False),
        (b"\xd0\xce\x01", False),
        (b"\xd0\xd0\x01A", False),
        (b"\xd0\x01\xff", False),
        (b"\xcf\x08" + b"\xff" * 8, False),
    ],
)
def test_a_bad_list_is_reported_once_and_the_next_is_read(bad, too_big):
    refusal, after = read(b"\xca\xd0\x01A\x02t1" + bad + b"\xcb" + SECTION_11_2_2, [7])
    assert (refusal.head, refusal.too_big, after) == (["A", b"t1"], too_big, DELETE)


def test_a_token_past_the_limit_is_refused_before_it_arrives():
    [refusal] = read(b"\xca\xc9\xff\xff\xff\xff")
    assert refusal.too_big


def test_a_mark_ends_whatever_was_under_way():
    for length in range(len(SECTION_11_2_2)):
        reader = TokenReader(1000, 16, data_stream=True)
        feed(reader, memoryview(SECTION_11_2_2[:length]))
        reader.restart()
        identifier, data = feed(reader, memoryview(b"\x02id\x04data"))
        assert (identifier, type(identifier), type(data)) == (b"id", bytes, memoryview)


@given(
    st.lists(st.integers(198, 211) | st.integers(0, 3) | st.integers(0, 255)).map(bytes),
    sizes,
    st.booleans(),
)
def test_fuzz_tokens_read_the_same_however_they_are_split(data, lengths, data_stream):
    def normal(found):
        octets = [list(f) if isinstance(f, memoryview) else [repr(f)] for f in found]
        return list(itertools.chain.from_iterable(octets))

    whole = read(data, limit=200, data_stream=data_stream)
    assert normal(read(data, lengths, limit=200, data_stream=data_stream)) == normal(whole)
    kinds = bytes | int | str | list | memoryview | Element | Listing | Malformed
    assert all(isinstance(found, kinds) for found in whole)


@given(st.lists(st.integers(0, 3)).map(bytes) | st.binary(), sizes)
def test_fuzz_records_read_the_same_however_they_are_split(data, lengths):
    def octets(segments):
        reader = RecordReader()
        pieces = [piece for segment in segments for piece in reader.feed(segment)]
        return [each for piece in pieces for each in ([MARK] if piece is MARK else piece)]

    assert octets(cut(data, lengths)) == octets([data])
