"""A Chaosnet host's network control program. It does no I/O, and is told the time.

Give it datagrams by `receive`. Send what `due` returns, and call that again at `deadline`.
"""

import heapq
import math
import struct
from collections.abc import Callable, Mapping
from functools import partial
from time import time as unix_time

from protocols.transports.chaosnet import services
from protocols.transports.chaosnet.connection import Connection, State
from protocols.transports.chaosnet.options import ChaosnetOptions, UdpAddress
from protocols.transports.chaosnet.packets import (
    MOST_HOPS,
    BadPacket,
    End,
    Opcode,
    Packet,
    decode,
    encode,
)
from protocols.transports.chaosnet.peers import Peer, Peers

Answerer = Callable[[Connection, str], object]
"""Given a connection that has opened, and whatever followed the contact name in its RFC."""

NOWHERE = End(0)
LOAN = Packet(Opcode.RFC, NOWHERE, NOWHERE, b"FSGATE-ADDRESS")
"""A command that finds the UDP port taken asks its holder for an address. A CLS gives it back."""

MOST_CONNECTIONS, MOST_FOR_ONE_PEER, MOST_HALF_OPEN = 4096, 1024, 256
_ROUTE_EVERY = 15.0
_OWN_COST, _PEERS_COST = 11, 22


class Node:
    def __init__(
        self,
        options: ChaosnetOptions,
        places: Mapping[str, UdpAddress],
        now: float,
        contacts: dict[str, Answerer],
        first_slot: int = 1,
        first_number: int = 1,
    ) -> None:
        """`places` has each peer's `udp` in numbers. `contacts` may be changed at any time."""
        self.options = options
        self.peers = Peers(options, places)
        self.counts = services.Counts()
        self.stirred: Callable[[], object] = lambda: None
        """Told when a connection's user has given `due` something to do."""
        self._contacts = contacts
        self._started = self._route_at = now
        self._slot, self._first_number = first_slot - 1, first_number
        self._connections: dict[int, tuple[Connection, Peer]] = {}
        self._callers: dict[End, Connection] = {}
        self._half_open: dict[Connection, str] = {}
        """With each one's RFC. No front end hears of these, so a flood of RFCs costs little."""
        self._senders: dict[Peer, None] = {}
        self._alarms: list[tuple[float, int]] = []
        self._alarm_of: dict[int, float] = {}

    def configure(self, options: ChaosnetOptions, places: Mapping[str, UdpAddress]) -> None:
        """Connections carry on, unless this host's address has changed or their peer has gone."""
        if options.address != self.options.address:
            self.close_all("The host has changed its address")
        self.options = options
        for peer in self.peers.configure(options, places):
            for connection in list(peer.connections):
                connection.close("The host is no longer a peer")

    def close_all(self, reason: str) -> None:
        for connection, _ in list(self._connections.values()):
            connection.close(reason)
        if relay := self.peers.relay:
            self._post(relay, Packet(Opcode.CLS, End(relay.address), End(self.options.address)))

    def call(self, address: int, request: bytes, now: float) -> Connection:
        """Start to connect. Raises `ConnectionError` if that cannot even be tried."""
        if not (peer := self.peers.toward(address)):
            raise ConnectionRefusedError(f"Chaosnet host {address:o} is not among the peers")
        if not (connection := self._connection(peer, End(address), now)):
            raise ConnectionRefusedError("There are too many Chaosnet connections")
        connection.call(request)
        return connection

    def receive(self, datagram: bytes, origin: UdpAddress, now: float) -> None:
        self.counts.received += 1
        try:
            packet = decode(datagram)
        except BadPacket:
            self.counts.corrupt += 1
            return
        if packet == LOAN and (peer := self.peers.lend(origin, now)):
            here, there = End(self.options.address), End(peer.address)
            self._post(peer, Packet(Opcode.ANS, there, here))
            return
        if not (peer := self.peers.sender(packet.source.address, origin)):
            self.counts.stray += 1
            return
        peer.heard = now
        peer.received += 1
        if not packet.destination.address:
            self._broadcast(packet, peer, now)
        elif packet.destination.address != self.options.address:
            self._forward(packet, peer)
        elif packet.opcode == Opcode.RFC:
            self._requested(packet, peer, now)
        else:
            self._deliver(packet, peer, now)

    @property
    def deadline(self) -> float:
        return min(
            self._alarms[0][0] if self._alarms else math.inf,
            self._route_at if self.options.routes else math.inf,
            min((peer.free_at for peer in self._senders), default=math.inf),
        )

    @property
    def sending(self) -> bool:
        """Whether packets may be waiting for their peer's pace."""
        return bool(self._senders)

    def due(self, now: float) -> list[tuple[bytes, UdpAddress]]:
        """The datagrams to send now, with where each goes."""
        self._ring(now)
        if self.options.routes and now >= self._route_at:
            self._route_at = now + _ROUTE_EVERY
            self._advertise()
        datagrams, senders = [], set()
        for peer in list(self._senders):
            before = peer.retransmissions
            while now >= peer.free_at and (sent := peer.transmit(now)):
                packet, connection = sent
                datagrams.append((encode(packet, self.options.address), peer.udp))
                senders.add(connection)
            self.counts.retransmitted += peer.retransmissions - before
            if not peer.pending:
                del self._senders[peer]
        for connection in filter(None, senders):
            self._set_alarm(connection)
        self.counts.sent += len(datagrams)
        return datagrams

    def _requested(self, request: Packet, peer: Peer, now: float) -> None:
        if repeated := self._callers.get(request.source):
            repeated.probe()  # Or else its host has restarted, and is using the index again.
            self._attend(repeated, peer)
            return
        text = request.data.decode("ascii", "replace")
        contact = text.partition(" ")[0].upper()
        if (answer := self._simple(contact, now)) is not None:
            self._post(peer, request.reply(Opcode.ANS, answer))
            return
        if not self._answerer(contact):
            self._post(peer, request.reply(Opcode.CLS, b"No server for this contact name"))
            return
        if len(self._half_open) >= MOST_HALF_OPEN:
            self._abandon(next(iter(self._half_open)))
        if request.source.slot and (connection := self._connection(peer, request.source, now)):
            self._callers[request.source], self._half_open[connection] = connection, text
            connection.accept(request)
        else:
            self._post(peer, request.reply(Opcode.CLS, b"No connection is available"))

    def _simple(self, contact: str, now: float) -> bytes | None:
        match contact:
            case "STATUS":
                return services.status(self.options, self.counts)
            case "TIME":
                return services.time(unix_time())
            case "UPTIME":
                return services.uptime(now - self._started)
        return None

    def _answerer(self, contact: str) -> Answerer | None:
        if contact == "HOSTAB":
            return lambda connection, _: services.HostTable(connection, lambda: self.options)
        return self._contacts.get(contact)

    def _deliver(self, packet: Packet, peer: Peer, now: float) -> None:
        connection, _ = self._connections.get(packet.destination.slot, (None, None))
        if connection and connection.owns(packet):
            connection.receive(packet, now)
            if connection.state is State.OPEN and connection in self._half_open:
                contact, _, arguments = self._half_open.pop(connection).partition(" ")
                if answerer := self._answerer(contact.upper()):
                    answerer(connection, arguments.strip())
                else:
                    connection.close("The server has gone")
            self._attend(connection, peer)
        elif packet.opcode == Opcode.CLS and peer.borrower and not packet.destination.slot:
            for connection in list(peer.connections):
                connection.close("The command has finished")
            del self.peers.known[peer.address]
        elif packet.opcode not in (Opcode.CLS, Opcode.LOS, Opcode.RUT):
            self.counts.stray += 1
            if packet.opcode in (Opcode.OPN, Opcode.SNS, Opcode.EOF) or packet.opcode >= 0o200:
                self._post(peer, packet.reply(Opcode.LOS, b"No such connection"))

    def _broadcast(self, packet: Packet, peer: Peer, now: float) -> None:
        """A BRD is an RFC for any host, with a map of subnets before its contact name."""
        if packet.opcode != Opcode.BRD:
            return
        contact = packet.data[packet.acknowledged :].decode("ascii", "replace").partition(" ")[0]
        if (answer := self._simple(contact.upper(), now)) is not None:
            self._post(peer, Packet(Opcode.ANS, packet.source, End(self.options.address), answer))

    def _forward(self, packet: Packet, source: Peer) -> None:
        peer = self.peers.known.get(packet.destination.address)
        if peer and peer.udp != source.udp and packet.hops < MOST_HOPS:
            self.counts.forwarded += self._post(peer, packet._replace(hops=packet.hops + 1))
            return
        self.counts.stray += 1
        if source.borrower and packet.opcode == Opcode.RFC:
            self._post(source, packet.reply(Opcode.CLS, b"It is not among the peers"))

    def _advertise(self) -> None:
        own, peers = self.options.address, list(self.peers.known.values())
        costs = {peer.address >> 8: _PEERS_COST for peer in peers} | {own >> 8: _OWN_COST}
        for peer in peers:
            others = [pair for pair in sorted(costs.items()) if pair[0] != peer.address >> 8]
            if others and not peer.borrower:
                table = b"".join(struct.pack("<HH", *pair) for pair in others[:122])
                self._post(peer, Packet(Opcode.RUT, NOWHERE, End(own), table))

    def _post(self, peer: Peer, packet: Packet) -> bool:
        posted = peer.post(packet)
        self.counts.overrun += not posted
        self._senders[peer] = None
        return posted

    def _connection(self, peer: Peer, there: End, now: float) -> Connection | None:
        if len(self._connections) >= MOST_CONNECTIONS or len(peer.connections) >= MOST_FOR_ONE_PEER:
            return None
        self._slot = self._slot % 0xFFFF + 1
        while self._slot in self._connections:
            self._slot = self._slot % 0xFFFF + 1
        connection = Connection(
            End(self.options.address, self._slot), there, now, self._first_number
        )
        connection.stirred = partial(self._stirred, connection, peer)
        self._connections[self._slot] = connection, peer
        peer.connections.add(connection)
        return connection

    def _stirred(self, connection: Connection, peer: Peer) -> None:
        self._attend(connection, peer)
        self.stirred()

    def _attend(self, connection: Connection, peer: Peer) -> None:
        """See to whatever a change in a connection calls for."""
        if connection.state is not State.CLOSED:
            peer.give_turn(connection)
            self._senders[peer] = None
            self._set_alarm(connection)
        elif connection in peer.connections:
            peer.connections.remove(connection)
            connection.stirred = lambda: None  # Or else its memory would wait for the collector.
            peer.drop_turn(connection)
            del self._connections[connection.here.slot]
            self._alarm_of.pop(connection.here.slot, None)
            self._half_open.pop(connection, None)
            if self._callers.get(connection.there) is connection:
                del self._callers[connection.there]
            if farewell := connection.farewell:
                self._post(peer, farewell)

    def _abandon(self, connection: Connection) -> None:
        """Forget a caller without a word. If it is real it calls again, or is told LOS."""
        connection.end("Too many calls")
        connection.stirred()

    def _set_alarm(self, connection: Connection) -> None:
        """An alarm is moved only if it would be late. One that is early is set again."""
        slot, deadline = connection.here.slot, connection.deadline
        if deadline < self._alarm_of.get(slot, math.inf):
            self._alarm_of[slot] = deadline
            heapq.heappush(self._alarms, (deadline, slot))
            if len(self._alarms) > 4 * len(self._alarm_of) + 64:  # Most are for nothing by now.
                self._alarms = sorted((when, slot) for slot, when in self._alarm_of.items())

    def _ring(self, now: float) -> None:
        while self._alarms and self._alarms[0][0] <= now:
            when, slot = heapq.heappop(self._alarms)
            if self._alarm_of.get(slot) == when:
                del self._alarm_of[slot]
                connection, peer = self._connections[slot]
                connection.tick(now)
                self._attend(connection, peer)
