"""Conversion of binary data to and from QFILE's wire form: one byte in each 16-bit word.

A word has its low octet first, both here and in a packet's data. Outside a packet, a byte of up
to 8 bits is one octet, and a larger one is two.
"""

from functools import cache


def to_words(octets: bytes, byte_size: int) -> bytes:
    return octets if byte_size > 8 else octets.decode("latin-1").encode("utf-16-le")


def from_words(words: bytes, byte_size: int) -> bytes:
    """Unpack words, ignoring the bits above the byte size and any odd last octet."""
    whole = bytearray(words[: len(words) & ~1])
    if byte_size <= 8:
        return bytes(whole[::2].translate(_mask(byte_size)))
    whole[1::2] = whole[1::2].translate(_mask(byte_size - 8))
    return bytes(whole)


@cache
def _mask(bits: int) -> bytes:
    return bytes(octet % 2**bits for octet in range(256))
