"""Converting text between character sets and ways of ending lines, a piece at a time."""

import codecs
import re
import unicodedata
from collections.abc import Callable
from contextlib import aclosing
from dataclasses import dataclass

from gateway.locations.errors import BadRequest, LocationError
from gateway.locations.features import Features
from gateway.locations.model import Content
from gateway.textfile import marked_encoding
from protocols.lispm.characters import FROM_UNIX

LINES = ("lf", "crlf", "cr", "nl", "return", "records", "cards")
LONGEST_RECORD = 16 * 2**20
CARD_COLUMNS = 80

_ENDS = {"lf": "\n", "crlf": "\r\n", "cr": "\r", "nl": "\x85", "return": "\n"}
_ACCENTED = re.compile(".[\u0300-\u036f]{1,7}")
_UNFINISHED = re.compile(".[\u0300-\u036f]{0,7}\\Z")
_ITS_PADDING = re.compile(r"(?<=[^β·])[β·]{1,5}\Z")
"""The control-Cs or NULs that fill a file's last word. Elsewhere those codes are graphics."""

# RFC 1037 lists neither the Lisp Machine's graphics nor any meaning for the codes left undefined.
# Linefeed is CR, as in its table 1, which leaves LF for Return.
_GRAPHICS = "·↓αβ∧¬επλγδ↑±⊕∞∂⊂⊃∩∪∀∃⊗↔←→≠◊≤≥≡∨"  # noqa: RUF001
_PRIVATE = "".join(chr(0xF700 + code) for code in range(256))
"""Private-use characters stand for the undefined codes, as they do in NFILE's strings."""
_NFILE = (_GRAPHICS + bytes(range(0o40, 0o177)).decode() + "∫") + (
    _PRIVATE[0o200:0o207] + "\x7f\b\t\r\v\f\n" + _PRIVATE[0o216:]
)
_NFILE_IN_UNIX_FORM = "".join(_NFILE[code] for code in FROM_UNIX)
# An octet of an ITS archive stands for one or two PDP-10 characters (see words.py), and table 4
# of the RFC reads those. The result differs from the Unix form at these codes.
_ITS_CODES = {0o013: 0o013, 0o177: 0o207, 0o207: 0o177, 0o212: 0o015, 0o213: 0o213, 0o215: 0o012}
_ITS = "".join(_NFILE[_ITS_CODES.get(code, FROM_UNIX[code])] for code in range(0o360))
_LISP_MACHINE = ("nfile", "its")
_UNLIKE_TEXT = re.compile("[\0-\2\4-\6\x0e-\x19\x1c-\x1f]")
_UNLIKE_LISP_TEXT = re.compile("[·\uf700-\uf7ff]")


class TextError(LocationError):
    """The text cannot be decoded, or the destination's format cannot hold it."""


@dataclass(frozen=True, slots=True)
class TextFormat:
    """A character set and a line ending. `with_defaults` fills in whichever is None."""

    charset: str | None = None
    lines: str | None = None
    assumed: bool = False
    """Whether `lines` is a guess, which neither the user nor the location gave."""

    def __post_init__(self) -> None:
        if self.charset:
            object.__setattr__(self, "charset", _charset(self.charset))
        if self.lines == "return" and self.charset not in (None, "nfile"):
            raise BadRequest("Only the nfile character set has a Return to end lines with.")
        if self.charset == "its" and self.lines not in (None, "lf"):
            raise BadRequest("The its character set ends its lines with lf.")
        if self.lines == "records" and str(self.charset).startswith(("utf-16", "utf-32")):
            raise BadRequest("Records hold a character set of single octets, or UTF-8.")

    def with_defaults(self, features: Features) -> "TextFormat":
        """Return this format with its gaps filled from a location's defaults."""
        if self.lines == "return":
            # An NFILE location shows characters in Unix form, and sends each LF as a Return.
            return TextFormat("nfile", "lf" if features.charset == "nfile" else "return")
        charset = self.charset or features.charset
        if charset == "its":
            return TextFormat(charset, "lf")
        usual = "return" if charset == "nfile" else "nl" if _is_ebcdic(charset) else "lf"
        given = self.lines or features.lines
        return TextFormat(charset, given or usual, assumed=not given)


class TextConverter:
    """Converts one file: `feed` it the chunks, of any sizes, and then call `finish`."""

    def __init__(self, source: TextFormat, destination: TextFormat) -> None:
        self._source, self._destination = source, destination
        self._charset = source.charset
        self._decode: Callable[[bytes, bool], str] | None = None
        self._encode = _encoder(destination)
        self._undecoded = b""
        """Undecoded bytes: what may be part of a byte-order mark, or of a record."""
        self._held = ""
        """The last characters, which may yet be half of a CRLF, padding, or part of a card."""
        self._record = bytearray()
        self._card = ""
        self._line, self._column = 1, 1
        self._saw_cr = False
        self._other_ends = 0
        """How many line ends there would be in the other form of NFILE's characters."""

    @property
    def description(self) -> str:
        source, to = f"{self._charset or 'utf-8'}/{self._source.lines}", self._destination
        return f"text from {source} to {to.charset or 'utf-8'}/{to.lines}"

    def feed(self, data: bytes) -> bytes:
        return self._write(self.read(data, False), False)

    def finish(self) -> bytes:
        data = self._write(self.read(b"", True), True)
        if self._saw_cr and self._line == 1 and self._source.lines == "lf":
            raise TextError("Its lines seem to end in CR alone; if so, give --from-lines cr.")
        lines, other, columns = self._source.lines, None, self._column - 1
        if self._other_ends >= self._line:
            other = "lf" if lines == "return" else "return"
        elif lines == "nl" and self._line == 1 and columns and not columns % CARD_COLUMNS:
            other = "cards"
        if other and self._source.assumed:
            advice = f"if so, give --from-lines {other}, and if not, --from-lines {lines}"
            raise TextError(f"Its lines seem to be {other}, and not {lines}; {advice}.")
        return data

    def read(self, data: bytes, last: bool) -> str:
        """Decode a chunk. Return the text that is complete, with each line ended by LF."""
        data, self._undecoded = self._undecoded + data, b""
        if self._source.lines == "records":
            return self._read_records(data, last)
        if not self._decode:
            if len(data) < len(codecs.BOM_UTF32) and not last:
                self._undecoded = data
                return ""
            self._charset, data = _without_mark(data, self._charset)
        if self._charset == "nfile":
            self._other_ends += data.count(0o012 if self._source.lines == "return" else 0o215)
        text = self._held + self._decoded(data, last, [self._held])
        if self._source.lines == "cards":
            return self._read_cards(text, last)
        if self._charset == "its":
            self._held = text[-6:]  # A word, and the character before it.
            return _ITS_PADDING.sub("", text) if last else text[:-6]
        unfinished = None if last else _UNFINISHED.search(text[-8:])
        self._held = unfinished[0] if unfinished else ""
        return self._with_newlines(text.removesuffix(self._held))

    def _read_cards(self, text: str, last: bool) -> str:
        cards = [text[at : at + CARD_COLUMNS] for at in range(0, len(text), CARD_COLUMNS)]
        self._held = cards.pop() if cards and not last else ""
        for number, card in enumerate(cards, self._line):
            if len(card) < CARD_COLUMNS or re.search("[\n\x85]", card):
                raise TextError(
                    f"Card {number} is not {CARD_COLUMNS} columns without a line end; "
                    "if the file is not a deck of cards, give another --from-lines."
                )
        return "".join(card.rstrip(" ") + "\n" for card in cards)

    def _read_records(self, data: bytes, last: bool) -> str:
        lines: list[str] = []
        at = 0
        while at < len(data):
            size, odd = divmod(int.from_bytes(data[at : at + 4]), 8)
            counted, whole = at + 4 <= len(data), at + 4 + size <= len(data)
            if (counted and (odd or size > LONGEST_RECORD)) or (last and not whole):
                raise TextError(
                    f"Record {self._line + len(lines)} is not a count and that many bits of text; "
                    "if the file is not formatted, give --from-lines lf."
                )
            if not whole:
                break
            lines.append(self._decoded(data[at + 4 : at + 4 + size], True, lines) + "\n")
            at += 4 + size
        self._undecoded = data[at:]
        return "".join(lines)

    def _decoded(self, data: bytes, last: bool, before: list[str]) -> str:
        form = TextFormat(self._charset, self._source.lines)
        every_code = self._destination.charset in _LISP_MACHINE
        self._decode = self._decode or _decoder(form, every_code)
        try:
            return self._decode(data, last)
        except UnicodeDecodeError as error:
            good = "".join(before) + _decoder(form, every_code)(error.object[: error.start], False)
            raise TextError(
                f"At {self._position(self._with_newlines(good))}, the byte "
                f"0x{error.object[error.start]:02X} is not {self._charset or 'utf-8'}; "
                "name the character set with --from-charset, or give --keep-binary if it is "
                "not text."
            ) from None

    def _with_newlines(self, text: str) -> str:
        if self._source.lines in ("return", "records") or self._charset in _LISP_MACHINE:
            return text
        text = text.replace("\r\n", "\n")
        if self._source.lines in ("cr", "nl"):
            return text.replace(_ENDS[self._source.lines], "\n")
        self._saw_cr = self._saw_cr or "\r" in text
        return text

    def _write(self, text: str, last: bool) -> bytes:
        lines = self._destination.lines or "lf"
        if not text.isascii() and not _codec(self._destination.charset).startswith("utf-"):
            text = _ACCENTED.sub(lambda letter: unicodedata.normalize("NFC", letter[0]), text)
        try:
            if lines == "records":
                data = self._write_records(text, last)
            elif lines == "cards":
                data = self._encode(self._as_cards(text, last), last)
            else:
                data = self._encode(text.replace("\n", _ENDS[lines]), last)
        except UnicodeEncodeError as error:
            character = error.object[error.start]
            at = text.find(character) if character in text else text.find("\n")
            advice = "choose another character set with --to-charset"
            if self._destination.charset in _LISP_MACHINE and character < " ":
                advice = (
                    "for a Lisp machine's own file give --from-charset nfile --from-lines lf, or "
                    "from an ITS archive --from-charset its"
                )
            raise TextError(
                f"At {self._position(text[:at])}, {character!r} (U+{ord(character):04X}) is not in "
                f"{self._destination.charset}; {advice}."
            ) from None
        self._line, self._column = self._position_after(text)
        return data

    def _as_cards(self, text: str, last: bool) -> str:
        lines = (self._card + text).split("\n")
        for number, line in enumerate(lines, self._line):
            if len(line) > CARD_COLUMNS:
                raise TextError(f"Line {number} is longer than a card's {CARD_COLUMNS} columns.")
            if "\x85" in line:
                raise TextError(f"Line {number} has a New Line (U+0085), which no card can hold.")
        self._card = "" if last and lines[-1] else lines.pop()
        return "".join(line.ljust(CARD_COLUMNS) for line in lines)

    def _write_records(self, text: str, last: bool) -> bytes:
        first, *others = [self._encode(line, False) for line in text.split("\n")]
        self._record += first
        if max(len(self._record), *map(len, others), 0) > LONGEST_RECORD:
            raise TextError(f"A line is longer than a record's {LONGEST_RECORD:,} bytes.")
        records = []
        if others:
            *records, self._record = self._record, *map(bytearray, others)
        if last and self._record:
            records.append(self._record)
        return b"".join((8 * len(record)).to_bytes(4) + record for record in records)

    def _position_after(self, text: str) -> tuple[int, int]:
        if ends := text.count("\n"):
            return self._line + ends, len(text) - text.rindex("\n")
        return self._line, self._column + len(text)

    def _position(self, text: str) -> str:
        return "line {}, column {}".format(*self._position_after(text))


async def is_text(content: Content, form: TextFormat, destination: TextFormat) -> bool:
    """Return whether a file decodes, with no NUL and at most one odd character in fifty."""
    reader, length, odd = TextConverter(form, destination), 0, 0
    unlike = _UNLIKE_LISP_TEXT if form.charset in _LISP_MACHINE else _UNLIKE_TEXT

    def fits(text: str) -> bool:
        nonlocal length, odd
        length, odd = length + len(text), odd + unlike.subn("", text)[1]
        return "\0" not in text

    try:
        async with aclosing(content):
            async for chunk in content:
                if not fits(reader.read(chunk, False)):
                    return False
        return fits(reader.read(b"", True)) and 50 * odd <= length
    except TextError:
        return False


def _charset(name: str) -> str:
    if (lower := name.strip().lower()) in (*_LISP_MACHINE, "ebcdic"):
        return lower
    try:
        "a".encode(name)
        known = codecs.lookup(name).name
    except (LookupError, ValueError):
        raise BadRequest(
            f"{name!r} is not a character set; try utf-8, ascii, latin-1, ebcdic, nfile or its."
        ) from None
    return "latin-1" if known == "iso8859-1" else known


def _codec(charset: str | None) -> str:
    return "cp037" if charset == "ebcdic" else charset or "utf-8"


def _is_ebcdic(charset: str | None) -> bool:
    return charset not in _LISP_MACHINE and " ".encode(_codec(charset)) == b"\x40"


def _nfile_table(form: TextFormat) -> str:
    if form.charset == "its":
        return _ITS
    return _NFILE if form.lines in ("return", "records") else _NFILE_IN_UNIX_FORM


def _decoder(form: TextFormat, every_code: bool) -> Callable[[bytes, bool], str]:
    """Return a decoder. With `every_code`, it accepts the Lisp machine's undefined codes."""
    if form.charset in _LISP_MACHINE:
        table = _nfile_table(form)
        table = table if every_code else re.sub("[\uf700-\uf7ff]", "\ufffe", table)
        return lambda data, _: codecs.charmap_decode(data, "strict", table)[0]
    return codecs.getincrementaldecoder(_codec(form.charset))().decode


def _encoder(form: TextFormat) -> Callable[[str, bool], bytes]:
    if form.charset in _LISP_MACHINE:
        table = {ord(c): code for code, c in enumerate(_nfile_table(form))}
        return lambda text, _: codecs.charmap_encode(text, "strict", table)[0]
    return codecs.getincrementalencoder(_codec(form.charset))().encode


def _without_mark(head: bytes, named: str | None) -> tuple[str | None, bytes]:
    """Return the character set, as any byte-order mark states it, and the head without the mark."""
    if (not named or named.startswith("utf-")) and (marked := marked_encoding(head)):
        return marked, head.removeprefix("\ufeff".encode(marked))
    if named in ("utf-16", "utf-32") and head:
        raise TextError(f"It has no byte-order mark; name its character set as {named}-le or -be.")
    if not named and 0 in head[:2]:
        raise TextError(
            "It starts with a NUL; name the character set with --from-charset, such as utf-16-le, "
            "or give --keep-binary if it is not text."
        )
    return named, head
