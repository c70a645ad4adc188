"""OpenSSH's server, with its own keys and configuration."""

import os
import pwd
import shutil
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.clients.sftp import Sftp, make_key, sftp_session
from benchmarks.clients.wire import LOOPBACK
from benchmarks.errors import Failure
from benchmarks.processes import running

_CONNECT_WITHIN = 30
_SSHD = """\
HostKey "{directory}/host-key"
AuthorizedKeysFile "{key}.pub"
AuthenticationMethods publickey
StrictModes no
UsePAM no
PermitUserRC no
DisableForwarding yes
Subsystem sftp internal-sftp
ForceCommand internal-sftp
"""


@dataclass(frozen=True)
class Sshd:
    """A session with it, and the host directory that the session is in."""

    client: Sftp
    root: Path


@contextmanager
def sshd_peer(directory: Path, key: Path, notice: Callable[[str], None]) -> Iterator[Sshd | None]:
    """None if it will not run here."""
    with ExitStack() as stack:
        try:
            peer = stack.enter_context(_sshd(directory, key))
        except (Failure, OSError) as error:
            peer, log = None, directory / "log"
            last_words = log.read_text().splitlines()[-1:] if log.exists() else []
            notice(f"sshd is left out. {': '.join([str(error), *last_words])}")
        yield peer


@contextmanager
def _sshd(directory: Path, key: Path) -> Iterator[Sshd]:
    """It runs as under inetd, for one connection."""
    if not (program := shutil.which("sshd") or shutil.which("sshd", path="/usr/sbin")):
        raise Failure("It is not installed.")
    (root := directory / "files").mkdir(parents=True)
    make_key(directory / "host-key")
    (configuration := directory / "config").write_text(_SSHD.format(directory=directory, key=key))
    command, user = [program, "-i", "-e", "-f", str(configuration)], pwd.getpwuid(os.getuid())[0]
    if os.getuid() == 0:  # Root's sshd needs /run/sshd, which is not ours to make.
        user = "nobody"
        command = ["unshare", "--user", f"--map-user={user}", "--map-group=65534", *command]
    with ExitStack() as stack:
        with socket.create_server((LOOPBACK, 0)) as listener:
            port, log = listener.getsockname()[1], directory / "client.log"
            session = stack.enter_context(sftp_session(port, user, key, log))
            listener.settimeout(_CONNECT_WITHIN)
            theirs, _ = listener.accept()
        with theirs:
            stack.enter_context(running(command, directory / "log", theirs.fileno(), stdin=theirs))
        session.run(f'cd "{root}"')
        yield Sshd(session, root)
