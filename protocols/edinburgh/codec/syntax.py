"""Parsing and formatting of command lines, numbers and failure responses."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from protocols.edinburgh.codec.commands import (
    COMMANDS_1977,
    COMMANDS_1983,
    COMMANDS_1988,
    CONSOLE_WORDS_1977,
    SECRETS,
    SYNONYMS_1977,
    Command,
    Level,
)
from protocols.edinburgh.codec.names import FILES_1988
from protocols.edinburgh.errors import Code, FilestoreError, Refusal
from protocols.errors import ProtocolViolation

_ZERO = ord("0")
_TOP_DIGIT = ord("~") - _ZERO
_LONGEST_CULPRIT = 40
_LONGEST_REDIRECT = 240
_MASK = "***"

_MESSAGES_1983 = {
    Code.INVALID_XNO: "Invalid transaction number",
    Code.INVALID_PARAMETERS: "Invalid parameter {}",
    Code.INVALID_USER: "Invalid user number",
    Code.REDIRECT: "Redirect {}",
    Code.FILE_IN_USE: "File {} in use",
    Code.FILE_DOES_NOT_EXIST: "File {} not found",
    Code.UNKNOWN_OWNER: "Owner {} not found",
    Code.QUOTA_EXCEEDED: "No quota for {}",
    Code.NO_SLOT_FOR_FILE: "No slot for {}",
    Code.NO_SLOT_FOR_EXTENT: "Too many extents",
    Code.FILE_ALREADY_EXISTS: "File {} already exists",
    Code.DISC_TRANSFER_ERROR: "Disk transfer error",
}


def printable_ascii(text: str) -> str:
    """Replace all but printing ASCII with `?`, so text cannot end a line or control a terminal."""
    return re.sub("[^ -~]", "?", text)


def format_redirect(target: str, rest: Sequence[str]) -> str:
    """Return a redirector's text, followed by the rest of the path in relative form."""
    path = "".join(f":{FILES_1988.spell(name, False) or name}" for name in rest)
    return target[:_LONGEST_REDIRECT] + (path and f" {path}")


@dataclass(frozen=True, slots=True)
class Request:
    """A parsed command line. `request[name]` is "" if that parameter is omitted or unknown."""

    syntax: "Syntax"
    command: Command
    reference: int
    values: Mapping[str, str]
    surplus: str = ""
    """The first parameter beyond those that the command takes."""

    def __getitem__(self, parameter: str) -> str:
        return self.values.get(parameter, "")

    def number(self, parameter: str, default: int | None = None) -> int:
        """Return a numeric parameter. Raise `Refusal` if it is bad, or missing with no default."""
        text = self.values.get(parameter)
        if not text and default is not None:
            return default
        return self.syntax.parse_number(text or "")

    def __str__(self) -> str:
        """Return the request in its paper's terms, with passwords masked."""
        words = [self.command.name]
        if self.command.level is not Level.NONE:
            words.append(f"{self.command.level.value}={self.reference}")
        words += (f"{k}={_MASK if k in SECRETS else v}" for k, v in self.values.items() if v)
        return " ".join(words)

    __repr__ = __str__


class Syntax(ABC):
    """One dialect's format for requests and responses. Parsing a bad request raises `Refusal`."""

    highest_reference: int
    """The greatest user or transaction number that we issue."""

    def __init__(self, commands: Mapping[str, Command]) -> None:
        self.commands = commands

    @abstractmethod
    def parse_number(self, text: str) -> int: ...

    @abstractmethod
    def number(self, value: int) -> str: ...

    @abstractmethod
    def reference(self, value: int) -> str:
        """Format a user or transaction number."""

    @abstractmethod
    def parse_request(self, line: bytes) -> Request:
        """Decode a command line, given without its line feed."""

    @abstractmethod
    def failure(self, code: Code, culprit: str = "") -> bytes: ...

    @abstractmethod
    def parse_failure(self, line: bytes) -> FilestoreError: ...

    @abstractmethod
    def text(self, text: str) -> bytes:
        """Encode a successful response that carries text."""

    @abstractmethod
    def _line(self, command: Command, reference: int, fields: list[str]) -> str: ...

    def request(self, operation: str, reference: int, *values: str | int | None) -> bytes:
        """Encode a command line. Raise `ValueError` if a value cannot be sent."""
        command = self.commands[operation]
        fields = [self.number(v) if isinstance(v, int) else v or "" for v in values]
        for name, field in zip(command.parameters, fields, strict=False):
            if field != printable_ascii(field) or ("," in field and operation != "control"):
                raise ValueError(f"The {name} holds a character that cannot be sent.")
        while fields and not fields[-1]:
            fields.pop()
        return f"{self._line(command, reference, fields)}\n".encode()

    def packet(self, data: bytes) -> bytes:
        return b"%b\n%b" % (self.number(len(data)).encode(), data)

    def _request(self, command: Command, reference: int, fields: list[str]) -> Request:
        if command.operation == "logon" and len(fields) == 1 and " " in fields[0]:
            name, _, rest = fields[0].partition(" ")  # A blank for the comma: hide the password.
            fields = [name, "", rest or _MASK]
        surplus = next(filter(None, fields[len(command.parameters) :]), "")
        values = dict(zip(command.parameters, fields, strict=False))
        return Request(
            self, command, reference, values, _MASK if surplus and command.has_secret else surplus
        )


class WordSyntax(Syntax):
    """The 1977 syntax: a command word or letter, commas, and hexadecimal of up to 16 bits."""

    highest_reference = 0xFF

    def __init__(self, commands: Mapping[str, Command]) -> None:
        super().__init__(commands)
        self._words = {w: c for c in commands.values() if c.letter for w in (c.name, c.letter)}
        self._words |= {word: commands[operation] for word, operation in SYNONYMS_1977.items()}

    def parse_number(self, text: str) -> int:
        if not re.fullmatch("0*[0-9A-F]{1,4}", text):
            raise Refusal(Code.INVALID_PARAMETERS, text)
        return int(text, 16)

    def number(self, value: int) -> str:
        if not 0 <= value <= 0xFFFF:
            raise ValueError(f"{value} does not fit in 16 bits.")
        return f"{value:X}"

    def reference(self, value: int) -> str:
        return self.number(value)

    def parse_request(self, line: bytes) -> Request:
        text = line.removesuffix(b"\r").lstrip(b" ").upper().decode("latin-1")
        word, *fields = text.split(",")
        if word.partition(" ")[0] in CONSOLE_WORDS_1977:
            return self._request(self.commands["control"], 0, [text])
        if not (command := self._words.get(word)):
            raise Refusal(Code.UNKNOWN_COMMAND)
        if command.level is Level.NONE:
            return self._request(command, 0, fields)
        return self._request(command, self.parse_number("".join(fields[:1])), fields[1:])

    def failure(self, code: Code, culprit: str = "") -> bytes:
        return f"-{code:02X}:{code.name.replace('_', ' ')}\n".encode()

    def parse_failure(self, line: bytes) -> FilestoreError:
        if not (
            match := re.fullmatch(
                "-([0-9A-F]{2})(?::(.*))?", printable_ascii(line.decode("latin-1"))
            )
        ):
            raise ProtocolViolation(f"{line!r} is not a failure response.")
        return FilestoreError(int(match[1], 16), match[2] or match[0])

    def text(self, text: str) -> bytes:
        return f"{printable_ascii('; '.join(text.splitlines()))}\n".encode()

    def _line(self, command: Command, reference: int, fields: list[str]) -> str:
        numbers = [] if command.level is Level.NONE else [self.reference(reference)]
        return ",".join([*command.letter, *numbers, *fields])


class LetterSyntax(Syntax):
    """The 1983 and 1988 syntax: a letter, a one-character uno or xno, and high-density hex."""

    highest_reference = _TOP_DIGIT

    def __init__(self, commands: Mapping[str, Command]) -> None:
        super().__init__(commands)
        self._letters = {command.letter.encode(): command for command in commands.values()}

    def parse_number(self, text: str) -> int:
        value = 0
        for character in text or " ":
            value = value * 16 + ord(character) - _ZERO
            if not "0" <= character <= "~" or value >> 48:
                raise Refusal(Code.INVALID_PARAMETERS, text)
        return value

    def number(self, value: int) -> str:
        if value < 0:
            raise ValueError(f"{value} is negative.")
        high, low = divmod(value, 16)
        digits = [int(d, 16) for d in f"{high:x}"] if high > _TOP_DIGIT else [high] if high else []
        return "".join(chr(_ZERO + digit) for digit in [*digits, low])

    def reference(self, value: int) -> str:
        if not 0 <= value <= _TOP_DIGIT:
            raise ValueError(f"{value} does not fit in one digit.")
        return chr(_ZERO + value)

    def parse_request(self, line: bytes) -> Request:
        if not (command := self._letters.get(line[:1].upper())):
            raise Refusal(Code.UNKNOWN_COMMAND)
        text = line.removesuffix(b"\r").decode("latin-1")
        # A bad reference is refused later, once any data that follows the line has been read.
        reference = ord(text[1]) - _ZERO if "0" <= text[1:2] <= "~" else -1
        fields = [text[2:]] if command.operation == "control" else text[2:].split(",")
        return self._request(command, reference, fields)

    def failure(self, code: Code, culprit: str = "") -> bytes:
        message = _MESSAGES_1983.get(code) or code.name.replace("_", " ").capitalize()
        culprit = printable_ascii(culprit if code is Code.REDIRECT else culprit[:_LONGEST_CULPRIT])
        message = message.format(culprit) if culprit else message.replace(" {}", "")
        return f"-{self.reference(code)} {message}\n".encode()

    def parse_failure(self, line: bytes) -> FilestoreError:
        if not (match := re.fullmatch("-([0-~]) ?(.*)", printable_ascii(line.decode("latin-1")))):
            raise ProtocolViolation(f"{line!r} is not a failure response.")
        return FilestoreError(ord(match[1]) - _ZERO, match[2] or match[0])

    def text(self, text: str) -> bytes:
        return self.packet("\n".join(map(printable_ascii, text.splitlines())).encode())

    def _line(self, command: Command, reference: int, fields: list[str]) -> str:
        return command.letter + self.reference(reference) + ",".join(fields)


SYNTAX_1977 = WordSyntax(COMMANDS_1977)
SYNTAX_1983 = LetterSyntax(COMMANDS_1983)
SYNTAX_1988 = LetterSyntax(COMMANDS_1988)
