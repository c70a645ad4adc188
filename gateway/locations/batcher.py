"""Combines the small requests of many concurrent tasks into a few batches."""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Generic, TypeVar

from backends.errors import StoreError
from backends.model import MOST_IN_BATCH

Request = TypeVar("Request")
Result = TypeVar("Result")

_CALLING = threading.Lock()
_SLOW_BATCH = 0.1
"""The seconds after which a batch of calls is taken to be waiting for a disk or a network."""


class Batcher(Generic[Request, Result]):
    """Sends requests in batches, and gives each request its own result or error.

    `send` returns a result or an error for each request. If the store refuses a whole batch, each
    request is sent again as a batch of one. Cancelling one request cancels its whole batch.
    """

    def __init__(
        self,
        send: Callable[[Sequence[Request]], Awaitable[Sequence[Result | Exception]]],
        most: int = MOST_IN_BATCH,
    ) -> None:
        self._send, self._most = send, most
        self._requests: list[Request] = []
        self._task: asyncio.Task[Sequence[Result | Exception] | None] | None = None

    async def do(self, request: Request) -> Result:
        """Return the request's result. Requests in one turn of the event loop share a batch."""
        if not self._task or len(self._requests) == self._most:
            self._requests = []
            self._task = asyncio.create_task(self._send_batch(self._requests))
        index = len(self._requests)
        self._requests.append(request)
        results = await self._task
        result = (await self._send([request]))[0] if results is None else results[index]
        if isinstance(result, Exception):
            raise result
        return result

    async def _send_batch(self, requests: list[Request]) -> Sequence[Result | Exception] | None:
        if requests is self._requests:
            self._task = None
        try:
            return await self._send(requests)
        except StoreError as error:
            return [error] if len(requests) == 1 else None


async def call_in_thread(calls: Sequence[Callable[[], Any]]) -> list[Any]:
    """Make blocking calls in one trip to a thread. Return each one's result or error."""
    return await asyncio.to_thread(call_each, calls)


def call_each(calls: Sequence[Callable[[], Result]]) -> list[Result | Exception]:
    """Make short blocking calls, after any other thread's. Return each one's result or error.

    Two threads would pass the interpreter's lock back and forth at every system call, which takes
    longer than the calls do. They run side by side only if the first is slow.
    """
    alone = _CALLING.acquire(timeout=_SLOW_BATCH)
    try:
        return list(map(result_or_error, calls))
    finally:
        if alone:
            _CALLING.release()


def result_or_error(call: Callable[[], Result]) -> Result | Exception:
    try:
        return call()
    except Exception as error:
        return error
