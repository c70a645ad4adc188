"""One SSH connection: authentication, and the session channels that run SFTP or a command."""

import asyncio
import getopt
import posixpath
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import cast

import asyncssh
import structlog

from backends import Account, Session
from backends.errors import BadPassword
from backends.turns import take_turn
from protocols.sftp.checksums import ChecksumCommand, Checksums
from protocols.sftp.filesystem.exact_case import ExactCaseResolver
from protocols.sftp.filesystem.handles import OpenFiles
from protocols.sftp.filesystem.names import PathResolver
from protocols.sftp.filesystem.requests import SOFT_LIMIT, FileSystem
from protocols.sftp.scp import Command, Scp
from protocols.sftp.subsystem import Subsystem
from protocols.sftp.transport.bounds import BoundedChannel, BoundedConnection
from protocols.site import Client
from protocols.stream import Stream
from protocols.trace import printable

log = structlog.get_logger()

_MAX_CHANNELS = 10
_MAX_PASSWORD_TRIES = 6
_LONGEST_COMMAND = 16 * 1024
_CHECKSUMS_AT_ONCE = 4
# A channel that stalls holds a window of input and one reply, so only an account's first few
# channels are given the large ones that a distant client needs for speed.
_WIDE_CHANNELS = 16
_WIDE_WINDOW, _WIDE_READ = 2 * 2**20, 256 * 1024
_NARROW_WINDOW = 64 * 1024


@dataclass
class AccountState:
    """The open files and channels that all of one account's connections share."""

    open_files: OpenFiles = field(default_factory=OpenFiles)
    channels: set["Channel"] = field(default_factory=set)
    checksums: asyncio.Semaphore = field(
        default_factory=lambda: asyncio.Semaphore(_CHECKSUMS_AT_ONCE)
    )


class Connection(asyncssh.SSHServer):
    """asyncssh's callbacks for one connection: logs the user on, and grants channels."""

    def __init__(
        self, client: Client, account_states: Mapping[int, AccountState], exact: bool
    ) -> None:
        self.client = client
        self.account_state = AccountState()
        self.exact = exact
        self.tasks: set[asyncio.Task[None]] = set()
        self._account_states = account_states
        self._store = client.site.store
        self._password_tries = 0
        self._key_offered_for: list[str | None] = []  # Its account, while a key is unsettled.

    def connection_made(self, conn: asyncssh.SSHServerConnection) -> None:
        self.ssh = cast(BoundedConnection, conn)

    def password_auth_supported(self) -> bool:
        return True

    def public_key_auth_supported(self) -> bool:
        return True

    async def validate_password(self, username: str, password: str) -> bool:
        self._password_tries += 1
        self._key_offered_for = []
        if self._password_tries > _MAX_PASSWORD_TRIES:
            self.ssh.disconnect(asyncssh.DISC_NO_MORE_AUTH_METHODS_AVAILABLE, "Too many tries")
            return False
        try:
            await self._store.logon(username, password, source=self.client.source)
        except BadPassword:
            return self._trace_auth(username, "password ****", False)
        return self._trace_auth(username, "password ****", True)

    def validate_public_key(self, username: str, key: asyncssh.SSHKey) -> bool:
        """Return True if the account has this key. asyncssh then checks the signature."""
        account = self._store.accounts.find(username)
        self._key_offered_for = [account.name if account else None]
        known = bool(account and account.enabled and key.public_data in _public_keys(account))
        return self._trace_auth(username, f"publickey {key.get_fingerprint()}", known)

    def auth_completed(self) -> None:
        account = self._store.accounts.find(self.ssh.get_extra_info("username"))
        self.client.sessions.append(self._store.session(account, source=self.client.source))
        if self._key_offered_for:
            self._store.audit.logon(self._key_offered_for.pop(), accepted=True)
        if account:
            self.account_state = self._account_states[account.id]

    def connection_lost(self, exc: Exception | None) -> None:
        """Forget unstarted channels: asyncssh never tells an unconfirmed one of the close."""
        if self._key_offered_for:  # A client offers every key that it has: that is one refusal.
            self._store.audit.logon(self._key_offered_for.pop(), accepted=False)
        self.account_state.channels -= {
            each
            for each in self.account_state.channels
            if each.connection is self and not each.started
        }

    def session_requested(self) -> "tuple[BoundedChannel, Channel] | bool":
        session, channels = self.client.sessions[0], self.account_state.channels
        over_limit = len(channels) >= max(self._store.options.open_files_per_user, SOFT_LIMIT)
        own = sum(channel.connection is self for channel in channels)
        if not session.account or own >= (1 if over_limit else _MAX_CHANNELS):
            return False
        wide = sum(channel.wide for channel in channels) < _WIDE_CHANNELS
        ssh_channel = BoundedChannel(self.ssh, _WIDE_WINDOW if wide else _NARROW_WINDOW)
        return ssh_channel, Channel(self, session, session.account, wide)

    def _trace_auth(self, username: str, method: str, verdict: bool) -> bool:
        if self.client.traced:
            self.client.trace("request", f'USERAUTH "{self.client.masked_user(username)}" {method}')
            self.client.trace("reply", "USERAUTH " + ("accepted" if verdict else "refused"))
        return verdict


class _ChannelStream(Stream):
    def __init__(self, connection: Connection, wide: bool) -> None:
        super().__init__()
        # The rest of the window waits in the channel, which joins tiny packets together.
        self._high_water = (_WIDE_WINDOW if wide else _NARROW_WINDOW) // 32
        self._connection = connection

    async def drain(self) -> None:
        """Wait until the channel and connection can send and any rekeying ends; take a turn."""
        connection = self._connection
        await super().drain()
        await connection.client.stream.drain()
        if not connection.ssh.keys_ready.is_set():
            await asyncio.wait_for(connection.ssh.keys_ready.wait(), self.patience)
        await take_turn()


class Channel(asyncssh.SSHServerSession[bytes]):
    """A session channel, which may run SFTP, scp or a checksum command, and nothing else."""

    def __init__(
        self, connection: Connection, session: Session, account: Account, wide: bool
    ) -> None:
        self.connection = connection
        self.wide = wide
        self._session = session
        self._account = account
        self._stream = _ChannelStream(connection, wide)
        self._command: Command | ChecksumCommand | None = None
        self._task: asyncio.Task[None] | None = None
        self._lost = False
        connection.account_state.channels.add(self)

    @property
    def started(self) -> bool:
        return self._task is not None

    def subsystem_requested(self, subsystem: str) -> bool:
        return subsystem == "sftp"

    def exec_requested(self, command: str) -> bool:
        self._command = _parse_command(command)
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
            self.connection.account_state.channels.discard(self)

    def _finished(self, task: asyncio.Task[None]) -> None:
        self.connection.tasks.discard(task)
        if self._lost:
            self.connection.account_state.channels.discard(self)

    async def _run(self) -> None:
        client, account_state = self.connection.client, self.connection.account_state
        kind = ExactCaseResolver if self.connection.exact else PathResolver
        names = kind(client.site.store, self._session, self._account, account_state.open_files)
        longest_read = min(_WIDE_READ if self.wide else _NARROW_WINDOW, self._channel.longest_reply)
        files = FileSystem(self._channel, client.site, names, longest_read)
        try:
            if isinstance(self._command, ChecksumCommand):
                checksums = Checksums(client, self._stream, files, account_state.checksums)
                self._channel.exit(int(await checksums.run(self._command)))
            elif self._command:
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


def _parse_command(line: str) -> Command | ChecksumCommand | None:
    """Return the command that a line asks for, or None. Of a shell's syntax it has only quoting."""
    if len(line) > _LONGEST_COMMAND:
        return None
    try:
        path, *words = shlex.split(line)
        program = posixpath.basename(path)
        return ChecksumCommand.parse(program, words) or Command.parse(program, words)
    except (ValueError, getopt.GetoptError):
        return None


def _public_keys(account: Account) -> list[bytes]:
    keys = []
    for line in account.public_keys:
        try:
            keys.append(asyncssh.import_public_key(line).public_data)
        except ValueError:
            log.warning("ignoring a public key that cannot be read", user=account.name)
    return keys
