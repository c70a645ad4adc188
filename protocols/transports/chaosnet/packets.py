"""Chaosnet's packets, and the UDP datagrams that carry them. No I/O is done here.

A datagram is the octets `01 01 00 00`, the packet as 16-bit words with the high octet first, and
three more words: the destination, the sender and the Internet checksum.
"""

import struct
from array import array
from enum import IntEnum
from typing import NamedTuple

MAX_DATA = 488
MAX_HOPS = 15

_PREFIX = b"\1\1\0\0"
_HEADER = struct.Struct(">BBHHHHHHH")
_TRAILER = struct.Struct(">HHH")
_DATA_AT = len(_PREFIX) + _HEADER.size


class Opcode(IntEnum):
    """A packet's type. Opcodes from 200 (octal) up carry data."""

    RFC = 0o1
    OPN = 0o2
    CLS = 0o3
    FWD = 0o4
    ANS = 0o5
    SNS = 0o6
    STS = 0o7
    RUT = 0o10
    LOS = 0o11
    EOF = 0o14
    BRD = 0o16
    DATA = 0o200
    MARK = 0o201
    """NFILE's mark, and QFILE's synchronous one."""
    ASYNC_MARK = 0o202
    WORDS = 0o300


class End(NamedTuple):
    """One end of a connection. The index is 0 where there is no connection."""

    address: int
    slot: int = 0
    """The connection's index, as Moon's paper calls it."""


class Packet(NamedTuple):
    """A decoded Chaosnet packet."""

    opcode: int
    destination: End
    source: End
    data: bytes = b""
    """A 16-bit byte has its low half first, as on a Lisp machine."""
    number: int = 0
    acknowledged: int = 0
    hops: int = 0
    """The forwarding count."""

    def reply(self, opcode: int, data: bytes = b"") -> "Packet":
        """Return an uncontrolled packet from this one's destination back to its source."""
        return Packet(opcode, self.source, self.destination, data)


class BadPacket(ValueError):
    """A datagram is not a whole Chaosnet packet."""


def encode(packet: Packet, sender: int) -> bytes:
    """Return the UDP datagram for a packet. `sender` is the host that sends or forwards it."""
    opcode, destination, source, data, number, acknowledged, hops = packet
    count = hops << 12 | len(data)
    words = (
        _HEADER.pack(opcode, 0, count, *destination, *source, number, acknowledged)
        + _swapped(data + b"\0" * (len(data) % 2))
        + struct.pack(">HH", destination.address, sender)
    )
    return _PREFIX + words + (-int.from_bytes(words) % 0xFFFF).to_bytes(2)


def decode(datagram: bytes) -> Packet:
    if len(datagram) < _DATA_AT + _TRAILER.size or datagram[:2] != _PREFIX[:2]:
        raise BadPacket("It is not Chaos over UDP.")
    header = _HEADER.unpack_from(datagram, len(_PREFIX))
    opcode, _, count, to, to_slot, by, by_slot, number, acknowledged = header
    hops, count = divmod(count, 1 << 12)
    padded = _DATA_AT + count + count % 2
    if count > MAX_DATA or len(datagram) != padded + _TRAILER.size:
        raise BadPacket("Its length is not the one in its header.")
    # 2**16 is 1 modulo 65535, so this is the Internet checksum's sum with end-around carry.
    if int.from_bytes(datagram[len(_PREFIX) :]) % 0xFFFF:
        raise BadPacket("Its checksum is wrong.")
    if count < 4 and opcode in (Opcode.OPN, Opcode.STS):
        raise BadPacket("It lacks a receipt and a window.")
    data = _swapped(datagram[_DATA_AT:padded])[:count]
    return Packet(opcode, End(to, to_slot), End(by, by_slot), data, number, acknowledged, hops)


def _swapped(data: bytes) -> bytes:
    words = array("H", data)
    words.byteswap()
    return words.tobytes()
