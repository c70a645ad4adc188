"""Finding the files that a wildcard pathname matches (section 8.11), in bounded memory."""

from collections.abc import AsyncGenerator, Collection
from contextlib import suppress
from functools import partial

from backends import OLDEST, Entry, Kind
from backends.errors import AccessDenied, DirectoryNotFound, NotDirectory, NotFound
from backends.names import fold
from protocols.lispm.errors import Refusal
from protocols.lispm.pathnames import ANY, ANY_DEPTH, NEWEST, Pathname, Pattern, matches
from protocols.lispm.view import View

_MOST_LEVELS = 64


class Search:
    """A directory's files come before its subdirectories'. No wildcard passes through a link."""

    def __init__(self, view: View, pathname: Pathname, control: Collection[str]) -> None:
        directories, name = pathname.directories, pathname.name
        if name == ANY_DEPTH:
            directories, name = (*directories, ANY_DEPTH), ANY
        plain = next((at for at, part in enumerate(directories) if len(part) > 1), len(directories))
        if len(directories) - plain > _MOST_LEVELS:
            raise Refusal("IWC", f"A wildcard may be {_MOST_LEVELS} directories deep")
        self._base = Pathname(directories[:plain], None).directory
        self._levels = [_folded(part) for part in directories[plain:]]
        self._name = _folded(name or ANY)
        self._session = view.session
        self._versions = view.syntax.versions
        self._version = NEWEST if not self._versions else pathname.version if name else None
        self._deleted = self._versions and "DELETED" in control
        self._directories_only = "DIRECTORIES-ONLY" in control
        self._sorted = "SORTED" in control

    async def start(self) -> AsyncGenerator[Entry, None]:
        """The matching entries. Whatever is wrong with the first directory is raised here."""
        try:
            base = await self._session.stat(self._base)
            await anext(self._session.list(self._base, prefix="/"), None)  # No name starts so.
        except NotFound as error:
            raise DirectoryNotFound(str(error), error.path) from None
        return self._walk(base, {0})

    async def _walk(self, directory: Entry, reached: set[int]) -> AsyncGenerator[Entry, None]:
        """`reached` has each number of levels of the wildcard that this directory can stand for."""
        levels = self._levels
        for at, level in enumerate(levels):
            if at in reached and level == ANY_DEPTH:
                reached.add(at + 1)
        # A directory that is closed, or has just gone, has nothing to list.
        with suppress(AccessDenied, NotFound, NotDirectory):
            if len(levels) in reached and self._directories_only:
                yield directory
            elif len(levels) in reached:
                async for entry in self._files(directory.path):
                    yield entry
            if not (ahead := reached - {len(levels)}):
                return
            prefix = levels[min(ahead)][0] if len(ahead) == 1 else ""
            async for below in self._session.list(directory.path, prefix=prefix):
                if below.header.kind is not Kind.DIRECTORY:
                    continue
                name = fold(below.name)
                fitting = [at for at in ahead if matches(levels[at], name)]
                if fitting:
                    onward = {at + (levels[at] != ANY_DEPTH) for at in fitting}
                    async for entry in self._walk(below, onward):
                        yield entry

    async def _files(self, directory: str) -> AsyncGenerator[Entry, None]:
        """The matches in one directory, with each name's versions from the oldest."""
        pattern = self._name
        any_type = self._versions and pattern[-1] == "" and pattern[-2].endswith(".")
        prefix = pattern[0].removesuffix(".") if any_type else pattern[0]
        versions: list[Entry] = []
        current = ""
        async for entry in self._in_order(directory, prefix):
            name = fold(entry.name)
            if name != current:
                for chosen in self._choose(versions):
                    yield chosen
                versions, current = [], name
            if matches(pattern, name + "." if any_type and "." not in name else name):
                versions.append(entry)
        for chosen in self._choose(versions):
            yield chosen

    def _choose(self, newest_first: list[Entry]) -> list[Entry]:
        if self._version == OLDEST:
            return newest_first[-1:]
        return [e for e in reversed(newest_first) if self._version in (None, NEWEST, e.version)]

    def _in_order(self, directory: str, prefix: str) -> AsyncGenerator[Entry, None]:
        starting = partial(
            self._session.list, directory, versions=self._version != NEWEST, deleted=self._deleted
        )
        if not self._sorted:
            return starting(prefix=prefix)

        async def by_name_then_type() -> AsyncGenerator[Entry, None]:
            # The store has "a-b.x" before "a.x", since "-" is below ".". On meeting such a name,
            # fetch the "a." files ahead of it, and pass over them when their turn comes.
            fetched: set[str] = set()
            async for entry in starting(prefix=prefix):
                stem, dot, _ = fold(entry.name).partition(".")
                if dot and stem in fetched:
                    continue
                shorter = [stem[:at] for at in range(len(prefix), len(stem)) if stem[at] < "."]
                for earlier in shorter:
                    if earlier not in fetched:
                        async for ahead in starting(prefix=earlier + "."):
                            yield ahead
                fetched = set(shorter)
                yield entry

        return by_name_then_type()


def _folded(pattern: Pattern) -> Pattern:
    return tuple(map(fold, pattern))
