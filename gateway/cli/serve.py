"""`fsgate serve`, which runs the gateway and handles its signals."""

import asyncio
import gc
import os
import resource
import signal
import socket
import sys
from contextlib import suppress
from pathlib import Path

import click
import structlog

from backends.errors import BadPassword, StoreError
from gateway.cli import logs
from gateway.cli.context import Context, async_command, print_table
from gateway.config.first_run import USER, write_first_config
from gateway.core import Gateway
from gateway.errors import ConfigError, GatewayError
from gateway.listeners import Listener
from protocols.transports.tcp import TcpAddress, TcpTransport

log = structlog.get_logger()

_MAX_DESCRIPTORS = 65536
_SWITCH_INTERVAL = 0.0001
"""How long a thread waits for the GIL before it forces a switch, in seconds.

A busy loop releases the GIL at every system call, and retakes it before the thread has woken, which
restarts the wait. At Python's 5 ms the thread that commits could be passed over for seconds.
"""
_HINTS = {
    "filestore-1977": "telnet {host} {port}",
    "filestore-1983": "fsgate ls filestore-1983://{user}@{address}/{user}",
    "filestore-1988": "fsgate ls filestore-1988://{user}@{address}/{user}",
    "smfs": "fsgate copy FILE smfs://{address}/NAME",
    "nfile": "fsgate ls nfile://{user}@{address}/{user}",
    "sftp": "sftp -P {port} {user}@{host}",
    "web": "http://{address}/",
}
_CHAOS_SCHEMES = {("qfile", "FILE"): "qfile", ("nfile", "NFILE"): "nfile+chaos"}


@click.command()
@click.option(
    "--log-format",
    type=click.Choice(["text", "json"]),
    default="text",
    envvar="FSGATE_LOG_FORMAT",
    help="How the log, on standard error, is written.",
)
@click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"], case_sensitive=False),
    default="info",
    envvar="FSGATE_LOG_LEVEL",
    help="The least that is logged. Debug adds each connection.",
)
@async_command
async def serve(context: Context, log_format: str, log_level: str) -> None:
    """Run the gateway, until SIGINT or SIGTERM. SIGHUP reads the configuration again.

    If there is no ./fsgate.yaml, this writes one that listens only to this machine, with one user.
    """
    logs.configure(log_level, json=log_format == "json")
    _raise_descriptor_limit()
    first_time = not context.named and not os.path.lexists(context.path)
    if first_time:
        write_first_config(context.path)
    gateway = Gateway(context.config)
    starting = asyncio.create_task(gateway.start())
    signals: asyncio.Queue[signal.Signals] = asyncio.Queue()

    def signalled(number: signal.Signals) -> None:
        signals.put_nowait(number)
        if number != signal.SIGHUP and not starting.cancelling():
            starting.cancel()  # Bringing a mirror up to date can make a start long.

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, signalled, number)
    try:
        with suppress(asyncio.CancelledError):
            await starting
            gc.freeze()  # Modules and models would otherwise lengthen every full collection.
            gc.set_threshold(20_000)  # Shorter pauses than a command's, since clients wait.
            sys.setswitchinterval(_SWITCH_INTERVAL)
            for listener in gateway.listeners if log_format == "json" else ():
                log.info("listening", protocol=listener.protocol, address=listener.address)
            if gateway.chaosnet and log_format == "json":
                log.info("listening", protocol="chaosnet", address=str(gateway.chaosnet.udp))
            log.info("serving", config=str(context.path), pid=os.getpid())
            await _say_how_to_connect(gateway, context.path, first_time)
            _tell_systemd("READY=1")
            while (received := await signals.get()) == signal.SIGHUP:
                await _reload(gateway)
            log.info("stopping", signal=received.name)
            _tell_systemd("STOPPING=1")
    finally:
        await gateway.stop()
    log.info("stopped")


async def _reload(gateway: Gateway) -> None:
    try:
        await gateway.reload()
    except ConfigError as error:
        for fault in error.faults:
            log.error("the old configuration stays", cause=str(fault))
    except (GatewayError, StoreError) as error:
        log.error("the old configuration stays", cause=str(error))
    except Exception:
        log.exception("the old configuration stays")
    else:
        listening = ", ".join(f"{x.protocol} {x.address}" for x in gateway.listeners)
        log.info("reloaded", listeners=listening)


async def _say_how_to_connect(gateway: Gateway, path: Path, first_time: bool) -> None:
    users = gateway.config.users
    user = next((n for n, u in users.items() if u.password or u.password_env), "USER")
    rows = []
    for listener in gateway.listeners:
        transport = listener.transport
        tcp = transport.address if isinstance(transport, TcpTransport) else None
        hint = _hint(listener.protocol, tcp, user) or _chaos_hint(gateway, listener, user)
        rows.append((listener.protocol, listener.address, hint))
    if (host := gateway.chaosnet) and (own := gateway.config.chaosnet):
        hint = f"an emulator, to which this is {own.name} at {own.address:o}"
        rows.append(("chaosnet", f"udp:{host.udp}", hint))
    if gateway.config.web:
        rows.append(("web", str(web := gateway.address("web")), _hint("web", web, user)))
    print_table(("Protocol", "Listening on", "Try"), rows)
    if first_time:
        click.echo(f"\nWrote {path}, with the user {USER}.\n{await _first_passwords(gateway)}")
    elif user in users:
        click.echo(f"\nEach user's first password is set in {path}.")
    click.echo("\nReady. Control-C stops the gateway.")


async def _first_passwords(gateway: Gateway) -> str:
    user = gateway.config.users[USER]
    try:
        await gateway.store.logon(USER, user.password or "")
    except BadPassword:
        return "The store was already there, and keeps its passwords; see `fsgate user passwd`."
    return (
        f"  password            {user.password}  (NFILE, QFILE, SFTP and the web console)\n"
        f"  filestore password  {user.filestore_password}  (the Edinburgh dialects)"
    )


def _hint(protocol: str, address: TcpAddress | None, user: str) -> str:
    if not address:
        return ""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address.host, address.host)
    reachable = TcpAddress(host, address.port)
    return _HINTS.get(protocol, "").format(user=user, address=reachable, **reachable._asdict())


def _chaos_hint(gateway: Gateway, listener: Listener, user: str) -> str:
    scheme = _CHAOS_SCHEMES.get((listener.protocol, listener.config.transport.chaos or ""))
    own = gateway.config.chaosnet
    return f"fsgate ls {scheme}://{user}@{own.name}/{user}" if scheme and own else ""


def _raise_descriptor_limit() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _MAX_DESCRIPTORS if hard == resource.RLIM_INFINITY else min(hard, _MAX_DESCRIPTORS)
    while soft != resource.RLIM_INFINITY and wanted > soft:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return
        except (OSError, ValueError):  # macOS has a lower limit than the one that it states.
            wanted //= 2


def _tell_systemd(state: str) -> None:
    """Send a state to systemd, for a unit with `Type=notify`: see sd_notify(3)."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notifier:
            notifier.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
