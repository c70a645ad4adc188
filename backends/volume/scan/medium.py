"""A scan of what is on the devices' media, past any cache. Every call blocks.

Each such read waits for the disk. So adjacent pages are read together, and a second thread reads
the current tree's data while the first goes on through its pages.
"""

from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

from backends.errors import Damaged
from backends.volume.mirror.disks import Disks
from backends.volume.page import BLOCK, block_of, matches
from backends.volume.root import FIRST_BLOCK, Root
from backends.volume.scan.scanner import (
    START,
    Position,
    Scanner,
    Step,
    adjacent_groups,
    all_match,
    run_of,
)
from backends.volume.space.extents import Extent
from backends.volume.space.runs import Run, runs_of
from backends.volume.tree.walk import ExtentFinder

_MOST_STEPS_BEHIND = 32


class MediumScanner(Scanner):
    """Reads the current tree in bulk. Blocks that are bad on any device go to `fetch` again."""

    def __init__(
        self, disks: Disks, root: Root, extent_of: ExtentFinder, check_cancelled: Callable[[], None]
    ) -> None:
        super().__init__(root, extent_of)
        self.disks, self.check_cancelled = disks, check_cancelled
        self._ahead: dict[bytes, bytes] = {}
        """The pages that were verified before the scan came to them, by pointer."""
        self._reader: ThreadPoolExecutor | None = None
        """While the current tree is scanned, the thread that reads its data meanwhile."""
        self._behind: deque[Future[list[list[Extent]]]] = deque()
        """For each step given to that thread, the groups of windows that it finds unsound."""
        self._suspects: set[Run] = set()
        """The blocks of those groups, which `fetch` need not read once more to find them so."""

    def steps(self, start: Position = START) -> Generator[Step, None, None]:
        """Scan as `Scanner.steps` does. A step's data may be verified as late as its tree's end.

        Close the generator if it is left unfinished, to stop the second thread.
        """
        self._reader = reader = ThreadPoolExecutor(1, "store-scan")
        try:
            for step in super().steps(start):
                if step.next.tree < START.tree:
                    self._catch_up(0)
                    self._reader = None
                yield step
        finally:
            reader.shutdown(cancel_futures=True)

    def verify(self, windows: list[Extent]) -> None:
        if not self._reader:
            return super().verify(windows)
        self._behind.append(self._reader.submit(self._unsound, windows))
        return self._catch_up(_MOST_STEPS_BEHIND)

    def read_ahead(self, pointers: list[bytes]) -> None:
        """Read adjacent pages together. A page with any bad copy is left for `fetch` to examine."""
        wanted = {block_of(pointer): pointer for pointer in pointers}
        for start, length in runs_of(n for n in wanted if FIRST_BLOCK <= n < self.disks.blocks):
            self.check_cancelled()
            copies, failure = self.disks.copies(start, length)
            if failure:
                return
            for block, at in enumerate(range(0, length * BLOCK, BLOCK), start):
                page, *others = (copy[at : at + BLOCK] for copy in copies.values())
                if all(other == page for other in others) and matches(wanted[block], page):
                    self._ahead[wanted[block]] = page
                    self.disks.damage.forget([Run(block, 1)])

    def read_page(self, pointer: bytes) -> bytes:
        return self._ahead.pop(pointer, None) or super().read_page(pointer)

    def _unsound(self, windows: list[Extent]) -> list[list[Extent]]:
        """Return the groups of windows that need a closer look. The reader's thread runs this."""
        unsound = []
        for group in adjacent_groups(windows, self.longest_read):
            self.check_cancelled()
            try:
                if self.disks.read_if_sound(*run_of(group), partial(all_match, group)):
                    continue
                self._suspects.add(run_of(group))
            except Damaged:  # It lies outside the store.
                pass
            unsound.append(group)
        return unsound

    def _catch_up(self, behind: int) -> None:
        """Examine what the reader has found, until it is no more than so many steps behind."""
        while len(self._behind) > behind:
            for group in self._behind.popleft().result():
                super().verify(group)
                self._suspects.discard(run_of(group))
