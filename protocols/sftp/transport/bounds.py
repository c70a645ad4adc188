"""asyncssh's connection and channel, with a bound on all that a client can make them keep or do.

This, `lean`, `chacha` and `subsystem` use asyncssh's private names, so pyproject.toml pins it.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Sequence
from typing import cast

import asyncssh
from asyncssh import constants
from asyncssh.packet import PacketDecodeError, SSHPacket

from protocols.sftp.transport.fast_path import LeanChannel, LeanConnection
from protocols.sftp.transport.hostkeys import HostKeys, offer

_SMALLEST_PACKET = 1024
_PACKETS_AT_ONCE = 64
_CHANNEL_PACKET = 32 * 1024
_LOGON_MESSAGES = 256
_LOGON_MESSAGE = 16 * 1024
_HELD_FOR_NEW_KEYS = 8192
_WAIT_FOR_CLIENT = 1
_CRUMB = 4096


class BoundedConnection(LeanConnection):
    """It lets the client name its algorithms first, since the host keys offered depend on them."""

    def __init__(self, options: asyncssh.SSHServerConnectionOptions, keys: HostKeys) -> None:
        super().__init__(options)
        self.keyed = asyncio.Event()
        """Clear while keys are being exchanged, when asyncssh keeps all that it is to send."""
        self._keys = keys
        self._offered = False
        self._impatience: asyncio.TimerHandle | None = None
        self._logon_messages = 0
        self._parsing = asyncio.Event()
        self._parsing.set()

    def data_received(self, data: bytes, datatype: asyncssh.DataType = None) -> None:
        super().data_received(data, datatype)
        if len(self._deferred_packets) > _HELD_FOR_NEW_KEYS:
            raise ConnectionAbortedError("the client asks for more and will not finish its keys")

    async def caught_up(self) -> None:
        """Wait while a host key is fetched, since input would only pile up behind it."""
        await self._parsing.wait()

    def process_packet(self, pkttype: int, pktid: int, packet: SSHPacket) -> bool | Awaitable[None]:
        if not self._auth_complete:
            self._require_modest(pkttype, packet)
        if pkttype == constants.MSG_KEXINIT:
            self._parsing.clear()
            return self._exchange_keys(pktid, packet)
        if pkttype == constants.MSG_GLOBAL_REQUEST:  # None is granted, so none need be queued.
            packet.get_string()
            if packet.get_boolean():
                self.send_packet(constants.MSG_REQUEST_FAILURE)
            return True
        if pkttype == constants.MSG_CHANNEL_OPEN and self._refused_channel(_rest(packet)):
            return True
        return super().process_packet(pkttype, pktid, packet)

    async def reload_config(self) -> None:
        """asyncssh would build the same options again, in a thread, for each user name tried."""

    def _require_modest(self, pkttype: int, packet: SSHPacket) -> None:
        self._logon_messages += 1
        if (
            self._logon_messages > _LOGON_MESSAGES
            or len(packet.get_full_payload()) > _LOGON_MESSAGE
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
            fields = _rest(packet)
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
            self._server_host_key_algs = offer(known, self._client_version)
            self._send_kexinit()

    def _send_kexinit(self) -> None:
        self.keyed.clear()
        if self._offered:
            super()._send_kexinit()
        else:  # The client may be waiting for us, as RFC 4253 allows.
            self._impatience = self._loop.call_later(_WAIT_FOR_CLIENT, self._make_offer)

    def _send_deferred_packets(self) -> None:
        if self._kex_complete:
            self.keyed.set()
        super()._send_deferred_packets()

    def _cleanup(self, exc: Exception | None) -> None:
        if self._impatience:
            self._impatience.cancel()
        super()._cleanup(exc)
        self.keyed.set()


class BoundedChannel(LeanChannel):
    """It grants no request but to start, and hands over what has arrived even as it closes."""

    def __init__(self, conn: BoundedConnection, window: int) -> None:
        loop = asyncio.get_running_loop()
        super().__init__(conn, loop, False, False, False, 0, 0, None, "", window, _CHANNEL_PACKET)

    @property
    def longest_reply(self) -> int:
        """What can be cut into the client's packets without keeping others waiting."""
        return _PACKETS_AT_ONCE * self._send_pktsize

    def process_packet(self, pkttype: int, pktid: int, packet: SSHPacket) -> bool | Awaitable[None]:
        if pkttype == constants.MSG_CHANNEL_CLOSE:
            self._hand_over()
        elif pkttype == constants.MSG_CHANNEL_REQUEST:
            fields = _rest(packet)
            if fields.get_string() not in (b"exec", b"subsystem"):
                if fields.get_boolean() and not self.is_closing():
                    self.send_packet(constants.MSG_CHANNEL_FAILURE)
                return True
        return super().process_packet(pkttype, pktid, packet)

    def process_connection_close(self, exc: Exception | None) -> None:
        self._hand_over()
        super().process_connection_close(exc)

    def _accept_data(self, data: bytes, datatype: asyncssh.DataType = None) -> None:
        """The window counts bytes, so a backlog of tiny packets must cost no more than those."""
        super()._accept_data(data, datatype)
        backlog = self._recv_buf
        if len(backlog) > 1 and len(backlog[-2][0]) < _CRUMB:
            backlog[-2:] = [(backlog[-2][0] + backlog[-1][0], None)]

    def _hand_over(self) -> None:
        backlog, self._recv_buf = self._recv_buf, []
        if session := cast("asyncssh.SSHServerSession[bytes] | None", self._session):
            for data, datatype in backlog:
                session.data_received(data, datatype)


def _rest(packet: SSHPacket) -> SSHPacket:
    """To look ahead in."""
    return SSHPacket(packet.get_remaining_payload())
