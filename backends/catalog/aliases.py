"""Aliases: the names by which a world knows the files that it cannot spell.

They are given out when a world looks at a directory, to whatever has been named there since it
last looked. A name that the world can spell needs no record, unless an alias got there first.
While the store is full or read-only they are kept in memory, and stored once there is room.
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
from backends.volume.page import BLOCK
from backends.volume.reserve import GROWING, OPTIONAL
from backends.volume.tree.btree import Record, beyond

T = TypeVar("T")

_ADOPTION_ROUNDS = 16
_BATCH = 200
_REMEMBERED = 1024
_SMALL_NUMBERS = 9
"""Clashes are numbered from 2 to this. After that a count for the directory spares the search."""


class _MustBeStored(Exception):
    """An alias is needed, so this look is a change."""


class _Into(Enum):
    """Where an operation may put the aliases that it gives out."""

    NOWHERE = auto()
    TREE = auto()
    MEMORY = auto()


class Aliases:
    """One world's view of one directory."""

    def __init__(self, catalog: Catalog, directory: int, spelling: Spelling) -> None:
        self._catalog = catalog
        self._tree = catalog.tree
        self._directory = directory
        self._spelling = spelling
        self._world = spelling.world.encode()
        self._stand_in = f" ({spelling.world})"
        self._count = _SMALL_NUMBERS
        self._into = _Into.NOWHERE

    async def real_name(self, shown: str) -> str:
        await self._catch_up()
        return await self._run(self._real_name, shown)

    async def shown_name(self, name: str, temporary: bool) -> str:
        await self._catch_up()
        return await self._run(self._shown_name, name, temporary)

    async def adopt(self, wanted: Mapping[str, str]) -> list[str]:
        """Give names these aliases. Return the names that cannot have theirs."""
        catalog, names = self._catalog, list(wanted)
        async with catalog.volume.together():
            # An alias may be another file's plain name, and so be free only once that has its own.
            for _ in range(_ADOPTION_ROUNDS):
                refused = []
                for name in names:
                    adopt = partial(self._step, _Into.TREE, self._adopt, name, wanted[name])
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
            return await catalog.read(partial(self._step, _Into.NOWHERE, operation, *args))
        if may_have_room(catalog, self._directory):
            try:
                store = partial(self._step, _Into.TREE, operation, *args)
                return await catalog.change(store, OPTIONAL)
            except (StoreFull, ReadOnly):
                catalog.unsaved.refused_at = catalog.volume.commits
        return await catalog.read(partial(self._step, _Into.MEMORY, operation, *args))

    async def _catch_up(self) -> None:
        catalog, name = self._catalog, (self._directory, self._world)
        if catalog.unsaved.of(self._directory):
            await save_aliases(catalog, self._directory)
        if catalog.aliased.get(name) == catalog.revision(self._directory):
            return
        with suppress(_MustBeStored):
            while await catalog.read(partial(self._step, _Into.NOWHERE, self._look)):
                await asyncio.sleep(0)
            return
        if may_have_room(catalog, self._directory):
            try:
                async with catalog.volume.together():
                    look = partial(self._step, _Into.TREE, self._look)
                    while await catalog.change(look, OPTIONAL, wait=False):
                        await asyncio.sleep(0)
                return
            except (StoreFull, ReadOnly):
                catalog.unsaved.refused_at = catalog.volume.commits
        while await catalog.read(partial(self._step, _Into.MEMORY, self._look)):
            await asyncio.sleep(0)

    def _step(self, into: _Into, operation: Callable[..., T], *args: object) -> T:
        self._into = into
        if into is _Into.TREE:
            self._catalog.unsaved.save(self._directory)
        return operation(*args)

    def _get(self, key: bytes) -> bytes | None:
        pending = self._catalog.unsaved.of(self._directory).get(self._world)
        return pending[key] if pending and key in pending else self._tree.get(key)

    def _set(self, key: bytes, value: bytes | None) -> None:
        if self._into is _Into.NOWHERE:
            raise _MustBeStored
        if self._into is _Into.MEMORY:
            self._catalog.unsaved.set(self._directory, self._world, key, value)
        else:
            self._tree.delete(key) if value is None else self._tree.put(key, value)

    def _set_mark(self, key: bytes, mark: bytes) -> None:
        """A mark alone is worth no commit: it goes with the next, if there is plainly room."""
        volume, unsaved = self._catalog.volume, self._catalog.unsaved
        if self._into is not _Into.NOWHERE:
            self._set(key, mark)
        elif volume.read_only or unsaved.of(self._directory) or not volume.room.has(GROWING):
            unsaved.set(self._directory, self._world, key, mark)
        else:
            self._tree.put(key, mark)

    def _look(self) -> bool:
        """Deal with the next few names that this world has not seen. Say if there may be more."""
        mark, order = keys.alias_marks(self._directory) + self._world, keys.order(self._directory)
        stored = self._get(mark)
        seen, self._count = _decode_mark(stored) if stored else (0, _SMALL_NUMBERS)
        news = self._tree.scan(order + keys.number(seen + 1), beyond(order), _BATCH)

        def see(record: Record) -> None:
            slot = self._catalog.slot_at(keys.slots(self._directory) + record[1])
            if not self._has_a_name(slot):
                self._give_alias(slot)

        if done := self._tree.as_many_as_possible(news, see):
            self._set_mark(mark, _encode_mark(int.from_bytes(news[done - 1][0][9:]), self._count))
        if not news:
            aliased = self._catalog.aliased
            if len(aliased) >= _REMEMBERED:
                aliased.clear()
            aliased[self._directory, self._world] = self._catalog.revision(self._directory)
        return done < len(news) or done == _BATCH

    def _has_a_name(self, slot: Slot) -> bool:
        if self._alias_of(slot.folded):
            return True
        shown = self._spelling.spell(slot.name, bool(slot.tenant))
        return shown is not None and self._holder(shown) is None

    def _give_alias(self, slot: Slot) -> None:
        self._store(slot.folded, self._choose(slot))

    def _store(self, folded: bytes, shown: str) -> None:
        self._set(keys.aliases_of(self._directory, folded) + self._world, shown.encode())
        self._set(keys.alias(self._directory, self._world, shown), folded)

    def _choose(self, slot: Slot) -> str:
        spelling, temporary = self._spelling, bool(slot.tenant)
        if slot.name.endswith(self._stand_in):
            meant = spelling.spell(slot.name.partition(self._stand_in)[0], temporary)
            if meant and self._is_free(meant, slot):
                return meant
        for number in range(1, _SMALL_NUMBERS + 1):
            if self._is_free(shown := spelling.alias(slot.name, temporary, number), slot):
                return shown
        while True:
            self._count += 1
            if self._is_free(shown := spelling.alias(slot.name, temporary, self._count), slot):
                return shown

    def _is_free(self, shown: str, slot: Slot) -> bool:
        if self._holder(shown) is not None:
            return False
        real = keys.folded(self._spelling.unspell(shown))
        if real == slot.folded or self._alias_of(real):
            return True
        return not self._catalog.slots(self._directory, real, 1)

    def _shown_name(self, name: str, temporary: bool) -> str:
        folded = keys.folded(name)
        if shown := self._fitting(name, temporary, self._alias_of(folded)):
            return shown
        if not (slot := self._foremost(folded)):
            return self._spelling.alias(name, temporary, 1)
        if not self._fitting(slot.name, bool(slot.tenant), self._alias_of(folded)):
            self._revise(slot)
        return self._alias_of(folded) or self._spelling.spell(slot.name, bool(slot.tenant)) or name

    def _real_name(self, shown: str) -> str:
        name, folded = self._spelling.unspell(shown), self._holder(shown)
        if slot := self._foremost(folded or keys.folded(name)):
            stored = self._alias_of(slot.folded)
            if not self._fitting(slot.name, bool(slot.tenant), stored):
                self._revise(slot)
                return self._real_name(shown)
            if folded or not stored:
                return slot.name
        elif not folded:
            return name
        # The plain meaning may be a file that this world knows by another name, such as a
        # permanent `$HOME`. A file that the world makes under this one must not replace that.
        while folded is None and self._alias_of(keys.folded(name)):
            name += self._stand_in
        slots = self._catalog.slots(self._directory, folded or keys.folded(name), 1)
        return slots[0].name if slots else name

    def _foremost(self, folded: bytes) -> Slot | None:
        """The slot that decides whether a name is temporary: the newest live one, if any is."""
        slots = self._catalog.slots(self._directory, folded, 1)
        if not slots or slots[0].live:
            return slots[0] if slots else None
        return self._catalog.newest(self._directory, folded) or slots[0]

    def _fitting(self, name: str, temporary: bool, stored: str | None) -> str | None:
        """What a name is shown as, unless that would tell the world wrongly if it is temporary."""
        spell = self._spelling.spell
        if not stored:
            return spell(name, temporary)
        plain = self._spelling.unspell(stored)
        return stored if spell(plain, temporary) or not spell(plain, not temporary) else None

    def _revise(self, slot: Slot) -> None:
        """Name afresh a slot that has come to the fore, among versions of both kinds."""
        if stored := self._alias_of(slot.folded):
            self._set(keys.aliases_of(self._directory, slot.folded) + self._world, None)
            self._set(keys.alias(self._directory, self._world, stored), None)
        if not self._has_a_name(slot):
            self._give_alias(slot)

    def _alias_of(self, folded: bytes) -> str | None:
        shown = self._get(keys.aliases_of(self._directory, folded) + self._world)
        return None if shown is None else decode_text(shown)

    def _holder(self, shown: str) -> bytes | None:
        return self._get(keys.alias(self._directory, self._world, shown))


def may_have_room(catalog: Catalog, directory: int) -> bool:
    """Whether storing a directory's aliases is worth trying."""
    volume, worlds = catalog.volume, catalog.unsaved.of(directory)
    if volume.read_only or (worlds and catalog.unsaved.refused_at == volume.commits):
        return False
    return not worlds or volume.room.has(OPTIONAL, sum(map(len, worlds.values())) * 256 // BLOCK)


async def save_aliases(catalog: Catalog, directory: int) -> None:
    """Store those of a directory's aliases that are only in memory, if there is room now."""
    if may_have_room(catalog, directory):
        try:
            await catalog.change(partial(catalog.unsaved.save, directory), OPTIONAL)
        except (StoreFull, ReadOnly):
            catalog.unsaved.refused_at = catalog.volume.commits


async def stored_aliases(catalog: Catalog, directory: int) -> dict[str, dict[str, str]]:
    """By folded name, and then by world."""
    found: dict[str, dict[str, str]] = {}
    low = prefix = keys.NAME_ALIASES + keys.number(directory)
    while records := await catalog.read(partial(catalog.tree.scan, low, beyond(prefix), _BATCH)):
        for key, shown in records:
            name, _, world = decode_text(key[len(prefix) :]).partition("\0")
            found.setdefault(name, {})[world] = decode_text(shown)
        low = records[-1][0] + b"\0"
        await asyncio.sleep(0)
    return found


@decoder
def _decode_mark(value: bytes) -> tuple[int, int]:
    seen, count = ALIAS_MARK.unpack(value)
    if not (0 <= seen < 2**62 and 0 <= count < 2**62):
        raise ValueError("a mark is out of range")
    return seen, count


_encode_mark = decoder(ALIAS_MARK.pack)
