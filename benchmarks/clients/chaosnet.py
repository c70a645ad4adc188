"""Chaosnet over UDP, for a line that loses nothing: it acknowledges, and never sends again.

Packets are made beforehand by `Link.prepare`, and opened afterwards by `contents`, so that the
work on their checksums can be left out of a timing.
"""

import socket
import struct
from array import array
from collections import deque
from collections.abc import Iterable

from benchmarks.clients.wire import LOOPBACK
from benchmarks.errors import Failure, require

RFC, OPN, CLS, SNS, STS, LOS, EOF = 0o1, 0o2, 0o3, 0o6, 0o7, 0o11, 0o14
DATA, MARK, WORDS = 0o200, 0o201, 0o300
MOST_DATA = 488
WINDOW = 13
HERE, THERE = 0o3050, 0o3060

_PATIENCE = 30
_HEADER = struct.Struct(">4sBxHHHHHHH")
_ROUTING = struct.Struct(">4xB5xH2xHHH")


def opcode_of(datagram: bytes) -> int:
    return datagram[4]


def contents(datagram: bytes) -> bytes:
    require(not int.from_bytes(datagram[4:]) % 0xFFFF, "A packet's checksum is wrong.")
    count = int.from_bytes(datagram[6:8]) & 0xFFF
    return _swapped(datagram[_HEADER.size : -6])[:count]


def _swapped(data: bytes) -> bytes:
    words = array("H", data + bytes(len(data) % 2))
    words.byteswap()
    return words.tobytes()


class Host:
    """One socket, which has one other host to talk to."""

    def __init__(self, port: int) -> None:
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.setsockopt(
            socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", _PATIENCE, 0)
        )
        self.socket.connect((LOOPBACK, port))
        self.links: dict[int, Link] = {}
        self._calls: dict[int, int] = {}
        """The index of each caller that is waiting, and the number of its RFC."""

    def call(self, contact: bytes) -> "Link":
        link = Link(self, 0)
        link.send(link.prepare([(RFC, contact)]))
        while not link.there:
            self.listen()
        return link

    def answer(self) -> "Link":
        """The next call, whatever its contact name."""
        while not self._calls:
            self.listen()
        link = Link(self, *self._calls.popitem())
        link.send(link.prepare([(OPN, link.status)]))
        link.await_acknowledgement()
        return link

    def listen(self) -> None:
        """Take in one packet."""
        try:
            datagram = self.socket.recv(1024)
        except BlockingIOError:
            raise Failure(f"The server said nothing for {_PATIENCE} s.") from None
        opcode, here, there, number, acknowledged = _ROUTING.unpack_from(datagram)
        if here:
            self.links[here].arrived(datagram, opcode, there, number, acknowledged)
        elif opcode == RFC and all(link.there != there for link in self.links.values()):
            self._calls[there] = number


class Link:
    """A connection. Both ends have a Lisp machine's window, and acknowledge each third of it."""

    def __init__(self, host: Host, there: int, first_number: int = 0) -> None:
        self.here, self.there = len(host.links) + 1, there
        host.links[self.here] = self
        self._host = host
        self._inbox: deque[bytes] = deque()
        self._sent = self._acknowledged = 0
        self._received = self._read = self._told = first_number

    @property
    def status(self) -> bytes:
        return struct.pack("<HH", self._received & 0xFFFF, WINDOW)

    def prepare(self, packets: Iterable[tuple[int, bytes]]) -> list[bytes]:
        """The datagrams for these opcodes and data, if they are the next to be sent."""
        numbered = enumerate(packets, self._sent + 1)
        return [self._datagram(opcode, data, number) for number, (opcode, data) in numbered]

    def send(self, datagrams: Iterable[bytes]) -> None:
        for datagram in datagrams:
            while self._sent - self._acknowledged >= WINDOW:
                self._host.listen()
            self._host.socket.send(datagram)
            self._sent += 1

    def await_acknowledgement(self) -> None:
        while self._acknowledged < self._sent:
            self._host.listen()

    def take(self) -> bytes:
        """The next datagram."""
        while not self._inbox:
            self._host.listen()
        datagram = self._inbox.popleft()
        self._read += 1
        if self._read - self._told > WINDOW // 3 or opcode_of(datagram) != WORDS:
            self._acknowledge()
        return datagram

    def take_until(self, opcode: int) -> list[bytes]:
        """The datagrams that come before the next of that kind, which is taken too."""
        datagrams = []
        while opcode_of(datagram := self.take()) != opcode:
            datagrams.append(datagram)
        return datagrams

    def close(self) -> None:
        self._host.socket.send(self._datagram(CLS, b"", 0))

    def arrived(
        self, datagram: bytes, opcode: int, there: int, number: int, acknowledged: int
    ) -> None:
        if opcode in (CLS, LOS):
            raise Failure(f"The server closed the connection: {contents(datagram)!r}")
        if (gain := (acknowledged - self._acknowledged) & 0xFFFF) <= WINDOW:
            self._acknowledged += gain
        if opcode == STS:
            return
        if not self.there:
            self.there, self._received, self._read = there, number, number
            self._acknowledge()
        elif opcode != SNS and number == (self._received + 1) & 0xFFFF:
            self._received += 1
            self._inbox.append(datagram)
        else:
            self._acknowledge()

    def _acknowledge(self) -> None:
        self._told = self._read
        self._host.socket.send(self._datagram(STS, self.status, self._sent + 1))

    def _datagram(self, opcode: int, data: bytes, number: int) -> bytes:
        ends, numbers = (THERE, self.there, HERE, self.here), (number & 0xFFFF, self._read & 0xFFFF)
        header = _HEADER.pack(b"\1\1\0\0", opcode, len(data), *ends, *numbers)
        most = header + _swapped(data) + struct.pack(">HH", THERE, HERE)
        return most + (-int.from_bytes(most[4:]) % 0xFFFF).to_bytes(2)
