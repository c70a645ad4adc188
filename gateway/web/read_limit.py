"""Limiting how much is read from each HTTP connection, to bound the console's memory.

aiohttp parses whatever arrives, and queues pipelined requests, each with up to 2 MiB of headers.
"""

import asyncio
from typing import cast

from aiohttp import web
from aiohttp.typedefs import Handler

from backends.turns import take_turn
from protocols.stream import LimitedReadProtocol

ALLOWANCE = 32 * 1024
"""The bytes that one connection may send, not counting the bodies of authenticated requests."""
_PIECE = 64 * 1024
_TYPICAL_REQUEST = 2048


class ReadLimiter(LimitedReadProtocol):
    """Wraps aiohttp's protocol, and stops reading once the allowance is spent.

    A connection that has spent half is not kept alive. Data that counts against the allowance is
    parsed only after `take_turn`, since it may be hundreds of requests.
    """

    def __init__(self, protocol: asyncio.Protocol) -> None:
        super().__init__(protocol, ALLOWANCE)
        self.backlogged = False
        self._left = ALLOWANCE
        self.trusted = False
        self._closing = False
        self._held = b""
        self._turn: asyncio.Task[None] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._protocol.connection_made(transport)

    def buffer_updated(self, nbytes: int) -> None:
        if self._closing:
            return  # Discard it. Closing with unread data would reset, and lose the response.
        self._left -= nbytes
        super().buffer_updated(nbytes)
        if not self.trusted:
            self.read_size = max(self._left, 1)
            if self._left <= 0:
                self._transport.pause_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._held = b""
        super().connection_lost(exc)

    def _pass_on(self, data: bytes) -> None:
        self._held += data
        if self.trusted:
            self._release()
        elif not self._turn:
            self._turn = asyncio.create_task(self._release_in_turn())

    async def _release_in_turn(self) -> None:
        self.backlogged = len(self._held) > _TYPICAL_REQUEST
        await take_turn(behind=self.backlogged)
        self._turn = None
        try:
            self._release()
        except Exception:
            self._transport.abort()  # As the transport would have done.
            raise

    def _release(self) -> None:
        data, self._held = self._held, b""
        if data:
            self._protocol.data_received(data)

    def trust(self) -> None:
        """Read without limit until the response begins. Only for an authenticated request."""
        if not self.trusted:
            self.trusted, self.read_size = True, _PIECE
            self._transport.resume_reading()

    def response_started(self, response: web.StreamResponse, *, early: bool) -> None:
        """Restore the limit. If `early`, before the body has ended, drain the rest and close."""
        early = early and self.trusted
        self.trusted, self.read_size = False, max(self._left, 1)
        if early or self._left < ALLOWANCE // 2:
            self._closing, self.read_size = True, ALLOWANCE
            self._transport.resume_reading()
            response.force_close()
            response.headers["Connection"] = "close"


def limiter_of(request: web.Request) -> ReadLimiter | None:
    """Return the request's `ReadLimiter`, or None if the connection has closed."""
    protocol = request.transport and request.transport.get_protocol()
    return protocol if isinstance(protocol, ReadLimiter) else None


async def on_response_start(request: web.Request, response: web.StreamResponse) -> None:
    if limiter := limiter_of(request):
        limiter.response_started(response, early=not request.content.is_eof())


@web.middleware
async def wait_for_turn(request: web.Request, handler: Handler) -> web.StreamResponse:
    limiter = limiter_of(request)
    await take_turn(behind=not limiter or limiter.backlogged)
    return await handler(request)
