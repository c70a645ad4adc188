"""`fsgate init`, `check`, `backup` and `trim`: the store as a whole."""

from pathlib import Path

import click

from backends.audit import AuditLog
from backends.maintenance import backup as images
from gateway.cli.context import (
    Context,
    async_command,
    count_text,
    json_option,
    print_json,
    size_text,
)
from gateway.control.server import require_no_gateway
from protocols.trace import printable


@click.command()
@click.option(
    "--from",
    "image",
    type=click.Path(path_type=Path),
    metavar="BACKUP",
    help="Restore this backup, instead of making an empty store.",
)
@click.option("--force", is_flag=True, help="Overwrite a store that is already there.")
@async_command
async def init(context: Context, image: Path | None, force: bool) -> None:
    """Format the configured backend, destroying whatever else it holds.

    A disk or an NBD export needs this before its first use. An image file that is missing is made
    without it. In a mirror that holds a store, only the other devices are formatted.
    """
    config = context.config
    if config.control:
        require_no_gateway(config.control)
    if image:
        await images.restore(image, config.store.backend, force)
        done = f"Restored {image}."
    else:
        done = f"Formatted {', '.join(await images.init(config.store.backend, force))}."
    click.echo(done)
    (audit := AuditLog()).use(config.audit)
    audit.record("init", detail=done)
    await audit.close()


@click.command()
@click.option("--repair", is_flag=True, help="Heal from a mirror, or save what can be saved.")
@json_option
@async_command
async def check(context: Context, repair: bool, as_json: bool) -> None:
    """Verify the tree, free space, quotas, reference counts and all data.

    Clients may carry on meanwhile. The exit status is 1 if anything is still wrong.
    """
    reach = context.administer(apply_users=False, create=False, read_only=not repair)
    async with reach as administration:
        report = await administration.check(repair)
    if as_json:
        print_json(report)
    else:
        findings = {"Problem": report.problems, "Damaged": report.damaged, "Mended": report.repairs}
        for kind, lines in findings.items():
            for line in lines:
                click.echo(f"{kind}: {printable(line)}")
        held = f"{count_text(report.files, 'file')}, {size_text(report.bytes)}"
        if report.problems and len(report.problems) == report.missing_devices:
            click.echo(f"The devices in use are sound ({held}), but the mirror lacks one.")
        elif report.problems:
            cure = "restore a backup" if repair else "run `fsgate check --repair`"
            click.echo(f"The store is damaged ({held}); {cure}.")
        else:
            click.echo(f"The store is {'now ' * bool(report.repairs)}clean: {held}.")
    if report.problems:
        raise click.exceptions.Exit(1)


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@async_command
async def backup(context: Context, file: Path) -> None:
    """Write a consistent, verified image of the store to FILE, which must be new.

    Clients may carry on meanwhile. `fsgate init --from FILE` restores it onto any backend, and
    `fsgate copy backup:FILE:/PATH ...` takes one file out. It holds the present, and no snapshot.
    """
    async with context.administer(create=False, read_only=True) as administration:
        size = await administration.backup(file.absolute())
    click.echo(f"Wrote and verified {file}: {size_text(size)}.")
    click.echo("It holds the store as it is now, and none of its snapshots.")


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
