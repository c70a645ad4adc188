"""Running blocking work in a thread, with one hop back to the loop (`run_in_executor` has two)."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor
from typing import TypeVar

T = TypeVar("T")


class Stopped(Exception):
    """Unwinds cancelled work. It is not a `DeviceError`, which would be mistaken for damage."""


class Progress:
    """How far a long piece of work has got. Its thread writes `state`, and any other may read."""

    state = "Starting", 0, 0
    """The present stage, the bytes of it that are done, and all its bytes."""
    _wanted = True

    def begin(self, stage: str, total: int = 0) -> None:
        self.state = stage, 0, total

    def advance(self, size: int) -> None:
        self.check_cancelled()
        self.state = self.state[0], self.state[1] + size, self.state[2]

    def check_cancelled(self) -> None:
        if not self._wanted:
            raise Stopped

    async def wait_for(self, running: asyncio.Future[T]) -> T:
        """Await the work's thread. If the caller is cancelled, stop the work and let it unwind."""
        try:
            return await asyncio.shield(running)
        except asyncio.CancelledError:
            self._wanted = False
            await asyncio.gather(running, return_exceptions=True)
            raise


def in_thread(
    loop: asyncio.AbstractEventLoop,
    threads: Executor,
    work: Callable[[], T],
    then: Callable[[], None] = lambda: None,
) -> asyncio.Future[T]:
    """Run `work` in a thread and `then` on the loop, even if the returned future is cancelled."""
    done = loop.create_future()

    def finish(result: object, error: BaseException | None) -> None:
        then()
        if not done.done():
            done.set_exception(error) if error else done.set_result(result)

    def run() -> None:
        try:
            loop.call_soon_threadsafe(finish, work(), None)
        except BaseException as error:
            loop.call_soon_threadsafe(finish, None, error)

    threads.submit(run)
    return done


async def run_to_end(work: Awaitable[T]) -> T:
    """Await `work`. If the caller is cancelled, let it finish before passing that on."""
    running = asyncio.ensure_future(work)
    try:
        return await asyncio.shield(running)
    finally:
        await asyncio.gather(running, return_exceptions=True)
