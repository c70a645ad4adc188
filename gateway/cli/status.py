"""`fsgate status`, which prints the listeners, the clients and the state of the store."""

import time
from datetime import timedelta

import click

from backends import Space
from backends.maintenance.scrub import ScrubStatus
from gateway.cli.context import (
    Context,
    async_command,
    count_text,
    eviction_text,
    json_option,
    print_json,
    print_table,
    size_text,
)
from gateway.status import ArchiveStatus, BackupStatus, ChaosnetStatus, Status
from protocols.trace import printable


@click.command()
@json_option
@async_command
async def status(context: Context, as_json: bool) -> None:
    """Show the listeners, the clients and the space."""
    async with context.administer(apply_users=False, read_only=True) as administration:
        found = await administration.status()
    if as_json:
        print_json(found)
        return
    if found.started is None:
        click.echo("No gateway is running.")
    else:
        click.echo(f"Running as process {found.pid}, for {_since(found.started)}.\n")
        _print_listeners(found)
        click.echo()
        _print_clients(found)
        if found.chaosnet:
            click.echo()
            _print_chaosnet(found.chaosnet)
    click.echo()
    _print_store(found)
    click.echo(printable(f"Backup: {_backup_text(found.backup)}"))
    if found.evicted:
        click.echo(f"Snapshots: {eviction_text(found.evicted)}, at {_when(found.evicted[-1].time)}")
    if found.scrub.in_use:
        click.echo(f"Scrub: {_scrub_text(found.scrub, found.running)}")
    if found.archive:
        click.echo(printable(f"Archive: {_archive_text(found.archive, found.running)}"))


def _print_listeners(found: Status) -> None:
    rows: list[tuple[object, ...]] = [(x.protocol, x.address, x.clients) for x in found.listeners]
    print_table(("Protocol", "Listening on", "Clients"), rows)
    if found.web:
        click.echo(f"The web console is at http://{found.web}/")


def _print_clients(found: Status) -> None:
    if not found.clients:
        click.echo("No one is connected.")
        return
    rows = [
        (
            client.number,
            client.protocol,
            client.peer,
            ", ".join(client.users) or "-",
            _since(client.since),
            client.requests,
            ", ".join(file.path + " (writing)" * file.writing for file in client.open),
        )
        for client in found.clients
    ]
    print_table(("Client", "Protocol", "From", "Users", "For", "Requests", "Open files"), rows)


def _print_chaosnet(found: ChaosnetStatus) -> None:
    click.echo(f"Chaosnet host {found.name} has the address {found.address}, on UDP {found.udp}.")
    click.echo(f"Packets: {', '.join(f'{n:,} {what}' for what, n in found.packets.items())}.")
    rows = [
        (
            peer.name or "-",
            peer.address,
            peer.udp,
            "never" if peer.heard is None else f"{_since(peer.heard)} ago",
            peer.connections,
            peer.received,
            peer.sent,
            peer.retransmissions,
        )
        for peer in found.peers
    ]
    counts = "Connections", "Received", "Sent", "Retransmissions"
    if rows:
        print_table(("Peer", "Address", "UDP", "Heard", *counts), rows)
    else:
        click.echo("No peer has been heard.")


def _print_store(found: Status) -> None:
    click.echo(f"Space: {_space_text(found.space)}")
    if len(found.partitions) > 1:
        for name, space in found.partitions.items():
            click.echo(f"  Partition {name}: {_space_text(space)}")
    click.echo(f"Health: {found.health}" + "; run `fsgate check`" * (found.health == "damaged"))
    if found.health == "ok" and not found.running:
        click.echo("That omits any damage met by `check` or a read while no gateway was running.")
    lines = [
        f"Device: {d.name}, {d.state}" + f" ({d.cause})" * bool(d.cause) for d in found.devices
    ]
    lines += [f"The store is read-only: {found.read_only}"] * bool(found.read_only)
    advice = [f"To do: {step}" for step in found.advice]
    for line in dict.fromkeys([*lines, *found.notices, *advice]):
        click.echo(printable(line))


def _backup_text(backup: BackupStatus) -> str:
    said = "none is known to have succeeded"
    if backup.succeeded:
        said = f"last succeeded {_when(backup.succeeded)}, to {backup.file or 'a confirmed stream'}"
    if sent := backup.unconfirmed:
        said += f"; a stream was sent {_when(sent)}, but is not confirmed as stored"
    return said


def _scrub_text(scrub: ScrubStatus, running: bool) -> str:
    parts = [f"last finished {_when(scrub.finished)}" if scrub.finished else "never finished"]
    if scrub.progress is not None:
        parts.insert(0, f"{scrub.progress:.0%} done")
    elif scrub.due and running:
        parts.append(f"next {_when(scrub.due)}")
    parts += [f"{count_text(scrub.healed, 'bad place')} healed"] * bool(scrub.healed)
    damage = f"DAMAGE in {count_text(scrub.faults, 'place')}, which `fsgate check` will name"
    return "; ".join(parts + [damage] * bool(scrub.faults))


def _archive_text(archive: ArchiveStatus, running: bool) -> str:
    said = f"last complete {_when(archive.finished)}" if archive.finished else "not yet complete"
    said += f"; {count_text(archive.copied, 'file')} copied" * bool(archive.copied)
    said += f"; next {_when(archive.due)}" if archive.due and running else ""
    return said + f"; {archive.failed:,} FAILED. {archive.error}" * bool(archive.failed)


def _when(moment: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(moment))


def _space_text(space: Space) -> str:
    return f"{size_text(space.free)} free of {size_text(space.total)}"


def _since(moment: float) -> str:
    return str(timedelta(seconds=max(int(time.time() - moment), 0)))
