"""One Chaosnet connection: Moon's "Flow and Error Control". It does no I/O and has no clock.

The network calls `receive`, `tick` and `transmit`. The user calls `send`, `take` and `close`.
Packet numbers are kept here without a limit, and wrap only on the wire.
"""

import math
import struct
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from protocols.trace import printable
from protocols.transports.chaosnet.packets import MOST_DATA, End, Opcode, Packet

WINDOW = 13
"""How many packets a peer may send ahead of what has been read, as on a Lisp machine."""
RETRY = 0.5
"""How long a packet goes without a receipt before it is sent again."""
IN_TRANSIT = 1 / 30
"""A packet that was sent more recently than this is not taken for lost."""
RECEIPT_DELAY = 0.05
"""How long a receipt waits for a packet that is going that way anyhow."""
PROBE_AFTER, PROBE_EVERY = 60.0, 5.0
GIVE_UP, GIVE_UP_OPENING = 180.0, 20.0
"""The silence that breaks a connection, and that which ends an attempt at one."""

_WIDEST_WINDOW = 64
_STATUS = struct.Struct("<HH")


class State(Enum):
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
    def __init__(self, here: End, there: End, now: float, first_number: int = 1) -> None:
        """Follow this with `call` or `accept`."""
        self.here, self.there = here, there
        self.state = State.RFC_SENT
        self.reason = ""
        """Why it is closed."""
        self.farewell: Packet | None = None
        """The CLS to send, once the user has closed it."""
        self.stirred: Callable[[], object] = lambda: None
        """Told when the user has given `transmit` something to do."""
        self.changed: Callable[[], object] = lambda: None
        """Told when the user may have something to take, room to send, or a new state."""
        self.retransmissions = 0
        self.backlog = 0
        """The octets that have been given to `send`, and have had no receipt."""

        self._waiting: deque[tuple[int, bytes]] = deque()
        self._unreceipted: dict[int, _Sent] = {}
        self._lost: set[int] = set()
        self._sent = self._acknowledged = first_number - 1
        self._window = 1  # Until the peer says more, there is room for the RFC or the OPN alone.

        self._inbox: deque[Packet] = deque()
        self._early: dict[int, Packet] = {}
        self._received = self._read = 0
        self._told_received = self._told_read = 0

        self._heard = now
        self._retry_at = self._receipt_at = math.inf
        self._probe_at = now + PROBE_AFTER
        self._probe_gap = RETRY
        self._owes_status = self._owes_probe = False

    def call(self, request: bytes) -> None:
        """Ask for a contact name, which arguments may follow."""
        self.send(Opcode.RFC, request)

    def accept(self, request: Packet) -> None:
        self.state = State.OPN_SENT
        self._count_from(request)
        self.send(Opcode.OPN, _STATUS.pack(request.number, WINDOW))

    def send(self, opcode: int, data: bytes = b"") -> None:
        if len(data) > MOST_DATA:
            raise ValueError(f"A Chaosnet packet holds at most {MOST_DATA} octets.")
        if self.state is not State.CLOSED:
            self._waiting.append((opcode, data))
            self.backlog += len(data)
            if len(self._waiting) == 1:  # Or else it follows one that `transmit` knows of.
                self.stirred()

    def withdraw(self, *opcodes: int) -> None:
        """Take back the packets of these kinds that have yet to be sent."""
        self.backlog -= sum(len(data) for opcode, data in self._waiting if opcode in opcodes)
        self._waiting = deque(each for each in self._waiting if each[0] not in opcodes)

    @property
    def unread(self) -> Sequence[Packet]:
        """What has come in order, and has yet to be taken."""
        return self._inbox

    @property
    def coming(self) -> int | None:
        """The opcode of the packet that `take` would give, if one has arrived."""
        return self._inbox[0].opcode if self._inbox else None

    @property
    def queued(self) -> int:
        """How many packets are waiting for room in the window."""
        return len(self._waiting)

    @property
    def delivered(self) -> bool:
        """Whether all that was sent has reached the other host."""
        return not self._waiting and not self._unreceipted

    @property
    def acknowledged(self) -> bool:
        """Whether the program at the other end has read it all, too."""
        return not self._waiting and self._acknowledged == self._sent

    def take(self) -> Packet:
        """The next packet, which is thereby acknowledged. Ask `coming` first."""
        packet = self._inbox.popleft()
        self._read += 1
        ended = packet.opcode == Opcode.EOF  # Its sender is likely to be waiting to hear.
        if not self._owes_status and (ended or self._read - self._told_read > WINDOW // 3):
            self._owes_status = True
            self.stirred()
        return packet

    def close(self, reason: str) -> None:
        """End it at once. Whatever has had no receipt may be lost."""
        if self.state is not State.CLOSED:
            if self.there.slot:
                text = reason.encode("ascii", "replace")[:MOST_DATA]
                self.farewell = Packet(Opcode.CLS, self.there, self.here, text)
            self.end(reason)
            self.stirred()

    def end(self, reason: str) -> None:
        """Close without telling the peer. What has come in order can still be taken."""
        self.state, self.reason = State.CLOSED, reason
        self._early.clear()
        self.changed()

    def probe(self) -> None:
        """Find out soon whether the peer still has this connection."""
        self._owes_probe = self.state is State.OPEN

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
            if not self._answered(packet):
                return
        elif opcode in (Opcode.OPN, Opcode.SNS):
            self._owes_status = True
        elif opcode == Opcode.EOF or opcode >= Opcode.DATA:
            self._arrived(packet, now)
        elif opcode != Opcode.STS:
            return
        self._heard, self._probe_at = now, now + PROBE_AFTER
        self._note_status(packet, now)
        self.changed()

    @property
    def deadline(self) -> float:
        """When `tick` next has something to do."""
        return min(self._retry_at, self._receipt_at, self._probe_at, self._give_up_at)

    def tick(self, now: float) -> None:
        if now >= self._give_up_at:
            self.close("No answer" if self.state is not State.OPEN else "It stopped answering")
            return
        if now >= self._receipt_at:
            self._receipt_at, self._owes_status = math.inf, True
        if now >= self._probe_at:
            self._probe_at = now + PROBE_EVERY
            self.probe()
        if now >= self._retry_at and self._unreceipted:
            self._retry_at = now + RETRY
            self._lost = {n for n, s in self._unreceipted.items() if now - s.when >= IN_TRANSIT}
        elif now >= self._retry_at:  # It has them all, and its acknowledgement may have been lost.
            self._probe_gap = min(2 * self._probe_gap, PROBE_EVERY)
            self._retry_at = now + self._probe_gap
            self.probe()

    def transmit(self, now: float) -> Packet | None:
        """The packet that should go next, if there is one. It is taken to have gone `now`."""
        if self._owes_status:
            self._owes_status, self._told_received = False, self._received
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
        return self._heard + (GIVE_UP if self.state is State.OPEN else GIVE_UP_OPENING)

    def _packet(self, opcode: int, data: bytes, number: int) -> Packet:
        self._told_read = self._read
        if max(self._told_received, self._read) == self._received:
            self._receipt_at = math.inf
        return Packet(opcode, self.there, self.here, data, number & 0xFFFF, self._read & 0xFFFF)

    def _count_from(self, first: Packet) -> None:
        self._received = self._read = self._told_received = self._told_read = first.number

    def _answered(self, packet: Packet) -> bool:
        """Whether this reply to the RFC has opened the connection."""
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

    def _arrived(self, packet: Packet, now: float) -> None:
        number = _unwrapped(packet.number, self._received)
        if number == self._received + 1 and number <= self._read + WINDOW:
            self._inbox.append(packet)
            self._received = number
            while early := self._early.pop(self._received + 1, None):
                self._inbox.append(early)
                self._received += 1
            self._owes_status |= bool(self._early)
            self._receipt_at = min(self._receipt_at, now + RECEIPT_DELAY)
            return
        if self._received < number <= self._read + WINDOW:
            self._early[number] = packet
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
    """The number nearest to `near` that is `number` modulo 65536."""
    return near + (number - near + 0x8000) % 0x10000 - 0x8000
