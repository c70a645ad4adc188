"""Files whose text is made when they are opened: 1977's DIRECTORY, and those in 1988's `$`."""

from types import TracebackType
from typing import Self

from protocols.edinburgh.errors import Code, Refusal
from protocols.edinburgh.server.users import Roster

PSEUDO_FILE_ROOM = 32 * 1024 * 1024
"""The memory for all that are open or being made. One alone may exceed it."""

_COST_OF_A_LINE = 160
"""The memory that a line takes, beyond its text, until the lines are joined."""


class PseudoFile:
    """Make it in a `with` block, which gives back its room if it is not finished."""

    def __init__(self, roster: Roster) -> None:
        self.size = 0
        self._text = b""
        self._roster = roster
        self._room = 0
        self._take(0)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None
    ) -> None:
        self._hold(0 if kind else self.size)

    def admit(self, line: str) -> str:
        """Take room for a line, unless the other files have it all."""
        self._take(len(line) + _COST_OF_A_LINE)
        return f"{line}\n"

    def finish(self, lines: list[str]) -> None:
        self._text = "".join(lines).encode(errors="replace")
        self.size = len(self._text)

    async def read(self, offset: int, count: int) -> bytes:
        return self._text[offset : offset + count]

    async def abort(self) -> None:
        self._hold(0)
        self.size, self._text = 0, b""

    def _take(self, more: int) -> None:
        if self._roster.pseudo_file_bytes - self._room >= PSEUDO_FILE_ROOM:
            raise Refusal(Code.TRY_AGAIN_LATER)
        self._hold(self._room + more)

    def _hold(self, room: int) -> None:
        self._roster.pseudo_file_bytes += room - self._room
        self._room = room
