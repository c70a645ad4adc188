"""The Chaosnet host, which runs a `Node` on a UDP socket and timers, and the `chaos` transport."""

import asyncio
import errno
import math
import random
import socket
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Self

from protocols.transports import Arrival, ArrivalCallback, Transport
from protocols.transports.chaosnet.connection import Connection
from protocols.transports.chaosnet.link import Link
from protocols.transports.chaosnet.node import ADDRESS_REQUEST, ContactHandler, Node
from protocols.transports.chaosnet.options import ChaosnetOptions, UdpAddress
from protocols.transports.chaosnet.packets import BadPacket, Opcode, decode, encode
from protocols.transports.chaosnet.peers import Peer

_LARGEST_DATAGRAM = 2048
_READ_AT_ONCE = 64
_RECEIVE_BUFFER = 2**20
_CLOSE_TIMEOUT = 1.0
_BORROW_TRIES, _BORROW_WAIT = 10, 0.5


class Host:
    """A running Chaosnet host, which accepts and makes connections. `configure` starts it."""

    node: Node

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._contacts: dict[str, ContactHandler] = {}
        self._socket: socket.socket | None = None
        self._timer: asyncio.Handle | None = None
        self._due = math.inf

    @classmethod
    async def join(cls, options: ChaosnetOptions) -> Self:
        """Start a host for a command. If another fsgate has the UDP port, relay through that one.

        An emulator sends all its packets to one port, so another port would not work.
        """
        self = cls()
        try:
            await self.configure(options)
        except OSError as error:
            if error.errno != errno.EADDRINUSE or not await self._borrow_address(options):
                raise
        return self

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @property
    def udp(self) -> UdpAddress:
        """The bound UDP address, with the real port if 0 was configured."""
        assert self._socket
        return UdpAddress(*self._socket.getsockname()[:2])

    async def configure(self, options: ChaosnetOptions) -> None:
        """Start the host, or apply new options. If this raises `OSError`, nothing has changed."""
        family, udp = await self._resolve(options.udp)
        peer_udp = {
            name: (await self._resolve(peer.udp, family))[1] for name, peer in options.peers.items()
        }
        if not self._socket:
            self._set_socket(_bind_socket(family, udp))
            self._start(options, peer_udp)
            return
        if options.udp != self.node.options.udp and udp != self.udp:
            self._rebind(family, udp)
        self.node.configure(options, peer_udp)
        self._send_soon()

    async def close(self) -> None:
        """Close every connection, and give the peers a moment to be told so."""
        if not self._socket:
            return
        try:
            self.node.close_all("The host is going down")
            self._send_soon()
            end = monotonic() + _CLOSE_TIMEOUT
            while self.node.sending and monotonic() < end:
                await asyncio.sleep(0.002)
        finally:
            self._set_socket(None)

    def listen(self, contact: str, answer: Callable[[Link], object]) -> Callable[[], None]:
        """Call `answer` with each connection to a contact name. Return a function that stops."""

        def handler(connection: Connection, arguments: str) -> None:
            answer(Link(connection, self, arguments))

        def stop() -> None:
            if self._contacts.get(contact.upper()) is handler:
                del self._contacts[contact.upper()]

        self._contacts[contact.upper()] = handler
        return stop

    async def call(self, address: int, request: str) -> Link:
        """Connect to a contact name, which arguments may follow. Raises `ConnectionError`."""
        if not self._socket:
            raise ConnectionRefusedError("The Chaosnet host has stopped")
        link = Link(self.node.call(address, request.encode("ascii", "replace"), monotonic()), self)
        try:
            await link.opened()
        except BaseException:
            link.abort()
            raise
        return link

    def name_of(self, address: int) -> str:
        """Return a peer's name for display, or else its address in octal."""
        peer = self.node.peers.known.get(address)
        return (peer and peer.name) or f"{address:o}"

    async def _borrow_address(self, options: ChaosnetOptions) -> bool:
        family, udp = await self._resolve(options.udp)
        loopback = "::1" if family == socket.AF_INET6 else "127.0.0.1"
        holder = udp._replace(host=loopback) if udp.host in ("0.0.0.0", "::") else udp
        own = _bind_socket(family, UdpAddress(loopback, 0))
        try:
            for _ in range(_BORROW_TRIES):
                with suppress(TimeoutError, BadPacket, ConnectionError):
                    own.sendto(encode(ADDRESS_REQUEST, 0), holder)
                    async with asyncio.timeout(_BORROW_WAIT):
                        answer = decode(await self._loop.sock_recv(own, _LARGEST_DATAGRAM))
                    if answer.opcode == Opcode.ANS:
                        lent = options.model_copy(
                            update={
                                "address": answer.destination.address,
                                "peers": {},
                                "routes": False,
                            }
                        )
                        self._set_socket(own.dup())
                        self._start(lent, {})
                        self.node.peers.relay = Peer(answer.source.address, holder, 0)
                        return True
        finally:
            own.close()
        return False

    async def _resolve(self, udp: UdpAddress, family: int = 0) -> tuple[int, UdpAddress]:
        flags = socket.AI_V4MAPPED if family == socket.AF_INET6 else 0
        try:
            found = await self._loop.getaddrinfo(
                *udp, family=family, type=socket.SOCK_DGRAM, flags=flags
            )
        except socket.gaierror:
            raise OSError(f"{udp.host} is unknown, or is of another IP version") from None
        family, *_, address = min(found)  # IPv4 by choice, which is what emulators use.
        return family, UdpAddress(str(address[0]), udp.port)

    def _rebind(self, family: int, udp: UdpAddress) -> None:
        """Move to a new address. Close the old socket first, since the port may be the same."""
        assert self._socket
        old = self._socket.family, self.udp
        self._set_socket(None)
        try:
            self._set_socket(_bind_socket(family, udp))
        except OSError:
            self._set_socket(_bind_socket(*old))
            self._send_soon()
            raise

    def _start(self, options: ChaosnetOptions, peer_udp: dict[str, UdpAddress]) -> None:
        slot = random.randint(1, 0xFFFF)  # A peer may remember the indices of our last run.
        self.node = Node(options, peer_udp, monotonic(), self._contacts, slot)
        self.node.on_output = self._send_soon
        self._send_soon()

    def _set_socket(self, new: socket.socket | None) -> None:
        if old := self._socket:
            self._loop.remove_reader(old.fileno())
            old.close()
        self._socket = new
        if new:
            self._loop.add_reader(new.fileno(), self._read, new)
        else:
            self._wake_at(math.inf)

    def _read(self, sock: socket.socket) -> None:
        for _ in range(_READ_AT_ONCE):
            try:
                datagram, origin = sock.recvfrom(_LARGEST_DATAGRAM)
            except OSError:  # Nothing is left to read, or an earlier send was refused.
                break
            self.node.receive(datagram, UdpAddress(*origin[:2]), monotonic())
        self._send_soon()

    def _send_soon(self) -> None:
        if self._due and self._socket:
            self._wake_at(0)

    def _send(self) -> None:
        assert self._socket
        self._due = 0  # Ignore wake-ups meanwhile: the node's deadline covers them.
        for datagram, udp in self.node.datagrams_due(monotonic()):
            with suppress(OSError):  # It is lost, as any datagram may be.
                self._socket.sendto(datagram, udp)
        self._wake_at(self.node.deadline)

    def _wake_at(self, due: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._due, self._timer = due, None
        if not due:
            self._timer = self._loop.call_soon(self._send)
        elif due < math.inf:  # A timer may count in whole milliseconds, and must not fire early.
            self._timer = self._loop.call_later(max(due - monotonic(), 0.001), self._send)


def _bind_socket(family: int, udp: UdpAddress) -> socket.socket:
    sock = socket.socket(family, socket.SOCK_DGRAM)
    try:
        sock.setblocking(False)
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        sock.bind(udp)
    except OSError:
        sock.close()
        raise
    return sock


class ChaosTransport(Transport):
    """Accepts the Chaosnet connections to one contact name."""

    def __init__(self, host: Host, contact: str, arrived: ArrivalCallback) -> None:
        super().__init__(arrived)
        self._host = host
        self._contact = contact

    def __str__(self) -> str:
        return f"chaos:{self._contact}"

    async def open(self) -> None:
        self._stop = self._host.listen(self._contact, self._called)

    async def close(self) -> None:
        self._stop()

    def _called(self, link: Link) -> None:
        # A host on loopback chooses its own address, so unnamed peers count as one source.
        peer = self._host.node.peers.known[link.peer]
        source = f"chaos:{peer.name}" if peer.name else "chaos"
        self._arrived(Arrival(link, f"chaos:{self._host.name_of(link.peer)}", source))
