"""Run asyncssh's server over a client's `Stream`, whichever transport carries it."""

import asyncio
import time
from collections import defaultdict
from contextlib import suppress
from typing import Any

import asyncssh

from backends.turns import SLICE, take_turn
from protocols.sftp.connection import AccountState, Connection
from protocols.sftp.transport.bounds import BoundedConnection
from protocols.sftp.transport.hostkeys import ED25519, HostKeys
from protocols.site import Client, Service

_KEEPALIVES = 3
_REKEY_BYTES = 2**30
_MAX_BYTES_BEFORE_LOGON = 64 * 1024
_LARGE_PIECE = 64 * 1024
"""The most input to give asyncssh at once, since it processes all of it before returning."""
_SMALL_PIECE = 4 * 1024


class SshService(Service):
    """What every `sftp` listener shares: the host keys, and each account's open files."""

    async def start(self) -> None:
        self._keys = await self.site.service(HostKeys)
        self._first_key = await self._keys.key(ED25519)
        self._account_states: defaultdict[int, AccountState] = defaultdict(AccountState)

    async def serve(self, client: Client, exact: bool) -> None:
        connection = Connection(client, self._account_states, exact)
        ssh = BoundedConnection(self._settings(connection), self._keys)
        transport = _StreamTransport(client, ssh)
        try:
            await asyncio.wait([transport.feeding])
            ssh.connection_lost()
            if connection.tasks:  # The client may leave before its last close is answered.
                await asyncio.wait(connection.tasks)
            if not transport.feeding.cancelled():
                transport.feeding.result()
        finally:
            ssh.close()
            tasks = [transport.feeding, *connection.tasks]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            client.sessions.clear()  # What is still open is shared with another connection.

    def _settings(self, connection: Connection) -> asyncssh.SSHServerConnectionOptions:
        limits = self.site.limits
        return asyncssh.SSHServerConnectionOptions(
            server_factory=lambda: connection,
            server_version="fsgate",
            server_host_keys=[self._first_key],
            kex_algs="-rsa*",  # These have the server make an RSA key for anyone who asks.
            encryption_algs="-*cbc*",  # See `FastConnection.send_packet`.
            rekey_bytes=_REKEY_BYTES,
            login_timeout=limits.logon_timeout,
            keepalive_interval=limits.transfer_timeout / _KEEPALIVES,
            keepalive_count_max=_KEEPALIVES,
            compression_algs=["none"],
            gss_host=None,
            x509_trusted_certs=None,
        )


class _StreamTransport(asyncio.Transport):
    """Feeds a client's stream to asyncssh, and is the transport that asyncssh writes to."""

    def __init__(self, client: Client, ssh: BoundedConnection) -> None:
        super().__init__()
        self._client = client
        self._ssh = ssh
        self.feeding = asyncio.create_task(self._feed())

    def write(self, data: Any) -> None:
        self._client.stream.write(data)

    def abort(self) -> None:
        self.feeding.cancel()

    async def _feed(self) -> None:
        client, stream, clock = self._client, self._client.stream, time.monotonic
        stream.patience = client.site.limits.transfer_timeout
        self._ssh.connection_made(self)
        received, most = 0, _SMALL_PIECE
        while await stream.wait_readable(None):
            await take_turn()
            data = await stream.read_some(most)
            received += len(data)
            if received > _MAX_BYTES_BEFORE_LOGON and not client.sessions:
                raise ConnectionAbortedError("the client sent too much before logging on")
            began = clock()
            self._ssh.data_received(data)
            most = _SMALL_PIECE if clock() - began > SLICE else min(2 * most, _LARGE_PIECE)
            with suppress(ConnectionError):  # Input from before a reset is still processed.
                await stream.drain()
            await self._ssh.wait_for_host_key()
