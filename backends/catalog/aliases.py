"""Aliases: the names by which a world (a protocol's view) knows files that it cannot spell.

When a world looks at a directory, aliases are assigned to the names added since it last looked. A
name that the world can spell needs no record, unless it is already another file's alias. While the
store is full or read-only, new aliases are kept in memory, and stored once there is room.
"""

import asyncio
from collections.abc import Callable, Mapping
from contextlib import suppress
from enum import Enum, auto
from functools import partial
from typing import TypeVar

from backends.catalog import keys
from backends.catalog.catalog import Catalog
from backends.catalog.records import ALIAS_MARK, Slot, decode_text, decoder
from backends.errors import ReadOnly, StoreFull
from backends.names import Spelling
from backends.turns import take_turn
from backends.volume.page import BLOCK
from backends.volume.reserve import GROWING, OPTIONAL
from backends.volume.tree.btree import Record, prefix_end

T = TypeVar("T")

_ADOPTION_ROUNDS = 16
_BATCH = 200
_CACHE_SIZE = 1024
_LAST_PROBED_NUMBER = 9
"""Clashing aliases try the numbers up to this. Higher ones come from the directory's counter."""


class _MustBeStored(Exception):
    """Raised when a read-only operation needs a new alias, and so must be run again as a change."""


class _Target(Enum):
    """Where an operation may store the aliases that it assigns."""

    NOWHERE = auto()
    TREE = auto()
    MEMORY = auto()


class Aliases:
    """Translates between stored names and one world's names, in one directory."""

    def __init__(self, catalog: Catalog, directory: int, spelling: Spelling) -> None:
        self._catalog = catalog
        self._tree = catalog.tree
        self._directory = directory
        self._spelling = spelling
        self._world = spelling.world.encode()
        self._world_suffix = f" ({spelling.world})"
        self._count = _LAST_PROBED_NUMBER
        self._target = _Target.NOWHERE

    async def real_name(self, shown: str) -> str:
        await self._alias_new_names()
        return await self._run(self._real_name, shown)

    async def shown_name(self, name: str, temporary: bool) -> str:
        await self._alias_new_names()
        return await self._run(self._shown_name, name, temporary)

    async def adopt(self, wanted: Mapping[str, str]) -> list[str]:
        """Give each name in `wanted` its alias. Return the names whose alias was refused."""
        catalog, names = self._catalog, list(wanted)
        async with catalog.volume.durable_changes():
            # An alias may be another file's plain name, and be free only once that has an alias.
            for _ in range(_ADOPTION_ROUNDS):
                refused = []
                for name in names:
                    adopt = partial(self._step, _Target.TREE, self._adopt, name, wanted[name])
                    if not await catalog.change(adopt, wait=False):
                        refused.append(name)
                if len(refused) == len(names):
                    break
                names = refused
        return names

    def _adopt(self, name: str, shown: str) -> bool:
        folded, plain = keys.folded(name), self._spelling.unspell(shown)
        if stored := self._alias_of(folded):
            return stored == shown
        slots = self._catalog.slots(self._directory, folded)
        if not slots or shown not in (self._spelling.spell(plain, kind) for kind in (False, True)):
            return False
        mark = self._get(keys.alias_marks(self._directory) + self._world)
        known = mark and min(slot.named for slot in slots) <= _decode_mark(mark)[0]
        if (known and keys.folded(plain) != folded) or not self._is_free(shown, slots[0]):
            return False
        self._store(folded, shown)
        return True

    async def _run(self, operation: Callable[..., T], *args: object) -> T:
        catalog = self._catalog
        with suppress(_MustBeStored):
            return await catalog.read(partial(self._step, _Target.NOWHERE, operation, *args))
        if may_have_room(catalog, self._directory):
            try:
                store = partial(self._step, _Target.TREE, operation, *args)
                return await catalog.change(store, OPTIONAL)
            except (StoreFull, ReadOnly):
                catalog.unsaved.refused_at = catalog.volume.commits
        return await catalog.read(partial(self._step, _Target.MEMORY, operation, *args))

    async def _alias_new_names(self) -> None:
        """Give aliases to the names that are new to this world, a batch in each pass of the loop.

        A client's smallest request may wait for this, and it is done once for each name. So it does
        not use `take_turn`, which would put it behind every busy client.
        """
        catalog, name = self._catalog, (self._directory, self._world)
        if catalog.unsaved.of(self._directory):
            await save_aliases(catalog, self._directory)
        if catalog.aliased_revisions.get(name) == catalog.revision(self._directory):
            return
        with suppress(_MustBeStored):
            while await catalog.read(partial(self._step, _Target.NOWHERE, self._scan_batch)):
                await asyncio.sleep(0)
            return
        if may_have_room(catalog, self._directory):
            try:
                async with catalog.volume.durable_changes():
                    scan_batch = partial(self._step, _Target.TREE, self._scan_batch)
                    while await catalog.change(scan_batch, OPTIONAL, wait=False):
                        await asyncio.sleep(0)
                return
            except (StoreFull, ReadOnly):
                catalog.unsaved.refused_at = catalog.volume.commits
        while await catalog.read(partial(self._step, _Target.MEMORY, self._scan_batch)):
            await asyncio.sleep(0)

    def _step(self, target: _Target, operation: Callable[..., T], *args: object) -> T:
        self._target = target
        if target is _Target.TREE:
            self._catalog.unsaved.save(self._directory)
        return operation(*args)

    def _get(self, key: bytes) -> bytes | None:
        pending = self._catalog.unsaved.of(self._directory).get(self._world)
        return pending[key] if pending and key in pending else self._tree.get(key)

    def _set(self, key: bytes, value: bytes | None) -> None:
        if self._target is _Target.NOWHERE:
            raise _MustBeStored
        if self._target is _Target.MEMORY:
            self._catalog.unsaved.set(self._directory, self._world, key, value)
        else:
            self._tree.delete(key) if value is None else self._tree.put(key, value)

    def _set_mark(self, key: bytes, mark: bytes) -> None:
        """Record how far the world has scanned. This forces no commit, but joins the next one.

        The mark stays in memory if the store is read-only or short of room, or has unsaved aliases.
        """
        volume, unsaved = self._catalog.volume, self._catalog.unsaved
        if self._target is not _Target.NOWHERE:
            self._set(key, mark)
        elif (
            volume.read_only or unsaved.of(self._directory) or not volume.reserve.has_room(GROWING)
        ):
            unsaved.set(self._directory, self._world, key, mark)
        else:
            self._tree.put(key, mark)

    def _scan_batch(self) -> bool:
        """Assign aliases to the next batch of new names. Return True if more may remain."""
        mark, order = keys.alias_marks(self._directory) + self._world, keys.order(self._directory)
        stored = self._get(mark)
        seen, self._count = _decode_mark(stored) if stored else (0, _LAST_PROBED_NUMBER)
        new_records = self._tree.scan(order + keys.number(seen + 1), prefix_end(order), _BATCH)

        def see(record: Record) -> None:
            slot = self._catalog.slot_at(keys.slots(self._directory) + record[1])
            if not self._has_shown_name(slot):
                self._give_alias(slot)

        if done := self._tree.apply_until_miss(new_records, see):
            self._set_mark(
                mark, _encode_mark(int.from_bytes(new_records[done - 1][0][9:]), self._count)
            )
        if not new_records:
            aliased_revisions = self._catalog.aliased_revisions
            if len(aliased_revisions) >= _CACHE_SIZE:
                aliased_revisions.clear()
            aliased_revisions[self._directory, self._world] = self._catalog.revision(
                self._directory
            )
        return done < len(new_records) or done == _BATCH

    def _has_shown_name(self, slot: Slot) -> bool:
        if self._alias_of(slot.folded):
            return True
        shown = self._spelling.spell(slot.name, bool(slot.temp_owner))
        return shown is not None and self._name_with_alias(shown) is None

    def _give_alias(self, slot: Slot) -> None:
        self._store(slot.folded, self._choose(slot))

    def _store(self, folded: bytes, shown: str) -> None:
        self._set(keys.aliases_of(self._directory, folded) + self._world, shown.encode())
        self._set(keys.alias(self._directory, self._world, shown), folded)

    def _choose(self, slot: Slot) -> str:
        spelling, temporary = self._spelling, bool(slot.temp_owner)
        former = self._catalog.spare_names.former_alias(self._directory, slot.folded, self._world)
        if (
            former
            and self._name_to_show(slot.name, temporary, former)
            and self._is_free(former, slot)
        ):
            return former
        if slot.name.endswith(self._world_suffix):
            meant = spelling.spell(slot.name.partition(self._world_suffix)[0], temporary)
            if meant and self._is_free(meant, slot):
                return meant
        for number in range(1, _LAST_PROBED_NUMBER + 1):
            if self._is_free(shown := spelling.alias(slot.name, temporary, number), slot):
                return shown
        while True:
            self._count += 1
            if self._is_free(shown := spelling.alias(slot.name, temporary, self._count), slot):
                return shown

    def _is_free(self, shown: str, slot: Slot) -> bool:
        if self._name_with_alias(shown) is not None:
            return False
        real = keys.folded(self._spelling.unspell(shown))
        if real == slot.folded or self._alias_of(real):
            return True
        return not self._catalog.slots(self._directory, real, 1)

    def _shown_name(self, name: str, temporary: bool) -> str:
        folded = keys.folded(name)
        if shown := self._name_to_show(name, temporary, self._alias_of(folded)):
            return shown
        if not (slot := self._deciding_slot(folded)):
            return self._spelling.alias(name, temporary, 1)
        if not self._name_to_show(slot.name, bool(slot.temp_owner), self._alias_of(folded)):
            self._reassign_alias(slot)
        return (
            self._alias_of(folded) or self._spelling.spell(slot.name, bool(slot.temp_owner)) or name
        )

    def _real_name(self, shown: str) -> str:
        name, folded = self._spelling.unspell(shown), self._name_with_alias(shown)
        if slot := self._deciding_slot(folded or keys.folded(name)):
            stored = self._alias_of(slot.folded)
            if not self._name_to_show(slot.name, bool(slot.temp_owner), stored):
                self._reassign_alias(slot)
                return self._real_name(shown)
            if folded or not stored:
                return slot.name
        elif not folded:
            aside = self._catalog.spare_names.name_with_alias(self._directory, self._world, shown)
            return aside or name
        # `name` may belong to a file that this world knows by an alias, such as a permanent
        # `$HOME`. A file that the world creates as `shown` must not replace that file.
        while folded is None and self._alias_of(keys.folded(name)):
            name += self._world_suffix
        slots = self._catalog.slots(self._directory, folded or keys.folded(name), 1)
        return slots[0].name if slots else name

    def _deciding_slot(self, folded: bytes) -> Slot | None:
        """Return the slot that decides if a name is temporary: the newest live, else the first."""
        slots = self._catalog.slots(self._directory, folded, 1)
        if not slots or slots[0].live:
            return slots[0] if slots else None
        return self._catalog.newest(self._directory, folded) or slots[0]

    def _name_to_show(self, name: str, temporary: bool, stored: str | None) -> str | None:
        """Return the name to show, or None if there is none that agrees with `temporary`."""
        spell = self._spelling.spell
        if not stored:
            return spell(name, temporary)
        plain = self._spelling.unspell(stored)
        return stored if spell(plain, temporary) or not spell(plain, not temporary) else None

    def _reassign_alias(self, slot: Slot) -> None:
        """Choose a new alias, when a name's newest version has become temporary or permanent."""
        if stored := self._alias_of(slot.folded):
            self._set(keys.aliases_of(self._directory, slot.folded) + self._world, None)
            self._set(keys.alias(self._directory, self._world, stored), None)
        if not self._has_shown_name(slot):
            self._give_alias(slot)

    def _alias_of(self, folded: bytes) -> str | None:
        shown = self._get(keys.aliases_of(self._directory, folded) + self._world)
        return None if shown is None else decode_text(shown)

    def _name_with_alias(self, shown: str) -> bytes | None:
        return self._get(keys.alias(self._directory, self._world, shown))


def may_have_room(catalog: Catalog, directory: int) -> bool:
    """Return True if an attempt to store the directory's aliases might succeed."""
    volume, worlds = catalog.volume, catalog.unsaved.of(directory)
    if volume.read_only or (worlds and catalog.unsaved.refused_at == volume.commits):
        return False
    return not worlds or volume.reserve.has_room(
        OPTIONAL, sum(map(len, worlds.values())) * 256 // BLOCK
    )


async def save_aliases(catalog: Catalog, directory: int) -> None:
    """Write a directory's unsaved aliases to the tree, if there is room now."""
    if may_have_room(catalog, directory):
        try:
            await catalog.change(partial(catalog.unsaved.save, directory), OPTIONAL)
        except (StoreFull, ReadOnly):
            catalog.unsaved.refused_at = catalog.volume.commits


async def stored_aliases(catalog: Catalog, directory: int) -> dict[str, dict[str, str]]:
    """Return a directory's aliases from the tree, by folded name and then by world."""
    found: dict[str, dict[str, str]] = {}
    low = prefix = keys.NAME_ALIASES + keys.number(directory)
    while records := await catalog.read(
        partial(catalog.tree.scan, low, prefix_end(prefix), _BATCH)
    ):
        for key, shown in records:
            name, _, world = decode_text(key[len(prefix) :]).partition("\0")
            found.setdefault(name, {})[world] = decode_text(shown)
        low = records[-1][0] + b"\0"
        await take_turn()
    return found


@decoder
def _decode_mark(value: bytes) -> tuple[int, int]:
    seen, count = ALIAS_MARK.unpack(value)
    if not (0 <= seen < 2**62 and 0 <= count < 2**62):
        raise ValueError("a mark is out of range")
    return seen, count


_encode_mark = decoder(ALIAS_MARK.pack)
