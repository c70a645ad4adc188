"""Bringing a stale or blank device of a mirror up to date. Every call blocks.

A stale device is a whole store, and may have the only good copy of something. So it is compared
first, which heals the others from it, and nothing on it is overwritten unless they prove whole.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

import structlog

from backends.errors import Damaged, DeviceError, StoreFull
from backends.volume.mirror.disks import Disks, Test
from backends.volume.mirror.members import Holding, vacate
from backends.volume.page import BLOCK
from backends.volume.root import Root, plant
from backends.volume.scan.freelist import read_free_list
from backends.volume.scan.verify import Fetch, Read, Tally, page_reader, read_root
from backends.volume.space.blockset import BlockSet
from backends.volume.space.runs import Run
from backends.volume.tree.walk import ExtentFinder

log = structlog.get_logger()

_STEP = 256
_KEPT = (
    "It is left as it is. Open it alone, and copy out what you need; after `fsgate init --force` "
    "on it alone, it will be filled."
)


class Spared(DeviceError):
    """The device may hold something that the others do not."""


class Filling:
    """The steps are `compare`, `begin` and `finish`, within `attempt`."""

    def __init__(
        self,
        disks: Disks,
        holding: Holding,
        root: Root,
        extent_of: ExtentFinder,
        proceed: Callable[[], None] = lambda: None,
    ) -> None:
        """`root` must be held. `proceed` may raise to stop, and must once it is not."""
        self._disks, self._device, self._root = disks, holding.device, root
        self._own = holding.root if holding.root and not holding.root.unused else None
        self._extent_of = extent_of
        self._proceed = proceed
        self._different = BlockSet()
        self._faults = 0
        self._unhealed = 0
        """How often it had the only good copy, and no other device would take that."""

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """If a step fails, the mirror goes on without the device."""
        roster, device = self._disks.roster, self._device
        try:
            yield
        except Spared as reason:
            log.error("a stale device has been kept", device=str(device), cause=str(reason))
            roster.put_out(device, "behind", str(reason))
        except (DeviceError, StoreFull, OSError) as error:
            cause = f"{error.strerror or error}." if isinstance(error, OSError) else error
            roster.put_out(device, "lost", f"{device} could not be brought up to date. {cause}")
        except BaseException:
            roster.put_out(device, "behind", f"{device} has yet to be brought up to date.")
            raise
        else:
            if not self._root.unused:
                self._disks.note_mended(f"{device} was behind, and has been brought up to date.")

    def compare(self) -> None:
        """Find what the device lacks, and write nothing to it."""
        if not (own := self._own):
            return
        if self._disks.root.repaired_since(own):
            raise Spared(
                f"The store has been repaired, and may have lost files. {self._holds(own)} {_KEPT}"
            )
        tally = self._read(self._compare)
        self._faults = tally.faults
        same = (own.tree, own.snapshots) == (self._root.tree, self._root.snapshots)
        if (tally.faults or self._unhealed) and not same:
            self._disks.require_an_answer()  # Or the better device would be called damaged.
            tally.faults += self._unhealed
            others = " and ".join(map(str, self._disks.roster.serving))
            later = f"On {others} is the later commit {self._root.epoch}, {_contents(tally)}."
            raise Spared(f"{later} {self._holds(own)} {_KEPT}")

    def begin(self) -> None:
        """Take away its roots, and let it have every write from now on."""
        if not self._root.unused:
            log.info("bringing the mirror up to date", device=str(self._device))
        self._proceed()
        vacate(self._device)
        self._disks.begin_filling(self._device)

    def finish(self, unrooted: Iterable[Run] = ()) -> None:
        """`unrooted` are the blocks that were neither free nor the root's just after `begin`."""
        try:
            self._copy_all(unrooted)
            self._proceed()
            self._disks.admit(self._device)
        except Exception as error:
            # Most of its own store is still there, and may now be the best that is left.
            if self._own and not isinstance(error, OSError):
                self._disks.roster.put_out(self._device, "behind", str(error))
                with suppress(OSError):
                    plant(self._device, self._own)
            raise

    def _copy_all(self, unrooted: Iterable[Run]) -> None:
        tally = self._read(self._copy, self._where_different(self._copy) if self._own else None)
        # A blank device is the better for whatever there is, unless the others cannot be read.
        tolerable = not self._own and isinstance(tally.error, Damaged)
        if tally.error and tally.faults > self._faults and not tolerable:
            raise tally.error
        for start, length in unrooted:
            for at in range(start, start + length, _STEP):
                self._proceed()
                self._disks.copy_to(self._device, Run(at, min(_STEP, start + length - at)))
        self._disks.flush()
        if self._read(self._confirm, self._where_different(self._confirm)).faults > tally.faults:
            raise OSError("It does not give back what was written to it")

    def _read(self, fetch: Fetch, read_data: Read | None = None) -> Tally:
        tally = read_root(fetch, self._root, self._extent_of, read_data)
        with suppress(Damaged):
            read_free_list(page_reader(fetch), self._root)
        return tally

    def _where_different(self, read: Read) -> Read:
        return lambda block, n, sound: (
            self._different.count(Run(block, n)) and read(block, n, sound)
        )

    def _compare(self, block: int, count: int, sound: Test) -> bytes:
        return self._both(block, count, sound)[0]

    def _copy(self, block: int, count: int, sound: Test) -> bytes:
        good, theirs = self._both(block, count, sound)
        if theirs != good:
            self._disks.write_to(self._device, block, good, self._proceed)
        return good

    def _confirm(self, block: int, count: int, sound: Test) -> bytes:
        if (theirs := self._theirs(block, count)) and sound(theirs):
            return theirs
        raise Damaged(f"Block {block} is damaged.")

    def _both(self, block: int, count: int, sound: Test) -> tuple[bytes, bytes | None]:
        theirs = self._theirs(block, count)
        good, flaws = self._disks.scrub(block, count, sound, True, theirs, held=self._proceed)
        self._unhealed += sum(not flaw.mended for flaw in flaws) >= len(self._disks.roster.serving)
        if theirs != good:
            self._different.add(Run(block, count))
        return good, theirs

    def _theirs(self, block: int, count: int) -> bytes | None:
        self._proceed()
        with suppress(OSError):
            return self._device.read_medium(block * BLOCK, count * BLOCK)
        return None

    def _holds(self, own: Root) -> str:
        tally = read_root(self._confirm, own, self._extent_of)
        return f"{self._device} has the store as it was at commit {own.epoch}, {_contents(tally)}."


def _contents(tally: Tally) -> str:
    places = "one place" if tally.faults == 1 else f"{tally.faults:,} places"
    damage = f"and damage in {places}" if tally.faults else "and no damage"
    return f"with {tally.data * BLOCK // 1024:,} KiB of sound data {damage}"
