"""The task that serves a client's line: its requests in order, and queued jobs between them."""

import asyncio
import socket
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Final, Literal

from protocols.edinburgh.codec.commands import BLOCK
from protocols.edinburgh.errors import Code, Refusal
from protocols.site import Client

QUIET = 0.25
"""Seconds of silence after which a client is assumed to have finished sending."""

_FORCE_TIMEOUT = 1.0
_DELAYED_ACK = 0.03
_QUICK_ACKS_AFTER_PAUSE = 500
_QUICKACK: int | None = getattr(socket, "TCP_QUICKACK", None)

Job = Callable[[], Awaitable[object]]

# The command bits of STATUS, in the 1977 paper.
IDLE: Final = "I"
COMMAND: Final = "C"
READING: Final = "R"
WRITING: Final = "W"


@dataclass(eq=False)
class _QueuedJob:
    job: Job
    started: asyncio.Event = field(default_factory=asyncio.Event)
    done: asyncio.Event = field(default_factory=asyncio.Event)
    dropped: bool = False


class Line:
    """A client's stream and the one task that uses it, so that transfers never interleave.

    The operator, or another client that uses the line as inlet or outlet, submits a job to that
    task.
    """

    def __init__(self, client: Client, may_idle: bool) -> None:
        self.client = client
        self.stream = client.stream
        self.ended = False
        self.activity: str = IDLE
        self.block_size = 0
        """The size of the block that is being read, or else zero."""
        self.bit9: Callable[[], Awaitable[None]] | None = None
        """During a WRITEFILE, a function that ends it as a byte with the ninth bit set would."""
        self.after_data = False
        """Whether a file's last data has just arrived, so that a typist's Return may follow."""
        self.may_idle = may_idle
        self.last_used = client.since
        """When the last request began."""
        self._socket = client.stream.transport.get_extra_info("socket")
        self._last_block = 0.0
        self._quick_acks_left = 0
        self._jobs: deque[_QueuedJob] = deque()
        self._task: asyncio.Task[None] | None = None
        self._waiting = False
        self._in_sync = asyncio.Event()
        self._in_sync.set()

    @property
    def between_requests(self) -> bool:
        return self._waiting and self._in_sync.is_set()

    @property
    def bytes_left(self) -> int:
        """The bytes still to arrive of a block being read, or else the bytes waiting to be sent."""
        if self.activity == READING:
            return max(self.block_size - self.stream.buffered, 0)
        return self.stream.transport.get_write_buffer_size()

    async def run(self, serve_request: Job) -> None:
        """Serve until the client has finished."""
        try:
            while not self._task or self._task.cancelled():
                self._task = asyncio.create_task(self._serve(serve_request))
                await asyncio.wait([self._task])
            self._task.result()
        finally:
            self.ended = True
            while self._jobs:
                queued = self._jobs.popleft()
                queued.dropped = True
                queued.started.set()
            if self._task and self._task.cancel():
                await asyncio.wait([self._task])

    async def submit(self, job: Job, *, wait: bool = True, force: bool = False) -> None:
        """Run `job` in the line's task. The job must handle its own errors, except the stream's.

        Return when the job has started or, with `wait`, when it has finished. With `force`,
        interrupt any transfer in progress. Raise `Refusal` if the line has ended or stays busy.
        """
        if asyncio.current_task() is self._task:
            await job()
            return
        if self.ended:
            raise Refusal(Code.UNKNOWN_DEVICE)
        self._jobs.append(queued := _QueuedJob(job))
        try:
            if self._waiting or (force and self.activity in (READING, WRITING)):
                self._interrupt()
            patience = _FORCE_TIMEOUT if force else self.client.site.limits.request_timeout
            while not await _set_within(queued.started, patience):
                if not force:
                    raise Refusal(Code.TRY_AGAIN_LATER)
                self._interrupt()
        finally:
            if not queued.started.is_set():
                self._jobs.remove(queued)
        if queued.dropped:
            raise Refusal(Code.UNKNOWN_DEVICE)
        if wait:
            await queued.done.wait()
        if force:
            await _set_within(self._in_sync, _FORCE_TIMEOUT)

    def begin_transfer(self, activity: Literal["R", "W"]) -> None:
        """Start a long transfer, in which a client may stall for longer than in a request."""
        self.activity, self.block_size = activity, 0
        self.stream.patience = self.client.site.limits.transfer_timeout

    async def read_block(self, size: int) -> bytes:
        """Read and return the `size` bytes of data that belong to a write request."""
        self.activity, self.block_size = READING, size
        self.stream.patience = self.client.site.limits.request_timeout
        data = await self.stream.read_exactly(size)
        self.activity, self.after_data = COMMAND, 0 < size < BLOCK
        return data

    def quick_ack(self) -> None:
        """Send a TCP ACK at once, when more data is due and no response will carry the ACK.

        Otherwise a client under Nagle's algorithm waits out a delayed ACK, 40 ms, for each block.
        The extra ACK slows other clients, so it is sent only for a while after such a pause.
        """
        before, self._last_block = self._last_block, time.monotonic()
        if self._last_block - before > _DELAYED_ACK:
            self._quick_acks_left = _QUICK_ACKS_AFTER_PAUSE
        if self._quick_acks_left and _QUICKACK and self._socket:
            self._quick_acks_left -= 1
            try:
                self._socket.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)
            except OSError:
                self._socket = None  # It is not TCP.

    async def discard_input(self, quiet: float) -> None:
        with suppress(TimeoutError):
            while await self.stream.wait_readable(quiet):
                await self.stream.read_some()

    def _interrupt(self) -> None:
        assert self._task
        if self.activity in (COMMAND, READING):
            self._in_sync.clear()
        self._waiting, self.activity = False, IDLE
        self._task.cancel()

    async def _serve(self, serve_request: Job) -> None:
        while not self.ended:
            try:
                if self._jobs:
                    await self._run_job(self._jobs.popleft())
                    continue
                self._waiting, self.activity = True, IDLE
                if not self._in_sync.is_set():
                    # The rest of a broken transfer must not be obeyed as commands.
                    await self.discard_input(QUIET)
                    self._in_sync.set()
                if self.may_idle:
                    await self.stream.wait_readable(None)
                if not await self.client.next_request():
                    return
                self._waiting, self.activity = False, COMMAND
                await serve_request()
                await self.stream.drain()
            except TimeoutError:
                if not self.client.permanent:
                    raise
                while self.stream.buffered:  # The operation is abandoned, and the users stay.
                    await self.stream.read_some()

    async def _run_job(self, queued: _QueuedJob) -> None:
        self._waiting, self.activity = False, COMMAND
        queued.started.set()
        try:
            await queued.job()
        finally:
            self.activity = IDLE
            queued.done.set()


async def _set_within(event: asyncio.Event, seconds: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()
