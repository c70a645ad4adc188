"""The `fsgate` command. Each subcommand's module is imported only when it is used."""

import gc
import io
import keyword
import os
import sys
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

import click

from gateway.cli.context import DEFAULT_FILE, Context, complain, gc_paused
from gateway.errors import ConfigError, GatewayError, without_passwords

__all__ = ["main"]

COMMANDS = {
    "Serving": {
        "serve": ("serve", "Run the gateway."),
        "demo": ("demo", "Write and read through every protocol, on a throwaway store."),
        "status": ("status", "Show the listeners, the clients and the space."),
        "trace": ("live", "Show live traffic, decoded."),
        "console": ("live", "Give one of the papers' operator commands."),
        "user": ("user", "Manage users, groups, passwords and quotas."),
    },
    "Files": {
        "copy": ("transfer", "Copy from any location to any other."),
        "diff": ("compare", "Show what differs between two locations."),
        "sync": ("transfer", "Copy, and then remove what only the destination has."),
        "checksum": ("compare", "Print files' checksums, or check files against them."),
        "ls": ("files", "List a directory."),
        "cat": ("files", "Print a file."),
        "stat": ("files", "Show a file's attributes, and its name in every world."),
        "rm": ("files", "Remove a file or directory."),
        "mv": ("files", "Rename or move."),
        "mkdir": ("files", "Make a directory."),
        "ln": ("files", "Make a link."),
        "share": ("attributes", "Let others read or write a file or tree, or stop them."),
        "permit": ("attributes", "Change who may use a file, right by right."),
        "set": ("attributes", "Change a file's attributes, or its length."),
        "undelete": ("files", "Bring back a soft-deleted file."),
        "expunge": ("files", "Remove soft-deleted files for good."),
        "export": ("transfer", "Write a tree to a BagIt bag, with every version."),
        "import": ("transfer", "Read a tree from a BagIt bag."),
    },
    "The store": {
        "init": ("store", "Format a device, or restore a backup onto it."),
        "check": ("store", "Verify the store, and repair it on request."),
        "snapshot": ("snapshot", "Keep the store as it is, and undo a mistake."),
        "backup": ("store", "Write a consistent image of the store."),
        "trim": ("store", "Give free space back to the host or the NBD server."),
    },
}
"""Each command's module in this package, and its line in the help."""

_MODULES = {name: module for group in COMMANDS.values() for name, (module, _) in group.items()}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        with gc_paused():
            module = import_module(f"gateway.cli.{_MODULES[cmd_name]}")
        shadows = keyword.iskeyword(cmd_name) or cmd_name == "set"
        command: click.Command = getattr(module, f"{cmd_name}_" if shadows else cmd_name)
        return command

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if args[0] not in _MODULES and not args[0].startswith("-") and not ctx.resilient_parsing:
            from difflib import get_close_matches

            close = get_close_matches(args[0].lower(), _MODULES, 1)
            hint = f" Did you mean '{close[0]}'?" if close else ""
            ctx.fail(f"No such command {args[0]!r}.{hint}")
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _MODULES))
        for heading, group in COMMANDS.items():
            with formatter.section(heading):
                formatter.write_dl([(name.ljust(width), text) for name, (_, text) in group.items()])

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["typed"] = list(args)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            try:
                return super().invoke(ctx)
            finally:
                sys.stdout.flush()  # A failure at exit would bypass the handlers below.
        except click.UsageError as error:
            message = without_passwords(error.format_message(), ctx.meta["typed"])
            if message != error.format_message():
                raise click.UsageError(message, error.ctx) from None
            raise
        except (click.ClickException, click.exceptions.Exit, click.Abort):
            raise
        except Exception as error:
            if os.environ.get("FSGATE_TRACEBACK"):
                raise
            _fail(error, ctx.meta["typed"])


def _output_is_closed() -> bool:
    import select

    poll = select.poll()
    try:
        poll.register(sys.stdout, select.POLLERR | select.POLLHUP)
    except ValueError:  # Standard output has no file descriptor.
        return False
    return bool(poll.poll(0))


def _fail(error: BaseException, typed: list[str]) -> NoReturn:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, BrokenPipeError) and _output_is_closed():
        raise error  # Click handles this by exiting silently.
    lines = map(str, error.faults) if isinstance(error, ConfigError) else [_error_message(error)]
    for line in lines:
        complain(line, typed)
    sys.exit(2 if isinstance(error, ConfigError) else 1)


def _error_message(error: BaseException) -> str:
    from backends.errors import StoreError
    from protocols.errors import ClientError
    from protocols.site import ConsoleError

    if isinstance(error, GatewayError | StoreError | ClientError | ConsoleError):
        return str(error)
    if isinstance(error, OSError | EOFError):
        cause = (getattr(error, "strerror", None) or str(error) or "It took too long").rstrip(".")
        file = getattr(error, "filename", None)
        return f"{file}: {cause}." if file else f"{cause}."
    return f"This is a fault in fsgate: {error!r}. FSGATE_TRACEBACK=1 shows where, for a report."


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "-c",
    "--config",
    type=click.Path(path_type=Path),
    metavar="FILE",
    envvar="FSGATE_CONFIG",
    help=f"The configuration. Unless given: $FSGATE_CONFIG, else ./{DEFAULT_FILE}.",
)
@click.version_option(package_name="filestore-gateway", prog_name="fsgate")
@click.pass_context
def fsgate(ctx: click.Context, config: Path | None) -> None:
    """One store, served through the Edinburgh Filestore, SMFS, NFILE, QFILE and SFTP.

    A location is a host path, store:/alice/notes.txt, or a URL such as
    nfile://alice@host:1037/alice/notes.txt.
    """
    ctx.obj = Context(config)


def main() -> None:
    gc.set_threshold(100_000)  # At Python's 700, collecting takes a seventh of a large copy.
    if not sys.warnoptions:
        warnings.simplefilter("ignore")  # Libraries' deprecations do not concern an operator.
    for name, mode in ("stdin", "r"), ("stdout", "w"), ("stderr", "w"):
        if not getattr(sys, name):  # Closed: the loop or the store would get its descriptor.
            setattr(sys, name, open(os.devnull, mode, errors="replace"))  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # For names the locale cannot encode.
    try:
        fsgate(prog_name="fsgate")
    finally:
        gc.freeze()  # Everything has been closed, so a last collection would only delay the exit.
