"""The server's end of a data connection (section 8.8): a TCP port or Chaos contact, used once."""

import asyncio
import random
import secrets
import socket
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from protocols.lispm.errors import Refusal
from protocols.nfile.token_stream import TokenStream
from protocols.site import Client
from protocols.stream import Stream
from protocols.transports.chaosnet.link import Link

_LARGEST_LIST = 1024  # A user has only data, EOF and identifiers to send here.


class DataConnection(ABC):
    """Awaits one connection from the control connection's host. Each network has a subclass."""

    def __init__(self, client: Client) -> None:
        self.wire: TokenStream | None = None
        self._client = client
        self._listen_ended = asyncio.Event()
        self._expiry: asyncio.TimerHandle | None = None

    async def listen(self) -> str:
        """Start listening, and return the connection identifier to send to the user."""
        identifier = await self._open_listener()
        timeout = self._client.site.limits.request_timeout
        self._expiry = asyncio.get_running_loop().call_later(timeout, self.close)
        return identifier

    @property
    def broken(self) -> bool:
        return self.wire.broken if self.wire else self._listen_ended.is_set()

    async def established(self) -> TokenStream:
        if not self._listen_ended.is_set():
            await self._listen_ended.wait()
        if self.wire is None:
            raise ConnectionError("the data connection was never made")
        return self.wire

    def close(self) -> None:
        self._stop_listening()
        if self.wire:
            self.wire.stream.abort()

    @abstractmethod
    async def _open_listener(self) -> str:
        """Listen, passing the user's connection to `_accept`. Return the port or contact name."""

    @abstractmethod
    def _close_listener(self) -> None:
        """Stop accepting connections. This may be called more than once."""

    def _accept(self, stream: Stream) -> None:
        """Adopt the user's connection, which carries records as in section 12.1."""
        limits = self._client.site.limits
        stream.patience = limits.transfer_timeout
        self.wire = TokenStream(stream, _LARGEST_LIST, limits.nesting, data_stream=True)
        self._stop_listening()

    def _stop_listening(self) -> None:
        self._listen_ended.set()
        if self._expiry:
            self._expiry.cancel()
        self._close_listener()


class TcpDataConnection(DataConnection):
    """A data connection over TCP. It listens at the control connection's local address."""

    def __init__(self, client: Client, ports: tuple[int, int] | None) -> None:
        super().__init__(client)
        self._first, self._last = ports or (0, 0)
        self._server: asyncio.Server | None = None
        self._peer = ""

    async def _open_listener(self) -> str:
        transport = self._client.stream.transport
        local, peer = (transport.get_extra_info(end) for end in ("sockname", "peername"))
        if not isinstance(local, tuple) or not isinstance(peer, tuple):
            local = peer = ("127.0.0.1", 0)  # A Unix socket or a line: the client is on this host.
        self._peer = peer[0]
        loop = asyncio.get_running_loop()
        listener = _bind(local, range(self._first, self._last + 1))
        try:
            port = listener.getsockname()[1]
            self._server = await loop.create_server(lambda: Stream(self._connected), sock=listener)
        except BaseException:
            listener.close()
            raise
        return str(port)

    def _close_listener(self) -> None:
        if self._server:
            self._server.close()
            self._server = None

    def _connected(self, stream: Stream) -> None:
        peer = stream.transport.get_extra_info("peername")
        if self._listen_ended.is_set() or not peer or peer[0] != self._peer:
            # Abort later: uvloop starts reading once this returns, and fails on a closed socket.
            asyncio.get_running_loop().call_soon(stream.abort)
        else:
            self._accept(stream)


class ChaosDataConnection(DataConnection):
    """A data connection over Chaosnet. It listens on a random contact name."""

    def __init__(self, client: Client, control: Link) -> None:
        super().__init__(client)
        self._control = control
        self._unlisten: Callable[[], None] = lambda: None

    async def _open_listener(self) -> str:
        contact = f"NFILE-{secrets.token_hex(6).upper()}"
        self._unlisten = self._control.host.listen(contact, self._incoming_call)
        return contact

    def _close_listener(self) -> None:
        self._unlisten()

    def _incoming_call(self, link: Link) -> None:
        if link.peer == self._control.peer:
            self._accept(link)
        else:
            link.abort()


def data_connection_for(client: Client, ports: tuple[int, int] | None) -> DataConnection:
    if isinstance(client.stream, Link):
        return ChaosDataConnection(client, client.stream)
    return TcpDataConnection(client, ports)


def _bind(local: tuple[str | int, ...], ports: Sequence[int]) -> socket.socket:
    family = socket.AF_INET6 if len(local) > 2 else socket.AF_INET
    first, cause = random.randrange(len(ports)), ""
    for step in range(len(ports)):
        address = (local[0], ports[(first + step) % len(ports)], *local[2:])
        try:
            listener = socket.create_server(address, family=family, backlog=8)
        except OSError as error:
            cause = error.strerror or ""
            continue
        # Accepted sockets inherit this, without which a short file's EOF can wait for an ACK.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return listener
    raise Refusal("NET", f"No data port could be opened: {cause}")
