"""The `sftp` subsystem: asyncssh's packet handler, with back-pressure, time-outs and a trace."""

from typing import Any, ClassVar, cast

import asyncssh
from asyncssh.constants import FXP_OPENDIR, FXP_WRITE
from asyncssh.packet import SSHPacket
from asyncssh.sftp import MAX_SFTP_PACKET_LEN, MAX_SFTP_VERSION, SFTPServerHandler

from protocols.sftp.describe import describe
from protocols.sftp.files import Files
from protocols.site import Client
from protocols.stream import Stream

_RANGES = b"ranges@asyncssh.com"
"""An extension that goes round the `SFTPServer`, to seek in a host file."""


class _Request(SSHPacket):
    def check_end(self) -> None:
        """Ignore what follows the last field, as OpenSSH does: rclone pads a file's last write."""


class Subsystem(SFTPServerHandler):
    def __init__(self, client: Client, stream: Stream, files: Files) -> None:
        # With reading and writing overridden, the handler needs only what a channel has too.
        channel = cast(Any, files.channel)
        super().__init__(files, channel, channel, MAX_SFTP_VERSION)
        self._client = client
        self._stream = stream
        self._files = files

    async def recv_packet(self) -> SSHPacket:
        """The next request, once the client has taken the replies so far."""
        client, stream, limits = self._client, self._stream, self._client.site.limits
        stream.patience = limits.transfer_timeout
        await stream.drain()
        await client.stream.drain()
        await stream.wait_readable(None)
        stream.patience = limits.request_timeout
        length = int.from_bytes(await stream.read_exactly(4))
        if length > MAX_SFTP_PACKET_LEN:
            raise asyncssh.SFTPBadMessage("The packet is too long.")
        parts = []
        while length:
            if not (part := await stream.read_some(length)):
                raise EOFError("the channel closed in mid-packet")
            parts.append(part)
            length -= len(part)
        payload = b"".join(parts)
        client.requests += 1
        if client.traced:
            client.trace("request", describe(payload, self._version), payload)
        if payload and payload[0] == FXP_WRITE:
            _require_whole_write(SSHPacket(payload))
        return _Request(payload)

    def send_packet(self, pkttype: int, pktid: int | None, *args: bytes) -> None:
        length = 1 + sum(map(len, args))
        packet = b"".join([length.to_bytes(4), bytes([pkttype]), *args])
        self._stream.write(packet)
        if self._client.traced:
            self._client.trace("reply", describe(packet[4:], self._version), packet[4:])

    async def _cleanup(self, exc: Exception | None) -> None:
        """Stop, and close nothing: asyncssh's own would publish every half-sent upload."""
        self._reader = None
        if exc:
            raise ConnectionAbortedError(str(exc) or repr(exc))

    async def _open_directory(self, packet: SSHPacket) -> bytes:
        """Refuse a listing when it is opened, where clients expect that, and not when read."""
        if len(self._dir_handles) >= self._client.site.store.options.open_files_per_user:
            raise asyncssh.SFTPFailure("Too many directories are open; close some.")
        await self._files.require_listable(SSHPacket(packet.get_remaining_payload()).get_string())
        return await self._process_opendir(packet)

    _extensions: ClassVar = [  # type: ignore[misc]
        extension for extension in SFTPServerHandler._extensions if extension[0] != _RANGES
    ]
    _packet_handlers: ClassVar = {  # type: ignore[misc]
        **{key: run for key, run in SFTPServerHandler._packet_handlers.items() if key != _RANGES},
        FXP_OPENDIR: cast(Any, _open_directory),
    }


def _require_whole_write(packet: SSHPacket) -> None:
    """Raising here ends the channel. Were the write only refused, a close would publish a gap."""
    packet.get_byte()
    packet.get_uint32()
    packet.get_string()
    packet.get_uint64()
    packet.get_string()
