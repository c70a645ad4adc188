"""Work that takes a while. Its answer is lines of JSON, and only the last says that it is done.

A job lasts as long as its request, so a browser cancels one by hanging up.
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

MOST_FOR_AN_ACCOUNT = 8
_PROBLEMS_TOLD = 100
_INTERVAL = 0.25

Send = Callable[[object], Awaitable[None]]


@dataclass
class Tally:
    """How far a job has got. `size` is in bytes."""

    files: int = 0
    folders: int = 0
    size: int = 0
    skipped: int = 0
    failed: int = 0
    problems: list[str] = field(default_factory=list)
    """Why, for the first of those that failed."""

    def fail(self, sentence: str) -> None:
        self.failed += 1
        if len(self.problems) < _PROBLEMS_TOLD:
            self.problems.append(printable(sentence))

    def excuses(self, error: StoreError) -> bool:
        """Whether the job goes on. It does not if the store would refuse all the rest too."""
        return not isinstance(error, LogonEnded | NoRoom | ReadOnly)

    @contextmanager
    def attempt(self, path: str) -> Iterator[None]:
        """Note the store's refusal of one entry."""
        try:
            yield
        except StoreError as error:
            if not self.excuses(error):
                raise
            self.fail(str(error) if path in str(error) else f"{path}: {error}")


class Crew:
    """Makes small changes many at a time, so that they share a commit."""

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
    def __init__(self, site: Site) -> None:
        self._site = site
        self._running = Counter[int]()

    @contextmanager
    def place(self, session: Session) -> Iterator[None]:
        """Count a job against its account, from before its selection is read."""
        account = session.account.id if session.account else 0
        if self._running[account] >= MOST_FOR_AN_ACCOUNT:
            raise web.HTTPTooManyRequests(
                text=f"This account has {MOST_FOR_AN_ACCOUNT} jobs under way; let one finish."
            )
        self._running[account] += 1
        try:
            yield
        finally:
            self._running[account] -= 1

    @asynccontextmanager
    async def lines(
        self, request: web.Request, response: web.StreamResponse
    ) -> AsyncIterator[Send]:
        """Begin the answer. It ends in `done`, or else in the error that stopped the work."""

        async def send(line: object) -> None:
            async with asyncio.timeout(self._site.limits.transfer_timeout):
                await response.write(json.dumps(line, separators=(",", ":")).encode() + b"\n")

        response.content_type = "application/x-ndjson"
        await response.prepare(request)
        last: dict[str, object] = {"done": True}
        try:
            yield send
        except (TimeoutError, ConnectionError):
            cut(request)
            return
        except StoreError as error:
            last = {"error": printable(str(error)), "kind": type(error).__name__}
        except Exception:
            log.exception("web request failed", route=printable(request.path))
            last = {"error": "The gateway failed; its log says why.", "kind": None}
        with suppress(TimeoutError, ConnectionError):
            await send(last)

    async def follow(
        self,
        request: web.Request,
        tally: Tally,
        work: Callable[[], Coroutine[None, None, None]],
        **first: object,
    ) -> web.StreamResponse:
        """Send `first` before anything is done, and then the tally as the work goes on."""
        response = web.StreamResponse()
        async with self.lines(request, response) as send:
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


def cut(request: web.Request) -> None:
    """Drop the connection, so that no one takes part of an answer for the whole."""
    if request.transport:
        request.transport.abort()
