"""One direction of a data connection (section 4). Each has a task, so that none blocks another.

Input and output are named from the user's side: an input channel is one on which we send.
"""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, ClassVar

from protocols.lispm.errors import Refusal
from protocols.lispm.openings import Opening

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]


class BaseChannel:
    cannot_continue: ClassVar[str]
    """The protocol's code for a CONTINUE that is out of place."""

    def __init__(self, spawn: Spawn) -> None:
        self.opening: Opening | None = None
        self.error: Exception | None = None
        """The asynchronous error that is outstanding (section 10.3)."""
        self._restartable = False
        self._spawn = spawn
        self._changed = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    def resume(self) -> None:
        if not self.error:
            raise Refusal(
                self.cannot_continue, "No asynchronous error is outstanding on the channel"
            )
        if not self._restartable:
            raise Refusal(self.cannot_continue, f"The error is not restartable: {self.error}")
        self.error = None
        self.notify()

    def notify(self) -> None:
        """Have everything that waits on this channel look again."""
        self._changed.set()
        self._changed.clear()

    def close(self) -> None:
        if self._task:
            self._task.cancel()
            self._task = None

    async def _until(self, condition: Callable[[], object]) -> None:
        while not condition():
            await self._changed.wait()
