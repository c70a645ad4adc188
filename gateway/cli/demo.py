"""`fsgate demo`, which writes a file through each protocol and reads it through the others."""

import secrets
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from functools import partial

import asyncssh
import click

from backends import Order
from gateway.cli import logs
from gateway.cli.context import Context, async_command, print_table
from gateway.cli.live import with_direction_arrow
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
_MAX_WIDTH = 96


@dataclass(frozen=True)
class FileRequest:
    """A request to write `data` to the file `name`, or to read that file if `data` is None."""

    address: TcpAddress
    password: str
    name: str
    data: bytes | None


async def _edinburgh(kind: type[FilestoreClient], request: FileRequest) -> bytes:
    async with await kind.connect(*request.address) as client:
        await client.logon(_USER.upper(), request.password)
        if request.data:
            await client.upload(request.name, request.data)
            return b""
        return b"".join([chunk async for chunk in client.download(request.name)])


async def _smfs(request: FileRequest) -> bytes:
    async with await SmfsClient.connect(*request.address) as client:
        if request.data:
            await client.allocate(request.name, len(request.data) * 8)
            await client.update(request.name, request.data)
            return b""
        return b"".join([segment.data async for segment in client.download(request.name)])


async def _nfile(request: FileRequest) -> bytes:
    async with await NfileClient.connect(*request.address, _USER, request.password) as client:
        if request.data:
            await client.write_file(request.name, request.data)
            return b""
        return await client.read_file(request.name)


async def _qfile(request: FileRequest) -> bytes:
    own = ChaosnetOptions.model_validate(_CHAOSNET).with_udp(str(request.address))
    async with (
        await Host.join(own) as host,
        await QfileClient.connect(host, own.address, _USER, request.password) as client,
    ):
        if request.data:
            await client.write_file(request.name, request.data)
            return b""
        return await client.read_file(request.name)


async def _sftp(request: FileRequest) -> bytes:
    connecting = asyncssh.connect(
        *request.address,
        username=_USER,
        password=request.password,
        known_hosts=None,  # The server is this process.
        client_keys=None,
        config=None,
    )
    async with (
        connecting as connection,
        connection.start_sftp_client() as client,
        client.open(request.name, "wb" if request.data else "rb") as file,
    ):
        if request.data:
            await file.write(request.data)
            return b""
        return await file.read()


_OPTIONS: dict[str, dict[str, str | None]] = {
    "smfs": {"user": _USER},
    "qfile": {"tcp": None, "chaos": "FILE"},
    "sftp": {"case": "exact"},
}
_CHAOSNET = {"address": "3060", "udp": 0}
_WORLDS: dict[str, tuple[Callable[[FileRequest], Awaitable[bytes]], str]] = {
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
@async_command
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
    events: list[TraceEvent] = []  # A watcher runs inside the server, so it must not print.
    with gateway.site.tracer.watch(events.append):
        await run(FileRequest(_address(gateway, writer), password, name, data))
    for event in events:
        _show(writer, event)
    async with gateway.store.administrator() as session:
        newest, *_ = [entry async for entry in session.list(f"/{_USER}", Order.NEWEST_FIRST)]
    rows = []
    for reader, known_as in (await gateway.names(newest)).items():
        found = await _WORLDS[reader][0](
            FileRequest(_address(gateway, reader), password, str(known_as), None)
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
        text = event.text if len(event.text) <= _MAX_WIDTH else event.text[: _MAX_WIDTH - 3] + "..."
        click.echo(f"  {with_direction_arrow(replace(event, text=text))}")
