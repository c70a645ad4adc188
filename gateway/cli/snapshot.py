"""`fsgate snapshot`, and the snapshot that is taken before a command destroys something."""

import re
import shlex
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import asdict
from datetime import UTC, datetime

import click

from gateway.cli.context import (
    Context,
    async_command,
    complain,
    count_text,
    json_option,
    print_json,
    print_table,
    size_text,
)
from gateway.errors import GatewayError
from gateway.locations.base import Location
from gateway.locations.model import Path, resolve
from gateway.locations.readonly_store import ReadOnlyStoreLocation
from gateway.locations.resolver import LocationResolver
from gateway.locations.store import StoreLocation
from protocols.trace import printable


@click.group()
def snapshot() -> None:
    """Keep the store as it is now, and get files back from how it was.

    To look inside one, give snapshot:NAME:/PATH to ls, cat, stat, copy or export.
    """


@snapshot.command()
@click.argument("name", required=False)
@async_command
async def take(context: Context, name: str | None) -> None:
    """Keep the whole store as it is, until the snapshot is removed. No data is copied."""
    async with context.administer() as administration:
        taken = await administration.snapshots.take(name)
    click.echo(f"Took the snapshot {taken.name}.")


@snapshot.command("list")
@json_option
@async_command
async def list_(context: Context, as_json: bool) -> None:
    """Show when each was taken, in UTC, and what removing it alone would free."""
    async with context.administer(read_only=True) as administration:
        found = await administration.snapshots.list()
    rows = [(s, datetime.fromtimestamp(s.taken // 10**9, UTC)) for s in found]
    if as_json:
        print_json([{**asdict(each), "taken": when.isoformat()} for each, when in rows])
    elif rows:
        kinds = "named", "automatic"
        cells = [
            (s.name, f"{at:%F %T}", kinds[s.automatic], size_text(s.frees), s.account or "")
            for s, at in rows
        ]
        print_table(("Snapshot", "Taken (UTC)", "Kind", "Would free", "Account"), cells)
    else:
        click.echo("There are no snapshots; `fsgate snapshot take` takes one.", err=True)


@snapshot.command()
@click.argument("before", metavar="A")
@click.argument("after", metavar="[B]", required=False)
@json_option
@async_command
async def diff(context: Context, before: str, after: str | None, as_json: bool) -> None:
    """Show the paths added, changed and removed from A to B, which is by default the present."""
    async with context.administer(read_only=True) as administration:
        changes = await administration.snapshots.diff(before, after)
    if as_json:
        return print_json(changes)
    for change in changes:
        click.echo(f"{change.kind:<8} {printable(change.path)}")
    return None


@snapshot.command()
@click.argument("name")
@click.argument("locations", nargs=-1, required=True, metavar="store:/PATH...")
@click.option("--exact", is_flag=True, help="Also remove whatever has come since the snapshot.")
@async_command
async def restore(context: Context, name: str, locations: tuple[str, ...], exact: bool) -> None:
    """Put files or trees back as the snapshot has them, with versions, attributes and aliases.

    Without --exact nothing is removed: a different file that has taken a name stays, as the
    version before. What is replaced or removed is first kept in another snapshot.
    """
    if not all(text.lower().startswith("store:") for text in locations):
        raise click.UsageError(
            "A restore puts files back where they were, so write store:/PATH. "
            "`fsgate copy snapshot:NAME:/PATH DST` puts them anywhere else."
        )
    paths = ["/" + "/".join(resolve((), text.partition(":")[2])) for text in locations]
    async with context.administer(apply_users=False, create=False) as administration:
        done = await administration.snapshots.restore(name, paths, exact=exact)
    same = f"; {done.unchanged:,} had not changed" * bool(done.unchanged)
    click.echo(f"Restored {count_text(done.files + done.folders, 'item')} from {name}{same}.")
    if done.displaced:
        click.echo(f"Kept {count_text(done.displaced, 'newer file')}, as an earlier version.")
    if done.removed:
        click.echo(f"Removed {count_text(done.removed, 'item')} that had come since.")
    if done.reopened:
        items = count_text(done.reopened, "item")
        click.echo(f"Reopened {items} that had been closed since. `fsgate share` can close them.")
    for kept_in in done.kept_in:
        click.echo(f"What it replaced is kept. {to_undo(kept_in, paths, exact)}")
    for sentence in done.skipped:
        complain(sentence)
    if done.skipped:
        raise click.exceptions.Exit(1)


@snapshot.command()
@click.argument("name")
@async_command
async def remove(context: Context, name: str) -> None:
    """Remove a snapshot, and free what it alone kept."""
    async with context.administer(apply_users=False, create=False) as administration:
        await administration.snapshots.remove(name)


@asynccontextmanager
async def undo_snapshot(
    resolver: LocationResolver, exact: bool = False
) -> AsyncIterator[Callable[..., Awaitable[str | None]]]:
    """Yield a function to await before a removal. It takes a snapshot and prints how to undo.

    One automatic snapshot serves the whole command, if the store is set to take them. The
    function returns its name. An `exact` undo also removes what the command has added.
    """
    names: list[str | None] = []

    async def before(
        location: Location, path: Path, say: Callable[[str], object] = click.echo
    ) -> str | None:
        if not isinstance(location, StoreLocation):
            return None
        if isinstance(location, ReadOnlyStoreLocation):
            raise GatewayError(f"{location.show(path)} can only be read.")
        if not names:
            taken = await (await resolver.administration()).snapshots.take_automatic()
            names.append(taken.name if taken else None)
            if not taken and _context().config.store.snapshots:
                complain("No snapshot could be taken first, so this cannot be undone.")
        if names[0]:
            say(to_undo(names[0], ["/" + "/".join(path)], exact))
        return names[0]

    try:
        yield before
    except click.exceptions.Exit:
        await _warn_if_gone(resolver, names)
        raise
    await _warn_if_gone(resolver, names)


async def _warn_if_gone(resolver: LocationResolver, names: list[str | None]) -> None:
    for name in filter(None, names):
        left = await (await resolver.administration()).snapshots.list(sizes=False)
        if name not in [each.name for each in left]:
            complain(f"The store was so full that {name} had to give way; this cannot be undone.")


def to_undo(name: str, paths: list[str], exact: bool = False) -> str:
    """Return the line that gives the command to restore these paths from a snapshot."""
    context = _context()
    words = ["fsgate", *["-c", str(context.path)] * context.named, "snapshot", "restore"]
    words += [*["--exact"] * exact, name]
    return "To undo: " + " ".join(map(_quoted, [*words, *(f"store:{path}" for path in paths)]))


def _quoted(word: str) -> str:
    """Quote a word for the shell. One that cannot be shown is given as `$'...'`, in octal."""
    if word.isprintable():
        return shlex.quote(word)
    octets = word.encode(errors="surrogateescape")
    return "$'" + re.sub(rb"[^-\w:/. ]", lambda c: b"\\%03o" % ord(c[0]), octets).decode() + "'"


def _context() -> Context:
    return click.get_current_context().find_object(Context) or Context(None)
