"""Files whose text is made when they are opened: 1977's DIRECTORY, and those in 1988's `$`."""

from types import TracebackType
from typing import Self

from protocols.edinburgh.errors import Code, Refusal
from protocols.edinburgh.server.users import SharedState

MAX_PSEUDO_FILE_BYTES = 32 * 1024 * 1024
"""The memory limit for all pseudo-files that are open or being built. One alone may exceed it."""

_LINE_OVERHEAD = 160
"""The memory that a line takes, beyond its text, until the lines are joined."""


class PseudoFile:
    """A generated file held in memory. Build it in a `with` block, which frees it on an error."""

    def __init__(self, shared: SharedState) -> None:
        self.size = 0
        self._text = b""
        self._shared = shared
        self._charged = 0
        self._charge(0)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None
    ) -> None:
        self._set_charge(0 if kind else self.size)

    def charge_line(self, line: str) -> str:
        """Charge for a line, and return it plus LF. Refuse if other files fill the limit."""
        self._charge(len(line) + _LINE_OVERHEAD)
        return f"{line}\n"

    def finish(self, lines: list[str]) -> None:
        self._text = "".join(lines).encode(errors="replace")
        self.size = len(self._text)

    async def read(self, offset: int, count: int) -> bytes:
        return self._text[offset : offset + count]

    async def abort(self) -> None:
        self._set_charge(0)
        self.size, self._text = 0, b""

    def _charge(self, more: int) -> None:
        if self._shared.pseudo_file_bytes - self._charged >= MAX_PSEUDO_FILE_BYTES:
            raise Refusal(Code.TRY_AGAIN_LATER)
        self._set_charge(self._charged + more)

    def _set_charge(self, size: int) -> None:
        self._shared.pseudo_file_bytes += size - self._charged
        self._charged = size
