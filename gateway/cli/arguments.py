"""What the commands that take locations have in common."""

import functools
import sys
from collections.abc import Awaitable, Callable, Iterable
from datetime import UTC, tzinfo
from typing import Any

import click

from gateway.cli.context import Context, asynchronous, prompt_secret
from gateway.migrate.errors import FAILURES, BadRequest, LocationError, Unreachable, explain
from gateway.migrate.locations.base import Place
from gateway.migrate.locations.connect import Places
from gateway.migrate.locations.store import StoreLocation
from gateway.migrate.locations.url import Server
from protocols.trace import printable

version_option = click.option(
    "--version",
    type=int,
    default=0,
    metavar="N",
    help="Version N; or -1 for the one before the newest, and so on.",
)


def with_places(command: Callable[..., Awaitable[None]]) -> Callable[..., None]:
    """Make a coroutine a command's function. Its first argument is a `Places`."""

    @asynchronous
    @functools.wraps(command)
    async def run(context: Context, **arguments: Any) -> None:
        def timezone() -> tzinfo:
            return context.config.timezone if context.named or context.path.exists() else UTC

        try:
            async with Places(context.administer, timezone, _ask_password) as places:
                await command(places, **arguments)
        except BadRequest as error:
            raise click.UsageError(printable(str(error))) from None
        except ValueError as error:
            raise LocationError(explain(error)) from error

    return run


async def for_each(
    places: Places, locations: Iterable[str], work: Callable[[Place], Awaitable[object]]
) -> None:
    """Work on each location. One that fails, or whose work returns False, stops no other."""
    failed = False
    for text in locations:
        place = await places.open(text)
        try:
            failed = await work(place) is False or failed
        except (BadRequest, Unreachable, BrokenPipeError):
            raise
        except FAILURES as error:
            failed, cause = True, explain(error)
            named = any(name in cause for name in (str(place), "/".join(place.path) or "/"))
            complain(cause if named else f"{place}: {cause}")
    if failed:
        raise click.exceptions.Exit(1)


def complain(text: str) -> None:
    click.echo(f"fsgate: {printable(text)}", err=True)


def in_store(place: Place, what: str) -> StoreLocation:
    if not isinstance(place.location, StoreLocation):
        raise BadRequest(f"{what} needs a store: location, such as store:/alice, and not {place}.")
    return place.location


def _ask_password(server: Server) -> str:
    if not sys.stdin.isatty():
        raise BadRequest(f"{server.url(())} needs a password; put it in $FSGATE_PASSWORD.")
    prompt = f"Password for {server.user} at {server.host}"
    return prompt_secret(prompt, default="", show_default=False)
