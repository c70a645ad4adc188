"""A Chaosnet host's network control program, which routes packets to connections, without I/O.

Pass it datagrams by `receive`. Send what `datagrams_due` returns, and call that at each `deadline`.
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
    MAX_HOPS,
    BadPacket,
    End,
    Opcode,
    Packet,
    decode,
    encode,
)
from protocols.transports.chaosnet.peers import Peer, Peers

ContactHandler = Callable[[Connection, str], object]
"""Called with a newly opened connection, and whatever followed the contact name in its RFC."""

NOWHERE = End(0)
ADDRESS_REQUEST = Packet(Opcode.RFC, NOWHERE, NOWHERE, b"FSGATE-ADDRESS")
"""A command that finds the UDP port taken asks its holder for an address. A CLS gives it back."""

MAX_CONNECTIONS, MAX_PER_PEER, MAX_HALF_OPEN = 4096, 1024, 256
_ROUTE_EVERY = 15.0
_OWN_COST, _PEERS_COST = 11, 22


class Node:
    """One host's connections, peers and timers. It also forwards packets between its peers."""

    def __init__(
        self,
        options: ChaosnetOptions,
        peer_udp: Mapping[str, UdpAddress],
        now: float,
        contacts: dict[str, ContactHandler],
        first_slot: int = 1,
        first_number: int = 1,
    ) -> None:
        """`peer_udp` has each peer's resolved `udp`. `contacts` may be changed at any time."""
        self.options = options
        self.peers = Peers(options, peer_udp)
        self.counts = services.Counts()
        self.on_output: Callable[[], object] = lambda: None
        """Called when a connection's user has given `datagrams_due` something to do."""
        self._contacts = contacts
        self._started = self._route_at = now
        self._slot, self._first_number = first_slot - 1, first_number
        self._connections: dict[int, tuple[Connection, Peer]] = {}
        self._half_open: dict[End, tuple[Connection, str]] = {}
        """By caller, the connections whose OPN is unacknowledged, each with its RFC's text.

        No front end sees these, so a flood of RFCs costs little.
        """
        self._senders: dict[Peer, None] = {}
        self._timers: list[tuple[float, int]] = []
        self._timer_of: dict[int, float] = {}

    def configure(self, options: ChaosnetOptions, peer_udp: Mapping[str, UdpAddress]) -> None:
        """Apply new options. Close connections whose peer has gone, or all if our address moved."""
        if options.address != self.options.address:
            self.close_all("The host has changed its address")
        self.options = options
        for peer in self.peers.configure(options, peer_udp):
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
        if not (connection := self._new_connection(peer, End(address), now)):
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
        if packet == ADDRESS_REQUEST and (peer := self.peers.lend(origin, now)):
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
            self._on_rfc(packet, peer, now)
        else:
            self._deliver(packet, peer, now)

    @property
    def deadline(self) -> float:
        return min(
            self._timers[0][0] if self._timers else math.inf,
            self._route_at if self.options.routes else math.inf,
            min((peer.next_send_at for peer in self._senders), default=math.inf),
        )

    @property
    def sending(self) -> bool:
        """Whether packets may still be queued, held back by a peer's `pace`."""
        return bool(self._senders)

    def datagrams_due(self, now: float) -> list[tuple[bytes, UdpAddress]]:
        """Run the timers, and return the datagrams to send now, each with its destination."""
        self._run_timers(now)
        if self.options.routes and now >= self._route_at:
            self._route_at = now + _ROUTE_EVERY
            self._advertise()
        datagrams, senders = [], set()
        for peer in list(self._senders):
            before = peer.retransmissions
            while now >= peer.next_send_at and (sent := peer.transmit(now)):
                packet, connection = sent
                datagrams.append((encode(packet, self.options.address), peer.udp))
                senders.add(connection)
            self.counts.retransmitted += peer.retransmissions - before
            if not peer.pending:
                del self._senders[peer]
        for connection in filter(None, senders):
            self._set_timer(connection)
        self.counts.sent += len(datagrams)
        return datagrams

    def _on_rfc(self, request: Packet, peer: Peer, now: float) -> None:
        """Answer an RFC, even from an index that already has an open connection.

        Such an RFC may be a late duplicate, or the first call of a host that has restarted. Only
        a restarted host will acknowledge an OPN from a new index, so that tells the two apart.
        """
        if request.source in self._half_open:
            return
        text = request.data.decode("ascii", "replace")
        contact = text.partition(" ")[0].upper()
        if (answer := self._simple_answer(contact, now)) is not None:
            self._post(peer, request.reply(Opcode.ANS, answer))
            return
        if not self._handler_for(contact):
            self._refuse(request, peer, b"No server for this contact name")
            return
        if len(self._half_open) >= MAX_HALF_OPEN:
            oldest, _ = next(iter(self._half_open.values()))
            self._abandon(oldest, "Too many calls")
        if request.source.slot and (connection := self._new_connection(peer, request.source, now)):
            self._half_open[request.source] = connection, text
            connection.accept(request)
        else:
            self._refuse(request, peer, b"No connection is available")

    def _refuse(self, request: Packet, peer: Peer, reason: bytes) -> None:
        """Send a CLS, unless the RFC may be a duplicate: a CLS would close the live connection."""
        if not peer.connections_to(request.source):
            self._post(peer, request.reply(Opcode.CLS, reason))

    def _on_opened(self, connection: Connection, peer: Peer) -> None:
        """Give an accepted call to its handler, and drop older connections to the same index."""
        _, text = self._half_open.pop(connection.there)
        for stale in peer.connections_to(connection.there) - {connection}:
            self._abandon(stale, "The host has restarted")
        contact, _, arguments = text.partition(" ")
        if handler := self._handler_for(contact.upper()):
            handler(connection, arguments.strip())
        else:
            connection.close("The server has gone")

    def _simple_answer(self, contact: str, now: float) -> bytes | None:
        match contact:
            case "STATUS":
                return services.status(self.options, self.counts)
            case "TIME":
                return services.time(unix_time())
            case "UPTIME":
                return services.uptime(now - self._started)
        return None

    def _handler_for(self, contact: str) -> ContactHandler | None:
        if contact == "HOSTAB":
            return lambda connection, _: services.HostTable(connection, lambda: self.options)
        return self._contacts.get(contact)

    def _deliver(self, packet: Packet, peer: Peer, now: float) -> None:
        connection, _ = self._connections.get(packet.destination.slot, (None, None))
        if connection and connection.owns(packet):
            before = connection.state
            connection.receive(packet, now)
            if (before, connection.state) == (State.OPN_SENT, State.OPEN):
                self._on_opened(connection, peer)
            self._reschedule(connection, peer)
        elif packet.opcode == Opcode.CLS and peer.borrower and not packet.destination.slot:
            for connection in list(peer.connections):
                connection.close("The command has finished")
            del self.peers.known[peer.address]
        elif packet.opcode not in (Opcode.CLS, Opcode.LOS, Opcode.RUT):
            self.counts.stray += 1
            if packet.opcode in (Opcode.OPN, Opcode.SNS, Opcode.EOF) or packet.opcode >= 0o200:
                self._post(peer, packet.reply(Opcode.LOS, b"No such connection"))

    def _broadcast(self, packet: Packet, peer: Peer, now: float) -> None:
        """Answer a BRD, an RFC to any host, which has a map of subnets before its contact name."""
        if packet.opcode != Opcode.BRD:
            return
        contact = packet.data[packet.acknowledged :].decode("ascii", "replace").partition(" ")[0]
        if (answer := self._simple_answer(contact.upper(), now)) is not None:
            self._post(peer, Packet(Opcode.ANS, packet.source, End(self.options.address), answer))

    def _forward(self, packet: Packet, source: Peer) -> None:
        peer = self.peers.known.get(packet.destination.address)
        if peer and peer.udp != source.udp and packet.hops < MAX_HOPS:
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

    def _new_connection(self, peer: Peer, there: End, now: float) -> Connection | None:
        if len(self._connections) >= MAX_CONNECTIONS or len(peer.connections) >= MAX_PER_PEER:
            return None
        self._slot = self._slot % 0xFFFF + 1
        while self._slot in self._connections:
            self._slot = self._slot % 0xFFFF + 1
        connection = Connection(
            End(self.options.address, self._slot), there, now, self._first_number
        )
        connection.on_output = partial(self._on_connection_output, connection, peer)
        self._connections[self._slot] = connection, peer
        peer.connections.add(connection)
        return connection

    def _on_connection_output(self, connection: Connection, peer: Peer) -> None:
        self._reschedule(connection, peer)
        self.on_output()

    def _reschedule(self, connection: Connection, peer: Peer) -> None:
        """After a connection changes, schedule its output and timer, or forget it if closed."""
        if connection.state is not State.CLOSED:
            peer.give_turn(connection)
            self._senders[peer] = None
            self._set_timer(connection)
        elif connection in peer.connections:
            peer.connections.remove(connection)
            connection.on_output = lambda: None  # Or else its memory would wait for the collector.
            peer.drop_turn(connection)
            del self._connections[connection.here.slot]
            self._timer_of.pop(connection.here.slot, None)
            if connection in self._half_open.get(connection.there, ()):
                del self._half_open[connection.there]
            if close_packet := connection.close_packet:
                self._post(peer, close_packet)

    def _abandon(self, connection: Connection, reason: str) -> None:
        """Drop a connection without a CLS. A peer that still uses it is sent a LOS."""
        connection.end(reason)
        connection.on_output()

    def _set_timer(self, connection: Connection) -> None:
        """Set a connection's timer, unless it has an earlier one, which is reset when it fires."""
        slot, deadline = connection.here.slot, connection.deadline
        if deadline < self._timer_of.get(slot, math.inf):
            self._timer_of[slot] = deadline
            heapq.heappush(self._timers, (deadline, slot))
            if len(self._timers) > 4 * len(self._timer_of) + 64:  # Most are stale by now.
                self._timers = sorted((when, slot) for slot, when in self._timer_of.items())

    def _run_timers(self, now: float) -> None:
        while self._timers and self._timers[0][0] <= now:
            when, slot = heapq.heappop(self._timers)
            if self._timer_of.get(slot) == when:
                del self._timer_of[slot]
                connection, peer = self._connections[slot]
                connection.tick(now)
                self._reschedule(connection, peer)
