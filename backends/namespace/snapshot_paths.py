"""Resolves paths in a snapshot, where a caller has only the rights that it had then and has now."""

from backends.accounts.caller import ALL, BYPASS, OBEY, Caller
from backends.catalog.catalog import Catalog
from backends.catalog.records import Slot
from backends.errors import AccessDenied
from backends.model import Kind, Ref
from backends.namespace.paths import Found, Paths


class SnapshotPaths(Paths):
    """`Paths` over a snapshot's catalog, which also consults the `present` one."""

    def __init__(
        self, catalog: Catalog, caller: Caller, depth: int, confine: str | None, present: Catalog
    ) -> None:
        super().__init__(catalog, caller, depth, confine)
        self._present = present
        self._successors: dict[int, int] = {}
        """For a directory that has been removed, the ID of the entry that has its name now."""

    def rights_now(self, slot: Slot) -> int:
        """Return the caller's rights in the file as it is now, or in the one that replaced it."""
        present = self._present
        if self.caller.privileges & BYPASS:
            return ALL
        if header := present.find_header(slot.file):
            return self.caller.rights(header) if self._is_reachable(slot.file) else 0
        name = self._successors.get(slot.directory, slot.directory), slot.folded
        if not (now := present.versions.numbered(*name, slot.version) or present.newest(*name)):
            return ALL
        if slot.kind is Kind.DIRECTORY:
            self._successors[slot.file] = now.file
        return self.caller.rights(present.header(now.file))

    def require(self, found: Found, any_of: int) -> None:
        super().require(found, any_of)
        if not self.rights_now(found.slot) & any_of:
            raise AccessDenied(f"{found.path} has been closed to you since then.", found.path)

    def _look_up(self, here: Found, name: str, ref: Ref | None, follow: bool) -> Found | None:
        self.require(here, OBEY)
        return super()._look_up(here, name, ref, follow)

    def _cached_ancestors(self, path: str) -> list[Found] | None:
        """The present may have changed, so use the cache only for a caller whom it cannot limit."""
        return super()._cached_ancestors(path) if self.caller.privileges & BYPASS else None

    def _is_reachable(self, file: int) -> bool:
        """Return False if the file has been moved below a directory that the caller cannot pass."""
        hint, slots = self._present.name_hints.hint, self._present.slots
        while (name := hint(file)) and any(slot.file == file for slot in slots(*name)):
            if not self.caller.may(self._present.header(file := name[0]), OBEY):
                return False
        return True
