"""What readers and writers have in common, and the limits on how many are open."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Self

from backends.access import Right
from backends.accounts.caller import Caller
from backends.catalog.catalog import Catalog
from backends.catalog.sharing import Hold, content_of
from backends.errors import BadValue, TooManyOpenFiles
from backends.files.contents import Contents
from backends.model import Entry

_FEW = 4


@dataclass
class Openings:
    """What one session has open, among all that the store has."""

    caller: Caller
    catalog: Catalog
    contents: Contents
    every: set["Opening"]
    limit: int
    own_limit: int
    own: set["Opening"] = field(default_factory=set)

    def require_room(self) -> None:
        """Some of the room is kept from those who have many, so that a newcomer finds it."""
        kept = max(self.limit - self.own_limit, 0) // 8 if len(self.own) >= _FEW else 0
        if len(self.every) >= self.limit - kept or len(self.own) >= self.own_limit:
            raise TooManyOpenFiles("Too many files are open; close some.")


class Opening:
    """As a context manager, it is closed at the end, or aborted if that or the body fails."""

    def __init__(self, among: Openings, entry: Entry, hold: Hold) -> None:
        self.entry = entry
        """The file as it was opened, or as a writer would leave it if it wrote nothing."""
        self.closed = False
        self._catalog = among.catalog
        self._contents = among.contents
        self._hold = hold
        self._among = among
        self._orphaned = False
        among.own.add(self)
        among.every.add(self)

    @property
    def mode(self) -> Right:
        return Right(self._hold.mode)

    async def close(self) -> Entry:
        self._let_go()
        return self.entry

    async def abort(self) -> None:
        """Leave things as if the file had not been opened. It never fails, and may be repeated."""
        self._let_go()

    @contextmanager
    def standing_aside(self) -> Iterator[None]:
        """Let the file be renamed, linked or removed meanwhile, as an open file in Unix may be.

        The opening keeps its file and its mode, and gives up its name for good. It is not to be
        used meanwhile, and a new file must have had a checkpoint. Other writers are still refused.
        """
        hold, header = self._hold, self.entry.header
        self._catalog.sharing.keep_only(hold, header.id, content_of(header.content))
        before = hold.mode, hold.allow
        hold.mode, hold.allow = int(Right.READ), hold.allow | int(Right.LINK)
        try:
            yield
        finally:
            hold.mode, hold.allow = before

    def abort_if_orphaned(self) -> None:
        """Abort at once if the logon has ended. Its holder learns why at the next call."""
        if self._among.caller.ended:
            self._orphaned = True
            self._let_go()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None and (self._orphaned or not self.closed):
                await self.close()
        finally:
            await self.abort()

    def _require_open(self, *numbers: int) -> None:
        if self.closed:
            self._among.caller.require_logon()
            raise BadValue(f"{self.entry.path} has been closed.", self.entry.path)
        if numbers and min(numbers) < 0:
            raise BadValue("An offset or length cannot be negative.", self.entry.path)

    def _let_go(self) -> None:
        if not self.closed:
            self.closed = True
            self._catalog.sharing.release(self._hold)
            self._among.own.remove(self)
            self._among.every.remove(self)
