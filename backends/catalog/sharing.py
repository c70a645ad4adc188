"""Share modes (*The New Filestores*, section 2.1.2), and keeping data for those who read it."""

import asyncio
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field

from backends.access import Right
from backends.catalog.layout import Layout
from backends.errors import InUse, OpenForWriting

WRITING = int(Right.MODIFY | Right.APPEND)


@dataclass(eq=False, slots=True)
class Hold:
    """One opening's claim on a file's id, its content's number, or a (directory, name) pair."""

    mode: int
    allow: int
    subjects: list[Hashable] = field(default_factory=list)
    on_release: list[Callable[[], None]] = field(default_factory=list)
    layout: Layout | None = None
    """What it reads of the content that it holds."""
    forfeit: Callable[[int], None] | None = None
    """Tells a writer that the file which it counted on has come to pay for fewer blocks."""


class Sharing:
    """The holds in force. A conflict is refused at once; a patient caller waits for `released`."""

    def __init__(self) -> None:
        self._holds: dict[Hashable, list[Hold]] = {}
        self._queues: dict[Hashable, asyncio.Event] = {}
        self._contested: Hashable = None
        self.waiting = 0
        """How many callers are waiting, or have been woken and have yet to run."""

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
        self.keep_only(hold)
        while hold.on_release:
            hold.on_release.pop()()

    def keep_only(self, hold: Hold, *kept: Hashable) -> None:
        for subject in hold.subjects:
            if subject not in kept:
                self._holds[subject].remove(hold)
                if not self._holds[subject]:
                    del self._holds[subject]
                if queue := self._queues.pop(subject, None):
                    queue.set()
        hold.subjects = [subject for subject in hold.subjects if subject in kept]

    async def released(self) -> None:
        """Wait for a hold on what `require` has just refused to go. Waiters wake in order."""
        self.waiting += 1
        try:
            await self._queues.setdefault(self._contested, asyncio.Event()).wait()
        finally:
            self.waiting -= 1


def content_of(number: int) -> Hashable:
    """The subject held by whoever reads a content's blocks."""
    return "content", number


def making_in(directory: int) -> Hashable:
    """The subject held by whoever is making a file in a directory."""
    return "directory", directory
