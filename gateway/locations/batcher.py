"""Combines the small requests of many concurrent tasks into a few batches."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Generic, TypeVar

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
    ) -> None:
        self._many, self._one = many, one
        self._requests: list[Request] = []
        self._task: asyncio.Task[Sequence[Result] | None] | None = None

    async def do(self, request: Request) -> Result:
        """Return the request's result. Requests in one turn of the event loop share a batch."""
        if not self._task or len(self._requests) == MOST_IN_BATCH:
            self._requests = []
            self._task = asyncio.create_task(self._send(self._requests))
        index = len(self._requests)
        self._requests.append(request)
        results = await self._task
        return await self._one(request) if results is None else results[index]

    async def _send(self, requests: list[Request]) -> Sequence[Result] | None:
        if requests is self._requests:
            self._task = None
        with suppress(StoreError, OSError):
            return await self._many(requests)
        return None
