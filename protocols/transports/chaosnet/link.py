"""`Link`, the asyncio interface to a Chaosnet connection, as packets or as a byte stream."""

import asyncio
from collections.abc import Callable, Container, Iterable
from itertools import takewhile
from typing import Protocol

from backends.devices import Buffer
from protocols.stream import Stream
from protocols.transports.chaosnet.connection import Connection, State
from protocols.transports.chaosnet.packets import MAX_DATA, Opcode, Packet

_MAX_QUEUED = 32


class Network(Protocol):
    """The part of `Host` that a link's user needs to make more connections, as for data."""

    async def call(self, address: int, request: str) -> "Link": ...

    def listen(self, contact: str, answer: Callable[["Link"], object]) -> Callable[[], None]: ...


class Framing:
    """Converts between packets and a byte stream. The default uses the data of opcode 200."""

    opcodes: Container[int] = (Opcode.DATA, Opcode.EOF)
    """The opcodes allowed. Any other closes the connection, since the stream would have a gap."""

    def octets(self, packet: Packet) -> bytes:
        return packet.data if packet.opcode == Opcode.DATA else b""

    def packets(self, octets: Buffer) -> Iterable[tuple[int, Buffer]]:
        """Return the opcode and data of each packet to send. The data may be of any length."""
        return [(Opcode.DATA, octets)] if octets else []


class Link(Stream):
    """A connection that carries packets, or, through its `framing`, a `Stream` ended by an EOF.

    A packet is acknowledged when it is read, so a peer can be no more than a window ahead.
    """

    def __init__(self, connection: Connection, host: Network, arguments: str = "") -> None:
        super().__init__()
        self.host = host
        self.peer = connection.there.address
        self.arguments = arguments
        """Whatever followed the contact name in the caller's RFC."""
        self.framing = Framing()
        self._connection = connection
        self._change = asyncio.Event()
        self._at_eof = self._dropped = False
        self._sender = _LinkTransport(connection, self)
        self.connection_made(self._sender)
        connection.on_change = self._changed

    @property
    def closed(self) -> bool:
        """Whether no more can be sent. Packets may remain to be read."""
        return self._sender.is_closing()

    @property
    def pending(self) -> bool:
        """Whether `receive` has a packet to give at once."""
        return bool(self._connection.unread)

    @property
    def buffered(self) -> int:
        unread = () if self._at_eof else self._connection.unread
        packets = takewhile(lambda packet: packet.opcode != Opcode.EOF, unread)
        return super().buffered + sum(len(self.framing.octets(packet)) for packet in packets)

    async def opened(self) -> None:
        """Wait for the answer to our RFC. Raises `ConnectionRefusedError`."""
        connection = self._connection
        await self._until(lambda: connection.state is not State.RFC_SENT, None)
        if not connection.there.slot:
            raise ConnectionRefusedError(self._why_closed)

    async def receive(self) -> Packet:
        """Return the next data or EOF packet. Raise `ConnectionError` if the connection ends."""
        packet = await self._take(self.patience)
        self.received += len(packet.data)
        return packet

    async def receive_joined(self) -> Packet:
        """Like `receive`, but join a full packet to any waiting ones with the same opcode."""
        packet = await self.receive()
        pieces = [packet.data]
        is_data = packet.opcode in (Opcode.DATA, Opcode.WORDS)
        while (
            is_data
            and len(pieces[-1]) == MAX_DATA
            and self._connection.next_opcode == packet.opcode
        ):
            pieces.append(self._connection.take().data)
            self.received += len(pieces[-1])
        return packet._replace(data=b"".join(pieces))

    def send(self, opcode: int, data: Buffer = b"") -> None:
        """Queue a packet, or as many as the data fills. `drain` reports a closed connection."""
        if self.closed:
            self._dropped = True
        else:
            self.sent += len(data)
            self._sender.queue(opcode, data)

    def withdraw(self) -> None:
        """Discard the data that has not yet been sent. Marks and EOFs are still sent."""
        before = self._connection.backlog
        self._connection.withdraw(Opcode.DATA, Opcode.WORDS)
        self.sent -= before - self._connection.backlog
        self._changed()

    async def acknowledged(self) -> None:
        """Wait until the program at the other end has read all that was sent."""
        connection = self._connection
        while self._dropped or not connection.acknowledged:
            if self._dropped or connection.state is State.CLOSED:
                raise ConnectionResetError(self._why_closed)
            await self._progress(connection.backlog)

    async def wait_readable(self, patience: float | None) -> bool:
        """Wait for input without taking it. Return False at an EOF or the connection's end."""
        if self.buffered or self._at_eof:
            return bool(self.buffered)
        await self._until(self._can_take, patience)
        return self._connection.next_opcode not in (None, Opcode.EOF)

    async def _refill(self, patience: float | None) -> bool:
        while not self._at_eof:
            await self._until(self._can_take, patience)
            if (opcode := self._connection.next_opcode) and opcode not in self.framing.opcodes:
                self._connection.close(reason := f"A packet of opcode {opcode:o} is out of place")
                raise ConnectionAbortedError(reason)
            packet = await self._take(patience)
            if octets := self.framing.octets(packet):
                self.received += len(octets)
                self._chunk, self._start = self._chunk[self._start :] + octets, 0
                return True
            self._at_eof = packet.opcode == Opcode.EOF
        return False

    @property
    def _why_closed(self) -> str:
        return f"Chaosnet host {self.peer:o}: {self._connection.reason}"

    def _can_take(self) -> bool:
        return self._connection.next_opcode is not None or self._connection.state is State.CLOSED

    async def _take(self, patience: float | None) -> Packet:
        await self._until(self._can_take, patience)
        if self._connection.next_opcode is None:
            raise ConnectionResetError(self._why_closed)
        return self._connection.take()

    async def _progress(self, backlog: int) -> None:
        connection = self._connection
        await self._until(
            lambda: (
                connection.backlog < backlog
                or connection.acknowledged
                or connection.state is State.CLOSED
            ),
            self.patience,
        )

    async def _until(self, condition: Callable[[], bool], patience: float | None) -> None:
        if not condition():
            async with asyncio.timeout(patience):
                while not condition():
                    self._change.clear()
                    await self._change.wait()

    def _changed(self) -> None:
        self._change.set()
        self._sender.update_state()


class _LinkTransport(asyncio.Transport):
    """The asyncio transport through which a `Link` writes, drains and closes."""

    def __init__(self, connection: Connection, stream: Link) -> None:
        super().__init__()
        self._connection = connection
        self._stream = stream
        self._closing = False
        self._owes_eof = False

    def queue(self, opcode: int, data: Buffer) -> None:
        for at in range(0, len(data) or 1, MAX_DATA):
            self._connection.send(opcode, bytes(data[at : at + MAX_DATA]))
        if self._connection.queued > _MAX_QUEUED:
            self._stream.pause_writing()

    def update_state(self) -> None:
        connection = self._connection
        if connection.state is State.CLOSED:
            self._stream.connection_lost(ConnectionResetError(connection.reason))
        elif self._closing and connection.delivered:
            self.abort()
        elif connection.queued <= _MAX_QUEUED:
            self._stream.resume_writing()

    def write(self, data: Buffer) -> None:
        for opcode, piece in self._stream.framing.packets(data):
            self._owes_eof = True
            self.queue(opcode, piece)

    def can_write_eof(self) -> bool:
        return True

    def write_eof(self) -> None:
        self._owes_eof = False
        self.queue(Opcode.EOF, b"")

    def get_write_buffer_size(self) -> int:
        return self._connection.backlog

    def pause_reading(self) -> None:
        """Do nothing, since packets are only taken on demand."""

    def resume_reading(self) -> None:
        """See `pause_reading`."""

    def is_closing(self) -> bool:
        return self._closing or self._connection.state is State.CLOSED

    def close(self) -> None:
        if self._owes_eof:
            self.write_eof()
        self._closing = True
        self.update_state()

    def abort(self) -> None:
        self._connection.close("Closed")
