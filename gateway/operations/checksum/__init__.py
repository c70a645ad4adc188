"""Computes the checksums of a tree's files, and checks a tree against a manifest."""

import asyncio
import hashlib
import unicodedata
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import aclosing
from enum import StrEnum, auto
from typing import NamedTuple, TypeVar

from backends.model import Kind
from gateway.locations.base import Location, Place
from gateway.locations.errors import BadRequest, explain
from gateway.locations.features import TAR
from gateway.locations.limits import read_bounded
from gateway.locations.model import Item, Names, Path, newest
from gateway.locations.naming import plan_names
from gateway.operations.checksum.manifest import Checksum, Manifest
from gateway.operations.policy import Policy
from gateway.operations.report import Report, Status
from gateway.operations.source import Source
from gateway.operations.task_pool import TaskPool
from gateway.operations.walk import Step, walk

T = TypeVar("T")


class Verdict(StrEnum):
    """What a check found of one file. The totals are printed in this order."""

    UNCHANGED = auto()
    CHANGED = auto()
    MISSING = auto()
    UNLISTED = auto()


class _Entry(NamedTuple):
    """A path within the tree, and its live versions from the oldest. A missing file has none."""

    path: Path
    versions: list[Item]

    @property
    def is_file(self) -> bool:
        return self.versions[-1].kind is Kind.FILE


class TreeChecksums:
    """Reads a directory's tree, or one file. Progress and failures go to the report."""

    def __init__(
        self, location: Location, top: Item, to_versions: str | None, report: Report
    ) -> None:
        self._location, self._top, self._report = location, top, report
        self._one_file = top.kind is Kind.FILE
        self.directory = Place(location, top.path[:-1] if self._one_file else top.path)
        """The directory that paths are relative to."""
        self._source = Source(location, self.directory.path, Policy(to_versions=to_versions))
        self._pool = TaskPool(location)

    async def digests(self, algorithm: str) -> AsyncIterator[tuple[Path, str]]:
        """Yield the path and the digest of each file's newest version."""
        if not self._one_file and not self._location.features.can_list:
            raise BadRequest(f"{self.directory} cannot be listed; name one file, or give --check.")
        files = (entry async for entry in self._walk() if entry.is_file)
        async for each in self._read(files, lambda f: self._digest(f.versions[-1], algorithm)):
            yield each

    async def check(self, manifest: Manifest) -> AsyncIterator[tuple[Path, Verdict]]:
        """Yield a verdict on each file that the manifest lists, or that the tree holds."""
        for what, why in manifest.faults:
            self._report.fail(what, why)
        files = self._paired(set(manifest.files))
        async for each in self._read(files, lambda f: self._verdict(f, manifest.files.get(f.path))):
            yield each

    async def _paired(self, unseen: set[Path]) -> AsyncIterator[_Entry]:
        """Yield each file under its path in the manifest, if it has one, and then those missing.

        Exact spellings go first, and no file serves for two, so `Makefile` never hides the loss of
        `makefile`.
        """
        others, unwalked, spellings = [], {}, defaultdict(list)
        async for entry in self._walk():
            if not entry.is_file:
                unwalked[entry.path] = entry.versions[-1].path
            elif entry.path in unseen:
                unseen.remove(entry.path)
                yield entry
            else:
                others.append(entry)
        for path in sorted(unseen - unwalked.keys()):
            spellings[self._loosely(path)].append(path)
        for path, versions in others:
            stored = versions[-1].path[len(self.directory.path) :]
            if listed := spellings[self._loosely(stored)] or spellings[self._loosely(path)]:
                unseen.remove(path := listed.pop())
            elif self._one_file:
                raise BadRequest(f"The manifest does not list {path[-1]}.")
            yield _Entry(path, versions)
        for path in [] if self._one_file else sorted(unseen):
            with self._report.attempt(self._location.show((*self.directory.path, *path))):
                yield _Entry(path, await self._look_up(path, unwalked))

    def _loosely(self, path: Path) -> Path:
        """Drop what varies by accident: normal form, final blanks, and case where it is ignored."""
        features = self._location.features
        # In an ASCII locale, the host's UTF-8 names come undecoded.
        names = (n.encode(errors="surrogateescape").decode(errors="surrogateescape") for n in path)
        names = (features.names.unspell(name).rstrip() for name in names)
        return tuple(features.key(unicodedata.normalize("NFC", name)) for name in names)

    async def _look_up(self, path: Path, unwalked: dict[Path, Path]) -> list[Item]:
        """Return a file's versions, if it lies behind a link or a directory that was not listed."""
        for depth in range(len(path) + 1):
            if (start := unwalked.get(path[:depth])) is not None:
                found = await self._location.find((*start, *path[depth:]), follow=True)
                return [item for item in found if item.live and item.kind is Kind.FILE]
        return []

    async def _verdict(self, file: _Entry, checksums: list[Checksum] | None) -> Verdict:
        if not checksums or not file.versions:
            return Verdict.MISSING if checksums else Verdict.UNLISTED
        *earlier, current = file.versions
        for each in checksums:
            if not each.older and await self._digest(current, each.algorithm) != each.digest:
                return Verdict.CHANGED
        if older := Counter(each.digest for each in checksums if each.older):
            older -= Counter([await self._digest(item, "sha256") for item in earlier])
        return Verdict.CHANGED if older else Verdict.UNCHANGED

    async def _walk(self) -> AsyncIterator[_Entry]:
        """Yield each file, each link, and each directory that cannot be listed.

        Its path is the one that a copy to the host would give it.
        """
        for what, why in self._location.faults(not self._one_file):
            self._report.fail(what, why)
        if self._one_file:
            self._count([self._top])
            versions = await self._location.find(self._top.path)
            for entry in self._named((), self._source.shaped([versions], self.directory.path)):
                yield entry
            return
        if not self._location.features.can_list:
            yield _Entry((), [self._top])
            return
        if self._report.shows_progress:
            await self._source.survey(self._top, self._count)
        paths: dict[Path, Path] = {self._top.path: ()}
        async for visit in walk(self._location, [self._top], self._source.children):
            if visit.step is not Step.ENTER:
                continue
            path = paths.pop(visit.item.path)
            if visit.error:
                self._report.fail(self._location.show(visit.item.path), explain(visit.error))
                yield _Entry(path, [visit.item])
            for entry in self._named(path, visit.names):
                if entry.versions[-1].kind is Kind.DIRECTORY:
                    paths[entry.versions[-1].path] = entry.path
                elif entry.versions[-1].kind in (Kind.FILE, Kind.LINK):
                    yield entry

    def _named(self, directory: Path, names: Names) -> Iterator[_Entry]:
        """Yield an entry for each live name of a directory."""
        names = list(filter(newest, names))
        wanted = plan_names(list(map(self._source.wanted, names)), TAR.names, TAR.key)
        for name, versions in zip(wanted, names, strict=True):
            yield _Entry((*directory, name), [item for item in versions if item.live])

    async def _read(
        self, files: AsyncIterator[_Entry], work: Callable[[_Entry], Awaitable[T]]
    ) -> AsyncIterator[tuple[Path, T]]:
        """Yield `work`'s result for each file that can be read, in order. Small ones overlap."""

        async def attempt(file: _Entry) -> tuple[Path, T] | None:
            with self._report.attempt(self._location.show((*self.directory.path, *file.path))):
                result = await self._pool.retrying(lambda: work(file))
                self._report.statuses[Status.UNCHANGED] += 1
                return file.path, result
            return None

        batch: list[_Entry] = []
        while (file := await anext(files, None)) or batch:
            batch += [file] if file else []
            small = file and all(item.small for item in file.versions)
            if not small or len(batch) == self._location.features.concurrency:
                for result in filter(None, await asyncio.gather(*map(attempt, batch))):
                    yield result
                batch = []

    async def _digest(self, item: Item, algorithm: str) -> str:
        digest = hashlib.new(algorithm, usedforsecurity=False)
        async with aclosing(read_bounded(self._location, item.stored)) as content:
            async for chunk in content:
                digest.update(chunk)
                self._report.moved += len(chunk)
        return digest.hexdigest()

    def _count(self, versions: list[Item]) -> None:
        if (item := newest(versions)) and item.kind is Kind.FILE:
            self._report.found += item.rough_size
