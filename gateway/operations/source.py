"""Lists the source of a copy, applying the selection, the filters and the version options."""

from collections.abc import Callable, Iterable

from backends.model import Kind
from gateway.convert import versions as in_names
from gateway.locations.base import Location
from gateway.locations.errors import FAILURES, BadRequest, Fatal, LocationError
from gateway.locations.limits import BoundedWalk
from gateway.locations.model import Item, Path, by_name, newest
from gateway.operations.options import Options

Selection = dict[str, "Selection"]
"""Names within a directory. An empty one means all of them."""

_MOST_REMEMBERED = 50_000
"""How many of the entries that a survey lists are kept, to save listing them again."""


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


class Source:
    def __init__(self, location: Location, top: Path, options: Options, above: Path = ()) -> None:
        """`above` is the path of `top` within a larger copy, for the filters."""
        self.excluded: dict[Path, int] = {}
        """How many names the filters have left out of each directory."""
        self._location, self._top, self._options, self._above = location, top, options, above
        self._walk = BoundedWalk(location, top)
        self._remembered: dict[Path, list[list[Item]]] = {}

    async def survey(self, only: Selection | None, found: Callable[[list[Item]], object]) -> None:
        """Tell of every name in the tree. What cannot be listed is left for the copy to report."""
        pending, room = [(self._top, only)], _MOST_REMEMBERED
        while pending:
            directory, wanted = pending.pop()
            try:
                names = await self.children(directory, wanted, lambda *_: None)
            except Fatal:
                raise
            except FAILURES:
                continue
            if not wanted and (room := room - sum(map(len, names)) - 1) > 0:
                self._remembered[directory] = names
            for versions in names:
                if (item := newest(versions)) and item.kind is Kind.DIRECTORY:
                    pending.append((item.path, wanted and wanted[item.name]))
                else:
                    found(versions)
        self._walk = BoundedWalk(self._location, self._top)

    async def children(
        self, directory: Path, only: Selection | None, fail: Callable[[Path, BaseException], object]
    ) -> list[list[Item]]:
        """Each name's versions. `fail` is told of each of `only` that cannot be had."""
        if (names := self._remembered.pop(directory, None)) is not None:
            return names
        if only:
            names = await self._chosen(directory, only, fail)
        else:
            names = list(by_name(await self._walk.entries(directory)).values())
        return self.shaped(names, directory)

    def shaped(self, names: list[list[Item]], directory: Path) -> list[list[Item]]:
        """The names that the filters admit, with their versions as the options would have them.

        They are in an order that is the same every time.
        """
        options, names = self._options, sorted(names, key=self.wanted)
        if filters := options.filters:
            within, count = self.within(directory), len(names)
            current = [newest(versions) or versions[-1] for versions in names]
            names = [
                versions
                for versions, item in zip(names, current, strict=True)
                if filters.admit((*within, item.name), item.kind is Kind.DIRECTORY)
            ]
            self.excluded[directory] = count - len(names)
        if options.from_versions:
            key = self._location.features.key
            names = in_names.names_to_versions(names, options.from_versions, self.wanted, key)
        if options.to_versions:
            names = in_names.versions_to_names(names, options.to_versions, self.wanted)
        return (
            sorted(names, key=self.wanted)
            if options.from_versions or options.to_versions
            else names
        )

    def within(self, path: Path) -> Path:
        """From the top of the whole copy."""
        return (*self._above, *path[len(self._top) :])

    def wanted(self, versions: list[Item]) -> str:
        """What a name would be called in a world that could spell anything."""
        item = newest(versions) or versions[-1]
        if item.former_name is not None and not self._options.exact:
            return item.former_name
        return self._location.features.names.unspell(item.name)

    async def _chosen(
        self, directory: Path, only: Selection, fail: Callable[[Path, BaseException], object]
    ) -> list[list[Item]]:
        location = self._location
        found: dict[str, list[Item]] = {}
        chosen: Selection = {}  # By the source's own spelling, which several lines may come to.
        for name in only:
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
