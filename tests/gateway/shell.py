"""Fixtures: a gateway with every listener, and a `Shell` that runs commands against it."""

import asyncio
import json
import logging
from dataclasses import dataclass
from pathlib import Path

import pytest
import structlog
from click.testing import CliRunner

from gateway import Gateway
from gateway.cli import fsgate as command

STORE = """
store:
  backend: {backend}
  hash_cost: 4
  guess_delay: 0
  partitions: {{A: 90, B: 10}}
"""
USERS = """
timezone: Europe/London
users:
  alice: {password: shrdlu}
  bob: {password: qwerty, groups: [staff]}
  carol: {password: xyzzy, quota: 8KiB}
"""
LISTENERS = """
listeners:
  - {protocol: filestore-1977, tcp: "127.0.0.1:0"}
  - {protocol: filestore-1983, tcp: "127.0.0.1:0"}
  - {protocol: filestore-1988, tcp: "127.0.0.1:0"}
  - {protocol: smfs, tcp: "127.0.0.1:0", user: alice, directory: /alice}
  - {protocol: nfile, tcp: "127.0.0.1:0"}
  - {protocol: nfile, tcp: "127.0.0.1:0", syntax: lmfs}
  - {protocol: nfile, chaos: NFILE}
  - {protocol: qfile, chaos: FILE}
chaosnet: {address: "3060", udp: 0}
"""
SERVERS = ["filestore-1977", "filestore-1983", "filestore-1988", "smfs", "nfile", "lmfs"]
ON_CHAOSNET = ["nfile+chaos", "qfile"]
IMAGE = "{type: image, path: store.img, size: 2GiB}"


@dataclass
class Shell:
    """`await shell("ls", ...)` runs a command, which must exit with `status`, or one of them."""

    config: Path

    async def __call__(self, *arguments, status=0, input=None, env=None):
        arguments = ["-c", str(self.config), *map(str, arguments)]
        env = {"FSGATE_TRACEBACK": None, "FSGATE_PASSWORD": None} | (env or {})
        result = await asyncio.to_thread(
            CliRunner().invoke, command, arguments, input=input, env=env, catch_exceptions=False
        )
        assert result.exit_code in (status if isinstance(status, tuple) else (status,)), (
            result.output
        )
        assert "fault in fsgate" not in result.output
        return result

    async def json(self, *arguments):
        return json.loads((await self(*arguments, "--json")).stdout)

    async def report(self, *arguments, status=0):
        return json.loads((await self(*arguments, "--report", "-", status=status)).stdout)


def configured(directory, backend=IMAGE, rest=USERS + LISTENERS):
    directory.mkdir()
    (directory / "fsgate.yaml").write_text(STORE.format(backend=backend) + rest)
    return Shell(directory / "fsgate.yaml")


@pytest.fixture(autouse=True)
def restore_logging():
    """Restore the logging configuration, which a command sets for its whole process."""
    settings, handlers = dict(structlog.get_config()), logging.root.handlers[:]
    yield
    structlog.configure(**settings)
    logging.root.handlers[:] = handlers


@pytest.fixture
async def gateway(tmp_path):
    shell = configured(tmp_path / "gateway", "{type: memory, size: 1GiB}")
    async with Gateway(shell.config) as gateway:
        yield gateway
        assert (await gateway.store.check()).problems == []


@pytest.fixture
def shell(gateway):
    """Commands that reach the store through the running gateway."""
    return Shell(gateway.config.path)


@pytest.fixture
def admin(gateway):
    return gateway.store.administrator()


@pytest.fixture
def homes(gateway):
    """The location of alice's home in each world."""
    homes = {"store": "store:/alice"}
    homes |= {scheme: f"{scheme}://alice:shrdlu@FSGATE/alice" for scheme in ON_CHAOSNET}
    for name, listener in zip(SERVERS, gateway.listeners, strict=False):
        address = listener.transport.address
        homes[name] = f"{listener.protocol}://alice:shrdlu@{address}/alice"
        if name == "smfs":
            homes[name] = f"smfs://{address}"
    return homes
