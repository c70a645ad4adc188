"""How the server words what it sends: replies, errors and asynchronous marks, and their trace."""

from dataclasses import replace

from protocols.lispm.errors import Refusal, code_of, message_of
from protocols.qfile.codec.messages import BadMessage, Message, encode
from protocols.site import Client
from protocols.transports.chaosnet.link import Link
from protocols.transports.chaosnet.packets import Opcode


def require_fit(reply: Message) -> Message:
    try:
        encode(reply)
    except BadMessage:
        raise Refusal("TMI", "The reply would not fit in a packet") from None
    return reply


class Responder:
    def __init__(self, client: Client) -> None:
        assert isinstance(client.stream, Link)
        self.client = client
        self.control = client.stream
        self.version = 1 if self.control.arguments.strip().lstrip("0") else 0
        """The contact `FILE` is version 0. A user who asks for any later one gets 1."""

    def reply(self, reply: Message) -> None:
        """What has been done must be reported so, even if its truename does not fit."""
        try:
            require_fit(reply)
        except Refusal:
            reply = replace(reply, lines=("",))
        self._send(self.control, Opcode.DATA, reply)

    def refuse(self, request: Message, error: Exception) -> None:
        reply = request.error(code_of(error, request.command), message_of(error))
        self._send(self.control, Opcode.DATA, reply)

    def mark(self, link: Link, request: Message, error: Exception, *, restartable: bool) -> None:
        """Report an error in the transfer that `request` began."""
        mark = request.error(code_of(error), message_of(error), "R" if restartable else "F")
        self._send(link, Opcode.ASYNC_MARK, mark)

    def _send(self, link: Link, opcode: Opcode, message: Message) -> None:
        link.send(opcode, data := encode(message))
        if self.client.traced:
            prefix = "asynchronous mark: " if opcode is Opcode.ASYNC_MARK else ""
            self.client.trace("reply", f"{prefix}{message}", data)
