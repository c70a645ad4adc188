"""File locks: the share modes of *The New Filestores*, section 2.1.2.

A lock, called a hold, also keeps a file's data allocated while a reader has it open.
"""

import asyncio
from collections.abc import Awaitable, Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from backends.access import Right
from backends.catalog.layout import Layout
from backends.errors import InUse, OpenForWriting

T = TypeVar("T")

WRITING = int(Right.MODIFY | Right.APPEND)


@dataclass(eq=False, slots=True)
class Hold:
    """One opening's lock: what it does (`mode`), and what it lets others do (`allow`).

    It covers `subjects`: file IDs, (directory, name) pairs, contents, or a directory being added
    to.
    """

    mode: int
    allow: int
    subjects: list[Hashable] = field(default_factory=list)
    on_release: list[Callable[[], None]] = field(default_factory=list)
    layout: Layout | None = None
    """The opening's view of the extents of the content that it holds."""
    on_credit_lost: Callable[[int], None] | None = None
    """Called with a number of blocks when a reservation that the writer relied on shrinks."""
    path: str = ""  # Where a writer's file is now, after renames of it or of its directories.


class Sharing:
    """The table of holds. A conflict raises at once; to wait instead, use `retry`."""

    def __init__(self) -> None:
        self._holds: dict[Hashable, list[Hold]] = {}
        self._queues: dict[Hashable, asyncio.Event] = {}
        self._contested: Hashable = None
        self._waiting = 0
        """How many callers are waiting, or have been woken and have yet to run."""

    def follow_rename(self, old: str, new: str) -> None:
        for hold in {hold for holds in self._holds.values() for hold in holds}:
            if f"{hold.path}/".startswith(f"{old}/"):
                hold.path = new + hold.path.removeprefix(old)

    def holds(self, subject: Hashable) -> Sequence[Hold]:
        return self._holds.get(subject, ())

    def require(self, subject: Hashable, mode: int, allow: int, path: str) -> None:
        """Raise `InUse` unless every other hold allows `mode`, and wants no more than `allow`."""
        for hold in self.holds(subject):
            if mode & ~hold.allow or hold.mode & ~allow:
                self._contested = subject
                if hold.mode & WRITING:
                    raise OpenForWriting(f"{path} is being written; try again later.", path)
                raise InUse(f"{path} is in use; try again later.", path)

    def take(self, hold: Hold, *subjects: Hashable) -> None:
        for subject in subjects:
            if subject not in hold.subjects:
                hold.subjects.append(subject)
                self._holds.setdefault(subject, []).append(hold)

    def release(self, hold: Hold) -> None:
        self.release_except(hold)
        while hold.on_release:
            hold.on_release.pop()()

    def release_except(self, hold: Hold, *kept: Hashable) -> None:
        for subject in hold.subjects:
            if subject not in kept:
                self._holds[subject].remove(hold)
                if not self._holds[subject]:
                    del self._holds[subject]
                if queue := self._queues.pop(subject, None):
                    queue.set()
        hold.subjects = [subject for subject in hold.subjects if subject in kept]

    async def retry(self, attempt: Callable[[], Awaitable[T]], patience: float) -> T:
        """Repeat an attempt that raises `InUse`, at each release, for up to `patience` seconds."""
        deadline = None
        if self._waiting:
            await asyncio.sleep(0)  # Let waiters woken by this caller's last close go first.
        while True:
            try:
                return await attempt()
            except InUse as busy:
                deadline = deadline or asyncio.get_running_loop().time() + patience
                try:
                    async with asyncio.timeout_at(deadline):
                        await self._released()
                except TimeoutError:
                    raise busy from None

    async def _released(self) -> None:
        """Wait until a hold on the subject last refused is released. Waiters wake in order."""
        self._waiting += 1
        try:
            await self._queues.setdefault(self._contested, asyncio.Event()).wait()
        finally:
            self._waiting -= 1


def content_subject(number: int) -> Hashable:
    """Return the lock subject that is held by each opening that reads this content's blocks."""
    return "content", number


def creation_subject(directory: int) -> Hashable:
    """Return the lock subject that is held by each writer creating a file in this directory."""
    return "directory", directory
