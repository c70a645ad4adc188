"""The real gateway, run as its users run it: a YAML file, an image, and the `fsgate` command."""

import asyncio
import json
import os
import secrets
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractAsyncContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from signal import SIGKILL
from typing import Any

import yaml

from benchmarks.clients.edinburgh import Filestore1977, Filestore1983
from benchmarks.clients.nfile import Nfile
from benchmarks.clients.smfs import Smfs
from benchmarks.clients.wire import LOOPBACK
from benchmarks.errors import Failure, require
from benchmarks.processes import running
from gateway.administer import administer
from gateway.config import load
from gateway.control.proxies import AnyAdministration

USER = "bench"
HISTORICAL = "filestore-1977", "filestore-1983", "filestore-1988", "smfs", "nfile"
PROTOCOLS = *HISTORICAL, "sftp"
SOAKED = *PROTOCOLS, "qfile"
CHAOSNET = {"address": "3060", "udp": f"{LOOPBACK}:0"}

_START_WITHIN = 120
_RUN_WITHIN = 600
_LOOK_AGAIN = 0.005
_ERRORS_SHOWN = 5
_MEASURED = """
import atexit, runpy
atexit.register(lambda: print(open("/proc/self/status").read()))
runpy.run_module("gateway.cli", run_name="__main__")
"""
"""The `fsgate` command, which ends by printing its own memory. `wait4` would count its parent's."""


@dataclass(frozen=True)
class Finished:
    """A command that has ended, and the most bytes that it had resident."""

    status: int
    output: str
    peak_memory: int


@dataclass(frozen=True)
class Gateway:
    """A running gateway. Its clients have `room` to hold a file of that many bytes."""

    pid: int
    ports: dict[str, int]
    password: str

    def nfile(self, room: int = 0, user: str = USER) -> Nfile:
        return Nfile(self.ports["nfile"], user, self.password, room)

    def smfs(self, room: int = 0) -> Smfs:
        return Smfs(self.ports["smfs"], room)

    def filestore_1977(self, room: int = 0, user: str = USER) -> Filestore1977:
        return Filestore1977(self.ports["filestore-1977"], user, self.password, room)

    def filestore_1983(self, room: int = 0, user: str = USER) -> Filestore1983:
        return Filestore1983(self.ports["filestore-1983"], user, self.password, room)

    def peak_memory(self) -> int:
        """The most bytes that it has had resident."""
        return _peak_memory(Path(f"/proc/{self.pid}/status").read_text())

    def descriptors(self) -> int:
        return len(os.listdir(f"/proc/{self.pid}/fd"))


class Installation:
    """A new directory with a configuration in it. All that is not set here is at its default."""

    def __init__(
        self,
        directory: Path,
        pid_file: Path | None = None,
        more_users: Sequence[str] = (),
        protocols: Sequence[str] = PROTOCOLS,
        *,
        web: bool = False,
        audit: bool = False,
        snapshots: bool = False,
        paced: bool = True,
        public_keys: Sequence[str] = (),
    ) -> None:
        self.directory = directory
        self._pid_file = pid_file
        self._password = "p" + secrets.token_hex(3)[:5]  # The Edinburgh dialects accept it too.
        self._file = directory / "fsgate.yaml"
        self._log = directory / "log"
        self.command = sys.executable, "-m", "gateway.cli", "-c", self._file
        # SMFS reports too long a wait for a writer as an I/O error, which must mean a fault here.
        options = {"smfs": {"user": USER, "max_bits": 2**32 - 1, "wait": "1h"}}
        users = {
            name: {"password": self._password, "public_keys": list(public_keys)}
            for name in (USER, *more_users)
        }
        store: dict[str, object] = {
            "backend": {"type": "image", "path": "store.img", "size": "8GiB"},
            "sync": "always",
        }
        if snapshots:
            store["snapshots"] = {"hourly": 24, "daily": 14, "weekly": 8}
        settings: dict[str, object] = {
            "store": store,
            "users": users,
            "listeners": [
                {"protocol": name, "chaos": "FILE"}
                if name == "qfile"
                else {"protocol": name, "tcp": f"{LOOPBACK}:0", **options.get(name, {})}
                for name in protocols
            ],
        }
        if "qfile" in protocols:
            settings["chaosnet"] = CHAOSNET if paced else CHAOSNET | {"pace": "0"}
        if audit:
            settings["audit"] = {"path": "audit.jsonl"}
            users[USER]["privileges"] = ["admin"]  # So that it may read the log.
        self._web = {}
        if web:  # The log does not say which port the console took.
            with socket.create_server((LOOPBACK, 0)) as probe:
                self._web["web"] = probe.getsockname()[1]
            settings["web"] = {"tcp": self._web["web"], "visitors": True}
        directory.mkdir()
        self._file.write_text(yaml.safe_dump(settings))

    @contextmanager
    def serve(self, *, crash: bool = False) -> Iterator[Gateway]:
        """It must log no error, and stop cleanly at the end unless it is killed in a `crash`."""
        command = *self.command, "serve", "--log-format", "json"
        with running(command, self._log) as process:
            try:
                if self._pid_file:
                    self._pid_file.write_text(f"{process.pid}\n")
                yield Gateway(process.pid, self._await_ports(process), self._password)
                if crash:
                    process.kill()
            except (Failure, OSError) as error:
                raise Failure(f"{error} {self._logged_errors()}".strip()) from error
            finally:
                if self._pid_file:
                    self._pid_file.unlink(missing_ok=True)
        require(not (errors := self._logged_errors()), errors)
        status = process.returncode
        require(status == (-SIGKILL if crash else 0), f"The gateway's exit status was {status}.")

    def run(self, *arguments: str | Path) -> None:
        """Any other `fsgate` command, which must succeed."""
        command = *self.command, *arguments
        try:
            subprocess.run(command, capture_output=True, text=True, timeout=_RUN_WITHIN, check=True)
        except subprocess.CalledProcessError as error:
            raise Failure(f"`fsgate {arguments[0]}`: {error.stdout}{error.stderr}") from error
        except subprocess.TimeoutExpired as error:
            raise Failure(f"`fsgate {arguments[0]}` did not finish.") from error

    def measure(self, *arguments: str | Path) -> Finished:
        """Any other `fsgate` command, which may fail."""
        command = sys.executable, "-c", _MEASURED, "-c", self._file, *arguments
        run = subprocess.run(command, capture_output=True, text=True)
        output, mark, status = run.stdout.rpartition("Name:\t")
        require(mark, f"`fsgate {arguments[0]}` ended abruptly: {run.stderr}")
        return Finished(run.returncode, run.stderr + output, _peak_memory(status))

    def administer(self) -> AbstractAsyncContextManager[AnyAdministration]:
        return administer(load(self._file))

    def create_store(self) -> None:
        async def open_and_close() -> None:
            async with self.administer():
                pass

        asyncio.run(open_and_close())

    def _await_ports(self, process: subprocess.Popen[bytes]) -> dict[str, int]:
        deadline = time.monotonic() + _START_WITHIN
        while not any(event["event"] == "serving" for event in self._events()):
            starting = process.poll() is None and time.monotonic() < deadline
            require(starting, "The gateway did not start.")
            time.sleep(_LOOK_AGAIN)
        listeners = (event for event in self._events() if event["event"] == "listening")
        listeners = (each for each in listeners if not each["address"].startswith("chaos:"))
        ports = {each["protocol"]: int(each["address"].rpartition(":")[2]) for each in listeners}
        return ports | self._web

    def _logged_errors(self) -> str:
        errors = [event for event in self._events() if event["level"] in ("error", "critical")]
        shown = ("\n".join(map(str, event.values())) for event in errors[:_ERRORS_SHOWN])
        return "\n".join([f"Errors logged: {len(errors)}.", *shown]) if errors else ""

    def _events(self) -> list[dict[str, Any]]:
        """The log's whole lines. One that is not JSON counts as an error."""
        *lines, _ = self._log.read_text().split("\n")
        return [
            json.loads(line) if line.startswith("{") else {"level": "error", "event": line}
            for line in lines
        ]


def _peak_memory(status: str) -> int:
    """The most bytes that a process has had resident, from the text of its /proc status."""
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])
