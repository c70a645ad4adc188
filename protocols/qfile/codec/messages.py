"""Encoding and decoding of QFILE commands, replies and errors, each the text of one packet.

All have one shape: `tid SP handle SP COMMAND`, then words with a space before each, and then
any lines, with a Return before the first and after each.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from protocols.lispm.characters import decode_string, encode_string

LONGEST = 488
"""The octets that a packet holds."""


class BadMessage(ValueError):
    """A packet is not a message, or a message cannot be put in a packet."""


@dataclass(frozen=True, slots=True)
class Message:
    """A command, a reply or an error. `tid` is the transaction identifier."""

    tid: str
    handle: str
    """The file handle, or empty if there is none."""
    command: str
    words: tuple[str, ...] = ()
    """Two adjacent spaces make an empty word, which is how LOGIN omits a password."""
    lines: tuple[str, ...] = ()

    def reply(self, words: Iterable[object] = (), lines: Iterable[str] = ()) -> "Message":
        """Return the success reply to this command. Each word is converted with `str`."""
        return Message(self.tid, self.handle, self.command, tuple(map(str, words)), tuple(lines))

    def error(self, code: str, text: str, severity: str = "C") -> "Message":
        """Return the error reply to this command, with `text` cut to fit in a packet.

        `severity` is C for a command error, or in a transfer F for fatal or R for restartable.
        """
        words = code, severity, " ".join(text.split())
        while len(_to_octets(message := Message(self.tid, self.handle, "ERROR", words))) > LONGEST:
            if not words[2]:
                raise BadMessage("The tid and the handle leave no room for a reply.")
            words = code, severity, words[2][: len(words[2]) * 7 // 8]
        return message

    def __str__(self) -> str:
        """Return the message on one line, for traces and error messages."""
        return _text(self).replace("\n", "<NL>")


def decode(data: bytes) -> Message:
    """Parse a packet's data, or raise `BadMessage`. The last line need not end with a Return."""
    first, *lines = decode_string(data).split("\n")
    tid, handle, command, *words = [*first.split(" "), "", ""]
    if not command:
        raise BadMessage("A message starts with a tid, a handle and a command.")
    if lines and not lines[-1]:
        lines.pop()
    return Message(tid, handle, command, tuple(words[:-2]), tuple(lines))


def encode(message: Message) -> bytes:
    """Return a packet's data. Raise `BadMessage` if it is too long, or a field has a separator."""
    head = message.tid, message.handle, message.command
    if "\n" in "".join((*head, *message.words, *message.lines)) or " " in "".join(head):
        raise BadMessage("QFILE cannot carry a name that has a line break in it.")
    if len(data := _to_octets(message)) > LONGEST:
        raise BadMessage(f"QFILE cannot carry more than {LONGEST} characters in one message.")
    return data


def _text(message: Message) -> str:
    first = " ".join((message.tid, message.handle, message.command, *message.words))
    return "\n".join((first, *message.lines, "")) if message.lines else first


def _to_octets(message: Message) -> bytes:
    return encode_string(_text(message))
