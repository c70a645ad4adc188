"""A commit: the changes that share one, and the order in which it reaches the disks."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf

from backends.errors import DeviceError, StoreFull
from backends.volume.disks import Disks
from backends.volume.page import BLOCK
from backends.volume.root import Root
from backends.volume.space import Run

Write = tuple[int, bytes]
"""A block's number, and the data from there on."""


@dataclass(eq=False)
class Batch:
    """The changes that share one commit."""

    wanted: bool = False
    due: bool = False
    """Whether it is to be written as soon as the commit before it has been."""
    deadline: float = inf
    """With an interval, when its first change must have reached stable storage."""
    writes: dict[int, bytes] = field(default_factory=dict)
    staged: int = 0
    """How many blocks are in `writes`."""
    taken: list[Run] = field(default_factory=list)
    """The blocks that are free again if it fails."""
    undo: list[Callable[[], None]] = field(default_factory=list)
    amend: Callable[[Root, list[Write]], Root] | None = None
    """Changes the table of snapshots: it is given the new root, and may add to what is written."""
    observers: list[Callable[[Root], None]] = field(default_factory=list)
    _waiters: list[asyncio.Future[None]] = field(default_factory=list)

    def outcome(self) -> asyncio.Future[None]:
        """A future of the caller's own, so that cancelling it disturbs no one else."""
        self._waiters.append(asyncio.get_running_loop().create_future())
        return self._waiters[-1]

    def finish(self, failure: Callable[[], Exception] | None = None) -> None:
        for waiter in self._waiters:
            if not waiter.done():
                waiter.set_exception(failure()) if failure else waiter.set_result(None)


def write_commit(disks: Disks, writes: list[Write], old: Root, new: Root) -> None:
    """New blocks, a flush, the root, a flush. This blocks."""
    stretches: list[tuple[int, list[bytes]]] = []
    end = None
    for block, data in sorted(writes):
        if block != end:
            stretches.append((block, []))
        stretches[-1][1].append(data)
        end = block + len(data) // BLOCK
    for block, parts in stretches:
        disks.write(block, b"".join(parts))
    if stretches or new.tree != old.tree:
        disks.flush()
    try:
        disks.save_root(new)
    except StoreFull as error:  # The root may or may not be there, so there is no going on.
        raise DeviceError(str(error)) from error
