"""SSH over the stream that the gateway hands a front end, whatever carries that."""

import asyncio
from typing import Any

import asyncssh
import structlog

from backends import Store
from backends.errors import NoRoom, ReadOnly
from protocols.sftp.connection import MOST_CHANNELS, Connection
from protocols.site import Client

log = structlog.get_logger()

_HOST_KEY = "sftp.host-key"
_WINDOW = 2 * 2**20
_KEEPALIVES = 3
# asyncssh gathers a packet of any length, so there is a limit on input that draws no answer.
_UNANSWERED = (MOST_CHANNELS + 2) * _WINDOW
# It also queues any number of logon requests, so until one succeeds all input counts.
_BEFORE_LOGON = 256 * 1024


async def serve(client: Client, host_key: asyncssh.SSHKey) -> None:
    connection = Connection(client)
    ssh = asyncssh.SSHServerConnection(asyncio.get_running_loop(), _settings(connection, host_key))
    carrier = _Carrier(client, ssh)
    try:
        await asyncio.wait([carrier.feeding])
        if not carrier.feeding.cancelled():
            carrier.feeding.result()
    finally:
        ssh.close()
        tasks = [carrier.feeding, *connection.tasks]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def _settings(
    connection: Connection, host_key: asyncssh.SSHKey
) -> asyncssh.SSHServerConnectionOptions:
    limits = connection.client.site.limits
    return asyncssh.SSHServerConnectionOptions(
        server_factory=lambda: connection,
        server_version="fsgate",
        server_host_keys=[host_key],
        login_timeout=limits.logon_timeout,
        keepalive_interval=limits.transfer_timeout / _KEEPALIVES,
        keepalive_count_max=_KEEPALIVES,
        window=_WINDOW,
        encoding=None,
        compression_algs=["none"],
        allow_pty=False,
        agent_forwarding=False,
        gss_host=None,
        x509_trusted_certs=None,
    )


class _Carrier(asyncio.Transport):
    """Feeds a client's stream to asyncssh, and is the transport that asyncssh writes to."""

    def __init__(self, client: Client, ssh: asyncssh.SSHServerConnection) -> None:
        super().__init__()
        self._client = client
        self._ssh = ssh
        self.feeding = asyncio.create_task(self._feed())

    def write(self, data: Any) -> None:
        self._client.stream.write(data)

    def abort(self) -> None:
        self.feeding.cancel()

    async def _feed(self) -> None:
        client, stream = self._client, self._client.stream
        stream.patience = client.site.limits.transfer_timeout
        self._ssh.connection_made(self)
        sent = received = 0
        while await stream.wait_readable(None):
            if client.sessions and stream.sent != sent:
                sent, received = stream.sent, 0
            if received > (_UNANSWERED if client.sessions else _BEFORE_LOGON):
                raise ConnectionAbortedError("the client sent too much at once")
            data = await stream.read_some()
            received += len(data)
            self._ssh.data_received(data)
            await stream.drain()


async def load_host_key(store: Store) -> asyncssh.SSHKey:
    """The key that the store keeps, made on first use."""
    if stored := await store.setting(_HOST_KEY):
        return asyncssh.import_private_key(stored)
    key = asyncssh.generate_private_key("ssh-ed25519")
    try:
        await store.set_setting(_HOST_KEY, key.export_private_key())
    except (NoRoom, ReadOnly) as error:  # People must still be able to copy their files out.
        log.warning("the sftp host key will change at the next start", cause=str(error))
    return key
