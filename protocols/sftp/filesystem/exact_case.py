"""Case-sensitive names (`case: exact`), on a store that ignores case.

A name that differs from another only in case is stored as `fsgate copy` stores it: under a
numbered *stand-in*, such as `makefile~2`, with a property that holds the wanted name.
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
from protocols.sftp.filesystem.names import PathResolver, ResolvedPath

_NUMBER = re.compile(r"~([2-9]|[1-9][0-9]{1,8})(?![0-9])")


class ExactCaseResolver(PathResolver):
    """Resolves paths case-sensitively. A real name outranks a stand-in that wants that name."""

    async def choose_name(
        self, place: ResolvedPath, existing: Entry | None = None, *, moving: bool = False
    ) -> tuple[ResolvedPath, Attributes | None]:
        wanted = place.shown.rpartition("/")[2]
        if not place.entry:
            place = replace(place, name=await self._free_name(place, existing if moving else None))
        record = json.dumps([place.name, wanted]) if place.name != wanted else None
        old = existing.header.properties.get(FORMER_NAME) if existing else None
        if record == old:
            return place, None
        if existing and old:  # The property is the file's, and so is shared by all its names.
            in_use = _wanted_name(existing) is not None
            needed = not moving if in_use else existing.header.references > 1
            in_the_way = record or _wanted_name(replace(existing, path=place.path))
            if needed and in_the_way:
                raise errors.BadName("Only one of a file's names may differ from another by case.")
            if not in_the_way and (needed or not in_use):
                return place, None
        return place, Attributes(properties={FORMER_NAME: record})

    async def name_freed(self, place: ResolvedPath) -> None:
        """Rename a stand-in to the freed name that it wanted, so that other protocols see it."""
        directory, name = place.directory, place.found.name
        with suppress(errors.StoreError):  # The stand-in still works if it is not renamed.
            if await self._stand_ins(directory, name):
                async with self.open_files.name_lock.exclusive():
                    await self._promote(directory, name)

    async def _promote(self, directory: Entry, name: str) -> None:
        for entry in await self._stand_ins(directory, name):
            path = posixpath.join(directory.path, wanted := _wanted_name(entry) or "")
            if not await self.session.versions(path):
                if entry.header.id not in self.open_files.uploads:
                    _, name_attrs = await self.choose_name(
                        ResolvedPath(directory, wanted, path, None), entry, moving=True
                    )
                    await self.session.rename(entry.path, path, name_attrs)
                    self.open_files.update_paths(entry.path, path)
                return

    async def _name_of(self, directory: Entry, entry: Entry) -> str:
        if not (wanted := _wanted_name(entry)):
            return entry.name
        real = await self._find_any_case(self._store.administrator(), directory, wanted)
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
            entry = None  # The refusal was for a name in another case.
        entry = entry if entry and entry.name == name else None
        if entry and not _wanted_name(entry):
            return entry
        if stand_in := await self._stand_in(directory, name):
            return await super()._look_up(directory, stand_in.name)
        return entry if entry and await self._name_of(directory, entry) == name else None

    def _spellings(self, asked: str, entry: Entry | None) -> tuple[str, str]:
        return entry.name if entry else asked, asked

    def _is_unambiguous(self, path: str, found: Entry) -> bool:
        return found.path == path and not _NUMBER.search(path)

    async def _stand_in(self, directory: Entry, wanted: str) -> Entry | None:
        stand_ins = await self._stand_ins(directory, wanted)
        return next((entry for entry in stand_ins if _wanted_name(entry) == wanted), None)

    async def _stand_ins(self, directory: Entry, name: str) -> list[Entry]:
        """Return the stand-ins for `name` in any case, even if the account may not list them."""
        pairs = zip(fold(numbered(name, 2)), fold(numbered(name, 10**8)), strict=False)
        prefix = "".join(first for first, _ in takewhile(lambda pair: pair[0] == pair[1], pairs))
        found = []
        listing = self._store.administrator().list(directory.path, prefix=prefix)
        async with aclosing(listing) as entries:
            async for entry in entries:
                await take_turn()
                if fold(_wanted_name(entry) or "") == fold(name):
                    found.append(entry)
        unpublished = self.open_files.unpublished(self.session, directory, prefix)
        return found + [e for e in unpublished if fold(_wanted_name(e) or "") == fold(name)]

    async def _free_name(self, place: ResolvedPath, leaving: Entry | None) -> str:
        administrator, name = self._store.administrator(), place.name
        for number in count(2):
            there = await self._find_any_case(administrator, place.directory, name)
            if not there or (leaving and there.path == leaving.path):
                break
            await take_turn()
            name = numbered(place.name, number)
        return name


def _wanted_name(entry: Entry) -> str | None:
    """Return the name that an entry stands in for, if any. Ignore illegal ones from `copy`."""
    wanted = former_name(entry.header.properties.get(FORMER_NAME), entry.name)
    if wanted and any(numbered(wanted, int(n)) == entry.name for n in _NUMBER.findall(entry.name)):
        with suppress(errors.BadName):
            check_name(wanted)
            return wanted
    return None
