import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.convert.text import LINES, TextConverter, TextError, TextFormat
from gateway.locations import features
from gateway.locations.errors import BadRequest
from protocols.lispm.characters import TO_UNIX

HOST = TextFormat()


def convert(data, source=HOST, destination=HOST, size=None):
    converter = TextConverter(
        source.with_defaults(features.HOST), destination.with_defaults(features.HOST)
    )
    size = size or len(data) or 1
    pieces = [converter.feed(data[at : at + size]) for at in range(0, len(data), size)]
    return b"".join([*pieces, converter.finish()])


@pytest.mark.parametrize(
    ("form", "data"),
    [
        (TextFormat("ascii", "crlf"), b"Hi\t!\r\n\r\n"),
        (TextFormat("latin-1", "cr"), b"Hi\t!\r\r"),
        (TextFormat("ebcdic"), b"\xc8\x89\x05\x5a\x15\x15"),
        (TextFormat("ebcdic", "lf"), b"\xc8\x89\x05\x5a\x25\x25"),
        (TextFormat("nfile"), b"Hi\211!\215\215"),
        (TextFormat(lines="return"), b"Hi\211!\215\215"),
        (TextFormat("nfile", "lf"), b"Hi\t!\n\n"),
        (TextFormat("ascii", "records"), b"\0\0\0\x20Hi\t!\0\0\0\0"),
        (TextFormat("ebcdic", "records"), b"\0\0\0\x20\xc8\x89\x05\x5a\0\0\0\0"),
        (TextFormat("ascii", "cards"), b"Hi\t!" + b" " * 156),
        (TextFormat("ebcdic", "cards"), b"\xc8\x89\x05\x5a" + b"\x40" * 156),
        (TextFormat("utf-16-be"), b"\0H\0i\0\t\0!\0\n\0\n"),
    ],
)
def test_each_form_both_ways(form, data):
    for size in (1, 2, 3, None):
        assert convert(b"Hi\t!\n\n", HOST, form, size) == data
        assert convert(data, form, HOST, size) == b"Hi\t!\n\n"


def test_the_nfile_set_has_graphics_and_its_unix_form_is_table_1():
    text = "(λ (x) (≤ x π))\f\n".encode()
    assert convert(text, HOST, TextFormat("nfile")) == b"(\010 (x) (\034 x \007))\214\215"
    assert convert(text, HOST, TextFormat("nfile", "lf")) == convert(
        text, HOST, TextFormat("nfile")
    ).translate(TO_UNIX)
    assert convert(b"a\r\nb\r\n", HOST, TextFormat("nfile")) == b"a\215b\215"


def test_a_card_keeps_its_leading_blanks_and_its_last_column():
    lines, cards = ["      STOP", "", "é" * 80, "END"], TextFormat("ebcdic", "cards")
    deck = "".join(f"{line:80}" for line in lines).encode("cp037")
    for size in (1, 79, 80, 81, None):
        assert convert("\n".join(lines).encode(), HOST, cards, size) == deck
        assert convert(deck, cards, HOST, size).decode().split("\n") == [*lines, ""]
    assert convert(b"", cards) == convert(b"", HOST, cards) == b""
    assert convert(b"", TextFormat("ebcdic")) == b""
    assert convert(b"\xc1" * 80, TextFormat("ebcdic", "nl")) == b"A" * 80


@pytest.mark.parametrize(
    ("its", "text"),
    [
        (b"(END)\n\3\3\3", "(END)\n"),
        (b"(END)\n\0\0\0", "(END)\n"),
        (b"(END)\3\3\3\3\3", "(END)"),
        (b"(\2 \3)\n\3\3\3", "(\u03b1 β)\n"),
        (b"A" + b"\3" * 9, "A" + "β" * 9),
        (bytes(5), "·····"),
    ],
)
def test_what_fills_the_last_its_word_is_not_text(its, text):
    for size in (1, 4, None):
        assert convert(its, TextFormat("its"), HOST, size).decode() == text


@pytest.mark.parametrize("lines", ["lf", "crlf"])
def test_line_ends_at_a_buffers_edge(lines):
    data = b"a line of some length\r\n" * 8 + b"over\rstruck\r\nlast"
    for size in range(1, len(data) + 1):
        assert convert(data, TextFormat(lines=lines), TextFormat(lines="crlf"), size) == data
        assert convert(data, TextFormat(lines=lines), HOST, size) == data.replace(b"\r\n", b"\n")


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
        lambda text: text.encode("utf-32"),
        lambda text: text.replace("é", "e\u0301").encode(),
    ],
)
def test_host_text_however_it_was_saved(saved):
    for size in (1, 7, None):
        data = saved("café\r\n" * 20)
        assert convert(data, HOST, TextFormat("latin-1"), size) == b"caf\xe9\n" * 20


@pytest.mark.parametrize(
    ("data", "source", "destination", "message"),
    [
        ("one\r\ntwö".encode(), HOST, TextFormat("ascii"), r"line 2, column 3, 'ö' \(U\+00F6\)"),
        ("\n\n€".encode(), HOST, TextFormat("ebcdic", "records"), "line 3, column 1, '€'"),
        ("é".encode(), HOST, TextFormat("nfile"), "line 1, column 1, 'é'.* not in nfile"),
        (b"x" * 70 + b"\r\ncaf\xe9 ", HOST, HOST, "line 2, column 4, the byte 0xE9 is not utf-8"),
        (b"ab\xc3", HOST, HOST, "line 1, column 3, the byte 0xC3"),
        (b"a\215\300", TextFormat("nfile"), HOST, "line 2, column 1, the byte 0xC0 is not nfile"),
        (b"\0\0\0\x08a\0\0\0\x10b\xff", TextFormat("ascii", "records"), HOST, "line 2, column 2"),
        (b"\0\0\0\x08a\0\0\0\x10b", TextFormat(lines="records"), HOST, "Record 2"),
        (b"\0\0\0\x07a", TextFormat(lines="records"), HOST, "Record 1"),
        (b"plain text\n", TextFormat(lines="records"), HOST, "--from-lines lf"),
        ("hi\r\n".encode("utf-16-le"), HOST, HOST, "--from-charset, such as utf-16-le"),
        ("hi\r\n".encode("utf-16-be"), HOST, HOST, "starts with a NUL"),
        (b"\xc1" * 240, TextFormat("ebcdic"), HOST, "give --from-lines cards"),
        (b"x" * 170, TextFormat(lines="cards"), HOST, "Card 3 is not 80 columns"),
        ((b"x" * 80 + b"\n") * 80, TextFormat(lines="cards"), HOST, "Card 2 is not"),
        ("a\nb\x85c".encode(), HOST, TextFormat("ebcdic", "cards"), "Line 2 has a New Line"),
        (b"a\n\n" + b"x" * 81, HOST, TextFormat(lines="cards"), "Line 3 is longer than a card"),
        (b"one\rtwo\r", HOST, HOST, "--from-lines cr"),
        (b"a\n", HOST, TextFormat("ascii", "nl"), "line 1, column 2"),
    ],
)
def test_a_fault_is_placed(data, source, destination, message):
    for size in (1, 5, None):
        with pytest.raises(TextError, match=message):
            convert(data, source, destination, size)


@pytest.mark.parametrize(
    "form", [("klingon",), ("hex",), ("ascii", "return"), ("utf-16", "records")]
)
def test_forms_that_make_no_sense(form):
    with pytest.raises(BadRequest):
        TextFormat(*form)


forms = st.tuples(
    st.sampled_from([None, "utf-8", "ascii", "latin-1", "ebcdic", "nfile"]),
    st.sampled_from([lines for lines in LINES if lines != "return"]),
)
fragments = [b"\r", b"\n", b"a" * 40, b"\0", b"\0\0\0\x08", b"\xff\xfe", "é".encode(), b"\215"]
fragments.append("\u0301".encode())


@given(
    st.lists(st.sampled_from(fragments) | st.binary(max_size=3)), forms, forms, st.integers(1, 9)
)
def test_fuzz_any_bytes_convert_alike_however_cut(parts, source, destination, size):
    def result(size):
        try:
            return convert(b"".join(parts), TextFormat(*source), TextFormat(*destination), size)
        except TextError:
            return None

    assert result(size) == result(None)
