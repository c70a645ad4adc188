"""The base class of a server's data channels: one direction of a data connection (section 4).

Each channel has its own task, so that none blocks another. Input and output are named from the
user's side: an input channel is one on which the server sends.
"""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, ClassVar

from protocols.lispm.errors import Refusal
from protocols.lispm.openings import Opening

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]


class BaseChannel:
    """A data channel's open file, background task and outstanding error."""

    bad_continue_code: ClassVar[str]
    """The protocol's error code for a CONTINUE that has no restartable error to clear."""

    def __init__(self, spawn: Spawn) -> None:
        self.opening: Opening | None = None
        self.error: Exception | None = None
        """The asynchronous error that is outstanding (section 10.3)."""
        self._restartable = False
        self._spawn = spawn
        self._changed = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    def resume(self) -> None:
        """Handle CONTINUE: clear a restartable error, or raise `Refusal` if there is none."""
        if not self.error:
            raise Refusal(
                self.bad_continue_code, "No asynchronous error is outstanding on the channel"
            )
        if not self._restartable:
            raise Refusal(self.bad_continue_code, f"The error is not restartable: {self.error}")
        self.error = None
        self.wake_waiters()

    def wake_waiters(self) -> None:
        """Wake every task in `_wait_until`, so that each tests its condition again."""
        self._changed.set()
        self._changed.clear()

    def close(self) -> None:
        if self._task:
            self._task.cancel()
            self._task = None

    async def _wait_until(self, condition: Callable[[], object]) -> None:
        while not condition():
            await self._changed.wait()
