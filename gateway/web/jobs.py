"""Long-running requests, which stream lines of JSON. Only the last line reports success.

A job lasts as long as its request, so a browser cancels one by disconnecting.
"""

import asyncio
import json
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import asdict, dataclass, field

import structlog
from aiohttp import web

from backends import Session
from backends.errors import LogonEnded, NoRoom, ReadOnly, StoreError
from gateway.locations.errors import LocationError
from gateway.operations.report import Outcome, Report, Status
from protocols.site import Site
from protocols.trace import printable

log = structlog.get_logger()

MAX_JOBS_PER_ACCOUNT = 8
_MAX_PROBLEMS = 100
_INTERVAL = 0.25
_ENDS_A_JOB = LogonEnded, NoRoom, ReadOnly
"""Errors that every later entry would meet too."""

Send = Callable[[object], Awaitable[None]]


@dataclass
class Tally:
    """A job's progress counters. `size` is in bytes."""

    files: int = 0
    folders: int = 0
    size: int = 0
    skipped: int = 0
    failed: int = 0
    problems: list[str] = field(default_factory=list)
    """The messages of the first failures."""

    def fail(self, sentence: str, path: str = "") -> None:
        self.failed += 1
        if len(self.problems) < _MAX_PROBLEMS:
            self.problems.append(printable(sentence if path in sentence else f"{path}: {sentence}"))

    def can_continue(self, error: Exception) -> bool:
        return not isinstance(error, _ENDS_A_JOB)

    @contextmanager
    def attempt(self, path: str) -> Iterator[None]:
        """Record a refusal as a failure of `path`, and suppress it if the job can continue."""
        try:
            yield
        except (StoreError, LocationError) as error:
            if not self.can_continue(error):
                raise
            self.fail(str(error), path)


class TallyReport(Report):
    """An operation's report that counts into a `Tally`: once for a name, whatever its versions."""

    def __init__(self, tally: Tally) -> None:
        super().__init__(keep=False, tell=self._count)
        self.stops_at += _ENDS_A_JOB
        self._tally = tally
        self._counted = self._skipped = self._failed = ""
        """The last source of each fate. A name's outcomes come one after another."""

    def _count(self, outcome: Outcome) -> None:
        tally, source = self._tally, outcome.source
        if outcome.error and source != self._failed:
            tally.files -= source == self._counted
            tally.fail(outcome.error, source)
            self._failed = source
        elif outcome.status is Status.SKIPPED:  # One with no destination is soft-deleted.
            tally.skipped += outcome.destination is not None and source != self._skipped
            self._skipped = source
        elif outcome.kind == "directory":
            tally.folders += 1
        elif source != self._failed:
            tally.size += outcome.size or 0
            if source != self._counted:
                tally.files += 1
                tally.skipped -= source == self._skipped  # Only older versions were left out.
            self._counted = source


class Jobs:
    """Limits how many jobs each account may run, and streams their responses."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._running = Counter[int]()

    @contextmanager
    def slot(self, session: Session) -> Iterator[None]:
        """Take one of the account's job slots, or raise 429. Call it before reading the body."""
        account = session.account.id if session.account else 0
        if self._running[account] >= MAX_JOBS_PER_ACCOUNT:
            own = f"This account has {MAX_JOBS_PER_ACCOUNT} jobs under way; let one finish."
            busy = "Other visitors are downloading zips; try again in a while."
            raise web.HTTPTooManyRequests(text=own if account else busy)
        self._running[account] += 1
        try:
            yield
        finally:
            self._running[account] -= 1

    @asynccontextmanager
    async def json_lines(
        self, request: web.Request, response: web.StreamResponse
    ) -> AsyncIterator[Send]:
        """Yield a function that sends a JSON line. End with `done`, or the error that occurred."""

        async def send(line: object) -> None:
            async with asyncio.timeout(self._site.limits.transfer_timeout):
                await response.write(json.dumps(line, separators=(",", ":")).encode() + b"\n")

        response.content_type = "application/x-ndjson"
        await response.prepare(request)
        last: dict[str, object] = {"done": True}
        try:
            yield send
        except (TimeoutError, ConnectionError):
            abort_connection(request)
            return
        except (StoreError, LocationError) as error:
            last = {"error": printable(str(error)), "kind": type(error).__name__}
        except Exception:
            log.exception("web request failed", route=printable(request.path))
            last = {"error": "The gateway failed; its log says why.", "kind": None}
        with suppress(TimeoutError, ConnectionError):
            await send(last)

    async def stream_progress(
        self,
        request: web.Request,
        tally: Tally,
        work: Callable[[], Coroutine[None, None, None]],
        **first: object,
    ) -> web.StreamResponse:
        """Run `work`, sending the tally at intervals. An initial line also includes `first`."""
        response = web.StreamResponse()
        async with self.json_lines(request, response) as send:
            await send(asdict(tally) | first)
            task = asyncio.create_task(work())
            try:
                while not (await asyncio.wait([task], timeout=_INTERVAL))[0]:
                    await send(asdict(tally))
            finally:
                task.cancel()
                await asyncio.gather(task, return_exceptions=True)
            await send(asdict(tally))
            task.result()
        return response


def abort_connection(request: web.Request) -> None:
    """Abort the connection, so the client cannot mistake a partial response for a whole one."""
    if request.transport:
        request.transport.abort()
