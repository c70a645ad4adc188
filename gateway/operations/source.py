"""Lists the source of a copy, applying the selection, the filters and the version options."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from backends.model import Kind
from backends.turns import take_turn
from gateway.convert import versions as in_names
from gateway.locations.base import Location
from gateway.locations.errors import FAILURES, BadRequest, Fatal, LocationError
from gateway.locations.model import Item, Names, Path, by_name, latest, newest
from gateway.operations.policy import Policy
from gateway.operations.walk import Step, walk

Selection = dict[str, "Selection"]
"""Names within a directory. An empty one means all of them."""

_MOST_REMEMBERED = 50_000
"""How many of the entries that a survey lists on a server are kept, to save listing them again."""


def selection_of(lines: Iterable[str]) -> Selection:
    """From relative paths, one to a line. A directory's stands for all that it holds."""
    selection: Selection = {}
    for line in filter(str.strip, lines):
        names = [name for name in line.split("/") if name not in ("", ".")]
        if ".." in names:
            raise BadRequest(f"{line!r} leads out of the source; list paths that are within it.")
        branch: Selection = {}
        for name in reversed(names):
            branch = {name: branch}
        _include(selection, branch)
    return selection


def _include(selection: Selection, more: Selection) -> None:
    for name, within in more.items():
        if selection.get(name) and within:
            _include(selection[name], within)
        else:
            selection[name] = {} if name in selection else within


def wanted_name(location: Location, policy: Policy, versions: list[Item]) -> str:
    """Return what a name would be called in a world that could spell anything."""
    item = latest(versions)
    if item.former_name is not None and not policy.exact:
        return item.former_name
    return location.features.names.unspell(item.name)


def called(versions: list[Item], name: str) -> list[Item]:
    """Return a name's versions as a copy takes them under another name."""
    return [
        replace(item, path=(*item.path[:-1], name), former_name=name, origin=item.stored)
        for item in versions
    ]


class Source:
    """The tree at `top`, or `only` a part of it, as a policy would have it copied."""

    def __init__(
        self,
        location: Location,
        top: Path,
        policy: Policy,
        only: Selection | None = None,
        above: Path = (),
    ) -> None:
        """`above` is the path of `top` within a larger copy, for the filters."""
        self.excluded: dict[Path, int] = {}
        """How many names the filters have left out of each directory."""
        self._location, self._top, self._policy, self._above = location, top, policy, above
        self.wanted = partial(wanted_name, location, policy)
        self._selections = {top: only}
        self._remembered: dict[Path, Names] = {}
        self._stand_ins: dict[Path, str] = {}
        """Names such as `makefile~2` that the filters have seen, by the paths that were wanted."""

    async def survey(self, top: Item, found: Callable[[list[Item]], object]) -> None:
        """Tell of every file in the tree. What cannot be listed is left for the copy to report."""
        room = 0 if self._location.features.local else _MOST_REMEMBERED
        async for visit in walk(self._location, [top], self.children):
            if visit.step is Step.FILE:
                found(visit.versions)
            elif visit.step is Step.ENTER and not visit.error and self.whole(visit.item.path):
                room -= sum(map(len, visit.names)) + 1
                if room > 0:
                    self._remembered[visit.item.path] = visit.names

    async def children(
        self, directory: Path, fail: Callable[[Path, BaseException], object] = lambda *_: None
    ) -> Names:
        """List a directory for `walk`. `fail` is told of each selected name that cannot be had."""
        if (names := self._remembered.pop(directory, None)) is not None:
            return names
        if only := self._selections.get(directory):
            names = await self._chosen(directory, only, fail)
            self._selections |= {item.path: only[item.name] for item in map(latest, names)}
        else:
            names = list(by_name(await self._location.entries(directory)).values())
        return self.shaped(names, directory)

    def whole(self, directory: Path) -> bool:
        """Return whether all of a directory's names are selected."""
        return not self._selections.get(directory)

    def shaped(self, names: Names, directory: Path) -> Names:
        """Return the names that the filters admit, with their versions as the policy would have.

        They are in an order that is the same every time.
        """
        policy, names = self._policy, sorted(names, key=self.wanted)
        if filters := policy.filters:
            within, count = self.within(directory), len(names)
            for item in (item for item in map(latest, names) if item.former_name):
                self._stand_ins[(*within, self.wanted([item]))] = item.name
            names = [
                versions
                for versions, item in zip(names, map(latest, names), strict=True)
                if filters.admit((*within, item.name), item.kind is Kind.DIRECTORY)
            ]
            self.excluded[directory] = count - len(names)
        if policy.from_versions:
            key = self._location.features.key
            names = in_names.names_to_versions(names, policy.from_versions, self.wanted, key)
        if policy.to_versions:
            names = in_names.versions_to_names(names, policy.to_versions, self.wanted)
        return (
            sorted(names, key=self.wanted) if policy.from_versions or policy.to_versions else names
        )

    def renamed(self, versions: list[Item], name: str) -> Names:
        """Return a file as it is copied to a given name, which any version's number follows."""
        policy = self._policy
        whole = in_names.names_to_versions([versions], policy.from_versions, self.wanted, str)
        names = [called(each, name) for each in whole]
        if policy.to_versions:
            return in_names.versions_to_names(names, policy.to_versions, lambda _: name)
        return names

    def as_filtered(self, wanted: Path) -> Path:
        """Return a relative path as the filters see it here, with any stand-ins in it."""
        path: Path = ()
        for name in wanted:
            path += (self._stand_ins.get((*path, name), name),)
        return path

    def within(self, path: Path) -> Path:
        """Return a path as it is from the top of the whole copy."""
        return (*self._above, *path[len(self._top) :])

    async def _chosen(
        self, directory: Path, only: Selection, fail: Callable[[Path, BaseException], object]
    ) -> Names:
        location = self._location
        found: dict[str, list[Item]] = {}
        chosen: Selection = {}  # By the source's own spelling, which several lines may come to.
        for name in only:
            await take_turn()
            path = (*directory, name)
            try:
                versions = await location.find(path)
                if not versions and name.strip() not in (name, "", ".", ".."):  # Stray blanks.
                    versions = await location.find((*directory, name.strip()))
                item = newest(versions)
                if not item or (only[name] and item.kind is not Kind.DIRECTORY):
                    raise LocationError("It does not exist." if not item else "It is a file.")
            except Fatal:
                raise
            except FAILURES as error:
                fail(path, error)
            else:
                versions = found.setdefault(location.features.key(item.name), versions)
                _include(chosen, {(newest(versions) or item).name: only[name]})
        only.update(chosen)
        return list(found.values())
