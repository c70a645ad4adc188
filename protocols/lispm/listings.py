"""Finding the files that a wildcard pathname matches (section 8.11), in bounded memory."""

from collections.abc import AsyncGenerator, Collection
from contextlib import aclosing
from functools import partial

from backends import OLDEST, SECTOR, Entry, Kind, Store
from backends.errors import AccessDenied, DirectoryNotFound, NotDirectory, NotFound
from backends.names import LONGEST_NAME, fold
from backends.turns import take_turn
from protocols.lispm.errors import Refusal, suppress_unless_logged_out
from protocols.lispm.pathnames import ANY, ANY_DEPTH, NEWEST, Pathname, Pattern, matches
from protocols.lispm.properties import properties_of
from protocols.lispm.view import View

CONTROL_KEYWORDS = ("DELETED", "DIRECTORIES-ONLY", "FAST", "NO-EXTRA-INFO", "SORTED")

_MAX_LEVELS = 64

ListedFile = tuple[str, dict[str, object]]
"""A truename and its properties, of which a FAST listing has none."""


def disk_space(store: Store, view: View) -> str:
    """Return the DISK-SPACE-DESCRIPTION of a listing."""
    space, account = store.space(), view.session.account
    text = f"{space.free // SECTOR} of {space.total // SECTOR} blocks free"
    if account and (usage := store.usage(account)).quota is not None:
        text += f"; {usage.blocks} used of a quota of {usage.quota}"
    return text


class Search:
    """A search for the files that match a wildcard pathname.

    A directory's files come before its subdirectories'. Wildcards do not follow links.
    """

    def __init__(self, view: View, pathname: Pathname, control: Collection[str]) -> None:
        directories, name = pathname.directories, pathname.name
        if name == ANY_DEPTH:
            directories, name = (*directories, ANY_DEPTH), ANY
        plain = next((at for at, part in enumerate(directories) if len(part) > 1), len(directories))
        if len(directories) - plain > _MAX_LEVELS:
            raise Refusal("IWC", f"A wildcard may be {_MAX_LEVELS} directories deep")
        self._base = Pathname(directories[:plain], None).directory
        self._levels = [_normalize_pattern(part) for part in directories[plain:]]
        self._name = _normalize_pattern(name or ANY)
        self._view, self._session, self._control = view, view.session, control
        self._versions = view.syntax.versions
        self._deleted = "DELETED" in control
        self._version = pathname.version if name else None
        if not self._versions:
            self._version = None if self._deleted else NEWEST
        self._directories_only = "DIRECTORIES-ONLY" in control
        self._sorted = "SORTED" in control
        self._one_file = pathname if name and not pathname.wild else None

    async def start(self) -> AsyncGenerator[ListedFile, None]:
        """Return a generator of the matches. Raise now if the base directory cannot be listed."""
        try:
            base = await self._session.stat(self._base)
            await anext(self._session.list(self._base, prefix="/"), None)  # Matches nothing.
        except NotFound as error:
            raise DirectoryNotFound(str(error), error.path) from None
        if self._one_file and (ref := await self._view.locate(self._one_file)).deleted:
            self._name = (fold(ref.path.rpartition("/")[2]),)  # It was a hidden name.
            self._version, self._deleted, self._one_file = ref.version, True, None
        return self._with_properties(self._walk(base, {0}))

    async def _with_properties(
        self, entries: AsyncGenerator[Entry, None]
    ) -> AsyncGenerator[ListedFile, None]:
        view = self._view
        fast = "FAST" in self._control
        extra = "NO-EXTRA-INFO" not in self._control
        async with aclosing(entries):
            async for entry in entries:
                if self._directories_only:
                    name = view.syntax.directory(entry.path)
                else:
                    older = self._deleted and not self._versions and not await view.is_newest(entry)
                    name = view.truename(entry, by_number=older)
                yield name, {} if fast else properties_of(entry, view.syntax, extra)

    async def _walk(self, directory: Entry, reached: set[int]) -> AsyncGenerator[Entry, None]:
        """Yield the matches in and below `directory`.

        `reached` holds each possible count of wildcard levels that its path has matched.
        """
        levels = self._levels
        for at, level in enumerate(levels):
            if at in reached and level == ANY_DEPTH:
                reached.add(at + 1)
        # Skip a directory that the user may not read, or that has just been deleted.
        with suppress_unless_logged_out(AccessDenied, NotFound, NotDirectory):
            if len(levels) in reached and self._directories_only:
                yield directory
            elif len(levels) in reached:
                async for entry in self._files(directory.path):
                    yield entry
            if not (ahead := reached - {len(levels)}):
                return
            prefix = levels[min(ahead)][0] if len(ahead) == 1 else ""
            async for below in self._session.list(directory.path, prefix=prefix):
                await take_turn(behind=True)
                if below.header.kind is not Kind.DIRECTORY:
                    continue
                name = fold(below.name)
                fitting = [at for at in ahead if matches(levels[at], name)]
                if fitting:
                    onward = {at + (levels[at] != ANY_DEPTH) for at in fitting}
                    async for entry in self._walk(below, onward):
                        yield entry

    async def _files(self, directory: str) -> AsyncGenerator[Entry, None]:
        """Yield the matches in one directory."""
        pattern = self._name
        any_type = (
            self._versions and len(pattern) > 1 and not pattern[-1] and pattern[-2].endswith(".")
        )
        prefix = pattern[0].removesuffix(".") if any_type else pattern[0]
        versions: list[Entry] = []
        current = ""
        async for entry in self._in_order(directory, prefix):
            await take_turn(behind=True)
            name = fold(entry.name)
            if name != current:
                for chosen in self._select_versions(versions):
                    yield chosen
                versions, current = [], name
            if matches(pattern, name + "." if any_type and "." not in name else name):
                versions.append(entry)
        for chosen in self._select_versions(versions):
            yield chosen

    def _select_versions(self, newest_first: list[Entry]) -> list[Entry]:
        """Return the versions of one name to list, in order.

        A Lisp machine lists one file's pathname, and takes the first entry for that file. So the
        first must not be one with a hidden name.
        """
        if self._version == OLDEST:
            return [entry for entry in newest_first[-1:] if not entry.transient]
        chosen = [e for e in newest_first if self._version in (None, NEWEST, e.ref.version)]
        named = [e for e in chosen if not e.transient and (self._versions or not e.deleted)]
        if self._one_file and not named:
            return []
        if self._versions:
            return chosen[::-1]
        return sorted(chosen, key=lambda entry: (entry.transient, entry.deleted))

    def _in_order(self, directory: str, prefix: str) -> AsyncGenerator[Entry, None]:
        starting = partial(
            self._session.list,
            directory,
            versions=self._version != NEWEST,
            deleted=self._deleted,
            transient=self._deleted,
        )
        if not self._sorted:
            return starting(prefix=prefix)

        async def by_name_then_type() -> AsyncGenerator[Entry, None]:
            # The store sorts "a-b.x" before "a.x", since "-" is below ".". On meeting such a name,
            # yield the "a." files first, and skip them when the store's listing reaches them.
            fetched: set[str] = set()
            async for entry in starting(prefix=prefix):
                stem, dot, _ = fold(entry.name).partition(".")
                if dot and stem in fetched:
                    continue
                shorter = [stem[:at] for at in range(len(prefix), len(stem)) if stem[at] < "."]
                for earlier in shorter:
                    if earlier not in fetched:
                        await take_turn(behind=True)
                        async for ahead in starting(prefix=earlier + "."):
                            yield ahead
                fetched = set(shorter)
                yield entry

        return by_name_then_type()


def _normalize_pattern(pattern: Pattern) -> Pattern:
    """Fold case and drop redundant stars, so that no pattern is much longer than a name."""
    if len(pattern) == 1 or pattern == ANY_DEPTH:
        return tuple(map(fold, pattern))
    middle = [part for part in pattern[1:-1] if part]
    if len(middle) > LONGEST_NAME:
        raise Refusal("IWC", "The wildcard is longer than any name")
    return tuple(map(fold, (pattern[0], *middle, pattern[-1])))
