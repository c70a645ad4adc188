"""Starting the peers. Each is handed a loopback socket that is already open."""

import os
import secrets
import shutil
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from benchmarks.clients.ftp import Ftp
from benchmarks.clients.wire import LOOPBACK, dial
from benchmarks.errors import Failure, require
from benchmarks.processes import running

# One process and no sandbox is vsftpd at its fastest. It draws each passive port at random and
# gives up after a few that are taken, so its range avoids those that clients leave in TIME-WAIT.
_VSFTPD = """\
listen=NO
run_as_launching_user=YES
one_process_model=YES
seccomp_sandbox=NO
pasv_min_port=10000
pasv_max_port=32767
anonymous_enable=YES
anon_root={root}
anon_world_readable_only=NO
write_enable=YES
anon_upload_enable=YES
anon_other_write_enable=YES
"""


@dataclass(frozen=True)
class Peer:
    """A session with an FTP server, and the host directory that it serves."""

    name: str
    client: Ftp
    root: Path

    def write_durably(self, name: str, data: bytes, *, with_directory: bool = False) -> None:
        """FTP cannot ask for an fsync, so the client's process does it, at no cost in messages."""
        self.client.write(name, data)
        _fsync(self.root / name)
        if with_directory:
            _fsync(self.root)


def _fsync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def ftp_peers(directory: Path, room: int, notice: Callable[[str], None]) -> Iterator[list[Peer]]:
    """Those of pyftpdlib and vsftpd that will run here."""
    with ExitStack() as stack:
        peers = []
        for name, start in ("pyftpdlib", _pyftpdlib), ("vsftpd", _vsftpd):
            (root := directory / name).mkdir()
            try:
                peers.append(Peer(name, stack.enter_context(start(root, room)), root))
            except (Failure, OSError) as error:
                log = root.with_suffix(".log")
                last_words = log.read_text().splitlines()[-1:] if log.exists() else []
                notice(f"{name} is left out. {': '.join([str(error), *last_words])}")
        yield peers


@contextmanager
def bare_server(directory: Path, blocks: int) -> Iterator[int]:
    """Gives its port."""
    with _program("bare.py", directory, directory / "bare.log", str(blocks)) as port:
        yield port


@contextmanager
def bare_udp_server(directory: Path, packets: int) -> Iterator[int]:
    """Gives its port."""
    command = sys.executable, Path(__file__).with_name("bare_udp.py"), str(packets)
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind((LOOPBACK, 0))
        with running(command, directory / "bare.log", stdin=sock, cwd=directory):
            yield sock.getsockname()[1]


def find_vsftpd() -> str | None:
    return shutil.which("vsftpd") or shutil.which("vsftpd", path="/usr/sbin:/usr/local/sbin")


@contextmanager
def _program(name: str, cwd: Path, log: Path, *arguments: str, **variables: str) -> Iterator[int]:
    command = [sys.executable, str(Path(__file__).with_name(name)), *arguments]
    with ExitStack() as stack:
        with socket.create_server((LOOPBACK, 0)) as listener:
            environment = os.environ | variables
            stack.enter_context(running(command, log, stdin=listener, cwd=cwd, env=environment))
            port = listener.getsockname()[1]
        yield port


@contextmanager
def _pyftpdlib(root: Path, room: int) -> Iterator[Ftp]:
    require(find_spec("pyftpdlib"), "It is not installed.")
    password = secrets.token_hex(8)
    with (
        _program("ftp.py", root, root.with_suffix(".log"), PASSWORD=password) as port,
        dial(port) as control,
    ):
        yield Ftp(control, "ftp", password, room)


@contextmanager
def _vsftpd(root: Path, room: int) -> Iterator[Ftp]:
    """It runs as under inetd, so that no one else can reach a server that asks no password."""
    if not (program := find_vsftpd()):
        raise Failure("It is not installed.")
    configuration = root.with_suffix(".conf")
    configuration.write_text(_VSFTPD.format(root=root))
    with ExitStack() as stack:
        with socket.create_server((LOOPBACK, 0)) as listener:
            control = stack.enter_context(dial(listener.getsockname()[1]))
            theirs, address = listener.accept()
        with theirs:
            require(address == control.getsockname(), "Another program took its connection.")
            log = root.with_suffix(".log")
            stack.enter_context(
                running([program, configuration], log, theirs.fileno(), stdin=theirs)
            )
        yield Ftp(control, "ftp", "bench", room)
