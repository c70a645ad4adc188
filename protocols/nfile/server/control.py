"""The server's command loop: reads, orders and runs commands, and handles resynchronization."""

import asyncio
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial
from typing import Any

from backends import Writer
from backends.turns import take_turn
from protocols.lispm.characters import decode_string
from protocols.lispm.errors import Failure, Refusal
from protocols.nfile.codec.byte_stream_with_mark import MARK, MARK_RECORD, frame
from protocols.nfile.codec.tokens import Keyword, Malformed, Token, encode, encode_list, show
from protocols.nfile.server.allowance import SMALL_COMMAND, Allowance, MemoryPool
from protocols.nfile.server.commands import COMMANDS, HAS_PASSWORD, SENDS_A_LIST
from protocols.nfile.server.dialogue import Dialogue
from protocols.nfile.server.eof_count import EOF_COMMANDS, abandon_channels, counting_eofs
from protocols.nfile.server.input_channel import InputChannel
from protocols.nfile.server.output_channel import OutputChannel
from protocols.nfile.token_stream import RESYNC_DUMMY, Event

_LONGEST_TID = 15
_LONGEST_ECHO = 255
_MAX_WAITING = 256
_MAX_INPUT_BEFORE_LOGIN = 16 * 1024


class _State(Enum):
    SAFE = auto()
    SEEKING_MARK = auto()
    AFTER_MARK = auto()


@dataclass(eq=False)
class _Request:
    name: str
    tid: bytes
    handles: list[bytes | None]
    """The first two arguments, each None unless it is a string and so may be a handle."""
    cost: int
    values: list[Any] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)
    fault: Refusal | None = None
    """The error to answer with. The command is still queued, since an EOF may belong to it."""


class ControlConnection:
    """Runs the commands of one control connection, in order.

    A command that waits for an output channel moves to its own task, so that others can run.
    Later commands about the same handle queue behind it.
    """

    def __init__(self, dialogue: Dialogue, pool: MemoryPool) -> None:
        self._allowance = Allowance(pool)
        self._dialogue = dialogue
        self._responder = dialogue.responder
        self._wire = dialogue.responder.control
        self._state = _State.SAFE
        self._waiting: dict[_Request, tuple[set[bytes], asyncio.Task[None]]] = {}

    async def run(self) -> None:
        try:
            while await self._await_transmission():
                await self._handle_event(self._wire.events.popleft())
                self._limit_input_before_login()
                await self._wire.stream.drain()
                if self._wire.pending:
                    await take_turn(behind=self._wire.stream.backlogged)
        finally:
            self._wire.flush()
            self._allowance.set_reading_cost(0)

    async def _await_transmission(self) -> bool:
        """Wait for an event, or return False if the user has finished.

        A user who aborts a command may stop between any two records, so that counts as idle time.
        """
        dialogue, wire = self._dialogue, self._wire
        while not wire.events:
            if not (wire.pending or wire.in_record or await dialogue.client.next_request()):
                return False
            await wire.fill(partial(self._allowance.read_limit, logged_in=bool(dialogue.user)))
            self._allowance.set_reading_cost(wire.tokens.memory_held)
            if not wire.events:
                self._limit_input_before_login()
        return True

    def _limit_input_before_login(self) -> None:
        if not self._dialogue.user and self._wire.stream.buffered > _MAX_INPUT_BEFORE_LOGIN:
            raise ConnectionAbortedError("too much was sent before LOGIN")

    async def _handle_event(self, event: Event) -> None:
        if event is MARK or self._state is not _State.SAFE:
            self._resynchronize(event)
            return
        self._allowance.hold(cost := self._wire.tokens.cost)
        try:
            if cost > SMALL_COMMAND:
                await take_turn(behind=True)  # Its strings take time to decode.
            await self._schedule(self._parse(event))
        finally:
            self._allowance.hold(-cost)

    def _hold_during(self, task: asyncio.Task[None], cost: int) -> None:
        self._allowance.hold(cost)
        task.add_done_callback(lambda _: self._allowance.hold(-cost))

    def _resynchronize(self, event: Event) -> None:
        """Take one step in resynchronizing the control connection (section 9.1)."""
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

    def _parse(self, event: Event) -> _Request:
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
            request.fault = Refusal(error.code, str(error))  # A copy frees the traceback's tokens.
        return request

    async def _schedule(self, request: _Request) -> None:
        dialogue, handle = self._dialogue, request.handles[0]
        if request.name in EOF_COMMANDS and handle is None:
            abandon_channels(dialogue, dialogue.channels, bool(self._waiting))
        opening = dialogue.find_opening(handle) if handle is not None else None
        writing = opening is not None and isinstance(opening.file, Writer)
        aborting = request.name == "CLOSE" and not request.fault and request.values[1]
        waits = writing and request.name in EOF_COMMANDS and not aborting
        if request.name == "CONTINUE" or not (waits or self._waiting):
            await self._execute(request)
            return
        channels = dialogue.bound(opening, OutputChannel) if opening else []
        named = *request.handles, request.options.get("direct_file_id")
        about = {each for each in named if each is not None}
        about |= {each.handle for each in channels + dialogue.misled(request.name, handle)}
        ahead = {other: task for other, (them, task) in self._waiting.items() if them & about}
        for other in ahead:  # An earlier command may be about to bind a channel to the opening.
            about |= self._waiting[other][0] & dialogue.channels.keys()
        if opening and aborting and all(other.name != "OPEN" for other in ahead):
            opening.aborting = True
            for channel in channels:
                channel.wake_waiters()
        if not (waits or ahead):
            await self._execute(request)
        elif self._may_queue(aborting):
            last = {each: task for other, task in ahead.items() for each in self._waiting[other][0]}
            task = dialogue.spawn(self._execute_after(set(last.values()), request))
            self._waiting[request] = about, task
            self._hold_during(task, request.cost)
        else:
            self._refuse(request.tid, Refusal("NER", "Too many commands are waiting"), request.name)
            if request.name in EOF_COMMANDS or request.name == "OPEN":
                abandon_channels(dialogue, about, others_wait=True)

    def _may_queue(self, aborting: bool) -> bool:
        if len(self._waiting) >= 2 * _MAX_WAITING:
            raise ConnectionAbortedError("too many commands are waiting")
        limit = max(self._dialogue.client.site.limits.token, _MAX_WAITING * 1024)
        return aborting or (len(self._waiting) < _MAX_WAITING and self._allowance.held <= limit)

    async def _execute_after(self, ahead: set[asyncio.Task[None]], request: _Request) -> None:
        try:
            if ahead:
                await asyncio.wait(ahead)
            await self._execute(request)
            await self._wire.stream.drain()
        finally:
            del self._waiting[request]

    async def _execute(self, request: _Request) -> None:
        dialogue, handle = self._dialogue, request.handles[0]
        opening = dialogue.find_opening(handle) if handle else None
        try:
            with counting_eofs(dialogue, request.name, *request.handles):
                if request.fault:
                    raise request.fault
                handler = COMMANDS[request.name].handler
                answer = await handler(dialogue, *request.values, **request.options)
        except Failure as error:
            pathnames = [opening.truename] if opening else []
            pathnames += (value for value in request.values if isinstance(value, str))
            self._refuse(request.tid, error, request.name, *pathnames)
            return
        if request.name in SENDS_A_LIST and handle is not None:
            self._hold_during(dialogue.channel(handle, InputChannel).transfer, request.cost)
        if isinstance(answer, list):
            more = self._wire.pending or len(self._waiting) > 1
            self._responder.send(Keyword(request.name), request.tid, *answer, more=more)
        else:
            answer.add_done_callback(lambda done: self._send_deferred(request, done))

    def _send_deferred(self, request: _Request, answer: asyncio.Future[list[object]]) -> None:
        if answer.cancelled():
            return
        if isinstance(error := answer.exception(), Exception):
            self._refuse(request.tid, error, request.name)
        else:
            self._responder.send(Keyword(request.name), request.tid, *answer.result())

    def _refuse(self, tid: bytes, error: Exception, command: str = "", *pathnames: str) -> None:
        description = self._responder.describe(error, command, pathnames)
        self._responder.send(Keyword("ERROR"), tid, *description)

    def _trace(self, tokens: list[Token]) -> None:
        name = tokens[0] if tokens and isinstance(tokens[0], Keyword) else ""
        if name in HAS_PASSWORD or name not in COMMANDS:  # It may be a misspelt LOGIN.
            options = COMMANDS[name].signature.options if name in COMMANDS else {}
            shown = 3 if name in HAS_PASSWORD and len(tokens) > 3 else 2
            if name == "LOGIN" and shown == 3:
                user = decode_string(tokens[2]) if isinstance(tokens[2], bytes) else ""
                shown = 3 if self._dialogue.client.masked_user(user) == user else 2
            tokens = tokens[:shown] + [
                token if {str(token), str(before)} & options.keys() or token == [] else b"***"
                for before, token in zip(tokens[shown - 1 :], tokens[shown:], strict=False)
            ]
        self._dialogue.client.trace(
            "request", f"({show(tokens)[1:-1]})", frame(encode_list(tokens))
        )
