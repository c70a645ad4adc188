"""One SSH connection: who is logged on, and the channels that they may open."""

import asyncio
from typing import cast

import asyncssh
import structlog

from backends import Account, Session
from backends.errors import BadPassword
from protocols.sftp.files import Files
from protocols.sftp.scp import Command, Scp
from protocols.sftp.subsystem import Subsystem
from protocols.site import Client
from protocols.stream import Stream
from protocols.trace import printable

log = structlog.get_logger()

MOST_CHANNELS = 10
_MOST_GUESSES = 6


class Connection(asyncssh.SSHServer):
    """It allows only sessions. Every kind of forwarding is refused, as asyncssh does by default."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.channels: set[Channel] = set()
        self.tasks: set[asyncio.Task[None]] = set()
        self._store = client.site.store
        self._guesses = 0

    def connection_made(self, conn: asyncssh.SSHServerConnection) -> None:
        self._ssh = conn

    def password_auth_supported(self) -> bool:
        return True

    def public_key_auth_supported(self) -> bool:
        return True

    async def validate_password(self, username: str, password: str) -> bool:
        self._guesses += 1
        if self._guesses > _MOST_GUESSES:
            self._ssh.disconnect(asyncssh.DISC_NO_MORE_AUTH_METHODS_AVAILABLE, "Too many tries")
            return False
        try:
            await self._store.logon(username, password, source=self.client.source)
        except BadPassword:
            return self._traced(username, "password ****", False)
        return self._traced(username, "password ****", True)

    def validate_public_key(self, username: str, key: asyncssh.SSHKey) -> bool:
        """Whether the key would do. asyncssh goes on to check that the client holds it."""
        account = self._store.accounts.find(username)
        known = bool(account and account.enabled and key.public_data in _public_keys(account))
        return self._traced(username, f"publickey {key.get_fingerprint()}", known)

    def auth_completed(self) -> None:
        account = self._store.accounts.find(self._ssh.get_extra_info("username"))
        self.client.sessions.append(self._store.session(account, source=self.client.source))

    def session_requested(self) -> "Channel | bool":
        session = self.client.sessions[0]
        if not session.account or len(self.channels) >= MOST_CHANNELS:
            return False
        return Channel(self, session, session.account)

    def _traced(self, username: str, method: str, verdict: bool) -> bool:
        if self.client.traced:
            self.client.trace("request", f'USERAUTH "{username}" {method}')
            self.client.trace("reply", "USERAUTH " + ("accepted" if verdict else "refused"))
        return verdict


class Channel(asyncssh.SSHServerSession[bytes]):
    """A session channel, which may run SFTP or scp and nothing else."""

    def __init__(self, connection: Connection, session: Session, account: Account) -> None:
        self._connection = connection
        self._session = session
        self._account = account
        self._stream = Stream()
        self._command: Command | None = None
        self._task: asyncio.Task[None] | None = None
        connection.channels.add(self)

    def subsystem_requested(self, subsystem: str) -> bool:
        return subsystem == "sftp"

    def exec_requested(self, command: str) -> bool:
        self._command = Command.parse(command)
        return self._command is not None

    def session_started(self) -> None:
        if not self._task:
            self._task = asyncio.create_task(self._run())
            self._connection.tasks.add(self._task)
            self._task.add_done_callback(self._connection.tasks.discard)

    def connection_made(self, chan: asyncssh.SSHServerChannel[bytes]) -> None:
        self._channel = chan
        self._stream.connection_made(cast(asyncio.Transport, chan))

    def data_received(self, data: bytes, datatype: asyncssh.DataType) -> None:
        self._stream.data_received(data)

    def eof_received(self) -> bool:
        return self._stream.eof_received()

    def pause_writing(self) -> None:
        self._stream.pause_writing()

    def resume_writing(self) -> None:
        self._stream.resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stream.connection_lost(exc)
        self._connection.channels.discard(self)

    async def _run(self) -> None:
        client = self._connection.client
        files = Files(self._channel, client.site, self._session, self._account)
        try:
            if self._command:
                await (scp := Scp(client, self._stream, files, self._command)).run()
                self._channel.exit(int(scp.failed))
            else:
                await Subsystem(client, self._stream, files).run()
                self._channel.exit(0)
        except (ConnectionError, EOFError, TimeoutError) as error:
            log.debug("channel dropped", peer=client.peer, cause=printable(repr(error)))
            self._channel.abort()
        except Exception:
            log.exception("front end failed", protocol=client.protocol, peer=client.peer)
            self._channel.abort()
        finally:
            await files.exit()


def _public_keys(account: Account) -> list[bytes]:
    keys = []
    for line in account.public_keys:
        try:
            keys.append(asyncssh.import_public_key(line).public_data)
        except ValueError:
            log.warning("ignoring a public key that cannot be read", user=account.name)
    return keys
