"""The walk over the paths to be restored, which a restore's dry run and its real run share."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import ClassVar

from backends.accounts.caller import ALL, OBEY, READ
from backends.catalog import keys, records
from backends.catalog.catalog import Catalog
from backends.catalog.records import Slot
from backends.errors import AccessDenied, NotFound
from backends.maintenance.snapshots.restore_entry import (
    EntryRestorer,
    NameTaken,
    Step,
    TargetDir,
    Version,
)
from backends.model import Header, Kind, Ref
from backends.namespace.paths import Found, Paths
from backends.turns import take_turn
from backends.volume.tree.btree import prefix_end


class RestoreWalk(ABC):
    """Calls `_restore` for each version in the snapshot, and counts the results as `Restored` does.

    With `exact`, it first calls `_remove` for each version that only the present has.
    """

    dry: ClassVar[bool]
    """True if `_restore` and `_remove` leave the present as it is."""

    def __init__(self, past: Paths, present: Paths, exact: bool) -> None:
        self.restored = self.unchanged = self.files = self.folders = 0
        self.displaced = self.removed = 0
        self.skipped: list[str] = []
        self._past, self._then = past, past.catalog
        self._catalog, self._volume = present.catalog, present.catalog.volume
        self._present, self._account, self._exact = present, present.caller.user, exact
        self._restorer = EntryRestorer(present, past.catalog.volume.next_id, exact)

    @property
    def changed(self) -> bool:
        return bool(self.restored or self.files or self.removed)

    async def run(self, paths: Sequence[str]) -> None:
        chosen: dict[tuple[int, bytes] | None, str] = {}
        for path in paths:  # There may be very many, so their slots are not kept in memory.
            try:
                _, slots = await self._then.read(partial(self._find, path))
            except NotFound:
                # In the real run, it may have gone already with another of the paths.
                if not self._exact or (not await self._remove_new_path(path) and self.dry):
                    raise
            else:
                chosen[slots[0][:2] if slots else None] = path
            await take_turn()
        root = await self._catalog.read(partial(self._catalog.header, keys.ROOT))
        entered = {keys.ROOT: TargetDir(root, "")}
        if None in chosen:
            return await self._restore_dir(keys.ROOT, entered[keys.ROOT])
        for path in chosen.values():
            trail, slots = await self._then.read(partial(self._find, path))
            if not any(slot[:2] in chosen for slot in trail):  # Else an ancestor covers it.
                for slot in (slot for slot in trail if slot.file not in entered):
                    then = await self._then.read(partial(Version.of, self._then, slot))
                    entered[slot.file] = await self._enter(then, entered[slot.directory])
                await self._restore_name(slots, entered[slots[0].directory])
                await take_turn()
        return None

    @abstractmethod
    async def _restore(self, then: Version, into: TargetDir, on_top: bool = False) -> Step | None:
        """Restore one version, and return the step taken, with the new header as its `wanted`.

        Return None if the version is unchanged or skipped.
        """

    @abstractmethod
    async def _remove(self, now: Version, within: TargetDir) -> None:
        """Remove one version, which has nothing left below it."""

    @abstractmethod
    async def _finish_dir(self, then: Header, directory: TargetDir) -> None:
        """Called once a directory that was created, or is being made exact, has its contents."""

    def _find(self, path: str) -> tuple[list[Slot], list[Slot]]:
        """Return the slots of the path's ancestors, and its own slots. The root has none."""
        place = self._past.place(Ref(path), follow=False)
        slots = self._then.slots(place.directory.id, place.folded) if place.name else []
        if place.found:
            self._past.require(place.found, _to_read(place.found.header))
        elif not slots:
            raise NotFound(f"{place.path} is not in that snapshot.", place.path)
        return [step.slot for step in place.ancestors[1:]], slots

    async def _restore_name(self, slots: list[Slot], into: TargetDir) -> None:
        """Restore every version of one name, and count the name once."""
        self._restorer.read_check.clear()
        skipped, newest = len(self.skipped), None
        changed = displaced = is_directory = False
        if self._exact and into.exists and not into.made:
            now = await _slots(self._catalog, into.header.id, slots[0].folded)
            changed = bool(outdated := _outdated(slots, now))
            await self._remove_versions(outdated, into)
            if self.dry and outdated and outdated == now:
                into = replace(into, exists=False)
        for slot in reversed(slots):
            if not (then := await self._then.read(partial(self._readable, slot, into))):
                continue
            if slot.live and slot.kind is Kind.DIRECTORY:
                await self._restore_subtree(then, into)
                is_directory = True
                continue
            try:
                step = await self._restore(then, into)
            except NameTaken as reason:
                self.skipped.append(str(reason))
                continue
            self.restored += bool(step)
            changed, displaced = changed or bool(step), displaced or bool(step and step.renumbered)
            if slot.live:
                newest = None if self._exact or slot.kind or (step and step.renumbered) else then
        if newest and await self._restore(newest, into, on_top=True):
            self.restored += 1
            changed = displaced = True
        if not is_directory:
            self.files += changed
            self.displaced += displaced
            self.unchanged += not changed and len(self.skipped) == skipped

    async def _restore_subtree(self, then: Version, into: TargetDir) -> None:
        below = await self._enter(then, into)
        await self._restore_dir(then.slot.file, below)
        if not below.made:
            changed = bool(await self._restore(then, into))
            self.restored += changed
            self.folders += changed
            self.unchanged += not changed
        if below.made or self._exact:
            await self._finish_dir(then.header, below)

    async def _enter(self, then: Version, into: TargetDir) -> TargetDir:
        """Return the current directory that has this version's name, creating it if need be."""
        catalog, path = self._catalog, f"{into.path}/{then.slot.name}"

        def find() -> Header | None:
            if not into.made:
                self._present.caller.require(into.header, OBEY, into.path, in_directory=True)
            slot = catalog.newest(into.header.id, then.slot.folded) if into.exists else None
            return catalog.header(slot.file) if slot and slot.kind is Kind.DIRECTORY else None

        while not (header := await catalog.read(find)):
            if step := await self._restore(then, into):
                self.restored += 1
                self.folders += 1
                return TargetDir(step.wanted, path, made=True, exists=not self.dry)
        return TargetDir(header, path)

    async def _restore_dir(self, directory: int, into: TargetDir) -> None:
        if self._exact and not into.made:
            async for slots in _each_name(self._catalog, into.header.id):
                if not await _slots(self._then, directory, slots[0].folded):
                    await self._remove_name(slots, into)
        async for slots in _each_name(self._then, directory):
            await self._restore_name(slots, into)

    async def _remove_new_path(self, path: str) -> bool:
        """Remove a path that the snapshot does not have. Return False if there is none now."""
        try:
            place = await self._catalog.read(partial(self._present.place, Ref(path), follow=False))
        except NotFound:
            return False
        with suppress(NotFound):  # A new link may lead to an old file.
            await self._then.read(partial(self._find, place.path))
            return False
        slots = await _slots(self._catalog, place.directory.id, place.folded)
        await self._remove_name(slots, TargetDir(place.directory, place.base))
        return bool(slots)

    async def _remove_name(self, slots: list[Slot], within: TargetDir) -> None:
        await self._remove_versions(slots, within)
        self.removed += bool(slots)

    async def _remove_versions(self, slots: list[Slot], within: TargetDir) -> None:
        for slot in slots:
            if now := await self._catalog.read(partial(self._restorer.removable, slot, within)):
                below = TargetDir(now.header, f"{within.path}/{slot.name}")
                if now.slot.kind is Kind.DIRECTORY:
                    async for inner in _each_name(self._catalog, now.slot.file):
                        await self._remove_name(inner, below)
                await self._remove(now, within)

    def _readable(self, slot: Slot, into: TargetDir) -> Version | None:
        caller, then = self._past.caller, Version.of(self._then, slot)
        if not caller.may(then.header, self._past.rights_now(slot)):
            return None  # A listing would not have shown it.
        try:
            found = Found(into.header, into.path, slot, then.header)
            self._past.require(found, _to_read(then.header))
            if slot.kind is Kind.DIRECTORY:
                self._past.require(found, OBEY)
        except AccessDenied as error:
            self.skipped.append(str(error))
            return None
        return then


async def _slots(catalog: Catalog, directory: int, folded: bytes) -> list[Slot]:
    return await catalog.read(partial(catalog.slots, directory, folded))


async def _each_name(catalog: Catalog, directory: int) -> AsyncIterator[list[Slot]]:
    """Yield the slots of each name in a directory, which may change meanwhile."""
    low = prefix = keys.slots(directory)

    def following() -> list[Slot]:
        found = catalog.tree.scan(low, prefix_end(prefix), 1)
        return catalog.slots(directory, records.decode_slot(*found[0]).folded) if found else []

    while slots := await catalog.read(following):
        yield slots
        low = prefix_end(keys.name(directory, slots[0].folded))
        await take_turn()


def _outdated(then: list[Slot], now: list[Slot]) -> list[Slot]:
    """Return those of a name's current slots that an exact restore removes."""
    if any(slot.kind for slot in (*then, *now)):
        shapes = [[(slot.version, slot.kind, slot.live) for slot in slots] for slots in (then, now)]
        return [] if shapes[0] == shapes[1] else now
    versions = {slot.version for slot in then}
    return [slot for slot in now if slot.version not in versions]


def _to_read(header: Header) -> int:
    return ALL if header.kind >= Kind.LINK else READ
