"""`fsgate console` and `fsgate trace`, which need a running gateway."""

import asyncio
import json
import sys
from dataclasses import asdict
from datetime import datetime

import click

from gateway.cli.context import Context, async_command
from gateway.config.values import suggestion
from gateway.control.administration import TraceFilter
from protocols.trace import TraceEvent, printable

_ROW = 16


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("words", nargs=-1, metavar="[COMMAND]...")
@async_command
async def console(context: Context, words: tuple[str, ...]) -> None:
    """Give one of the papers' operator commands, such as USERS. With none, list them."""
    async with context.administer(live=True) as administration:
        if words:
            lines = (await administration.console(" ".join(words))).splitlines()
        else:
            lines = await administration.console_commands() or ["No protocol here has any."]
    for line in lines:
        click.echo(printable(line))


@click.command()
@click.option("-p", "--protocol", "protocols", multiple=True, help="Only this protocol.")
@click.option(
    "--client",
    "clients",
    multiple=True,
    metavar="WHO",
    help="Only this client: its number in `fsgate status`, its host, or host:port.",
)
@click.option("-x", "--hex", "with_hex", is_flag=True, help="Show the bytes too.")
@click.option("-n", "--count", type=click.IntRange(1), help="Stop after so many messages.")
@click.option("--json", "as_json", is_flag=True, help="Print a JSON object on each line.")
@async_command
async def trace(
    context: Context,
    protocols: tuple[str, ...],
    clients: tuple[str, ...],
    with_hex: bool,
    count: int | None,
    as_json: bool,
) -> None:
    """Show each request and reply in its paper's terms, with passwords masked, until Control-C."""
    wanted = TraceFilter(tuple(name.lower() for name in protocols), clients)
    left = count or sys.maxsize
    async with context.administer(live=True) as administration:
        served = {listener.protocol for listener in (await administration.status()).listeners}
        for name in set(wanted.protocols) - served:
            raise click.UsageError(f"No listener serves {name!r}; {suggestion(name, served)}")
        await administration.start_tracing(wanted)
        click.echo("Tracing. Control-C stops.", err=True)
        try:
            while left > 0:
                events, missed = await administration.traced()
                for event in events[:left]:
                    click.echo(_as_json(event) if as_json else describe(event, with_hex))
                if (left := left - len(events)) > 0 and missed:
                    click.echo(f"{missed} messages came too fast to be shown.", err=True)
        except asyncio.CancelledError:
            return  # Control-C is the ordinary way to finish.


def describe(event: TraceEvent, with_hex: bool) -> str:
    moment = datetime.fromtimestamp(event.time).time().isoformat("milliseconds")
    lines = [f"{moment} {event.protocol:<14} {event.client:>3} {with_direction_arrow(event)}"]
    for start in range(0, len(event.raw) if with_hex else 0, _ROW):
        row = event.raw[start : start + _ROW]
        letters = "".join(chr(octet) if 32 <= octet < 127 else "." for octet in row)
        lines.append(click.style(f"    {start:04x}  {row.hex(' '):<47}  {letters}", dim=True))
    return "\n".join(lines)


def with_direction_arrow(event: TraceEvent) -> str:
    if event.direction == "request":
        return click.style(f"> {event.text}", fg="cyan")
    return f"< {event.text}"


def _as_json(event: TraceEvent) -> str:
    return json.dumps(asdict(event) | {"raw": event.raw.hex()})
