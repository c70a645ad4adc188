"""One archiving run: copying the files marked Archive that have changed since the last.

Nothing in the archive is ever removed or overwritten. A file in the way is renamed.
"""

import asyncio
import hashlib
import os
import sys
from contextlib import suppress
from dataclasses import replace

import structlog

from backends.errors import NotFound, StoreError
from backends.model import Kind
from backends.turns import take_turn
from gateway.locations.base import Location, Place
from gateway.locations.errors import FAILURES, Fatal, LocationError, explain
from gateway.locations.host import Host
from gateway.locations.model import Item, Metadata, Path, newest
from gateway.operations.naming import assign
from gateway.operations.policy import Clash, Policy
from gateway.operations.report import Report, Status
from gateway.operations.transfer import FileJob, Transfer
from gateway.operations.walk import Step, walk

log = structlog.get_logger()

MARK = 12
"""The length of a mark, in bytes."""
_POLICY = Policy(Clash.SET_ASIDE)


class ArchiveRun:
    """One period's work and its counts. Set `marks` from the last period, and call `run`."""

    def __init__(self, to: str) -> None:
        self.marks: set[bytes] = set()
        """One for each state of a file that is in the archive. They only spare comparing it.

        Each holds only while its name there looks as it was left, since disks are changed.
        """
        self.copied = 0
        self.failures = 0
        self.error: str | None = None
        self._to = to
        self._directories: dict[Path, Item] = {}
        """The store's directories that the walk is in."""
        self._made: dict[Path, Path] = {}
        self._found: dict[Path, object] = {}
        """How each name in the archive looked before this period changed it."""
        self._left: dict[Path, object] = {}
        self._archived: list[tuple[bytes, Path]] = []

    async def run(self, source: Location, top: Place) -> None:
        self._source, self._archive, self._top = source, top.location, top.path
        self._transfer = Transfer(source, top.location, _POLICY, Report(keep=False))
        await self._make_top()
        earlier = self.marks
        try:
            await self._archive_all()
            # A copy that failed may have set a name aside, and two spellings may be one name.
            for path in self._left if self.copied or self.failures else ():
                self._left[path] = await self._look(path)
            earlier = set()  # It has seen every file.
        finally:
            await self._archive.settle()  # Only what is safely there may be marked.
            self.marks = earlier | {digest(state, self._left[at]) for state, at in self._archived}

    def fail(self, what: str, error: BaseException) -> None:
        self.failures += 1
        self.error = self.error or f"{what}: {explain(error)}"
        log.error("not archived", what=what, cause=explain(error))

    async def _make_top(self) -> None:
        archive = self._archive
        self._top = await archive.true_path(self._top)
        if not self._top and self._source.is_also(archive):
            raise LocationError("It is the whole store; give `archive.to` a directory of its own.")
        if not await archive.is_directory(self._top):
            await archive.make_directories(Item(self._top, Kind.DIRECTORY))

    async def _archive_all(self) -> None:
        source, within = self._source, self._source.is_also(self._archive)
        async for visit in walk(source, [await source.get(())]):
            path = visit.item.path
            if visit.error and not isinstance(visit.error, NotFound):
                self.fail(source.show(path), visit.error)
            if visit.step is Step.ENTER:
                self._directories[path] = visit.item
                if within and source.same(path, self._top):
                    visit.prune()
            elif visit.step is Step.LEAVE:
                del self._directories[path]
            elif marked := list(filter(_is_marked, visit.versions)):
                await self._bring_up_to_date(marked)
            await take_turn()

    async def _bring_up_to_date(self, versions: list[Item]) -> None:
        """From the first version that has changed, so that the newest ends with the plain name."""
        name, changed = versions[-1].path, False
        try:
            path = self._within(await self._directory(name[:-1]), name[-1])
            if path not in self._found:
                self._found[path] = self._left[path] = await self._look(path)
            for item in versions:
                state = digest(self._to, item.path, item.fingerprint, item.metadata.modified)
                if changed := changed or digest(state, self._found[path]) not in self.marks:
                    await self._copy(item, path)
                    self._left[path] = await self._look(path)
                self._archived.append((state, path))
        except Fatal:
            raise
        except FAILURES as error:
            with suppress(StoreError):
                if not newest(await self._source.find(name)):
                    return  # It has been deleted meanwhile.
            self.fail(self._source.show(name), error)

    async def _look(self, path: Path) -> object:
        there = newest(await self._archive.find(path))
        return there and (there.bits, there.blocks, there.metadata.modified)

    async def _copy(self, item: Item, path: Path) -> None:
        # The copy is not marked, or an archive that is within this store would be archived.
        # Nor is it a hard link, whose first name may since have been set aside.
        metadata = replace(item.metadata, archive=None, protected=None)
        job = FileJob([replace(item, metadata=metadata, identity=None)], path)
        [outcome] = await self._transfer.deliver(job)
        if outcome.error:
            raise LocationError(outcome.error)
        if outcome.status is Status.COPIED:
            if isinstance(self._archive, Host) and sys.platform == "linux":
                await asyncio.to_thread(_verify_uncached, self._archive.show(path), outcome.sha256)
            self.copied += 1
            log.debug("archived", source=outcome.source, destination=outcome.destination)

    async def _directory(self, directory: Path) -> Path:
        """Return where a directory's files go. In a world with no directories, all go together."""
        path = self._top
        for depth in range(1, len(directory) + 1) if self._archive.features.directories else ():
            if (source := directory[:depth]) not in self._made:
                await self._make(source, made := self._within(path, source[-1]))
                self._made[source] = made
            path = self._made[source]
        return path

    async def _make(self, directory: Path, path: Path) -> None:
        """See that `path` is a directory, and is closed to others if the store's `directory` is."""
        archive, access = self._archive, self._directories[directory].metadata.access
        wanted = Item(path, Kind.DIRECTORY, metadata=Metadata(access=access))
        if not await archive.is_directory(path):
            if there := newest(await archive.find(path)):
                await self._transfer.set_aside(there)
            await archive.make(wanted if archive.features.local else Item(path, Kind.DIRECTORY))
        elif archive.features.local and access and not access.classes.world:
            with suppress(PermissionError):  # FAT has no modes.
                await archive.describe(wanted, wanted.metadata)

    def _within(self, directory: Path, name: str) -> Path:
        """Return the path of a name in the archive, which depends on nothing that is there."""
        place = Place(self._archive, directory)
        return assign(self._source, [[Item((name,))]], place, None, _POLICY)[0].path


def _is_marked(item: Item) -> bool:
    permanent = item.live and item.kind is Kind.FILE and not item.metadata.temporary
    return permanent and bool(item.metadata.archive)


def _verify_uncached(name: str, sha256: str | None) -> None:
    """Read a flushed file from the disk itself, since the first check read the host's cache."""
    with open(name, "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        if hashlib.file_digest(file, "sha256").hexdigest() != sha256:
            raise LocationError(f"{name} did not read back as it was written.")


def digest(*facts: object) -> bytes:
    return hashlib.sha256(ascii(facts).encode()).digest()[:MARK]
