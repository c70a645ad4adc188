"""What the gateway itself raises."""

from collections.abc import Iterable
from typing import NamedTuple


class GatewayError(Exception):
    """Something could not be done. The text is a sentence with the cause and the cure."""


class Fault(NamedTuple):
    """One thing wrong in a file that a person wrote. Line 0 means the file as a whole."""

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
