from bitarray import bitarray
from construct import GreedyBytes, If, Int8ub, Int16ub, Int32ub, Prefixed, Struct, this
from hypothesis import given
from hypothesis import strategies as st

from protocols.smfs import names
from protocols.smfs.bits import BitJoiner, bits_of
from protocols.smfs.codec import Decoder, encode_command
from protocols.smfs.codes import Flags, Op

COUNTED = Prefixed(Int8ub, GreedyBytes)
ALF = Struct(
    "op" / Int8ub,
    "flags" / Int16ub,
    "filename" / COUNTED,
    "access" / If(this.flags & 0x1000, COUNTED),
    "modification" / If(this.flags & 0x0010, COUNTED),
    "count" / Int32ub,
)
legal = st.text("ABCXYZ019 ", min_size=1, max_size=36).map(str.encode)


def decode(octets):
    decoder = Decoder()
    while len(octets) >= decoder.wanted:
        field, octets = octets[: decoder.wanted], octets[decoder.wanted :]
        if command := decoder.feed(field):
            yield command


@given(legal, st.none() | legal, st.none() | legal, st.integers(0, 2**32 - 1))
def test_the_codec_agrees_with_the_layout(filename, access, modification, count):
    flags = (0x1000 if access else 0) | (0x0010 if modification else 0)
    fields = {"filename": filename, "access": access, "modification": modification, "count": count}
    octets = ALF.build({"op": 2, "flags": flags} | fields)
    present = [field for field in fields.values() if field is not None]
    assert encode_command(Op.ALF, Flags(flags), *present) == octets
    (command,) = decode(octets)
    assert (command.filename.encode(), command.count, command.fault) == (filename, count, None)
    assert command.access_password.encode() == (access or b"")
    assert command.modification_password.encode() == (modification or b"")


def test_the_character_set_is_that_of_figure_1():
    figure = {0x20: " ", 0x40: " "}
    for first, letters in ((0xC1, "ABCDEFGHI"), (0xD1, "JKLMNOPQR"), (0xE2, "STUVWXYZ")):
        for code, letter in enumerate(letters, first):
            figure |= dict.fromkeys((code, code - 0x40, ord(letter), ord(letter) + 0x20), letter)
    for digit in range(10):
        figure |= dict.fromkeys((0xF0 + digit, 0x30 + digit), str(digit))
    accepted = [code for code in range(256) if not names.FILENAME.fault(bytes([code]))]
    assert {code: names.decode(bytes([code])) for code in accepted} == figure


@given(st.lists(st.text("01", max_size=40)))
def test_joining_is_concatenation(pieces):
    joiner = BitJoiner()
    joined = b"".join(joiner.join(bitarray(piece)) for piece in pieces) + joiner.finish()
    whole = "".join(pieces)
    assert "".join(f"{octet:08b}" for octet in joined) == whole + "0" * (-len(whole) % 8)


def test_whole_octets_are_not_copied():
    buffer = bytearray(b"abc")
    joined = BitJoiner().join(bits_of(buffer))
    buffer[0] = ord("x")
    assert joined == b"xbc"


@given(st.lists(st.integers(0, 14) | st.integers(0, 255), max_size=600).map(bytes))
def test_fuzz_decoder(octets):
    for command in decode(octets):
        assert str(command).isprintable()
        assert command.fault or command.op in set(Op)
        assert command.fault or names.FILES.is_legal(command.filename or "NONE")
        assert command.response(command.fault or command.op).startswith(command.echo)
