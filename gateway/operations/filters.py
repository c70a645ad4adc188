"""The `--include` and `--exclude` patterns, which mean the same as in rsync."""

import re
from collections.abc import Iterable

from gateway.locations.errors import BadRequest
from gateway.locations.model import Path

_PART = re.compile(r"\*\*+|[*?]|\\.|\[[!^]?\]?(?:\[:\w+:\]|\\.|[^]])*\]|.", re.DOTALL)
_IN_CLASS = re.compile(r"\[:(\w+):\]|\\?(.)(?:-\\?(.))?", re.DOTALL)
_CLASSES = {
    "alnum": "0-9A-Za-z",
    "alpha": "A-Za-z",
    "blank": r" \t",
    "cntrl": r"\0-\x1f\x7f",
    "digit": "0-9",
    "graph": "!-~",
    "lower": "a-z",
    "print": " -~",
    "punct": r"!-/:-@\[-`{-~",
    "space": r" \t-\r",
    "upper": "A-Z",
    "xdigit": "0-9A-Fa-f",
}


class Filters:
    """An ordered list of rules. The first that matches decides; the default is to include."""

    def __init__(self, rules: Iterable[tuple[bool, str]]) -> None:
        """Each rule is a pair: True to include or False to exclude, and a pattern."""
        self._rules = [(includes, _compile(pattern)) for includes, pattern in rules]

    def admit(self, path: Path, directory: bool) -> bool:
        """Return whether to include `path`, which is relative to the top of the copy."""
        text = "/" + "/".join(path) + ("\0" if directory else "")
        return next((includes for includes, rule in self._rules if rule.search(text)), True)


def _compile(pattern: str) -> re.Pattern[str]:
    """Compile a pattern to match a path with `/` before each name, and NUL after a directory."""
    body, end = pattern, r"\0?"
    if body.endswith("/***"):
        body, end = body[:-4], r"(?:\0|/.*)"
    elif body.endswith("/"):
        body, end = body[:-1], r"\0"
    if not body.strip("/") and not pattern.endswith("*"):
        raise BadRequest(f"The pattern {pattern!r} can match nothing.")
    start = "^" if body.startswith("/") or not body else "" if body.startswith("**") else "/"
    try:
        wild = any(character in pattern for character in "*?[")
        middle = "".join(map(_expression, _PART.findall(body))) if wild else re.escape(body)
        return re.compile(rf"{start}{middle}{end}\Z", re.DOTALL)
    except (re.error, KeyError):
        raise BadRequest(
            f"In the pattern {pattern!r}, a [ starts no set such as [a-z]; write \\[ for itself."
        ) from None


def _expression(part: str) -> str:
    if part.startswith("**"):
        return r"[^\0]*"
    if part in ("*", "?"):
        return r"[^/\0]" + part.strip("?")
    if not part.startswith("["):
        return re.escape(part[-1])
    negated = part[1:2] in ("!", "^")
    members = "".join(
        _CLASSES[named] if named else re.escape(first) + (last and f"-{re.escape(last)}")
        for named, first, last in _IN_CLASS.findall(part[1 + negated : -1])
    )
    if not members:
        raise re.error("empty set")
    return rf"(?![/\0])[{'^' * negated}{members}]"
