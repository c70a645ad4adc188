"""Binary data, which travels one byte to a 16-bit word whatever its size.

Both here and in a packet's data a word has its low octet first. Out of a packet, a byte of up to 8
bits is one octet, and a larger one is two.
"""

from functools import cache


def to_words(octets: bytes, byte_size: int) -> bytes:
    return octets if byte_size > 8 else octets.decode("latin-1").encode("utf-16-le")


def from_words(words: bytes, byte_size: int) -> bytes:
    """The bits of a word that lie above its byte may be anything, and so may an odd last octet."""
    whole = bytearray(words[: len(words) & ~1])
    if byte_size <= 8:
        return bytes(whole[::2].translate(_mask(byte_size)))
    whole[1::2] = whole[1::2].translate(_mask(byte_size - 8))
    return bytes(whole)


@cache
def _mask(bits: int) -> bytes:
    return bytes(octet % 2**bits for octet in range(256))
