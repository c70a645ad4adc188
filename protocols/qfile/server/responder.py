"""Formats, sends and traces the QFILE server's replies, errors and asynchronous marks."""

from dataclasses import replace

from protocols.lispm.errors import Refusal, code_of, message_of
from protocols.qfile.codec.messages import BadMessage, Message, encode
from protocols.site import Client
from protocols.transports.chaosnet.link import Link
from protocols.transports.chaosnet.packets import Opcode


def require_fits_packet(reply: Message) -> Message:
    """Return `reply`, or raise `Refusal` if it cannot be sent in one packet."""
    try:
        encode(reply)
    except BadMessage:
        raise Refusal("TMI", "The reply would not fit in a packet") from None
    return reply


class Responder:
    """Sends one session's replies, and knows its protocol version."""

    def __init__(self, client: Client) -> None:
        assert isinstance(client.stream, Link)
        self.client = client
        self.control = client.stream
        self.version = 1 if self.control.arguments.strip().lstrip("0") else 0
        """The protocol version: 0 for the plain contact `FILE`, and 1 for any later request."""

    def reply(self, reply: Message) -> None:
        """Send a success reply. If it does not fit, omit its truename: the command did succeed."""
        try:
            require_fits_packet(reply)
        except Refusal:
            reply = replace(reply, lines=("",))
        self._send(self.control, Opcode.DATA, reply)

    def refuse(self, request: Message, error: Exception) -> None:
        reply = request.error(code_of(error, request.command), message_of(error))
        self._send(self.control, Opcode.DATA, reply)

    def send_async_mark(
        self, link: Link, request: Message, error: Exception, *, restartable: bool
    ) -> None:
        """Send an asynchronous mark, to report an error in the transfer that `request` began."""
        mark = request.error(code_of(error), message_of(error), "R" if restartable else "F")
        self._send(link, Opcode.ASYNC_MARK, mark)

    def _send(self, link: Link, opcode: Opcode, message: Message) -> None:
        link.send(opcode, data := encode(message))
        if self.client.traced:
            prefix = "asynchronous mark: " if opcode is Opcode.ASYNC_MARK else ""
            self.client.trace("reply", f"{prefix}{message}", data)
