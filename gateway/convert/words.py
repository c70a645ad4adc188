"""Converting between the ways of keeping 36-bit words in octets, a piece at a time.

`its` is Alan Bawden's evacuated format. A word whose last bit is clear is five 7-bit characters,
written so that text looks like Unix text. Any word may be five octets, of which the first is from
360 octal. A last word that is short is filled with control-C.
"""

import re
import struct

from gateway.locations.errors import LocationError

_WORD = 2**36 - 1
_FILLER = b"\3"
_CHARACTERS = (
    {code: chr(code) for code in range(0o177)}
    | {code: "\x7f" + chr(code - 0o200) for code in range(0o200, 0o356)}
    | {0o012: "\r\n", 0o015: "\n", 0o177: "\x7f\7", 0o207: "\x7f\x7f"}
    | {0o212: "\x7f\r", 0o215: "\x7f\n", 0o356: "\r", 0o357: "\x7f"}
)
"""The one or two characters for which each octet of `its` stands."""
_OCTETS = {characters.encode(): bytes([code]) for code, characters in _CHARACTERS.items()}
_RESPELT = re.compile(rb"\r\n?|\n|\x7f[\0-\x6d\x7f]?")
_WHOLE_WORD = re.compile(rb"([\xf0-\xff].{0,4})", re.DOTALL)


class WordError(LocationError):
    """The input is not in its stated form, or the output form cannot hold a word."""


class WordConverter:
    """Converts one file: `feed` it the chunks, of any sizes, and then call `finish`."""

    def __init__(self, source: str, destination: str) -> None:
        self.bits = 0
        """The exact length of the output so far, in bits."""
        self.description = f"words from {source} to {destination}"
        self._reader, self._writer = FORMS[source](), FORMS[destination]()
        self._exact = destination == "bits"

    def feed(self, data: bytes) -> bytes:
        return self._convert(data, False)

    def finish(self) -> bytes:
        return self._convert(b"", True)

    def _convert(self, data: bytes, last: bool) -> bytes:
        words = self._reader.read(data, last)
        data = self._writer.write(words, last)
        self.bits += 36 * len(words) if self._exact else 8 * len(data)
        return data


class _Its:
    """Reads and writes the evacuated format."""

    def __init__(self) -> None:
        self._offset = 0
        self._octets = b""
        """When reading, the start of an incomplete five-octet word."""
        self._characters = b""
        """When reading, an unfinished word. When writing, characters that depend on the next."""

    def read(self, data: bytes, last: bool) -> list[int]:
        words: list[int] = []
        parts, self._octets = _WHOLE_WORD.split(self._octets + data), b""
        for at, part in enumerate(parts):
            if not at % 2:
                words += self._words(part.decode("latin-1").translate(_CHARACTERS).encode())
            elif self._characters or (last and len(part) < 5):
                raise WordError(
                    f"At offset {self._offset:,}, the byte 0x{part[0]:02X} starts a word "
                    f"{'within another' if self._characters else 'that is cut short'}, so the "
                    "file is not in the its form."
                )
            elif len(part) < 5:
                self._octets = part
                break
            else:
                words.append(int.from_bytes(part) & _WORD)
            self._offset += len(part)
        return words + self._words(_FILLER * 4) if last else words

    def _words(self, characters: bytes) -> list[int]:
        characters = self._characters + characters
        whole = len(characters) - len(characters) % 5
        self._characters = characters[whole:]
        fives = struct.iter_unpack("5B", characters[:whole])
        return [a << 29 | b << 22 | c << 15 | d << 8 | e << 1 for a, b, c, d, e in fives]

    def write(self, words: list[int], last: bool) -> bytes:
        data, characters = bytearray(), bytearray(self._characters)
        for word in words:
            if word & 1:
                data += _encode_characters(characters) + (0xF << 36 | word).to_bytes(5)
                characters.clear()
            else:
                characters.extend([word >> shift & 127 for shift in (29, 22, 15, 8, 1)])
        end = _encode_characters(characters)
        if not last and end.endswith((b"\356", b"\357")):
            kept, self._characters = len(end) - 1, bytes(characters[-1:])
        else:
            kept = max(len(end.rstrip(_FILLER)), len(end) - 4)
            self._characters = end[kept:]
        return bytes(data) + end[:kept]


def _encode_characters(characters: bytearray) -> bytes:
    return _RESPELT.sub(lambda found: _OCTETS[found[0]], bytes(characters))


class _Bits:
    """Reads and writes words packed end to end, so that two words make nine octets."""

    def __init__(self) -> None:
        self._count = 0
        self._octets = b""
        self._words: list[int] = []

    def read(self, data: bytes, last: bool) -> list[int]:
        data = self._octets + data
        whole = len(data) - len(data) % 9
        pairs = (int.from_bytes(data[at : at + 9]) for at in range(0, whole, 9))
        words = [word for pair in pairs for word in (pair >> 36, pair & _WORD)]
        self._octets, self._count = data[whole:], self._count + len(words)
        if last and self._octets:
            if len(self._octets) != 5 or self._octets[-1] & 15:
                word = self._count + (len(self._octets) >= 5)
                raise WordError(f"It ends within word {word:,}, so it is not in the bits form.")
            words.append(int.from_bytes(self._octets) >> 4)
        return words

    def write(self, words: list[int], last: bool) -> bytes:
        words = self._words + words
        self._words = [words.pop()] if len(words) % 2 else []
        pairs = zip(words[::2], words[1::2], strict=True)
        data = b"".join([(first << 36 | second).to_bytes(9) for first, second in pairs])
        return data + (self._words[0] << 4).to_bytes(5) if last and self._words else data


class _Sixteen:
    """Two 16-bit bytes from the left of each word. Each is two octets, low first, as in NFILE."""

    def __init__(self) -> None:
        self._count = 0
        self._octets = b""

    def read(self, data: bytes, last: bool) -> list[int]:
        data = self._octets + data
        if last and len(data) % 2:
            raise WordError("It ends within a 16-bit byte, so it is not in the 16 form.")
        data += bytes(len(data) % 4 if last else 0)
        whole = len(data) - len(data) % 4
        self._octets = data[whole:]
        return [left << 20 | right << 4 for left, right in struct.iter_unpack("<2H", data[:whole])]

    def write(self, words: list[int], last: bool) -> bytes:
        for number, word in enumerate(words, self._count):
            if word & 15:
                raise WordError(
                    f"Word {number:,} is {word:012o} octal, and the 16 form would drop its last "
                    "four bits; --to-words bits keeps them."
                )
        self._count += len(words)
        halves = [half for word in words for half in (word >> 20, word >> 4 & 0xFFFF)]
        return struct.pack(f"<{len(halves)}H", *halves)


FORMS: dict[str, type[_Its | _Bits | _Sixteen]] = {"its": _Its, "bits": _Bits, "16": _Sixteen}
"""The reader and writer of each form, by its name."""
