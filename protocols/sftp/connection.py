"""One SSH connection: who is logged on, and the channels that they may open."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import cast

import asyncssh
import structlog

from backends import Account, Session
from backends.errors import BadPassword
from backends.turns import take_turn
from protocols.sftp.filesystem.exact_case import ExactNames
from protocols.sftp.filesystem.handles import OpenFiles
from protocols.sftp.filesystem.names import Names
from protocols.sftp.filesystem.requests import CROWD, Files
from protocols.sftp.scp import Command, Scp
from protocols.sftp.subsystem import Subsystem
from protocols.sftp.transport.bounds import BoundedChannel, BoundedConnection
from protocols.site import Client
from protocols.stream import Stream
from protocols.trace import printable

log = structlog.get_logger()

_MOST_CHANNELS = 10
_MOST_GUESSES = 6
# A channel that stalls holds a window of input and one reply, so only an account's first few
# channels are given the large ones that a distant client needs for speed.
_WIDE_CHANNELS = 16
_WIDE_WINDOW, _WIDE_READ = 2 * 2**20, 256 * 1024
_NARROW = 64 * 1024


@dataclass
class Party:
    """What all of one account's connections share."""

    open_files: OpenFiles = field(default_factory=OpenFiles)
    channels: set["Channel"] = field(default_factory=set)


class Connection(asyncssh.SSHServer):
    def __init__(self, client: Client, parties: Mapping[int, Party], exact: bool) -> None:
        self.client = client
        self.party = Party()
        self.exact = exact
        self.tasks: set[asyncio.Task[None]] = set()
        self._parties = parties
        self._store = client.site.store
        self._guesses = 0

    def connection_made(self, conn: asyncssh.SSHServerConnection) -> None:
        self.ssh = cast(BoundedConnection, conn)

    def password_auth_supported(self) -> bool:
        return True

    def public_key_auth_supported(self) -> bool:
        return True

    async def validate_password(self, username: str, password: str) -> bool:
        self._guesses += 1
        if self._guesses > _MOST_GUESSES:
            self.ssh.disconnect(asyncssh.DISC_NO_MORE_AUTH_METHODS_AVAILABLE, "Too many tries")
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
        account = self._store.accounts.find(self.ssh.get_extra_info("username"))
        self.client.sessions.append(self._store.session(account, source=self.client.source))
        if account:
            self.party = self._parties[account.id]

    def connection_lost(self, exc: Exception | None) -> None:
        """A channel that was asked for, and not yet confirmed, is never told of the end."""
        self.party.channels -= {
            each for each in self.party.channels if each.connection is self and not each.started
        }

    def session_requested(self) -> "tuple[BoundedChannel, Channel] | bool":
        session, channels = self.client.sessions[0], self.party.channels
        crowded = len(channels) >= max(self._store.options.open_files_per_user, CROWD)
        own = sum(channel.connection is self for channel in channels)
        if not session.account or own >= (1 if crowded else _MOST_CHANNELS):
            return False
        wide = sum(channel.wide for channel in channels) < _WIDE_CHANNELS
        carrier = BoundedChannel(self.ssh, _WIDE_WINDOW if wide else _NARROW)
        return carrier, Channel(self, session, session.account, wide)

    def _traced(self, username: str, method: str, verdict: bool) -> bool:
        if self.client.traced:
            self.client.trace("request", f'USERAUTH "{username}" {method}')
            self.client.trace("reply", "USERAUTH " + ("accepted" if verdict else "refused"))
        return verdict


class _ChannelStream(Stream):
    def __init__(self, connection: Connection, wide: bool) -> None:
        super().__init__()
        # The rest of the window waits in the channel, which joins tiny packets together.
        self._high_water = (_WIDE_WINDOW if wide else _NARROW) // 32
        self._connection = connection

    async def drain(self) -> None:
        """Wait for room at every level beneath the channel, and then for a turn."""
        connection = self._connection
        await super().drain()
        await connection.client.stream.drain()
        if not connection.ssh.keyed.is_set():
            await asyncio.wait_for(connection.ssh.keyed.wait(), self.patience)
        await take_turn()


class Channel(asyncssh.SSHServerSession[bytes]):
    """A session channel, which may run SFTP or scp and nothing else."""

    def __init__(
        self, connection: Connection, session: Session, account: Account, wide: bool
    ) -> None:
        self.connection = connection
        self.wide = wide
        self._session = session
        self._account = account
        self._stream = _ChannelStream(connection, wide)
        self._command: Command | None = None
        self._task: asyncio.Task[None] | None = None
        self._lost = False
        connection.party.channels.add(self)

    @property
    def started(self) -> bool:
        return self._task is not None

    def subsystem_requested(self, subsystem: str) -> bool:
        return subsystem == "sftp"

    def exec_requested(self, command: str) -> bool:
        self._command = Command.parse(command)
        return self._command is not None

    def session_started(self) -> None:
        if not self._task:
            self._task = asyncio.create_task(self._run())
            self.connection.tasks.add(self._task)
            self._task.add_done_callback(self._finished)

    def connection_made(self, chan: asyncssh.SSHServerChannel[bytes]) -> None:
        self._channel = cast(BoundedChannel, chan)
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
        self._lost = True
        if not self._task or self._task.done():
            self.connection.party.channels.discard(self)

    def _finished(self, task: asyncio.Task[None]) -> None:
        self.connection.tasks.discard(task)
        if self._lost:
            self.connection.party.channels.discard(self)

    async def _run(self) -> None:
        client, party = self.connection.client, self.connection.party
        kind = ExactNames if self.connection.exact else Names
        names = kind(client.site.store, self._session, self._account, party.open_files)
        longest_read = min(_WIDE_READ if self.wide else _NARROW, self._channel.longest_reply)
        files = Files(self._channel, client.site, names, longest_read)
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
