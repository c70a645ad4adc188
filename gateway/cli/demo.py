"""`fsgate demo`."""

import secrets
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from functools import partial

import asyncssh
import click

from backends import Order
from gateway.cli import logs
from gateway.cli.context import Context, asynchronous, print_table
from gateway.cli.live import arrowed
from gateway.core import Gateway
from gateway.errors import GatewayError
from protocols.edinburgh.client import Client1977, Client1983, Client1988, FilestoreClient
from protocols.nfile.client import NfileClient
from protocols.qfile.client import QfileClient
from protocols.smfs.client import SmfsClient
from protocols.trace import TraceEvent
from protocols.transports.chaosnet.host import Host
from protocols.transports.chaosnet.options import ChaosnetOptions
from protocols.transports.tcp import TcpAddress

_USER = "alice"
_WIDEST = 96


@dataclass(frozen=True)
class Errand:
    """Write `data`, if there is any, to the file that a world calls `name`; or else read it."""

    address: TcpAddress
    password: str
    name: str
    data: bytes | None


async def _edinburgh(kind: type[FilestoreClient], errand: Errand) -> bytes:
    async with await kind.connect(*errand.address) as client:
        await client.logon(_USER.upper(), errand.password)
        if errand.data:
            await client.upload(errand.name, errand.data)
            return b""
        return b"".join([chunk async for chunk in client.download(errand.name)])


async def _smfs(errand: Errand) -> bytes:
    async with await SmfsClient.connect(*errand.address) as client:
        if errand.data:
            await client.allocate(errand.name, len(errand.data) * 8)
            await client.update(errand.name, errand.data)
            return b""
        return b"".join([segment.data async for segment in client.download(errand.name)])


async def _nfile(errand: Errand) -> bytes:
    async with await NfileClient.connect(*errand.address, _USER, errand.password) as client:
        if errand.data:
            await client.write_file(errand.name, errand.data)
            return b""
        return await client.read_file(errand.name)


async def _qfile(errand: Errand) -> bytes:
    own = ChaosnetOptions.model_validate(_CHAOSNET).on(str(errand.address))
    async with (
        await Host.join(own) as host,
        await QfileClient.connect(host, own.address, _USER, errand.password) as client,
    ):
        if errand.data:
            await client.write_file(errand.name, errand.data)
            return b""
        return await client.read_file(errand.name)


async def _sftp(errand: Errand) -> bytes:
    connecting = asyncssh.connect(
        *errand.address,
        username=_USER,
        password=errand.password,
        known_hosts=None,  # The server is this process.
        client_keys=None,
        config=None,
    )
    async with (
        connecting as connection,
        connection.start_sftp_client() as client,
        client.open(errand.name, "wb" if errand.data else "rb") as file,
    ):
        if errand.data:
            await file.write(errand.data)
            return b""
        return await file.read()


_OPTIONS: dict[str, dict[str, str | None]] = {
    "smfs": {"user": _USER},
    "qfile": {"tcp": None, "chaos": "FILE"},
    "sftp": {"case": "exact"},
}
_CHAOSNET = {"address": "3060", "udp": 0}
_WORLDS: dict[str, tuple[Callable[[Errand], Awaitable[bytes]], str]] = {
    "filestore-1977": (partial(_edinburgh, Client1977), "NOTES:77"),
    "filestore-1983": (partial(_edinburgh, Client1983), "NOTES.83"),
    "filestore-1988": (partial(_edinburgh, Client1988), "notes.88"),
    "smfs": (_smfs, "UCSB NOTES"),
    "nfile": (_nfile, "/alice/lisp-machine-notes.text"),
    "qfile": (_qfile, "/alice/its-notes.text"),
    "sftp": (_sftp, "/alice/Café menu.txt"),
}
"""Each protocol's client, and the name of the file that it writes."""


@click.command()
@asynchronous
async def demo(context: Context) -> None:
    """On a throwaway store, write a file through each protocol and read it through the others."""
    logs.configure("error", timestamps=False)
    password = "p" + secrets.token_hex(3)[:5]
    config = {
        "store": {"backend": {"type": "memory", "size": "16MiB"}},
        "users": {_USER: {"password": password}},
        "listeners": [
            {"protocol": protocol, "tcp": 0} | _OPTIONS.get(protocol, {}) for protocol in _WORLDS
        ],
        "chaosnet": _CHAOSNET,
    }
    async with Gateway(config) as gateway:
        for protocol in _WORLDS:
            await _write_and_read(gateway, password, protocol)
    count = len(_WORLDS)
    click.secho(f"All {count * count} writer and reader pairs agree.", fg="green", bold=True)


async def _write_and_read(gateway: Gateway, password: str, writer: str) -> None:
    run, name = _WORLDS[writer]
    data = f"Hello from {writer}.\n".encode()
    click.secho(f"{writer} writes {name}", bold=True)
    events: list[TraceEvent] = []  # A watcher runs within the server, so it must not print.
    with gateway.site.tracer.watch(events.append):
        await run(Errand(_address(gateway, writer), password, name, data))
    for event in events:
        _show(writer, event)
    async with gateway.store.administrator() as session:
        newest, *_ = [entry async for entry in session.list(f"/{_USER}", Order.NEWEST_FIRST)]
    rows = []
    for reader, known_as in (await gateway.names(newest)).items():
        found = await _WORLDS[reader][0](
            Errand(_address(gateway, reader), password, str(known_as), None)
        )
        if found != data:
            raise GatewayError(f"{reader} read {found!r} where {writer} wrote {data!r}.")
        rows.append((f"  {reader} reads", known_as, found.decode().rstrip()))
    click.echo()
    print_table((), rows)
    click.echo()


def _address(gateway: Gateway, protocol: str) -> TcpAddress:
    return gateway.address("chaosnet" if protocol == "qfile" else protocol)


def _show(protocol: str, event: TraceEvent) -> None:
    if event.protocol == protocol:
        text = event.text if len(event.text) <= _WIDEST else event.text[: _WIDEST - 3] + "..."
        click.echo(f"  {arrowed(replace(event, text=text))}")
