"""Datagrams as an emulated ITS sent them."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.transports.chaosnet.packets import BadPacket, End, Opcode, Packet, decode, encode

ITS, US = 0o177002, 0o177001
RFC = bytes.fromhex("0101000001000004fe010000fe02881d000100004946454cfe01fe02f040")


@pytest.mark.parametrize(
    ("datagram", "packet"),
    [
        (RFC.hex(), Packet(Opcode.RFC, End(US), End(ITS, 0x881D), b"FILE", 1)),
        (
            "0101000007000004fe010101fe02881ddd97000100010005fe01fe029a34",
            Packet(Opcode.STS, End(US, 0x101), End(ITS, 0x881D), b"\1\0\5\0", 56727, 1),
        ),
        (
            "01010000c0000008fe010109fe028806000b0007c66873b012345678fe01fe021c06",
            Packet(
                Opcode.WORDS,
                End(US, 0x109),
                End(ITS, 0x8806),
                b"\x68\xc6\xb0\x73\x34\x12\x78\x56",
                11,
                7,
            ),
        ),
        (
            "010100008000000dfe010109fe0288060002000468286c656f6c8d296f896464008dfe01fe025934",
            Packet(Opcode.DATA, End(US, 0x109), End(ITS, 0x8806), b"(hello)\x8d\x89odd\x8d", 2, 4),
        ),
        (
            "010100000c000000fe010109fe02880600030004fe01fe0272df",
            Packet(Opcode.EOF, End(US, 0x109), End(ITS, 0x8806), b"", 3, 4),
        ),
    ],
)
def test_what_its_sent_is_read_and_written_alike(datagram, packet):
    assert decode(bytes.fromhex(datagram)) == packet
    assert encode(packet, ITS).hex() == datagram


def test_the_pad_byte_is_rubbish():
    datagram = "0101000001000005fe010000fe02880300010000334f39412045fe01fe02f216"
    assert decode(bytes.fromhex(datagram)).data == b"O3A9E"


def test_no_shortened_lengthened_or_flipped_datagram_is_taken():
    damaged = [RFC[:length] for length in range(len(RFC))] + [RFC + b"\0\0"]
    for bit in [*range(16), *range(32, 8 * len(RFC))]:  # Two octets of the prefix are unused.
        damaged.append((int.from_bytes(RFC) ^ 1 << 8 * len(RFC) - 1 - bit).to_bytes(len(RFC)))
    for datagram in damaged:
        with pytest.raises(BadPacket):
            decode(datagram)


@pytest.mark.parametrize(("opcode", "data"), [(Opcode.DATA, bytes(490)), (Opcode.STS, b"\1\0")])
def test_a_length_that_the_opcode_cannot_have_is_refused(opcode, data):
    with pytest.raises(BadPacket):
        decode(encode(Packet(opcode, End(US, 1), End(ITS, 1), data), ITS))


@given(st.binary(max_size=600), st.integers(0, len(RFC)), st.booleans())
def test_fuzzed_datagrams_are_packets_or_are_refused(noise, kept, summed):
    datagram = RFC[:kept] + noise
    if summed:
        datagram += (-int.from_bytes(datagram[4:]) % 0xFFFF).to_bytes(2)
    with suppress(BadPacket):
        packet = decode(datagram)
        assert decode(encode(packet, ITS)) == packet


WORD = st.integers(0, 0xFFFF)
ENDS = st.builds(End, WORD, WORD)


@given(st.integers(0, 255), ENDS, ENDS, st.binary(min_size=4, max_size=488), WORD, WORD)
def test_fuzzed_packets_survive_the_wire(opcode, to, source, data, number, acknowledged):
    packet = Packet(opcode, to, source, data, number, acknowledged, number % 16)
    assert decode(encode(packet, ITS)) == packet
