"""A request's selection of names in a folder, and a walk of their trees in little memory."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar

from backends import Entry, Kind, Ref, Session
from backends.names import join
from backends.options import Options
from backends.turns import take_turn
from gateway.web.jobs import Tally


class Selection(Options):
    largest: ClassVar[int] = 8 * 2**20
    """The most bytes of JSON, which is some 300,000 short names."""

    path: str
    names: list[str]
    """Each is a name in that folder, or from a search a path below it."""

    def path_of(self, name: str) -> str:
        return reduce(join, name.split("/"), self.path)

    async def outermost(self) -> AsyncGenerator[str, None]:
        """Each name once, but for those that lie in a folder which is itself selected."""
        chosen = dict.fromkeys(self.names)
        for name in chosen:
            await take_turn()
            above = name
            while (above := above.rpartition("/")[0]) and above not in chosen:
                pass
            if not above:
                yield name


def is_folder(entry: Entry) -> bool:
    return entry.header.kind is Kind.DIRECTORY and not entry.deleted


@dataclass(frozen=True, slots=True)
class Step:
    entry: Entry
    top: str
    """The selected name that this is, or lies below."""
    below: tuple[str, ...] = ()
    leaving: bool = False
    """A folder is met twice: before what it holds, and after."""

    @property
    def folder(self) -> bool:
        return is_folder(self.entry)


class Walk:
    """Depth first, and never through a link. What cannot be listed is noted in the tally.

    With `every`, it meets the older, soft-deleted and transient versions within a folder too.
    """

    def __init__(self, session: Session, tally: Tally, *, every: bool = False) -> None:
        self._session, self._tally, self._every = session, tally, every
        self._pruned = False

    def prune(self) -> None:
        """Neither enter nor leave the folder that has just been met."""
        self._pruned = True

    async def over(self, selection: Selection) -> AsyncGenerator[Step, None]:
        async for name in selection.outermost():
            entry = None
            with self._tally.attempt(name):
                entry = await self._session.stat(Ref(selection.path_of(name), follow=False))
            if entry:
                async with aclosing(self.down(Step(entry, name))) as steps:
                    async for step in steps:
                        yield step

    async def down(self, top: Step) -> AsyncGenerator[Step, None]:
        entered: list[tuple[Step, AsyncGenerator[Entry, None]]] = []
        step, every = top, self._every
        try:
            while True:
                self._pruned = False
                yield step
                if step.folder and not (step.leaving or self._pruned):
                    listing = self._session.list(
                        step.entry.path, versions=every, deleted=every, transient=every
                    )
                    entered.append((step, listing))
                if not entered:
                    return
                await take_turn()
                (folder, listing), entry = entered[-1], None
                with self._tally.attempt(folder.entry.path):
                    entry = await anext(listing, None)
                if entry:
                    step = Step(entry, top.top, (*folder.below, entry.name))
                else:
                    step = Step(folder.entry, top.top, folder.below, leaving=True)
                    entered.pop()
        finally:
            for _, listing in entered:
                await listing.aclose()
