import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

from backends.devices.nbd import NbdBackend

SIZE = 8 * 2**20


class NbdServer:
    """Debian's nbdkit or qemu-nbd, on a listening socket that is handed to it ready made."""

    def __init__(self, command, unix=None, export=""):
        if not shutil.which(command[0]):
            pytest.skip(f"{command[0]} is not installed")
        with socket.socket(socket.AF_UNIX if unix else socket.AF_INET) as listener:
            if unix:
                Path(unix).unlink(missing_ok=True)
            listener.bind(str(unix) if unix else ("127.0.0.1", 0))
            listener.listen()
            self.uri = (
                f"nbd+unix:///{export}?socket={unix}"
                if unix
                else f"nbd://127.0.0.1:{listener.getsockname()[1]}/{export}"
            )
            activate = 'exec 3<&0 </dev/null; LISTEN_PID=$$ LISTEN_FDS=1 exec "$@"'
            self.process = subprocess.Popen(
                ["sh", "-c", activate, "sh", *map(str, command)],
                stdin=listener,
                stderr=subprocess.DEVNULL,
            )

    def backend(self, **options):
        return NbdBackend(uri=self.uri, **options)

    def kill(self):
        self.process.kill()
        self.process.wait()


@pytest.fixture
def disk(tmp_path):
    """A blank file, for a server to export."""
    path = tmp_path / "disk.raw"
    with path.open("wb") as file:
        file.truncate(SIZE)
    return path


@pytest.fixture
def sockets():
    """A directory whose path is short enough for Unix sockets."""
    with tempfile.TemporaryDirectory() as short:
        yield Path(short)


@pytest.fixture
def nbd_server():
    servers = []

    def start(*command, **options):
        servers.append(NbdServer(command, **options))
        return servers[-1]

    yield start
    for server in servers:
        server.kill()


@pytest.fixture
def loop_device(disk):
    """A raw block device over `disk`."""
    if not shutil.which("losetup"):
        pytest.skip("losetup is not installed")
    made = subprocess.run(["losetup", "--find", "--show", disk], capture_output=True, text=True)
    if made.returncode:
        pytest.skip("this user cannot attach a loop device")
    yield made.stdout.strip()
    subprocess.run(["losetup", "--detach", made.stdout.strip()], check=True)
