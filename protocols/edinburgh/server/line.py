"""One client's line: its requests in turn, and between them the errands that others bring."""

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
"""After so many seconds of silence, a client is taken to have sent all that it meant to."""

_GRACE = 1.0
_DELAYED_ACK = 0.03
_HURRIES = 500
_QUICKACK: int | None = getattr(socket, "TCP_QUICKACK", None)

Job = Callable[[], Awaitable[object]]

# The command bits of STATUS, in the 1977 paper.
IDLE: Final = "I"
COMMAND: Final = "C"
READING: Final = "R"
WRITING: Final = "W"


@dataclass(eq=False)
class _Errand:
    job: Job
    begun: asyncio.Event = field(default_factory=asyncio.Event)
    over: asyncio.Event = field(default_factory=asyncio.Event)
    dropped: bool = False


class Line:
    """Only the line's own task touches its stream, so nothing is ever interleaved on it.

    Another client that uses it as inlet or outlet, or the operator, hands that task an errand.
    """

    def __init__(self, client: Client, may_idle: bool) -> None:
        self.client = client
        self.stream = client.stream
        self.ended = False
        self.activity: str = IDLE
        self.block_size = 0
        """That of the block which is being read, or else zero."""
        self.bit9: Callable[[], Awaitable[None]] | None = None
        """During a WRITEFILE, ends it as a byte with the ninth bit set would."""
        self.after_data = False
        """Whether a file's last data has just come, after which a person must press Return."""
        self.may_idle = may_idle
        self._socket = client.stream.transport.get_extra_info("socket")
        self._last_block = 0.0
        self._hurries = 0
        self._errands: deque[_Errand] = deque()
        self._task: asyncio.Task[None] | None = None
        self._waiting = False
        self._in_step = asyncio.Event()
        self._in_step.set()

    @property
    def between_requests(self) -> bool:
        return self._waiting and self._in_step.is_set()

    @property
    def bytes_left(self) -> int:
        """Those still to come of a block that is being read, or else those waiting to go."""
        if self.activity == READING:
            return max(self.block_size - self.stream.buffered, 0)
        return self.stream.transport.get_write_buffer_size()

    async def run(self, serve_request: Job) -> None:
        """Serve until the client has finished."""
        try:
            while not self._task or self._task.cancelled():
                self._task = asyncio.create_task(self._work(serve_request))
                await asyncio.wait([self._task])
            self._task.result()
        finally:
            self.ended = True
            while self._errands:
                errand = self._errands.popleft()
                errand.dropped = True
                errand.begun.set()
            if self._task and self._task.cancel():
                await asyncio.wait([self._task])

    async def errand(self, job: Job, *, wait: bool = True, force: bool = False) -> None:
        """Have the line do a job, which must deal with its own errors but for the stream's.

        This returns when the job has begun, or with `wait` when it is over. With `force`, it
        breaks off any transfer that is in the way.
        """
        if asyncio.current_task() is self._task:
            await job()
            return
        if self.ended:
            raise Refusal(Code.UNKNOWN_DEVICE)
        self._errands.append(errand := _Errand(job))
        try:
            if self._waiting or (force and self.activity in (READING, WRITING)):
                self._interrupt()
            patience = _GRACE if force else self.client.site.limits.request_timeout
            while not await _set_within(errand.begun, patience):
                if not force:
                    raise Refusal(Code.TRY_AGAIN_LATER)
                self._interrupt()
        finally:
            if not errand.begun.is_set():
                self._errands.remove(errand)
        if errand.dropped:
            raise Refusal(Code.UNKNOWN_DEVICE)
        if wait:
            await errand.over.wait()
        if force:
            await _set_within(self._in_step, _GRACE)

    def begin(self, activity: Literal["R", "W"]) -> None:
        """Start a long transfer, in which a client may stall for longer than in a request."""
        self.activity, self.block_size = activity, 0
        self.stream.patience = self.client.site.limits.transfer_timeout

    async def read_block(self, size: int) -> bytes:
        """The data that belongs to a write request."""
        self.activity, self.block_size = READING, size
        self.stream.patience = self.client.site.limits.request_timeout
        data = await self.stream.read_exactly(size)
        self.activity, self.after_data = COMMAND, 0 < size < BLOCK
        return data

    def hurry(self) -> None:
        """Acknowledge what has come, when more is due and there is no response to carry the ACK.

        Otherwise a client under Nagle's algorithm waits out a delayed ACK, 40 ms, for each block.
        The extra ACK slows other clients, so it is sent only for a while after such a pause.
        """
        before, self._last_block = self._last_block, time.monotonic()
        if self._last_block - before > _DELAYED_ACK:
            self._hurries = _HURRIES
        if self._hurries and _QUICKACK and self._socket:
            self._hurries -= 1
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
            self._in_step.clear()
        self._waiting, self.activity = False, IDLE
        self._task.cancel()

    async def _work(self, serve_request: Job) -> None:
        while not self.ended:
            try:
                if self._errands:
                    await self._run_errand(self._errands.popleft())
                    continue
                self._waiting, self.activity = True, IDLE
                if not self._in_step.is_set():
                    # The rest of a broken transfer must not be obeyed as commands.
                    await self.discard_input(QUIET)
                    self._in_step.set()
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

    async def _run_errand(self, errand: _Errand) -> None:
        self._waiting, self.activity = False, COMMAND
        errand.begun.set()
        try:
            await errand.job()
        finally:
            self.activity = IDLE
            errand.over.set()


async def _set_within(event: asyncio.Event, seconds: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()
