"""One archiving run: copying the files marked Archive that have changed since the last.

Nothing in the archive is ever removed or overwritten. A file in the way is renamed.
"""

import hashlib
import os
import sys
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import replace
from itertools import count

import structlog

from backends import Kind
from backends.errors import NotFound, StoreError
from gateway.locations.base import Place
from gateway.locations.errors import FAILURES, Fatal, LocationError, explain
from gateway.locations.host import Host
from gateway.locations.model import Item, Path, by_name, digest_of, newest
from gateway.locations.naming import plan_names
from gateway.locations.store import StoreLocation
from gateway.operations.policy import Policy
from gateway.operations.report import Report
from gateway.operations.transfer import FileJob, Transfer

log = structlog.get_logger()

MARK = 12


class ArchiveRun:
    def __init__(self, to: str) -> None:
        self.marks: set[bytes] = set()
        """One for each state of a file that is in the archive. They only spare comparing it.

        Each holds only while its name there looks as it was left, since disks are changed.
        """
        self.copied = 0
        self.failures = 0
        self.error: str | None = None
        self._to = to
        self._made: dict[Path, Path] = {}
        self._found: dict[Path, object] = {}
        """How each name in the archive looked before this period changed it."""
        self._left: dict[Path, object] = {}
        self._archived: list[tuple[bytes, Path]] = []

    async def run(self, source: StoreLocation, top: Place) -> None:
        self._source, self._archive, self._top = source, top.location, top.path
        await self._make_top()
        earlier = self.marks
        try:
            async for versions in self._marked(()):
                await self._bring_up_to_date(versions)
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
        if not await archive.is_directory(self._top):
            await archive.make_directories(Item(self._top, Kind.DIRECTORY))

    async def _marked(self, directory: Path) -> AsyncIterator[list[Item]]:
        """The versions marked Archive of each name in a tree, oldest first."""
        source, items = self._source, []
        if source.is_also(self._archive) and source.same(directory, self._top):
            return
        try:
            items = [item for item in await source.entries(directory) if item.live]
        except NotFound:
            pass
        except StoreError as error:
            self.fail(source.show(directory), error)
        for versions in by_name(items).values():
            if versions[-1].kind is Kind.DIRECTORY:
                async for below in self._marked(versions[-1].path):
                    yield below
            files = (i for i in versions if i.kind is Kind.FILE and not i.metadata.temporary)
            if marked := [item for item in files if item.metadata.archive]:
                yield sorted(marked, key=lambda item: item.version)

    async def _bring_up_to_date(self, versions: list[Item]) -> None:
        """From the first version that has changed, so that the newest ends with the plain name."""
        name, changed = versions[-1].path, False
        try:
            path = self._within(await self._directory(name[:-1]), name[-1])
            if path not in self._found:
                self._found[path] = self._left[path] = await self._look(path)
            for item in versions:
                state = await self._state(item)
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

    async def _state(self, item: Item) -> bytes:
        """Dates can be set back, but data that is altered always moves."""
        entry = await self._source.entry(item)
        header, runs = entry.header, await self._source.session.extents(entry.ref)
        state = item.path, header.id, header.content, header.bits, header.modified
        return digest(self._to, state, list(map(tuple, runs)))

    async def _copy(self, item: Item, path: Path) -> None:
        source, archive = self._source, self._archive
        if there := newest(await archive.find(path)):
            if there.kind is Kind.FILE and await self._same(item, there):
                return
            await self._set_aside(there)
        # The copy is not marked, or an archive that is within this store would be archived.
        item = replace(item, metadata=replace(item.metadata, archive=None, protected=None))
        delivery = Transfer(source, archive, Policy(), Report(keep=False))
        [outcome] = await delivery.deliver(FileJob([item], path, []))
        if outcome.error:
            raise LocationError(outcome.error)
        if isinstance(archive, Host) and sys.platform == "linux":
            await self._verify_on_the_medium(path, outcome.sha256)
        self.copied += 1
        log.debug("archived", source=outcome.source, destination=outcome.destination)

    async def _verify_on_the_medium(self, path: Path, sha256: str | None) -> None:
        """What was read back came from the host's cache. It has been flushed, so can be dropped."""
        with open(self._archive.show(path), "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            if hashlib.file_digest(file, "sha256").hexdigest() != sha256:
                raise LocationError(f"{file.name} did not read back as it was written.")

    async def _same(self, item: Item, there: Item) -> bool:
        if self._archive.features.bits and item.spare_bits != there.spare_bits:
            return False
        return await digest_of(self._source.read(item)) == await digest_of(
            self._archive.read(there)
        )

    async def _directory(self, directory: Path) -> Path:
        """Where a directory's files go. In a world with no directories, they all go together."""
        archive = self._archive
        if not directory or not archive.features.directories:
            return self._top
        if directory not in self._made:
            path = self._within(await self._directory(directory[:-1]), directory[-1])
            if not await archive.is_directory(path):
                if there := newest(await archive.find(path)):
                    await self._set_aside(there)
                await archive.make(Item(path, Kind.DIRECTORY))
            self._made[directory] = path
        return self._made[directory]

    async def _set_aside(self, there: Item) -> None:
        """Call it NAME.~1~, or NAME.~2~ and so on; or, where that cannot be spelled, number it."""
        names = self._archive.features.names
        name = names.unspell(there.name)
        for number in count(1):
            spelled = names.spell(f"{name}.~{number}~", False) or names.alias(
                name, False, number + 1
            )
            if not await self._archive.find(aside := (*there.path[:-1], spelled)):
                return await self._archive.rename(there, aside)
        return None

    def _within(self, directory: Path, name: str) -> Path:
        features = self._archive.features
        return (*directory, *plan_names([name], features.names, features.key))


def digest(*facts: object) -> bytes:
    return hashlib.sha256(ascii(facts).encode()).digest()[:MARK]
