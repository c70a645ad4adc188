"""The state machine of one Chaosnet connection (Moon's "Flow and Error Control"), without I/O.

The network calls `receive`, `tick` and `transmit`. The user calls `send`, `take` and `close`.
A *receipt* says that a packet has reached the other host, and an *acknowledgement* that the program
there has read it. Packet numbers are kept here without a limit, and wrap only on the wire.
"""

import math
import struct
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from protocols.trace import printable
from protocols.transports.chaosnet.packets import MAX_DATA, End, Opcode, Packet

WINDOW = 13
"""How many packets a peer may send ahead of what has been read, as on a Lisp machine."""
RETRY = 0.5
"""How long a packet goes without a receipt before it is sent again."""
IN_TRANSIT = 1 / 30
"""A packet that was sent more recently than this is not considered lost."""
RECEIPT_DELAY = 0.05
"""How long a receipt is delayed, in case an outgoing packet can carry it."""
PROBE_AFTER, PROBE_EVERY = 60.0, 5.0
GIVE_UP, GIVE_UP_OPENING = 180.0, 20.0
"""The seconds of silence that close an open connection, and one that is still opening."""

_WIDEST_WINDOW = 64
_STATUS = struct.Struct("<HH")


class State(Enum):
    """The stage that a connection has reached."""

    RFC_SENT = auto()
    OPN_SENT = auto()
    OPEN = auto()
    CLOSED = auto()


@dataclass(slots=True)
class _Sent:
    opcode: int
    data: bytes
    when: float


class Connection:
    """One end of a connection: its send and receive windows, retransmission and time-outs."""

    def __init__(self, here: End, there: End, now: float, first_number: int = 1) -> None:
        """Follow this with `call` or `accept`."""
        self.here, self.there = here, there
        self.state = State.RFC_SENT
        self.reason = ""
        """Why the connection was closed."""
        self.close_packet: Packet | None = None
        """The CLS to send, once the user has closed it."""
        self.on_output: Callable[[], object] = lambda: None
        """Called when the user has given `transmit` something to do."""
        self.on_change: Callable[[], object] = lambda: None
        """Called when the user may have something to take, room to send, or a new state."""
        self.retransmissions = 0
        self.backlog = 0
        """The octets that have been given to `send`, and have had no receipt."""

        self._waiting: deque[tuple[int, bytes]] = deque()
        self._unreceipted: dict[int, _Sent] = {}
        self._lost: set[int] = set()
        self._sent = self._acknowledged = first_number - 1
        self._window = 1  # Until the peer says more, there is room for the RFC or the OPN alone.

        self._inbox: deque[Packet] = deque()
        self._out_of_order: dict[int, Packet] = {}
        self._received = self._read = 0
        self._reported_received = self._reported_read = 0

        self._last_heard = now
        self._retry_at = self._receipt_at = math.inf
        self._probe_at = now + PROBE_AFTER
        self._probe_gap = RETRY
        self._owes_status = self._owes_probe = False

    def call(self, request: bytes) -> None:
        """Send an RFC. `request` is a contact name, which arguments may follow."""
        self.send(Opcode.RFC, request)

    def accept(self, request: Packet) -> None:
        self.state = State.OPN_SENT
        self._count_from(request)
        self.send(Opcode.OPN, _STATUS.pack(request.number, WINDOW))

    def send(self, opcode: int, data: bytes = b"") -> None:
        if len(data) > MAX_DATA:
            raise ValueError(f"A Chaosnet packet holds at most {MAX_DATA} octets.")
        if self.state is not State.CLOSED:
            self._waiting.append((opcode, data))
            self.backlog += len(data)
            if len(self._waiting) == 1:  # Or else it follows one that `transmit` knows of.
                self.on_output()

    def withdraw(self, *opcodes: int) -> None:
        """Discard the queued packets with these opcodes that have not yet been sent."""
        self.backlog -= sum(len(data) for opcode, data in self._waiting if opcode in opcodes)
        self._waiting = deque(each for each in self._waiting if each[0] not in opcodes)

    @property
    def unread(self) -> Sequence[Packet]:
        """The packets that have arrived in order, and have not yet been taken."""
        return self._inbox

    @property
    def next_opcode(self) -> int | None:
        """The opcode of the packet that `take` would give, if one has arrived."""
        return self._inbox[0].opcode if self._inbox else None

    @property
    def queued(self) -> int:
        """How many packets are waiting for room in the window."""
        return len(self._waiting)

    @property
    def delivered(self) -> bool:
        """Whether every packet given to `send` has reached the other host."""
        return not self._waiting and not self._unreceipted

    @property
    def acknowledged(self) -> bool:
        """Whether the program at the other end has read every packet given to `send`."""
        return not self._waiting and self._acknowledged == self._sent

    def take(self) -> Packet:
        """Return the next packet, and so acknowledge it. Check `next_opcode` first."""
        packet = self._inbox.popleft()
        self._read += 1
        ended = packet.opcode == Opcode.EOF  # Its sender probably awaits the acknowledgement.
        if not self._owes_status and (ended or self._read - self._reported_read > WINDOW // 3):
            self._owes_status = True
            self.on_output()
        return packet

    def close(self, reason: str) -> None:
        """Close at once, and send the peer a CLS. Packets without a receipt may be lost."""
        if self.state is not State.CLOSED:
            if self.there.slot:
                text = reason.encode("ascii", "replace")[:MAX_DATA]
                self.close_packet = Packet(Opcode.CLS, self.there, self.here, text)
            self.end(reason)
            self.on_output()

    def end(self, reason: str) -> None:
        """Close without telling the peer. What has come in order can still be taken."""
        self.state, self.reason = State.CLOSED, reason
        self._out_of_order.clear()
        self.on_change()

    def owns(self, packet: Packet) -> bool:
        """Whether a packet for this index comes from the other end."""
        if self.state is State.RFC_SENT:
            return packet.source.address == self.there.address
        return packet.source == self.there

    def receive(self, packet: Packet, now: float) -> None:
        opcode = packet.opcode
        if opcode in (Opcode.CLS, Opcode.LOS):
            self.end(printable(packet.data.decode("ascii", "replace")) or "Closed")
            return
        if self.state is State.RFC_SENT:
            if not self._on_rfc_reply(packet):
                return
        elif opcode in (Opcode.OPN, Opcode.SNS):
            self._owes_status = True
        elif opcode == Opcode.EOF or opcode >= Opcode.DATA:
            self._on_data(packet, now)
        elif opcode != Opcode.STS:
            return
        self._last_heard, self._probe_at = now, now + PROBE_AFTER
        self._note_status(packet, now)
        self.on_change()

    @property
    def deadline(self) -> float:
        """When `tick` next has something to do."""
        return min(self._retry_at, self._receipt_at, self._probe_at, self._give_up_at)

    def tick(self, now: float) -> None:
        if now >= self._give_up_at:
            if self.state is State.OPEN:
                self.close("It stopped answering")
            else:  # If we answered a duplicate RFC, a CLS would close the caller's live connection.
                self.end("No answer")
            return
        if now >= self._receipt_at:
            self._receipt_at, self._owes_status = math.inf, True
        if now >= self._probe_at:
            self._probe_at = now + PROBE_EVERY
            self._probe()
        if now >= self._retry_at and self._unreceipted:
            self._retry_at = now + RETRY
            self._lost = {n for n, s in self._unreceipted.items() if now - s.when >= IN_TRANSIT}
        elif now >= self._retry_at:  # All have receipts, but an acknowledgement may be lost.
            self._probe_gap = min(2 * self._probe_gap, PROBE_EVERY)
            self._retry_at = now + self._probe_gap
            self._probe()

    def transmit(self, now: float) -> Packet | None:
        """Return the next packet to send, if there is one, and record it as sent at `now`."""
        if self._owes_status:
            self._owes_status, self._reported_received = False, self._received
            status = _STATUS.pack(self._received & 0xFFFF, WINDOW)
            return self._packet(Opcode.STS, status, self._sent + 1)
        if self._lost:
            self._lost.remove(number := min(self._lost))
            self.retransmissions += 1
        elif self._waiting and self._sent - self._acknowledged < self._window:
            number = self._sent = self._sent + 1
            self._unreceipted[number] = _Sent(*self._waiting.popleft(), now)
            self._retry_at = min(self._retry_at, now + RETRY)
        elif self._owes_probe:
            self._owes_probe = False
            return self._packet(Opcode.SNS, b"", self._sent + 1)
        else:
            return None
        sent = self._unreceipted[number]
        sent.when = now
        return self._packet(sent.opcode, sent.data, number)

    @property
    def _give_up_at(self) -> float:
        return self._last_heard + (GIVE_UP if self.state is State.OPEN else GIVE_UP_OPENING)

    def _probe(self) -> None:
        """Schedule an SNS, to find out whether the peer still has this connection."""
        self._owes_probe = self.state is State.OPEN

    def _packet(self, opcode: int, data: bytes, number: int) -> Packet:
        self._reported_read = self._read
        if max(self._reported_received, self._read) == self._received:
            self._receipt_at = math.inf
        return Packet(opcode, self.there, self.here, data, number & 0xFFFF, self._read & 0xFFFF)

    def _count_from(self, first: Packet) -> None:
        self._received = self._read = self._reported_received = self._reported_read = first.number

    def _on_rfc_reply(self, packet: Packet) -> bool:
        """Handle a reply to our RFC. Return True if it opened the connection."""
        if packet.opcode == Opcode.OPN:
            self.state, self.there, self._owes_status = State.OPEN, packet.source, True
            self._count_from(packet)
            self._receipted(self._sent)
            self._acknowledged = self._sent
            self._retry_at = math.inf
        elif packet.opcode == Opcode.FWD:
            self.end(f"It says to ask host {packet.acknowledged:o} instead")
        elif packet.opcode == Opcode.ANS:
            self.end("It gives an answer, and no connection")
        return self.state is State.OPEN

    def _on_data(self, packet: Packet, now: float) -> None:
        number = _unwrapped(packet.number, self._received)
        if number == self._received + 1 and number <= self._read + WINDOW:
            self._inbox.append(packet)
            self._received = number
            while early := self._out_of_order.pop(self._received + 1, None):
                self._inbox.append(early)
                self._received += 1
            self._owes_status |= bool(self._out_of_order)
            self._receipt_at = min(self._receipt_at, now + RECEIPT_DELAY)
            return
        if self._received < number <= self._read + WINDOW:
            self._out_of_order[number] = packet
        self._owes_status = True  # A receipt stops needless repeats, and prompts needed ones.

    def _note_status(self, packet: Packet, now: float) -> None:
        before = self._acknowledged, len(self._unreceipted)
        acknowledged = _unwrapped(packet.acknowledged, self._acknowledged)
        if self._acknowledged < acknowledged <= self._sent:
            self._acknowledged = acknowledged
            self._receipted(acknowledged)
            self.state = State.OPEN
        if packet.opcode in (Opcode.STS, Opcode.OPN):
            receipt, window = _STATUS.unpack_from(packet.data)
            self._window = min(max(window, 1), _WIDEST_WINDOW)
            if (receipt := _unwrapped(receipt, self._acknowledged)) <= self._sent:
                self._receipted(receipt)
            if (wanted := self._unreceipted.get(receipt + 1)) and now - wanted.when >= IN_TRANSIT:
                self._lost.add(receipt + 1)
        if before != (self._acknowledged, len(self._unreceipted)):
            self._probe_gap = RETRY
            self._retry_at = now + RETRY if self._acknowledged < self._sent else math.inf

    def _receipted(self, receipt: int) -> None:
        for number in [number for number in self._unreceipted if number <= receipt]:
            self.backlog -= len(self._unreceipted.pop(number).data)
            self._lost.discard(number)


def _unwrapped(number: int, near: int) -> int:
    """Return the number nearest to `near` that equals `number` modulo 65536."""
    return near + (number - near + 0x8000) % 0x10000 - 0x8000
