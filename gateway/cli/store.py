"""`fsgate init`, `check`, `backup` and `trim`: the store as a whole."""

import asyncio
import sys
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import click

from backends.audit import AuditLog
from backends.errors import Damaged
from backends.maintenance.check_report import CheckReport
from backends.volume.threads import Progress
from gateway.cli.context import (
    Context,
    async_command,
    count_text,
    json_option,
    print_json,
    size_text,
)
from gateway.cli.prompts import read_in_thread, standard_input
from gateway.cli.reporting import showing
from gateway.cli.signals import cancel_on_signal
from gateway.control.proxies import AnyAdministration
from gateway.errors import GatewayError
from protocols.trace import printable

T = TypeVar("T")


@click.command()
@click.option(
    "--from",
    "image",
    metavar="BACKUP",
    help="Restore this backup, or with - standard input, instead of making an empty store.",
)
@click.option("--force", is_flag=True, help="Overwrite a store that is already there.")
@async_command
async def init(context: Context, image: str | None, force: bool) -> None:
    """Format the configured backend, destroying whatever else it holds.

    A disk or an NBD export needs this before its first use. An image file that is missing is made
    without it. In a mirror that holds a store, only the other devices are formatted.
    """
    from backends.maintenance import backup as images  # The other commands may not need the store.
    from gateway.control.server import require_no_gateway

    config = context.config
    if config.control:
        require_no_gateway(config.control)
    if image == "-" and sys.stdin.isatty():
        raise GatewayError("Standard input is a terminal; pipe a backup into this command.")
    if image is not None:
        source, progress = standard_input() if image == "-" else Path(image), Progress()
        with cancel_on_signal(), showing(lambda: progress.state):
            await images.restore(source, config.store.backend, force, progress)
        done = f"Restored {'standard input' if image == '-' else image}."
    else:
        done = f"Formatted {', '.join(await images.init(config.store.backend, force))}."
    click.echo(done, err=image == "-")
    (audit := AuditLog()).use(config.audit)
    audit.record("init", detail=done)
    await audit.close()


@click.command()
@click.argument("location", required=False, metavar="[backup:FILE]")
@click.option("--repair", is_flag=True, help="Heal from a mirror, or save what can be saved.")
@json_option
@async_command
async def check(context: Context, location: str | None, repair: bool, as_json: bool) -> None:
    """Verify the tree, free space, quotas, reference counts and all data.

    Clients may carry on meanwhile. The exit status is 1 if anything is still wrong.
    With backup:FILE it verifies that backup instead, and needs no configuration.
    """
    if location is None:
        reach = context.administer(apply_users=False, create=False, read_only=not repair)
        async with reach as administration:
            report = await _with_progress(administration.check(repair), administration.progress)
    elif repair or not location.lower().startswith("backup:"):
        raise click.UsageError("Write `check`, `check --repair` or `check backup:FILE`.")
    else:
        from gateway.locations.readonly_store import backup_store

        try:
            async with await backup_store(location[7:].removesuffix(":/")) as store:
                report = await _with_progress(store.check(), store.progress)
        except Damaged as error:
            report = CheckReport([str(error)])
    if as_json:
        print_json(report)
    else:
        findings = {"Problem": report.problems, "Damaged": report.damaged, "Mended": report.repairs}
        for kind, lines in findings.items():
            for line in lines:
                click.echo(f"{kind}: {printable(line)}")
        held = f"{count_text(report.files, 'file')}, {size_text(report.bytes)}"
        if location:
            click.echo(f"The backup is {'damaged' if report.problems else f'clean: {held}'}.")
        elif report.problems and len(report.problems) == report.missing_devices:
            click.echo(f"The devices in use are sound ({held}), but the mirror lacks one.")
        elif report.problems:
            cure = "restore a backup" if repair else "run `fsgate check --repair`"
            click.echo(f"The store is damaged ({held}); {cure}.")
        else:
            click.echo(f"The store is {'now ' * bool(report.repairs)}clean: {held}.")
    if report.problems:
        raise click.exceptions.Exit(1)


@click.command()
@click.argument("file", required=False, type=click.Path(dir_okay=False, allow_dash=True))
@click.option("--confirm", is_flag=True, help="Only tell `status` that the last stream was stored.")
@async_command
async def backup(context: Context, file: str | None, confirm: bool) -> None:
    """Write a consistent, verified image of the store to a new FILE, or with - to standard output.

    Clients may carry on meanwhile. `fsgate init --from FILE` restores it onto any backend, and
    `fsgate copy backup:FILE:/PATH ...` takes one file out. It holds the present, and no snapshot.
    """
    if confirm == (file is not None):
        raise click.UsageError("Give either FILE or --confirm.")
    reach = context.administer(create=False, read_only=True)
    if file is None:
        async with reach as administration:
            await administration.confirm_backup()
        return
    if (stream := file == "-") and (not sys.__stdout__ or sys.stdout.isatty()):
        raise GatewayError("Standard output is a terminal, or closed; send it to a pipe or a file.")
    with cancel_on_signal():
        async with reach as administration, asyncio.TaskGroup() as tasks:
            if stream:
                tasks.create_task(_copy_to_standard_output(administration.read_backup))
            else:
                await _require_shared(administration, Path(file).absolute().parent)
            writing = administration.backup(None if stream else Path(file).absolute())
            size = await _with_progress(writing, administration.progress)
    written = "the stream" if stream else printable(file)
    click.echo(f"Wrote and verified {written}: {size_text(size)}.", err=stream)
    click.echo("It holds the store as it is now, and none of its snapshots.", err=stream)


@click.command()
@json_option
@async_command
async def trim(context: Context, as_json: bool) -> None:
    """Give free space back: as holes in an image, or by telling a disk or an NBD server.

    Clients may carry on meanwhile. What a snapshot keeps is not free.
    """
    async with context.administer(apply_users=False, create=False) as administration:
        devices = await administration.trim()
    if as_json:
        print_json(devices)
    for device, size in () if as_json else devices:
        done = f"Trimmed {size_text(size or 0)} of free space on {device}."
        click.echo(printable(f"{device} cannot give space back." if size is None else done))
    if all(size is None for _, size in devices):
        raise click.exceptions.Exit(1)


async def _require_shared(administration: AnyAdministration, directory: Path) -> None:
    """Raise unless a file that the gateway writes in the directory would appear there."""
    found = directory.stat()
    if not await administration.sees_directory(directory, found.st_dev, found.st_ino):
        raise GatewayError(
            f"The gateway cannot reach {directory}, or has one of its own; "
            "choose another place, or run `fsgate backup - > FILE`."
        )


async def _copy_to_standard_output(read: Callable[[], Awaitable[bytes]]) -> None:
    def write(piece: bytes) -> None:
        with open(sys.stdout.fileno(), "wb", closefd=False) as output:
            output.write(piece)

    while piece := await read():
        try:
            await read_in_thread(partial(write, piece))
        except OSError as error:
            raise GatewayError(f"The backup could not all be written: {error.strerror}.") from None


async def _with_progress(
    work: Awaitable[T], ask: Callable[[], Awaitable[tuple[str, int, int]]]
) -> T:
    """Await the work, and meanwhile show the progress that `ask` reports."""
    running, state = asyncio.ensure_future(work), Progress.state
    try:
        with showing(lambda: state):
            while not (await asyncio.wait([running], timeout=0.2))[0]:
                state = await ask()
        return running.result()
    finally:
        running.cancel()
        await asyncio.gather(running, return_exceptions=True)
