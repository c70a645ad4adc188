"""The gateway's own exceptions, and hiding passwords in error messages."""

import re
from collections.abc import Iterable
from typing import NamedTuple


class GatewayError(Exception):
    """An operation failed. The message is a sentence that gives the cause and the remedy."""


class Fault(NamedTuple):
    """One error in a file that a person wrote. Line 0 means the file as a whole."""

    file: str
    line: int
    text: str

    def __str__(self) -> str:
        return f"{self.file}:{self.line}: {self.text}" if self.line else f"{self.file}: {self.text}"


class ConfigError(GatewayError):
    """A configuration cannot be used. `faults` holds everything that is wrong with it."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = sorted(dict.fromkeys(faults), key=lambda fault: (fault.file, fault.line))
        super().__init__("\n".join(map(str, self.faults)))


def without_passwords(text: str, typed: Iterable[str] = ()) -> str:
    """Return `text` with the password of any URL replaced by stars.

    `typed` is the command's arguments, whose passwords are hidden even in a malformed URL.
    """
    for argument in typed:
        if secret := re.search(r":(?!/)(.+)@", argument, re.DOTALL):
            for spelling in (secret[1], repr(secret[1])[1:-1]):
                text = text.replace(f":{spelling}@", ":***@")
    return re.sub(r"(://[^:/\s]*):[^/\n]+@", r"\1:***@", text) if "@" in text else text
