"""OpenSSH's `sftp`, with its defaults, and nothing of the user's or the system's configuration."""

import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.clients.wire import LOOPBACK
from benchmarks.errors import Failure, require
from benchmarks.processes import running

_OPTIONS = (
    "IdentitiesOnly=yes",
    "IdentityAgent=none",
    "UserKnownHostsFile=/dev/null",
    "GlobalKnownHostsFile=/dev/null",
    "StrictHostKeyChecking=no",
    "LogLevel=DEBUG1",  # It names the cipher, and says nothing during a transfer.
)


def make_key(path: Path) -> str:
    """Returns the public half."""
    command = "ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "", "-f", str(path)
    require(subprocess.run(command, check=False).returncode == 0, "ssh-keygen failed.")
    return path.with_suffix(".pub").read_text().strip()


class Sftp:
    """One session. Local paths start at the directory that holds its key."""

    def __init__(self, process: subprocess.Popen[bytes], log: Path) -> None:
        assert process.stdin and process.stdout
        self._commands, self._answers, self._log = process.stdin, process.stdout, log

    @property
    def cipher(self) -> str:
        return ", ".join(sorted(set(re.findall(r"cipher: ([\w-]+)", self._log.read_text()))))

    def run(self, *commands: str) -> None:
        """Return when all are done. In a batch, the program ends at the first that fails."""
        self._commands.write("".join(f"@{each}\n" for each in (*commands, "lpwd")).encode())
        while not (line := self._answers.readline()).startswith(b"Local working directory"):
            if not line:
                lines = self._log.read_text().splitlines()
                complaints = [each for each in lines if not each.startswith("debug")]
                raise Failure(f"sftp stopped: {' '.join(complaints[-4:])}")


@contextmanager
def sftp_session(port: int, user: str, key: Path, log: Path) -> Iterator[Sftp]:
    """It is still connecting. The first `run` waits for that."""
    command: list[str | Path] = ["sftp", "-b", "-", "-F", "none", "-i", key, "-P", str(port)]
    command += [f"-o{option}" for option in _OPTIONS] + [f"{user}@{LOOPBACK}"]
    pipe = subprocess.PIPE
    with running(command, log, pipe, stdin=pipe, cwd=key.parent, bufsize=0) as process:
        yield Sftp(process, log)
