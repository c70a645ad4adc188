"""A node's peers: which hosts it accepts packets from, their UDP addresses, and their pacing."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import ip_address

from protocols.transports.chaosnet.connection import GIVE_UP, Connection
from protocols.transports.chaosnet.options import ChaosnetOptions, UdpAddress, is_address
from protocols.transports.chaosnet.packets import End, Packet

MAX_LEARNED = 256
MAX_QUEUED = 128


@dataclass(eq=False)
class Peer:
    """Another host, with its counters and its paced queue of outgoing packets."""

    address: int
    udp: UdpAddress
    pace: float
    name: str | None = None
    """The configured name, or None for a peer that was learned from its packets."""
    borrower: bool = False
    """Whether it is a command on this machine, which has been lent its address."""
    heard: float | None = None
    received: int = 0
    sent: int = 0
    retransmissions: int = 0
    connections: set[Connection] = field(default_factory=set)
    """The connections with this peer that are not closed."""
    next_send_at: float = 0.0
    """The earliest time at which the peer may be sent another packet."""
    _turns: deque[Connection | None] = field(default_factory=deque)
    _in_turn: set[Connection | None] = field(default_factory=set)
    _posted: deque[Packet] = field(default_factory=deque)

    @property
    def pending(self) -> bool:
        return bool(self._turns)

    def connections_to(self, end: End) -> set[Connection]:
        return {connection for connection in self.connections if connection.there == end}

    def post(self, packet: Packet) -> bool:
        """Queue a packet that belongs to no connection here. Return False if the queue is full."""
        if room := len(self._posted) < MAX_QUEUED:
            self._posted.append(packet)
            self.give_turn(None)
        return room

    def give_turn(self, connection: Connection | None) -> None:
        """Add a connection to the round robin. None stands for the packets from `post`."""
        if connection not in self._in_turn:
            self._in_turn.add(connection)
            self._turns.append(connection)

    def drop_turn(self, connection: Connection) -> None:
        if connection in self._in_turn:
            self._in_turn.remove(connection)
            self._turns.remove(connection)

    def transmit(self, now: float) -> tuple[Packet, Connection | None] | None:
        """Return the next packet and its connection, in turns, so no transfer delays a command."""
        while self._turns:
            if connection := self._turns[0]:
                before = connection.retransmissions
                packet = connection.transmit(now)
                self.retransmissions += connection.retransmissions - before
            else:
                packet = self._posted.popleft() if self._posted else None
            if packet:
                self._turns.rotate(-1)
                self.sent += 1
                self.next_send_at = now + self.pace
                return packet, connection
            self._in_turn.remove(self._turns.popleft())
        return None


class Peers:
    """The table of peers: the configured ones, and those learned from packets on loopback."""

    def __init__(self, options: ChaosnetOptions, peer_udp: Mapping[str, UdpAddress]) -> None:
        self.known: dict[int, Peer] = {}
        self.relay: Peer | None = None
        """The peer that forwards all our packets, if this node has borrowed its address."""
        self.configure(options, peer_udp)

    def configure(self, options: ChaosnetOptions, peer_udp: Mapping[str, UdpAddress]) -> list[Peer]:
        """Apply options, given each peer's resolved `udp`. Return the peers that were dropped."""
        self._options, old = options, self.known
        self.known = {
            address: peer
            for address, peer in old.items()
            if is_local(peer.udp) and address != options.address
        }
        for peer in self.known.values():
            peer.name, peer.pace = None, 0 if peer.borrower else options.pace
        for name, wanted in options.peers.items():
            kept = old.get(wanted.address)
            peer = (
                kept
                if kept and kept.udp == peer_udp[name]
                else Peer(wanted.address, peer_udp[name], 0)
            )
            peer.name, peer.pace = name, options.pace if wanted.pace is None else wanted.pace
            self.known[wanted.address] = peer
        return [peer for address, peer in old.items() if self.known.get(address) is not peer]

    def toward(self, address: int) -> Peer | None:
        return self.relay or self.known.get(address)

    def sender(self, address: int, origin: UdpAddress) -> Peer | None:
        """Return the peer that sent a packet, learning it if need be, or None to ignore it."""
        peer = self.toward(address)
        if peer and peer.udp == origin:
            return peer
        if peer and (peer is self.relay or peer.name or peer.borrower or peer.connections):
            return None
        if not is_local(origin) or not is_address(address) or address == self._options.address:
            return None
        return self._learn(Peer(address, origin, self._options.pace))

    def lend(self, origin: UdpAddress, now: float) -> Peer | None:
        """Give a command the highest address on this subnet that no one is known to have."""
        if self.relay or not is_local(origin):
            return None
        for peer in list(self.known.values()):
            if peer.borrower and peer.udp == origin:
                return peer
            if peer.borrower and not peer.connections and now - (peer.heard or 0) > GIVE_UP:
                del self.known[peer.address]
        own = self._options.address
        for address in range(own & 0xFF00 | 0xFE, own & 0xFF00, -1):
            if address != own and address not in self.known:
                return self._learn(Peer(address, origin, 0, borrower=True, heard=now))
        return None

    def _learn(self, peer: Peer) -> Peer | None:
        learned = [each for each in self.known.values() if not each.name]
        if len(learned) >= MAX_LEARNED and peer.address not in self.known:
            idle = (each for each in learned if not each.connections and not each.borrower)
            if not (quietest := min(idle, key=lambda each: each.heard or 0, default=None)):
                return None
            del self.known[quietest.address]
        self.known[peer.address] = peer
        return peer


def is_local(udp: UdpAddress) -> bool:
    """Return True if a numeric address is on loopback, even in its IPv4-mapped IPv6 form."""
    return ip_address(udp.host.removeprefix("::ffff:")).is_loopback
