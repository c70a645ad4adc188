"""Encoding and decoding of the Token List Transport Layer (section 11). No I/O is done here.

A data token is `bytes`, a number `int`, a keyword `Keyword`, truth `True`, and a list `list`.
The encoder also takes `str` for a string, a tuple for a list, and `False` or `None` for the empty
list.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache
from types import NoneType
from typing import Any, TypeAlias

from protocols.lispm.characters import decode_string, encode_string

PAD = 200
LONG = 201
TOP_BEGIN = 202
TOP_END = 203
LIST_BEGIN = 204
LIST_END = 205
SHORT_INTEGER = 206
LONG_INTEGER = 207
KEYWORD = 208
TRUTH = 209

MAX_INTEGER = 2**63 - 1
_TOKEN_COST = 96  # The most memory that a token takes beyond its data, even if it has none.
_OCTETS_PER_STEP = 64  # Long strings cost extra steps, since they must be decoded later.
_OCTET = [bytes([code]) for code in range(256)]
_SHORT_CODES = frozenset([*range(PAD), KEYWORD, SHORT_INTEGER, LONG_INTEGER])
_LONGEST_RUN = 256  # The octets of short tokens that are decoded together. Any one of them fits.


class Keyword(str):
    """A keyword token, by its upper-case name."""

    __slots__ = ()


Token: TypeAlias = "bytes | int | Keyword | list[Token]"


class Listing(Enum):
    """The event that follows the last `Element` of a list."""

    END = "the end of a list whose elements were given one by one"


@dataclass(frozen=True, slots=True)
class Element:
    """One embedded list out of a top-level list of them, such as a directory."""

    tokens: list[Token]


@dataclass(frozen=True, slots=True)
class Malformed:
    """An invalid or oversized transmission. The reader skips the rest of it."""

    reason: str
    head: list[Token]
    """The first two tokens, if they arrived: a command's name and transaction identifier."""
    too_big: bool = False


Decoded: TypeAlias = "Token | memoryview | Element | Listing | Malformed"


def data_prefix(length: int) -> bytes:
    """Return the length prefix for a data token of this length."""
    return _OCTET[length] if length < PAD else _OCTET[LONG] + length.to_bytes(4, "little")


def _data(token: bytes) -> bytes:
    length = len(token)
    return (_OCTET[length] if length < PAD else data_prefix(length)) + token


@lru_cache(maxsize=256)
def _keyword(name: str) -> bytes:
    return _OCTET[KEYWORD] + _data(name.encode("ascii"))


@lru_cache(maxsize=256)
def _keyword_named(name: bytes) -> Keyword | None:
    """Return the keyword that a data token names, or None if the name is not in ASCII."""
    return Keyword(name.upper(), "ascii") if name.isascii() else None


@lru_cache(maxsize=256)
def _integer(value: int) -> bytes:
    if not 0 <= value <= MAX_INTEGER:
        raise ValueError(f"NFILE cannot send the number {value}")
    if value < 256:
        return b"%c%c" % (SHORT_INTEGER, value)
    length = (value.bit_length() + 7) >> 3
    return b"%c%c%b" % (LONG_INTEGER, length, value.to_bytes(length, "little"))


def _joined(values: Iterable[object]) -> bytes:
    return b"".join([_ENCODERS.get(type(value), encode)(value) for value in values])


def _embedded(values: Iterable[object]) -> bytes:
    return b"%c%b%c" % (LIST_BEGIN, _joined(values), LIST_END)


_NIL = bytes([LIST_BEGIN, LIST_END])
_ENCODERS: dict[type, Callable[[Any], bytes]] = {
    Keyword: _keyword,
    str: lambda text: _data(encode_string(text)),
    bytes: _data,
    bool: lambda truth: _OCTET[TRUTH] if truth else _NIL,
    int: _integer,
    list: _embedded,
    tuple: _embedded,
    NoneType: lambda _: _NIL,
}


def encode(value: object) -> bytes:
    """Encode one token, or one embedded list."""
    if encoder := _ENCODERS.get(type(value)):
        return encoder(value)
    for kind, encoder in _ENCODERS.items():
        if isinstance(value, kind):
            return encoder(value)
    raise TypeError(f"NFILE cannot send a {type(value).__name__}")


def encode_list(values: Iterable[object]) -> bytes:
    """Encode a top-level list."""
    return b"%c%b%c" % (TOP_BEGIN, _joined(values), TOP_END)


def encode_element(truename: str, pairs: Mapping[str, object]) -> bytes:
    """Encode one file of a listing: an embedded list of its truename and keyword/value pairs."""
    parts = [_keyword(name) + encode(value) for name, value in pairs.items()]
    return b"%c%b%b%c" % (LIST_BEGIN, encode(truename), b"".join(parts), LIST_END)


def show(value: object) -> str:
    """Format a token as RFC 1037 prints it, with embedded lists in square brackets."""
    if isinstance(value, Keyword):
        return value
    if isinstance(value, bytes | str):
        return f'"{decode_string(value) if isinstance(value, bytes) else value}"'
    if isinstance(value, list | tuple):
        return f"[{' '.join(map(show, value))}]"
    return "T" if value is True else "[]" if value is False or value is None else str(value)


class TokenReader:
    """An incremental decoder: takes a token list stream in any pieces, and returns transmissions.

    It holds at most `limit` octets of memory, in lists at most `nesting` deep. On a `data_stream`
    (section 11.3) it returns loose data as memoryviews as it arrives, and a list of lists one
    `Element` at a time.
    """

    def __init__(self, limit: int, nesting: int, *, data_stream: bool = False) -> None:
        self.limit = limit
        self.cost = 0
        """The memory that the last list took."""
        self._nesting = nesting
        self._data_stream = data_stream
        self._decoded: list[Decoded] = []
        self._in_keyword = False  # Whether the next data token is a keyword's name.
        self.restart()
        self._after_mark = False

    def restart(self) -> None:
        """Discard any partial transmission, after a mark. The next token is returned whole."""
        self._after_mark = True
        self._partial = b""  # The start of a number or of a length.
        self._remaining = 0  # Octets still to come of a data token.
        self._body: bytearray | None = None  # That token so far; None if streamed or skipped.
        self._begin([])

    @property
    def in_transmission(self) -> bool:
        return bool(self._open_lists or self._remaining or self._partial or self._in_keyword)

    @property
    def memory_held(self) -> int:
        """The memory that the unfinished transmission takes, or will once its token is whole."""
        return self._used if self.in_transmission and not self._skipping else 0

    def feed(self, data: memoryview, steps: int) -> tuple[list[Decoded], memoryview, int]:
        """Decode for about `steps` steps, or on a control connection up to one transmission.

        Return what was decoded, the rest of the data, and the steps that are left.
        """
        found = self._decoded = []
        if self._partial:
            data, self._partial = memoryview(self._partial + data), b""
        at, end = self._continue_data(data, 0) if self._remaining else 0, len(data)
        while at < end and steps > 0 and (self._data_stream or not found):
            steps -= 1
            code = data[at]
            if code in _SHORT_CODES and (run := self._short_tokens(data, at, steps + 1)):
                at, steps = run
            elif code < PAD:
                at = self._data(data, at + 1, code)
            elif code == KEYWORD and not self._in_keyword:
                self._in_keyword = True
                at += 1
            elif code in (LONG, SHORT_INTEGER, LONG_INTEGER):
                at = self._number(data, at)
            else:
                self._punctuation(code)
                at += 1
        return found, data[at:], steps - (1 if self._data_stream else 1 + at // _OCTETS_PER_STEP)

    def _begin(self, lists: list[list[Token]]) -> None:
        self._open_lists = lists
        self._used = 0
        self._in_keyword = False
        self._skipping = False
        self._by_element = False

    def _short_tokens(self, data: memoryview, at: int, steps: int) -> tuple[int, int] | None:
        """Add a run of short strings, keywords and numbers to a list, as most tokens are.

        Stop before a token that is not whole and valid, or is over the limit. Return where the
        run ends and the steps that are left, or None if it is empty.
        """
        if self._in_keyword or self._skipping or not self._open_lists:
            return None
        run, tokens = data[at : at + _LONGEST_RUN].tobytes(), self._open_lists[-1]
        done, end, used, limit = 0, len(run), self._used, self.limit
        token: Token | None
        while done + 1 < end and steps > 0:
            code, second = run[done], run[done + 1]
            if code < PAD:
                token, cost = run[done + 1 : (stop := done + 1 + code)], code
            elif code == KEYWORD and second < PAD:
                token, cost = _keyword_named(run[done + 2 : (stop := done + 2 + second)]), second
            elif code == SHORT_INTEGER:
                token, cost, stop = second, 0, done + 2
            elif code == LONG_INTEGER and second < 8:  # Eight octets may be past `MAX_INTEGER`.
                stop = done + 2 + second
                token, cost = int.from_bytes(run[done + 2 : stop], "little"), 0
            else:
                break
            if stop > end or token is None or used + cost + _TOKEN_COST > limit:
                break
            tokens.append(token)
            done, used, steps = stop, used + cost + _TOKEN_COST, steps - 1 - (code == KEYWORD)
        self._used = used
        return (at + done, steps) if done else None

    def _number(self, data: memoryview, at: int) -> int:
        code, start = data[at], at + 1
        if code != LONG_INTEGER:
            stop = start + (4 if code == LONG else 1)
        else:
            start += 1
            stop = start + (data[at + 1] if start <= len(data) else 0)
        if stop > len(data):
            self._partial = bytes(data[at:])
            return len(data)
        value = int.from_bytes(data[start:stop], "little")
        if code == LONG:
            return self._data(data, stop, value)
        if self._in_keyword or value > MAX_INTEGER:
            self._malformed(
                "a keyword has no name" if self._in_keyword else "a number is past 2^63 - 1"
            )
        elif self._admit_token(0):
            self._add(value)
        return stop

    def _data(self, data: memoryview, at: int, length: int) -> int:
        if self._data_stream and not (self._open_lists or self._in_keyword or self._after_mark):
            self._skipping = False
        elif self._admit_token(length):
            if at + length <= len(data):
                self._add_data(data[at : at + length].tobytes())
                return at + length
            self._body = bytearray()
        self._remaining = length
        return self._continue_data(data, at)

    def _continue_data(self, data: memoryview, at: int) -> int:
        piece = data[at : at + self._remaining]
        self._remaining -= len(piece)
        if self._body is not None:
            self._body += piece
            if not self._remaining:
                token, self._body = bytes(self._body), None
                self._add_data(token)
        elif piece and not self._skipping:
            self._decoded.append(piece)
        return at + len(piece)

    def _punctuation(self, code: int) -> None:
        if code == PAD:
            return
        if self._in_keyword:
            self._malformed("a keyword has no name")
        if code == TOP_BEGIN:
            if self._open_lists and not self._skipping and not self._data_stream:
                self._malformed("a top-level list began inside another")
            self._begin([[]])
        elif code == TOP_END and self._open_lists:
            self._end()
        elif code == TRUTH:
            if self._admit_token(0):
                self._add(True)
        elif code == LIST_BEGIN and self._open_lists:
            if len(self._open_lists) >= self._nesting:
                self._malformed(f"lists are nested more than {self._nesting} deep", too_big=True)
            if self._admit_token(0):
                self._open_lists.append([])
        elif code == LIST_END and len(self._open_lists) > 1:
            self._end_embedded()
        else:
            self._malformed(f"the octet {code} is out of place")

    def _end(self) -> None:
        if len(self._open_lists) > 1:
            self._malformed("an embedded list was not ended")
        if not self._skipping:
            self.cost = self._used
            self._decoded.append(Listing.END if self._by_element else self._open_lists[0])
        self._begin([])
        self._after_mark = False

    def _end_embedded(self) -> None:
        tokens = self._open_lists.pop()
        if self._data_stream and len(self._open_lists) == 1 and not self._open_lists[0]:
            self._by_element, self._used = True, 0
            self._decoded.append(Element(tokens))
        else:
            self._open_lists[-1].append(tokens)

    def _admit_token(self, length: int) -> bool:
        """Count a new token against the memory limit. Return False if it is to be skipped."""
        if not self._open_lists:
            self._used, self._skipping = 0, False
        self._used += length + _TOKEN_COST
        if self._used > self.limit:
            self._malformed(
                f"a token or list is larger than the {self.limit} octets allowed", too_big=True
            )
        if self._skipping:
            self._in_keyword = False
        return not self._skipping

    def _add_data(self, token: bytes) -> None:
        if not self._in_keyword:
            self._add(token)
        elif token.isascii():
            self._in_keyword = False
            self._add(Keyword(token.upper(), "ascii"))
        else:
            self._malformed("a keyword is not in ASCII")

    def _add(self, token: Token) -> None:
        if self._open_lists:
            self._open_lists[-1].append(token)
        else:
            self._after_mark = False
            self._decoded.append(token)

    def _malformed(self, reason: str, *, too_big: bool = False) -> None:
        if not self._skipping:
            self.cost = 0
            head = self._open_lists[0][:2] if self._open_lists else []
            self._decoded.append(Malformed(reason, head, too_big))
        self._open_lists = [[]] if self._open_lists else []
        self._skipping, self._in_keyword, self._after_mark = True, False, False
