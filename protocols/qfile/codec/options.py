"""Parsing of the option words that follow a QFILE command's name."""

from collections.abc import Collection, Sequence

from protocols.lispm.errors import Refusal
from protocols.lispm.open_request import IN_PLACE, REPLACING, OpenRequest

_DIRECTIONS = {"READ": "INPUT", "WRITE": "OUTPUT"} | {
    name: name for name in ("PROBE", "PROBE-LINK", "PROBE-DIRECTORY")
}
_KINDS = {"CHARACTER": False, "BINARY": True, "DEFAULT": None}
_IGNORED = "TEMPORARY", "SUPER", "SUPER-IMAGE", ""
_ACTIONS = {"IF-EXISTS": (*REPLACING, *IN_PLACE), "IF-DOES-NOT-EXIST": ("ERROR", "CREATE")}


def number(word: str, what: str) -> int:
    if not (word.isascii() and word.isdigit()):
        raise Refusal("IRF", f"{what} must be a decimal number")
    return int(word)


def byte_size(word: str) -> int:
    if not (word.isascii() and word.isdigit() and 1 <= int(word) <= 16):
        raise Refusal("IBS", "A byte size is from 1 to 16")
    return int(word)


def flags(words: Sequence[str], known: Collection[str]) -> set[str]:
    for word in words:
        if word and word not in known:
            raise Refusal("UOO", f"There is no option {word}")
    return set(words)


def open_request(words: Sequence[str], implied: str) -> OpenRequest:
    """Parse OPEN's options, ignoring those that do not apply.

    `implied` is the direction that the command's handle implies, or PROBE if it has none.
    """
    request, rest = OpenRequest(implied, binary=False), iter(words)
    for word in rest:
        if word in _DIRECTIONS:
            request.direction = _DIRECTIONS[word]
        elif word in _KINDS:
            request.binary = _KINDS[word]
        elif word == "BYTE-SIZE":
            request.byte_size = byte_size(next(rest, ""))
        elif word == "ESTIMATED-LENGTH":
            request.estimated_length = number(next(rest, ""), word)
        elif word in _ACTIONS:
            if (action := next(rest, "")) not in _ACTIONS[word]:
                raise Refusal("UOO", f"{word} must be one of {', '.join(_ACTIONS[word])}")
            setattr(request, word.lower().replace("-", "_"), action)
        elif word in ("DELETED", "PRESERVE-DATES", "RAW"):
            setattr(request, word.lower().replace("-", "_"), True)
        elif word == "INHIBIT-LINKS":
            request.follow = False
        elif word == "SUBMIT":
            raise Refusal("UUO", "This server runs no jobs, so it cannot SUBMIT")
        elif word not in _IGNORED:
            raise Refusal("UOO", f"There is no option {word}")
    return _check_and_normalize(request, implied)


def _check_and_normalize(request: OpenRequest, implied: str) -> OpenRequest:
    if request.direction.partition("-")[0] != implied:
        raise Refusal("ICO", "READ needs an input handle, WRITE an output handle, and a probe none")
    if request.direction == "PROBE" and not request.follow:
        request.direction = "PROBE-LINK"
    if request.writing and request.binary is None:
        request.binary = False
    return request
