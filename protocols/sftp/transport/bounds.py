"""asyncssh's connection and channel, with limits on the memory and work a client can demand.

This module, `fast_path`, `chacha` and `subsystem` use asyncssh's private names, so pyproject.toml
pins its version.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Sequence
from typing import cast

import asyncssh
from asyncssh import constants
from asyncssh.packet import PacketDecodeError, SSHPacket

from protocols.sftp.transport.fast_path import FastChannel, FastConnection
from protocols.sftp.transport.hostkeys import HostKeys, algorithms_to_offer

_SMALLEST_PACKET = 1024
_PACKETS_AT_ONCE = 64
_CHANNEL_PACKET = 32 * 1024
_MAX_LOGON_MESSAGES = 256
_MAX_LOGON_MESSAGE_SIZE = 16 * 1024
_MAX_DEFERRED_PACKETS = 8192
_WAIT_FOR_CLIENT = 1
_JOIN_BELOW = 4096


class BoundedConnection(FastConnection):
    """A connection with limits. It awaits the client's KEXINIT, to choose host keys to offer."""

    def __init__(self, options: asyncssh.SSHServerConnectionOptions, keys: HostKeys) -> None:
        super().__init__(options)
        self.keys_ready = asyncio.Event()
        """Clear during a key exchange, when asyncssh queues all outgoing packets."""
        self._keys = keys
        self._offered = False
        self._offer_timer: asyncio.TimerHandle | None = None
        self._logon_messages = 0
        self._parsing = asyncio.Event()
        self._parsing.set()

    def data_received(self, data: bytes, datatype: asyncssh.DataType = None) -> None:
        super().data_received(data, datatype)
        if len(self._deferred_packets) > _MAX_DEFERRED_PACKETS:
            raise ConnectionAbortedError("the client asks for more and will not finish its keys")

    async def wait_for_host_key(self) -> None:
        """Wait while a host key is fetched, since input would only pile up behind it."""
        await self._parsing.wait()

    def process_packet(self, pkttype: int, pktid: int, packet: SSHPacket) -> bool | Awaitable[None]:
        if not self._auth_complete:
            self._check_logon_limits(pkttype, packet)
        if pkttype == constants.MSG_KEXINIT:
            self._parsing.clear()
            return self._exchange_keys(pktid, packet)
        if pkttype == constants.MSG_GLOBAL_REQUEST:  # None is granted, so none need be queued.
            packet.get_string()
            if packet.get_boolean():
                self.send_packet(constants.MSG_REQUEST_FAILURE)
            return True
        if pkttype == constants.MSG_CHANNEL_OPEN and self._refused_channel(_peek(packet)):
            return True
        return super().process_packet(pkttype, pktid, packet)

    async def reload_config(self) -> None:
        """Do nothing. asyncssh would rebuild the same options, in a thread, for each user name."""

    def _check_logon_limits(self, pkttype: int, packet: SSHPacket) -> None:
        self._logon_messages += 1
        if (
            self._logon_messages > _MAX_LOGON_MESSAGES
            or len(packet.get_full_payload()) > _MAX_LOGON_MESSAGE_SIZE
            or (pkttype == constants.MSG_KEXINIT and self._session_id)
        ):
            raise asyncssh.ProtocolError("Too much was asked before logging on")

    def _refused_channel(self, packet: SSHPacket) -> bool:
        kind, number = packet.get_string(), packet.get_uint32()
        _window, packet_size = packet.get_uint32(), packet.get_uint32()
        if kind != b"session":
            reason = "Nothing is forwarded"
        elif packet_size < _SMALLEST_PACKET:
            reason = f"A channel's packets must be allowed {_SMALLEST_PACKET} bytes"
        else:
            return False
        code = constants.OPEN_ADMINISTRATIVELY_PROHIBITED
        self.send_channel_open_failure(number, code, reason, constants.DEFAULT_LANG)
        return True

    async def _exchange_keys(self, pktid: int, packet: SSHPacket) -> None:
        try:
            fields = _peek(packet)
            fields.get_bytes(16)
            fields.get_namelist()
            self._make_offer(known := fields.get_namelist())
            offered = self._server_host_key_algs or ()
            if chosen := next((name for name in known if name in offered), None):
                (pair,) = asyncssh.load_keypairs([await self._keys.key(chosen)])
                self._server_host_keys = OrderedDict({chosen: pair})
            await self._process_kexinit(constants.MSG_KEXINIT, pktid, packet)
        except PacketDecodeError as error:
            raise asyncssh.ProtocolError(str(error)) from None
        finally:
            self._parsing.set()

    def _make_offer(self, known: Sequence[bytes] = ()) -> None:
        if not self._offered:
            self._offered = True
            self._server_host_key_algs = algorithms_to_offer(known, self._client_version)
            self._send_kexinit()

    def _send_kexinit(self) -> None:
        self.keys_ready.clear()
        if self._offered:
            super()._send_kexinit()
        else:  # The client may be waiting for us, as RFC 4253 allows.
            self._offer_timer = self._loop.call_later(_WAIT_FOR_CLIENT, self._make_offer)

    def _send_deferred_packets(self) -> None:
        if self._kex_complete:
            self.keys_ready.set()
        super()._send_deferred_packets()

    def _cleanup(self, exc: Exception | None) -> None:
        if self._offer_timer:
            self._offer_timer.cancel()
        super()._cleanup(exc)
        self.keys_ready.set()


class BoundedChannel(FastChannel):
    """A channel that grants only exec and subsystem, and delivers buffered input on close."""

    def __init__(self, conn: BoundedConnection, window: int) -> None:
        loop = asyncio.get_running_loop()
        super().__init__(conn, loop, False, False, False, 0, 0, None, "", window, _CHANNEL_PACKET)

    @property
    def longest_reply(self) -> int:
        """The longest reply that can be split into packets without delaying other clients."""
        return _PACKETS_AT_ONCE * self._send_pktsize

    def process_packet(self, pkttype: int, pktid: int, packet: SSHPacket) -> bool | Awaitable[None]:
        if pkttype == constants.MSG_CHANNEL_CLOSE:
            self._deliver_backlog()
        elif pkttype == constants.MSG_CHANNEL_REQUEST:
            fields = _peek(packet)
            if fields.get_string() not in (b"exec", b"subsystem"):
                if fields.get_boolean() and not self.is_closing():
                    self.send_packet(constants.MSG_CHANNEL_FAILURE)
                return True
        return super().process_packet(pkttype, pktid, packet)

    def process_connection_close(self, exc: Exception | None) -> None:
        self._deliver_backlog()
        super().process_connection_close(exc)

    def _accept_data(self, data: bytes, datatype: asyncssh.DataType = None) -> None:
        """Join tiny buffered packets: the window limits bytes, not the overhead of packets."""
        super()._accept_data(data, datatype)
        backlog = self._recv_buf
        if len(backlog) > 1 and len(backlog[-2][0]) < _JOIN_BELOW:
            backlog[-2:] = [(backlog[-2][0] + backlog[-1][0], None)]

    def _deliver_backlog(self) -> None:
        backlog, self._recv_buf = self._recv_buf, []
        if session := cast("asyncssh.SSHServerSession[bytes] | None", self._session):
            for data, datatype in backlog:
                session.data_received(data, datatype)


def _peek(packet: SSHPacket) -> SSHPacket:
    """Return a copy of the packet's unread part, for peeking."""
    return SSHPacket(packet.get_remaining_payload())
