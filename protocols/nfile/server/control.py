"""The server's side of a control connection: commands, their order, and resynchronization."""

import asyncio
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial
from typing import Any

from backends import Writer
from backends.turns import take_turn
from protocols.lispm.errors import Failure, Refusal
from protocols.nfile.codec.byte_stream_with_mark import MARK, MARK_RECORD, frame
from protocols.nfile.codec.tokens import Keyword, Malformed, Token, encode, encode_list, show
from protocols.nfile.server.allowance import SMALL_COMMAND, Allowance, Pool
from protocols.nfile.server.commands import COMMANDS, HAS_PASSWORD, SENDS_A_LIST
from protocols.nfile.server.dialogue import Dialogue
from protocols.nfile.server.eof_count import EOF_USERS, counted, lose_count
from protocols.nfile.server.input_channel import InputChannel
from protocols.nfile.server.output_channel import OutputChannel
from protocols.nfile.token_stream import RESYNC_DUMMY, Event

_LONGEST_TID = 15
_LONGEST_ECHO = 255
_MOST_WAITING = 256
_AHEAD_OF_LOGIN = 16 * 1024


class _State(Enum):
    SAFE = auto()
    SEEKING_MARK = auto()
    AFTER_MARK = auto()


@dataclass(eq=False)
class _Request:
    name: str
    tid: bytes
    handles: list[bytes | None]
    """Its first two arguments, where they may be handles."""
    cost: int
    values: list[Any] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)
    fault: Refusal | None = None
    """Why it cannot be carried out. It still takes its turn, since an EOF may belong to it."""


class ControlConnection:
    """Commands are carried out in order, except that one which waits for an output channel steps
    aside into a task. Later commands about the same handle then queue behind it.
    """

    def __init__(self, dialogue: Dialogue, pool: Pool) -> None:
        self._allowance = Allowance(pool)
        self._dialogue = dialogue
        self._responder = dialogue.responder
        self._wire = dialogue.responder.control
        self._state = _State.SAFE
        self._waiting: dict[_Request, tuple[set[bytes], asyncio.Task[None]]] = {}

    async def run(self) -> None:
        try:
            while await self._await_transmission():
                await self._obey(self._wire.events.popleft())
                self._require_modesty()
                await self._wire.stream.drain()
                if self._wire.pending:
                    await take_turn(behind=self._wire.stream.backlogged)
        finally:
            self._wire.flush()
            self._allowance.note_reading(0)

    async def _await_transmission(self) -> bool:
        """False if the user has finished. One who aborts may stop between any two records."""
        dialogue, wire = self._dialogue, self._wire
        while not wire.events:
            if not (wire.pending or wire.in_record or await dialogue.client.next_request()):
                return False
            await wire.fill(partial(self._allowance.for_reading, logged_in=bool(dialogue.user)))
            self._allowance.note_reading(wire.tokens.holding)
            if not wire.events:
                self._require_modesty()
        return True

    def _require_modesty(self) -> None:
        if not self._dialogue.user and self._wire.stream.buffered > _AHEAD_OF_LOGIN:
            raise ConnectionAbortedError("too much was sent before LOGIN")

    async def _obey(self, event: Event) -> None:
        if event is MARK or self._state is not _State.SAFE:
            self._resynchronize(event)
            return
        self._allowance.hold(cost := self._wire.tokens.cost)
        try:
            if cost > SMALL_COMMAND:
                await take_turn(behind=True)  # Its strings take time to decode.
            await self._schedule(self._read(event))
        finally:
            self._allowance.hold(-cost)

    def _hold_during(self, task: asyncio.Task[None], cost: int) -> None:
        self._allowance.hold(cost)
        task.add_done_callback(lambda _: self._allowance.hold(-cost))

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

    def _read(self, event: Event) -> _Request:
        tokens = event.head if isinstance(event, Malformed) else event
        tokens = tokens if isinstance(tokens, list) else []
        if self._dialogue.client.traced:
            self._trace(tokens)
        name = tokens[0] if tokens and isinstance(tokens[0], Keyword) else ""
        tid = tokens[1] if len(tokens) > 1 and isinstance(tokens[1], bytes) else None
        handles = [each if isinstance(each, bytes) else None for each in [*tokens[2:4], [], []][:2]]
        known = name if name in COMMANDS else ""
        request = _Request(known, (tid or b"")[:_LONGEST_ECHO], handles, self._wire.tokens.cost)
        try:
            if isinstance(event, Malformed):
                raise Refusal("NER" if event.too_big else "BUG", event.reason.capitalize())
            if not name or tid is None:
                raise Refusal("BUG", "A command is a list of a keyword, a tid and its arguments")
            if len(tid) > _LONGEST_TID:
                raise Refusal("BUG", f"A tid may be {_LONGEST_TID} characters long")
            if not known:
                raise Refusal("UKC", f"There is no command {name[:80]}")
            if name != "LOGIN" and self._dialogue.user is None:
                raise Refusal("NLI", "Log in first")
            request.values, request.options = COMMANDS[name].signature.read(tokens[2:])
        except Refusal as error:
            request.fault = Refusal(error.code, str(error))  # Without the traceback's tokens.
        return request

    async def _schedule(self, request: _Request) -> None:
        dialogue, handle = self._dialogue, request.handles[0]
        if request.name in EOF_USERS and handle is None:
            lose_count(dialogue, dialogue.channels, bool(self._waiting))
        opening = dialogue.find_opening(handle) if handle is not None else None
        writing = opening is not None and isinstance(opening.file, Writer)
        aborting = request.name == "CLOSE" and not request.fault and request.values[1]
        waits = writing and request.name in EOF_USERS and not aborting
        if request.name == "CONTINUE" or not (waits or self._waiting):
            await self._carry_out(request)
            return
        channels = dialogue.bound(opening, OutputChannel) if opening else []
        named = *request.handles, request.options.get("direct_file_id")
        about = {each for each in named if each is not None}
        about |= {channel.handle for channel in channels}
        about |= {c.handle for c in dialogue.outputs() if (request.name, handle) in c.strays}
        ahead = {other: task for other, (them, task) in self._waiting.items() if them & about}
        for other in ahead:  # One of them may be about to bind a channel to the opening.
            about |= self._waiting[other][0] & dialogue.channels.keys()
        if opening and aborting and all(other.name != "OPEN" for other in ahead):
            opening.doomed = True
            for channel in channels:
                channel.notify()
        if not (waits or ahead):
            await self._carry_out(request)
        elif self._has_room(aborting):
            last = {each: task for other, task in ahead.items() for each in self._waiting[other][0]}
            task = dialogue.spawn(self._carry_out_after(set(last.values()), request))
            self._waiting[request] = about, task
            self._hold_during(task, request.cost)
        else:
            self._refuse(request.tid, Refusal("NER", "Too many commands are waiting"), request.name)
            if request.name in EOF_USERS or request.name == "OPEN":
                lose_count(dialogue, about, others_wait=True)

    def _has_room(self, aborting: bool) -> bool:
        if len(self._waiting) >= 2 * _MOST_WAITING:
            raise ConnectionAbortedError("too many commands are waiting")
        limit = max(self._dialogue.client.site.limits.token, _MOST_WAITING * 1024)
        return aborting or (len(self._waiting) < _MOST_WAITING and self._allowance.held <= limit)

    async def _carry_out_after(self, ahead: set[asyncio.Task[None]], request: _Request) -> None:
        try:
            if ahead:
                await asyncio.wait(ahead)
            await self._carry_out(request)
            await self._wire.stream.drain()
        finally:
            del self._waiting[request]

    async def _carry_out(self, request: _Request) -> None:
        dialogue, handle = self._dialogue, request.handles[0]
        try:
            with counted(dialogue, request.name, *request.handles):
                if request.fault:
                    raise request.fault
                handler = COMMANDS[request.name].handler
                answer = await handler(dialogue, *request.values, **request.options)
        except Failure as error:
            self._refuse(request.tid, error, request.name)
            return
        if request.name in SENDS_A_LIST and handle is not None:
            self._hold_during(dialogue.channel(handle, InputChannel).transfer, request.cost)
        if isinstance(answer, list):
            more = self._wire.pending or len(self._waiting) > 1
            self._responder.send(Keyword(request.name), request.tid, *answer, more=more)
        else:
            answer.add_done_callback(lambda done: self._answer_late(request, done))

    def _answer_late(self, request: _Request, answer: asyncio.Future[list[object]]) -> None:
        if answer.cancelled():
            return
        if isinstance(error := answer.exception(), Exception):
            self._refuse(request.tid, error, request.name)
        else:
            self._responder.send(Keyword(request.name), request.tid, *answer.result())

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
