"""The server's side of a control connection: commands, their order, and resynchronization."""

import asyncio
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from backends import Writer
from protocols.lispm.errors import Failure, Refusal
from protocols.nfile.codec.byte_stream_with_mark import MARK, MARK_RECORD, frame
from protocols.nfile.codec.tokens import Keyword, Malformed, Token, encode, encode_list, show
from protocols.nfile.server.commands import AWAITS_EOF, COMMANDS, HAS_PASSWORD
from protocols.nfile.server.dialogue import Dialogue
from protocols.nfile.server.output_channel import OutputChannel
from protocols.nfile.token_stream import RESYNC_DUMMY, Event

_LONGEST_TID = 15
_LONGEST_ECHO = 255
_MOST_WAITING = 256


class _State(Enum):
    SAFE = auto()
    SEEKING_MARK = auto()
    AFTER_MARK = auto()


@dataclass(eq=False)
class _Request:
    name: str
    tid: bytes
    values: list[Any]
    options: dict[str, Any]


class ControlConnection:
    """Commands are carried out in order, except that one which waits for an output channel steps
    aside into a task. Later commands about the same handle then queue behind it.
    """

    def __init__(self, dialogue: Dialogue) -> None:
        self._dialogue = dialogue
        self._responder = dialogue.responder
        self._state = _State.SAFE
        self._waiting: dict[_Request, tuple[set[bytes], asyncio.Task[None]]] = {}

    async def run(self) -> None:
        client, wire = self._dialogue.client, self._responder.control
        while True:
            if wire.events:
                await asyncio.sleep(0)  # Commands sent ahead must not keep others waiting.
            while not wire.events:
                if not wire.in_transmission and not await client.next_request():
                    return
                await wire.fill()
            event = wire.events.popleft()
            if event is MARK or self._state is not _State.SAFE:
                self._resynchronize(event)
            elif request := self._read(event):
                await self._schedule(request)
            await client.stream.drain()

    def _resynchronize(self, event: Event) -> None:
        """Section 9.1."""
        client, state = self._dialogue.client, self._state
        if event is MARK:
            self._state = _State.SEEKING_MARK if state is _State.SAFE else _State.AFTER_MARK
            if client.traced:
                client.trace("request", "mark", MARK_RECORD)
        elif state is _State.SEEKING_MARK or event == RESYNC_DUMMY:
            self._state = _State.SEEKING_MARK
        elif isinstance(event, bytes):
            self._state = _State.SAFE
            self._responder.control.send_marked(event)
            if client.traced:
                client.trace("reply", f"mark {show(event)}", MARK_RECORD + frame(encode(event)))
        else:
            self._state = _State.SEEKING_MARK
            self._refuse(b"", Refusal("BUG", "A data token must follow the second mark"))

    def _read(self, event: Event) -> _Request | None:
        """The command in a transmission. If there is none to carry out, say why."""
        tokens = event.head if isinstance(event, Malformed) else event
        tokens = tokens if isinstance(tokens, list) else []
        if self._dialogue.client.traced:
            self._trace(tokens)
        name = tokens[0] if tokens and isinstance(tokens[0], Keyword) else ""
        tid = tokens[1] if len(tokens) > 1 and isinstance(tokens[1], bytes) else None
        try:
            if isinstance(event, Malformed):
                raise Refusal("NER" if event.too_big else "BUG", event.reason.capitalize())
            if not name or tid is None:
                raise Refusal("BUG", "A command is a list of a keyword, a tid and its arguments")
            if len(tid) > _LONGEST_TID:
                raise Refusal("BUG", f"A tid may be {_LONGEST_TID} characters long")
            if name not in COMMANDS:
                raise Refusal("UKC", f"There is no command {name[:80]}")
            if name != "LOGIN" and self._dialogue.user is None:
                raise Refusal("NLI", "Log in first")
            return _Request(name, tid, *COMMANDS[name].signature.read(tokens[2:]))
        except Refusal as error:
            self._refuse((tid or b"")[:_LONGEST_ECHO], error, name if name in COMMANDS else "")
            return None

    async def _schedule(self, request: _Request) -> None:
        dialogue = self._dialogue
        handles = [value for value in request.values[:2] if isinstance(value, bytes)]
        opening = dialogue.find_opening(handles[0]) if handles else None
        writing = opening is not None and isinstance(opening.file, Writer)
        aborting = request.name == "CLOSE" and request.values[1]
        waits = writing and request.name in AWAITS_EOF and not aborting
        if request.name == "CONTINUE" or not (waits or self._waiting):
            await self._carry_out(request)
            return
        channels = dialogue.bound(opening, OutputChannel) if opening else []
        about = {*handles, *(channel.handle for channel in channels)}
        ahead = {other: task for other, (them, task) in self._waiting.items() if them & about}
        if opening and aborting and all(other.name != "OPEN" for other in ahead):
            opening.doomed = True
            for channel in channels:
                channel.notify()
        if not (waits or ahead):
            await self._carry_out(request)
        elif len(self._waiting) >= _MOST_WAITING and not aborting:
            self._refuse(request.tid, Refusal("NER", "Too many commands are waiting"), request.name)
        elif len(self._waiting) >= 2 * _MOST_WAITING:
            raise ConnectionAbortedError("too many commands are waiting")
        else:
            task = dialogue.spawn(self._carry_out_after(list(ahead.values()), request))
            self._waiting[request] = about, task

    async def _carry_out_after(self, ahead: list[asyncio.Task[None]], request: _Request) -> None:
        try:
            if ahead:
                await asyncio.wait(ahead)
            await self._carry_out(request)
        finally:
            del self._waiting[request]

    async def _carry_out(self, request: _Request) -> None:
        handler = COMMANDS[request.name].handler
        try:
            answer = await handler(self._dialogue, *request.values, **request.options)
        except Failure as error:
            self._refuse(request.tid, error, request.name)
            return
        if isinstance(answer, list):
            self._responder.send(request.name, request.tid, *answer)
        else:
            answer.add_done_callback(lambda done: self._answer_late(request, done))

    def _answer_late(self, request: _Request, answer: asyncio.Future[list[object]]) -> None:
        if isinstance(error := answer.exception(), Exception):
            self._refuse(request.tid, error, request.name)
        else:
            self._responder.send(request.name, request.tid, *answer.result())

    def _refuse(self, tid: bytes, error: Exception, command: str = "") -> None:
        self._responder.send(Keyword("ERROR"), tid, *self._responder.describe(error, command))

    def _trace(self, tokens: list[Token]) -> None:
        name = tokens[0] if tokens and isinstance(tokens[0], Keyword) else ""
        if name in HAS_PASSWORD or name not in COMMANDS:  # It may be a misspelt LOGIN.
            options = COMMANDS[name].signature.options if name in COMMANDS else {}
            shown = 3 if name in HAS_PASSWORD and len(tokens) > 3 else 2
            tokens = tokens[:shown] + [
                token if {str(token), str(before)} & options.keys() or token == [] else b"***"
                for before, token in zip(tokens[shown - 1 :], tokens[shown:], strict=False)
            ]
        self._dialogue.client.trace(
            "request", f"({show(tokens)[1:-1]})", frame(encode_list(tokens))
        )
