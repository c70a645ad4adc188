"""Parsing of NFILE responses into the client's `FileInfo` and `NfileError`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from protocols.errors import ProtocolViolation, ServerRefused
from protocols.lispm.characters import decode_string
from protocols.nfile.codec.tokens import Keyword, Token, show


class NfileError(ServerRefused):
    """A command response error or an asynchronous error (sections 10.2 and 10.3)."""

    def __init__(self, code: str, message: str, variables: Mapping[str, Any] | None = None) -> None:
        super().__init__(f"{message} ({code})")
        self.code = code
        self.message = message
        self.variables = variables or {}

    @property
    def restartable(self) -> bool:
        return bool(self.variables.get("RESTARTABLE"))


@dataclass(frozen=True, slots=True)
class FileInfo:
    """A file's truename and properties. Dates are in Universal Time, and falsity is `False`."""

    truename: str
    properties: Mapping[str, Any]
    binary: bool | None = None
    """For an opening, whether it is binary."""
    settable: Sequence[str] = ()
    """In a response to PROPERTIES, the names of the properties that can be changed."""


def value_of(token: Token) -> Any:
    if isinstance(token, bytes):
        return decode_string(token)
    if isinstance(token, list):
        return [value_of(each) for each in token] or False
    return token


def text_at(tokens: Sequence[Token], index: int) -> str:
    token = tokens[index] if index < len(tokens) else None
    if not isinstance(token, bytes | Keyword):
        raise ProtocolViolation(f"The server sent {show(token)[:80]} where a string belongs.")
    return decode_string(token) if isinstance(token, bytes) else str(token)


def pairs_of(tokens: Sequence[Token], index_table: Sequence[str] = ()) -> dict[str, Any]:
    """Parse keyword/value pairs, which may be loose tokens or one embedded list."""
    if len(tokens) == 1 and isinstance(tokens[0], list):
        tokens = tokens[0]
    if len(tokens) % 2:
        raise ProtocolViolation("The server sent a keyword without a value.")
    pairs = {}
    for key, value in zip(tokens[::2], tokens[1::2], strict=True):
        if not isinstance(key, Keyword) and not (type(key) is int and key < len(index_table)):
            raise ProtocolViolation(f"The server sent {show(key)[:80]} where a keyword belongs.")
        pairs[str(index_table[key] if isinstance(key, int) else key)] = value_of(value)
    return pairs


def error_of(tokens: Sequence[Token]) -> NfileError:
    """Return the error that a whole ERROR or ASYNC-ERROR list reports."""
    return NfileError(text_at(tokens, 2), text_at(tokens, 4), pairs_of(tokens[3:4]))


def opening_of(values: Sequence[Token], index_table: Sequence[str]) -> FileInfo:
    """Parse the return values of OPEN, CLOSE or FINISH."""
    binary = len(values) > 1 and values[1] is True
    return FileInfo(text_at(values, 0), pairs_of(values[2:], index_table), binary)
