"""Options and functions shared by the commands that take locations as arguments."""

import functools
import sys
from collections.abc import Awaitable, Callable, Iterable
from datetime import UTC, tzinfo
from typing import TYPE_CHECKING, Any

import click

from gateway.cli.context import Context, async_command, complain, keep_freed_memory
from gateway.cli.prompts import ask_password
from gateway.cli.signals import cancel_on_signal
from gateway.locations.base import Place
from gateway.locations.errors import FAILURES, BadRequest, Fatal, LocationError, explain
from gateway.locations.resolver import LocationResolver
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

name_charset_option = click.option(
    "--name-charset", metavar="NAME", help="For an archive's names that are not UTF-8, as cp932."
)


def with_resolver(command: Callable[..., Awaitable[None]]) -> Callable[..., None]:
    """Wrap a coroutine as a click callback. Its first argument is a `LocationResolver`."""

    @async_command
    @functools.wraps(command)
    async def run(context: Context, name_charset: str | None = None, **arguments: Any) -> None:
        try:
            "a".encode("utf-8" if name_charset is None else name_charset)
        except (LookupError, ValueError):
            raise click.UsageError(f"{name_charset!r} is not a character set.") from None
        keep_freed_memory()
        configured = context.named or context.path.exists()

        def timezone() -> tzinfo:
            return context.config.timezone if configured else UTC

        def chaosnet() -> "ChaosnetOptions | None":
            return context.config.chaosnet if configured else None

        try:
            with cancel_on_signal():
                async with LocationResolver(
                    context.administer, timezone, _ask_password, chaosnet
                ) as resolver:
                    resolver.name_charset = name_charset
                    try:
                        await command(resolver, **arguments)
                    finally:
                        for notice in resolver.notices:
                            complain(notice)
        except BadRequest as error:
            raise click.UsageError(printable(str(error))) from None
        except ValueError as error:
            raise LocationError(explain(error)) from error

    return run


async def for_each(
    resolver: LocationResolver, locations: Iterable[str], work: Callable[[Place], Awaitable[object]]
) -> None:
    """Run `work` on every location. If any failed or returned False, exit with status 1 after."""
    failed = False
    for text in locations:
        place = await resolver.open(text)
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


def require_store(place: Place, what: str) -> StoreLocation:
    """Return the place's store, or raise `BadRequest` saying that `what` needs one."""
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
