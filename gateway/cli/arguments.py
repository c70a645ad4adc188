"""What the commands that take locations have in common."""

import functools
import sys
from collections.abc import Awaitable, Callable, Iterable
from datetime import UTC, tzinfo
from typing import TYPE_CHECKING, Any

import click

from gateway.cli.context import Context, asynchronous, complain
from gateway.cli.prompts import ask_password
from gateway.cli.signals import closing_when_stopped
from gateway.locations.base import Place
from gateway.locations.errors import FAILURES, BadRequest, Fatal, LocationError, explain
from gateway.locations.resolver import Places
from gateway.locations.store import StoreLocation
from gateway.locations.url import Server
from protocols.trace import printable

if TYPE_CHECKING:
    from protocols.transports.chaosnet.options import ChaosnetOptions

version_option = click.option(
    "--version",
    type=int,
    default=0,
    metavar="N",
    help="Version N; or -1 for the one before the newest, and so on.",
)

follow_option = click.option(
    "--follow-redirectors",
    "follow",
    is_flag=True,
    help="Go to the server that an external redirector's URL names.",
)


def with_places(command: Callable[..., Awaitable[None]]) -> Callable[..., None]:
    """Make a coroutine a command's function. Its first argument is a `Places`."""

    @asynchronous
    @functools.wraps(command)
    async def run(context: Context, **arguments: Any) -> None:
        configured = context.named or context.path.exists()

        def timezone() -> tzinfo:
            return context.config.timezone if configured else UTC

        def chaosnet() -> "ChaosnetOptions | None":
            return context.config.chaosnet if configured else None

        try:
            with closing_when_stopped():
                async with Places(context.administer, timezone, _ask_password, chaosnet) as places:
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
        except (BadRequest, Fatal, BrokenPipeError):
            raise
        except FAILURES as error:
            failed, cause = True, explain(error)
            named = any(name in cause for name in (str(place), "/".join(place.path) or "/"))
            complain(cause if named else f"{place}: {cause}")
    if failed:
        raise click.exceptions.Exit(1)


def in_store(place: Place, what: str) -> StoreLocation:
    if not isinstance(place.location, StoreLocation):
        raise BadRequest(f"{what} needs a store: location, such as store:/alice, and not {place}.")
    return place.location


async def _ask_password(server: Server, redirected: bool) -> str:
    if not sys.stdin.isatty():
        cure = "give that location yourself" if redirected else "put it in $FSGATE_PASSWORD"
        raise BadRequest(f"{server.url(())} needs a password; {cure}.")
    prompt = printable(f"Password for {server.user} at {server.host}")
    if redirected:
        prompt = printable(f"A redirector leads to {server.url(())}. ") + prompt
    return await ask_password(prompt)
