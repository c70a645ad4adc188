"""Routes that move and copy a selection. Neither ever replaces or removes a file's data."""

from contextlib import aclosing
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Literal

from aiohttp import web

from backends import Attributes, Entry, IfExists, Kind, Ref, Session
from backends.errors import AlreadyExists, BadName, NotDirectory, NotFound, StoreError
from backends.names import fold, join, numbered
from backends.turns import take_turn
from gateway.web.jobs import ChangeBatch, Jobs, Tally
from gateway.web.logons import Logons
from gateway.web.trees import Selection, Step, Walk
from protocols.site import Site

_SMALL = 64 * 1024
"""Files of up to this size are copied many at a time."""
_MOST_AT_ONCE = 64
"""Each takes two of a logon's open files, and half of those are left for its other work."""


class CopyMoveRequest(Selection):
    to: str
    clash: Literal["refuse", "skip", "version", "both"] = "refuse"
    """If a name is taken: `version` adds to a file and merges a folder, and `both` numbers it."""


class CopyMoveRoutes:
    def __init__(self, site: Site, logons: Logons, jobs: Jobs) -> None:
        self._batch = min(site.store.options.open_files_per_user // 4, _MOST_AT_ONCE)
        self._logons, self._jobs = logons, jobs

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/api/{verb:move|copy}", self._arrange),
            web.post("/api/clashes", self._clashes),
        ]

    async def _arrange(self, request: web.Request) -> web.StreamResponse:
        session = self._logons.session(request)
        with self._jobs.slot(session):
            given = await self._logons.form(request, CopyMoveRequest, Selection.largest)
            folder = await session.stat(given.to)
            if folder.header.kind is not Kind.DIRECTORY:
                raise NotDirectory(f"{folder.path} is not a folder.")
            moving = request.match_info["verb"] == "move"
            job = _Job(session, given, folder.path, self._batch, moving=moving)
            return await self._jobs.stream_progress(request, job.tally, job.run)

    async def _clashes(self, request: web.Request) -> web.StreamResponse:
        """Which of these names are taken, each by its place in the list."""
        session, response = self._logons.session(request), web.StreamResponse()
        with self._jobs.slot(session):
            given = await self._logons.form(request, Selection, Selection.largest)
            async with self._jobs.json_lines(request, response) as send:
                for index, name in enumerate(given.names):
                    await take_turn()
                    try:
                        header = (await session.stat(given.path_of(name))).header
                    except StoreError:
                        continue  # If it cannot be written either, the writing will say why.
                    there = {"kind": header.kind.name.lower(), "size": header.size}
                    await send({"index": index, "modified": header.modified / 1e9} | there)
        return response


class _Job:
    def __init__(
        self, session: Session, given: CopyMoveRequest, to: str, batch_size: int, *, moving: bool
    ) -> None:
        self.tally = Tally()
        self._session, self._given, self._moving = session, given, moving
        self._walk, self._batch = Walk(session, self.tally), ChangeBatch(self.tally, batch_size)
        self._entered: list[tuple[str, bool]] = [(to, False)]
        """The folders that are being filled, and whether this job made each."""
        self._awaited: set[str] = set()
        """The paths, folded, that the batch has yet to fill."""

    async def run(self) -> None:
        async with aclosing(self._walk.over(self._given)) as steps:
            async for step in steps:
                depth = len(self._entered)
                with self.tally.attempt(step.entry.path):
                    await (self._leave(step.entry) if step.leaving else self._meet(step))
                if len(self._entered) == depth:
                    self._walk.prune()
        await self._batch.finish()

    async def _meet(self, step: Step) -> None:
        entry, (folder, fresh) = step.entry, self._entered[-1]
        to = join(folder, entry.name)
        if fold(to) in self._awaited:  # A search may find two of one name, or numbering make them.
            await self._batch.finish()
        if step.folder and _within(folder, entry.path):
            raise BadName(f"{entry.path} cannot be put inside itself.")
        there = None if fresh else await self._find(to)
        if there:
            itself, clash = there.path == entry.path, self._given.clash
            if (itself and self._moving) or (clash == "skip" and not itself):
                self.tally.skipped += 1
                return
            if itself or clash == "both":
                to, there = await self._vacant(folder, entry.name), None
            elif clash == "refuse" or not _may_join(entry, there):
                raise AlreadyExists(f"{there.path} already exists.")
        if step.folder and (there or not self._moving):
            if not there:
                await self._session.mkdir(to)
            self._entered.append((there.path if there else to, not there))
            return
        self._awaited.add(fold(to))
        await self._batch.add(entry.path, partial(self._put, entry, to, there))
        if not self._moving and (entry.header.size > _SMALL or entry.version > 1):
            await self._batch.finish()

    async def _leave(self, source: Entry) -> None:
        await self._batch.finish()
        to, fresh = self._entered.pop()
        if self._moving:
            await self._session.remove(source.ref)  # The store refuses if anything is left in it.
        elif fresh:
            await self._session.set_attributes(to, Attributes(modified=source.header.modified))
        self.tally.folders += 1

    async def _put(self, entry: Entry, to: str, there: Entry | None) -> None:
        try:
            await (self._move if self._moving else self._copy)(entry, to, there)
        finally:
            self._awaited.discard(fold(to))

    async def _move(self, entry: Entry, to: str, there: Entry | None) -> None:
        if there:
            for version in await self._live_versions(entry):
                await self._session.rename(version.ref, Ref(to, await self._next_version(to)))
        else:
            await self._session.rename(entry.path, to)
        self.tally.folders += entry.header.kind is Kind.DIRECTORY
        self.tally.files += entry.header.kind is not Kind.DIRECTORY

    async def _copy(self, entry: Entry, to: str, there: Entry | None) -> None:
        header = entry.header
        if header.kind is not Kind.FILE:
            dated, external = Attributes(modified=header.modified), header.kind is Kind.EXTERNAL
            await self._session.symlink(to, header.target, dated, external=external)
        elif there:
            await self._copy_version(entry, Ref(to, follow=False), joining=True)
        else:
            await self._copy_versions(await self._live_versions(entry), to)
        self.tally.files += 1

    async def _copy_versions(self, versions: list[Entry], to: str) -> None:
        """The newest goes first, so that a copy which is cut short never shows old data."""
        if len(versions) == 1:
            await self._copy_version(versions[0], Ref(to, follow=False))
            return
        folder = await self._session.stat(to.rpartition("/")[0] or "/")
        kept = enumerate(versions[-folder.header.keep_versions :], await self._next_version(to))
        for number, version in reversed(list(kept)):
            await self._copy_version(version, Ref(to, number, follow=False))

    async def _copy_version(self, entry: Entry, to: Ref, *, joining: bool = False) -> None:
        """The copy has its new folder's owner and access, as any new file there would."""
        async with await self._session.open(entry.ref) as reader:
            header = reader.entry.header
            attributes = Attributes(
                data_kind=header.data_kind,
                byte_size=header.byte_size,
                created=header.created,
                modified=header.modified,
                author=header.author,
            )
            if not joining:
                attributes = replace(
                    attributes,
                    properties=header.properties,
                    read_password=header.read_password,
                    write_password=header.write_password,
                )
            if_exists = IfExists.NEW_VERSION if joining else IfExists.ERROR
            creating = self._session.create(to, if_exists, attributes, inherit=joining)
            async with await creating as writer, aclosing(reader.chunks()) as chunks:
                writer.reserve(reader.size)
                async for chunk in chunks:
                    await writer.write(chunk)
                    self.tally.size += len(chunk)
                    await take_turn()
                if reader.bits % 8:
                    await writer.set_bits(reader.bits)

    async def _live_versions(self, entry: Entry) -> list[Entry]:
        """From the oldest."""
        versions = await self._session.versions(entry.path) if entry.version > 1 else [entry]
        if live := [each for each in reversed(versions) if not (each.deleted or each.transient)]:
            return live
        raise NotFound(f"{entry.path} has gone.")

    async def _next_version(self, path: str) -> int:
        taken = (each.version for each in await self._session.versions(path) if not each.transient)
        return max(taken, default=0) + 1

    async def _find(self, path: str) -> Entry | None:
        try:
            return await self._session.stat(Ref(path, follow=False))
        except NotFound:
            return None

    async def _vacant(self, folder: str, name: str) -> str:
        await self._batch.finish()
        for number in count(2):
            await take_turn()
            if not await self._session.versions(path := join(folder, numbered(name, number))):
                break
        return path


def _within(path: str, folder: str) -> bool:
    return f"{path}/".startswith(f"{folder}/")


def _may_join(entry: Entry, there: Entry) -> bool:
    """Whether a file may become a version of what is there, or a folder merge with it."""
    alike = entry.header.kind is there.header.kind in (Kind.FILE, Kind.DIRECTORY)
    return alike and not _within(entry.path, there.path)
