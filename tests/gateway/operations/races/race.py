"""One race: the engine does a job, one trouble befalls it at one request, and nothing may be lost.

Every save has its own content, of the same date and, but for `grow`, the same length. It must be
in some live file at the end, unless the second writer itself destroyed it, or the job was to
replace it and it was there when the engine decided to.
"""

import asyncio
import hashlib
import re
from contextlib import aclosing, suppress
from dataclasses import dataclass, replace

from backends.errors import StoreError
from gateway.locations.base import Place
from gateway.locations.errors import FAILURES, explain
from gateway.operations import copy as copying
from gateway.operations import plan as planning
from gateway.operations.policy import Clash, Policy
from gateway.operations.report import Report, Status
from gateway.operations.sync import Safeguards, Sync
from tests.gateway.operations.moving import move
from tests.gateway.operations.races.interpose import RACE, callers
from tests.gateway.operations.races.windows import SAVES, WINDOWS

SOURCE, DESTINATION = "source", "destination"
ACTS = ["save", "replace", "grow", "add_version", "add_name", "rename", "remove"]
"""What the second writer may do."""
TROUBLES = [*ACTS, "kill", "cancel", "garble"]
"""After `garble`, the destination corrupts whatever it is given."""


@dataclass(frozen=True)
class Job:
    """The engine copies or moves `F`, or the directory that holds it."""

    name: str
    policy: Policy = Policy()  # noqa: RUF009
    moves: bool = False
    tree: bool = False
    renames: bool = False
    """Whether it moves `F` to `G` within the source."""
    there: str = ""
    """The name of a file that the destination starts with."""
    path: str = "F"
    """The source's file."""
    versions: int = 1
    link: bool = False
    size: int = 700


@dataclass(frozen=True)
class Case:
    job: Job
    source: str
    destination: str
    side: str = SOURCE
    """Whose requests are counted, and where the second writer acts."""
    trouble: str | None = None
    at: int = 0

    def __str__(self):
        what = f"{self.job.name} from {self.source} to {self.destination}"
        return f"{what}: {self.trouble} before the {self.side}'s request {self.at}"


def watch_decisions(monkeypatch):
    """Tell the race when the engine plans: a name, or for a sync's extras the whole directory."""

    def watch(module, name, syncs):
        real = getattr(module, name)

        def deciding(*arguments, **options):
            if (race := RACE.get()) and syncs == race.job.policy.remove_extras:
                race.decided = True
            return real(*arguments, **options)

        monkeypatch.setattr(module, name, deciding)

    watch(planning, "plan", False)
    watch(copying, "assign", True)


class Race:
    def __init__(self, world, case):
        self.world, self.case, self.job = world, case, case.job
        self.requests = []
        """Those of the troubled side."""
        self.streams = []
        self.decided = False
        self.window = None
        """The known window through which a file was lost, if one was."""
        self._sides = {}
        self._dead = self._garbling = False
        self._stored, self._replaceable = set(), set()
        self._superseded = set()
        """What both meant to replace. It may go even if the engine's own file does not stay."""
        self._destroyed = {SOURCE: set(), DESTINATION: set()}
        """By the second writer."""
        self._told, self._said = [], []
        self._report = Report(tell=lambda outcome: self._dead or self._told.append(outcome))
        self._contested = "G" if self.job.renames else self.job.there or "F"
        self._second = self._content("second writer") * (2 if case.trouble == "grow" else 1)
        self._succeeded = False

    async def run(self):
        """Run the race, and return it with its `faults`."""
        await self._prepare()
        self._engine = asyncio.create_task(self._work())
        await asyncio.wait([self._engine], timeout=60)
        assert self._engine.done(), f"{self.case}: the engine hangs"
        for stream in self.streams:
            stream.abort()
        for place in self._places:
            with suppress(*FAILURES):
                await place.location.close()
            if session := getattr(place.location, "session", None):
                await session.close()
        await self.world.quiet()
        if not (self._engine.cancelled() and self.case.trouble in ("kill", "cancel")):
            self._engine.result()
        self.faults = await self._faults()
        return self

    async def before(self, request):
        """Let the trouble befall, if this request is the one. The dead make no requests."""
        sides = (self._sides[id(each)] for each in callers() if id(each) in self._sides)
        if not self._dead and next(sides, None) in (self.case.side, "both"):
            self.requests.append(request)
            if len(self.requests) == self.case.at + 1 and self.case.trouble:
                token = RACE.set(None)
                await self._befall(self.case.trouble)
                RACE.reset(token)
        if self._dead:
            raise asyncio.CancelledError

    def _content(self, label):
        return label.encode().ljust(20, b".") * (self.job.size // 20)

    async def _prepare(self):
        job, case = self.job, self.case
        source = await self.world.site(case.source, "alice")
        destination = source if job.renames else await self.world.site(case.destination, "bob")
        self._sites = {SOURCE: source, DESTINATION: destination}
        self._originals = [self._content(f"original {n}") for n in range(job.versions)]
        if "/" in job.path:
            await source.mkdir(job.path.partition("/")[0])
        if job.link:
            await source.link("F")
            self._originals = [b"link"]
        for data in () if job.link else self._originals:
            await source.add_version(job.path, data)
        self._stored.update(self._originals)
        if job.there:
            await destination.replace(job.there, old := self._content("old"))
            self._stored.add(old)
            self._replaceable.add(old)
        self._places = [await source.open(False)]
        self._places += [] if job.renames else [await destination.open(True)]
        for side, place in zip(self._sites, self._places, strict=False):
            for each in place.location, getattr(place.location, "session", place.location):
                self._sides[id(each)] = "both" if job.renames else side
        if case.trouble == "garble":
            for name in "write", "write_verified":
                self._garble(self._places[-1].location, name)

    def _garble(self, location, name):
        async def garbled(content):
            async with aclosing(content):
                async for chunk in content:
                    yield b"#" + chunk[1:] if self._garbling and chunk else chunk

        real = getattr(location, name)
        setattr(location, name, lambda item, content, *rest: real(item, garbled(content), *rest))

    async def _work(self):
        RACE.set(self)
        job, report, source, target = self.job, self._report, self._places[0], self._places[-1]
        if not job.tree:
            source = replace(source, path=(*source.path, "F"))
        if job.renames:
            target = Place(target.location, (*target.path, "G"))
        try:
            if job.policy.remove_extras:
                [versions] = await copying.sources_of([source])
                sync = Sync(source, target, job.policy, report, Safeguards())
                await sync.require_safe(versions)
                await sync.tree(versions[-1])
            else:
                await (move if job.moves else copying.copy)(source, target, job.policy, report)
            self._succeeded = not (report.failures or report.kept or self._dead)
        except FAILURES as error:
            self._said.append(explain(error))
        self._said += [*report.kept, *(each.error for each in self._told if each.error)]

    async def _befall(self, trouble):
        if trouble == "garble":
            self._garbling = True
        elif trouble in ACTS:
            await self._act(trouble)
        else:
            self._engine.cancel()
            self._dead = trouble == "kill"
            for stream in self.streams if self._dead else ():
                stream.abort()

    async def _act(self, act):
        side, site = self.case.side, self._sites[self.case.side]
        name = self._contested if side == DESTINATION else self.job.path
        before = _contents(await site.files())
        try:
            if act == "rename":
                await site.rename(name, "R")
            elif act == "remove":
                await site.remove(name)
            else:
                write = getattr(site, act, site.replace)
                await write("N" if act == "add_name" else name, self._second)
                self._stored.add(self._second)
        except (StoreError, OSError):  # It was refused, and so was promised nothing.
            return
        after = await site.files()
        self._destroyed[side] = before - _contents(after)
        if side == DESTINATION:
            self._reconsider(act, after)

    def _reconsider(self, act, files):
        """Update what the engine may replace, now that the second writer has acted there."""
        syncs = self.job.policy.remove_extras
        if act in SAVES and self.job.policy.clash is Clash.OVERWRITE:
            self._superseded = set(self._replaceable)
        if not self.decided and (syncs or act in SAVES):
            self._replaceable.add(self._second)
        elif act == "rename":
            self._replaceable -= {data for name, data in files if name == "R"}

    async def _faults(self):
        job, case = self.job, self.case
        source, destination = [await site.files() for site in self._sites.values()]
        self._files = source, destination
        ours = {*self._originals, *[self._second] * (case.side == SOURCE)}
        arrived = _contents(destination) | self._destroyed[DESTINATION]
        told = [each for each in self._told if each.status in _STORED and each.kind == "file"]
        if not self._places[-1].location.resumable and not self._report.finished:
            told = []
        excused = self._destroyed[SOURCE] | self._superseded
        # A source may go only if it was said to have arrived, whatever then became of the copy.
        excused |= self._destroyed[DESTINATION] - (set() if told or job.link else ours)
        if job.policy.clash is Clash.OVERWRITE and (ours & arrived or job.policy.remove_extras):
            excused |= self._replaceable
        lost = self._stored - _contents(source) - _contents(destination) - excused
        if lost and (window := self._window()):
            self.window, lost = window, set()
        faults = [f"lost {data[:20]}" for data in lost]
        digests = {hashlib.sha256(data).hexdigest() for data in arrived & ours}
        faults += [
            f"{each.destination} is not there as reported"
            for each in told
            if each.sha256 and each.sha256 not in digests
        ]
        withdrawn = case.side == SOURCE and case.trouble in ("rename", "remove")
        if self._succeeded and not (ours & arrived or withdrawn):
            faults.append("nothing arrived, and nothing failed")
        if not case.trouble and not self._succeeded:
            faults.append("it failed with no trouble")
        named = _contents(each for each in source + destination if not _is_spare(each[0]))
        for name, data in source + destination:
            if _is_spare(name):
                if case.trouble == "cancel" and data in self._stored - named - excused:
                    faults.append("a file is left under a spare name alone")
                carried_off = case.trouble == "rename" and "/" in job.path and name[0] == "."
                expected = case.trouble in ("kill", "cancel") or carried_off  # With its directory.
                if not expected and name not in " ".join(self._said):
                    faults.append("a spare file is left, and nothing says so")
            elif data not in self._stored and not (self._garbling and self._said):
                faults.append(f"{name} is not whole")
        return faults

    def _window(self):
        kind = self._sites[self.case.side].kind
        for window in WINDOWS:
            applies = kind in window.kinds and self.case.trouble in window.troubles
            applies = applies and re.match(window.jobs, self.job.name)
            if applies and re.search(window.requests, self._trace()):
                return window
        return None

    def _trace(self):
        return " ".join([*self.requests[: self.case.at], "|", *self.requests[self.case.at :]])

    def __str__(self):
        files = [[(name, data[:14]) for name, data in each] for each in self._files]
        lines = f"{self.case}: {'; '.join(self.faults)}", self._trace(), self._said, files
        return "\n  ".join(map(str, lines))


_STORED = Status.COPIED, Status.REPLACED, Status.UNCHANGED


def _is_spare(name):
    return name.upper().lstrip(".").startswith("FSGATE")


def _contents(files):
    return {data for _, data in files}
