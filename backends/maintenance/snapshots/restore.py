"""Restoring files or trees from a snapshot: a dry run that changes nothing, then the real one.

Data that only snapshots still hold is reused in place, so undoing a deletion needs no space for it.
Data that is still in use, by a file that was renamed or partly changed, is copied.
"""

from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

from backends.accounts.caller import CONTROL
from backends.catalog import keys, layout, records
from backends.catalog.catalog import Catalog, records_of
from backends.catalog.ledger import Payer
from backends.catalog.overhead import cost_of
from backends.catalog.records import Slot
from backends.errors import Damaged, NoRoom, StoreError, StoreFull, TooManyVersions
from backends.maintenance.snapshots.restore_entry import (
    NameTaken,
    Step,
    TargetDir,
    Version,
    skeleton,
    unchanged,
)
from backends.maintenance.snapshots.restore_walk import RestoreWalk, Wanted
from backends.model import Header, altered
from backends.names import MOST_VERSIONS
from backends.namespace.paths import Paths
from backends.turns import take_turn
from backends.volume.contents import Contents
from backends.volume.eviction import Demand
from backends.volume.page import BLOCK
from backends.volume.reserve import FREEING, GROWING
from backends.volume.space.extents import Extent, checksums
from backends.volume.space.runs import Run, RunSet, total
from backends.volume.threads import run_to_end
from backends.volume.tree.btree import prefix_end

Precaution = Callable[[], Awaitable[tuple[str, Catalog]]]
"""Takes a snapshot that lasts at least until the restore ends. Returns its name and catalog."""

_BATCH = 256


@dataclass(frozen=True, slots=True)
class Restored:
    """The result of `Snapshots.restore`."""

    restored: int
    """How many versions, directories and redirectors were put back."""
    unchanged: int
    """How many files, directories and redirectors were already as the snapshot has them."""
    kept_in: tuple[str, ...] = ()
    """The snapshots that hold what was replaced. There are several if files changed meanwhile."""
    skipped: tuple[str, ...] = ()
    """A message for each entry that is damaged, closed to the caller, or kept out by a newcomer."""
    files: int = 0
    """How many files and redirectors were put back, each counted once whatever its versions."""
    folders: int = 0
    """How many directories were put back."""
    displaced: int = 0
    """How many of `files` went above a newer file of that name, which stays as a version."""
    removed: int = 0
    """How many files, directories and redirectors an exact restore removed."""
    reopened: int = 0
    """How many names were given back to someone to whom they had been closed since."""


async def restore(
    past: Paths, present: Paths, paths: Sequence[str], exact: bool, precaution: Precaution
) -> Restored:
    """Restore `paths` from `past` into `present`. See `Snapshots.restore`."""
    volume = present.catalog.volume
    volume.require_writable()
    if volume.blocks.waiting:  # Release just-deleted blocks, so they can be reused in place.
        await volume.settle()
    dry_run = _DryRun(past, present, exact)
    await dry_run.run(paths)
    try:
        await dry_run.require_room()
    except NoRoom as error:
        if not dry_run.displaced:
            raise
        hint = "Newer files stay beside the restored ones, unless the restore is exact."
        raise type(error)(f"{error} {hint}", error.path) from error
    work = _RealRun(past, present, exact, precaution)
    try:
        async with volume.durable_changes():
            if dry_run.replaced or (exact and dry_run.changed):
                await work.take_precaution()
            await work.run(paths)
    except StoreError as error:
        if not work.changed:
            raise
        kept = f" What was replaced is in the snapshot {work.kept_in[0]}." if work.kept_in else ""
        rest = f"The restore stopped part of the way; run it again to put back the rest.{kept}"
        raise type(error)(f"{error} {rest}", error.path) from error
    await volume.flush()
    kept_in, skipped = tuple(work.kept_in), tuple(chain(*work.skipped.values()))
    names = work.files, work.folders, work.displaced, work.removed, len(work.reopened)
    return Restored(work.restored, work.unchanged, kept_in, skipped, *names)


class _DryRun(RestoreWalk):
    """Raises any error that would stop the restore, and adds up the space and quota it needs."""

    dry = True

    def __init__(self, past: Paths, present: Paths, exact: bool) -> None:
        super().__init__(past, present, exact)
        self.replaced = 0
        self._copied = self._records = 0
        self._blocks, self._peak = Counter[Payer](), Counter[Payer]()
        self._overhead = Counter[int]()
        self._linked: set[int] = set()
        self._revived = Counter[tuple[int, bytes]]()

    async def require_room(self) -> None:
        catalog, volume, charged = self._catalog, self._volume, []
        try:
            for payer, blocks in self._peak.items():
                catalog.ledger.charge(payer, blocks)
                charged.append((payer, blocks))
        finally:
            for payer, blocks in charged:
                catalog.ledger.add(payer, -blocks)
        await catalog.read(partial(catalog.overhead.require, self._overhead))
        # A changed page is copied, since snapshots keep the old one. A new page is partly empty.
        pages = self._records * 3 // 2 // BLOCK + min(self.replaced, self._records // 64)
        short = self._copied + pages + volume.reserve.floor(GROWING) - volume.reserve.left
        short = (
            max(short, self._copied and self._copied - volume.lendable) - volume.blocks.pending_free
        )
        short -= await volume.snapshots.evictable_blocks() if short > 0 else 0
        if self.changed and short > 0:
            raise StoreFull(
                f"That restore needs about {short * BLOCK // 1024:,} KiB more than the store can "
                f"give it, so nothing was changed. {volume.reserve.full_error()}"
            )

    async def _restore(self, wanted: Sequence[Wanted], on_top: bool = False) -> list[Step | None]:
        await take_turn()
        return [await self._count(then, into, on_top) for then, into in wanted]

    async def _count(self, then: Version, into: TargetDir, on_top: bool) -> Step | None:
        if not (step := await self._decide(then, into, on_top)):
            return None
        self.restored += 1
        added = then.slot.live and not (step.now and step.now.slot.live)
        if added and into.exists and not self._exact:
            await self._catalog.read(partial(self._require_few_versions, then.slot, into))
        self.replaced += step.is_destructive or (step.renumbered and not on_top)
        wanted, file = step.wanted, then.header.id
        if step.now and (step.in_place or step.now.header.references == 1):
            self._add(step.now.header, -1)
        if not step.now:
            self._overhead[into.header.owner] += cost_of(then.slot)
            self._records += sum(map(len, map(b"".join, records_of(then.slot))))
        if step.link or (file in self._linked and not on_top):
            return step
        if then.header.references > 1:
            self._linked.add(file)
        self._records += self._add(wanted, +1)
        if step.needs_data:
            self._records += sum(map(len, map(b"".join, layout.records_of(0, then.extents))))
            self._copied += self._blocks_to_copy(then, on_top)
        return step

    async def _remove(self, now: Version, within: TargetDir) -> None:
        self.replaced += 1
        self._records += len(records.encode_header(now.header))
        if now.header.references == 1:
            self._add(now.header, -1)

    def _add(self, header: Header, sign: int) -> int:
        """Count a file as added or removed, and return the bytes of its header."""
        payer, size = Payer.of(header), len(records.encode_header(header))
        self._blocks[payer] += sign * header.blocks
        self._peak[payer] = max(self._peak[payer], self._blocks[payer])
        self._overhead[header.owner] += sign * size
        return size

    def _require_few_versions(self, slot: Slot, into: TargetDir) -> None:
        name, path = (into.header.id, slot.folded), f"{into.path}/{slot.name}"
        count = len(self._catalog.versions.live(*name)) + self._revived[name] + 1
        if count > MOST_VERSIONS:
            raise TooManyVersions(f"{path} would have too many versions; delete some.", path)
        self._revived = Counter({name: self._revived[name] + 1})


class _RealRun(RestoreWalk):
    """Makes the changes. It replaces or removes only what a precautionary snapshot has as it is."""

    dry = False

    def __init__(self, past: Paths, present: Paths, exact: bool, precaution: Precaution) -> None:
        super().__init__(past, present, exact)
        self.kept_in: list[str] = []
        self.reopened: set[tuple[int, bytes]] = set()
        self._precaution = precaution
        self._contents = Contents(self._volume, 0, ())
        self._precaution_catalog: Catalog | None = None

    async def take_precaution(self) -> None:
        name, self._precaution_catalog = await self._precaution()
        self.kept_in.append(name)

    async def _restore(self, wanted: Sequence[Wanted], on_top: bool = False) -> list[Step | None]:
        """Make one change for all. Any whose file has changed since its plan is planned again."""
        done = await self._revive(wanted) if len(wanted) > 1 else {}
        left = {n: each for n, each in enumerate(wanted) if n not in done}

        def apply() -> dict[int, Step]:
            return {n: step for n, plan in plans.items() if (step := plan())}

        while left:
            await take_turn()
            loans: dict[int, list[Run]] = {n: [] for n in left}
            plans: dict[int, Callable[[], Step | None]] = {}
            try:
                for n, (then, into) in left.items():
                    if plan := await self._plan(then, into, on_top, loans[n]):
                        plans[n] = plan
                if plans:
                    done |= await self._catalog.change(apply, wait=False, account=self._account)
            finally:
                self._volume.blocks.give_back(list(chain(*loans.values())))
            left = {n: left[n] for n in plans if n not in done}
            self.restored += len(plans) - len(left)
        return [done.get(n) for n in range(len(wanted))]

    async def _revive(self, wanted: Sequence[Wanted]) -> dict[int, Step]:
        """Undo the deletion of those small files in a batch that need only their records back."""
        catalog, volume, restorer, into = self._catalog, self._volume, self._restorer, wanted[0][1]

        def gone(among: dict[int, Version]) -> dict[int, Version]:
            return {n: then for n, then in among.items() if restorer.is_gone(then, into)}

        def adopt(runs: list[Run]) -> None:
            volume.adopt([run for run in runs if volume.blocks.lend_kept(run)], [])

        def operation() -> dict[int, Step]:
            still = gone(files)
            runs = [extent.run for then in still.values() for extent in then.extents]
            merged = list(RunSet(runs))
            if total(merged) < total(runs) or any(map(volume.blocks.kept.outside, merged)):
                return {}  # Some of the data is in use, and must be copied.
            headers = restorer.revive(list(still.values()), into)
            catalog.effects.callbacks.append(partial(adopt, merged))
            for n, (slot, _, _) in still.items():
                catalog.note("restore", f"{into.path}/{slot.name}", slot.version % keys.TRANSIENT)
                restorer.restore_aliases(into, slot.folded, aliases[n])
            return dict(zip(still, map(Step, headers), strict=True))

        await take_turn()
        files = {n: then for n, (then, _) in enumerate(wanted)}
        if not (files := files if into.made else await catalog.read(partial(gone, files))):
            return {}
        try:
            await self._contents.fetch_small([(v.extents, v.header.size) for v in files.values()])
        except Damaged:
            return {}
        aliases = {n: await self._aliases(then.slot, into) for n, then in files.items()}
        done = await catalog.change(operation, wait=False, account=self._account)
        self.restored += len(done)
        return done

    async def _plan(
        self, then: Version, into: TargetDir, on_top: bool, borrowed: list[Run]
    ) -> Callable[[], Step | None] | None:
        """Get the data ready, and return the operation that restores a version, if any.

        The operation decides the step again, and does nothing if the plan has become wrong.
        """
        while step := await self._decide(then, into, on_top):
            if step.now and step.is_destructive and not await self._is_in_precaution(step.now):
                await self.take_precaution()
                continue
            try:
                wanted = then.extents if step.needs_data else []
                extents = [part async for part in self._get_extents(wanted, borrowed)]
            except Damaged:
                path = f"{into.path}/{then.slot.name}"
                self.skipped[then.slot[:2]].append(f"{path} is damaged in the snapshot.")
                return None
            aliases = await self._aliases(then.slot, into)
            return partial(self._apply, then, step, into, on_top, extents, aliases, borrowed)
        return None

    async def _remove(self, now: Version, within: TargetDir) -> None:
        find = partial(self._restorer.removable, now.slot, within)
        while found := await self._catalog.read(find):
            remove = partial(self._restorer.remove, found, within)
            if not await self._is_in_precaution(found):
                await self.take_precaution()
            elif await self._catalog.change(remove, FREEING, wait=False, account=self._account):
                return

    def _apply(
        self,
        then: Version,
        step: Step,
        into: TargetDir,
        on_top: bool,
        extents: list[Extent],
        aliases: dict[bytes, str],
        borrowed: list[Run],
    ) -> Step | None:
        """Return the step with its new header, or None if another client has made it stale."""
        catalog, name = self._catalog, (into.header.id, then.slot.folded)
        try:
            again = self._restorer.decide(then, into, on_top)
        except NameTaken:
            return None
        if not again or not again.same_as(step):
            return None

        def adopt() -> None:
            self._volume.adopt(borrowed.copy(), [])
            borrowed.clear()

        catalog.effects.callbacks.append(adopt)
        if again.renumbered:
            then = then._replace(slot=then.slot._replace(version=catalog.versions.next(*name)))
        elif again.now:
            then = then._replace(slot=then.slot._replace(version=again.now.slot.version))
        before = [again.now.slot] if again.now else catalog.slots(*name, 1)
        reopens = before and _is_more_open(again.wanted, catalog.header(before[0].file))
        header = self._restorer.apply(then, again, into, extents)
        path, version = f"{into.path}/{then.slot.name}", then.slot.version % keys.TRANSIENT
        catalog.note("restore", path, version)
        if reopens:
            catalog.note("permit", path, version, detail="reopened")
            catalog.effects.callbacks.append(partial(self.reopened.add, name))
        self._restorer.restore_aliases(into, then.slot.folded, aliases)
        if then.header.references > 1 and not on_top:
            linked = {then.header.id: header.id}
            catalog.effects.callbacks.append(partial(self._restorer.files.update, linked))
        return Step(header, *step[1:])

    async def _is_in_precaution(self, now: Version) -> bool:
        if not (kept := self._precaution_catalog):
            return False
        return unchanged(await kept.read(partial(Version.at, kept, now.slot.key)), now)

    async def _get_extents(
        self, extents: list[Extent], borrowed: list[Run]
    ) -> AsyncIterator[Extent]:
        """Verify the snapshot's data, and yield extents for it: its own blocks, or a copy."""
        volume, disks = self._volume, self._volume.disks
        for extent in extents:
            data = disks.read_now(*extent.run, extent.matches) or await volume.io(
                partial(disks.read_extent, extent)
            )
            if volume.blocks.lend_kept(extent.run):
                borrowed.append(extent.run)
                yield extent
                continue
            first, rest = extent.first, memoryview(data)
            runs = await volume.borrow(
                extent.length, Demand(self._account), sum(borrowed[-1]) if borrowed else -1
            )
            borrowed += runs
            for start, length in runs:
                piece, rest = rest[: length * BLOCK], rest[length * BLOCK :]
                # The blocks must not be freed while the thread may still write to them.
                await run_to_end(volume.io(partial(disks.write, start, piece)))
                yield Extent(first, start, length, checksums(first, piece))
                first += length

    async def _aliases(self, slot: Slot, into: TargetDir) -> dict[bytes, str]:
        """Return a name's aliases in the snapshot, by world."""
        read, tree = self._then.read, self._then.tree
        if into.new_names is None:
            await self._load_new_names(into)
            into.had_aliases = bool(
                await read(partial(tree.first, keys.name_aliases(slot.directory)))
            )
        if not into.had_aliases:
            return {}
        found = await read(partial(tree.with_prefix, prefix := keys.aliases_of(*slot[:2])))
        return {key[len(prefix) :]: records.decode_text(shown) for key, shown in found}

    async def _load_new_names(self, into: TargetDir) -> None:
        """Set `into.new_names` from the names added to the directory since the snapshot."""
        into.new_names = set()
        scan, order = self._catalog.tree.scan, keys.order(into.header.id)
        low = order + keys.number(self._then.volume.next_id)
        while found := await self._catalog.read(partial(scan, low, prefix_end(order), _BATCH)):
            into.new_names |= {skeleton(value[:-5].decode(errors="ignore")) for _, value in found}
            low = found[-1][0] + b"\0"
            await take_turn()

    async def _finish_dir(self, then: Header, directory: TargetDir) -> None:
        def redate() -> None:
            header = self._catalog.find_header(directory.header.id)
            if (
                header
                and header.modified != then.modified
                and (directory.made or self._present.caller.may(header, CONTROL))
            ):
                self._catalog.save_header(header, altered(header, modified=then.modified))

        await self._catalog.change(redate, wait=False, account=self._account)


def _is_more_open(new: Header, old: Header) -> bool:
    """Return True if `new` gives someone a right that `old` does not, if only in later files."""
    owners = {new.owner, new.supervisor, new.creator} - {old.owner, old.supervisor, old.creator}
    pairs = (new.access, old.access), (new.defaults, old.defaults)
    return any(owners) or any(wide and narrow and wide.exceeds(narrow) for wide, narrow in pairs)
