"""Checking and conversion of command arguments (sections 7.1 and 7.2). No I/O is done here.

An argument type is a function that takes a token and returns its value, or raises `Refusal`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, TypeVar

from protocols.lispm.characters import decode_string
from protocols.lispm.errors import Refusal
from protocols.nfile.codec.tokens import Keyword, Token

T = TypeVar("T")
Type = Callable[[Token], T]

_LONGEST_STRING = 16 * 1024
_LONGEST_HANDLE = 255


def string(token: Token) -> str:
    if not isinstance(token, bytes) or len(token) > _LONGEST_STRING:
        raise Refusal("BUG", f"must be a string of at most {_LONGEST_STRING} characters")
    return decode_string(token)


def handle(token: Token) -> bytes:
    if not isinstance(token, bytes) or len(token) > _LONGEST_HANDLE:
        raise Refusal("BUG", f"must be a string of at most {_LONGEST_HANDLE} characters")
    return token


def integer(token: Token) -> int:
    if type(token) is not int:
        raise Refusal("BUG", "must be an integer")
    return token


def boolean(token: Token) -> bool:
    if token is not True and token != []:
        raise Refusal("BUG", "must be truth or the empty list")
    return token is True


def boolean_or_default(token: Token) -> bool | None:
    return None if token == "DEFAULT" else boolean(token)


def byte_size(token: Token) -> int:
    if type(token) is not int or not 1 <= token <= 16:
        raise Refusal("IBS", "must be from 1 to 16")
    return token


def keyword(token: Token) -> Keyword:
    if not isinstance(token, Keyword):
        raise Refusal("BUG", "must be a keyword")
    return token


def anything(token: Token) -> Token:
    return token


def pairs(token: Token) -> dict[Keyword, Token]:
    if not isinstance(token, list) or len(token) % 2:
        raise Refusal("BUG", "must be keywords and their values")
    return dict(zip(map(keyword, token[::2]), token[1::2], strict=True))


def property_pairs(token: Token) -> dict[str, object]:
    """Return properties as Python values. A bad value is wrapped in a list, to fail later."""

    def plain(value: Token) -> object:
        if isinstance(value, bytes) and len(value) <= _LONGEST_STRING:
            return decode_string(value)
        return value if isinstance(value, int) else value != [] and [value]

    return {str(name): plain(value) for name, value in pairs(token).items()}


def one_of(*names: str) -> Type[str]:
    def choice(token: Token) -> str:
        if (name := keyword(token)) not in names:
            raise Refusal("UUO", f"must be one of {', '.join(names)}")
        return name

    return choice


def optional(kind: Type[T]) -> Type[T | None]:
    return lambda token: None if token == [] else kind(token)


def list_of(kind: Type[T]) -> Type[list[T]]:
    def elements(token: Token) -> list[T]:
        if not isinstance(token, list):
            raise Refusal("BUG", "must be a list")
        return [kind(each) for each in token]

    return elements


@dataclass(frozen=True)
class Signature:
    """The types of a command's arguments after its tid. An omitted one reads as the empty list."""

    positional: Sequence[Type[Any]]
    options: Mapping[str, Type[Any]] = field(default_factory=dict)

    def read(self, tokens: list[Token]) -> tuple[list[Any], dict[str, Any]]:
        """Return the positional values, and the options keyed by their Python names."""
        count = len(self.positional)
        if count < len(tokens) and not self.options:
            raise Refusal("BUG", f"The command takes only {count} arguments")
        if self.options and (len(tokens) - count) % 2 and tokens[count - 1 : count]:
            # The last argument may have been left off though options follow it.
            count -= isinstance(tokens[count - 1], Keyword) and tokens[count - 1] in self.options
        given, rest = tokens[:count], tokens[count:]
        values: list[Any] = []
        options: dict[str, Any] = {}
        name = ""
        try:
            for kind, token in zip_longest(self.positional, given):
                values.append(kind([] if token is None else token))
            name = "What follows the arguments"
            for name, token in pairs(rest).items() if rest else ():
                if name not in self.options:
                    raise Refusal("UUO", "is not an option of this command")
                options[name.lower().replace("-", "_")] = self.options[name](token)
        except Refusal as error:
            subject = name[:80] or f"Argument {len(values) + 1}"
            raise Refusal(error.code, f"{subject} {error}") from None
        return values, options
