"""Appendix A's tables for UNIX servers, and names in the NFILE character set."""

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from protocols.lispm.characters import FROM_UNIX, TO_UNIX, decode_string, encode_string

# Each row is the first code, the last, and what the first becomes.
TABLE_1 = [
    (0o000, 0o007, 0o000),
    (0o010, 0o015, 0o210),
    (0o016, 0o176, 0o016),
    (0o177, 0o177, 0o377),
    (0o200, 0o207, 0o200),
    (0o210, 0o211, 0o010),
    (0o212, 0o212, 0o015),
    (0o213, 0o214, 0o013),
    (0o215, 0o215, 0o012),
    (0o216, 0o376, 0o216),
    (0o377, 0o377, 0o177),
]
TABLE_2 = [
    (0o000, 0o007, 0o000),
    (0o010, 0o011, 0o210),
    (0o012, 0o012, 0o215),
    (0o013, 0o014, 0o213),
    (0o015, 0o015, 0o212),
    (0o016, 0o176, 0o016),
    (0o177, 0o177, 0o377),
    (0o200, 0o207, 0o200),
    (0o210, 0o215, 0o010),
    (0o216, 0o376, 0o216),
    (0o377, 0o377, 0o177),
]


@pytest.mark.parametrize(("rows", "table"), [(TABLE_1, TO_UNIX), (TABLE_2, FROM_UNIX)])
def test_the_tables_are_the_papers(rows, table):
    assert list(table) == [to + n for first, last, to in rows for n in range(last - first + 1)]


@pytest.mark.parametrize(
    ("text", "octets"),
    [
        ("life.lisp", b"life.lisp"),
        ("a\nb\t", b"a\x8db\x89"),
        ("café č", b"caf\xc3\xa9 \xc4\x8d"),
        ("\uf7e9\uf708", b"\xe9\x08"),
    ],
)
def test_strings(text, octets):
    assert encode_string(text) == octets
    assert decode_string(octets) == text


@given(st.text() | st.text("\uf7c3\uf7a9\uf7c4\n\x7fé"))
@example("\uf7c3\uf7a9")
@example("\uf7c4\n")
def test_any_name_in_the_store_comes_back(text):
    assert decode_string(encode_string(text)) == text


@given(st.binary())
def test_fuzz_any_string_from_a_client_comes_back(data):
    text = decode_string(data)
    assert text.encode().decode() == text
    assert encode_string(text) == data or b"\xef" in data
