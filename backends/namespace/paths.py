"""Resolves paths to entries: follows links, chooses versions, and checks the caller's rights."""

from dataclasses import replace
from typing import NamedTuple

from backends import errors
from backends.accounts.caller import ALL, OBEY, Caller
from backends.catalog import keys
from backends.catalog.catalog import Catalog
from backends.catalog.records import Slot
from backends.model import OLDEST, TRANSIENT, Entry, Header, Kind, Ref
from backends.names import check_name

MOST_LINKS = 16
_CACHE_SIZE, _LONGEST_CACHED_PATH = 32, 1024

_ROOT_SLOT = Slot(keys.REGISTER, b"", 1, "", keys.ROOT, 0, 0, 0, Kind.DIRECTORY)


class Found(NamedTuple):
    """An existing entry: its directory's header and path (`base`), its slot, and its header."""

    directory: Header
    base: str
    slot: Slot
    header: Header

    @property
    def path(self) -> str:
        return f"{self.base}/{self.slot.name}"

    @property
    def prefix(self) -> str:
        """For a directory, the `base` of the entries in it: its path, or "" for the root."""
        return f"{self.base}/{self.slot.name}" if self.slot.name else ""

    @property
    def entry(self) -> Entry:
        return entry_of(self.base, self.slot, self.header)


class Place(NamedTuple):
    """A resolved path: a name in a directory, and the entry that has the name, if any."""

    directory: Header
    base: str
    """The directory's true path, which for the root is empty."""
    name: str
    found: Found | None
    ancestors: list[Found]
    """The directories from the root down to `directory`."""

    def is_under(self, directory: int) -> bool:
        return any(step.header.id == directory for step in self.ancestors)

    @property
    def path(self) -> str:
        return self.found.path if self.found else f"{self.base}/{self.name}"

    @property
    def folded(self) -> bytes:
        return keys.folded(self.name)


def entry_of(base: str, slot: Slot, header: Header) -> Entry:
    version = 0 if slot.transient else slot.version
    path = f"{base}/{slot.name}"
    return Entry(path, header, version, slot.deleted, slot.transient, slot.serial, slot.directory)


def as_ref(target: str | Ref) -> Ref:
    return Ref(target) if isinstance(target, str) else target


class Paths:
    """Resolves paths for one caller, within `confine` if set. Use it inside an operation."""

    def __init__(self, catalog: Catalog, caller: Caller, depth: int, confine: str | None) -> None:
        self.catalog = catalog
        self.caller = caller
        self.depth = depth
        self.confine = confine
        self._ancestor_cache: dict[str, tuple[int, list[Found]]] = {}

    def place(self, ref: Ref, follow: bool = True) -> Place:
        """Resolve `ref`. A final link is followed only if both `follow` and `ref.follow`."""
        place = self._walk(ref, follow and ref.follow)
        if self.confine is not None:
            fence = self._walk(Ref(self.confine), True).found
            if not fence or not (place.is_under(fence.header.id) or place.found == fence):
                raise errors.AccessDenied(f"{ref.path} is outside {self.confine}.", ref.path)
        met = ref.expect is None or (place.found and place.found.header.fingerprint == ref.expect)
        if not met or ref.expect_newest is not None:
            self.require_expected(ref, place.directory.id, place.folded, place.path)
        return place

    def require_expected(self, ref: Ref, directory: int, folded: bytes, path: str) -> None:
        """Raise `Changed` unless this name's versions have the fingerprints that `ref` expects."""
        for expected, which in (ref.expect, ref), (ref.expect_newest, Ref(path)):
            if expected is not None:
                slot = self.catalog.versions.choose(directory, folded, which)
                slot = slot if folded else _ROOT_SLOT
                if expected != (self.catalog.header(slot.file).fingerprint if slot else ""):
                    raise errors.Changed(f"{path} has changed meanwhile.", path)

    def find(self, ref: Ref, any_of: int = ALL, follow: bool = True) -> Found:
        """Return the entry, or raise `NotFound`. The caller needs a right in `any_of`, unless 0."""
        place = self.place(ref, follow)
        if not place.found and ref.version == TRANSIENT:
            raise errors.NotFound(f"{place.path} has no transient file.", place.path)
        if not place.found:
            which = f" in version {ref.version}" if ref.version not in (0, OLDEST) else ""
            raise errors.NotFound(f"{place.path} does not exist{which}.", place.path)
        if any_of:
            self.require(place.found, any_of)
        return place.found

    def find_in(self, directory: Found, name: str, ref: Ref, any_of: int) -> Found:
        """Like `find`, for a name in a directory that the caller may pass. `ref.path` is unused."""
        found = self._look_up(directory, name, ref, False)
        seen = found and ref.expect in (None, found.header.fingerprint)
        if not found or not seen or ref.expect_newest is not None:
            return self.find(replace(ref, path=f"{directory.prefix}/{name}"), any_of, False)
        self.require(found, any_of)
        return found

    def require(self, found: Found, any_of: int) -> None:
        """Raise `AccessDenied` unless the caller has one of these rights in the entry."""
        self.caller.require(found.header, any_of, found.path, found.slot.kind is Kind.DIRECTORY)

    def rights(self, ref: Ref) -> int:
        found = self.find(ref, 0)
        return self.caller.rights(found.header) & self.rights_now(found.slot)

    def rights_now(self, slot: Slot) -> int:
        """Return the most that the caller may do to an entry. Only a snapshot limits that."""
        return ALL

    def directory(self, path: str, any_of: int) -> Found:
        place = self.place(Ref(path))
        if not place.found:
            raise errors.NotFound(f"The directory {place.path} does not exist.", place.path)
        if place.found.header.kind is not Kind.DIRECTORY:
            raise errors.NotDirectory(f"{place.path} is not a directory.", place.path)
        self.require(place.found, any_of)
        return place.found

    def unique(self, ref: Ref) -> Ref:
        """Return `ref` with a number added to its name, so that no entry or writer has the name."""
        while True:
            numbered = Ref(f"{ref.path}{self.catalog.new_id()}", follow=False)
            place = self.place(numbered)
            name = place.directory.id, place.folded
            if not self.catalog.slots(*name, 1) and not self.catalog.sharing.holds(name):
                return numbered

    def require_nameable(self, place: Place) -> None:
        check_name(place.name)
        if len(place.ancestors) > self.depth:
            raise errors.BadName(f"A path may be {self.depth} names deep.", place.path)

    def _walk(self, ref: Ref, follow: bool) -> Place:
        parent, _, last = ref.path.rpartition("/")
        trail, ahead, links = self._cached_ancestors(parent), [last], 0
        if not trail or last in ("", "."):
            root = self.catalog.header(keys.ROOT)
            trail, ahead = [Found(root, "", _ROOT_SLOT, root)], self._split(ref.path)
        plain = len(ahead) > 1 and ahead[0] == last and ".." not in ahead
        while ahead:
            name, here = ahead.pop(), trail[-1]
            if name == "..":
                del trail[max(len(trail) - 1, 1) :]
                continue
            self.caller.require(here.header, OBEY, base := here.prefix, in_directory=True)
            found = self._look_up(here, name, None if ahead else ref, follow)
            if found and found.slot.kind >= Kind.LINK and (ahead or follow):
                if (links := links + 1) > MOST_LINKS:
                    raise errors.LinkLoop(f"{ref.path} leads round in a circle of links.", ref.path)
                ahead += self._split(_target(found, ahead))
                if found.header.target.startswith("/"):
                    del trail[1:]
            elif not ahead:
                if plain and not links:
                    self._cache_ancestors(parent, trail)
                return Place(here.header, base, name, found, trail)
            else:
                trail.append(_require_directory(here, name, found))
        end = trail.pop()
        return Place(end.directory, end.base, end.slot.name, end, trail)

    def _cached_ancestors(self, path: str) -> list[Found] | None:
        """Return the cached directories from the root to `path`, or None if they may be stale."""
        revision, trail = self._ancestor_cache.get(path, (-1, []))
        if revision != self.catalog.structure_revision:
            return None
        for step in trail[:-1]:
            if not self.caller.may(step.header, OBEY):
                return None  # The walk from the root says which directory is closed.
        return trail.copy()

    def _cache_ancestors(self, path: str, trail: list[Found]) -> None:
        if len(self._ancestor_cache) >= _CACHE_SIZE:
            self._ancestor_cache.clear()
        if len(path) <= _LONGEST_CACHED_PATH:
            self._ancestor_cache[path] = self.catalog.structure_revision, trail

    def _look_up(self, here: Found, name: str, ref: Ref | None, follow: bool) -> Found | None:
        directory, folded = here.header.id, keys.folded(name)
        versions = self.catalog.versions
        slot = (
            versions.choose(directory, folded, ref) if ref else versions.newest(directory, folded)
        )
        if not slot and ref and ref.version and follow:  # The version may be a link target's.
            slot = self.catalog.newest(directory, folded)
            slot = slot if slot and slot.kind >= Kind.LINK else None
        if not slot:
            check_name(name)
            return None
        self.catalog.name_hints.remember(slot)
        return Found(here.header, here.prefix, slot, self.catalog.header(slot.file))

    def _split(self, path: str) -> list[str]:
        """Return the names in a path, last first."""
        names = [name for name in reversed(path.split("/")) if name not in ("", ".")]
        if len(names) > 4 * self.depth:
            raise errors.BadName(f"A path may be {self.depth} names deep.", path[:200])
        return names


def _require_directory(here: Found, name: str, found: Found | None) -> Found:
    if not found:
        path = f"{here.prefix}/{name}"
        raise errors.DirectoryNotFound(f"The directory {path} does not exist.", path)
    if found.slot.kind is not Kind.DIRECTORY:
        raise errors.NotDirectory(f"{found.path} is not a directory.", found.path)
    return found


def _target(link: Found, ahead: list[str]) -> str:
    target = link.header.target
    if link.slot.kind is Kind.EXTERNAL:
        message, rest = f"{link.path} is elsewhere, at {target}.", tuple(reversed(ahead))
        raise errors.Redirected(message, link.path, target, rest)
    return target
