"""Case-sensitive names (`case: exact`), on a store that ignores case.

A name that differs from another only in case is stored as `fsgate copy` stores it: under a
numbered *stand-in*, such as `makefile~2`, with a property that holds the wanted name.
"""

import posixpath
from contextlib import suppress
from dataclasses import replace

from backends import Attributes, Entry, errors
from backends.names import (
    FORMER_NAME,
    STAND_IN_NUMBER,
    DirectoryNames,
    HeldName,
    fold,
    former_name,
    former_name_record,
    is_storable,
    stand_in_prefix,
)
from protocols.sftp.filesystem.names import PathResolver, ResolvedPath


class ExactCaseResolver(PathResolver):
    """Resolves paths case-sensitively, by the rule of `DirectoryNames`."""

    async def choose_name(
        self, place: ResolvedPath, existing: Entry | None = None, *, moving: bool = False
    ) -> tuple[ResolvedPath, Attributes | None]:
        wanted = place.shown.rpartition("/")[2]
        if not place.entry:
            place = replace(place, name=await self._free_name(place, existing if moving else None))
        record = former_name_record(place.name, wanted)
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
        for held in await self._stand_ins(directory, name):
            path = posixpath.join(directory.path, wanted := held.wanted)
            if not await self.session.versions(path):
                entry = await self._find_any_case(self.session, directory, held.name)
                if entry and entry.header.id not in self.open_files.uploads:
                    _, name_attrs = await self.choose_name(
                        ResolvedPath(directory, wanted, path, None), entry, moving=True
                    )
                    await self.session.rename(entry.path, path, name_attrs)
                    self.open_files.update_paths(entry.path, path)
                return

    async def _name_of(self, directory: Entry, entry: Entry) -> str:
        if not (wanted := _wanted_name(entry)):
            return entry.name
        names = DirectoryNames(await self._similar_names(directory, wanted))
        return wanted if names.find(wanted) == entry.name else entry.name

    async def _look_up(self, directory: Entry, name: str) -> Entry | None:
        try:
            entry = await super()._look_up(directory, name)
        except errors.AccessDenied as error:
            if error.path in (None, directory.path, posixpath.join(directory.path, name)):
                raise
            entry = None  # The refusal was for a name in another case.
        if entry and entry.name == name and not _wanted_name(entry):
            return entry
        stored = DirectoryNames(await self._similar_names(directory, name)).find(name)
        return await super()._look_up(directory, stored) if stored else None

    def _spellings(self, asked: str, entry: Entry | None) -> tuple[str, str]:
        return entry.name if entry else asked, asked

    def _is_unambiguous(self, path: str, found: Entry) -> bool:
        return found.path == path and not STAND_IN_NUMBER.search(path)

    async def _similar_names(self, directory: Entry, name: str) -> list[HeldName]:
        """Return the names that bear on `name`, with those of new files that are still open."""
        held = await self._store.administrator().similar_names(directory.path, name)
        stem = stand_in_prefix(name).partition("~")[0]
        held += map(_held_name, self.open_files.unpublished(self.session, directory, stem))
        return [each if is_storable(each.wanted) else each._replace(former=None) for each in held]

    async def _stand_ins(self, directory: Entry, name: str) -> list[HeldName]:
        """Return the live stand-ins for `name` in any case."""
        held = await self._similar_names(directory, name)
        return [h for h in held if h.live and h.wanted != h.name and fold(h.wanted) == fold(name)]

    async def _free_name(self, place: ResolvedPath, leaving: Entry | None) -> str:
        held = await self._similar_names(place.directory, place.name)
        if leaving and leaving.directory == place.directory.header.id:
            held = [each for each in held if fold(each.name) != fold(leaving.name)]
        return DirectoryNames(held).claim(place.name)


def _held_name(entry: Entry) -> HeldName:
    return HeldName(entry.name, former_name(entry.header.properties.get(FORMER_NAME), entry.name))


def _wanted_name(entry: Entry) -> str | None:
    """Return the name that an entry stands in for, if any. Ignore illegal ones from `copy`."""
    wanted = _held_name(entry).wanted
    return wanted if wanted != entry.name and is_storable(wanted) else None
