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
from backends.turns import take_turn
from protocols.site import Site
from protocols.trace import printable

log = structlog.get_logger()

MAX_JOBS_PER_ACCOUNT = 8
_MAX_PROBLEMS = 100
_INTERVAL = 0.25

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

    def fail(self, sentence: str) -> None:
        self.failed += 1
        if len(self.problems) < _MAX_PROBLEMS:
            self.problems.append(printable(sentence))

    def can_continue(self, error: StoreError) -> bool:
        """Return False if the error should end the job, since every later entry would fail too."""
        return not isinstance(error, LogonEnded | NoRoom | ReadOnly)

    @contextmanager
    def attempt(self, path: str) -> Iterator[None]:
        """Record a `StoreError` as a failure of `path`, and suppress it if the job can continue."""
        try:
            yield
        except StoreError as error:
            if not self.can_continue(error):
                raise
            self.fail(str(error) if path in str(error) else f"{path}: {error}")


class ChangeBatch:
    """Runs small changes concurrently in batches, so that they share a commit."""

    def __init__(self, tally: Tally, size: int = 128) -> None:
        self._tally, self._size = tally, size
        self._waiting: list[tuple[str, Callable[[], Awaitable[None]]]] = []

    async def add(self, path: str, change: Callable[[], Awaitable[None]]) -> None:
        self._waiting.append((path, change))
        if len(self._waiting) >= self._size:
            await self.finish()

    async def finish(self) -> None:
        batch, self._waiting = self._waiting, []
        outcomes = await asyncio.gather(*(self._do(*job) for job in batch), return_exceptions=True)
        for error in filter(None, outcomes):
            raise error

    async def _do(self, path: str, change: Callable[[], Awaitable[None]]) -> None:
        await take_turn()
        with self._tally.attempt(path):
            await change()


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
            raise web.HTTPTooManyRequests(
                text=f"This account has {MAX_JOBS_PER_ACCOUNT} jobs under way; let one finish."
            )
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
        except StoreError as error:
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
