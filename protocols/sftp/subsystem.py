"""The `sftp` subsystem: asyncssh's packet handler, with back-pressure, time-outs and a trace."""

from contextlib import suppress
from typing import Any, ClassVar, cast

import asyncssh
from asyncssh import SFTPLimits, SFTPName, constants
from asyncssh.packet import PacketDecodeError, SSHPacket, String, UInt64
from asyncssh.sftp import (
    MAX_SFTP_PACKET_LEN,
    MAX_SFTP_READ_LEN,
    MAX_SFTP_VERSION,
    SFTPServerHandler,
)

from backends.turns import take_turn
from protocols.sftp.describe import describe
from protocols.sftp.filesystem.handles import Handle
from protocols.sftp.filesystem.requests import FileSystem, Listing
from protocols.sftp.transport.fast_path import skip_logging
from protocols.site import Client
from protocols.stream import Stream

_LONGEST_WRITE = 256 * 1024
"""The write limit that clients are told. A longer write is done in pieces as it arrives."""
_LONGEST_PACKET = _LONGEST_WRITE + 1024
_LONGEST_OTHER = 64 * 1024
_MAX_PARTS = 64
_RANGES = b"ranges@asyncssh.com"
"""An extension that is disabled, because it bypasses the `SFTPServer` to seek in a host file."""
_EXPAND_PATH = b"expand-path@openssh.com"
_OVERWRITING = constants.FXR_OVERWRITE | constants.FXR_ATOMIC
_WRITE = bytes([constants.FXP_WRITE])
_READ_REQUESTS = bytes([constants.FXP_READ]), bytes([constants.FXP_READDIR])

# Last fields that clients omit, as (the version that added the field, the number of strings
# before it, its default). Only REALPATH's is optional in the drafts.
_OMITTED_FIELDS = {
    constants.FXP_REALPATH: (6, 1, bytes([constants.FXRP_NO_CHECK])),
    constants.FXP_STAT: (4, 1, bytes(4)),
    constants.FXP_LSTAT: (4, 1, bytes(4)),
    constants.FXP_FSTAT: (4, 1, bytes(4)),
    constants.FXP_RENAME: (5, 2, bytes(4)),
}
# These clients send SYMLINK's target first, as OpenSSH's server wants (its PROTOCOL, section 4.1).
_TARGET_FIRST = ("OpenSSH", "paramiko", "libssh2", "rclone", "SSH-2.0-Go", "JSCH")


class _Request(SSHPacket):
    def check_end(self) -> None:
        """Ignore what follows the last field, as OpenSSH does: rclone pads a file's last write."""


class Subsystem(SFTPServerHandler):
    """Reads one channel's SFTP requests, and answers them from a `FileSystem`."""

    # Text mode needs no conversion, and access bits other than those for data are ignored.
    _supported_open_flags = (
        SFTPServerHandler._supported_open_flags
        | constants.FXF_APPEND_DATA_ATOMIC
        | constants.FXF_TEXT_MODE
        | constants.FXF_NOFOLLOW
    )
    _supported_access_mask = 0x001F01FF
    log_received_packet = skip_logging

    def __init__(self, client: Client, stream: Stream, files: FileSystem) -> None:
        # With reading and writing overridden, the handler needs only what a channel has too.
        channel = cast(Any, files.channel)
        super().__init__(files, channel, channel, MAX_SFTP_VERSION)
        self._client = client
        self._stream = stream
        self._files = files
        version = channel.get_extra_info("client_version", "")
        self._nonstandard_symlink = any(name in version for name in _TARGET_FIRST)

    async def recv_packet(self) -> SSHPacket:
        """Return the next request. Once the client has gone, skip its READs and READDIRs."""
        while True:
            connected = await self._drain_replies()
            payload = await self._next_payload()
            if connected or not payload.startswith(_READ_REQUESTS):
                return _Request(self._add_omitted_field(payload))

    def send_packet(self, pkttype: int, pktid: int | None, *args: bytes) -> None:
        length = 1 + sum(map(len, args))
        packet = b"".join([length.to_bytes(4), bytes([pkttype]), *args])
        self._stream.write(packet)
        if self._client.traced:
            self._client.trace("reply", describe(packet[4:], self._version), packet[4:])

    async def _drain_replies(self) -> bool:
        self._stream.patience = self._client.site.limits.transfer_timeout
        try:
            await self._stream.drain()
        except ConnectionError:
            await take_turn()
            return False
        return True

    async def _next_payload(self) -> bytes:
        client, stream = self._client, self._stream
        await stream.wait_readable(None)
        stream.patience = client.site.limits.request_timeout
        length = int.from_bytes(await stream.read_exactly(4))
        payload = await self._read_bytes(1) if 0 < length <= MAX_SFTP_PACKET_LEN else b""
        writing = payload == _WRITE
        if length > _LONGEST_OTHER and not writing:
            raise asyncssh.SFTPBadMessage("The packet is too long.")
        payload = await self._read_bytes(min(length, _LONGEST_PACKET) - len(payload), payload)
        client.requests += 1
        if client.traced:
            client.trace("request", describe(payload, self._version), payload)
        return (
            await self._write_leading_pieces(payload, length - len(payload)) if writing else payload
        )

    async def _read_bytes(self, length: int, start: bytes = b"") -> bytes:
        parts = [start]
        while length:
            if not (part := await self._stream.read_some(length)):
                raise EOFError("the channel closed in mid-packet")
            parts.append(part)
            if len(parts) > _MAX_PARTS:  # Tiny packets must cost no more than their bytes.
                parts = [b"".join(parts)]
            length -= len(part)
        return b"".join(parts)

    async def _write_leading_pieces(self, payload: bytes, unread: int) -> bytes:
        """Write all but the last piece of a long WRITE, and return a WRITE packet for that piece.

        If an earlier piece fails, so will the last. A malformed write ends the channel: if it were
        only refused, a close would publish a file with a gap.
        """
        packet = SSHPacket(payload)
        packet.get_bytes(5)
        handle, offset, left = packet.get_string(), packet.get_uint64(), packet.get_uint32()
        start = len(packet.get_consumed_payload())
        if left > len(payload) - start + unread:
            raise PacketDecodeError("Incomplete packet")
        if not unread:
            return payload
        data = payload[start : start + left]
        while unread:
            with suppress(asyncssh.SFTPError):
                await self._files.write(self._handle(handle), offset, data)
            offset, left = min(offset + len(data), 2**64 - 1), left - len(data)
            data = await self._read_bytes(size := min(unread, _LONGEST_WRITE))
            data, unread = data[:left], unread - size
        return payload[:5] + String(handle) + UInt64(offset) + String(data)

    async def _process_packet(self, pkttype: int, pktid: int, packet: SSHPacket) -> None:
        if pkttype == constants.FXP_READ and (long := await self._long_read(packet)):
            await self._send_in_pieces(pktid, *long)
        else:
            await super()._process_packet(pkttype, pktid, packet)

    async def _long_read(self, packet: SSHPacket) -> tuple[Handle, int, int] | None:
        """Return the handle, start and end of a valid READ too long to buffer, or else None."""
        with suppress(PacketDecodeError, asyncssh.SFTPError):
            fields, most = SSHPacket(packet.get_remaining_payload()), self._files.longest_read
            handle, start = self._handle(fields.get_string()), fields.get_uint64()
            if (length := min(fields.get_uint32(), MAX_SFTP_READ_LEN)) > most:
                end = min(start + length, (await self._files.fstat(handle)).size or 0)
                if end - start > most and await self._files.read(handle, start, 1):
                    return handle, start, end
        return None

    async def _send_in_pieces(self, pktid: int, handle: Handle, start: int, end: int) -> None:
        """Stream one DATA reply. A failure ends the channel: clients take a short one for EOF."""
        head = bytes([constants.FXP_DATA]) + pktid.to_bytes(4) + (end - start).to_bytes(4)
        self._stream.write((len(head) + end - start).to_bytes(4) + head)
        if self._client.traced:
            self._client.trace("reply", describe(head, self._version), head)
        while start < end and await self._drain_replies():
            if not (data := await self._files.read(handle, start, end - start)):
                raise ConnectionAbortedError("a file became shorter while it was being sent")
            self._stream.write(data)
            start += len(data)

    def _add_omitted_field(self, payload: bytes) -> bytes:
        since, strings, default = _OMITTED_FIELDS.get(payload[0] if payload else 0, (99, 0, b""))
        if self._version >= since:
            with suppress(PacketDecodeError):
                (packet := SSHPacket(payload)).get_bytes(5)
                for _ in range(strings):
                    packet.get_string()
                return payload if packet else payload + default
        return payload

    def _handle(self, handle: bytes) -> Handle:
        if handle not in self._file_handles:
            raise asyncssh.SFTPInvalidHandle("Invalid file handle")
        return cast(Handle, self._file_handles[handle])

    async def _cleanup(self, exc: Exception | None) -> None:
        """Stop without closing files. asyncssh's version would publish half-sent uploads."""
        self._reader = None
        if exc:
            raise ConnectionAbortedError(str(exc) or repr(exc))

    async def _open_directory(self, packet: SSHPacket) -> bytes:
        listing = await self._files.opendir(packet.get_string())
        self._dir_handles[handle := self._get_next_handle()] = listing
        return handle

    async def _close(self, packet: SSHPacket) -> None:
        if listing := self._dir_handles.pop(handle := packet.get_string(), None):
            self._files.closedir(cast(Listing, listing))
        else:
            await self._process_close(_Request(String(handle)))

    async def _rename(self, packet: SSHPacket) -> None:
        """Rename. The NATIVE flag alone leaves the choice to us, and we do not overwrite."""
        old, new = packet.get_string(), packet.get_string()
        overwrite = self._version >= 5 and packet.get_uint32() & _OVERWRITING
        await (self._files.posix_rename if overwrite else self._files.rename)(old, new)

    async def _copy_data(self, packet: SSHPacket) -> None:
        source, start, length = packet.get_string(), packet.get_uint64(), packet.get_uint64()
        target, to = packet.get_string(), packet.get_uint64()
        await self._files.copy(self._handle(source), start, length, self._handle(target), to)

    async def _limits(self, packet: SSHPacket) -> SFTPLimits:
        files = self._files
        return SFTPLimits(_LONGEST_PACKET, files.longest_read, _LONGEST_WRITE, files.max_handles)

    async def _expand_path(self, packet: SSHPacket) -> tuple[list[SFTPName], bool]:
        path = await self._files.realpath(await self._files.expand(packet.get_string()))
        return [SFTPName(path)], False

    _extensions: ClassVar = [  # type: ignore[misc]
        *(extension for extension in SFTPServerHandler._extensions if extension[0] != _RANGES),
        (_EXPAND_PATH, b"1"),
    ]
    _return_types: ClassVar = {  # type: ignore[misc]
        **SFTPServerHandler._return_types,
        _EXPAND_PATH: constants.FXP_NAME,
    }
    _packet_handlers: ClassVar[dict[int | bytes, Any]] = {  # type: ignore[misc]
        **{key: run for key, run in SFTPServerHandler._packet_handlers.items() if key != _RANGES},
        constants.FXP_OPENDIR: _open_directory,
        constants.FXP_CLOSE: _close,
        constants.FXP_RENAME: _rename,
        b"copy-data": _copy_data,
        b"limits@openssh.com": _limits,
        _EXPAND_PATH: _expand_path,
    }
