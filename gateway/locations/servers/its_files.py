"""Converts ITS's names to paths, and its 36-bit words to octets. Each mapping is reversible."""

import re
import unicodedata
from enum import Enum

from bitarray import bitarray

from gateway.locations.errors import LocationError
from protocols.lispm.characters import FROM_UNIX, TO_UNIX

_QFASL = b"\x68\xc6\xb0\x73"
_SIXBIT = re.compile("[ -_]{0,5}[!-_]")
_NO_SECOND = "_"
"""The second name of a file whose name has no dot."""
_QUOTE = "\x11"
_COMPONENT = re.compile(f"((?:{_QUOTE}.|[^{_QUOTE} :;])+)([:;]?)")
# A slash, and a dot that would mislead, are shown as characters that SIXBIT lacks.
_HIDE_SLASH, _HIDE_BOTH = str.maketrans("/", "|"), str.maketrans("/.", "|~")
_UNHIDE = str.maketrans("|~", "/.")


def name_of(first: str, second: str | None = None) -> str:
    """Return `HELLO.LISP` for `HELLO LISP`. Without `second`, the name is a directory's."""
    first = first.translate(_HIDE_BOTH if first in (".", "..") else _HIDE_SLASH)
    if second is None or (second == _NO_SECOND and not _split_at_dot(first)):
        return first
    return f"{first}.{second.translate(_HIDE_BOTH)}"


def names_of(name: str) -> tuple[str, str] | None:
    """Return a file's two names on ITS, or None if ITS cannot spell `name`."""
    return _split_at_dot(name) or ((whole := sixbit(name)) and (whole, _NO_SECOND)) or None


def sixbit(name: str) -> str | None:
    """Return one name of a directory, author or file as SIXBIT text, or None if it is illegal."""
    text = name.upper().translate(_UNHIDE)
    return text if name.isascii() and _SIXBIT.fullmatch(text) else None


def _split_at_dot(name: str) -> tuple[str, str] | None:
    first, second = map(sixbit, name.rpartition(".")[::2])
    return (first, second) if first and second else None


def pathname(directory: str, *names: str) -> str:
    directory, *quoted = (re.sub("[ :;]", _QUOTE + r"\g<0>", n) for n in (directory, *names))
    return " ".join(("DSK:", f"{directory};", *quoted))


def path_of(truename: str) -> tuple[str, ...]:
    """Return `("DB", "HELLO.LISP")` for `DSK: DB; HELLO LISP`."""
    parts = [(text.replace(_QUOTE, ""), end) for text, end in _COMPONENT.findall(truename)]
    directory = [name_of(text) for text, end in parts if end == ";"][:1]
    names = [text for text, end in parts if not end]
    return (*directory, name_of(names[0], " ".join(names[1:]))) if names else tuple(directory)


class ItsNames:
    """ITS's naming rules: two upper-case names of up to six characters, other than `<` and `>`.

    Those two stand for the oldest version and the newest.
    """

    def spell(self, name: str, temporary: bool) -> str | None:
        names = names_of(name)
        return name_of(*names) if names and not {"<", ">"} & set(names) else None

    def unspell(self, shown: str) -> str:
        return shown

    def alias(self, name: str, temporary: bool, number: int) -> str:
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().upper()
        stem, _, kind = plain.rpartition(".") if "." in plain.strip(".") else (plain, "", "")
        stem, kind = (re.sub("[^-A-Z0-9@$%]+", "-", part).strip("-") for part in (stem, kind))
        tail = str(number) if number > 1 else ""
        return name_of((stem or "X")[: 6 - len(tail)] + tail, kind[:6] or _NO_SECOND)


class Packing(Enum):
    """How a file's words are held as octets."""

    TEXT = "five characters from each word, in Unix form"
    HALVES = "two 16-bit bytes from the left of each, low octet first"
    WORDS = "all 36 bits, end to end"
    THIRDS = "three 12-bit bytes from each, as CFTP sends them; a file is only written so"


def detect_packing(words: bitarray, characters: int | None = None) -> Packing:
    """Return the simplest packing that loses nothing of a file read from ITS.

    `characters` is the length of a file of 7-bit bytes. Any other file is judged by its words
    alone, as is text that was loaded from a tape.
    """
    if characters is None and words and _are_halves(words):
        return Packing.HALVES
    if not words[35::36].any():
        text = _characters(words, characters)
        if (characters is not None or _reads_as_text(text)) and to_its(from_its(text)) == text:
            return Packing.TEXT
    return Packing.WORDS


def octets_of(words: bitarray, packing: Packing, characters: int | None = None) -> bytes:
    if packing is Packing.TEXT:
        return from_its(_characters(words, characters))
    if packing is Packing.THIRDS:
        return pack(words)
    if packing is Packing.WORDS or not words:
        return words.tobytes()
    octets = _swapped(_regrouped(words, 36, 32).tobytes())
    return octets[: len(octets) - 2 * words[-2] - words[-1]]


def words_of(octets: bytes, packing: Packing) -> bitarray:
    """Return the words that `octets_of` would turn into these octets. For text, use `to_its`."""
    if packing is Packing.THIRDS:
        return unpack(octets)
    if packing is Packing.WORDS:
        return _bits(octets)[: len(octets) * 8 // 36 * 36]
    padding = -len(octets) % 4
    words = _regrouped(_bits(_swapped(octets + bytes(padding))), 32, 36)
    if padding:  # ITS keeps no length finer than a word, and a Lisp machine ignores these bits.
        words[-2], words[-1] = divmod(padding, 2)
    return words


def unpack(thirds: bytes) -> bitarray:
    """Return words from 12-bit bytes of two octets each, which is how all 36 bits are sent."""
    return _regrouped(_bits(_swapped(thirds)) << 4, 16, 12)


def pack(words: bitarray) -> bytes:
    return _swapped((_regrouped(words, 12, 16) >> 4).tobytes())


_RUBOUT = b"\x7f"
_SHIFTED = (0o210, 0o211, 0o212, 0o214)
_TO_ITS = {
    bytes([code]): _RUBOUT + bytes([code & 0o177])
    for code in (0o10, 0o11, 0o12, 0o14, *range(0o177, 0o377))
} | {bytes([code]): bytes([code & 0o177]) for code in _SHIFTED}
_TO_ITS |= {b"\x8d": b"\r\n", b"\r\x8a": _RUBOUT + b"\r\n"}
_FROM_ITS = {its: lisp for lisp, its in _TO_ITS.items()}
_SPECIAL_IN_LISP = re.compile(rb"\r\x8a|[\x08-\x0a\x0c\x7f-\xfe]")
_SPECIAL_IN_ITS = re.compile(rb"\x7f?\r\n|\x7f.|[\x08-\x0a\x0c]", re.DOTALL)
_PRINTING = bytes(range(0o40, 0o177)) + b"\t\n\f\r"


def to_its(text: bytes) -> bytes | None:
    """Convert text in Unix form to what ITS holds for a Lisp machine. Return None if it has DEL.

    A line ends in CR LF, and a rubout goes before whatever needs an eighth bit. DEL has no code.
    """
    if b"\x7f" in text:
        return None
    return _SPECIAL_IN_LISP.sub(lambda found: _TO_ITS[found[0]], text.translate(FROM_UNIX))


def from_its(text: bytes) -> bytes:
    return _SPECIAL_IN_ITS.sub(lambda found: _FROM_ITS.get(found[0], b""), text).translate(TO_UNIX)


def choose_packing(octets: bytes, bits: int, characters: bool | None, byte_size: int) -> Packing:
    """Return the packing for writing a file to ITS. `characters` is None if its kind is unknown."""
    if characters:
        if to_its(octets) is None:
            raise LocationError("ITS's text has no code for DEL; copy it as a binary file.")
        return Packing.TEXT
    if byte_size == 12 and not bits % 48 and pack(unpack(octets)) == octets:
        return Packing.THIRDS
    if bits % 8:
        return Packing.HALVES if bits % 36 else Packing.WORDS
    if characters is None and (text := to_its(octets)) is not None and _reads_as_text(text):
        return Packing.TEXT
    halves = byte_size > 8 or (characters is None and octets.startswith(_QFASL))
    maybe_words = not halves and len(octets) % 9 in (0, 5)
    if maybe_words and (words := words_of(octets, Packing.WORDS)).tobytes() == octets:
        return Packing.WORDS if detect_packing(words) is Packing.WORDS else Packing.HALVES
    return Packing.HALVES


def _reads_as_text(text: bytes) -> bool:
    text = text.rstrip(b"\0")
    return len(text.translate(None, _PRINTING)) * 5 <= len(text)


def _characters(words: bitarray, count: int | None) -> bytes:
    """Return the 7-bit characters in the words. ITS pads the last word with control-Cs."""
    text = (_regrouped(_regrouped(words, 36, 35), 7, 8) >> 1).tobytes()
    return text[:-4] + text[-4:].rstrip(b"\3") if count is None else text[:count]


def _are_halves(words: bitarray) -> bool:
    return words_of(octets_of(words, Packing.HALVES), Packing.HALVES) == words


def _regrouped(bits: bitarray, old: int, new: int) -> bitarray:
    """Cut each group of `old` bits to `new` on its right, or fill it out there with zeros."""
    count = len(bits) // old
    result = bitarray(count * new, "big")
    result.setall(0)
    for place in range(min(old, new)):
        result[place::new] = bits[place : count * old : old]
    return result


def _bits(octets: bytes) -> bitarray:
    bits = bitarray(endian="big")
    bits.frombytes(octets)
    return bits


def _swapped(octets: bytes) -> bytes:
    result = bytearray(octets)
    result[::2], result[1::2] = octets[1::2], octets[::2]
    return bytes(result)
