"""Resync: bringing a stale or blank device of a mirror up to date. Every call blocks.

A stale device is a whole store, and may have the only good copy of a block. So it is compared
first, which heals the other devices from it, and is overwritten only if they prove undamaged.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

import structlog

from backends.errors import Damaged, DeviceError, StoreFull
from backends.volume.mirror.disks import Disks, Validator
from backends.volume.mirror.members import MemberRoots, erase_roots
from backends.volume.page import BLOCK
from backends.volume.root import Root, write_root
from backends.volume.scan.freelist import read_free_list
from backends.volume.scan.verify import Fetch, Read, ReadStats, page_reader, read_root
from backends.volume.space.blockset import BlockSet
from backends.volume.space.runs import Run
from backends.volume.tree.walk import ExtentFinder

log = structlog.get_logger()

_STEP = 256
_KEPT_ADVICE = (
    "It is left as it is. Open it alone, and copy out what you need; after `fsgate init --force` "
    "on it alone, it will be filled."
)


class StaleDeviceKept(DeviceError):
    """Raised to leave a stale device untouched, since it may hold data that the others lack."""


class Resync:
    """The resync of one device. Call `compare`, `begin` and `finish`, inside `attempt`."""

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

    def begin(self) -> None:
        """Erase the device's roots, and send it every write from now on."""
        if not self._root.unused:
            log.info("bringing the mirror up to date", device=str(self._device))
        self._check_cancelled()
        erase_roots(self._device)
        self._disks.begin_resync(self._device)

    def finish(self, unrooted: Iterable[Run] = ()) -> None:
        """Copy and verify the blocks that the device lacks, and admit it to the mirror.

        `unrooted` are the blocks that were neither free nor the root's just after `begin`.
        """
        try:
            self._copy_all(unrooted)
            self._check_cancelled()
            self._disks.admit(self._device)
        except Exception as error:
            # Restore the stale root: most of that store is intact, and may be the best copy left.
            if self._stale_root and not isinstance(error, OSError):
                self._disks.mirror.exclude(self._device, "behind", str(error))
                with suppress(OSError):
                    write_root(self._device, self._stale_root)
            raise

    def _copy_all(self, unrooted: Iterable[Run]) -> None:
        tally = self._read(
            self._copy, self._only_differing(self._copy) if self._stale_root else None
        )
        # A blank device gains even from a damaged store, so only a failure to read is fatal.
        tolerable = not self._stale_root and isinstance(tally.error, Damaged)
        if tally.error and tally.faults > self._faults and not tolerable:
            raise tally.error
        for start, length in unrooted:
            for at in range(start, start + length, _STEP):
                self._check_cancelled()
                self._disks.copy_to(self._device, Run(at, min(_STEP, start + length - at)))
        self._disks.flush()
        if self._read(self._confirm, self._only_differing(self._confirm)).faults > tally.faults:
            raise OSError("It does not give back what was written to it")

    def _read(self, fetch: Fetch, read_data: Read | None = None) -> ReadStats:
        tally = read_root(fetch, self._root, self._extent_of, read_data)
        with suppress(Damaged):
            read_free_list(page_reader(fetch), self._root)
        return tally

    def _only_differing(self, read: Read) -> Read:
        return lambda block, n, is_valid: (
            self._different.count(Run(block, n)) and read(block, n, is_valid)
        )

    def _compare(self, block: int, count: int, is_valid: Validator) -> bytes:
        return self._read_both(block, count, is_valid)[0]

    def _copy(self, block: int, count: int, is_valid: Validator) -> bytes:
        good, target = self._read_both(block, count, is_valid)
        if target != good:
            self._disks.write_to(self._device, block, good, self._check_cancelled)
        return good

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
