"""Gathering the small requests of many tasks into few large ones."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Generic, TypeVar

from backends.errors import StoreError
from backends.model import MOST_IN_BATCH

Request = TypeVar("Request")
Result = TypeVar("Result")


class Batcher(Generic[Request, Result]):
    """If a batch is refused, each request is made alone, and so gets its own result or error.

    To cancel one request is to cancel its batch.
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
        """Join those that are made before the event loop next comes round."""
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
        with suppress(StoreError):
            return await self._many(requests)
        return None
