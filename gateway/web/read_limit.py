"""Bounding what a connection may make the console hold.

aiohttp parses whatever arrives, and queues requests sent ahead, each with up to 2 MiB of headers.
"""

import asyncio
from typing import cast

from aiohttp import web
from aiohttp.typedefs import Handler

from backends.turns import take_turn
from protocols.stream import Rationed

ALLOWANCE = 32 * 1024
"""What is read from a connection, beyond the bodies of requests that are logged on."""
_PIECE = 64 * 1024
_A_REQUEST = 2048


class Intake(Rationed):
    """Reads until the allowance is spent. A connection that has spent half is not kept alive.

    What comes out of the allowance is parsed in turn, since it may be hundreds of requests.
    """

    def __init__(self, protocol: asyncio.Protocol) -> None:
        super().__init__(protocol, ALLOWANCE)
        self.backlogged = False
        self._left = ALLOWANCE
        self._trusted = False
        self._closing = False
        self._held = b""
        self._turn: asyncio.Task[None] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._protocol.connection_made(transport)

    def buffer_updated(self, nbytes: int) -> None:
        if self._closing:
            return  # It is read, so that closing does not reset the connection and lose the answer.
        self._left -= nbytes
        super().buffer_updated(nbytes)
        if not self._trusted:
            self.ration = max(self._left, 1)
            if self._left <= 0:
                self._transport.pause_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._held = b""
        super().connection_lost(exc)

    def _pass_on(self, data: bytes) -> None:
        self._held += data
        if self._trusted:
            self._release()
        elif not self._turn:
            self._turn = asyncio.create_task(self._release_in_turn())

    async def _release_in_turn(self) -> None:
        self.backlogged = len(self._held) > _A_REQUEST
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
        """Read without limit until the answer begins."""
        if not self._trusted:
            self._trusted, self.ration = True, _PIECE
            self._transport.resume_reading()

    def answering(self, response: web.StreamResponse, *, early: bool) -> None:
        """An `early` answer comes before the body's end, which a browser insists on sending."""
        early = early and self._trusted
        self._trusted, self.ration = False, max(self._left, 1)
        if early or self._left < ALLOWANCE // 2:
            self._closing, self.ration = True, ALLOWANCE
            self._transport.resume_reading()
            response.force_close()
            response.headers["Connection"] = "close"


def intake_of(request: web.Request) -> Intake | None:
    """None if the connection has gone."""
    protocol = request.transport and request.transport.get_protocol()
    return protocol if isinstance(protocol, Intake) else None


async def note_answer(request: web.Request, response: web.StreamResponse) -> None:
    if intake := intake_of(request):
        intake.answering(response, early=not request.content.is_eof())


@web.middleware
async def in_turn(request: web.Request, handler: Handler) -> web.StreamResponse:
    intake = intake_of(request)
    await take_turn(behind=not intake or intake.backlogged)
    return await handler(request)
