"""Finding a name's versions, at a cost that does not grow with how many have been deleted."""

from collections.abc import Sequence
from functools import partial
from itertools import groupby, starmap
from operator import attrgetter

from backends.catalog import keys
from backends.catalog.records import Slot, decode_slot
from backends.errors import TooManyVersions
from backends.model import OLDEST, Ref
from backends.volume.tree.btree import prefix_end
from backends.volume.volume import Volume

_MAX_UNCACHED_SLOTS = 8
_CACHE_SIZE = 1024


class Versions:
    """Looks up the versions of a folded name in a directory. Use it inside an operation.

    The tree has no index of live (undeleted) versions, so they are cached for names with many.
    """

    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._tree = volume.tree
        self._live: dict[tuple[int, bytes], Sequence[int]] = {}
        self._rollbacks = 0

    def slots(self, directory: int, folded: bytes, limit: int = 2**62) -> list[Slot]:
        """Return a name's slots: its transient file, and then its versions, newest first."""
        return [
            decode_slot(*r) for r in self._tree.with_prefix(keys.name(directory, folded), limit)
        ]

    def names(
        self, low: bytes, high: bytes, most: int, limit: int = 2**62
    ) -> tuple[list[list[Slot]], bool]:
        """Return the first `most` slots between two keys, by name, and whether more may follow.

        If the last name may have been cut short, it is read again, up to `limit` of its slots.
        """
        records = self._tree.scan(low, high, most)
        slots = starmap(decode_slot, records)
        names = [list(versions) for _, versions in groupby(slots, attrgetter("folded"))]
        if more := len(records) == most:
            names[-1] = self.slots(names[-1][0].directory, names[-1][0].folded, limit)
        return names, more

    def numbered(self, directory: int, folded: bytes, version: int) -> Slot | None:
        """Return the slot with this version number, live or soft-deleted, or None."""
        if not 0 < version < keys.TRANSIENT:
            return None
        value = self._tree.get(key := keys.slot(directory, folded, version))
        return decode_slot(key, value) if value else None

    def newest(self, directory: int, folded: bytes) -> Slot | None:
        """Return the newest live version, which is the one that a world without versions sees."""
        if not (record := self._tree.first(keys.name(directory, folded))):
            return None
        if (first := decode_slot(*record)).live:
            return first
        live = self.live(directory, folded)
        return self.numbered(directory, folded, live[0]) if live else None

    def live(self, directory: int, folded: bytes) -> Sequence[int]:
        """Return the numbers of the versions that are not soft-deleted, newest first."""
        if self._rollbacks != self._volume.rollbacks or len(self._live) > _CACHE_SIZE:
            self._rollbacks = self._volume.rollbacks
            self._live.clear()
        if (live := self._live.get(name := (directory, folded))) is None:
            slots = self.slots(directory, folded)
            live = [slot.version for slot in slots if slot.live]
            if len(slots) > _MAX_UNCACHED_SLOTS:
                self._remember(name, live)
        return live

    def live_slots(self, directory: int, folded: bytes, skip: int = 0) -> list[Slot]:
        versions = self.live(directory, folded)[skip:]
        return [slot for n in versions if (slot := self.numbered(directory, folded, n))]

    def next(self, directory: int, folded: bytes) -> int:
        """Return the number for a new version. Raise `TooManyVersions` if none is left."""
        if not (slots := self.slots(directory, folded, 2)):
            return 1
        version = max((slot.version for slot in slots if not slot.transient), default=0) + 1
        if version >= keys.TRANSIENT:
            raise TooManyVersions("This name has used up its version numbers.")
        return version

    def choose(self, directory: int, folded: bytes, ref: Ref) -> Slot | None:
        """Return the slot that `ref` selects, or None."""
        if ref.transient and ref.version in (0, keys.TRANSIENT):
            for first in self.slots(directory, folded, 1):
                if first.transient:
                    return first
        if ref.version > 0:
            slot = self.numbered(directory, folded, ref.version)
            return slot if slot and (slot.live or ref.deleted) else None
        if not (ref.version or ref.deleted):
            return self.newest(directory, folded)
        back = 0 if ref.version == OLDEST else -ref.version
        if not ref.deleted:
            live = self.live(directory, folded)[:: -1 if ref.version == OLDEST else 1]
            return self.numbered(directory, folded, live[back]) if back < len(live) else None
        newest = keys.slot(directory, folded, keys.TRANSIENT - 1)
        end = prefix_end(keys.name(directory, folded))
        records = self._tree.scan(newest, end, back + 1, back=ref.version == OLDEST)
        return decode_slot(*records[back]) if back < len(records) else None

    def update_cache(self, slot: Slot, live: bool) -> None:
        """Update the cache for a slot that has just been added, removed or changed."""
        if (known := self._live.get(name := (slot.directory, slot.folded))) is not None:
            others = [version for version in known if version != slot.version]
            self._remember(name, sorted([*others, slot.version], reverse=True) if live else others)

    def _remember(self, name: tuple[int, bytes], live: Sequence[int]) -> None:
        if self._tree.changed:
            self._tree.on_undo(partial(self._live.pop, name, None))
        self._live[name] = live
