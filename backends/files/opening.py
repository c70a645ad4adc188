"""The base class of readers and writers, and the limits on the number of open files."""

from dataclasses import dataclass, field
from typing import Self

from backends.access import Right
from backends.accounts.caller import Caller
from backends.catalog.catalog import Catalog
from backends.catalog.sharing import Hold
from backends.errors import BadValue, TooManyOpenFiles
from backends.model import Entry
from backends.volume.contents import Contents

_FEW_OPEN = 4


@dataclass
class Openings:
    """One session's open files (`own`), the whole store's (`all_open`), and the limit on each."""

    caller: Caller
    catalog: Catalog
    contents: Contents
    all_open: set["Opening"]
    limit: int
    own_limit: int
    own: set["Opening"] = field(default_factory=set)

    def require_room(self) -> None:
        """Raise `TooManyOpenFiles` at a limit. A few places are kept for sessions with few open."""
        kept = max(self.limit - self.own_limit, 0) // 8 if len(self.own) >= _FEW_OPEN else 0
        if len(self.all_open) >= self.limit - kept or len(self.own) >= self.own_limit:
            raise TooManyOpenFiles("Too many files are open; close some.")


class Opening:
    """An open file. `async with` closes it, or aborts it if the body or the close fails."""

    def __init__(self, openings: Openings, entry: Entry, hold: Hold) -> None:
        self.entry = entry
        """The file as it was opened, or as a writer would leave it if it wrote nothing."""
        self.closed = False
        self._catalog = openings.catalog
        self._contents = openings.contents
        self._hold = hold
        self._openings = openings
        self._logon_ended = False
        openings.own.add(self)
        openings.all_open.add(self)

    @property
    def mode(self) -> Right:
        return Right(self._hold.mode)

    async def close(self) -> Entry:
        self._release()
        return self.entry

    async def abort(self) -> None:
        """Leave things as if the file had not been opened. It never fails, and may be repeated."""
        self._release()

    def abort_if_logon_ended(self) -> None:
        """Abort at once if the logon has ended. The next call then raises `LogonEnded`."""
        if self._openings.caller.ended:
            self._logon_ended = True
            self._release()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None and (self._logon_ended or not self.closed):
                await self.close()
        finally:
            await self.abort()

    def _require_open(self, *numbers: int) -> None:
        if self.closed:
            self._openings.caller.require_logon()
            raise BadValue(f"{self.entry.path} has been closed.", self.entry.path)
        if numbers and min(numbers) < 0:
            raise BadValue("An offset or length cannot be negative.", self.entry.path)

    def _release(self) -> None:
        if not self.closed:
            self.closed = True
            self._catalog.sharing.release(self._hold)
            self._openings.own.remove(self)
            self._openings.all_open.remove(self)
