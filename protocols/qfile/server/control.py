"""The QFILE server's command loop: reads one command from each packet, orders and runs them."""

import asyncio
import re
from dataclasses import replace

from backends.turns import take_turn
from protocols.lispm.errors import Failure, Refusal
from protocols.qfile.codec.messages import BadMessage, Message, decode, encode
from protocols.qfile.server.channel import DataConnection
from protocols.qfile.server.commands import COMMANDS, MAY_WAIT
from protocols.qfile.server.dialogue import Dialogue
from protocols.qfile.server.output_channel import OutputChannel, has_read
from protocols.transports.chaosnet.packets import Opcode

_LONGEST_ECHO = 15
_MAX_WAITING = 256


class ControlConnection:
    """Runs the commands of one control connection, in order.

    A command that may wait for an output channel moves to its own task, so that others can run.
    Later commands about that channel queue behind it.
    """

    def __init__(self, dialogue: Dialogue) -> None:
        self._dialogue = dialogue
        self._responder = dialogue.responder
        self._last: dict[DataConnection, asyncio.Task[None]] = {}
        self._waiting = 0

    async def run(self) -> None:
        """Serve commands until an EOF or the end of the connection."""
        link = self._responder.control
        while await self._dialogue.client.next_request():
            packet = await link.receive()
            if packet.opcode == Opcode.DATA and (request := self._parse(packet.data)):
                await self._schedule(request)
            await link.drain()
            await take_turn()

    def _parse(self, data: bytes) -> Message | None:
        """Return the command in a packet. If it cannot be run, send an error and return None."""
        try:
            request = decode(data)
        except BadMessage:
            request = Message("".join(re.findall(r"^[!-~]+", data.decode("latin-1"))), "", "")
        if self._dialogue.client.traced:
            self._trace(request)
        if not request.command:
            error = Refusal("NCN", "A command has a tid, a handle and a name, with spaces between")
        elif max(len(request.tid), len(request.handle)) > _LONGEST_ECHO:
            error = Refusal("IRF", f"A tid or a handle may be {_LONGEST_ECHO} characters long")
        elif request.command not in COMMANDS:
            error = Refusal("UKC", f"There is no command {_command_word(request)}")
        elif request.command != "LOGIN" and self._dialogue.user is None:
            error = Refusal("NLI", "Log in first")
        else:
            return request
        self._responder.refuse(_head_only(request), error)
        return None

    async def _schedule(self, request: Message) -> None:
        channel = self._dialogue.channels.get(request.handle)
        output = isinstance(channel, OutputChannel) and request.command != "CONTINUE"
        if channel and (output or request.command == "UNDATA-CONNECTION"):
            ahead = self._last.get(channel.connection)
            if ahead or request.command in MAY_WAIT:
                if self._waiting >= _MAX_WAITING:
                    raise ConnectionAbortedError("too many commands are waiting")
                self._waiting += 1
                work = self._execute_after(ahead, request, channel.connection)
                self._last[channel.connection] = self._dialogue.spawn(work)
                await asyncio.sleep(0)  # Let the task finish now, unless it has to wait.
                return
        await self._execute(request)

    async def _execute_after(
        self, ahead: asyncio.Task[None] | None, request: Message, connection: DataConnection
    ) -> None:
        try:
            if ahead:
                await asyncio.wait([ahead])
            await self._execute(request)
        finally:
            self._waiting -= 1
            if self._last.get(connection) is asyncio.current_task():
                del self._last[connection]

    async def _execute(self, request: Message) -> None:
        channel = self._dialogue.channels.get(request.handle)
        error_unread = (
            isinstance(channel, OutputChannel) and channel.active and channel.error_unread
        )
        try:
            self._responder.reply(await COMMANDS[request.command](self._dialogue, request))
        except Failure as error:
            # CFTP will take the asynchronous mark for this reply, and the reply for the next one.
            closing = error_unread and request.command == "CLOSE"
            if not closing or await has_read(self._responder.control, 0):
                self._responder.refuse(request, error)
        # Closing a data connection makes a Lisp machine reconnect. It then forgets all its open
        # files, and closes an output stream with no error, so wait until it has none.
        others = self._dialogue.channels.values()
        if channel and channel.out_of_sync and not any(other.active for other in others):
            channel.connection.close()

    def _trace(self, request: Message) -> None:
        if request.command == "LOGIN" or request.command not in COMMANDS:  # It may be misspelt.
            named = (request.lines or request.words)[: request.command == "LOGIN"]
            words = (*map(self._dialogue.client.masked_user, named), "***")
            request = replace(_head_only(request), command=_command_word(request), words=words)
        try:
            raw = encode(request)
        except BadMessage:
            raw = b""
        self._dialogue.client.trace("request", str(request), raw)


def _command_word(request: Message) -> str:
    """Return the command, or "?" if it is not a word: a password may be joined to it."""
    return request.command if re.fullmatch("[A-Z-]{1,40}", request.command) else "?"


def _head_only(request: Message) -> Message:
    return Message(request.tid[:_LONGEST_ECHO], request.handle[:_LONGEST_ECHO], request.command)
