"""Runs a copy's steps concurrently, and lowers the concurrency on "too many open files"."""

import asyncio
import sys
from collections.abc import Awaitable, Callable
from typing import TypeVar

from gateway.locations.base import Location
from gateway.locations.errors import FAILURES

T = TypeVar("T")


class TaskPool:
    """Steps that open files. Each either is done whole or leaves nothing, and closes them again.

    One that is refused for want of room is tried again among fewer, and fails only if it was alone.
    """

    def __init__(self, *locations: Location) -> None:
        self._locations = locations
        self._most = sys.maxsize
        self._under_way = self._begun = 0
        self._freed = asyncio.Event()

    async def run(self, step: Callable[[], Awaitable[T]]) -> T:
        while True:
            while self._under_way >= self._most:
                self._freed.clear()
                await self._freed.wait()
            self._under_way += 1
            self._begun += 1
            first, number = self._under_way == 1, self._begun
            try:
                return await step()
            except FAILURES as error:
                alone = first and number == self._begun
                if alone or not any(each.is_crowding(error) for each in self._locations):
                    raise
                self._most = max(min(self._most, self._under_way - 1), 1)
            finally:
                self._under_way -= 1
                self._freed.set()
