"""Faster subclasses of asyncssh's connection and channel, which skip needless work per packet."""

import asyncio
import os
import struct
import time
from typing import Any, cast

import asyncssh
from asyncssh import constants
from asyncssh.encryption import ChachaEncryption
from asyncssh.logging import SSHLogger

from protocols.sftp.transport.chacha import FastChacha

_DATA = struct.Struct(">BBII")
"""The padding's length, and then the start of a message of channel data."""
_LEAST_PADDING = 4


def skip_logging(*_: object, **__: object) -> None:
    """Replaces asyncssh's debug logging, which formats even unused messages. Use the trace."""


class _Logger(SSHLogger):
    debug1 = debug2 = skip_logging


class FastConnection(asyncssh.SSHServerConnection):
    """A connection with no packet logging, a faster ChaCha20, and batched channel data."""

    log_sent_packet = log_received_packet = skip_logging

    def __init__(self, options: asyncssh.SSHServerConnectionOptions) -> None:
        super().__init__(asyncio.get_running_loop(), options)
        self._logger = _Logger()

    def send_packet(self, pkttype: int, *args: bytes, handler: Any = None) -> None:
        """Drop IGNORE packets. They protect only CBC (RFC 4251, 9.3.1), which is never offered."""
        if pkttype != constants.MSG_IGNORE:
            super().send_packet(pkttype, *args, handler=handler)

    def send_newkeys(self, k: bytes, h: bytes) -> None:
        super().send_newkeys(k, h)
        for encryption in self._send_encryption, self._next_recv_encryption:
            if isinstance(encryption, ChachaEncryption):
                encryption._cipher = FastChacha(encryption._cipher)

    @property
    def keys_are_current(self) -> bool:
        """Whether no key exchange is in progress or due."""
        return (
            self._kex_complete
            and self._rekey_bytes_sent < self._rekey_bytes
            and not (self._rekey_seconds and time.monotonic() >= self._rekey_time)
        )

    def send_data(self, channel: int, data: memoryview, packet_size: int) -> None:
        """Send a channel's data in one write (RFC 4253, section 6). Needs `keys_are_current`."""
        assert self._send_encryption and not self._compressor
        encrypt, block = self._send_encryption.encrypt_packet, self._send_blocksize
        wire: list[bytes] = []
        for start in range(0, len(data), packet_size):
            part = data[start : start + packet_size]
            unpadded = self._send_enchdrlen + _DATA.size - 1 + len(part)
            padding = _LEAST_PADDING + -(unpadded + _LEAST_PADDING) % block
            head = _DATA.pack(padding, constants.MSG_CHANNEL_DATA, channel, len(part))
            packet = b"".join((head, part, os.urandom(padding)))
            wire += encrypt(self._send_seq, len(packet).to_bytes(4), packet)
            self._send_seq = (self._send_seq + 1) % 2**32
            self._rekey_bytes_sent += len(packet)
        self._send(b"".join(wire))


class FastChannel(asyncssh.SSHServerChannel[bytes]):
    """A channel that sends its data, except stderr, through `FastConnection.send_data`."""

    log_sent_packet = log_received_packet = skip_logging

    def _flush_send_buf(self) -> None:
        """Send in batches. asyncssh would copy each packet at every layer, and write it alone."""
        ssh = cast(FastConnection | None, self._conn)
        while self._send_buf and self._send_window and ssh and ssh.keys_are_current:
            assert self._send_chan is not None
            waiting, extended = self._send_buf[0]
            if extended:
                break
            count = min(len(waiting), self._send_window)
            with memoryview(waiting) as view:
                ssh.send_data(self._send_chan, view[:count], self._send_pktsize)
            self._send_buf_len -= count
            self._send_window -= count
            if count < len(waiting):
                del waiting[:count]
            else:
                del self._send_buf[0]
        super()._flush_send_buf()
