"""A real `fsgate serve`, and each protocol's way to write and read a whole file."""

import json
import os
import subprocess
import sys
import time
from contextlib import asynccontextmanager

from protocols.edinburgh.client import Client1977, Client1983, Client1988
from protocols.nfile.client import NfileClient
from protocols.qfile.client import QfileClient
from protocols.smfs.client import SmfsClient
from protocols.transports.tcp import parse_address
from tests.protocols.transports.chaosnet.rig import GATEWAY, visitor

CONFIG = """\
store:
  backend: {type: image, path: store.img, size: 256MiB}
  hash_cost: 4
  guess_delay: 0
users:
  alice: {password: shrdlu}
listeners:
  - {protocol: filestore-1977, tcp: 0}
  - {protocol: filestore-1983, tcp: 0}
  - {protocol: filestore-1988, tcp: 0}
  - {protocol: smfs, tcp: 0, user: alice}
  - {protocol: nfile, tcp: 0}
"""
EDINBURGH = {
    "filestore-1977": Client1977,
    "filestore-1983": Client1983,
    "filestore-1988": Client1988,
}
PROTOCOLS = [*EDINBURGH, "smfs", "nfile"]
ON_CHAOSNET = ["qfile", "nfile+chaos"]
CHAOSNET = """\
  - {protocol: qfile, chaos: FILE}
  - {protocol: nfile, chaos: NFILE}
chaosnet: {address: "3060", udp: 0, pace: 0}
"""
"""What may follow `CONFIG`."""
FSGATE = [sys.executable, "-m", "gateway.cli"]
PATIENCE = 120


def in_memory(**sections):
    """A configuration as a mapping."""
    store = {"backend": {"type": "memory"}, "hash_cost": 4, "guess_delay": 0}
    return {"store": store, "users": {"alice": {"password": "shrdlu"}}} | sections


def environment(**extra):
    return {k: v for k, v in os.environ.items() if not k.startswith("FSGATE_")} | extra


def run_fsgate(directory, *arguments, **extra):
    return subprocess.run(
        [*FSGATE, *arguments],
        cwd=directory,
        env=environment(**extra),
        capture_output=True,
        text=True,
    )


class Server:
    def __init__(self, directory, number, *arguments, env=None, **options):
        self._log, self._output = directory / f"log{number}", directory / f"output{number}"
        with self._log.open("w") as log, self._output.open("w") as output:
            self.process = subprocess.Popen(
                [*FSGATE, *arguments, "serve", "--log-format", "json"],
                cwd=directory,
                env=environment(**env or {}),
                stdout=output,
                stderr=log,
                **options,
            )

    @property
    def output(self):
        return self._output.read_text()

    def events(self, name):
        *whole_lines, _ = self._log.read_text().split("\n")
        events = [json.loads(line) for line in whole_lines if line.startswith("{")]
        return [event for event in events if event["event"] == name]

    def wait_for(self, name):
        deadline = time.monotonic() + PATIENCE
        while True:
            alive = self.process.poll() is None and time.monotonic() < deadline
            if found := self.events(name):
                return found[-1]
            assert alive, self._log.read_text()
            time.sleep(0.01)

    def address(self, protocol):
        self.wait_for("serving")
        events = [e for e in self.events("listening") if not e["address"].startswith("chaos:")]
        (event,) = [event for event in events if event["protocol"] == protocol]
        return parse_address(event["address"])


@asynccontextmanager
async def logged_on(gateway, protocol):
    """A client of a `Gateway` or a `Server`, as alice."""
    if protocol in ON_CHAOSNET:
        async with visitor(gateway.address("chaosnet")) as host:
            kind, contact = (
                (QfileClient, "FILE 1") if protocol == "qfile" else (NfileClient, "NFILE")
            )
            async with kind(await host.call(GATEWAY, contact)) as client:
                await client.login("alice", "shrdlu")
                yield client
        return
    address = gateway.address(protocol)
    if protocol == "smfs":
        client = await SmfsClient.connect(*address)
    elif protocol == "nfile":
        client = await NfileClient.connect(*address, "alice", "shrdlu")
    else:
        client = await EDINBURGH[protocol].connect(*address)
        await client.logon("ALICE", "SHRDLU")
    async with client:
        yield client


async def put(client, name, data):
    if isinstance(client, NfileClient | QfileClient):
        await client.write_file(f"/alice/{name}", data)
    elif isinstance(client, SmfsClient):
        await client.upload(name, data, overwrite=True)
    else:
        await client.upload(name, data)


async def get(client, name):
    if isinstance(client, NfileClient | QfileClient):
        return await client.read_file(f"/alice/{name}")
    return b"".join([getattr(piece, "data", piece) async for piece in client.download(name)])
