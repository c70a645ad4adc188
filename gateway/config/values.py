"""Parsers for values typed in the YAML, in a command's options or in the web console."""

import base64
from collections.abc import Collection
from difflib import get_close_matches
from functools import reduce
from operator import or_

from backends import Privilege
from backends.accounts.users import check_account_name
from backends.errors import BadName
from backends.names import check_name

PRIVILEGES = {str(privilege.name).lower(): privilege for privilege in Privilege}


def suggestion(wrong: str, known: Collection[str]) -> str:
    """Return advice for an unknown word: the closest known word, or else a list of them all."""
    by_folded = {word.lower(): word for word in known}
    if close := get_close_matches(wrong.lower().replace("-", "_"), by_folded, 1):
        return f"did you mean `{by_folded[close[0]]}`?"
    return f"choose from {', '.join(sorted(known))}" if known else "remove it"


def parse_privileges(value: object) -> Privilege:
    words = as_list(value)
    if not isinstance(words, list | tuple):
        raise ValueError("this must be a list, such as [admin]")
    names = [str(word).strip().lower() for word in words]
    for name in names:
        if name not in PRIVILEGES:
            raise ValueError(f"{name!r} is not a privilege; {suggestion(name, PRIVILEGES)}")
    return reduce(or_, (PRIVILEGES[name] for name in names), Privilege.NONE)


def parse_public_key(line: str) -> str:
    """Check and return a line of an OpenSSH `.pub` file. The encoded key must repeat its type."""
    kind, encoded, *_ = *line.split(), "", ""
    try:
        blob = base64.b64decode(encoded, validate=True)
    except ValueError:
        blob = b""
    if not blob.startswith(len(kind).to_bytes(4) + kind.encode(errors="replace")):
        raise ValueError("this is not a public key; give the line in a file such as id_ed25519.pub")
    return " ".join(line.split())


def parse_account_name(name: str) -> str:
    try:
        check_account_name(_component(name))
    except BadName:
        raise ValueError(f"{name!r} cannot be a name; use up to 64 printing characters") from None
    return name


def _component(name: str) -> str:
    try:
        check_name(name)
    except BadName:
        raise ValueError(f"{name!r} cannot be a name in the store; choose another") from None
    return name


def parse_home(path: str) -> str:
    if not path.startswith("/"):
        raise ValueError(f"{path!r} is not a path in the store; write one such as /staff/alice")
    return "/" + "/".join(map(_component, filter(None, path.split("/"))))


def as_list(value: object) -> object:
    """Turn a string into a list of one, and None into an empty list. Leave other values alone."""
    return [] if value is None else [value] if isinstance(value, str) else value
