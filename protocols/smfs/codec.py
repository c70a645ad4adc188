"""Encoding and decoding of commands and responses, except DATA (RFC 122 sections VI and VII)."""

from collections.abc import Generator
from dataclasses import dataclass, field
from enum import Enum
from struct import Struct

from protocols.smfs import names
from protocols.smfs.codes import Code, Flags, Op

_HEAD = Struct(">BH")
COUNT = Struct(">I")
"""A BIT COUNT: in a command, in a response, and before each segment of a formatted file."""


class Field(Enum):
    """A field that may follow FLAGS, with the flags that make it default and appear."""

    FILENAME = (Flags.FILENAME_DEFAULTS, Flags.NONE)
    ACCESS_PASSWORD = (Flags.ACCESS_PASSWORD_DEFAULTS, Flags.ACCESS_PASSWORD_APPEARS)
    MODIFICATION_PASSWORD = (
        Flags.MODIFICATION_PASSWORD_DEFAULTS,
        Flags.MODIFICATION_PASSWORD_APPEARS,
    )
    NEW_FILENAME = (Flags.NEW_FILENAME_DEFAULTS, Flags.NONE)
    BIT_COUNT = (Flags.BIT_COUNT_DEFAULTS, Flags.NONE)

    def __init__(self, defaults: Flags, appears: Flags) -> None:
        self.defaults = int(defaults)
        self.appears = int(appears)


_READING = (Field.FILENAME, Field.ACCESS_PASSWORD, Field.BIT_COUNT)
_WRITING = (Field.FILENAME, Field.MODIFICATION_PASSWORD, Field.BIT_COUNT)
FIELDS: dict[int, tuple[Field, ...]] = {
    Op.ALF: (Field.FILENAME, Field.ACCESS_PASSWORD, Field.MODIFICATION_PASSWORD, Field.BIT_COUNT),
    Op.UDF: _WRITING,
    Op.RPF: _WRITING,
    Op.RTF: _READING,
    Op.SPF: _READING,
    Op.DLF: (Field.FILENAME, Field.MODIFICATION_PASSWORD),
    Op.RNF: (Field.FILENAME, Field.MODIFICATION_PASSWORD, Field.NEW_FILENAME),
}
"""The fields that follow FLAGS, for each command that has FLAGS (figure 3)."""
READS = frozenset({Op.RTF, Op.SPF})
WRITES = frozenset({Op.UDF, Op.RPF})
_OPS = frozenset(Op)


def counted(octets: bytes) -> bytes:
    return bytes([len(octets)]) + octets


def encode_command(op: Op, flags: Flags, *fields: bytes | int) -> bytes:
    """Encode a command that has FLAGS. `fields` are those that appear explicitly, in order."""
    parts = (COUNT.pack(f) if isinstance(f, int) else counted(f) for f in fields)
    return _HEAD.pack(op, flags) + b"".join(parts)


@dataclass(slots=True)
class Command:
    """A decoded command, with defaults filled in. Text is upper case; a null password is ""."""

    op: int = Op.NOP
    flags: int = 0
    filename: str = ""
    access_password: str = field(default="", repr=False)
    modification_password: str = field(default="", repr=False)
    new_filename: str = ""
    count: int = 0
    user_name: str = ""
    account_number: str = ""
    fault: Code | None = None
    """The completion code of the first error found in decoding the command."""
    continues: bool = False
    """Whether the command may continue a series: its filename defaults, and no password appears."""
    echo: bytes = b""
    """The op code and filename to send before the completion code, if the command sets ECHO."""
    masked: bytes = b""
    """The command's octets for the trace, with `*` for each password."""

    @property
    def formatted(self) -> bool:
        return bool(self.flags & Flags.FORMATTED.value)

    @property
    def data_bits(self) -> int:
        """The length in bits of the DATA that follows the command."""
        return self.count if self.op in WRITES else 0

    def response(self, code: int, count: int | None = None) -> bytes:
        if code == Code.INVALID_OP_CODE:
            return bytes([code, self.op])
        return self.echo + bytes([code]) + (b"" if count is None else COUNT.pack(count))

    def __str__(self) -> str:
        if self.op not in _OPS:
            return f"op code {self.op}"
        words = [Op(self.op).name]
        if self.op == Op.LGI:
            words += [f"user={self.user_name!r}", f"account={self.account_number!r}"]
        shown = {
            Field.FILENAME: repr(self.filename),
            Field.ACCESS_PASSWORD: self.access_password and "access-password=*",
            Field.MODIFICATION_PASSWORD: self.modification_password and "modification-password=*",
            Field.NEW_FILENAME: f"to {self.new_filename!r}",
            Field.BIT_COUNT: f"{self.count} bits",
        }
        words += [shown[f] for f in _fields(self) if shown[f]]
        if flags := [str(flag.name) for flag in Flags if flag & self.flags]:
            words.append(f"[{', '.join(flags).replace('_', ' ').lower()}]")
        return " ".join(words)


def _fields(command: Command) -> tuple[Field, ...]:
    """Return a command's fields. A formatted read has no BIT COUNT, which the file supplies."""
    fields = FIELDS.get(command.op, ())
    return fields[:-1] if command.op in READS and command.formatted else fields


class Decoder:
    """Decodes one input stream, and keeps its filename, password and bit count accumulators.

    Feed it exactly `wanted` octets at a time. Between commands, the caller reads any DATA itself.
    """

    def __init__(self) -> None:
        self.command = Command()
        """The command being decoded. Its `fault` and `echo` may be known before the rest."""
        self._filename: bytes | None = None
        self._password: str | None = None
        self._count: int | None = None
        self._steps = self._decode()
        self.wanted = next(self._steps)

    def feed(self, octets: bytes) -> Command | None:
        """Return the command that these octets complete, or None if more octets are needed."""
        try:
            self.wanted = self._steps.send(octets)
        except StopIteration:
            whole, self.command = self.command, Command()
            self._steps = self._decode()
            self.wanted = next(self._steps)
            return whole
        return None

    def _decode(self) -> Generator[int, bytes, None]:
        command = self.command
        (command.op,) = yield from self._octets(1)
        if command.op == Op.LGI:
            command.user_name = names.decode((yield from self._text(names.USER_NAME)))
            command.account_number = names.decode((yield from self._text(names.ACCOUNT_NUMBER)))
        elif command.op in FIELDS:
            command.flags = int.from_bytes((yield from self._octets(2)))
            for each in _fields(command):
                yield from self._field(each)
        elif command.op not in _OPS:
            self._record_fault(Code.INVALID_OP_CODE)

    def _field(self, which: Field) -> Generator[int, bytes, None]:
        command = self.command
        defaults = bool(command.flags & which.defaults)
        match which:
            case Field.FILENAME:
                octets = yield from self._name(defaults)
                command.filename, command.continues = names.decode(octets), defaults
                if command.flags & Flags.ECHO.value:
                    command.echo = bytes([command.op]) + counted(octets)
            case Field.NEW_FILENAME:
                command.new_filename = names.decode((yield from self._name(defaults)))
            case Field.ACCESS_PASSWORD:
                command.access_password = yield from self._password_field(which)
            case Field.MODIFICATION_PASSWORD:
                command.modification_password = yield from self._password_field(which)
            case Field.BIT_COUNT:
                if not defaults:
                    (self._count,) = COUNT.unpack((yield from self._octets(COUNT.size)))
                elif self._count is None:
                    self._record_fault(Code.NO_DEFAULT_BIT_COUNT)
                command.count = self._count or 0

    def _name(self, defaults: bool) -> Generator[int, bytes, bytes]:
        if defaults:
            if self._filename is None:
                self._record_fault(Code.NO_DEFAULT_FILENAME)
            return self._filename or b""
        octets = yield from self._text(names.FILENAME)
        self._filename = None if names.FILENAME.fault(octets) else octets
        return octets

    def _password_field(self, which: Field) -> Generator[int, bytes, str]:
        if self.command.flags & which.defaults:
            if self._password is None:
                self._record_fault(Code.NO_DEFAULT_PASSWORD)
        elif self.command.flags & which.appears:
            self.command.continues = False
            octets = yield from self._text(names.PASSWORD)
            self._password = None if names.PASSWORD.fault(octets) else names.decode(octets)
        else:
            self._password = ""  # Section VI: a null password counts as appearing.
        return self._password or ""

    def _text(self, kind: names.StringRules) -> Generator[int, bytes, bytes]:
        (length,) = yield 1
        octets = (yield length) if length else b""
        self.command.masked += counted(b"*" if octets and kind is names.PASSWORD else octets)
        if fault := kind.fault(octets):
            self._record_fault(fault)
        return octets

    def _octets(self, count: int) -> Generator[int, bytes, bytes]:
        octets = yield count
        self.command.masked += octets
        return octets

    def _record_fault(self, code: Code) -> None:
        self.command.fault = self.command.fault or code
