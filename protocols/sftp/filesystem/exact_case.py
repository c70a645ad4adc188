"""`case: exact`, on a store that ignores case.

A second spelling is kept as `copy` keeps it: under a numbered stand-in, such as `makefile~2`, with
a property that holds the name wanted.
"""

import json
import posixpath
import re
from contextlib import aclosing, suppress
from dataclasses import replace
from itertools import count, takewhile

from backends import Attributes, Entry, errors
from backends.names import FORMER_NAME, check_name, fold, former_name, numbered
from backends.turns import take_turn
from protocols.sftp.filesystem.names import Names, Place

_NUMBER = re.compile(r"~([2-9]|[1-9][0-9]{1,8})(?![0-9])")


class ExactNames(Names):
    """A name is found only as it is spelled. A real name outranks a stand-in that wants it."""

    async def settle(
        self, place: Place, coming: Entry | None = None, *, moving: bool = False
    ) -> tuple[Place, Attributes | None]:
        wanted = place.shown.rpartition("/")[2]
        if not place.entry:
            place = replace(place, name=await self._vacancy(place, coming if moving else None))
        record = json.dumps([place.name, wanted]) if place.name != wanted else None
        old = coming.header.properties.get(FORMER_NAME) if coming else None
        if record == old:
            return place, None
        if coming and old:  # The property is the file's, and so is shared by all its names.
            in_use = _wanted_name(coming) is not None
            needed = not moving if in_use else coming.header.references > 1
            in_the_way = record or _wanted_name(replace(coming, path=place.path))
            if needed and in_the_way:
                raise errors.BadName("Only one of a file's names may differ from another by case.")
            if not in_the_way and (needed or not in_use):
                return place, None
        return place, Attributes(properties={FORMER_NAME: record})

    async def vacated(self, place: Place) -> None:
        """Let a stand-in have the name that it wanted, so that the other worlds see that too."""
        directory, name = place.directory, place.found.name
        with suppress(errors.StoreError):  # It is found well enough where it is.
            if await self._stand_ins(directory, name):
                async with self.open_files.steady.alone():
                    await self._promote(directory, name)

    async def _promote(self, directory: Entry, name: str) -> None:
        for entry in await self._stand_ins(directory, name):
            path = posixpath.join(directory.path, wanted := _wanted_name(entry) or "")
            if not await self.session.versions(path):
                if entry.header.id not in self.open_files.uploads:
                    _, forgetting = await self.settle(
                        Place(directory, wanted, path, None), entry, moving=True
                    )
                    await self.session.rename(entry.path, path, forgetting)
                    self.open_files.moved(entry.path, path)
                return

    async def _name_of(self, directory: Entry, entry: Entry) -> str:
        if not (wanted := _wanted_name(entry)):
            return entry.name
        real = await self._any_case(self._store.administrator(), directory, wanted)
        if real and real.name == wanted and not _wanted_name(real):
            return entry.name
        first = await self._stand_in(directory, wanted)
        return entry.name if first and first.name != entry.name else wanted

    async def _look_up(self, directory: Entry, name: str) -> Entry | None:
        try:
            entry = await super()._look_up(directory, name)
        except errors.AccessDenied as error:
            if error.path in (None, directory.path, posixpath.join(directory.path, name)):
                raise
            entry = None  # Another spelling is closed to the account.
        entry = entry if entry and entry.name == name else None
        if entry and not _wanted_name(entry):
            return entry
        if stand_in := await self._stand_in(directory, name):
            return await super()._look_up(directory, stand_in.name)
        return entry if entry and await self._name_of(directory, entry) == name else None

    def _spelled(self, asked: str, entry: Entry | None) -> tuple[str, str]:
        return entry.name if entry else asked, asked

    def _is_plain(self, path: str, found: Entry) -> bool:
        return found.path == path and not _NUMBER.search(path)

    async def _stand_in(self, directory: Entry, wanted: str) -> Entry | None:
        stand_ins = await self._stand_ins(directory, wanted)
        return next((entry for entry in stand_ins if _wanted_name(entry) == wanted), None)

    async def _stand_ins(self, directory: Entry, name: str) -> list[Entry]:
        """Those for any spelling of a name. The account need not be allowed to list them."""
        pairs = zip(fold(numbered(name, 2)), fold(numbered(name, 10**8)), strict=False)
        prefix = "".join(first for first, _ in takewhile(lambda pair: pair[0] == pair[1], pairs))
        found = []
        listing = self._store.administrator().list(directory.path, prefix=prefix)
        async with aclosing(listing) as entries:
            async for entry in entries:
                await take_turn()
                if fold(_wanted_name(entry) or "") == fold(name):
                    found.append(entry)
        arriving = self.open_files.arriving(self.session, directory, prefix)
        return found + [e for e in arriving if fold(_wanted_name(e) or "") == fold(name)]

    async def _vacancy(self, place: Place, leaving: Entry | None) -> str:
        administrator, name = self._store.administrator(), place.name
        for number in count(2):
            there = await self._any_case(administrator, place.directory, name)
            if not there or (leaving and there.path == leaving.path):
                break
            await take_turn()
            name = numbered(place.name, number)
        return name


def _wanted_name(entry: Entry) -> str | None:
    """The name that an entry stands in for. `copy` also records names that no store can hold."""
    wanted = former_name(entry.header.properties.get(FORMER_NAME), entry.name)
    if wanted and any(numbered(wanted, int(n)) == entry.name for n in _NUMBER.findall(entry.name)):
        with suppress(errors.BadName):
            check_name(wanted)
            return wanted
    return None
