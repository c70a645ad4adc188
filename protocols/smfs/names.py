"""Filenames, passwords and accounting names, which share the character set of figure 1."""

from dataclasses import dataclass
from string import ascii_letters, digits

from protocols.aliases import NameRules
from protocols.smfs.codes import Code

_CHARACTERS = ascii_letters + digits + " "
_EBCDIC = "cp037"
_LEGAL = _CHARACTERS.encode("ascii") + _CHARACTERS.encode(_EBCDIC)
_TO_UPPER_ASCII = bytes.maketrans(_LEGAL, 2 * _CHARACTERS.upper().encode("ascii"))

FILES = NameRules(world="smfs", length=36, characters="A-Z0-9 ", first="A-Z0-9 ", separator=" ")
"""How SMFS shows the store's names."""


def decode(octets: bytes) -> str:
    """Decode ASCII or EBCDIC to upper case. Their legal codes do not overlap, so may be mixed."""
    return octets.translate(_TO_UPPER_ASCII).decode("latin-1")


@dataclass(frozen=True, slots=True)
class StringRules:
    """The rules for one kind of counted string, with the completion code for each violation."""

    noun: str
    longest: int
    empty: Code
    too_long: Code
    invalid: Code

    def fault(self, octets: bytes) -> Code | None:
        if not octets:
            return self.empty
        if len(octets) > self.longest:
            return self.too_long
        return self.invalid if octets.translate(None, _LEGAL) else None

    def encode(self, text: str, *, ebcdic: bool = False) -> bytes:
        if not 0 < len(text) <= self.longest or text.strip(_CHARACTERS):
            raise ValueError(
                f"An SMFS {self.noun} is 1 to {self.longest} letters, digits and blanks."
            )
        return text.encode(_EBCDIC if ebcdic else "ascii")


FILENAME = StringRules(
    "filename",
    FILES.length,
    Code.ZERO_LENGTH_FILENAME,
    Code.FILENAME_TOO_LONG,
    Code.INVALID_FILENAME,
)
PASSWORD = StringRules(
    "password",
    FILES.length,
    Code.ZERO_LENGTH_PASSWORD,
    Code.PASSWORD_TOO_LONG,
    Code.INVALID_PASSWORD,
)
USER_NAME = StringRules(
    "user name", 8, Code.ZERO_LENGTH_USER_NAME, Code.USER_NAME_TOO_LONG, Code.INVALID_USER_NAME
)
ACCOUNT_NUMBER = StringRules(
    "account number",
    4,
    Code.ZERO_LENGTH_ACCOUNT_NUMBER,
    Code.ACCOUNT_NUMBER_TOO_LONG,
    Code.INVALID_ACCOUNT_NUMBER,
)
