"""Resync: bringing a stale or blank device of a mirror up to date. Every call blocks.

A stale device is a whole store, and may have the only good copy of a block. So it is compared
first, which heals the other devices from it, and is overwritten only if they prove undamaged.
Its roots are erased last, when all that is left is to overwrite blocks that its own store uses.
Clients' writes may need more room, so it gets none until it holds a whole store again.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import structlog

from backends.errors import Damaged, DeviceError, StoreFull
from backends.volume.mirror.disks import Disks, Validator
from backends.volume.mirror.members import MemberRoots, erase_roots
from backends.volume.mirror.splice import differences
from backends.volume.page import BLOCK
from backends.volume.root import Root, write_root
from backends.volume.scan.freelist import read_free_list
from backends.volume.scan.scanner import Fetch, Read, ReadStats, page_reader, read_root
from backends.volume.space.blockset import BlockSet
from backends.volume.space.runs import Run, each_block, runs_of, split_runs
from backends.volume.tree.walk import ExtentFinder

log = structlog.get_logger()

_STEP = 256
_NOT_KEPT = "It does not give back what was written to it"
_KEPT_ADVICE = (
    "It is left as it is. Open it alone, and copy out what you need; after `fsgate init --force` "
    "on it alone, it will be filled."
)


class StaleDeviceKept(DeviceError):
    """Raised to leave a stale device untouched, since it may hold data that the others lack."""


class Resync:
    """The resync of one device. Within `attempt`, call the other public methods in order."""

    def __init__(
        self,
        disks: Disks,
        member: MemberRoots,
        root: Root,
        extent_of: ExtentFinder,
        check_cancelled: Callable[[], None] = lambda: None,
    ) -> None:
        """`root` must be held. `check_cancelled` may raise to stop, and must if the hold ends."""
        self._disks, self._device, self._root = disks, member.device, root
        self._stale_root = member.root if member.root and not member.root.unused else None
        self._extent_of = extent_of
        self._check_cancelled = check_cancelled
        self._different = BlockSet()
        self._own = BlockSet()
        """The blocks that the stale store is known to use."""
        self._own_is_complete = False
        self._deferred = BlockSet()
        """The blocks that differ, and must wait until the device's roots are erased."""
        self._faults = 0
        self._unhealed = 0
        """How often this device had the only good copy, and no other could be mended from it."""

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Run the steps in this context. If one fails, exclude the device from the mirror."""
        mirror, device = self._disks.mirror, self._device
        try:
            yield
        except StaleDeviceKept as reason:
            log.error("a stale device has been kept", device=str(device), cause=str(reason))
            mirror.exclude(device, "behind", str(reason))
        except (DeviceError, StoreFull, OSError) as error:
            cause = f"{error.strerror or error}." if isinstance(error, OSError) else error
            mirror.exclude(device, "lost", f"{device} could not be brought up to date. {cause}")
        except BaseException:
            mirror.exclude(device, "behind", f"{device} has yet to be brought up to date.")
            raise
        else:
            if not self._root.unused:
                self._disks.note_mended(f"{device} was behind, and has been brought up to date.")

    def compare(self) -> None:
        """Find the blocks that differ, without changing the device. May raise `StaleDeviceKept`."""
        if not (stale_root := self._stale_root):
            return
        if self._disks.root.repaired_since(stale_root):
            raise StaleDeviceKept(
                f"The store has been repaired, and may have lost files. "
                f"{self._describe_stale(stale_root)} {_KEPT_ADVICE}"
            )
        tally = self._read(self._compare)
        self._faults = tally.faults
        same = (stale_root.tree, stale_root.snapshots) == (self._root.tree, self._root.snapshots)
        if (tally.faults or self._unhealed) and not same:
            self._disks.require_responsive()  # Do not mistake an outage for damage.
            tally.faults += self._unhealed
            others = " and ".join(map(str, self._disks.mirror.serving))
            later = f"On {others} is the later commit {self._root.epoch}, {_describe_stats(tally)}."
            raise StaleDeviceKept(f"{later} {self._describe_stale(stale_root)} {_KEPT_ADVICE}")

    def copy_harmless_part(self, unrooted: BlockSet) -> None:
        """Copy into the blocks that the stale store does not use, which takes all the room needed.

        If this fails, the stale store is still whole. `unrooted` has the blocks that are neither
        free nor the root's, and gains each one written.
        """
        if not self._stale_root:
            return
        self._find_own_blocks(self._stale_root)
        tally = self._read(self._copy_unused, self._only_in(self._different, self._copy_unused))
        if tally.error and tally.faults > self._faults:
            raise tally.error
        for run in split_runs(list(unrooted.runs()), _STEP):
            self._write_unused(run.start, self._disks.any_copy(run), self._read_target(*run))
        self._device.flush()

    def copy(self, unrooted: BlockSet) -> None:
        """Copy and verify the blocks that the device lacks, and admit it to the mirror."""
        if not self._root.unused:
            log.info("bringing the mirror up to date", device=str(self._device))
        self._check_cancelled()
        best_root = self._stale_root  # Even partly overwritten, it may be the best copy left.
        try:
            erase_roots(self._device)
            self._copy_rest()
            best_root = self._disks.root.ancestor(self._root) or best_root
            self._disks.begin_resync(self._device)
            for run in split_runs(list(unrooted.runs()), _STEP):
                self._check_cancelled()
                self._disks.copy_to(self._device, run)
            self._check_cancelled()
            self._disks.admit(self._device)
        except Exception as error:
            if best_root:
                self._disks.mirror.exclude(self._device, "behind", str(error))
                with suppress(OSError):
                    write_root(self._device, best_root)
            raise

    def _copy_rest(self) -> None:
        """Copy and verify all that the device still lacks of the held root."""
        tally = self._read(
            self._copy, self._only_in(self._deferred, self._copy) if self._stale_root else None
        )
        # A blank device gains even from a damaged store, so only a failure to read is fatal.
        tolerable = not self._stale_root and isinstance(tally.error, Damaged)
        if tally.error and tally.faults > self._faults and not tolerable:
            raise tally.error
        self._device.flush()
        confirmed = self._read(self._confirm, self._only_in(self._different, self._confirm))
        if confirmed.faults > tally.faults:
            raise OSError(_NOT_KEPT)

    def _find_own_blocks(self, stale_root: Root) -> None:
        def claim(block: int, count: int, _: Validator) -> None:
            self._own.add(Run(block, count))

        def fetch(block: int, count: int, is_valid: Validator) -> bytes:
            claim(block, count, is_valid)
            return self._confirm(block, count, is_valid)

        with suppress(Damaged):
            read_free_list(page_reader(fetch), stale_root)
        self._own_is_complete = not read_root(fetch, stale_root, self._extent_of, claim).faults

    def _read(self, fetch: Fetch, read_data: Read | None = None) -> ReadStats:
        tally = read_root(fetch, self._root, self._extent_of, read_data)
        with suppress(Damaged):
            read_free_list(page_reader(fetch), self._root)
        return tally

    def _only_in(self, blocks: BlockSet, read: Read) -> Read:
        return lambda block, n, is_valid: blocks.count(Run(block, n)) and read(block, n, is_valid)

    def _compare(self, block: int, count: int, is_valid: Validator) -> bytes:
        return self._read_both(block, count, is_valid)[0]

    def _copy(self, block: int, count: int, is_valid: Validator) -> bytes:
        good, target = self._read_both(block, count, is_valid)
        if target != good:
            self._disks.write_to(self._device, block, good, self._check_cancelled)
        return good

    def _copy_unused(self, block: int, count: int, is_valid: Validator) -> bytes:
        good, target = self._read_both(block, count, is_valid)
        self._write_unused(block, good, target)
        return good

    def _write_unused(self, block: int, good: bytes, target: bytes | None) -> None:
        """Write and read back the differing blocks that the stale store can spare."""

        def is_unused(at: int) -> bool:
            # Where damage hides some of the stale store's blocks, only a blank one is safe.
            blank = (target or b"")[(at - block) * BLOCK :][:BLOCK] == bytes(BLOCK)
            return not self._own.count(Run(at, 1)) and (self._own_is_complete or blank)

        differing = set(each_block(differences(block, target, good)))
        unused = set(filter(is_unused, differing))
        for run in runs_of(differing - unused):
            self._deferred.add(run)
        for start, length in runs_of(unused):
            data = good[(start - block) * BLOCK :][: length * BLOCK]
            self._disks.write_to(self._device, start, data, self._check_cancelled)
            if self._read_target(start, length) != data:
                raise OSError(_NOT_KEPT)

    def _confirm(self, block: int, count: int, is_valid: Validator) -> bytes:
        if (target := self._read_target(block, count)) and is_valid(target):
            return target
        raise Damaged(f"Block {block} is damaged.")

    def _read_both(self, block: int, count: int, is_valid: Validator) -> tuple[bytes, bytes | None]:
        target = self._read_target(block, count)
        good, flaws = self._disks.scrub(
            block, count, is_valid, True, target, require_held=self._check_cancelled
        )
        self._unhealed += sum(not flaw.mended for flaw in flaws) >= len(self._disks.mirror.serving)
        if target != good:
            self._different.add(Run(block, count))
        return good, target

    def _read_target(self, block: int, count: int) -> bytes | None:
        self._check_cancelled()
        with suppress(OSError):
            return self._device.read_medium(block * BLOCK, count * BLOCK)
        return None

    def _describe_stale(self, stale_root: Root) -> str:
        contents = _describe_stats(read_root(self._confirm, stale_root, self._extent_of))
        return f"{self._device} has the store as it was at commit {stale_root.epoch}, {contents}."


def _describe_stats(tally: ReadStats) -> str:
    places = "one place" if tally.faults == 1 else f"{tally.faults:,} places"
    damage = f"and damage in {places}" if tally.faults else "and no damage"
    return f"with {tally.data * BLOCK // 1024:,} KiB of sound data {damage}"
