"""Lists a directory in small batches, so that other operations can run and change it meanwhile."""

from collections.abc import AsyncGenerator
from dataclasses import dataclass

from backends.accounts.caller import OBEY, READ
from backends.catalog import keys
from backends.catalog.records import Slot, decode_slot
from backends.model import Entry, Order
from backends.names import FORMER_NAME, HeldName, former_name, stand_in_prefix
from backends.namespace.paths import Found, Paths, entry_of
from backends.turns import take_turn
from backends.volume.tree.btree import Record, prefix_end

_FIRST_BATCH = 1
_LARGEST_BATCH = 128


@dataclass
class Listing:
    """A directory listing's options: its order, and which kinds of entry to include."""

    paths: Paths
    order: Order
    versions: bool
    deleted: bool
    transient: bool
    unlisted: bool = False
    """Whether to include every entry, for a caller who need only be able to pass through."""

    async def entries(
        self, path: str, prefix: str, after: Entry | None
    ) -> AsyncGenerator[Entry, None]:
        read, start = self.paths.catalog.read, keys.folded(prefix)
        directory = await read(lambda: self.paths.directory(path, OBEY if self.unlisted else READ))
        low, high = self._range(directory.header.id, start, after)
        size = _FIRST_BATCH
        while True:
            entries, last = await read(lambda: self._batch(directory, start, low, high, size))  # noqa: B023
            for entry in entries:
                yield entry
            if last is None:
                return
            low, high = (low, last) if self.order is Order.NEWEST_FIRST else (last + b"\0", high)
            if (size := min(size * 4, _LARGEST_BATCH)) == _LARGEST_BATCH:
                await take_turn()

    def _range(self, directory: int, start: bytes, after: Entry | None) -> tuple[bytes, bytes]:
        if self.order is Order.NAME:
            low = keys.slots(directory) + start
            if not after:
                return low, prefix_end(low)
            version = keys.TRANSIENT if after.transient else after.version
            resume = keys.slot(directory, keys.folded(after.name), version) + b"\0"
            return max(low, resume), prefix_end(low)
        index = keys.order(directory)
        if after and self.order is Order.NEWEST_FIRST:
            return index, index + keys.number(after.serial)
        return index + keys.number(after.serial + 1 if after else 0), prefix_end(index)

    def _batch(
        self, directory: Found, start: bytes, low: bytes, high: bytes, size: int
    ) -> tuple[list[Entry], bytes | None]:
        """Return the next entries, and the last key examined, or None if there are no more."""
        catalog, base = self.paths.catalog, directory.prefix
        records = catalog.tree.scan(low, high, size, back=self.order is Order.NEWEST_FIRST)
        entries: list[Entry] = []
        newer = None

        def consider(record: Record) -> None:
            nonlocal newer
            key, value = record
            if self.order is Order.NAME:
                slot = decode_slot(key, value)
            else:
                slot = catalog.slot_at(keys.slots(directory.header.id) + value)
                if keys.number(slot.serial) != key[9:] or not slot.folded.startswith(start):
                    return
            # In name order, a slot that follows another name's is its own name's first.
            first = self.order is Order.NAME and newer is not None and newer != slot.folded
            newer = slot.folded
            if self._wanted(slot, first):
                header = catalog.header(slot.file)
                if self.unlisted or self.paths.caller.may(header, self.paths.rights_now(slot)):
                    entries.append(entry_of(base, slot, header))

        done = catalog.tree.apply_until_miss(records, consider)
        return entries, records[done - 1][0] if done < len(records) or done == size else None

    def _wanted(self, slot: Slot, first: bool) -> bool:
        if slot.transient:
            return self.transient
        if slot.deleted:
            return self.deleted
        if self.versions or first:
            return True
        return self.paths.catalog.newest(slot.directory, slot.folded) == slot


async def similar_names(paths: Paths, directory: str, name: str) -> list[HeldName]:
    """Return the names that clash with `name` or its numbered forms, and those that rival them."""
    listing = Listing(paths, Order.NAME, False, deleted=True, transient=True, unlisted=True)

    async def starting(prefix: str) -> list[HeldName]:
        return [held_name(entry) async for entry in listing.entries(directory, prefix, None)]

    held = await starting(f"{name}\0")  # In a key, a zero byte ends the name.
    for rival in {each.wanted for each in held if each.wanted != each.name}:
        held += await starting(f"{rival}\0") + await starting(stand_in_prefix(rival))
    return held + await starting(stand_in_prefix(name))


def held_name(entry: Entry) -> HeldName:
    former = former_name(entry.header.properties.get(FORMER_NAME), entry.name)
    return HeldName(entry.name, former, not (entry.deleted or entry.transient))
