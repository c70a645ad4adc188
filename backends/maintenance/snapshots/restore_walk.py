"""The walk over the paths to be restored, which a restore's dry run and its real run share."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import ClassVar

from backends.accounts.caller import ALL, OBEY, READ
from backends.catalog import keys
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
from backends.model import MOST_IN_BATCH, Header, Kind, Ref
from backends.namespace.paths import Found, Paths
from backends.turns import take_turn
from backends.volume.space.extents import WINDOW
from backends.volume.tree.btree import prefix_end

Wanted = tuple[Version, TargetDir]
"""A version in the snapshot, and the directory that it is to go into."""


class RestoreWalk(ABC):
    """Calls `_restore` for the versions in the snapshot, and counts the results as `Restored` does.

    With `exact`, it first calls `_remove` for each version that only the present has.
    """

    dry: ClassVar[bool]
    """True if `_restore` and `_remove` leave the present as it is."""

    def __init__(self, past: Paths, present: Paths, exact: bool) -> None:
        self.restored = self.unchanged = self.files = self.folders = 0
        self.displaced = self.removed = 0
        self._has_removed = False
        self.skipped = defaultdict[tuple[int, bytes], list[str]](list)
        """Why versions were left out, by their directory in the snapshot and their folded name."""
        self._past, self._then = past, past.catalog
        self._catalog, self._volume = present.catalog, present.catalog.volume
        self._present, self._account, self._exact = present, present.caller.user, exact
        self._restorer = EntryRestorer(present, past.catalog.volume.next_id, exact)

    @property
    def changed(self) -> bool:
        return bool(self.restored or self._has_removed)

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
                await self._restore_names([slots], entered[slots[0].directory])
                await take_turn()
        return None

    @abstractmethod
    async def _restore(self, wanted: Sequence[Wanted], on_top: bool = False) -> list[Step | None]:
        """Restore versions, and add to `restored`. Return each one's step, or None if it had none.

        A step's `wanted` is the new header.
        """

    @abstractmethod
    async def _remove(self, now: Version, within: TargetDir) -> None:
        """Remove one version, which has nothing left below it."""

    async def _finish_dir(self, then: Header, directory: TargetDir) -> None:  # noqa: B027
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

    async def _decide(self, then: Version, into: TargetDir, on_top: bool) -> Step | None:
        try:
            return await self._catalog.read(partial(self._restorer.decide, then, into, on_top))
        except NameTaken as reason:
            self.skipped[then.slot[:2]].append(str(reason))
            return None

    def _blocks_to_copy(self, then: Version, on_top: bool) -> int:
        """Return how many of a version's blocks cannot be reused in place."""
        kept = self._volume.blocks.kept
        return sum(e.length for e in then.extents if on_top or kept.outside(e.run))

    async def _restore_names(self, names: list[list[Slot]], into: TargetDir) -> None:
        """Restore every version of some names in one directory, and count each name once."""
        self._restorer.forget()
        files = {slots[0].folded for slots in names}
        changed, displaced = set[bytes](), set[bytes]()
        newest: dict[bytes, Wanted | None] = {}
        for batch in await self._batches(names, into, changed):
            if (slot := batch[0][0].slot).live and slot.kind is Kind.DIRECTORY:
                files.remove(slot.folded)
                await self._restore_subtree(*batch[0])
                continue
            for (then, target), step in zip(batch, await self._restore(batch), strict=True):
                name, above = then.slot.folded, step and step.renumbered
                if step:
                    (displaced if above else changed).add(name)
                if then.slot.live and not (self._exact or into.made or then.slot.kind):
                    newest[name] = None if above else (then, target)
        for name, wanted in newest.items():
            if wanted and any(await self._restore([wanted], on_top=True)):
                displaced.add(name)
        self.files += len(files & (changed | displaced))
        self.displaced += len(files & displaced)
        same, directory = files - changed - displaced, names[0][0].directory
        self.unchanged += sum((directory, name) not in self.skipped for name in same)

    async def _batches(
        self, names: list[list[Slot]], into: TargetDir, changed: set[bytes]
    ) -> list[list[Wanted]]:
        """Remove what is outdated, adding to `changed`, and return the versions to restore.

        Small files share a batch, unless one's step may depend on another's, as with the versions
        of a name or the names of a file.
        """
        together, alone, vacated = list[Wanted](), list[list[Wanted]](), set()
        for slots in names if self._exact and into.exists and not into.made else ():
            now = await _slots(self._catalog, into.header.id, slots[0].folded)
            await self._remove_versions(outdated := _outdated(slots, now), into)
            changed.update(slot.folded for slot in outdated)
            if self.dry and outdated and outdated == now:
                vacated.add(slots[0].folded)
        readable = await self._read_all(list(chain(*names)), into)
        for slots in names:
            target = replace(into, exists=False) if slots[0].folded in vacated else into
            for slot in reversed(slots):
                if then := readable[slot]:
                    small = not slot.kind and then.header.size <= WINDOW
                    if small and len(slots) == then.header.references == 1:
                        together.append((then, target))
                    else:
                        alone.append([(then, target)])
        return [together, *alone] if together else alone

    async def _restore_subtree(self, then: Version, into: TargetDir) -> None:
        below = await self._enter(then, into)
        await self._restore_dir(then.slot.file, below)
        if not below.made:
            changed = any(await self._restore([(then, into)]))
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
            if step := (await self._restore([(then, into)]))[0]:
                self.folders += 1
                return TargetDir(step.wanted, path, made=True, exists=not self.dry)
        return TargetDir(header, path)

    async def _restore_dir(self, directory: int, into: TargetDir) -> None:
        if self._exact and not into.made:
            async for [slots] in _names(self._catalog, into.header.id, 1):
                if not await _slots(self._then, directory, slots[0].folded):
                    await self._remove_name(slots, into)
        async for names in _names(self._then, directory, MOST_IN_BATCH):
            await self._restore_names(names, into)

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
                    async for [inner] in _names(self._catalog, now.slot.file, 1):
                        await self._remove_name(inner, below)
                await self._remove(now, within)
                self._has_removed = True

    async def _read_all(self, slots: list[Slot], into: TargetDir) -> dict[Slot, Version | None]:
        """Return each slot's version in the snapshot, or None if the caller may not read it."""
        found: dict[Slot, Version | None] = {}

        def read(slot: Slot) -> None:
            found[slot] = self._readable(slot, into)

        while rest := slots[len(found) :][:MOST_IN_BATCH]:
            await self._then.read(partial(self._then.tree.apply_until_miss, rest, read))
        return found

    def _readable(self, slot: Slot, into: TargetDir) -> Version | None:
        caller, then = self._past.caller, Version.of(self._then, slot)
        try:
            found = Found(into.header, into.path, slot, then.header)
            self._past.require(found, _to_read(then.header))
            if slot.kind is Kind.DIRECTORY:
                self._past.require(found, OBEY)
        except AccessDenied as error:
            if caller.may(then.header, self._past.rights_now(slot)):  # Else no listing shows it.
                self.skipped[slot[:2]].append(str(error))
            return None
        return then


async def _slots(catalog: Catalog, directory: int, folded: bytes) -> list[Slot]:
    return await catalog.read(partial(catalog.slots, directory, folded))


async def _names(catalog: Catalog, directory: int, most: int) -> AsyncIterator[list[list[Slot]]]:
    """Yield the slots of a directory's names, up to `most` at once. It may change meanwhile."""
    low = prefix = keys.slots(directory)

    def following() -> list[list[Slot]]:
        return catalog.versions.names(low, prefix_end(prefix), most)[0]

    while names := await catalog.read(following):
        yield names
        low = prefix_end(keys.name(directory, names[-1][0].folded))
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
