"""Parsing and formatting of `$GroupIDs`, `$UserIDs` and `$UserData`.

*The New Filestores* describes them in sections 5.3 to 5.5. The format has no quoting, so an account
that it cannot express is written as a "Left out" comment.
"""

import re
from collections.abc import Iterable, Iterator

from backends import Account, Group

_USER_DATA = re.compile(r'([^\s"]+)\s+([^\s"“]+)(?:\s+["“](.*)["”]|\s+([^"“]*))?')
_NUMBER = re.compile(r"[-+]?[0-9]{1,10}")
_WORD = re.compile(r'[^\s"“!][^\s"“]*')


def parse_ids(line: str) -> tuple[str, list[int]]:
    """Return the name and the numbers on a line of `$GroupIDs` or `$UserIDs`."""
    name, *words = re.split(r"\s!", line)[0].split()
    numbers = []
    for word in words:
        word = word.replace("\N{MINUS SIGN}", "-")
        if not _NUMBER.fullmatch(word) or abs(int(word)) >= 2**31:
            raise ValueError(f"{word!r} is not a whole number of up to 32 bits")
        numbers.append(int(word))
    return name, numbers


def parse_next_id(line: str) -> int:
    """Return the absolute value of the next ID, from a final comment. Return 0 for other lines."""
    if match := re.fullmatch(r"!\s*[-+\N{MINUS SIGN}]?([0-9]{1,40})", line):
        if int(match[1]) >= 2**31:
            raise ValueError("the next ID is not a whole number of up to 32 bits")
        return int(match[1])
    return 0


def parse_user_data(line: str) -> tuple[str, str, str]:
    """Return the user name, the home's path in the store, and the full name from a line."""
    if not (match := _USER_DATA.fullmatch(line)):
        raise ValueError('a line is a name, a home such as Staff:AJS, and a "full name"')
    return match[1], "/" + match[2].replace(":", "/"), match[3] or match[4] or ""


def group_ids(groups: Iterable[Group], next_id: int) -> Iterator[str]:
    yield "! Group         ID"
    for group in groups:
        yield _row(f"{group.name:15} {group.id}", group.name)
    yield f"! {next_id}"


def user_ids(users: Iterable[Account], next_id: int) -> Iterator[str]:
    """Yield the lines of `$UserIDs`, omitting deleted users' tokens, which could not be loaded."""
    users = list(users)
    known = {user.id for user in users}
    yield "! Username      ID      P   S   Groups"
    for user in users:
        supervisor = user.supervisor if user.supervisor < 0 or user.supervisor in known else 0
        groups = " ".join(str(token) for token in user.groups if token < 0 or token in known)
        line = f"{user.name:15} {user.id:<5} {int(user.privileges):2} {supervisor:3}   {groups}"
        yield _row(line.rstrip(), user.name)
    yield f"! {next_id}"


def user_data(users: Iterable[Account]) -> Iterator[str]:
    yield "! Note that this file must be sorted by Username"
    yield """! Username Home directory      User's "real" name"""
    for user in users:
        home = user.home[1:].replace("/", ":") or ":"
        line = f'{user.name:11} {home:18} "{user.full_name}"'
        yield _row(line, user.name, "" if ":" in user.home else home)


def _row(line: str, *words: str) -> str:
    line = "".join(c if c.isprintable() else " " for c in line)
    return line if all(map(_WORD.fullmatch, words)) else f"! Left out: {line}"
