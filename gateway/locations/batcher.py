"""Combines the small requests of many concurrent tasks into a few batches."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any, Generic, TypeVar

from backends.errors import StoreError
from backends.model import MOST_IN_BATCH

Request = TypeVar("Request")
Result = TypeVar("Result")


class Batcher(Generic[Request, Result]):
    """Sends requests through `many`, and retries each through `one` if their batch is refused.

    Each request thus gets its own result or error. Cancelling one request cancels its whole batch.
    """

    def __init__(
        self,
        many: Callable[[Sequence[Request]], Awaitable[Sequence[Result]]],
        one: Callable[[Request], Awaitable[Result]],
        most: int = MOST_IN_BATCH,
    ) -> None:
        self._many, self._one, self._most = many, one, most
        self._requests: list[Request] = []
        self._task: asyncio.Task[Sequence[Result] | None] | None = None

    async def do(self, request: Request) -> Result:
        """Return the request's result. Requests in one turn of the event loop share a batch."""
        if not self._task or len(self._requests) == self._most:
            self._requests = []
            self._task = asyncio.create_task(self._send(self._requests))
        index = len(self._requests)
        self._requests.append(request)
        results = await self._task
        return await self._one(request) if results is None else results[index]

    async def _send(self, requests: list[Request]) -> Sequence[Result] | None:
        if requests is self._requests:
            self._task = None
        with suppress(StoreError):
            return await self._many(requests)
        return None


class ThreadBatcher:
    """Makes small blocking calls in threads, up to `most` to a trip, which costs more than one."""

    def __init__(self, most: int) -> None:
        self._batcher = Batcher[Callable[[], Any], Any](
            lambda calls: asyncio.to_thread(list, map(_result_or_error, calls)),
            asyncio.to_thread,
            most,
        )

    async def do(self, call: Callable[[], Result]) -> Result:
        result: Result | Exception = await self._batcher.do(call)
        if isinstance(result, Exception):
            raise result
        return result


def _result_or_error(call: Callable[[], Result]) -> Result | Exception:
    try:
        return call()
    except Exception as error:
        return error
